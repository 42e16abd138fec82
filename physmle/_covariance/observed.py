"""The covariance of measurements: a signal, seen at some of its sites, plus noise."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from physmle._arrays import Array
from physmle._covariance.operator import Signal
from physmle._errors import NumericalError
from physmle._parallel import Team

# Columns in one call of the model. Block solves are at full speed from about here, and wider
# blocks only cost memory.
BLOCK_WIDTH = 64


def column_blocks(count: int, width: int = BLOCK_WIDTH) -> list[slice]:
    """Cuts `count` columns into nearly equal blocks of at most `width`."""
    bounds = np.linspace(0, count, -(-count // width) + 1).astype(int)
    return [slice(a, b) for a, b in zip(bounds, bounds[1:], strict=False)]


@dataclass
class ProductCount:
    """How many vectors this rank has applied K to."""

    vectors: int = 0


@dataclass(frozen=True)
class Covariance:
    """K = P K_signal Pᵀ + diag(noise): what an engine factors.

    Attributes:
        signal: The model's part.
        noise: The noise variances, shape (n,).
        noise_derivatives: Their derivatives, for the parameters that change them.
        index: The signal's site for each measurement (P), or None for all in order.
        count: Tallies the products.
        moving: The parameters whose derivatives may be asked for.
    """

    signal: Signal
    noise: Array
    noise_derivatives: Mapping[str, Array]
    index: Array | None
    count: ProductCount
    moving: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.noise)

    def select(self, at_sites: Array) -> Array:
        """P X."""
        return at_sites if self.index is None else at_sites[self.index]

    def spread(self, block: Array) -> Array:
        """Pᵀ X."""
        if self.index is None:
            return block
        at_sites = np.zeros((len(self.signal.mean), block.shape[1]))
        np.add.at(at_sites, self.index, block)
        return at_sites

    def apply(self, block: Array) -> Array:
        """K X."""
        self.count.vectors += block.shape[1]
        product = self.noise[:, None] * block
        for columns in column_blocks(block.shape[1]):
            product[:, columns] += self.select(self.signal.apply(self.spread(block[:, columns])))
        if not np.isfinite(product).all():
            raise NumericalError("a product with the covariance is not finite")
        return product

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array]:
        """K_j X for each parameter in turn. X has at most about BLOCK_WIDTH columns."""
        parts = self.signal.derivatives(self.spread(block), names) if block.size else [None] * len(names)
        for name, part in zip(names, parts, strict=True):
            product = np.zeros(block.shape) if part is None else self.select(part)
            if name in self.noise_derivatives:
                product += self.noise_derivatives[name][:, None] * block
            yield product

    def shared_derivatives(self, block: Array, names: Sequence[str], team: Team) -> Array:
        """All K_j X, shape (p, n, m), for a block that every rank holds. Collective."""

        def stacked(mine: Array) -> Array:
            products = np.empty((len(names) * len(self), mine.shape[1]))
            for columns in column_blocks(mine.shape[1]):
                products[:, columns] = np.vstack(list(self.derivatives(mine[:, columns], names)))
            return products

        return team.map_columns(stacked, block).reshape(len(names), *block.shape)


class TabulatedSignal:
    """A small signal held as matrices, so that many patterns of gaps share its solves."""

    def __init__(self, whole: Covariance, names: Sequence[str], team: Team) -> None:
        identity = np.eye(len(whole))
        self.mean, self.mean_derivative, self.draw = (
            whole.signal.mean,
            whole.signal.mean_derivative,
            whole.signal.draw,
        )
        self._matrix = team.map_columns(whole.apply, identity)
        slopes = list(whole.shared_derivatives(identity, names, team)) if names else []
        self._slopes = dict(zip(names, slopes, strict=True))

    def apply(self, block: Array) -> Array:
        return self._matrix @ block

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        return (self._slopes[name] @ block for name in names)
