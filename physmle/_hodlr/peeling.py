"""Builds a hierarchical off-diagonal low-rank (HODLR) approximation of a matrix K from products K X alone.

This is the randomized peeling of :cite:t:`chen`, section 3.2, with adaptive ranks. It works down a binary
tree of the rows, from the root at depth 0. Each level's off-diagonal blocks are found from products with
random vectors, the *samples*, after the levels above have been subtracted, or *peeled* off.

"This rank" is an MPI process. Any other rank is that of a low-rank block.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from physmle._hodlr.matrix import HodlrMatrix, Level, leaf_blocks, node_svd, stacked_identity, subtract_levels
from physmle._hodlr.qr import TallQR, orthogonalised
from physmle._hodlr.tree import LEFT, RIGHT, Tree
from physmle._messages.progress import with_bar
from physmle._numerics.arrays import Array

Product = Callable[[Array], Array]
MAX_RANK = 4096
_FIRST_RANK = 24

# Samples beyond a basis, whose residuals measure what the basis misses.
_TEST_SAMPLES = 6
# What a level misses comes back as noise in the samples of all deeper ones, so their targets
# must be looser by this factor a level, or the search would chase that noise.
_LOOSENING = 1.6


@dataclass(frozen=True)
class Accuracy:
    """The limits at which the sampling of a level stops.

    Attributes:
        target: The Frobenius norm of the error that the deepest level may keep.
        floor: The norm of the rounding error in one product; no level can do better.
        max_rank: The rank of a level's blocks at which its sampling stops, whatever its error.
    """

    target: float
    floor: float
    max_rank: int


def peel(product: Product, tree: Tree, accuracy: Accuracy, hints: Sequence[int], seed: int) -> HodlrMatrix:
    """Returns a HODLR approximation of a symmetric matrix K, from products with K alone. Collective.

    Args:
        product: Maps this rank's rows of X to its rows of K X, in tree order.
        tree: The partition of the rows.
        accuracy: The error to aim for.
        hints: The rank of each level of a similar matrix, which saves rounds of sampling; may be empty.
        seed: The seed of the random samples.
    """
    levels: list[Level] = []
    top_target = max(accuracy.target / _LOOSENING ** max(tree.depth - 1, 0), accuracy.floor)
    for depth in with_bar(range(tree.depth), "HODLR levels"):
        target = top_target * _LOOSENING**depth
        if hints:
            guess = hints[depth]
        elif levels:  # in the plane, the interface between two boxes halves every second level
            guess = min(level.rank for level in levels) // 2
        else:
            guess = _FIRST_RANK
        basis = _find_range(product, tree, levels, target, guess, accuracy.max_rank, seed)
        levels.append(_compress(product, tree, levels, basis, target))
    return HodlrMatrix(tree, levels, leaf_blocks(tree, levels, product(stacked_identity(tree))))


def _find_range(
    product: Product, tree: Tree, levels: list[Level], target: float, guess: int, max_rank: int, seed: int
) -> Array:
    """Returns orthonormal bases Q for the ranges of the off-diagonal blocks B on the next level down.

    `levels` are those already found. A node's B is the block of K in the rows of its left child and the
    columns of its right child.

    It starts from about `guess` samples, and draws more until the estimated sum of ‖B - Q Qᵀ B‖² is under
    target², or the rank reaches its limit. The result has shape (local rows, rank), with each Q on its node's
    left rows and zeros on the right rows.
    """
    depth = len(levels)
    nodes = tree.nodes(len(levels))
    limit = min(tree.widest(depth + 1), max_rank)
    ranges: dict[int, TallQR] = {}
    drawn = 0
    batch_size = min(guess, limit) + _TEST_SAMPLES + 2
    while True:
        # All arguments after the first seed the generator, so that each batch is new.
        sample = tree.gaussian(batch_size, seed, 0, depth, drawn)
        for node in nodes:
            sample[node.sides[LEFT]] = 0
        image = product(sample)
        subtract_levels(tree, levels, sample, RIGHT, image)
        drawn += batch_size
        squared_errors = np.zeros(drawn - _TEST_SAMPLES + 1)
        for node in nodes:
            if node.index in ranges:
                ranges[node.index].append(image[node.sides[LEFT]])
            else:
                ranges[node.index] = TallQR(image[node.sides[LEFT]], node.team)
            # Every process that shares the node adds this, so the division makes it count once in the sum.
            squared_errors += _squared_errors_by_rank(ranges[node.index].r) / node.team.size
        sufficient_ranks = np.flatnonzero(tree.team.sum(squared_errors) <= target**2)
        if len(sufficient_ranks) or drawn >= limit + _TEST_SAMPLES:
            break
        batch_size = min(16 * (1 + drawn // 200), limit + _TEST_SAMPLES - drawn)
    # The first rank that passes tends to owe that to a low estimate of its error, so two more samples join.
    rank = min(sufficient_ranks[0] + 2 if len(sufficient_ranks) else limit, limit)
    basis = np.zeros((tree.height, rank))
    for node in nodes:
        basis[node.sides[LEFT]] = ranges.pop(node.index).expand(np.eye(drawn, rank))
    return basis


def _squared_errors_by_rank(r: Array) -> Array:
    """Returns, for each k from 0, the mean squared distance of later samples from the span of the first k.

    `r` is the R of the samples' QR factorisation. The mean is over the next `_TEST_SAMPLES` samples.
    """
    tails = np.cumsum(r[::-1] ** 2, axis=0)[::-1]
    count = len(r) - _TEST_SAMPLES + 1
    return np.mean([np.diagonal(tails, offset)[:count] for offset in range(_TEST_SAMPLES)], axis=0)


def _compress(product: Product, tree: Tree, levels: list[Level], basis: Array, target: float) -> Level:
    """Returns the next level below `levels`, given the bases Q of its blocks' ranges.

    A second product completes each block B ≈ Q (Bᵀ Q)ᵀ. An SVD then drops the smallest singular values, up to
    a Frobenius norm of half the target.
    """
    nodes = tree.nodes(len(levels))
    image = product(basis)
    subtract_levels(tree, levels, basis, LEFT, image)
    # The QR factorisation of each node's Bᵀ Q, which spans the rows of B.
    row_spaces = {node.index: orthogonalised(image[node.sides[RIGHT]], node.team) for node in nodes}
    del image
    svds = {node.index: node_svd(node, row_spaces[node.index].r.transpose) for node in nodes}
    squared_singular_values = sum(
        (svds[node.index][1] ** 2 / node.team.size for node in nodes), np.zeros(basis.shape[1])
    )
    rank = int(np.sum(np.cumsum(tree.team.sum(squared_singular_values)[::-1]) > (target / 2) ** 2))
    level = Level(np.empty((tree.height, rank)), {})
    for node in nodes:
        left, values, right = svds[node.index]
        level.basis[node.sides[LEFT]] = basis[node.sides[LEFT]] @ left[:, :rank]
        level.basis[node.sides[RIGHT]] = row_spaces.pop(node.index).expand(right[:rank].T)
        level.values[node.index] = values[:rank]
    return level
