"""Cross-validation: each fold is predicted from the others, with parameters fitted to those alone."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from physmle._api.preparing import observations_of
from physmle._arrays import Array
from physmle._covariance.operator import Values
from physmle._engines import choice
from physmle._errors import InputError, NumericalError, argument, listing
from physmle._inference import validation
from physmle._inference.folds import BLOCKS, MOST_FOLDS, TIMES, Split, folds
from physmle._inference.prediction import Sampling, posterior
from physmle._inference.problem import Problem
from physmle._inference.search import Search, Start
from physmle._io.data import Data
from physmle._io.table import find
from physmle._keywords import whole_number
from physmle._notices import Code, Notice
from physmle._observations.transforms import transformed
from physmle._parallel import current_team
from physmle._progress import report
from physmle._results.assembly import with_notices
from physmle._results.record import FitRecord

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
    record: Record, start: Start, problem: Problem, values: Values, split: Split, refits: bool
) -> Record:
    """Adds the scores, which are on the modelled scale. A failure adds a warning instead. Collective.

    Args:
        record: The result so far.
        start: The free parameters and the engine.
        problem: On the meshes of the result, which all folds use.
        values: The result's parameters.
        split: Into folds.
        refits: Each fold's parameters are fitted again, from those.
    """
    data = problem.observations.measurements
    numbers = folds(split, problem.observations)
    count = int(numbers.max()) + 1
    errors = transformed(data.values, problem.method.transform, data.rows)
    variances = np.full(errors.shape, np.nan)
    unconverged = []
    for number in range(count):
        report(f"cross-validation: fold {number + 1} of {count}")
        is_held = numbers == number
        training = problem.with_observations(
            observations_of(
                problem.discretised.model, data.subset(~is_held), problem.observations.outputs, problem.method
            )
        )
        try:
            own_values = values
            if refits and start.parameters.free:
                own_values, has_converged = _fitted(start, training, values)
                unconverged += [] if has_converged else [number + 1]
            means, variances[is_held] = _predicted(problem, training, own_values, is_held)
        except NumericalError as error:
            text = f"there is no cross-validation, since fold {number + 1} failed: {error}"
            return with_notices(record, [Notice(Code.PREDICTION, text)])
        errors[is_held] -= means
    scores = validation.scores(errors.ravel(), np.sqrt(variances).ravel())
    record = replace(record, cv={"by": split.by, "folds": count, **scores})
    text = f"in the cross-validation, the fit without fold {listing(unconverged)} did not converge"
    return with_notices(record, [Notice(Code.PREDICTION, text)] if unconverged else [])


def _fitted(start: Start, training: Problem, values: Values) -> tuple[Values, bool]:
    """The estimates, and whether the search converged."""
    own = replace(
        start,
        problem=training,
        engine=choice.choose_for_residuals(training.method.engine),
        parameters=replace(start.parameters, values=dict(values)),
        meshes=None,
    )
    found, _ = Search(own, "scoring", _MOST_STEPS, lambda _: None).run()
    return found.maximum.values, found.maximum.failure is None


def _predicted(whole: Problem, training: Problem, values: Values, is_held: Array) -> tuple[Array, Array]:
    """The means and variances of the measurements that are held out, by row and value column."""
    observations = whole.observations
    places = observations.measurements.subset(is_held)

    def krige(engine: str) -> tuple[Array, Array]:
        problem = training.with_method(engine=engine, rank=None)
        at = problem.likelihood.at(values, min(problem.method.tol, 0.01), rough=True)
        found = posterior(problem, at, places, observations.outputs, Sampling(seed=problem.method.seed))
        return found.mean, found.variance

    work = training.workload(values)
    engines = choice.choose_for_prediction(
        training.method.engine, None, work, len(places.rows), current_team()
    )
    (means, variances), _ = engines.run(krige)
    noise = np.full(observations.measurements.values.shape, np.nan)
    noise[observations.rows, observations.columns] = observations.noise.variance(values)
    return means, variances + noise[is_held]
