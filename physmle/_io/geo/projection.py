"""Converts between the user's coordinates and the plane, or sphere, on which the model is defined."""

import contextlib
import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj

from physmle._io.parsing import units
from physmle._numerics.arrays import Array
from physmle._numerics.globe import EARTH_RADIUS, unsupported_on_sphere

_WIDEST_DEGREES = 80
_WGS84 = pyproj.CRS("OGC:CRS84")
# Attributes in which programs define a grid mapping, beside those of the CF conventions.
_OTHER_DEFINITIONS = ("proj4", "proj4_params", "proj4text", "proj4string", "epsg_code")


@dataclass(frozen=True)
class Frame:
    """The map from the user's coordinates to the model's plane. By default it is the identity.

    Attributes:
        projection: A PROJ string, from longitude and latitude to the plane; or None.
        geographic: The user's coordinates are longitude and latitude. Otherwise the projection only tells
            where north is.
        unit: The length of the plane's unit, in the projection's units.
        turned: The measured vectors are eastward and northward, and must be turned to the plane's axes.
        spherical: The sites are too far apart for a projection, so the model's points lie on the globe, with
            three coordinates in km from its centre.
        scales: For each coordinate, the factor that brings it to the plane's unit; empty if none is needed.
    """

    projection: str | None = None
    geographic: bool = False
    unit: float = 1.0
    turned: bool = False
    spherical: bool = False
    scales: Sequence[float] = ()

    @property
    def turns_vectors(self) -> bool:
        """Whether the user's vectors point east and north, and so differ from those in the plane."""
        return self.turned or (self.geographic and not self.spherical)

    def axis_names(self, coords: list[str]) -> list[str]:
        """Returns the names of the model's coordinates, given those of the user's coordinate columns."""
        if self.spherical:
            return ["x_km", "y_km", "z_km"]
        return ["east_km", "north_km", *coords[2:]] if self.geographic else coords

    def to_plane(self, coordinates: Array) -> Array:
        """Returns the model's points for the user's coordinates. Both have a row for each point."""
        if len(self.scales):
            coordinates = coordinates * np.array(self.scales)
        if not self.geographic:
            return coordinates
        if self.spherical:
            return EARTH_RADIUS * _unit_vectors(coordinates).T
        longitude = (coordinates[:, 0] + 180) % 360 - 180
        return np.column_stack(
            [*pyproj.Proj(self.projection)(longitude, coordinates[:, 1]), coordinates[:, 2:]]
        )

    def from_plane(self, points: Array, like: Array) -> Array:
        """Returns the user's coordinates of the model's points.

        Longitudes come within 180° of the mean of those in `like`, which holds some of the user's
        coordinates.
        """
        if len(self.scales):
            points = points / np.array(self.scales)
        if not self.geographic:
            return points
        if self.spherical:
            x, y, z = points.T
            longitude = np.degrees(np.arctan2(y, x))
            latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
            points = points[:, :2]
        else:
            longitude, latitude = self._longitude_latitude(points)
        middle = np.mean(unwrapped(like[:, 0]))
        return np.column_stack([(longitude - middle + 180) % 360 + middle - 180, latitude, points[:, 2:]])

    def rotations(self, points: Array) -> Array:
        """Returns the rotations from eastward and northward components to the plane's, shape (n, 2, 2).

        There is one for each of the n `points` of the plane.
        """
        longitude, latitude = self._longitude_latitude(points)
        project = pyproj.Proj(self.projection)
        ends = [np.array(project(longitude, np.clip(latitude + step, -90, 90))) for step in (1e-4, -1e-4)]
        east, north = (ends[0] - ends[1]) / np.hypot(*(ends[0] - ends[1]))
        return np.array([[north, east], [-east, north]]).transpose(2, 0, 1)

    def _longitude_latitude(self, points: Array) -> tuple[Array, Array]:
        """Returns the longitudes and the latitudes of points of the plane."""
        return pyproj.Proj(self.projection)(points[:, 0] * self.unit, points[:, 1] * self.unit, inverse=True)


def unwrapped(longitude: Array) -> Array:
    """Returns longitudes without a jump at the date line or at 0: the jump moves to their widest gap."""
    ordered = np.unique(longitude % 360)
    start = ordered[(np.argmax(np.diff(ordered, append=ordered[0] + 360)) + 1) % len(ordered)]
    shifted = (longitude - start) % 360 + start
    return longitude if np.ptp(longitude) <= np.ptp(shifted) + 1e-9 else shifted - 360 * (start > 180)


