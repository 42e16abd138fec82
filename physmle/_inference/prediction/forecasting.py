"""One-step-ahead forecasts: each target is predicted from the measurements of earlier times alone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from physmle._covariance.observed import BLOCK_WIDTH, Covariance, column_blocks
from physmle._engines.choice import choose_for_forecasts
from physmle._engines.interface import ForecastingFactor
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.prediction.conditioning import ConditionedTargets, TargetGroup
from physmle._inference.prediction.kriging import Coefficients, KnownData, as_part_of, prior_covariances
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.queries import is_place_by_place
from physmle._inference.prediction.targets import Query, Sampling, Targets
from physmle._inference.problem import Problem
from physmle._messages.errors import InputError, argument
from physmle._messages.progress import with_bar
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.measurements import Measurements
from physmle._runtime.team import current_team

_MOST_DENSE = 20_000


class Forecast(Posterior):
    """The posterior of each target given the earlier data, at a fit's parameters and coefficients.

    Args:
        posterior: The fit's own posterior.
        query: What will be asked. Its places' own values, if they have any, count as data once the fit's
            last time is past.
    """

    def __init__(self, posterior: Posterior, query: Query) -> None:
        targets = query.targets
        fitted = posterior.problem
        data = fitted.observations.measurements
        if data.times is None:
            raise InputError(f"{argument('one_step_ahead', True)} needs a fit in time")
        if not fitted.is_gaussian:
            raise InputError(
                f"{argument('one_step_ahead', True)} needs a Gaussian fit, with no Laplace approximation"
            )
        if targets.local_nodes is not None:
            raise InputError(
                f"{argument('one_step_ahead', True)} on the mesh needs {argument('ranks_per_solve', 1)}"
            )
        if query.total is not None:
            _require_one_time_each(query.total, targets.places)
        extended = fitted.with_measurements(_with_later_rows(data, targets.places))
        needs_cholesky = query.draws > 0 or not is_place_by_place(posterior, query)
        work = extended.workload(posterior.values)
        engines = choose_for_forecasts(work, current_team(), fitted.method.max_memory, needs_cholesky)
        super().__init__(extended, posterior.values, engines, posterior.free)
        self._fitted_problem = fitted
        self._coefficients = posterior.with_evaluation(lambda evaluation: evaluation.coefficients)

    @property
    def _fitted(self) -> Problem:
        return self._fitted_problem

    def _condition(self, evaluation: Evaluation, targets: Targets) -> ConditionedTargets:
        return _ForecastTargets(self.problem, evaluation, targets, self._fitted, self._coefficients)

    def _batches(self, evaluation: Evaluation, targets: Targets) -> list[Array]:
        """Returns the usual batches for a map. Places that have data are in the filter's state already."""
        return [] if targets.places.values.size else super()._batches(evaluation, targets)


def _require_one_time_each(total: SparseMatrix, places: Measurements) -> None:
    """Refuses a total over several times, since their forecasts rest on different data."""
    assert places.times is not None
    entries = total.tocoo()
    if len(np.unique(np.column_stack([entries.row, places.times[entries.col]]), axis=0)) > total.shape[0]:
        raise InputError(
            f"with {argument('one_step_ahead', True)}, each time is forecast from other data, so a total "
            f"must keep to one time; add {argument('by', str(places.schema.time))}"
        )


def _with_later_rows(data: Measurements, places: Measurements) -> Measurements:
    """Appends the places that have values, and are later than the data or in a replicate of their own."""
    if not places.values.size:
        return data
    assert data.times is not None and places.times is not None
    is_gap = np.isnan(places.values + (0 if places.known_noise is None else places.known_noise))
    is_new = (places.times > data.times.max()) | (data.replicates_of(places, may_be_new=True) < 0)
    later = replace(places, values=np.where(is_gap, np.nan, places.values))
    return data.followed_by(later.subset(is_new & ~is_gap.all(axis=1)))


