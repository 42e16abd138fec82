"""Reads points to predict at, and outlines, in the way that a fit's data were read.

A setting is a column that the model reads as a `Column`. A row's details are its footprint (the line, area or
period that it covers), its settings, and extra columns such as its exposure.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from physmle._io.data import Data, Roles, open_data
from physmle._io.geo.projection import mapped_frame
from physmle._io.parsing import cells, conventions, units
from physmle._io.parsing.labels import cell_label, column_labels, meaning
from physmle._io.parsing.shapes import vertices_of_ring
from physmle._io.table import Header, Table, find, plain
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading import covariates, extra_roles, row_details
from physmle._observations.reading.columns import ColumnReader
from physmle._observations.reading.coordinates import (
    coordinate_names,
    read_coordinates,
    without_constant_axes,
)
from physmle._observations.reading.extra_roles import column_if_present
from physmle._observations.reading.extraction import locations
from physmle._observations.reading.totals import Totals, read_totals, total_columns

# Points this many times the data's extent away from them are probably in other units.
_FAR = 3


@dataclass(frozen=True)
class Places:
    """Points to predict at.

    Attributes:
        as_fitted: The rows in the coordinates and units of the fit, with their footprints and settings.
        as_given: The rows in the coordinates and units in which the user gave them.
        table: The user's columns, to be shown beside the predictions.
        totals: The weights and the groups of their totals, if those were asked for.
    """

    as_fitted: Measurements
    as_given: Measurements
    table: Table
    totals: Totals | None = None


def read_places(
    data: Data,
    fitted: Measurements,
    constants: dict[str, str],
    with_noise: bool,
    with_values: bool = False,
    total: str | float | None = None,
    by: Sequence[str] = (),
) -> Places:
    """Reads the rows of a table as the fitted data were read.

    Args:
        data: The opened table.
        fitted: The fit's data.
        constants: The user's keyword `at`: a time, replicate or setting for all rows, by column name.
        with_noise: Whether to read the known noise too.
        with_values: Whether to read the measured values, which may have gaps, and their known noise.
        total: The column of weights, or the one weight, of a total over the rows.
        by: The columns whose values each get a total of their own.
    """
    source = data._source
    schema = fitted.schema
    data = _with_fitted_footprints(data, schema)
    coords = _coordinate_names(data, schema)
    points_schema = _points_schema(data, schema, constants)
    noise_columns = [find(source, name) for name in schema.known_noise if with_noise or with_values]
    value_columns = [find(source, name) for name in schema.values if with_values]
    axes = [*coords, points_schema.time, points_schema.replicate]
    axis_columns = [name for name in axes if name and name not in constants]
    detail_columns = [name for name in row_details.columns_of(points_schema) if name not in constants]
    other_columns = [
        *noise_columns,
        *value_columns,
        *detail_columns,
        *covariates.input_columns(source, schema),
    ]
    if total is not None:
        needed = total_columns(source, total, by, list(constants))
        other_columns += [name for name in needed if name not in axis_columns + other_columns]
    reader = ColumnReader(source.table(axis_columns, other_columns), data._roles)
    reader.notes += source.notes
    table = _with_constants(reader, constants)
    totals = None if total is None else read_totals(reader, total, by)

    given_coordinates, given_schema = _given_coordinates(data, reader, coords, schema)
    convert = partial(_converted, given_schema=given_schema, fitted=schema, reader=reader)
    coordinates = convert(given_coordinates)
    _note_if_far(coordinates, fitted, reader)
    unconverted_schema = replace(
        points_schema, coords=coords, units=points_schema.units | given_schema.units, frame=given_schema.frame
    )
    with_footprints = row_details.footprints_for_rasters(
        reader, unconverted_schema, given_coordinates, is_fitted=True, convert=convert
    )
    if with_footprints:
        with_footprints = replace(with_footprints, schema=schema, coordinates=coordinates)
    covariates_by_term = covariates.evaluate(reader, schema, coordinates, fitted.coordinates, with_footprints)
    _, design = covariates.design(
        schema, covariates_by_term, np.ones(len(given_coordinates), bool), drops_levels=False
    )
    known_noise = _known_noise(reader, noise_columns, schema) if noise_columns else None
    measured = [
        reader.numbers(name, schema.units.get(fitted_name, ""))
        for name, fitted_name in zip(value_columns, schema.values, strict=False)
    ]
    values = np.column_stack([coordinates[:, :0], *measured])
    rows = reader.finish(points_schema, coordinates, values, design, known_noise, dropped=0, is_fitted=True)
    detailed = row_details.with_details(
        replace(rows, schema=unconverted_schema, coordinates=given_coordinates), reader, convert
    )
    as_fitted = replace(detailed, schema=rows.schema, coordinates=coordinates)
    return Places(as_fitted, replace(rows, schema=given_schema, coordinates=given_coordinates), table, totals)


def read_places_at_mean_covariates(
    data: Data,
    fitted: Measurements,
    constants: dict[str, str],
    total: str | float | None = None,
    by: Sequence[str] = (),
    with_noise: bool = False,
    with_values: bool = False,
) -> Places:
    """Reads points that lack the fit's covariates, and gives each the covariates' means over the data."""
    without_covariates = replace(fitted, schema=replace(fitted.schema, covariates=[], levels={}, rasters={}))
    places = read_places(data, without_covariates, constants, with_noise, with_values, total, by)
    as_fitted = places.as_fitted
    schema = replace(
        as_fitted.schema,
        covariates=fitted.schema.covariates,
        levels=fitted.schema.levels,
        rasters=fitted.schema.rasters,
    )
    means = np.tile(fitted.covariates.mean(axis=0), (len(as_fitted.rows), 1))
    return replace(places, as_fitted=replace(as_fitted, schema=schema, covariates=means))


def _points_schema(data: Data, fitted: Schema, constants: dict[str, str]) -> Schema:
    """Returns the fit's schema with the points' columns for time, replicate and the rows' details."""
    time = _matching_column(data, fitted.time, constants)
    replicate = _matching_column(data, fitted.replicate, constants)
    settings = [str(_matching_column(data, name, constants)) for name in fitted.settings]
    renamed = zip([fitted.time, *fitted.settings], [time, *settings], strict=True)
    renamed_units = {new: fitted.units[old] for old, new in renamed if new and old in fitted.units}
    schema = replace(
        fitted,
        time=time,
        replicate=replicate,
        settings=settings,
        units=fitted.units | renamed_units,
        extra_names=extra_roles.names_at_points(data._source, fitted.extra_names),
    )
    return row_details.with_footprint_columns(schema, data._source, data._roles)


