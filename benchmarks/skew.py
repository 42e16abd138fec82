"""Predictions under a family or censoring against Hamiltonian Monte Carlo, for the exact Matérn kernel."""

import argparse
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from scipy.spatial.distance import cdist

import physmle
from against_release import run_from, unpack
from hamiltonian import posterior_draws
from harness import header, job, row

SIGMA = 1.5
MEAN = -1.5
# The constant's prior is as good as flat.
CONSTANT_SD = 10.0

Terms = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Distribution:
    """A kind of measurement, written out without physmle.

    Attributes:
        draw: Takes a generator and η.
        terms: Takes y and η, and returns the log-densities, less their constants, and their derivatives.
        response: Takes η to the value that is predicted.
        parameters: The true values of the family's own.
    """

    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    terms: Callable[[np.ndarray, np.ndarray], Terms]
    response: Callable[[np.ndarray], np.ndarray] = np.exp
    parameters: dict[str, float] = field(default_factory=dict)


def _censored_terms(y: np.ndarray, eta: np.ndarray) -> Terms:
    """Concentrations whose logarithms have a noise of 0.3, and whose detection limit is 1."""
    z = (np.log(y) - eta) / 0.3
    log_tail = scipy.special.log_ndtr(z)
    of_tail = -np.exp(-(z**2) / 2 - log_tail) / np.sqrt(2 * np.pi)
    return np.where(y <= 1, log_tail, -(z**2) / 2), np.where(y <= 1, of_tail, z) / 0.3


