"""The data's own scales, with first guesses at the length and the noise from a rough variogram."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.special
from scipy.spatial import KDTree

from physmle._mesh.points import extent_of
from physmle._model.declarations import Scales
from physmle._numerics.arrays import Array
from physmle._observations.model import ObservationModel

_MOST_ANCHORS = 4000
_BLOCKS = 2000


def data_scales(
    observations: ObservationModel, spacing: float, domain_extent: float | None = None
) -> tuple[Callable[[str], Scales], dict[str, float]]:
    """Measures the scales of the data, from which the parameters get their starting values.

    Args:
        observations: The data.
        spacing: The typical distance between sites, which is passed on as one of the scales.
        domain_extent: The extent to pass on in place of that of the sites, for data that lie at no place.

    Returns:
        A function from a parameter's name to its scales, and the data's spread for each noise parameter. A
        spread is the root mean square of the least-squares residuals, or zero if the values do not vary.
    """
    noise = observations.noise
    sites = observations.centres
    residuals = observations.least_squares_residuals()
    spreads = {}
    for name in noise.names:
        has_this_noise = noise.parameters == name
        spread = float(np.sqrt(np.mean(residuals[has_this_noise] ** 2)))
        spreads[name] = spread if spread > 1e-12 * np.abs(observations.values[has_this_noise]).max() else 0.0
        residuals[has_this_noise] /= spreads[name] or 1
    keys = [observations.replicates, np.unique(sites.outputs, return_inverse=True)[1]]
    keys += [] if sites.times is None else [sites.times]
    series = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    extent = extent_of(observations.measurements.covered_points if observations.footprints else sites.points)
    points = (sites.points - sites.points.min(axis=0)) / extent
    length, noise_share = _fit_variogram(points, series, residuals)
    if observations.responses and len(points) > 2 * _BLOCKS:
        # Single counts and presences scatter so much that they hide the field.
        length, _ = _fit_variogram(*_block_means(points, series, residuals))
    first_spread = spreads[str(noise.parameters[0])]

    extent = domain_extent or extent
    gain = observations.typical_gain
    interval = typical_interval(sites.times)

    def scales_for(name: str) -> Scales:
        spread = spreads.get(name, first_spread) or 1.0
        return Scales(spread / gain, noise_share * spread, length * extent, extent, spacing, interval)

    return scales_for, spreads


def typical_interval(times: Array | None) -> float:
    """Returns the median gap between distinct times, or 1 if there is none."""
    gaps = np.zeros(0) if times is None else np.diff(np.unique(times))
    return float(np.median(gaps)) if len(gaps) else 1.0


def _block_means(points: Array, series: Array, residuals: Array) -> tuple[Array, Array, Array]:
    """Averages each series within about `_BLOCKS` boxes.

    It returns, for each series in each box, the mean point, the series' number and the mean residual. Those
    residuals are scaled to a variance of one.
    """
    boxes = np.floor(points * _BLOCKS ** (1 / points.shape[1]))
    keys, members = np.unique(np.column_stack([series, boxes]), axis=0, return_inverse=True)
    counts = np.bincount(members.ravel())
    *centres, means = (np.bincount(members.ravel(), column) / counts for column in (*points.T, residuals))
    return np.column_stack(centres), keys[:, 0], means / (means.std() or 1)


def _fit_variogram(points: Array, series: Array, residuals: Array) -> tuple[float, float]:
    """Returns a length and a noise's standard deviation, by weighted least squares on the semivariogram

        γ(r) = nugget + sill (1 - (r / length) K_1(r / length)).

    Args:
        points: The sites, scaled to an extent of one.
        series: A number for each point. Only points with the same number are compared.
        residuals: The value at each point, scaled to a variance of one.
    """
    # Rounded and sorted, so that neither the units nor the order of the rows matter.
    cloud = np.column_stack([np.round(points, 7), 10.0 * series])
    order = np.lexsort((residuals, *cloud.T))[np.random.default_rng(0).permutation(len(cloud))]
    lags = [np.zeros(0)]
    semivariances = [np.zeros(0)]
    while len(order) > 2:  # neighbours in ever thinner subsets give pairs at all scales
        anchors = order[:_MOST_ANCHORS]
        distance, near = KDTree(cloud[order]).query(cloud[anchors], range(2, min(len(order), 7) + 1))
        usable = (distance > 0) & (distance < 2)
        lags.append(distance[usable])
        semivariances.append(((residuals[anchors, None] - residuals[order[near]]) ** 2 / 2)[usable])
        order = order[: len(order) // 3]
    lag = np.concatenate(lags)
    semivariance = np.concatenate(semivariances)
    if len(lag) < 100 or lag.max() < 2 * lag.min():
        return 0.2, 0.3
    bins = np.unique(
        np.floor(2 * np.log2(np.maximum(lag, np.quantile(lag, 0.02))) + 0.01), return_inverse=True
    )[1]
    counts = np.bincount(bins)
    lag = np.bincount(bins, lag) / counts
    semivariance = np.bincount(bins, semivariance) / counts
    weights = np.sqrt(counts) / np.maximum(semivariance, 1e-6)
    fits = []
    for length in np.geomspace(min(lag[0], 0.25), 0.4, 30):
        shape = np.column_stack([np.ones(len(lag)), 1 - lag / length * scipy.special.k1(lag / length)])
        (nugget, _), misfit = scipy.optimize.nnls(shape * weights[:, None], semivariance * weights)
        fits.append((misfit, length, nugget))
    _, length, nugget = min(fits)
    return float(length), float(np.sqrt(np.clip(nugget, 0.1 * max(semivariance[0], 1e-4), 0.7)))
