"""Exact products and traces of HODLR matrices, with no recompression (:cite:t:`chen`, section 4).

A product of HODLR matrices also has low-rank updates on its diagonal blocks. Pushed down to the
leaves they would raise the deeper ranks by a factor of log n, so they are kept where they arise.
Ranks then add, and a product or a trace costs O(n k² log² n).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from physmle._hodlr.factor import SymmetricFactor
from physmle._hodlr.matrix import HodlrMatrix, add_product, inner
from physmle._hodlr.tree import RIGHT, Tree
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class Term:
    """A block-diagonal low-rank matrix: a part of U Vᵀ within each node of one level of the tree.

    Attributes:
        depth: The level, which is 0 at the root.
        left: This rank's rows of U.
        right: This rank's rows of V.
        crosses: The part is the two off-diagonal blocks, between the node's children. Otherwise it is the two
            diagonal blocks, within each child.
    """

    depth: int
    left: Array
    right: Array
    crosses: bool

    def transposed(self) -> "Term":
        return Term(self.depth, self.right, self.left, self.crosses)

    def add_to(self, total: Array, block: Array, tree: Tree) -> Array:
        """Adds this term's product with `block` to `total`, in place, and returns `total`. Collective."""
        for node in tree.nodes(self.depth):
            weights = node.team.sum([inner(self.right, block, rows) for rows in node.sides])
            for side, rows in enumerate(node.sides):
                add_product(total, self.left, weights[side ^ self.crosses], rows)
        return total


@dataclass(frozen=True)
class TermSum:
    """A matrix A that is a sum of dense diagonal blocks and low-rank terms. It need not be symmetric.

    All methods are collective, and blocks of vectors are this rank's rows.

    Attributes:
        tree: The partition of the rows.
        terms: The low-rank terms, any number on a level.
        leaves: This rank's dense diagonal blocks, by leaf index.
    """

    tree: Tree
    terms: list[Term]
    leaves: dict[int, Array]

    def transposed(self) -> "TermSum":
        leaves = {index: block.T for index, block in self.leaves.items()}
        return TermSum(self.tree, [term.transposed() for term in self.terms], leaves)

    def apply(self, block: Array, top: int = 0) -> Array:
        """Returns A X for the block X, leaving out the terms on levels nearer to the root than `top`."""
        total = np.empty(block.shape)
        for leaf in self.tree.leaves:
            np.matmul(self.leaves[leaf.index], block[leaf.rows], out=total[leaf.rows])
        for term in self.terms:
            if term.depth >= top:
                term.add_to(total, block, self.tree)
        return total

    def times(self, right_factor: "TermSum") -> "TermSum":
        """Returns the exact product A B, where B is `right_factor`."""
        terms = [
            Term(
                right_term.depth,
                self.apply(right_term.left, right_term.depth + 1),
                right_term.right,
                right_term.crosses,
            )
            for right_term in right_factor.terms
        ]
        # Terms that share their U, as the two of an inverse do, give one term of each kind.
        merged: dict[tuple[int, bool], Term] = {}
        right_transposed = right_factor.transposed()
        for left_term in self.terms:
            for right, crosses in right_transposed._products_by_level(left_term.right, left_term.depth):
                term = Term(left_term.depth, left_term.left, right, crosses ^ left_term.crosses)
                key = (id(left_term.left), term.crosses)
                if key in merged:
                    merged[key].right[:] += right
                else:
                    merged[key] = term
        leaves = {index: block @ right_factor.leaves[index] for index, block in self.leaves.items()}
        return TermSum(self.tree, [*terms, *merged.values()], leaves)

    def trace(self) -> float:
        total = sum(np.trace(block) for block in self.leaves.values())
        total += sum(np.vdot(term.left, term.right) for term in self.terms if not term.crosses)
        return float(self.tree.team.sum(total))

    def trace_of_product(self, right_factor: "TermSum") -> float:
        """Returns tr(A B), where B is `right_factor`, without forming the product.

        A crossing term contributes only together with crossing terms of its own level.
        """
        total: Any = sum(np.vdot(block, right_factor.leaves[index].T) for index, block in self.leaves.items())
        for matrix, partner in ((self, right_factor), (right_factor, self)):
            for term in (candidate for candidate in matrix.terms if not candidate.crosses):
                total += np.vdot(term.right, partner.apply(term.left, term.depth + 1))
        for left_term in self.terms:
            for term in right_factor.terms:
                if (term.depth, term.crosses) == (left_term.depth, left_term.crosses):
                    total += np.vdot(
                        left_term.right,
                        term.add_to(np.zeros(left_term.left.shape), left_term.left, self.tree),
                    )
        return float(self.tree.team.sum(total))

    def _products_by_level(self, block: Array, depth: int) -> Iterator[tuple[Array, bool]]:
        """Yields the parts of A X that come from level `depth` and below, each with whether it crosses.

        The first part is that of the leaves and all deeper levels. Then each term on level `depth` gives one,
        which crosses if it maps each child of a node to its sibling.
        """
        yield self.apply(block, depth + 1), False
        for term in (candidate for candidate in self.terms if candidate.depth == depth):
            yield term.add_to(np.zeros(block.shape), block, self.tree), term.crosses


def as_terms(matrix: HodlrMatrix) -> TermSum:
    """Returns a HODLR matrix as a `TermSum`, the form in which it can be multiplied by another."""
    terms = []
    for depth, level in enumerate(matrix.levels):
        basis = level.basis
        if any((values != 1).any() for values in level.values.values()):
            basis = basis.copy()
            for node in matrix.tree.nodes(depth):
                basis[node.sides[RIGHT]] *= level.values[node.index]
        terms.append(Term(depth, basis, basis, crosses=True))
    return TermSum(matrix.tree, terms, matrix.leaves)


def inverse(factor: SymmetricFactor) -> TermSum:
    """Returns K⁻¹ from the symmetric factor of K. Its blocks have the same ranks as those of K."""
    tree = factor.tree
    terms = []
    for depth in range(tree.depth):
        level = factor.inverse_level(depth)
        off_diagonal = np.empty_like(level.basis)
        diagonal = np.empty_like(level.basis)
        for node in tree.nodes(depth):
            off_diagonal[node.rows] = level.basis[node.rows] * -level.values[node.index][0]
            diagonal[node.rows] = level.basis[node.rows] * level.values[node.index][1]
        terms += [Term(depth, level.basis, off_diagonal, True), Term(depth, level.basis, diagonal, False)]
    return TermSum(tree, terms, {leaf.index: factor.inverse_leaf(leaf) for leaf in tree.leaves})


def pair_traces(solver: TermSum, derivatives: list[TermSum]) -> Array:
    """Returns the matrix of tr(K⁻¹ K_j K⁻¹ K_k), where `solver` is K⁻¹ and `derivatives` are the K_j."""
    products = [solver.times(derivative) for derivative in derivatives]
    traces = np.zeros((len(derivatives),) * 2)
    for row, row_product in enumerate(products):
        for column, column_product in enumerate(products[: row + 1]):
            traces[row, column] = traces[column, row] = row_product.trace_of_product(column_product)
    return traces
