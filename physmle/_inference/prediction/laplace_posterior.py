"""The posterior for non-Gaussian or censored data.

The likelihood is approximated at the posterior's mode, but a skewed posterior has its mean elsewhere. So the
working data are first changed until their Gaussian posterior has the true means and variances. Each target
then gets a third cumulant too, which matters once a link or a transform takes it to the data's scale.
"""

from collections.abc import Callable

import numpy as np

from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.likelihood.laplace.importance import LaplaceCheck, check_laplace
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._inference.likelihood.leave_one_out import leave_one_out
from physmle._inference.prediction.conditioning import ConditionedTargets
from physmle._inference.prediction.expectation_propagation import match_moments
from physmle._inference.prediction.posterior import LeftOut, Posterior, Result
from physmle._inference.prediction.predictive import FamilyPredictive
from physmle._inference.prediction.skewness import SkewedTargets, SkewProbes
from physmle._inference.prediction.targets import Targets
from physmle._numerics.arrays import Array


class LaplacePosterior(Posterior):
    """The Gaussian posterior of some working data, with the skew of the true one."""

    _skew: SkewProbes | None = None  # of the present evaluation; None if its posterior is normal

    def leave_one_out(self) -> LeftOut:
        """Predicts each observation from the working data of all the others."""
        responses = self.problem.observations.responses
        assert responses is not None

        def predict(evaluation: Evaluation) -> LeftOut:
            working = evaluation.working
            assert working is not None
            residuals, deviations = leave_one_out(evaluation)
            members = np.flatnonzero(~np.isnan(residuals))
            variances = np.maximum(deviations**2 - working.variances, 0)
            predictive = FamilyPredictive(
                (working.values - residuals)[members],
                variances[members],
                responses[members],
                self.values,
                third_cumulants=self._skew.left_out_cumulants(variances)[members] if self._skew else None,
            )
            return LeftOut(members, predictive)

        return self.with_evaluation(predict)

    def noise_variances(self) -> Array:
        def variances(mode: LaplaceEvaluation) -> Array:
            assert mode.working is not None
            return mode.working.variances

        return self._at_mode(variances)

    def loglik(self) -> tuple[float, float]:
        return self._at_mode(lambda mode: (mode.loglik, mode.error))

    def check_approximation(self) -> LaplaceCheck:
        return self._at_mode(lambda mode: check_laplace(mode, self.problem.method.seed))

    def _at_mode(self, work: Callable[[LaplaceEvaluation], Result]) -> Result:
        """Calls `work` with the evaluation at the mode, which is not kept."""
        return self.engines.run(lambda engine: work(self._mode(engine)))[0]

    def _mode(self, engine: str) -> LaplaceEvaluation:
        mode = super()._evaluate(engine)
        assert isinstance(mode, LaplaceEvaluation)
        return mode

    def _evaluate(self, engine: str) -> Evaluation:
        self._skew = None
        evaluation = self._mode(engine)
        if evaluation.likelihood.responses.is_gaussian:
            return evaluation
        self._before_matching(evaluation)
        matched = match_moments(evaluation, evaluation.likelihood.responses, is_at_mode=True)
        self._skew = SkewProbes(evaluation, matched)
        self.notices = matched.notices
        return evaluation

    def _before_matching(self, mode: LaplaceEvaluation) -> None:
        """Makes any other correction of the Gaussian problem at the mode, in place."""

    def _condition(self, evaluation: Evaluation, targets: Targets) -> ConditionedTargets:
        if self._skew is None:
            return super()._condition(evaluation, targets)
        return SkewedTargets(self.problem, evaluation, targets, self._skew)
