"""The KD-tree that orders the rows of a HODLR matrix, and says which MPI rank owns which."""

import math
from dataclasses import dataclass

import numpy as np

from physmle._numerics.arrays import Array
from physmle._runtime.team import Team

LEAF_SIZE = 256
LEFT = 0
RIGHT = 1


@dataclass(frozen=True)
class Node:
    """A box of the tree, as one rank sees it.

    Attributes:
        level: 0 for the root.
        index: The position in its level.
        rows: This rank's rows of the box, counted from the rank's first row.
        sides: This rank's rows of the left and the right child; either may be empty. A leaf has `rows` twice.
        team: The ranks that own rows of the box.
    """

    level: int
    index: int
    rows: slice
    sides: tuple[slice, slice]
    team: Team


class Tree:
    """A balanced binary tree of boxes of points, with 2^depth leaves. Each rank owns a run of whole leaves.

    The order and the boxes do not depend on the number of ranks. Creating a tree is collective.

    Attributes:
        team: The ranks.
        size: The number of points, which is the number of rows of the matrix.
        depth: The level of the leaves; the root is on level 0.
        order: The index in `points` of each row in tree order.
        row_bounds: Where each rank's rows begin in tree order, and where the last rank's end.
        rows: This rank's rows, as a slice of the tree order.
        height: The number of this rank's rows.
    """

    def __init__(self, points: Array, team: Team, leaf_size: int = LEAF_SIZE) -> None:
        self.team = team
        self.size = len(points)
        self.depth = (math.ceil(self.size / leaf_size) - 1).bit_length()
        self.order = np.arange(self.size)
        for level in range(self.depth):
            bounds = self.bounds(level)
            for start, stop in zip(bounds, bounds[1:], strict=False):
                members = self.order[start:stop]
                members[:] = members[_order_along_widest_axis(points[members])]
        leaves = 2**self.depth
        self._owners = np.arange(leaves) * min(team.size, leaves) // leaves
        self.row_bounds = self.bounds(self.depth)[np.searchsorted(self._owners, np.arange(team.size + 1))]
        self.rows = slice(*self.row_bounds[team.rank : team.rank + 2])
        self.height = int(self.rows.stop - self.rows.start)
        self._nodes = [self._local_nodes(level) for level in range(self.depth + 1)]
        self._below: dict[tuple[int, int, int], list[Node]] = {}

    def bounds(self, level: int) -> Array:
        """Returns the row, in tree order, at which each box of a level starts, and where the last ends."""
        return np.arange(2**level + 1) * self.size // 2**level

    def widest(self, level: int) -> int:
        """Returns the number of rows in the largest box on a level."""
        return math.ceil(self.size / 2**level)

    def nodes(self, level: int) -> list[Node]:
        """Returns this rank's nodes on a level, in an order in which their teams can communicate."""
        return self._nodes[level]

    @property
    def leaves(self) -> list[Node]:
        return self._nodes[self.depth]

    def below(self, node: Node, side: int, level: int) -> list[Node]:
        """Returns this rank's nodes on a deeper level that lie in the child of `node` on one side."""
        key = (node.level, 2 * node.index + side, level)
        if key not in self._below:
            shift = level - node.level - 1
            self._below[key] = [
                descendant for descendant in self._nodes[level] if descendant.index >> shift == key[1]
            ]
        return self._below[key]

    def on_side(self, level: int, side: int) -> Array:
        """Returns a mask, over the rows of all ranks, of those on that side of their box on `level`."""
        sizes = np.diff(self.bounds(level + 1))
        return np.repeat(np.arange(len(sizes)) % 2 == side, sizes)

    def gaussian(self, columns: int, *stream: int) -> Array:
        """Returns this rank's rows of a standard normal block that is the same on any number of ranks.

        The integers `stream` seed the generator.
        """
        block = np.empty((self.height, columns))
        for leaf in self.leaves:
            np.random.default_rng([*stream, leaf.index]).standard_normal(out=block[leaf.rows])
        return block

    def _local_nodes(self, level: int) -> list[Node]:
        """Builds the nodes of a level in which this rank owns rows, each with its team. Collective."""
        span = 2 ** (self.depth - level)
        first_owner = self._owners[::span]
        last_owner = self._owners[span - 1 :: span]
        local_indices = np.flatnonzero((first_owner <= self.team.rank) & (self.team.rank <= last_owner))
        # Shared nodes come first, alternate ones together, so that no chain of ranks forms
        # in which each waits for its neighbour.
        turn = np.where(first_owner < last_owner, np.cumsum(first_owner < last_owner) % 2, 2)
        cuts = np.clip(self.bounds(level + 1) - self.rows.start, 0, self.height).tolist()
        nodes = []
        for index in sorted(local_indices.tolist(), key=turn.__getitem__):
            start, middle, stop = cuts[2 * index : 2 * index + 3]
            rows = slice(start, stop)
            sides = (slice(start, middle), slice(middle, stop)) if level < self.depth else (rows, rows)
            nodes.append(
                Node(level, index, rows, sides, self.team.subteam(first_owner[index], last_owner[index]))
            )
        return nodes


def _order_along_widest_axis(points: Array) -> Array:
    """Returns the permutation that sorts points along the axis on which they spread most.

    Ties are broken by the other axes, so that a cut through a grid line stays short.
    """
    widths = np.ptp(points, axis=0)
    # Rounded, so that a change of unit cannot choose another axis in a square box.
    ranking = np.argsort(np.round(widths / (widths.max() or 1.0), 6), kind="stable")
    return np.lexsort(points.T[ranking])
