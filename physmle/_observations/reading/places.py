"""Reads points to predict at, and outlines, in the way that a fit's data were read.

A setting is a column that the model reads as a `Column`. A row's details are its footprint (the line, area or
period that it covers), its settings, and extra columns such as its exposure.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from physmle._io.data import Data, Roles, located_by_shapes, open_data
from physmle._io.parsing import cells, conventions, units
from physmle._io.parsing.labels import cell_label, column_labels, comparison_key, matching_labels
from physmle._io.parsing.shapes import vertices_of_ring
from physmle._io.table import Header, StoredNumber, Table, find, plain
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading import (
    covariates,
    extra_roles,
    point_coordinates,
    point_values,
    row_details,
)
from physmle._observations.reading.columns import ColumnReader
from physmle._observations.reading.coordinates import coordinate_names, without_constant_axes
from physmle._observations.reading.extra_roles import column_if_present
from physmle._observations.reading.extraction import locations
from physmle._observations.reading.totals import Totals, read_totals, total_columns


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
    schema = fitted.schema
    is_measure_given = bool(data._roles.measure)
    data = _with_fitted_footprints(data, schema)
    source = data._source
    coords, order, order_notes = point_coordinates.names_and_order(data, schema)
    if data._roles.ends == [column_if_present(source, name) for name in schema.ends] != []:
        data = data._with_roles(ends=[data._roles.ends[axis] for axis in order])
    points_schema = _points_schema(data, schema, constants)
    noise_columns = point_values.noise_columns(source, schema) if with_noise or with_values else []
    value_columns = point_values.value_columns(source, schema) if with_values else []
    limit_columns = point_values.limit_columns(source, schema) if with_values else []
    axes = [*coords, points_schema.time, points_schema.replicate]
    axis_columns = [name for name in axes if name and name not in constants]
    detail_columns = [name for name in row_details.columns_of(points_schema) if name not in constants]
    measured_columns = [
        *noise_columns,
        *value_columns,
        *limit_columns,
        *covariates.input_columns(source, schema),
    ]
    other_columns = [*measured_columns, *detail_columns]
    if total is not None:
        needed = total_columns(source, total, by, list(constants))
        other_columns += [name for name in needed if name not in axis_columns + other_columns]
    needs_angles = point_values.lie_along_grid(source, value_columns, schema)
    roles = replace(data._roles, extra_names={"limits": limit_columns})
    reader = _reader_like_fitted(source.table(axis_columns, other_columns, needs_angles), roles, schema)
    reader.notes += [*source.notes, *order_notes]
    if not is_measure_given:
        reader.notes += _notes_on_measure(data._roles, schema)
    table = _with_constants(reader, constants)
    totals = None if total is None else read_totals(reader, total, by, points_schema.extra_names)
    measured_columns += [name for name in points_schema.settings if name not in constants]
    _apply_fitted_codes(reader, [name for name in measured_columns if name not in axis_columns], schema)
    _spell_levels_as_fitted(reader, schema)

    in_points_order = replace(schema, coords=[schema.coords[axis] for axis in order])
    given_coordinates, given_schema = point_coordinates.as_given(data, reader, coords, in_points_order)

    def convert(given: Array) -> Array:
        converted = point_coordinates.converted(given, given_schema, in_points_order, reader)
        return converted[:, np.argsort(order)]

    coordinates = convert(given_coordinates)
    point_coordinates.note_if_far(coordinates, fitted, reader)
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
    known_noise = point_values.known_noise(reader, noise_columns, schema) if noise_columns else None
    values, censoring = (
        point_values.values(reader, value_columns, fitted) if with_values else (coordinates[:, :0], None)
    )
    rows = reader.finish(points_schema, coordinates, values, design, known_noise, dropped=0, is_fitted=True)
    detailed = row_details.with_details(
        replace(rows, schema=unconverted_schema, coordinates=given_coordinates), reader, convert
    )
    as_fitted = replace(detailed, schema=rows.schema, coordinates=coordinates, censoring=censoring)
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


def _reader_like_fitted(table: Table, roles: Roles, fitted: Schema) -> ColumnReader:
    """Returns a reader of the points that knows the fit's decimal mark, and the ranges of its columns."""
    if fitted.decimal and not table.decimal:
        table = replace(table, decimal=fitted.decimal, decimal_is_given=True)
    if "none" in fitted.missing:
        roles = replace(roles, missing=[*roles.missing, "none"])
    reader = ColumnReader(table, roles)
    for name, header in table.headers.items():
        if plain(name) in fitted.ranges and header.units in ("", fitted.unit_of(name)):
            reader.ranges[plain(name)] = fitted.ranges[plain(name)]
    return reader


