"""Probes for an engine that can solve with K but has no square root of it: draws from the model itself.

A draw y is W g for some root W and some g of unit covariance. It is carried as the pair [K⁻¹ y; y],
since then gᵀ g' = (K⁻¹ y)ᵀ y', and the image A_j g is the pair of K_j K⁻¹ y.
"""

from collections.abc import Callable, Sequence

import numpy as np

from physmle._covariance.observed import Covariance
from physmle._engines.probes.accuracy import ERROR_PROBES, Discrepancy, discrepancy_from
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream, generators
from physmle._runtime.team import Team


class DrawnProbes:
    """An implementation of `Probes` by simulated measurements. Every rank holds all their rows.

    `solve` returns an approximation to K⁻¹ X. A probe or an image is a stacked pair [K⁻¹ y; y] with 2 n rows.
    """

    def __init__(
        self,
        covariance: Covariance,
        solve: Callable[[Array], Array],
        names: Sequence[str],
        team: Team,
        seed: int,
        batch: int,
    ) -> None:
        self._covariance = covariance
        self._solve = solve
        self._names = names
        self._team = team
        self._seed = seed
        self.batch = batch

    def draw(self, number: int) -> Array:
        return self._pairs(self._simulated_measurements(self.batch, 2, number))

    def whole_basis(self) -> Array | None:
        return None

    def images(self, probes: Array) -> Array:
        solved, _ = np.split(probes, 2)
        products = self._covariance.shared_derivatives(solved, self._names, self._team)
        return np.array(np.hsplit(self._pairs(np.hstack(list(products))), len(products)))

    def products(self, images: Array) -> Array:
        solved, plain = np.split(np.ascontiguousarray(images.transpose(2, 0, 1)), 2, axis=2)
        products = solved @ plain.transpose(0, 2, 1)
        return (products + products.transpose(0, 2, 1)) / 2

    def orthonormal(self, block: Array) -> Array:
        gram = _inner(block, block)
        sizes = np.sqrt(np.maximum(np.diagonal(gram), 1e-300))
        values, axes = self._team.once(lambda: np.linalg.eigh((gram + gram.T) / np.outer(2 * sizes, sizes)))
        kept = values > 1e-7 * values[-1]
        return block @ (axes[:, kept] / np.sqrt(values[kept]) / sizes[:, None])

    def outside(self, basis: Array, probes: Array) -> Array:
        return probes - basis @ _inner(basis, probes)

    def discrepancy(self, logdet: float) -> Discrepancy:
        """Estimates the error of `logdet`, which is that of the matrix that `solve` inverts, against K."""
        drawn = self._simulated_measurements(ERROR_PROBES, 1, 0)
        solved = self._solve(drawn)
        residual = self._team.map_columns(self._covariance.apply, solved) - drawn
        square = abs(np.vdot(residual, self._solve(residual)))
        return discrepancy_from(
            np.vdot(solved, residual) / ERROR_PROBES,
            square / ERROR_PROBES,
            ERROR_PROBES,
            abs(logdet) + len(drawn),
        )

    def _pairs(self, block: Array) -> Array:
        """Returns the stacked pairs [K⁻¹ y; y] for the columns y of a block."""
        return np.vstack([self._solve(block), block])

    def _simulated_measurements(self, count: int, *stream: int) -> Array:
        """Returns `count` columns of mean zero and covariance K, from the random stream `stream`.

        Collective.
        """
        covariance = self._covariance

        def simulate(numbers: Array) -> Array:
            sources = generators([self._seed, Stream.DRAWN_PROBES, *stream], numbers[0])
            if not sources:
                return np.zeros((len(covariance), 0))
            return covariance.noisy_observations(covariance.signal.draw(sources), sources)

        return np.ascontiguousarray(self._team.map_columns(simulate, np.arange(count, dtype=float)[None]))


def _inner(left_pairs: Array, right_pairs: Array) -> Array:
    """Returns the matrix of inner products (K⁻¹ y)ᵀ y' between two blocks of stacked pairs."""
    return np.split(left_pairs, 2)[0].T @ np.split(right_pairs, 2)[1]
