"""The size and the spacing of a cloud of points."""

import numpy as np
from scipy.spatial import KDTree

from physmle._arrays import Array


def extent_of(points: Array) -> float:
    """The longest side of the box round the points, or one for a single point."""
    return float(np.ptp(points, axis=0).max()) or 1.0


def grid_spacing(points: Array) -> float | None:
    """The least spacing of the regular grid that distinct points lie on, perhaps with gaps; or None."""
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
    """The spacing of a grid with about one node for each distinct point, where the points are."""
    if spacing := grid_spacing(points):
        return spacing
    if len(points) == 1:
        return 1.0
    # The fourth neighbour, so that pairs of nearly equal sites do not decide.
    count = min(4, len(points) - 1)
    dimension = points.shape[1]
    distance = float(np.median(KDTree(points).query(points[:: len(points) // 20000 + 1], [count + 1])[0]))
    ball = (2, np.pi, 4 * np.pi / 3)[dimension - 1]
    even = extent_of(points) / len(points) ** (1 / dimension)
    return float(np.clip(distance * (ball / count) ** (1 / dimension), even / 8, even))


def box_round(points: Array) -> Array:
    """The two corners of the box round the points. It is padded along an axis on which it would be flat."""
    padding = np.where(np.ptp(points, axis=0) > 0, 0, extent_of(points) / 2)
    return np.array([points.min(axis=0) - padding, points.max(axis=0) + padding])


def overhang(inner: Array, points: Array) -> float:
    """How far some points reach outside the box round `inner`."""
    distances = np.maximum(inner.min(axis=0) - points, points - inner.max(axis=0))
    return max(float(distances.max()), 0.0)
