"""Detects a plugin whose `outputs` mistakes one rank's part of the mesh for the whole.

On a distributed mesh, `assemble_scalar` and `mesh.geometry.x.max()` see only a part. So `outputs` is run on a
small mesh twice, on one rank and on two, and the two records must agree.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from physmle._covariance.discretised import Solving
from physmle._fem.geometry.domain import LEAST_CELLS
from physmle._fem.pde.boundary_conditions import Dirichlet
from physmle._fem.tracing.graph import Graph
from physmle._fem.tracing.record import OnMesh, contents
from physmle._messages.errors import InputError, argument
from physmle._model.base import Model
from physmle._runtime.team import Team


def require_independence_of_partition(model: Model, whole: Graph, team: Team) -> None:
    """Raises InputError if the model records something else on two ranks than on one. Collective.

    `whole` is the model's graph on a small mesh that each rank holds whole. If that mesh has too few cells to
    be partitioned, nothing is checked.
    """
    agrees = True
    if team.rank < 2 and whole.domain.source.cell_count >= 4 * LEAST_CELLS:
        domain = type(whole.domain)(whole.domain.source, team.subteam(0, 1), whole.has_interior_facets)
        agrees = _agree(list(_summary(Graph(model, domain, Solving(2)))), _serial_summary(model, whole))
    if not team.all(agrees):
        raise InputError(
            f"{type(model).__name__}.outputs depends on how the mesh is shared between ranks. Each rank has "
            "only its part, and assemble_scalar, mesh.geometry.x and `.x.array` see no more than that. Write "
            "such a number as a constant or an option, or combine the parts with mesh.comm.allreduce; or "
            f"use {argument('ranks_per_solve', 1)}"
        )


def _serial_summary(model: Model, whole: Graph) -> list[Any]:
    """Records the model again on an undivided copy of the mesh, and returns its `_summary`."""
    return list(_summary(Graph(model, whole.domain.twin(), Solving())))


def _summary(graph: Graph) -> Iterator[Any]:
    """Yields the entries of a graph's record, in a form that does not depend on the partition. Collective.

    A Function is replaced by the sums of its absolute and squared values over the whole mesh, and a Dirichlet
    condition by its total number of facets or degrees of freedom.
    """
    domain = graph.domain
    for entry in contents(graph):
        function = entry.function if isinstance(entry, OnMesh) else entry
        if isinstance(function, fem.Function):
            index_map = function.x.index_map
            values = function.x.array[: index_map.size_local * function.x.block_size]
            # The unknowns of other elements depend on the orientation of the cells.
            if function.function_space.element.interpolation_ident:
                yield domain.team.sum([np.nansum(np.abs(values)), np.nansum(values**2)])
        elif not isinstance(entry, OnMesh):
            yield entry
    for condition in (bc for statement in graph.statements for bc in statement.bcs):
        if isinstance(condition, Dirichlet):
            owned = domain.mesh.topology.index_map(domain.dimension - 1).size_local
            yield domain.team.sum(np.count_nonzero(condition.facets < owned))
        elif isinstance(condition, fem.DirichletBC):
            yield domain.team.sum(condition.dof_indices()[1])


def _agree(distributed: list[Any], serial: list[Any]) -> bool:
    """Returns whether two summaries have the same entries, with numbers equal to a relative 1e-6."""

    def is_same(distributed_entry: Any, serial_entry: Any) -> bool:
        if isinstance(distributed_entry, np.ndarray | float) and isinstance(serial_entry, np.ndarray | float):
            # The tolerance allows for a plugin's own iterative solves.
            return np.shape(distributed_entry) == np.shape(serial_entry) and np.allclose(
                distributed_entry, serial_entry, 1e-6, 1e-300, equal_nan=True
            )
        return type(distributed_entry) is type(serial_entry) and distributed_entry == serial_entry

    return len(distributed) == len(serial) and all(map(is_same, distributed, serial))
