"""The sparse engine on large data, real and simulated. `heaton` needs the extra `benchmarks`."""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from harness import chart, header, job, row


def timed_factorisation(path: str, values: dict[str, float]) -> float:
    """The seconds that MUMPS takes to analyse and factor the posterior precision, best of three."""
    import physmle
    from physmle._solvers.petsc import BlockSolver

    seconds: dict[int, list[float]] = {}
    create = BlockSolver.__init__

    def timed(solver: BlockSolver, matrix: Any, *arguments: Any, **keywords: Any) -> None:
        began = time.perf_counter()
        create(solver, matrix, *arguments, **keywords)
        seconds.setdefault(matrix.nnz, []).append(time.perf_counter() - began)

    setattr(BlockSolver, "__init__", timed)  # noqa: B010 - mypy refuses the assignment
    for _ in range(3):
        physmle.evaluate("wind", path, select={"time": 0}, set=values, engine="sparse", order=0)
    return min(seconds[max(seconds)])


def arome(folder: Path) -> None:
    """The whole first hour, by `auto` on two ranks, against one factorisation on the same two."""
    path = str(next(folder.rglob("AROME*.nc")))
    fit = job(2, "fit", "wind", path, select={"time": 0}, progress=True).result
    one = job(
        2,
        timed_factorisation,
        path,
        {name: estimate["value"] for name, estimate in fit["parameters"].items()},
    ).result
    header("n", "engine", "converged", "steps", "`loglik_error`", "fit, s", "factorisation, s", "ratio")
    row(
        fit["n"],
        fit["engine"],
        str(fit["converged"]),
        fit["steps"],
        fit["loglik_error"],
        fit["seconds"],
        one,
        fit["seconds"] / one,
    )
    chart(
        "arome", "the AROME fit, in sparse factorisations (limit in red)", {"fit": (fit["seconds"] / one, 60)}
    )


def ours(train: pd.DataFrame, targets: pd.DataFrame) -> tuple[float, float, str, Any]:
    import physmle

    began = time.perf_counter()
    fit = physmle.fit("matern", train, mesh_error="off", planar=True, progress=True)
    fitted = time.perf_counter()
    found = fit.predict(targets, with_noise=True)
    assert fit.converged
    return fitted - began, time.perf_counter() - fitted, fit.engine, (found["train_mean"], found["train_sd"])


def theirs(train: pd.DataFrame, targets: pd.DataFrame) -> tuple[float, float, str, Any]:
    os.environ["OMP_NUM_THREADS"] = "2"
    import gpboost

    began = time.perf_counter()
    ones = np.ones((max(len(train), len(targets)), 1))
    model = gpboost.GPModel(
        gp_coords=train[["lon", "lat"]].to_numpy(),
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=2,
    )
    model.fit(y=train["train"].to_numpy(), X=ones[: len(train)])
    fitted = time.perf_counter()
    found = model.predict(
        gp_coords_pred=targets[["lon", "lat"]].to_numpy(), X_pred=ones[: len(targets)], predict_var=True
    )
    return fitted - began, time.perf_counter() - fitted, "Vecchia", (found["mu"], np.sqrt(found["var"]))


def heaton(folder: Path) -> None:
    """Fits the satellite values and predicts the gaps with variances, here and with GPBoost, on two cores."""
    table = pd.read_csv(next(folder.rglob("heaton_satellite.csv.gz")))
    train, targets = table.dropna(), table.loc[table["train"].isna(), ["lon", "lat"]]
    header("program", "method", "fit, s", "prediction, s", "total, s")
    totals = {}
    for name, (fit, prediction, method, _) in (
        ("physmle", job(2, ours, train, targets).result),
        ("GPBoost", theirs(train, targets)),
    ):
        totals[name] = fit + prediction
        row(name, method, fit, prediction, totals[name])
    chart(
        "heaton",
        "satellite data: times faster than GPBoost (target in red)",
        {"physmle": (totals["GPBoost"] / totals["physmle"], 3)},
    )


def million(folder: Path) -> None:
    """Fits a million scattered values from the default start, on two ranks."""
    truth = {"sigma": 1.0, "length": 0.02, "noise": 0.3}
    points = np.random.default_rng(0).uniform(0, 1, (1_000_000, 2))
    run = job(2, "fit", "matern", job(1, "simulate", "matern", points, set=truth).result, progress=True)
    fit = run.result
    estimates = [
        f"{fit['parameters'][name]['value']:.4g} ± {fit['parameters'][name]['stderr']:.1g}" for name in truth
    ]
    header(
        "engine",
        "nodes",
        "converged",
        "steps",
        "seconds",
        "GB a rank",
        *(f"{name} ({value})" for name, value in truth.items()),
    )
    row(
        fit["engine"],
        fit["mesh"]["nodes"],
        str(fit["converged"]),
        fit["steps"],
        fit["seconds"],
        run.memory,
        *estimates,
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (arome, heaton, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=list(studies))
    parser.add_argument(
        "--data", type=Path, default=Path(os.environ.get("PHYSMLE_DATA", ".")), help="holds the public files"
    )
    given = parser.parse_args()
    for name in given.studies:
        studies[name](given.data)
