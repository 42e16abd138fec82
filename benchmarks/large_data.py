"""The sparse engine on large data, real and simulated. `heaton` needs the extra `benchmarks`."""

import argparse
import os
import time
from typing import Any

import numpy as np
import pandas as pd

import cases
from harness import header, job, row


def ours(train: pd.DataFrame, targets: pd.DataFrame) -> list[Any]:
    import physmle

    began = time.perf_counter()
    fit = physmle.fit("matern", train, mesh_error="off", planar=True, progress=True)
    fitted = time.perf_counter()
    fit.predict(targets, with_noise=True)
    assert fit.converged
    ended = time.perf_counter()
    return [fit.engine, fitted - began, ended - fitted, ended - began, "two ranks"]


def theirs(train: pd.DataFrame, targets: pd.DataFrame) -> list[Any]:
    os.environ["OMP_NUM_THREADS"] = "2"
    import gpboost

    began = time.perf_counter()
    busy = time.process_time()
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
    model.predict(
        gp_coords_pred=targets[["lon", "lat"]].to_numpy(), X_pred=ones[: len(targets)], predict_var=True
    )
    ended = time.perf_counter()
    return [
        "Vecchia",
        fitted - began,
        ended - fitted,
        ended - began,
        (time.process_time() - busy) / (ended - began),
    ]


def heaton() -> None:
    """Fits the satellite values and predicts the gaps with variances, here and with GPBoost, on two cores."""
    table = pd.read_csv(cases.public_file("heaton_satellite.csv.gz"))
    train, targets = table.dropna(), table.loc[table["train"].isna(), ["lon", "lat"]]
    header("program", "method", "fit, s", "prediction, s", "total, s", "cores busy")
    row("physmle", *job(2, ours, train, targets).result)
    row("GPBoost", *theirs(train, targets))


def million() -> None:
    """Fits a million values of adr from the paper's start, on two ranks."""
    case = cases.million()
    run = case.fit("auto", 2, progress=True)
    fit = run.result
    estimates = [fit["parameters"][name] for name in case.truth]
    titles = [f"{name} ({value})" for name, value in case.truth.items()]
    header("engine", "nodes", "converged", "steps", "seconds", "GB a rank", *titles)
    shown = [f"{estimate['value']:.4g} ± {estimate['stderr']:.1g}" for estimate in estimates]
    row(
        fit["engine"],
        fit["mesh"]["nodes"],
        str(fit["converged"]),
        fit["steps"],
        fit["seconds"],
        run.memory,
        *shown,
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (heaton, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=list(studies))
    for name in parser.parse_args().studies:
        studies[name]()
