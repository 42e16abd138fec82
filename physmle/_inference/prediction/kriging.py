"""Universal kriging: predicts linear combinations of a signal, given one replicate's observations.

With c the covariance of a target with the data, and x its row of the regression,

    mean = prior mean + xᵀβ + cᵀ K⁻¹ r
    variance = prior variance - cᵀ K⁻¹ c + uᵀ (Xᵀ K⁻¹ X)⁻¹ u,    u = x - Xᵀ K⁻¹ c

See :cite:t:`cressie`, section 3.4. Draws follow Matheron's rule: a prediction error is a draw from the prior,
less the prediction from that draw's own data.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse

from physmle._covariance.observed import BLOCK_WIDTH, Covariance, ProductCount, column_blocks
from physmle._covariance.operator import LinearisedSignal, Signal
from physmle._engines.interface import LatentFactor
from physmle._engines.probes.accuracy import passes_spot_check
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.prediction.solved_draws import DrawTally, SolvedDraws
from physmle._messages.progress import with_bar
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._numerics.streams import KrigingStream, generators
from physmle._runtime.team import current_team

# The most numbers in a block of values at the sites, unless it would then have too few columns.
_BLOCK_ENTRIES = 2**22
_NARROWEST = 4
# Each solver group solves the full model for so many draws between two reports of progress.
_SOLVED_AT_ONCE = 16


@dataclass(frozen=True)
class Coefficients:
    """The regression's estimate β, and a lower-triangular root of its covariance (Xᵀ K⁻¹ X)⁻¹."""

    values: Array
    root: Array


@dataclass(frozen=True)
class KnownData:
    """The n observations that a prediction is conditioned on.

    Attributes:
        covariance: Their covariance K.
        solve: Multiplies a block by K⁻¹.
        weights: K⁻¹ r, where r is the data less their mean and their regression.
        solved_design: K⁻¹ X.
        latent_factor: The factor of K, if it can give all kriging variances at once.
        is_known: A mask of the observations to which `solve` gives weight; None if that is all of them.
    """

    covariance: Covariance
    solve: Callable[[Array], Array]
    weights: Array
    solved_design: Array
    latent_factor: LatentFactor | None = None
    is_known: Array | None = None

    @staticmethod
    def of_replicate(evaluation: Evaluation, replicate: int) -> "KnownData":
        """Returns the data of one replicate. A replicate that was not measured has none."""
        if replicate not in evaluation.likelihood.observations.replicates:
            any_signal = evaluation.signals[0]
            no_rows = scipy.sparse.csr_array((0, len(any_signal.mean)))
            covariance = Covariance(any_signal, np.zeros(0), {}, no_rows, ProductCount())
            return KnownData(covariance, np.copy, np.zeros(0), evaluation.solved_design[:0])
        group, members = evaluation.of_replicate(replicate)
        return KnownData(
            group.covariance,
            group.factor.solve,
            evaluation.weights[members],
            evaluation.solved_design[members],
            group.factor if isinstance(group.factor, LatentFactor) else None,
        )


