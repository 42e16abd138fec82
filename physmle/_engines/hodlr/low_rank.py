"""The factor of the HODLR engine where K is the noise plus a matrix of low rank."""

from collections.abc import Sequence

import numpy as np

from physmle._covariance.observed import column_blocks
from physmle._engines.hodlr.tree_order import OrderedCovariance, OrderedFactor
from physmle._engines.interface import Effort, Traces
from physmle._engines.probes import information
from physmle._hodlr.low_rank import LowRankFactor
from physmle._messages.errors import argument
from physmle._numerics.arrays import Array

# The error of the score that is worth a warning, in standard errors.
_SCORE_ERROR = 0.02


class NoisePlusLowRank(OrderedFactor[LowRankFactor]):
    """Its error is measured against the true K, as a tree's is. `ranks` has its rank on every level."""

    def __init__(self, ordered: OrderedCovariance, factor: LowRankFactor, seed: int) -> None:
        tree = ordered.tree
        super().__init__(
            ordered, factor, (min(len(factor.values), tree.widest(level + 1)) for level in range(tree.depth))
        )
        self._seed = seed
        self.logdet_error = self._correct_logdet(seed)

    def estimate_error(self) -> None:
        """It was measured when it was made."""

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Exact within the basis and for the noise. Probes find the little that the signal has outside it."""
        tree = self._tree
        basis = self._factor.basis
        signs = self._sign_probes(names, self._seed)
        probes = signs.draw(0)
        if effort is Effort.ROUGH and basis.shape[1] > 2 * information.BATCH:
            images = signs.images(probes)
            first = tree.team.sum(np.tensordot(images, probes, 2)) / information.BATCH
            return Traces(first, signs.products(images).mean(axis=0), is_probed=True)

        noise = self._ordered.noise_derivatives(names)
        first = tree.team.sum(noise @ (1 - (basis**2).sum(axis=1)))
        exact = np.zeros((len(names),) * 2)
        for part in column_blocks(basis.shape[1], 2 * information.BATCH):
            images = signs.images(basis[:, part])
            first += tree.team.sum(np.tensordot(images, basis[:, part], 2))
            exact += signs.products(images).sum(axis=0)
        probes = signs.outside(basis, probes)
        images = signs.images(probes)
        outside = tree.team.sum(np.einsum("pns,ns->ps", images - noise[:, :, None] * probes, probes))
        samples = signs.products(images)
        second, shortfalls = information.add_probes(signs, basis, exact, samples)
        return Traces(first + outside.mean(axis=1), second, shortfalls + _score_shortfall(outside, second))


def _score_shortfall(samples: Array, second: Array) -> tuple[str, ...]:
    in_errors = information.unit_directions(second / 2).T @ samples / 2
    error = np.sqrt(in_errors.var(axis=1).sum() / samples.shape[1])
    text = f"the score may be off by {error:.2g} standard errors; use {argument('engine', 'dense')}"
    return (text,) if error > _SCORE_ERROR else ()
