"""A model in UFL on the meshes of a plan, and the choice of those meshes."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from ufl.algorithms.analysis import extract_type
from ufl.classes import Condition

from physmle._covariance.discretised import DEFAULT_SOLVING, DiscretisedModel, ModelSize, Solving
from physmle._covariance.operator import Values
from physmle._fem.linearised.within_cells import missing_variance, reads_a_field
from physmle._fem.process import FiniteElementProcess
from physmle._fem.sizes import model_size
from physmle._fem.symbolic.timeline import MAX_REPEATED_STEPS
from physmle._fem.tracing.graph import Graph
from physmle._fem.tracing.partition_check import require_independence_of_partition
from physmle._fem.tracing.tracing import field_meshes, trace, try_out
from physmle._mesh.geometry import Geometry
from physmle._mesh.mesh import SMALL_NODES, Mesh
from physmle._mesh.plan import Meshes, MeshPlan
from physmle._mesh.resolution import FieldLengths, MeshNeeds, MeshPolicy, for_prediction
from physmle._messages.errors import InputError, argument
from physmle._messages.notices import Notice
from physmle._model.base import Model
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.sites import Sites
from physmle._runtime.team import ALONE, current_team

# A line is cut into so many pieces in each cell.
_PIECES_IN_CELL = 4


class FiniteElementModel(DiscretisedModel):
    """The `DiscretisedModel` of a model in UFL. That base class documents the methods.

    The meshes are built when they are first needed, which is collective. Until a large mesh is needed,
    whatever does not depend on it is read from a small sample of that mesh.
    """

    model: Model
    plan: MeshPlan

    def __init__(self, model: Model, plan: MeshPlan, solving: Solving = DEFAULT_SOLVING) -> None:
        self.model = model
        self.plan = plan
        self.solving = solving

    @cached_property
    def meshes(self) -> Meshes:
        with current_team().together():
            return self.plan.build()

    @cached_property
    def graph(self) -> Graph:
        """The model's fields, PDEs and outputs, traced on its meshes. The first use is collective."""
        meshes = self.meshes
        team = current_team()
        assert self.solving.ranks_per_solve in (1, team.ranks_per_solve)
        group = team.solver_group() if self.solving.ranks_per_solve > 1 else ALONE
        sample = self._sample_graph if group.size > 1 else None
        with team.together():
            if sample:
                require_independence_of_partition(self.model, sample, group)
            return trace(
                self.model,
                *meshes,
                self.plan.focus if self.plan.is_graded else None,
                self.plan.design_lengths,
                solving=self.solving,
                team=group,
                has_ghost_cells=bool(sample and sample.has_interior_facets),
            )

    @property
    def node_count(self) -> int:
        return self.meshes.model.node_count

    @property
    def has_given_cells(self) -> bool:
        return self.plan.settled

    @property
    def has_cheap_draws(self) -> bool:
        return True

    @property
    def is_spherical(self) -> bool:
        return self.plan.spherical

    @property
    def pde_domain(self) -> Array | None:
        return self.meshes.model.support if self.plan.has_pde else None

    @property
    def focus(self) -> Array:
        return self.plan.focus

    @property
    def output_names(self) -> list[str]:
        return list(self._structure.outputs)

    @property
    def forms(self) -> list[str]:
        return list(self._structure.forms)

    @property
    def nonlinear_outputs(self) -> list[str]:
        return self._structure.outputs_nonlinear_in_fields

    def has_linear_states(self, outputs: Collection[str]) -> bool:
        return not any(map(self._structure.reads_nonlinear_state, outputs))

    @property
    def uses_time(self) -> bool:
        return self._structure.uses_time

    def is_linear_in(self, outputs: Collection[str]) -> bool:
        graph = self._structure
        has_linear_pdes = all(equation.is_linear for pde in graph.pdes for equation in pde.equations)
        return has_linear_pdes and not set(outputs) & set(graph.nonlinear_outputs)

    def depends_on_time(self, outputs: Collection[str]) -> bool:
        graph = self._structure
        return any(
            graph.symbols.changes_in_time(graph.outputs[name], lambda variable: variable.has_steps)
            for name in outputs
        )

    def columns_behind(self, outputs: Collection[str]) -> list[int]:
        graph = self._structure
        expressions = [expression for name in outputs for expression in graph.expressions_behind(name)]
        read = {column for expression in expressions for column in graph.symbols.columns_in(expression)}
        return [position for position, column in enumerate(graph.symbols.columns) if column in read]

    def with_meshes(self, plan: MeshPlan) -> "FiniteElementModel":
        return self if plan is self.plan else FiniteElementModel(self.model, plan, self.solving)

    def with_solving(self, solving: Solving) -> "FiniteElementModel":
        if solving == self.solving:
            return self
        regrouped = FiniteElementModel(self.model, self.plan, solving)
        regrouped.meshes = self.meshes
        return regrouped

    def local_mesh(self) -> Mesh:
        domain = self.graph.domain
        return domain.source.whole() if domain.team.size == 1 else domain.own_mesh()

    def process(
        self, sites: Sites, unlinearised: Collection[str] = (), local_site_count: int = 0
    ) -> FiniteElementProcess:
        graph = self.graph
        with current_team().together():
            return FiniteElementProcess(graph, sites, unlinearised, local_site_count)

    def reads_fields(self, outputs: Collection[str]) -> bool:
        return any(reads_a_field(self._structure, output) for output in outputs)

    def variance_within_cells(
        self, values: Values, sites: Sites, weights: SparseMatrix, variances: Array, lags: Array
    ) -> Array:
        graph = self.graph
        with current_team().together():
            return missing_variance(graph, values, sites, weights, variances, lags)

    def covers(self, points: Array) -> Array:
        if self.plan.is_graded:  # it can grow to hold any point
            return np.ones(len(points), bool)
        domain = self.graph.domain
        return np.all([domain.covers(domain.moved(points, offset)) for offset in self.graph.stencil], axis=0)

    def reaching(self, points: Array) -> tuple["FiniteElementModel", list[Notice]]:
        plan, notices = for_prediction(self.plan, points)
        return self.with_meshes(plan), notices

    def quadrature_spacing(self, points: Array) -> float:
        """Returns the spacing of the quadrature over lines and areas, as a fraction of the cell size.

        The quadrature's error thus falls with that of the meshes, and counts in `mesh_error`.
        """
        return self.plan.cell_size / _PIECES_IN_CELL / (2 if self.plan.halved else 1)

    def times_after(self, steps: Array) -> Array | None:
        if not self.uses_time:
            return None
        clock = self.graph.clock
        return clock.time_of(steps) if clock else np.round(steps)

    def steps_between(self, start: float, end: float) -> Array | None:
        clock = self._structure.clock
        if clock is None:
            return None
        start_step, end_step = clock.step_of(np.array([start, end]))
        # A period that has too many steps is refused when the model is tied to it.
        return clock.time_of(np.arange(np.ceil(start_step), min(end_step, start_step + MAX_REPEATED_STEPS)))

    def timescales(self, values: Values) -> list[float]:
        graph = self._structure
        graph.symbols.set(values)
        changing = [field for field in graph.fields if field.declared.in_time != "steady"]
        return [field.parameters().timescale * (field.declared.in_time == "ar1") for field in changing]

    @property
    def parameters_in_conditions(self) -> set[str]:
        graph = self._structure
        expressions = [expression for statement in graph.statements for expression in statement.expressions]
        switches = [
            switch
            for expression in (*expressions, *graph.outputs.values())
            for switch in extract_type(expression, Condition)
        ]
        operands = [operand for switch in switches for operand in switch.ufl_operands]
        return {name for operand in operands for name in graph.symbols.parameters_in(operand)}

    def field_lengths(self, values: Values) -> list[FieldLengths]:
        return _field_lengths(self.graph, values)

    def mesh_facts(self, values: Values) -> dict[str, float]:
        graph = self.graph
        plan = self.plan
        meshes = self.meshes
        facts = {"nodes": meshes.model.node_count, "cell_size": plan.cell_size}
        if meshes.fields:
            facts["field_nodes"] = meshes.fields.node_count
        added = [
            mesh
            for mesh, field in zip(field_meshes(graph, *meshes), graph.fields, strict=True)
            if field.is_added
        ]
        facts |= {f"nodes_{number}": mesh.node_count for number, mesh in enumerate(added, 2)}
        if error := graph.rational_error(values):
            facts["rational_error"] = error
        if plan.is_graded or (plan.has_pde and not plan.field_mesh):
            facts["margin"] = plan.margin
        return facts

    def convergence_order(self, values: Values) -> float:
        """Returns the power of the cell size h with which the error of the covariance falls.

        A mesh misses a variance of order h^2ν in a field. A PDE smooths that, and leaves its own h².
        """
        if self.graph.statements:
            return 2.0
        return min(2.0, *(2 * shape.nu for shape in self.graph.shapes(values)))

    def size(self, sites: Sites, values: Values, free: Sequence[str]) -> ModelSize:
        return model_size(self._structure, self.meshes, sites, values, free)

    @property
    def _structure(self) -> Graph:
        """The model's graph on its own meshes if that costs little, or else on a sample."""
        is_small = self.solving == DEFAULT_SOLVING and self.meshes.node_count <= SMALL_NODES
        return self.graph if is_small or "graph" in vars(self) else self._sample_graph

    @cached_property
    def _sample_graph(self) -> Graph:
        mesh = self.meshes.model
        with current_team().together():
            return try_out(self.model, mesh.sample(), mesh)


