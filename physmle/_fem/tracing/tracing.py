"""Runs a plugin's `outputs` on its meshes, or on a small mesh in order to learn its structure."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from physmle._covariance.discretised import DEFAULT_SOLVING, Solving
from physmle._fem.geometry.domain import Domain
from physmle._fem.geometry.sphere import Sphere
from physmle._fem.tracing.derivatives import require_representable_derivatives
from physmle._fem.tracing.frozen import resolve_frozen_values
from physmle._fem.tracing.graph import Graph
from physmle._fem.tracing.record import plugin_functions
from physmle._mesh.mesh import CELL_TYPES, Mesh, MeshSource
from physmle._mesh.points import extent_of
from physmle._messages.errors import InputError
from physmle._model.base import Model
from physmle._numerics.arrays import Array
from physmle._runtime.team import ALONE, Team

# A plugin that fails on a sample is tried on the whole mesh, if that has at most this many nodes.
_TRIED_WHOLE = 1_000_000


def trace(
    model: Model,
    mesh: MeshSource,
    field_mesh: MeshSource | None = None,
    scale_meshes: Sequence[MeshSource] = (),
    focus: Array | None = None,
    design_lengths: Sequence[float] = (),
    *,
    is_trial: bool = False,
    solving: Solving = DEFAULT_SOLVING,
    team: Team = ALONE,
    has_ghost_cells: bool = False,
) -> Graph:
    """Records the model's `outputs` as a graph, and attaches each of its fields to a mesh. Collective.

    Args:
        model: The model.
        mesh: The mesh of its PDEs and outputs.
        field_mesh: The mesh of its fields, if that differs from `mesh`.
        scale_meshes: A mesh for each field that was added as a further scale of another, in order.
        focus: A field's sigma and length stop varying a quarter of their extent beyond these points. By
            default they are the nodes of `mesh`.
        design_lengths: For each field, the length for which its rational approximation is laid out. Without
            them, the approximation follows the field's current length.
        is_trial: Check the model's derivatives. Also check for values frozen during recording (see `frozen`)
            even if the plugin has made no Function that could copy a field or a state.
        solving: How its equations are to be solved.
        team: The ranks that share each mesh.
        has_ghost_cells: On `mesh`, each rank also gets the neighbours of its cells.
    """
    graph = Graph(model, _build_domain(mesh, team, has_ghost_cells), solving)
    if is_trial or plugin_functions(graph):
        resolve_frozen_values(model, graph)
    if is_trial:
        require_representable_derivatives(graph)
    if team.size > 1:
        for function in plugin_functions(graph):
            function.x.scatter_forward()
    domains = {id(mesh): graph.domain}
    points = mesh.support if focus is None else focus
    padding = extent_of(points) / 4
    box = np.array([points.min(axis=0) - padding, points.max(axis=0) + padding])
    sources = field_meshes(graph, mesh, field_mesh, scale_meshes)
    for field, source, design_length in zip_longest(graph.fields, sources, design_lengths):
        if id(source) not in domains:
            domains[id(source)] = _build_domain(source, team)
        field.attach(domains[id(source)], box, design_length)
    return graph


def field_meshes(
    graph: Graph, mesh: MeshSource, field_mesh: MeshSource | None, scale_meshes: Sequence[MeshSource]
) -> list[MeshSource]:
    """Returns the mesh of each of the graph's fields.

    A periodic field lies on the model's `mesh`. A field that was added as a further scale takes the next of
    `scale_meshes`, if any is left. Any other lies on `field_mesh`, or on `mesh` if that is None.
    """
    unused = list(scale_meshes)
    chosen = []
    for field in graph.fields:
        source = field_mesh or mesh
        if field.is_added and unused:
            source = unused.pop(0)
        chosen.append(mesh if field.declared.periodic else source)
    return chosen


def try_out(model: Model, sample: Mesh, whole: MeshSource | None, is_trial: bool = False) -> Graph:
    """Returns the model's graph on a small sample of a mesh.

    If the plugin fails on the sample, it is run on the `whole` mesh instead, provided that there is one and
    that it is not too large. `is_trial` is as for `trace`.
    """
    try:
        return trace(model, sample, is_trial=is_trial)
    except InputError:
        if whole is None or whole is sample or whole.node_count > _TRIED_WHOLE:
            raise
    return trace(model, whole, is_trial=is_trial)


def _build_domain(mesh: MeshSource, team: Team, has_ghost_cells: bool = False) -> Domain:
    """Builds the dolfinx mesh, as a `Sphere` if it is a surface and otherwise as a plain `Domain`."""
    is_surface = CELL_TYPES[mesh.cell_type][1] < mesh.dimension
    return (Sphere if is_surface else Domain)(mesh, team, has_ghost_cells)
