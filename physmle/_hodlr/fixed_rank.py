"""The paper's construction at one fixed rank, and its exact derivative (:cite:t:`chen`, section 3).

With the samples held, the HODLR matrix is a smooth function of K. Every step is differentiated, the
QR factorisation too, so the score is the gradient of the approximate likelihood itself.
"""

from collections.abc import Callable

import numpy as np

from physmle._hodlr.matrix import HodlrMatrix, Level, leaf_blocks, stacked_identity, subtract_levels
from physmle._hodlr.peeling import Product
from physmle._hodlr.qr import SmoothQR
from physmle._hodlr.tree import LEFT, RIGHT, Tree
from physmle._numerics.arrays import Array

# Maps rows of X to those of every K_j X, shape (p, height, m).
DerivativeProducts = Callable[[Array], Array]


class FixedRankPeeling:
    """A HODLR approximation of K at one fixed rank, built from products with K. Collective.

    Each off-diagonal block B becomes Q Zᵀ, where Q R = B Ω for Gaussian samples Ω, and Z = Bᵀ Q.

    Args:
        product: Maps this rank's rows of X to its rows of K X.
        tree: The partition of the rows.
        rank: The number of samples for each block.
        floor: The rounding error of one product. Directions of B Ω below it are left out.
        seed: The seed of the samples.

    Attributes:
        matrix: The approximation.
    """

    def __init__(self, product: Product, tree: Tree, rank: int, floor: float, seed: int) -> None:
        self._product = product
        self._tree = tree
        self._rank = rank
        self._seed = seed
        self._factors: list[dict[int, SmoothQR]] = []
        levels: list[Level] = []
        for depth in range(tree.depth):
            sample = self._sample(depth)
            image = _subtract_known_levels(tree, levels, sample, RIGHT, product(sample))
            factors = {
                node.index: SmoothQR(image[node.sides[LEFT]], node.team, floor) for node in tree.nodes(depth)
            }
            ranges = self._left_rows_block(depth, {index: qr.q for index, qr in factors.items()})
            image = _subtract_known_levels(tree, levels, ranges, LEFT, product(ranges))
            levels.append(_level_from_factors(tree, depth, ranges, image))
            self._factors.append(factors)
        self.matrix = HodlrMatrix(tree, levels, leaf_blocks(tree, levels, product(stacked_identity(tree))))

    def derivatives(self, products: DerivativeProducts, count: int) -> list[HodlrMatrix]:
        """Returns the derivative of `matrix` along each of `count` parameters.

        `products` multiplies by the derivatives K_j of K. The blocks dQ Zᵀ + Q dZᵀ have twice the rank.
        """
        tree = self._tree
        levels = self.matrix.levels
        derivative_levels: list[list[Level]] = [[] for _ in range(count)]
        for depth, factors in enumerate(self._factors):
            sample = self._sample(depth)
            ranges = self._left_rows_block(depth, {index: qr.q for index, qr in factors.items()})
            for parameter_levels, sample_image, range_image in zip(
                derivative_levels, products(sample), products(ranges), strict=True
            ):
                _subtract_known_levels(tree, parameter_levels, sample, RIGHT, sample_image)
                by_node = {
                    node.index: factors[node.index].tangent(sample_image[node.sides[LEFT]])
                    for node in tree.nodes(depth)
                }
                range_derivatives = self._left_rows_block(depth, by_node)
                _subtract_known_levels(tree, parameter_levels, ranges, LEFT, range_image)
                range_image += _subtract_known_levels(
                    tree, levels[:depth], range_derivatives, LEFT, self._product(range_derivatives)
                )
                left = np.hstack([range_derivatives, ranges])
                right = np.hstack([levels[depth].basis, range_image])
                parameter_levels.append(_level_from_factors(tree, depth, left, right))
        return _with_leaves(tree, derivative_levels, products)

    def _sample(self, depth: int) -> Array:
        """Returns a level's Gaussian samples Ω, which are zero on each node's left rows and never change."""
        sample = self._tree.gaussian(min(self._rank, self._tree.widest(depth + 1)), self._seed, 4, depth)
        for node in self._tree.nodes(depth):
            sample[node.sides[LEFT]] = 0
        return sample

    def _left_rows_block(self, depth: int, blocks: dict[int, Array]) -> Array:
        """Returns an array with each node's block, given by node index, on its left rows; zero elsewhere."""
        combined = np.zeros((self._tree.height, min(self._rank, self._tree.widest(depth + 1))))
        for node in self._tree.nodes(depth):
            combined[node.sides[LEFT]] = blocks[node.index]
        return combined


def projected_derivatives(
    products: DerivativeProducts, count: int, tree: Tree, levels: list[Level]
) -> list[HodlrMatrix]:
    """Returns each of the `count` derivatives K_j as a HODLR matrix, projected on given bases. Collective.

    A block dB of K_j becomes Q Qᵀ dB + (I - Q Qᵀ) dB V Vᵀ, where the orthonormal bases Q and V in `levels`
    already span the block of K. That needs no product with K and no derivative of a QR factorisation.
    """
    derivative_levels: list[list[Level]] = [[] for _ in range(count)]
    for depth, level in enumerate(levels):
        on_left = tree.on_side(depth, LEFT)[tree.rows, None]
        ranges = level.basis * on_left
        coranges = level.basis * ~on_left
        for parameter_levels, range_image, corange_image in zip(
            derivative_levels, products(ranges), products(coranges), strict=True
        ):
            _subtract_known_levels(tree, parameter_levels, ranges, LEFT, range_image)
            _subtract_known_levels(tree, parameter_levels, coranges, RIGHT, corange_image)
            for node in tree.nodes(depth):
                rows = node.sides[LEFT]
                corange_image[rows] -= ranges[rows] @ node.team.sum(ranges[rows].T @ corange_image[rows])
            left = np.hstack([ranges, corange_image])
            right = np.hstack([range_image, coranges])
            parameter_levels.append(_level_from_factors(tree, depth, left, right))
    return _with_leaves(tree, derivative_levels, products)


def _subtract_known_levels(
    tree: Tree, levels: list[Level], sample: Array, source: int, image: Array
) -> Array:
    """Subtracts the known `levels` from `image`, a product with `sample`, in place; returns `image`.

    `source` is the side of each node, LEFT or RIGHT, on which the sample is not zero.
    """
    subtract_levels(tree, levels, sample, source, image)
    return image


def _level_from_factors(tree: Tree, depth: int, left: Array, right: Array) -> Level:
    """Returns a level of blocks U Vᵀ. U is a node's left rows of `left`, and V its right rows of `right`."""
    basis = np.where(tree.on_side(depth, LEFT)[tree.rows, None], left, right)
    return Level(basis, {node.index: np.ones(basis.shape[1]) for node in tree.nodes(depth)})


def _with_leaves(
    tree: Tree, derivative_levels: list[list[Level]], products: DerivativeProducts
) -> list[HodlrMatrix]:
    """Returns each parameter's HODLR derivative, by adding the diagonal blocks to its off-diagonal levels."""
    pairs = zip(derivative_levels, products(stacked_identity(tree)), strict=True)
    return [HodlrMatrix(tree, levels, leaf_blocks(tree, levels, image)) for levels, image in pairs]
