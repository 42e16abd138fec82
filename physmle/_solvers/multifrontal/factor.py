"""A multifrontal factor with block solves and selected inversion. The arithmetic is in `kernels/`.

A *front* is a dense block of the factor. It eliminates its *own* unknowns (the pivots), and updates some
*later* ones, which its ancestors in the elimination tree eliminate.

MUMPS spends most of a solve with many columns outside its arithmetic, and does not hand out its factor, which
selected inversion needs.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np
import scipy.sparse

from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import ALONE, Team
from physmle._solvers import native
from physmle._solvers.multifrontal.nested_dissection import Dissection, Granularity
from physmle._solvers.multifrontal.schedule import Schedule

# A wider block would leave the caches.
_SOLVED_AT_ONCE = 128
# The columns of a strip in `inverse.c`, which is more than `factor.c` needs.
_SPARE_ROWS = 96


class Kind(IntEnum):
    """The factorisation: Cholesky, L D Lᵀ or LU. The numbers must match those in `kernels.h`."""

    CHOLESKY = 0
    INDEFINITE = 1
    UNSYMMETRIC = 2


class PivotError(NumericalError):
    """A front has no pivot of the kind that the factorisation needs."""


class Analysis:
    """Factors matrices, and reuses one symbolic factorisation for as long as it covers their patterns.

    Args:
        points: The coordinates of each unknown, for nested dissection.
        granularity: How large the fronts are.
        groups: A number for each unknown, or None. Unknowns that share one stay in one front.
        team: The ranks that share each factor.
    """

    def __init__(
        self, points: Array, granularity: Granularity, groups: Array | None = None, team: Team = ALONE
    ) -> None:
        self.points = points
        self._granularity = granularity
        self._groups = groups
        self._team = team
        self._schedule: Schedule | None = None

    def factor(self, matrix: SparseMatrix, kind: Kind, wanted: SparseMatrix | None = None) -> "Multifrontal":
        """Returns the factor of a matrix. Collective.

        For a symmetric kind, `wanted` is a symmetric pattern that includes the matrix's. The fronts then
        cover it, so that `selected_inverse` can give those entries.
        """
        transpose = matrix.T.tocsr() if kind is Kind.UNSYMMETRIC else matrix
        patterns = [matrix, transpose] if kind is Kind.UNSYMMETRIC else [matrix if wanted is None else wanted]
        if self._schedule is None or not all(map(self._schedule.covers, patterns)):
            pattern = patterns[0] if len(patterns) == 1 else pattern_of(matrix) + pattern_of(transpose)
            self._schedule = Schedule(
                Dissection(pattern, self.points, self._granularity, self._groups), self._team
            )
        return Multifrontal(matrix, transpose, kind, self._schedule)


def pattern_of(matrix: SparseMatrix) -> SparseMatrix:
    """Returns a boolean matrix that is true at each stored entry, even one that is zero."""
    return scipy.sparse.csr_array(
        (np.ones(matrix.nnz, bool), matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape
    )


class Multifrontal:
    """The factor of a sparse matrix A, of which each rank holds its fronts. Every method is collective.

    Attributes:
        schedule: The fronts, and the rank that has each.
        logdet: log |det A|.
        negatives: The number of negative eigenvalues, if A is symmetric.

    Raises:
        PivotError: If A is singular, is not definite as its kind says, or needs pivots from other fronts.
    """

    def __init__(self, matrix: SparseMatrix, transpose: SparseMatrix, kind: Kind, schedule: Schedule) -> None:
        self.schedule = schedule
        dissection = schedule.dissection
        size = len(dissection.order)
        heights = dissection.own_counts + dissection.later_counts
        self._tallest = int(heights.max())
        self._largest_panel = int((schedule.is_local * (heights + _SPARE_ROWS) * dissection.own_counts).max())
        self._lower = np.empty(schedule.panel_starts[-1])
        diagonal, coupling = np.zeros((2, size if kind is Kind.INDEFINITE else 0))
        self._struct = native.FactorStruct(
            kind=kind,
            lower=self._lower,
            upper=np.empty(len(self._lower)) if kind is Kind.UNSYMMETRIC else self._lower,
            rows=dissection.order.copy(),
            columns=dissection.order.copy(),
            diagonal=diagonal,
            coupling=coupling,
        )
        stack = np.empty(schedule.stack_length)
        matrices = (native.sparse_struct(matrix), native.sparse_struct(transpose))
        scratch = (stack, np.empty(2 * size, np.int32), np.empty(self._largest_panel))

        def factor(begin: int, end: int) -> None:
            if native.call("factor_fronts", schedule.struct, begin, end, *matrices, self._struct, *scratch):
                self._struct.log_determinant = np.nan

        schedule.upward(factor, *self._stack_transfers(stack))
        logdet, negatives = schedule.team.sum([self._struct.log_determinant, self._struct.negatives])
        self.logdet = float(logdet)
        self.negatives = int(negatives)
        if not np.isfinite(self.logdet):
            raise PivotError("rounding has cost the sparse system its definiteness")

    def solve(self, block: Array, transposed: bool = False, overwrite: bool = False) -> Array:
        """Returns A⁻¹ X or A⁻ᵀ X in C order, on every rank, for a block X that every rank holds.

        With `overwrite`, X may be destroyed.
        """
        rows = self.solve_own_rows(block, transposed, overwrite)
        team = self.schedule.team
        if team.size > 1 and rows.size:
            by_rank = self.schedule.unknowns_by_rank
            rows[np.concatenate(by_rank)] = team.stack(rows[by_rank[team.rank]])
        return rows

    def solve_own_rows(self, block: Array, transposed: bool = False, overwrite: bool = False) -> Array:
        """Returns this rank's part of A⁻¹ X or A⁻ᵀ X, for a block X that every rank holds.

        The rows that other ranks eliminate are zero, so the results of all ranks sum to the solution. With
        `overwrite`, X may be destroyed.
        """
        if block.shape[1] > _SOLVED_AT_ONCE:
            starts = range(0, block.shape[1], _SOLVED_AT_ONCE)
            return np.hstack(
                [
                    self.solve_own_rows(block[:, start : start + _SOLVED_AT_ONCE], transposed)
                    for start in starts
                ]
            )
        schedule = self.schedule
        dissection = schedule.dissection
        rows = block
        if not (overwrite and block.flags.c_contiguous and block.dtype == float):
            rows = native.empty_block(*block.shape)
            rows[:] = block
        if not rows.size:
            return rows
        arguments = (
            self._struct,
            transposed,
            rows,
            rows.shape[1],
            native.empty_block(self._tallest, rows.shape[1]),
        )

        def forward(begin: int, end: int) -> None:
            native.call("solve_forward", schedule.struct, begin, end, *arguments)

        def backward(begin: int, end: int) -> None:
            native.call("solve_backward", schedule.struct, begin, end, *arguments)

        if schedule.team.size == 1:
            forward(0, len(dissection.parents))
            backward(0, len(dissection.parents))
            return rows

        def take_updates(front: int) -> Array:
            """Returns what a subtree has added to its root's later rows, to be sent on, and zeroes them."""
            added = rows[dissection.later_of(front)]
            rows[dissection.later_of(front)] = 0
            return added

        def add_updates(front: int, added: Array) -> None:
            rows[dissection.later_of(front)] += added

        received_unknowns = []

        def put_solved(front: int, solved: Array) -> None:
            received_unknowns.append(dissection.later_of(front))
            rows[dissection.later_of(front)] = solved

        rank = schedule.team.rank
        foreign_unknowns = [
            unknowns for number, unknowns in enumerate(schedule.unknowns_by_rank) if number != rank
        ]
        for unknowns in foreign_unknowns:
            rows[unknowns] = 0
        schedule.upward(forward, take_updates, add_updates)
        schedule.downward(backward, lambda front: rows[dissection.later_of(front)], put_solved)
        is_owned = np.zeros(len(rows), bool)
        is_owned[schedule.unknowns_by_rank[rank]] = True
        for unknowns in received_unknowns:
            rows[unknowns[~is_owned[unknowns]]] = 0
        return rows

    def selected_inverse(self, pattern: SparseMatrix) -> SparseMatrix:
        """Returns the entries of A⁻¹ on a symmetric, sorted pattern that the fronts cover.

        A must be symmetric. Every rank gets all the entries.
        """
        schedule = self.schedule
        entries = scipy.sparse.csr_array(
            (np.zeros(pattern.nnz), pattern.indices, pattern.indptr), shape=pattern.shape
        )
        stack = np.empty(schedule.stack_length)
        scratch = (stack, np.empty(2 * pattern.shape[0], np.int32), np.empty(2 * self._largest_panel))
        wanted = native.sparse_struct(entries)

        def invert(begin: int, end: int) -> None:
            native.call("invert_fronts", schedule.struct, begin, end, self._struct, wanted, *scratch)

        schedule.downward(invert, *self._stack_transfers(stack))
        entries.data = schedule.team.sum(entries.data)
        return entries

    def panel(self, front: int) -> Array:
        """Returns a view of the columns of the lower factor L that belong to one of this rank's fronts.

        It has a column for each own unknown, and a row for each own and then each later one. Its top square
        is lower triangular.
        """
        start, end = self.schedule.panel_starts[front : front + 2]
        first_pivot, end_pivot = self.schedule.dissection.first[front : front + 2]
        return self._lower[start:end].reshape(end_pivot - first_pivot, -1).T

    def _stack_transfers(self, stack: Array) -> tuple[Callable[[int], Array], Callable[[int, Array], None]]:
        """Returns two functions: one copies a front's update matrix out of `stack`, and one writes it in."""

        def unpack(front: int, update: Array) -> None:
            self.schedule.update(stack, front)[:] = update

        return lambda front: self.schedule.update(stack, front).copy(), unpack
