"""First guesses at the length and the noise, from a rough variogram."""

import numpy as np
import scipy.optimize
import scipy.special
from scipy.spatial import KDTree

from physmle._arrays import Array

_MOST_ANCHORS = 4000


def guess(points: Array, series: Array, residuals: Array) -> tuple[float, float]:
    """The Matérn length, and the noise's standard deviation.

    Args:
        points: Scaled to an extent of one.
        series: A number for each; only points with the same number are compared.
        residuals: Scaled to a variance of one.
    """
    # Rounded and sorted, so that neither the units nor the order of the rows matter.
    cloud = np.column_stack([np.round(points, 7), 10.0 * series])
    order = np.lexsort((residuals, *cloud.T))[np.random.default_rng(0).permutation(len(cloud))]
    lags, halves = [np.zeros(0)], [np.zeros(0)]
    while len(order) > 2:  # neighbours in ever thinner subsets give pairs at all scales
        anchors = order[:_MOST_ANCHORS]
        distance, near = KDTree(cloud[order]).query(cloud[anchors], range(2, min(len(order), 7) + 1))
        usable = (distance > 0) & (distance < 2)
        lags.append(distance[usable])
        halves.append(((residuals[anchors, None] - residuals[order[near]]) ** 2 / 2)[usable])
        order = order[: len(order) // 3]
    lag, half = np.concatenate(lags), np.concatenate(halves)
    if len(lag) < 100 or lag.max() < 2 * lag.min():
        return 0.2, 0.3
    bins = np.unique(
        np.floor(2 * np.log2(np.maximum(lag, np.quantile(lag, 0.02))) + 0.01), return_inverse=True
    )[1]
    counts = np.bincount(bins)
    lag, half = np.bincount(bins, lag) / counts, np.bincount(bins, half) / counts
    weights = np.sqrt(counts) / np.maximum(half, 1e-6)
    fits = []
    for length in np.geomspace(min(lag[0], 0.25), 0.4, 30):
        shape = np.column_stack([np.ones(len(lag)), 1 - lag / length * scipy.special.k1(lag / length)])
        (nugget, _), misfit = scipy.optimize.nnls(shape * weights[:, None], half * weights)
        fits.append((misfit, length, nugget))
    _, length, nugget = min(fits)
    return float(length), float(np.sqrt(np.clip(nugget, 0.1 * max(half[0], 1e-4), 0.7)))
