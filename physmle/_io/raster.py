"""A variable on a regular grid, kept in memory so that it can be read at any point."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from physmle._io.data import open_data
from physmle._io.formats.gridded import Gridded
from physmle._io.geo.axes import closed, extents, nearest_turn
from physmle._io.geo.projection import ReferenceSystem, plain_attributes, reference_system, unwrapped
from physmle._io.parsing import cells, conventions, units
from physmle._io.table import find
from physmle._messages.errors import InputError, listing
from physmle._numerics.arrays import Array
from physmle._runtime.memory import require_memory

# A covariate that is read from a gridded file: [name=]file[:variable][:dimension=choice]...
_TERM = re.compile(r"(?:(\w+)\s*=\s*)?(.+\.(?:tiff?|nc4?|gri?b2?))(?::(.+))?", re.IGNORECASE)
# A raster with more cells than this is cut down to the surroundings of the sites.
_KEPT_WHOLE = 4_000_000
# While it is read, and again while its fit is saved, a raster takes about so many bytes for each cell.
_CELL_BYTES = 50


@dataclass(frozen=True, eq=False)
class _Window:
    """Some rows and columns of a gridded variable, which have not been read yet.

    Attributes:
        source: The opened file.
        name: The variable.
        indices: For its dimensions y and x, in that order, the file's index of each row and column.
        missing: The user's codes for a gap.
    """

    source: Gridded
    name: str
    indices: dict[str, Array]
    missing: Sequence[str]

    def read(
        self, rows: Array | slice = np.s_[:], columns: Array | slice = np.s_[:]
    ) -> tuple[Array, tuple[float, ...]]:
        """Returns the values of some rows and columns, with NaN for gaps; and the customary codes in them.

        Those codes count as gaps, unless the user's include "none", or the file declares them as classes.
        """
        wanted = [index[part] for index, part in zip(self.indices.values(), (rows, columns), strict=True)]
        count = len(wanted[0]) * len(wanted[1])
        require_memory(
            count * _CELL_BYTES,
            f"the part of {self.source.label} that the data cover, with {count:,} cells,",
            "average it to larger cells, or add its values at the sites to the data as a column",
        )
        in_file_order = [np.sort(index) for index in wanted]
        part = self.source.part(dict(zip(self.indices, in_file_order, strict=True)))
        values = part.array(self.name, list(self.indices))
        if values.dtype.kind not in "fiub":
            raise InputError(f"{self.source.label}: {self.name} holds dates or text, not numbers")
        values = values[np.ix_(*map(np.searchsorted, in_file_order, wanted))].astype(float)
        if np.isinf(values).any():
            raise InputError(
                f"{self.source.label}: {self.name} is infinite in {np.isinf(values).sum():,} cells"
            )
        if self.missing:
            values = cells.with_gaps(values.ravel(), self.missing).reshape(values.shape)
        classes = self.source.headers[self.name].classes
        if "none" in self.missing or (classes and (np.isin(values, classes) | np.isnan(values)).all()):
            return values, ()
        is_code = cells.missing_codes(values)
        codes = tuple(np.unique(values[is_code]).tolist())
        values[is_code] = np.nan
        return values, codes


@dataclass(frozen=True, eq=False)
class Raster:
    """A variable's values at the cell centres of a rectangular grid.

    Attributes:
        x: The ascending coordinates of its columns.
        y: The ascending coordinates of its rows.
        values: Shape (rows, columns), with NaN for gaps.
        unit: The unit of the values.
        geographic: x and y are longitude and latitude.
        grid_mapping: The CF attributes of the reference system of x and y; empty if it is not known.
        axis_unit: The unit of x and y.
        unread: For a large raster, where its values are to be read once `around` has cut it down. Until
            then `values` are all NaN.
        classes: The codes that its file declares as classes. A saved fit does not keep them.
        gap_codes: The customary codes, such as -9999, that were taken as gaps. Nor does it keep these.
    """

    x: Array
    y: Array
    values: Array
    unit: str
    geographic: bool
    grid_mapping: dict[str, Any]
    axis_unit: str
    unread: _Window | None = None
    classes: tuple[float, ...] = ()
    gap_codes: tuple[float, ...] = ()

    def at(self, points: Array, system: ReferenceSystem, interpolates: bool = True) -> Array:
        """Returns the values at points of the reference system `system`, by bilinear interpolation.

        A point outside the raster, or in a cell that is a gap, gets NaN. Neighbouring gaps get no weight.
        Without `interpolates`, each point gets the value of its own cell.
        """
        coordinates = self._to_raster_coordinates(points, system)
        column, x_fraction, is_within_x = _locate_on_axis(self._x_axis, coordinates[:, 0])
        row, y_fraction, is_within_y = _locate_on_axis(self.y, coordinates[:, 1])
        total = np.zeros(len(coordinates))
        weight = np.zeros(len(coordinates))
        for row_step, row_weight in enumerate((1 - y_fraction, y_fraction)):
            for column_step, column_weight in enumerate((1 - x_fraction, x_fraction)):
                corner = self.values[row + row_step, (column + column_step) % len(self.x)]
                total += row_weight * column_weight * np.nan_to_num(corner)
                weight += row_weight * column_weight * ~np.isnan(corner)
        nearest = self.values[row + (y_fraction > 0.5), (column + (x_fraction > 0.5)) % len(self.x)]
        has_value = is_within_x & is_within_y & ~np.isnan(nearest)
        if not interpolates:
            return np.where(has_value, nearest, np.nan)
        # Where there is a value the weight is at least 1/4. The floor only avoids dividing by zero elsewhere.
        return np.where(has_value, total / np.maximum(weight, 0.1), np.nan)

    def around(self, points: Array, system: ReferenceSystem) -> "Raster":
        """Returns the raster cropped to the points' bounding box, plus a quarter of that box's longer side.

        A raster of at most `_KEPT_WHOLE` cells is returned whole.
        """
        if self.unread is None:
            return self
        coordinates = self._to_raster_coordinates(points, system)
        coordinates = coordinates[np.isfinite(coordinates).all(axis=1)]
        if not len(coordinates):  # no point has a place in the raster's projection
            coordinates = np.array([[self.x[0], self.y[0]]])
        margin = extents(coordinates, self._is_in_degrees).max() / 4
        x = nearest_turn(self.x, unwrapped(coordinates[:, 0])) if self._circles_globe else self.x
        columns = _surroundings(x, coordinates[:, 0], margin, self._circles_globe)
        rows = _surroundings(self.y, coordinates[:, 1], margin, is_longitude=False)
        values, gap_codes = self.unread.read(rows, columns)
        return replace(self, x=x[columns], y=self.y[rows], values=values, unread=None, gap_codes=gap_codes)

    @property
    def _is_in_degrees(self) -> bool:
        """Whether x is a longitude, perhaps about a rotated pole."""
        crs = reference_system(self.grid_mapping)
        return self.geographic or bool(crs and crs.is_geographic and crs.is_derived)

    @property
    def _x_axis(self) -> Array:
        """The coordinates of the columns, and that of the first once more if they circle the globe."""
        return closed(self.x) if self._is_in_degrees else self.x

    @property
    def _circles_globe(self) -> bool:
        return len(self._x_axis) > len(self.x)

    def _to_raster_coordinates(self, points: Array, system: ReferenceSystem) -> Array:
        """Returns the raster's x and y, shape (n, 2), of points in the reference system `system`."""
        raster_system = ReferenceSystem.of(self.geographic, self.grid_mapping, self.axis_unit)
        points = points[:, :2].astype(float)
        if system.can_reproject(raster_system):
            points = system.reprojected(points, raster_system)
        elif not self.geographic and (convert := units.conversion(system.unit, self.axis_unit)):
            points = convert(points)
        if self._is_in_degrees:
            points[:, 0] = nearest_turn(points[:, 0], self._x_axis)
        return points


