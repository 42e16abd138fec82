"""The values and weights that integrate over the parameters, against sums over fine grids."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from physmle._api.context import public_call
from physmle._inference.uncertainty.cubature import cubature
from physmle._workflow.parameter_uncertainty import parameter_design
from physmle._workflow.reviving import problem_of
from support import ROOT, Kernel, kernel, kernel_data, run

NAMES = ("sigma", "length", "noise")
TARGETS = np.array([[0.5, 0.5], [0.05, 0.9], [1.3, 0.4]])


def design_of(fit):
    with public_call(fit._team, None, ""):
        return parameter_design(fit, problem_of(fit._state))


def column(design, name):
    return np.array([values[name] for values in design.values])


def dense_kriging(points, y, sigma, length, noise):
    """The restricted log-likelihood and the moments at the targets, for arrays of sigma and noise."""
    eigenvalues, vectors = np.linalg.eigh(kernel(points, points, 1, length))
    inverse = 1 / (np.outer(sigma**2, np.maximum(eigenvalues, 0)) + noise[:, None] ** 2)
    ones = vectors.sum(axis=0)
    precision = inverse @ ones**2
    constant = inverse @ (ones * (y @ vectors)) / precision
    residuals = y @ vectors - np.outer(constant, ones)
    loglik = (np.log(inverse).sum(axis=1) - np.log(precision) - (inverse * residuals**2).sum(axis=1)) / 2
    cross = vectors.T @ kernel(points, TARGETS, 1, length)
    signal = sigma[:, None] ** 2
    mean = constant[:, None] + signal * ((inverse * residuals) @ cross)
    unexplained = 1 - signal * ((inverse * ones) @ cross)
    return loglik, mean, signal - signal**2 * (inverse @ cross**2) + unexplained**2 / precision[:, None]


def mixed(weights, means, variances):
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


def on_a_grid(points, y, design, bounds):
    """The posterior's mean and deviation at the targets, under the priors that the design says it took."""
    scales = {name: float(s) for name, s in re.findall(r"(\w+) \(s = (\S+?)\)", design.notices[0].text)}
    grids = {}
    for name in NAMES:
        ends = np.log(bounds.get(name, (scales[name] / 1000, scales[name] * 100)))
        edges = np.linspace(*ends, 61)
        grids[name] = np.exp((edges[1:] + edges[:-1]) / 2)
    sigma, noise = (grid.ravel() for grid in np.meshgrid(grids["sigma"], grids["noise"]))
    parts = []
    for length in grids["length"]:
        loglik, mean, variance = dense_kriging(points, y, sigma, length, noise)
        for name, value in zip(NAMES, (sigma, length, noise), strict=True):
            loglik = loglik + np.log(value / (scales[name] + value) ** 2)
        parts.append((loglik, mean, variance))
    loglik, means, variances = (np.concatenate(part) for part in zip(*parts, strict=True))
    weights = np.exp(loglik - loglik.max())
    return mixed(weights / weights.sum(), means, variances)


def by_design(points, y, design):
    parts = [
        dense_kriging(points, y, np.array([values["sigma"]]), values["length"], np.array([values["noise"]]))
        for values in design.values
    ]
    _, means, variances = (np.concatenate(part) for part in zip(*parts, strict=True))
    return mixed(design.weights, means, variances)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 12), st.integers(0, 1000))
def test_a_normal_density_gets_its_mean_and_covariance_from_a_misjudged_curvature(count, seed):
    generator = np.random.default_rng(seed)
    root = generator.standard_normal((count, count + 2))
    precision = root @ root.T
    mode = generator.standard_normal(count)
    curvature = generator.uniform(0.3, 3) * precision
    rule = cubature(lambda x: -(x - mode) @ precision @ (x - mode) / 2, mode, 0.0, curvature)
    offsets = rule.points - mode
    assert rule.weights.sum() == pytest.approx(1) and len(rule.weights) <= 25
    assert rule.weights @ offsets == pytest.approx(np.zeros(count), abs=1e-9)
    assert (offsets.T * rule.weights) @ offsets @ precision == pytest.approx(np.eye(count), abs=1e-8)


