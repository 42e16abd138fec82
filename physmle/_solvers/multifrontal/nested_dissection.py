"""Orders a sparse matrix by geometric nested dissection, and finds its fronts. The loops are in C.

A *front* is a dense block of the multifrontal factor. It eliminates its *own* unknowns (the pivots), and
updates some *later* ones, which its ancestors in the elimination tree eliminate.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers import native
from physmle._solvers.products import with_short_indices


@dataclass(frozen=True)
class Granularity:
    """The settings for the size of fronts. Larger ones hold more zeros, but do their arithmetic faster.

    Attributes:
        leaf_size: A subtree with at most this many unknowns is one front.
        slack: The share of zeros that a front may gain by taking further columns.
    """

    leaf_size: int
    slack: float


FOR_SOLVES = Granularity(6, 0.06)
FOR_INVERSES = Granularity(48, 0.15)


class Dissection:
    """The symbolic factorisation of a symmetric pattern: the order of elimination, and the tree of fronts.

    Args:
        pattern: A matrix of which only the positions of the stored entries count.
        points: The coordinates of each unknown.
        granularity: How large the fronts are.
        groups: For each unknown, a number from 0. Unknowns that share one stay in one front.

    Attributes:
        order: The unknowns, in the order of elimination.
        first: Where each front's own unknowns begin in `order`, and where the last front's end.
        later: The later unknowns that each front updates, one front after another.
        later_starts: Where each front's part of `later` begins, and where the last one ends.
        parents: The parent of each front, or -1 for a root. Children come before their parents.
    """

    def __init__(
        self, pattern: SparseMatrix, points: Array, granularity: Granularity, groups: Array | None = None
    ) -> None:
        size = pattern.shape[0]
        members = np.arange(size) if groups is None else np.argsort(groups, kind="stable")
        weights = np.ones(size, np.int32) if groups is None else np.bincount(groups).astype(np.int32)
        member_starts = np.cumsum(weights) - weights
        if groups is not None:
            pattern = _pattern_between_groups(pattern, groups)
            points = points[members[member_starts]]
        graph = native.sparse_struct(pattern)
        vertices = _dissection_order(graph, points, max(granularity.leaf_size * len(weights) // size, 1))
        parents = np.empty(len(weights), np.int32)
        work = np.empty(7 * len(weights), np.int32)
        native.call("elimination_tree", graph, len(weights), vertices, parents, work)
        weights = weights[vertices]
        front_starts, later_starts, later = _find_fronts(graph, vertices, parents, weights, granularity, work)

        front_of = np.repeat(np.arange(len(front_starts) - 1, dtype=np.int32), np.diff(front_starts))
        last_parents = parents[front_starts[1:] - 1]
        self.parents = np.where(last_parents < 0, -1, front_of[last_parents]).astype(np.int32)
        self.order = members[_concatenated_ranges(member_starts[vertices], weights)].astype(np.int32)
        starts = np.concatenate([[0], np.cumsum(weights)])
        self.first = starts[front_starts].astype(np.int32)
        self.later = self.order[_concatenated_ranges(starts[later], weights[later])]
        self.later_starts = np.concatenate([[0], np.cumsum(weights[later], dtype=np.int64)])[later_starts]

    @property
    def own_counts(self) -> Array:
        """The number of unknowns that each front eliminates."""
        return np.diff(self.first).astype(np.int64)

    @property
    def later_counts(self) -> Array:
        """The number of later unknowns that each front updates."""
        return np.diff(self.later_starts)

    @property
    def flops(self) -> Array:
        """The floating-point operations that each front takes in a symmetric factorisation."""
        pivots = self.own_counts.astype(float)
        later = self.later_counts
        return pivots**3 / 3 + pivots**2 * later + pivots * later**2

    def later_of(self, front: int) -> Array:
        """Returns the later unknowns that a front updates."""
        return self.later[self.later_starts[front] : self.later_starts[front + 1]]


def pivot_groups(matrix: SparseMatrix) -> Array | None:
    """Returns a group number for each unknown, which pairs those that need a partner to pivot on.

    An unknown with a zero or tiny diagonal, such as a pressure, shares its group with a strongly coupled
    unknown that has a diagonal, if one is free. Returns None if no unknown needs a partner.
    """
    magnitudes = abs(matrix).tocsr()
    largest = magnitudes.max(axis=1).toarray().ravel()
    is_weak = magnitudes.diagonal() < 1e-6 * largest
    if not is_weak.any():
        return None
    is_strong = magnitudes.data >= 0.2 * np.repeat(largest, np.diff(magnitudes.indptr))
    magnitudes.data *= is_strong & ~is_weak[magnitudes.indices]
    magnitudes.eliminate_zeros()
    weak = np.flatnonzero(is_weak)
    partners = scipy.sparse.csgraph.maximum_bipartite_matching(
        with_short_indices(magnitudes[weak]), perm_type="column"
    )
    leaders = np.arange(len(is_weak))
    leaders[weak[partners >= 0]] = partners[partners >= 0]
    return np.unique(leaders, return_inverse=True)[1]


def _pattern_between_groups(pattern: SparseMatrix, groups: Array) -> SparseMatrix:
    """Returns the pattern with one row and column for each group, linked wherever any members are."""
    size = len(groups)
    gather = scipy.sparse.csr_array((np.ones(size, bool), (groups, np.arange(size))))
    renamed = (np.ones(pattern.nnz, bool), groups.astype(np.int32)[pattern.indices], pattern.indptr)
    return gather @ scipy.sparse.csr_array(renamed, shape=(size, gather.shape[0]))


def _dissection_order(graph: native.SparseStruct, points: Array, leaf_size: int) -> Array:
    """Returns the vertices of a graph in the order of nested dissection, given their coordinates.

    The cuts are across the axes and across the diagonals between two axes.
    """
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


def _find_fronts(
    graph: native.SparseStruct,
    order: Array,
    parents: Array,
    weights: Array,
    granularity: Granularity,
    work: Array,
) -> tuple[Array, Array, Array]:
    """Returns the arrays `first`, `later_starts` and `later` of a `Dissection`, for a graph's vertices.

    `first` and `later` hold positions in `order`. `parents` is the elimination tree, `weights` is the number
    of unknowns in each vertex, and `work` is scratch space of seven integers a vertex.
    """
    size = len(order)
    front_starts = np.empty(size + 1, np.int32)
    later_starts = np.empty(size + 1, np.int64)
    capacity = 64 * size
    while True:
        later = np.empty(capacity, np.int32)
        count = native.call(
            "find_fronts", graph, size, order, parents, weights, granularity.leaf_size, granularity.slack,
            front_starts, later_starts, later, capacity, work,
        )  # fmt: skip
        if count >= 0:
            return front_starts[: count + 1], later_starts[: count + 1], later[: later_starts[count]]
        capacity *= 4


def _concatenated_ranges(starts: Array, lengths: Array) -> Array:
    """Returns the ranges start, ..., start + length - 1 for all starts and lengths, joined in one array."""
    if (lengths == 1).all():
        return starts
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
