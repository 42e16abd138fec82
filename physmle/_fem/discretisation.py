"""A model in UFL on the meshes of a plan, and the choice of those meshes."""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import zip_longest

import numpy as np

from physmle._arrays import Array
from physmle._covariance import rational
from physmle._covariance.discretised import ModelSize
from physmle._covariance.operator import Values
from physmle._errors import InputError, argument
from physmle._fem.domain import Domain
from physmle._fem.forward_model import MAX_STEPS
from physmle._fem.frozen import has_own_functions, resolve_frozen_values
from physmle._fem.graph import Graph
from physmle._fem.linearisation import FiniteElementProcess
from physmle._fem.sphere import Sphere
from physmle._mesh.geometry import Geometry
from physmle._mesh.mesh import Mesh
from physmle._mesh.plan import MeshPlan
from physmle._mesh.points import extent_of
from physmle._mesh.resolution import FieldLengths, MeshNeeds, MeshPolicy
from physmle._model.base import Model
from physmle._observations.sites import Sites
from physmle._parallel import current_team


class FiniteElementModel:
    """A `DiscretisedModel`. Its meshes are built when they are first needed, which is collective."""

    def __init__(self, model: Model, plan: MeshPlan) -> None:
        self.model = model
        self.plan = plan

    @cached_property
    def graph(self) -> Graph:
        with current_team().together():
            focus = self.plan.focus if self.plan.is_graded else None
            return trace(self.model, *self.plan.build(), focus, self.plan.design_lengths)

    @property
    def mesh(self) -> Mesh:
        return self.graph.domain.arrays

    @property
    def output_names(self) -> list[str]:
        return list(self.graph.outputs)

    @property
    def nonlinear_outputs(self) -> list[str]:
        return self.graph.nonlinear_outputs

    @property
    def uses_time(self) -> bool:
        return self.graph.uses_time

    def with_meshes(self, plan: MeshPlan) -> "FiniteElementModel":
        return self if plan is self.plan else FiniteElementModel(self.model, plan)

    def process(self, sites: Sites, unlinearised: Collection[str] = ()) -> FiniteElementProcess:
        graph = self.graph
        with current_team().together():
            return FiniteElementProcess(graph, sites, unlinearised)

    def covers(self, points: Array) -> Array:
        if self.plan.is_graded:  # it can grow to hold any point
            return np.ones(len(points), bool)
        domain = self.graph.domain
        return np.all(
            [domain.find(domain.moved(points, offset))[0] >= 0 for offset in self.graph.stencil], axis=0
        )

    def times_after(self, steps: Array) -> Array:
        clock = self.graph.clock
        return clock.start + clock.dt * steps if clock else steps

    def field_lengths(self, values: Values) -> list[FieldLengths]:
        return _field_lengths(self.graph, values)

    def mesh_facts(self, values: Values) -> dict[str, float]:
        graph = self.graph
        plan = self.plan
        facts = {"nodes": len(self.mesh.points), "cell_size": plan.cell_size}
        if graph.fields[0].domain is not graph.domain:
            facts["field_nodes"] = len(graph.fields[0].domain.arrays.points)
        for number, field in enumerate([field for field in graph.fields if field.is_added], 2):
            facts[f"nodes_{number}"] = len(field.domain.arrays.points)
        if error := graph.rational_error(values):
            facts["rational_error"] = error
        if plan.is_graded or (plan.has_pde and not plan.field_mesh):
            facts["margin"] = plan.margin
        return facts

    def convergence_order(self, values: Values) -> float:
        """A mesh misses a variance of order h^2ν in a field. A PDE smooths that, and leaves its own h²."""
        if self.graph.statements:
            return 2.0
        return min(2.0, *(2 * shape.nu for shape in self.graph.shapes(values)))

    def size(self, sites: Sites, values: Values, free: Sequence[str]) -> ModelSize:
        graph = self.graph
        nodes = np.array([len(field.domain.arrays.points) for field in graph.fields])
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
        states = sum(len(statement.unknown.x.array) for statement in graph.statements)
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
        )


class FiniteElementMeshChooser:
    """A `MeshChooser`. It learns what the model needs by running it on a small mesh."""

    def __init__(self, model: Model, geometry: Geometry, sites: Array) -> None:
        if geometry.dimension not in (None, sites.shape[1]):
            raise InputError(
                f"the mesh has {geometry.dimension} dimension(s), and the data {sites.shape[1]}; "
                f"see {argument('coords')}"
            )
        self._trial = trace(model, geometry.trial_mesh(sites), is_trial=True)
        needs = MeshNeeds(
            has_pde=bool(self._trial.statements),
            has_barriers=any(field.declared.barriers for field in self._trial.fields),
            stencil_reach=float(np.abs(self._trial.stencil).max()),
            may_be_fractional=any(field.may_be_fractional for field in self._trial.fields),
        )
        self._policy = MeshPolicy(geometry, sites, needs)
        self.notices = self._policy.notices

    def plan(self, values: Values, at_least: MeshPlan | None = None) -> MeshPlan:
        return self._policy.plan(_field_lengths(self._trial, values), at_least)


def trace(
    model: Model,
    mesh: Mesh,
    field_mesh: Mesh | None = None,
    scale_meshes: Sequence[Mesh] = (),
    focus: Array | None = None,
    design_lengths: Sequence[float] = (),
    is_trial: bool = False,
) -> Graph:
    """Runs the model's `outputs` on a mesh, and puts its fields on that mesh or on others.

    Args:
        model: The model.
        mesh: The mesh of its PDEs and outputs.
        field_mesh: The mesh of its fields, if that is another.
        scale_meshes: The meshes of the further scales, in turn.
        focus: A field's sigma and length stop varying a quarter of their extent beyond these points.
            By default they are the nodes of `mesh`.
        design_lengths: As for `MeshPlan`.
        is_trial: Look for frozen values even if the model has no Function that could be a copy.
    """
    graph = Graph(model, _domain(mesh))
    if is_trial or has_own_functions(graph):
        resolve_frozen_values(model, graph)
    shared_domain = _domain(field_mesh) if field_mesh else graph.domain
    unused_meshes = list(scale_meshes)
    points = mesh.points if focus is None else focus
    padding = extent_of(points) / 4
    box = np.array([points.min(axis=0) - padding, points.max(axis=0) + padding])
    for field, design_length in zip_longest(graph.fields, design_lengths):
        domain = _domain(unused_meshes.pop(0)) if field.is_added and unused_meshes else shared_domain
        field.attach(domain, box, design_length)
    return graph


def _domain(mesh: Mesh) -> Domain:
    return Sphere(mesh) if mesh.is_surface else Domain(mesh)


def _field_lengths(graph: Graph, values: Values) -> list[FieldLengths]:
    return [
        FieldLengths(
            field.length_name, float(np.median(shape.length)), *shape.span, shape.lean, field.is_added
        )
        for field, shape in zip(graph.fields, graph.shapes(values), strict=True)
    ]
