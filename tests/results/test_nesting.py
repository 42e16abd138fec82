"""`compare` tests two fits only if one is a case of the other, whatever their terms are called."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from support import Kernel, kernel_data

POINTS, VALUES = kernel_data(36)
A, B = np.random.default_rng(1).standard_normal((2, 36))
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "value": VALUES, "a": A, "b": B})
TABLE = TABLE.assign(day=np.arange(36) % 3, hour=np.arange(36) % 4, east=POINTS[:, 0], length=B)
TABLE = TABLE.assign(kelvin=A + 273, soil=np.resize(["clay", "loam", "sand"], 36))
HELD = {"sigma": 1.0, "length": 0.2, "noise": 0.3}
# Each term, by the independent columns that it spans together with the constant.
SPANS = {"a": {"a"}, "kelvin": {"a"}, "length": {"b"}, "day": {"day"}, "soil": {"day", "day²"}, "east": {"x"}}
TERMS = st.lists(st.sampled_from(list(SPANS)), unique=True, max_size=4)


def box_fit(**keywords):
    return physmle.fit(Kernel, TABLE, **{"values": "value", "fix": HELD} | keywords)


def field_fit(fix=None, **keywords):
    shared = {"values": "value", "cell_size": 0.3, "mesh_error": "off", "max_steps": 0}
    return physmle.fit("matern", TABLE, fix=HELD | (fix or {}), **shared | keywords)


@pytest.mark.slow
@settings(max_examples=12)
@given(TERMS, TERMS)
def test_regressions_are_nested_by_what_they_span(first, second):
    spans = sorted((set().union(*map(SPANS.get, terms)) for terms in (first, second)), key=len)
    fits = [box_fit(covariates=terms) for terms in (first, second)]
    if spans[0] < spans[1]:
        assert len(physmle.compare(*fits).added) == len(spans[1] - spans[0])
    else:
        with pytest.raises(physmle.InputError, match="neither fit is nested"):
            physmle.compare(*fits)


def test_a_covariate_is_not_the_parameter_of_its_name():
    small = box_fit(fix={"sigma": 1.0})
    assert physmle.compare(small, box_fit(fix={"sigma": 1.0}, covariates="length")).added == ["length"]


def test_restricted_likelihoods_need_one_regression():
    small = box_fit(covariates="a", reml=True)
    assert physmle.compare(small, box_fit(covariates="kelvin", reml=True, fix=None)).added == list(HELD)
    with pytest.raises(physmle.InputError, match="restricted"):
        physmle.compare(small, box_fit(covariates="2*a", reml=True, fix=None))


def test_the_bounds_of_the_larger_fit_must_hold_the_smaller():
    with pytest.raises(physmle.InputError, match="the bounds of noise"):
        physmle.compare(box_fit(), box_fit(fix=None, bounds={"noise": (0.4, None)}))
    on_edge = physmle.compare(box_fit(), box_fit(fix=None, bounds={"noise": (0.3, None)}))
    assert "noise at the edge" in " ".join(on_edge.warnings)


WHITE = {"time": "day", "options": {"in_time": "white"}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("small", "large", "cause"),
    [
        ({}, WHITE, "option in_time"),
        (WHITE, {}, "option in_time"),
        (WHITE, WHITE | {"time": "hour"}, "their times"),
        ({}, {"options": {"anisotropy": True}, "fix": {"ratio": 2, "angle": 0}}, "option anisotropy"),
        ({"options": {"anisotropy": True}, "fix": {"ratio": 2, "angle": 0}}, {}, "option anisotropy"),
        ({}, {"options": {"scales": 2}, "fix": {"weight_2": 1}}, "option scales"),
        ({}, {"options": {"scales": 2}, "bounds": {"weight_2": (0.5, None)}}, "option scales"),
        ({}, {"options": {"log_sigma": "x"}}, "option log_sigma"),
        ({"fix": {"nu": 2}}, {"free": "nu", "bounds": {"nu": (0.5, 1.5)}}, "bounds of nu"),
    ],
)
def test_a_setting_that_the_larger_fit_cannot_undo_is_named(small, large, cause):
    with pytest.raises(physmle.InputError, match=cause):
        physmle.compare(field_fit(**small), field_fit(covariates="a", **large))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("small", "large", "added", "doubt"),
    [
        ({}, {"options": {"anisotropy": True}}, ["ratio", "angle"], None),
        ({"options": {"log_sigma": "p*x"}}, {"options": {"log_sigma": "q*y + p*x"}}, ["q"], None),
        ({}, {"options": {"log_sigma": "sigma_x*tan(x/4)"}}, ["sigma_x"], None),
        ({}, {"options": {"log_sigma": "p*x"}, "bounds": {"p": (0, None)}}, ["p"], "p at the edge"),
        (WHITE, {"time": "day", "options": {"in_time": "ar1"}}, ["timescale"], "timescale at the edge"),
        ({}, {"options": {"lumped_mass": True}, "covariates": "a"}, ["a"], "option lumped_mass"),
    ],
)
def test_a_field_option_that_extends_the_model_is_tested(small, large, added, doubt):
    comparison = physmle.compare(field_fit(**small), field_fit(**large))
    doubts = [text for text in comparison.warnings if "edge" in text or "differ in their" in text]
    assert comparison.added == added and [doubt in text for text in doubts] == [True] * bool(doubt)
