"""The posterior for non-Gaussian or censored data, and the choice between it and the exact one."""

from collections.abc import Callable, Sequence

import numpy as np

from physmle._covariance.operator import Values
from physmle._engines.choice import EngineChoice
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.likelihood.laplace.importance import LaplaceCheck, check_laplace
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._inference.likelihood.leave_one_out import leave_one_out
from physmle._inference.prediction.posterior import LeftOut, Posterior, Result
from physmle._inference.prediction.predictive import FamilyPredictive
from physmle._inference.problem import Problem
from physmle._numerics.arrays import Array


class LaplacePosterior(Posterior):
    """The Gaussian approximation of the posterior at its mode, which is the posterior of the working data."""

    def leave_one_out(self) -> LeftOut:
        """Predicts each observation from the working data of all the others."""
        responses = self.problem.observations.responses
        assert responses is not None

        def predict(evaluation: LaplaceEvaluation) -> LeftOut:
            working = evaluation.working
            assert working is not None
            residuals, deviations = leave_one_out(evaluation)
            members = np.flatnonzero(~np.isnan(residuals))
            means = (working.values - residuals)[members]
            variances = np.maximum(deviations**2 - working.variances, 0)[members]
            return LeftOut(members, FamilyPredictive(means, variances, responses[members], self.values))

        return self._at_mode(predict)

    def noise_variances(self) -> Array:
        def variances(evaluation: LaplaceEvaluation) -> Array:
            assert evaluation.working is not None
            return evaluation.working.variances

        return self._at_mode(variances)

    def check_approximation(self) -> LaplaceCheck:
        return self._at_mode(lambda evaluation: check_laplace(evaluation, self.problem.method.seed))

    def _at_mode(self, work: Callable[[LaplaceEvaluation], Result]) -> Result:
        def checked(evaluation: Evaluation) -> Result:
            assert isinstance(evaluation, LaplaceEvaluation)
            return work(evaluation)

        return self.with_evaluation(checked)


def posterior_of(problem: Problem, values: Values, engines: EngineChoice, free: Sequence[str]) -> Posterior:
    """Returns the exact posterior for Gaussian data, and else its Laplace approximation."""
    kind = Posterior if problem.is_gaussian else LaplacePosterior
    return kind(problem, values, engines, free)
