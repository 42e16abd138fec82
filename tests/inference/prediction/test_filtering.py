"""One-step-ahead forecasts under a family, against Hamiltonian Monte Carlo given the earlier times."""

import numpy as np
import pytest

import physmle
from hamiltonian import posterior_draws
from laplace_cases import FIELD, MESH, covariance_of, sample
from support import write_mesh

VALUES = FIELD | {"timescale": 3.0}
IN_TIME = {"time": "day", "options": {"in_time": "ar1"}, "mean": "none", "order": 0, "set": VALUES}


@pytest.fixture(autouse=True)
def _mesh(_in_scratch_folder):
    write_mesh("m.msh", MESH)


def forecasts(table, keywords, **more):
    """The forecasts of all days, from a fit to the first two and the later values as they come."""
    fit = physmle.evaluate("matern", table[table["day"] < 2], **keywords | IN_TIME | more)
    return fit.predict(table, one_step_ahead=True)


@pytest.mark.parametrize("engine", ["dense", pytest.param("kalman", marks=pytest.mark.slow)])
def test_forecasts_of_counts_are_those_of_mcmc(engine):
    table, keywords = sample("poisson", 8, days=4)
    days = table["day"].to_numpy()
    covariance = np.exp(-np.abs(days[:, None] - days) / VALUES["timescale"]) * covariance_of(table, VALUES)
    is_earlier = days < 3
    counts = table["value"].to_numpy()
    sizes = table["size"].to_numpy()

    def loglik(eta):
        means = sizes * np.exp(eta)
        return (counts * eta - means) @ is_earlier, (counts - means) * is_earlier

    exact = (sizes * np.exp(posterior_draws(loglik, np.linalg.cholesky(covariance), 5000)))[:, ~is_earlier]
    predicted = forecasts(table, keywords, engine=engine)
    assert predicted["value_mean"][~is_earlier] == pytest.approx(exact.mean(axis=0), rel=0.05)
    assert predicted["value_sd"][~is_earlier] == pytest.approx(exact.std(axis=0), rel=0.15)


@pytest.mark.parametrize("name", ["censored", pytest.param("binomial", marks=pytest.mark.slow)])
def test_a_forecast_does_not_see_its_own_day_or_a_later_one(name):
    table, keywords = sample(name, 8, days=4)
    keywords["fix"] = {"noise": 0.4} if name == "censored" else {}
    usual = forecasts(table, keywords)["value_mean"]
    changed = forecasts(table.assign(value=table["value"].mask(table["day"] == 2, 1)), keywords)["value_mean"]
    is_later = table["day"] > 2
    assert changed[~is_later] == pytest.approx(usual[~is_later], abs=1e-9)
    assert np.abs(changed - usual)[is_later].max() > 0.05


def test_new_rows_of_a_replicate_count_once_that_replicate_has_ended():
    table, keywords = sample("censored", 5, days=4)
    keywords = IN_TIME | {"mesh": "m.msh", "values": "value", "replicate": "plot", "fix": {"noise": 0.3}}
    short = table.assign(plot="short")
    alone = physmle.evaluate("matern", short[short["day"] < 2], **keywords)
    both = table.assign(plot="long").merge(short[short["day"] < 2], how="outer")
    beside_a_longer_one = physmle.evaluate("matern", both, **keywords)
    expected = alone.predict(short, one_step_ahead=True)["value_mean"]
    assert beside_a_longer_one.predict(short, one_step_ahead=True)["value_mean"] == pytest.approx(expected)


def test_a_new_value_may_be_the_first_that_is_censored():
    """The forecasts are those from a fit that has all the rows, since there are no coefficients."""
    table, keywords = sample("censored", 8, days=4)
    table["limit"] = np.where(table["day"] < 2, -9.0, 0.0)
    keywords["fix"] = {"noise": 0.4}
    whole = physmle.evaluate("matern", table, **keywords | IN_TIME)
    expected = whole.predict(table, one_step_ahead=True)["value_mean"]
    assert forecasts(table, keywords)["value_mean"] == pytest.approx(expected, abs=1e-6)
