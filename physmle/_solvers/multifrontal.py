"""A multifrontal Cholesky factor (Duff and Reid, 1983), with selected inversion.

The score needs the entries of the inverse Z on the matrix's pattern. For a front with own unknowns 1
and later unknowns 2, and with X = L₂₁ L₁₁⁻¹, Takahashi's recurrence is

    Z₂₁ = -Z₂₂ X,    Z₁₁ = L₁₁⁻ᵀ L₁₁⁻¹ - Xᵀ Z₂₁.

It costs about as much as the factor, but needs the factor itself, which MUMPS does not hand out.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

from physmle._arrays import Array, SparseMatrix
from physmle._errors import NumericalError, argument
from physmle._parallel import Team
from physmle._solvers.nested_dissection import Dissection, Front


class Cholesky:
    """The ranks split at each branch of the tree, and hold only their own fronts. All is collective.

    Attributes:
        logdet: Of the matrix.
        is_stiff: Set it if the matrix holds near-exact constraints, which would ruin the plain recurrence.
    """

    is_stiff = False

    def __init__(self, matrix: SparseMatrix, dissection: Dissection, team: Team) -> None:
        self.dissection = dissection
        self._team = team
        self._panels: dict[int, tuple[Array, Array]] = {}
        values = np.asarray(matrix[dissection.rows, dissection.columns]).ravel()
        pivots = [np.ones(1)]

        def eliminate(front: Front, updates: Sequence[Array]) -> Array:
            dense = np.zeros((front.size,) * 2, order="F")
            own = front.columns.stop - front.columns.start
            dense.ravel("F")[front.slots] = values[front.entries]
            for (_, embedding), update in zip(front.children, updates, strict=True):
                embedding.add(update, dense)
            if own == 0:
                return dense
            lower, failed = lapack.dpotrf(dense[:own, :own], lower=True)
            pivots.append(np.diagonal(lower) * (np.nan if failed else 1))
            below = dense[own:, :own].copy("F")
            self._panels[id(front)] = lower, below
            if not below.size:
                return dense[own:, own:]
            blas.dtrsm(1.0, lower, below, side=1, lower=True, trans_a=True, overwrite_b=True)
            return blas.dsyrk(-1.0, below, beta=1.0, c=dense[own:, own:], lower=True, overwrite_c=True)

        with np.errstate(all="ignore"):
            self._upward(eliminate, dissection.root, 0, team.size)
            self.logdet = 2 * float(team.sum(np.log(np.concatenate(pivots)).sum()))
        if not np.isfinite(self.logdet):
            raise NumericalError(
                f"rounding has cost the sparse system its definiteness; use {argument('engine', 'hodlr')}"
            )

    def solve(self, block: Array) -> Array:
        """For a block that every rank holds."""
        order = self.dissection.order
        width = block.shape[1]
        given = block[order]
        solution = np.zeros(block.shape)

        def forward(front: Front, carried: Sequence[Array]) -> Array:
            rows = np.zeros((front.size, width))
            own = front.columns.stop - front.columns.start
            rows[:own] = given[front.columns]
            for (_, embedding), update in zip(front.children, carried, strict=True):
                rows[embedding.positions] += update
            if own:
                lower, below = self._panels[id(front)]
                solution[front.columns] = step = blas.dtrsm(
                    1.0, lower, rows[:own].T, side=1, lower=True, trans_a=True, overwrite_b=True
                ).T
                rows[own:] -= below @ step
            return rows[own:]

        def backward(front: Front, later: Array) -> list[Array]:
            own = solution[front.columns]
            if len(own):
                lower, below = self._panels[id(front)]
                own -= below.T @ later
                blas.dtrsm(1.0, lower, own.T, side=1, lower=True, overwrite_b=True)
            rows = np.concatenate([own, later]) if front.children else later
            return [rows[embedding.positions] for _, embedding in front.children]

        self._upward(forward, self.dissection.root, 0, self._team.size)
        self._downward(backward, self.dissection.root, np.zeros((0, width)), 0, self._team.size)
        given[order] = self._team.sum(solution)
        return given

    @cached_property
    def selected_inverse(self) -> SparseMatrix:
        """The inverse's entries on the dissection's pattern, as a symmetric sparse matrix."""
        dissection = self.dissection
        values = np.zeros(len(dissection.rows))

        def invert(front: Front, later: Array) -> list[Array]:
            dense = np.zeros((front.size,) * 2, order="F")
            own = front.columns.stop - front.columns.start
            if front.children:
                dense[own:, own:] = later
            if own:
                lower, below = self._panels[id(front)]
                inverse = lapack.dtrtri(lower, lower=True)[0]
                block = blas.dgemm(1.0, inverse, inverse, trans_a=True)
                if below.size:
                    ratio = blas.dgemm(1.0, below, inverse)
                    dense[own:, :own] = across = blas.dsymm(-1.0, later, ratio, lower=True)
                    blas.dgemm(-1.0, ratio, across, beta=1.0, c=block, trans_a=True, overwrite_c=True)
                dense[:own, :own] = block
                values[front.entries] = dense.ravel("F")[front.slots]
            return [embedding.take(dense) for _, embedding in front.children]

        def invert_by_roots(front: Front, later: Array) -> list[Array]:
            """Carries R, with R Rᵀ the inverse on a front, so that rounding is amplified only once."""
            own = front.columns.stop - front.columns.start
            root = np.zeros((front.size, own + later.shape[1]))
            root[own:, own:] = later
            if own:
                lower, below = self._panels[id(front)]
                root[:own, :own] = np.eye(own)
                root[:own, own:] = -below.T @ later
                blas.dtrsm(1.0, lower, root[:own].T, side=1, lower=True, overwrite_b=True)
                values[front.entries] = (root[:own] @ root.T).ravel()[front.slots]
            return [_narrowed(root[embedding.positions]) for _, embedding in front.children]

        self._downward(
            invert_by_roots if self.is_stiff else invert,
            dissection.root,
            np.zeros((0, 0)),
            0,
            self._team.size,
        )
        values = self._team.sum(values)
        values[dissection.rows == dissection.columns] /= 2
        half = scipy.sparse.csr_array(
            (values, (dissection.rows, dissection.columns)), dissection.pattern.shape
        )
        return half + half.T

    def _upward(
        self, work: Callable[[Front, Sequence[Array]], Array], front: Front, first: int, end: int
    ) -> Any:
        """Children before parents.

        Of ranks `first` to `end`, the first does the front and gets the result.
        """
        rank = self._team.rank
        middle = (first + end + 1) // 2
        if end - first == 1 or not front.children:
            return (
                work(front, [self._upward(work, child, first, end) for child, _ in front.children])
                if rank == first
                else None
            )
        (left, _), (right, _) = front.children
        result = (
            self._upward(work, left, first, middle)
            if rank < middle
            else self._upward(work, right, middle, end)
        )
        if rank == middle:
            self._team.send(result, first)
        return work(front, [result, self._team.receive(middle)]) if rank == first else None

    def _downward(
        self, work: Callable[[Front, Array], list[Array]], front: Front, given: Any, first: int, end: int
    ) -> None:
        rank = self._team.rank
        middle = (first + end + 1) // 2
        parts: list[Any] = work(front, given) if rank == first else [None, None]
        if end - first == 1 or not front.children:
            for child, _ in front.children:
                self._downward(work, child, parts.pop(0), first, end)
        elif rank < middle:
            if rank == first:
                self._team.send(parts.pop(), middle)
            self._downward(work, front.children[0][0], parts.pop(0), first, middle)
        else:
            self._downward(
                work, front.children[1][0], self._team.receive(first) if rank == middle else None, middle, end
            )


def _narrowed(root: Array) -> Array:
    """Another root of the same matrix with no more columns than rows, if that saves much."""
    height, width = root.shape
    if width < 1.8 * height or not height:
        return root if height else root[:, :0]
    return np.triu(lapack.dgeqrt(min(height, 32), root.T, overwrite_a=True)[0][:height]).T
