"""The skew of the posterior at any target, from a fixed number of solves.

To first order, a target t has the third cumulant Σᵢ (Σ_ti aᵢ)³. Here Σ_ti is its posterior covariance with
the η of measurement i, and aᵢ is the cube root of the third derivative of that measurement's log-density.
Each term alone would cost a solve. But the cube falls off fast with distance, so measurements that lie far
apart share one: they get the same colour, and each a random cube root of unity as a factor. The cube of their
sum then has the right expectation. Neighbours that each say very little are merged first.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._inference.prediction.conditioning import ConditionedTargets
from physmle._inference.prediction.expectation_propagation import Matched
from physmle._inference.prediction.solved_draws import DrawTally
from physmle._inference.prediction.targets import Moments, Sampling, Targets
from physmle._inference.problem import Problem
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream
from physmle._observations.model import ObservationModel

_COLOURS = 32
_COLUMNS_AT_ONCE = 16
# Neighbours are merged until they typically have this much leverage together.
_MERGED_LEVERAGE = 0.03


class SkewProbes:
    """Working data whose kriging predictions give a third cumulant. Every rank must call each method."""

    def __init__(self, evaluation: LaplaceEvaluation, matched: Matched) -> None:
        self._evaluation = evaluation
        self._variances = matched.variances
        likelihood = evaluation.likelihood
        leverages = evaluation.working_weights * matched.variances
        mean_leverage = likelihood.team.gather(float(leverages.mean()))[0]
        cluster_size = 2 ** int(np.log2(max(_MERGED_LEVERAGE / mean_leverage, 1)))
        clusters = _ranks_in_space(likelihood.observations) // cluster_size
        self._colours = clusters % _COLOURS
        self._loads = _cube_roots(matched.third_cumulants / matched.variances**3, clusters)

    @cached_property
    def solved(self) -> tuple[Array, Array]:
        """Their kriging weights and coefficients. Each colour has a real and an imaginary column."""
        return self._evaluation.projected_solve(
            self._by_colour(self._loads / self._evaluation.working_weights)
        )

    def left_out_cumulants(self, left_out_variances: Array) -> Array:
        """Returns the third cumulant of each measurement's η given the other data, for those variances."""
        weights = self._evaluation.working_weights
        without_own_terms = self._by_colour(self._loads * (1 / weights - self._variances))
        predictions = without_own_terms - self.solved[0] / weights[:, None]
        return _third_cumulants(predictions) * (left_out_variances / self._variances) ** 3

    def _by_colour(self, numbers: Array) -> Array:
        """Puts a complex number for each measurement into the two columns of its colour."""
        columns = np.zeros((len(numbers), self._colours.max() + 1), complex)
        columns[np.arange(len(numbers)), self._colours] = numbers
        return columns.view(float)


class SkewedTargets(ConditionedTargets):
    """Targets whose moments have a third cumulant."""

    def __init__(
        self, problem: Problem, evaluation: Evaluation, targets: Targets, probes: SkewProbes
    ) -> None:
        super().__init__(problem, evaluation, targets, targets.operator(problem))
        self._probes = probes

    def moments(self, sampling: Sampling, tally: DrawTally) -> Moments:
        moments = super().moments(sampling, tally)
        cumulants = np.zeros(moments.mean.size)
        for group in self._groups(~self._is_nonlinear):
            weights, coefficients = self._probes.solved
            has_data = len(group.data.weights) > 0
            weights = weights[self._evaluation.of_replicate(group.replicate)[1]] if has_data else weights[:0]
            kriging = self._kriging(group)
            for start in range(0, weights.shape[1], _COLUMNS_AT_ONCE):
                columns = slice(start, start + _COLUMNS_AT_ONCE)
                predictions = kriging.predictions(weights[:, columns], coefficients[:, columns])
                cumulants[group.members] += _third_cumulants(predictions)
        return replace(moments, third_cumulant=cumulants.reshape(moments.mean.shape))


def _third_cumulants(predictions: Array) -> Array:
    """Returns what some colours add to each target's third cumulant, given the predictions of their data."""
    real = predictions[:, 0::2]
    imaginary = predictions[:, 1::2]
    return (real * (real**2 - 3 * imaginary**2)).sum(axis=1)


def _cube_roots(third_derivatives: Array, clusters: Array) -> Array:
    """Returns a cube root of each cluster's sum, shared out among its measurements."""
    sizes = np.abs(third_derivatives) + np.finfo(float).tiny
    shares = sizes / np.bincount(clusters, sizes)[clusters]
    roots = np.cbrt(np.bincount(clusters, third_derivatives))
    turns = np.random.default_rng([0, Stream.SKEW_PROBES]).integers(3, size=len(roots))
    return shares * (roots * np.exp(2j * np.pi / 3 * turns))[clusters]


def _ranks_in_space(observations: ObservationModel) -> Array:
    """Numbers the observations along a curve through space, one replicate and one output after another.

    The numbers do not depend on the order of the data's rows.
    """
    positions = observations.centres.positions()
    series = observations.replicates * len(observations.outputs) + observations.columns
    canonical = np.lexsort([observations.values, *positions.T, series])
    # Rounding keeps a change of unit from breaking ties in another way.
    scaled = np.round((positions - positions.min(axis=0)) / (np.ptp(positions, axis=0).max() or 1), 9)
    tree = KDTree(np.column_stack([scaled, 2 * series])[canonical], leafsize=1)
    return np.argsort(canonical[tree.indices])
