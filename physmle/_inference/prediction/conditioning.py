"""Ties targets to the data through one joint signal, and kriges each replicate from its own data."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.prediction.kriging import Coefficients, KnownData, Kriging
from physmle._inference.prediction.targets import Moments, Sampling, Targets, sampled_outputs
from physmle._inference.problem import Problem
from physmle._numerics.arrays import Array
from physmle._numerics.streams import KrigingStream, Stream
from physmle._observations.operator import ObservationOperator

# A sampled standard deviation then has a standard error of 1.1%. Up to as many targets, exact
# ones cost no more.
SAMPLES = 4000
# For a nonlinear output, each of which is evaluated on its own.
_NONLINEAR_SAMPLES = 2000


@dataclass(frozen=True)
class KrigedPart:
    """Some targets that are conditioned on the same data: their indices, their replicate, their kriging."""

    members: Array
    replicate: int
    kriging: Kriging


class ConditionedTargets:
    """The joint posterior of some targets, on the mesh. Every rank must call each method.

    Args:
        problem: The model and its data.
        evaluation: Their factored covariance.
        targets: What to predict.
        operator: The targets' observation operator.
    """

    def __init__(
        self, problem: Problem, evaluation: Evaluation, targets: Targets, operator: ObservationOperator
    ) -> None:
        self._evaluation = evaluation
        self._shape = targets.shape
        self._is_local = targets.local_nodes is not None
        self._has_cheap_draws = problem.discretised.has_cheap_draws
        self._design = operator.design
        self._replicates = np.repeat(targets.replicates(problem.observations.measurements), self._shape[1])
        unlinearised = sampled_outputs(problem)
        self._is_nonlinear = abs(operator.matrix) @ np.isin(operator.sites.outputs, unlinearised) > 0

        data_sites = problem.observations.model_sites
        # Replicates often share their places, and the model needs each only once.
        new_sites, index = operator.sites.distinct()
        matrix = operator.matrix
        shape = (matrix.shape[0], len(data_sites) + len(new_sites))
        columns = len(data_sites) + index[matrix.indices]
        self._matrix = scipy.sparse.csr_array((matrix.data, columns, matrix.indptr), shape)
        local_sites = len(new_sites) if self._is_local else 0
        process = problem.discretised.process(data_sites + new_sites, unlinearised, local_sites)
        self._joint = evaluation.joint_signal(process)

    def moments(self, sampling: Sampling) -> Moments:
        """Returns the means and variances. Those of nonlinear targets come from conditional draws."""
        mean, variance, samples = self._linear_moments(sampling)
        for part in self._parts(self._is_nonlinear):
            samples = sampling.samples or (SAMPLES if self._is_local else _NONLINEAR_SAMPLES)
            seed = [sampling.seed, part.replicate]
            generator = np.random.default_rng([*seed, KrigingStream.NONLINEAR_MOMENTS])
            noise = generator.standard_normal((self._design.shape[1], samples))
            blocks = part.kriging.nonlinear_draws(seed, noise)
            mean[part.members], variance[part.members] = _sample_moments(blocks)
        error = self._evaluation.error
        return Moments(mean.reshape(self._shape), variance.reshape(self._shape), samples, error)

    def draws(self, count: int, seed: int) -> Array:
        """Returns conditional draws, by place, output and draw."""
        draws = np.empty((len(self._design), count))
        generator = np.random.default_rng([seed, Stream.REGRESSION_DRAWS])
        noise = generator.standard_normal((self._design.shape[1], count))
        for part in self._parts(~self._is_nonlinear):
            draws[part.members] = part.kriging.draws([seed, part.replicate], noise)
        for part in self._parts(self._is_nonlinear):
            draws[part.members] = np.hstack(list(part.kriging.nonlinear_draws([seed, part.replicate], noise)))
        return draws.reshape(*self._shape, count)

    def covariance_times(self, block: Array) -> Array:
        """Multiplies a block by the posterior covariance of the targets, which must be linear."""
        assert not self._is_nonlinear.any()
        product = np.empty(block.shape)
        regression_errors = np.empty(self._design.shape)
        for part in self._parts(~self._is_nonlinear):
            product[part.members] = part.kriging.signal_covariance_times(block[part.members])
            regression_errors[part.members] = part.kriging.regression_errors
        return product + regression_errors @ (regression_errors.T @ block)

    def _linear_moments(self, sampling: Sampling) -> tuple[Array, Array, int]:
        """Returns flat means and variances, unset at nonlinear targets, and the number of simulations."""
        mean = np.empty(len(self._design))
        variance = np.empty(len(self._design))
        samples = 0
        for part in self._parts(~self._is_nonlinear):
            kriging = part.kriging
            part_variance = kriging.direct_variance()
            # Exact variances take one target after another, which ranks with different targets cannot do.
            prefers_samples = sampling.samples or self._is_local or len(part.members) > SAMPLES
            if part_variance is None and self._has_cheap_draws and prefers_samples:
                samples = sampling.samples or SAMPLES
                part_variance = kriging.sampled_variance(samples, [sampling.seed, part.replicate])
            mean[part.members] = kriging.mean
            variance[part.members] = kriging.exact_variance() if part_variance is None else part_variance
        return mean, variance, samples

    def _parts(self, is_wanted: Array) -> Iterator[KrigedPart]:
        """Yields the kriging of the wanted targets, one replicate at a time."""
        evaluation = self._evaluation
        root = np.linalg.cholesky(evaluation.coefficient_covariance)
        coefficients = Coefficients(evaluation.coefficients, root)
        for replicate in np.unique(self._replicates[is_wanted]).tolist():
            members = np.flatnonzero(is_wanted & (self._replicates == replicate))
            data = KnownData.of_replicate(evaluation, replicate)
            yield KrigedPart(members, replicate, self._kriging(members, data, coefficients))

    def _kriging(self, members: Array, data: KnownData, coefficients: Coefficients) -> Kriging:
        return Kriging(self._joint, data, coefficients, self._matrix[members], self._design[members])


def _sample_moments(blocks: Iterator[Array]) -> tuple[Array, Array]:
    """Returns the mean and the variance of each row over all columns of some blocks of draws."""
    origin = None
    count = 0
    total = np.zeros(())
    squares = np.zeros(())
    for block in blocks:
        origin = block[:, :1] if origin is None else origin  # sums about a draw lose no digits
        count += block.shape[1]
        total = total + (block - origin).sum(axis=1)
        squares = squares + ((block - origin) ** 2).sum(axis=1)
    assert origin is not None
    return origin[:, 0] + total / count, (squares - total**2 / count) / (count - 1)
