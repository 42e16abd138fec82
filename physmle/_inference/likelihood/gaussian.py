"""The Gaussian log-likelihood, with the regression profiled out.

    -2 loglik = log det K + rᵀ K⁻¹ r + n log 2π,    r = y - mean - X β

The coefficients β are those of generalised least squares. The restricted likelihood (REML) adds
log det (Xᵀ K⁻¹ X), and has n less by the number of coefficients.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np

from physmle._covariance.observed import Covariance, ProductCount, TabulatedSignal
from physmle._covariance.operator import Process, SharesSolves, Signal, Values
from physmle._covariance.state_space import StateSpaceProcess
from physmle._engines.interface import Factor, LearningEngine, Surrogate
from physmle._engines.kinds import EngineSetup, Form
from physmle._inference.method import Method
from physmle._inference.priors import log_prior
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array
from physmle._observations.linear_map import LinearMap, ReplicateGroup
from physmle._observations.model import ObservationModel
from physmle._runtime.team import Team

# Several groups of replicates share one table of the signal's covariance, up to this many sites.
_TABULATED_UP_TO = 3000
# Up to this many the solves are nearly all of the dense engine's cost, so one pass gives K and all K_j.
_IN_ONE_PASS_UP_TO = 500
# A state may always grow to this size in order to reach the points of a prediction.
_LARGEST_STATE = 1500
# Solves are refined until their residuals add no more than this to the error of the log-likelihood.
_FIRST_ORDER_ERROR = 1e-4


@dataclass(frozen=True)
class WorkingData:
    """Gaussian data that stand in for the observations in a step of the Laplace approximation.

    Each array has one entry for each observation. `variance_derivatives`, by parameter, may be filled in
    after the covariance has been factored.
    """

    values: Array
    variances: Array
    variance_derivatives: dict[str, Array]


class LogLikelihood:
    """The likelihood of some observations, as a function of the parameters. Every method is collective.

    An engine may learn from one evaluation to the next, for instance which ranks are enough.

    Attributes:
        near_enough: A search that needs no standard errors may end this many of them from the maximum.
    """

    near_enough = 0.0
    _in_one_pass_up_to = _IN_ONE_PASS_UP_TO

    def __init__(
        self,
        process: Process,
        observations: ObservationModel,
        method: Method,
        team: Team,
        count: ProductCount,
    ) -> None:
        self.process = process
        self.observations = observations
        self.reml = method.reml
        self.priors = method.priors
        self.team = team
        self._count = count
        self._form = method.engine_kind.form
        positions = observations.centres.positions()
        has_time = positions.shape[1] > observations.sites.points.shape[1]
        exact_information = method.fisher == "exact"
        self.engines = []
        for group in observations.groups:
            points = positions[group.members[:, 0]]
            setup = EngineSetup(points, team, method.seed, method.rank, exact_information, has_time)
            self.engines.append(method.engine_kind.create(setup))

    def at(
        self, values: Values, tolerance: float, names: Sequence[str] = (), rough: bool = False
    ) -> "Evaluation":
        """Factors the covariance at some parameter values, and returns the evaluation of the likelihood.

        Args:
            values: The values of all parameters.
            tolerance: The error in the log-likelihood to aim at.
            names: The parameters whose derivatives may be asked for afterwards.
            rough: Leave a part of the error that is costly and seldom large to `estimate_error`.
        """
        evaluation = Evaluation(self, [self.data_signal(values, names, rough)], values, tolerance, names)
        if not rough:
            evaluation.estimate_error()
        return evaluation

    def data_signal(self, values: Values, names: Sequence[str], rough: bool) -> Signal:
        """Returns the signal at the data's sites, with its covariance tabulated where that saves solves."""
        signal = self.signal(self.process, values, names)
        size = len(signal.mean)
        reads_all_columns = self._form is Form.MATRIX and bool(names) and isinstance(signal, SharesSolves)
        serves_many_groups = self._form.needs_only_products and len(self.observations.groups) > 1
        is_in_one_pass = reads_all_columns and size <= self._in_one_pass_up_to
        if is_in_one_pass or (serves_many_groups and size <= _TABULATED_UP_TO):
            # Each of many groups would repeat the solves. There the table's lack of symmetry shows its error.
            is_checked = len(self.observations.groups) == 1 and (self.process.is_iterative or not rough)
            whole = Covariance(signal, np.zeros(size), {}, None, self._count)
            signal = TabulatedSignal(whole, names, self.team, is_checked)
        return signal

    def signal(self, process: Process, values: Values, names: Sequence[str] = ()) -> Signal:
        """Returns the signal of this or another process, in state-space form if the engine uses that.

        Another process gets that form only if it has one, and its state is not much larger.
        """
        if self._form is Form.STATE_SPACE and isinstance(process, StateSpaceProcess):
            is_small = 0 < process.state_size <= max(_LARGEST_STATE, 2 * self._state_size)
            if process is self.process or is_small:
                return process.state_space(values, names)
        with self.team.together():
            return process.at(values)

    @property
    def _state_size(self) -> int:
        return self.process.state_size if isinstance(self.process, StateSpaceProcess) else 0

    def forget(self) -> None:
        """Makes the next evaluation give the same numbers whatever the earlier ones were."""
        for engine in self.engines:
            if isinstance(engine, LearningEngine):
                engine.forget()

    def covariance(
        self,
        signal: Signal,
        values: Values,
        group: ReplicateGroup,
        names: Sequence[str] = (),
        working: WorkingData | None = None,
    ) -> Covariance:
        """Returns the covariance of one replicate of a group: the observed signal plus the noise.

        The variances of `working`, if it is given, replace the noise. `names` are the parameters whose
        derivatives may be asked for.
        """
        members = group.members[:, 0]
        derivatives: Mapping[str, Array]
        if working is None:
            noise = self.observations.noise[members]
            variance = noise.variance(values)
            derivatives = noise.derivatives(values)
        else:
            variance = working.variances[members]
            derivatives = _Rows(working.variance_derivatives, members)
        covariance = Covariance(signal, variance, derivatives, group.operator, self._count, names)
        if not isinstance(signal, TabulatedSignal):
            return covariance
        untabulated = replace(covariance, signal=signal.source) if signal.source else None
        return replace(covariance, count=ProductCount(), untabulated=untabulated)


