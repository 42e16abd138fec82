"""Builds nearly uniform triangle meshes of the globe, with coordinates in km from its centre."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull

from physmle._mesh.mesh import Mesh, refine
from physmle._messages.errors import InputError, argument
from physmle._numerics.globe import EARTH_RADIUS

_MOST_HALVINGS = 9


def globe(cell_size: float) -> Mesh:
    """Returns an icosahedral mesh of the globe, with edges halved until the cells have about this size."""
    if _halvings(cell_size) > _MOST_HALVINGS:
        raise InputError(
            f"a mesh of the globe has cells of 14 km at the least; raise {argument('cell_size')}"
        )
    pairs = list(itertools.product((-1, 1), (-(1 + 5**0.5) / 2, (1 + 5**0.5) / 2)))
    corners = np.array([np.roll([0, *pair], shift) for shift in range(3) for pair in pairs])
    mesh = on_globe(Mesh(corners, ConvexHull(corners).simplices, "triangle"))
    for _ in range(_halvings(cell_size)):
        mesh = on_globe(refine(mesh))
    return mesh


def on_globe(mesh: Mesh) -> Mesh:
    """Returns the mesh with each node moved along its radius to the Earth's surface."""
    return replace(mesh, points=EARTH_RADIUS * mesh.points / np.linalg.norm(mesh.points, axis=1)[:, None])


def node_count(cell_size: float) -> int:
    """Returns the number of nodes of `globe(cell_size)`, without building it."""
    return 10 * 4 ** _halvings(cell_size) + 2


def cell_size_for(nodes: float) -> float:
    """Returns the cell size of the globe's mesh that has about `nodes` nodes, and at least 642."""
    return _size(int(np.clip(np.round(np.log(nodes / 10) / np.log(4)), 3, _MOST_HALVINGS)))


def _size(halvings: int) -> float:
    """Returns the cell size after some halvings: the side of a square with the area of one node."""
    return EARTH_RADIUS * float(np.sqrt(0.4 * np.pi)) / 2**halvings


def _halvings(cell_size: float) -> int:
    """Returns how often the icosahedron's edges are halved for about this cell size: at least once."""
    return max(round(np.log2(_size(0) / cell_size)), 1)
