"""The exact likelihood from a sparse Cholesky factor, for outputs that are sparse maps of the fields."""

from collections.abc import Sequence

import numpy as np

from physmle._arrays import Array, SparseMatrix
from physmle._covariance.observed import Covariance
from physmle._covariance.operator import Signal
from physmle._engines import information
from physmle._engines.accuracy import ERROR_PROBES, discrepancy, passes_spot_check
from physmle._engines.interface import Effort, Traces
from physmle._engines.posterior_precision import PosteriorPrecision, SymbolicFactors, as_latent
from physmle._engines.sparse_score import first_traces
from physmle._errors import NumericalError, argument
from physmle._hodlr.tree import Tree
from physmle._parallel import ALONE, Team

_ROUGH_PROBES = 4


class SparseEngine:
    """Keeps the symbolic factors from one covariance to the next."""

    def __init__(self, team: Team, seed: int) -> None:
        self._team = team
        self._seed = seed
        self._symbolic = SymbolicFactors(team)

    def factor(
        self, covariance: Covariance, tolerance: float, effort: Effort | None = None
    ) -> "SparseFactor":
        return SparseFactor(
            PosteriorPrecision(self._symbolic, covariance, effort is None), self._team, self._seed
        )


class SparseFactor:
    """K⁻¹ = D⁻¹ - D⁻¹ G P⁻¹ Gᵀ D⁻¹ (the Woodbury identity), with the symbols of `PosteriorPrecision`."""

    ranks: tuple[int, ...] = ()

    def __init__(self, posterior: PosteriorPrecision, team: Team, seed: int) -> None:
        self._posterior = posterior
        self._team = team
        self._seed = seed
        self.logdet = posterior.logdet
        self.logdet_error = posterior.rounding
        self._is_measured = False
        self._first: Array | None = None

    def measure(self) -> None:
        """Rounding in P and its factor shows in how far [D^-½ G; B] P⁻¹ [...]ᵀ is from a projector."""
        if not self._is_measured:
            posterior = self._posterior
            generator = np.random.default_rng(self._seed)
            probes = posterior.project(generator.standard_normal((posterior.height, ERROR_PROBES)))
            error = discrepancy(probes, posterior.project(probes), abs(posterior.solver.logdet), ALONE)
            self.logdet_error += error.bound + abs(error.correction)
            self._is_measured = True

    def solve(self, block: Array) -> Array:
        loadings = self._posterior.whitened_loadings
        deviation = self._posterior.deviation
        white = block / deviation
        return (white - loadings @ self._posterior.solver.solve(loadings.T @ white)) / deviation

    def inverse_diagonal(self) -> Array:
        posterior = self._posterior
        diagonal = (
            1 - _quadratic_forms(posterior.whitened_loadings, posterior.inverse())
        ) / posterior.covariance.noise

        def by_solves(sample: Array) -> Array:
            return (posterior.whiten(1.0 * (np.arange(len(diagonal))[:, None] == sample)) ** 2).sum(axis=0)

        if not passes_spot_check(diagonal, by_solves):
            raise NumericalError(
                f"the noise is too small for the sparse engine's residuals; use {argument('engine', 'hodlr')}"
            )
        return diagonal

    def variances(self, joint: Signal, weights: SparseMatrix) -> Array:
        posterior = self._posterior
        fields = as_latent(joint).latent(posterior.covariance.free)
        rows = (
            weights @ posterior.loadings_times([field.loadings for field in fields], posterior.roots)
        ).tocsr()
        return _quadratic_forms(rows, posterior.inverse([abs(rows).T @ abs(rows)]))

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """The first are exact, and the second are probed."""
        posterior = self._posterior
        size = self._posterior.height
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


def _quadratic_forms(rows: SparseMatrix, inverse: SparseMatrix) -> Array:
    """The diagonal of T Z Tᵀ."""
    parts = (rows[start : start + 100_000] for start in range(0, rows.shape[0], 100_000))
    return np.concatenate([np.asarray((part @ inverse).multiply(part).sum(axis=1)).ravel() for part in parts])
