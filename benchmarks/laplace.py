"""The coverage and speed of the Laplace approximation. `binomial` needs the extra `benchmarks`."""

import argparse
import os
import sys
import time
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from harness import header, job, row


def scattered(count: int, seed: int, low: float = 0, high: float = 1) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(seed).uniform(low, high, (count, 2)), columns=["x", "y"])


def summarise(title: str, fits: list[Any], truth: dict[str, float]) -> None:
    """A fit that fails, or that gives no interval, does not cover."""
    for name, value in truth.items():
        estimates = [fit.parameters[name] for fit in fits if fit.converged]
        intervals = [own.interval for own in estimates if own.interval]
        covered = sum(low <= value <= high for low, high in intervals)
        median = float(np.median([own.value for own in estimates]))
        row(title, name, value, median, f"{covered} of {len(fits)}", len(fits) - len(intervals))


def darcy(sets: int) -> None:
    """100 wells in a log-conductivity with a sigma of 2, from the full model."""
    import physmle

    truth = {"sigma": 2.0, "length": 0.15}
    keywords: dict[str, Any] = {"cell_size": 0.05, "fix": {"noise": 0.01}, "progress": False}
    fits: dict[str, list[Any]] = {"prior": [], "mode": []}
    for seed in range(sets):
        data = physmle.simulate("darcy", scattered(100, seed), set=truth, seed=seed, **keywords).to_frame()
        for place, own in fits.items():
            own.append(physmle.fit("darcy", data, linearise=place, mesh_error="off", tol=0.1, **keywords))
        print(f"fitted data set {seed + 1} of {sets}", file=sys.stderr, flush=True)
    header("linearised at the", "parameter", "truth", "median", "covered", "no interval")
    for place, own in fits.items():
        summarise(place, own, truth)


def censored(sets: int) -> None:
    """300 concentrations of adr, of which the lower half are under a detection limit."""
    import physmle

    truth = {"sigma": 1.5, "length": 1.5, "noise": 0.1}
    keywords: dict[str, Any] = {"cell_size": 0.4, "progress": False}
    fits: dict[str, list[Any]] = {"censored": [], "half the limit": []}
    for seed in range(sets):
        places = scattered(300, seed, -5, 5)
        data = physmle.simulate("adr", places, set=truth, seed=seed, **keywords).to_frame()
        values = data["concentration"]
        limit = values.median()
        halved = data.assign(concentration=values.where(values > limit, limit / 2))
        keywords_of_fit: dict[str, Any] = keywords | {"values": "concentration", "mesh_error": "off"}
        fits["censored"].append(
            physmle.fit("adr", data.assign(limit=limit), limits="limit", **keywords_of_fit)
        )
        fits["half the limit"].append(physmle.fit("adr", halved, **keywords_of_fit))
        print(f"fitted data set {seed + 1} of {sets}", file=sys.stderr, flush=True)
    header("low values", "parameter", "truth", "median", "covered", "no interval")
    for title, own in fits.items():
        summarise(title, own, truth)


def poisson(count: int) -> None:
    """The time of a Poisson fit beside that of a Gaussian one, on values of the same field."""
    import physmle

    header("model", "engines", "Gaussian, s", "Poisson, s", "ratio")
    for model, side, truth in (("matern", (0, 1), {"sigma": 1.0, "length": 0.1}), ("adr", (-5, 5), {})):
        fits = []
        for family, noise in (("gaussian", {"noise": 0.3}), ("poisson", {})):
            data = physmle.simulate(model, scattered(count, 0, *side), set=truth | noise, family=family)
            fits.append(physmle.fit(model, data.to_frame(), family=family, mesh_error="off", progress=True))
            assert fits[-1].converged
        first, second = fits
        row(
            model,
            f"{first.engine}, {second.engine}",
            first.seconds,
            second.seconds,
            second.seconds / first.seconds,
        )


def ours(train: pd.DataFrame, targets: pd.DataFrame) -> tuple[float, Any]:
    import physmle

    began = time.perf_counter()
    fit = physmle.fit("matern", train, family="binomial", mesh_error="off", progress=True)
    assert fit.converged
    shares = fit.predict(targets)["value_mean"]
    return time.perf_counter() - began, shares.tolist()


def theirs(train: pd.DataFrame, targets: pd.DataFrame) -> tuple[float, Any]:
    """With nu = 1.5, whose kernel is quicker than the true one."""
    os.environ["OMP_NUM_THREADS"] = "2"
    import gpboost

    began = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=train[["x", "y"]].to_numpy(),
        cov_function="matern",
        cov_fct_shape=1.5,
        likelihood="bernoulli_logit",
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=2,
    )
    model.fit(y=train["value"].to_numpy(), X=np.ones((len(train), 1)))
    shares = model.predict(gp_coords_pred=targets.to_numpy(), X_pred=np.ones((len(targets), 1)))["mu"]
    return time.perf_counter() - began, shares.tolist()


def binomial(count: int) -> None:
    """Presences of a field with nu = 1, drawn as a sum of waves so that no mesh is favoured."""
    generator = np.random.default_rng(1)
    table = scattered(count + 10_000, 1)
    # The spectrum of a Matérn field is a t distribution with 2 nu degrees of freedom.
    waves = generator.standard_normal((4000, 2)) / np.sqrt(generator.chisquare(2, (4000, 1))) / 0.05
    field = np.zeros(len(table))
    for wave in waves:
        field += np.cos(table.to_numpy() @ wave + generator.uniform(0, 2 * np.pi)) * np.sqrt(2 / len(waves))
    table["value"] = generator.binomial(1, scipy.special.expit(1.5 * field))
    train = table.iloc[:count]
    test = table.iloc[count:]
    header("program", "fit and prediction, s", "mean log score of 10,000 others")
    for name, work, ranks in (
        ("physmle", ours, 2),
        ("GPBoost", theirs, 1),
    ):
        seconds, shares = job(ranks, work, train, test[["x", "y"]]).result
        score = np.log(np.where(test["value"], shares, 1 - np.array(shares))).mean()
        row(name, seconds, f"{score:.5f}")


if __name__ == "__main__":
    studies = {
        "darcy": (darcy, 100),
        "censored": (censored, 100),
        "poisson": (poisson, 16_384),
        "binomial": (binomial, 100_000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--count", type=int, help="of data sets in the first two studies, and else of values")
    given = parser.parse_args()
    study, usual_count = studies[given.study]
    study(given.count or usual_count)
