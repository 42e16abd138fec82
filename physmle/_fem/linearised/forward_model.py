"""The map from a model's random fields to its outputs at some sites."""

from collections.abc import Callable, Collection
from itertools import product

import numpy as np

from physmle._fem.evaluation.functionals import FunctionalAtOccasions
from physmle._fem.evaluation.pointwise import PointExpression, is_continuous
from physmle._fem.evaluation.probes import Occasions, Probes
from physmle._fem.geometry.domain import Domain
from physmle._fem.pde.sweeps import Jacobians, LinearisedPde
from physmle._fem.symbolic.symbols import States, Variable
from physmle._fem.symbolic.timeline import Timeline, step_range, steps_at_data
from physmle._fem.tracing.graph import Graph
from physmle._messages.errors import InputError, NumericalError, argument, listing, unknown
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.sites import Sites, selection
from physmle._solvers.products import BlockOperator


class ForwardModel:
    """Solves the PDEs for given fields, and evaluates the outputs at the sites.

    On a distributed mesh, the constructor and all methods are collective.

    Args:
        graph: The model's recorded fields, PDEs and outputs.
        sites: Where and when the outputs are evaluated. The point of a form's site is ignored.
        unlinearised: The names of outputs that count as zero everywhere except in `all_outputs`.
        local_site_count: How many of the last sites belong to this rank alone, and lie in its cells. The
            sites before those are shared: all ranks of the mesh have them.
        spin_up: How many steps early a stationary model begins.

    Attributes:
        is_linear: The outputs are linear in the fields.
        ambiguous_rows: The data rows of the sites at which an output may jump between cells, so that its
            value depends on how a distributed mesh is partitioned.
        timeline: The time steps and experiments that are solved for.
        occasions: The step and the experiment of each site.
    """

    def __init__(
        self,
        graph: Graph,
        sites: Sites,
        unlinearised: Collection[str] = (),
        local_site_count: int = 0,
        spin_up: int = 0,
    ) -> None:
        if sites.points.shape[1] != graph.domain.coordinates:
            raise InputError(
                f"the mesh has {graph.domain.coordinates} dimension(s), and the data "
                f"{sites.points.shape[1]}; see {argument('coords')}"
            )
        self.graph = graph
        self._team = graph.domain.team
        self.ambiguous_rows: list[int] = []
        self._site_count = len(sites)
        self._shared_count = len(sites) - local_site_count
        self.timeline, self.occasions = timeline_of(graph, sites, spin_up)
        # For each output: the indices of its sites, and its expression at those sites.
        self._outputs: list[tuple[Array, PointExpression | FunctionalAtOccasions]] = []
        self._unlinearised: list[tuple[Array, PointExpression | FunctionalAtOccasions]] = []
        probes_by_place: dict[tuple[bytes, bool, bool], Probes] = {}
        is_shared = np.arange(len(sites)) < self._shared_count
        for name, are_shared in product(dict.fromkeys(sites.outputs.tolist()), (True, False)):
            if name not in graph.outputs:
                raise unknown("output", name, graph.outputs)
            members = np.flatnonzero((sites.outputs == name) & (is_shared == are_shared))
            if not len(members):
                continue
            destination = self._unlinearised if name in unlinearised else self._outputs
            if name in graph.forms:
                form = FunctionalAtOccasions(graph.functional(name), self.occasions[members], graph.symbols)
                destination.append((members, form))
                continue
            if not are_shared and any(
                graph.symbols.views[function].offset for function in graph.symbols.inputs(graph.outputs[name])
            ):
                raise InputError(
                    f"{name} is a finite difference, which reaches across the parts of a distributed mesh; "
                    f"predict it at {argument('points')} or on a {argument('grid')}"
                )
            output_sites = sites[members]
            takes_any_cell = is_continuous(graph.outputs[name])
            place_key = b"".join(
                part.tobytes()
                for part in (output_sites.points, output_sites.times, output_sites.settings)
                if part is not None
            )
            probes = probes_by_place.setdefault(
                (place_key, takes_any_cell, are_shared),
                Probes(
                    graph.domain,
                    output_sites.points,
                    self.occasions[members],
                    _outside_error_writer(output_sites, graph.domain),
                    takes_any_cell,
                    are_shared,
                ),
            )
            cells, reference = probes.place()
            if probes.team.size > 1 and not takes_any_cell:
                is_ambiguous = probes.team.sum((cells >= 0) & graph.domain.is_on_border(reference)) > 0
                self.ambiguous_rows += output_sites.rows[is_ambiguous].tolist()
            destination.append((members, PointExpression(graph.outputs[name], probes, graph.symbols)))
        has_linear_pdes = all(equation.is_linear for pde in graph.pdes for equation in pde.equations)
        self.is_linear = has_linear_pdes and all(output.is_linear for _, output in self._outputs)

    @property
    def linear_outputs(self) -> list[tuple[Array, PointExpression]]:
        """The outputs at points that are linear in the fields and states, as (site indices, expression)."""
        return [
            (members, output)
            for members, output in self._outputs
            if isinstance(output, PointExpression) and output.is_linear
        ]

    def solve(self, fields: States, with_inputs: bool = True) -> tuple[States, list[LinearisedPde]]:
        """Solves the PDEs in order, for these values of the fields.

        Returns:
            The values of all fields and states, and each PDE linearised about them. Without `with_inputs`, a
                linearised PDE lacks its Jacobians with respect to the fields and earlier PDEs' states.
        """
        states = dict(fields)
        return states, [pde.solve(states, self.timeline, with_inputs) for pde in self.graph.pdes]

    def outputs(self, states: States, derivatives: States | None = None) -> Array:
        """Returns the output at each site, or its derivative along a parameter if `derivatives` is given.

        `derivatives` holds the derivatives of the fields and states along that parameter.

        Raises:
            NumericalError: If a value is not finite.
        """
        values = np.zeros(self._site_count)
        for members, output in self._outputs:
            values[members] = output.value(states, derivatives, tangent=derivatives is not None)
        if not self._team.all(np.isfinite(values)):
            raise NumericalError("an output of the model, or its derivative, is not finite")
        return values

    def all_outputs(self, states: States) -> Array:
        """Returns the output at each site, including the unlinearised outputs, which may be NaN."""
        values = self.outputs(states)
        for members, output in self._unlinearised:
            values[members] = output.value(states)
        return values

    def output_jacobians(self, states: States, derivatives: States | None = None) -> Jacobians:
        """Returns the Jacobian of `outputs` with respect to each field and state on which they depend.

        Given the `derivatives` of the fields and states along a parameter, it returns the derivatives of the
        Jacobians instead.
        """
        jacobians: dict[Variable, SparseMatrix] = {}
        for members, output in self._outputs:
            placement = selection(members, self._site_count).T.tocsr()
            for function, rows in output.jacobians(
                states, derivatives, tangent=derivatives is not None
            ).items():
                variable = self.graph.symbols.views[function].variable
                placed = placement @ rows
                jacobians[variable] = jacobians[variable] + placed if variable in jacobians else placed
        for matrix in jacobians.values():
            _drop_rounding(matrix)
        return {
            variable: BlockOperator(matrix)
            for variable, matrix in jacobians.items()
            if self._team.any(matrix.nnz)
        }

    def sum_shared_rows(self, parts: Array) -> Array:
        """Completes a product with the outputs' Jacobians by summing the shared sites' rows over the ranks.

        `parts` is this rank's part of the product. It is changed in place, and returned.
        """
        if self._team.size > 1:
            parts[: self._shared_count] = self._team.sum(parts[: self._shared_count])
        return parts


