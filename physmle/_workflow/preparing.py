"""Joins a model and data into a `Problem`, and makes every choice that the user left open.

A problem is the model on its meshes, the observations and the method: all that defines the likelihood.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from physmle._engines import choice
from physmle._inference.family_choice import (
    family_names,
    nugget_names,
    with_family_parameters,
)
from physmle._inference.method import Method
from physmle._inference.observing import observations_of
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.optimise.starting_values import data_scales
from physmle._inference.prior_choice import parse_priors
from physmle._inference.problem import Problem
from physmle._inference.uncertainty.diagnostics import require_averages_in_time
from physmle._inference.validation.folds import Split
from physmle._io.data import Data
from physmle._mesh.points import extent_of
from physmle._mesh.resolution import site_spacing
from physmle._messages.errors import InputError, NumericalError, argument, listing
from physmle._messages.notices import Code, Notice
from physmle._messages.progress import report
from physmle._model.base import noise_parameter, with_default_options
from physmle._model.parameter_values import ParameterValues, settle_parameters
from physmle._model.registry import ModelLike
from physmle._observations.identification import baseline_notices, require_finite_coefficients
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.model import ObservationModel
from physmle._observations.reading import extraction
from physmle._runtime.team import current_team
from physmle._workflow.discretising import (
    discretise,
    domain_points,
    in_plane,
    input_files,
    load_model,
    located,
    mesh_chooser,
    with_inputs,
)
from physmle._workflow.settings import Settings


def prepare(model: ModelLike, data: Data, settings: Settings, split: Split | None = None) -> FitSetup:
    """Checks all input, reads the data, builds the meshes and chooses the engine. Collective.

    Args:
        model: The model, or its name or file.
        data: The opened data.
        settings: The user's keywords.
        split: How a cross-validation is to form its folds, if one follows. A column that it names is read
            too.

    Returns:
        The problem with its engine, starting values and warnings, from which a fit or an evaluation starts.
    """
    team = current_team()
    method = _initial_method(settings)
    with team.together():
        plugin, geometry = load_model(model, settings, data)
        data, coords, observed = located(data, plugin, geometry)
        fold_column = split.by if split and split.is_column else None
        family_rule = partial(family_names, settings.family)
        measurements, outputs = extraction.measurements(
            data, coords, observed, fold_column, family_rule=family_rule
        )
        families = family_rule(measurements.schema.values, outputs)
        method = replace(method, families=families)
        plugin = with_family_parameters(plugin, outputs, families, measurements)
        observations = observations_of(plugin, measurements, outputs, method)

        geometry = in_plane(geometry, measurements.schema, settings, data)
        spans_domain = measurements.is_placeless.all() and geometry.dimension is not None
        sites = domain_points(geometry) if spans_domain else measurements.covered_points
        plugin, input_notes = with_inputs(plugin, geometry, measurements)
        scales_for, spread_by_noise = data_scales(
            observations, site_spacing(geometry, sites), extent_of(sites) if spans_domain else None
        )
        plugin = with_default_options(plugin, scales_for(""))  # the scales that belong to no one parameter
        noise_names = {"noise", *(noise_parameter(plugin, output) for output in observed.names)}
        unused_noises = noise_names - set(spread_by_noise)
        if measurements.known_noise is None:
            held_at_zero = nugget_names(plugin, outputs, families)
        else:
            held_at_zero = list(spread_by_noise)
        parameters = settle_parameters(plugin, settings.parameters, scales_for, unused_noises, held_at_zero)

        chooser = mesh_chooser(plugin, geometry, sites)
        discretised = discretise(plugin, chooser.plan(parameters.values) if chooser else None)
    notices = [Notice(Code.READING, note) for note in measurements.notes + input_notes]
    notices += chooser.notices if chooser else []
    notices += _known_noise_notices(measurements.schema, method.transform)
    if measurements.times is not None and not discretised.uses_time:
        observations = observations_of(plugin, _without_times(measurements), outputs, method)
        text = f"the model does not depend on time, so {argument('time')} is ignored"
        notices.append(Notice(Code.DOMAIN, f"{text}; {argument('replicate')} makes times independent"))

    require_averages_in_time(discretised, observations.measurements, parameters.values)
    priors, prior_notices = parse_priors(settings.prior or {}, parameters, discretised, sites.shape[1])
    method = replace(method, priors=priors)
    notices += prior_notices
    if method.linearise == "mode" and discretised.is_linear_in(outputs):
        method = replace(method, linearise="prior")  # a linear model is the same about any point
        observations = observations_of(plugin, observations.measurements, outputs, method)
    problem, engine = _with_engine(Problem(discretised, observations, method), parameters, settings)
    if settings.mean is None and _model_has_mean(problem, parameters):
        problem = problem.with_method(mean="none")
    observations = problem.observations
    notices += observations.regression.notices + _form_notices(observations, settings)
    notices += baseline_notices(observations)
    require_finite_coefficients(observations)
    return FitSetup(
        problem, engine, parameters, chooser, spread_by_noise, notices, input_files(plugin, data, settings)
    )


def _with_engine(
    problem: Problem, parameters: ParameterValues, settings: Settings
) -> tuple[Problem, choice.EngineChoice]:
    """Chooses the engine and how the model is solved, and regroups the MPI ranks to match.

    Returns the problem with those choices made, and the choice of engine.
    """
    team = current_team()
    work = problem.workload(parameters.values, parameters.free_names)
    engine = choice.choose(
        settings.engine, work, team, settings.ranks_per_solve, settings.max_memory, settings.solver
    )
    report(f"engine: {engine.engine} ({engine.reason})")
    if note := engine.solving.description:
        report(f"solves: {note}")
    team.ranks_per_solve = engine.solving.ranks_per_solve
    return problem.with_solving(engine.solving).with_method(engine=engine.engine), engine


def _initial_method(settings: Settings) -> Method:
    """Returns the method as the user gave it, for `prepare` to complete."""
    return Method(
        mean=settings.mean or "constant",
        transform=settings.transform,
        reml=settings.reml,
        engine=settings.engine,
        tol=settings.tol,
        seed=settings.seed,
        petsc=settings.petsc,
        rank=settings.rank,
        fisher=settings.fisher,
        linearise=settings.linearise,
        max_memory=settings.max_memory,
    )


def _known_noise_notices(schema: Schema, transform: str) -> list[Notice]:
    """Warns if it is unclear whether the known noise is that of the values or of their transform."""
    names = listing(schema.known_noise)
    if transform == "none" or not names or schema.noise_is_untransformed or transform in names.lower():
        return []
    text = (
        f"the known noise {names} is taken as the standard deviation of the {transform} of the values; if "
        "it is that of the values themselves, give both columns a unit in their titles, and it is converted"
    )
    return [Notice(Code.READING, text)]


def _form_notices(observations: ObservationModel, settings: Settings) -> list[Notice]:
    """Warns if a measured form shares its noise with values at places, or lacks the regression of those."""
    schema = observations.measurements.schema
    is_form = np.isin(np.array(schema.values)[observations.columns], schema.forms)
    if not is_form.any():
        return []
    texts = []
    noises = observations.noise.parameters
    is_shared = is_form & np.isin(noises, noises[~is_form])
    if is_shared.any() and not schema.known_noise:
        output = observations.sites.outputs[is_shared][0]
        texts.append(
            f"the form {output} has the same noise as the values at places; if its error differs, declare "
            f"the parameter noise_{output} in the model, or give {argument('known_noise')}"
        )
    if observations.regression.names or schema.covariates or settings.mean not in (None, "none"):
        texts.append(f"a form has no regression, so none is added to {listing(schema.forms)}")
    return [Notice(Code.READING, text) for text in texts]


def _without_times(measurements: Measurements) -> Measurements:
    """Returns the measurements without their times, for a steady model. Refuses rows that cover periods."""
    footprints = measurements.footprints
    if footprints and footprints.has_periods:
        raise InputError(f"the model does not depend on time, so it has no use for {argument('until')}")
    return replace(
        measurements, times=None, schema=replace(measurements.schema, time=None, time_axis=None, until=None)
    )


def _model_has_mean(problem: Problem, parameters: ParameterValues) -> bool:
    """Returns whether the model's mean at the data, or its derivative by a free parameter, is not all zero.

    It solves the model at the starting values. Collective.
    """
    likelihood = problem.likelihood
    try:
        signal = likelihood.signal(likelihood.process, parameters.values)
    except NumericalError as error:
        raise NumericalError(f"the model cannot be solved at the starting values: {error}") from None
    with current_team().together():
        return bool(
            signal.mean.any() or any(signal.mean_derivative(name).any() for name in parameters.free_names)
        )
