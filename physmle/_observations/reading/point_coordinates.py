"""Reads the coordinates of points to predict at, and converts them to those of the fit."""

import contextlib
from dataclasses import replace

import numpy as np

from physmle._io.data import Data
from physmle._io.geo.projection import mapped_frame
from physmle._io.parsing import conventions, units
from physmle._io.table import find, plain
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading.columns import ColumnReader
from physmle._observations.reading.coordinates import (
    coordinate_names,
    read_coordinates,
    without_constant_axes,
)

# Points this many times the data's extent away from them are probably in other units.
_FAR = 3


def names_and_order(data: Data, fitted: Schema) -> tuple[list[str], list[int], list[str]]:
    """Returns the points' coordinate columns, the fit's axis for each, and warnings about that match.

    Columns that the user named follow the fit's order. Others are matched by what their names say, so that
    x is the easting even if the fit had the northing first.
    """
    coords = _names(data, fitted)
    order = list(range(len(coords)))
    if fitted.frame.geographic or list(map(plain, coords)) == list(map(plain, fitted.coords)):
        return coords, order, []
    directions, fitted_directions = (
        list(map(conventions.axis_named, names)) for names in (coords, fitted.coords)
    )
    if not data._roles.coords:
        unmatched = [direction for direction in directions if direction not in fitted_directions]
        if len(unmatched) == 1:  # the one that is left over is the fit's that is left over
            fitted_directions = [
                direction if direction in directions else unmatched[0] for direction in fitted_directions
            ]
        if len(set(directions)) == len(coords) and set(directions) == set(fitted_directions):
            return coords, [fitted_directions.index(direction) for direction in directions], []
    elif directions[:2] != fitted_directions[1::-1] or None in directions[:2]:
        return coords, order, []
    note = (
        f"{listing(coords)} are taken, in that order, as the fit's {listing(fitted.coords)}; "
        f"for another order, give {argument('coords')}"
    )
    return coords, order, [note]


def _names(data: Data, fitted: Schema) -> list[str]:
    """Returns the columns that the user named, or else the fit's, or else those with conventional names."""
    source = data._source
    coords = list(data._roles.coords)
    if not coords:
        with contextlib.suppress(InputError):
            coords = [find(source, name) for name in fitted.coords]
        geometry = conventions.geometry_axes(source)
        are_attributes = geometry and not set(coords[:2]) <= set(geometry)
        if not coords or are_attributes or (fitted.grid_mapping and source.headers[coords[0]].is_index):
            coords = coordinate_names(data, len(fitted.coords), with_values=False)
    coords = without_constant_axes(source, coords, len(fitted.coords))
    if len(coords) != len(fitted.coords):
        raise InputError(
            f"the fit has {len(fitted.coords)} coordinate(s), and {source.label} has {listing(coords)}"
        )
    if fitted.reference_system.crs and conventions.is_geographic(source, coords[1::-1]):
        coords[:2] = coords[1::-1]
    return coords