def _known_noise(reader: ColumnReader, names: list[str], fitted: Schema) -> Array:
    """Returns the points' known standard deviations, shape (rows, values), in the units of the fit's."""
    value_units = fitted.units if fitted.noise_is_untransformed else {}
    columns = [
        reader.numbers(name, value_units.get(value_name, ""), is_difference=True)
        for name, value_name in zip(names, fitted.values, strict=False)
    ]
    return np.broadcast_to(np.column_stack(columns), (len(reader.table.rows), len(fitted.values)))


def _with_fitted_footprints(data: Data, fitted: Schema) -> Data:
    """Returns the data with the fit's `ends`, `shapes` and `until`, as far as they have those columns.

    The data are returned unchanged if they already have other columns in those roles.

    `ends` names the coordinates of a second place, `shapes` the column of lines and polygons, and `until` the
    column with the end of each period.
    """
    roles = data._roles
    if roles.ends or roles.until or roles.shapes not in (None, fitted.shapes):
        return data

    ends = [column for name in fitted.ends if (column := column_if_present(data._source, name))]
    shapes = column_if_present(data._source, fitted.shapes)
    until = column_if_present(data._source, fitted.until)
    if not (ends or shapes or until):
        return data
    return data._with_roles(ends=ends, shapes=shapes, until=until, measure=roles.measure or fitted.measure)


def read_outline(source: Any, coords: list[str]) -> Measurements:
    """Reads the vertices of a polygon from anything that `physmle.read` takes.

    A vertex that repeats the previous one is dropped. `coords` names the data's coordinate columns, and the
    first two of those names are used if the outline has them too.
    """
    data = open_data(source)
    if data._roles.shapes:
        vertices = vertices_of_ring(data._source.table([], []), data._roles.shapes)
        if vertices is None:
            raise InputError(
                f"{data._source.label} has several lines or polygons, or a hole. An outline is one ring; for "
                f"any other domain give {argument('mesh')}"
            )
        data = Data(vertices, Roles(), data._paths)
    try:
        names = [find(data._source, name) for name in coords[:2]]
    except InputError:
        names = []
    data = data._with_roles(coords=names or data._roles.coords)
    ring = locations(
        data, without_constant_axes(data._source, coordinate_names(data, 2, with_values=False), 2)
    )
    ring = ring.subset((ring.coordinates != np.roll(ring.coordinates, 1, axis=0)).any(axis=1))
    points = ring.coordinates
    if points.shape[1] != 2 or len(points) < 3 or np.linalg.matrix_rank(points - points[0]) < 2:
        raise InputError("an outline needs at least three points in the plane that are not on one line")
    return ring


