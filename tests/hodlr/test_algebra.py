"""The public class, and through it the exact algebra, against dense matrices."""

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import physmle
from physmle._hodlr.qr import SmoothQR
from physmle._runtime.team import ALONE
from support import kernel

seeds = st.integers(0, 1000)


def random_hodlr(points, leaf_size, rank, generator, shift):
    """A matrix of its own rank, built at that rank from a random one; and the same matrix, dense."""
    n = len(points)
    matrix = generator.standard_normal((n, n)) / (40 * n)
    built = physmle.HODLR(matrix + matrix.T + shift * np.eye(n), points, rank=rank, leaf_size=leaf_size)
    return built, built @ np.eye(n)


@given(st.integers(1, 120), st.integers(8, 40), st.lists(st.integers(1, 6), min_size=4, max_size=4), seeds)
def test_products_and_traces_match_dense_algebra(n, leaf_size, ranks, seed):
    generator = np.random.default_rng(seed)
    points = generator.uniform(0, 1, (n, 2))
    (A, a), (B, b), (C, c), (D, d) = (
        random_hodlr(points, leaf_size, rank, generator, shift)
        for rank, shift in zip(ranks, (0.3, 0, 0.5, 0), strict=True)
    )
    ab, cd = np.linalg.solve(a, b), np.linalg.solve(c, d)
    products = [(B @ D, b @ d), (A.solve(B), ab), (A.solve(B) @ C.solve(D), ab @ cd), ((B @ D).T, d @ b)]
    for ours, theirs in products:
        assert np.linalg.norm(ours @ np.eye(n) - theirs) <= 1e-11 * np.linalg.norm(theirs)
    assert abs(A.solve(B).trace() - np.trace(ab)) <= 1e-11 * np.linalg.norm(ab)
    assert abs(A.solve(B).trace(C.solve(D)) - np.trace(ab @ cd)) <= 1e-11 * np.linalg.norm(ab @ cd)
    assert A.logdet() == pytest.approx(np.linalg.slogdet(a)[1], abs=1e-10)
    assert np.allclose(A.solve(b[0]), ab[:, 0], rtol=0, atol=1e-12)


def test_it_serves_scipy_and_states_its_error():
    points = np.random.default_rng(0).uniform(0, 1, (700, 2))
    matrix = kernel(points, points, 1, 0.2) + 0.01 * np.eye(700)
    fine, rough = physmle.HODLR(lambda x: matrix @ x, points), physmle.HODLR(matrix, points, rank=8)
    errors = [np.linalg.norm(each @ np.eye(700) - matrix) / np.linalg.norm(matrix) for each in (fine, rough)]
    assert errors[0] < 1e-10 and [fine.error, rough.error] == pytest.approx(errors, rel=0.7)
    largest = scipy.sparse.linalg.eigsh(fine, 1, return_eigenvectors=False)
    assert largest == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
    assert fine.solve(fine).trace() == pytest.approx(700)


def test_misuse_is_named():
    line = np.arange(9.0)
    eye = physmle.HODLR(np.eye(9), line, leaf_size=3)
    for words, work in {
        "not symmetric": lambda: physmle.HODLR(np.tri(9), line),
        "9 points": lambda: physmle.HODLR(np.eye(8), line),
        "finite": lambda: physmle.HODLR(lambda x: x * np.nan, line),
        "same points": lambda: eye @ physmle.HODLR(np.eye(9), -line, leaf_size=3),
        "no solve": (eye @ eye).logdet,
        "not positive definite": physmle.HODLR(-np.eye(9), line).logdet,
    }.items():
        with pytest.raises(physmle.PhysmleError, match=words):
            work()


@given(st.integers(1, 30), st.integers(1, 8), st.integers(0, 8), seeds)
def test_the_derivative_of_qr_matches_differences_at_any_rank(height, width, rank, seed):
    generator = np.random.default_rng(seed)
    left, turn = generator.standard_normal((2, height, rank))
    right = np.eye(rank, width) * 9 + generator.standard_normal((rank, width))
    up, here, down = (SmoothQR((left + h * turn) @ right, ALONE, 1e-9) for h in (1e-6, 0, -1e-6))
    assert np.allclose(here.tangent(turn @ right), (up.q - down.q) / 2e-6, rtol=1e-5, atol=1e-6)
