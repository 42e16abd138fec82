"""The log-likelihood, score and expected information, with the regression profiled out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from physmle._arrays import Array
from physmle._covariance.observed import Covariance, ProductCount, TabulatedSignal
from physmle._covariance.operator import Process, Signal, Values
from physmle._engines import choice
from physmle._engines.interface import Effort, Factor, Surrogate
from physmle._errors import NumericalError
from physmle._parallel import Team
from physmle._stats.observations import Group, Observations

# Several groups share one table of the signal's covariance, up to this many sites.
_TABULATED_UP_TO = 3000


@dataclass(frozen=True)
class Derivatives:
    """On the parameters' own scale.

    Attributes:
        score: The gradient.
        fisher: The expected information.
        average: The same with the data in place of the expectation: ½ (K_j α)ᵀ K⁻¹ (K_k α), for α = K⁻¹ y.
        shortfalls: Say where they are less accurate than asked.
        is_probed: As for `Traces`.
    """

    score: Array
    fisher: Array
    average: Array
    shortfalls: tuple[str, ...] = ()
    is_probed: bool = False


class Likelihood:
    """The likelihood of some observations, as a function of the parameters. All of it is collective."""

    def __init__(
        self,
        process: Process,
        observations: Observations,
        design: Array,
        *,
        reml: bool,
        engine: str,
        team: Team,
        seed: int,
        count: ProductCount,
        rank: int | None = None,
        fisher: str = "probes",
    ) -> None:
        self.process, self.observations, self.design = process, observations, design
        self.reml, self.team, self.count = reml, team, count
        self._tabulates = len(observations.groups) > 1 and engine != "sparse"
        positions = observations.sites.positions()
        self.engines = [
            choice.create(engine, positions[group.members[:, 0]], team, seed, rank, fisher)
            for group in observations.groups
        ]

    def at(
        self, values: Values, tolerance: float, names: Sequence[str] = (), rough: bool = False
    ) -> "Evaluation":
        """Aims at an error under `tolerance`. Derivatives may then be had for the parameters in `names`.

        If `rough`, a part of the error that is costly to measure and seldom large waits for `measure`.
        """
        with self.team.together():
            signal = self.process.at(values)
        size = len(signal.mean)
        if self._tabulates and size <= _TABULATED_UP_TO:
            signal = TabulatedSignal(
                Covariance(signal, np.zeros(size), {}, None, self.count), names, self.team
            )
        evaluation = Evaluation(self, signal, values, tolerance, names)
        if not rough:
            evaluation.measure()
        return evaluation

    def covariance(
        self, signal: Signal, values: Values, group: Group, names: Sequence[str] = ()
    ) -> Covariance:
        members = group.members[:, 0]
        variance, slopes = self.observations.known_variance[members], {}
        for name in np.unique(self.observations.noise_names[members]).tolist():
            applies = self.observations.noise_names[members] == name
            variance, slopes[name] = variance + applies * values[name] ** 2, applies * 2 * values[name]
        return Covariance(signal, variance, slopes, group.index, self.count, names)


class Evaluation:
    """The likelihood at one parameter value. Arrays have one row for each observation.

    Attributes:
        loglik: The value.
        coefficients: Of the design's columns, by generalised least squares.
        coefficient_covariance: (Xᵀ K⁻¹ X)⁻¹.
        weights: K⁻¹ (y - mean - X β).
        solved_design: K⁻¹ X.
    """

    def __init__(
        self, likelihood: Likelihood, signal: Signal, values: Values, tolerance: float, names: Sequence[str]
    ) -> None:
        self._likelihood, self._signal, self._names, self.values = (
            likelihood,
            signal,
            list(names),
            dict(values),
        )
        self.groups = likelihood.observations.groups
        self.covariances = [likelihood.covariance(signal, values, group, names) for group in self.groups]
        repeats = np.array([group.members.shape[1] for group in self.groups])
        # Half of each log-determinant's error counts; a tenth of the tolerance is left for the solves.
        self.factors: list[Factor] = [
            engine.factor(covariance, 1.8 * tolerance / repeats.sum(), Effort.ROUGH if names else None)
            for engine, covariance in zip(likelihood.engines, self.covariances, strict=True)
        ]
        design, residual = likelihood.design, likelihood.observations.values - self._observed(signal.mean)
        # Taking out the least-squares fit first keeps a large mean from swamping the quadratic form.
        self.coefficients = np.linalg.lstsq(design, residual)[0]
        sides = np.column_stack([design, residual - design @ self.coefficients])
        solved, left = self.solve(sides)
        gram = sides.T @ solved + solved.T @ left  # exact to second order in the solves' error
        gram = (gram + gram.T) / 2
        try:
            root = np.linalg.cholesky(gram[:-1, :-1])
        except np.linalg.LinAlgError:
            raise NumericalError("the covariance is too ill-conditioned to fit the regression") from None
        self.coefficient_covariance = np.linalg.inv(gram[:-1, :-1])
        shift = self.coefficient_covariance @ gram[:-1, -1]
        self.coefficients += shift
        mix = np.append(-shift, 1)
        self.weights, self.solved_design = solved @ mix, solved[:, :-1]
        quadratic, count = mix @ gram @ mix, len(residual)
        logdet = repeats @ [factor.logdet for factor in self.factors]
        # What refinement could not remove is rounding in K itself, which the form feels as this much.
        rounding = 2 * np.linalg.norm(self.weights * (left @ mix)) + abs(self.weights @ left @ mix)
        self._repeats, self._solve_error = repeats, float(rounding + 1e-14 * abs(quadratic))
        self._residual, self._surrogate_error = sides @ mix, 0.0
        if likelihood.reml:
            logdet, count = logdet + 2 * np.log(np.diagonal(root)).sum(), count - design.shape[1]
        self.loglik = float(-(logdet + quadratic + count * math.log(2 * math.pi)) / 2)
        if not math.isfinite(self.loglik + self.error):
            raise NumericalError("the log-likelihood is not finite")

    @property
    def error(self) -> float:
        """Bounds the distance of `loglik` from the exact value, in at least 99 runs of 100."""
        logdet_error = float(self._repeats @ [factor.logdet_error for factor in self.factors])
        return self._solve_error + self._surrogate_error + logdet_error / 2

    def measure(self) -> None:
        for factor in self.factors:
            factor.measure()
        if isinstance(self.factors[0], Surrogate) and not self._surrogate_error:
            self._surrogate_error = self._quadratic_error()

    def _quadratic_error(self) -> float:
        """With α from a surrogate and ρ = y - K α, the true form is larger by αᵀρ + ρᵀ K⁻¹ ρ."""
        likelihood, solved, sides = self._likelihood, self.weights[:, None], self._residual[:, None]
        if likelihood.reml:  # its determinant moves as the forms of the whitened design do
            root = np.linalg.cholesky(self.coefficient_covariance)
            solved = np.hstack([solved, self.solved_design @ root])
            sides = np.hstack([sides, likelihood.design @ root])
        first, second = 0.0, 0.0
        for group, covariance, factor in zip(self.groups, self.covariances, self.factors, strict=True):
            wide = _side_by_side(solved, group)
            left = _side_by_side(sides, group) - likelihood.team.map_columns(covariance.apply, wide)
            # K⁻¹ is at most the noise's inverse; with no noise, the surrogate must speak for it.
            step = left / covariance.noise[:, None] if covariance.noise.all() else 2 * factor.solve(left)
            first, second = first + np.vdot(wide, left), second + np.vdot(left, step)
        return float(abs(first) + second) / 2

    @property
    def ranks(self) -> tuple[int, ...]:
        return max(factor.ranks for factor in self.factors)

    def solve(self, block: Array) -> tuple[Array, Array]:
        """K⁻¹ X, refined against the true K; and the residual X - K (K⁻¹ X) that is left."""
        solved, left = np.empty_like(block), np.empty_like(block)
        for group, covariance, factor in zip(self.groups, self.covariances, self.factors, strict=True):
            wide, shape = _side_by_side(block, group), block[group.members].shape
            results = _refine(covariance, factor, wide, self._likelihood.team)
            solved[group.members], left[group.members] = (each.reshape(shape) for each in results)
        return solved, left

    def derivatives(self, effort: Effort) -> Derivatives:
        names, team, count = self._names, self._likelihood.team, len(self._names)
        if not names:
            return Derivatives(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
        first, second = np.zeros(count), np.zeros((count, count))
        shortfalls: list[str] = []
        average, is_probed = np.zeros((count, count)), False
        reml = self._likelihood.reml and self.solved_design.size > 0
        solved = np.column_stack([self.weights, self.solved_design]) if reml else self.weights[:, None]
        moved = np.empty((count, *solved.shape))
        for group, covariance, factor in zip(self.groups, self.covariances, self.factors, strict=True):
            traces = factor.traces(names, effort)
            first, second = (
                first + group.members.shape[1] * traces.first,
                second + group.members.shape[1] * traces.second,
            )
            shortfalls += traces.shortfalls
            wide = _side_by_side(solved, group)
            products = (
                factor.derivatives(wide, names)
                if isinstance(factor, Surrogate)
                else covariance.shared_derivatives(wide, names, team)
            )
            moved[:, group.members] = products.reshape(count, *group.members.shape, -1)
            own = moved[:, group.members, 0].transpose(1, 2, 0)
            average += (
                own.reshape(-1, count).T @ factor.solve(own.reshape(len(own), -1)).reshape(-1, count) / 2
            )
            is_probed |= traces.is_probed
        score, fisher = (moved[:, :, 0] @ self.weights - first) / 2, second / 2
        design, inverse = self.solved_design, self.coefficient_covariance
        if reml:  # K⁻¹ in the traces becomes K⁻¹ - Z (Xᵀ Z)⁻¹ Zᵀ, with Z = K⁻¹ X
            images = moved[:, :, 1:]
            inner = inverse @ (design.T @ images)
            back = self.solve(np.hstack(list(images)))[0].reshape(len(design), count, -1)
            score += np.trace(inner, axis1=1, axis2=2) / 2
            fisher += np.einsum("jab,kba->jk", inner, inner) / 2 - np.einsum(
                "jna,nka->jk", images @ inverse, back
            )
        with team.together():
            slopes = np.column_stack([self._observed(self._signal.mean_derivative(name)) for name in names])
        if len(moving := np.flatnonzero(slopes.any(axis=0))):
            slopes = slopes[:, moving]
            score[moving] += self.weights @ slopes
            explained = slopes.T @ design @ inverse @ design.T @ slopes
            term = slopes.T @ self.solve(slopes)[0] - explained
            fisher[np.ix_(moving, moving)] += term
            average[np.ix_(moving, moving)] += term
        if not np.isfinite([*score, *fisher.ravel()]).all():
            raise NumericalError("the score is not finite")
        return Derivatives(
            score,
            (fisher + fisher.T) / 2,
            (average + average.T) / 2,
            tuple(dict.fromkeys(shortfalls)),
            is_probed,
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each observation less its prediction from all the others, and that error's standard deviation."""
        precision = -np.einsum(
            "na,ab,nb->n", self.solved_design, self.coefficient_covariance, self.solved_design
        )
        for group, factor in zip(self.groups, self.factors, strict=True):
            diagonal = factor.inverse_diagonal()[:, None]
            precision[group.members] += diagonal
            # An observation that alone decides a coefficient cannot be predicted from the others.
            precision[group.members[precision[group.members] < 1e-9 * diagonal]] = np.nan
        return self.weights / precision, 1 / np.sqrt(precision)

    def _observed(self, at_sites: Array) -> Array:
        values = np.empty(len(self._likelihood.observations))
        for group, covariance in zip(self.groups, self.covariances, strict=True):
            values[group.members] = covariance.select(at_sites)[:, None]
        return values


