"""A model on the meshes of a plan."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

import numpy as np
from petsc4py import PETSc

from physmle._arrays import Array
from physmle._covariance.operator import Sites
from physmle._errors import InputError, unknown
from physmle._fem.domain import Domain
from physmle._fem.graph import Graph
from physmle._fem.process import FiniteElementProcess
from physmle._fem.sphere import Sphere
from physmle._mesh.mesh import Mesh
from physmle._mesh.plan import extent_of
from physmle._model.base import Model


def trace(
    model: Model,
    mesh: Mesh,
    field_mesh: Mesh | None = None,
    scale_meshes: Sequence[Mesh] = (),
    focus: Array | None = None,
    design_lengths: Sequence[float] = (),
) -> Graph:
    """Runs the model's `outputs` on a mesh, and puts its fields on that or another.

    Further scales take `scale_meshes` in turn. A quarter of its extent beyond `focus`, or else beyond
    the mesh, a field's sigma and length stop varying. `design_lengths` is as for `MeshPlan`.
    """
    graph = Graph(model, _domain(mesh))
    shared, own = _domain(field_mesh) if field_mesh else graph.domain, list(scale_meshes)
    points = mesh.points if focus is None else focus
    box = np.array([points.min(axis=0), points.max(axis=0)]) + np.array([[-0.25], [0.25]]) * extent_of(points)
    for field, length in zip_longest(graph.fields, design_lengths):
        field.attach(_domain(own.pop(0)) if field.is_added and own else shared, box, length)
    return graph


def _domain(mesh: Mesh) -> Domain:
    return Sphere(mesh) if mesh.is_surface else Domain(mesh)


def process(graph: Graph, sites: Sites) -> FiniteElementProcess:
    if sites.points.shape[1] != graph.domain.coordinates:
        raise InputError(
            f"the mesh has {graph.domain.coordinates} dimension(s), and the data "
            f"{sites.points.shape[1]}; see --coords"
        )
    for name in np.unique(sites.outputs).tolist():
        if name not in graph.outputs:
            raise unknown("output", name, graph.outputs)
    return FiniteElementProcess(graph, sites)


def stencil(graph: Graph) -> list[Sequence[float]]:
    """The offsets from a site at which the model reads its states."""
    return list({view.offset or (0.0,) * graph.domain.coordinates for view in graph.symbols.views.values()})


def covers(graph: Graph, points: Array) -> Array:
    """At which points every output has a value."""
    return np.all([graph.domain.find(points + offset)[0] >= 0 for offset in stencil(graph)], axis=0)


@contextmanager
def petsc_options(options: str | Mapping[str, Any]) -> Iterator[None]:
    """Adds to PETSc's database for a while, as the variable PETSC_OPTIONS does for a whole run."""
    database = PETSc.Options()
    before = database.getAll()
    database.insertString(
        options
        if isinstance(options, str)
        else " ".join(f"-{key.lstrip('-')} {value}" for key, value in options.items())
    )
    try:
        yield
    finally:
        for name, value in database.getAll().items():
            if name not in before:
                del database[name]
            elif value != before[name]:
                database[name] = before[name]
