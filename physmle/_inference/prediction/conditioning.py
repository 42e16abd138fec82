"""Ties targets to the data through a joint signal, and kriges each replicate from its own data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from physmle._covariance.operator import LinearisedSignal, Signal
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.prediction.kriging import Coefficients, KnownData, Kriging
from physmle._inference.prediction.solved_draws import DrawTally
from physmle._inference.prediction.targets import (
    Moments,
    Sampling,
    Targets,
    needs_solved_draws,
    sampled_outputs,
)
from physmle._inference.problem import Problem
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._numerics.streams import KrigingStream, Stream
from physmle._observations.operator import ObservationOperator
from physmle._runtime.team import current_team

# A sampled standard deviation then has a standard error of 1.1%. Up to as many targets, exact
# ones cost no more.
SAMPLES = 4000
# For a nonlinear output or response, which is evaluated in each draw.
NONLINEAR_SAMPLES = 2000
# For a nonlinear model, which is solved several times for each draw.
SOLVED_SAMPLES = 200


@dataclass(frozen=True)
class TargetGroup:
    """Some targets that are conditioned on the same data, by their indices among all targets."""

    members: Array
    replicate: int
    data: KnownData


@dataclass(frozen=True)
class DrawBlock:
    """The `values` of some targets in some draws, by their indices `members` and the draws' `numbers`."""

    members: Array
    numbers: range
    values: Array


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
        root = np.linalg.cholesky(evaluation.coefficient_covariance)
        self._coefficients = Coefficients(evaluation.coefficients, root)
        self._replicates = np.repeat(targets.replicates(problem.observations.measurements), self._shape[1])
        sampled = sampled_outputs(problem)
        self._is_nonlinear = abs(operator.matrix) @ np.isin(operator.sites.outputs, sampled) > 0
        # The targets whose moments come from draws, and how many draws of the linearised model those take.
        self._is_sampled = self._is_nonlinear
        self._default_samples = SAMPLES if self._is_local else NONLINEAR_SAMPLES
        self._solves_draws = needs_solved_draws(problem, targets.outputs)
        self._has_forms = bool(set(targets.outputs) & set(problem.discretised.forms))

        data_sites = problem.observations.model_sites
        # Replicates often share their places, and the model needs each only once.
        new_sites, index = operator.sites.distinct()
        matrix = operator.matrix
        shape = (matrix.shape[0], len(data_sites) + len(new_sites))
        columns = len(data_sites) + index[matrix.indices]
        self._matrix = scipy.sparse.csr_array((matrix.data, columns, matrix.indptr), shape)
        local_sites = len(new_sites) if self._is_local else 0
        unlinearised = set(sampled) - set(problem.observations.outputs)
        self._process = problem.discretised.process(data_sites + new_sites, unlinearised, local_sites)
        self._last_joint: tuple[int, Signal] | None = None

    def moments(self, sampling: Sampling, tally: DrawTally) -> Moments:
        """Returns the means and variances. Those of nonlinear targets come from conditional draws."""
        mean, variance, samples = self._linear_moments(sampling)
        for group in self._groups_to_draw(self._is_sampled):
            samples = sampling.count(SOLVED_SAMPLES if self._solves_draws else self._default_samples)
            seed = [sampling.seed, group.replicate]
            generator = np.random.default_rng([*seed, KrigingStream.NONLINEAR_MOMENTS])
            noise = generator.standard_normal((self._design.shape[1], samples))
            blocks = self._draws(group, seed, noise, tally)
            mean[group.members], variance[group.members] = _sample_moments(blocks)
        error = self._evaluation.error
        return Moments(mean.reshape(self._shape), variance.reshape(self._shape), samples, error)

    def total_moments(self, weights: SparseMatrix) -> tuple[Array, Array]:
        """Returns the exact means and variances of weighted sums of the targets, which must be linear.

        Replicates are independent but for the regression, so each adds its own variance to a sum.
        """
        assert not self._is_sampled.any()
        mean = np.zeros(weights.shape[0])
        variance = np.zeros(len(mean))
        regression_errors = np.zeros((len(mean), self._design.shape[1]))
        by_target = weights.tocsc()
        for group in self._groups(~self._is_sampled):
            group_weights = by_target[:, group.members].tocsr()
            sums = np.flatnonzero(np.diff(group_weights.indptr))
            if not len(sums):
                continue
            kriging = self._kriging(group, group_weights[sums])
            mean[sums] += kriging.mean
            variance[sums] += kriging.exact_variance() - (kriging.regression_errors**2).sum(axis=1)
            regression_errors[sums] += kriging.regression_errors
        return mean, np.maximum(variance, 0) + (regression_errors**2).sum(axis=1)

    def draw_blocks(self, count: int, seed: int, tally: DrawTally) -> Iterator[DrawBlock]:
        """Yields `count` conditional draws of every target, in blocks that are small enough to hold."""
        generator = np.random.default_rng([seed, Stream.REGRESSION_DRAWS])
        noise = generator.standard_normal((self._design.shape[1], count))
        for group in self._groups_to_draw(np.ones(len(self._design), bool)):
            done = 0
            for values in self._draws(group, [seed, group.replicate], noise, tally):
                yield DrawBlock(group.members, range(done, done + values.shape[1]), values)
                done += values.shape[1]

    def covariance_times(self, block: Array) -> Array:
        """Multiplies a block by the posterior covariance of the targets, which must be linear."""
        assert not self._is_sampled.any()
        product = np.empty(block.shape)
        regression_errors = np.empty(self._design.shape)
        for group in self._groups(~self._is_sampled):
            kriging = self._kriging(group)
            product[group.members] = kriging.signal_covariance_times(block[group.members])
            regression_errors[group.members] = kriging.regression_errors
        return product + regression_errors @ (regression_errors.T @ block)

    def _draws(
        self, group: TargetGroup, seed: list[int], regression_noise: Array, tally: DrawTally
    ) -> Iterator[Array]:
        """Yields blocks of draws of a group's targets, in the cheapest way that is right for them."""
        if self._solves_draws:
            return self._kriging(group, needs_fields=True).solved_draws(seed, regression_noise, tally)
        if self._is_nonlinear[group.members].any():
            return self._kriging(group, needs_fields=True).nonlinear_draws(seed, regression_noise)
        return self._kriging(group).draws(seed, regression_noise)

    def _joint_of(self, replicate: int) -> Signal:
        """Returns a replicate's signal at the data's and the targets' sites. Only the last one is kept."""
        key = 0 if self._evaluation.shares_signal else replicate
        if self._last_joint is None or self._last_joint[0] != key:
            self._last_joint = key, self._evaluation.joint_signal(self._process, replicate)
        return self._last_joint[1]

    @cached_property
    def _joint_with_fields(self) -> Signal:
        with current_team().together():
            return self._process.at(self._evaluation.values)

    def _linear_moments(self, sampling: Sampling) -> tuple[Array, Array, int]:
        """Returns flat means and variances, unset at sampled targets, and the number of simulations."""
        mean = np.empty(len(self._design))
        variance = np.empty(len(self._design))
        samples = 0
        for group in self._groups(~self._is_sampled):
            kriging = self._kriging(group)
            # A form reads so many nodes that it would fill a sparse inverse.
            group_variance = None if self._has_forms else kriging.direct_variance()
            # Exact variances take one target after another, which ranks with different targets cannot do.
            prefers_samples = sampling.samples or self._is_local or len(group.members) > SAMPLES
            if group_variance is None and self._has_cheap_draws and prefers_samples:
                samples = sampling.count(SAMPLES)
                group_variance = kriging.sampled_variance(samples, [sampling.seed, group.replicate])
            mean[group.members] = kriging.mean
            variance[group.members] = kriging.exact_variance() if group_variance is None else group_variance
        return mean, variance, samples

    def _groups(self, is_wanted: Array) -> Iterator[TargetGroup]:
        """Yields the wanted targets with their data, one replicate at a time."""
        for replicate in np.unique(self._replicates[is_wanted]).tolist():
            members = np.flatnonzero(is_wanted & (self._replicates == replicate))
            yield TargetGroup(members, replicate, KnownData.of_replicate(self._evaluation, replicate))

    def _groups_to_draw(self, is_wanted: Array) -> Iterator[TargetGroup]:
        """Yields the wanted targets in groups, each of which `_draws` can draw in one way."""
        if self._solves_draws:
            yield from self._groups(is_wanted)
        else:
            yield from self._groups(is_wanted & ~self._is_nonlinear)
            yield from self._groups(is_wanted & self._is_nonlinear)

    def _kriging(
        self, group: TargetGroup, weights: SparseMatrix | None = None, needs_fields: bool = False
    ) -> Kriging:
        """Kriges a group's targets, or else weighted sums of them.

        With `needs_fields`, the joint signal has the model's fields, which a state-space form has not.
        """
        joint = self._joint_of(group.replicate)
        if needs_fields and not isinstance(joint, LinearisedSignal):
            joint = self._joint_with_fields
        matrix = self._matrix[group.members]
        design = self._design[group.members]
        if weights is not None:
            matrix = weights @ matrix
            design = weights @ design
        return Kriging(joint, group.data, self._coefficients, matrix, design)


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
