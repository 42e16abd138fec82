"""The linearisation of a trajectory that is too long to store.

Only the states are kept, as checkpoints. Each sweep assembles the Jacobians of a step again from those,
and factors its matrix again if that has changed.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix
from physmle._solvers.products import BlockOperator

Item = TypeVar("Item")
# A block of a matrix over all steps, after the first row and column that it covers.
PlacedBlock = tuple[int, int, SparseMatrix]


class ByStep(Sequence[Item]):
    """Each item is computed whenever it is asked for."""

    def __init__(self, count: int, compute: Callable[[int], Item]) -> None:
        self._count = count
        self._compute = compute

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, step: Any) -> Any:
        return self._compute(range(self._count)[step])


class RecomputedOperator:
    """Multiplies as a `BlockOperator` does, by a matrix whose blocks are assembled for each product."""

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
        """All of it at once, as the sparse engine needs it."""
        return joined_blocks(list(self._blocks()), self._shape)

    def times(self, block: Array, sign: int = 1, onto: Array | None = None) -> Array:
        result = np.zeros((self._shape[0], block.shape[1])) if onto is None else np.ascontiguousarray(onto)
        for row, column, matrix in self._blocks():
            height, width = matrix.shape
            BlockOperator(matrix).times(block[column : column + width], sign, onto=result[row : row + height])
        return result


def joined_blocks(blocks: Sequence[PlacedBlock], shape: tuple[int, int]) -> SparseMatrix:
    """The matrix that has these blocks. It stores no entries for one that is zero."""
    if len(blocks) == 1 and blocks[0][2].shape == shape:
        return blocks[0][2]
    places: dict[int, list[PlacedBlock]] = {}  # many steps share one block
    for placed in blocks:
        places.setdefault(id(placed[2]), []).append(placed)
    parts = []
    for alike in places.values():
        block = alike[0][2].tocoo()
        if block.data.any():
            corners = np.array([placed[:2] for placed in alike])
            rows = (corners[:, :1] + block.row).ravel()
            columns = (corners[:, 1:] + block.col).ravel()
            parts.append((np.tile(block.data, len(alike)), rows, columns))
    if not parts:
        return scipy.sparse.csr_array(shape)
    data, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    return scipy.sparse.csr_array((data, (rows, columns)), shape=shape)
