"""Decides which columns are the coordinates, and how they map to the model's plane."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from physmle._io.data import Data
from physmle._io.geo.projection import (
    Frame,
    datum_mapping,
    datum_name,
    geographic_frame,
    mapped_frame,
    plain_attributes,
)
from physmle._io.parsing import cells, conventions, units
from physmle._io.table import Source, plain
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Schema
from physmle._observations.reading.columns import ColumnReader


def coordinate_names(data: Data, dimension: int, with_values: bool = True) -> list[str]:
    """Returns the coordinate columns that the user named, or else finds them by their names.

    Longitude comes before latitude, in whichever order they were named. `dimension` is the most coordinates
    to look for, and `with_values` says whether the source also holds measured values.
    """
    source = data._source
    roles = data._roles
    names = roles.coords or conventions.coordinates(
        source, dimension, roles.values or (None if with_values else []), roles.ends
    )
    if len(names) > 3 or len(set(names)) < len(names):
        raise InputError(f"{argument('coords')} needs one to three different columns, not {listing(names)}")
    is_swapped = not roles.planar and conventions.is_geographic(source, names[1::-1])
    return [names[1], names[0], *names[2:]] if is_swapped else names


def without_constant_axes(source: Source, names: list[str], dimension: int | None) -> list[str]:
    """Returns the names without the trailing coordinates beyond `dimension` that are constant.

    Mesh tools write the points of a plane with z = 0.
    """
    while (
        dimension
        and len(names) > dimension
        and np.ptp(cells.numbers(source.table(names, []), names[-1])) == 0
    ):
        names = names[:-1]
    return names


def read_coordinates(
    data: Data, reader: ColumnReader, schema: Schema, variables: Sequence[str]
) -> tuple[Array, Schema]:
    """Returns the coordinates of the reader's rows, and the schema with their units and grid mapping.

    That schema's frame says only whether they are geographic; `with_frame` completes it. The grid mapping
    is taken from the first of `variables` that has one, or with no `variables` from any on the grid.
    """
    source = data._source
    is_geographic = not data._roles.planar and conventions.is_geographic(source, schema.coords)
    coordinates = reader.coordinates(schema.coords, is_geographic)
    spanned = {dimension for name in schema.coords for dimension in source.headers[name].dimensions}
    on_grid = [name for name, header in source.headers.items() if spanned <= set(header.dimensions)]
    mapping = next(filter(None, (source.headers[name].grid_mapping for name in variables or on_grid)), None)
    if is_geographic:
        degrees = dict(zip(schema.coords, ("degrees_east", "degrees_north"), strict=False))
        in_degrees = {name: degrees.get(name, unit) for name, unit in schema.units.items()}
        frame = Frame(geographic=True)
        return coordinates, replace(
            schema, units=in_degrees, frame=frame, grid_mapping=datum_mapping(mapping)
        )
    return coordinates, replace(schema, grid_mapping=plain_attributes(mapping))


def with_frame(
    data: Data, reader: ColumnReader, schema: Schema, coordinates: Array, points_north: bool
) -> Schema:
    """Returns the schema with the frame that maps these coordinates to the model's plane.

    With `points_north`, measured vectors are eastward and northward. Warnings go to the reader.
    """
    if schema.frame.geographic:
        frame, notes = geographic_frame(coordinates)
        reader.note_unless_input(*notes)
        if datum := datum_name(schema.grid_mapping):
            reader.remarks.append(f"datum: the longitudes and latitudes are those of {datum}")
        frame = replace(frame, turned=points_north and not frame.spherical)
        return replace(schema, frame=replace(frame, scales=_height_scales(schema, reader)))
    _note_doubtful_plane(data, schema.coords, reader)
    _check_order_of_axes(schema, reader)
    frame = Frame()
    if points_north and schema.grid_mapping:
        frame = mapped_frame(schema.grid_mapping, schema.reference_system.unit) or frame
        if not frame.turned:
            reader.notes.append("the grid mapping is unknown, so y is taken to point north")
    scales = _plane_scales(schema, data._source.label)
    if schema.rasters and len(set(scales[:2])) > 1:
        raise InputError(f"{listing(schema.coords[:2])} have different units; beside a raster they need one")
    return replace(schema, frame=replace(frame, scales=scales))


def note_unused_height(source: Source, coords: list[str], used: list[str], reader: ColumnReader) -> None:
    """Warns if there are two coordinates, and a numeric column z is not among the `used` columns."""
    for name, header in source.headers.items():
        is_height = plain(name).startswith("z") and conventions.has_role(source, name, "z")
        if len(coords) == 2 and is_height and header.numeric and name not in used:
            advice = argument("coords", ",".join([*coords, name]))
            reader.notes.append(f"{name} is not used; for three dimensions add {advice}")


def _height_scales(schema: Schema, reader: ColumnReader) -> list[float]:
    """Returns the frame's scales that bring a third coordinate to km, beside longitude and latitude.

    The list is empty if there is no third coordinate, or, with a warning, if its unit is no known length.
    """
    for name in schema.coords[2:]:
        unit = schema.axis_unit(name)
        if metres := units.metres_in(unit):
            return [1.0, 1.0, metres / 1000]
        reason = f"is in {unit}, which is no length" if unit else "has no unit"
        reader.notes.append(
            f"{name} {reason}, so it is taken as km beside longitude and latitude; title it '{name} (m)' "
            "if it is in metres"
        )
    return []


def _plane_scales(schema: Schema, label: str) -> list[float]:
    """Returns the factors that bring all coordinates to the unit of the first that has one; [] if all 1."""
    axis_units = [schema.axis_unit(name) for name in schema.coords]
    axis_units = ["" if units.is_degrees(unit) else unit for unit in axis_units]
    conversions = [units.conversion(unit, next(filter(None, axis_units), "")) for unit in axis_units]
    scales = [conversion.scale for conversion in conversions if conversion]
    if len(scales) < len(conversions):
        stated = ", ".join(
            f"{name} in {unit}" for name, unit in zip(schema.coords, axis_units, strict=True) if unit
        )
        raise InputError(f"{label} has {stated}; they must share one unit, or all be lengths")
    return scales if set(scales) != {1.0} else []


def _check_order_of_axes(schema: Schema, reader: ColumnReader) -> None:
    """Refuses y before x beside a raster, and warns of it beside shapes or a projection."""
    if not conventions.has_y_first(schema.coords):
        return
    advice = argument("coords", ",".join([*schema.coords[1::-1], *schema.coords[2:]]))
    if schema.rasters:
        raise InputError(
            f"{schema.coords[0]} is the first coordinate, but a raster has x first; add {advice}"
        )
    if schema.shapes or schema.grid_mapping:
        reader.notes.append(
            f"{schema.coords[0]} is the first coordinate, so it is taken as the x of the "
            f"{'shapes' if schema.shapes else 'projection'}; if it is their y, add {advice}"
        )


def _note_doubtful_plane(data: Data, coords: list[str], reader: ColumnReader) -> None:
    """Warns if coordinates that are taken as those of a plane only count pixels, or are in degrees."""
    headers = [data._source.headers[name] for name in coords[:2]]
    if data._roles.planar or len(coords) < 2:
        return
    if all(header.is_index for header in headers) and not data._source.label.startswith("the "):
        reader.notes.append(
            f"{listing(coords[:2])} only count pixels, so lengths are in pixels, which are taken to be square"
        )
    if any(units.is_degrees(header.units) for header in headers):
        reader.notes.append(
            f"{listing(coords[:2])} are in degrees, but are taken as plane coordinates; call them lon and "
            f"lat if they are those, or add {argument('planar', True)}"
        )
