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
    """The factor of the noise plus a matrix of low rank, with log det K corrected by probing the true K.

    `ranks` repeats that rank for each level of the tree, up to the size of the level's blocks.
    """

    def __init__(self, ordered: OrderedCovariance, factor: LowRankFactor, seed: int) -> None:
        tree = ordered.tree
        super().__init__(
            ordered, factor, (min(len(factor.values), tree.widest(level + 1)) for level in range(tree.depth))
        )
        self._seed = seed
        self.logdet_error = self._correct_logdet(seed)

    def estimate_error(self) -> None:
        """Does nothing, since the constructor has already measured `logdet_error`."""

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Returns the traces of the score and the information.

        The part within the low-rank basis is exact, as is the noise's part of the score. Probes estimate the
        rest. For a rough effort and a wide basis, probes estimate everything.
        """
        tree = self._tree
        basis = self._factor.basis
        signs = self._sign_probes(names, self._seed)
        probes = signs.draw(0)
        if effort is Effort.ROUGH and basis.shape[1] > 2 * information.BATCH:
            images = signs.images(probes)
            score_traces = tree.team.sum(np.tensordot(images, probes, 2)) / information.BATCH
            return Traces(score_traces, signs.products(images).mean(axis=0), is_probed=True)

        noise = self._ordered.noise_derivatives(names)
        score_traces = tree.team.sum(noise @ (1 - (basis**2).sum(axis=1)))
        exact = np.zeros((len(names),) * 2)
        for part in column_blocks(basis.shape[1], 2 * information.BATCH):
            images = signs.images(basis[:, part])
            score_traces += tree.team.sum(np.tensordot(images, basis[:, part], 2))
            exact += signs.products(images).sum(axis=0)
        probes = signs.outside(basis, probes)
        images = signs.images(probes)
        outside = tree.team.sum(np.einsum("pns,ns->ps", images - noise[:, :, None] * probes, probes))
        samples = signs.products(images)
        information_traces, shortfalls = information.add_probes(signs, basis, exact, samples)
        return Traces(
            score_traces + outside.mean(axis=1),
            information_traces,
            shortfalls + _score_shortfall(outside, information_traces),
        )


def _score_shortfall(samples: Array, information_traces: Array) -> tuple[str, ...]:
    """Returns a tuple with a warning if the probed part of the score is too uncertain, or else an empty one.

    `samples` has each probe's estimate of that part of the score's traces, shape (parameters, probes).
    """
    in_errors = information.unit_directions(information_traces / 2).T @ samples / 2
    error = np.sqrt(in_errors.var(axis=1).sum() / samples.shape[1])
    text = f"the score may be off by {error:.2g} standard errors; use {argument('engine', 'dense')}"
    return (text,) if error > _SCORE_ERROR else ()