def _drop_rounding(matrix: SparseMatrix) -> None:
    """Removes, in place, the entries that are mere rounding error beside the rest of their row.

    A site on a node or an edge leaves such weights, and they only cost time.
    """
    matrix.sum_duplicates()  # or abs() would reorder the entries
    row_sizes = np.repeat(abs(matrix).sum(axis=1), np.diff(matrix.indptr))
    matrix.data[np.abs(matrix.data) < 1e-14 * row_sizes] = 0
    matrix.eliminate_zeros()


def timeline_of(graph: Graph, sites: Sites, spin_up: int = 0) -> tuple[Timeline, Occasions]:
    """Returns the time steps and experiments that the sites need, and where each site lies among them.

    For a model that uses `evolve`, the steps begin `spin_up` steps early.
    """
    if sites.times is None and graph.needs_times:
        raise InputError(f"this model depends on time; name the data's time column with {argument('time')}")
    settings = sites.settings
    if settings is None:
        settings = np.tile(graph.symbols.typical_settings, (len(sites), 1))
    experiments, site_experiments = np.unique(
        settings * graph.experiment_columns, axis=0, return_inverse=True
    )
    clock = graph.clock
    site_times = sites.times if graph.has_steps and sites.times is not None else np.zeros(len(sites))
    if clock:
        first_step, last_step = step_range(clock, site_times, sites.rows, graph.has_constant_mean)
        steps = np.arange(first_step - spin_up, last_step + 1)
        lengths = clock.lengths(steps)
        timeline = Timeline(clock.time_of(steps), lengths[1:], lengths, experiments, clock.start)
        positions = clock.step_of(site_times) - steps[0]
    else:
        times, positions = steps_at_data(site_times)
        timeline = Timeline(times, np.diff(times), np.ones(len(times)), experiments)
    return timeline, Occasions(timeline, sites.times, positions, settings, site_experiments.ravel())


def _outside_error_writer(sites: Sites, domain: Domain) -> Callable[[Array, bool], str]:
    """Returns a function that writes the error message for sites outside the mesh.

    That function takes the indices of those sites, and whether it is only their finite-difference stencil
    that lies outside.
    """

    def describe(indices: Array, is_offset: bool) -> str:
        subject = "the difference stencil reaches" if is_offset else "the site lies"
        support = domain.source.support
        lower = _format_point(support.min(axis=0))
        upper = _format_point(support.max(axis=0))
        first_site = _format_point(sites.points[indices[0]])
        return (
            f"row {listing(np.unique(sites.rows[indices]))}: {subject} outside the mesh, which reaches from "
            f"{lower} to {upper}. The first such site is at "
            f"{first_site}; check its units, and the model's domain or {argument('mesh')}"
        )

    return describe


def _format_point(point: Array) -> str:
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in point)})"
