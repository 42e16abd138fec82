"""The covariance of measurements: a signal, seen at some of its sites, plus noise."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from physmle._covariance.operator import SharesSolves, Signal
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import Team

# Columns in one call of the model. Block solves are at full speed from about here, and wider
# blocks only cost memory.
BLOCK_WIDTH = 64


def column_blocks(count: int, width: int = BLOCK_WIDTH) -> list[slice]:
    """Cuts `count` columns into nearly equal blocks of at most `width`."""
    bounds = np.linspace(0, count, math.ceil(count / width) + 1).astype(int)
    return [slice(start, stop) for start, stop in pairwise(bounds)]


@dataclass
class ProductCount:
    """How many vectors this rank has applied K to."""

    vectors: int = 0


@dataclass(frozen=True)
class Covariance:
    """The covariance of the measurements, K = P K_signal Pᵀ + diag(noise), which an engine factors.

    Attributes:
        signal: The model's mean and its covariance K_signal at the sites.
        noise: The noise variances, shape (n,).
        noise_derivatives: Their derivatives, for the parameters that change them.
        operator: P, from the signal's sites to the measurements. None is the identity.
        count: The running count of the vectors that K has been applied to.
        free: The parameters whose derivatives may be asked for.
        untabulated: If `signal` is a stored dense matrix, the same covariance with products that solve the
            model afresh. Comparing the two reveals the solver's error, which the stored matrix hides.
    """

    signal: Signal
    noise: Array
    noise_derivatives: Mapping[str, Array]
    operator: SparseMatrix | None
    count: ProductCount
    free: Sequence[str] = ()
    untabulated: "Covariance | None" = None

    @property
    def reference(self) -> "Covariance":
        """The covariance against which a factorisation's error is measured: `untabulated`, or else this."""
        return self.untabulated or self

    def __len__(self) -> int:
        return len(self.noise)

    def observe(self, at_sites: Any) -> Any:
        """Returns P X, which maps dense or sparse rows at the sites to rows at the measurements."""
        return at_sites if self.operator is None else self.operator @ at_sites

    def to_sites(self, block: Array) -> Array:
        """Returns Pᵀ X, which maps rows at the measurements back to the sites."""
        return block if self.operator is None else self.operator.T @ block

    def noisy_observations(self, at_sites: Array, generators: Sequence[np.random.Generator]) -> Array:
        """Returns P X + e for draws X of the signal. Each column's noise e comes from its own generator."""
        white = np.array([generator.standard_normal(len(self)) for generator in generators]).T
        return self.observe(at_sites) + np.sqrt(self.noise)[:, None] * white

    def apply(self, block: Array) -> Array:
        """Returns K X, for X of shape (n, m). Raises NumericalError if the product is not finite."""
        self.count.vectors += block.shape[1]
        product = self.noise[:, None] * block
        for columns in column_blocks(block.shape[1]):
            product[:, columns] += self.observe(self.signal.apply(self.to_sites(block[:, columns])))
        _require_finite(product)
        return product

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array]:
        """Yields K_j X for each named parameter in turn, where K_j is the derivative of K in that parameter.

        X should have at most about BLOCK_WIDTH columns.
        """
        parts = self.signal.derivatives(self.to_sites(block), names) if block.size else [None] * len(names)
        for name, part in zip(names, parts, strict=True):
            product = np.zeros(block.shape) if part is None else self.observe(part)
            if name in self.noise_derivatives:
                product += self.noise_derivatives[name][:, None] * block
            yield product

    def shared_derivatives(self, block: Array, names: Sequence[str], team: Team) -> Array:
        """Returns K_j X for all p parameters, shape (p, n, m). Collective.

        Every rank passes the same block, and the solver groups share the work on its columns.
        """

        def stacked(local_block: Array) -> Array:
            products = np.empty((len(names) * len(self), local_block.shape[1]))
            for columns in column_blocks(local_block.shape[1]):
                products[:, columns] = np.vstack(list(self.derivatives(local_block[:, columns], names)))
            return products

        return team.map_columns(stacked, block).reshape(len(names), *block.shape)


class TabulatedSignal:
    """A `Signal` whose covariance and its derivatives are stored as dense matrices.

    They are formed from `whole`, a covariance without noise. Making one is collective.

    Attributes:
        source: The original signal if results are to be checked against it (`is_checked`); otherwise None.
    """

    def __init__(self, whole: Covariance, names: Sequence[str], team: Team, is_checked: bool) -> None:
        self.source = whole.signal if is_checked else None
        self.mean = whole.signal.mean
        self.mean_derivative = whole.signal.mean_derivative
        self.draw = whole.signal.draw
        products = partial(_with_derivatives, whole, names=names)
        self._matrix, *derivatives = tabulate(products, len(whole), 1 + len(names), team)
        self._derivatives = dict(zip(names, derivatives, strict=True))

    def apply(self, block: Array) -> Array:
        return self._matrix @ block

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        return (self._derivatives[name] @ block for name in names)


def tabulate(products: Callable[[Array], Sequence[Array | None]], size: int, count: int, team: Team) -> Array:
    """Forms `count` dense matrices from their products with the identity. Collective.

    `products` multiplies a block by each of the matrices, and gives None for zero. The result has shape
    (count, size, size).
    """

    def stacked(unit_vectors: Array) -> Array:
        matrix_columns = np.zeros((count, size, unit_vectors.shape[1]))
        for columns in column_blocks(unit_vectors.shape[1]):
            for table, product in zip(matrix_columns, products(unit_vectors[:, columns]), strict=True):
                if product is not None:
                    table[:, columns] = product
        return matrix_columns.reshape(count * size, unit_vectors.shape[1])

    return team.map_columns(stacked, np.eye(size)).reshape(count, size, size)


def _with_derivatives(noiseless: Covariance, block: Array, names: Sequence[str]) -> list[Array]:
    """Returns K X followed by each K_j X, sharing their solves if the signal can."""
    if not isinstance(noiseless.signal, SharesSolves):
        return [noiseless.apply(block), *(noiseless.derivatives(block, names) if names else [])]
    noiseless.count.vectors += block.shape[1]
    parts = noiseless.signal.with_derivatives(noiseless.to_sites(block), names)
    products = [np.zeros(block.shape) if part is None else noiseless.observe(part) for part in parts]
    _require_finite(products[0])
    return products


def _require_finite(product: Array) -> None:
    if not np.isfinite(product).all():
        raise NumericalError("a product with the covariance is not finite")
