"""Scales the rows and columns of a matrix, so that a solver's tests do not depend on the problem's units.

In SI units a viscosity may be 1e21 beside a Dirichlet row of 1, or a permeability 1e-13. All factors are
powers of two, so they cause no rounding. A matrix that is well scaled already is left alone, since
multigrid relies on its constant vectors.
"""

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix

# Sizes within this ratio of one another need no scaling.
_TOLERATED = 1e6
_SWEEPS = 6


def equilibration(matrix: SparseMatrix) -> tuple[Array, Array] | None:
    """The diagonals of R and C that give R A C entries of about 1; None if A needs none."""
    sizes = abs(matrix).tocsr()
    sizes.eliminate_zeros()
    row_sizes = largest_in_rows(sizes)
    diagonal = sizes.diagonal()
    if (
        row_sizes.max() < _TOLERATED * row_sizes.min()
        and 1 / _TOLERATED < np.median(row_sizes) < _TOLERATED
        and diagonal.all()
    ):
        return None

    # A Dirichlet row has its diagonal alone. It gets the size of its neighbours' diagonals.
    is_held = (np.diff(sizes.indptr) == 1) & (diagonal > 0)
    rows = np.ones(len(diagonal))
    if not is_held.all():
        others = scaled(sizes, ~is_held * (diagonal > 0) * 1.0, np.ones(len(rows))).T.tocsr()
        typical = np.median(row_sizes[~is_held])
        rows[is_held] = (largest_in_rows(others, empty=typical) / np.where(is_held, diagonal, 1))[is_held]
    diagonal = diagonal * rows
    if diagonal.all() and diagonal.max() < _TOLERATED * diagonal.min():
        return _power_of_two(rows / np.median(diagonal)), np.ones(len(rows))

    # Unit diagonals; a multiplier, which has none, gets unit couplings. Ruiz's sweeps even out the rest.
    columns = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(rows)), where=diagonal > 0)
    rows *= columns
    is_multiplier = diagonal == 0
    columns_of_multipliers = 1 / largest_in_rows(scaled(sizes, rows, np.ones(len(rows))).T.tocsr())
    rows[is_multiplier] = 1 / largest_in_rows(scaled(sizes, np.ones(len(rows)), columns))[is_multiplier]
    columns[is_multiplier] = columns_of_multipliers[is_multiplier]
    for _ in range(_SWEEPS):
        present = scaled(sizes, rows, columns)
        rows /= np.sqrt(largest_in_rows(present))
        columns /= np.sqrt(largest_in_rows(present.T.tocsr()))
    return _power_of_two(rows), _power_of_two(columns)


def scaled(matrix: SparseMatrix, rows: Array, columns: Array) -> SparseMatrix:
    """R A C, on the pattern of A."""
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return scipy.sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def largest_in_rows(sizes: SparseMatrix, empty: float = 1.0) -> Array:
    largest = sizes.max(axis=1).toarray().ravel()
    return np.where(largest > 0, largest, empty)


def _power_of_two(factors: Array) -> Array:
    return np.exp2(np.round(np.log2(factors)))
