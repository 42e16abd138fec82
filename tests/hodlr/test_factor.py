import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from physmle._hodlr.derivative_blocks import trace_terms
from physmle._hodlr.factor import NotPositiveDefinite, SymmetricFactor
from physmle._hodlr.peeling import Accuracy, peel
from physmle._hodlr.qr import TallQR
from physmle._hodlr.tree import LEFT, RIGHT, Tree
from physmle._runtime.team import ALONE
from support import kernel

sizes, seeds = st.integers(1, 150), st.integers(0, 1000)


def problem(n, leaf_size, seed, noise=0.1):
    points = np.random.default_rng(seed).uniform(0, 1, (n, 2))
    tree = Tree(points, ALONE, leaf_size)
    matrix = kernel(points[tree.order], points[tree.order], 1, 0.3) + noise * np.eye(n)
    return tree, matrix, peel(matrix.__matmul__, tree, Accuracy(1e-11, 1e-13, 1000), (), seed)


@given(sizes, st.integers(2, 40), seeds)
def test_the_tree_orders_any_points_into_even_leaves(n, leaf_size, seed):
    tree = Tree(np.random.default_rng(seed).integers(0, 4, (n, 2)).astype(float), ALONE, leaf_size)
    heights = [leaf.rows.stop - leaf.rows.start for leaf in tree.leaves]
    assert sorted(tree.order) == list(range(n))
    assert sum(heights) == n and max(heights) <= leaf_size and max(heights) - min(heights) <= 1


@given(st.integers(0, 30), st.lists(st.integers(1, 12), min_size=1, max_size=4), seeds)
def test_a_growing_qr_reproduces_its_columns(height, widths, seed):
    blocks = [np.random.default_rng([seed, each]).standard_normal((height, each)) for each in widths]
    qr = TallQR(blocks[0], ALONE)
    for block in blocks[1:]:
        qr.append(block)
    q = qr.expand(np.eye(sum(widths)))
    assert np.allclose(q @ qr.r, np.hstack(blocks), atol=1e-12)
    assert np.allclose(q.T @ q, np.diag(np.arange(sum(widths)) < height), atol=1e-12)


@given(sizes, st.integers(4, 40), seeds)
def test_the_factor_matches_dense_algebra(n, leaf_size, seed):
    _, matrix, hodlr = problem(n, leaf_size, seed)
    factor, identity = SymmetricFactor(hodlr), np.eye(n)
    root = factor.correlate(identity)
    assert np.allclose(root @ root.T, matrix, atol=1e-9)
    assert np.allclose(factor.whiten(root), identity, atol=1e-9)
    assert np.allclose(factor.whiten_transposed(root.T), identity, atol=1e-9)
    assert np.allclose(factor.inverse_diagonal(), np.diagonal(np.linalg.inv(matrix)))
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-8)


@given(st.integers(2, 150), st.integers(4, 40), seeds)
def test_trace_terms_sum_to_the_trace(n, leaf_size, seed):
    tree, matrix, hodlr = problem(n, leaf_size, seed)
    slope, probes, total = matrix @ np.diag(np.arange(n) / n), np.ones((n, 1)), 0.0
    slope += slope.T  # the derivative of D K D, whose blocks lie in the tangent space
    for term in trace_terms(SymmetricFactor(hodlr), hodlr.levels, probes):
        sides = [tree.on_side(term.depth, side)[:, None] for side in (LEFT, RIGHT)]
        for source, sink in [sides, sides[::-1]] if term.depth < tree.depth else [(1, 1)]:
            total += np.vdot(term.weights * sink, slope @ (term.samples * source))
    assert total + slope.sum() == pytest.approx(np.trace(np.linalg.solve(matrix, slope)), abs=1e-6)


def test_ranks_follow_the_matrix():
    x = np.linspace(0, 1, 500)[:, None]
    matrix = kernel(x, x, 1, 0.3) + np.eye(500)  # on a line, Matérn 3/2 has blocks of rank two
    hodlr = peel(matrix.__matmul__, Tree(x, ALONE, 32), Accuracy(1e-8, 1e-13, 100), (), 0)
    assert [level.rank for level in hodlr.levels] == [2, 2, 2, 2]


def test_lost_definiteness_is_seen():
    with pytest.raises(NotPositiveDefinite):
        SymmetricFactor(problem(100, 8, 0, noise=-1e-3)[2])
