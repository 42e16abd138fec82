"""Standard errors and intervals: Wald's in the transformed parameters, and from the profile likelihood."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from physmle._covariance.operator import Values
from physmle._inference.likelihood.gaussian import LogLikelihood
from physmle._inference.likelihood.iterates import Iterate
from physmle._inference.optimise.fisher_scoring import INTERRUPTED, FisherScoring
from physmle._inference.optimise.parameter_space import ParameterSpace
from physmle._inference.prediction.predictive import Z_95
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array

# A logarithm with a larger standard error has a 95% interval that spans a factor of over 350.
_FLAT_ERROR = 1.5

Interval = tuple[float, float]


@dataclass(frozen=True)
class Wald:
    """Wald standard errors and 95% intervals, by parameter.

    `flat` names the parameters that have no interval because the likelihood is flat along them.
    """

    errors: dict[str, float]
    intervals: dict[str, Interval]
    flat: list[str]


def wald(
    space: ParameterSpace, values: Values, fisher: Array, edges: Collection[str], is_maximum: bool
) -> Wald:
    """Returns the intervals of ±1.96 standard errors in each coordinate, mapped back to the parameters.

    The errors are the roots of the diagonal of the inverse information. Parameters in `edges` get no
    interval, but the others' errors allow for not knowing them. If the values are a maximum (`is_maximum`),
    a bounded parameter whose interval would be very wide counts as flat.
    """
    size = np.sqrt(np.maximum(np.diagonal(fisher), 0))
    divisor = np.where(size > 0, size, np.inf)
    eigenvalues, vectors = np.linalg.eigh(fisher / np.outer(divisor, divisor))
    is_null = eigenvalues < 1e-10
    covariance = (vectors[:, ~is_null] / eigenvalues[~is_null]) @ vectors[:, ~is_null].T
    inflation = np.diagonal(covariance)
    at_edge = np.isin(space.names, list(edges))
    # What varies almost in step with a parameter at its edge is as poorly known as that one.
    tied = (covariance**2 > 0.9 * np.outer(inflation, inflation))[:, at_edge].any(axis=1)
    undetermined = tied | ((vectors[:, is_null] ** 2).sum(axis=1) > 1e-6)
    estimates = Wald({}, {}, [])
    for axis, error, is_undetermined in zip(
        space.axes, np.sqrt(inflation) / divisor, undetermined, strict=True
    ):
        value = values[axis.name]
        if axis.name in edges or not axis.lower < value < axis.upper:
            continue
        width = float(error) / axis.derivative(value)
        middle = axis.coordinate(value)
        if not is_undetermined:
            estimates.errors[axis.name] = float(error)
        widest = _FLAT_ERROR * (2 if axis.has_close_bounds else 1)
        if is_undetermined or (is_maximum and axis.is_bounded and width > widest):
            estimates.flat.append(axis.name)
        else:
            estimates.intervals[axis.name] = (
                axis.value(middle - Z_95 * width),
                axis.value(middle + Z_95 * width),
            )
    return estimates


@dataclass(frozen=True)
class Profile:
    """The log-likelihood along one parameter, maximised over the others.

    Attributes:
        interval: The 95% interval. An end is the parameter's bound where the likelihood does not
            fall enough before it, and NaN where it could not be found.
        values: The parameter's values at which the profile was computed, in increasing order.
        logliks: The profile log-likelihood at each of those values.
    """

    interval: Interval
    values: tuple[float, ...]
    logliks: tuple[float, ...]


def profile(
    likelihood: LogLikelihood,
    space: ParameterSpace,
    best: Iterate,
    name: str,
    error: float | None,
    tolerance: float,
) -> Profile:
    """Computes the profile likelihood of one parameter, outwards from the maximum `best`. Collective.

    `error` is the parameter's standard error, if it has one, and sets the first step.
    """
    position = space.names.index(name)
    axis = space.axes[position]
    centre = float(space.point(best.values)[position])
    first_distance = Z_95 * error / axis.derivative(best.values[name]) if error else 1.0
    logliks = {best.values[name]: best.loglik}

    def interval_end(sign: int, limit: float, bound: float) -> float:
        """Returns the interval's end on the side `sign`, or `bound` if it lies beyond coordinate `limit`."""
        start = best.values

        def deviance_root(distance: float) -> float:
            """Maximises over the other parameters, this far out, and returns the root of the deviance."""
            nonlocal start
            value = axis.value(centre + sign * distance)
            search = FisherScoring(likelihood, space.holding(name, value), start, tolerance, rough=False)
            maximum = search.run(60, lambda _: None)
            if maximum.failure == INTERRUPTED:
                raise KeyboardInterrupt
            logliks[value] = maximum.iterate.loglik
            start = maximum.iterate.values
            return math.sqrt(2 * max(best.loglik - maximum.iterate.loglik, 0))

        try:
            distance = _distance_to_limit(deviance_root, first_distance, room=abs(limit - centre))
        except NumericalError:
            return math.nan
        if math.isnan(distance):
            return math.nan
        return bound if math.isinf(distance) else axis.value(centre + sign * distance)

    interval = (
        interval_end(-1, space.low[position], axis.lower),
        interval_end(1, space.high[position], axis.upper),
    )
    values = sorted(logliks)
    return Profile(interval, tuple(values), tuple(logliks[value] for value in values))


def _distance_to_limit(deviance_root: Callable[[float], float], distance: float, room: float) -> float:
    """Returns the distance at which the root of the deviance is 1.96, by secant steps within a bracket.

    `distance` is the first guess. The answer is infinite if it lies beyond `room`, and NaN if it cannot
    be found.
    """
    inner_distance = 0.0
    inner_root = 0.0
    outer: tuple[float, float] | None = None
    for _ in range(30):
        distance = min(distance, room)
        root = deviance_root(distance)
        if abs(root - Z_95) < 0.02:
            return distance + (Z_95 - root) * (distance - inner_distance) / max(root - inner_root, 1e-3)
        if root >= Z_95:
            outer = (distance, root)
        elif distance >= room:
            return math.inf
        else:
            inner_distance = distance
            inner_root = root
        if outer is None:
            distance *= min(Z_95 / max(root, 1e-9), 2.5)
        else:
            outer_distance, outer_root = outer
            share = (Z_95 - inner_root) / (outer_root - inner_root)
            distance = inner_distance + min(max(share, 0.1), 0.97) * (outer_distance - inner_distance)
    return math.nan
