"""The HODLR engine: raises the ranks until the measured error meets the tolerance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from physmle._arrays import Array
from physmle._covariance.observed import Covariance
from physmle._engines import information
from physmle._engines.accuracy import ERROR_PROBES, discrepancy
from physmle._engines.interface import Effort, Traces
from physmle._engines.ordered import OrderedCovariance
from physmle._errors import NumericalError
from physmle._hodlr.derivative_blocks import trace_terms
from physmle._hodlr.factor import NotPositiveDefinite, SymmetricFactor
from physmle._hodlr.matrix import HodlrMatrix, Level
from physmle._hodlr.peeling import Accuracy, peel
from physmle._hodlr.tree import LEAF_SIZE, LEFT, RIGHT, Tree
from physmle._parallel import Team

MAX_RANK = 4096
_ATTEMPTS = 5
# The error of the score that the derivative blocks may cause, in standard errors.
_SCORE_TOLERANCE = 0.004


class HodlrEngine:
    """Keeps the tree, and the ranks and strictness that served for the last covariance."""

    def __init__(self, points: Array, team: Team, seed: int, leaf_size: int = LEAF_SIZE) -> None:
        self._tree, self._seed = Tree(points, team, leaf_size), seed
        self._hints: tuple[int, ...] = ()
        self._strictness = 0.15
        self._last: tuple[HodlrMatrix, Array, Array, Array] | None = None

    def factor(self, covariance: Covariance, tolerance: float, effort: Effort | None = None) -> "HodlrFactor":
        ordered = OrderedCovariance(covariance, self._tree, self._seed)
        # Beyond this, the error would slow the refinement of solves and leave its own bound.
        tolerance = min(tolerance, 0.3)
        accuracy = Accuracy(tolerance * self._strictness, 2 * ordered.rounding, MAX_RANK)
        best, reason, matrix = None, "", self._rescaled(ordered)
        for attempt in range(-1 if matrix else 0, _ATTEMPTS):
            seed = self._seed + max(attempt, 0)
            matrix = (
                matrix
                if matrix and attempt < 0
                else peel(ordered.apply, self._tree, accuracy, self._hints, seed)
            )
            try:
                factor = HodlrFactor(ordered, matrix, accuracy, self._seed, seed)
            except NotPositiveDefinite as error:
                reason, shrink = str(error), 1e-3
            else:
                self._hints = factor.ranks
                if factor.logdet_error <= tolerance:
                    self._learn(
                        accuracy.target / tolerance, factor.logdet_error / tolerance if attempt == 0 else 1
                    )
                    self._last = matrix, ordered.signature, ordered.scale, covariance.noise
                    return factor
                if best is not None and factor.logdet_error > best.logdet_error / 2:
                    return min(best, factor, key=lambda each: each.logdet_error)
                best, shrink = (
                    factor if attempt >= 0 else None,
                    max(0.2 * tolerance / factor.logdet_error, 1e-3),
                )
            if attempt >= 0:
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
        """The last matrix, if only the signal's scale and the noise's have changed since: no
        products needed.
        """
        last, self._last = self._last, None
        if last is None or not last[1].any():
            return None
        matrix, signature, scale, noise = last
        ratio, stretch = signature @ ordered.signature / (signature @ signature), (ordered.scale / scale) ** 2
        if np.ptp(stretch) > 1e-13 * stretch[0] or np.linalg.norm(
            ordered.signature - ratio * signature
        ) > 1e-10 * np.linalg.norm(ordered.signature):
            return None
        return matrix.affine(
            ratio * stretch[0], ordered.to_rows((ordered.noise - ratio * noise) * ordered.scale**2)
        )


class HodlrFactor:
    """K ≈ W Wᵀ, with its error measured against the true K."""

    def __init__(
        self, ordered: OrderedCovariance, matrix: HodlrMatrix, accuracy: Accuracy, seed: int, error_seed: int
    ) -> None:
        self._ordered, self._tree, self._accuracy, self._seed = ordered, ordered.tree, accuracy, seed
        self._images: Array | None = None
        self._levels, self._factor = matrix.levels, SymmetricFactor(matrix)
        self.ranks = tuple(level.rank for level in matrix.levels)
        probes = self._tree.gaussian(ERROR_PROBES, error_seed, 1)
        images = self._factor.whiten(ordered.apply(self._factor.whiten_transposed(probes)))
        logdet = self._factor.logdet - 2 * float(np.log(ordered.scale).sum())
        error = discrepancy(probes, images, abs(logdet) + abs(self._factor.logdet), self._tree.team)
        self.logdet, self.logdet_error = logdet + error.correction, error.bound

    def measure(self) -> None:
        """It was measured when it was made."""

    def solve(self, block: Array) -> Array:
        scale = self._ordered.scale[:, None]
        white = self._factor.whiten(self._ordered.to_rows(scale * block))
        return scale * self._ordered.from_rows(self._factor.whiten_transposed(white))

    def correlate(self, block: Array) -> Array:
        rows = self._factor.correlate(self._ordered.to_rows(block))
        return self._ordered.from_rows(rows) / self._ordered.scale[:, None]

    def inverse_diagonal(self) -> Array:
        return self._ordered.from_rows(self._factor.inverse_diagonal()) * self._ordered.scale**2

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        tree = self._tree
        shortfalls: tuple[str, ...] = ()

        def whitened(probes: Array) -> Array:
            images = self._ordered.derivatives(self._factor.whiten_transposed(probes), names)
            return np.array([self._factor.whiten(each) for each in images])

        probes = information.signs(tree, self._seed, 0)
        images = self._images = whitened(probes) if self._images is None else self._images
        first = tree.team.sum(np.tensordot(images, probes, 2)) / information.BATCH
        second = information.probe_products(images, tree).mean(axis=0)
        if effort is Effort.ROUGH and tree.size > 8 * information.BATCH:
            return Traces(first, second, is_probed=True)
        if effort is Effort.FULL or tree.size <= 8 * information.BATCH:
            second, shortfalls = information.refine(whitened, images, tree, self._seed)
        probes = self._factor.whiten_transposed(probes)
        levels, error = self._derivative_bases(names, information.unit_directions(second / 2), probes[:, :4])
        if error > 5 * _SCORE_TOLERANCE:
            shortfalls += (f"the score may be off by {error:.2g} standard errors; use --engine dense",)
        for term in trace_terms(self._factor, levels, probes):
            first = first + self._ordered.contract(term, names)
        return Traces(first, second, shortfalls)

    def _derivative_bases(
        self, names: Sequence[str], directions: Array, probes: Array
    ) -> tuple[list[Level], float]:
        """Bases that hold the blocks of every K_j, and the error that they leave in the score.

        Those of K do, unless K has lower ranks here than nearby, as where a variance is zero. Then
        K is moved a standard error along a random direction, to where the ranks are the general ones.
        """
        move = directions @ np.random.default_rng([self._seed, 3]).uniform(0.5, 1.5, directions.shape[1])

        def moved(block: Array) -> Array:
            return self._ordered.apply(block) + np.tensordot(move, self._ordered.derivatives(block, names), 1)

        levels = self._levels
        error = self._missed_score(levels, names, directions, probes)
        for target in (min(self._accuracy.target, 1e-3), 1e-5):
            if error > _SCORE_TOLERANCE:
                levels = peel(
                    moved, self._tree, replace(self._accuracy, target=target), self.ranks, self._seed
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
        missed = tree.team.sum(sum(np.sum(self._factor.whiten(outside(each, LEFT)) ** 2) for each in images))
        # Every level misses about as much, above and below the diagonal, and peeling doubles it.
        return float(np.sqrt(4 * tree.depth * missed / probes.shape[1] / (2 * information.BATCH)))
