"""The steps of a prediction: from a fit and some places, through its posterior, to a `Prediction`."""

from dataclasses import replace

import numpy as np

from physmle._covariance.operator import Values
from physmle._engines.choice import AUTO, EngineChoice, choose_for_prediction
from physmle._engines.kinds import ENGINE_KINDS
from physmle._inference.prediction.forecasting import Forecast
from physmle._inference.prediction.mixing import mixed_answers
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.posterior_choice import new_posterior
from physmle._inference.prediction.queries import Answer, answers
from physmle._inference.prediction.targets import Query, Targets
from physmle._inference.problem import Problem
from physmle._io.data import Data
from physmle._mesh.mesh import SMALL_NODES
from physmle._messages.errors import InputError, listing
from physmle._messages.notices import Code, Notice, texts
from physmle._model.registry import is_built_in
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.measurements import Measurements
from physmle._observations.reading.totals import Totals
from physmle._results import columns
from physmle._results.prediction import Layout, Prediction
from physmle._results.state import FitResult, FitState
from physmle._runtime.team import current_team
from physmle._workflow.parameter_uncertainty import parameter_design
from physmle._workflow.prediction import map_points, prediction_notices
from physmle._workflow.prediction.omitted_uncertainty import omitted_uncertainty
from physmle._workflow.prediction.options import PredictOptions
from physmle._workflow.prediction.result_size import require_room_for_result
from physmle._workflow.reviving import (
    cached_posterior,
    fitted_posterior,
    problem_of,
    regrouped,
    with_cached_meshes,
)


def predict(fit: FitResult, points: Data | None, options: PredictOptions) -> Prediction:
    """Predicts at the user's points, or else on the grid or the mesh that the options name. Collective."""
    state = fit._state
    state.require_present_likelihood()
    problem = _problem_as_asked(state, options)
    has_places = points is not None or options.grid is not None or options.on_mesh
    outputs = map_points.wanted_outputs(problem, options.outputs, has_places)
    options = replace(options, outputs=list(outputs))
    places, layout = map_points.places_of(problem, state, points, options, outputs.values())
    change_notices = []
    # A plugin may read files or import code that has changed since the fit was saved.
    if state.reference is not None and not is_built_in(problem.discretised.model):
        change_notices = prediction_notices.changed_model(
            fit, fitted_posterior(fit, problem.with_method(rank=None))
        )
    prediction = predict_at(fit, problem, places, layout, options)
    prediction.warnings[:0] = texts(change_notices)
    return prediction


def predict_at(
    fit: FitResult, problem: Problem, places: Measurements, layout: Layout, options: PredictOptions
) -> Prediction:
    """Kriges at places that have been read, and puts the result on the scale of the data. Collective.

    Args:
        fit: The fit.
        problem: The fit's problem, set up with the solver and the ranks that the options ask for.
        places: Where to predict, in the fit's coordinates.
        layout: How those places are shown in the result.
        options: What to predict there.
    """
    outputs = map_points.wanted_outputs(problem, options.outputs)
    is_distributed = layout.local_nodes is not None
    may_lie_outside = (options.grid is not None or options.on_mesh) and not is_distributed
    is_usable, notices = _usable_places(problem, places, may_lie_outside)
    targets = Targets(places, list(outputs.values()), options.with_noise, layout.local_nodes)
    total = None
    if layout.totals:
        total = _weights_of_usable(layout.totals, places, is_usable, may_lie_outside)
        notices += [Notice(Code.READING, note) for note in layout.totals.notes]
        notices += prediction_notices.total_over_grid(options.grid is not None)
    row_count = len(places.rows) if total is None else total.shape[0]
    require_room_for_result(row_count, len(outputs), options, problem.method.max_memory)
    query = Query(
        targets.at_rows(is_usable),
        options.sampling,
        options.within_cells,
        options.draws,
        total,
        needs_distribution=bool(options.quantiles or options.above),
    )
    notices += prediction_notices.caveats(problem, fit._state.values, query.targets, outputs)

    are_forms = set(targets.outputs) <= set(problem.discretised.forms)
    if _integrates_over_parameters(fit, options, is_default=total is not None or are_forms):
        by_output, answer_notices = _answers_over_parameters(fit, problem, query, options)
    else:
        by_output, answer_notices = _answers_at_estimates(fit, problem, query, options, list(outputs))
    by_name = dict(zip(outputs, by_output, strict=True))

    result_columns: dict[str, Array] = {}
    data_units = problem.observations.measurements.schema.units
    units = {name: layout.places.schema.units.get(name) for name in layout.places.schema.coords}
    for name, answer in by_name.items():
        output_columns = columns.of_output(
            name, answer.predictive, answer.draws, options.quantiles, options.above
        )
        units |= dict.fromkeys(columns.with_data_unit(name, output_columns), data_units.get(name))
        result_columns |= output_columns
    notices += answer_notices + prediction_notices.inaccuracies(by_name, result_columns)
    notices += prediction_notices.omitted_variance(by_name)

    if layout.totals:  # their unit depends on that of the weights
        layout = Layout.without_coordinates(layout.totals.table, layout.inputs)
    else:
        known_units = {name: unit for name, unit in units.items() if unit}
        layout = replace(layout, units=known_units, vectors=map_points.vector_pairs(problem, outputs))
        result_columns = columns.on_all_rows(result_columns, is_usable)
    sd_error = max(answer.sd_error for answer in by_name.values())
    return Prediction(result_columns, layout, sd_error, texts(notices), current_team())


