"""A description of a model's meshes, from which they can be built again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physmle._arrays import Array
from physmle._mesh import building, sphere
from physmle._mesh.mesh import MAX_NODES, MeshSource, refine
from physmle._mesh.mesh_file import GivenMesh
from physmle._mesh.points import overhang


class Meshes(NamedTuple):
    """The model's mesh, the fields' if that is another, and those of the further scales."""

    model: MeshSource
    fields: MeshSource | None
    scales: list[MeshSource]

    @property
    def node_count(self) -> int:
        """Of the largest."""
        return max(mesh.node_count for mesh in (self.model, self.fields, *self.scales) if mesh)


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """A model's meshes, given or still to be built.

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
    mesh: GivenMesh | None = None
    field_mesh: GivenMesh | None = None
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

    def build(self) -> Meshes:
        """A box, and a graded mesh outside the plane, take no time or memory until they are used."""
        mesh: MeshSource
        if self.mesh is not None:
            mesh = self.mesh
        elif self.region is None:
            mesh = self._mesh_round(self.focus, self.cell_size, self.margin)
        else:
            mesh = building.in_region(self.region, self.cell_size)
        fields: MeshSource | None = self.field_mesh
        support = mesh.support
        inner = support if self.has_pde else self.focus
        is_huge = self.has_pde and mesh.node_count > MAX_NODES
        if fields is None and self.has_pde:
            fields = self._mesh_round(inner, self.cell_size, self.margin, is_huge)
        least_margin = overhang(inner, support) + self.cell_size
        scales = [
            self._mesh_round(inner, cell_size, max(margin, least_margin), is_huge)
            for cell_size, margin in self.scales
        ]
        return Meshes(
            self._finished(mesh), fields and self._finished(fields), list(map(self._finished, scales))
        )

    def refined(self) -> "MeshPlan":
        """With all cells halved."""
        return replace(self, halved=True)

    def node_count(self) -> float:
        """About how many nodes a built mesh has."""
        if self.spherical:
            return sphere.node_count(self.cell_size)
        if self.mesh is not None:  # only the fields' mesh is built, round this one
            inner = self.mesh.support
            return self.mesh.node_count + building.graded_size(inner, inner[0], self.cell_size, self.margin)
        if self.region is not None:
            return float(np.prod(np.ptp(self.region, axis=0) / self.cell_size + 1))
        return building.graded_size(self.focus, self.focus[0], self.cell_size, self.margin)

    def _mesh_round(
        self, points: Array, cell_size: float, margin: float, is_huge: bool = False
    ) -> MeshSource:
        if self.spherical:
            return sphere.globe(cell_size)
        if is_huge or points.shape[1] != 2:
            return building.graded_tensor(points, points[0], cell_size, margin)
        mirror = np.array([1, -1] if self.rising else 1)
        mesh = building.graded(mirror * points, mirror * points[0], cell_size, margin)
        return replace(mesh, points=mirror * mesh.points)

    def _finished(self, mesh: MeshSource) -> MeshSource:
        if not self.halved:
            return mesh
        return sphere.on_globe(refine(mesh.whole())) if self.spherical else mesh.refined()
