"""Runs one call of physmle in a fresh job, so that each measurement has its own time and peak memory."""

import inspect
import json
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

TRUTH = {
    "wind": {"rho": 0.7, "sigma_phi": 1.0, "sigma_chi": 0.3, "length": 0.5},
    "adr": {"sigma": 1.0, "length": 1.0},
}
START = {"wind": dict.fromkeys(TRUTH["wind"], 0.5), "adr": dict.fromkeys(TRUTH["adr"], 1.5)}


@dataclass(frozen=True)
class Run:
    """What a job returned, and the largest peak memory of its ranks in GB."""

    result: Any
    memory: float


@dataclass(frozen=True)
class Case:
    """Simulated data, with the keywords that fit the model they came from."""

    model: str
    data: Any
    truth: dict[str, float]
    keywords: dict[str, Any]

    def evaluate(self, engine: str, ranks: int = 1, **keywords: Any) -> Run:
        given = {**self.keywords, "set": self.truth, "engine": engine, **keywords}
        return job(ranks, "evaluate", self.model, self.data, **given)

    def fit(self, engine: str, ranks: int = 1, **keywords: Any) -> Run:
        given = {
            "set": START.get(self.model),
            **self.keywords,
            "engine": engine,
            "mesh_error": "off",
            **keywords,
        }
        return job(ranks, "fit", self.model, self.data, **given)


def paper_case(
    model: str, n: int, scattered: bool = False, noise: float = 0.2, seed: int = 1, **truth: float
) -> Case:
    """n values on [-5, 5]², with known noise as a share of the signal and about one node for each site.

    Where the sites fill no square grid, a random part of the next larger one is observed.
    """
    sites = n // (2 if model == "wind" else 1)
    generator = np.random.default_rng(seed)
    axis = np.linspace(-5, 5, int(np.ceil(np.sqrt(sites))))
    points = (
        np.array(np.meshgrid(axis, axis))
        .reshape(2, -1)
        .T[np.sort(generator.permutation(len(axis) ** 2)[:sites])]
    )
    points = generator.uniform(-5, 5, points.shape) if scattered else points
    values = TRUTH[model] | truth
    mesh = {"cell_size": axis[1] - axis[0]}
    data = job(1, "simulate", model, points, set=values | {"noise": 0}, seed=seed, **mesh).result
    outputs = list(data.columns[2:])
    deviation = noise * float(data[outputs].to_numpy().std())
    data[outputs] += deviation * generator.standard_normal(data[outputs].shape)
    return Case(model, data, values, {"fix": {"noise": deviation}, "mean": "none", **mesh})


def job(
    ranks: int,
    function: str | Callable[..., Any],
    *arguments: Any,
    limit: float | None = None,
    **keywords: Any,
) -> Run:
    """Calls a function of physmle, or one of a benchmark's own, under mpirun with one thread a rank.

    With a `limit` of processor seconds, the result is None if the job fails or reaches it. The memory is
    then that of a rank so far, or zero after a failure.
    """
    name = (
        function
        if isinstance(function, str)
        else f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
    )
    launcher = Path(sys.executable).with_name("mpirun")
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "call.pickle"
        path.write_bytes(pickle.dumps((name, arguments, keywords, limit)))
        command = [
            str(launcher) if launcher.exists() else "mpirun",
            "-n",
            str(ranks),
            sys.executable,
            __file__,
            str(path),
        ]
        quiet = subprocess.DEVNULL if limit else None
        done = subprocess.run(
            command, check=not limit, env=environment, stdin=subprocess.DEVNULL, stdout=quiet, stderr=quiet
        )
        if path.with_suffix(".stopped").exists():
            return Run(None, float(path.with_suffix(".stopped").read_text()))
        return Run(None, 0.0) if done.returncode else Run(*pickle.loads(path.read_bytes()))


def score_error(approximate: dict[str, Any], exact: dict[str, Any]) -> float:
    """The paper's η_g: the score's error in standard errors."""
    gap = np.subtract(approximate["score"], exact["score"])
    return float(np.sqrt(gap @ np.linalg.solve(exact["fisher"], gap)))


def information_error(approximate: dict[str, Any], exact: dict[str, Any]) -> float:
    """The paper's η_I."""
    ours = np.array(approximate["fisher"])
    theirs = np.array(exact["fisher"])
    return float(np.sqrt(abs(np.trace((theirs - ours) @ (np.linalg.inv(ours) - np.linalg.inv(theirs))))))


def row(*cells: Any) -> None:
    """Prints a row of a Markdown table."""
    shown = [
        f"{cell:.3g}" if isinstance(cell, float) else f"{cell:,}" if isinstance(cell, int) else str(cell)
        for cell in cells
    ]
    print("| " + " | ".join(shown) + " |", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def save_figure(figure: Any, path: Path) -> None:
    """As an SVG file that changes only if the figure does."""
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": path.stem}):
        figure.savefig(path, metadata={"Date": None})


def _peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _work(path: Path) -> None:
    import physmle

    name, arguments, keywords, limit = pickle.loads(path.read_bytes())

    def stop(*_: object) -> None:
        path.with_suffix(".stopped").write_text(str(_peak_memory()))
        os._exit(1)

    if limit:
        signal.signal(signal.SIGPROF, stop)
        signal.setitimer(signal.ITIMER_PROF, limit)
    module, _, function = name.rpartition(".")
    call = getattr(__import__(module) if module else physmle, function)
    if keywords.get("mesh_error") == "off" and "mesh_error" not in inspect.signature(call).parameters:
        del keywords["mesh_error"]  # a release that has no such keyword never estimates that error
    result = call(*arguments, **keywords)
    if isinstance(result, physmle.Fit):
        result = json.loads(json.dumps(result.to_dict()))
    elif isinstance(result, physmle.Prediction):
        result = result.to_frame()
    from mpi4py import MPI

    peaks = MPI.COMM_WORLD.gather(_peak_memory())
    if peaks:
        path.write_bytes(pickle.dumps((result, max(peaks))))


if __name__ == "__main__":
    _work(Path(sys.argv[1]))
