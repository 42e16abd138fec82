"""Approximates K as I + U Λ Uᵀ, for a model that smooths so much that no hierarchy of blocks is needed.

The signal S = K - I is approximated by Nyström's method, S Ω (Ωᵀ S Ω)⁻¹ Ωᵀ S, one block of Ω at a time. Each
block is what the last one left unexplained, as in the block Lanczos method :cite:p:`tropp`.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from physmle._hodlr.peeling import Product
from physmle._hodlr.qr import TallQR, orthogonalised
from physmle._hodlr.tree import Tree
from physmle._numerics.arrays import Array

_BLOCK = 32
# Fixed random vectors, whose residuals measure what the approximation misses.
_TEST_SAMPLES = 8


@dataclass(frozen=True)
class LowRankFactor:
    """The symmetric square root W = I + U (√(1 + Λ) - 1) Uᵀ of K = I + U Λ Uᵀ.

    It can stand in for a `SymmetricFactor`. Its methods take and return this rank's rows of a block X.

    Attributes:
        tree: Says which rank owns which rows.
        basis: This rank's rows of the orthonormal U.
        values: The diagonal of Λ.
    """

    tree: Tree
    basis: Array
    values: Array

    @property
    def logdet(self) -> float:
        return float(np.log1p(self.values).sum())

    def whiten(self, block: Array) -> Array:
        """Returns W⁻¹ X."""
        return self._power(block, -0.5)

    def whiten_transposed(self, block: Array) -> Array:
        """Returns W⁻ᵀ X, which equals W⁻¹ X."""
        return self._power(block, -0.5)

    def correlate(self, block: Array) -> Array:
        """Returns W X, which turns white noise into draws with the covariance K."""
        return self._power(block, 0.5)

    def inverse_diagonal(self) -> Array:
        """Returns this rank's rows of the diagonal of K⁻¹."""
        return 1 - self.basis**2 @ (self.values / (1 + self.values))

    def _power(self, block: Array, exponent: float) -> Array:
        """Returns the product of K, raised to `exponent`, with a block. Collective."""
        coefficients = self.tree.team.sum(self.basis.T @ block)
        return block + self.basis @ (np.expm1(exponent * np.log1p(self.values))[:, None] * coefficients)


def find_low_rank(
    product: Product, tree: Tree, target: float, floor: float, budget: int, start: Array, seed: int
) -> LowRankFactor | None:
    """Returns the factor of a low-rank approximation of K that meets the target error. Collective.

    Returns None as soon as the rank that is needed seems to be over the budget.

    Args:
        product: Maps this rank's rows of X to its rows of K X.
        tree: Says which rank owns which rows.
        target: The Frobenius norm of the error to aim for.
        floor: The norm of the rounding error in one product.
        budget: The most vectors to multiply by K.
        start: The basis of a similar matrix, which may have no columns.
        seed: The seed of the random samples.
    """
    team = tree.team
    tests = tree.gaussian(_TEST_SAMPLES, seed, 4)
    test_residuals = product(tests) - tests
    root = np.zeros((tree.height, 0))  # F, with S ≈ F Fᵀ
    errors: dict[int, float] = {}
    spent = 0
    while True:
        if spent < start.shape[1]:
            sample = start[:, spent:][:, : 2 * _BLOCK]
        else:
            width = _BLOCK if spent < 4 * _BLOCK else 2 * _BLOCK
            sample = _next_sample(root[:, -width:], width, tree, seed, spent)
        residual = product(sample) - sample - root @ team.sum(root.T @ sample)
        core = team.sum(sample.T @ residual)
        eigenvalues, eigenvectors = team.once(partial(np.linalg.eigh, (core + core.T) / 2))
        is_resolved = eigenvalues > 10 * floor / math.sqrt(tree.size) + 1e-13 * eigenvalues[-1]
        new_columns = residual @ (eigenvectors[:, is_resolved] / np.sqrt(eigenvalues[is_resolved]))
        root = np.hstack([root, new_columns])
        test_residuals -= new_columns @ team.sum(new_columns.T @ tests)
        spent += sample.shape[1]

        errors[spent] = math.sqrt(team.sum(np.vdot(test_residuals, test_residuals)) / _TEST_SAMPLES)
        if errors[spent] <= target:
            return _diagonalised(root, tree, target / 3)
        if spent >= budget or (spent > start.shape[1] and _expected_rank(errors, target) > budget):
            return None


def _next_sample(latest_columns: Array, width: int, tree: Tree, seed: int, spent: int) -> Array:
    """Returns `width` orthonormal columns that span `latest_columns`, filled up with random ones.

    `spent`, the number of products so far, gives each call its own random stream.
    """
    block = np.hstack([latest_columns, tree.gaussian(width - latest_columns.shape[1], seed, 5, spent)])
    return TallQR(block, tree.team).expand(np.eye(width))


def _expected_rank(errors: dict[int, float], target: float) -> float:
    """Predicts the rank at which the error reaches the target, from the errors at the ranks so far.

    It extrapolates by an exponential and by a power law, and as a rule takes their geometric mean. Returns 0
    if there is only one error, and infinity if the errors do not fall.
    """
    if len(errors) < 2:
        return 0.0
    ranks = list(errors)
    last = ranks[-1]
    earlier = ranks[-3] if len(ranks) > 3 else ranks[-2]
    gained = math.log(errors[earlier] / errors[last])
    if gained <= 0:
        return math.inf
    to_go = math.log(errors[last] / target) / gained
    by_exponential = last + to_go * (last - earlier)
    by_power = last * (last / earlier) ** min(to_go, 50)
    if len(ranks) > 3 and _decay_exponent(errors, *ranks[-2:]) < _decay_exponent(errors, *ranks[-3:-1]):
        return by_power  # they fall no faster than a power
    discount = 2 if len(ranks) == 2 else 1  # the first eigenvalues fall more slowly than the later ones
    return math.sqrt(by_exponential * by_power) / discount


def _decay_exponent(errors: dict[int, float], earlier: int, later: int) -> float:
    """Returns p in the power law, error ∝ rank⁻ᵖ, through the errors at two ranks."""
    return math.log(errors[earlier] / errors[later]) / math.log(later / earlier)


def _diagonalised(root: Array, tree: Tree, tolerance: float) -> LowRankFactor:
    """Returns the factor of I + F Fᵀ, where `root` is this rank's rows of F. Collective.

    The smallest eigenvalues of F Fᵀ are dropped, as long as their 2-norm is within the tolerance.
    """
    if not root.shape[1]:
        return LowRankFactor(tree, root, np.zeros(0))
    qr = orthogonalised(root, tree.team)
    axes, singular_values, _ = tree.team.once(lambda: np.linalg.svd(qr.r))
    rank = np.count_nonzero(np.cumsum(singular_values[::-1] ** 4) > tolerance**2)
    return LowRankFactor(tree, np.ascontiguousarray(qr.expand(axes[:, :rank])), singular_values[:rank] ** 2)
