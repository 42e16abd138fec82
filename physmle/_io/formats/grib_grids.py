"""Finds where each value of a GRIB message lies, for any order in which the grid is scanned.

ecCodes gives the places, but not in every scanning order: it ignores alternating rows on some kinds of grid,
and on projections it takes the first point for the south-western one. So it is asked only about a copy of the
grid that is scanned row by row. The values are put in that order as WMO's flag table 3.4 defines.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from physmle._io.extras import library
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array

# This key has the bit that says how vectors point. Not every kind of grid has it as `uvRelativeToGrid` too.
COMPONENT_FLAGS = "resolutionAndComponentFlags"
ALONG_GRID = 0b1000
_LATITUDE = {"units": "degrees_north", "standard_name": "latitude", "long_name": "latitude"}
_LONGITUDE = {"units": "degrees_east", "standard_name": "longitude", "long_name": "longitude"}
# On these kinds of grid, each row has one latitude and each column one longitude.
_RECTILINEAR = ("regular_ll", "regular_gg", "mercator")
# These run from a first to a last point in degrees, and ecCodes follows their directions.
_IN_DEGREES = ("regular_ll", "regular_gg", "rotated_ll", "rotated_gg")
_FIRST_POINT = ("longitudeOfFirstGridPointInDegrees", "latitudeOfFirstGridPointInDegrees")
_LAST_POINT = ("longitudeOfLastGridPointInDegrees", "latitudeOfLastGridPointInDegrees")


@dataclass(frozen=True)
class Scanning:
    """The kind of a GRIB grid, and the order in which its points are stored."""

    grid_type: str
    is_westward: bool
    is_northward: bool
    is_by_columns: bool
    alternates: bool

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Scanning":
        """Returns the scanning that some of ecCodes' keys describe. Absent flags have the usual values."""
        return cls(
            str(keys["gridType"]),
            is_westward=bool(keys.get("iScansNegatively")),
            is_northward=bool(keys.get("jScansPositively", True)),
            is_by_columns=bool(keys.get("jPointsAreConsecutive")),
            alternates=bool(keys.get("alternativeRowScanning")),
        )

    @property
    def is_misplaced_by_eccodes(self) -> bool:
        """Whether ecCodes takes the first point for the south-western one, though it is another corner."""
        is_affected = self.grid_type in ("lambert", "polar_stereographic", "mercator")
        return is_affected and (self.is_westward or not self.is_northward)

    def positions(self, rows: int, columns: int) -> Array:
        """Returns the index among the stored values of each row and column, counted from the first point."""
        lines = np.arange(rows * columns).reshape((columns, rows) if self.is_by_columns else (rows, columns))
        if self.alternates:
            lines[1::2] = lines[1::2, ::-1].copy()
        return lines.T if self.is_by_columns else lines


@dataclass(frozen=True, eq=False)
class GribGrid:
    """The points of a GRIB grid, arranged so that x grows along each row.

    Attributes:
        scanning: The order in which the file stores them.
        dimensions: The names of the grid's two dimensions, or of its one if it has no rows and columns.
        positions: For each point, its index among a message's values.
        places: The variables `latitude` and `longitude`.
        plane: For a grid that is regular in a map projection, the variables `x` and `y`; otherwise empty.
        crs: That projection.
        notes: Warnings about the grid.
        has_vectors_along_it: Some message says that vectors lie along its axes, and not east and north.
    """

    scanning: Scanning
    dimensions: tuple[str, ...]
    positions: Array
    places: Mapping[str, xr.Variable]
    plane: Mapping[str, xr.Variable] = field(default_factory=dict)
    crs: pyproj.CRS | None = None
    notes: tuple[str, ...] = ()
    has_vectors_along_it: bool = False


def grid_of(path: Path) -> GribGrid:
    """Returns the one grid of a GRIB file's messages, or raises an InputError if they have several."""
    eccodes = library("eccodes", "grib", f"reading {path}")
    grid = None
    checksums = set()
    has_vectors_along_it = False
    with path.open("rb") as file:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            with _released(_Message(eccodes, handle)) as message:
                if message["md5GridSection"] in checksums:
                    continue
                checksums.add(message["md5GridSection"])
                has_vectors_along_it |= bool((message[COMPONENT_FLAGS] or 0) & ALONG_GRID)
                message_grid = _grid_of_message(message, path)
            if grid and not _are_alike(grid, message_grid):
                raise InputError(
                    f"{path} holds several grids or scanning orders; copy the messages of one with grib_copy"
                )
            grid = grid or message_grid
    if grid is None:
        raise EOFError("it has no message")
    return replace(grid, has_vectors_along_it=has_vectors_along_it)


