"""Maximises a likelihood by Fisher scoring, with a box-shaped trust region in transformed parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from physmle._arrays import Array
from physmle._covariance.operator import Values
from physmle._engines.information import unit_directions
from physmle._engines.interface import Effort
from physmle._errors import NumericalError
from physmle._stats.likelihood import Derivatives, Evaluation, Likelihood
from physmle._stats.space import Space

# Distances to the maximum, in standard errors: where a fit has converged, and from where one more
# step on a probed score comes as close as such a score can.
CONVERGED, _NEAR = 0.01, 5.0
_LOOSE_TOLERANCE = 0.15
INTERRUPTED = "it was interrupted, and this is the best point so far"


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
        ahead: The next point, if the search paused before visiting it.
    """

    iterate: Iterate
    distance: float
    edges: dict[str, int]
    steps: int
    failure: str | None = None
    ahead: dict[str, float] | None = None

    @property
    def values(self) -> dict[str, float]:
        """From which to go on."""
        return self.ahead or self.iterate.values


def visit(
    likelihood: Likelihood, values: Values, names: list[str], tolerance: float, effort: Effort | None
) -> Iterate:
    """One evaluation, with derivatives if an effort is given."""
    at = likelihood.at(values, tolerance, names if effort else ())
    return _kept(at, at.derivatives(effort) if effort else None)


def _kept(at: Evaluation, derivatives: Derivatives | None) -> Iterate:
    return Iterate(
        at.values, at.loglik, at.error, at.coefficients, at.coefficient_covariance, at.ranks, derivatives
    )


