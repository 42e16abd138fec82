"""Operators that assemble a PDE's Jacobians on demand, for a trajectory that is too long to store them.

Only the states are kept, as checkpoints. Each tangent-linear or adjoint sweep assembles the Jacobians of a
step again from those, and factors the step's matrix again if it has changed.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.products import BlockOperator

Item = TypeVar("Item")
# The first row, the first column and the entries of one block of a matrix over all steps.
PlacedBlock = tuple[int, int, SparseMatrix]


class ByStep(Sequence[Item]):
    """A sequence of `count` items that stores none, but calls `compute(index)` on each access."""

    def __init__(self, count: int, compute: Callable[[int], Item]) -> None:
        self._count = count
        self._compute = compute

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, step: Any) -> Any:
        return self._compute(range(self._count)[step])


class RecomputedOperator:
    """A sparse matrix that is never stored: each product calls `blocks()` to assemble its blocks again.

    It can stand in for a `BlockOperator`.
    """

    def __init__(self, shape: tuple[int, int], blocks: Callable[[], Iterator[PlacedBlock]]) -> None:
        self._shape = shape
        self._blocks = blocks

    @property
    def T(self) -> "RecomputedOperator":
        def transposed() -> Iterator[PlacedBlock]:
            return ((column, row, block.T) for row, column, block in self._blocks())

        return RecomputedOperator((self._shape[1], self._shape[0]), transposed)

    @property
    def matrix(self) -> SparseMatrix:
        """The whole matrix, assembled at once, as the sparse engine needs it."""
        return joined_blocks(list(self._blocks()), self._shape)

    def times(self, block: Array, sign: int = 1, onto: Array | None = None) -> Array:
        """Returns sign * matrix @ block, plus `onto` if that is given. It may overwrite `onto`."""
        total = np.zeros((self._shape[0], block.shape[1])) if onto is None else np.ascontiguousarray(onto)
        for row, column, matrix in self._blocks():
            height, width = matrix.shape
            BlockOperator(matrix).times(block[column : column + width], sign, onto=total[row : row + height])
        return total


def joined_blocks(blocks: Sequence[PlacedBlock], shape: tuple[int, int]) -> SparseMatrix:
    """Returns the sparse matrix that has these blocks, summed where they overlap.

    Blocks that are all zero are left out. A single block that fills the shape is returned as it is.
    """
    if len(blocks) == 1 and blocks[0][2].shape == shape:
        return blocks[0][2]
    placements_by_matrix: dict[int, list[PlacedBlock]] = {}  # many steps share one matrix
    for placed in blocks:
        placements_by_matrix.setdefault(id(placed[2]), []).append(placed)
    triplets = []
    for placements in placements_by_matrix.values():
        block = placements[0][2].tocoo()
        if block.data.any():
            corners = np.array([placed[:2] for placed in placements])
            rows = (corners[:, :1] + block.row).ravel()
            columns = (corners[:, 1:] + block.col).ravel()
            triplets.append((np.tile(block.data, len(placements)), rows, columns))
    if not triplets:
        return scipy.sparse.csr_array(shape)
    data, rows, columns = (np.concatenate(part) for part in zip(*triplets, strict=True))
    return scipy.sparse.csr_array((data, (rows, columns)), shape=shape)
