"""Wraps the dolfinx calls whose signature or behaviour differs between versions 0.9 to 0.11."""

from collections.abc import Callable
from functools import partial

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array

_VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
if not (0, 9) <= _VERSION <= (0, 11):
    raise InputError(f"dolfinx {dolfinx.__version__} is not supported; physmle needs 0.9 to 0.11")


def create_mesh(
    cells: Array, points: Array, domain: ufl.Mesh, comm: MPI.Intracomm, has_ghost_cells: bool
) -> dolfinx.mesh.Mesh:
    """Creates a dolfinx mesh from each rank's consecutive share of the cells and nodes. Collective.

    With `has_ghost_cells`, each rank also gets the cells that share a facet with one that it owns.
    """
    partitioner = None
    if comm.size > 1:
        mode = dolfinx.mesh.GhostMode.shared_facet if has_ghost_cells else dolfinx.mesh.GhostMode.none
        cells_per_facet = [2] if _VERSION >= (0, 11) else []
        partitioner = dolfinx.mesh.create_cell_partitioner(mode, *cells_per_facet)
    if _VERSION == (0, 9):
        return dolfinx.mesh.create_mesh(comm, cells, points, domain, partitioner)
    return dolfinx.mesh.create_mesh(comm, cells, domain, points, partitioner)


def distributed_entities(mesh: dolfinx.mesh.Mesh, dimension: int, corners: Array) -> Array:
    """Returns the local indices of this rank's entities among those that any rank lists. Collective.

    Args:
        mesh: A distributed mesh.
        dimension: The topological dimension of the entities.
        corners: A row for each entity, with its vertices as the mesh's file numbers them.
    """
    marks = np.ones(len(corners), np.int32)
    vertices, marks = dolfinx.io.distribute_entity_data(mesh, dimension, corners.astype(np.int64), marks)
    mesh.topology.create_connectivity(dimension, 0)
    adjacency = dolfinx.cpp.graph.AdjacencyList_int32(np.array(vertices, np.int32))
    if _VERSION >= (0, 10):
        adjacency = dolfinx.graph.AdjacencyList(adjacency)
    return np.unique(dolfinx.mesh.meshtags_from_entities(mesh, dimension, adjacency, marks).indices)


def geometry_nodes(mesh: dolfinx.mesh.Mesh) -> Array:
    """Returns the geometry dofmap: for each cell, the rows of `mesh.geometry.x` that hold its nodes."""
    return mesh.geometry.dofmaps[0] if _VERSION >= (0, 11) else mesh.geometry.dofmap


def bounding_boxes(mesh: dolfinx.mesh.Mesh, padding: float) -> dolfinx.geometry.BoundingBoxTree:
    return dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=padding)


def integration_entities(mesh: dolfinx.mesh.Mesh, kind: dolfinx.fem.IntegralType, facets: Array) -> Array:
    """Converts facet indices to the flat list of (cell, local facet) pairs that a form integrates over."""
    dimension = [mesh.topology.dim - 1] if _VERSION == (0, 9) else []
    return dolfinx.cpp.fem.compute_integration_domains(kind, mesh.topology._cpp_object, facets, *dimension)


def basis_values(
    expression: dolfinx.fem.Expression, space: dolfinx.fem.FunctionSpace
) -> Callable[[Array], Array]:
    """Returns a function that evaluates an Expression of the space's trial function on a list of cells."""
    if _VERSION < (0, 11) and space.element.needs_dof_transformations:
        # These versions look up a cell's orientation by its position in the list, and not by its index.
        all_cells = np.arange(len(space.dofmap.list), dtype=np.int32)
        return expression.eval(space.mesh, all_cells).__getitem__
    return partial(expression.eval, space.mesh)
