"""Decides whether a model in time has a state-space form at some sites, and what its state vector is."""

from dataclasses import dataclass

import numpy as np
import ufl

from physmle._fem.fields.matern import MaternField
from physmle._fem.geometry.unknown_counts import unknown_count
from physmle._fem.linearised.forward_model import timeline_of
from physmle._fem.symbolic.symbols import Variable
from physmle._fem.tracing.graph import Graph
from physmle._mesh.mesh import MeshSource
from physmle._observations.sites import Sites


@dataclass(frozen=True)
class StateForm:
    """The size and the kind of the state vector in a model's state-space form.

    Attributes:
        size: The approximate length of the state vector; 0 if the model has no state-space form.
        is_at_places: The state vector holds the outputs at the sites' distinct places. Otherwise it holds
            degrees of freedom of the mesh.
        obstacle: Why the model has no such form, as the end of the Kalman engine's refusal; or None.
    """

    size: int = 0
    is_at_places: bool = False
    obstacle: str | None = None


def state_form(graph: Graph, mesh: MeshSource, sites: Sites) -> StateForm:
    """Returns the smaller state-space form that applies: at the sites' places, or on the mesh.

    Both need linearised PDEs that are the same at all steps, sites that lie on time steps, and outputs that
    read no earlier step. If neither applies, the form has size 0. `graph` may have been recorded on another
    mesh than `mesh`, with the same type of cell.
    """
    if not graph.needs_times:
        return StateForm(obstacle="it needs a model in time")
    if not graph.has_fixed_equations:
        return StateForm(obstacle="the model's linearised equations change from one time step to the next")
    symbols = graph.symbols
    timeline, occasions = timeline_of(graph, sites)
    output_views = [
        symbols.views[function] for output in graph.outputs.values() for function in symbols.inputs(output)
    ]
    if (occasions.positions % 1).any():
        return StateForm(obstacle="some measurements lie between the model's time steps")
    if any(view.lag for view in output_views):
        return StateForm(obstacle="an output reads an earlier time step")
    place_count = len(sites.places()[0])
    forms = []
    if graph.clock is None and graph.has_fixed_outputs:
        forms.append(StateForm(place_count * len(fields_by_chain(graph)), is_at_places=True))
    if symbols.solving.ranks_per_solve == 1 and not graph.has_null_space:
        size = 0
        for statement in graph.statements:
            state = symbols.views[statement.unknown].variable
            levels = max(1, *(view.lag for view in symbols.views.values() if view.variable is state))
            size += levels * state.experiments(timeline) * unknown_count(state.space, mesh)
        observed_outputs = [graph.outputs[name] for name in set(sites.outputs) & set(graph.outputs)]
        observed_variables = {
            symbols.views[function].variable
            for output in observed_outputs
            for function in symbols.inputs(output)
        }
        integrated_variables = {
            symbols.views[function].variable
            for name in set(sites.outputs) & set(graph.forms)
            for function in symbols.inputs(graph.forms[name])
        }
        for field in (field for field in graph.fields if not field.is_added):
            for variable in field.variables:
                if variable in integrated_variables:
                    size += unknown_count(variable.space, mesh)
                elif variable in observed_variables or field.declared.in_time != "white":
                    size += _estimate_nodes_read(
                        graph, mesh, variable, place_count * (variable in observed_variables)
                    )
        forms.append(StateForm(size))
    if forms:
        return min(forms, key=lambda form: form.size)
    if graph.has_null_space:
        return StateForm(obstacle="it cannot impose the model's zero_mean")
    return StateForm(obstacle="it needs the whole mesh on each rank, and the mesh is distributed")


def fields_by_chain(graph: Graph) -> list[list[MaternField]]:
    """Groups the fields that follow the same Markov chain in time: the same `in_time` and `timescale`."""
    groups: dict[tuple[str, str], list[MaternField]] = {}
    for field in graph.fields:
        groups.setdefault((field.declared.in_time, str(field.declared.timescale)), []).append(field)
    return list(groups.values())


def _estimate_nodes_read(graph: Graph, mesh: MeshSource, variable: Variable, place_count: int) -> int:
    """Estimates how many nodes of a field are read by the PDEs, and by the outputs at `place_count` places.

    A PDE reads all nodes, unless the field enters it only on the boundary.
    """

    def reads_field(expression: ufl.Form) -> bool:
        return any(
            graph.symbols.views[function].variable is variable
            for function in graph.symbols.inputs(expression)
        )

    nodes = unknown_count(variable.space, mesh)
    dimension = graph.domain.dimension
    count = place_count * (dimension + 1) * len(graph.stencil)
    for statement in graph.statements:
        interior_integrands = [
            integral.integrand()
            for form in statement.forms
            for integral in form.integrals()
            if integral.integral_type() != "exterior_facet"
        ]
        if any(
            map(
                reads_field,
                [*interior_integrands, *([] if statement.initial is None else [statement.initial])],
            )
        ):
            return nodes
        if any(map(reads_field, statement.expressions)):
            count += 2 * dimension * int(np.ceil(nodes ** (1 - 1 / dimension)))
    return min(count, nodes)
