"""The geometry that the user or the model supplied: mesh files, a box, an outline or a cell size."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from physmle._io.geo.projection import Frame
from physmle._mesh import building, sphere
from physmle._mesh.mesh import Mesh
from physmle._mesh.mesh_file import GivenMesh, MeshFile
from physmle._mesh.points import box_round, extent_of
from physmle._mesh.reading import open_mesh
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array
from physmle._numerics.globe import unsupported_on_sphere


@dataclass(frozen=True)
class Geometry:
    """A model's domain and meshes, as far as they were supplied. What was not supplied is None.

    Attributes:
        mesh: The model's mesh.
        field_mesh: The mesh of the random fields.
        region: The two corners of a box, or the vertices of an outline.
        cell_size: The cell size of the meshes that are built.
        is_users: Any `mesh` or `region` came from the user, and so is in the data's coordinates. One that
            the model declared is already in the model's plane.
        spherical: The model is solved on the whole globe.
    """

    mesh: GivenMesh | None = None
    field_mesh: GivenMesh | None = None
    region: Array | None = None
    cell_size: float | None = None
    is_users: bool = False
    spherical: bool = False

    @property
    def dimension(self) -> int | None:
        """The dimension of the supplied meshes or region, or None if there is neither."""
        mesh = self.mesh or self.field_mesh
        if mesh:
            return mesh.dimension
        return None if self.region is None else self.region.shape[1]

    def in_plane(self, frame: Frame) -> "Geometry":
        """Returns the geometry with the user's longitudes and latitudes projected as the data are.

        If the frame is the whole globe, nothing is projected, and the result is marked `spherical`.
        """
        if not frame.geographic:
            return self
        if frame.spherical:
            if self.dimension:
                raise unsupported_on_sphere()
            return replace(self, spherical=True)
        projected = self
        if self.field_mesh:
            projected = replace(projected, field_mesh=_projected_mesh(self.field_mesh, frame))
        if self.is_users and self.mesh:
            projected = replace(projected, mesh=_projected_mesh(self.mesh, frame))
        if self.is_users and self.region is not None:
            projected = replace(projected, region=_projected(self.region, frame))
        return projected

    def trial_mesh(self, points: Array) -> Mesh:
        """Returns a small mesh on which to run the model, only to learn its structure.

        If no mesh or region was supplied, it covers the box round `points`, or else the globe.
        """
        if self.mesh:
            return self.mesh.sample()
        if self.spherical:
            return sphere.globe(sphere.cell_size_for(1))
        region = box_round(points) if self.region is None else self.region
        return replace(building.in_region(region, extent_of(region) / 4).whole(), is_sample=True)


def given_geometry(
    *,
    mesh: str | PathLike[str] | None,
    field_mesh: str | PathLike[str] | None,
    outline: Array | None,
    cell_size: float | None,
    domain: Array | Path | None,
) -> Geometry:
    """Opens the user's mesh files, and returns them with the other arguments as a `Geometry`.

    `domain` is the model's box or mesh file. It counts only if the user gave no mesh and no outline.
    """
    if mesh is not None and outline is not None:
        raise InputError(f"give {argument('mesh')} or {argument('outline')}, not both")
    geometry = Geometry(
        mesh=None if mesh is None else open_mesh(Path(mesh)),
        region=outline,
        cell_size=cell_size,
        is_users=True,
    )
    if geometry.dimension is None and isinstance(domain, Path):
        geometry = replace(geometry, mesh=open_mesh(domain), is_users=False)
    elif geometry.dimension is None and isinstance(domain, np.ndarray):
        geometry = replace(geometry, region=domain, is_users=False)
    if field_mesh is None:
        return geometry
    opened_field_mesh = open_mesh(Path(field_mesh))
    if geometry.mesh and cell_size:
        raise InputError(f"{argument('cell_size')} has no effect when both meshes are given")
    if geometry.dimension not in (None, opened_field_mesh.dimension):
        raise InputError("the fields' mesh and the model's differ in dimension")
    return replace(geometry, field_mesh=opened_field_mesh)


def _projected_mesh(mesh: GivenMesh, frame: Frame) -> GivenMesh:
    """Returns a mesh in longitude and latitude projected to the plane. A `MeshFile` projects as it reads."""
    points = _projected(mesh.support, frame)
    return replace(mesh, frame=frame) if isinstance(mesh, MeshFile) else replace(mesh, points=points)


def _projected(points: Array, frame: Frame) -> Array:
    """Projects longitudes and latitudes to the plane. Raises an InputError if the points cannot be such."""
    if points.shape[1] < 2 or np.abs(points[:, 1]).max() > 90:
        raise InputError(
            "the data are in longitude and latitude, so the mesh or outline must be too; "
            f"or add {argument('planar', True)}"
        )
    return frame.to_plane(points)
