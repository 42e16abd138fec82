"""The sizes of a model's linear systems, found before its meshes are made."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from physmle._covariance import rational
from physmle._covariance.discretised import ModelSize
from physmle._covariance.operator import Values
from physmle._fem.forward_model import MAX_STEPS
from physmle._fem.graph import Graph
from physmle._mesh.mesh import CELL_TYPES, MeshSource
from physmle._mesh.plan import Meshes
from physmle._observations.sites import Sites

# In a large mesh, the edges and the faces for each cell.
_ENTITIES_PER_CELL: dict[str, list[float]] = {
    "interval": [],
    "triangle": [1.5],
    "quadrilateral": [2],
    "tetrahedron": [1.2, 2],
    "hexahedron": [3, 3],
}


def model_size(graph: Graph, meshes: Meshes, sites: Sites, values: Values, free: Sequence[str]) -> ModelSize:
    """The graph may be that of another mesh with the same type of cell."""
    nodes = np.array([_vertex_count(mesh) for mesh in field_meshes(graph, meshes)])
    unknowns = nodes * [len(field.variables) for field in graph.fields]
    powers = np.array([shape.nu + graph.domain.dimension / 2 for shape in graph.shapes(values)])
    is_fractional = [
        bool(rational.split(power)[1]) or graph.frees_nu(field, free)
        for field, power in zip(graph.fields, powers, strict=True)
    ]
    poles = rational.POLES * np.array(is_fractional)
    whole_powers = np.floor(powers + rational.WHOLE_WITHIN)
    components = sum(len(field.variables) for field in graph.fields if not field.is_added)
    latent = int(unknowns @ (1 + poles))
    states = sum(_unknown_count(own.unknown.function_space, meshes.model) for own in graph.statements)
    steps = 1
    if graph.clock and sites.times is not None:
        steps = int(np.clip((sites.times.max() - graph.clock.start) // graph.clock.dt + 2, 1, MAX_STEPS))
    return ModelSize(
        components=0 if states else components,
        solved=int(unknowns @ (whole_powers + poles)) + 2 * states * steps,
        factored=int(nodes @ np.maximum(poles, 1)) + 2 * states,
        latent=latent,
        states=states * steps,
        terms=latent / (components * nodes.max()),
        reach=float((whole_powers + is_fractional).max()),
        steps=steps,
        is_solid=graph.domain.dimension == 3,
        has_factor_per_step=graph.changes_operator_in_time,
    )


def field_meshes(graph: Graph, meshes: Meshes) -> list[MeshSource]:
    """The mesh of each of the graph's fields."""
    unused = list(meshes.scales)
    return [
        unused.pop(0) if field.is_added and unused else meshes.fields or meshes.model
        for field in graph.fields
    ]


def _vertex_count(mesh: MeshSource) -> int:
    _, dimension, degree, _ = CELL_TYPES[mesh.cell_type]
    return mesh.node_count // degree**dimension


def _unknown_count(space: fem.FunctionSpace, mesh: MeshSource) -> int:
    """It is exact for linear elements."""
    shares = _ENTITIES_PER_CELL[CELL_TYPES[mesh.cell_type][0]]
    entities = [_vertex_count(mesh), *(share * mesh.cell_count for share in shares), mesh.cell_count]
    return round(np.dot(entities, [counts[0] for counts in space.ufl_element().num_entity_dofs]))
