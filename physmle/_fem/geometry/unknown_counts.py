"""Estimates the number of degrees of freedom of a space on a mesh that has not been built yet."""

import numpy as np
from dolfinx import fem

from physmle._mesh.mesh import CELL_TYPES, MeshSource

# The number of edges per cell in a large mesh, and in three dimensions also of faces.
_ENTITIES_PER_CELL: dict[str, list[float]] = {
    "interval": [],
    "triangle": [1.5],
    "quadrilateral": [2],
    "tetrahedron": [1.2, 2],
    "hexahedron": [3, 3],
}


def vertex_count(mesh: MeshSource) -> int:
    """Returns the number of a mesh's vertices, which is an estimate if its cells are of second order."""
    _, dimension, degree, _ = CELL_TYPES[mesh.cell_type]
    return mesh.node_count // degree**dimension


def unknown_count(space: fem.FunctionSpace, mesh: MeshSource) -> int:
    """Estimates how many degrees of freedom the space's element has on `mesh`.

    The count is exact for linear elements.
    """
    per_cell = _ENTITIES_PER_CELL[CELL_TYPES[mesh.cell_type][0]]
    entities = [vertex_count(mesh), *(ratio * mesh.cell_count for ratio in per_cell), mesh.cell_count]
    return round(np.dot(entities, [counts[0] for counts in space.ufl_element().num_entity_dofs]))
