"""Selected inversion for a matrix that holds near-exact constraints, which would ruin the plain recurrence.

It carries R, with R Rᵀ the inverse on a front, down the tree. Rounding is then amplified only once.
"""

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

from physmle._arrays import Array, SparseMatrix
from physmle._solvers.multifrontal import Multifrontal


def inverse_by_roots(factor: Multifrontal, pattern: SparseMatrix) -> SparseMatrix:
    """As `Multifrontal.selected_inverse`, for a Cholesky factor. Collective."""
    schedule = factor.schedule
    dissection = schedule.dissection
    order = dissection.order
    # A front's entries are one run of rows of this.
    upper = scipy.sparse.triu(pattern[order][:, order], format="csr")
    rows = np.repeat(np.arange(len(order), dtype=np.int32), np.diff(upper.indptr))
    columns = order[upper.indices]
    values = np.zeros(upper.nnz)
    children: dict[int, list[int]] = {}
    for front, parent in enumerate(dissection.parents.tolist()):
        children.setdefault(parent, []).append(front)
    roots: dict[int, Array] = {}
    local = np.empty(len(order), np.int32)

    def invert(begin: int, end: int) -> None:
        for front in reversed(range(begin, end)):
            first, last = dissection.first[front : front + 2]
            own = last - first
            root = _extended(factor.panel(front), roots.pop(front, np.zeros((0, 0))))
            local[order[first:last]] = np.arange(own)
            local[dissection.later_of(front)] = np.arange(own, len(root))
            entries = slice(upper.indptr[first], upper.indptr[last])
            values[entries] = (root[:own] @ root.T)[rows[entries] - first, local[columns[entries]]]
            for child in children.get(front, []):
                roots[child] = _narrowed(root[local[dissection.later_of(child)]])

    schedule.downward(invert, roots.pop, roots.__setitem__)
    values = schedule.team.sum(values)
    values[order[rows] == columns] /= 2
    half = scipy.sparse.csr_array((values, (order[rows], columns)), pattern.shape)
    return half + half.T


def _extended(panel: Array, later: Array) -> Array:
    """The root on a whole front, from that on its later unknowns."""
    own = panel.shape[1]
    root = np.zeros((len(panel), own + later.shape[1]))
    root[own:, own:] = later
    root[:own, :own] = np.eye(own)
    root[:own, own:] = -panel[own:].T @ later
    blas.dtrsm(1.0, panel[:own], root[:own].T, side=1, lower=True, overwrite_b=True)
    return root


def _narrowed(root: Array) -> Array:
    """Another root of the same matrix with no more columns than rows, if that saves much."""
    height, width = root.shape
    if width < 1.8 * height:
        return root
    return np.triu(lapack.dgeqrt(min(height, 32), root.T, overwrite_a=True)[0][:height]).T
