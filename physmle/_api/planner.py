"""Chooses the meshes that suit the sites and the fields' lengths."""

from dataclasses import replace

import numpy as np

from physmle._api.geometry import Geometry, box_round
from physmle._api.working import fem
from physmle._arrays import Array
from physmle._covariance.operator import Values
from physmle._errors import InputError
from physmle._mesh import building, sphere
from physmle._mesh.plan import MeshPlan, Span, extent_of
from physmle._model.base import Model

# Cells across a PDE's domain, by dimension: at least, and at most unless the sites ask for more.
_PDE_CELLS = {1: (200, 20_000), 2: (40, 128), 3: (12, 24)}
# So many sites feel the ripple of the rational approximation. If that followed the length, a fit would
# move the length to tune the ripple; so it is laid out for a length that changes only with the meshes.
_MANY_SITES = 5000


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
        self._trial = fem().trace(model, geometry.trial_mesh(focus))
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
                region = box_round(focus)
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
        reach = 2 * float(np.abs(fem().stencil(self._trial)).max())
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
        if (
            not at_least
            and len(plan.focus) >= _MANY_SITES
            and any(each.may_be_fractional for each in self._trial.fields)
        ):
            steps = [
                np.log2(max(np.median(shape.length), plan.cell_size) / plan.cell_size) for shape in shapes
            ]
            plan = replace(plan, design_lengths=[plan.cell_size * 2 ** round(each) for each in steps])
        for field, shape in zip(self._trial.fields, shapes, strict=True):
            low, high = (each if 0 < each < np.inf else self._base.margin / 4 for each in shape.span)
            spans[field.is_added].append((max(low, floor), high))
        return plan.suited_to(spans[False], spans[True], self._sizes)
