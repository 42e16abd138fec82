"""Gathers an evaluation, its intervals and its diagnostics into the numbers of a fit."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from physmle._engines.choice import EngineChoice
from physmle._inference.likelihood.iterates import Iterate
from physmle._inference.optimise.fisher_scoring import Maximum
from physmle._inference.optimise.parameter_space import ParameterSpace
from physmle._inference.optimise.search import SearchResult
from physmle._inference.prediction.posterior_choice import new_posterior
from physmle._inference.prediction.predictive import Z_95
from physmle._inference.priors import log_prior, prior_derivatives
from physmle._inference.problem import Problem
from physmle._inference.uncertainty import diagnostics, intervals, residual_checks
from physmle._inference.uncertainty.direction import undetermined_direction
from physmle._inference.uncertainty.mesh_check import mesh_shifts
from physmle._inference.uncertainty.mesh_error import MeshStudy
from physmle._inference.uncertainty.nonlinearity import measure_nonlinearity
from physmle._inference.uncertainty.small_sample import SmallSample
from physmle._messages.errors import InputError, NumericalError, argument, listing
from physmle._messages.notices import Code, Notice, is_converged, texts
from physmle._model.base import options_of
from physmle._model.registry import registered_name
from physmle._observations.description import describe
from physmle._results.estimate import Estimate
from physmle._results.mesh_correction import correct_for_mesh, widened_profile
from physmle._results.record import FitRecord

Record = TypeVar("Record", bound=FitRecord)


def record_attributes(
    problem: Problem,
    space: ParameterSpace,
    iterate: Iterate,
    *,
    maximum: Maximum | None,
    has_information: bool,
    reported: list[str],
    notices: list[Notice],
    study: MeshStudy | None,
) -> dict[str, Any]:
    """The attributes of a `FitRecord` at one point. Collective.

    Args:
        problem: What was evaluated.
        space: The free parameters.
        iterate: The evaluation.
        maximum: How the search ended, if there was one.
        has_information: The evaluation has the accurate information.
        reported: The parameters to report.
        notices: The warnings so far.
        study: What other meshes showed, if they were tried.
    """
    model = problem.discretised.model
    measurements = problem.observations.measurements
    values = iterate.values
    mesh = problem.discretised.mesh_facts(values)
    fisher = iterate.derivatives.fisher if iterate.derivatives and has_information else None

    doubtful = diagnostics.doubtful_parameters(problem, space, iterate, maximum)
    notices = [*notices, *diagnostics.shortfalls(problem, iterate, maximum), *doubtful.values()]
    notices += diagnostics.approximations(problem, mesh)
    notices += diagnostics.unresolved_periods(problem.discretised, measurements, values)
    is_white = bool(maximum and space.names) and residual_checks.fits_like_white_noise(problem, iterate)
    wald = intervals.Wald({}, {}, [])
    if fisher is not None and space.names:
        without_interval = space.names if is_white else doubtful
        wald = intervals.wald(space, values, fisher, without_interval, is_maximum=maximum is not None)
    small_sample = None
    if maximum and not maximum.failure and iterate.coefficient_covariance_derivatives is not None:
        small_sample = SmallSample(problem, space, maximum)
    noises_near_zero = small_sample.noises_near_zero if small_sample and not is_white else []
    notices += _missing_intervals([name for name in wald.flat if name not in noises_near_zero], is_white)
    for name, notice in undetermined_direction(model, values, wald.errors, wald.intervals).items():
        del wald.intervals[name]
        notices.append(notice)
    notices += residual_checks.non_normality(problem, iterate)
    posterior = new_posterior(problem, values, EngineChoice(problem.method.engine), space.names)
    nonlinearity, nonlinear_notices = measure_nonlinearity(posterior)
    notices += nonlinear_notices

    parameters = {
        name: Estimate(values[name], wald.errors.get(name), wald.intervals.get(name), name not in space.names)
        for name in reported
    }
    mesh_note = ""
    if study:
        correction = correct_for_mesh(parameters, study, keeps_values=problem.discretised.has_given_cells)
        parameters = correction.parameters
        mesh_note = correction.note
        outdated = [
            notice for name, notice in doubtful.items() if name in parameters and parameters[name].interval
        ]
        notices = [notice for notice in notices if notice not in outdated] + correction.notices
    if small_sample:
        parameters = _for_small_sample(problem, parameters, small_sample, noises_near_zero, wald, study)
        at_zero = [notice for name, notice in doubtful.items() if name in noises_near_zero]
        notices = [_starting_at_zero(notice) if notice in at_zero else notice for notice in notices]
    with_reported_coefficients = replace(iterate, coefficients=posterior.coefficients(iterate.coefficients))
    coefficients = _coefficients(problem, with_reported_coefficients, small_sample)
    priors = problem.method.priors
    loglik = iterate.loglik + problem.loglik_offset - log_prior(priors, values)
    prior_score, prior_information = prior_derivatives(priors, values, space.names)
    laplace = posterior.check_approximation()
    notices += laplace.notices if laplace else []
    return {
        "model": registered_name(model) or type(model).__name__,
        "engine": problem.method.engine,
        "n": len(problem.observations),
        "converged": is_converged(notices),
        "loglik": loglik,
        "loglik_error": iterate.error,
        "parameters": parameters,
        "coefficients": coefficients,
        "free": space.names,
        "score": iterate.derivatives.score - prior_score if iterate.derivatives else None,
        "fisher": None if fisher is None else fisher - prior_information,
        "warnings": texts(notices),
        "solving": problem.discretised.solving.description,
        "options": options_of(model),
        "aic": 2 * (len(space.names) + len(coefficients) - loglik),
        "steps": maximum.steps if maximum else None,
        "dropped": measurements.dropped,
        "ranks": list(iterate.ranks),
        "mesh": mesh,
        "units": measurements.schema.units
        | ({"distance": "km"} if measurements.schema.frame.geographic else {}),
        "transform": problem.method.transform,
        "reml": problem.method.reml,
        "nonlinearity": nonlinearity,
        "reading": describe(measurements),
        "mesh_note": mesh_note,
        "families": list(problem.method.families),
        "linearise": problem.method.linearise,
        "laplace": laplace.facts if laplace else None,
        "log_prior": log_prior(priors, values) if priors else None,
        "practical_ranges": {
            field.parameter: float(np.sqrt(8 * field.nu)) * parameters[field.parameter].value
            for field in problem.discretised.field_lengths(values)
            if field.parameter in parameters
        },
    }


def _missing_intervals(flat: list[str], is_white: bool) -> list[Notice]:
    """Warns that the data are like white noise, or that the likelihood is `flat` along some parameters."""
    notices = []
    if is_white:
        text = (
            "white noise fits these data about as well: they show no spatial structure, "
            "so no interval is given"
        )
        notices.append(Notice(Code.UNDETERMINED, text))
    if flat:
        them = "it" if len(flat) == 1 else "them one by one"
        text = f"the likelihood is flat along {listing(flat, 10)}: the data do not determine {them}"
        notices.append(Notice(Code.UNDETERMINED, f"{text}, so no interval is given"))
    return notices


def _for_small_sample(
    problem: Problem,
    parameters: dict[str, Estimate],
    small_sample: SmallSample,
    noises_near_zero: list[str],
    wald: intervals.Wald,
    study: MeshStudy | None,
) -> dict[str, Estimate]:
    """Returns the estimates with intervals that allow for a small sample."""
    corrected = dict(parameters)
    for name, estimate in parameters.items():
        if name in noises_near_zero or (name in problem.observations.noise.names and name in wald.intervals):
            limit = study.limits.get(name) if study else None
            interval = small_sample.of_noise(name, estimate.value, limit, estimate.on_mesh is not None)
            corrected[name] = replace(estimate, interval=interval)
        elif estimate.interval and name in wald.errors:
            interval = small_sample.widened(name, estimate.interval, wald.errors[name])
            corrected[name] = replace(estimate, interval=interval)
    return corrected


def _starting_at_zero(notice: Notice) -> Notice:
    """Rewords the warning for a noise at its lower edge, which has got an interval after all."""
    return replace(notice, text=notice.text.replace("no interval is given", "its interval starts at 0"))


def with_notices(record: Record, notices: list[Notice]) -> Record:
    converged = record.converged and is_converged(notices)
    return replace(record, warnings=record.warnings + texts(notices), converged=converged)


def with_profile(record: Record, search: SearchResult, name: str, study: MeshStudy | None) -> Record:
    """Adds the profile likelihood of one parameter, and its interval. Collective."""
    problem = search.problem
    best = search.maximum.iterate
    estimate = record.parameters[name]
    profile = intervals.profile(
        problem.likelihood, search.space, best, name, estimate.stderr, problem.method.tol
    )
    notices = []
    if any(map(math.isnan, profile.interval)):
        notices.append(Notice(Code.PROFILE, f"an end of the profile interval of {name} could not be found"))
    if max(profile.logliks) > best.loglik + 0.05 + 2 * best.error:
        text = f"the profile of {name} rises above the fit, which is only a local maximum"
        higher = profile.values[np.argmax(profile.logliks)]
        notices.append(Notice(Code.PROFILE, f"{text}; start from {name} = {higher:.4g}"))
    curve = {
        "values": list(profile.values),
        "logliks": [loglik + problem.loglik_offset for loglik in profile.logliks],
    }
    interval = profile.interval
    if study and estimate.mesh_error is not None:
        interval = widened_profile(interval, estimate, study.limits[name])
    parameters = record.parameters | {name: replace(estimate, profile_interval=interval)}
    return with_notices(
        replace(record, parameters=parameters, profiles=record.profiles | {name: curve}), notices
    )


def with_mesh_shifts(record: Record, search: SearchResult) -> Record:
    """Adds how far the estimates would shift on refined meshes. Collective."""
    errors = {name: error for name in record.free if (error := record.parameters[name].stderr)}
    try:
        shifts = mesh_shifts(search.problem, search.maximum.iterate, record.free, errors)
    except (InputError, NumericalError) as error:
        return with_notices(record, [Notice(Code.MESH, f"the mesh could not be checked: {error}")])
    parameters = {
        name: replace(estimate, mesh_shift=shifts.get(name)) for name, estimate in record.parameters.items()
    }
    large = [f"{name} by {shift:+.1f}" for name, shift in shifts.items() if abs(shift) > 0.5]
    text = (
        f"the mesh is too coarse for these intervals: halving its cells moves {listing(large)} "
        f"standard errors; use a finer mesh or a smaller {argument('cell_size')}"
    )
    return with_notices(replace(record, parameters=parameters), [Notice(Code.MESH, text)] if large else [])


def _coefficients(
    problem: Problem, iterate: Iterate, small_sample: SmallSample | None
) -> dict[str, Estimate]:
    """The regression's coefficients, for the user's own columns."""
    regression = problem.observations.regression
    values = regression.to_user @ iterate.coefficients
    errors = np.sqrt(np.diagonal(regression.to_user @ iterate.coefficient_covariance @ regression.to_user.T))
    reaches = small_sample.coefficient_reaches(regression.to_user) if small_sample else Z_95 * errors
    rows = zip(regression.names, values.tolist(), errors.tolist(), reaches.tolist(), strict=True)
    return {
        name: Estimate(value, error, (value - reach, value + reach), fixed=False)
        for name, value, error, reach in rows
    }
