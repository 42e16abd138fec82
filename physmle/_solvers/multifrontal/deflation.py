"""Deflation: corrects a factor of P = Bᵀ B along the few directions in which forming P lost most digits."""

import numpy as np

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.multifrontal.factor import Multifrontal
from physmle._solvers.multifrontal.root_inversion import inverse_by_roots


class Deflated:
    """A Cholesky factor P~ of P = Bᵀ B, corrected to be exact on the span V of some of its solutions.

    Where the noise is tiny and the data do not see a smooth mode, as a wind does not see a constant stream
    function, P's entries are huge and the mode's eigenvalue is not. B V has no such cancellation, so V gives
    the balancing preconditioner :cite:p:`mandel`
    V M⁻¹ Vᵀ + (I - V M⁻¹ Vᵀ P) P~⁻¹ (I - P V M⁻¹ Vᵀ), with M = (B V)ᵀ (B V).

    Args:
        factor: P~, which rounding has made inexact.
        root: B.
        loads: The right-hand sides whose solutions span V, as columns.

    Attributes:
        logdet: The corrected log det P.
    """

    def __init__(self, factor: Multifrontal, root: SparseMatrix, loads: Array) -> None:
        self.factor = factor
        solved = factor.solve(loads)
        energy_norms = np.sqrt(np.maximum(np.einsum("nc,nc->c", loads, solved), 1e-300))
        eigenvalues, eigenvectors = np.linalg.eigh((loads / energy_norms).T @ (solved / energy_norms))
        is_kept = eigenvalues > 1e-6
        basis = (solved / energy_norms) @ (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept]))
        image = root @ basis
        gram = image.T @ image
        precision_times_basis = root.T @ image
        recovered_basis = factor.solve(precision_times_basis)
        inverse = np.linalg.inv(gram)
        self.logdet = factor.logdet + float(np.linalg.slogdet(gram)[1])
        # Written in V and the small gap between it and P~⁻¹ P V, so that no large terms cancel.
        gap = recovered_basis - basis
        self._basis = np.hstack([basis, gap])
        self._weights = np.block(
            [[inverse @ (precision_times_basis.T @ gap) @ inverse, -inverse], [-inverse, 0 * inverse]]
        )

    def solve(self, block: Array) -> Array:
        """Returns P⁻¹ X for a block X, with the correction."""
        return self.factor.solve(block) + self._basis @ (self._weights @ (self._basis.T @ block))

    def selected_inverse(self, pattern: SparseMatrix) -> SparseMatrix:
        """Returns the corrected entries of P⁻¹ on a symmetric pattern that the factor's fronts cover."""
        entries = inverse_by_roots(self.factor, pattern)
        rows = np.repeat(np.arange(entries.shape[0]), np.diff(entries.indptr))
        weighted = self._basis @ self._weights
        for start in range(0, len(rows), 20_000):
            part = slice(start, start + 20_000)
            entries.data[part] += np.einsum(
                "ec,ec->e", weighted[rows[part]], self._basis[entries.indices[part]]
            )
        return entries
