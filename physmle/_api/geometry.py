"""What the user or the model said of the meshes: files, a domain, an outline, a cell size."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from physmle._api.settings import Settings
from physmle._arrays import Array
from physmle._errors import InputError
from physmle._io import extraction
from physmle._io.data import read
from physmle._io.frame import Frame
from physmle._mesh import building, sphere
from physmle._mesh.mesh import Mesh
from physmle._mesh.plan import extent_of, grid_spacing, natural_cell_size
from physmle._mesh.reading import read_mesh
from physmle._model.base import Model, Plugin, plugin_code
from physmle._model.registry import source_file


@dataclass(frozen=True)
class Geometry:
    """A model's domain and meshes, as far as they are given.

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
        region = box_round(points) if self.region is None else self.region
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


def box_round(points: Array) -> Array:
    padding = np.where(np.ptp(points, axis=0) > 0, 0, extent_of(points) / 2)
    return np.array([points.min(axis=0) - padding, points.max(axis=0) + padding])