def as_given(data: Data, reader: ColumnReader, coords: list[str], fitted: Schema) -> tuple[Array, Schema]:
    """Returns the points' coordinates as they were given, and a schema that says what those mean.

    A projection or unit that their file does not state is taken to be that of the fit.
    """
    source = data._source
    stated_units = {name: source.headers[name].units for name in coords if source.headers[name].units}
    is_planar_fit = fitted.reference_system.crs is None
    roles = replace(data._roles, planar=is_planar_fit)
    coordinates, stated_schema = read_coordinates(
        Data(source, roles, []), reader, Schema(coords, units=stated_units), []
    )
    if stated_schema.frame.geographic and fitted.frame.geographic and not stated_schema.grid_mapping:
        stated_schema = replace(stated_schema, grid_mapping=fitted.grid_mapping)  # the fit's datum
    has_same_names = list(map(plain, coords)) == list(map(plain, fitted.coords))
    if stated_schema.reference_system.crs is not None and not is_planar_fit:
        has_fitted_system = not stated_schema.reference_system.can_reproject(fitted.reference_system)
    elif (
        data._roles.coords
        or has_same_names
        or conventions.is_geographic(source, coords) == fitted.frame.geographic
    ):
        has_fitted_system = True
        coordinates = reader.coordinates(coords, fitted.frame.geographic)
    else:
        raise InputError(
            f"{source.label} has {listing(coords)}, but the fit used {listing(fitted.coords)}; "
            f"name the matching columns with {argument('coords')}"
        )
    if not has_fitted_system:
        frame = stated_schema.frame
        if fitted.frame.turns_vectors and not frame.geographic:
            frame = mapped_frame(stated_schema.grid_mapping, stated_schema.reference_system.unit) or frame
        other_units = {name: unit for name, unit in fitted.units.items() if name not in coords}
        return coordinates, replace(stated_schema, units=other_units | stated_schema.units, frame=frame)
    inherited_units = {
        name: fitted.units[fitted_name]
        for name, fitted_name in zip(coords, fitted.coords, strict=True)
        if fitted_name in fitted.units and not stated_schema.axis_unit(name)
    }
    schema = replace(
        fitted,
        coords=coords,
        units=fitted.units | inherited_units | stated_schema.units,
        grid_mapping=fitted.grid_mapping or stated_schema.grid_mapping,
    )
    conversion = (
        units.conversion(schema.reference_system.unit, fitted.reference_system.unit) or units.Conversion()
    )
    return coordinates, replace(
        schema, frame=replace(fitted.frame, unit=fitted.frame.unit * conversion.scale)
    )


def converted(given_coordinates: Array, given_schema: Schema, fitted: Schema, reader: ColumnReader) -> Array:
    """Converts the coordinates of points, or of footprints' vertices, to the fit's projection and units."""
    coordinates = given_coordinates.copy()
    is_reprojected = given_schema.reference_system.can_reproject(fitted.reference_system)
    if is_reprojected:
        coordinates[:, :2] = given_schema.reference_system.reprojected(
            given_coordinates[:, :2], fitted.reference_system
        )
        if (is_unprojectable := ~np.isfinite(coordinates).all(axis=1)).any():
            problem = "the point has no place in the fit's projection"
            if len(is_unprojectable) == len(reader.table.rows):
                raise reader.table.fault(is_unprojectable, problem)
            raise InputError(f"of a line or an area, {problem}")
    for axis, (name, fitted_name) in enumerate(zip(given_schema.coords, fitted.coords, strict=True)):
        fitted_unit = fitted.axis_unit(fitted_name)
        unit = given_schema.axis_unit(name) if name != fitted_name else given_schema.units.get(name, "")
        is_horizontal_on_map = axis < 2 and (is_reprojected or fitted.frame.geographic)
        if is_horizontal_on_map or (units.is_degrees(unit) and units.is_degrees(fitted_unit)):
            continue
        if (conversion := units.conversion(unit, fitted_unit)) is None:
            raise InputError(f"{reader.table.label}: {name} is in {unit}, and the fit in {fitted_unit}")
        coordinates[:, axis] = conversion(given_coordinates[:, axis])
    return coordinates


def note_if_far(coordinates: Array, fitted: Measurements, reader: ColumnReader) -> None:
    """Warns if points lie far outside the data or huddle at the origin, as they do in a wrong unit."""
    points = fitted.schema.frame.to_plane(coordinates)
    low = fitted.points.min(axis=0)
    high = fitted.points.max(axis=0)
    extent = (high - low).max()
    distances = np.maximum(low - points, points - high).max(axis=1)
    question = "are they in the data's units and projection, and in the same order?"
    if extent and (is_far := distances > _FAR * extent).any():
        reader.notes.append(
            f"{is_far.sum():,} of {len(points):,} points are far outside the data, by up to "
            f"{distances.max() / extent:.3g} times their extent; {question}"
        )
    elif len(points) >= 5 and not fitted.schema.frame.geographic and 0 < np.abs(points).max() < extent / 300:
        reader.notes.append(f"all points lie in a tiny part of the data's extent, at the origin; {question}")
