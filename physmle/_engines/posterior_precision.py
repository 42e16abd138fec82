"""The sparse linear system behind the sparse engine.

With unit fields w of precision Q = Bᵀ B, measurements y = G w + e and noise variances D, the
posterior precision is P = Q + Gᵀ D⁻¹ G, and log det K = log det P - log det Q + log det D.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from physmle._arrays import Array, SparseMatrix
from physmle._covariance.latent import LatentSignal
from physmle._covariance.observed import Covariance
from physmle._covariance.operator import Signal
from physmle._errors import NumericalError, argument
from physmle._parallel import Team
from physmle._solvers.deflation import Deflated
from physmle._solvers.multifrontal import Cholesky
from physmle._solvers.nested_dissection import Dissection

_POSTERIOR = -1  # its key among the symbolic factors


class SymbolicFactors:
    """Keeps the symbolic factors from one covariance to the next."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self._dissections: dict[int, Dissection] = {}

    def cholesky(
        self, key: int, matrix: SparseMatrix, points: Array, wanted: Sequence[SparseMatrix] = ()
    ) -> Cholesky:
        """A factor whose selected inverse covers the matrix and those in `wanted`."""
        known = self._dissections[key] if self.knows(key, matrix) else None
        if known is None or not all(map(known.holds, [matrix, *wanted])):
            pattern = sum((abs(extra) for extra in wanted), abs(matrix))
            pattern = pattern + pattern.T if known is None else pattern + pattern.T + known.pattern
            known = self._dissections[key] = Dissection(pattern.astype(bool).tocsr(), points)
        return Cholesky(matrix, known, self.team)

    def knows(self, key: int, matrix: SparseMatrix) -> bool:
        return key in self._dissections and self._dissections[key].pattern.shape == matrix.shape


