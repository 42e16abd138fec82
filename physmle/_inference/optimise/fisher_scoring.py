"""Maximises a likelihood by Fisher scoring, with a box-shaped trust region in transformed parameters.

Each step d maximises sᵀd - dᵀBd/2 within the box, where s is the score and B is near the Fisher
information (:cite:t:`nocedal`, chapter 4).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from physmle._covariance.operator import Values
from physmle._engines.interface import Effort
from physmle._inference.likelihood.gaussian import Evaluation, LogLikelihood
from physmle._inference.likelihood.iterates import Iterate, full_iterate, iterate_of
from physmle._inference.likelihood.objective import derivatives
from physmle._inference.optimise.fisher_step import (
    LOOSE_TOLERANCE,
    best_step,
    corrected_score,
    logarithmic_mean,
    step_distance,
)
from physmle._inference.optimise.parameter_space import ParameterSpace
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array

# Distances to the maximum, in standard errors: where a fit has converged, and from where one more
# step on a probed score comes as close as such a score can.
CONVERGED = 0.01
_NEAR = 5.0
INTERRUPTED = "it was interrupted, and this is the best point so far"


@dataclass(frozen=True)
class Maximum:
    """Where a search ended.

    Attributes:
        iterate: The best point.
        distance: The length of the projected Fisher step from there, in standard errors.
        edges: -1 or 1 for each parameter that is pressed against its lower or upper limit, or is running off.
        steps: The number of steps taken.
        failure: Why the search stopped short, or None.
        next_values: The next point, if the search paused before visiting it.
        score_correction: The accurate score less the rough one, in units of the root of the information.
        stepwise: The parameters whose derivative misses how the likelihood changes with them, as when it
            changes in steps. They were found by comparing values.
    """

    iterate: Iterate
    distance: float
    edges: dict[str, int]
    steps: int
    failure: str | None = None
    next_values: dict[str, float] | None = None
    score_correction: dict[str, float] = field(default_factory=dict)
    stepwise: tuple[str, ...] = ()

    @property
    def values(self) -> dict[str, float]:
        """The parameter values from which a further search starts."""
        return self.next_values or self.iterate.values


class FisherScoring:
    """One search for the maximum of one likelihood. Creating it evaluates the starting point. Collective.

    Steps use rough derivatives, and accurate ones are found only where those say that the search has ended.
    The difference then corrects the rough ones, which use the same probes at every step.

    Attributes:
        rough: The maximum is still far, so the log-likelihood has a loose tolerance too.
        steps: The number of steps taken.
        point: The present point, in the coordinates of the parameter space.
        iterate: The evaluation at that point.
        score: The gradient of the log-likelihood there, in the same coordinates.
    """

    def __init__(
        self,
        likelihood: LogLikelihood,
        space: ParameterSpace,
        start: Values,
        tolerance: float,
        rough: bool,
        effort: Effort = Effort.ROUGH,
    ) -> None:
        """`effort` is that of the derivatives from which the steps are chosen."""
        self._effort = effort
        self._likelihood = likelihood
        self._space = space
        self._tolerance = tolerance
        self.rough = rough
        self.point = space.point(start)
        self._radius = 1.0
        self.steps = 0
        self._secants: list[tuple[Array, Array]] = []
        self._last_progress = (0, -np.inf, np.inf)  # its step, log-likelihood and distance
        self._score_correction: Array | None = None
        self._reported: Iterate | None = None
        self._evaluation: Evaluation | None = None
        self._accept(self._evaluate(self.point))

    def run(
        self,
        max_steps: int,
        report: Callable[[Maximum], None],
        near_enough: float = 0.0,
        pause_when_near: bool = False,
    ) -> Maximum:
        """Searches until `max_steps` steps have been taken in all, and calls `report` at each new point.

        It ends at once within `near_enough` standard errors of the maximum.
        With `pause_when_near`, it returns before the first costly evaluation, and can be run again.
        """
        failure = None
        try:
            while True:
                state = self.state()
                self.report_once(state, report)
                if state.distance < near_enough:
                    return state
                failure = failure or self._stall_reason(state)
                stop_reason = failure
                if not failure and self.steps >= max_steps:
                    stop_reason = f"it reached the limit of {max_steps} steps"

                if self.rough and (state.distance < _NEAR or stop_reason):
                    if pause_when_near:
                        point = self.point if stop_reason else self.point + self._step()
                        return replace(state, next_values=self._space.values(point))
                    self._tighten_tolerance(takes_step=not stop_reason)
                    failure = None
                elif self._is_accurate and state.distance < CONVERGED:
                    assert self._score_correction is not None
                    correction = dict(zip(self._space.names, self._score_correction.tolist(), strict=True))
                    return replace(state, score_correction=correction)
                elif self._is_accurate and stop_reason:
                    return replace(state, failure=stop_reason)
                elif not (self.rough or self._is_accurate) and (
                    stop_reason or state.distance < self._resolution()
                ):
                    self._make_accurate()
                    self._radius = max(self._radius, 0.1)
                    failure = None
                else:
                    failure = self._take_step(attempts=6 if self._is_accurate or self.rough else 2)
        except KeyboardInterrupt:
            self.rough = False
            return replace(self.state(), failure=INTERRUPTED)

    def state(self) -> Maximum:
        """Returns the present point, with its distance from the maximum and the limits that it presses on.

        The distance is the length of the Fisher step, projected onto the limits. Towards a bound the step is
        at most 1, since in a logarithm that is the linearised step onto the bound.
        """
        space = self._space
        point = self.point
        towards = np.array(
            [axis.towards_bound(coordinate) for axis, coordinate in zip(space.axes, point, strict=True)]
        )
        low = np.maximum(space.low - point, np.where(towards < 0, -1, -1e12))
        high = np.minimum(space.high - point, np.where(towards > 0, 1, 1e12))
        step = best_step(self.score, self._fisher, low, high)
        sides = (step >= high - 1e-9).astype(int) - (step <= low + 1e-9)
        edges = space.edges(self.iterate.values, sides.tolist())
        return Maximum(self.iterate, step_distance(step, self._fisher), edges, self.steps)

    def report_once(self, state: Maximum, report: Callable[[Maximum], None]) -> None:
        """Calls `report` with a state, unless its iterate is the one that was last reported."""
        if state.iterate is not self._reported:
            self._reported = state.iterate
            report(state)

    def move_to(self, point: Array) -> None:
        """Makes a point the present one, whatever its likelihood. It does not count as a step.

        Raises:
            NumericalError: If the likelihood cannot be evaluated there. The present point then stays.
        """
        if not np.allclose(point, self.point, rtol=0, atol=1e-12):
            self._accept(self._evaluate(point))
            self.point = np.array(point)

    def _tighten_tolerance(self, takes_step: bool) -> None:
        """Leaves the rough phase, at the next point if a step to it succeeds, and else at this one."""
        self.rough = False
        self._radius = max(self._radius, 0.5)
        has_moved = takes_step and self._take_step(attempts=1) is None
        if not has_moved:
            self._accept(self._evaluate(self.point))

    def _stall_reason(self, state: Maximum) -> str | None:
        """Returns a reason to stop if eight steps have neither gained nor come closer, and else None."""
        _, loglik, distance = self._last_progress
        if state.iterate.loglik > loglik + 0.05 or state.distance < 0.7 * distance or self.rough:
            self._last_progress = self.steps, max(state.iterate.loglik, loglik), state.distance
        if self.steps - self._last_progress[0] >= 8:
            return "its steps make no progress; rounding may hide the maximum"
        return None

    def _resolution(self) -> float:
        """Returns the distance, in standard errors, under which the rough score is too inexact to follow."""
        return (
            1.0 if self._rough_derivatives.is_probed and self._score_correction is None else 0.8 * CONVERGED
        )

    def _evaluate(self, point: Array) -> Evaluation:
        """Evaluates the likelihood at a point, after freeing the present point's factor."""
        self._evaluation = None  # one factor at a time
        tolerance = max(self._tolerance, LOOSE_TOLERANCE) if self.rough else self._tolerance
        return self._likelihood.at(self._space.values(point), tolerance, self._space.names, rough=True)

    def _accept(self, evaluation: Evaluation) -> None:
        """Takes an evaluation as the present one, with its rough derivatives. The caller sets `point`."""
        rough = derivatives(evaluation, self._effort)
        jacobian = self._space.derivatives(evaluation.values)
        self._evaluation = evaluation
        self._rough_derivatives = rough
        self._is_accurate = False
        self.iterate = iterate_of(evaluation, None)
        self.score = rough.score * jacobian
        self._fisher = rough.fisher * np.outer(jacobian, jacobian)
        self._average = rough.average * np.outer(jacobian, jacobian)
        if self._score_correction is not None:
            self.score = corrected_score(self.score, self._fisher, self._score_correction)

    def _make_accurate(self) -> None:
        """Finds the accurate derivatives at the present point."""
        if self._evaluation is None:
            self._accept(self._evaluate(self.point))
        assert self._evaluation is not None
        self._evaluation.estimate_error()
        self.iterate = full_iterate(self._evaluation)
        exact = self.iterate.derivatives
        assert exact is not None
        jacobian = self._space.derivatives(self._evaluation.values)
        sizes = np.sqrt(np.diagonal(self._rough_derivatives.fisher))
        self._score_correction = (exact.score - self._rough_derivatives.score) / np.where(
            sizes > 0, sizes, np.inf
        )
        self.score = exact.score * jacobian
        self._fisher = exact.fisher * np.outer(jacobian, jacobian)
        if exact.is_new_curvature:
            self._average = self._fisher
            self._secants = []
        self._is_accurate = True
        if not self._rough_derivatives.is_probed:  # the point has not changed enough to be reported again
            self._reported = self.iterate

    def _curvature(self) -> Array:
        """Returns a mean of the expected and average information, updated by BFGS along recent short steps.

        Where the model does not suit the data, the expected information is not the curvature, and
        plain scoring would crawl or zigzag.
        """
        matrix = logarithmic_mean(self._fisher, self._average)
        for step, change in self._secants[-4:]:
            expected = matrix @ step
            if step @ change > 0.05 * step @ expected > 0:
                matrix = (
                    matrix
                    - np.outer(expected, expected) / (step @ expected)
                    + np.outer(change, change) / (step @ change)
                )
        return matrix

    def _step(self) -> Array:
        """Returns the step that maximises the quadratic model, within the trust region and the limits."""
        space = self._space
        point = self.point
        bounded = np.array([axis.is_bounded for axis in space.axes], dtype=bool)
        # An unbounded parameter has no natural step, so it may also move many standard errors.
        errors = 1 / np.sqrt(np.maximum(np.diagonal(self._fisher), 1e-12))
        reach = self._radius * np.where(bounded, 1, np.maximum(np.abs(point), np.clip(30 * errors, 1, 1e3)))
        return best_step(
            self.score,
            self._curvature(),
            np.maximum(space.low - point, -reach),
            np.minimum(space.high - point, reach),
        )

    def _take_step(self, attempts: int) -> str | None:
        """Takes one step that raises the likelihood, and adapts the trust region.

        It returns None on success, and otherwise the reason why all attempts failed.
        """
        reason = "no step raises the likelihood"
        for _ in range(attempts):
            step = self._step()
            old = self.iterate
            expected = self.score @ step - step @ self._curvature() @ step / 2
            length = min(np.abs(step).max(initial=0), self._radius)
            old_score = self.score
            try:
                trial = self._evaluate(self.point + step)
                # A score that is only probed may point a little downhill, and is followed all the same.
                slack = 0.5 if self._rough_derivatives.is_probed and self._score_correction is None else 0.0
                if _improves(old, 1e-4 * expected - slack, trial.loglik, trial.error):
                    self._accept(trial)
                    self.point = self.point + step
                    self.steps += 1
                    self._secants = [*self._secants, (step, old_score - self.score)] if length < 0.3 else []
                    gain = trial.loglik - old.loglik + trial.error + old.error + slack
                    if gain < 0.2 * expected:
                        self._radius = max(length / 2, 0.02)
                    else:
                        self._radius = min(max(self._radius, 2 * length), 4.0)
                    return None
                del trial
            except NumericalError as error:
                reason = str(error)
            self._radius = length / 3
        return reason


def _improves(old: Iterate, gain: float, loglik: float, error: float) -> bool:
    """Returns whether a log-likelihood exceeds the old one by `gain`, as far as their errors can tell.

    It is False if the new `error` has grown too large to judge by.
    """
    slack = min(old.error, 0.3) + min(error, 0.3) + 1e-10 * abs(old.loglik)
    return loglik + slack >= old.loglik + gain and error < max(1.0, 2 * old.error)
