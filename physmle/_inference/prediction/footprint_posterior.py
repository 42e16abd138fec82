"""The posterior for counts and other responses that were measured over lines, areas or periods.

The mode is smooth within a footprint, and the true field is not. Its variation raises the mean of exp(η), so
the linearised model alone would predict more than was counted. Two steps mend that:

- The mean of what the linearisation leaves out becomes an offset of each measurement.
- Each conditional draw is corrected for the rest, so that its own integrals honour the data.

All predictions come from such draws.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from physmle._covariance.observed import column_blocks
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.likelihood.laplace.footprints import LinearisedOverFootprints, TangentMap
from physmle._inference.likelihood.laplace.importance import LaplaceCheck, check_laplace, posterior_draws
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._inference.prediction.conditioning import ConditionedTargets, TargetGroup
from physmle._inference.prediction.kriging import Kriging
from physmle._inference.prediction.laplace_posterior import LaplacePosterior
from physmle._inference.prediction.solved_draws import DrawTally
from physmle._inference.prediction.targets import Targets
from physmle._inference.problem import Problem
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._observations.linked_footprints import LinkedQuadrature
from physmle._observations.sites import selection
from physmle._runtime.team import current_team

_OFFSET_DRAWS = 96
_SAMPLES = 1000
_MOST_CORRECTIONS = 12
# A draw's corrections end when it misses the data by this share of their noise, as a root mean square.
_MISFIT = 0.15
# What the likelihood may leave out, as a share of the variance in the directions that the data see.
_UNMODELLED_VARIANCE = 0.3


class FootprintPosterior(LaplacePosterior):
    """The posterior of data whose means are integrals of a response."""

    @property
    def sampled_outputs(self) -> list[str]:
        return list(
            dict.fromkeys([*self.problem.observations.outputs, *self.problem.discretised.output_names])
        )

    def default_samples(self, outputs: Sequence[str]) -> int:
        return min(super().default_samples(outputs), _SAMPLES)

    def coefficients(self, estimates: Array) -> Array:
        """Returns the coefficients' posterior means, since the mode absorbs the variation in footprints."""
        return self.with_evaluation(lambda evaluation: evaluation.coefficients)

    def check_approximation(self) -> LaplaceCheck:
        """Checks the family's approximation, and warns if the variation within footprints biases the fit."""

        def check(mode: LaplaceEvaluation) -> LaplaceCheck:
            of_family = check_laplace(mode, self.problem.method.seed)
            remainders = _remainders(mode, _OFFSET_DRAWS // 4)
            unmodelled = float(np.mean(remainders * mode.projected_solve(remainders)[0]))
            if unmodelled <= _UNMODELLED_VARIANCE:
                return of_family
            text = (
                "the response varies so much within the lines, areas or periods that the likelihood misses "
                f"their means by {np.sqrt(unmodelled):.2g} of the model's own standard deviations. "
                "Predictions allow for that, but estimates may be biased"
            )
            return replace(of_family, notices=[*of_family.notices, Notice(Code.APPROXIMATION, text)])

        return self._at_mode(check)

    def _before_matching(self, mode: LaplaceEvaluation) -> None:
        offsets = mode.linear_map.offsets + _remainders(mode, _OFFSET_DRAWS).mean(axis=1)
        mode.linear_map = replace(mode.linear_map, offsets=offsets)
        mode.replace_working_data(mode.working_values, None)

    def _condition(self, evaluation: Evaluation, targets: Targets) -> ConditionedTargets:
        return _CorrectedTargets(self.problem, evaluation, targets)


def _remainders(mode: LaplaceEvaluation, count: int) -> Array:
    """Returns what the linearisation leaves out of each measurement's predictor, in some posterior draws."""
    linearisation = mode.linearisation
    assert isinstance(linearisation, LinearisedOverFootprints)
    blocks = [posterior_draws(mode, range(count)[part], seed=0) for part in column_blocks(count, 32)]
    return np.hstack([linearisation.remainders(mode, draws) for draws in blocks])


class _CorrectedTargets(ConditionedTargets):
    """Targets whose moments all come from draws that honour the data's integrals."""

    def __init__(self, problem: Problem, evaluation: Evaluation, targets: Targets) -> None:
        super().__init__(problem, evaluation, targets, targets.operator(problem))
        self._points = problem.observations.linked_points
        self._replicate_of_point = problem.observations.replicates[self._points.quadrature.owners]
        self._is_sampled = np.ones(len(self._design), bool)
        self._default_samples = _SAMPLES

    def _draws(
        self, group: TargetGroup, seed: list[int], regression_noise: Array, tally: DrawTally
    ) -> Iterator[Array]:
        if self._solves_draws or self._is_nonlinear[group.members].any():
            return super()._draws(group, seed, regression_noise, tally)
        if not len(group.data.weights):
            return self._kriging(group).draws(seed, regression_noise)
        return self._corrected_draws(group, seed, regression_noise, tally)

    def _corrected_draws(
        self, group: TargetGroup, seed: list[int], regression_noise: Array, tally: DrawTally
    ) -> Iterator[Array]:
        """Draws the targets together with the data's own points, and kriges away what those miss."""
        tangent = self._evaluation.linear_map
        assert isinstance(tangent, TangentMap)
        whole = self._points.quadrature
        is_own_point = self._replicate_of_point == group.replicate
        rows = np.unique(whole.owners[is_own_point])
        quadrature = LinkedQuadrature(whole.counts[rows], whole.weights[is_own_point], whole.links[rows])
        slopes = tangent.slopes[is_own_point]
        offsets = np.asarray(tangent.offsets)[rows, None]
        # The kriging has the replicate's observations in its own order.
        order = np.searchsorted(rows, self._evaluation.of_replicate(group.replicate)[1])

        at_points = selection(self._points.sites[is_own_point], self._matrix.shape[1])
        matrix = scipy.sparse.vstack([self._matrix[group.members], at_points], "csr")
        design = np.vstack([self._design[group.members], self._points.design[is_own_point]])
        kriging = Kriging(self._joint_of(group.replicate), group.data, self._coefficients, matrix, design)
        noise = group.data.covariance.noise[:, None]
        target_count = len(group.members)
        done = 0
        for draws in kriging.draws(seed, regression_noise):
            same_regression = np.zeros((design.shape[1], draws.shape[1]))
            allowed_for = np.zeros((len(rows), draws.shape[1]))
            for corrections in range(_MOST_CORRECTIONS + 1):
                remainders = (quadrature.intercepts(slopes, draws[target_count:]) - offsets)[order]
                misfits = np.sqrt(np.mean((remainders - allowed_for) ** 2 / noise, axis=0))
                misfits = current_team().gather(misfits)[0]
                if corrections == _MOST_CORRECTIONS or misfits.max() < _MISFIT:
                    break
                # A draw that has settled stays as it is, so that it does not depend on the others.
                changes = (remainders - allowed_for) * (misfits >= _MISFIT)
                draws -= kriging.predictions(group.data.solve(changes), same_regression)
                allowed_for += changes
            for number, misfit in enumerate(misfits, done):
                tally.record([*seed, number], has_failed=False, is_misfit=not misfit < 1)
            done += draws.shape[1]
            yield draws[:target_count]
