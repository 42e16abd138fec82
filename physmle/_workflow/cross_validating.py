"""Cross-validation: each fold is predicted from the others, with parameters fitted to those alone."""

from dataclasses import replace
from typing import TypeVar

from physmle._covariance.operator import Values
from physmle._engines import choice
from physmle._inference.optimise.fisher_scoring import INTERRUPTED
from physmle._inference.optimise.search import Search
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.prediction.held_out import held_out_predictive
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.posterior_choice import new_posterior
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
from physmle._workflow.prediction.prediction_notices import unsound_draws

Record = TypeVar("Record", bound=FitRecord)

# The most steps of Fisher scoring in the fit of one fold.
_MOST_STEPS = 30


def split_of(cv: object, data: Data) -> Split | None:
    """Parses the keyword `cv`. Returns None if no cross-validation is wanted.

    The keyword is `blocks`, `times` or the name of a column, perhaps with a colon and the number of folds.
    True means `blocks`.
    """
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
    """Cross-validates a fit, and returns its record with the scores added. Collective.

    The scores are those of the values as modelled, after any transform. If a fold fails, the record gets a
    warning and no scores.

    Args:
        record: The result so far.
        setup: The fit's setup, which says which parameters are free.
        problem: The problem on the meshes of the result, which all folds use.
        values: The result's parameter values.
        folds: The fold of each row.
        refits: Whether the parameters are fitted again without each fold, starting from `values`.
    """
    data = problem.observations.measurements
    free = setup.parameters.free_names
    scores = []
    unconverged = []
    notices = list(folds.notices)
    for number in range(folds.count):
        report(f"cross-validation: fold {number + 1} of {folds.count}")
        is_held_out = folds.numbers == number
        training = problem.with_measurements(data.subset(~is_held_out))
        try:
            fold_values = values
            if refits and free:
                fold_values, has_converged = _refit(setup, training, values)
                if not has_converged:
                    unconverged.append(number + 1)
            posterior = _training_posterior(training, fold_values, free, int(is_held_out.sum()))
            is_scored = folds.is_scored[is_held_out[problem.observations.rows]]
            scores.append(_held_out_scores(problem, posterior, is_held_out)[is_scored])
            fold_notices = posterior.notices + unsound_draws(posterior.tally.take())
            notices += [
                replace(notice, text=f"in fold {number + 1}, {notice.text}") for notice in fold_notices
            ]
            del posterior  # its factor would stay in memory beside the next one
        except (InputError, NumericalError) as error:
            text = f"there is no cross-validation, since fold {number + 1} failed: {error}"
            return with_notices(record, [Notice(Code.PREDICTION, text)])
    record = replace(record, cv={"by": folds.by, "folds": folds.count, **pooled(scores)})
    text = f"in the cross-validation, the fit without fold {listing(unconverged)} did not converge"
    return with_notices(record, notices + ([Notice(Code.PREDICTION, text)] if unconverged else []))


def _refit(setup: FitSetup, training: Problem, values: Values) -> tuple[Values, bool]:
    """Returns the estimates from the training data, and whether their search converged."""
    method = training.method
    work = training.workload(values, setup.parameters.free_names)
    fold_setup = replace(
        setup,
        problem=training,
        engine=choice.fitted_engine_with_fallback(method.engine, work, current_team(), method.max_memory),
        parameters=replace(setup.parameters, values=dict(values)),
        meshes=None,
    )
    near_enough = training.likelihood.near_enough
    search, _ = Search(
        fold_setup, "scoring", _MOST_STEPS, near_enough=near_enough, checks_maximum=False
    ).run()
    if search.maximum.failure == INTERRUPTED:
        raise KeyboardInterrupt
    return search.maximum.values, search.maximum.failure is None


def _training_posterior(training: Problem, values: Values, free: list[str], point_count: int) -> Posterior:
    """Returns the posterior given the training data, by `predict`'s engine for that number of points."""
    method = training.method
    work = training.workload(values)
    engines = choice.choose_for_prediction(
        method.engine, None, work, point_count, current_team(), method.max_memory
    )
    return new_posterior(training.with_method(rank=None), values, engines, free)


def _held_out_scores(full_problem: Problem, posterior: Posterior, is_held_out: Array) -> Scores:
    """Scores the held-out measurements against their predictive distributions, which include the noise.

    `full_problem` has all the data, `is_held_out` marks its rows, and `posterior` is given the other rows.
    """
    observations = full_problem.observations
    seed = full_problem.method.seed
    predictive = held_out_predictive(posterior, observations, is_held_out, seed)
    held_out = is_held_out[observations.rows]
    return predictive.scores(full_problem.measured_values[held_out], seed)
