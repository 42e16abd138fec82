"""Products of sparse matrices with blocks of vectors, and sums over the entries of two sparse matrices."""

from functools import cached_property

import numpy as np
import scipy.sparse

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers import native


class BlockOperator:
    """A sparse matrix A that multiplies blocks X of vectors in C order, the layout of the block solves."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.matrix = with_short_indices(matrix.tocsr())
        self._struct = native.sparse_struct(self.matrix)

    @cached_property
    def T(self) -> "BlockOperator":
        return BlockOperator(self.matrix.T)

    def __matmul__(self, block: Array) -> Array:
        return self.times(block)

    def times(self, block: Array, sign: int = 1, onto: Array | None = None) -> Array:
        """Returns sign A X as a new array; or, given `onto`, onto + sign A X, which may overwrite `onto`."""
        block = _with_contiguous_rows(block)
        shape = (self.matrix.shape[0], block.shape[1])
        product = native.empty_block(*shape) if onto is None else _with_contiguous_rows(onto)
        assert len(block) == self.matrix.shape[1] and product.shape == shape
        native.call(
            "multiply", self._struct, shape[0], block, block.strides[0] // 8, shape[1], float(sign),
            onto is not None, product, product.strides[0] // 8,
        )  # fmt: skip
        return product

    def residual(self, start: Array, block: Array) -> Array:
        """Returns start - A X, as a new array."""
        assert (len(start), len(block)) == self.matrix.shape and start.shape[1] == block.shape[1]
        difference = native.empty_block(*start.shape)
        blocks = (np.ascontiguousarray(operand, float) for operand in (start, block))
        native.call("subtract_product", self._struct, len(start), *blocks, start.shape[1], difference)
        return difference


def with_short_indices(matrix: SparseMatrix) -> SparseMatrix:
    """Returns a CSR matrix with the same values and 32-bit indices, if those are wide enough.

    scipy passes 64-bit indices on to every matrix that it makes from them.
    """
    index_type = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    indices = (matrix.indices.astype(index_type, copy=False), matrix.indptr.astype(index_type, copy=False))
    return scipy.sparse.csr_array((matrix.data, *indices), shape=matrix.shape)


def are_equal(left: SparseMatrix, right: SparseMatrix) -> bool:
    """Whether two CSR matrices store the same entries. It sorts their indices in place."""
    left.sort_indices()
    right.sort_indices()
    return all(
        np.array_equal(getattr(left, part), getattr(right, part)) for part in ("indptr", "indices", "data")
    )


def pattern_contains(pattern: SparseMatrix, matrix: SparseMatrix) -> bool:
    """Whether `pattern` stores an entry wherever `matrix` does. The matrix may have a smaller shape."""
    mark = np.full(pattern.shape[1], -1, np.int32)
    structs = map(native.sparse_struct, (pattern, matrix))
    return bool(native.call("holds", *structs, matrix.shape[0], mark))


def inner_product(entries: SparseMatrix, term: SparseMatrix, top: int = 0, left: int = 0) -> float:
    """Returns Σ Z[top + i, left + j] T[i, j], where Z is `entries` and T is `term`."""
    sums = np.empty(term.shape[0])
    structs = map(native.sparse_struct, (entries, term))
    native.call("row_inner_products", *structs, len(sums), top, left, sums, np.zeros(entries.shape[1]))
    return float(sums.sum())


def quadratic_forms(rows: SparseMatrix, entries: SparseMatrix) -> Array:
    """Returns the diagonal of T Z Tᵀ, where T is `rows` and Z is `entries`."""
    forms = np.empty(rows.shape[0])
    structs = map(native.sparse_struct, (entries, rows))
    native.call("quadratic_forms", *structs, len(forms), forms, np.zeros(entries.shape[1]))
    return forms


def _with_contiguous_rows(block: Array) -> Array:
    """Returns a block of doubles in which each row is contiguous, copying only if it must.

    A slice of the columns of a wider C-ordered block needs no copy.
    """
    has_whole_rows = block.dtype == float and (block.strides[1] == 8 or block.shape[1] == 1)
    return block if has_whole_rows else np.ascontiguousarray(block, float)
