"""Runs each command, and turns errors into messages and exit statuses."""

import contextlib
import io
import json
import os
import signal
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import physmle
from physmle._cli.arguments import parser
from physmle._messages.errors import InputError, PhysmleError, naming_flags
from physmle._model.field_settings import OPTIONS
from physmle._runtime.signals import Terminated, end_command, handling
from physmle._runtime.startup import job_size, mpi, require_one_job, versions

# The arguments that name a file to read, and those that name a file to write.
_INPUTS = ("points", "fit", "mesh", "field_mesh", "outline", "checkpoint")
_OUTPUTS = ("out", "report", "residuals", "plot")


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command line, and returns its exit status.

    That is 0 when done, 1 if not converged, not accurate enough or out of memory, and 2 for bad input.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the letters of a user's units
        sys.stdout.reconfigure(errors="backslashreplace")
    is_first_rank = mpi() is None or mpi().COMM_WORLD.rank == 0
    with (
        open(os.devnull, "w") as nowhere,
        contextlib.redirect_stdout(sys.stdout if is_first_rank else nowhere),
    ):
        try:
            with naming_flags(), handling([signal.SIGTERM], end_command):
                return _run(vars(parser().parse_args(arguments)))
        except PhysmleError as error:
            if is_first_rank:
                print(f"physmle: error: {error}", file=sys.stderr, flush=True)
            status = 2 if isinstance(error, InputError) else 1
        except MemoryError:
            print(
                "physmle: error: out of memory; use more ranks, a coarser mesh or part of the data",
                file=sys.stderr,
                flush=True,
            )
            status = 1
        except KeyboardInterrupt as interruption:
            status = 128 + (signal.SIGTERM if isinstance(interruption, Terminated) else signal.SIGINT)
        except BrokenPipeError:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
            status = 141
    if job_size() > 1:
        from physmle._runtime.failures import leave_together

        leave_together(status)
    return status


def _run(keywords: dict[str, Any]) -> int:
    """Runs the command that the parsed `keywords` name, and returns its exit status."""
    command = keywords.pop("command")
    if keywords.pop("version", False):
        print(versions(), _kernel_description(), sep="\n")
        return 0
    if command is None:
        raise InputError(
            "name a command: fit, evaluate, predict, simulate, inspect, compare, check or models; see "
            "physmle --help"
        )
    require_one_job()
    from physmle._io.writing.files import reserving

    output_files = _take_output_files(keywords)
    with reserving(output_files.values()):
        return _run_command(command, keywords, output_files)


def _run_command(command: str, keywords: dict[str, Any], output_files: dict[str, str]) -> int:
    if command in ("fit", "evaluate"):
        return _run_fit(command, keywords, output_files)
    if command in ("predict", "simulate"):
        return _run_predict_or_simulate(command, keywords, output_files)
    if command == "inspect":
        return _run_inspect(keywords, output_files)
    if command == "compare":
        comparison = physmle.compare(keywords["first"], keywords["second"])
        print(json.dumps(asdict(comparison), indent=1) if "json" in keywords else comparison)
        return 0
    return _run_check(keywords) if command == "check" else _list_models()


def _kernel_description() -> str:
    """Returns the line of `--version` about physmle's compiled C code for sparse solves with many vectors."""
    from physmle._solvers.native import instructions

    try:
        return f"block solves: physmle's own kernel, {instructions()}"
    except InputError:
        return "block solves: no kernel, for want of a C compiler"


def _take_output_files(keywords: dict[str, Any]) -> dict[str, str]:
    """Removes the output files from `keywords`, and returns them by flag. Collective over MPI.

    A file that cannot be written, or that is also an input or another output, is refused before any work is
    done.
    """
    from physmle._io.raster import file_term
    from physmle._io.writing.files import check_target
    from physmle._runtime.team import current_team

    inputs = [keywords[name] for name in _INPUTS if name in keywords] + keywords.get("data", [])
    inputs += [parts[1] for term in keywords.get("covariates", []) if (parts := file_term(term))]
    inputs += [keywords["model"].partition(".py")[0] + ".py"] if ".py" in keywords.get("model", "") else []
    output_files = {name: keywords.pop(name) for name in _OUTPUTS if name in keywords}

    def check_all() -> None:
        for name, path in output_files.items():
            check_target(
                path, [*inputs, *(other_path for key, other_path in output_files.items() if key != name)]
            )

    current_team().once(check_all)
    if Path(output_files.get("plot", "none.png")).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError("the name for --plot must end in .png, .pdf or .svg")
    return output_files


