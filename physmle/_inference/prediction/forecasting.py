"""One-step-ahead forecasts: each target is predicted from the measurements of earlier times alone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from physmle._covariance.observed import BLOCK_WIDTH, Covariance, column_blocks
from physmle._engines.choice import choose_for_forecasts
from physmle._engines.interface import ForecastingFactor
from physmle._inference.likelihood.gaussian import Evaluation, WorkingData
from physmle._inference.prediction.conditioning import ConditionedTargets, TargetGroup
from physmle._inference.prediction.filtering import filtered_working_data
from physmle._inference.prediction.kriging import Coefficients, KnownData, on_joint_sites, prior_covariances
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.queries import is_place_by_place
from physmle._inference.prediction.targets import Query, Sampling, Targets
from physmle._inference.problem import Problem
from physmle._messages.errors import InputError, argument
from physmle._messages.progress import with_bar
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.measurements import Measurements
from physmle._observations.model import ObservationModel
from physmle._runtime.team import current_team

_MOST_DENSE = 20_000


class Forecast(Posterior):
    """The posterior of each target given the earlier data, at a fit's parameters and coefficients.

    Args:
        posterior: The fit's own posterior.
        query: What will be asked. Its places' own values, if they have any, count as data once the last
            fitted time of their replicate is past.
    """

    def __init__(self, posterior: Posterior, query: Query) -> None:
        targets = query.targets
        fitted = posterior.problem
        data = fitted.observations.measurements
        if data.times is None:
            raise InputError(f"{argument('one_step_ahead', True)} needs a fit in time")
        if fitted.method.linearise == "mode":
            raise InputError(
                f"{argument('linearise', 'mode')} linearises the model about all the data, the later ones "
                f"too, so it gives no {argument('one_step_ahead', True)} forecasts"
            )
        if targets.local_nodes is not None:
            raise InputError(
                f"{argument('one_step_ahead', True)} on the mesh needs {argument('ranks_per_solve', 1)}"
            )
        if query.total is not None:
            _require_one_time_each(query.total, targets.places)
        extended = fitted.with_measurements(_with_later_rows(data, targets.places))
        if extended.observations.has_linked_footprints:
            raise InputError(
                f"{argument('one_step_ahead', True)} takes no values over lines, areas or periods under a "
                f"link; give each at its centre, with its size as the {argument('exposure')}"
            )
        needs_cholesky = query.draws > 0 or not is_place_by_place(posterior, query)
        work = extended.workload(posterior.values)
        engines = choose_for_forecasts(work, current_team(), fitted.method.max_memory, needs_cholesky)
        super().__init__(extended, posterior.values, engines, posterior.free)
        self._fitted_problem = fitted
        self._coefficients = posterior.with_evaluation(lambda evaluation: evaluation.coefficients)

    @property
    def _fitted(self) -> Problem:
        return self._fitted_problem

    def _evaluate(self, engine: str) -> Evaluation:
        """Factors the data's covariance, or under a family that of working data which see no later value."""
        observations = self.problem.observations
        responses = observations.responses
        if responses is None:
            return super()._evaluate(engine)
        likelihood = self.problem.with_engine(engine).likelihood
        signal = likelihood.data_signal(self.values, (), rough=True)
        means = observations.observe(signal.mean)
        means += observations.design_by(self._fitted.observations.regression) @ self._coefficients
        known_at = _known_at(observations)
        working = WorkingData(np.zeros(len(means)), responses.nuggets(self.values), {})
        for group in observations.groups:
            order = np.argsort(known_at[group.members[:, 0]], kind="stable")
            rows = group.members[order, 0]
            prior = _dense_matrix(likelihood.covariance(signal, self.values, group, (), working), order)
            filtered, notices = filtered_working_data(
                responses[rows], self.values, means[rows], prior, known_at[rows]
            )
            self.notices = notices or self.notices
            working.values[rows] = filtered.values
            working.variances[rows] = filtered.variances
        return Evaluation(likelihood, [signal], self.values, self._tolerance, (), working)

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
    """Appends the places that have values, and are later than the data of their own replicate."""
    if not places.values.size:
        return data
    assert data.times is not None and places.times is not None
    is_gap = np.isnan(places.values + (0 if places.known_noise is None else places.known_noise))
    replicates = data.replicate_numbers()[1]
    last_times = np.full(replicates.max() + 2, -np.inf)  # the last entry is for a new replicate
    np.maximum.at(last_times, replicates, data.times)
    is_new = places.times > last_times[data.replicates_of(places, may_be_new=True)]
    later = replace(places, values=np.where(is_gap, np.nan, places.values))
    return data.followed_by(later.subset(is_new & ~is_gap.all(axis=1)))


