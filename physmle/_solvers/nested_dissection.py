"""Orders a sparse symmetric matrix by geometric nested dissection (George, 1973), and finds its fronts."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix

# Smaller leaves save flops, but each front costs a dozen calls from Python.
_LEAF_SIZE = 128


class Embedding:
    """Where the lower triangle of a child's update lies in its parent's front."""

    def __init__(self, positions: Array) -> None:
        self.positions = positions
        cuts = [0, *(np.flatnonzero(np.diff(positions) != 1) + 1).tolist(), len(positions)]
        # The positions come in a few runs, and copying blocks is several times faster than indexing.
        self._runs: list[tuple[slice, slice]] | None = None
        if 0 < len(positions) >= 10 * len(cuts):
            starts = positions[cuts[:-1]].tolist()
            self._runs = [
                (slice(a, b), slice(at, at + b - a)) for a, b, at in zip(cuts, cuts[1:], starts, strict=False)
            ]

    def add(self, update: Array, front: Array) -> None:
        if self._runs is None:
            front.T[self.positions[:, None], self.positions] += update.T
            return
        for index, (own_rows, rows) in enumerate(self._runs, 1):
            for own_columns, columns in self._runs[:index]:
                front[rows, columns] += update[own_rows, own_columns]

    def take(self, front: Array) -> Array:
        if self._runs is None:
            return front.T.take(self.positions, 0).take(self.positions, 1).T
        part = np.zeros((len(self.positions),) * 2, order="F")
        for index, (own_rows, rows) in enumerate(self._runs, 1):
            for own_columns, columns in self._runs[:index]:
                part[own_rows, own_columns] = front[rows, columns]
        return part


@dataclass(frozen=True)
class Front:
    """A separator or a leaf, with the later unknowns that it touches.

    Attributes:
        columns: Its own unknowns, in the new order.
        size: Their number, plus that of the later ones.
        entries: The matrix's entries in those columns, as a run of `Dissection.rows`.
        slots: Their places in the front, counted in Fortran order.
        children: Each with where its update goes.
    """

    columns: slice
    size: int
    entries: slice
    slots: Array
    children: list[tuple["Front", Embedding]]


class Dissection:
    """The symbolic factor of a pattern, whose unknowns lie at `points`.

    Attributes:
        order: The unknowns, in the order of elimination.
        rows: With `columns`, the pattern's entries on one side of the diagonal, in the old numbering.
        root: The last front.
    """

    def __init__(self, pattern: SparseMatrix, points: Array) -> None:
        self.pattern = pattern
        size = len(points)
        depth = max(int(np.ceil(np.log2(size / _LEAF_SIZE))), 0)
        upper = scipy.sparse.triu(pattern, format="coo")
        boxes, along = _dissect(points, upper.row, upper.col, depth)
        # Box b has children 2b and 2b + 1; it comes after the last leaf under it.
        height = depth - np.floor(np.log2(boxes)).astype(int)
        self.order = np.lexsort((along, height, ((boxes + 1) << height) - 1))
        place = np.empty(size, np.int32)
        place[self.order] = np.arange(size)
        ends = place[upper.row], place[upper.col]
        lower = scipy.sparse.csc_array(
            (np.ones(upper.nnz, np.int8), (np.maximum(*ends), np.minimum(*ends))), (size, size)
        )
        self._starts = lower.indptr
        self._rows = lower.indices
        self._columns = np.repeat(np.arange(size, dtype=np.int32), np.diff(lower.indptr))
        self.rows, self.columns = (
            self.order[indices].astype(np.int32) for indices in (self._rows, self._columns)
        )
        self._counts = np.bincount(boxes, minlength=2 ** (depth + 1)).tolist()
        self._next = 0
        self._local = np.empty(size, np.int32)
        self.root, _ = self._front(1)
        del self._starts, self._rows, self._columns, self._local

    def holds(self, matrix: SparseMatrix) -> bool:
        """Whether the pattern has all of a matrix's entries."""
        return bool(self.pattern.multiply(matrix).count_nonzero() == matrix.count_nonzero())

    def _front(self, box: int) -> tuple[Front, Array]:
        below = [self._front(child) for child in (2 * box, 2 * box + 1) if child < len(self._counts)]
        first = self._next
        last = self._next + self._counts[box]
        self._next = last
        entries = slice(self._starts[first], self._starts[last])
        rows = self._rows[entries]
        touched = np.concatenate([rows, *(passed_up for _, passed_up in below)])
        touched = np.sort(touched[touched >= last])
        later = touched[np.diff(touched, prepend=-1) > 0]
        size = last - first + len(later)
        self._local[first:last] = np.arange(last - first)
        self._local[later] = np.arange(last - first, size)
        slots = self._local[rows] + size * (self._columns[entries] - first).astype(
            np.int64 if size > 40_000 else np.int32
        )
        children = [(front, Embedding(self._local[passed_up])) for front, passed_up in below]
        return Front(slice(first, last), size, entries, slots, children), later


def _dissect(points: Array, tails: Array, heads: Array, depth: int) -> tuple[Array, Array]:
    """Each unknown's box, and its position along that separator. All boxes of a level are cut at once."""
    boxes = np.ones(len(points), np.int64)
    along = np.zeros(len(points))
    ranks = np.column_stack(
        [
            np.unique(np.round(coordinate, 9), return_inverse=True)[1]
            for coordinate in (points / (np.ptp(points, axis=0).max() or 1)).T
        ]
    )
    degrees = np.bincount(tails, minlength=len(points)) + np.bincount(heads, minlength=len(points))
    active = np.arange(len(points))  # sorted by box
    for _ in range(depth):
        starts = np.flatnonzero(np.diff(boxes[active], prepend=0))
        counts = np.diff(starts, append=len(active))
        here = points[active]
        # The quartiles' spread chooses the axis, since a graded margin would decide the full width.
        by_axis = [np.sort((boxes[active] << 32) + axis_ranks[active]) & 0xFFFFFFFF for axis_ranks in ranks.T]
        spreads = [ordered[starts + 3 * counts // 4] - ordered[starts + counts // 4] for ordered in by_axis]
        scales = [
            np.ptp(np.quantile(coordinate, [0.25, 0.75]))
            / (np.ptp(np.quantile(ranked[active], [0.25, 0.75])) or 1)
            for coordinate, ranked in zip(here.T, ranks.T, strict=True)
        ]
        axis = np.argmax(np.array(spreads) * np.array(scales)[:, None], axis=0)
        middle = np.array(by_axis)[axis, starts + (counts - 1) // 2]
        axis = np.repeat(axis, counts)
        side = np.full(len(points), -1, np.int8)
        side[active] = ranks[active, axis] > np.repeat(middle, counts)
        tail_side = side[tails]
        head_side = side[heads]
        crossing = np.flatnonzero(tail_side + head_side == 1)
        ends = np.array([tails[crossing], heads[crossing]])
        low, high = np.where(tail_side[crossing] == 0, ends, ends[::-1])
        # A node of a coarse mesh touches many of a fine one, and separates them all by itself.
        side[np.where(degrees[high] > 2.5 * degrees[low], high, low)] = -1
        along[active] = ranks[active, (axis + 1) % points.shape[1]]
        active = active[side[active] >= 0]
        boxes[active] = 2 * boxes[active] + side[active]
        active = active[np.argsort(boxes[active], kind="stable")]
        if not len(active):
            break
    return boxes, along