def geographic_frame(coordinates: Array) -> tuple[Frame, list[str]]:
    """Returns the frame for sites given by longitude and latitude, and a warning if it distorts much.

    The plane is stereographic, in km, and touches the globe at the sites' middle. It keeps angles, so an
    isotropic field stays isotropic and a vector only needs turning. Sites that are too far apart for it stay
    on the sphere. The warning comes in a list, which is empty if there is none.
    """
    directions = _unit_vectors(coordinates)
    x, y, z = middle = directions.mean(axis=1)
    widest = np.degrees(
        np.arccos(np.clip((middle @ directions).min() / (np.linalg.norm(middle) or 1), -1, 1))
    )
    if widest > _WIDEST_DEGREES:
        if coordinates.shape[1] > 2:
            raise unsupported_on_sphere()
        return Frame(geographic=True, spherical=True), []
    origin = (
        f"+lon_0={np.degrees(np.arctan2(y, x)):.2f} +lat_0={np.degrees(np.arctan2(z, np.hypot(x, y))):.2f}"
    )
    stretch = np.tan(np.radians(widest / 2)) ** 2
    notes = [f"the map projection stretches distances by up to {stretch:.0%} at the farthest sites"]
    frame = Frame(f"+proj=stere {origin} +ellps=WGS84 +units=km", geographic=True)
    return frame, notes if stretch > 0.1 else []


