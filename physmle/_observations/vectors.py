"""Reads measured vectors: as speed and direction, as eastward and northward, or along a grid's axes."""

import re
from collections.abc import Sequence

import numpy as np

from physmle._arrays import Array
from physmle._errors import argument, listing
from physmle._io import angles, conventions, units
from physmle._io.table import Header, Source, plain
from physmle._observations.columns import ColumnReader

# The names of a wind's components where no model gives any.
WIND = ("u", "v")


def speed_and_direction(source: Source, names: Sequence[str]) -> list[str] | None:
    """The two columns in that order, if one of them holds a direction."""
    directions = [name for name in names if _is_direction(source, name)]
    if len(names) != 2 or len(directions) != 1:
        return None
    (speed,) = set(names) - set(directions)
    return None if conventions.has_role(source, speed, "eastward") else [speed, directions[0]]


def from_polar(reader: ColumnReader, speed_name: str, direction_name: str) -> Array:
    """The eastward and northward components. A calm needs no direction."""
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
    is_towards = _points_towards(direction_name, header)
    reader.remarks.append(
        f"converted: {speed_name} and {direction_name} to components; the direction is the one that the flow "
        f"{'goes to' if is_towards else 'comes from'}, clockwise from north"
    )
    along = np.column_stack([np.sin(np.radians(direction)), np.cos(np.radians(direction))])
    return (1 if is_towards else -1) * speed[:, None] * along


def is_along_grid(source: Source, name: str) -> bool:
    """Whether the file says that a vector's first component lies along its grid's x axis."""
    header = source.headers[name]
    if header.standard_name:
        return bool(re.search(r"(^|_)x_|grid_eastward", header.standard_name))
    return bool(
        re.match(r"xwind", plain(name)) or re.search(r"grid.?relative|along.*grid", header.long_name, re.I)
    )


def is_eastward(source: Source, name: str) -> bool:
    """Whether the file says that a vector's first component points to true east."""
    header = source.headers[name]
    text = header.standard_name or f"{name} {header.long_name}"
    return not is_along_grid(source, name) and bool(
        {"eastward", "east", "zonal"} & set(conventions.words(text))
    )


def turned_to_north(reader: ColumnReader, components: Array, names: Sequence[str]) -> Array:
    """From along the axes of the reader's grid to eastward and northward."""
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
    known = components[~np.isnan(components).any(axis=1)]
    if len(known) < 10 or known.min() < 0:
        return
    small, large = np.sort(known.max(axis=0))
    if 180 < large <= 360 and small < large / 4:
        reader.notes.append(
            f"{listing(names)} are fitted as a vector's components, but look like a speed and a direction; "
            "if so, call them speed and direction"
        )


def _is_direction(source: Source, name: str) -> bool:
    unit = source.headers[name].units
    return conventions.has_role(source, name, "direction") or units.is_degrees(unit) or units.is_radians(unit)


def _points_towards(name: str, header: Header) -> bool:
    """A wind is named by where it comes from, and a current by where it goes."""
    words = set(conventions.words(header.standard_name or f"{name} {header.long_name}"))
    towards = {"to", "towards", "toward", "current", "water", "heading", "drift"}
    return "from" not in words and (bool(words & towards) or "todir" in plain(name))
