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
class _LastMatrix:
    """The last HODLR matrix that was built, with the data that show whether a new K only rescales it.

    `fingerprint`, `scale` and `noise` are those of the `OrderedCovariance` that it approximates.
    """

    matrix: HodlrMatrix
    fingerprint: Array
    scale: Array
    noise: Array


class HodlrEngine:
    """Factors each covariance as a HODLR matrix, or as the noise plus a matrix of low rank.

    It starts each factorisation from the off-diagonal ranks and the strictness that served for the last one.
    The strictness is the accuracy asked of the matrix, as a share of the tolerance on log det K.
    """

    def __init__(
        self, points: Array, team: Team, seed: int, exact_information: bool = False, has_time: bool = False
    ) -> None:
        self._points = points
        self._has_time = has_time
        self._plain_tree = Tree(points, team, LEAF_SIZE)
        self._seed = seed
        self._exact_information = exact_information
        self.forget()

    def forget(self) -> None:
        self._rank_hints: tuple[int, ...] = ()
        self._strictness = 0.15
        self._last: _LastMatrix | None = None
        self._tree = self._plain_tree
        # The basis of the last low rank; None once a tree has proved cheaper.
        may_be_low = self._tree.depth > 2 and not self._exact_information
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
        """Factors K as the noise plus a matrix of low rank, beginning the search from the basis `start`.

        It returns None if the noise is negligible, the rank is not low, or the error exceeds the tolerance.
        The search may take about as many products as a HODLR matrix would.
        """
        size = self._tree.size
        if not np.allclose(ordered.noise * ordered.scale**2, 1):  # the noise is next to nothing
            return None
        budget = int(min(200 + 4 * size ** (1 - 1 / self._points.shape[1]), size / 3, MAX_RANK))
        low_rank = find_low_rank(
            ordered.apply, self._tree, 0.3 * tolerance, ordered.rounding, budget, start, self._seed
        )
        if low_rank is None:
            return None
        self._basis = low_rank.basis
        factor = NoisePlusLowRank(ordered, low_rank, self._seed)
        return factor if factor.logdet_error <= tolerance else None

    def _hierarchical(self, ordered: OrderedCovariance, tolerance: float) -> "HodlrFactor":
        """Builds ever more accurate HODLR matrices until the error of log det K meets the tolerance.

        If the error stops falling or the attempts run out, it returns the best factor so far.
        """
        accuracy = Accuracy(tolerance * self._strictness, 2 * ordered.rounding, MAX_RANK)

        def factored(matrix: HodlrMatrix, attempt: int) -> HodlrFactor:
            factor = HodlrFactor(
                ordered, matrix, accuracy, self._seed, self._seed + attempt, self._exact_information
            )
            self._rank_hints = factor.ranks
            if factor.logdet_error <= tolerance:
                self._last = _LastMatrix(matrix, ordered.fingerprint, ordered.scale, ordered.noise)
            return factor

        if rescaled := self._rescaled(ordered):
            with contextlib.suppress(NotPositiveDefinite):
                if (factor := factored(rescaled, 0)).logdet_error <= tolerance:
                    return factor
        best = None
        reason = ""
        for attempt in range(_ATTEMPTS):
            matrix = peel(ordered.apply, self._tree, accuracy, self._rank_hints, self._seed + attempt)
            try:
                factor = factored(matrix, attempt)
            except NotPositiveDefinite as error:
                reason = str(error)
                shrink = 1e-3
            else:
                if factor.logdet_error <= tolerance:
                    self._update_strictness(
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

    def _update_strictness(self, strictness: float, used: float) -> None:
        """Stores the strictness that served, eased if the error `used` only a small share of the tolerance.

        The target assumes that K's least eigenvalue is the noise's, which for a tiny noise is far off.
        """
        self._strictness = max(strictness, 1e-3) * float(np.clip(0.1 / max(used, 1e-12), 1, 30))

    def _rescaled(self, ordered: OrderedCovariance) -> HodlrMatrix | None:
        """Returns the last matrix rescaled to this covariance, which takes no new products with K.

        It returns None unless only the scales of the signal and the noise have changed. Either way, the
        stored matrix is released.
        """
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
    """The symmetric factor of a HODLR matrix. Its log-determinant is corrected by probing the true K."""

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
        self._exact_information = exact_information
        self._images: Array | None = None
        self.logdet_error = self._correct_logdet(error_seed)

    def estimate_error(self) -> None:
        """Does nothing, since the constructor has already measured `logdet_error`."""

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Returns the traces of the score and the information.

        Random probes give a first estimate of both. Unless a rough one is enough, the off-diagonal blocks of
        the derivatives K_j then correct the score's traces.
        """
        tree = self._tree
        shortfalls: tuple[str, ...] = ()
        signs = self._sign_probes(names, self._seed)
        probes = signs.draw(0)
        if self._images is None:
            self._images = signs.images(probes)
        images = self._images
        score_traces = tree.team.sum(np.tensordot(images, probes, 2)) / information.BATCH
        information_traces = signs.products(images).mean(axis=0)
        if effort is Effort.ROUGH and tree.size > 8 * information.BATCH:
            return Traces(score_traces, information_traces, is_probed=True)
        is_exact = self._exact_information and effort is Effort.FULL
        if not is_exact and (effort is Effort.FULL or tree.size <= 8 * information.BATCH):
            information_traces, shortfalls = information.refine(signs, images)
        probes = self._factor.whiten_transposed(probes)
        levels, error = self._derivative_bases(
            names, information.unit_directions(information_traces / 2), probes[:, :4]
        )
        if error > 5 * _SCORE_TOLERANCE:
            shortfalls += (
                f"the score may be off by {error:.2g} standard errors; use {argument('engine', 'dense')}",
            )
        if is_exact:
            derivative_matrices = projected_derivatives(
                lambda x: self._ordered.derivatives(x, names), len(names), tree, levels
            )
            solver = algebra.inverse(self._factor)
            derivatives = [algebra.as_terms(matrix) for matrix in derivative_matrices]
            score_traces = np.array([solver.trace_of_product(derivative) for derivative in derivatives])
            return Traces(score_traces, algebra.pair_traces(solver, derivatives), shortfalls)
        top_values = [values.max(initial=0) for level in self._levels[:1] for values in level.values.values()]
        allows_single_precision = 0 < max(tree.team.gather(max(top_values, default=0))) < _SINGLE_UP_TO
        for term in trace_terms(
            self._factor, levels, probes, np.float32 if allows_single_precision else np.float64
        ):
            score_traces = score_traces + self._ordered.contract(term, names)
        return Traces(score_traces, information_traces, shortfalls)

    def _derivative_bases(
        self, names: Sequence[str], directions: Array, probes: Array
    ) -> tuple[list[Level], float]:
        """Returns bases for the off-diagonal blocks of every K_j, and the error that they leave in the score.

        The bases of K's own blocks suffice, unless K has lower ranks here than nearby, as where a variance is
        zero. Then K is perturbed by a standard error along a random direction, to where the ranks are the
        general ones. The columns of `directions` are steps of one standard error in the parameters.
        """
        step = directions @ np.random.default_rng([self._seed, Stream.PERTURBATION]).uniform(
            0.5, 1.5, directions.shape[1]
        )

        def perturbed(block: Array) -> Array:
            return self._ordered.apply(block) + np.tensordot(step, self._ordered.derivatives(block, names), 1)

        levels = self._levels
        error = self._score_error(levels, names, directions, probes)
        for target in (min(self._accuracy.target, 1e-3), 1e-5):
            if error > _SCORE_TOLERANCE:
                levels = peel(
                    perturbed, self._tree, replace(self._accuracy, target=target), self.ranks, self._seed
                ).levels
                error = self._score_error(levels, names, directions, probes)
        return levels, error

    def _score_error(
        self, levels: list[Level], names: Sequence[str], directions: Array, probes: Array
    ) -> float:
        """Estimates the score's error in standard errors (the paper's η_g), given the bases in `levels`.

        It probes (I - Q Qᵀ) dB (I - V Vᵀ), where dB is the derivative of the top off-diagonal block and Q and
        V are its bases. That block is the only one that the errors of peeling do not reach.
        """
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
