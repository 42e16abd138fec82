"""Maximises a likelihood by Fisher scoring, with a box-shaped trust region in transformed parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.optimize

from physmle._arrays import Array
from physmle._covariance.operator import Values
from physmle._engines.interface import Effort
from physmle._errors import NumericalError
from physmle._stats.likelihood import Derivatives, Likelihood
from physmle._stats.space import Space

# Distances to the maximum, in standard errors: where a fit has converged, and from where one more
# step on a probed score comes as close as such a score can.
CONVERGED, NEAR = 0.01, 3.0
_LOOSE_TOLERANCE = 0.15


@dataclass(frozen=True)
class Iterate:
    """What is kept of an evaluation, once its factor is gone."""

    values: dict[str, float]
    loglik: float
    error: float
    coefficients: Array
    coefficient_covariance: Array
    ranks: tuple[int, ...]
    derivatives: Derivatives | None


@dataclass(frozen=True)
class Maximum:
    """Where a search ended.

    Attributes:
        iterate: The best point.
        distance: The length of the projected Fisher step from there, in standard errors.
        edges: -1 or 1 for each parameter that is pressed against its lower or upper limit.
        steps: How many were taken.
        failure: Why the search stopped short, or None.
    """

    iterate: Iterate
    distance: float
    edges: dict[str, int]
    steps: int
    failure: str | None = None


def visit(
    likelihood: Likelihood,
    values: Values,
    names: list[str],
    tolerance: float,
    effort: Effort | None,
    worthwhile: Callable[[float, float], bool] = lambda loglik, error: True,
) -> Iterate:
    """Evaluates, with derivatives if an effort is given and the value and its error are `worthwhile`."""
    at = likelihood.at(values, tolerance, names if effort else ())
    derivatives = at.derivatives(effort) if effort and worthwhile(at.loglik, at.error) else None
    return Iterate(
        at.values, at.loglik, at.error, at.coefficients, at.coefficient_covariance, at.ranks, derivatives
    )


class Search:
    """One climb. It starts on cheap evaluations if `rough`, and always ends on accurate ones."""

    def __init__(
        self, likelihood: Likelihood, space: Space, start: Values, tolerance: float, rough: bool
    ) -> None:
        self._likelihood, self._space, self._tolerance, self.rough = likelihood, space, tolerance, rough
        self._point, self._radius, self.steps = space.point(start), 1.0, 0
        self._secants: list[tuple[Array, Array]] = []
        self._reported: Iterate | None = None
        self._adopt(self._visit(self._point))

    def run(self, most: int, report: Callable[[Maximum], None], until_near: bool = False) -> Maximum:
        """Climbs for up to `most` steps. With `until_near`, stops with the next point still unvisited."""
        failure = None
        while True:
            state = self._state()
            if state.iterate is not self._reported:
                self._reported = state.iterate
                report(state)
            if self.rough and state.distance < NEAR:
                if until_near:
                    values = self._space.values(self._point + self._step())
                    return replace(state, iterate=replace(state.iterate, values=values))
                self.rough, radius = False, self._radius
                if self._advance(attempts=1) is not None:
                    self._adopt(self._visit(self._point))
                # That step compared a probed score with an accurate one, so nothing is learnt from it.
                self._secants, self._radius = [], radius
            elif not self.rough and state.distance < CONVERGED:
                return state
            elif self.steps >= most or failure:
                if self.rough and not until_near:
                    self.rough = False
                    self._adopt(self._visit(self._point))
                return replace(self._state(), failure=failure or f"it reached the limit of {most} steps")
            elif (
                (failure := self._advance(attempts=4 if self.rough else 10)) and self.rough and not until_near
            ):
                self.rough, self._secants, self._radius, failure = False, [], 1.0, None
                self._adopt(self._visit(self._point))

    def _visit(
        self, point: Array, worthwhile: Callable[[float, float], bool] = lambda loglik, error: True
    ) -> Iterate:
        tolerance = max(self._tolerance, _LOOSE_TOLERANCE) if self.rough else self._tolerance
        effort = Effort.ROUGH if self.rough else Effort.FULL
        return visit(
            self._likelihood, self._space.values(point), self._space.names, tolerance, effort, worthwhile
        )

    def _adopt(self, iterate: Iterate) -> None:
        assert iterate.derivatives is not None
        slopes = self._space.slopes(iterate.values)
        self._iterate, self._score = iterate, iterate.derivatives.score * slopes
        self._fisher = iterate.derivatives.fisher * np.outer(slopes, slopes)

    def _curvature(self) -> Array:
        """The information, corrected by BFGS along the last short steps.

        Where the model does not suit the data, the expected information is not the curvature, and
        plain scoring would crawl or zigzag.
        """
        matrix = self._fisher
        for step, change in self._secants[-4:]:
            pushed = matrix @ step
            if step @ change > 0.05 * step @ pushed > 0:
                matrix = (
                    matrix
                    - np.outer(pushed, pushed) / (step @ pushed)
                    + np.outer(change, change) / (step @ change)
                )
        return matrix

    def _step(self) -> Array:
        space, point = self._space, self._point
        bounded = np.array([axis.is_bounded for axis in space.axes], dtype=bool)
        # An unbounded parameter has no natural step, so it may also move many standard errors.
        errors = 1 / np.sqrt(np.maximum(np.diagonal(self._fisher), 1e-12))
        reach = self._radius * np.where(bounded, 1, np.maximum(np.abs(point), np.clip(30 * errors, 1, 1e3)))
        return _best_step(
            self._score,
            self._curvature(),
            np.maximum(space.low - point, -reach),
            np.minimum(space.high - point, reach),
        )

    def _advance(self, attempts: int) -> str | None:
        """Takes one step that raises the likelihood, or says why none does."""
        reason = "no step raises the likelihood"
        for _ in range(attempts):
            step, old = self._step(), self._iterate
            expected = self._score @ step - step @ self._curvature() @ step / 2
            try:
                new = self._visit(self._point + step, partial(_improves, old, 1e-4 * expected))
            except NumericalError as error:
                new, reason = None, str(error)
            length = min(np.abs(step).max(), self._radius)
            if new is not None and new.derivatives is not None:
                before = self._score
                self._point, self.steps = self._point + step, self.steps + 1
                self._adopt(new)
                self._secants = [*self._secants, (step, before - self._score)] if length < 0.45 else []
                gain = new.loglik - old.loglik + new.error + old.error
                self._radius = (
                    max(length / 2, 0.02)
                    if gain < 0.2 * expected
                    else min(max(self._radius, 2 * length), 4.0)
                )
                return None
            self._radius = length / 3
        return reason

    def _state(self) -> Maximum:
        """Projects the Fisher step: in a logarithm, a step of -1 is the linear step that lands on
        the bound.
        """
        space, point = self._space, self._point
        towards = np.array([axis.towards_bound(each) for axis, each in zip(space.axes, point, strict=True)])
        low = np.maximum(space.low - point, np.where(towards < 0, -1, -1e12))
        high = np.minimum(space.high - point, np.where(towards > 0, 1, 1e12))
        step = _best_step(self._score, self._fisher, low, high)
        sides = (step >= high - 1e-9).astype(int) - (step <= low + 1e-9)
        edges = {name: int(side) for name, side in zip(space.names, sides, strict=True) if side}
        return Maximum(self._iterate, float(np.sqrt(max(step @ self._fisher @ step, 0))), edges, self.steps)


def _improves(old: Iterate, gain: float, loglik: float, error: float) -> bool:
    """Whether a value is `gain` higher, as far as the errors can tell, and is still known well enough."""
    slack = min(old.error, 0.3) + min(error, 0.3) + 1e-13 * abs(old.loglik)
    return loglik + slack >= old.loglik + gain and error < max(1.0, 2 * old.error)


def _best_step(score: Array, curvature: Array, low: Array, high: Array) -> Array:
    """Maximises sᵀd - dᵀBd/2 over a box. A slight ridge keeps flat directions still."""
    felt = np.diagonal(curvature) > 1e-60
    if not felt.all() or not len(score):
        step = np.zeros(len(score))
        if felt.any():
            step[felt] = _best_step(score[felt], curvature[np.ix_(felt, felt)], low[felt], high[felt])
        return step
    size = np.sqrt(np.diagonal(curvature))
    values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
    root = np.sqrt(np.maximum(values, 0) + 1e-9)
    bounds = (low * size, np.maximum(high, low + 1e-12) * size)
    scaled = scipy.optimize.lsq_linear(
        root[:, None] * vectors.T,
        vectors.T @ (score / size) / root,
        bounds,
        method="bvls",
        tol=1e-14,
        max_iter=200,
    )
    return np.clip(scaled.x / size, low, high)