def _weights_of_usable(
    totals: Totals, places: Measurements, is_usable: Array, may_leave_out: bool
) -> SparseMatrix:
    """Returns the weights of the places that get a prediction.

    Only a grid or a mesh `may_leave_out` others. Among the user's own points that would make a total too low.
    """
    is_lost = ~is_usable & (abs(totals.weights).sum(axis=0) > 0)
    if is_lost.any() and not may_leave_out:
        raise InputError(
            f"row {listing(places.rows[is_lost])}: a covariate is missing, so the total would lack these "
            "points; leave them out, or give them a weight of 0"
        )
    return totals.weights[:, np.flatnonzero(is_usable)]


def _problem_as_asked(state: FitState, options: PredictOptions) -> Problem:
    """Returns the fit's problem, solved in another way if the user asks for that or the prediction needs it.

    It sets the number of MPI ranks that share a solve to match. The fit's cached problem stays as it is.
    """
    team = current_team()
    problem = problem_of(state)
    problem = problem.with_method(max_memory=options.max_memory or problem.method.max_memory)
    solving = problem.discretised.solving
    # A small mesh is best held whole: every engine and every kind of file can then serve.
    is_small = problem.discretised.node_count <= SMALL_NODES
    group_size = options.ranks_per_solve or (1 if is_small else solving.ranks_per_solve)
    if options.on_mesh and group_size > 1 and team.size % group_size == 0:
        group_size = team.size
    engine = problem.method.engine
    needs_whole_model = False
    if options.engine not in (None, AUTO):
        requested_engine = ENGINE_KINDS[str(options.engine)]
        needs_whole_model = requested_engine.needs_whole_model(problem.workload(state.values))
        engine = requested_engine.name if needs_whole_model else engine
    is_split_in_space_or_time = solving.ranks_per_solve > 1 or solving.is_checkpointed
    if (
        group_size != solving.ranks_per_solve
        or options.solver
        or (needs_whole_model and is_split_in_space_or_time)
    ):
        return with_cached_meshes(state, regrouped(problem, state, engine, group_size, options.solver))
    return problem


def _usable_places(
    problem: Problem, places: Measurements, may_lie_outside: bool
) -> tuple[Array, list[Notice]]:
    """Returns a mask of the places that get a prediction, and the warnings about the places.

    A place gets none if it lacks a covariate. With `may_lie_outside`, as for a grid, one outside the mesh is
    left out too, without a warning.
    """
    notices = [Notice(Code.READING, note) for note in places.notes]
    is_usable = ~np.isnan(places.covariates).any(axis=1)
    if not is_usable.all():
        text = f"{(~is_usable).sum():,} point(s) lack a covariate, and get no prediction"
        notices.append(Notice(Code.PREDICTION, text))
    if may_lie_outside:
        is_usable &= problem.discretised.covers(places.points)
    if not is_usable.any():
        raise InputError("no point has all covariates and lies within the mesh")
    return is_usable, notices


def _integrates_over_parameters(fit: FitResult, options: PredictOptions, is_default: bool) -> bool:
    """Whether to integrate over the parameters. Values that were set in `evaluate` are held by default."""
    if options.parameter_uncertainty is None:
        return is_default and _has_estimates(fit)
    return options.parameter_uncertainty and bool(fit.free)


def _has_estimates(fit: FitResult) -> bool:
    return bool(fit.free) and fit.steps is not None


def _answers_at_estimates(
    fit: FitResult, problem: Problem, query: Query, options: PredictOptions, names: list[str]
) -> tuple[list[Answer], list[Notice]]:
    """Answers a query with the parameters held at the fit's values. `names` are those of its outputs."""
    problem, engines, notices = _problem_reaching(fit, problem, query.targets, options)
    posterior = cached_posterior(fit, problem, engines)
    if options.one_step_ahead:
        return answers(Forecast(posterior, query), query), notices
    by_output = answers(posterior, query)
    if options.parameter_uncertainty is None and _has_estimates(fit):
        notices = notices + omitted_uncertainty(fit, posterior, query.targets, names)
    return by_output, notices


def _answers_over_parameters(
    fit: FitResult, problem: Problem, query: Query, options: PredictOptions
) -> tuple[list[Answer], list[Notice]]:
    """Answers a query with the mixture of the posteriors at a few weighted values of the parameters."""
    reaching, engines, notices = _problem_reaching(fit, problem, query.targets, options)
    reaching = reaching.with_engine(engines.engine)
    if options.one_step_ahead:  # refuses what cannot be forecast, before the longer work
        Forecast(cached_posterior(fit, reaching, engines), query)
    design = parameter_design(fit, problem)

    def posterior_at(values: Values) -> Posterior:
        posterior = new_posterior(reaching, values, engines, fit.free)
        return Forecast(posterior, query) if options.one_step_ahead else posterior

    by_output, failure_notices = mixed_answers(posterior_at, design.values, design.weights, query)
    return by_output, notices + design.notices + failure_notices


def _problem_reaching(
    fit: FitResult, problem: Problem, targets: Targets, options: PredictOptions
) -> tuple[Problem, EngineChoice, list[Notice]]:
    """Returns the problem on meshes that reach the targets, its engine, and any warnings about the meshes."""
    method = problem.method
    exact_variance_count = 0 if options.sampling.samples else len(targets.places.rows)
    work = problem.workload(fit._state.values)
    team = current_team()
    engines = choose_for_prediction(
        method.engine, options.engine, work, exact_variance_count, team, method.max_memory
    )
    problem = problem.with_method(rank=None, tol=options.tol or method.tol)
    notices: list[Notice] = []
    if targets.local_nodes is None:
        discretised, notices = problem.discretised.reaching(targets.places.covered_points)
        problem = problem.with_model(discretised)
    return problem, engines, notices
