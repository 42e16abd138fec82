"""The time steps and the experiments over which a model is solved, and the steps at which sites lie."""

from dataclasses import dataclass

import numpy as np

from physmle._messages.errors import InputError, listing
from physmle._numerics.arrays import Array

# The most time steps of a model whose mean must be solved for at every step.
MAX_STEPS = 20_000
# The most time steps of a model whose mean is constant in time.
MAX_REPEATED_STEPS = 1_000_000
# A time that is within this fraction of a step length from a step counts as lying on that step.
_ON_STEP = 1e-7
# Where the data's times are the steps, times closer than this fraction of the whole period are merged.
_SAME_TIME = 1e-10


@dataclass(frozen=True)
class Clock:
    """The time steps of a PDE that is stated with `evolve`. Step 0 is the start.

    Attributes:
        times: The times that the user listed, from the start on; or the start alone, if the user gave a `dt`.
        dt: The length of each step after the last of `times`.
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
        """Whether the steps were given by one `dt`, and not by a list of times."""
        return len(self.times) == 1

    def time_of(self, steps: Array) -> Array:
        """Returns the times of some step numbers, which may be fractional, or negative before the start."""
        last = len(self.times) - 1
        first_dt = self.dt if self.is_even else self.times[1] - self.times[0]
        within = np.interp(steps, np.arange(last + 1), self.times)
        return within + first_dt * np.minimum(steps, 0) + self.dt * np.maximum(steps - last, 0)

    def lengths(self, steps: Array) -> Array:
        """Returns the length of the time step that ends at each of some whole step numbers.

        Steps up to the start are as long as the first step after it.
        """
        listed = np.append(np.diff(self.times), self.dt)
        return listed[np.clip(steps - 1, 0, len(listed) - 1)]

    def step_of(self, times: Array) -> Array:
        """Returns the step number of each time, which is fractional between steps. It inverts `time_of`."""
        first_dt = self.dt if self.is_even else self.times[1] - self.times[0]
        steps = np.interp(times, self.times, np.arange(len(self.times)))
        steps += np.minimum(times - self.start, 0) / first_dt
        steps += np.maximum(times - self.times[-1], 0) / self.dt
        return np.where(np.abs(steps - np.round(steps)) < _ON_STEP, np.round(steps), steps)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The time steps and experiments over which a model is solved.

    A `Column` is a model input that is read from a column of the data, such as a pumping rate. An experiment
    is one distinct set of values of the `Column`s that the PDEs read, and needs a solve of its own.

    Attributes:
        times: The time of each step. A steady model has one step.
        gaps: The time from each step to the next, which sets a field's correlation in time. There is one
            fewer than `times`. With even steps, the gaps are exactly equal.
        lengths: The `dt` that the PDEs use in the step that ends at each time. It is 1 without `evolve`.
        settings: The values of the model's `Column`s, with a row for each experiment.
        held_until: The start time given to `evolve`. At earlier steps, as in a spin-up, the equations see
            this time.
    """

    times: Array
    gaps: Array
    lengths: Array
    settings: Array
    held_until: float = -np.inf


@dataclass(frozen=True)
class Moment:
    """One time step of one experiment, as indices into a timeline."""

    timeline: Timeline
    step: int
    experiment: int = 0


def steps_at_data(times: Array) -> tuple[Array, Array]:
    """Returns the sorted distinct times, and the index of each of `times` among them, as a float.

    The distinct times serve as the steps of a model without `evolve`. The indices are floats to match the
    fractional step numbers of `Clock.step_of`.
    """
    distinct, index = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _SAME_TIME * np.ptp(distinct)
    return distinct[is_new], (np.cumsum(is_new) - 1.0)[index]


def step_range(clock: Clock, times: Array, rows: Array, is_constant: bool) -> tuple[int, int]:
    """Returns the numbers of the first and the last time step that some sites need.

    Args:
        clock: The model's time steps.
        times: The sites' times.
        rows: The sites' rows in the user's table, for error messages.
        is_constant: The model's mean is constant in time, so the steps may begin at the earliest site, and
            not at the model's start.

    Raises:
        InputError: If a site lies before the start of a model that is not constant, or there are too many
            steps.
    """
    steps = clock.step_of(times)
    is_early = steps < 0
    if is_early.any() and not is_constant:
        raise InputError(
            f"row {listing(np.unique(rows[is_early]))}: the time is before the model's start, {clock.start:g}"
        )
    first_step = np.floor(steps.min()) if is_constant else 0
    last_step = max(np.ceil(steps.max()), first_step + 1)
    limit = MAX_REPEATED_STEPS if is_constant else MAX_STEPS
    count = last_step - first_step
    if count > limit:
        raise InputError(
            f"the last time, {times.max():g}, is {count:,.0f} steps of {clock.dt:g} from the model's "
            f"start, and the limit is {limit:,}; are the times in the model's units?"
        )
    return int(first_step), int(last_step)