DISTRIBUTIONS = {
    "poisson": Distribution(
        lambda generator, eta: generator.poisson(np.exp(eta)),
        lambda y, eta: (y * eta - np.exp(eta), y - np.exp(eta)),
    ),
    "binomial": Distribution(
        lambda generator, eta: generator.binomial(1, scipy.special.expit(eta)),
        lambda y, eta: (y * eta - np.logaddexp(0, eta), y - scipy.special.expit(eta)),
        scipy.special.expit,
    ),
    "negative-binomial": Distribution(
        lambda generator, eta: generator.negative_binomial(1, scipy.special.expit(-eta)),
        lambda y, eta: (y * eta - (y + 1) * np.logaddexp(0, eta), y - (y + 1) * scipy.special.expit(eta)),
        parameters={"size": 1.0},
    ),
    "gamma": Distribution(
        lambda generator, eta: generator.exponential(np.exp(eta)),
        lambda y, eta: (-eta - y * np.exp(-eta), y * np.exp(-eta) - 1),
        parameters={"shape": 1.0},
    ),
    "tweedie": Distribution(
        lambda generator, eta: generator.gamma(generator.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
        lambda y, eta: (
            -y * np.exp(-eta / 2) - np.exp(eta / 2),
            (y * np.exp(-eta / 2) - np.exp(eta / 2)) / 2,
        ),
        parameters={"dispersion": 2.0, "power": 1.5},
    ),
    "student": Distribution(
        lambda generator, eta: eta + 0.5 * generator.standard_t(4, eta.shape),
        lambda y, eta: (-2.5 * np.log1p((y - eta) ** 2), 5 * (y - eta) / (1 + (y - eta) ** 2)),
        lambda eta: eta,
        {"df": 4.0, "noise": 0.5},
    ),
    "censored": Distribution(
        lambda generator, eta: np.maximum(generator.lognormal(eta, 0.3), 1),
        _censored_terms,
        parameters={"noise": 0.3},
    ),
}


def keywords_of(name: str, length: float) -> dict[str, Any]:
    """Returns the keywords that evaluate `matern` at the truth, for a table with `value` and `limit`."""
    of_kind = {"limits": "limit", "transform": "log"} if name == "censored" else {"family": name}
    truth = {"sigma": SIGMA, "length": length} | DISTRIBUTIONS[name].parameters
    return {"values": "value", "set": truth, "order": 0} | of_kind


def exact_responses(name: str, values: np.ndarray, root: np.ndarray, count: int) -> np.ndarray:
    """Returns posterior draws of the response as rows. The first rows of the field's `root` are measured."""
    distribution = DISTRIBUTIONS[name]

    def loglik(eta: np.ndarray) -> Terms:
        terms, slopes = distribution.terms(values, eta[:, : len(values)])
        return terms.sum(axis=1), np.pad(slopes, ((0, 0), (0, len(root) - len(values))))

    with_constant = np.column_stack([root, np.full(len(root), CONSTANT_SD)])
    return distribution.response(posterior_draws(loglik, with_constant, count))


def compare(name: str, length: float, sites: int, seed: int) -> None:
    """Prints the errors at 100 new points, with the default mesh."""
    generator = np.random.default_rng(seed)
    points = generator.random((sites + 100, 2))
    lags = cdist(points, points) / length + 1e-9
    root = SIGMA * np.linalg.cholesky(lags * scipy.special.k1(lags) + 1e-9 * np.eye(len(lags)))
    values = DISTRIBUTIONS[name].draw(generator, MEAN + (root @ generator.standard_normal(len(root)))[:sites])
    exact = exact_responses(name, values, root, 10_000)[:, sites:]

    table = pd.DataFrame({"x": points[:sites, 0], "y": points[:sites, 1], "value": values, "limit": 1.0})
    fit = physmle.evaluate("matern", table, **keywords_of(name, length))
    at_points = fit.predict(points[sites:], parameter_uncertainty=False)
    total = fit.predict(points[sites:], total=1, parameter_uncertainty=False)
    scale = exact.std(axis=0) if name == "student" else exact.mean(axis=0)
    row(
        name,
        length,
        f"{np.mean(values == (name == 'censored')):.0%}",
        f"{np.median(np.abs(at_points['value_mean'] - exact.mean(axis=0)) / scale):.1%}",
        f"{np.median(np.abs(at_points['value_sd'] / exact.std(axis=0) - 1)):.1%}",
        f"{total['value_mean'][0] / exact.sum(axis=1).mean() - 1:+.1%}",
        f"{total['value_sd'][0] / exact.sum(axis=1).std() - 1:+.1%}",
    )


def prediction_seconds(name: str, table: pd.DataFrame) -> list[float]:
    """Returns the processor time of a map of 40,000 points, from a fit in memory and from its saved file."""
    fit = physmle.evaluate("matern", table, progress=False, **keywords_of(name, 0.05))
    with tempfile.TemporaryDirectory() as folder:
        fit.save(f"{folder}/fit.json")
        seconds = []
        for source in (fit, f"{folder}/fit.json"):
            start = time.process_time()
            physmle.predict(source, grid=200, progress=False)
            seconds.append(time.process_time() - start)
    return seconds


def compare_cost(name: str, sites: int, release: Path) -> None:
    """Prints the time of a map, and its ratio to the time of a release that predicts from the mode."""
    generator = np.random.default_rng(0)
    truth = {"sigma": SIGMA, "length": 0.05, "noise": 0}
    table = physmle.simulate("matern", generator.random((sites, 2)), set=truth, progress=False).to_frame()
    table = table.assign(
        value=DISTRIBUTIONS[name].draw(generator, MEAN + table["value"].to_numpy()), limit=1.0
    )
    run = partial(job, 1, prediction_seconds, name, table)
    ours = run().result
    theirs = run_from(release, run).result
    row(name, sites, ours[1], ours[1] / theirs[1], ours[0], ours[0] / theirs[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=DISTRIBUTIONS, default=list(DISTRIBUTIONS))
    parser.add_argument("--lengths", nargs="+", type=float, default=[0.15, 0.05])
    parser.add_argument("--sites", type=int, default=400)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--cost", metavar="COMMIT", help="compare the time of a map with this commit's instead"
    )
    given = parser.parse_args()
    if given.cost:
        header("values", "sites", "s from a file", "ratio", "s in memory", "ratio")
        with tempfile.TemporaryDirectory() as folder:
            unpack(given.cost, Path(folder))
            for name in given.only:
                compare_cost(name, given.sites, Path(folder))
        return
    header("values", "length", "zero or censored", "mean", "sd", "total", "its sd")
    for name in given.only:
        for length in given.lengths:
            compare(name, length, given.sites, given.seed)


if __name__ == "__main__":
    main()
