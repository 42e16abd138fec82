"""A mesh of flat triangles that approximates the sphere."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from physmle._fem import compat
from physmle._fem.geometry.domain import Domain
from physmle._numerics.arrays import Array

# How many triangles with near centres are tried for a point.
_CANDIDATES = 4


class Sphere(Domain):
    """A triangulated sphere. A point belongs to the triangle that its ray from the centre meets."""

    def find(self, points: Array) -> tuple[Array, Array]:
        """Returns the triangle of each point, and the reference coordinates at which its ray meets it.

        On a distributed mesh, a point whose ray meets none of this rank's nearest triangles gets -1.
        """
        cells = np.empty(len(points), np.int32)
        reference = np.empty((len(points), 2))
        for start in range(0, len(points), 100_000):
            batch = slice(start, start + 100_000)
            near = self._tree.query(points[batch], range(1, min(_CANDIDATES, self._tree.n) + 1))[1]
            corners = self.mesh.geometry.x[compat.geometry_nodes(self.mesh)[near]]
            weights = np.linalg.solve(corners.swapaxes(2, 3), points[batch, None, :, None])[..., 0]
            weights /= np.abs(weights.sum(axis=2, keepdims=True))
            best = np.arange(len(near)), weights.min(axis=2).argmax(axis=1)
            is_elsewhere = (weights[best].min(axis=1) < -1e-9) & (self.team.size > 1)
            cells[batch] = np.where(is_elsewhere, -1, near[best])
            reference[batch] = weights[best][:, 1:]
        return cells, reference

    def moved(self, points: Array, offset: Sequence[float]) -> Array:
        """Returns the points, moved along great circles by an offset of (eastward, northward) distances."""
        x, y, z = points.T
        radius = np.linalg.norm(points, axis=1, keepdims=True)
        longitude = np.arctan2(y, x)
        east = np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * z])
        north = np.cross(points / radius, east)
        angle = np.hypot(offset[0], offset[1]) / radius
        return np.cos(angle) * points + np.sinc(angle / np.pi) * (offset[0] * east + offset[1] * north)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.centres)
