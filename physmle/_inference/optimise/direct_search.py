"""Compares values of the likelihood near a point, where its derivatives say nothing or cannot be trusted."""

import math

import numpy as np

from physmle._covariance.operator import Values
from physmle._inference.likelihood.gaussian import LogLikelihood
from physmle._inference.likelihood.iterates import Iterate
from physmle._inference.optimise.parameter_space import Axis, ParameterSpace
from physmle._inference.problem import Problem
from physmle._messages.errors import PhysmleError

# A log-likelihood counts as higher if it gains this much beyond the numerical errors.
_LEAST_GAIN = 0.02
# A range between two bounds is first cut into so many pieces, and the best one is then halved so often.
_PIECES = 16
_HALVINGS = 7


class DirectSearch:
    """Evaluates the likelihood without derivatives, and keeps the best values. Its methods are collective.

    Args:
        problem: The model and the data.
        space: The free parameters.
        origin: The evaluation to compare with.

    Attributes:
        higher: The best values so far, if they are higher than the origin; else None.
    """

    def __init__(self, problem: Problem, space: ParameterSpace, origin: Iterate) -> None:
        # A twin has a likelihood of its own, so the problem's keeps its ranks and its posterior mode.
        self._twin = Problem(
            problem.discretised, problem.observations, problem.method, problem.count, problem.process
        )
        self._space = space
        self._origin = origin
        self._to_beat = origin.loglik + origin.error + _LEAST_GAIN
        self.higher: dict[str, float] | None = None

    @property
    def likelihood(self) -> LogLikelihood:
        return self._twin.likelihood

    def offer(self, values: Values, loglik: float, error: float) -> None:
        """Keeps some values if their log-likelihood is the highest so far, whatever its error."""
        if loglik - error > self._to_beat:
            self._to_beat = loglik - error
            self.higher = dict(values)

    def change(self, name: str, value: float) -> float:
        """Returns the gain in log-likelihood from giving one parameter another value.

        It is zero if the numerical errors could explain it, and -inf where the model cannot be evaluated.
        """
        return self._gain(self._origin.values | {name: value})

    def best_in_span(self, axis: Axis, changes: Values) -> dict[str, float]:
        """Returns the best values on a grid across a parameter's span, with some `changes` to the others."""
        tried = [{**self._origin.values, **changes, axis.name: value} for value in _across_span(axis)]
        return max(tried, key=self._gain)

    def _gain(self, values: Values) -> float:
        try:
            with np.errstate(all="ignore"):  # a value from a generous range may overflow
                evaluation = self.likelihood.at(values, self._twin.method.tol, rough=True)
        except PhysmleError:
            return -math.inf
        self.offer(values, evaluation.loglik, evaluation.error)
        gain = evaluation.loglik - self._origin.loglik
        return gain if abs(gain) > evaluation.error + self._origin.error + 1e-6 else 0.0

    def missed_by_derivatives(self) -> list[str]:
        """Returns the parameters with derivatives of exactly zero, on which the likelihood does depend."""
        derivatives = self._origin.derivatives
        if derivatives is None:
            return []
        return [
            axis.name
            for axis, score, information in zip(
                self._space.axes, derivatives.score, np.diagonal(derivatives.fisher), strict=True
            )
            if score == information == 0
            and axis.lower < self._origin.values[axis.name] < axis.upper
            and self._has_effect(axis)
        ]

    def maximise_along(self, axis: Axis) -> None:
        """Searches along one parameter: on a grid, and then by halving the gaps beside the best value."""
        gains = {value: self.change(axis.name, value) for value in self._grid(axis)}
        gains[self._origin.values[axis.name]] = 0.0
        for _ in range(_HALVINGS):
            values = sorted(gains)
            highest = max(gains.values())
            best = [index for index, value in enumerate(values) if gains[value] == highest]
            for left in (best[0] - 1, best[-1]):
                if 0 <= left < len(values) - 1:
                    middle = (values[left] + values[left + 1]) / 2
                    gains[middle] = self.change(axis.name, middle)

    def _has_effect(self, axis: Axis) -> bool:
        """Returns whether the likelihood differs at the ends or the quartiles of a parameter's grid."""
        grid = self._grid(axis)
        tried = [grid[len(grid) // 4], grid[3 * len(grid) // 4], grid[0], grid[-1]]
        return any(0 < abs(self.change(axis.name, value)) < math.inf for value in tried)

    def _grid(self, axis: Axis) -> list[float]:
        """Returns increasing values round the origin's and the typical one, and across any span."""
        if axis.has_close_bounds and axis.span:
            return _across_span(axis)
        origin = axis.coordinate(self._origin.values[axis.name])
        typical = axis.coordinate(axis.typical)
        offsets = np.array([0.1, 0.3, 1, 4] if axis.is_bounded else [0.01, 0.1, 1, 10, 100])
        offsets = offsets * (1 if axis.is_bounded else max(abs(origin), 1))
        round_typical = typical + np.linspace(-2.5, 2.5, 2 * _PIECES + 1)
        coordinates = np.clip(
            np.concatenate([origin - offsets, origin + offsets, round_typical]), *axis.limits()
        )
        return sorted({*map(axis.value, coordinates.tolist()), *_across_span(axis)})


def _across_span(axis: Axis) -> list[float]:
    """Returns evenly spaced values across any span of a parameter, within the limits of the search."""
    if axis.span is None:
        return []
    lower, upper = axis.span
    values = lower + (upper - lower) * ((np.arange(_PIECES) + 0.5) / _PIECES)
    return np.unique(np.clip(values, axis.least, axis.most)).tolist()
