"""The exact likelihood from a sparse Cholesky factor, for outputs that are sparse maps of the fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from physmle._arrays import Array
from physmle._covariance.observed import Covariance
from physmle._covariance.operator import Signal
from physmle._engines import information
from physmle._engines.accuracy import ERROR_PROBES, discrepancy, passes_spot_check
from physmle._engines.interface import Effort, Traces
from physmle._engines.posterior import Patterns, Posterior, as_latent
from physmle._engines.sparse_score import first_traces
from physmle._errors import NumericalError
from physmle._hodlr.tree import Tree
from physmle._parallel import ALONE, Team

_ROUGH_PROBES = 4


class SparseEngine:
    def __init__(self, team: Team, seed: int) -> None:
        self._team, self._seed, self._patterns = team, seed, Patterns(team)

    def factor(
        self, covariance: Covariance, tolerance: float, effort: Effort | None = None
    ) -> "SparseFactor":
        return SparseFactor(Posterior(self._patterns, covariance, effort is None), self._team, self._seed)


class SparseFactor:
    ranks: tuple[int, ...] = ()

    def __init__(self, posterior: Posterior, team: Team, seed: int) -> None:
        self._posterior, self._team, self._seed = posterior, team, seed
        self.logdet, self.logdet_error, self._is_measured = posterior.logdet, posterior.rounding, False
        self._first: Array | None = None

    def measure(self) -> None:
        """Rounding in P and its factor shows in how far [D^-½ G; B] P⁻¹ [...]ᵀ is from a projector."""
        if not self._is_measured:
            posterior, generator = self._posterior, np.random.default_rng(self._seed)
            probes = posterior.project(generator.standard_normal((posterior.height, ERROR_PROBES)))
            error = discrepancy(probes, posterior.project(probes), abs(posterior.solver.logdet), ALONE)
            self.logdet_error += error.bound + abs(error.correction)
            self._is_measured = True

    def solve(self, block: Array) -> Array:
        seen, deviation = self._posterior.seen, self._posterior.deviation
        white = block / deviation
        return (white - seen @ self._posterior.solver.solve(seen.T @ white)) / deviation

    def inverse_diagonal(self) -> Array:
        posterior = self._posterior
        diagonal = (1 - _sandwich(posterior.seen, posterior.inverse())) / posterior.covariance.noise

        def by_solves(sample: Array) -> Array:
            return (posterior.whiten(1.0 * (np.arange(len(diagonal))[:, None] == sample)) ** 2).sum(axis=0)

        if not passes_spot_check(diagonal, by_solves):
            raise NumericalError(
                "the noise is too small for the sparse engine's residuals; use --engine hodlr"
            )
        return diagonal

    def variances(self, joint: Signal, mixing: Any) -> Array:
        posterior = self._posterior
        fields = as_latent(joint).latent(posterior.covariance.moving)
        rows = (mixing @ posterior.mixed([field.loadings for field in fields], posterior.roots)).tocsr()
        return _sandwich(rows, posterior.inverse([abs(rows).T @ abs(rows)]))

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """The first are exact, and the second are probed."""
        posterior, size = self._posterior, self._posterior.height
        if self._first is None:
            self._first = first_traces(posterior, names)
        rows = Tree(np.zeros((size, 1)), ALONE, size)

        def whitened(probes: Array) -> Array:
            images = posterior.covariance.shared_derivatives(
                posterior.whiten_transposed(probes), names, self._team
            )
            return posterior.whiten(np.hstack(list(images))).reshape(size, len(names), -1).transpose(1, 0, 2)

        if effort is not Effort.FULL:
            images = whitened(np.sign(rows.gaussian(_ROUGH_PROBES, self._seed, 2)))
            return Traces(self._first, information.probe_products(images, rows).mean(axis=0))
        # Batches shrink as the problem grows, to bound the memory; a large problem needs few probes.
        batch = int(np.clip(4e7 // (size * len(names)), 4, information.BATCH))
        return Traces(self._first, *information.refine(whitened, None, rows, self._seed, batch))


def _sandwich(rows: Any, inverse: Any) -> Array:
    """The diagonal of T Z Tᵀ."""
    parts = (rows[start : start + 100_000] for start in range(0, rows.shape[0], 100_000))
    return np.concatenate([np.asarray((each @ inverse).multiply(each).sum(axis=1)).ravel() for each in parts])
