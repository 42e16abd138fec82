"""The interface between models and everything statistical."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from physmle._arrays import Array

Values = Mapping[str, float]


@dataclass(frozen=True)
class Sites:
    """Where n scalar quantities are observed or wanted.

    Attributes:
        points: Coordinates, shape (n, d).
        outputs: The name of the model output at each, shape (n,).
        times: Shape (n,), or None for data without time.
        rows: The row of the user's table that each came from, for messages.
    """

    points: Array
    outputs: Array
    times: Array | None
    rows: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Array) -> "Sites":
        times = None if self.times is None else self.times[index]
        return Sites(self.points[index], self.outputs[index], times, self.rows[index])

    def __add__(self, other: "Sites") -> "Sites":
        timed = self.times is not None and other.times is not None
        return Sites(
            np.vstack([self.points, other.points]),
            np.concatenate([self.outputs, other.outputs]),
            np.concatenate([self.times, other.times]) if timed else None,
            np.concatenate([self.rows, other.rows]),
        )

    def positions(self) -> Array:
        """Space and time as one cloud of points, with time stretched to the extent of space."""
        if self.times is None or np.ptp(self.times) == 0:
            return self.points
        extent = np.ptp(self.points, axis=0).max() or 1.0
        return np.column_stack([self.points, self.times * (extent / np.ptp(self.times))])


class Signal(Protocol):
    """The mean and covariance of a model at some sites and one parameter value, without noise.

    No method communicates: a rank works on whole columns of its own.
    """

    mean: Array

    def apply(self, block: Array) -> Array:
        """K X as a new array, for X of shape (n, m)."""

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        """K_j X for each parameter in turn, as new arrays; None where it is zero."""

    def mean_derivative(self, name: str) -> Array:
        """The derivative of the mean, shape (n,)."""

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        """Draws with mean zero and covariance K, one column from each generator."""


class Process(Protocol):
    """A model tied to some sites."""

    def at(self, values: Values) -> Signal:
        """Raises NumericalError if the model cannot be solved at these parameter values."""