def file_term(term: str) -> tuple[str, Path, str | None] | None:
    """Splits a covariate such as `height=dem.nc:z` into its name, its file and its variable.

    The variable, with any selections that follow it, is None if it is not given. The name defaults to the
    variable's, or else the file's. Returns None for a covariate that names no gridded file.
    """
    if (match := _TERM.fullmatch(term.strip())) is None:
        return None
    variable, _ = _variable_and_selection(match[3])
    return match[1] or variable or Path(match[2]).stem, Path(match[2]), match[3]


def _variable_and_selection(text: str | None) -> tuple[str, dict[str, str]]:
    """Splits a text such as `rain:time=0` into its variable, which may be empty, and its selections."""
    variable, *choices = re.split(r"(?:^|:)(?=[^\W\d]\w*=)", text or "")
    return variable, dict(choice.split("=", 1) for choice in choices)


def read_raster(path: Path, variable: str | None, missing: Sequence[str]) -> Raster:
    """Reads one variable of a gridded file as a raster: the named one, or else the only one.

    The values of a large raster are not read until `Raster.around` says which are needed. `missing` are the
    user's codes for a gap.
    """
    variable, select = _variable_and_selection(variable)
    source = open_data(path, select=select)._source
    axes = conventions.coordinates(source, 2, [find(source, variable)] if variable else [])
    names = [find(source, variable)] if variable else conventions.measured_columns(source, axes)
    if len(names) != 1:
        raise InputError(f"{path} has the variables {listing(names)}; name one, as in {path}:NAME")
    header = source.headers[names[0]]
    # Beside a rotated pole, the grid's own axes are not its longitudes and latitudes.
    rotated = {
        source.headers[name].standard_name: name for name in header.dimensions if name in source.headers
    }
    if {"grid_longitude", "grid_latitude"} <= set(rotated) and reference_system(header.grid_mapping or {}):
        axes = [rotated["grid_longitude"], rotated["grid_latitude"]]
    dimensions = [source.headers[name].dimensions for name in axes]
    if (
        not isinstance(source, Gridded)
        or len(axes) != 2
        or any(len(axis_dimensions) != 1 for axis_dimensions in dimensions)
        or dimensions[0] == dimensions[1]
        or not {*dimensions[0], *dimensions[1]} <= set(header.dimensions)
    ):
        raise InputError(f"{path} is no raster: its grid must lie along its own x and y axes")
    for dimension in header.dimensions:
        if (dimension,) not in dimensions and source.sizes[dimension] > 1:
            term = ":".join([str(path), names[0], *map("=".join, select.items()), f"{dimension}=0"])
            raise InputError(
                f"{path}: {names[0]} also varies along {dimension}; choose one entry, as in {term}"
            )
    is_geographic = conventions.is_geographic(source, axes)
    file_x, file_y = (cells.numbers(source.table([name], []), name) for name in axes)
    x, columns = np.unique(unwrapped(file_x) if is_geographic else file_x, return_index=True)
    y, rows = np.unique(file_y, return_index=True)
    if min(len(x), len(y)) < 2:
        raise InputError(f"{path} is no raster: it has only one row or column")
    window = _Window(source, names[0], {dimensions[1][0]: rows, dimensions[0][0]: columns}, missing)
    is_large = len(x) * len(y) > _KEPT_WHOLE
    values, gap_codes = (np.broadcast_to(np.nan, (len(y), len(x))), ()) if is_large else window.read()
    mapping = plain_attributes(header.grid_mapping)
    axis_unit = source.headers[axes[0]].units or conventions.length_unit_in_name(axes[0])
    if not axis_unit and (crs := reference_system(mapping)) and crs.is_projected:
        axis_unit = crs.axis_info[0].unit_name
    unread = window if is_large else None
    return Raster(
        x, y, values, header.units, is_geographic, mapping, axis_unit, unread, header.classes, gap_codes
    )


def _surroundings(axis: Array, positions: Array, margin: float, is_longitude: bool) -> Array:
    """Returns the indices of the entries near some positions, and two more each way, in ascending order."""
    order = np.argsort(axis)
    positions = np.clip(nearest_turn(positions, axis) if is_longitude else positions, axis.min(), axis.max())
    start, stop = np.searchsorted(axis[order], [positions.min() - margin, positions.max() + margin])
    return order[max(start - 2, 0) : stop + 2]


def _locate_on_axis(axis: Array, coordinates: Array) -> tuple[Array, Array, Array]:
    """Locates coordinates between the cell centres of an ascending axis.

    Returns three arrays: the index of the centre before each coordinate; the fraction of the way to the next
    centre, clipped to [0, 1]; and whether the coordinate lies within the axis's cells.
    """
    index = np.clip(np.searchsorted(axis, coordinates) - 1, 0, len(axis) - 2)
    fraction = (coordinates - axis[index]) / (axis[index + 1] - axis[index])
    return index, np.clip(np.nan_to_num(fraction), 0, 1), np.abs(fraction - 0.5) <= 1 + 1e-9
