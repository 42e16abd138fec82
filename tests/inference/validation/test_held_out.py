"""Cross-validation and one-step-ahead forecasts, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import oracle
import physmle
from physics_cases import CASES, keywords_of, measured_moments, model_of, write_files
from support import Kernel, kernel, kernel_data, run

VALUES = {"sigma": 1.0, "length": 0.2, "noise": 0.3}


def held_out_scores(y, covariance, folds, design=None):
    errors, deviations = np.zeros((2, len(y)))
    for fold in np.unique(folds):
        own, rest = folds == fold, folds != fold
        designs = () if design is None else (design[rest], design[own])
        found = oracle.krige(
            y[rest], covariance[rest][:, rest], covariance[own][:, rest], np.diag(covariance)[own], *designs
        )
        errors[own], deviations[own] = y[own] - found[0], found[1]
    grid = np.linspace(-12, 12, 48001)[:, None]
    crps = np.trapezoid((scipy.stats.norm.cdf(grid / deviations) - (grid > errors)) ** 2, grid, axis=0)
    return {
        "rmse": np.sqrt(np.mean(errors**2)),
        "crps": crps.mean(),
        "coverage": np.mean(abs(errors / deviations) < 1.96),
    }


def survey(count=60):
    points, y = kernel_data(count)
    return pd.DataFrame(
        {"x": points[:, 0] * 2, "y": points[:, 1], "value": y, "crew": np.resize(["a", "b", "c"], count)}
    )


@pytest.mark.parametrize("cv", ["crew", "blocks:2"])
@pytest.mark.parametrize("replicate", [None, "crew"])
def test_the_scores_at_given_parameters(cv, replicate):
    table = survey()
    found = physmle.evaluate(Kernel, table, set=VALUES, cv=cv, replicate=replicate, order=0).cv
    points, crews = table[["x", "y"]].to_numpy(), table["crew"].to_numpy(str)
    covariance = kernel(points, points, 1, 0.2) * (
        1 if replicate is None else crews[:, None] == crews
    ) + 0.09 * np.eye(60)
    folds = crews if cv == "crew" else points[:, 0] > np.median(points[:, 0])
    expected = held_out_scores(table["value"].to_numpy(), covariance, folds, np.ones((60, 1)))
    assert found.pop("by") == cv.split(":")[0]
    assert found == pytest.approx({"folds": len(set(folds)), **expected}, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", "sparse", "kalman"])
def test_the_scores_by_times(engine):
    write_files()
    case = CASES["stationary"]
    keywords = keywords_of(case)
    found = physmle.evaluate(model_of(case), case.table, cv="times:2", engine=engine, **keywords).cv
    mean, covariance = measured_moments(case, case.table, keywords["set"])
    expected = held_out_scores(
        case.table["value"].to_numpy() - mean, covariance, case.table["time"].to_numpy() > 5.5
    )
    assert found.pop("by") == "times"
    assert found == pytest.approx({"folds": 2, **expected}, rel=1e-3)


def test_a_fit_estimates_its_parameters_without_each_fold():
    table = survey(120)
    fit = physmle.fit(Kernel, table, cv="crew")
    errors = []
    for _, own in table.groupby("crew"):
        errors += list(own["value"] - physmle.fit(Kernel, table.drop(own.index)).predict(own)["value_mean"])
    assert fit.cv["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=2e-4)
    fit.save("fit.json")
    assert "cross-validation: by crew, folds 3, rmse" in str(physmle.load("fit.json"))


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        ("block", "takes blocks, times or a column"),
        ("times", "needs a model in time"),
        ("crew:4", "3 distinct crew, too few"),
        ("blocks:1", "from 2"),
    ],
)
def test_bad_folds_are_refused(cv, message):
    with pytest.raises(physmle.InputError, match=message):
        physmle.fit(Kernel, survey(), cv=cv)


def forecast_case(name):
    """A saved fit to the first half, the later rows with gaps in their values, and the forecasts of those."""
    write_files()
    case = CASES[name]
    keywords = keywords_of(case)
    table = case.table
    is_later = (table["time"] > table["time"].median()).to_numpy()
    fit = physmle.evaluate(model_of(case), table[~is_later], mean="constant", **keywords)
    fit.save("fit.json")
    is_known = ~is_later | (np.arange(len(table)) % 4 > 0)
    table.assign(value=table["value"].where(is_known))[is_later].to_csv("later.csv", index=False)
    mean, covariance = measured_moments(case, table, keywords["set"])
    mean = mean + fit.coefficients["constant"].value
    expected = []
    for row in np.flatnonzero(is_later):
        past = is_known & (table["time"] < table["time"][row]).to_numpy()
        residuals = (table["value"] - mean)[past]
        shift, deviation = oracle.krige(
            residuals, covariance[past][:, past], covariance[[row]][:, past], covariance[row, row]
        )
        expected.append([mean[row] + shift[0], deviation[0]])
    return np.array(expected)


@pytest.mark.parametrize("name", ["long_record", "stationary_ar1", "between_steps"])
def test_one_step_ahead_forecasts(name):
    expected = forecast_case(name)
    found = physmle.predict("fit.json", "later.csv", one_step_ahead=True, with_noise=True).to_frame()
    assert found[["value_mean", "value_sd"]].to_numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_one_step_ahead_forecasts_at_the_shell(ranks):
    expected = forecast_case("long_record")
    done = run(
        ranks,
        "-m",
        "physmle",
        "predict",
        "fit.json",
        "later.csv",
        "--one-step-ahead",
        "--with-noise",
        "--out",
        "out.csv",
    )
    assert done.returncode == 0, done.stderr
    assert pd.read_csv("out.csv")[["value_mean", "value_sd"]].to_numpy() == pytest.approx(expected, abs=1e-6)
