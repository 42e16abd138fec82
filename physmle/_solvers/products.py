"""Products of sparse matrices with blocks of vectors, and with the entries of one another."""

from functools import cached_property

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix
from physmle._solvers import native


class BlockOperator:
    """A sparse matrix that multiplies blocks stored by rows, in the layout of the block solves."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.matrix = with_short_indices(matrix.tocsr())
        self._struct = native.sparse_struct(self.matrix)

    @cached_property
    def T(self) -> "BlockOperator":
        return BlockOperator(self.matrix.T)

    def __matmul__(self, block: Array) -> Array:
        return self.times(block)

    def times(self, block: Array, sign: int = 1, onto: Array | None = None) -> Array:
        """sign A X, as a new array; or added to `onto`, which may be overwritten."""
        block = _by_rows(block)
        shape = (self.matrix.shape[0], block.shape[1])
        result = native.empty_block(*shape) if onto is None else _by_rows(onto)
        assert len(block) == self.matrix.shape[1] and result.shape == shape
        native.call(
            "multiply", self._struct, shape[0], block, block.strides[0] // 8, shape[1], float(sign),
            onto is not None, result, result.strides[0] // 8,
        )  # fmt: skip
        return result

    def residual(self, start: Array, block: Array) -> Array:
        """start - A X, as a new array."""
        assert (len(start), len(block)) == self.matrix.shape and start.shape[1] == block.shape[1]
        result = native.empty_block(*start.shape)
        blocks = (np.ascontiguousarray(given, float) for given in (start, block))
        native.call("subtract_product", self._struct, len(start), *blocks, start.shape[1], result)
        return result


def with_short_indices(matrix: SparseMatrix) -> SparseMatrix:
    """With 32 bits for each index, if that is enough. scipy passes 64 on to all that it makes from them."""
    kind = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    indices = (matrix.indices.astype(kind, copy=False), matrix.indptr.astype(kind, copy=False))
    return scipy.sparse.csr_array((matrix.data, *indices), shape=matrix.shape)


def are_equal(first: SparseMatrix, second: SparseMatrix) -> bool:
    """Whether two matrices store the same entries. It may sort them."""
    first.sort_indices()
    second.sort_indices()
    return all(
        np.array_equal(getattr(first, part), getattr(second, part)) for part in ("indptr", "indices", "data")
    )


def holds(pattern: SparseMatrix, matrix: SparseMatrix) -> bool:
    """Whether a pattern has all the stored entries of a matrix that is no larger."""
    mark = np.full(pattern.shape[1], -1, np.int32)
    structs = map(native.sparse_struct, (pattern, matrix))
    return bool(native.call("holds", *structs, matrix.shape[0], mark))


def inner_product(entries: SparseMatrix, term: SparseMatrix, top: int = 0, left: int = 0) -> float:
    """Σ Z_ij T_ij, where T lies over the block of Z that begins at row `top` and column `left`."""
    sums = np.empty(term.shape[0])
    structs = map(native.sparse_struct, (entries, term))
    native.call("row_inner_products", *structs, len(sums), top, left, sums, np.zeros(entries.shape[1]))
    return float(sums.sum())


def quadratic_forms(rows: SparseMatrix, entries: SparseMatrix) -> Array:
    """The diagonal of T Z Tᵀ."""
    forms = np.empty(rows.shape[0])
    structs = map(native.sparse_struct, (entries, rows))
    native.call("quadratic_forms", *structs, len(forms), forms, np.zeros(entries.shape[1]))
    return forms


def _by_rows(block: Array) -> Array:
    """Some columns of a wider block need no copy."""
    has_whole_rows = block.dtype == float and (block.strides[1] == 8 or block.shape[1] == 1)
    return block if has_whole_rows else np.ascontiguousarray(block, float)
