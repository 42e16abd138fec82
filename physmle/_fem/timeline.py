"""The time steps and the experiments over which a model is solved, and where sites lie among them."""

from dataclasses import dataclass

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError, listing

# The most steps of a model whose mean is solved for at each, and of one whose mean does not change.
MAX_STEPS = 20_000
MAX_REPEATED_STEPS = 1_000_000
# A time within this share of a step from one counts as that step's.
_ON_STEP = 1e-7
# Where the data's times are the steps, two within this share of the whole period are one.
_SAME_TIME = 1e-10


@dataclass(frozen=True)
class Clock:
    """The steps of `evolve`.

    Attributes:
        times: Those of the first steps, which is the start alone if all steps are even.
        dt: The length of each step after those.
        is_stationary: The model has run for ever before the start.
    """

    times: tuple[float, ...]
    dt: float
    is_stationary: bool = False

    @property
    def start(self) -> float:
        return self.times[0]

    @property
    def is_even(self) -> bool:
        return len(self.times) == 1

    def time_of(self, steps: Array) -> Array:
        """The times of some steps, which may be fractions. Those before the start have negative numbers."""
        last = len(self.times) - 1
        first_dt = self.dt if self.is_even else self.times[1] - self.times[0]
        within = np.interp(steps, np.arange(last + 1), self.times)
        return within + first_dt * np.minimum(steps, 0) + self.dt * np.maximum(steps - last, 0)

    def lengths(self, steps: Array) -> Array:
        """Of the steps that end at some whole steps. Up to the start they are as long as the first."""
        listed = np.append(np.diff(self.times), self.dt)
        return listed[np.clip(steps - 1, 0, len(listed) - 1)]

    def step_of(self, times: Array) -> Array:
        """The inverse of `time_of`."""
        first_dt = self.dt if self.is_even else self.times[1] - self.times[0]
        steps = np.interp(times, self.times, np.arange(len(self.times)))
        steps += np.minimum(times - self.start, 0) / first_dt
        steps += np.maximum(times - self.times[-1], 0) / self.dt
        return np.where(np.abs(steps - np.round(steps)) < _ON_STEP, np.round(steps), steps)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The steps and experiments that some sites need.

    Attributes:
        times: Of the steps. A steady model has one.
        gaps: From each to the next. Those of even steps are exactly equal.
        lengths: Of the step that ends at each. They are 1 for a model without `evolve`.
        settings: The values of the model's `Column`s, with a row for each experiment.
        held_until: Before this time, the equations see this time. It is the start of a stationary model.
    """

    times: Array
    gaps: Array
    lengths: Array
    settings: Array
    held_until: float = -np.inf


@dataclass(frozen=True)
class Moment:
    """One step of one experiment."""

    timeline: Timeline
    step: int
    experiment: int = 0


def steps_at_data(times: Array) -> tuple[Array, Array]:
    """The distinct times, for a model without `evolve`; and the step of each of the given ones."""
    distinct, index = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _SAME_TIME * np.ptp(distinct)
    return distinct[is_new], (np.cumsum(is_new) - 1.0)[index]


def step_range(clock: Clock, times: Array, rows: Array, is_constant: bool) -> tuple[int, int]:
    """The first and the last step that some sites need.

    Args:
        clock: The model's.
        times: The sites' times.
        rows: Their rows in the user's table.
        is_constant: Nothing tells one time from another, so the steps may begin at the first site.
    """
    steps = clock.step_of(times)
    is_early = steps < 0
    if is_early.any() and not is_constant:
        raise InputError(
            f"row {listing(np.unique(rows[is_early]))}: the time is before the model's start, {clock.start:g}"
        )
    first = np.floor(steps.min()) if is_constant else 0
    last = max(np.ceil(steps.max()), first + 1)
    limit = MAX_REPEATED_STEPS if is_constant else MAX_STEPS
    if last - first > limit:
        raise InputError(
            f"the last time, {times.max():g}, is {last - first:,.0f} steps of {clock.dt:g} from the model's "
            f"start, and the limit is {limit:,}; are the times in the model's units?"
        )
    return int(first), int(last)
