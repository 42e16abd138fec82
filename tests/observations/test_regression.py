"""A regression gives the same fit whatever the units, origins and names of its terms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oracle
import physmle
from support import Kernel, kernel, kernel_data

POINTS, VALUES = kernel_data(30)
GENERATOR = np.random.default_rng(5)
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "value": VALUES})
TABLE = TABLE.assign(c=GENERATOR.normal(10, 1, 30), level=np.arange(30) % 3)
ENDS = POINTS + GENERATOR.uniform(0.02, 0.1, (30, 2))
TRUTH = {"sigma": 1.0, "length": 0.2, "noise": 0.3}


def evaluated(table, **keywords):
    return physmle.evaluate(Kernel, table, **{"set": TRUTH, "order": 0, "values": "value"} | keywords)


@settings(max_examples=6)
@given(st.sampled_from(["average", "integral", "difference"]), st.integers(-4, 9), st.integers(-9, 9))
def test_units_and_origins_change_no_term(measure, length_power, covariate_power):
    def fit(unit, origin, covariate_unit):
        table = TABLE.assign(c=TABLE["c"] * covariate_unit)
        table[["x", "y", "x2", "y2"]] = np.hstack([POINTS, ENDS]) * unit + origin
        start = TRUTH | {"length": 0.2 * unit, "sigma": 1 / unit if measure == "integral" else 1}
        return evaluated(table, ends="x2,y2", measure=measure, covariates="c", mean="linear", set=start)

    plain = fit(1, 0, 1)
    scaled = fit(10.0**length_power, 10.0 ** (length_power + 3), 10.0**covariate_power)
    assert list(scaled.coefficients) == ["constant", "x", "y", "c"][measure == "difference" :]
    assert scaled.loglik == pytest.approx(plain.loglik, abs=1e-3)
    slope = scaled.coefficients["c"].value * 10.0**covariate_power
    assert slope == pytest.approx(plain.coefficients["c"].value, abs=1e-4)


def test_a_constant_that_differences_cannot_see_adds_nothing_to_a_prediction():
    table = TABLE.assign(x2=ENDS[:, 0], y2=ENDS[:, 1], value=VALUES + 2 * TABLE["c"])
    fit = evaluated(table, ends="x2,y2", measure="difference", covariates="c")
    far = fit.predict({"x": [50.0], "y": [50.0], "c": [10.0]})  # the field's mean is zero there
    assert far["value_mean"][0] == pytest.approx(10 * fit.coefficients["c"].value)


def test_a_polynomial_does_not_depend_on_the_origin_of_its_variable():
    years = np.arange(30) - 15.0
    covariance = kernel(POINTS, POINTS, 1, 0.2) + 0.09 * np.eye(30)
    fit = evaluated(TABLE.assign(year=years + 2000), covariates="year,year**2,year**3")
    assert fit.loglik == pytest.approx(oracle.loglik(VALUES, 0, covariance, np.vander(years, 4)), abs=1e-6)


@pytest.mark.parametrize("name", ["constant", "sigma", "level=1"])
def test_a_covariate_may_have_any_name(name):
    table = TABLE.assign(level=TABLE["level"].astype("category"))
    plain = evaluated(table, covariates=["level", "c"])
    renamed = evaluated(table.rename(columns={"c": name}), covariates=["level", name])
    assert renamed.aic == pytest.approx(plain.aic)
    assert list(renamed.coefficients.values()) == list(plain.coefficients.values())


@given(st.permutations("abc"), st.sampled_from(["poisson", "binomial", "gaussian"]))
@settings(max_examples=10)
def test_separation_names_the_level_at_fault(labels, family):
    cells = {"poisson": (0, [1, 0, 3]), "binomial": (1, [1, 0, 0]), "gaussian": ("<1", ["2", "3", "<1"])}
    extreme, others = cells[family]
    values = np.where(TABLE["level"] == 0, extreme, np.repeat(np.resize(others, 10), 3))
    table = TABLE.assign(value=values, plot=np.array(labels)[TABLE["level"]])
    with pytest.raises(physmle.InputError, match="separates") as refusal:
        evaluated(table, covariates="c,plot", family=family)
    assert [label for label in "abc" if f"plot={label}" in str(refusal.value)] == [labels[0]]


def test_a_baseline_that_is_held_at_zero_is_pointed_out():
    table = TABLE.assign(level=TABLE["level"].astype("category"))
    assert not evaluated(table, covariates="level").warnings
    assert "level=0 has an offset of zero" in evaluated(table, covariates="level", mean="none").warnings[0]


@pytest.mark.parametrize("lonely", ["a", "z"], ids=["the baseline", "another level"])
def test_a_level_that_lies_in_one_fold_is_left_out_of_the_scores(lonely):
    is_lonely = (TABLE["level"] == 0) & (TABLE.index < 12)
    table = TABLE.assign(soil=np.where(is_lonely, lonely, np.where(TABLE.index % 2, "m", "n")))
    table["value"] += 50 * is_lonely
    errors = []
    for fold in range(3):
        scored = table[(table["level"] == fold) & ~is_lonely]
        training = evaluated(table[table["level"] != fold], covariates="soil")
        errors += list(scored["value"] - training.predict(scored)["value_mean"])
    fit = evaluated(table, covariates="soil", cv="level")
    assert fit.cv["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert "leaves out 4 of 30 values, since they need a coefficient of soil" in fit.warnings[-1]
    with pytest.raises(physmle.InputError, match="each fold by soil needs a coefficient of soil"):
        evaluated(table, covariates="soil", cv="soil")


@pytest.mark.slow
@pytest.mark.parametrize("censored_folds", [(0,), (0, 2)])
def test_folds_that_are_all_censored_leave_the_scores_of_the_others(censored_folds):
    table = TABLE.assign(fold=np.arange(30) % 4)
    is_censored = table["fold"].isin(censored_folds)
    table["value"] = table["value"].astype(str).mask(is_censored, "<0.5")
    errors = []
    for fold in {0, 1, 2, 3} - set(censored_folds):
        is_held = table["fold"] == fold
        errors += list(VALUES[is_held] - evaluated(table[~is_held]).predict(POINTS[is_held])["value_mean"])
    assert evaluated(table, cv="fold").cv["rmse"] == pytest.approx(
        np.sqrt(np.mean(np.square(errors))), rel=1e-3
    )
