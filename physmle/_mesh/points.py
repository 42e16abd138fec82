"""The size and the spacing of a cloud of points."""

import numpy as np
from scipy.spatial import KDTree

from physmle._numerics.arrays import Array


def extent_of(points: Array) -> float:
    """Returns the longest side of the box round the points, or 1.0 if they all coincide."""
    return float(np.ptp(points, axis=0).max()) or 1.0


def grid_spacing(points: Array) -> float | None:
    """Returns the least spacing along an axis of the regular grid on which distinct points lie.

    The grid may have gaps. Returns None if there is no such grid, if the points fill less than an eighth of
    it, or if there are fewer than four points.
    """
    steps = []
    nodes = 1.0
    for axis in points.T:
        gaps = np.diff(np.unique(axis))
        gaps = gaps[gaps > 1e-6 * extent_of(points)]
        if len(gaps):
            multiples = np.round(gaps / gaps.min())
            # The slack admits coordinates that were stored in single precision or few digits.
            if np.abs(gaps / gaps.min() / multiples - 1).max() > 0.02:
                return None
            steps.append(gaps.sum() / multiples.sum())
            nodes *= multiples.sum() + 1
    return float(min(steps)) if len(points) > 3 and steps and nodes <= 8 * len(points) else None


def typical_spacing(points: Array) -> float:
    """Returns the spacing of a grid that is about as dense as some distinct points are where they lie.

    For points off a grid it comes from the median distance to a near neighbour. It is kept between an eighth
    of the spacing that would spread them evenly over their extent, and that spacing itself.
    """
    if spacing := grid_spacing(points):
        return spacing
    if len(points) == 1:
        return 1.0
    # The fourth neighbour, so that pairs of nearly equal sites do not decide.
    neighbour_count = min(4, len(points) - 1)
    dimension = points.shape[1]
    distance = float(
        np.median(KDTree(points).query(points[:: len(points) // 20000 + 1], [neighbour_count + 1])[0])
    )
    unit_ball_volume = (2, np.pi, 4 * np.pi / 3)[dimension - 1]
    uniform_spacing = extent_of(points) / len(points) ** (1 / dimension)
    return float(
        np.clip(
            distance * (unit_ball_volume / neighbour_count) ** (1 / dimension),
            uniform_spacing / 8,
            uniform_spacing,
        )
    )


def box_round(points: Array) -> Array:
    """Returns the lower and upper corner of the box round the points, padded where it would be flat."""
    padding = np.where(np.ptp(points, axis=0) > 0, 0, extent_of(points) / 2)
    return np.array([points.min(axis=0) - padding, points.max(axis=0) + padding])


def overhang(inner: Array, points: Array) -> float:
    """Returns how far `points` reach outside the box round `inner` along any axis, or 0 if none does."""
    distances = np.maximum(inner.min(axis=0) - points, points - inner.max(axis=0))
    return max(float(distances.max()), 0.0)