def _unit_vectors(coordinates: Array) -> Array:
    """Returns the points on the unit sphere, shape (3, n), for n rows of longitude and latitude."""
    longitude, latitude = np.radians(coordinates[:, :2].T)
    return np.array(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def mapped_frame(grid_mapping: Mapping[str, Any], unit: str) -> Frame | None:
    """Returns a frame that turns eastward and northward vectors to the axes of a CF grid mapping.

    `unit` is that of the projected coordinates; "" means the projection's unit. Returns None if the mapping
    is no projection that PROJ understands, or if `unit` is no length.
    """
    crs = reference_system(grid_mapping)
    if crs is None or not crs.is_projected:
        return None
    metres = units.metres_in(unit) if unit else crs.axis_info[0].unit_conversion_factor
    if metres is None:
        return None
    return Frame(pyproj.Proj(crs, preserve_units=False).srs, unit=metres, turned=True)


@dataclass(frozen=True)
class ReferenceSystem:
    """The coordinate reference system and the unit of the first two coordinates of some points.

    Attributes:
        crs: Their coordinate reference system; None if it is not known.
        unit: Their unit, unless they are degrees; it may be empty.
    """

    crs: pyproj.CRS | None
    unit: str = ""

    @classmethod
    def of(cls, is_geographic: bool, grid_mapping: Mapping[str, Any], unit: str) -> "ReferenceSystem":
        """Returns the system of a CF grid mapping, or that of its longitudes and latitudes.

        Those are on WGS 84, unless the mapping names another datum.
        """
        crs = reference_system(grid_mapping)
        if is_geographic:
            return cls(_named_datum(crs) or _WGS84)
        return cls(crs if crs and (crs.is_projected or crs.is_derived) else None, unit)

    @property
    def scale(self) -> float:
        """The factor from `unit`, or from degrees, to the unit of `crs`."""
        if self.crs is not None and self.crs.is_geographic:
            return 1 / degrees_in_unit(self.crs)
        metres = units.metres_in(self.unit)
        if self.crs is None or metres is None:
            return 1.0
        return metres / self.crs.axis_info[0].unit_conversion_factor

    def can_reproject(self, target: "ReferenceSystem") -> bool:
        """Whether this reference system and the target are both known, and differ."""
        return self.crs is not None and target.crs is not None and not self.crs.equals(target.crs)

    def reprojected(self, points: Array, target: "ReferenceSystem") -> Array:
        """Returns points, shape (n, 2), in the target's system and unit; infinite if they have no image."""
        transformer = _transformer(self.crs, target.crs)
        return np.column_stack(transformer.transform(*(self.scale * points.T))) / target.scale


@functools.lru_cache(maxsize=16)
def _transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def reference_system(grid_mapping: Mapping[str, Any]) -> pyproj.CRS | None:
    """Returns the coordinate reference system of a CF grid mapping, or None if PROJ cannot read one."""
    return (
        _reference_system(json.dumps(plain_attributes(grid_mapping), default=str)) if grid_mapping else None
    )


@functools.lru_cache(maxsize=32)
def _reference_system(as_json: str) -> pyproj.CRS | None:
    """Returns the system of a grid mapping in JSON. It is cached, since pyproj may search its database."""
    attributes = json.loads(as_json)
    unreadable = (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError)
    with contextlib.suppress(*unreadable):
        return pyproj.CRS.from_cf(_as_pyproj_expects(attributes))
    for key in _OTHER_DEFINITIONS:
        with contextlib.suppress(*unreadable):
            return pyproj.CRS.from_user_input(attributes[key])
    return None


def _as_pyproj_expects(attributes: dict[str, Any]) -> dict[str, Any]:
    """Returns a grid mapping without the forms that pyproj misreads."""
    attributes = dict(attributes)
    parallel = attributes.get("standard_parallel", [])
    is_tangent_cone = (
        attributes.get("grid_mapping_name") == "lambert_conformal_conic" and np.size(parallel) == 1
    )
    if is_tangent_cone and attributes.get("latitude_of_projection_origin", parallel) != parallel:
        attributes["standard_parallel"] = [parallel, parallel]  # with one, pyproj ignores the origin
    if float(attributes.get("earth_radius", np.inf)) < 1e4:  # THREDDS has given it in km
        attributes["earth_radius"] = 1000 * float(attributes["earth_radius"])
    return attributes


def _named_datum(crs: pyproj.CRS | None) -> pyproj.CRS | None:
    """Returns the system of a CRS's longitudes and latitudes, or None if nothing tells it from WGS 84."""
    if crs is None or crs.geodetic_crs is None:
        return None
    if crs.is_bound:  # it has a shift of its own to WGS 84
        return pyproj.crs.BoundCRS(crs.geodetic_crs, crs.target_crs, crs.coordinate_operation)
    geodetic = crs.source_crs if crs.is_geographic and crs.is_derived else crs.geodetic_crs
    assert geodetic is not None and geodetic.datum is not None
    name = geodetic.datum.name.lower()
    is_shifted = geodetic.prime_meridian is not None and geodetic.prime_meridian.longitude != 0
    is_unnamed = name.startswith(
        ("unknown", "undefined", "unnamed", "not specified", "world geodetic system 1984")
    )
    return None if is_unnamed and not is_shifted else geodetic.to_2d()


def datum_mapping(grid_mapping: Mapping[str, Any] | None) -> dict[str, Any]:
    """Returns the grid mapping of the longitudes and latitudes that go with another; empty if that is."""
    if reference_system(grid_mapping or {}) is None:
        return {}
    crs = ReferenceSystem.of(True, grid_mapping or {}, "").crs
    assert crs is not None
    return plain_attributes((pyproj.CRS.from_epsg(4326) if crs is _WGS84 else crs).to_cf())


def datum_name(grid_mapping: Mapping[str, Any]) -> str:
    """Returns the name of the system of a grid mapping's longitudes and latitudes; "" if that is WGS 84."""
    crs = _named_datum(reference_system(grid_mapping))
    return "" if crs is None else crs.name


def degrees_in_unit(crs: pyproj.CRS) -> float:
    """Returns the size of a geographic system's unit in degrees: 1, or 0.9 for the grad."""
    return round(float(np.degrees(crs.axis_info[0].unit_conversion_factor)), 10)


def are_one_system(grid_mappings: Sequence[Mapping[str, Any]]) -> bool:
    """Whether all the grid mappings that PROJ can read define the same reference system."""
    systems = [crs for crs in map(reference_system, grid_mappings) if crs]
    return all(crs.equals(systems[0], ignore_axis_order=True) for crs in systems)


def projection_name(grid_mapping: Mapping[str, Any]) -> str:
    """Returns the name of a CF grid mapping's projection, for a summary; "" if there is no projection."""
    crs = reference_system(grid_mapping)
    if crs is None or crs.coordinate_operation is None:
        return ""
    return crs.coordinate_operation.method_name if crs.name in ("undefined", "unknown") else crs.name


def plain_attributes(grid_mapping: Mapping[str, Any] | None) -> dict[str, Any]:
    """Returns a grid mapping in plain Python types, without the attributes that belong to one file."""
    kept = {
        key: value for key, value in (grid_mapping or {}).items() if key[0] != "_" and key != "GeoTransform"
    }
    return {key: np.asarray(value).tolist() for key, value in kept.items()}
