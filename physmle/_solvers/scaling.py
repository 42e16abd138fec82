"""Scales the rows and columns of a matrix, so that a solver's tests do not depend on the problem's units.

In SI units a viscosity may be 1e21 beside a Dirichlet row of 1, or a permeability 1e-13. All factors are
powers of two, so they cause no rounding. A matrix that is well scaled already is left alone, since
multigrid relies on its constant vectors.
"""

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix
from physmle._solvers.ownership import Ownership

# Sizes within this ratio of one another need no scaling.
_TOLERATED = 1e6
_SWEEPS = 6


def equilibration(matrix: SparseMatrix, ownership: Ownership | None = None) -> tuple[Array, Array] | None:
    """The diagonals of R and C that give R A C entries of about 1; None if A needs none.

    With an `ownership`, the matrix is this rank's part, and the call is collective.
    """
    shared = ownership or Ownership(matrix.shape[0])
    team = shared.team

    def in_rows(sizes: SparseMatrix, empty: float = 1.0) -> Array:
        largest = shared.largest(largest_in_rows(sizes, 0.0))
        return np.where(largest > 0, largest, empty)

    def is_even(values: Array) -> bool:
        return bool(team.largest(values.max()) < _TOLERATED * team.least(values.min()))

    sizes = abs(matrix).tocsr()
    sizes.eliminate_zeros()
    row_sizes = in_rows(sizes)
    diagonal = np.abs(shared.summed(matrix.diagonal()))
    if (
        is_even(row_sizes)
        and 1 / _TOLERATED < team.quantile(row_sizes, 0.5) < _TOLERATED
        and team.all(diagonal)
    ):
        return None

    # A Dirichlet row has its diagonal alone. It gets the size of its neighbours' diagonals.
    is_held = (shared.summed(np.diff(sizes.indptr)) == 1) & (diagonal > 0)
    rows = np.ones(len(diagonal))
    if not team.all(is_held):
        others = scaled(sizes, ~is_held * (diagonal > 0) * 1.0, np.ones(len(rows))).T.tocsr()
        typical = team.quantile(row_sizes[~is_held], 0.5)
        rows[is_held] = (in_rows(others, empty=typical) / np.where(is_held, diagonal, 1))[is_held]
    diagonal = diagonal * rows
    if is_even(diagonal):
        return _power_of_two(rows / team.quantile(diagonal, 0.5)), np.ones(len(rows))

    # Unit diagonals; a multiplier, which has none, gets unit couplings. Ruiz's sweeps even out the rest.
    columns = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(rows)), where=diagonal > 0)
    rows *= columns
    is_multiplier = diagonal == 0
    columns_of_multipliers = 1 / in_rows(scaled(sizes, rows, np.ones(len(rows))).T.tocsr())
    rows[is_multiplier] = 1 / in_rows(scaled(sizes, np.ones(len(rows)), columns))[is_multiplier]
    columns[is_multiplier] = columns_of_multipliers[is_multiplier]
    for _ in range(_SWEEPS):
        present = scaled(sizes, rows, columns)
        rows /= np.sqrt(in_rows(present))
        columns /= np.sqrt(in_rows(present.T.tocsr()))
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
