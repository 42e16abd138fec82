"""Decides how fine and how wide the meshes that physmle builds must be."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from physmle._arrays import Array
from physmle._mesh import building
from physmle._mesh.mesh import Mesh, refine

_CELLS_PER_LENGTH = 8
# Neumann boundaries this many lengths away change the variance at the data by 0.1%.
_MARGIN_LENGTHS = 4


def extent_of(points: Array) -> float:
    return float(np.ptp(points, axis=0).max()) or 1.0


def grid_spacing(points: Array) -> float | None:
    """The least spacing of the regular grid that distinct points lie on, perhaps with gaps; or None."""
    steps, nodes = [], 1.0
    for axis in points.T:
        gaps = np.diff(np.unique(axis))
        gaps = gaps[gaps > 1e-6 * extent_of(points)]
        if len(gaps):
            multiples = np.round(gaps / gaps.min())
            # The slack admits coordinates that were stored in single precision or few digits.
            if np.abs(gaps / gaps.min() / multiples - 1).max() > 0.02:
                return None
            steps.append(gaps.sum() / multiples.sum())
            nodes *= multiples.sum() + 1
    return float(min(steps)) if len(points) > 3 and steps and nodes <= 8 * len(points) else None


def natural_cell_size(points: Array) -> float:
    """About one node for each distinct point, where the points are."""
    if spacing := grid_spacing(points):
        return spacing
    if len(points) == 1:
        return 1.0
    # The fourth neighbour, so that pairs of nearly equal sites do not decide.
    count, dimension = min(4, len(points) - 1), points.shape[1]
    distance = float(np.median(KDTree(points).query(points[:: len(points) // 20000 + 1], [count + 1])[0]))
    ball = (2, np.pi, 4 * np.pi / 3)[dimension - 1]
    even = extent_of(points) / len(points) ** (1 / dimension)
    return float(np.clip(distance * (ball / count) ** (1 / dimension), even / 8, even))


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """A model's meshes, given or still to be built.

    Sizes move in big steps, so nearby lengths share them.

    Attributes:
        focus: The distinct sites, where a graded mesh is fine.
        cell_size: There, or in a PDE's mesh.
        margin: How far a graded mesh reaches beyond its focus.
        settled: The user chose the cell size or the mesh, so it stays.
        has_pde: The fields get a mesh of their own, round the model's.
        region: The two corners or the outline of a PDE's domain, if its mesh is to be built.
        mesh: The model's mesh, if it is given.
        field_mesh: The fields' mesh, if it is given.
    """

    focus: Array
    cell_size: float
    margin: float
    settled: bool
    has_pde: bool = False
    region: Array | None = None
    mesh: Mesh | None = None
    field_mesh: Mesh | None = None

    @property
    def is_graded(self) -> bool:
        """Whether the model's own mesh is a graded one, which can grow to hold new points."""
        return self.mesh is None and self.region is None

    def build(self) -> tuple[Mesh, Mesh | None]:
        """The model's mesh, and the fields' if that is another."""
        if self.mesh is not None:
            mesh = self.mesh
        elif self.region is None:
            mesh = self._graded(self.focus)
        elif len(self.region) == 2:
            mesh = building.box(self.region[0], self.region[1], self.cell_size)
        else:
            mesh = building.polygon(self.region, self.cell_size)
        if self.field_mesh is None and self.has_pde:
            return mesh, self._graded(mesh.points)
        return mesh, self.field_mesh

    def suited_to(
        self, shortest: float, longest: float, sizes: dict[tuple[float, float], float]
    ) -> "MeshPlan":
        """This plan, or a wider and finer one, for fields with these lengths.

        `sizes` remembers node counts.
        """
        plan = self
        if self.field_mesh is not None or (self.mesh is not None and not self.has_pde):
            return self
        while plan.margin < _MARGIN_LENGTHS * min(
            longest, 10 * extent_of(self.focus), 2**13 * self.cell_size
        ):
            plan = replace(plan, margin=4 * plan.margin)
        while not self.settled and plan.cell_size * _CELLS_PER_LENGTH > shortest:
            finer = replace(plan, cell_size=plan.cell_size / 2)
            # More nodes are worth their cost where the cells hardly resolve the length at all.
            budget = max(16_000, 3 * len(self.focus)) * (1 if 2 * plan.cell_size < shortest else 2)
            if (key := (finer.cell_size, finer.margin)) not in sizes:
                sizes[key] = finer.size() if finer.margin < 2**18 * finer.cell_size else np.inf
            if sizes[key] > budget:
                break
            plan = finer
        return plan

    def including(self, targets: Array) -> "MeshPlan":
        """A graded plan that is also fine at those targets that lie away from its focus."""
        away = (
            targets[~building.is_fine_at(targets, self.focus, self.cell_size)]
            if self.is_graded
            else targets[:0]
        )
        return replace(self, focus=np.vstack([self.focus, away])) if len(away) else self

    def reaching(self, targets: Array) -> "MeshPlan":
        """A graded plan whose margin holds the targets, however coarse it is there."""
        beyond = np.maximum(self.focus.min(axis=0) - targets, targets - self.focus.max(axis=0)).max()
        return replace(self, margin=self.margin + max(beyond, 0))

    def refined(self) -> "MeshPlan":
        """With all cells halved."""
        mesh, fields = self.build()
        return replace(
            self, mesh=refine(mesh), field_mesh=fields and refine(fields), cell_size=self.cell_size / 2
        )

    def _graded(self, points: Array) -> Mesh:
        return building.graded(points, points[0], self.cell_size, self.margin)

    def size(self) -> float:
        """About how many nodes a built mesh has."""
        if self.region is not None:
            return float(np.prod(np.ptp(self.region, axis=0) / self.cell_size + 1))
        return building.graded_size(self.focus, self.focus[0], self.cell_size, self.margin)
