"""The sizes of a model's linear systems, found before its meshes are made."""

from collections.abc import Sequence

import numpy as np

from physmle._covariance import rational
from physmle._covariance.discretised import ModelSize
from physmle._covariance.operator import Values
from physmle._fem.geometry.unknown_counts import unknown_count, vertex_count
from physmle._fem.linearised.forward_model import timeline_of
from physmle._fem.linearised.state_forms import state_form
from physmle._fem.tracing.graph import Graph
from physmle._fem.tracing.tracing import field_meshes
from physmle._mesh.plan import Meshes
from physmle._numerics.arrays import Array
from physmle._observations.sites import Sites

# A guess at the steps of a spin-up, whose true number depends on the parameters.
_SPIN_UP = 100
# A measured form couples all the nodes that it reads, in one dense block of the sparse engine's matrix.
_MOST_COUPLED_NODES = 3000


def model_size(graph: Graph, meshes: Meshes, sites: Sites, values: Values, free: Sequence[str]) -> ModelSize:
    """Returns the sizes of a model's linear systems on `meshes`, for these sites and free parameters.

    `graph` may have been traced on another mesh with the same type of cell.
    """
    is_stationary = graph.clock is not None and graph.clock.is_stationary
    timeline, occasions = timeline_of(graph, sites, _SPIN_UP * is_stationary)
    nodes = np.array([vertex_count(mesh) for mesh in field_meshes(graph, *meshes)])
    field_steps = np.array([field.variables[0].steps(timeline) for field in graph.fields])
    unknowns = nodes * field_steps * [len(field.variables) for field in graph.fields]
    powers = np.array([shape.nu + graph.domain.dimension / 2 for shape in graph.shapes(values)])
    is_fractional = [
        bool(rational.split(power)[1]) or graph.frees_nu(field, free)
        for field, power in zip(graph.fields, powers, strict=True)
    ]
    poles = rational.POLES * np.array(is_fractional)
    whole_powers = np.floor(powers + rational.WHOLE_WITHIN)
    components = sum(len(field.variables) for field in graph.fields if not field.is_added)
    latent = int(unknowns @ (1 + poles))

    variables = [graph.symbols.views[statement.unknown].variable for statement in graph.statements]
    sizes = [unknown_count(variable.space, meshes.model) for variable in variables]
    slices = [variable.steps(timeline) * variable.experiments(timeline) for variable in variables]
    states = int(np.dot(sizes, slices))
    form = state_form(graph, meshes.model, sites)
    return ModelSize(
        components=0 if states else components,
        unknowns_per_product=int(unknowns @ (whole_powers + poles)) + 2 * states,
        factored_unknowns=int(nodes @ np.maximum(poles, 1)) + 2 * sum(sizes),
        latent_unknowns=latent,
        states=states,
        terms=latent / (components * (nodes * field_steps).max()),
        reach=float((whole_powers + is_fractional).max()),
        steps=len(timeline.times),
        field_steps=int(field_steps.max()),
        mesh_dimension=graph.domain.dimension,
        has_factor_per_step=graph.changes_operator_in_time,
        kalman_state_size=form.size,
        has_state_at_places=form.is_at_places,
        updates=_distinct_updates(occasions.positions) if form.size else 0,
        why_not_sparse=_why_not_sparse(graph, meshes, sites),
        why_not_state_space=form.obstacle,
        why_not_distributed="it is periodic" if graph.is_periodic else None,
    )


def _why_not_sparse(graph: Graph, meshes: Meshes, sites: Sites) -> str | None:
    """Returns why the sparse engine cannot take a model at these sites, or None if it can."""
    if graph.has_null_space:
        return "it cannot impose the model's zero_mean"
    nodes = vertex_count(meshes.model)
    for name, form in graph.forms.items():
        is_on_boundary = all(integral.integral_type() == "exterior_facet" for integral in form.integrals())
        nodes_read = 2 * nodes ** (1 - 1 / graph.domain.dimension) if is_on_boundary else nodes
        if nodes_read > _MOST_COUPLED_NODES and name in sites.outputs:
            return f"the measured form {name} couples too many nodes"
    return None


def _distinct_updates(positions: Array) -> int:
    """Estimates how many updates the Kalman filter must compute, given the time step of each site.

    The filter is taken to settle within 50 updates of the start, and of each change in the number of sites or
    in the gap between measured steps.
    """
    stops, counts = np.unique(positions, return_counts=True)
    changes = np.count_nonzero(np.diff(counts)) + np.count_nonzero(np.diff(stops, 2))
    return min(len(stops), 50 * (1 + int(changes)))
