"""Decides how fine and how wide the meshes that physmle builds must be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from physmle._arrays import Array
from physmle._mesh import building, sphere
from physmle._mesh.mesh import Mesh, refine

_CELLS_PER_LENGTH = 8
# Neumann boundaries this many lengths away change the variance at the data by 0.1%.
_MARGIN_LENGTHS = 4

# The shortest and the longest length of a field.
Span = tuple[float, float]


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
        scales: The cell size and the margin for each further scale of a field, if those meshes are built.
        design_lengths: For each field, the length for which its rational approximation is laid out.
            Without them it follows the length itself.
        rising: The squares of graded meshes are cut along the diagonal that rises with x.
        spherical: The meshes cover the globe.
        halved: Each mesh is refined once, to check it.
    """

    focus: Array
    cell_size: float
    margin: float
    settled: bool
    has_pde: bool = False
    region: Array | None = None
    mesh: Mesh | None = None
    field_mesh: Mesh | None = None
    scales: Sequence[Sequence[float]] = ()
    design_lengths: Sequence[float] = ()
    rising: bool = False
    spherical: bool = False
    halved: bool = False

    @property
    def is_graded(self) -> bool:
        """Whether the model's own mesh is a graded one, which can grow to hold new points."""
        return self.mesh is None and self.region is None and not self.spherical

    @property
    def sizes(self) -> tuple[float, ...]:
        """What tells the plans for one problem apart."""
        return (
            self.cell_size,
            self.margin,
            self.rising,
            *self.design_lengths,
            *(size for pair in self.scales for size in pair),
        )

    def build(self) -> tuple[Mesh, Mesh | None, list[Mesh]]:
        """The model's mesh, the fields' if that is another, and those of the further scales."""
        if self.mesh is not None:
            mesh = self.mesh
        elif self.region is None:
            mesh = self._round(self.focus, self.cell_size, self.margin)
        elif len(self.region) == 2:
            mesh = building.box(self.region[0], self.region[1], self.cell_size)
        else:
            mesh = building.polygon(self.region, self.cell_size)
        fields, inner = self.field_mesh, mesh.points if self.has_pde else self.focus
        if fields is None and self.has_pde:
            fields = self._round(inner, self.cell_size, self.margin)
        overhang = _beyond(inner, mesh.points) + self.cell_size
        scales = [self._round(inner, cell_size, max(margin, overhang)) for cell_size, margin in self.scales]
        return self._finished(mesh), fields and self._finished(fields), list(map(self._finished, scales))

    def suited_to(
        self, spans: Sequence[Span], further: Sequence[Span], counts: dict[Any, float]
    ) -> "MeshPlan":
        """This plan, or a wider and finer one, for fields and further scales with these lengths.

        `counts` remembers numbers of nodes.
        """
        if self.field_mesh is not None or (self.mesh is not None and not self.has_pde):
            return self
        shortest = min(low for low, _ in [*spans, *further])
        plan = replace(self, margin=self._margin(self.margin, max(high for _, high in spans), self.cell_size))
        while not self.settled and plan.cell_size * _CELLS_PER_LENGTH > shortest:
            finer = replace(plan, cell_size=plan.cell_size / 2)
            # More nodes are worth their cost where the cells hardly resolve the length at all.
            budget = max(16_000, 3 * len(self.focus)) * (1 if 2 * plan.cell_size < shortest else 2)
            if (key := (finer.cell_size, finer.margin)) not in counts:
                counts[key] = finer.size() if finer.margin < 2**18 * finer.cell_size else np.inf
            if counts[key] > budget:
                break
            plan = finer
        scales = []
        for index, (low, high) in enumerate(further):
            coarsest, margin = self.scales[index] if self.scales else (np.inf, plan.margin)
            steps = np.log2(min(low, extent_of(self.focus) / 2) / _CELLS_PER_LENGTH / plan.cell_size)
            cell_size = min(plan.cell_size * 2 ** max(int(steps), 0), coarsest)
            scales.append((cell_size, self._margin(margin, high, cell_size)))
        plan = replace(plan, scales=scales)
        return self if plan.sizes == self.sizes else plan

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
        return replace(self, margin=self.margin + _beyond(self.focus, targets))

    def refined(self) -> "MeshPlan":
        """With all cells halved."""
        return replace(self, halved=True)

    def size(self) -> float:
        """About how many nodes a built mesh has."""
        if self.spherical:
            return sphere.node_count(self.cell_size)
        if self.region is not None:
            return float(np.prod(np.ptp(self.region, axis=0) / self.cell_size + 1))
        return building.graded_size(self.focus, self.focus[0], self.cell_size, self.margin)

    def _margin(self, margin: float, length: float, cell_size: float) -> float:
        wanted = _MARGIN_LENGTHS * min(length, 10 * extent_of(self.focus), 2**13 * cell_size)
        while margin < wanted and not self.spherical:
            margin *= 4
        return margin

    def _round(self, points: Array, cell_size: float, margin: float) -> Mesh:
        if self.spherical:
            return sphere.globe(cell_size)
        mirror = np.array([1, -1] if self.rising else 1)
        mesh = building.graded(mirror * points, mirror * points[0], cell_size, margin)
        return replace(mesh, points=mirror * mesh.points)

    def _finished(self, mesh: Mesh) -> Mesh:
        if not self.halved:
            return mesh
        return sphere.on_globe(refine(mesh)) if self.spherical else refine(mesh)


def _beyond(inner: Array, points: Array) -> float:
    """How far some points reach outside the box round others."""
    return max(float(np.maximum(inner.min(axis=0) - points, points - inner.max(axis=0)).max()), 0.0)
