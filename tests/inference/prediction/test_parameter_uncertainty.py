"""Predictions that integrate over the parameters, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import physmle
from physmle._api.context import public_call
from physmle._inference.prediction import sensitivity
from physmle._workflow.parameter_uncertainty import parameter_design
from physmle._workflow.reviving import problem_of
from support import Kernel, kernel, kernel_data, run

CELLS = pd.DataFrame({"x": [0.5, 0.05, 1.3, 0.8], "y": [0.5, 0.9, 0.4, 0.1], "area": [1.0, 2.0, 0.5, 1.5]})


def design_of(fit):
    with public_call(fit._team, None, ""):
        return parameter_design(fit, problem_of(fit._state))


def dense_posterior(points, y, sigma, length, noise):
    """The mean and the covariance at the cells, by universal kriging with a constant."""
    cells = CELLS[["x", "y"]]
    inverse = np.linalg.inv(kernel(points, points, sigma, length) + noise**2 * np.eye(len(y)))
    cross = kernel(points, cells, sigma, length)
    weights = cross.T @ inverse
    constant = inverse.sum(axis=0) @ y / inverse.sum()
    unexplained = 1 - weights.sum(axis=1)
    covariance = kernel(cells, cells, sigma, length) - weights @ cross
    return constant + weights @ (y - constant), covariance + np.outer(
        unexplained, unexplained
    ) / inverse.sum()


def mixture_moments(weights, means, variances):
    mean = weights @ np.array(means)
    return mean, np.sqrt(weights @ (np.array(variances) + (means - mean) ** 2))


def test_points_get_the_moments_quantiles_and_draws_of_the_mixture():
    points, y = kernel_data(25)
    fit = physmle.fit(Kernel, (points, y))
    result = fit.predict(CELLS, parameter_uncertainty=True, quantiles=0.975, above=0.2, draws=1500)
    design = design_of(fit)
    means, covariances = zip(*(dense_posterior(points, y, **values) for values in design.values), strict=True)
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    mean, deviation = mixture_moments(design.weights, means, variances)
    components = scipy.stats.norm(means, np.sqrt(variances))

    assert result["value_mean"] == pytest.approx(mean) and result["value_sd"] == pytest.approx(deviation)
    assert design.weights @ components.cdf(result["value_q0.975"]) == pytest.approx(0.975, abs=1e-6)
    assert result["value_above_0.2"] == pytest.approx(design.weights @ components.sf(0.2))
    draws = result.to_frame().filter(like="_draw").to_numpy()
    assert draws.std(axis=1) == pytest.approx(deviation, rel=0.1)
    assert "the weak prior 1 / (s + |x|)² for sigma" in result.warnings[0]


def test_a_total_integrates_by_default_unless_the_values_were_set():
    points, y = kernel_data(25)
    fit = physmle.fit(Kernel, (points, y))
    estimates = {name: estimate.value for name, estimate in fit.parameters.items()}
    area = CELLS["area"].to_numpy()

    def moments(values):
        mean, covariance = dense_posterior(points, y, **values)
        return area @ mean, area @ covariance @ area

    design = design_of(fit)
    total = fit.predict(CELLS, total="area")
    expected = mixture_moments(design.weights, *zip(*map(moments, design.values), strict=True))
    assert (total["value_mean"][0], total["value_sd"][0]) == pytest.approx(expected)

    evaluated = physmle.evaluate(Kernel, (points, y), set=estimates)
    for held in (
        fit.predict(CELLS, total="area", parameter_uncertainty=False),
        evaluated.predict(CELLS, total="area"),
    ):
        assert (held["value_mean"][0], held["value_sd"][0] ** 2) == pytest.approx(moments(estimates))
        assert not held.warnings
    asked = evaluated.predict(CELLS, total="area", parameter_uncertainty=True)
    assert asked["value_sd"] == pytest.approx(total["value_sd"], rel=0.02)


def test_a_total_under_a_transform_mixes_lognormal_sums():
    points, y = kernel_data(40, sigma=0.4, noise=0.1)
    fit = physmle.fit(Kernel, (points, np.exp(y)), transform="log")
    total = fit.predict(CELLS, total="area", quantiles=[0.1, 0.9])
    design = design_of(fit)
    generator = np.random.default_rng(0)
    draws = np.vstack(
        [
            generator.multivariate_normal(*dense_posterior(points, y, **values), round(200_000 * weight))
            for values, weight in zip(design.values, design.weights, strict=True)
        ]
    )
    totals = np.exp(draws) @ CELLS["area"]
    assert total["value_mean"] == pytest.approx(totals.mean(), rel=0.002)
    assert total["value_sd"] == pytest.approx(totals.std(), rel=4 * total.sd_error)
    assert [total["value_q0.1"][0], total["value_q0.9"][0]] == pytest.approx(
        np.quantile(totals, [0.1, 0.9]), rel=0.02
    )


def test_a_value_at_which_nothing_can_be_predicted_is_reported():
    longest = max(values["length"] for values in design_of(physmle.fit(Kernel, kernel_data(25))).values)

    class Fragile(Kernel):
        def covariance(self, points, block):
            if len(points) > 25 and self.length > 0.99 * longest:
                raise physmle.NumericalError("too long")
            return super().covariance(points, block)

    fit = physmle.fit(Fragile, kernel_data(25))
    result = fit.predict(CELLS, parameter_uncertainty=True, draws=50)
    assert any("nothing could be predicted at" in text and "too long" in text for text in result.warnings)
    assert np.isfinite(result.to_frame()).all(axis=None)


class Gauged(Kernel):
    """A level in proportion to a rate, and the field about it."""

    rate = physmle.Parameter(1.0)

    def mean(self, points):
        return self.rate * points[:, 0] ** 2

    def covariance_derivative(self, points, block, name):
        return 0 * block if name == "rate" else super().covariance_derivative(points, block, name)


def test_the_check_has_the_derivatives_of_dense_kriging(monkeypatch):
    points, y = kernel_data(30)
    y = y + points[:, 0] ** 2
    fit = physmle.fit(Gauged, (points, y), mean="constant")
    found = []
    differentiate = sensitivity._sensitivity
    monkeypatch.setattr(
        sensitivity, "_sensitivity", lambda *given: found.append(differentiate(*given)) or found[0]
    )
    fit.predict(CELLS)

    def moments(rate, **values):
        mean, covariance = dense_posterior(points, y - rate * points[:, 0] ** 2, **values)
        return np.array([mean + rate * CELLS["x"] ** 2, np.diagonal(covariance)])

    values = {name: estimate.value for name, estimate in fit.parameters.items()}
    for index, name in enumerate(fit.free):
        ahead, behind = (moments(**values | {name: values[name] + step}) for step in (1e-5, -1e-5))
        gradients = np.array([found[0].mean_gradient[index], found[0].variance_gradient[index]])
        assert gradients == pytest.approx((ahead - behind) / 2e-5, abs=1e-4)


@pytest.mark.parametrize(("x", "matters"), [(0.5, False), (2.5, True)])
def test_a_plain_prediction_warns_only_if_the_parameters_matter(x, matters):
    points, y = kernel_data(60, length=0.1)
    fit = physmle.fit(Gauged, (points, y + points[:, 0] ** 2))
    place = np.array([[x, 0.5]])
    plain, held, mixed = (fit.predict(place, parameter_uncertainty=flag) for flag in (None, False, True))
    assert plain.to_frame().equals(held.to_frame()) and not any("parameter" in text for text in held.warnings)
    assert (mixed["value_sd"][0] > 1.25 * plain["value_sd"][0]) == matters
    assert any("parameter_uncertainty=True" in text for text in plain.warnings) == matters


@pytest.mark.slow
def test_a_saved_fit_integrates_at_the_command_line(cli):
    fit = physmle.fit(
        "matern", kernel_data(30), cell_size=0.1, mesh_error="off", prior={"noise": "pc(1,0.1)"}
    )
    fit.save("fit.json")
    cells = CELLS.assign(x=CELLS["x"].clip(upper=0.9))
    cells.to_csv("cells.csv", index=False)
    for flag, is_on in (("--parameter-uncertainty", True), ("--no-parameter-uncertainty", False)):
        status, _, errors = cli("predict", "fit.json", "cells.csv", flag, "--out", "values.csv")
        assert status == 0 and ("the given prior for noise" in errors) == is_on
        expected = fit.predict(cells, parameter_uncertainty=is_on)["value_sd"]
        assert pd.read_csv("values.csv")["value_sd"].to_numpy() == pytest.approx(expected, rel=1e-4)


ON_RANKS = """
import numpy as np, physmle
from mpi4py import MPI
from support import kernel_data

points, y = kernel_data(40)
counts = np.random.default_rng(0).poisson(np.exp(1 + y))

def results(comm):
    settings = {"family": "poisson", "cell_size": 0.1, "mesh_error": "off"}
    fit = physmle.fit("matern", (points, counts), comm=comm, **settings)
    total = fit.predict(grid=4, total=1, samples=200, quantiles=0.9)
    plain = fit.predict(grid=4)
    intervals = [estimate.interval for estimate in (fit.parameters["sigma"], *fit.coefficients.values())]
    return np.hstack([total.to_frame().iloc[0], plain["value_sd"], len(plain.warnings), *intervals])

shared = results(MPI.COMM_WORLD)
assert all((other == shared).all() for other in MPI.COMM_WORLD.allgather(shared))
assert np.allclose(shared, results(MPI.COMM_SELF), rtol=1e-3)
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_all_ranks_get_the_result_of_one(ranks):
    done = run(ranks, "-c", ON_RANKS, timeout=200)
    assert done.returncode == 0, done.stderr
