"""The grammar of the command line. Each flag's name is that of a keyword in Python."""

import argparse
from dataclasses import dataclass
from typing import Any, NoReturn

from physmle._io.roles import Form, Topic, all_roles
from physmle._messages.errors import InputError


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` for a bad command line, instead of exiting."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


class _Assign(argparse.Action):
    """Collects repeated `name=value` flags in a dictionary. For `--bounds`, `low:high` becomes a pair."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        text: Any,
        flag: str | None = None,
    ) -> None:
        name, equals, value = (part.strip() for part in text.partition("="))
        assigned = getattr(namespace, self.dest, {})
        if not (name and equals and value):
            parser.error(f"{flag} needs name=value, not {text!r}")
        if name in assigned:
            parser.error(f"{flag} gives {name} twice")
        converted = tuple(end or None for end in value.split(":")) if self.dest == "bounds" else value
        setattr(namespace, self.dest, assigned | {name: converted})


def _names(text: str) -> list[str]:
    """Splits a flag's value at its commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


def _counts(text: str) -> list[int]:
    """Parses the size of a grid, such as `100` or `100x50`."""
    return [int(part) for part in text.lower().replace(",", "x").split("x")]


# The keywords of `add_argument` for each kind of flag.
_ASSIGN = {"action": _Assign, "metavar": "NAME=VALUE"}
_LIST = {"action": "extend", "type": _names, "metavar": "A,B"}
_SWITCH = {"action": "store_true"}
_FILE = {"metavar": "FILE"}
_PARSING_BY_FORM: dict[Form, dict[str, Any]] = {
    Form.COLUMN: {"metavar": "NAME"},
    Form.COLUMNS: _LIST,
    Form.TERMS: _LIST,
    Form.CODES: {"action": "append", "metavar": "CODE"},
    Form.CHOICES: _ASSIGN,
    Form.TEXT: {},
    Form.SWITCH: _SWITCH,
}

# The groups of commands that share flags: those that return a fit, those that run an engine on data or
# points, and those that start from a model.
_FIT_COMMANDS = ("fit", "evaluate")
_ENGINE_COMMANDS = (*_FIT_COMMANDS, "simulate", "predict")
_MODEL_COMMANDS = (*_FIT_COMMANDS, "simulate", "check")


@dataclass(frozen=True)
class _Flag:
    """A flag, the commands that take it, its help, and the keywords of `add_argument` that parse it."""

    name: str
    commands: tuple[str, ...]
    help: str
    parsing: dict[str, Any]


def _role_flags(topic: Topic) -> list[_Flag]:
    """Returns the flags that say how data are read, for one topic of the help.

    Each comes from a role in `physmle._io.roles`, such as the time column or the codes for missing values.
    """
    flags = []
    for role in all_roles():
        if role.topic == topic:
            name = "--" + role.keyword.replace("_", "-")
            parsing = _PARSING_BY_FORM[role.form] | ({"metavar": role.metavar} if role.metavar else {})
            escaped_help = role.help.replace("%", "%%")
            flags.append(_Flag(name, role.commands, escaped_help, parsing))
    return flags


# All flags, by the title of their group in the help.
_FLAGS = {
    "reading": _role_flags("reading"),
    "model": [
        _Flag("--set", _MODEL_COMMANDS, "a parameter's value; for fit, its starting value", _ASSIGN),
        _Flag("--fix", _MODEL_COMMANDS, "hold a parameter at this value", _ASSIGN),
        _Flag(
            "--free",
            _FIT_COMMANDS,
            "also estimate these parameters, which are held by default, such as the smoothness nu",
            _LIST,
        ),
        _Flag(
            "--bounds", _FIT_COMMANDS, "narrow a parameter's range", _ASSIGN | {"metavar": "NAME=LOW:HIGH"}
        ),
        _Flag(
            "--option",
            _MODEL_COMMANDS,
            "an option of the model or of its Matérn fields; physmle models lists them",
            _ASSIGN | {"dest": "options"},
        ),
        _Flag(
            "--mean",
            (*_FIT_COMMANDS, "simulate"),
            "the trend added to each output; linear is in the coordinates",
            {"metavar": "none|constant|linear"},
        ),
        *_role_flags("regression"),
        _Flag("--transform", _FIT_COMMANDS, "model this function of the values", {"metavar": "log|sqrt"}),
        _Flag(
            "--family",
            (*_FIT_COMMANDS, "simulate"),
            "the distribution of the values: gaussian (default), student, poisson, negative-binomial, "
            "binomial, gamma or tweedie; give one for all value columns, or one for each",
            _LIST,
        ),
        *_role_flags("family"),
        _Flag(
            "--linearise",
            _FIT_COMMANDS,
            "linearise a nonlinear model at its fields' prior mean (default), or at their posterior mode, "
            "which is slower and more accurate",
            {"metavar": "prior|mode"},
        ),
        _Flag(
            "--prior",
            _FIT_COMMANDS,
            "a parameter's prior: normal(mean,sd), lognormal(median,sd) or pc(threshold,probability)",
            _ASSIGN,
        ),
        _Flag("--reml", _FIT_COMMANDS, "use the restricted likelihood", _SWITCH),
    ],
    "meshes": [
        _Flag(
            "--mesh",
            _MODEL_COMMANDS,
            "a Gmsh or XDMF mesh for the PDE, or for the random fields if there is no PDE",
            _FILE,
        ),
        _Flag("--field-mesh", _MODEL_COMMANDS, "a separate mesh for the random fields of a PDE", _FILE),
        _Flag("--outline", _MODEL_COMMANDS, "a table of a polygon's vertices, to build the mesh from", _FILE),
        _Flag(
            "--mesh-error",
            ("fit",),
            "estimate and remove the mesh's error; default auto",
            {"metavar": "auto|off"},
        ),
        _Flag(
            "--cell-size",
            _MODEL_COMMANDS,
            "the size of the cells, if physmle builds the mesh",
            {"type": float, "metavar": "H"},
        ),
    ],
    "prediction": [
        _Flag(
            "--grid", ("predict",), "predict on a grid over the data", {"type": _counts, "metavar": "N[xM]"}
        ),
        _Flag("--on-mesh", ("predict",), "predict at the mesh's nodes", _SWITCH),
        _Flag(
            "--outputs",
            ("predict",),
            "what to predict: measured or unmeasured outputs of the model, or 'all'",
            _LIST,
        ),
        _Flag("--at", ("predict",), "one time, replicate or setting for all points", _ASSIGN),
        _Flag("--with-noise", ("predict",), "predict new measurements, not the signal", _SWITCH),
        _Flag(
            "--within-cells",
            ("predict",),
            "add the fields' variance between the mesh's nodes; default unless you gave the mesh",
            {"action": argparse.BooleanOptionalAction},
        ),
        _Flag(
            "--one-step-ahead",
            ("predict",),
            "forecast each row of POINTS from the values of earlier times",
            _SWITCH,
        ),
        _Flag(
            "--total",
            ("predict",),
            "sum the outputs over the points, with this column or this number as the weights",
            {"metavar": "COLUMN|NUMBER"},
        ),
        _Flag("--by", ("predict",), "with --total, one row for each value of these columns", _LIST),
        _Flag(
            "--parameter-uncertainty",
            ("predict",),
            "integrate over the estimated parameters; default for totals",
            {"action": argparse.BooleanOptionalAction},
        ),
        _Flag("--quantiles", ("predict",), "add these quantiles, as in 0.025,0.975", _LIST),
        _Flag("--above", ("predict",), "add the probabilities of exceeding these thresholds", _LIST),
        _Flag("--draws", ("predict",), "add conditional draws", {"type": int, "metavar": "N"}),
        _Flag(
            "--samples",
            ("predict",),
            "estimate standard deviations from N simulations",
            {"type": int, "metavar": "N"},
        ),
        _Flag(
            "--model",
            ("predict",),
            "the fit's model; needed if its file has moved, or if someone else wrote the fit",
            {"metavar": "MODEL"},
        ),
    ],
    "computation": [
        _Flag(
            "--engine",
            _ENGINE_COMMANDS,
            "how the covariance is factored; default auto, or for predict the fit's engine",
            {"metavar": "auto|hodlr|dense|sparse|kalman|spiked"},
        ),
        _Flag(
            "--tol",
            _ENGINE_COMMANDS,
            "the largest error accepted in the log-likelihood; default 0.01",
            {"type": float, "metavar": "T"},
        ),
        _Flag(
            "--rank",
            _FIT_COMMANDS,
            "fix the rank of hodlr's off-diagonal blocks, or of spiked; by default hodlr adapts it to --tol",
            {"type": int, "metavar": "K"},
        ),
        _Flag(
            "--fisher",
            _FIT_COMMANDS,
            "find the Fisher information from random probes (default) or by exact algebra",
            {"metavar": "probes|exact"},
        ),
        _Flag("--optimizer", ("fit",), "Fisher scoring (default) or BFGS", {"metavar": "scoring|bfgs"}),
        _Flag(
            "--order",
            ("evaluate",),
            "0 for the log-likelihood, 1 for its score too, 2 for the Fisher information too (default)",
            {"type": int, "metavar": "0|1|2"},
        ),
        _Flag(
            "--max-steps",
            ("fit",),
            "the most steps that the optimiser may take; default 100",
            {"type": int, "metavar": "N"},
        ),
        _Flag("--checkpoint", ("fit",), "write each step here, and go on from it if it exists", _FILE),
        _Flag(
            "--max-memory",
            (*_FIT_COMMANDS, "predict"),
            "the memory that all MPI ranks on one machine may use; default what is free",
            {"metavar": "GB"},
        ),
        _Flag(
            "--ranks-per-solve",
            _ENGINE_COMMANDS,
            "how many MPI ranks share one distributed mesh; default the fewest that fit in memory",
            {"type": int, "metavar": "R"},
        ),
        _Flag(
            "--solver",
            _ENGINE_COMMANDS,
            "how the model's equations are solved; default direct if that fits in memory, else multigrid",
            {"metavar": "auto|direct|iterative"},
        ),
        _Flag(
            "--seed",
            (*_MODEL_COMMANDS, "predict"),
            "the seed of all random numbers; default 0",
            {"type": int, "metavar": "S"},
        ),
        _Flag(
            "--petsc",
            _MODEL_COMMANDS,
            "PETSc options, as in --petsc='-pde_ksp_type cg -pde_pc_type gamg'",
            {"metavar": "OPTIONS"},
        ),
    ],
    "results": [
        _Flag(
            "--out",
            _ENGINE_COMMANDS,
            "write a fit as .json, or predictions and simulations as .csv, .nc, .tif, .vtu or .pvtu",
            _FILE,
        ),
        _Flag(
            "--profile",
            ("fit",),
            "add profile-likelihood intervals, for all free parameters or these",
            {"nargs": "?", "const": True, "metavar": "A,B"},
        ),
        _Flag(
            "--check-mesh",
            ("fit",),
            "report how far the estimates would move if all cells were halved",
            _SWITCH,
        ),
        _Flag("--loo", _FIT_COMMANDS, "report the leave-one-out RMSE, CRPS and coverage", _SWITCH),
        _Flag(
            "--cv",
            _FIT_COMMANDS,
            "cross-validate with K folds: blocks in space, periods, or the values of a column",
            {"metavar": "blocks|times|COLUMN[:K]"},
        ),
        _Flag("--residuals", _FIT_COMMANDS, "write the leave-one-out residuals as CSV", _FILE),
        _Flag("--report", _FIT_COMMANDS, "write the summary and plots as one HTML page", _FILE),
        _Flag("--plot", ("simulate", "predict", "inspect"), "draw the maps, as .png, .pdf or .svg", _FILE),
        _Flag("--json", (*_FIT_COMMANDS, "compare"), "print JSON, not the table", _SWITCH),
        _Flag("--quiet", _FIT_COMMANDS, "print no progress", _SWITCH),
    ],
}
_COMMANDS = {
    "fit": ("find the maximum-likelihood parameters", ["model", "data"]),
    "evaluate": ("compute the log-likelihood, score and information at given parameters", ["model", "data"]),
    "predict": ("krige from a saved fit: means and standard deviations at new places", ["fit", "points"]),
    "simulate": ("draw measurements from a model", ["model", "points"]),
    "inspect": ("say how a file is read, and draw its sites", ["data"]),
    "check": ("test a model's symmetry, adjoint and derivatives", ["model"]),
    "compare": ("test two nested fits by their likelihood ratio", ["first", "second"]),
    "models": ("list the installed models", []),
}
_POSITIONALS = {
    "model": "a name that physmle models lists, such as matern, or path/to/file.py[:Class]",
    "data": "a table, or a NetCDF, GRIB, GeoTIFF or shapefile; several files are joined",
    "points": "a file of places, in any format that data may have",
    "fit": "the file from fit --out",
    "first": "a file from fit --out",
    "second": "another such file, for the same data",
}


def parser() -> argparse.ArgumentParser:
    """Builds the parser of all commands.

    Flags that are not given are absent from what it parses, so that the defaults of the Python functions
    apply.
    """
    main_parser = _Parser(
        prog="physmle", description="Fits Gaussian processes whose covariance comes from physics."
    )
    main_parser.add_argument(
        "--version",
        action="store_true",
        default=argparse.SUPPRESS,
        help="show the versions of physmle and its libraries",
    )
    commands = main_parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (summary, positionals) in _COMMANDS.items():
        usage = " ".join(["%(prog)s", *(positional.upper() for positional in positionals), "[options]"])
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            usage=usage,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        for positional in positionals:
            arity: dict[str, Any] = {"nargs": "?"} if (name, positional) == ("predict", "points") else {}
            arity |= {"nargs": "+"} if positional == "data" else {}
            command.add_argument(
                positional, metavar=positional.upper(), help=_POSITIONALS[positional], **arity
            )
        for title, flags in _FLAGS.items():
            group = command.add_argument_group(title)
            for flag in flags:
                if name in flag.commands:
                    group.add_argument(flag.name, help=flag.help, **flag.parsing)
    return main_parser
