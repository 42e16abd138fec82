"""Puts a model on meshes: the user's, the model's own, or ones built round the sites."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from physmle._api.settings import Settings
from physmle._arrays import Array
from physmle._covariance import rational
from physmle._covariance.black_box import BlackBoxProcess
from physmle._covariance.operator import Process, Sites, Values
from physmle._engines.costs import Workload
from physmle._errors import InputError
from physmle._io import extraction
from physmle._io.data import read
from physmle._io.frame import Frame
from physmle._mesh import building, sphere
from physmle._mesh.mesh import Mesh
from physmle._mesh.plan import MeshPlan, Span, extent_of, grid_spacing, natural_cell_size
from physmle._mesh.reading import read_mesh
from physmle._model.base import BlackBox, Model, Plugin, declared, plugin_code
from physmle._model.declarations import Option, Scales
from physmle._model.registry import source_file
from physmle._parallel import blas_threads, world

if TYPE_CHECKING:
    from physmle._fem.graph import Graph

# Cells across a PDE's domain, by dimension: at least, and at most unless the sites ask for more.
_PDE_CELLS = {1: (200, 20_000), 2: (40, 128), 3: (12, 24)}


@dataclass(frozen=True)
class Geometry:
    """What the user or the model said of the meshes.

    Attributes:
        mesh: The model's mesh, if it is given.
        field_mesh: The fields'.
        region: The two corners of a box, or an outline.
        cell_size: For the meshes that are built.
        is_users: The mesh or region is in the data's coordinates, not in the model's plane.
        spherical: The sites lie on the globe.
    """

    mesh: Mesh | None = None
    field_mesh: Mesh | None = None
    region: Array | None = None
    cell_size: float | None = None
    is_users: bool = False
    spherical: bool = False

    def dimension(self, model: Plugin) -> int:
        given = self.mesh or self.field_mesh
        return given.dimension if given else model.dimension if self.region is None else self.region.shape[1]

    def in_plane(self, frame: Frame) -> "Geometry":
        if not frame.geographic:
            return self
        if frame.spherical:
            if self.mesh or self.field_mesh or self.region is not None:
                raise InputError(sphere.ONLY_SCALARS)
            return replace(self, spherical=True)

        def project(points: Array) -> Array:
            if points.shape[1] < 2 or np.abs(points[:, 1]).max() > 90:
                raise InputError(
                    "the data are in longitude and latitude, so the mesh or outline must be too; "
                    "or add --planar"
                )
            return frame.to_plane(points)

        mesh, fields = (
            each and replace(each, points=project(each.points))
            for each in (self.mesh if self.is_users else None, self.field_mesh)
        )
        region = project(self.region) if self.is_users and self.region is not None else self.region
        return replace(self, mesh=mesh or self.mesh, field_mesh=fields, region=region)

    def spacing(self, focus: Array) -> float:
        """`Scales.spacing`."""
        given = self.mesh or self.field_mesh
        return grid_spacing(focus) or (given.cell_size(focus) if given else self.first_cell_size(focus))

    def first_cell_size(self, focus: Array) -> float:
        return self.cell_size or (
            sphere.cell_size_for(len(focus)) if self.spherical else natural_cell_size(focus)
        )

    def trial_mesh(self, points: Array) -> Mesh:
        """One on which to run the model, only to learn its structure."""
        if self.mesh:
            return self.mesh
        if self.spherical:
            return sphere.globe(sphere.cell_size_for(1))
        region = _box_round(points) if self.region is None else self.region
        cell_size = extent_of(region) / 4
        return (
            building.box(region[0], region[1], cell_size)
            if len(region) == 2
            else building.polygon(region, cell_size)
        )


def geometry_of(model: Plugin, settings: Settings) -> Geometry:
    if not isinstance(model, Model):
        if any(
            each is not None
            for each in (settings.mesh, settings.field_mesh, settings.outline, settings.cell_size)
        ):
            raise InputError("a black-box model takes no mesh, outline or cell size")
        return Geometry()
    if settings.mesh is not None and settings.outline is not None:
        raise InputError("give --mesh or --outline, not both")
    mesh, fields = (
        None if each is None else read_mesh(Path(each)) for each in (settings.mesh, settings.field_mesh)
    )
    geometry = Geometry(mesh, fields, None, settings.cell_size, is_users=True)
    if settings.outline is not None:
        geometry = replace(geometry, region=_outline(settings.outline))
    elif mesh is None and isinstance(model.domain, tuple | list | np.ndarray):
        with plugin_code("reading the model's domain"):
            corners = np.array(model.domain, dtype=float).reshape(2, -1)
        if corners.shape[1] > 3 or not (corners[0] < corners[1]).all():
            raise InputError(
                "a model's domain must be (lower corner, upper corner), in up to three dimensions"
            )
        geometry = replace(geometry, region=corners, is_users=False)
    elif mesh is None and model.domain is not None:
        folder = (source_file(model) or Path("here")).parent
        geometry = replace(geometry, mesh=read_mesh(folder / str(model.domain)), is_users=False)
    if geometry.mesh and geometry.cell_size and fields:
        raise InputError("--cell-size has no effect when both meshes are given")
    if (
        fields
        and fields.dimension != replace(geometry, field_mesh=None).dimension(model)
        and (geometry.mesh or geometry.region is not None)
    ):
        raise InputError("the fields' mesh and the model's differ in dimension")
    return geometry


def _outline(source: Any) -> Array:
    data = read(source)
    ring = extraction.measurements(
        data, extraction.coordinate_names(data, 2, with_values=False), []
    ).coordinates
    ring = ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)]
    if ring.shape[1] != 2 or len(ring) < 3 or np.linalg.matrix_rank(ring - ring[0]) < 2:
        raise InputError("an outline needs at least three points in the plane that are not on one line")
    return ring


def _box_round(points: Array) -> Array:
    padding = np.where(np.ptp(points, axis=0) > 0, 0, extent_of(points) / 2)
    return np.array([points.min(axis=0) - padding, points.max(axis=0) + padding])


def option_values(model: Plugin, scales: Scales) -> dict[str, Any]:
    """All options, with the defaults that depend on the data worked out."""
    with plugin_code("an option's default"):
        values = {
            name: vars(model).get(name, option.default) for name, option in declared(model, Option).items()
        }
        return {name: float(value(scales)) if callable(value) else value for name, value in values.items()}


def observed_outputs(model: Plugin, geometry: Geometry, dimension: int) -> list[str]:
    if isinstance(model.observed, str):
        return [model.observed]
    if model.observed or not isinstance(model, Model):
        return list(model.observed or ["value"])
    trial = model._with(option_values(model, Scales(1.0, 0.1, 0.2, 1.0, 0.1)))
    return list(_fem().trace(trial, geometry.trial_mesh(np.eye(dimension + 1, dimension))).outputs)


def _fem() -> Any:
    """Imported late, so that a black box needs no FEniCSx."""
    from physmle._fem import discretisation

    return discretisation


@contextmanager
def working(petsc: str | Mapping[str, Any] = "", ranks_per_solve: int = 1) -> Iterator[None]:
    """Surrounds each public call: BLAS keeps to one thread a rank, and the PETSc options hold."""
    before, world().ranks_per_solve = world().ranks_per_solve, ranks_per_solve
    try:
        with blas_threads(), _fem().petsc_options(petsc) if petsc else nullcontext():
            yield
    finally:
        world().ranks_per_solve = before


class Discretised:
    """A model, with its options settled, on the meshes of a plan. A black box has no plan."""

    def __init__(self, model: Plugin, plan: MeshPlan | None) -> None:
        self.model, self.plan = model, plan

    @cached_property
    def graph(self) -> "Graph":
        assert self.plan is not None
        with world().together():
            return _fem().trace(
                self.model, *self.plan.build(), self.plan.focus if self.plan.is_graded else None
            )

    def on(self, plan: MeshPlan | None) -> "Discretised":
        return self if plan is self.plan else Discretised(self.model, plan)

    def process(self, sites: Sites) -> Process:
        if isinstance(self.model, BlackBox):
            return BlackBoxProcess(self.model, sites)
        graph = self.graph
        with world().together():
            return _fem().process(graph, sites)

    def workload(
        self,
        sizes: Sequence[int],
        sites: Sites,
        values: Values,
        free: Sequence[str] = (),
        has_noise: bool = True,
    ) -> Workload:
        work = Workload(tuple(sizes), len(free), sites.positions().shape[1])
        if self.plan is None:
            return work
        graph = self.graph
        nodes = np.array([len(field.domain.arrays.points) for field in graph.fields])
        counts = np.array([len(field.variables) for field in graph.fields])
        powers = np.array([shape.nu + graph.domain.dimension / 2 for shape in graph.shapes(values)])
        is_fractional = [
            bool(rational.split(power)[1]) or graph.moves_nu(field, free)
            for field, power in zip(graph.fields, powers, strict=True)
        ]
        poles, wholes = rational.POLES * np.array(is_fractional), np.floor(powers + rational.WHOLE_WITHIN)
        components = sum(len(field.variables) for field in graph.fields if not field.is_added)
        latent = int(counts * nodes @ (1 + poles))
        states = [len(each.unknown.x.array) for each in graph.statements]
        steps = (
            int((sites.times.max() - graph.clock.start) / graph.clock.dt) + 2
            if graph.clock and sites.times is not None
            else 1
        )
        return replace(
            work,
            dimension=work.dimension - self.plan.spherical,
            components=0 if states else components,
            solved=int(counts * nodes @ (wholes + poles)) + 2 * sum(states) * min(max(steps, 1), 20_000),
            factored=int(nodes @ np.maximum(poles, 1)) + 2 * sum(states),
            latent=latent if has_noise and not states else 0,
            terms=latent / (components * nodes.max()),
            reach=float((wholes + is_fractional).max()),
        )

    def covers(self, points: Array) -> Array:
        """Where the outputs have values."""
        return (
            np.ones(len(points), bool)
            if self.plan is None or self.plan.is_graded
            else _fem().covers(self.graph, points)
        )


class Planner:
    """Gives the plan that suits some parameter values, and the same plan for the same values."""

    def __init__(self, model: Model, geometry: Geometry, focus: Array) -> None:
        if geometry.dimension(model) != focus.shape[1] and (
            geometry.mesh or geometry.field_mesh or geometry.region is not None
        ):
            raise InputError(
                f"the mesh has {geometry.dimension(model)} dimension(s), and the data "
                f"{focus.shape[1]}; see --coords"
            )
        self._trial = _fem().trace(model, geometry.trial_mesh(focus))
        self.notes: list[str] = []
        self._sizes: dict[tuple[float, float], float] = {}
        has_pde, mesh, fields, region = (
            bool(self._trial.statements),
            geometry.mesh,
            geometry.field_mesh,
            geometry.region,
        )
        cell_size = geometry.first_cell_size(focus)
        if has_pde and geometry.spherical:
            raise InputError(sphere.ONLY_SCALARS)
        if any(field.declared.barriers for field in self._trial.fields):
            if not (mesh or fields):
                raise InputError("barriers are tagged cells of a mesh; give one with --mesh")
            fields = fields or (mesh if has_pde else None)
        if not has_pde:
            if mesh and geometry.cell_size:
                raise InputError("--cell-size has no effect beside --mesh")
            mesh, fields = (mesh, fields) if mesh else (fields, None)
            if region is not None and len(region) > 2:
                focus = np.vstack(
                    [focus, region, building.fill(region, max(cell_size, extent_of(region) / 100))]
                )
            region = None
        elif mesh is None:
            if region is None:
                region = _box_round(focus)
                self.notes.append(
                    "the PDE is solved on the box round the data; give --mesh or --outline for another domain"
                )
            fewest, most = _PDE_CELLS[focus.shape[1]]
            most = max(most, 1.5 * len(focus) ** (1 / focus.shape[1]))
            cell_size = geometry.cell_size or float(
                np.clip(cell_size, extent_of(region) / most, extent_of(region) / fewest)
            )
        if mesh:
            cell_size = geometry.cell_size or mesh.cell_size(mesh.points if has_pde else focus)
        reach = 2 * float(np.abs(_fem().stencil(self._trial)).max())
        settled = bool(mesh or geometry.cell_size)
        self._base = MeshPlan(
            focus,
            cell_size,
            max(8 * cell_size, reach, extent_of(focus) / 4),
            settled,
            has_pde,
            region,
            mesh,
            fields,
            spherical=geometry.spherical,
        )

    def plan(self, values: Values, at_least: MeshPlan | None = None) -> MeshPlan:
        """Returns `at_least` itself if that is the plan."""
        # Many sites say little of a length far under their spacing, so the mesh need not chase one.
        floor = self._base.cell_size if len(self._base.focus) > 20 else 0
        spans: dict[bool, list[Span]] = {False: [], True: []}
        shapes, plan = self._trial.shapes(values), at_least or self._base
        # Edges across the long axis would cost much accuracy.
        if not at_least and plan.focus.shape[1] == 2 and sum(shape.lean for shape in shapes) > 0.1:
            plan = replace(plan, rising=True)
        for field, shape in zip(self._trial.fields, shapes, strict=True):
            low, high = (each if 0 < each < np.inf else self._base.margin / 4 for each in shape.span)
            spans[field.is_added].append((max(low, floor), high))
        return plan.suited_to(spans[False], spans[True], self._sizes)
