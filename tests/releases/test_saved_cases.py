"""What eea58a3 and fafe358 saved still opens, and gives what it did then. `saved_cases.py` made the files."""

import functools
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from releases import saved_cases

import physmle
from physmle._inference.prediction import conditioning
from physmle._observations.reading import extraction
from physmle._observations.responses import Responses

FITS = [f"{commit}/{name}" for commit, cases in saved_cases.FITS.items() for name in cases]
CHECKPOINTS = [f"{commit}/{name}" for commit, cases in saved_cases.CHECKPOINTS.items() for name in cases]
# The noise of these vectors depends on their axes, which are the plane's up to format 3.
NOISE_ALONG_PLANE = ("eea58a3/wind_student", "eea58a3/wind_known_noise", "eea58a3/checkpoint_wind")
# The search for a Laplace fit's mode stops about 1e-6 from it, at a place that depends on where it began.
TOLERANCES = {
    "gaussian": {"rel": 1e-6, "abs": 1e-8},
    "laplace_linear_predictor": {"rel": 1e-5, "abs": 1e-5},
    "laplace_response": {"rel": 1e-5, "abs": 1e-5},
}


def path_of(label):
    return saved_cases.HERE / f"{label}.json"


def expected_of(label):
    return json.loads(path_of(f"{label}.expected").read_text())


def case_of(label, cases=saved_cases.FITS):
    commit, name = label.split("/")
    return cases[commit][name]()


@functools.cache
def predictions_of(label):
    case = case_of(label)
    # A copy of a plugin has no input file beside it, so the input must come from the saved fit.
    plugin = shutil.copy(case.model, "plugin.py") if isinstance(case.model, Path) else None
    fit = physmle.load(path_of(label), model=plugin)
    return saved_cases.predictions(label.split("/")[0], case, fit)


@pytest.mark.parametrize(
    ("label", "group"),
    [(label, group) for label in FITS for group in TOLERANCES if group in expected_of(label)],
)
def test_a_saved_fit_predicts_what_it_did(label, group, monkeypatch):
    """The releases predicted from the mode and drew from the linearised model. Those corrections are off."""
    monkeypatch.setattr(Responses, "is_gaussian", True)
    monkeypatch.setattr(conditioning, "needs_solved_draws", lambda problem, outputs: False)
    predicted = predictions_of(label)
    for key, values in expected_of(label)[group].items():
        assert predicted[key] == pytest.approx(values, **TOLERANCES[group]), key


@pytest.mark.parametrize("label", [label for label in FITS if label.startswith("eea58a3")])
def test_a_saved_fit_has_the_summary_that_it_had(label):
    assert str(physmle.load(path_of(label))).splitlines() == expected_of(label)["summary"]


def test_a_fit_of_format_2_has_the_numbers_that_it_had():
    saved = json.loads(path_of("fafe358/wind").read_text())
    fit = physmle.load(path_of("fafe358/wind"))
    assert saved["format"] == 2
    assert fit.loglik == saved["loglik"]
    for group in ("parameters", "coefficients"):
        for name, numbers in saved[group].items():
            estimate = getattr(fit, group)[name]
            assert (estimate.value, estimate.stderr) == (numbers["value"], numbers["stderr"])


def within(new, old):
    """Returns the part of a newer document for which an older one has keys."""
    if isinstance(old, dict):
        return {key: within(new[key], value) for key, value in old.items()}
    return [within(*pair) for pair in zip(new, old, strict=True)] if isinstance(old, list) else new


@pytest.mark.parametrize("label", FITS)
def test_saving_it_again_loses_nothing(label):
    physmle.load(path_of(label)).save("again.json")
    old = json.loads(path_of(label).read_text())
    del old["format"]
    assert within(json.loads(Path("again.json").read_text()), old) == old


def use_the_saved_axes_of_noise(label, monkeypatch):
    """Makes a new fit of a case take the axes for its noise that the saved one has."""
    read_measurements = extraction.measurements

    def rotating_the_data(*arguments, **keywords):
        data, outputs = read_measurements(*arguments, **keywords)
        return replace(data, schema=replace(data.schema, rotates_data_to_plane=True)), outputs

    if label in NOISE_ALONG_PLANE:
        monkeypatch.setattr(extraction, "measurements", rotating_the_data)


@pytest.mark.slow
@pytest.mark.parametrize("label", FITS)
def test_the_same_data_have_the_saved_likelihood_at_the_saved_values(label, monkeypatch):
    use_the_saved_axes_of_noise(label, monkeypatch)
    saved = physmle.load(path_of(label))
    case = case_of(label)
    estimates = {name: saved.parameters[name] for name in saved.free}
    values = {name: estimate.on_mesh or estimate.value for name, estimate in estimates.items()}
    again = physmle.evaluate(case.model, case.data.round(4), set=values, order=0, **case.keywords)
    assert again.mesh["nodes"] == saved.mesh["nodes"]
    assert again.loglik_error < 1e-3
    assert again.loglik == pytest.approx(saved.loglik, abs=1e-8 + saved.loglik_error + again.loglik_error)
    assert again.log_prior == pytest.approx(saved.log_prior)
    assert list(again.coefficients) == list(saved.coefficients)
    for name, estimate in saved.coefficients.items():
        coefficient = estimate.on_mesh or estimate.value
        assert again.coefficients[name].value == pytest.approx(coefficient, abs=1e-3 * estimate.stderr)


@pytest.mark.parametrize("label", CHECKPOINTS)
def test_a_fit_goes_on_from_its_checkpoint(label, monkeypatch):
    use_the_saved_axes_of_noise(label, monkeypatch)
    checkpoint = json.loads(path_of(label).read_text())
    shutil.copy(path_of(label), "checkpoint.json")
    steps = []
    fit = case_of(label, saved_cases.CHECKPOINTS).fit(checkpoint="checkpoint.json", callback=steps.append)
    assert steps[0].number == checkpoint["steps"] == 2
    assert steps[0].values == pytest.approx(checkpoint["values"])

    uninterrupted = expected_of(label)
    assert fit.converged
    assert fit.loglik == pytest.approx(uninterrupted["loglik"], abs=0.01)
    for name, value in uninterrupted["estimates"].items():
        assert fit.parameters[name].value == pytest.approx(value, abs=0.05 * fit.parameters[name].stderr)


def test_a_resumed_fit_of_vectors_ends_where_a_new_fit_does():
    label = "eea58a3/checkpoint_wind"
    shutil.copy(path_of(label), "checkpoint.json")
    case = case_of(label, saved_cases.CHECKPOINTS)
    steps = []
    resumed = case.fit(checkpoint="checkpoint.json", callback=steps.append)
    assert steps[0].number == 2 and resumed.converged
    assert resumed.loglik == pytest.approx(case.fit().loglik, abs=0.01)
