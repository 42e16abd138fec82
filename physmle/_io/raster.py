"""A variable on a regular grid, kept in memory so that it can be read at any point."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError, listing
from physmle._io import cells, conventions, units
from physmle._io.data import open_data
from physmle._io.projection import ReferenceSystem, plain_attributes, unwrapped
from physmle._io.table import find

# [name=]file[:variable]
_TERM = re.compile(r"(?:(\w+)\s*=\s*)?(.+\.(?:tiff?|nc4?|gri?b2?))(?::(.+))?", re.IGNORECASE)
# A raster with more cells than this is cut down to the surroundings of the sites.
_KEPT_WHOLE = 4_000_000


@dataclass(frozen=True, eq=False)
class Raster:
    """Values at the centres of cells.

    Attributes:
        x: The ascending coordinates of its columns.
        y: Those of its rows.
        values: Shape (rows, columns), with NaN for gaps.
        unit: Of the values.
        geographic: x and y are longitude and latitude.
        grid_mapping: Or else their CF attributes, if known.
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
        """By bilinear interpolation. A point outside, or in a cell that is a gap, gets NaN."""
        own = self._own_coordinates(points, system)
        column, across, is_across = _position(self.x, own[:, 0])
        row, down, is_down = _position(self.y, own[:, 1])
        total = np.zeros(len(own))
        weight = np.zeros(len(own))
        for row_step, row_weight in enumerate((1 - down, down)):
            for column_step, column_weight in enumerate((1 - across, across)):
                corner = self.values[row + row_step, column + column_step]
                total += row_weight * column_weight * np.nan_to_num(corner)
                weight += row_weight * column_weight * ~np.isnan(corner)
        nearest = self.values[row + (down > 0.5), column + (across > 0.5)]
        return np.where(is_across & is_down & ~np.isnan(nearest), total / np.maximum(weight, 0.1), np.nan)

    def around(self, points: Array, system: ReferenceSystem) -> "Raster":
        """If it is large, only the part within a quarter of the points' extent from them."""
        if self.values.size <= _KEPT_WHOLE:
            return self
        own = self._own_coordinates(points, system)
        margin = np.ptp(own, axis=0).max() / 4
        columns, rows = (
            slice(
                max(np.searchsorted(axis, along.min() - margin) - 2, 0),
                np.searchsorted(axis, along.max() + margin) + 2,
            )
            for axis, along in zip((self.x, self.y), own.T, strict=True)
        )
        return replace(self, x=self.x[columns], y=self.y[rows], values=self.values[rows, columns].copy())

    def _own_coordinates(self, points: Array, system: ReferenceSystem) -> Array:
        own = ReferenceSystem.of(self.geographic, self.grid_mapping, self.axis_unit)
        points = points[:, :2].astype(float)
        if system.can_reproject(own):
            points = system.reprojected(points, own)
        elif not self.geographic and (change := units.conversion(system.unit, self.axis_unit)):
            points = change(points)
        if self.geographic:
            middle = (self.x[0] + self.x[-1]) / 2
            points[:, 0] = (points[:, 0] - middle + 180) % 360 + middle - 180
        return points


def file_term(term: str) -> tuple[str, Path, str | None] | None:
    """The name, the file and the variable of a term such as `height=dem.tif`; None for other terms."""
    if (match := _TERM.fullmatch(term.strip())) is None:
        return None
    return match[1] or match[3] or Path(match[2]).stem, Path(match[2]), match[3]


def read_raster(path: Path, variable: str | None) -> Raster:
    """One variable of a gridded file: the named one, or the only one."""
    source = open_data(path)._source
    axes = conventions.coordinates(source, 2, [find(source, variable)] if variable else [])
    names = [find(source, variable)] if variable else conventions.measured_columns(source, axes)
    if len(names) != 1:
        raise InputError(f"{path} has the variables {listing(names)}; name one, as in {path}:NAME")
    dimensions = [source.headers[name].dimensions for name in axes]
    if len(axes) != 2 or any(len(own) != 1 for own in dimensions) or dimensions[0] == dimensions[1]:
        raise InputError(f"{path} is no raster: its grid must lie along its own x and y axes")
    table = source.table(axes, names)
    is_geographic = conventions.is_geographic(source, axes)
    along = cells.numbers(table, axes[0])
    x, columns = np.unique(unwrapped(along) if is_geographic else along, return_inverse=True)
    y, rows = np.unique(cells.numbers(table, axes[1]), return_inverse=True)
    if min(len(x), len(y)) < 2:
        raise InputError(f"{path} is no raster: it has only one row or column")
    column = cells.numbers(table, names[0])
    column[cells.missing_codes(column)] = np.nan
    values = np.full((len(y), len(x)), np.nan)
    values[rows, columns] = column
    header = source.headers[names[0]]
    mapping = plain_attributes(header.grid_mapping)
    return Raster(x, y, values, header.units, is_geographic, mapping, source.headers[axes[0]].units)


def _position(axis: Array, along: Array) -> tuple[Array, Array, Array]:
    """The centre before each point, the share of the way to the next, and whether it is within the cells."""
    index = np.clip(np.searchsorted(axis, along) - 1, 0, len(axis) - 2)
    share = (along - axis[index]) / (axis[index + 1] - axis[index])
    return index, np.clip(np.nan_to_num(share), 0, 1), np.abs(share - 0.5) <= 1 + 1e-9