@pytest.mark.parametrize(
    ("truth", "bounds"),
    [
        ({}, {}),
        ({"noise": 1e-3, "length": 0.08}, {}),
        ({"length": 3.0, "noise": 0.02}, {}),
        ({}, {"noise": (0.01, 0.2), "length": (0.3, 5.0)}),
    ],
    ids=["ordinary", "no noise", "ridge", "bounds"],
)
def test_mixed_predictions_agree_with_a_fine_grid(truth, bounds):
    points, y = kernel_data(40, **truth)
    design = design_of(physmle.fit(Kernel, (points, y), bounds=bounds))
    mean, deviation = by_design(points, y, design)
    exact_mean, exact_deviation = on_a_grid(points, y, design, bounds)
    assert np.abs((mean - exact_mean) / exact_deviation).max() < 0.15
    assert deviation == pytest.approx(exact_deviation, rel=0.15)
    for name, (lower, upper) in bounds.items():
        assert lower <= column(design, name).min() and column(design, name).max() <= upper


def test_the_design_of_an_evaluation_does_not_depend_on_its_values():
    data = kernel_data(60)
    priors = dict.fromkeys(NAMES, "lognormal(0.5, 1)")
    fitted = design_of(physmle.fit(Kernel, data, prior=priors))
    far = {"sigma": 30, "length": 0.01, "noise": 0}
    evaluated = design_of(physmle.evaluate(Kernel, data, set=far, prior=priors, order=0))
    assert "the given prior for sigma, length, noise" in evaluated.notices[0].text
    for name in NAMES:
        mean = fitted.weights @ column(fitted, name)
        assert evaluated.weights @ column(evaluated, name) == pytest.approx(mean, rel=0.05)


def test_a_tight_prior_decides_its_parameter():
    design = design_of(physmle.fit(Kernel, kernel_data(40), prior={"length": "lognormal(0.5, 0.01)"}))
    logarithms = np.log(column(design, "length") / 0.5)
    assert np.sqrt(design.weights @ logarithms**2) == pytest.approx(0.01, rel=0.1)


def test_values_that_cannot_be_solved_are_counted_and_avoided():
    class Fragile(Kernel):
        def covariance(self, points, block):
            return super().covariance(points, block) * (1 if self.length < 0.4 else -1)

    design = design_of(physmle.fit(Fragile, kernel_data(40)))
    assert re.search(r"could not be solved at \d+ of the \d+ values", design.notices[-1].text)
    assert 0.3 < column(design, "length").max() < 0.4


def test_a_design_is_cached_and_is_the_same_for_a_loaded_fit():
    fit = physmle.fit(Kernel, kernel_data(40), bounds={"noise": (None, 0.2)})
    design = design_of(fit)
    assert design_of(fit) is design
    fit.save("fit.json")
    assert design_of(physmle.load("fit.json", model=Kernel)).values == design.values

    document = json.loads(Path("fit.json").read_text())
    del document["state"]["bounds"]
    Path("older.json").write_text(json.dumps(document | {"format": 3}))
    physmle.load("older.json").save("again.json")
    assert "holds no bounds" in design_of(physmle.load("again.json", model=Kernel)).notices[-1].text
    assert not any("holds no bounds" in notice.text for notice in design.notices)


def test_with_no_free_parameter_the_design_is_the_fit():
    values = {"sigma": 1.0, "length": 0.2, "noise": 0.3}
    design = design_of(physmle.evaluate(Kernel, kernel_data(10), fix=values))
    assert design.values == [values] and design.weights.tolist() == [1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "6c0d18a/regression",
        "6c0d18a/time",
        "fafe358/wind",
        "eea58a3/counts",
        "eea58a3/censored",
        "eea58a3/mode",
    ],
)
def test_a_released_fit_has_a_design(name):
    shutil.copytree((ROOT / "tests" / "releases" / name).parent, "saved")
    fit = physmle.load(f"saved/{Path(name).name}.json")
    design = design_of(fit)
    assert not any("not found" in notice.text for notice in design.notices)
    assert all(np.ptp(column(design, parameter)) > 0 for parameter in fit.free)


ON_RANKS = """
import numpy as np, physmle
from mpi4py import MPI
from physmle._api.context import public_call
from physmle._workflow.parameter_uncertainty import parameter_design
from physmle._workflow.reviving import problem_of
from support import kernel_data

def table(comm):
    fit = physmle.fit("matern", kernel_data(40), cell_size=0.1, mesh_error="off", comm=comm)
    with public_call(fit._team, None, ""):
        design = parameter_design(fit, problem_of(fit._state))
    return np.array([[*values.values(), weight] for values, weight in zip(design.values, design.weights)])

shared = table(MPI.COMM_WORLD)
assert all((other == shared).all() for other in MPI.COMM_WORLD.allgather(shared))
assert np.allclose(shared, table(MPI.COMM_SELF), rtol=1e-5)
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_all_ranks_get_the_design_of_one(ranks):
    done = run(ranks, "-c", ON_RANKS, timeout=120)
    assert done.returncode == 0, done.stderr
