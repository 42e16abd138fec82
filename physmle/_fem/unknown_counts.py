"""How many unknowns a space has on a mesh that has not been made yet."""

import numpy as np
from dolfinx import fem

from physmle._mesh.mesh import CELL_TYPES, MeshSource

# In a large mesh, the edges and the faces for each cell.
_ENTITIES_PER_CELL: dict[str, list[float]] = {
    "interval": [],
    "triangle": [1.5],
    "quadrilateral": [2],
    "tetrahedron": [1.2, 2],
    "hexahedron": [3, 3],
}


def vertex_count(mesh: MeshSource) -> int:
    _, dimension, degree, _ = CELL_TYPES[mesh.cell_type]
    return mesh.node_count // degree**dimension


def unknown_count(space: fem.FunctionSpace, mesh: MeshSource) -> int:
    """It is exact for linear elements."""
    shares = _ENTITIES_PER_CELL[CELL_TYPES[mesh.cell_type][0]]
    entities = [vertex_count(mesh), *(share * mesh.cell_count for share in shares), mesh.cell_count]
    return round(np.dot(entities, [counts[0] for counts in space.ufl_element().num_entity_dofs]))
