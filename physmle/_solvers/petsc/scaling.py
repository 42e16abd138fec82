"""Scales the rows and columns of a matrix, so that a solver's tests do not depend on the problem's units.

In SI units a viscosity may be 1e21 beside a Dirichlet row of 1, or a permeability 1e-13. All factors are
powers of two, so they cause no rounding. A matrix that is well scaled already is left alone, since
multigrid relies on its constant vectors.
"""

import numpy as np
import scipy.sparse

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.petsc.ownership import Ownership

# Sizes within this ratio of one another need no scaling.
_TOLERATED = 1e6
_SWEEPS = 6


def equilibration(matrix: SparseMatrix, ownership: Ownership | None = None) -> tuple[Array, Array] | None:
    """Returns the diagonals of R and C that give R A C entries of about 1, or None if A needs no scaling.

    With an `ownership`, the matrix is this rank's part, and the call is collective.
    """
    layout = ownership or Ownership(matrix.shape[0])
    team = layout.team

    def row_maxima(magnitudes: SparseMatrix, empty: float = 1.0) -> Array:
        """Returns the largest entry of each row over all ranks, or `empty` for a row of zeros."""
        largest = layout.largest(largest_in_rows(magnitudes, 0.0))
        return np.where(largest > 0, largest, empty)

    def is_even(values: Array) -> bool:
        """Whether the values of all ranks are within the tolerated ratio of one another."""
        return bool(team.largest(values.max()) < _TOLERATED * team.least(values.min()))

    magnitudes = abs(matrix).tocsr()
    magnitudes.eliminate_zeros()
    row_sizes = row_maxima(magnitudes)
    diagonal = np.abs(layout.summed(matrix.diagonal()))
    if (
        is_even(row_sizes)
        and 1 / _TOLERATED < team.quantile(row_sizes, 0.5) < _TOLERATED
        and team.all(diagonal)
    ):
        return None

    # A Dirichlet row has its diagonal alone. It gets the size of its neighbours' diagonals.
    is_dirichlet = (layout.summed(np.diff(magnitudes.indptr)) == 1) & (diagonal > 0)
    ones = np.ones(len(diagonal))
    row_scales = ones.copy()
    if not team.all(is_dirichlet):
        neighbours = scaled(magnitudes, ~is_dirichlet * (diagonal > 0) * 1.0, ones).T.tocsr()
        typical = team.quantile(row_sizes[~is_dirichlet], 0.5)
        ratios = row_maxima(neighbours, empty=typical) / np.where(is_dirichlet, diagonal, 1)
        row_scales[is_dirichlet] = ratios[is_dirichlet]
    diagonal = diagonal * row_scales
    if is_even(diagonal):
        return _power_of_two(row_scales / team.quantile(diagonal, 0.5)), np.ones(len(row_scales))

    # Unit diagonals; a multiplier, which has none, gets unit couplings. Ruiz's sweeps even out the rest.
    column_scales = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(row_scales)), where=diagonal > 0)
    row_scales *= column_scales
    is_multiplier = diagonal == 0
    columns_of_multipliers = 1 / row_maxima(scaled(magnitudes, row_scales, ones).T.tocsr())
    row_scales[is_multiplier] = 1 / row_maxima(scaled(magnitudes, ones, column_scales))[is_multiplier]
    column_scales[is_multiplier] = columns_of_multipliers[is_multiplier]
    for _ in range(_SWEEPS):
        rescaled = scaled(magnitudes, row_scales, column_scales)
        row_scales /= np.sqrt(row_maxima(rescaled))
        column_scales /= np.sqrt(row_maxima(rescaled.T.tocsr()))
    return _power_of_two(row_scales), _power_of_two(column_scales)


def scaled(matrix: SparseMatrix, rows: Array, columns: Array) -> SparseMatrix:
    """Returns diag(rows) A diag(columns) as a new CSR matrix with the pattern of A."""
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return scipy.sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def largest_in_rows(magnitudes: SparseMatrix, empty: float = 1.0) -> Array:
    """Returns the largest entry of each row of a non-negative matrix, or `empty` for a row of zeros."""
    largest = magnitudes.max(axis=1).toarray().ravel()
    return np.where(largest > 0, largest, empty)


def _power_of_two(factors: Array) -> Array:
    return np.exp2(np.round(np.log2(factors)))