class _Rows(Mapping[str, Array]):
    """A view of some rows of each array in a dictionary. It follows later changes to the dictionary."""

    def __init__(self, arrays: Mapping[str, Array], rows: Array) -> None:
        self._arrays = arrays
        self._rows = rows

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name][self._rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


@dataclass(frozen=True)
class FactoredGroup:
    """A group of replicates, with their common covariance and its factor.

    `members` holds the indices of their observations, with shape (observations in a replicate, replicates).
    """

    members: Array
    covariance: Covariance
    factor: Factor

    @property
    def replicates(self) -> int:
        return self.members.shape[1]

    @cached_property
    def inverse_diagonal(self) -> Array:
        return self.factor.inverse_diagonal()

    def to_sites(self, weights: Array) -> Array:
        """Returns Pᵀ w for the group's first replicate, given a vector w for all observations."""
        return self.covariance.to_sites(weights[self.members[:, 0]])

    def side_by_side(self, block: Array) -> Array:
        """Returns the group's rows of a block, with its replicates next to each other as columns."""
        return block[self.members].reshape(len(self.members), -1)


class Evaluation:
    """The likelihood at one parameter value. Arrays have one row for each observation.

    Attributes:
        signals: The model at the data's sites. There is one signal that all replicates share, or else one
            for each group, if each is linearised at its own fields.
        linear_map: The observation operator and the design. They are the data's, unless others are given.
        loglik: The value, with the logarithm of any priors added.
        logdet: log det K, and under REML log det (Xᵀ K⁻¹ X) too.
        coefficients: β, for the design's own columns.
        coefficient_covariance: (Xᵀ K⁻¹ X)⁻¹.
        weights: The kriging weights K⁻¹ r.
        solved_design: K⁻¹ X.
        has_normal_residuals: The leave-one-out residuals are normal if the model holds.
    """

    has_normal_residuals = True

    def __init__(
        self,
        likelihood: LogLikelihood,
        signals: Sequence[Signal],
        values: Values,
        tolerance: float,
        names: Sequence[str],
        working: WorkingData | None = None,
        linear_map: LinearMap | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.linear_map = linear_map or likelihood.observations.linear_map
        self.working = working
        self.signals = signals
        self.values = dict(values)
        self.names = list(names)
        self.groups = list(self._factored_groups(tolerance))
        self._surrogate_error = 0.0
        quadratic_form, design_logdet = self._fit_regression()
        logdet = sum(group.replicates * group.factor.logdet for group in self.groups)
        count = len(self.weights)
        if likelihood.reml:
            logdet += design_logdet
            count -= len(self.coefficients)
        self.logdet = logdet
        self.loglik = float(-(logdet + quadratic_form + count * math.log(2 * math.pi)) / 2)
        self.loglik += log_prior(likelihood.priors, values)
        if not math.isfinite(self.loglik + self.error):
            raise NumericalError("the log-likelihood is not finite")

    @property
    def error(self) -> float:
        """A bound on the distance of `loglik` from the exact value, in at least 99 runs of 100."""
        logdet_error = float(sum(group.replicates * group.factor.logdet_error for group in self.groups))
        return self._solve_error + self._surrogate_error + logdet_error / 2

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks of the low-rank blocks, from the group whose factor has the largest."""
        return max(group.factor.ranks for group in self.groups)

    @property
    def shares_signal(self) -> bool:
        """Whether every replicate has the same signal, even one that has no data."""
        return True

    def estimate_error(self) -> None:
        """Completes `error` after a rough evaluation."""
        for group in self.groups:
            group.factor.estimate_error()
        if isinstance(self.groups[0].factor, Surrogate) and not self._surrogate_error:
            self._surrogate_error = self._quadratic_form_error()

    def solve(self, block: Array) -> tuple[Array, Array]:
        """Returns K⁻¹ B for a block B, refined against the true K, and the residual B - K (K⁻¹ B)."""
        solved = np.empty_like(block)
        residual = np.empty_like(block)
        for group in self.groups:
            shape = (*group.members.shape, -1)
            group_solved, group_residual = _refined_solve(
                group, group.side_by_side(block), self.likelihood.team
            )
            solved[group.members] = group_solved.reshape(shape)
            residual[group.members] = group_residual.reshape(shape)
        return solved, residual

    def projected_solve(self, block: Array) -> tuple[Array, Array]:
        """Returns the kriging weights and the generalised least-squares coefficients of each column."""
        coefficients = self.coefficient_covariance @ (self.solved_design.T @ block)
        return self.solve(block)[0] - self.solved_design @ coefficients, coefficients

    def inverse_diagonals(self) -> tuple[Array, Array]:
        """Returns the diagonals of K⁻¹ and of Π = K⁻¹ - Z (Xᵀ Z)⁻¹ Zᵀ, where Z = K⁻¹ X."""
        diagonal = np.empty(len(self.weights))
        for group in self.groups:
            diagonal[group.members] = group.inverse_diagonal[:, None]
        solved = self.solved_design
        return diagonal, diagonal - ((solved @ self.coefficient_covariance) * solved).sum(axis=1)

    def joint_signal(self, process: Process, replicate: int) -> Signal:
        """Returns a replicate's signal at the same parameters, of a process with further sites.

        Collective.
        """
        return self.likelihood.signal(process, self.values)

    def of_replicate(self, replicate: int) -> tuple[FactoredGroup, Array]:
        """Returns a replicate's group, and the indices of that replicate's observations."""
        replicates = self.likelihood.observations.replicates
        group = next(group for group in self.groups if replicate in replicates[group.members[0]])
        return group, group.members[:, replicates[group.members[0]] == replicate][:, 0]

    def observe(self, at_sites: Array) -> Array:
        """Returns what every observation would be, for one vector of values at the model's sites."""
        return self.linear_map.observe(at_sites)

    def observed_mean(self) -> Array:
        """Returns the model's mean for each observation, without the regression."""
        return self.linear_map.observe_by_group([signal.mean for signal in self.signals])

    def observed_mean_derivative(self, name: str) -> Array:
        """Returns the derivative of the model's mean for each observation, along a parameter."""
        return self.linear_map.observe_by_group([signal.mean_derivative(name) for signal in self.signals])

    def _factored_groups(self, tolerance: float) -> Iterator[FactoredGroup]:
        """Factors each group's covariance, with a share of the log-likelihood's tolerance."""
        likelihood = self.likelihood
        groups = self.linear_map.groups
        # Half of each log-determinant's error counts; a tenth of the tolerance is left for the solves.
        logdet_tolerance = 1.8 * tolerance / sum(group.members.shape[1] for group in groups)
        for group, engine, signal in zip(groups, likelihood.engines, cycle(self.signals)):
            covariance = likelihood.covariance(signal, self.values, group, self.names, self.working)
            factor = engine.factor(covariance, logdet_tolerance)
            yield FactoredGroup(group.members, covariance, factor)

    def _fit_regression(self) -> tuple[float, float]:
        """Fits the regression by generalised least squares, and returns rᵀ K⁻¹ r and log det (Xᵀ K⁻¹ X).

        It sets the coefficients, their covariance, the kriging weights and `solved_design`.
        """
        observations = self.likelihood.observations
        design = self.linear_map.design
        centred = (self.working or observations).values - self.observed_mean()
        centred -= self.linear_map.offsets
        # Taking out the ordinary fit first keeps a large mean from swamping the quadratic form.
        ordinary = np.linalg.lstsq(design, centred)[0]
        columns = np.column_stack([design, centred - design @ ordinary])
        solved, unsolved = self.solve(columns)
        gram = columns.T @ solved + solved.T @ unsolved  # exact to second order in the solves' error
        gram = (gram + gram.T) / 2
        try:
            design_factor = np.linalg.cholesky(gram[:-1, :-1])
        except np.linalg.LinAlgError:
            raise NumericalError("the covariance is too ill-conditioned to fit the regression") from None
        self.coefficient_covariance = np.linalg.inv(gram[:-1, :-1])
        correction = self.coefficient_covariance @ gram[:-1, -1]
        self.coefficients = ordinary + correction
        to_residual = np.append(-correction, 1)
        self._residual = columns @ to_residual
        self.weights = solved @ to_residual
        self.solved_design = solved[:, :-1]
        quadratic_form = float(to_residual @ gram @ to_residual)
        # What refinement could not remove is rounding in K itself, which the form feels as this much.
        leftover = unsolved @ to_residual
        rounding = 2 * np.linalg.norm(self.weights * leftover) + abs(self.weights @ leftover)
        self._solve_error = float(rounding + 1e-14 * abs(quadratic_form))
        return quadratic_form, float(2 * np.log(np.diagonal(design_factor)).sum())

    def _quadratic_form_error(self) -> float:
        """Bounds the error in the log-likelihood that comes from a surrogate's quadratic form.

        With α from the surrogate and ρ = r - K α, the true form is larger by αᵀρ + ρᵀ K⁻¹ ρ.
        """
        likelihood = self.likelihood
        solved = self.weights[:, None]
        columns = self._residual[:, None]
        if likelihood.reml:  # its determinant changes as the forms of the whitened design do
            root = np.linalg.cholesky(self.coefficient_covariance)
            solved = np.hstack([solved, self.solved_design @ root])
            columns = np.hstack([columns, self.linear_map.design @ root])
        first_order = 0.0
        second_order = 0.0
        for group in self.groups:
            noise = group.covariance.noise
            group_solved = group.side_by_side(solved)
            residual = group.side_by_side(columns) - likelihood.team.map_columns(
                group.covariance.apply, group_solved
            )
            # K⁻¹ is at most the noise's inverse; with no noise, the surrogate must speak for it.
            step = residual / noise[:, None] if noise.all() else 2 * group.factor.solve(residual)
            first_order += np.vdot(group_solved, residual)
            second_order += np.vdot(residual, step)
        return float(abs(first_order) + second_order) / 2


def _refined_solve(group: FactoredGroup, block: Array, team: Team) -> tuple[Array, Array]:
    """Returns K⁻¹ times a block, and the residual, by iterative refinement until it suffices or stalls.

    A surrogate's solve is not refined, and its residual is given as zero.
    """
    covariance = group.covariance.reference
    factor = group.factor
    if isinstance(factor, Surrogate):
        return factor.solve(block), np.zeros(block.shape)
    # Replicates often share their design, so equal columns are solved once.
    fingerprint = np.random.default_rng(0).standard_normal((2, len(block))) @ block
    _, distinct, copies = np.unique(fingerprint, axis=1, return_index=True, return_inverse=True)
    block = block[:, distinct]
    solved = factor.solve(block)
    size = np.maximum(np.einsum("nc,nc->c", block, solved), 1e-300)
    # The stated error has a term of the first order in the residual, which grows with the number of values.
    goals = np.minimum(1e-17 * size, _FIRST_ORDER_ERROR**2 / np.minimum(size, 10 * len(block)))
    last_error = np.inf
    while True:
        residual = block - team.map_columns(covariance.apply, solved)
        # K⁻¹ is at most the noise's inverse, which often settles it without a solve.
        if covariance.noise.all() and ((1 / covariance.noise) @ residual**2 < goals).all():
            break
        step = factor.solve(residual)
        error = float((np.einsum("nc,nc->c", residual, step) / goals).max())
        if error < 1 or not error < last_error / 8:
            break
        solved = solved + step
        last_error = error
    return solved[:, copies.ravel()], residual[:, copies.ravel()]
