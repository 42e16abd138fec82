"""The traces tr(K⁻¹ K_j) of the score, from the derivative blocks of a HODLR matrix.

The derivative of a block B ≈ Q S Vᵀ is taken as dB ≈ Q Qᵀ dB + (I - Q Qᵀ) dB V Vᵀ, which needs
the products of K_j with Q and V, and peeling as for K. That is linear in those products, so
the trace is a sum of ⟨T, K_j S⟩ over samples S, with weights T that are the same for all j.
The weights are found once, by running the peeling in reverse, from the leaves up. No
derivative block is ever stored, and neither the algebra nor the memory grows with the number of
parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from physmle._arrays import Array
from physmle._hodlr.factor import SymmetricFactor
from physmle._hodlr.matrix import Level, add_product, inner, stacked_identity
from physmle._hodlr.tree import LEFT, RIGHT, Node, Tree


@dataclass(frozen=True)
class TraceTerm:
    """One level's samples and weights, as this rank's rows.

    On a leaf level the term is ⟨T, K_j S⟩. Otherwise it is the sum over both sides of
    ⟨T on one side, K_j (S on the other)⟩.
    """

    depth: int
    samples: Array
    weights: Array


def trace_terms(
    factor: SymmetricFactor, levels: list[Level], probes: Array, precision: type = np.float64
) -> Iterator[TraceTerm]:
    """Terms that sum to tr((K⁻¹ - Z Zᵀ / s) K_j), for s probes Z = W⁻ᵀ G. Collective.

    The caller adds tr(Zᵀ K_j Z) / s. The probes thus estimate just the part of K_j that the
    derivative blocks miss. The weights are found in the given precision.
    """
    tree = factor.tree
    inverse = [factor.inverse_level(depth) for depth in range(tree.depth)]
    inverse = [Level(term.basis.astype(precision, copy=False), term.values) for term in inverse]
    probes = probes.astype(precision, copy=False)

    def diagonal_terms(node: Node) -> Iterator[tuple[Array, Array]]:
        """Pairs (Z, w): the Z diag(w) Zᵀ that the probes and the ancestors add within a node."""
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
        own = inverse.pop()
        samples: Array = levels[depth].basis.astype(precision, copy=False)
        weights = np.zeros_like(samples)
        for node in tree.nodes(depth):
            for basis, scale in [(own.basis, -own.values[node.index][0]), *diagonal_terms(node)]:
                across = Level(basis, {}).coefficients(node, samples) * (2 * scale[:, None])
                for side, rows in enumerate(node.sides):
                    add_product(weights, basis, across[1 - side], rows)
            for deeper in terms:
                _undo_peeling(tree, node, deeper, samples, weights)
            rows = node.sides[LEFT]
            weights[rows] -= samples[rows] @ node.team.sum(samples[rows].T @ weights[rows]).astype(precision)
        terms.append(TraceTerm(depth, samples, weights))
        yield terms[-1]


def _undo_peeling(tree: Tree, node: Node, deeper: TraceTerm, samples: Array, weights: Array) -> None:
    """A deeper term also sees this node's block, through T Sᵀ + S Tᵀ: takes that away."""
    halves = 1 if deeper.depth == tree.depth else 2
    pieces = [
        (side, half, descendant.sides[half])
        for side in (LEFT, RIGHT)
        for descendant in tree.below(node, side, deeper.depth)
        for half in range(halves)
    ]
    for first, second in ((deeper.samples, deeper.weights), (deeper.weights, deeper.samples)):
        across = np.zeros((2, halves, first.shape[1], samples.shape[1]))
        for side, half, rows in pieces:
            if halves == 1 and first is deeper.samples:  # the leaves' identity
                across[side, half, : rows.stop - rows.start] += samples[rows]
            else:
                across[side, half] += inner(first, samples, rows)
        across = -node.team.sum(across)
        for side, half, rows in pieces:
            if halves == 1 and second is deeper.samples:
                weights[rows] += across[1 - side, 0, : rows.stop - rows.start]
            else:
                add_product(weights, second, across[1 - side, halves - 1 - half], rows)
