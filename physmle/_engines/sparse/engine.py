"""The exact likelihood from a sparse factor of the posterior of the fields and the states."""

from collections.abc import Sequence

import numpy as np

from physmle._covariance.observed import Covariance
from physmle._covariance.operator import Signal
from physmle._engines.interface import Effort, Traces
from physmle._engines.probes import information
from physmle._engines.probes.accuracy import ERROR_PROBES, Discrepancy, discrepancy, passes_spot_check
from physmle._engines.probes.drawn import DrawnProbes
from physmle._engines.probes.information import SignProbes
from physmle._engines.sparse.posterior_precision import PosteriorPrecision, as_latent
from physmle._engines.sparse.score import score_traces
from physmle._engines.sparse.symbolic_factors import SymbolicFactors
from physmle._hodlr.tree import Tree
from physmle._messages.errors import NumericalError, argument
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import ALONE, Team
from physmle._solvers.products import quadratic_forms

_ROUGH_PROBES = 4
# Up to this many unknowns or values, tall vectors cost little.
_TALL = 30_000


class SparseEngine:
    """Factors a covariance through its sparse posterior precision, and reuses the symbolic analysis."""

    def __init__(self, team: Team, seed: int) -> None:
        self._team = team
        self._seed = seed
        self._symbolic = SymbolicFactors(team)

    def factor(self, covariance: Covariance, tolerance: float) -> "SparseFactor":
        return SparseFactor(PosteriorPrecision(self._symbolic, covariance), self._team, self._seed)


class SparseFactor:
    """The `Factor` of K that a `PosteriorPrecision` gives. That class's module defines the symbols."""

    ranks: tuple[int, ...] = ()

    def __init__(self, posterior: PosteriorPrecision, team: Team, seed: int) -> None:
        self._posterior = posterior
        self._team = team
        self._seed = seed
        self.logdet = posterior.logdet
        self.logdet_error = posterior.rounding
        self._is_measured = False
        self._cached_score_traces: Array | None = None

    def estimate_error(self) -> None:
        if not self._is_measured:
            error = (
                self._projector_error()
                if self._uses_root
                else self._drawn_probes((), 0).discrepancy(self.logdet)
            )
            self.logdet_error += error.bound + abs(error.correction)
            self._is_measured = True

    def solve(self, block: Array) -> Array:
        return self._posterior.solve_covariance(block)

    def inverse_diagonal(self) -> Array:
        """Returns the diagonal of K⁻¹ by selected inversion, after checking a few entries against solves."""
        posterior = self._posterior
        diagonal = (
            1 - quadratic_forms(posterior.whitened_loadings, posterior.inverse())
        ) / posterior.covariance.noise

        def by_solves(sample: Array) -> Array:
            unit_vectors = 1.0 * (np.arange(len(diagonal))[:, None] == sample)
            return (
                posterior.whiten(unit_vectors) ** 2
                if self._uses_root
                else unit_vectors * self.solve(unit_vectors)
            ).sum(axis=0)

        if not passes_spot_check(diagonal, by_solves):
            raise NumericalError(
                f"the noise is too small for the sparse engine's residuals; use {argument('engine', 'hodlr')}"
            )
        return diagonal

    def variances(self, joint: Signal, weights: SparseMatrix) -> Array | None:
        """Returns the posterior variance of each target, by selected inversion.

        Each row of `weights` combines sites of `joint` into a target. The result is None if `joint` needs
        unknowns that the posterior lacks, such as further time steps.
        """
        posterior = self._posterior
        fields = as_latent(joint).latent(posterior.request)
        states = as_latent(joint).states()
        if not posterior.has_same_unknowns(fields, states):
            return None
        loadings = posterior.rows(
            [field.loadings for field in fields], posterior.roots, states and states.loadings
        )
        rows = (weights @ loadings[: len(joint.mean)]).tocsr()
        return quadratic_forms(rows, posterior.inverse([abs(rows).T.tocsr() @ abs(rows)]))

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Returns the score's traces exactly, and the information's as estimated with random probes."""
        posterior = self._posterior
        if self._cached_score_traces is None:
            self._cached_score_traces = score_traces(posterior, names)
        # Batches shrink as the problem grows, to bound the memory; a large problem needs few probes.
        size = posterior.height if self._uses_root else max(posterior.whitened_loadings.shape)
        batch = (
            int(np.clip(4e7 // (size * len(names)), 4, information.BATCH))
            if effort is Effort.FULL
            else _ROUGH_PROBES
        )
        probes = self._sign_probes(names, batch) if self._uses_root else self._drawn_probes(names, batch)
        if effort is Effort.FULL:
            return Traces(self._cached_score_traces, *information.refine(probes))
        return Traces(self._cached_score_traces, probes.products(probes.images(probes.draw(0))).mean(axis=0))

    @property
    def _uses_root(self) -> bool:
        """Whether to probe in the least-squares form, which loses fewer digits but has taller vectors."""
        posterior = self._posterior
        return posterior.is_stiff or (posterior.has_root and max(posterior.whitened_loadings.shape) < _TALL)

    def _drawn_probes(self, names: Sequence[str], batch: int) -> DrawnProbes:
        return DrawnProbes(self._posterior.covariance, self.solve, names, self._team, self._seed, batch)

    def _sign_probes(self, names: Sequence[str], batch: int) -> SignProbes:
        """Returns random signs whose images are their products with M K_j Mᵀ, where Mᵀ M = K⁻¹."""
        posterior = self._posterior

        def whitened(probes: Array) -> Array:
            images = posterior.covariance.shared_derivatives(
                posterior.whiten_transposed(probes), names, self._team
            )
            return np.array(np.hsplit(posterior.whiten(np.hstack(list(images))), len(names)))

        return SignProbes(
            whitened, Tree(np.zeros((posterior.height, 1)), ALONE, posterior.height), self._seed, batch
        )

    def _projector_error(self) -> Discrepancy:
        """Estimates the error that rounding in P and its factor leaves in the log-determinant.

        It shows in how far [D^-½ G; B] P⁻¹ [D^-½ G; B]ᵀ is from a projector.
        """
        posterior = self._posterior
        probes = posterior.project(
            np.random.default_rng(self._seed).standard_normal((posterior.height, ERROR_PROBES))
        )
        return discrepancy(probes, posterior.project(probes), abs(posterior.solver.logdet), ALONE)