class Kriging:
    """The distribution of t targets, given some data. Every rank must call each method.

    Args:
        joint: The signal at the data's sites, followed by the targets' sites.
        data: What is known.
        coefficients: The fitted regression.
        operator: Each target as a combination of the joint signal's sites; shape (t, sites).
        design: The targets' rows of the regression.

    Attributes:
        mean: The predictions.
        regression_errors: The targets' errors for a unit error along each column of `coefficients.root`.
            Times its own transpose, it is what the estimated regression adds to their covariance.
    """

    def __init__(
        self,
        joint: Signal,
        data: KnownData,
        coefficients: Coefficients,
        operator: SparseMatrix,
        design: Array,
    ) -> None:
        self._joint = joint
        self._data = data
        self._operator = operator
        self._coefficients = coefficients
        self._design = design
        self._team = current_team()
        self._data_in_joint = on_joint_sites(joint, data.covariance)
        self._solved_regression = data.solved_design @ coefficients.root
        products = self._cross_covariance_times(np.column_stack([data.weights, data.solved_design]))
        self.mean = operator @ joint.mean + design @ coefficients.values + products[:, 0]
        self.regression_errors = (design - products[:, 1:]) @ coefficients.root

    def predictions(self, weights: Array, coefficients: Array) -> Array:
        """Predicts from other data with a mean of zero, given blocks of their weights and coefficients."""
        return self._design @ coefficients + self._cross_covariance_times(weights)

    def direct_variance(self) -> Array | None:
        """Returns the variances from an engine that has all at once; None if it has not, or rounds badly."""
        factor = self._data.latent_factor
        variance = None if factor is None else factor.variances(self._joint, self._operator)
        if variance is None:
            return None
        variance = np.maximum(variance, 0) + (self.regression_errors**2).sum(axis=1)
        return variance if passes_spot_check(variance, self.exact_variance) else None

    def exact_variance(self, indices: Array | None = None) -> Array:
        """Returns the variances of all targets, or of those at some indices, at two products with K each.

        It uses cᵀ K⁻¹ c ≈ 2 wᵀc - wᵀ K w, in which the error of the kriging weights w enters squared.
        """
        indices = np.arange(len(self.mean)) if indices is None else indices
        variance = (self.regression_errors[indices] ** 2).sum(axis=1)
        for part in with_bar(self._narrow_blocks(len(indices)), "standard deviations"):
            prior, cross = prior_covariances(self._data_in_joint, self._operator[indices[part]])
            weights = self._data.solve(cross)
            explained = 2 * cross - self._team.map_columns(self._data.covariance.apply, weights)
            variance[part] += np.maximum(prior - np.einsum("nc,nc->c", weights, explained), 0)
        return variance

    def sampled_variance(self, samples: int, seed: Sequence[int]) -> Array:
        """Estimates the variances from simulated errors, at about the same cost for any number of targets."""
        squares = np.zeros(len(self.mean))
        for part in with_bar(self._blocks(samples), "standard deviations"):
            errors = self._errors(range(samples)[part], [*seed, KrigingStream.VARIANCES])
            squares += (errors**2).sum(axis=1)
        return (self.regression_errors**2).sum(axis=1) + squares / samples

    def signal_covariance_times(self, block: Array) -> Array:
        """Multiplies a block by the targets' posterior covariance, as if the regression were known."""
        size = len(self._data_in_joint)

        def prior_products(columns: Array) -> Array:
            product = self._joint.apply(self._operator.T @ columns)
            return np.vstack([self._data_in_joint.observe(product), self._operator @ product])

        products = self._team.map_nonempty_columns(prior_products, block, size + len(self.mean))
        return products[size:] - self._cross_covariance_times(self._data.solve(products[:size]))

    def draws(self, seed: Sequence[int], regression_noise: Array) -> Iterator[Array]:
        """Yields blocks of conditional draws, one draw for each column of `regression_noise`.

        That noise is standard normal, with a row for each coefficient. All replicates share the regression,
        so they must get the same.
        """
        count = regression_noise.shape[1]
        for part in with_bar(self._narrow_blocks(count), "draws"):
            draws = self._errors(range(count)[part], [*seed, KrigingStream.DRAWS])
            draws += self.mean[:, None]
            draws += self.regression_errors @ regression_noise[:, part]
            yield draws

    def nonlinear_draws(self, seed: Sequence[int], regression_noise: Array) -> Iterator[Array]:
        """Yields blocks of conditional draws of outputs that are not linearised.

        The fields are conditioned, and the outputs are then evaluated. That is exact if the data and the PDEs
        are linear. With the arguments of `draws`, both show the same fields.
        """
        joint = self._joint
        assert isinstance(joint, LinearisedSignal)
        count = regression_noise.shape[1]
        stream = [*seed, KrigingStream.DRAWS]

        def evaluate(columns: Array) -> Array:
            """Takes the draws' numbers in the first row, and their kriging weights below."""
            loads = self._data_in_joint.to_sites(columns[1:])
            return self._operator @ joint.outputs_of_draws(generators(stream, columns[0]), loads)

        for part in with_bar(self._narrow_blocks(count), "draws"):
            numbers = np.arange(count)[part]
            weights = self._weights_of_draws(regression_noise, numbers, stream)
            yield self._team.map_nonempty_columns(evaluate, np.vstack([numbers, weights]), len(self.mean))

    def solved_draws(self, seed: Sequence[int], regression_noise: Array, tally: DrawTally) -> Iterator[Array]:
        """Yields blocks of conditional draws of the full nonlinear model, and counts them in `tally`."""
        data = self._data
        is_known = np.ones(len(data.covariance), bool) if data.is_known is None else data.is_known
        solved = SolvedDraws(self._data_in_joint, data.solve, is_known, self._operator, tally)
        count = regression_noise.shape[1]
        for part in with_bar(self._narrow_blocks(count, _SOLVED_AT_ONCE), "draws"):
            draws = solved.draws(
                np.arange(count)[part], seed, partial(self._weights_of_draws, regression_noise)
            )
            errors = self._coefficients.root @ regression_noise[:, part]
            yield draws + self._design @ (self._coefficients.values[:, None] + errors)

    def _weights_of_draws(self, regression_noise: Array, numbers: Array, stream: Sequence[int]) -> Array:
        """Returns the kriging weights that condition each of some numbered draws of the prior."""
        data, _ = self._prior_draws(numbers, stream)
        weights = self._data.weights[:, None] - self._data.solve(data)
        return weights - self._solved_regression @ regression_noise[:, numbers]

    def _errors(self, numbers: range, stream: Sequence[int]) -> Array:
        """Returns simulated prediction errors, one column for each of the draws' numbers."""
        data, targets = self._prior_draws(numbers, stream)
        return targets - self._cross_covariance_times(self._data.solve(data))

    def _prior_draws(self, numbers: range | Array, stream: Sequence[int]) -> tuple[Array, Array]:
        """Returns joint draws of the noisy data and of the targets, about their means."""
        size = len(self._data_in_joint)

        def simulate(local_numbers: Array) -> Array:
            sources = generators(stream, local_numbers[0])
            signal = self._joint.draw(sources)
            return np.vstack(
                [self._data_in_joint.noisy_observations(signal, sources), self._operator @ signal]
            )

        drawn = self._team.map_nonempty_columns(
            simulate, np.array([numbers], dtype=float), size + len(self.mean)
        )
        return drawn[:size], drawn[size:]

    def _cross_covariance_times(self, block: Array) -> Array:
        """Multiplies a block by the prior covariance of the targets with the data."""

        def product(columns: Array) -> Array:
            return self._operator @ self._joint.apply(self._data_in_joint.to_sites(columns))

        return self._team.map_nonempty_columns(product, block, self._operator.shape[0])

    def _blocks(self, count: int) -> list[slice]:
        return column_blocks(count, BLOCK_WIDTH * self._team.group_count)

    def _narrow_blocks(self, count: int, widest: int = BLOCK_WIDTH) -> list[slice]:
        """Cuts columns into blocks that are narrower for a larger map, to bound the memory. Collective."""
        sites = max(self._team.gather(len(self._joint.mean)))
        width = int(np.clip(_BLOCK_ENTRIES // sites, _NARROWEST, widest))
        return column_blocks(count, width * self._team.group_count)


def prior_covariances(data: Covariance, operator: SparseMatrix) -> tuple[Array, Array]:
    """Returns the prior variances of a few targets, and their covariances with the data. Collective.

    Args:
        data: The data's covariance, as a part of the joint signal.
        operator: Each target as a combination of that signal's sites.
    """

    def stacked(columns: Array) -> Array:
        product = data.signal.apply(columns) if columns.size else columns
        return np.vstack([np.einsum("nc,nc->c", columns, product), data.observe(product)])

    covariances = current_team().map_columns(stacked, operator.T.toarray())
    return covariances[0], covariances[1:]


def on_joint_sites(joint: Signal, covariance: Covariance) -> Covariance:
    """Returns the data's covariance on a joint signal, with zero columns in P for the targets' sites."""
    operator = covariance.operator
    if operator is None:
        operator = scipy.sparse.eye_array(len(covariance), format="csr")
    shape = (len(covariance), len(joint.mean))
    widened = scipy.sparse.csr_array((operator.data, operator.indices, operator.indptr), shape=shape)
    return Covariance(joint, covariance.noise, {}, widened, covariance.count)
