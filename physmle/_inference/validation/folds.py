"""Splits the rows of the data into the folds of a cross-validation."""

from dataclasses import dataclass

import numpy as np

from physmle._messages.errors import InputError, argument, listing
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._observations.identification import undetermined_without
from physmle._observations.model import ObservationModel

BLOCKS = "blocks"
TIMES = "times"
MOST_FOLDS = 1000
_USUAL_FOLDS = 5
# A column with more values than this is dealt into ten folds, unless a count is given.
_ONE_FOLD_PER_VALUE_UP_TO = 20


@dataclass(frozen=True)
class Split:
    """How the user asked for the folds.

    Attributes:
        by: `BLOCKS`, `TIMES`, or the name of a column.
        count: The number of folds, or None for the default.
        is_column: Whether `by` is a column.
    """

    by: str
    count: int | None
    is_column: bool


@dataclass(frozen=True)
class Folds:
    """The folds of a cross-validation.

    `by` is what the rows were split by, as in `Split`. `numbers` has each row's fold, counted from zero.
    `is_scored` marks the observations that the other folds can predict, and `notices` warn of the rest.
    """

    by: str
    numbers: Array
    is_scored: Array
    notices: list[Notice]

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1


def folds_of(split: Split, observations: ObservationModel) -> Folds:
    """Deals the rows into folds, or refuses data that cannot be split in that way."""
    numbers = _fold_numbers(split, observations)
    is_scored = np.ones(len(observations), bool)
    terms: list[str] = []
    for number in range(numbers.max() + 1):
        is_undetermined, fold_terms = undetermined_without(observations, numbers[observations.rows] == number)
        is_scored &= ~is_undetermined
        terms += fold_terms
    reason = f"a coefficient of {listing(dict.fromkeys(terms))} that the other folds cannot estimate"
    if not is_scored.any():
        raise InputError(
            f"each fold by {split.by} needs {reason}, as when it holds a whole level; leave out that "
            f"covariate, or choose another {argument('cv')}"
        )
    text = (
        f"the cross-validation leaves out {np.count_nonzero(~is_scored):,} of {len(is_scored):,} values, "
        f"since they need {reason}"
    )
    return Folds(split.by, numbers, is_scored, [] if is_scored.all() else [Notice(Code.PREDICTION, text)])


def _fold_numbers(split: Split, observations: ObservationModel) -> Array:
    """Returns each row's fold, counted from zero."""
    data = observations.measurements
    if split.is_column:
        assert data.labels is not None
        if (is_blank := data.labels == "").any():
            raise InputError(
                f"row {listing(data.rows[is_blank])}: {split.by} is missing, which decides the fold"
            )
        units, index = np.unique(data.labels, return_inverse=True)
        default_count = len(units) if len(units) <= _ONE_FOLD_PER_VALUE_UP_TO else 10
    elif split.by == TIMES:
        if data.times is None:
            raise InputError(f"{argument('cv', TIMES)} needs a model in time, and {argument('time')}")
        units, index = np.unique(data.times, return_inverse=True)
        default_count = min(_USUAL_FOLDS, len(units))
    else:
        centres = data.points.astype(float)
        centres[observations.rows] = observations.centres.points
        units, index = np.unique(centres, axis=0, return_inverse=True)
        default_count = min(_USUAL_FOLDS, len(units))
    count = split.count or default_count
    if not 2 <= count <= len(units):
        raise InputError(
            f"the data have {len(units):,} distinct {split.by}, too few for {max(count, 2)} folds"
        )
    if split.is_column:
        return index % count
    if split.by == TIMES:
        return index * count // len(units)
    return _blocks(units, count)[index.ravel()]


def _blocks(points: Array, count: int) -> Array:
    """Returns each point's block number, for `count` compact blocks with about as many points each.

    The points are bisected recursively, and each cut is across the longest side.
    """
    numbers = np.zeros(len(points), int)
    if count > 1:
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
        half = count // 2
        lower_side, upper_side = np.split(order, [round(len(points) * half / count)])
        numbers[lower_side] = _blocks(points[lower_side], half)
        numbers[upper_side] = half + _blocks(points[upper_side], count - half)
    return numbers
