"""Standard errors and intervals: Wald's in the transformed parameters, and from the profile likelihood."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from physmle._arrays import Array
from physmle._covariance.operator import Values
from physmle._errors import NumericalError
from physmle._stats.likelihood import Likelihood
from physmle._stats.scoring import INTERRUPTED, Iterate, Search
from physmle._stats.space import Space

Z_95 = 1.959963984540054
# A logarithm with a larger standard error has a 95% interval that spans a factor of over 350.
_FLAT_ERROR = 1.5

Interval = tuple[float, float]


@dataclass(frozen=True)
class Wald:
    """Standard errors and intervals by name; a parameter on a flat direction has no interval."""

    errors: dict[str, float]
    intervals: dict[str, Interval]
    flat: list[str]


def wald(space: Space, values: Values, fisher: Array, edges: Collection[str], is_maximum: bool) -> Wald:
    """Parameters in `edges` get no interval, but the others' errors allow for not knowing them."""
    size = np.sqrt(np.maximum(np.diagonal(fisher), 0))
    divisor = np.where(size > 0, size, np.inf)
    eigenvalues, vectors = np.linalg.eigh(fisher / np.outer(divisor, divisor))
    null = eigenvalues < 1e-10
    covariance = (vectors[:, ~null] / eigenvalues[~null]) @ vectors[:, ~null].T
    inflation, at_edge = np.diagonal(covariance), np.isin(space.names, list(edges))
    # What moves almost in step with a parameter at its edge is as poorly known as that one.
    tied = (covariance**2 > 0.9 * np.outer(inflation, inflation))[:, at_edge].any(axis=1)
    undetermined = tied | ((vectors[:, null] ** 2).sum(axis=1) > 1e-6)
    result = Wald({}, {}, [])
    for axis, error, lost in zip(space.axes, np.sqrt(inflation) / divisor, undetermined, strict=True):
        value = values[axis.name]
        if axis.name in edges or not axis.lower < value < axis.upper:
            continue
        width, middle = float(error) / axis.slope(value), axis.coordinate(value)
        if not lost:
            result.errors[axis.name] = float(error)
        widest = _FLAT_ERROR * (2 if math.isfinite(axis.upper - axis.lower) else 1)
        if lost or (is_maximum and axis.is_bounded and width > widest):
            result.flat.append(axis.name)
        else:
            result.intervals[axis.name] = (
                axis.value(middle - Z_95 * width),
                axis.value(middle + Z_95 * width),
            )
    return result


@dataclass(frozen=True)
class Profile:
    """The log-likelihood along one parameter, maximised over the others.

    Attributes:
        interval: The 95% interval. An end is the parameter's bound where the likelihood does not
            fall enough before it, and NaN where it could not be found.
        values: Where the profile was computed, in order.
        logliks: Its heights there.
    """

    interval: Interval
    values: tuple[float, ...]
    logliks: tuple[float, ...]


def profile(
    likelihood: Likelihood, space: Space, best: Iterate, name: str, error: float | None, tolerance: float
) -> Profile:
    """Finds where the signed root of the deviance is ±1.96, by secant steps within a bracket."""
    position = space.names.index(name)
    axis, centre = space.axes[position], float(space.point(best.values)[position])
    curve, ends = {best.values[name]: best.loglik}, []
    for sign, limit, bound in ((-1, space.low[position], axis.lower), (1, space.high[position], axis.upper)):
        room, start = abs(limit - centre), best.values
        inner, outer, end = (0.0, 0.0), None, math.nan
        distance = Z_95 * error / axis.slope(best.values[name]) if error else 1.0
        for _ in range(30):
            distance = min(distance, room)
            value = axis.value(centre + sign * distance)
            try:
                found = Search(likelihood, space.holding(name, value), start, tolerance, rough=False).run(
                    60, lambda state: None
                )
            except NumericalError:
                break
            if found.failure == INTERRUPTED:
                raise KeyboardInterrupt
            curve[value], start = found.iterate.loglik, found.iterate.values
            root = math.sqrt(2 * max(best.loglik - found.iterate.loglik, 0))
            if abs(root - Z_95) < 0.02:
                end = axis.value(
                    centre
                    + sign * (distance + (Z_95 - root) * (distance - inner[0]) / max(root - inner[1], 1e-3))
                )
                break
            if root < Z_95 and distance >= room:
                end = bound
                break
            inner, outer = ((distance, root), outer) if root < Z_95 else (inner, (distance, root))
            if outer is None:
                distance *= min(Z_95 / max(root, 1e-9), 2.5)
            else:
                share = (Z_95 - inner[1]) / (outer[1] - inner[1])
                distance = inner[0] + min(max(share, 0.1), 0.97) * (outer[0] - inner[0])
        ends.append(end)
    values = sorted(curve)
    return Profile((ends[0], ends[1]), tuple(values), tuple(curve[each] for each in values))
