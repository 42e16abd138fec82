"""Predictions under a family or censoring, against Hamiltonian Monte Carlo on the same mesh."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import oracle
import physmle
import skew
from physmle._numerics.skewed_normal import SkewedNormal
from support import unit_box, write_mesh

MESH = unit_box(2, 6)
FEM = oracle.P1(MESH.points, MESH.cells)
LENGTH = 0.2
SITES = 60


@pytest.fixture(autouse=True)
def _mesh(_in_scratch_folder):
    write_mesh("m.msh", MESH)


@cache
def survey(name):
    """A sparse survey, 30 further points, and the root of the covariance at all of them."""
    generator = np.random.default_rng(5)
    points = generator.random((SITES + 30, 2))
    root = skew.SIGMA * FEM.at(points) @ np.linalg.cholesky(FEM.matern(LENGTH))
    field = (root @ generator.standard_normal(root.shape[1]))[:SITES]
    values = skew.DISTRIBUTIONS[name].draw(generator, field - field.mean() - 1)
    table = pd.DataFrame(points[:SITES], columns=["x", "y"]).assign(value=values, limit=1.0)
    return table, points[SITES:], root


@cache
def exact_draws(name):
    table, _, root = survey(name)
    return skew.exact_responses(name, table["value"].to_numpy(), root, 6000)[:, SITES:]


def evaluated(name, table=None, **keywords):
    table = survey(name)[0] if table is None else table
    return physmle.evaluate("matern", table, mesh="m.msh", **skew.keywords_of(name, LENGTH) | keywords)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in ("poisson", "censored") else pytest.mark.slow)
        for name in skew.DISTRIBUTIONS
    ],
)
def test_a_saved_fit_predicts_what_mcmc_does(name):
    points = survey(name)[1]
    exact = exact_draws(name)
    threshold = round(float(np.median(exact)), 2)
    evaluated(name).save("fit.json")

    predicted = physmle.predict("fit.json", points, above=threshold, quantiles=0.9, draws=2000)
    scale = exact.std(axis=0) if name == "student" else exact.mean(axis=0)
    assert np.median(np.abs(predicted["value_mean"] - exact.mean(axis=0)) / scale) < 0.05
    assert np.median(np.abs(predicted["value_sd"] / exact.std(axis=0) - 1)) < 0.15
    assert np.abs(predicted[f"value_above_{threshold:g}"] - (exact > threshold).mean(axis=0)).mean() < 0.015
    assert np.abs((exact < predicted["value_q0.9"]).mean(axis=0) - 0.9).mean() < 0.015
    draws = predicted.to_frame().filter(regex="^value_draw").to_numpy()
    assert np.median(np.abs(draws.mean(axis=1) - exact.mean(axis=0)) / scale) < 0.05

    total = physmle.predict("fit.json", points, total=1, parameter_uncertainty=False)
    assert total["value_mean"][0] == pytest.approx(exact.sum(axis=1).mean(), rel=0.03)
    assert total["value_sd"][0] == pytest.approx(exact.sum(axis=1).std(), rel=0.15)


@pytest.mark.slow
def test_left_out_counts_are_predicted_as_mcmc_without_them_does():
    table, _, root = survey("poisson")
    values = table["value"].to_numpy()
    residuals = evaluated("poisson").residuals()
    for row in (0, 1, int(values.argmax())):
        order = np.append(np.delete(np.arange(SITES), row), row)
        rates = skew.exact_responses("poisson", values[order[:-1]], root[order], 6000)[:, -1]
        assert values[row] - residuals["residual"][row] == pytest.approx(rates.mean(), rel=0.08)


@pytest.mark.parametrize("name", ["poisson", pytest.param("censored", marks=pytest.mark.slow)])
@pytest.mark.parametrize("engine", ["dense", "hodlr"])
def test_neither_the_engine_nor_the_order_of_rows_matters(name, engine):
    table, points, _ = survey(name)
    expected = evaluated(name).predict(points, engine="sparse")
    predicted = evaluated(name, table.sample(frac=1, random_state=0)).predict(points, engine=engine)
    for column in ("value_mean", "value_sd"):
        assert predicted[column] == pytest.approx(expected[column], rel=1e-3)


@pytest.mark.slow
def test_sparse_counts_add_up_with_the_default_settings():
    """With a flat prior for the constant, the exact expected counts add up to those that were observed."""
    generator = np.random.default_rng(2)
    points = generator.random((300, 2))
    table = physmle.simulate(
        "matern", points, family="poisson", set={"sigma": 1.5, "length": 0.08}
    ).to_frame()
    table["value"] = generator.binomial(table["value"].astype(int), 0.2)
    expected = physmle.fit("matern", table, family="poisson").predict(points)["value_mean"]
    assert expected.sum() == pytest.approx(table["value"].sum(), rel=0.03)


def test_few_samples_leave_the_mean_of_a_total_as_it_is():
    fit = evaluated("poisson")
    points = survey("poisson")[1]
    total = fit.predict(points, total=1, samples=8, engine="dense")
    assert total["value_mean"][0] == pytest.approx(fit.predict(points)["value_mean"].sum())


def test_a_total_that_rests_on_unsurveyed_places_is_warned_of():
    table = survey("gamma")[0].query("x < 0.3")
    fit = evaluated("gamma", table, set={"sigma": 2.5, "length": LENGTH, "shape": 5.0})

    def warnings(points):
        return "".join(fit.predict(points, total=1, parameter_uncertainty=False, samples=20).warnings)

    assert "lognormal tail" in warnings(survey("gamma")[1])
    assert "lognormal tail" not in warnings(table[["x", "y"]])


@given(st.floats(-3, 3), st.floats(0.1, 3), st.floats(-0.75, 0.75))
def test_a_skewed_normal_has_its_cumulants_and_inverts_its_quantiles(mean, sd, skewness):
    distribution = SkewedNormal(np.array([mean]), np.array([sd**2]), np.array([skewness * sd**3]))
    scores = np.linspace(-9, 9, 721)
    quantiles = distribution.at(scores[:, None])
    standardised = (quantiles[:, 0] - mean) / sd
    moments = [scipy.integrate.trapezoid(stats.norm.pdf(scores) * standardised**k, scores) for k in (1, 2, 3)]
    assert moments == pytest.approx([0, 1, skewness], abs=1e-4)
    assert distribution.scores(quantiles)[:, 0] == pytest.approx(scores, abs=1e-9)
