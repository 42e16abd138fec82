"""A variable on a regular grid, kept in memory so that it can be read at any point."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from physmle._io.data import open_data
from physmle._io.geo.projection import ReferenceSystem, plain_attributes, unwrapped
from physmle._io.parsing import cells, conventions, units
from physmle._io.table import find
from physmle._messages.errors import InputError, listing
from physmle._numerics.arrays import Array

# A covariate that is read from a gridded file: [name=]file[:variable]
_TERM = re.compile(r"(?:(\w+)\s*=\s*)?(.+\.(?:tiff?|nc4?|gri?b2?))(?::(.+))?", re.IGNORECASE)
# A raster with more cells than this is cut down to the surroundings of the sites.
_KEPT_WHOLE = 4_000_000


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
    """

    x: Array
    y: Array
    values: Array
    unit: str
    geographic: bool
    grid_mapping: dict[str, Any]
    axis_unit: str

    def at(self, points: Array, system: ReferenceSystem) -> Array:
        """Returns the values at points of the reference system `system`, by bilinear interpolation.

        A point outside the raster, or in a cell that is a gap, gets NaN. Neighbouring gaps get no weight.
        """
        coordinates = self._to_raster_coordinates(points, system)
        column, x_fraction, is_within_x = _locate_on_axis(self.x, coordinates[:, 0])
        row, y_fraction, is_within_y = _locate_on_axis(self.y, coordinates[:, 1])
        total = np.zeros(len(coordinates))
        weight = np.zeros(len(coordinates))
        for row_step, row_weight in enumerate((1 - y_fraction, y_fraction)):
            for column_step, column_weight in enumerate((1 - x_fraction, x_fraction)):
                corner = self.values[row + row_step, column + column_step]
                total += row_weight * column_weight * np.nan_to_num(corner)
                weight += row_weight * column_weight * ~np.isnan(corner)
        nearest = self.values[row + (y_fraction > 0.5), column + (x_fraction > 0.5)]
        has_value = is_within_x & is_within_y & ~np.isnan(nearest)
        # Where there is a value the weight is at least 1/4. The floor only avoids dividing by zero elsewhere.
        return np.where(has_value, total / np.maximum(weight, 0.1), np.nan)

    def around(self, points: Array, system: ReferenceSystem) -> "Raster":
        """Returns the raster cropped to the points' bounding box, plus a quarter of that box's longer side.

        A raster of at most `_KEPT_WHOLE` cells is returned whole.
        """
        if self.values.size <= _KEPT_WHOLE:
            return self
        coordinates = self._to_raster_coordinates(points, system)
        margin = np.ptp(coordinates, axis=0).max() / 4
        columns, rows = (
            slice(
                max(np.searchsorted(axis, positions.min() - margin) - 2, 0),
                np.searchsorted(axis, positions.max() + margin) + 2,
            )
            for axis, positions in zip((self.x, self.y), coordinates.T, strict=True)
        )
        return replace(self, x=self.x[columns], y=self.y[rows], values=self.values[rows, columns].copy())

    def _to_raster_coordinates(self, points: Array, system: ReferenceSystem) -> Array:
        """Returns the raster's x and y, shape (n, 2), of points in the reference system `system`."""
        raster_system = ReferenceSystem.of(self.geographic, self.grid_mapping, self.axis_unit)
        points = points[:, :2].astype(float)
        if system.can_reproject(raster_system):
            points = system.reprojected(points, raster_system)
        elif not self.geographic and (convert := units.conversion(system.unit, self.axis_unit)):
            points = convert(points)
        if self.geographic:
            middle = (self.x[0] + self.x[-1]) / 2
            points[:, 0] = (points[:, 0] - middle + 180) % 360 + middle - 180
        return points


def file_term(term: str) -> tuple[str, Path, str | None] | None:
    """Splits a covariate such as `height=dem.nc:z` into its name, its file and its variable.

    The variable is None if it is not given. The name defaults to the variable's, or else the file's. Returns
    None for a covariate that names no gridded file.
    """
    if (match := _TERM.fullmatch(term.strip())) is None:
        return None
    return match[1] or match[3] or Path(match[2]).stem, Path(match[2]), match[3]


def read_raster(path: Path, variable: str | None) -> Raster:
    """Reads one variable of a gridded file as a raster: the named one, or else the only one."""
    source = open_data(path)._source
    axes = conventions.coordinates(source, 2, [find(source, variable)] if variable else [])
    names = [find(source, variable)] if variable else conventions.measured_columns(source, axes)
    if len(names) != 1:
        raise InputError(f"{path} has the variables {listing(names)}; name one, as in {path}:NAME")
    dimensions = [source.headers[name].dimensions for name in axes]
    if (
        len(axes) != 2
        or any(len(axis_dimensions) != 1 for axis_dimensions in dimensions)
        or dimensions[0] == dimensions[1]
    ):
        raise InputError(f"{path} is no raster: its grid must lie along its own x and y axes")
    table = source.table(axes, names)
    is_geographic = conventions.is_geographic(source, axes)
    cell_x = cells.numbers(table, axes[0])
    x, columns = np.unique(unwrapped(cell_x) if is_geographic else cell_x, return_inverse=True)
    y, rows = np.unique(cells.numbers(table, axes[1]), return_inverse=True)
    if min(len(x), len(y)) < 2:
        raise InputError(f"{path} is no raster: it has only one row or column")
    cell_values = cells.numbers(table, names[0])
    cell_values[cells.missing_codes(cell_values)] = np.nan
    values = np.full((len(y), len(x)), np.nan)
    values[rows, columns] = cell_values
    header = source.headers[names[0]]
    mapping = plain_attributes(header.grid_mapping)
    return Raster(x, y, values, header.units, is_geographic, mapping, source.headers[axes[0]].units)


def _locate_on_axis(axis: Array, coordinates: Array) -> tuple[Array, Array, Array]:
    """Locates coordinates between the cell centres of an ascending axis.

    Returns three arrays: the index of the centre before each coordinate; the fraction of the way to the next
    centre, clipped to [0, 1]; and whether the coordinate lies within the axis's cells.
    """
    index = np.clip(np.searchsorted(axis, coordinates) - 1, 0, len(axis) - 2)
    fraction = (coordinates - axis[index]) / (axis[index + 1] - axis[index])
    return index, np.clip(np.nan_to_num(fraction), 0, 1), np.abs(fraction - 0.5) <= 1 + 1e-9