def _side_by_side(block: Array, group: Group) -> Array:
    """A group's rows of a block, with its replicates next to each other as columns."""
    return block[group.members].reshape(len(group.members), -1)


def _refine(covariance: Covariance, factor: Factor, block: Array, team: Team) -> tuple[Array, Array]:
    if isinstance(factor, Surrogate):
        return factor.solve(block), np.zeros(block.shape)
    # Replicates often share their design, so equal columns are solved once.
    fingerprint = np.random.default_rng(0).standard_normal((2, len(block))) @ block
    _, first, back = np.unique(fingerprint, axis=1, return_index=True, return_inverse=True)
    block = block[:, first]
    solved, last = factor.solve(block), np.inf
    size = np.maximum(np.einsum("nc,nc->c", block, solved), 1e-300)
    while True:
        left = block - team.map_columns(covariance.apply, solved)
        # K⁻¹ is at most the noise's inverse, which often settles it without a solve.
        if covariance.noise.all() and ((1 / covariance.noise) @ left**2 < 1e-17 * size).all():
            break
        step = factor.solve(left)
        error = float((np.einsum("nc,nc->c", left, step) / size).max())
        if error < 1e-17 or not error < last / 8:
            break
        solved, last = solved + step, error
    return solved[:, back.ravel()], left[:, back.ravel()]
