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


class Bfgs(FisherScoring):
    """L-BFGS-B with all its updates kept, within the limits of the space, to scoring's own criterion.

    Its line search cannot see a gain under the values' errors. If it gives up, scoring ends the search.
    """

    effort = Effort.SCORE

    def __init__(
        self, likelihood: LogLikelihood, space: ParameterSpace, start: Values, tolerance: float, rough: bool
    ) -> None:
        super().__init__(likelihood, space, start, tolerance, rough=False)

    def run(
        self,
        max_steps: int,
        report: Callable[[Maximum], None],
        near_enough: float = 0.0,
        pause_when_near: bool = False,
    ) -> Maximum:
        best = self._state()

        def objective(point: Array) -> tuple[float, Array]:
            try:
                self._go_to(point)
            except NumericalError:  # a value over the best so far makes the line search step back
                return -best.iterate.loglik + abs(best.iterate.loglik) + 1, np.zeros(len(point))
            return -self._iterate.loglik, -self._score

        def accepted(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            nonlocal best
            self._go_to(intermediate_result.x)
            self.steps += 1
            best = self._state()
            self._report_once(best, report)
            if best.distance < 0.8 * CONVERGED:
                raise StopIteration

        try:
            self._report_once(best, report)
            if best.distance >= CONVERGED and self.steps < max_steps:
                scipy.optimize.minimize(
                    objective,
                    self._point,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=scipy.optimize.Bounds(self._space.low, self._space.high),
                    callback=accepted,
                    options={
                        "maxiter": max_steps - self.steps,
                        "maxcor": 100,
                        "ftol": 0,
                        "gtol": 0,
                        "maxls": 8,
                    },
                )
                self._go_to(self._space.point(best.iterate.values))
        except KeyboardInterrupt:
            return replace(best, failure=INTERRUPTED)
        return super().run(max_steps, report, near_enough)

    def _go_to(self, point: Array) -> None:
        if not np.allclose(point, self._point, rtol=0, atol=1e-12):
            self._accept(self._evaluate(point))
            self._point = np.array(point)
