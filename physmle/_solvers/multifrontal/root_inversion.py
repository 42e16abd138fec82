"""Selected inversion for a matrix that holds near-exact constraints, which would ruin the plain recurrence.

It carries a square root R down the elimination tree, where R Rᵀ is the inverse's block on the unknowns of a
front. Rounding is then amplified only once.
"""

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.multifrontal.factor import Multifrontal


def inverse_by_roots(factor: Multifrontal, pattern: SparseMatrix) -> SparseMatrix:
    """Returns the entries of A⁻¹ on a symmetric pattern, from the Cholesky factor of A. Collective.

    The factor's fronts must cover the pattern. Every rank gets all the entries.
    """
    schedule = factor.schedule
    dissection = schedule.dissection
    order = dissection.order
    # In the order of elimination, a front's entries are consecutive rows of the upper triangle.
    upper = scipy.sparse.triu(pattern[order][:, order], format="csr")
    rows = np.repeat(np.arange(len(order), dtype=np.int32), np.diff(upper.indptr))
    columns = order[upper.indices]
    values = np.zeros(upper.nnz)
    children: dict[int, list[int]] = {}
    for front, parent in enumerate(dissection.parents.tolist()):
        children.setdefault(parent, []).append(front)
    roots: dict[int, Array] = {}
    position_in_front = np.empty(len(order), np.int32)

    def invert(begin: int, end: int) -> None:
        for front in reversed(range(begin, end)):
            first_pivot, end_pivot = dissection.first[front : front + 2]
            pivot_count = end_pivot - first_pivot
            root = _root_on_front(factor.panel(front), roots.pop(front, np.zeros((0, 0))))
            position_in_front[order[first_pivot:end_pivot]] = np.arange(pivot_count)
            position_in_front[dissection.later_of(front)] = np.arange(pivot_count, len(root))
            entries = slice(upper.indptr[first_pivot], upper.indptr[end_pivot])
            positions = (rows[entries] - first_pivot, position_in_front[columns[entries]])
            values[entries] = (root[:pivot_count] @ root.T)[positions]
            for child in children.get(front, []):
                roots[child] = _narrowed_root(root[position_in_front[dissection.later_of(child)]])

    schedule.downward(invert, roots.pop, roots.__setitem__)
    values = schedule.team.sum(values)
    values[order[rows] == columns] /= 2
    half = scipy.sparse.csr_array((values, (order[rows], columns)), pattern.shape)
    return half + half.T


def _root_on_front(panel: Array, later_root: Array) -> Array:
    """Returns the square root R of the inverse on all the unknowns of a front, with its pivots first.

    `panel` is the front's columns of the Cholesky factor. `later_root` is the root on the front's other
    unknowns, which its ancestors eliminate.
    """
    pivot_count = panel.shape[1]
    root = np.zeros((len(panel), pivot_count + later_root.shape[1]))
    root[pivot_count:, pivot_count:] = later_root
    root[:pivot_count, :pivot_count] = np.eye(pivot_count)
    root[:pivot_count, pivot_count:] = -panel[pivot_count:].T @ later_root
    blas.dtrsm(1.0, panel[:pivot_count], root[:pivot_count].T, side=1, lower=True, overwrite_b=True)
    return root


def _narrowed_root(root: Array) -> Array:
    """Returns a square matrix with the same R Rᵀ as a wide `root`, which it may overwrite.

    A root that is too narrow for this to save much is returned as it is.
    """
    height, width = root.shape
    if width < 1.8 * height:
        return root
    return np.triu(lapack.dgeqrt(min(height, 32), root.T, overwrite_a=True)[0][:height]).T
