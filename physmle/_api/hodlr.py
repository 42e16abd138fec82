"""The public class `HODLR`, a hierarchical approximation of any symmetric matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from physmle._hodlr import algebra
from physmle._hodlr.factor import SymmetricFactor
from physmle._hodlr.fixed_rank import FixedRankPeeling
from physmle._hodlr.matrix import HodlrMatrix
from physmle._hodlr.peeling import MAX_RANK, Accuracy, peel
from physmle._hodlr.tree import LEAF_SIZE, Tree
from physmle._messages.errors import InputError
from physmle._messages.keywords import positive_number, whole_number
from physmle._numerics.arrays import Array
from physmle._runtime.team import ALONE


class HODLR(LinearOperator):
    """A hierarchical matrix, built from products with a symmetric one. It is a scipy `LinearOperator`.

    It lives in one process, and keeps the order of the points. Matrices on the same points multiply
    exactly, with no recompression: `A @ B` and `A.solve(B)` are `HODLR` too. So tr(A⁻¹ B) is
    `A.solve(B).trace()`, and tr(A⁻¹ B C⁻¹ D) is `A.solve(B).trace(C.solve(D))`.

    Args:
        product: A function from X, of shape (n, m), to A X; or a matrix or operator.
        points: Shape (n, d) or (n,). Blocks between distant points should have low rank.
        tol: The error to aim at, relative to A in the Frobenius norm.
        rank: Instead, one fixed rank for all blocks.
        leaf_size: The most rows in a dense diagonal block.
        seed: The seed of the random samples.

    Attributes:
        error: The relative error that was measured with fresh samples; for a product, None.

    Example:
        >>> points = np.linspace(0, 10, 1000)
        >>> dense = np.exp(-np.abs(points[:, None] - points)) + np.eye(1000)
        >>> matrix = physmle.HODLR(lambda block: dense @ block, points)
        >>> bool(np.isclose(matrix.logdet(), np.linalg.slogdet(dense)[1]))
        True
    """

    def __init__(
        self,
        product: Callable[[Array], Array] | Any,
        points: Any,
        *,
        tol: float = 1e-10,
        rank: int | None = None,
        leaf_size: int = LEAF_SIZE,
        seed: int = 0,
    ) -> None:
        points = np.asarray(points, dtype=float)
        if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
            raise InputError("points must be finite, and of shape (n, d) or (n,)")
        tol = positive_number("tol", tol)
        tree = Tree(points.reshape(len(points), -1), ALONE, whole_number("leaf_size", leaf_size, 2))
        ordered = _in_tree_order(product, tree)
        probes = tree.gaussian(8, whole_number("seed", seed, 0), 1)
        images = ordered(probes)
        size = float(np.linalg.norm(images))
        gram = probes.T @ images
        if np.abs(gram - gram.T).max() > max(tol, 1e-9) * size * 10:
            raise InputError("the matrix is not symmetric")
        if rank is None:
            matrix = peel(ordered, tree, Accuracy(tol * size / 10, 2e-16 * size, MAX_RANK), (), seed)
        else:
            matrix = FixedRankPeeling(ordered, tree, whole_number("rank", rank, 1), 1e-15 * size, seed).matrix
        self._set_matrix(algebra.as_terms(matrix), matrix)
        self.error: float | None = float(np.linalg.norm(self._terms.apply(probes) - images) / (size or 1))

    def solve(self, other: Any) -> Any:
        """Solves with A, which must be positive definite.

        Args:
            other: A vector, a block of them, or another `HODLR` on the same points.

        Returns:
            A⁻¹ times it, in the same form.
        """
        if isinstance(other, HODLR):
            return _from_terms(algebra.inverse(self._factor).times(self._matching_terms(other)))
        if np.ndim(other) not in (1, 2) or len(other) != self.shape[0]:
            raise InputError(f"a matrix of shape {self.shape} cannot solve for shape {np.shape(other)}")
        factor = self._factor
        return self._apply_in_tree_order(
            lambda block: factor.whiten_transposed(factor.whiten(block)), np.asarray(other)
        )

    def logdet(self) -> float:
        """The log-determinant of A, which must be positive definite.

        Returns:
            log det A.
        """
        return self._factor.logdet

    def trace(self, other: "HODLR | None" = None) -> float:
        """The trace of A, or of a product.

        Args:
            other: A `HODLR` B on the same points.

        Returns:
            tr A, or tr(A B).
        """
        return (
            self._terms.trace()
            if other is None
            else self._terms.trace_of_product(self._matching_terms(other))
        )

    def dot(self, x: Any) -> Any:
        """Multiplies by A.

        Args:
            x: A vector, a block of them, a number, or another operator.

        Returns:
            A x.
        """
        return (
            _from_terms(self._terms.times(self._matching_terms(x)))
            if isinstance(x, HODLR)
            else super().dot(x)
        )

    def __matmul__(self, other: Any) -> Any:
        return self.dot(other) if isinstance(other, HODLR) else super().__matmul__(other)

    def _matmat(self, block: Array) -> Array:
        return self._apply_in_tree_order(self._terms.apply, block)

    def _adjoint(self) -> "HODLR":
        return self if self._matrix else _from_terms(self._terms.transposed())

    def _set_matrix(self, terms: algebra.TermSum, matrix: HodlrMatrix | None) -> None:
        """Initialises the operator from its terms.

        `matrix` is their symmetric form, or None for a product.
        """
        super().__init__(np.dtype(float), (terms.tree.size,) * 2)
        self._terms = terms
        self._matrix = matrix
        self.error = None

    @cached_property
    def _factor(self) -> SymmetricFactor:
        if self._matrix is None:
            raise InputError("a product of HODLR matrices is not symmetric, so it has no solve or logdet")
        return SymmetricFactor(self._matrix)

    def _matching_terms(self, other: "HODLR") -> algebra.TermSum:
        """Returns the terms of another HODLR matrix, after checking that it is built on the same tree."""
        ours = self._terms.tree
        theirs = other._terms.tree
        if ours.depth != theirs.depth or not np.array_equal(ours.order, theirs.order):
            raise InputError("the two HODLR matrices must be built on the same points and leaf_size")
        return other._terms

    def _apply_in_tree_order(self, work: Callable[[Array], Array], block: Array) -> Array:
        """Applies a real linear map that works in tree order to a vector or block in the points' order."""
        if np.iscomplexobj(block):
            return self._apply_in_tree_order(work, block.real) + 1j * self._apply_in_tree_order(
                work, block.imag
            )
        order = self._terms.tree.order
        image = np.empty(block.shape)
        image[order] = work(np.array(block, dtype=float)[order].reshape(len(order), -1)).reshape(block.shape)
        return image


def _from_terms(terms: algebra.TermSum) -> HODLR:
    """Wraps the terms of a product of HODLR matrices as a `HODLR` that has no symmetric factor."""
    operator = HODLR.__new__(HODLR)
    operator._set_matrix(terms, None)
    return operator


def _in_tree_order(product: Any, tree: Tree) -> Callable[[Array], Array]:
    """Returns a function that applies the user's matrix to a block in tree order, and checks the product."""
    if getattr(product, "shape", (tree.size,) * 2) != (tree.size,) * 2:
        raise InputError(f"the matrix has shape {product.shape}, and there are {tree.size} points")
    position = np.argsort(tree.order)

    def ordered(block: Array) -> Array:
        image = np.asarray(product(block[position]) if callable(product) else product @ block[position])
        if image.shape != block.shape or np.iscomplexobj(image) or not np.isfinite(image).all():
            raise InputError(f"a product must be real, finite and of shape {block.shape}")
        return np.array(image[tree.order], dtype=float, order="C")

    return ordered
