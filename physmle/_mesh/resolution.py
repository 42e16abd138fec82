"""Chooses the cell size and the margin of the meshes that physmle builds.

Sites are the distinct places of the data, lengths are the fields' correlation lengths, and the margin is how
far a mesh reaches beyond the sites. A mesh starts with about one node for each site. Its cells are halved
while the shortest length spans too few of them, and its margin grows with the longest length. Sizes change in
big steps, so nearby parameter values share their meshes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._mesh import building, sphere
from physmle._mesh.geometry import Geometry
from physmle._mesh.plan import MeshPlan
from physmle._mesh.points import box_round, extent_of, grid_spacing, overhang, typical_spacing
from physmle._messages.errors import InputError, argument
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._numerics.globe import unsupported_on_sphere

_CELLS_PER_LENGTH = 8
# Neumann boundaries this many lengths away change the variance at the data by 0.1%.
_MARGIN_LENGTHS = 4
# The fewest and the most cells across a PDE's domain, by dimension. Many sites raise the upper limit.
_PDE_CELLS = {1: (200, 20_000), 2: (40, 128), 3: (12, 24)}
# A fractional power of the SPDE's operator is approximated by a rational function, whose error oscillates.
# With this many sites the likelihood is sensitive to that error. If the function followed the field's length,
# a fit would move the length to tune the error. So it is computed for a fixed "design length", which changes
# only with the meshes.
_MANY_SITES = 5000
# A mesh may always grow to this many nodes in order to reach the points of a prediction.
_PREDICTION_NODES = 400_000
# The widest margin, in cells.
_WIDEST_MARGIN = 2**18


@dataclass(frozen=True)
class MeshNeeds:
    """The properties of a model that bear on its meshes, whatever its parameter values are.

    Attributes:
        has_pde: The model solves a PDE.
        has_barriers: A field has barriers, which are tagged cells.
        stencil_reach: How far from a site the model's finite differences read.
        may_be_fractional: A field's smoothness may need a fractional power of the SPDE's operator.
    """

    has_pde: bool
    has_barriers: bool
    stencil_reach: float
    may_be_fractional: bool


@dataclass(frozen=True)
class FieldLengths:
    """The correlation lengths of one field, at some parameter values.

    Attributes:
        parameter: The name of the parameter that is the field's length, or None if no parameter is.
        median: The median length over the cells.
        shortest: The shortest length in any cell and direction.
        longest: The longest such length, with an allowance for the wider reach of a smooth field.
        lean: The anisotropy matrix's entry off the diagonal: positive if the long axis rises with x.
        is_added: The field is a further scale: one of another length that is added to a main field, as in a
            nested variogram. It gets a mesh of its own.
        nu: The field's smoothness.
    """

    parameter: str | None
    median: float
    shortest: float
    longest: float
    lean: float
    is_added: bool
    nu: float


def site_spacing(geometry: Geometry, sites: Array) -> float:
    """Returns the grid spacing of distinct sites, if they lie on a regular grid.

    Otherwise it returns the cell size of a supplied mesh near the sites, or else the starting cell size.
    """
    mesh = geometry.mesh or geometry.field_mesh
    return grid_spacing(sites) or (mesh.cell_size(sites) if mesh else _first_cell_size(geometry, sites))


class MeshPolicy:
    """Chooses the meshes for one set of distinct sites, as the fields' lengths change.

    Attributes:
        notices: Warnings about what was assumed, such as the domain of a PDE.
    """

    def __init__(self, geometry: Geometry, sites: Array, needs: MeshNeeds) -> None:
        self.notices: list[Notice] = []
        self._needs = needs
        self._node_counts: dict[tuple[float, float], float] = {}
        if needs.has_barriers and not (geometry.mesh or geometry.field_mesh):
            raise InputError(f"barriers are tagged cells of a mesh; give one with {argument('mesh')}")
        plan = self._plan_with_pde(geometry, sites) if needs.has_pde else _plan_without_pde(geometry, sites)
        margin = max(8 * plan.cell_size, 2 * needs.stencil_reach, extent_of(plan.focus) / 4)
        self._coarsest = replace(plan, margin=margin)

    def plan(self, fields: Sequence[FieldLengths], at_least: MeshPlan | None = None) -> MeshPlan:
        """Returns a plan whose cells resolve the fields' shortest length, with a margin for the longest.

        The same lengths give the same plan. With `at_least`, the result is no coarser or narrower than that
        plan, and is that very object if nothing needs to change.
        """
        plan = at_least or self._starting_plan(fields)
        if plan.field_mesh is not None or (plan.mesh is not None and not plan.has_pde):
            return plan
        length_ranges = [self._length_range(field) for field in fields]
        longest = max(
            length_range[1]
            for length_range, field in zip(length_ranges, fields, strict=True)
            if not field.is_added
        )
        adapted = replace(plan, margin=_grown_margin(plan, plan.margin, longest, plan.cell_size))
        adapted = self._refined_to_resolve(adapted, min(shortest for shortest, _ in length_ranges))
        added_ranges = [
            length_range for length_range, field in zip(length_ranges, fields, strict=True) if field.is_added
        ]
        adapted = replace(
            adapted,
            scales=[
                _scale_sizes(adapted, index, *length_range) for index, length_range in enumerate(added_ranges)
            ],
        )
        return plan if adapted.sizes == plan.sizes else adapted

    def _plan_with_pde(self, geometry: Geometry, sites: Array) -> MeshPlan:
        """Returns the coarsest plan for a model with a PDE, with a margin of zero.

        If no domain was supplied, it takes the box round the sites and adds a notice.
        """
        if geometry.spherical:
            raise unsupported_on_sphere()
        mesh = geometry.mesh
        region = geometry.region
        if mesh is None and region is None:
            region = box_round(sites)
            advice = f"give {argument('mesh')} or {argument('outline')} for another domain"
            self.notices.append(Notice(Code.DOMAIN, f"the domain is the box round the data; {advice}"))
        if geometry.cell_size:
            cell_size = geometry.cell_size
        elif mesh:
            cell_size = mesh.cell_size()
        else:
            assert region is not None
            dimension = sites.shape[1]
            fewest, most = _PDE_CELLS[dimension]
            most = max(most, 1.5 * len(sites) ** (1 / dimension))
            extent = extent_of(region)
            cell_size = float(np.clip(typical_spacing(sites), extent / most, extent / fewest))
        return MeshPlan(
            sites,
            cell_size,
            margin=0,
            settled=bool(mesh or geometry.cell_size),
            has_pde=True,
            region=region,
            mesh=mesh,
            field_mesh=geometry.field_mesh or (mesh if self._needs.has_barriers else None),
        )

    def _starting_plan(self, fields: Sequence[FieldLengths]) -> MeshPlan:
        """Returns the coarsest plan, with diagonals and design lengths that suit the fields."""
        plan = self._coarsest
        # Cut the squares along the anisotropy's long axis, since edges across it would cost much accuracy.
        if plan.focus.shape[1] == 2 and sum(field.lean for field in fields) > 0.1:
            plan = replace(plan, rising=True)
        if len(plan.focus) >= _MANY_SITES and self._needs.may_be_fractional:
            doublings = [np.log2(max(field.median, plan.cell_size) / plan.cell_size) for field in fields]
            plan = replace(plan, design_lengths=[plan.cell_size * 2 ** round(count) for count in doublings])
        return plan

    def _length_range(self, field: FieldLengths) -> tuple[float, float]:
        """Returns the shortest and the longest length of a field that the meshes should allow for."""
        coarsest = self._coarsest
        shortest, longest = (
            length if 0 < length < np.inf else coarsest.margin / 4
            for length in (field.shortest, field.longest)
        )
        # Many sites say little of a length far under their spacing, so the mesh need not chase one.
        return max(shortest, coarsest.cell_size if len(coarsest.focus) > 20 else 0), longest

    def _refined_to_resolve(self, plan: MeshPlan, length: float) -> MeshPlan:
        """Returns the plan with its cells halved until they resolve `length`, within a budget of nodes.

        A cell size that the user chose is kept.
        """
        while not plan.settled and plan.cell_size * _CELLS_PER_LENGTH > length:
            finer = replace(plan, cell_size=plan.cell_size / 2)
            budget = max(16_000, 3 * len(plan.focus))
            if 2 * plan.cell_size >= length:  # the cells hardly resolve the length at all
                budget *= 2
            if self._node_count(finer) > budget:
                break
            plan = finer
        return plan

    def _node_count(self, plan: MeshPlan) -> float:
        """Returns about how many nodes a plan has, or infinity if its margin is too wide to build."""
        key = (plan.cell_size, plan.margin)
        if key not in self._node_counts:
            is_buildable = plan.margin < _WIDEST_MARGIN * plan.cell_size
            self._node_counts[key] = plan.node_count() if is_buildable else np.inf
        return self._node_counts[key]


def for_prediction(plan: MeshPlan, targets: Array) -> tuple[MeshPlan, list[Notice]]:
    """Returns a plan whose graded mesh also covers the points `targets`, and a list of warnings.

    The mesh is made as fine at the targets as at the data. If that takes too many nodes, only its margin is
    widened, with a warning. A plan whose mesh is not graded is returned as it is.
    """
    if not plan.is_graded:
        return plan, []
    far_targets = targets[~building.is_fine_at(targets, plan.focus, plan.cell_size)]
    if not len(far_targets):
        return plan, []
    finer = replace(plan, focus=np.vstack([plan.focus, far_targets]))
    try:
        if finer.node_count() <= max(_PREDICTION_NODES, 4 * plan.node_count()):
            return finer, []
    except InputError:  # the mesh is too large even to count its nodes
        pass
    wider = replace(plan, margin=plan.margin + overhang(plan.focus, targets))
    if wider.margin > _WIDEST_MARGIN * plan.cell_size:
        raise InputError(
            "some points are hundreds of thousands of cells from the data; are they in the data's units?"
        )
    warning = (
        "the mesh is coarse at points far from the data, so standard deviations there are rough; "
        f"fit with a larger {argument('cell_size')} for a wide map"
    )
    return wider, [Notice(Code.MESH, warning)]


def for_extrapolation(plan: MeshPlan) -> tuple[MeshPlan, MeshPlan | None]:
    """Returns two plans for Richardson extrapolation in the cell size h.

    The first has the cell size of `plan`, and is shifted if need be so that its error falls regularly under
    refinement. The second is twice as coarse. It is None if a mesh was supplied, or if the sites lie on a
    grid whose spacing is an odd number of cells.

    At the nodes a mesh has too much variance at short wavelengths, and between them too little. With nodes at
    the sites of a grid, the error is therefore far from its h² law. A third of the way along an edge the two
    parts nearly balance, and a site stays at such a place when the cells are halved.
    """
    spacing = grid_spacing(plan.focus) if plan.is_graded else None
    if spacing is not None and _is_whole(spacing / plan.cell_size):
        # The mesh's lattice passes through the first point of the focus, so a new first point shifts it.
        origin = plan.focus[0] - np.eye(plan.focus.shape[1])[0] * plan.cell_size / 3
        plan = replace(plan, focus=np.vstack([origin, plan.focus]))
        if not _is_whole(spacing / plan.cell_size / 2):
            return plan, None
    return plan, coarser(plan)


def coarser(plan: MeshPlan) -> MeshPlan | None:
    """Returns the plan with cells of twice the size, or None if one of its meshes was supplied."""
    if plan.mesh is not None or plan.field_mesh is not None:
        return None
    scales = [(2 * cell_size, margin) for cell_size, margin in plan.scales]
    return replace(plan, cell_size=2 * plan.cell_size, scales=scales)


def _is_whole(number: float) -> bool:
    """Returns whether a number is within 0.02 of a positive whole number."""
    return number > 0.9 and abs(number - round(number)) < 0.02


def _first_cell_size(geometry: Geometry, sites: Array) -> float:
    """Returns the user's cell size, or else one that gives about one node for each site."""
    if geometry.cell_size:
        return geometry.cell_size
    return sphere.cell_size_for(len(sites)) if geometry.spherical else typical_spacing(sites)


