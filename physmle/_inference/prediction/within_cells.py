"""The variance that a mesh leaves out of a prediction, and how much of that an estimated noise holds."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.spatial import KDTree

from physmle._covariance.operator import Values
from physmle._inference.prediction.targets import Targets
from physmle._inference.problem import Problem
from physmle._mesh.points import extent_of
from physmle._model.base import noise_parameter
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements

_SAMPLED_ROWS = 2000


def variance_within_cells(
    problem: Problem, values: Values, free: Collection[str], targets: Targets, variance: Array | None
) -> Array:
    """Returns what the fields' variation between nodes adds to each target's variance. Collective.

    Args:
        problem: The model and its data, on the meshes of the prediction.
        values: The parameters.
        free: The names of those that were estimated.
        targets: What is predicted.
        variance: The targets' kriging variances on the mesh, by place and output. Without them, the
            result is that for targets which are not close to any measurement.
    """
    if variance is None:
        missing = _far_from_data(problem, values, targets)
    else:
        lags = _lags_to_data(problem, targets.places, targets.outputs)
        missing = _missing_variance(problem, values, targets, variance, lags)
    if targets.with_noise:
        missing = np.maximum(missing - _held_by_noise(problem, values, free, targets.outputs), 0)
    return missing


def _held_by_noise(problem: Problem, values: Values, free: Collection[str], outputs: Sequence[str]) -> Array:
    """Returns the part of each output's noise variance that is the mesh's interpolation error at the data.

    An estimated noise has taken that error up, so it must not count twice in a new measurement.
    """
    held = np.zeros(len(outputs))
    noises = [noise_parameter(problem.discretised.model, output) for output in outputs]
    measured = problem.observations.outputs
    indices = [index for index, output in enumerate(outputs) if output in measured and noises[index] in free]
    if indices:
        sample = Targets(_sample_of(problem.observations.measurements), [outputs[index] for index in indices])
        at_data = _far_from_data(problem, values, sample).mean(axis=0)
        held[indices] = np.minimum(at_data, [values[noises[index]] ** 2 for index in indices])
    return held


def _far_from_data(problem: Problem, values: Values, targets: Targets) -> Array:
    """Returns the variance within cells where no measurement is close enough to lessen it."""
    no_lags = np.full((*targets.shape, targets.places.points.shape[1]), np.nan)
    return _missing_variance(problem, values, targets, np.zeros(targets.shape), no_lags)


def _missing_variance(
    problem: Problem, values: Values, targets: Targets, variance: Array, lags: Array
) -> Array:
    """Asks the model for the variance within cells. All arrays are by place and then by output."""
    operator = targets.operator(problem)
    by_target = problem.discretised.variance_within_cells(
        values, operator.sites, operator.matrix, variance.ravel(), lags.reshape(variance.size, -1)
    )
    return by_target.reshape(variance.shape)


def _sample_of(data: Measurements) -> Measurements:
    rows = np.random.default_rng(0).permutation(len(data.rows))[:_SAMPLED_ROWS]
    return data.subset(np.sort(rows))


def _lags_to_data(problem: Problem, places: Measurements, outputs: Sequence[str]) -> Array:
    """Returns the vector from each place to the nearest measurement of each output.

    Only measurements in the same replicate and at the same time count. It is NaN where there is none.
    """
    data = problem.observations.measurements
    lags = np.full((len(places.rows), len(outputs), places.points.shape[1]), np.nan)
    if data.footprints or places.footprints:
        return lags
    # Rows of other replicates or times are put out of reach, along a further axis.
    reach = 4 * extent_of(np.vstack([data.points, places.points]))
    data_numbers, place_numbers = _replicate_and_time_numbers(data, places)
    measured_at = np.column_stack([data.points, 2 * reach * data_numbers])
    wanted_at = np.column_stack([places.points, 2 * reach * place_numbers])
    for column, output in enumerate(problem.observations.outputs):
        is_measured = ~np.isnan(data.values[:, column])
        if output not in outputs or not is_measured.any():
            continue
        tree = KDTree(measured_at[is_measured], balanced_tree=False)
        _, nearest = tree.query(wanted_at, distance_upper_bound=reach)
        has_neighbour = nearest < tree.n
        nearest_lags = tree.data[nearest[has_neighbour], :-1] - places.points[has_neighbour]
        lags[np.ix_(has_neighbour, np.array(outputs) == output)] = nearest_lags[:, None]
    return lags


def _replicate_and_time_numbers(data: Measurements, places: Measurements) -> list[Array]:
    """Numbers the rows of the data and of the places, alike where their replicate and their time agree."""
    _, data_replicates = data.replicate_numbers()
    numbers = np.append(data_replicates, data.replicates_of(places, may_be_new=True))
    if data.times is not None and places.times is not None:
        times, time_numbers = np.unique(np.append(data.times, places.times), return_inverse=True)
        numbers = numbers * len(times) + time_numbers
    return np.split(numbers, [len(data.rows)])
