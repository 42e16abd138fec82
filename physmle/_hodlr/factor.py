"""The symmetric factorisation K = W Wᵀ of a HODLR matrix :cite:p:`ambikasaran`.

HODLR stands for hierarchical off-diagonal low-rank. Each node of a binary tree has a diagonal block of K,
which its two children split. To *whiten* is to multiply by the inverse of a factor.

W is the leaves' Cholesky factors times one block-diagonal factor for each level. Once its two children are
whitened, a node's block is [[I, A c Bᵀ], [B c Aᵀ, I]]. The diagonal matrix c holds the canonical correlations
between the children, and the orthonormal columns of A and B are their canonical directions. The block is
positive definite exactly if all c < 1, and its factor is [[I, 0], [B c Aᵀ, I + B (√(1 - c²) - 1) Bᵀ]].
"""

import numpy as np
from scipy.linalg import blas, lapack

from physmle._hodlr.matrix import HodlrMatrix, Level, add_product, inner, node_svd
from physmle._hodlr.qr import orthogonalised
from physmle._hodlr.tree import LEFT, RIGHT, Node
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array


class NotPositiveDefinite(NumericalError):
    """The HODLR matrix has an eigenvalue at or under zero."""


class SymmetricFactor:
    """The factor W of a HODLR matrix K = W Wᵀ.

    All methods are collective. They take and return this rank's rows of a block of vectors X.

    Attributes:
        tree: The partition of the rows.
        logdet: log det K.

    Raises:
        NotPositiveDefinite: If K has no such factor.
    """

    def __init__(self, matrix: HodlrMatrix) -> None:
        tree = matrix.tree
        self.tree = tree
        self._leaves: dict[int, Array] = {}  # the inverse of each leaf's Cholesky factor
        self._levels: dict[int, Level] = {}  # by depth: A and B as the basis, and c as the values
        self._level_diagonals: dict[int, Array] = {}  # the diagonal of each level's term of K⁻¹, cached
        logdet = 0.0
        with tree.team.together():
            for index, block in matrix.leaves.items():
                lower, failed = lapack.dpotrf(block, lower=True)
                if failed:
                    raise NotPositiveDefinite("a diagonal block is not positive definite")
                logdet += 2 * np.log(np.diagonal(lower)).sum()
                self._leaves[index] = lapack.dtrtri(lower, lower=True)[0]
        for depth in reversed(range(tree.depth)):
            blocks = matrix.levels[depth]
            level = Level(self.whiten(blocks.basis, depth + 1), {})
            for node in tree.nodes(depth):
                level.values[node.index] = _canonical_correlations(
                    node, level.basis, blocks.values[node.index]
                )
            if tree.team.sum(sum(np.sum(c >= 1) for c in level.values.values())):
                raise NotPositiveDefinite(f"a block on level {depth} is not positive definite")
            for node in tree.nodes(depth):
                # Every rank that shares the node adds this, so the division makes it count once in the sum.
                logdet += np.log(_one_minus_square(level.values[node.index])).sum() / node.team.size
            self._levels[depth] = level
        self.logdet = float(tree.team.sum(logdet))

    def whiten(self, block: Array, top: int = 0) -> Array:
        """Returns W⁻¹ X, where W factors the diagonal blocks of K at the depth `top`: all of K for 0."""
        block = self._solve_leaves(np.array(block, order="C"), transposed=False)
        for depth in reversed(range(top, self.tree.depth)):
            level = self._levels[depth]
            for node in self.tree.nodes(depth):
                c = level.values[node.index][:, None]
                left, right = level.coefficients(node, block)
                change = (right - c * left) / np.sqrt(_one_minus_square(c)) - right
                add_product(block, level.basis, change, node.sides[RIGHT])
        return block

    def whiten_transposed(self, block: Array, top: int = 0) -> Array:
        """Returns W⁻ᵀ X, where W factors the diagonal blocks of K at the depth `top`: all of K for 0."""
        block = np.array(block, order="C")
        for depth in range(top, self.tree.depth):
            level = self._levels[depth]
            for node in self.tree.nodes(depth):
                c = level.values[node.index][:, None]
                rows = node.sides[RIGHT]
                right = node.team.sum(inner(level.basis, block, rows))
                scaled = right / np.sqrt(_one_minus_square(c))
                add_product(block, level.basis, -c * scaled, node.sides[LEFT])
                add_product(block, level.basis, scaled - right, rows)
        return self._solve_leaves(block, transposed=True)

    def correlate(self, block: Array) -> Array:
        """Returns W X, which turns white noise into draws with the covariance K."""
        block = np.array(block, order="C")
        for depth in range(self.tree.depth):
            level = self._levels[depth]
            for node in self.tree.nodes(depth):
                c = level.values[node.index][:, None]
                left, right = level.coefficients(node, block)
                change = c * left + (np.sqrt(_one_minus_square(c)) - 1) * right
                add_product(block, level.basis, change, node.sides[RIGHT])
        for leaf in self.tree.leaves:
            block[leaf.rows] = blas.dtrsm(1.0, self._leaves[leaf.index], block[leaf.rows], lower=True)
        return block

    def inverse_level(self, depth: int) -> Level:
        """Returns one level's term of K⁻¹. K⁻¹ is the sum of these terms and of the leaves' inverses.

        A node adds Z [[c², -c], [-c, c²]] Zᵀ / (1 - c²) to its diagonal block. Z is block diagonal, and holds
        the returned basis on the rows of the left child and on those of the right. A node's returned values
        have two rows, c / (1 - c²) and c² / (1 - c²).
        """
        level = self._levels[depth]
        weights = {index: np.array([c, c**2]) / _one_minus_square(c) for index, c in level.values.items()}
        basis = self.whiten_transposed(level.basis, depth + 1)
        diagonal = self._level_diagonals[depth] = np.empty(self.tree.height)
        for node in self.tree.nodes(depth):
            diagonal[node.rows] = basis[node.rows] ** 2 @ weights[node.index][1]
        return Level(basis, weights)

    def inverse_leaf(self, leaf: Node) -> Array:
        """Returns the inverse of a leaf's diagonal block of K, which is not that block of K⁻¹."""
        return self._leaves[leaf.index].T @ self._leaves[leaf.index]

    def inverse_diagonal(self) -> Array:
        """Returns this rank's rows of the diagonal of K⁻¹."""
        diagonal = np.empty(self.tree.height)
        for leaf in self.tree.leaves:
            diagonal[leaf.rows] = (self._leaves[leaf.index] ** 2).sum(axis=0)
        for depth in range(self.tree.depth):
            if depth not in self._level_diagonals:
                self.inverse_level(depth)
            diagonal += self._level_diagonals[depth]
        return diagonal

    def _solve_leaves(self, block: Array, transposed: bool) -> Array:
        """Returns L⁻¹ X or L⁻ᵀ X, for the leaves' Cholesky factors L, in place in the C-ordered block X."""
        if not block.size:
            return block
        for leaf in self.tree.leaves:
            # The transpose of C-ordered rows is in Fortran order, so BLAS works in place. Multiplying
            # by the inverse runs at twice the speed of a triangular solve.
            inverse = self._leaves[leaf.index]
            rows = block[leaf.rows].T
            blas.dtrmm(1.0, inverse, rows, side=1, lower=True, trans_a=not transposed, overwrite_b=True)
        return block


def _canonical_correlations(node: Node, basis: Array, values: Array) -> Array:
    """Returns the canonical correlations between a node's two children.

    The node's whitened off-diagonal block is given by `basis` and `values`. Its rows of `basis` are
    overwritten with the orthonormal canonical directions.
    """
    if not len(values):
        return values
    left, right = (orthogonalised(basis[rows], node.team) for rows in node.sides)
    left_vectors, correlations, right_vectors = node_svd(node, lambda: (left.r * values) @ right.r.T)
    basis[node.sides[LEFT]] = left.expand(left_vectors)
    basis[node.sides[RIGHT]] = right.expand(right_vectors.T)
    return correlations


def _one_minus_square(correlation: Array) -> Array:
    """Returns 1 - c² for correlations c, without the cancellation near c = 1."""
    return (1 - correlation) * (1 + correlation)
