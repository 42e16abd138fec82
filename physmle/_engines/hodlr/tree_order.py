"""Adapts a covariance to the HODLR code: in tree order, distributed by rows, and scaled by the noise."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

import numpy as np

from physmle._covariance.observed import BLOCK_WIDTH, Covariance, column_blocks
from physmle._engines.probes.accuracy import ERROR_PROBES, Discrepancy, discrepancy
from physmle._engines.probes.information import SignProbes
from physmle._hodlr.derivative_blocks import TraceTerm
from physmle._hodlr.factor import SymmetricFactor
from physmle._hodlr.low_rank import LowRankFactor
from physmle._hodlr.tree import LEFT, RIGHT, Tree
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream

Root = TypeVar("Root", SymmetricFactor, LowRankFactor)


class OrderedCovariance:
    """The matrix S K S in tree order, where the diagonal S scales the noise variances to one.

    All eigenvalues are then at least one, so an absolute error in this matrix bounds the error relative to
    every eigenvalue of K. Without `by_noise`, S is the identity.

    Methods are collective, and take this rank's rows of a block. The ranks trade those for whole columns, so
    that they share the model's solves.

    Attributes:
        scale: The diagonal of S.
        fingerprint: The signal's product with one fixed vector, which shows if it was only rescaled.
        rounding: The norm of the rounding error in one product.
    """

    def __init__(self, covariance: Covariance, tree: Tree, seed: int, by_noise: bool = True) -> None:
        self._covariance = covariance
        self.tree = tree
        self._position = np.argsort(tree.order)
        # Linearity fails only through rounding and inexact solves, so this pair measures both.
        probe = np.random.default_rng([seed, Stream.ROUNDING_PROBE]).standard_normal((len(covariance), 1))
        image, tripled = tree.team.map_columns(covariance.apply, probe * [1, 3]).T
        self.noise = covariance.noise
        self.fingerprint = image - covariance.noise * probe[:, 0]
        least = 1e-14 * np.sqrt(np.mean(image**2)) or 1.0
        self.scale = 1 / np.sqrt(np.maximum(covariance.noise, least)) if by_noise else np.ones(len(image))
        nonlinearity = np.abs(tripled / 3 - image) + 4 * np.finfo(float).eps * np.abs(image)
        self.rounding = float(np.linalg.norm(self.scale * nonlinearity) * np.sqrt(np.mean(self.scale**2)))

    def to_rows(self, block: Array) -> Array:
        """Returns this rank's rows, in tree order, of a whole block in the data's order."""
        return block[self.tree.order[self.tree.rows]]

    def from_rows(self, rows: Array) -> Array:
        """Gathers all ranks' rows into a whole block in the data's order, the reverse of `to_rows`."""
        return self.tree.team.stack(rows)[self._position]

    def apply(self, block: Array) -> Array:
        """Returns this rank's rows of S K S X."""
        return self._map(lambda columns: [self._covariance.apply(columns)], block, 1)[0]

    def derivatives(self, block: Array, names: Sequence[str]) -> Array:
        """Returns this rank's rows of S K_j S X for each parameter j, shape (p, local rows, m)."""
        return self._map(lambda columns: self._covariance.derivatives(columns, names), block, len(names))

    def noise_derivatives(self, names: Sequence[str]) -> Array:
        """Returns the diagonal that the noise adds to each S K_j S, shape (p, local rows)."""
        by_name = self._covariance.noise_derivatives
        return np.array([self.to_rows(by_name.get(name, 0) * self.scale**2) for name in names])

    def contract(self, term: TraceTerm, names: Sequence[str]) -> Array:
        """Returns for each parameter the inner product of a term's weights with S K_j S times its samples.

        For a term above the leaves, only the entries of K_j between left and right children count.
        """
        tree = self.tree
        totals = np.zeros(len(names))
        masks: list[tuple[Array | float, Array | float]] = [(1.0, 1.0)]
        if term.depth < tree.depth:
            left, right = (tree.on_side(term.depth, side)[self._position, None] for side in (LEFT, RIGHT))
            masks = [(left, right), (right, left)]
        for part in self._rounds(term.samples):
            samples = self._columns(term.samples[:, part])
            weights = self._columns(term.weights[:, part])
            with tree.team.together():
                for source, sink in masks:
                    masked_weights = weights * sink
                    totals += [
                        np.vdot(masked_weights, image)
                        for image in self._covariance.derivatives(samples * source, names)
                    ]
        return tree.team.sum_over_groups(totals)

    def _rounds(self, block: Array) -> list[slice]:
        """Cuts a block's columns into slices that the solver groups together can multiply in one call."""
        return column_blocks(block.shape[1], BLOCK_WIDTH * self.tree.team.group_count)

    def _columns(self, rows: Array) -> Array:
        """Trades this rank's rows of X for its solver group's whole columns of S X, in the data's order."""
        columns = self.tree.team.to_columns(np.asarray(rows, float), self.tree.row_bounds)[self._position]
        columns *= self.scale[:, None]
        return columns

    def _map(self, work: Callable[[Array], Iterable[Array]], block: Array, count: int) -> Array:
        """Returns this rank's rows of S M S X for `count` matrices M, shape (count, local rows, m).

        `work` multiplies whole columns, in the data's order, by each of those matrices.
        """
        tree = self.tree
        results = np.empty((count, *block.shape))
        for part in self._rounds(block):
            columns = self._columns(block[:, part])
            with tree.team.together():
                images = list(work(columns))
            for result, image in zip(results, images, strict=True):
                image *= self.scale[:, None]
                tree.team.to_rows(image[tree.order], tree.row_bounds, result[:, part])
        return results


