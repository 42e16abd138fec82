"""Every pair of features works together or is refused by name. `feature_cases.py` has the features."""

import itertools
import random

import numpy as np
import pytest

import physmle
from feature_cases import DAYS, FEATURES, IDENTITY, ROWS, TARGETS, Reference, case_of
from laplace_cases import MESH
from support import write_mesh

QUICK_CASES = 4
LINKED = {"poisson", "binomial", "gamma"}
# A case is refused with this message if it has one of the given levels of each of these features.
REFUSALS = [
    ("link takes no `transform`", {"family": LINKED, "transform": {"log"}}),
    ("for the gaussian and student", {"family": LINKED, "noise": {"known"}}),
    ("a difference may be negative", {"family": LINKED, "rows": {"differences"}}),
    ("takes no values over lines", {"family": LINKED, "rows": {"lines"}, "model": {"darcy at the mode"}}),
    ("needs a model in time", {"engine": {"kalman"}, "time": {"steady"}}),
    ("black box gives only", {"engine": {"kalman", "sparse"}, "model": {"black box"}}),
    ("one linearisation for all steps", {"engine": {"kalman"}, "model": {"darcy at the mode"}}),
    ("needs a fit in time", {"question": {"forecast"}, "time": {"steady"}}),
    ("the later ones too", {"question": {"forecast"}, "model": {"darcy at the mode"}, "time": {"ar1"}}),
    (
        "takes no values over lines",
        {"question": {"forecast"}, "time": {"ar1"}, "family": LINKED, "rows": {"lines"}},
    ),
]


@pytest.fixture(autouse=True)
def _mesh(_in_scratch_folder):
    write_mesh("m.msh", MESH)


def evaluated(case):
    return physmle.evaluate(
        case.model,
        case.data,
        coords="x,y",
        values="value",
        set=case.values,
        tol=1e-5,
        order=1,
        **case.keywords,
    )


def targets_of(case):
    return case.table[ROWS:].drop(columns=["x2", "y2"])


def responses(case, **known):
    """The reference's draws of the targets on the data's scale, with a row for each draw."""
    return case.transform[1](case.link[1](Reference(case, **known).draws()[:, ROWS:]))


def is_exact(case):
    return "family" not in case.keywords and not case.is_censored


def assert_moments(case, means, deviations, draws, sampling_error=0.0):
    """Compares moments with the reference's `draws`, in units of their standard deviation.

    The allowance of an exact posterior is four standard errors of those draws. That of an approximate one is
    the 15% that the manual promises for standard deviations.
    """
    allowance = (0.06 if is_exact(case) else 0.15) + 4 * sampling_error
    scale = draws.std(axis=0)
    assert means / scale == pytest.approx(draws.mean(axis=0) / scale, abs=allowance)
    assert deviations == pytest.approx(scale, rel=allowance)


def assert_prediction(case, prediction, draws):
    error = (prediction.sd_error or 0) * np.sqrt(2)
    assert_moments(case, prediction["value_mean"], prediction["value_sd"], draws, error)


def check_map(case, fit):
    assert_prediction(case, fit.predict(targets_of(case)), responses(case))


def check_saved_fit(case, fit):
    fit.save("fit.json")
    check_map(case, physmle.load("fit.json", model=None if isinstance(case.model, str) else case.model))


def check_total(case, fit):
    weights = np.arange(1.0, TARGETS + 1)
    total = fit.predict(targets_of(case).assign(area=weights), total="area")
    assert_prediction(case, total, responses(case) @ weights[:, None])


def check_draws(case, fit):
    count = 30 if case.model == "darcy" else 400
    draws = fit.predict(targets_of(case), draws=count).to_frame().filter(like="value_draw").to_numpy()
    assert_moments(case, draws.mean(axis=1), draws.std(axis=1), responses(case), count**-0.5)


def check_forecast(case, fit):
    is_earlier = case.data["day"].to_numpy() < DAYS - 1
    expected = responses(case, is_known=is_earlier, coefficients=coefficients_of(case, fit))
    assert_prediction(case, fit.predict(targets_of(case), one_step_ahead=True), expected)


