"""Stores a symmetric hierarchical off-diagonal low-rank (HODLR) matrix, with its rows spread over ranks.

Each node of a binary tree splits its rows into a left and a right side. The block between the two sides has
low rank, and the diagonal blocks of the leaves are dense.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from physmle._hodlr.tree import LEFT, RIGHT, Node, Tree
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class Level:
    """The off-diagonal blocks of one level, each Q diag(values) Vᵀ. `peel` gives orthonormal Q and V.

    Attributes:
        basis: This rank's rows, shape (local rows, rank): Q on a node's left rows, V on its right.
        values: The diagonal for each of this rank's nodes, by node index.
    """

    basis: Array
    values: dict[int, Array]

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def coefficients(self, node: Node, block: Array) -> Array:
        """Returns a node's Qᵀ X_left and Vᵀ X_right, shape (2, rank, m). Collective over its team."""
        return node.team.sum([inner(self.basis, block, rows) for rows in node.sides])


@dataclass(frozen=True)
class HodlrMatrix:
    """This rank's part of a symmetric HODLR matrix K.

    Attributes:
        tree: The partition of the rows.
        levels: The off-diagonal blocks of each level, from the root down.
        leaves: This rank's dense diagonal blocks, by leaf index.
    """

    tree: Tree
    levels: list[Level]
    leaves: dict[int, Array]

    @property
    def ranks(self) -> list[int]:
        return [level.rank for level in self.levels]

    def affine(self, scale: float, diagonal: Array) -> "HodlrMatrix":
        """Returns scale K + diag(diagonal), which shares K's bases. `diagonal` is this rank's rows."""
        levels = [
            Level(level.basis, {index: scale * values for index, values in level.values.items()})
            for level in self.levels
        ]
        leaves = {
            leaf.index: scale * self.leaves[leaf.index] + np.diag(diagonal[leaf.rows])
            for leaf in self.tree.leaves
        }
        return HodlrMatrix(self.tree, levels, leaves)


def inner(basis: Array, block: Array, rows: slice) -> Array:
    """Returns basis[rows]ᵀ block[rows], computed in the orientation in which BLAS is faster."""
    return (block[rows].T @ basis[rows]).T


def add_product(block: Array, basis: Array, weights: Array, rows: slice) -> None:
    """Adds basis[rows] @ weights to block[rows] in place, with no temporary if the block is in C order."""
    if block[rows].size and len(weights):
        target = block[rows].T
        gemm = scipy.linalg.blas.sgemm if block.dtype == np.float32 else scipy.linalg.blas.dgemm
        updated = gemm(1.0, weights.T, basis[rows].T, beta=1.0, c=target, overwrite_c=True)
        if updated is not target:
            target[:] = updated


def subtract_levels(tree: Tree, levels: list[Level], sample: Array, source: int, product: Array) -> None:
    """Subtracts from `product`, which is K times `sample`, the part due to the known top `levels`.

    It works in place. The sample belongs to the next level down. It is read on the `source` side of that
    level's nodes, LEFT or RIGHT, and the product is corrected on their other side only: half of the work of a
    full product. Collective.
    """
    is_identity = len(levels) == tree.depth  # the leaves' sample
    for depth, level in enumerate(levels):
        if not level.rank:
            continue
        for ancestor in tree.nodes(depth):
            children = [tree.below(ancestor, side, len(levels)) for side in (LEFT, RIGHT)]
            weights = np.zeros((2, level.rank, sample.shape[1]))
            for side, nodes in enumerate(children):
                for rows in (node.sides[source] for node in nodes):
                    if is_identity:
                        weights[side, :, : rows.stop - rows.start] += level.basis[rows].T
                    else:
                        weights[side] += inner(level.basis, sample, rows)
            weights = ancestor.team.sum(weights) * -level.values[ancestor.index][:, None]
            for side, nodes in enumerate(children):
                for rows in (node.sides[1 - source] for node in nodes):
                    add_product(product, level.basis, weights[1 - side], rows)


def stacked_identity(tree: Tree) -> Array:
    """Returns a block with an identity matrix on each leaf's rows, which samples all leaves at once."""
    sample = np.zeros((tree.height, tree.widest(tree.depth)))
    for leaf in tree.leaves:
        np.fill_diagonal(sample[leaf.rows], 1.0)
    return sample


def leaf_blocks(tree: Tree, levels: list[Level], image: Array) -> dict[int, Array]:
    """Returns this rank's dense diagonal blocks of K, symmetrised, by leaf index. Collective.

    `image` is K times `stacked_identity`, and is overwritten. `levels` are all the off-diagonal blocks.
    """
    subtract_levels(tree, levels, stacked_identity(tree), LEFT, image)
    blocks = {leaf.index: image[leaf.rows, : leaf.rows.stop - leaf.rows.start] for leaf in tree.leaves}
    return {index: (block + block.T) / 2 for index, block in blocks.items()}


def node_svd(node: Node, core: Callable[[], Array]) -> tuple[Array, Array, Array]:
    """Returns U, the singular values and Vᵀ of the small matrix `core()`. Collective over the node's team.

    One rank computes them, so that all agree on the signs of the vectors.
    """

    def decompose() -> tuple[Array, Array, Array]:
        try:
            return np.linalg.svd(core())
        except np.linalg.LinAlgError:  # divide and conquer can fail where QR iteration does not
            return scipy.linalg.svd(core(), lapack_driver="gesvd")

    return node.team.once(decompose)