class OrderedFactor(Generic[Root]):
    """Wraps the factor W Wᵀ of an `OrderedCovariance` to take blocks in the data's order and units."""

    def __init__(self, ordered: OrderedCovariance, factor: Root, ranks: Iterable[int]) -> None:
        self._ordered = ordered
        self._tree = ordered.tree
        self._factor: Root = factor
        self.ranks = tuple(ranks)
        self.logdet = self._factor.logdet - 2 * float(np.log(ordered.scale).sum())

    def solve(self, block: Array) -> Array:
        scale = self._ordered.scale[:, None]
        white = self._factor.whiten(self._ordered.to_rows(scale * block))
        return scale * self._ordered.from_rows(self._factor.whiten_transposed(white))

    def correlate(self, block: Array) -> Array:
        rows = self._factor.correlate(self._ordered.to_rows(block))
        return self._ordered.from_rows(rows) / self._ordered.scale[:, None]

    def inverse_diagonal(self) -> Array:
        return self._ordered.from_rows(self._factor.inverse_diagonal()) * self._ordered.scale**2

    def _sign_probes(self, names: Sequence[str], seed: int) -> SignProbes:
        """Returns random signs whose images are their products with the whitened derivatives W⁻¹ K_j W⁻ᵀ."""

        def whitened_derivatives(probes: Array) -> Array:
            images = self._ordered.derivatives(self._factor.whiten_transposed(probes), names)
            return np.array([self._factor.whiten(image) for image in images])

        return SignProbes(whitened_derivatives, self._tree, seed)

    def _correct_logdet(self, seed: int) -> float:
        """Adds the probed correction to `logdet`, and returns a bound on the error that remains."""
        error = self._discrepancy(seed)
        self.logdet += error.correction
        return error.bound

    def _discrepancy(self, seed: int) -> Discrepancy:
        """Estimates the error of the factor's log-determinant by probing the true K."""
        probes = self._tree.gaussian(ERROR_PROBES, seed, 1)
        images = self._factor.whiten(self._ordered.apply(self._factor.whiten_transposed(probes)))
        return discrepancy(probes, images, abs(self.logdet) + abs(self._factor.logdet), self._tree.team)