@dataclass(frozen=True)
class _Message:
    """A handle of ecCodes. Indexing gives a key's value, or None if the key is absent or missing."""

    eccodes: Any
    handle: Any

    def __getitem__(self, key: str) -> Any:
        try:
            if self.eccodes.codes_is_missing(self.handle, key):
                return None
            return self.eccodes.codes_get(self.handle, key)
        except self.eccodes.KeyValueNotFoundError:
            return None

    def places(self, changes: Mapping[str, Any]) -> tuple[Array, Array]:
        """Returns the longitudes and latitudes of the points of a copy in which some keys are changed."""
        with _released(_Message(self.eccodes, self.eccodes.codes_clone(self.handle))) as copy:
            for key, value in changes.items():
                if copy[key] not in (None, value):
                    self.eccodes.codes_set(copy.handle, key, value)
            longitude = self.eccodes.codes_get_array(copy.handle, "longitudes")
            return longitude, self.eccodes.codes_get_array(copy.handle, "latitudes")


@contextmanager
def _released(message: _Message) -> Iterator[_Message]:
    try:
        yield message
    finally:
        message.eccodes.codes_release(message.handle)


def _are_alike(first: GribGrid, second: GribGrid) -> bool:
    return np.array_equal(first.positions, second.positions) and all(
        place.equals(second.places[name]) for name, place in first.places.items()
    )


def _grid_of_message(message: _Message, path: Path) -> GribGrid:
    flags = ("iScansNegatively", "jScansPositively", "jPointsAreConsecutive", "alternativeRowScanning")
    scanning = Scanning.of({key: message[key] for key in ("gridType", *flags)})
    if message["edition"] == 2 and (message["scanningMode"] or 0) & 0b1111:
        raise InputError(f"{path} has a scanning mode with offset rows; interpolate it to a regular grid")
    shape = (message["Ny"] or message["Nj"] or 0, message["Nx"] or message["Ni"] or 0)
    try:
        if shape[0] * shape[1] != message["numberOfPoints"]:
            return _unstructured(message, scanning, path)
        if scanning.grid_type in _IN_DEGREES:
            return _in_degrees(message, scanning, shape)
        return _projected(message, scanning, shape, path)
    except (message.eccodes.KeyValueNotFoundError, message.eccodes.FunctionNotImplementedError):
        raise InputError(
            f"{path} does not hold the latitudes and longitudes of its grid, which is of the type "
            f"{scanning.grid_type}; interpolate it to a regular grid"
        ) from None


def _unstructured(message: _Message, scanning: Scanning, path: Path) -> GribGrid:
    """Returns a grid whose rows differ in length, such as a reduced Gaussian one, as a list of points."""
    longitude, latitude = message.places({})
    first_latitude = message[_FIRST_POINT[1]]
    starts_elsewhere = first_latitude is not None and abs(latitude[0] - first_latitude) > np.ptp(latitude) / 2
    if scanning.is_westward or scanning.is_by_columns or scanning.alternates or starts_elsewhere:
        raise InputError(
            f"{path} has a {scanning.grid_type} grid in a scanning order that ecCodes cannot place; "
            "interpolate it to a regular grid"
        )
    places = {
        "latitude": xr.Variable("values", latitude, _LATITUDE),
        "longitude": xr.Variable("values", longitude, _LONGITUDE),
    }
    return GribGrid(scanning, ("values",), np.arange(len(latitude)), places)


def _in_degrees(message: _Message, scanning: Scanning, shape: tuple[int, int]) -> GribGrid:
    """Returns a grid that is regular in longitude and latitude, perhaps about a rotated pole."""
    changes: dict[str, Any] = {"jPointsAreConsecutive": 0, "alternativeRowScanning": 0}
    # Where the lines alternate, the last point that is stored may lie on the side of the first.
    axis = int(scanning.is_by_columns)
    first = message[_FIRST_POINT[axis]]
    if scanning.alternates and first == message[_LAST_POINT[axis]]:
        is_ascending = scanning.is_northward if axis else not scanning.is_westward
        span = (shape[1 - axis] - 1) * message[f"{'ij'[axis]}DirectionIncrementInDegrees"]
        last = first + span if is_ascending else first - span
        changes[_LAST_POINT[axis]] = last if axis else last % 360
    longitude, latitude = message.places(changes)
    return _structured(scanning, longitude.reshape(shape), latitude.reshape(shape))