class Search:
    """One climb, on cheap derivatives. Accurate ones are found only where the cheap ones say it has ended.

    The gap between the two then corrects the cheap ones, which use the same probes at every step.
    While `rough`, the values have a loose tolerance too.
    """

    effort = Effort.ROUGH

    def __init__(
        self, likelihood: Likelihood, space: Space, start: Values, tolerance: float, rough: bool
    ) -> None:
        self._likelihood, self._space, self._tolerance, self.rough = likelihood, space, tolerance, rough
        self._point, self._radius, self.steps = space.point(start), 1.0, 0
        self._secants: list[tuple[Array, Array]] = []
        self._milestone = 0, -np.inf, np.inf
        self._gap: Array | None = None
        self._reported: Iterate | None = None
        self._at: Evaluation | None = None
        self._adopt(self._evaluate(self._point))

    def run(self, most: int, report: Callable[[Maximum], None], until_near: bool = False) -> Maximum:
        """Climbs for up to `most` steps. With `until_near`, stops with the next point still unvisited."""
        failure = None
        try:
            while True:
                state = self._state()
                self._tell(state, report)
                failure = failure or self._stall(state)
                stopped = failure or (self.steps >= most and f"it reached the limit of {most} steps")
                if self.rough and (state.distance < _NEAR or stopped):
                    if until_near:
                        values = self._space.values(self._point + self._step() * (not stopped))
                        return replace(state, ahead=values)
                    self.rough, self._radius, failure = False, max(self._radius, 0.5), None
                    if stopped or self._advance(attempts=1):
                        self._adopt(self._evaluate(self._point))
                elif self._is_accurate and (state.distance < CONVERGED or stopped):
                    return state if state.distance < CONVERGED else replace(state, failure=str(stopped))
                elif (
                    not self.rough
                    and not self._is_accurate
                    and (stopped or state.distance < self._resolution())
                ):
                    self._sharpen()
                    self._radius, failure = max(self._radius, 0.1), None
                else:
                    failure = self._advance(attempts=6 if self._is_accurate or self.rough else 2)
        except KeyboardInterrupt:
            self.rough = False
            return replace(self._state(), failure=INTERRUPTED)

    def _tell(self, state: Maximum, report: Callable[[Maximum], None]) -> None:
        if state.iterate is not self._reported:
            self._reported = state.iterate
            report(state)

    def _stall(self, state: Maximum) -> str | None:
        """Ends a search in which eight steps have neither gained nor come closer."""
        _, loglik, distance = self._milestone
        if state.iterate.loglik > loglik + 0.05 or state.distance < 0.7 * distance or self.rough:
            self._milestone = self.steps, max(state.iterate.loglik, loglik), state.distance
        return (
            "its steps make no progress; rounding may hide the maximum"
            if self.steps - self._milestone[0] >= 8
            else None
        )

    def _resolution(self) -> float:
        """The distance under which the cheap score has no more to say."""
        return 1.0 if self._cheap.is_probed and self._gap is None else 0.8 * CONVERGED

    def _evaluate(self, point: Array) -> Evaluation:
        self._at = None  # one factor at a time
        tolerance = max(self._tolerance, _LOOSE_TOLERANCE) if self.rough else self._tolerance
        return self._likelihood.at(self._space.values(point), tolerance, self._space.names, rough=True)

    def _adopt(self, at: Evaluation) -> None:
        cheap, slopes = at.derivatives(self.effort), self._space.slopes(at.values)
        self._at, self._cheap, self._is_accurate, self._iterate = at, cheap, False, _kept(at, None)
        self._score, self._fisher = cheap.score * slopes, cheap.fisher * np.outer(slopes, slopes)
        self._average = cheap.average * np.outer(slopes, slopes)
        if self._gap is not None:
            self._score = self._score + self._gap * np.sqrt(np.diagonal(self._fisher))

    def _sharpen(self) -> None:
        """Finds the accurate derivatives at the present point."""
        if self._at is None:
            self._adopt(self._evaluate(self._point))
        assert self._at is not None
        self._at.measure()
        exact, slopes = self._at.derivatives(Effort.FULL), self._space.slopes(self._at.values)
        sizes = np.sqrt(np.diagonal(self._cheap.fisher))
        self._gap = (exact.score - self._cheap.score) / np.where(sizes > 0, sizes, np.inf)
        self._score, self._fisher = exact.score * slopes, exact.fisher * np.outer(slopes, slopes)
        self._is_accurate, self._iterate = True, _kept(self._at, exact)
        self._reported = self._iterate if not self._cheap.is_probed else self._reported

    def _curvature(self) -> Array:
        """A mean of the expected and average information, corrected by BFGS along the last short steps.

        Where the model does not suit the data, the expected information is not the curvature, and
        plain scoring would crawl or zigzag.
        """
        matrix = _logarithmic_mean(self._fisher, self._average)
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
            length, before = min(np.abs(step).max(initial=0), self._radius), self._score
            try:
                new = self._evaluate(self._point + step)
                # A score that is only probed may point a little downhill, and is followed all the same.
                slack = 0.5 if self._cheap.is_probed and self._gap is None else 0.0
                if _improves(old, 1e-4 * expected - slack, new.loglik, new.error):
                    self._adopt(new)
                    self._point, self.steps = self._point + step, self.steps + 1
                    self._secants = [*self._secants, (step, before - self._score)] if length < 0.3 else []
                    gain = new.loglik - old.loglik + new.error + old.error + slack
                    self._radius = (
                        max(length / 2, 0.02)
                        if gain < 0.2 * expected
                        else min(max(self._radius, 2 * length), 4.0)
                    )
                    return None
                del new
            except NumericalError as error:
                reason = str(error)
            self._radius = length / 3
        return reason

    def _state(self) -> Maximum:
        """Projects the Fisher step. A step of -1 in a logarithm is the linear one onto the bound."""
        space, point = self._space, self._point
        towards = np.array([axis.towards_bound(each) for axis, each in zip(space.axes, point, strict=True)])
        low = np.maximum(space.low - point, np.where(towards < 0, -1, -1e12))
        high = np.minimum(space.high - point, np.where(towards > 0, 1, 1e12))
        step = _best_step(self._score, self._fisher, low, high)
        sides = (step >= high - 1e-9).astype(int) - (step <= low + 1e-9)
        edges = {name: int(side) for name, side in zip(space.names, sides, strict=True) if side}
        return Maximum(self._iterate, float(np.sqrt(max(step @ self._fisher @ step, 0))), edges, self.steps)


def _logarithmic_mean(expected: Array, average: Array) -> Array:
    """If K is r times too small, the average information is r times the expected one, and the step
    that mends a log-scale parameter needs (r - 1) / log r times it. This does so in every direction.
    """
    directions = unit_directions(expected)
    ratios, axes = np.linalg.eigh(directions.T @ average @ directions)
    excess = np.clip(ratios, 0.05, None) - 1
    weights = np.divide(excess, np.log1p(excess), out=np.ones_like(excess), where=np.abs(excess) > 1e-9)
    basis = expected @ directions @ axes
    return expected + (basis * (weights - 1)) @ basis.T


def _improves(old: Iterate, gain: float, loglik: float, error: float) -> bool:
    """Whether a value is `gain` higher, as far as the errors can tell, and is still known well enough."""
    slack = min(old.error, 0.3) + min(error, 0.3) + 1e-10 * abs(old.loglik)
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