class _ForecastTargets(ConditionedTargets):
    """Targets that each know the data before their own time.

    Args:
        extended: The fit's problem, with the later measurements added.
        evaluation: Its factored covariance.
        targets: What to forecast.
        fitted: The fit's problem, whose regression is used.
        coefficients: The coefficients of that regression, which are taken as known.
    """

    def __init__(
        self,
        extended: Problem,
        evaluation: Evaluation,
        targets: Targets,
        fitted: Problem,
        coefficients: Array,
    ) -> None:
        super().__init__(extended, evaluation, targets, targets.operator(fitted))
        observations = extended.observations
        self._coefficients = Coefficients(coefficients, np.zeros((len(coefficients),) * 2))
        self._residuals = observations.values - evaluation.observe(evaluation.signal.mean)
        self._residuals -= observations.design_by(fitted.observations.regression) @ coefficients
        known_at = observations.sites.times
        assert known_at is not None and targets.places.times is not None
        if observations.footprints:  # a measurement over a period is known only at its end
            known_at = np.fmax(known_at, observations.footprints.until)
        self._known_at = known_at
        start_times = targets.places.times if targets.start_times is None else targets.start_times
        times = np.repeat(start_times, len(targets.outputs))
        self._deadlines = times - 1e-10 * np.ptp(np.append(known_at, times))

    def _linear_moments(self, sampling: Sampling) -> tuple[Array, Array, int]:
        """Takes all times at once: by the Kalman filter, or by one Cholesky factor."""
        mean = self._matrix @ self._joint.mean + self._design @ self._coefficients.values
        variance = np.empty(len(mean))
        for replicate in np.unique(self._replicates[~self._is_nonlinear]).tolist():
            members = np.flatnonzero(~self._is_nonlinear & (self._replicates == replicate))
            changes, variances = self._filtered(replicate, members)
            mean[members] += changes
            variance[members] = np.maximum(variances, 0)
        return mean, variance, 0

    def _filtered(self, replicate: int, members: Array) -> tuple[Array, Array]:
        """Returns what the earlier data add to the prior means of some targets, and the variances."""
        if replicate in self._evaluation.likelihood.observations.replicates:
            group, rows = self._evaluation.of_replicate(replicate)
            if isinstance(group.factor, ForecastingFactor):
                forecasts = group.factor.forecasts(self._joint, self._matrix[members], self._residuals[rows])
                if forecasts is not None:
                    return forecasts
        return self._history(replicate).forecasts(self._matrix[members], self._deadlines[members])

    def _groups(self, is_wanted: Array) -> Iterator[TargetGroup]:
        """Yields the wanted targets with the data before them, one time of one replicate after another."""
        for replicate in np.unique(self._replicates[is_wanted]).tolist():
            history = self._history(replicate)
            is_member = is_wanted & (self._replicates == replicate)
            for deadline in np.unique(self._deadlines[is_member]):
                members = np.flatnonzero(is_member & (self._deadlines == deadline))
                data = history.before(deadline, len(self._coefficients.values))
                yield TargetGroup(members, replicate, data)

    def _history(self, replicate: int) -> "_History":
        evaluation = self._evaluation
        covariance = KnownData.of_replicate(evaluation, replicate).covariance
        rows = evaluation.of_replicate(replicate)[1] if len(covariance) else np.zeros(0, int)
        return _History(as_part_of(self._joint, covariance), self._known_at[rows], self._residuals[rows])


class _History:
    """One replicate's data in the order of time, with the dense Cholesky factor of their covariance.

    The first rows and columns of that factor are the factor of the earlier data. Making one is collective.

    Args:
        covariance: The data's covariance, as a part of the joint signal.
        known_at: The time from which each observation is known.
        residuals: The observations, less their mean and their regression.
    """

    def __init__(self, covariance: Covariance, known_at: Array, residuals: Array) -> None:
        size = len(covariance)
        if size > _MOST_DENSE:
            raise InputError(
                f"one-step-ahead forecasts from {size:,} values need the kalman engine, with all times on "
                f"its steps, no draws and no nonlinear outputs; otherwise the limit is {_MOST_DENSE:,}"
            )
        team = current_team()
        self._covariance = covariance
        self._residuals = residuals
        self._width = BLOCK_WIDTH * team.group_count
        self._order = np.argsort(known_at, kind="stable")
        self._known_at = known_at[self._order]
        matrix = np.empty((size, size), order="F")
        for columns in with_bar(column_blocks(size, self._width), "forming K"):
            units = 1.0 * (np.arange(size)[:, None] == self._order[columns])
            matrix[:, columns] = team.map_columns(covariance.apply, units)[self._order]
        self._lower = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True) if size else matrix

    def forecasts(self, operator: SparseMatrix, deadlines: Array) -> tuple[Array, Array]:
        """Returns what the data before each target's deadline add to its prior mean, and its variance."""
        innovations = self._whitened(self._residuals)
        changes = np.empty(len(deadlines))
        variances = np.empty(len(deadlines))
        for part in with_bar(column_blocks(len(deadlines), self._width), "forecasts"):
            prior, cross = prior_covariances(self._covariance, operator[part])
            gains = self._whitened(cross) * (self._known_at[:, None] < deadlines[part])
            changes[part] = innovations @ gains
            variances[part] = prior - (gains**2).sum(axis=0)
        return changes, variances

    def before(self, deadline: float, coefficient_count: int) -> KnownData:
        """Returns the data for kriging in which those from the deadline on get no weight."""
        solve = partial(self._solve_before, deadline)
        no_design = np.zeros((len(self._residuals), coefficient_count))
        is_known = np.isin(np.arange(len(self._order)), self._order[self._known_at < deadline])
        return KnownData(self._covariance, solve, solve(self._residuals), no_design, is_known=is_known)

    def _whitened(self, block: Array) -> Array:
        if not len(block):
            return block
        return scipy.linalg.solve_triangular(self._lower, block[self._order], lower=True)

    def _solve_before(self, deadline: float, block: Array) -> Array:
        solved = np.zeros(block.shape)
        if len(block):
            whitened = self._whitened(block)
            whitened[self._known_at >= deadline] = 0
            solved[self._order] = scipy.linalg.solve_triangular(self._lower, whitened, lower=True, trans="T")
        return solved
