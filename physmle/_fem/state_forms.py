"""Decides whether a model in time has a state-space form at some sites, and what its state is."""

from dataclasses import dataclass

import numpy as np
import ufl

from physmle._fem.fields.matern import MaternField
from physmle._fem.forward_model import timeline_of
from physmle._fem.graph import Graph
from physmle._fem.symbols import Variable
from physmle._fem.unknown_counts import unknown_count
from physmle._mesh.mesh import MeshSource
from physmle._observations.sites import Sites


@dataclass(frozen=True)
class StateForm:
    """The state of a model.

    Attributes:
        size: About how many unknowns it has; 0 if there is no such form.
        is_at_places: It is the outputs at the distinct places, and not the unknowns on the mesh.
    """

    size: int = 0
    is_at_places: bool = False


def state_form(graph: Graph, mesh: MeshSource, sites: Sites) -> StateForm:
    """The smaller of the two that apply. The graph may be that of another mesh with the same type of cell.

    Both need a linearisation that is the same at all steps, and sites that lie at steps.
    """
    if not (graph.needs_times and graph.has_fixed_equations):
        return StateForm()
    symbols = graph.symbols
    timeline, occasions = timeline_of(graph, sites)
    read = [
        symbols.views[function] for output in graph.outputs.values() for function in symbols.inputs(output)
    ]
    if (occasions.positions % 1).any() or any(view.lag for view in read):
        return StateForm()
    places = len(sites.places()[0])
    forms = []
    if graph.clock is None and graph.has_fixed_outputs:
        forms.append(StateForm(places * len(fields_by_chain(graph)), is_at_places=True))
    if symbols.solving.ranks_per_solve == 1 and not graph.has_null_space:
        size = 0
        for statement in graph.statements:
            state = symbols.views[statement.unknown].variable
            levels = max(1, *(view.lag for view in symbols.views.values() if view.variable is state))
            size += levels * state.experiments(timeline) * unknown_count(state.space, mesh)
        measured = [graph.outputs[name] for name in set(sites.outputs) & set(graph.outputs)]
        seen = {
            symbols.views[function].variable for output in measured for function in symbols.inputs(output)
        }
        for field in (field for field in graph.fields if not field.is_added):
            for variable in field.variables:
                if variable in seen or field.declared.in_time != "white":
                    size += _nodes_read(graph, mesh, variable, places * (variable in seen))
        forms.append(StateForm(size))
    return min(forms, key=lambda form: form.size, default=StateForm())


def fields_by_chain(graph: Graph) -> list[list[MaternField]]:
    """The groups of fields that change in time alike."""
    groups: dict[tuple[str, str], list[MaternField]] = {}
    for field in graph.fields:
        groups.setdefault((field.declared.in_time, str(field.declared.timescale)), []).append(field)
    return list(groups.values())


def _nodes_read(graph: Graph, mesh: MeshSource, variable: Variable, places: int) -> int:
    """About how many nodes of a field the equations read, and the outputs at so many places."""

    def reads(part: ufl.Form) -> bool:
        return any(
            graph.symbols.views[function].variable is variable for function in graph.symbols.inputs(part)
        )

    nodes = unknown_count(variable.space, mesh)
    dimension = graph.domain.dimension
    count = places * (dimension + 1) * len(graph.stencil)
    for statement in graph.statements:
        within = [
            integral.integrand()
            for form in statement.forms
            for integral in form.integrals()
            if integral.integral_type() != "exterior_facet"
        ]
        if any(map(reads, [*within, *([] if statement.initial is None else [statement.initial])])):
            return nodes
        if any(map(reads, statement.expressions)):
            count += 2 * dimension * int(np.ceil(nodes ** (1 - 1 / dimension)))
    return min(count, nodes)
