"""A description of a model's meshes, from which they can be built again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physmle._mesh import building, sphere
from physmle._mesh.mesh import MAX_NODES, MeshSource, refine
from physmle._mesh.mesh_file import GivenMesh
from physmle._mesh.points import overhang
from physmle._numerics.arrays import Array


class Meshes(NamedTuple):
    """The meshes of one model.

    Attributes:
        model: The mesh of the outputs and of any PDE.
        fields: The mesh of the random fields, or None if they use the model's.
        scales: A mesh for each further scale, which is a field of another length added to the first.
    """

    model: MeshSource
    fields: MeshSource | None
    scales: list[MeshSource]

    @property
    def node_count(self) -> int:
        """The number of nodes of the largest mesh."""
        return max(mesh.node_count for mesh in (self.model, self.fields, *self.scales) if mesh)


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """The supplied meshes of a model, and the sizes from which its other meshes are built.

    A graded mesh has fine cells near some points, and cells that grow with the distance from them.

    Attributes:
        focus: The points near which a graded mesh is fine: the data's distinct sites, and any added to them.
            The lattice of the finest nodes passes through the first.
        cell_size: The size of the cells at the focus, or throughout a PDE's mesh.
        margin: How far a graded mesh reaches beyond its focus.
        settled: The user chose the cell size or the mesh, so the cell size is not adapted.
        has_pde: The model solves a PDE, so the fields get a mesh of their own round the model's.
        region: The two corners or the outline of a PDE's domain, if its mesh is to be built.
        mesh: The model's mesh, if it was supplied.
        field_mesh: The fields' mesh, if it was supplied.
        scales: The cell size and the margin for each further scale of a field, if those meshes are built.
        design_lengths: For each field, the fixed length for which the rational approximation of its
            fractional SPDE is computed. If empty, it is computed for the field's current length.
        rising: The squares of graded meshes are cut along the diagonal that rises with x.
        spherical: The meshes cover the globe.
        halved: Each mesh is refined once after it is built, to check the discretisation error.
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
        """The numbers in which two plans for the same model and data can differ."""
        return (
            self.cell_size,
            self.margin,
            self.rising,
            *self.design_lengths,
            *(size for pair in self.scales for size in pair),
        )

    def build(self) -> Meshes:
        """Builds the meshes that were not supplied, and returns all of the model's meshes.

        The mesh of a box, and a graded mesh in one or three dimensions, take no time or memory until they are
        used.
        """
        mesh: MeshSource
        if self.mesh is not None:
            mesh = self.mesh
        elif self.region is None:
            mesh = self._mesh_round(self.focus, self.cell_size, self.margin)
        else:
            mesh = building.in_region(self.region, self.cell_size)
        fields: MeshSource | None = self.field_mesh
        support = mesh.support  # its nodes, or at least points with the same bounding box
        fine_points = support if self.has_pde else self.focus
        exceeds_one_rank = self.has_pde and mesh.node_count > MAX_NODES
        if fields is None and self.has_pde:
            fields = self._mesh_round(fine_points, self.cell_size, self.margin, exceeds_one_rank)
        least_margin = overhang(fine_points, support) + self.cell_size
        scales = [
            self._mesh_round(fine_points, cell_size, max(margin, least_margin), exceeds_one_rank)
            for cell_size, margin in self.scales
        ]
        return Meshes(
            model=self._halved_if_planned(mesh),
            fields=self._halved_if_planned(fields) if fields else None,
            scales=[self._halved_if_planned(scale_mesh) for scale_mesh in scales],
        )

    def refined(self) -> "MeshPlan":
        """Returns the plan with `halved` set. A plan that is already halved is not refined further."""
        return replace(self, halved=True)

    def node_count(self) -> float:
        """Estimates the number of nodes without building a mesh. It ignores `halved` and `scales`."""
        if self.spherical:
            return sphere.node_count(self.cell_size)
        if self.mesh is not None:  # only the fields' mesh is built, round this one
            fine_points = self.mesh.support
            return self.mesh.node_count + building.graded_size(
                fine_points, fine_points[0], self.cell_size, self.margin
            )
        if self.region is not None:
            return float(np.prod(np.ptp(self.region, axis=0) / self.cell_size + 1))
        return building.graded_size(self.focus, self.focus[0], self.cell_size, self.margin)

    def _mesh_round(
        self, points: Array, cell_size: float, margin: float, exceeds_one_rank: bool = False
    ) -> MeshSource:
        """Returns a graded mesh that is fine at `points`, or a uniform one if the plan covers the globe.

        If the model's mesh is too large for one rank, or is not in two dimensions, the result is a tensor
        grid, which can be built in parts.
        """
        if self.spherical:
            return sphere.globe(cell_size)
        if exceeds_one_rank or points.shape[1] != 2:
            return building.graded_tensor(points, points[0], cell_size, margin)
        # A reflection in y turns the falling diagonals into rising ones.
        mirror = np.array([1, -1] if self.rising else 1)
        mesh = building.graded(mirror * points, mirror * points[0], cell_size, margin)
        return replace(mesh, points=mirror * mesh.points)

    def _halved_if_planned(self, mesh: MeshSource) -> MeshSource:
        """Returns the mesh refined once if the plan is `halved`, and otherwise the mesh itself."""
        if not self.halved:
            return mesh
        return sphere.on_globe(refine(mesh.whole())) if self.spherical else mesh.refined()