def check_left_out(case, fit):
    row = case.data["is_at_limit"].argmin()
    eta = Reference(case, is_known=np.arange(ROWS) != row).draws()[:, :ROWS]
    measurements = case.distribution(case, eta).rvs(random_state=0)[:, row]
    residual = fit.residuals().iloc[row]
    assert_moments(case, residual["observed"] - residual["residual"], residual["sd"], measurements)


QUESTIONS = {
    "map": check_map,
    "saved fit": check_saved_fit,
    "total": check_total,
    "draws": check_draws,
    "forecast": check_forecast,
    "left out": check_left_out,
}
LEVELS = {feature: list(levels) for feature, levels in (FEATURES | {"question": QUESTIONS}).items()}


def coefficients_of(case, fit):
    return np.array([fit.coefficients[term].value for term in case.terms])


def check_likelihood(case, fit, levels):
    """Compares the log-likelihood and its slope in sigma with Laplace's formula, which may be exact."""
    has_linked_lines = levels["rows"] == "lines" and case.link is not IDENTITY
    # Elsewhere the coefficients maximise the whole formula, so they lie a little off the joint mode.
    is_joint_mode = is_exact(case) or has_linked_lines or case.weight or fit.reml or fit.linearise == "mode"
    coefficients = None if is_joint_mode else coefficients_of(case, fit)
    sigma = case.values["sigma"]
    below, above = (Reference(case, sigma + step, True, coefficients).find_mode() for step in (-3e-3, 3e-3))
    # The reference has another quadrature along lines.
    allowance = 0.05 if levels["rows"] == "lines" else 1e-3
    assert fit.loglik == pytest.approx((below + above) / 2, abs=allowance)
    assert fit.score[fit.free.index("sigma")] == pytest.approx((above - below) / 6e-3, abs=5 * allowance)


def is_refused(levels):
    return any(all(levels[feature] in among for feature, among in rule.items()) for _, rule in REFUSALS)


def covering_cases():
    """Chooses among random cases, each time the one with the most pairs of levels that none before it has."""
    generator = random.Random(0)
    drawn = ({feature: generator.choice(levels) for feature, levels in LEVELS.items()} for _ in range(4000))
    candidates = [
        (case, set(itertools.combinations(case.items(), 2))) for case in drawn if not is_refused(case)
    ]
    untried = set().union(*(pairs for _, pairs in candidates))
    while untried:
        case, pairs = max(candidates, key=lambda candidate: len(candidate[1] & untried))
        untried -= pairs
        yield case


def label(levels):
    return ", ".join(level for feature, level in levels.items() if level != LEVELS[feature][0])


def marked_cases():
    """The quick ones are the first few that solve no nonlinear PDE."""
    cases = list(covering_cases())
    quick = [levels for levels in cases if "darcy" not in levels["model"]][:QUICK_CASES]
    return [
        pytest.param(levels, id=label(levels), marks=() if levels in quick else pytest.mark.slow)
        for levels in cases
    ]


@pytest.mark.parametrize("levels", marked_cases())
def test_features_work_together(levels):
    case = case_of(levels)
    fit = evaluated(case)
    check_likelihood(case, fit, levels)
    QUESTIONS[levels["question"]](case, fit)


@pytest.mark.slow
@pytest.mark.parametrize(("message", "rule"), REFUSALS, ids=[message for message, _ in REFUSALS])
def test_a_refusal_names_its_cause(message, rule):
    levels = {feature: min(among) for feature, among in rule.items()}
    # A difference under a link has no distribution to draw the values from.
    case = case_of(levels | ({"rows": "lines"} if levels.get("rows") == "differences" else {}))
    FEATURES["rows"][levels.get("rows", "points")](case)
    with pytest.raises(physmle.InputError, match=message):
        evaluated(case).predict(targets_of(case), one_step_ahead="question" in rule)