def _run_fit(command: str, keywords: dict[str, Any], output_files: dict[str, str]) -> int:
    """Runs `fit` or `evaluate`, prints the result and writes its files. Returns 1 unless it converged."""
    from physmle._io.writing.files import write_atomically, write_csv

    as_json = keywords.pop("json", False)
    quiet = keywords.pop("quiet", False)
    fit = getattr(physmle, command)(progress=not quiet, **keywords)
    try:
        if "out" in output_files:
            fit.save(output_files["out"])
    finally:
        print(json.dumps(fit.to_dict(), indent=1) if as_json else fit, flush=True)
    if "residuals" in output_files:
        table = fit.residuals()
        write_atomically(output_files["residuals"], lambda path: write_csv(table, path), fit._state.inputs)
    if "report" in output_files:
        fit.report(output_files["report"])
    return 0 if fit.converged else 1


def _run_predict_or_simulate(command: str, keywords: dict[str, Any], output_files: dict[str, str]) -> int:
    """Runs `predict` or `simulate`, writes the values and their plot, and prints the warnings."""
    from physmle._io.writing.files import write_atomically
    from physmle._results.prediction import format_of
    from physmle._runtime.team import current_team

    if "out" not in output_files and "plot" not in output_files:
        raise InputError(f"{command} needs --out FILE")
    format_of(output_files.get("out", ""))  # refuses an unknown format before any work is done
    prediction = getattr(physmle, command)(**keywords)
    if prediction._is_part and format_of(output_files.get("out", "")) != "pvtu":
        # Each rank has only its part of a distributed mesh, which needs a .pvtu file. Write that in place of
        # the file that was asked for, so that the work is not lost.
        asked_path = Path(output_files.get("out") or output_files["plot"])
        output_files = {"out": str(asked_path.with_name(f"{asked_path.name}.pvtu"))}
        prediction.warnings.append(f"such parts cannot be written as {asked_path.name}, only as a .pvtu file")
    if "out" in output_files:
        prediction.save(output_files["out"])
    if "plot" in output_files:
        inputs = prediction._layout.inputs
        write_atomically(output_files["plot"], lambda path: prediction.plot().savefig(path, dpi=150), inputs)
    if current_team().rank == 0:
        for warning in prediction.warnings:
            print(f"warning: {warning}", file=sys.stderr)
    print("wrote", " and ".join(output_files.values()))
    return 0


def _run_inspect(keywords: dict[str, Any], output_files: dict[str, str]) -> int:
    from physmle._io.writing.files import write_atomically

    inspection = physmle.inspect(**keywords)
    print(inspection)
    if "plot" in output_files:
        write_atomically(output_files["plot"], lambda path: inspection.plot().savefig(path, dpi=150))
    return 0


def _run_check(keywords: dict[str, Any]) -> int:
    """Runs `check` and prints a table of its tests. Returns 1 if any failed."""
    from physmle._results.summary import aligned

    tests = physmle.check(**keywords)
    rows = [
        [
            test.name,
            f"{test.error:.1e}",
            "" if test.order is None else f"{test.order:.2f}",
            "ok" if test.passed else "FAILED",
        ]
        for test in tests
    ]
    print(aligned([["test", "error", "order", "result"], *rows]))
    return 0 if all(test.passed for test in tests) else 1


def _list_models() -> int:
    """Prints the installed models, with their parameters and options."""
    for model in physmle.models():
        print(f"{model.name:10} {f'BROKEN: {model.error}' if model.error else model.summary}")
        for title, names in (("parameters", model.parameters), ("options", model.options)):
            if names:
                print(f"{'':10} {title}: {', '.join(names)}")
    print(f"\nAny model's Matérn fields also take the parameter nu, and the options {', '.join(OPTIONS)}.")
    return 0
