"""Shares the fronts of a multifrontal factor among ranks, and runs work up or down their tree.

A *front* is a dense block of the factor. It eliminates its *own* unknowns (the pivots), and updates some
*later* ones, which its ancestors eliminate. Its *panel* is its columns of the factor. Its *update* is the
Schur complement on the later unknowns, which it passes to its parent by way of a work array, the *stack*.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import Team
from physmle._solvers import native
from physmle._solvers.multifrontal.nested_dissection import Dissection


class Schedule:
    """An assignment of fronts to ranks, which split at the tree's branches in proportion to the work.

    Attributes:
        dissection: The tree of fronts.
        team: The ranks.
        is_local: For each front, whether this rank has it.
        struct: The fronts in the form that the C kernels take.
        panel_starts: Where each front's panel lies in this rank's part of a factor, and where the last ends.
        update_starts: Where each front's update lies in this rank's stack.
        stack_length: The length of that stack.
    """

    def __init__(self, dissection: Dissection, team: Team) -> None:
        self.dissection = dissection
        self.team = team
        parents = dissection.parents
        count = len(parents)
        self._owners = _owners(dissection, team.size)
        self._parents_owners = np.where(parents < 0, self._owners, self._owners[parents])
        self.is_local = self._owners == team.rank
        # The fronts whose parent is on another rank.
        self._crossings = np.flatnonzero(self._owners != self._parents_owners)

        pivot_counts = dissection.own_counts
        self.panel_starts = np.concatenate(
            [[0], np.cumsum(self.is_local * pivot_counts * (pivot_counts + dissection.later_counts))]
        )
        self.update_starts = np.empty(count, np.int64)
        last_child, sibling, scratch = np.empty((3, count), np.int32)
        # The stack holds the updates that this rank computes, and those that it receives.
        is_kept = self.is_local | (self._parents_owners == team.rank)
        self.stack_length = native.call(
            "place_updates", count, parents, dissection.later_starts, is_kept, last_child, sibling,
            self.update_starts, scratch,
        )  # fmt: skip
        position = np.empty_like(dissection.order)
        position[dissection.order] = np.arange(len(position))
        self.struct = native.FrontsStruct(
            size=len(position),
            count=count,
            order=dissection.order,
            position=position,
            first=dissection.first,
            later_starts=dissection.later_starts,
            later=dissection.later,
            last_child=last_child,
            sibling=sibling,
            panel_starts=self.panel_starts,
            update_starts=self.update_starts,
        )
        # A run is a range (begin, end) of this rank's fronts that needs no message between them. It ends
        # after a front whose parent is on another rank, and such a parent is a run by itself.
        changes = np.flatnonzero(np.diff(self._owners)) + 1
        receiving_parents = parents[self._crossings]
        cuts = np.unique(
            np.concatenate(
                [[0, count], changes, self._crossings + 1, receiving_parents, receiving_parents + 1]
            )
        )
        self._runs = [(begin, end) for begin, end in pairwise(cuts.tolist()) if self.is_local[begin]]

    @cached_property
    def unknowns_by_rank(self) -> list[Array]:
        """The sorted unknowns that each rank eliminates."""
        owners = np.repeat(self._owners, self.dissection.own_counts)
        return [np.sort(self.dissection.order[owners == rank]) for rank in range(self.team.size)]

    def covers(self, matrix: SparseMatrix) -> bool:
        """Whether all entries of a matrix with a symmetric pattern lie within the fronts."""
        mark = np.empty(len(self.dissection.order), np.int32)
        return matrix.shape[0] == len(mark) and bool(
            native.call("covers", self.struct, native.sparse_struct(matrix), mark)
        )

    def update(self, stack: Array, front: int) -> Array:
        """Returns the view of `stack` that holds a front's square update matrix, flattened."""
        return stack[self.update_starts[front] :][: len(self.dissection.later_of(front)) ** 2]

    def upward(
        self,
        work: Callable[[int, int], object],
        pack: Callable[[int], Any],
        unpack: Callable[[int, Any], None],
    ) -> None:
        """Runs `work` on this rank's fronts, children before parents. Collective.

        Args:
            work: `work(begin, end)` processes the fronts from `begin` to `end - 1`.
            pack: `pack(child)` returns the array that a front sends to its parent on another rank.
            unpack: `unpack(child, array)` takes that in on the parent's rank, just before the parent's turn.
        """
        parents = self.dissection.parents
        with self.team.posting() as post:
            for begin, end in self._runs:
                for child in self._crossings[parents[self._crossings] == begin].tolist():
                    unpack(child, self.team.receive(self._owners[child], self._tag(child)))
                work(begin, end)
                if end - 1 in self._crossings:
                    post(pack(end - 1), self._parents_owners[end - 1], self._tag(end - 1))

    def downward(
        self,
        work: Callable[[int, int], object],
        pack: Callable[[int], Any],
        unpack: Callable[[int, Any], None],
    ) -> None:
        """Runs `work` on this rank's fronts, parents before children. Collective.

        Args:
            work: `work(begin, end)` processes the fronts from `end - 1` down to `begin`.
            pack: `pack(child)` returns the array that a parent sends to its child on another rank.
            unpack: `unpack(child, array)` takes that in on the child's rank, just before the child's turn.
        """
        parents = self.dissection.parents
        with self.team.posting() as post:
            for begin, end in reversed(self._runs):
                if end - 1 in self._crossings:
                    unpack(end - 1, self.team.receive(self._parents_owners[end - 1], self._tag(end - 1)))
                work(begin, end)
                for child in self._crossings[parents[self._crossings] == begin].tolist():
                    post(pack(child), self._owners[child], self._tag(child))

    def _tag(self, front: int) -> int:
        """Returns the MPI tag of the messages between a front and its parent on another rank."""
        return int(np.searchsorted(self._crossings, front))


