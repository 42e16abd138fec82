"""The traces tr(K⁻¹ K_j) of the score, from the derivative blocks of a HODLR matrix.

K is a covariance in hierarchical off-diagonal low-rank (HODLR) form, and K_j is its derivative with respect
to parameter j. ⟨X, Y⟩ is tr(Xᵀ Y).

The derivative of an off-diagonal block B ≈ Q Σ Vᵀ is taken as dB ≈ Q Qᵀ dB + (I - Q Qᵀ) dB V Vᵀ. This needs
the products of K_j with Q and V, and *peeling* as for K: what the levels nearer the root add to a product is
subtracted from it. That is linear in those products, so the trace is a sum of ⟨T, K_j S⟩ over blocks of
vectors S, the *samples*, with weights T that are the same for all j. The weights are found once, by running
the peeling in reverse, from the leaves up. No derivative block is ever stored, and neither the algebra nor
the memory grows with the number of parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from physmle._hodlr.factor import SymmetricFactor
from physmle._hodlr.matrix import Level, add_product, inner, stacked_identity
from physmle._hodlr.tree import LEFT, RIGHT, Node, Tree
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class TraceTerm:
    """One level's term of tr(K⁻¹ K_j), given by samples S and weights T that are the same for every j.

    On the level of the leaves the term is ⟨T, K_j S⟩. On any other level, each node has a left and a right
    side, and the term is the sum over both of ⟨T on one side, K_j (S on the other)⟩.

    Attributes:
        depth: The level, which is 0 at the root.
        samples: This rank's rows of S.
        weights: This rank's rows of T.
    """

    depth: int
    samples: Array
    weights: Array


def trace_terms(
    factor: SymmetricFactor, levels: list[Level], probes: Array, precision: type = np.float64
) -> Iterator[TraceTerm]:
    """Yields terms that sum to tr((K⁻¹ - Z Zᵀ / s) K_j), from the leaves up to the root. Collective.

    The caller adds tr(Zᵀ K_j Z) / s. The probes thus estimate just the part of K_j that the derivative blocks
    miss.

    Args:
        factor: W, where K = W Wᵀ.
        levels: The off-diagonal blocks of K, with orthonormal bases Q and V.
        probes: This rank's rows of the s probes Z = W⁻ᵀ G, for white noise G.
        precision: The floating-point type in which the weights are computed.
    """
    tree = factor.tree
    inverse = [factor.inverse_level(depth) for depth in range(tree.depth)]
    inverse = [Level(term.basis.astype(precision, copy=False), term.values) for term in inverse]
    probes = probes.astype(precision, copy=False)

    def diagonal_terms(node: Node) -> Iterator[tuple[Array, Array]]:
        """Yields a pair (U, w) for each U diag(w) Uᵀ that the probes or an ancestor add to a node's block."""
        yield probes, np.full(probes.shape[1], -1 / probes.shape[1])
        for depth, term in enumerate(inverse[: node.level]):
            yield term.basis, term.values[node.index >> (node.level - depth)][1]

    identity: Array = stacked_identity(tree).astype(precision, copy=False)
    terms = [TraceTerm(tree.depth, identity, np.zeros_like(identity))]
    for leaf in tree.leaves:
        block = factor.inverse_leaf(leaf)
        for basis, scale in diagonal_terms(leaf):
            block += (basis[leaf.rows] * scale.astype(precision)) @ basis[leaf.rows].T
        terms[0].weights[leaf.rows, : len(block)] = block
    yield terms[0]

    for depth in reversed(range(tree.depth)):
        inverse_level = inverse.pop()
        samples: Array = levels[depth].basis.astype(precision, copy=False)
        weights = np.zeros_like(samples)
        for node in tree.nodes(depth):
            for basis, scale in [
                (inverse_level.basis, -inverse_level.values[node.index][0]),
                *diagonal_terms(node),
            ]:
                coefficients = Level(basis, {}).coefficients(node, samples) * (2 * scale[:, None])
                for side, rows in enumerate(node.sides):
                    add_product(weights, basis, coefficients[1 - side], rows)
            for deeper in terms:
                _undo_peeling(tree, node, deeper, samples, weights)
            # The left rows weigh dB V, which enters the derivative block through I - Q Qᵀ.
            rows = node.sides[LEFT]
            weights[rows] -= samples[rows] @ node.team.sum(samples[rows].T @ weights[rows]).astype(precision)
        terms.append(TraceTerm(depth, samples, weights))
        yield terms[-1]


def _undo_peeling(tree: Tree, node: Node, deeper: TraceTerm, samples: Array, weights: Array) -> None:
    """Subtracts from a node's `weights`, in place, what a deeper term counts of that node's block.

    The deeper term's samples S and weights T also pick up the node's off-diagonal block, through T Sᵀ + S Tᵀ.
    `samples` and `weights` are those of the node's level.
    """
    # A leaf's rows are taken whole, and any other descendant's as its left and its right half.
    half_count = 1 if deeper.depth == tree.depth else 2
    # Each piece is a side of `node`, a half of a descendant on that side, and the rows of that half.
    pieces = [
        (side, half, descendant.sides[half])
        for side in (LEFT, RIGHT)
        for descendant in tree.below(node, side, deeper.depth)
        for half in range(half_count)
    ]
    for inner_factor, outer_factor in ((deeper.samples, deeper.weights), (deeper.weights, deeper.samples)):
        coefficients = np.zeros((2, half_count, inner_factor.shape[1], samples.shape[1]))
        for side, half, rows in pieces:
            if half_count == 1 and inner_factor is deeper.samples:  # the leaves' identity
                coefficients[side, half, : rows.stop - rows.start] += samples[rows]
            else:
                coefficients[side, half] += inner(inner_factor, samples, rows)
        coefficients = -node.team.sum(coefficients)
        for side, half, rows in pieces:
            if half_count == 1 and outer_factor is deeper.samples:
                weights[rows] += coefficients[1 - side, 0, : rows.stop - rows.start]
            else:
                add_product(weights, outer_factor, coefficients[1 - side, half_count - 1 - half], rows)
