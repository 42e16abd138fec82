"""One-step-ahead forecasts: each target is predicted from the measurements of earlier times alone."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from physmle._arrays import Array, SparseMatrix
from physmle._covariance.observed import BLOCK_WIDTH, Covariance, column_blocks
from physmle._covariance.operator import Signal
from physmle._engines.interface import ForecastingFactor
from physmle._errors import InputError
from physmle._inference.kriging import within
from physmle._inference.likelihood import Evaluation
from physmle._inference.prediction import Posterior, joint_signal, target_sites
from physmle._inference.problem import Problem
from physmle._observations.measurements import Measurements
from physmle._parallel import current_team
from physmle._progress import with_bar

_MOST_DENSE = 20_000


def forecasts(
    fitted: Problem,
    coefficients: Array,
    extended: Problem,
    at: Evaluation,
    places: Measurements,
    outputs: Sequence[str],
) -> Posterior:
    """At fixed parameters and coefficients. Collective.

    Args:
        fitted: The fit's problem.
        coefficients: Those of its regression.
        extended: The same, with the later measurements added.
        at: The likelihood of that.
        places: Where and when to forecast.
        outputs: What.
    """
    observations = extended.observations
    residuals = observations.values - at.observe(at.signal.mean)
    residuals -= observations.design_by(fitted.observations.regression) @ coefficients
    # A measurement over a period is known only at its end.
    known_at = observations.sites.times
    assert known_at is not None and places.times is not None
    if observations.footprints:
        known_at = np.fmax(known_at, observations.footprints.until)
    sites, weights, design = target_sites(fitted, places, outputs)
    joint, weights = joint_signal(extended, at, sites, weights)
    times = np.repeat(places.times, len(outputs))

    mean = weights @ joint.mean + design @ coefficients
    variance = np.empty(len(mean))
    replicates = np.repeat(observations.measurements.replicates_of(places), len(outputs))
    for replicate in np.unique(replicates).tolist():
        own = np.flatnonzero(replicates == replicate)
        group, members = at.of_replicate(replicate)
        found = None
        if isinstance(group.factor, ForecastingFactor):
            found = group.factor.forecasts(joint, weights[own], residuals[members])
        if found is None:
            data = within(joint, group.covariance)
            found = _by_cholesky(data, known_at[members], residuals[members], joint, weights[own], times[own])
        mean[own] += found[0]
        variance[own] = np.maximum(found[1], 0)
    shape = (len(places.rows), len(outputs))
    return Posterior(mean.reshape(shape), variance.reshape(shape), np.zeros((*shape, 0)), 0)


def _by_cholesky(
    data: Covariance, known_at: Array, residuals: Array, joint: Signal, weights: SparseMatrix, times: Array
) -> tuple[Array, Array]:
    """In the order of time, the first rows of the Cholesky factor are the factor of the earlier data."""
    if len(data) > _MOST_DENSE:
        raise InputError(
            f"one-step-ahead forecasts from {len(data):,} values need a model that the kalman engine takes, "
            f"with all times on its steps; for any other the limit is {_MOST_DENSE:,}"
        )
    team = current_team()
    width = BLOCK_WIDTH * team.group_count
    order = np.argsort(known_at, kind="stable")
    matrix = np.empty((len(data), len(data)), order="F")
    for columns in with_bar(column_blocks(len(data), width), "forming K"):
        units = 1.0 * (np.arange(len(data))[:, None] == order[columns])
        matrix[:, columns] = team.map_columns(data.apply, units)[order]
    lower = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True)
    innovations = scipy.linalg.solve_triangular(lower, residuals[order], lower=True)

    def covariances(columns: Array) -> Array:
        product = joint.apply(columns) if columns.size else columns
        return np.vstack([np.einsum("nc,nc->c", columns, product), data.observe(product)])

    means = np.empty(len(times))
    variances = np.empty(len(times))
    slack = 1e-10 * np.ptp(np.append(known_at, times))
    for part in with_bar(column_blocks(len(times), width), "forecasts"):
        found = team.map_columns(covariances, weights[part].T.toarray())
        gains = scipy.linalg.solve_triangular(lower, found[1:][order], lower=True)
        gains *= known_at[order, None] < times[part] - slack
        means[part] = innovations @ gains
        variances[part] = found[0] - (gains**2).sum(axis=0)
    return means, variances