class PosteriorPrecision:
    """P, factored. MUMPS gives a value alone, over all ranks; P⁻¹'s entries need a factor of our own.

    Attributes:
        roots: The symmetric root R of each field's Σ.
        whitened_loadings: D^-½ G, where G = H (R ⊗ I).
        starts: Where each field's unknowns begin.
        data_dominate: For each field, whether Gᵀ D⁻¹ G outweighs Q.
        solver: The factor of P, deflated if P is ill-conditioned.
        logdet: log det K.
        rounding: Bounds the part of its error that comes from the fields' operators.
    """

    solver: Any
    _factor: Any

    def __init__(self, symbolic: SymbolicFactors, covariance: Covariance, value_only: bool) -> None:
        if not (covariance.noise > 0).all():
            raise NumericalError(
                f"the sparse engine needs a noise above zero; use {argument('engine', 'hodlr')}"
            )
        self._symbolic = symbolic
        self.covariance = covariance
        self.fields = as_latent(covariance.signal).latent(covariance.free)
        self.deviation = np.sqrt(covariance.noise)[:, None]
        self.roots = [_symmetric_root(field.sigma) for field in self.fields]
        self.whitened_loadings = self.whitened(
            self.loadings_times([field.loadings for field in self.fields], self.roots)
        )
        self.starts = np.cumsum([0, *(field.loadings.shape[1] for field in self.fields)])
        data = (self.whitened_loadings.T @ self.whitened_loadings).tocsr()
        prior = self._by_component([field.prior.precision for field in self.fields])
        self._matrix = (prior + data).tocsr()
        self._weights = data.diagonal()
        self._matrix.sum_duplicates()
        self.data_dominate = np.add.reduceat(self._weights - prior.diagonal(), self.starts[:-1]) > 0
        self._operators: dict[int, Cholesky] = {}
        self._use(self._distributed(self._matrix) if value_only else self._factored())
        self.logdet = self.solver.logdet + float(np.log(covariance.noise).sum())
        self.rounding = 0.0
        logdets: dict[int, float] = {}
        for field in self.fields:
            self.logdet -= len(field.sigma) * field.prior.log_scale
            for matrix, power in field.prior.operators:
                if id(matrix) not in logdets:
                    factor = self._distributed(matrix) if value_only else self.operator(matrix, field.points)
                    logdets[id(matrix)] = factor.logdet
                self.logdet -= len(field.sigma) * power * logdets[id(matrix)]
                # Rounding moves A's least eigenvalue, that of the constants, by about this share.
                self.rounding += len(field.sigma) * power * 2e-16 * matrix.trace() / abs(matrix.sum())

    @property
    def height(self) -> int:
        """The rows of [D^-½ G; B]."""
        return self.whitened_loadings.shape[0] + self._prior_root.shape[0]

    def inverse(self, wanted: Sequence[SparseMatrix] = ()) -> SparseMatrix:
        """The entries of P⁻¹ on its own pattern, and on those of the matrices in `wanted`."""
        if not isinstance(self._factor, Cholesky) or not all(map(self._factor.dissection.holds, wanted)):
            self._factor = None  # the old factor goes before the new one is made
            self.solver = None
            self._use(self._factored(wanted))
        return self.solver.selected_inverse

    def operator(self, matrix: SparseMatrix, points: Array) -> Cholesky:
        """The terms of a field share their operators, and all on one mesh share a symbolic factor."""
        if id(matrix) not in self._operators:
            self._operators[id(matrix)] = self._symbolic.cholesky(len(points), matrix, points)
        return self._operators[id(matrix)]

    def loadings_times(self, loadings: Sequence[SparseMatrix], weights: Sequence[Array]) -> SparseMatrix:
        """H (R ⊗ I) for each field, side by side."""
        parts = [
            loading * mix[0, 0]
            if len(mix) == 1
            else loading @ sparse.kron(mix, sparse.eye_array(loading.shape[1] // len(mix)), "csr")
            for loading, mix in zip(loadings, weights, strict=True)
        ]
        return sparse.hstack(parts, "csr")

    def whitened(self, rows: SparseMatrix) -> SparseMatrix:
        """D^-½ times the observations of a matrix that has one row for each of the model's sites."""
        return (sparse.diags_array(1 / self.deviation[:, 0]) @ self.covariance.observe(rows)).tocsr()

    def project(self, block: Array) -> Array:
        """The orthogonal projection onto the range of [D^-½ G; B]."""
        data, prior = np.split(block, [self.whitened_loadings.shape[0]])
        fields = self.solver.solve(self.whitened_loadings.T @ data + self._prior_root.T @ prior)
        return np.vstack([self.whitened_loadings @ fields, self._prior_root @ fields])

    def whiten(self, block: Array) -> Array:
        """M X, where the tall M has Mᵀ M = K⁻¹: the residuals of the posterior's least-squares problem."""
        white = block / self.deviation
        fields = self.solver.solve(self.whitened_loadings.T @ white)
        return np.vstack([white - self.whitened_loadings @ fields, -(self._prior_root @ fields)])

    def whiten_transposed(self, block: Array) -> Array:
        return (block - self.project(block))[: self.whitened_loadings.shape[0]] / self.deviation

    def _use(self, factor: Any) -> None:
        """The unit fields have variance one, so the weights' sum bounds what rounding can do to log det P."""
        self._factor = factor
        self.solver = factor
        if np.finfo(float).eps * self._weights.sum() > 1e-5:
            factor.is_stiff = True
            places = [field.points - field.points.mean(axis=0) for field in self.fields for _ in field.sigma]
            shapes = scipy.linalg.block_diag(
                *(np.column_stack([np.ones(len(place)), place]) for place in places)
            )
            self.solver = Deflated(
                factor,
                sparse.vstack([self.whitened_loadings, self._prior_root], "csr"),
                self._weights[:, None] * shapes,
            )

    def _factored(self, wanted: Sequence[SparseMatrix] = ()) -> Cholesky:
        points = np.vstack([field.points for field in self.fields for _ in field.sigma])
        # The traces need all pairs of a field's components, wherever its prior has an entry.
        if not self._symbolic.knows(_POSTERIOR, self._matrix) and any(len(root) > 1 for root in self.roots):
            pairs = [sparse.kron(np.ones(field.sigma.shape), field.prior.precision) for field in self.fields]
            wanted = [*wanted, sparse.block_diag(pairs, "csr")]
        return self._symbolic.cholesky(_POSTERIOR, self._matrix, points, wanted)

    @cached_property
    def _prior_root(self) -> SparseMatrix:
        return self._by_component([field.prior.square_root for field in self.fields])

    def _distributed(self, matrix: SparseMatrix) -> Any:
        from physmle._solvers.petsc import BlockSolver, SolverOptions

        return BlockSolver(matrix, SolverOptions("sparse_"), definite=True, team=self._symbolic.team)

    def _by_component(self, matrices: Sequence[SparseMatrix]) -> SparseMatrix:
        repeated = [matrix for field, matrix in zip(self.fields, matrices, strict=True) for _ in field.sigma]
        return repeated[0].tocsr() if len(repeated) == 1 else sparse.block_diag(repeated, "csr")


def as_latent(signal: Signal) -> LatentSignal:
    assert isinstance(signal, LatentSignal)
    return signal


def _symmetric_root(sigma: Array) -> Array:
    variances, axes = np.linalg.eigh(sigma)
    return (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
