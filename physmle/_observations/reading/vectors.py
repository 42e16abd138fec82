"""Reads measured vectors: as speed and direction, as eastward and northward, or along a grid's axes."""

import re
from collections.abc import Sequence

import numpy as np

from physmle._io.parsing import angles, conventions, units
from physmle._io.parsing.direction_sense import points_towards
from physmle._io.table import Source, plain
from physmle._messages.errors import argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.reading.columns import ColumnReader

# The names of a wind's components where no model gives any.
WIND = ("u", "v")


def speed_and_direction(source: Source, names: Sequence[str]) -> list[str] | None:
    """Returns the names of two columns as [speed, direction], or None if they are not such a pair."""
    directions = [name for name in names if _is_direction(source, name)]
    if len(names) != 2 or len(directions) != 1:
        return None
    (speed,) = set(names) - set(directions)
    return None if conventions.has_role(source, speed, "eastward") else [speed, directions[0]]


def from_polar(reader: ColumnReader, speed_name: str, direction_name: str) -> Array:
    """Returns the eastward and northward components, shape (rows, 2), of a speed and a compass direction.

    A row whose speed is zero needs no direction.
    """
    table = reader.table
    header = table.headers[direction_name]
    speed = reader.numbers(speed_name)
    direction = reader.without_codes(
        direction_name, angles.directions(table, direction_name, reader.roles.missing)
    )
    direction = np.degrees(direction) if units.is_radians(header.units) else direction
    direction = np.where(speed == 0, 0, np.where(direction == 999, np.nan, direction))
    if (is_bad := (speed < 0) | (direction < -180) | (direction > 360.001)).any():
        raise table.fault(
            is_bad,
            f"{speed_name} is negative or {direction_name} is no compass direction; for a gap's code "
            f"add {argument('missing')}",
        )
    is_towards = points_towards(direction_name, header, speed_name, table.headers[speed_name])
    reader.remarks.append(
        f"converted: {speed_name} and {direction_name} to components; the direction is the one that the flow "
        f"{'goes to' if is_towards else 'comes from'}, clockwise from north"
    )
    unit_vectors = np.column_stack([np.sin(np.radians(direction)), np.cos(np.radians(direction))])
    return (1 if is_towards else -1) * speed[:, None] * unit_vectors


def is_along_grid(source: Source, name: str) -> bool:
    """Whether the file says that a vector's component lies along its grid's x axis or y axis."""
    header = source.headers[name]
    if header.standard_name:
        return bool(re.search(r"(^|_)[xy]_|grid_(east|north)ward", header.standard_name))
    return bool(
        re.match(r"[xy]wind", plain(name)) or re.search(r"grid.?relative|along.*grid", header.long_name, re.I)
    )


def is_eastward(source: Source, name: str) -> bool:
    """Whether the file says that a vector's first component points to true east."""
    header = source.headers[name]
    text = header.standard_name or f"{name} {header.long_name}"
    return not is_along_grid(source, name) and bool(
        {"eastward", "east", "zonal"} & set(conventions.words(text))
    )


def turned_to_north(reader: ColumnReader, components: Array, names: Sequence[str]) -> Array:
    """Rotates vectors, shape (rows, 2), from the axes of the reader's grid to eastward and northward.

    If the grid's orientation is unknown, it warns and returns them as they are.
    """
    angle = reader.table.angles
    if angle is None:
        reader.notes.append(
            f"{listing(names)} lie along a grid's axes, but the file does not show which way those point; "
            "they are taken as eastward and northward"
        )
        return components
    largest = np.degrees(np.nanmax(np.abs(angle)))
    reader.remarks.append(
        f"converted: {listing(names)} from the grid's axes to east and north, by up to {largest:.1f}°"
    )
    u, v = components.T
    return np.column_stack([u * np.cos(angle) - v * np.sin(angle), v * np.cos(angle) + u * np.sin(angle)])


def note_if_polar(reader: ColumnReader, components: Array, names: Sequence[str]) -> None:
    """Warns of components that look like a speed and a direction."""
    complete_rows = components[~np.isnan(components).any(axis=1)]
    if len(complete_rows) < 10 or complete_rows.min() < 0:
        return
    smaller_maximum, larger_maximum = np.sort(complete_rows.max(axis=0))
    if 180 < larger_maximum <= 360 and smaller_maximum < larger_maximum / 4:
        reader.notes.append(
            f"{listing(names)} are fitted as a vector's components, but look like a speed and a direction; "
            "if so, call them speed and direction"
        )


def _is_direction(source: Source, name: str) -> bool:
    unit = source.headers[name].units
    return conventions.has_role(source, name, "direction") or units.is_degrees(unit) or units.is_radians(unit)
