"""The free parameters, mapped to coordinates without bounds: a logarithm, a logit, or a plain scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from physmle._covariance.operator import Values
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class Axis:
    """One free parameter, and its map to a coordinate without bounds.

    Attributes:
        name: The parameter's name.
        lower: Its lower bound, perhaps infinite.
        upper: Its upper bound, perhaps infinite.
        typical: A value of the right size, inside the bounds.
        least: The smallest value that the search may reach. By default `limits` chooses it.
        most: The largest such value.
    """

    name: str
    lower: float
    upper: float
    typical: float
    least: float = -math.inf
    most: float = math.inf

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    def coordinate(self, value: float) -> float:
        """Maps a value to its coordinate, which is infinite on or beyond a bound."""
        if not self.is_bounded:
            return value / (abs(self.typical) or 1.0)
        if not self.lower < value < self.upper:
            return -math.inf if value <= self.lower else math.inf
        above, below = (
            math.log(gap) if gap < math.inf else 0.0 for gap in (value - self.lower, self.upper - value)
        )
        return above - below

    def value(self, coordinate: float) -> float:
        """Maps a coordinate back to the parameter's value."""
        if not self.is_bounded:
            return coordinate * (abs(self.typical) or 1.0)
        growth = math.exp(min(max(coordinate, -700), 700))
        if math.isinf(self.upper):
            return self.lower + growth
        if math.isinf(self.lower):
            return self.upper - 1 / growth
        return self.lower + (self.upper - self.lower) * growth / (1 + growth)

    def derivative(self, value: float) -> float:
        """Returns the derivative of the value in the coordinate, at a value."""
        if not self.is_bounded:
            return abs(self.typical) or 1.0
        gaps = [gap for gap in (value - self.lower, self.upper - value) if gap < math.inf]
        return math.prod(gaps) / (sum(gaps) if len(gaps) == 2 else 1.0)

    def limits(self) -> tuple[float, float]:
        """Returns the lowest and the highest coordinate that a search may reach.

        Without `least` and `most`, they lie ten decades from `typical` if there is one bound. Between two
        bounds they lie about a millionth of the range from each.
        """
        if not self.is_bounded:
            return -math.inf, math.inf
        has_two_bounds = math.isfinite(self.upper - self.lower)
        middle = 0.0 if has_two_bounds else self.coordinate(self.typical)
        reach = 14.0 if has_two_bounds else 23.0
        low = self.coordinate(self.least) if self.lower < self.least < self.upper else middle - reach
        high = self.coordinate(self.most) if self.lower < self.most < self.upper else middle + reach
        return min(low, high - 1), high

    def towards_bound(self, coordinate: float) -> int:
        """Returns the direction, -1 or 1, in which the nearest finite bound lies; 0 if there is none."""
        if math.isfinite(self.upper - self.lower):
            return 1 if coordinate > 0 else -1
        return int(math.isfinite(self.upper)) - int(math.isfinite(self.lower))


class ParameterSpace:
    """The axes of the free parameters, with the values of the parameters that are held.

    A point is an array with one coordinate for each axis. A search stays between the points `low` and `high`.
    """

    def __init__(self, axes: Sequence[Axis], held: Values) -> None:
        self.axes = list(axes)
        self.names = [axis.name for axis in axes]
        self._held = dict(held)
        self.low, self.high = np.reshape([axis.limits() for axis in axes], (-1, 2)).T

    def point(self, values: Values) -> Array:
        """Returns the coordinates of some values, moved inside the limits."""
        return np.clip([axis.coordinate(values[axis.name]) for axis in self.axes], self.low, self.high)

    def values(self, point: Array) -> dict[str, float]:
        """Returns the values of all parameters at a point, the held ones included."""
        return self._held | {
            axis.name: axis.value(coordinate)
            for axis, coordinate in zip(self.axes, point.tolist(), strict=True)
        }

    def derivatives(self, values: Values) -> Array:
        """Returns the derivative of each free parameter in its coordinate, at some values."""
        return np.array([axis.derivative(values[axis.name]) for axis in self.axes])

    def holding(self, name: str, value: float) -> "ParameterSpace":
        """Returns the space in which one more parameter is held, at this value."""
        return ParameterSpace([axis for axis in self.axes if axis.name != name], self._held | {name: value})
