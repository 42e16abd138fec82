"""All that comes from the posterior agrees: with dense algebra, and one part with another."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import physics_cases
import physmle
from physics_cases import CASES, keywords_of, model_of
from physmle._inference.prediction.targets import Sampling, Targets
from physmle._observations.reading.places import read_places
from physmle._workflow.reviving import fitted_posterior, problem_of
from support import Kernel, kernel, kernel_data, run

VALUES = {"sigma": 1.3, "length": 0.25, "noise": 0.3}


def survey(count=40, seed=0):
    points, values = kernel_data(count, seed)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": values})


def two_days():
    return pd.concat([survey(30).assign(day="mon"), survey(20, 1).assign(day="tue")], ignore_index=True)


def covariance_of(rows, columns):
    """That of `Kernel`, in which days are independent."""
    is_same_day = rows["day"].to_numpy()[:, None] == columns["day"].to_numpy()
    return is_same_day * kernel(rows[["x", "y"]], columns[["x", "y"]], VALUES["sigma"], VALUES["length"])


def dense_posterior(data, new):
    """Universal kriging with a constant."""
    inverse = np.linalg.inv(covariance_of(data, data) + VALUES["noise"] ** 2 * np.eye(len(data)))
    weights = covariance_of(new, data) @ inverse
    constant = inverse.sum(axis=0) @ data["value"] / inverse.sum()
    unexplained = 1 - weights.sum(axis=1)
    covariance = covariance_of(new, new) - weights @ covariance_of(data, new)
    covariance += np.outer(unexplained, unexplained) / inverse.sum()
    return constant + weights @ (data["value"] - constant), covariance


def new_places():
    return survey(9, 5)[["x", "y"]].assign(day=np.resize(["mon", "wed", "tue", "thu"], 9))


@pytest.mark.parametrize("engine", ["dense", "hodlr"])
def test_moments_covariance_and_draws_are_those_of_dense_algebra(engine):
    data, new = two_days(), new_places()
    fit = physmle.evaluate(Kernel, data, replicate="day", fix=VALUES, engine=engine, tol=1e-6)
    posterior = fitted_posterior(fit, problem_of(fit._state))
    places = read_places(physmle.read(new), fit._state.measurements, {}, with_noise=False).as_fitted
    targets = Targets(places, ["value"])
    mean, covariance = dense_posterior(data, new)

    moments = posterior.moments(targets, Sampling())
    assert moments.mean[:, 0] == pytest.approx(mean, abs=1e-8)
    assert moments.variance[:, 0] == pytest.approx(np.diagonal(covariance), abs=1e-8)
    assert posterior.covariance_times(targets, np.eye(9)) == pytest.approx(covariance, abs=1e-8)
    draws = posterior.draws(targets, 2000, seed=0)[:, 0]
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert white @ white.T / 2000 == pytest.approx(np.eye(9), abs=0.1)


def test_a_new_replicate_is_named_and_has_draws_of_its_own():
    fit = physmle.evaluate("matern", two_days(), replicate="day", fix=VALUES, cell_size=0.1)
    point = {"x": [0.5], "y": [0.5]}
    wednesday, again, thursday = (
        fit.predict(point, at={"day": day}, draws=2) for day in ("wed", "wed", "thu")
    )
    assert "no day wed (they have mon, tue)" in wednesday.warnings[0]
    assert wednesday["value_mean"] == pytest.approx(fit.coefficients["constant"].value)
    assert wednesday["value_draw1"] == again["value_draw1"] != thursday["value_draw1"]
    assert not fit.predict(point, at={"day": "mon"}).warnings


@pytest.mark.parametrize("held", [{"noise": 0.05}, {}], ids=["noise held", "noise free"])
def test_cross_validation_scores_the_intervals_that_predict_gives(held):
    """All folds have the same sites on other days too, so that each gets the same default mesh."""
    sites = survey(60)[["x", "y"]]
    values = {"sigma": 1, "length": 0.3, "nu": 0.5}
    data = pd.concat([sites.assign(day=day, fold=(np.arange(60) + day) % 2) for day in (0, 1)])
    data["value"] = np.random.default_rng(0).standard_normal(120)
    keywords = {"values": "value", "replicate": "day", "fix": values | held, "order": 0}
    keywords |= {} if held else {"set": {"noise": 0.05}}
    scores = physmle.evaluate("matern", data, cv="fold", **keywords).cv

    def coverage_and_crps(within_cells):
        parts = []
        for fold, rows in data.groupby("fold"):
            training = physmle.evaluate("matern", data[data["fold"] != fold], **keywords)
            parts.append(training.predict(rows, with_noise=True, within_cells=within_cells).to_frame())
        table = pd.concat(parts)
        z = pd.concat([rows["value"] for _, rows in data.groupby("fold")]).to_numpy() - table["value_mean"]
        z /= table["value_sd"]
        normal = scipy.stats.norm
        crps = table["value_sd"] * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - np.pi**-0.5)
        return np.mean(np.abs(z) < 1.959964), crps.mean()

    # An estimated noise takes up the error at the data, which each fold averages over its own rows.
    assert (scores["coverage"], scores["crps"]) == pytest.approx(coverage_and_crps(None), rel=1e-6)
    assert scores["crps"] != pytest.approx(coverage_and_crps(False)[1], rel=1e-4)


def test_the_solver_of_one_prediction_is_not_kept_for_the_next():
    fit = physmle.evaluate("matern", survey(), fix=VALUES, cell_size=0.2)
    before = fit.predict(grid=3)["value_mean"]
    assert fit.predict(grid=3, solver="iterative")["value_mean"] == pytest.approx(before, abs=1e-5)
    assert not problem_of(fit._state).discretised.solving.is_iterative
    assert (fit.predict(grid=3)["value_mean"] == before).all()


def test_predict_checks_its_tolerance_as_evaluate_does():
    fit = physmle.evaluate(Kernel, survey(), fix=VALUES, tol="0.001")
    assert fit.predict(grid=3, tol="0.001")["value_sd"] == pytest.approx(fit.predict(grid=3)["value_sd"])
    with pytest.raises(physmle.InputError, match="tol"):
        fit.predict(grid=3, tol="tight")


def test_a_laplace_likelihood_does_not_depend_on_earlier_calls():
    counts = survey().assign(value=lambda table: np.round(np.exp(1 + table["value"])))
    likelihood = physmle.Likelihood(Kernel, counts, family="poisson")
    first = likelihood(sigma=1), *likelihood.score(sigma=1)
    likelihood(sigma=3, length=0.05)
    assert (likelihood(sigma=1), *likelihood.score(sigma=1)) == first


def forecast_case(engine):
    physics_cases.write_files()
    case = CASES["ar1"]
    keywords = keywords_of(case)
    fit = physmle.evaluate(model_of(case), case.table, engine=engine, mean="none", order=0, **keywords)
    return case, keywords["set"], fit


def dense_forecasts(case, values, data, new):
    means, deviations = [], []
    for _, row in new.iterrows():
        earlier = data[data["time"] < row["time"]]
        _, joint = case.moments(pd.concat([earlier, row.to_frame().T]).astype(float), values)
        covariance = joint[:-1, :-1] + values["noise"] ** 2 * np.eye(len(earlier))
        weights = np.linalg.solve(covariance, joint[-1, :-1]) if len(earlier) else np.zeros(0)
        means.append(weights @ earlier["value"])
        deviations.append(np.sqrt(joint[-1, -1] - weights @ joint[-1, :-1]))
    return np.array(means), np.array(deviations)


@pytest.mark.parametrize("engine", ["dense", "kalman"])
def test_forecasts_and_their_draws_know_the_earlier_data_alone(engine):
    case, values, fit = forecast_case(engine)
    last = case.table["time"].max()
    later = pd.concat([case.table.head(3).assign(time=last + step) for step in (0.5, 1)], ignore_index=True)
    rows = pd.concat([case.table.head(5), later], ignore_index=True)
    mean, deviation = dense_forecasts(case, values, pd.concat([case.table, later]), rows)
    for draws in (0, 1000):
        forecast = fit.predict(rows, one_step_ahead=True, draws=draws).to_frame()
        assert forecast["value_mean"].to_numpy() == pytest.approx(mean, abs=1e-7)
        assert forecast["value_sd"].to_numpy() == pytest.approx(deviation, abs=1e-7)
    z = (forecast.filter(like="draw").to_numpy() - mean[:, None]) / deviation[:, None]
    assert z.mean(axis=1) == pytest.approx(0, abs=0.12) and z.std(axis=1) == pytest.approx(1, abs=0.08)


def test_a_forecast_on_a_grid():
    case, values, fit = forecast_case("auto")
    time = np.sort(case.table["time"].unique())[2]
    forecast = fit.predict(grid=3, at={"time": time}, one_step_ahead=True).to_frame()
    mean, deviation = dense_forecasts(case, values, case.table, forecast[["x", "y"]].assign(time=time))
    assert forecast["value_mean"].to_numpy() == pytest.approx(mean, abs=1e-7)
    assert forecast["value_sd"].to_numpy() == pytest.approx(deviation, abs=1e-7)


class Lognormal(physmle.Model):
    observed = ("value",)

    def outputs(self, mesh):
        import ufl

        field = physmle.matern_field(mesh, sigma=0.5, length=0.4, in_time="ar1", timescale=2)
        return {"value": field, "rate": ufl.exp(field)}


@pytest.mark.slow
def test_the_forecast_of_a_nonlinear_output_is_lognormal():
    data = physics_cases.rows([0, 1, 2])
    fit = physmle.evaluate(Lognormal, data, time="time", mean="none", fix={"noise": 0.2}, cell_size=0.25)
    forecast = fit.predict(data.head(6), outputs="all", one_step_ahead=True, samples=1000)
    exact = np.exp(forecast["value_mean"] + forecast["value_sd"] ** 2 / 2)
    assert forecast["rate_mean"] == pytest.approx(exact, rel=0.06)
    assert forecast["value_mean"] != pytest.approx(fit.predict(data.head(6))["value_mean"], abs=0.1)


ON_RANKS = """
import numpy as np, physics_cases, physmle
from mpi4py import MPI
data = physics_cases.rows([0, 1, 2], day=["mon", "tue"])
new = data.head(6).assign(day=["mon", "wed"] * 3)
maps = []
for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
    fit = physmle.evaluate(
        "matern", data, time="time", replicate="day", options={"in_time": "ar1"}, cell_size=0.25, comm=comm
    )
    tables = [fit.predict(new, draws=3, one_step_ahead=ahead).to_frame() for ahead in (False, True)]
    maps.append(np.hstack([table.filter(like="value_") for table in tables]))
assert np.allclose(*maps, atol=1e-8)
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_new_replicates_and_forecasts_on_any_number_of_ranks(ranks):
    done = run(ranks, "-c", ON_RANKS)
    assert done.returncode == 0, done.stderr
