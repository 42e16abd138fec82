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
        name: Its name.
        lower: Its bound, perhaps infinite.
        upper: Likewise.
        typical: A value of the right size, inside the bounds.
        least: Where the search stops, if before the usual ten decades from `typical`.
        most: Likewise.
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
        if not self.is_bounded:
            return value / (abs(self.typical) or 1.0)
        if not self.lower < value < self.upper:
            return -math.inf if value <= self.lower else math.inf
        above, below = (
            math.log(gap) if gap < math.inf else 0.0 for gap in (value - self.lower, self.upper - value)
        )
        return above - below

    def value(self, coordinate: float) -> float:
        if not self.is_bounded:
            return coordinate * (abs(self.typical) or 1.0)
        growth = math.exp(min(max(coordinate, -700), 700))
        if math.isinf(self.upper):
            return self.lower + growth
        if math.isinf(self.lower):
            return self.upper - 1 / growth
        return self.lower + (self.upper - self.lower) * growth / (1 + growth)

    def derivative(self, value: float) -> float:
        """d value / d coordinate."""
        if not self.is_bounded:
            return abs(self.typical) or 1.0
        gaps = [gap for gap in (value - self.lower, self.upper - value) if gap < math.inf]
        return math.prod(gaps) / (sum(gaps) if len(gaps) == 2 else 1.0)

    def limits(self) -> tuple[float, float]:
        """The range of the coordinate in which to search."""
        if not self.is_bounded:
            return -math.inf, math.inf
        has_two_bounds = math.isfinite(self.upper - self.lower)
        middle = 0.0 if has_two_bounds else self.coordinate(self.typical)
        reach = 14.0 if has_two_bounds else 23.0
        low = self.coordinate(self.least) if self.lower < self.least < self.upper else middle - reach
        high = self.coordinate(self.most) if self.lower < self.most < self.upper else middle + reach
        return min(low, high - 1), high

    def towards_bound(self, coordinate: float) -> int:
        """The direction, -1 or 1, in which the nearest finite bound lies; 0 if there is none."""
        if math.isfinite(self.upper - self.lower):
            return 1 if coordinate > 0 else -1
        return int(math.isfinite(self.upper)) - int(math.isfinite(self.lower))


class ParameterSpace:
    """Several axes, with the values of the parameters that are held."""

    def __init__(self, axes: Sequence[Axis], held: Values) -> None:
        self.axes = list(axes)
        self.names = [axis.name for axis in axes]
        self._held = dict(held)
        self.low, self.high = np.reshape([axis.limits() for axis in axes], (-1, 2)).T

    def point(self, values: Values) -> Array:
        """The coordinates of some values, moved inside the limits."""
        return np.clip([axis.coordinate(values[axis.name]) for axis in self.axes], self.low, self.high)

    def values(self, point: Array) -> dict[str, float]:
        return self._held | {
            axis.name: axis.value(coordinate)
            for axis, coordinate in zip(self.axes, point.tolist(), strict=True)
        }

    def derivatives(self, values: Values) -> Array:
        """d value / d coordinate, for each axis."""
        return np.array([axis.derivative(values[axis.name]) for axis in self.axes])

    def holding(self, name: str, value: float) -> "ParameterSpace":
        """The space in which one more parameter is held."""
        return ParameterSpace([axis for axis in self.axes if axis.name != name], self._held | {name: value})