def _apply_fitted_codes(reader: ColumnReader, names: Sequence[str], fitted: Schema) -> None:
    """Makes the cells of some columns blank that hold a gap's code of the fitted data.

    It is not for places and times, since a grid may have a point at -77 or at 0.
    """
    if codes := [code for code in fitted.missing if code != "none"]:
        table = reader.table
        columns = {name: cells.with_gaps(table.cells[name], codes) for name in names}
        reader.table = replace(table, cells={**table.cells, **columns})


def _spell_levels_as_fitted(reader: ColumnReader, fitted: Schema) -> None:
    """Replaces the labels of text covariates by the fit's levels that they mean, as `CLAY` means `clay`."""
    table = reader.table
    columns = dict(table.cells)
    for term, levels in fitted.levels.items():
        if (name := column_if_present(table, term)) and columns[name].dtype.kind == "O":
            labels = sorted(set(columns[name]))
            matches = zip(labels, matching_labels(labels, levels), strict=True)
            spellings = {label: levels[index] for label, index in matches if index >= 0}
            columns[name] = np.array([spellings.get(cell, cell) for cell in columns[name]], dtype=object)
    reader.table = replace(table, cells=columns)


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
    data = Data(located_by_shapes(data._source, shapes, roles.coords), roles, data._paths)
    return data._with_roles(ends=ends, shapes=shapes, until=until, measure=roles.measure or fitted.measure)


def _notes_on_measure(roles: Roles, fitted: Schema) -> list[str]:
    """Says that lines, areas or periods get averages, if the fitted ones measured something else."""
    has_footprints = bool(roles.ends or roles.shapes or roles.until)
    if not has_footprints or roles.measure or fitted.measure in (None, "average"):
        return []
    return [
        f"the results are averages over the points' lines, areas or periods, but the fit had "
        f"{argument('measure', fitted.measure)}; give {argument('measure')} to say which you want"
    ]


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
    """Converts coordinates from one schema's axes, projection and units to another's, as far as both say."""
    count = coordinates.shape[1]
    source_order = target_order = list(range(count))
    if conventions.are_mirrored(source.coords[:count], target.coords[:count]):
        source_order, target_order = (_x_first(schema, count) for schema in (source, target))
    converted = coordinates[:, source_order].astype(float)
    is_reprojected = source.reference_system.can_reproject(target.reference_system)
    if is_reprojected:
        converted[:, :2] = source.reference_system.reprojected(converted[:, :2], target.reference_system)
    for axis in range(2 if is_reprojected or source.frame.geographic else 0, coordinates.shape[1]):
        source_unit = source.axis_unit(source.coords[source_order[axis]])
        target_unit = target.axis_unit(target.coords[target_order[axis]])
        if conversion := units.conversion(source_unit, target_unit):
            converted[:, axis] = conversion(converted[:, axis])
    return converted[:, target_order]


def _x_first(schema: Schema, count: int) -> list[int]:
    """Returns the order that puts x before y among the first `count` of a schema's coordinates."""
    order = list(range(count))
    return [1, 0, *order[2:]] if conventions.has_y_first(schema.coords[:count]) else order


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
        # The decimal mark of the points' file does not apply to a number that the user typed.
        is_number = re.fullmatch(r"[+-]?\d+\.\d*", value)
        column = np.array([StoredNumber(value) if is_number else value] * len(shown.rows), dtype=object)
        header = Header(numeric=cells.is_number(value))
        same_names = [title for title in shown.cells if plain(title) == plain(name)]
        for title in same_names:
            if set(map(comparison_key, column_labels(shown, title))) != {comparison_key(cell_label(value))}:
                reader.notes.append(f"{argument('at', {name: value})} replaces the points' own {title}")
                shown = replace(
                    shown, cells={**shown.cells, title: column}, headers={**shown.headers, title: header}
                )
        table = reader.table
        reader.table = replace(
            table, cells={**table.cells, name: column}, headers={**table.headers, name: header}
        )
    return shown
