"""Linearises measurements whose mean is the integral of a response over a line, an area or a period.

The model is linear, or is linearised once. It is the observation operator P that follows the mode: it weighs
each point of a footprint by its share of the response. The design X follows in the same way. The shifts and
the loads have one entry for each point of each measurement's quadrature.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from physmle._covariance.operator import Values
from physmle._inference.likelihood.gaussian import Evaluation, LogLikelihood
from physmle._inference.likelihood.laplace.linearisation import (
    JacobianFeedback,
    LinearisedOnce,
    ModeDerivative,
    ModeSolver,
    PosteriorDraws,
    Signals,
)
from physmle._numerics.arrays import Array
from physmle._observations.linear_map import LinearMap

# The determinant is differenced over changes of P by this share of each row's weight, at most.
_OPERATOR_STEP = 0.005
# Each of those determinants gets this share of the likelihood's tolerance.
_TOLERANCE_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class TangentMap(LinearMap):
    """The rows' predictors, linearised about the `at_points` predictors, where they have the `slopes`."""

    at_points: Array
    slopes: Array


class LinearisedOverFootprints(LinearisedOnce):
    """A model whose measurements are integrals of a response."""

    is_constant = False

    def __init__(self, likelihood: LogLikelihood, values: Values, names: Sequence[str], rough: bool) -> None:
        super().__init__(likelihood, values, names, rough)
        self._points = likelihood.observations.linked_points
        self._quadrature = self._points.quadrature
        self._slope_derivatives: dict[str, Array] = {}

    def linear_map_at(self, shifts: Array, coefficients: Array) -> TangentMap:
        at_points = self._signal.mean[self._points.sites] + shifts + self._points.design @ coefficients
        slopes = self._quadrature.slopes(at_points)
        offsets = self._quadrature.intercepts(slopes, at_points[:, None])[:, 0]
        tangent = self._points.linear_map(slopes)
        return TangentMap(tangent.groups, tangent.design, offsets, at_points=at_points, slopes=slopes)

    def zero_shifts(self, prior_signals: Signals) -> Array:
        return np.zeros(len(self._points.sites))

    def outputs(self, signals: Signals, linear_map: LinearMap, shifts: Array) -> Array:
        at_points = self._signal.mean[self._points.sites] + shifts
        return self.output_change(signals, linear_map, at_points) + linear_map.offsets

    def output_change(self, signals: Signals, linear_map: LinearMap, shift_change: Array) -> Array:
        return self._quadrature.sums(cast(TangentMap, linear_map).slopes * shift_change)

    def kriged_fields(self, evaluation: Evaluation) -> tuple[Array, Array]:
        loads = self._loads(evaluation, evaluation.weights)
        return loads, self._covariance_times(loads)

    def feedback(self, evaluation: Evaluation, loads: Array, name: str) -> JacobianFeedback:
        """Adds the derivative of the predictors at the points as unknowns."""
        points = self._points
        tangent = cast(TangentMap, evaluation.linear_map)
        point_weights = evaluation.weights[self._quadrature.owners]
        with self._team.together():
            (of_covariance,) = self._signal.derivatives(points.to_sites(loads), [name])
            through_prior = self._signal.mean_derivative(name)[points.sites]
        if of_covariance is not None:
            through_prior = through_prior + points.from_sites(of_covariance)
        # In this unit the new unknowns weigh about as much as those at the observations.
        unit = np.sqrt(len(loads) / len(evaluation.weights))

        def step(guess: Array, solve: ModeSolver) -> tuple[ModeDerivative, Array]:
            d_slopes = self._quadrature.slope_changes(tangent.at_points, unit * guess)
            self._slope_derivatives[name] = d_slopes
            through_slopes = self._covariance_times(d_slopes * point_weights)
            d_outputs = self.output_change(evaluation.signals, tangent, through_slopes)
            derivative = solve(d_outputs, points.design.T @ (d_slopes * point_weights))
            through_weights = self._covariance_times(self._loads(evaluation, derivative.weights))
            through_regression = points.design @ derivative.coefficients
            return derivative, (through_prior + through_slopes + through_weights + through_regression) / unit

        return JacobianFeedback(len(loads), step)

    def operator_trace(self, evaluation: Evaluation, name: str, tolerance: float) -> float:
        """Takes a central difference of the determinant, so that any engine serves."""
        d_slopes = self._slope_derivatives[name]
        largest = self._team.gather(self._quadrature.sums(np.abs(d_slopes)).max())[0]
        if not largest:
            return 0.0
        step = _OPERATOR_STEP / largest

        def logdet(sign: int) -> float:
            slopes = cast(TangentMap, evaluation.linear_map).slopes + sign * step * d_slopes
            moved = replace(self._points.linear_map(slopes), offsets=evaluation.linear_map.offsets)
            accuracy = _TOLERANCE_SHARE * tolerance
            return Evaluation(
                self._likelihood, evaluation.signals, self._values, accuracy, (), evaluation.working, moved
            ).logdet

        return (logdet(1) - logdet(-1)) / (2 * step)

    def remainders(self, evaluation: Evaluation, draws: PosteriorDraws) -> Array:
        """Returns what the linearisation leaves out of each row's predictor, with a column for each draw."""
        points = self._points
        tangent = cast(TangentMap, evaluation.linear_map)
        changes = np.empty((len(points.sites), len(draws.numbers)))
        for index, group in enumerate(evaluation.groups):
            entries = points.group_numbers == index
            loads = group.covariance.to_sites(draws.solved[group.members[:, 0]])

            def change(columns: Array, index: int = index, sites: Array = points.sites[entries]) -> Array:
                """Takes the draws' numbers in the first row, and their loads on the sites below."""
                if not columns.size:
                    return np.zeros((len(sites), 0))
                prior = self._signal.draw(draws.generators(columns[0], index))
                return (prior - self._signal.apply(np.ascontiguousarray(columns[1:])))[sites]

            changes[entries] = self._team.map_columns(change, np.vstack([draws.numbers, loads]))
        intercepts = self._quadrature.intercepts(tangent.slopes, tangent.at_points[:, None] + changes)
        return intercepts - np.reshape(tangent.offsets, (-1, 1))

    def _loads(self, evaluation: Evaluation, weights: Array) -> Array:
        return cast(TangentMap, evaluation.linear_map).slopes * weights[self._quadrature.owners]

    def _covariance_times(self, loads: Array) -> Array:
        with self._team.together():
            return self._points.from_sites(self._signal.apply(self._points.to_sites(loads)))
