"""Cross-validation: each fold is predicted from the others, with parameters fitted to those alone."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from physmle._covariance.operator import Values
from physmle._engines import choice
from physmle._inference.optimise.fisher_scoring import INTERRUPTED
from physmle._inference.optimise.search import Search
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.prediction.data_scale import held_out_predictive
from physmle._inference.prediction.posterior import Posterior, posterior_of
from physmle._inference.prediction.targets import Sampling, Targets
from physmle._inference.problem import Problem
from physmle._inference.validation.folds import BLOCKS, MOST_FOLDS, TIMES, Folds, Split
from physmle._inference.validation.scores import Scores, pooled
from physmle._io.data import Data
from physmle._io.table import find
from physmle._messages.errors import InputError, NumericalError, argument, listing
from physmle._messages.keywords import whole_number
from physmle._messages.notices import Code, Notice
from physmle._messages.progress import report
from physmle._numerics.arrays import Array
from physmle._results.record import FitRecord
from physmle._runtime.team import current_team
from physmle._workflow.assembling import with_notices

Record = TypeVar("Record", bound=FitRecord)

_MOST_STEPS = 30


def split_of(cv: object, data: Data) -> Split | None:
    """From the keyword: `blocks`, `times` or a column, and perhaps a colon and a count."""
    if cv is None or cv is False:
        return None
    by, count = (BLOCKS, "") if cv is True else (str(cv), "")
    if by not in data._source.headers and ":" in by:
        by, _, count = by.rpartition(":")
    is_column = by in data._source.headers or by not in (BLOCKS, TIMES)
    try:
        by = find(data._source, by) if is_column else by
    except InputError as error:
        raise InputError(f"{argument('cv')} takes {BLOCKS}, {TIMES} or a column, and {error}") from None
    return Split(by, whole_number("cv", count, 2, MOST_FOLDS) if count else None, is_column)


def with_cross_validation(
    record: Record, setup: FitSetup, problem: Problem, values: Values, folds: Folds, refits: bool
) -> Record:
    """Adds the scores, which are on the modelled scale. A failure adds a warning instead. Collective.

    Args:
        record: The result so far.
        setup: It says which parameters are free.
        problem: The problem on the meshes of the result, which all folds use.
        values: The result's parameters.
        folds: The rows of each fold.
        refits: Each fold's parameters are fitted again, starting from `values`.
    """
    data = problem.observations.measurements
    free = setup.parameters.free_names
    scores = []
    unconverged = []
    for number in range(folds.count):
        report(f"cross-validation: fold {number + 1} of {folds.count}")
        is_held = folds.numbers == number
        training = problem.with_measurements(data.subset(~is_held))
        try:
            fold_values = values
            if refits and free:
                fold_values, has_converged = _fitted(setup, training, values)
                unconverged += [] if has_converged else [number + 1]
            posterior = _posterior(training, fold_values, free, int(is_held.sum()))
            scores.append(_held_out_scores(problem, posterior, is_held))
            del posterior  # its factor would stay in memory beside the next one
        except (InputError, NumericalError) as error:
            text = f"there is no cross-validation, since fold {number + 1} failed: {error}"
            return with_notices(record, [Notice(Code.PREDICTION, text)])
    record = replace(record, cv={"by": folds.by, "folds": folds.count, **pooled(scores)})
    text = f"in the cross-validation, the fit without fold {listing(unconverged)} did not converge"
    return with_notices(record, [Notice(Code.PREDICTION, text)] if unconverged else [])


def _fitted(setup: FitSetup, training: Problem, values: Values) -> tuple[Values, bool]:
    """Returns the estimates from the training data, and whether their search converged."""
    method = training.method
    work = training.workload(values, setup.parameters.free_names)
    fold_setup = replace(
        setup,
        problem=training,
        engine=choice.choose_again(method.engine, work, current_team(), method.max_memory),
        parameters=replace(setup.parameters, values=dict(values)),
        meshes=None,
    )
    search, _ = Search(fold_setup, "scoring", _MOST_STEPS, near_enough=training.likelihood.near_enough).run()
    if search.maximum.failure == INTERRUPTED:
        raise KeyboardInterrupt
    return search.maximum.values, search.maximum.failure is None


def _posterior(training: Problem, values: Values, free: list[str], points: int) -> Posterior:
    """Returns the posterior given the training data, with the engine that `predict` takes for some points."""
    method = training.method
    work = training.workload(values)
    engines = choice.choose_for_prediction(
        method.engine, None, work, points, current_team(), method.max_memory
    )
    return posterior_of(training.with_method(rank=None), values, engines, free)


def _held_out_scores(whole: Problem, posterior: Posterior, is_held: Array) -> Scores:
    """Scores the measurements in some rows, by the intervals that `predict` gives for new measurements."""
    observations = whole.observations
    seed = whole.method.seed
    places = observations.measurements.subset(is_held)
    moments = posterior.moments(Targets(places, observations.outputs, with_noise=True), Sampling(seed=seed))
    members = np.flatnonzero(is_held[observations.rows])
    rows_among_held = (np.cumsum(is_held) - 1)[observations.rows[members]]
    cells = rows_among_held, observations.columns[members]
    predictive = held_out_predictive(
        observations, members, posterior.values, moments.mean[cells], moments.variance[cells]
    )
    return predictive.scores(whole.measured_values[members], seed)