def _owners(dissection: Dissection, rank_count: int) -> Array:
    """Returns the rank that gets each front.

    From the roots down, the subtrees are split into two sets of similar cost, and the ranks are divided
    between the sets in proportion. A front above a split goes to the first of its ranks.
    """
    parents = dissection.parents
    owners = np.zeros(len(parents), int)
    if rank_count == 1:
        return owners
    # A subtree is a run of fronts that ends at its root.
    begins = list(range(len(parents)))
    for front, parent in enumerate(parents.tolist()):
        if parent >= 0:
            begins[parent] = min(begins[parent], begins[front])
    # A front costs its arithmetic, and the equivalent of 100 operations for each entry of its update.
    cumulative_cost = np.concatenate(
        [[0], np.cumsum(dissection.flops + 100.0 * dissection.later_counts**2 + 1)]
    )

    def subtree_cost(front: int) -> float:
        return cumulative_cost[front + 1] - cumulative_cost[begins[front]]

    def children(front: int) -> list[int]:
        return (begins[front] + np.flatnonzero(parents[begins[front] : front] == front)).tolist()

    # Each entry holds the roots of some subtrees, and the first and the number of the ranks that share them.
    pending = [(np.flatnonzero(parents < 0).tolist(), 0, rank_count)]
    while pending:
        roots, first_rank, count = pending.pop()
        roots.sort(key=subtree_cost, reverse=True)
        for root in roots:
            owners[begins[root] : root + 1] = first_rank
        if count == 1 or not roots:
            continue
        # If one subtree has nearly all the work, the split is sought among its children.
        if subtree_cost(roots[0]) > 0.8 * sum(map(subtree_cost, roots)):
            pending.append((children(roots[0]), first_rank, count))
            continue
        halves: list[list[int]] = [[], []]
        for root in roots:
            min(halves, key=lambda half: sum(map(subtree_cost, half))).append(root)
        share = sum(map(subtree_cost, halves[0])) / sum(map(subtree_cost, roots))
        split = min(max(round(share * count), 1), count - 1)
        pending += [(halves[0], first_rank, split), (halves[1], first_rank + split, count - split)]
    return owners