def _projected(message: _Message, scanning: Scanning, shape: tuple[int, int], path: Path) -> GribGrid:
    """Returns a grid on a map projection."""
    changes = {"iScansNegatively": 0, "jScansPositively": 1}
    changes |= {"jPointsAreConsecutive": 0, "alternativeRowScanning": 0}
    longitude, latitude = (place.reshape(shape) for place in message.places(changes))
    definition = str(message["projString"])
    projection = pyproj.Proj(definition) if definition.startswith("+proj=") else None
    axes = projection and _regular_axes(projection, longitude, latitude, scanning)
    is_mirrored = scanning.is_westward or not scanning.is_northward
    if not (projection and axes):
        if is_mirrored:
            raise InputError(
                f"{path} has a {scanning.grid_type} grid in a scanning order that ecCodes cannot place; "
                "interpolate it to a regular grid"
            )
        return _structured(scanning, longitude, latitude)

    signs = (-1 if scanning.is_westward else 1, 1 if scanning.is_northward else -1)
    x, y = (axis[0] + sign * (axis - axis[0]) for axis, sign in zip(axes, signs, strict=True))
    if scanning.grid_type == "mercator":
        x, y = _towards_last_point(message, projection, x, y)
    if is_mirrored:
        all_x, all_y = np.meshgrid(x, y)
        longitude, latitude = projection(all_x, all_y, inverse=True)
        longitude %= 360
    grid = _structured(scanning, longitude, latitude)
    if scanning.grid_type == "mercator":  # it is fitted in longitude and latitude, and so in km
        return grid
    plane = {
        name: xr.Variable(name, axis, {"units": "m", "standard_name": f"projection_{name}_coordinate"})
        for name, axis in (("x", np.sort(x)), ("y", y))
    }
    note = (
        f"the scanning order of {path.name} starts at a corner other than the south-western one. Its first "
        "point is placed at that corner, as WMO defines; ecCodes and cfgrib would place the grid elsewhere"
    )
    notes = (note,) if scanning.is_misplaced_by_eccodes else ()
    return replace(grid, plane=plane, crs=projection.crs, notes=notes)


def _regular_axes(
    projection: pyproj.Proj, longitude: Array, latitude: Array, scanning: Scanning
) -> tuple[Array, Array] | None:
    """Returns the x of each column and the y of each row, or None if they are not so in the projection."""
    if scanning.grid_type == "mercator":  # its x would jump at the date line
        degree = projection(1, 0)[0] - projection(0, 0)[0]
        x = degree * np.unwrap(longitude, period=360)
        y = projection(0 * latitude, latitude)[1]
    else:
        x, y = projection(longitude, latitude)
    step = max(np.ptp(x) / x.shape[1], np.ptp(y) / y.shape[0])
    deviation = max(np.ptp(x, axis=0).max(), np.ptp(y, axis=1).max())
    if not (projection.crs.is_projected and deviation <= step / 100):
        return None
    columns = x.mean(axis=0)
    rows = y.mean(axis=1)
    return np.linspace(columns[0], columns[-1], len(columns)), np.linspace(rows[0], rows[-1], len(rows))


def _towards_last_point(
    message: _Message, projection: pyproj.Proj, x: Array, y: Array
) -> tuple[Array, Array]:
    """Returns the axes of a Mercator grid, shifted if need be so that they span its first and last points.

    Some writers give the south-western and north-eastern corners as those, whatever the scanning order.
    """
    mirrored_x = 2 * x[0] - x[::-1]
    mirrored_y = 2 * y[0] - y[::-1]
    last_longitude, last_latitude = (message[key] for key in _LAST_POINT)
    longitudes, latitudes = projection([x[-1], mirrored_x[0]], [y[-1], mirrored_y[0]], inverse=True)
    x_misses = np.abs((np.array(longitudes) - last_longitude + 180) % 360 - 180)
    y_misses = np.abs(np.array(latitudes) - last_latitude)
    return (
        mirrored_x if x_misses[1] < x_misses[0] / 10 and x_misses[0] > 0.01 else x,
        mirrored_y if y_misses[1] < y_misses[0] / 10 else y,
    )


def _structured(scanning: Scanning, longitude: Array, latitude: Array) -> GribGrid:
    """Returns the grid with these places, whose rows and columns are counted from the first stored point."""
    eastward = np.s_[:, ::-1] if scanning.is_westward else np.s_[:, :]
    positions = scanning.positions(*longitude.shape)[eastward]
    longitude = longitude[eastward]
    latitude = latitude[eastward]
    if scanning.grid_type not in _RECTILINEAR:
        places = {
            "latitude": xr.Variable(("y", "x"), latitude, _LATITUDE),
            "longitude": xr.Variable(("y", "x"), longitude, _LONGITUDE),
        }
        return GribGrid(scanning, ("y", "x"), positions, places)
    places = {
        "latitude": xr.Variable("latitude", latitude[:, 0], _LATITUDE),
        "longitude": xr.Variable("longitude", np.unwrap(longitude[0], period=360), _LONGITUDE),
    }
    return GribGrid(scanning, ("latitude", "longitude"), positions, places)
