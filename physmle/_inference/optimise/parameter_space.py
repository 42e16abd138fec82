"""The free parameters, mapped to coordinates without bounds: a logarithm, a logit, or a plain scale."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._covariance.operator import Values
from physmle._model.parameter_values import VAST, FreeParameter
from physmle._numerics.arrays import Array

# How far a search may go in a logarithm: ten decades, and six towards a bound that is not zero.
_REACH = 23.0
_REACH_TO_BOUND = 14.0
# Bounds that lie so many times a parameter's size away say nothing of how it should be transformed.
_DISTANT = 1e3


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
        span: The two bounds, if the value may well lie anywhere between them; else None.
    """

    name: str
    lower: float
    upper: float
    typical: float
    least: float = -math.inf
    most: float = math.inf
    span: tuple[float, float] | None = None

    @classmethod
    def of(cls, free: FreeParameter) -> "Axis":
        """Returns the axis of a free parameter.

        A range that the model declares is real in any unit. One that the user gives may only be generous.
        That cannot be told if the default is zero or the range lies round it, so the range is then its span.
        """
        distant = VAST if free.has_declared_range else _DISTANT
        axis = cls.within(free.name, free.lower, free.upper, free.typical, distant)
        width = free.upper - free.lower
        is_generous = free.has_size and axis.is_bounded and width > distant * abs(free.typical)
        if axis.has_close_bounds or (math.isfinite(width) and not is_generous):
            return replace(axis, span=(free.lower, free.upper))
        return axis

    @classmethod
    def within(
        cls, name: str, lower: float, upper: float, typical: float, distant: float = _DISTANT
    ) -> "Axis":
        """Returns the axis for some bounds. Those over `distant` times `typical` away only limit the search.

        So a generous bound gives the coordinate, and the fit, that no bound would.
        """
        gaps = (typical - lower, upper - typical)
        if min(gaps) > distant * (abs(typical) or 1.0):
            return cls(name, -math.inf, math.inf, typical, least=lower, most=upper)
        # A search never comes near a bound beyond this distance, and its logit could overflow.
        horizon = min(gaps) * math.exp(2 * _REACH)
        return cls(
            name, lower if gaps[0] < horizon else -math.inf, upper if gaps[1] < horizon else math.inf, typical
        )

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def has_close_bounds(self) -> bool:
        """Whether it has two bounds, and `typical` is not tiny beside the range between them."""
        return math.isfinite(self.upper - self.lower) and abs(self.coordinate(self.typical)) < math.log(100)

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
            return min(max(coordinate * (abs(self.typical) or 1.0), self.least), self.most)
        growth = math.exp(min(max(coordinate, -700), 700))
        if math.isinf(self.upper):
            return self.lower + growth
        if math.isinf(self.lower):
            return self.upper - 1 / growth
        if coordinate > 0:  # measured from the nearer bound, so that a distant one costs no digits
            return self.upper - (self.upper - self.lower) / (1 + growth)
        return self.lower + (self.upper - self.lower) * growth / (1 + growth)

    def derivative(self, value: float) -> float:
        """Returns the derivative of the value in the coordinate, at a value."""
        if not self.is_bounded:
            return abs(self.typical) or 1.0
        gaps = [gap for gap in (value - self.lower, self.upper - value) if gap < math.inf]
        return math.prod(gaps) / (sum(gaps) if len(gaps) == 2 else 1.0)

    def limits(self) -> tuple[float, float]:
        """Returns the lowest and the highest coordinate that a search may reach.

        Without `least` and `most`, they lie ten decades from `typical`, whatever the bounds. Between two
        bounds, one that is not zero is approached to a millionth of the gap that `typical` leaves.
        """
        if not self.is_bounded:
            return self.coordinate(self.least), self.coordinate(self.most)
        low = high = self.coordinate(self.typical)
        if math.isfinite(self.upper - self.lower):
            low = min(low, 0) - (_REACH_TO_BOUND if self.lower else _REACH)
            high = max(high, 0) + (_REACH_TO_BOUND if self.upper else _REACH)
        else:
            low -= _REACH
            high += _REACH
        low = self.coordinate(self.least) if self.lower < self.least < self.upper else low
        high = self.coordinate(self.most) if self.lower < self.most < self.upper else high
        return min(low, high - 1), high

    def reaching(self, value: float) -> "Axis":
        """Returns the axis with its default limits widened round a value, if that lies well beyond them."""
        coordinate = self.coordinate(value)
        low, high = self.limits()
        if math.isinf(self.least) and -math.inf < coordinate < low - 0.5:
            return replace(self, least=self.value(coordinate - _REACH_TO_BOUND))
        if math.isinf(self.most) and high + 0.5 < coordinate < math.inf:
            return replace(self, most=self.value(coordinate + _REACH_TO_BOUND))
        return self

    def is_at_edge(self, value: float, side: int) -> bool:
        """Returns whether a value is at the search's limit or next to the bound, on the `side` -1 or 1.

        It is next to a bound of zero if it is under a tenth of `typical`, and next to another within 2%.
        """
        if side * (self.limits()[side > 0] - self.coordinate(value)) < 0.05:
            return True
        bound = self.upper if side > 0 else self.lower
        if bound == 0:
            return abs(value) < 0.1 * abs(self.typical)
        return abs(value - bound) < 0.02 * min(abs(bound), self.upper - self.lower)

    def is_running_off(self, value: float, side: int) -> bool:
        """Returns whether a value lies two decades beyond `typical` on a `side`, with no bound close by."""
        coordinate = self.coordinate(value)
        is_far = side * (coordinate - self.coordinate(self.typical)) > math.log(100)
        return is_far and self.towards_bound(coordinate) == -side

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

    def edges(self, values: Values, sides: Sequence[int]) -> dict[str, int]:
        """Returns the side, -1 or 1, of each parameter that is at an edge or is running off.

        `sides` says which way the likelihood rises all the way to a limit, with 0 for neither. That alone
        proves nothing, since it also holds for a parameter that has almost no effect.
        """
        return {
            axis.name: int(side)
            for axis, side in zip(self.axes, sides, strict=True)
            if side
            and (axis.is_at_edge(values[axis.name], side) or axis.is_running_off(values[axis.name], side))
        }

    def pinning(self, names: Collection[str], values: Values) -> "ParameterSpace":
        """Returns the space with the same axes, in which some parameters cannot move from these values."""
        pinned = ParameterSpace(self.axes, self._held)
        is_pinned = np.isin(self.names, list(names))
        pinned.low = np.where(is_pinned, self.point(values), self.low)
        pinned.high = np.where(is_pinned, self.point(values), self.high)
        return pinned

    def holding(self, name: str, value: float) -> "ParameterSpace":
        """Returns the space in which one more parameter is held, at this value."""
        return ParameterSpace([axis for axis in self.axes if axis.name != name], self._held | {name: value})
