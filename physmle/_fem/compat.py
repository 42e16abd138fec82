"""Calls whose form differs between dolfinx versions."""

from collections.abc import Callable
from functools import partial

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from physmle._arrays import Array
from physmle._errors import InputError

_VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
if not (0, 9) <= _VERSION <= (0, 11):
    raise InputError(f"dolfinx {dolfinx.__version__} is not supported; physmle needs 0.9 to 0.11")


def create_mesh(
    cells: Array, points: Array, domain: ufl.Mesh, comm: MPI.Intracomm, has_ghost_cells: bool
) -> dolfinx.mesh.Mesh:
    """From each rank's run of the cells and nodes."""
    partitioner = None
    if comm.size > 1:
        mode = dolfinx.mesh.GhostMode.shared_facet if has_ghost_cells else dolfinx.mesh.GhostMode.none
        cells_per_facet = [2] if _VERSION >= (0, 11) else []
        partitioner = dolfinx.mesh.create_cell_partitioner(mode, *cells_per_facet)
    if _VERSION == (0, 9):
        return dolfinx.mesh.create_mesh(comm, cells, points, domain, partitioner)
    return dolfinx.mesh.create_mesh(comm, cells, domain, points, partitioner)


def distributed_entities(mesh: dolfinx.mesh.Mesh, dimension: int, corners: Array) -> Array:
    """This rank's entities among those that any rank lists by their nodes in the mesh's file. Collective."""
    marks = np.ones(len(corners), np.int32)
    vertices, marks = dolfinx.io.distribute_entity_data(mesh, dimension, corners.astype(np.int64), marks)
    mesh.topology.create_connectivity(dimension, 0)
    as_list = dolfinx.cpp.graph.AdjacencyList_int32(np.array(vertices, np.int32))
    if _VERSION >= (0, 10):
        as_list = dolfinx.graph.AdjacencyList(as_list)
    return np.unique(dolfinx.mesh.meshtags_from_entities(mesh, dimension, as_list, marks).indices)


def geometry_nodes(mesh: dolfinx.mesh.Mesh) -> Array:
    """The rows of `mesh.geometry.x` for each cell."""
    return mesh.geometry.dofmaps[0] if _VERSION >= (0, 11) else mesh.geometry.dofmap


def bounding_boxes(mesh: dolfinx.mesh.Mesh, padding: float) -> dolfinx.geometry.BoundingBoxTree:
    return dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=padding)


def integration_entities(mesh: dolfinx.mesh.Mesh, kind: dolfinx.fem.IntegralType, facets: Array) -> Array:
    """Facets as the (cell, local facet) lists that a form integrates over."""
    dimension = [mesh.topology.dim - 1] if _VERSION == (0, 9) else []
    return dolfinx.cpp.fem.compute_integration_domains(kind, mesh.topology._cpp_object, facets, *dimension)


def basis_values(
    expression: dolfinx.fem.Expression, space: dolfinx.fem.FunctionSpace
) -> Callable[[Array], Array]:
    """Evaluates the Expression of a space's trial function on some cells."""
    if _VERSION < (0, 11) and space.element.needs_dof_transformations:
        # There a cell's orientation is looked up by its place in the list, and not by its number.
        every = np.arange(len(space.dofmap.list), dtype=np.int32)
        return expression.eval(space.mesh, every).__getitem__
    return partial(expression.eval, space.mesh)
