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


def create_mesh(cells: Array, points: Array, domain: ufl.Mesh) -> dolfinx.mesh.Mesh:
    """A dolfinx mesh that this rank holds whole."""
    if _VERSION == (0, 9):
        return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, points, domain)
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain, points)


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