def _plan_without_pde(geometry: Geometry, sites: Array) -> MeshPlan:
    """Returns the coarsest plan for a model without a PDE, with a margin of zero.

    The mesh is to be fine at the sites, and throughout an outline if one was supplied.
    """
    if geometry.mesh and geometry.cell_size:
        raise InputError(f"{argument('cell_size')} has no effect beside {argument('mesh')}")
    mesh = geometry.mesh or geometry.field_mesh
    cell_size = _first_cell_size(geometry, sites)
    focus = sites
    outline = geometry.region
    if outline is not None and len(outline) > 2:
        focus = np.vstack([sites, outline, building.fill(outline, max(cell_size, extent_of(outline) / 100))])
    if mesh and not geometry.cell_size:
        cell_size = mesh.cell_size(focus)
    return MeshPlan(
        focus,
        cell_size,
        margin=0,
        settled=bool(mesh or geometry.cell_size),
        mesh=mesh,
        field_mesh=geometry.field_mesh if geometry.mesh else None,
        spherical=geometry.spherical,
    )


def _grown_margin(plan: MeshPlan, margin: float, length: float, cell_size: float) -> float:
    """Returns `margin`, quadrupled until it spans `_MARGIN_LENGTHS` times `length`.

    The length is capped by the extent of the sites and by the cell size. On the globe the margin stays.
    """
    least_margin = _MARGIN_LENGTHS * min(length, 10 * extent_of(plan.focus), 2**13 * cell_size)
    while margin < least_margin and not plan.spherical:
        margin *= 4
    return margin


def _scale_sizes(plan: MeshPlan, index: int, shortest: float, longest: float) -> tuple[float, float]:
    """Returns the cell size and the margin of the mesh for further scale number `index`, counted from 0.

    `shortest` and `longest` are that scale's lengths. Sizes that the plan already has for it are never made
    coarser or narrower.
    """
    coarsest, margin = plan.scales[index] if plan.scales else (np.inf, plan.margin)
    doublings = np.log2(min(shortest, extent_of(plan.focus) / 2) / _CELLS_PER_LENGTH / plan.cell_size)
    cell_size = min(plan.cell_size * 2 ** max(int(doublings), 0), coarsest)
    return cell_size, _grown_margin(plan, margin, longest, cell_size)
