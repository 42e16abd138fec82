"""The paper's optimiser: BFGS on the likelihood and its score, through scipy."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.optimize

from physmle._covariance.operator import Values
from physmle._engines.interface import Effort
from physmle._inference.likelihood.gaussian import LogLikelihood
from physmle._inference.optimise.fisher_scoring import CONVERGED, INTERRUPTED, FisherScoring, Maximum
from physmle._inference.optimise.parameter_space import ParameterSpace
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array


class Bfgs:
    """A search by L-BFGS-B with all its updates kept, within the limits of the parameter space. Collective.

    A `FisherScoring` evaluates its points, judges convergence, and ends the search. That also covers a line
    search that gives up, as one does when the gain is smaller than the log-likelihood's error.

    It is called like `FisherScoring`, but has no rough phase: `rough` and `pause_when_near` have no effect.
    """

    rough = False

    def __init__(
        self, likelihood: LogLikelihood, space: ParameterSpace, start: Values, tolerance: float, rough: bool
    ) -> None:
        self._space = space
        self._scoring = FisherScoring(likelihood, space, start, tolerance, rough=False, effort=Effort.SCORE)

    def run(
        self,
        max_steps: int,
        report: Callable[[Maximum], None],
        near_enough: float = 0.0,
        pause_when_near: bool = False,
    ) -> Maximum:
        """Searches until `max_steps` steps have been taken in all, and calls `report` at each new point."""
        scoring = self._scoring
        best = scoring.state()

        def objective(point: Array) -> tuple[float, Array]:
            """Returns minus the log-likelihood and minus the score, for scipy to minimise."""
            try:
                scoring.move_to(point)
            except NumericalError:  # a value over the best so far makes the line search step back
                return -best.iterate.loglik + abs(best.iterate.loglik) + 1, np.zeros(len(point))
            return -scoring.iterate.loglik, -scoring.score

        def accepted(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            """Records a step that scipy has taken, and stops scipy once the fit has converged."""
            nonlocal best
            scoring.move_to(intermediate_result.x)
            scoring.steps += 1
            best = scoring.state()
            scoring.report_once(best, report)
            if best.distance < 0.8 * CONVERGED:
                raise StopIteration

        try:
            scoring.report_once(best, report)
            if best.distance >= CONVERGED and scoring.steps < max_steps:
                scipy.optimize.minimize(
                    objective,
                    scoring.point,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=scipy.optimize.Bounds(self._space.low, self._space.high),
                    callback=accepted,
                    options={
                        "maxiter": max_steps - scoring.steps,
                        "maxcor": 100,
                        "ftol": 0,
                        "gtol": 0,
                        "maxls": 8,
                    },
                )
                scoring.move_to(self._space.point(best.iterate.values))
        except KeyboardInterrupt:
            return replace(best, failure=INTERRUPTED)
        return scoring.run(max_steps, report, near_enough)