def _known_at(observations: ObservationModel) -> Array:
    """Returns the time from which each observation is known. For one over a period, that is its end."""
    times = observations.sites.times
    assert times is not None
    return np.fmax(times, observations.footprints.until) if observations.footprints else times


def _dense_matrix(covariance: Covariance, order: Array) -> Array:
    """Forms a covariance with its rows and columns in some order. Collective."""
    size = len(covariance)
    if size > _MOST_DENSE:
        raise InputError(
            f"one-step-ahead forecasts from {size:,} values need Gaussian data and the kalman engine, with "
            "all times on its steps, no draws and no nonlinear outputs; otherwise the limit is "
            f"{_MOST_DENSE:,}"
        )
    team = current_team()
    matrix = np.empty((size, size), order="F")
    for columns in with_bar(column_blocks(size, BLOCK_WIDTH * team.group_count), "forming K"):
        units = 1.0 * (np.arange(size)[:, None] == order[columns])
        matrix[:, columns] = team.map_columns(covariance.apply, units)[order]
    return matrix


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
        self._joint = self._joint_of(0)  # all replicates share it
        self._coefficients = Coefficients(coefficients, np.zeros((len(coefficients),) * 2))
        self._residuals = (evaluation.working or observations).values - evaluation.observed_mean()
        self._residuals -= observations.design_by(fitted.observations.regression) @ coefficients
        known_at = _known_at(observations)
        self._known_at = known_at
        assert targets.places.times is not None
        start_times = targets.places.times if targets.start_times is None else targets.start_times
        times = np.repeat(start_times, len(targets.outputs))
        self._deadlines = times - 1e-10 * np.ptp(np.append(known_at, times))

    def _linear_moments(self, sampling: Sampling) -> tuple[Array, Array, int]:
        """Takes all times at once: by the Kalman filter, or by one Cholesky factor."""
        mean = self._matrix @ self._joint.mean + self._design @ self._coefficients.values
        variance = np.empty(len(mean))
        for replicate in np.unique(self._replicates[~self._is_nonlinear]).tolist():
            members = np.flatnonzero(~self._is_nonlinear & (self._replicates == replicate))
            changes, variances = self._forecast_updates(replicate, members)
            mean[members] += changes
            variance[members] = np.maximum(variances, 0)
        return mean, variance, 0

    def _forecast_updates(self, replicate: int, members: Array) -> tuple[Array, Array]:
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
        return _History(on_joint_sites(self._joint, covariance), self._known_at[rows], self._residuals[rows])


class _History:
    """One replicate's data in the order of time, with the dense Cholesky factor of their covariance.

    The first rows and columns of that factor are the factor of the earlier data. Making one is collective.

    Args:
        covariance: The data's covariance, as a part of the joint signal.
        known_at: The time from which each observation is known.
        residuals: The observations, less their mean and their regression.
    """

    def __init__(self, covariance: Covariance, known_at: Array, residuals: Array) -> None:
        self._covariance = covariance
        self._residuals = residuals
        self._width = BLOCK_WIDTH * current_team().group_count
        self._order = np.argsort(known_at, kind="stable")
        self._known_at = known_at[self._order]
        matrix = _dense_matrix(covariance, self._order)
        self._lower = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True) if matrix.size else matrix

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
        """Returns the data that are known before a deadline, for kriging. Later rows get no weight."""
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
