"""Finds places along the axes of a rectangular grid, of which longitude may go all round the globe."""

import numpy as np

from physmle._io.geo.projection import unwrapped
from physmle._numerics.arrays import Array


def closed(longitudes: Array) -> Array:
    """Returns an ascending axis of longitudes, with its first repeated at the end if it circles the globe."""
    gap = longitudes[0] + 360 - longitudes[-1]
    is_global = len(longitudes) > 2 and 0 < gap < 1.5 * np.diff(longitudes).max()
    return np.append(longitudes, longitudes[0] + 360) if is_global else longitudes


def nearest_turn(longitudes: Array, axis: Array) -> Array:
    """Shifts longitudes by whole turns to within 180° of the middle of an axis."""
    middle = (axis.min() + axis.max()) / 2
    return (longitudes - middle + 180) % 360 + middle - 180


def near(axis: Array, positions: Array, margin: float, is_longitude: bool) -> Array:
    """Returns a mask of the entries of an axis that lie within a margin of the range of some positions."""
    if is_longitude:
        positions = unwrapped(positions)
        axis = nearest_turn(axis, positions)
    return (axis >= positions.min() - margin) & (axis <= positions.max() + margin)


def extents(points: Array, is_geographic: bool) -> Array:
    """Returns the sides of the bounding box of some points, which may lie across any meridian."""
    sides = np.ptp(points, axis=0)
    if is_geographic:
        sides[0] = np.ptp(unwrapped(points[:, 0]))
    return sides
