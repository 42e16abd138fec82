"""The grammar of the command line. Each flag's name is that of a keyword in Python."""

import argparse
from typing import Any, NoReturn

from physmle._errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


class _Assign(argparse.Action):
    """Collects repeated `name=value` flags in a dictionary."""

    def __call__(self, parser: Any, namespace: Any, text: Any, flag: str | None = None) -> None:
        name, equals, value = (part.strip() for part in text.partition("="))
        known = getattr(namespace, self.dest, {})
        if not (name and equals and value):
            parser.error(f"{flag} needs name=value, not {text!r}")
        if name in known:
            parser.error(f"{flag} gives {name} twice")
        converted = tuple(end or None for end in value.split(":")) if self.dest == "bounds" else value
        setattr(namespace, self.dest, known | {name: converted})


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _counts(text: str) -> list[int]:
    return [int(part) for part in text.lower().replace(",", "x").split("x")]


_ASSIGN = {"action": _Assign, "metavar": "NAME=VALUE"}
_LIST = {"action": "extend", "type": _names, "metavar": "A,B"}
_SWITCH = {"action": "store_true"}
_FILE = {"metavar": "FILE"}

# By group and flag: the commands that take it (by initial; r is compare), how it is parsed, and its help.
_FLAGS: dict[str, dict[str, tuple[str, dict[str, Any], str]]] = {
    "reading": {
        "--coords": ("fesp", _LIST, "the coordinate columns or variables"),
        "--values": ("fes", _LIST, "the measured ones; for simulate, the names to write"),
        "--select": ("fesp", _ASSIGN, "a grid's index or start:stop:step; a table's value or low:high"),
        "--time": ("fes", {"metavar": "NAME"}, "the column or dimension of times"),
        "--replicate": ("fes", {"metavar": "NAME"}, "the column or dimension of independent repeats"),
        "--known-noise": ("fe", _LIST, "columns of known standard deviations"),
        "--missing": (
            "fesp",
            {"action": "append", "metavar": "CODE"},
            "a code for gaps; 'none' to detect none",
        ),
        "--planar": ("fes", _SWITCH, "take longitude and latitude as plane coordinates"),
        "--decimal": ("fesp", {"metavar": "MARK"}, "'.' or ',', where the file leaves it open"),
        "--date-format": (
            "fesp",
            {"metavar": "FORMAT"},
            "such as %%d/%%m/%%Y, where the file leaves it open",
        ),
    },
    "model": {
        "--set": ("fesc", _ASSIGN, "a parameter's value; for fit, its start"),
        "--fix": ("fesc", _ASSIGN, "hold a parameter"),
        "--free": ("fe", _LIST, "estimate a parameter that the model holds, or nu"),
        "--bounds": ("fe", _ASSIGN | {"metavar": "NAME=LOW:HIGH"}, "narrow a parameter's range"),
        "--option": (
            "fesc",
            _ASSIGN | {"dest": "options"},
            "the model's, or its fields': see physmle models",
        ),
        "--mean": ("fes", {"metavar": "none|constant|linear"}, "a regression added to each output"),
        "--covariates": ("fe", _LIST, "columns, or formulas such as sqrt(dist)"),
        "--transform": ("fe", {"metavar": "log|sqrt"}, "model this function of the values"),
        "--reml": ("fe", _SWITCH, "use the restricted likelihood"),
    },
    "meshes": {
        "--mesh": ("fesc", _FILE, "Gmsh or XDMF: the PDE's mesh, or with no PDE the fields'"),
        "--field-mesh": ("fesc", _FILE, "the fields' mesh beside a PDE"),
        "--outline": ("fesc", _FILE, "a table of a polygon's vertices, to build the mesh from"),
        "--cell-size": ("fesc", {"type": float, "metavar": "H"}, "of a mesh that is built"),
    },
    "prediction": {
        "--grid": ("p", {"type": _counts, "metavar": "N[xM]"}, "predict on a grid over the data"),
        "--on-mesh": ("p", _SWITCH, "predict at the mesh's nodes"),
        "--outputs": ("p", _LIST, "values or hidden fields, or 'all'"),
        "--at": ("p", _ASSIGN, "one time or replicate for all points"),
        "--with-noise": ("p", _SWITCH, "predict new measurements, not the signal"),
        "--draws": ("p", {"type": int, "metavar": "N"}, "add conditional draws"),
        "--samples": ("p", {"type": int, "metavar": "N"}, "estimate standard deviations from N simulations"),
        "--model": ("p", {"metavar": "MODEL"}, "the fitted plugin, if it cannot be found or is not yours"),
    },
    "computation": {
        "--engine": (
            "fesp",
            {"metavar": "auto|hodlr|dense|sparse|spiked"},
            "default auto; for predict, the fit's",
        ),
        "--tol": (
            "fesp",
            {"type": float, "metavar": "T"},
            "the log-likelihood's largest error; default 0.01",
        ),
        "--rank": ("fe", {"type": int, "metavar": "K"}, "one fixed rank, as in the paper"),
        "--fisher": ("fe", {"metavar": "probes|exact"}, "how hodlr finds the information"),
        "--optimizer": ("f", {"metavar": "scoring|bfgs"}, "default scoring"),
        "--order": ("e", {"type": int, "metavar": "0|1|2"}, "value; and score; and information (default)"),
        "--max-steps": ("f", {"type": int, "metavar": "N"}, "of the optimiser; default 100"),
        "--checkpoint": ("f", _FILE, "write each step here, and go on from it if it exists"),
        "--max-memory": ("fe", {"metavar": "GB"}, "for all ranks on one machine; default what is free"),
        "--ranks-per-solve": (
            "fe",
            {"type": int, "metavar": "R"},
            "ranks that share each factor; default 1 if it fits",
        ),
        "--seed": ("fescp", {"type": int, "metavar": "S"}, "default 0"),
        "--petsc": ("fesc", {"metavar": "OPTIONS"}, "as in --petsc='-pde_ksp_type cg -pde_pc_type gamg'"),
    },
    "results": {
        "--out": ("fesp", _FILE, "a fit as .json; values as .csv, .nc or .vtu"),
        "--profile": ("f", {"nargs": "?", "const": True, "metavar": "A,B"}, "profile-likelihood intervals"),
        "--check-mesh": ("f", _SWITCH, "how far estimates would move on a refined mesh"),
        "--loo": ("fe", _SWITCH, "leave-one-out RMSE, CRPS and coverage"),
        "--residuals": ("fe", _FILE, "write the leave-one-out residuals as CSV"),
        "--report": ("fe", _FILE, "write the summary and plots as one HTML page"),
        "--plot": ("sp", _FILE, "draw the maps, as .png, .pdf or .svg"),
        "--json": ("fer", _SWITCH, "print JSON, not the table"),
        "--quiet": ("fe", _SWITCH, "print no progress"),
    },
}
_LETTERS = {"compare": "r"}
_COMMANDS = {
    "fit": ("find the maximum-likelihood parameters", ["model", "data"]),
    "evaluate": ("the log-likelihood, score and information at given parameters", ["model", "data"]),
    "predict": ("means and standard deviations from a saved fit", ["fit", "points"]),
    "simulate": ("draw measurements from a model", ["model", "points"]),
    "check": ("test a model's symmetry, adjoint and derivatives", ["model"]),
    "compare": ("the likelihood-ratio test of two nested fits", ["first", "second"]),
    "models": ("list the installed models", []),
}
_POSITIONALS = {
    "model": "an installed name, or path/to/file.py[:Class]",
    "data": "a table or a NetCDF file",
    "points": "a table or a NetCDF file of places",
    "fit": "the file from fit --out",
    "first": "a file from fit --out",
    "second": "another, for the same data",
}


def parser() -> argparse.ArgumentParser:
    """Flags that are not given are absent from the result, so that Python's defaults apply."""
    top = _Parser(prog="physmle", description="Fits Gaussian processes whose covariance comes from physics.")
    top.add_argument(
        "--version", action="store_true", default=argparse.SUPPRESS, help="of physmle and its libraries"
    )
    commands = top.add_subparsers(dest="command", metavar="COMMAND")
    for name, (summary, positionals) in _COMMANDS.items():
        usage = " ".join(["%(prog)s", *(each.upper() for each in positionals), "[options]"])
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            usage=usage,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        for each in positionals:
            optional: dict[str, Any] = {"nargs": "?"} if (name, each) == ("predict", "points") else {}
            command.add_argument(each, metavar=each.upper(), help=_POSITIONALS[each], **optional)
        for title, flags in _FLAGS.items():
            group = command.add_argument_group(title)
            for flag, (takers, how, text) in flags.items():
                if _LETTERS.get(name, name[0]) in takers:
                    group.add_argument(flag, help=text, **how)
    return top
