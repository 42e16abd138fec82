"""Orders a sparse matrix by geometric nested dissection, and finds its fronts. The loops are in C."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from physmle._arrays import Array, SparseMatrix
from physmle._solvers import native
from physmle._solvers.products import with_short_indices


@dataclass(frozen=True)
class Granularity:
    """Larger fronts hold more zeros, but do their arithmetic faster.

    Attributes:
        leaf_size: A subtree with at most this many unknowns is one front.
        slack: The share of zeros that a front may gain by taking further columns.
    """

    leaf_size: int
    slack: float


FOR_SOLVES = Granularity(6, 0.06)
FOR_INVERSES = Granularity(48, 0.15)


class Dissection:
    """The symbolic factor of a symmetric pattern.

    Args:
        pattern: Its entries are all that count.
        points: Where each unknown lies.
        granularity: How large the fronts are.
        groups: For each unknown, a number from 0. Those that share one stay in one front.

    Attributes:
        order: The unknowns, in the order of elimination.
        first: Where each front's own unknowns begin in `order`, and where the last one's end.
        later: The later unknowns that each front touches, one front after another.
        later_starts: Where each front's begin there, and where the last one's end.
        parents: Of each front, or -1. Children come before their parents.
    """

    def __init__(
        self, pattern: SparseMatrix, points: Array, granularity: Granularity, groups: Array | None = None
    ) -> None:
        size = pattern.shape[0]
        members = np.arange(size) if groups is None else np.argsort(groups, kind="stable")
        weights = np.ones(size, np.int32) if groups is None else np.bincount(groups).astype(np.int32)
        member_starts = np.cumsum(weights) - weights
        if groups is not None:
            pattern = _merged(pattern, groups)
            points = points[members[member_starts]]
        graph = native.sparse_struct(pattern)
        vertices = _dissected(graph, points, max(granularity.leaf_size * len(weights) // size, 1))
        parents = np.empty(len(weights), np.int32)
        work = np.empty(7 * len(weights), np.int32)
        native.call("elimination_tree", graph, len(weights), vertices, parents, work)
        weights = weights[vertices]
        first, later_starts, later = _fronts(graph, vertices, parents, weights, granularity, work)

        front_of = np.repeat(np.arange(len(first) - 1, dtype=np.int32), np.diff(first))
        last_parents = parents[first[1:] - 1]
        self.parents = np.where(last_parents < 0, -1, front_of[last_parents]).astype(np.int32)
        self.order = members[_runs(member_starts[vertices], weights)].astype(np.int32)
        starts = np.concatenate([[0], np.cumsum(weights)])
        self.first = starts[first].astype(np.int32)
        self.later = self.order[_runs(starts[later], weights[later])]
        self.later_starts = np.concatenate([[0], np.cumsum(weights[later], dtype=np.int64)])[later_starts]

    @property
    def own_counts(self) -> Array:
        return np.diff(self.first).astype(np.int64)

    @property
    def later_counts(self) -> Array:
        return np.diff(self.later_starts)

    @property
    def flops(self) -> Array:
        """Of each front in a symmetric factorisation."""
        own = self.own_counts.astype(float)
        later = self.later_counts
        return own**3 / 3 + own**2 * later + own * later**2

    def later_of(self, front: int) -> Array:
        return self.later[self.later_starts[front] : self.later_starts[front + 1]]


def pivot_groups(matrix: SparseMatrix) -> Array | None:
    """Groups that give each unknown with no diagonal, such as a pressure, a partner to pivot on."""
    sizes = abs(matrix).tocsr()
    largest = sizes.max(axis=1).toarray().ravel()
    is_weak = sizes.diagonal() < 1e-6 * largest
    if not is_weak.any():
        return None
    sizes.data *= (sizes.data >= 0.2 * np.repeat(largest, np.diff(sizes.indptr))) & ~is_weak[sizes.indices]
    sizes.eliminate_zeros()
    weak = np.flatnonzero(is_weak)
    partners = scipy.sparse.csgraph.maximum_bipartite_matching(
        with_short_indices(sizes[weak]), perm_type="column"
    )
    leaders = np.arange(len(is_weak))
    leaders[weak[partners >= 0]] = partners[partners >= 0]
    return np.unique(leaders, return_inverse=True)[1]


def _merged(pattern: SparseMatrix, groups: Array) -> SparseMatrix:
    """The pattern between groups."""
    size = len(groups)
    gather = scipy.sparse.csr_array((np.ones(size, bool), (groups, np.arange(size))))
    renamed = (np.ones(pattern.nnz, bool), groups.astype(np.int32)[pattern.indices], pattern.indptr)
    return gather @ scipy.sparse.csr_array(renamed, shape=(size, gather.shape[0]))


def _dissected(graph: native.SparseStruct, points: Array, leaf_size: int) -> Array:
    """The cuts are across the axes and the diagonals between two axes."""
    points = points[:, np.ptp(points, axis=0) > 0] if np.ptp(points, axis=0).any() else points[:, :1]
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    axes = np.eye(points.shape[1])
    diagonals = [a + sign * b for a, b in itertools.combinations(axes[:3], 2) for sign in (1, -1)]
    # The rounding keeps a row of nodes on one side. The offset keeps simple fractions off its ties.
    heights = np.round((points @ np.transpose([*axes, *diagonals]) + np.pi) * 2**20).astype(np.float32)
    order = np.lexsort(heights[:, : len(axes)].T).astype(np.int32)
    if native.call(
        "dissect", graph, len(points), heights.shape[1], np.ascontiguousarray(heights), leaf_size, order
    ):
        raise MemoryError
    return order


def _fronts(
    graph: native.SparseStruct,
    order: Array,
    parents: Array,
    weights: Array,
    granularity: Granularity,
    work: Array,
) -> tuple[Array, Array, Array]:
    """`first`, `later_starts` and `later`, in places of the vertices' order."""
    size = len(order)
    first = np.empty(size + 1, np.int32)
    later_starts = np.empty(size + 1, np.int64)
    room = 64 * size
    while True:
        later = np.empty(room, np.int32)
        count = native.call(
            "find_fronts", graph, size, order, parents, weights, granularity.leaf_size, granularity.slack,
            first, later_starts, later, room, work,
        )  # fmt: skip
        if count >= 0:
            return first[: count + 1], later_starts[: count + 1], later[: later_starts[count]]
        room *= 4


def _runs(starts: Array, lengths: Array) -> Array:
    """The numbers from each start on, so many of each."""
    if (lengths == 1).all():
        return starts
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