def in_system_of(coordinates: Array, source: Schema, target: Schema) -> Array:
    """Converts coordinates from one schema's projection and units to another's, as far as both are stated."""
    converted = coordinates.astype(float)
    is_reprojected = source.reference_system.can_reproject(target.reference_system)
    if is_reprojected:
        converted[:, :2] = source.reference_system.reprojected(coordinates[:, :2], target.reference_system)
    for axis in range(2 if is_reprojected or source.frame.geographic else 0, coordinates.shape[1]):
        source_unit, target_unit = (schema.units.get(schema.coords[axis], "") for schema in (source, target))
        if conversion := units.conversion(source_unit, target_unit):
            converted[:, axis] = conversion(coordinates[:, axis])
    return converted


def _coordinate_names(data: Data, schema: Schema) -> list[str]:
    """Returns the names of the points' coordinate columns.

    They are those that the user named, or else those of the fit's `schema`, or else columns with conventional
    names such as x and y.
    """
    source = data._source
    try:
        coords = list(data._roles.coords) or [find(source, name) for name in schema.coords]
        geometry = conventions.geometry_axes(source)
        is_attribute = geometry and any(conventions.has_role(source, coords[0], role) for role in "xy")
        if not data._roles.coords and is_attribute and not set(coords[:2]) <= set(geometry):
            coords[:2] = geometry[:2]
        if not data._roles.coords and schema.grid_mapping and source.headers[coords[0]].is_index:
            coords = coordinate_names(data, len(coords), with_values=False)
    except InputError:
        coords = coordinate_names(data, len(schema.coords), with_values=False)
    coords = without_constant_axes(source, coords, len(schema.coords))
    if len(coords) != len(schema.coords):
        raise InputError(
            f"the fit has {len(schema.coords)} coordinate(s), and {source.label} has {listing(coords)}"
        )
    if schema.reference_system.crs and conventions.is_geographic(source, coords[1::-1]):
        coords[:2] = coords[1::-1]
    return coords


def _matching_column(data: Data, name: str | None, constants: dict[str, str]) -> str | None:
    """Returns the points' column for the fit's time, replicate or setting column `name`.

    It returns `name` itself if that is None or one of the `constants`.
    """
    try:
        return name if name is None or name in constants else find(data._source, name)
    except InputError:
        raise InputError(
            f"{data._source.label} has no {name}, which the fit depends on; add the column, "
            f"or {argument('at', {name: ...})}"
        ) from None


def _with_constants(reader: ColumnReader, constants: dict[str, str]) -> Table:
    """Adds a column for each of the constants to the reader's table, and returns the table to show.

    The table to show gains no column. If it has one whose values differ from the constant of that name,
    they are replaced, with a warning.
    """
    shown = reader.table
    for name, value in constants.items():
        column = np.full(len(shown.rows), value, dtype=object)
        header = Header(numeric=cells.is_number(value))
        same_names = [title for title in shown.cells if plain(title) == plain(name)]
        for title in same_names:
            if set(map(meaning, column_labels(shown, title))) != {meaning(cell_label(value))}:
                reader.notes.append(f"{argument('at', {name: value})} replaces the points' own {title}")
                shown = replace(
                    shown, cells={**shown.cells, title: column}, headers={**shown.headers, title: header}
                )
        table = reader.table
        reader.table = replace(
            table, cells={**table.cells, name: column}, headers={**table.headers, name: header}
        )
    return shown


def _given_coordinates(
    data: Data, reader: ColumnReader, coords: list[str], fitted: Schema
) -> tuple[Array, Schema]:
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
        if fitted_name in fitted.units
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


def _converted(given_coordinates: Array, given_schema: Schema, fitted: Schema, reader: ColumnReader) -> Array:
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
        unit = given_schema.units.get(name, "")
        fitted_unit = fitted.units.get(fitted_name, "")
        is_horizontal_on_map = axis < 2 and (is_reprojected or fitted.frame.geographic)
        if is_horizontal_on_map or (units.is_degrees(unit) and units.is_degrees(fitted_unit)):
            continue
        if (conversion := units.conversion(unit, fitted_unit)) is None:
            raise InputError(f"{reader.table.label}: {name} is in {unit}, and the fit in {fitted_unit}")
        coordinates[:, axis] = conversion(given_coordinates[:, axis])
    return coordinates


def _note_if_far(coordinates: Array, fitted: Measurements, reader: ColumnReader) -> None:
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
