"""A prior means what its words say, whatever the parameter is called and whatever else is estimated."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import physmle
from physmle._inference.priors import PRIOR_KINDS, log_prior, prior_derivatives
from support import Kernel, kernel, kernel_data

DATA = kernel_data(30)
QUICK = {"cell_size": 0.3, "order": 0}


def mass_below(fit, name, threshold):
    """Integrates the fit's prior over a logarithm, with the other parameters at their values."""
    state = fit._state

    def density(log_value):
        return math.exp(
            log_prior(state.method.priors, state.values | {name: math.exp(log_value)}) + log_value
        )

    return scipy.integrate.quad(density, math.log(threshold) - 15, math.log(threshold))[0]


def model_with(name, length_of):
    def outputs(self, mesh):
        return {"value": physmle.matern_field(mesh, length=length_of(getattr(self, name)))}

    return type("Named", (physmle.Model,), {name: physmle.Parameter(1.0, lower=0), "outputs": outputs})


@pytest.mark.parametrize(
    ("name", "length_of", "typed", "threshold", "below"),
    [
        ("range", lambda value: value / math.sqrt(8), "range", 0.4, 0.05),
        ("reach", lambda value: value / 3, "reach", 0.4, 0.05),
        ("ell", lambda value: value, "range", 0.4 / math.sqrt(8), 0.05),
        ("kappa", lambda value: 1 / value, "kappa", 0.4, 0.95),
    ],
)
def test_a_pc_prior_guards_against_a_short_range_under_any_name(name, length_of, typed, threshold, below):
    fit = physmle.evaluate(model_with(name, length_of), DATA, prior={typed: "pc(0.4, 0.05)"}, **QUICK)
    assert mass_below(fit, name, threshold) == pytest.approx(below, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "below", "sign"), [("range", 0.1, ""), ("x_length", 0.1, "<"), ("a", 0.9, ">")]
)
def test_a_black_box_is_told_which_tail_was_taken(name, below, sign):
    def covariance(self, points, block):
        return kernel(points, points, 1, getattr(self, name)) @ block

    model = type(
        "Box", (physmle.BlackBox,), {name: physmle.Parameter(1.0, lower=0), "covariance": covariance}
    )
    fit = physmle.evaluate(model, DATA, prior={name: "pc(2, 0.1)"}, order=0)
    assert mass_below(fit, name, 2) == pytest.approx(below, abs=1e-5)
    assert fit.warnings == [f"the prior of {name} is taken to mean P({name} {sign} 2) = 0.1"] * bool(sign)


def test_a_prior_on_the_range_follows_an_estimated_smoothness():
    start = {"nu": 1.0, "length": 0.3}
    prior = {"range": "lognormal(0.5, 0.2)"}
    physmle.evaluate("matern", DATA, prior=prior, free="nu", set=start, **QUICK).save("fit.json")
    priors = physmle.load("fit.json")._state.method.priors
    for nu in (0.4, 2.5):
        expected = scipy.stats.lognorm.logpdf(0.3, 0.2, scale=0.5 / math.sqrt(8 * nu))
        assert log_prior(priors, start | {"nu": nu}) == pytest.approx(expected)


@given(st.sampled_from(list(PRIOR_KINDS)), st.floats(0.05, 2), st.floats(0.3, 3), st.sampled_from(["", "nu"]))
def test_the_score_of_a_prior_is_its_gradient(kind, length, nu, nu_name):
    priors = [PRIOR_KINDS[kind]("length", 0.7, -1.0 if kind == "pc" else 0.5, nu_name=nu_name)]
    values = {"nu": nu, "length": length}
    differences = [
        np.subtract(*(log_prior(priors, values | {name: value + step}) for step in (1e-6, -1e-6))) / 2e-6
        for name, value in values.items()
    ]
    assert prior_derivatives(priors, values, list(values))[0] == pytest.approx(
        differences, rel=1e-5, abs=1e-6
    )


EXTREMES = st.sampled_from([1e-320, 1e-200, 1e-30, 0.5, 1e200, 1.7e308])


@given(st.sampled_from(list(PRIOR_KINDS)), st.sampled_from(["sigma", "length"]), EXTREMES, EXTREMES)
def test_an_extreme_prior_is_finite_or_refused_by_name(kind, name, location, spread):
    try:
        fit = physmle.evaluate(Kernel, DATA, prior={name: (kind, location, spread)})
    except physmle.InputError as error:
        assert f"the prior of {name}" in str(error)
    else:
        assert math.isfinite(fit.log_prior) and np.isfinite(fit.fisher).all()
