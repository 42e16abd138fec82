"""The HODLR engine (:cite:t:`chen`, sections 3 and 4), with ranks that are found and not given.

It builds a hierarchical matrix from products with K, factors it, and measures the factor's error
against the true K. The ranks are raised until that error meets the tolerance. Where K is the noise plus
a matrix of low rank, it finds that matrix instead.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._covariance.observed import Covariance
from physmle._engines.hodlr.low_rank import NoisePlusLowRank
from physmle._engines.hodlr.time_or_space import stretched
from physmle._engines.hodlr.tree_order import OrderedCovariance, OrderedFactor
from physmle._engines.interface import Effort, Factor, Traces
from physmle._engines.probes import information
from physmle._hodlr import algebra
from physmle._hodlr.derivative_blocks import trace_terms
from physmle._hodlr.factor import NotPositiveDefinite, SymmetricFactor
from physmle._hodlr.fixed_rank import projected_derivatives
from physmle._hodlr.low_rank import find_low_rank
from physmle._hodlr.matrix import HodlrMatrix, Level
from physmle._hodlr.peeling import MAX_RANK, Accuracy, peel
from physmle._hodlr.tree import LEFT, RIGHT, Tree
from physmle._messages.errors import NumericalError, argument
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream
from physmle._runtime.team import Team

_ATTEMPTS = 5
# A leaf costs one product for each of its rows, which is more than a further level does.
LEAF_SIZE = 128
# The error of the score that the derivative blocks may cause, in standard errors.
_SCORE_TOLERANCE = 0.004
# The score's weights are found in single precision, at twice the speed, while the top block is at most this
# many times the noise. Their rounding is then far under that tolerance.
_SINGLE_UP_TO = 3000


@dataclass(frozen=True)
class _Built:
    """A matrix, with what tells whether the next covariance is only a rescaling of it."""

    matrix: HodlrMatrix
    fingerprint: Array
    scale: Array
    noise: Array


class HodlrEngine:
    """Keeps the tree, and the ranks and strictness that served for the last covariance."""

    def __init__(
        self, points: Array, team: Team, seed: int, exact_information: bool = False, has_time: bool = False
    ) -> None:
        self._points = points
        self._has_time = has_time
        self._plain_tree = Tree(points, team, LEAF_SIZE)
        self._seed = seed
        self._is_exact = exact_information
        self.forget()

    def forget(self) -> None:
        self._hints: tuple[int, ...] = ()
        self._strictness = 0.15
        self._last: _Built | None = None
        self._tree = self._plain_tree
        # The basis of the last low rank; None once a tree has proved cheaper.
        may_be_low = self._tree.depth > 2 and not self._is_exact
        self._basis = np.zeros((self._tree.height, 0)) if may_be_low else None

    def factor(self, covariance: Covariance, tolerance: float) -> Factor:
        ordered = OrderedCovariance(covariance, self._tree, self._seed)
        # Beyond this, the error would slow the refinement of solves and leave its own bound.
        tolerance = min(tolerance, 0.3)
        if self._basis is not None:
            if factor := self._low_rank(ordered, self._basis, tolerance):
                return factor
            self._basis = None
            if self._has_time:
                points = stretched(self._points, covariance, self._tree.team, self._seed)
                self._tree = Tree(points, self._tree.team, LEAF_SIZE)
                ordered = OrderedCovariance(covariance, self._tree, self._seed)
        return self._hierarchical(ordered, tolerance)

    def _low_rank(
        self, ordered: OrderedCovariance, start: Array, tolerance: float
    ) -> NoisePlusLowRank | None:
        """None if the rank is not low, or is not accurate. It may take about as many products as a tree."""
        size = self._tree.size
        if not np.allclose(ordered.noise * ordered.scale**2, 1):  # the noise is next to nothing
            return None
        budget = int(min(200 + 4 * size ** (1 - 1 / self._points.shape[1]), size / 3, MAX_RANK))
        found = find_low_rank(
            ordered.apply, self._tree, 0.3 * tolerance, ordered.rounding, budget, start, self._seed
        )
        if found is None:
            return None
        self._basis = found.basis
        factor = NoisePlusLowRank(ordered, found, self._seed)
        return factor if factor.logdet_error <= tolerance else None

    def _hierarchical(self, ordered: OrderedCovariance, tolerance: float) -> "HodlrFactor":
        accuracy = Accuracy(tolerance * self._strictness, 2 * ordered.rounding, MAX_RANK)

        def factored(matrix: HodlrMatrix, attempt: int) -> HodlrFactor:
            factor = HodlrFactor(ordered, matrix, accuracy, self._seed, self._seed + attempt, self._is_exact)
            self._hints = factor.ranks
            if factor.logdet_error <= tolerance:
                self._last = _Built(matrix, ordered.fingerprint, ordered.scale, ordered.noise)
            return factor

        if rescaled := self._rescaled(ordered):
            with contextlib.suppress(NotPositiveDefinite):
                if (factor := factored(rescaled, 0)).logdet_error <= tolerance:
                    return factor
        best = None
        reason = ""
        for attempt in range(_ATTEMPTS):
            matrix = peel(ordered.apply, self._tree, accuracy, self._hints, self._seed + attempt)
            try:
                factor = factored(matrix, attempt)
            except NotPositiveDefinite as error:
                reason = str(error)
                shrink = 1e-3
            else:
                if factor.logdet_error <= tolerance:
                    self._learn(
                        accuracy.target / tolerance, 1 if attempt else factor.logdet_error / tolerance
                    )
                    return factor
                if best is not None and factor.logdet_error > best.logdet_error / 2:
                    return min(best, factor, key=lambda candidate: candidate.logdet_error)
                best = factor
                shrink = max(0.2 * tolerance / factor.logdet_error, 1e-3)
            accuracy = replace(accuracy, target=accuracy.target * shrink, floor=accuracy.floor / 4)
        if best is None:
            raise NumericalError(
                f"the covariance is not positive definite at any rank tried ({reason}); "
                "is the noise zero or tiny?"
            )
        return best

    def _learn(self, strictness: float, used: float) -> None:
        """Keeps the strictness that served, and eases it if only a small share of the tolerance was used.

        The target assumes that K's least eigenvalue is the noise's, which for a tiny noise is far off.
        """
        self._strictness = max(strictness, 1e-3) * float(np.clip(0.1 / max(used, 1e-12), 1, 30))

    def _rescaled(self, ordered: OrderedCovariance) -> HodlrMatrix | None:
        """The last matrix, with no new products, if only the signal's scale and the noise's have changed."""
        last = self._last
        self._last = None
        if last is None or not last.fingerprint.any():
            return None
        ratio = last.fingerprint @ ordered.fingerprint / (last.fingerprint @ last.fingerprint)
        stretch = (ordered.scale / last.scale) ** 2
        gap = np.linalg.norm(ordered.fingerprint - ratio * last.fingerprint)
        if np.ptp(stretch) > 1e-13 * stretch[0] or gap > 1e-10 * np.linalg.norm(ordered.fingerprint):
            return None
        diagonal = ordered.to_rows((ordered.noise - ratio * last.noise) * ordered.scale**2)
        return last.matrix.affine(ratio * stretch[0], diagonal)


class HodlrFactor(OrderedFactor[SymmetricFactor]):
    """Its error is measured against the true K, and its log-determinant corrected by that."""

    def __init__(
        self,
        ordered: OrderedCovariance,
        matrix: HodlrMatrix,
        accuracy: Accuracy,
        seed: int,
        error_seed: int,
        exact_information: bool,
    ) -> None:
        super().__init__(ordered, SymmetricFactor(matrix), matrix.ranks)
        self._levels = matrix.levels
        self._accuracy = accuracy
        self._seed = seed
        self._is_exact = exact_information
        self._images: Array | None = None
        self.logdet_error = self._correct_logdet(error_seed)

    def estimate_error(self) -> None:
        """It was measured when it was made."""

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Random probes give a first estimate of all traces. The derivative blocks then correct the score."""
        tree = self._tree
        shortfalls: tuple[str, ...] = ()
        signs = self._sign_probes(names, self._seed)
        probes = signs.draw(0)
        if self._images is None:
            self._images = signs.images(probes)
        images = self._images
        first = tree.team.sum(np.tensordot(images, probes, 2)) / information.BATCH
        second = signs.products(images).mean(axis=0)
        if effort is Effort.ROUGH and tree.size > 8 * information.BATCH:
            return Traces(first, second, is_probed=True)
        is_exact = self._is_exact and effort is Effort.FULL
        if not is_exact and (effort is Effort.FULL or tree.size <= 8 * information.BATCH):
            second, shortfalls = information.refine(signs, images)
        probes = self._factor.whiten_transposed(probes)
        levels, error = self._derivative_bases(names, information.unit_directions(second / 2), probes[:, :4])
        if error > 5 * _SCORE_TOLERANCE:
            shortfalls += (
                f"the score may be off by {error:.2g} standard errors; use {argument('engine', 'dense')}",
            )
        if is_exact:
            found = projected_derivatives(
                lambda x: self._ordered.derivatives(x, names), len(names), tree, levels
            )
            solver = algebra.inverse(self._factor)
            derivatives = [algebra.as_terms(matrix) for matrix in found]
            first = np.array([solver.trace_of_product(derivative) for derivative in derivatives])
            return Traces(first, algebra.pair_traces(solver, derivatives), shortfalls)
        top_values = [values.max(initial=0) for level in self._levels[:1] for values in level.values.values()]
        is_mild = 0 < max(tree.team.gather(max(top_values, default=0))) < _SINGLE_UP_TO
        for term in trace_terms(self._factor, levels, probes, np.float32 if is_mild else np.float64):
            first = first + self._ordered.contract(term, names)
        return Traces(first, second, shortfalls)

    def _derivative_bases(
        self, names: Sequence[str], directions: Array, probes: Array
    ) -> tuple[list[Level], float]:
        """Bases that hold the blocks of every K_j, and the error that they leave in the score.

        Those of K do, unless K has lower ranks here than nearby, as where a variance is zero. Then
        K is perturbed by a standard error along a random direction, to where the ranks are the general ones.
        """
        step = directions @ np.random.default_rng([self._seed, Stream.PERTURBATION]).uniform(
            0.5, 1.5, directions.shape[1]
        )

        def perturbed(block: Array) -> Array:
            return self._ordered.apply(block) + np.tensordot(step, self._ordered.derivatives(block, names), 1)

        levels = self._levels
        error = self._missed_score(levels, names, directions, probes)
        for target in (min(self._accuracy.target, 1e-3), 1e-5):
            if error > _SCORE_TOLERANCE:
                levels = peel(
                    perturbed, self._tree, replace(self._accuracy, target=target), self.ranks, self._seed
                ).levels
                error = self._missed_score(levels, names, directions, probes)
        return levels, error

    def _missed_score(
        self, levels: list[Level], names: Sequence[str], directions: Array, probes: Array
    ) -> float:
        """Estimates η_g from (I - Q Qᵀ) dB (I - V Vᵀ) of the top block, which no peeling blurs."""
        tree = self._tree
        if not levels:
            return 0.0

        def outside(block: Array, side: int) -> Array:
            kept = np.zeros_like(block)
            for root in tree.nodes(0):
                rows = root.sides[side]
                kept[rows] = block[rows] - levels[0].basis[rows] @ levels[0].coefficients(root, block)[side]
            return kept

        images = np.tensordot(directions.T, self._ordered.derivatives(outside(probes, RIGHT), names), 1)
        missed = tree.team.sum(
            sum(np.sum(self._factor.whiten(outside(image, LEFT)) ** 2) for image in images)
        )
        # Every level misses about as much, above and below the diagonal, and peeling doubles it.
        return float(np.sqrt(4 * tree.depth * missed / probes.shape[1] / (2 * information.BATCH)))
