"""Pairs the nodes on opposite sides of a periodic mesh."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from physmle._fem.geometry.domain import Domain
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array

# Nodes match if they are within this share of the mesh's extent.
_SLACK = 1e-8


def axis_numbers(axes: Iterable[int | str], dimension: int) -> tuple[int, ...]:
    """Converts axes given as letters or numbers, such as "x" or 0, to sorted, distinct numbers."""
    numbers_by_name = {str(name): number for number in range(dimension) for name in (number, "xyz"[number])}
    names = [str(axis).strip() for axis in axes]
    for name in names:
        if name not in numbers_by_name:
            raise InputError(f"periodic: the mesh has {dimension} dimension(s), and no axis {name!r}")
    return tuple(sorted({numbers_by_name[name] for name in names}))


def partners(domain: Domain, points: Array, axes: Iterable[int]) -> Array:
    """Returns, for each point, the index of the point with which periodicity along `axes` identifies it.

    A point on an upper side of the mesh gets its image on the lower sides. Any other point gets its own
    index.

    Raises:
        InputError: If the mesh is distributed, or if the points on opposite sides do not match and the mesh
            is more than a sample of another.
    """
    if domain.team.size > 1:
        raise InputError(f"a periodic mesh cannot be distributed; use {argument('ranks_per_solve', 1)}")
    lower = domain.nodes.min(axis=0)
    upper = domain.nodes.max(axis=0)
    slack = _SLACK * (upper - lower).max()
    partner_indices = np.arange(len(points))
    for axis in axes:
        low = np.flatnonzero(points[:, axis] < lower[axis] + slack)
        high = np.flatnonzero(points[:, axis] > upper[axis] - slack)
        images = points[high]
        images[:, axis] = lower[axis]
        distances, nearest = KDTree(points[low]).query(images)
        if len(low) == len(high) and (distances < 10 * slack).all():
            across = np.arange(len(points))
            across[high] = low[nearest]
            partner_indices = across[partner_indices]
        elif not domain.is_sample:
            raise InputError(
                f"periodic: the nodes on the two sides of the mesh along {'xyz'[axis]} do not match; use a "
                "box, or a mesh that was made to be periodic"
            )
    return partner_indices