class FiniteElementMeshChooser:
    """The `MeshChooser` of a model in UFL. It learns what the model needs by tracing it on a small mesh."""

    def __init__(self, model: Model, geometry: Geometry, sites: Array) -> None:
        if geometry.dimension not in (None, sites.shape[1]):
            raise InputError(
                f"the mesh has {geometry.dimension} dimension(s), and the data {sites.shape[1]}; "
                f"see {argument('coords')}"
            )
        self._trial = try_out(model, geometry.trial_mesh(sites), geometry.mesh, is_trial=True)
        # The mesh of a model without a PDE has a margin, over which a form must not be integrated.
        integrates_over_domain = bool(self._trial.forms) and not (geometry.mesh or geometry.spherical)
        has_domain = bool(self._trial.statements) or integrates_over_domain
        if self._trial.is_periodic and not (has_domain or geometry.mesh):
            raise InputError(f"a periodic field needs the domain of a PDE, or {argument('mesh')}")
        needs = MeshNeeds(
            has_pde=has_domain,
            has_barriers=any(field.declared.barriers for field in self._trial.fields),
            stencil_reach=float(np.abs(self._trial.stencil).max()),
            may_be_fractional=any(field.may_be_fractional for field in self._trial.fields),
        )
        self._policy = MeshPolicy(geometry, sites, needs)
        self.notices = self._policy.notices

    def plan(self, values: Values, at_least: MeshPlan | None = None) -> MeshPlan:
        return self._policy.plan(_field_lengths(self._trial, values), at_least)


def _field_lengths(graph: Graph, values: Values) -> list[FieldLengths]:
    """Returns the correlation lengths of each Matérn field of a graph, at these parameter values."""
    return [
        FieldLengths(
            field.length_name,
            float(np.median(shape.length)),
            *shape.span,
            shape.lean,
            field.is_added,
            shape.nu,
        )
        for field, shape in zip(graph.fields, graph.shapes(values), strict=True)
    ]
