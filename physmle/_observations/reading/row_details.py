"""Reads the footprints, settings and extra roles of rows, for data and for points to predict at.

A footprint is the line, area, pair of places or period that a row measures. A setting is the value of a
column that the model reads as a `Column`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from physmle._io.data import Roles
from physmle._io.parsing import units
from physmle._io.parsing.labels import column_labels
from physmle._io.parsing.shapes import read_shapes
from physmle._io.table import Source, find
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.footprints import MEASURES, Footprints
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading import extra_roles
from physmle._observations.reading.columns import ColumnReader


def with_footprint_columns(schema: Schema, source: Source, roles: Roles) -> Schema:
    """Checks the user's `ends`, `shapes`, `until` and `measure`, and returns the schema with them."""
    measure = roles.measure
    if measure and measure not in MEASURES:
        try:
            measure = find(source, measure)
        except InputError:
            raise InputError(
                f"{argument('measure')} must be one of {listing(MEASURES)}, or a column of those words; "
                f"not {measure!r}"
            ) from None
    if measure and not (roles.ends or roles.shapes or roles.until):
        named = f"{argument('ends')}, {argument('shapes')} or {argument('until')}"
        raise InputError(f"{argument('measure')} needs {named}")
    if len(roles.ends) not in (0, len(schema.coords)):
        raise InputError(f"{argument('ends')} needs one column for each of {listing(schema.coords)}")
    if roles.until and not schema.time:
        raise InputError(f"{argument('until')} needs {argument('time')}, at which each period begins")
    return replace(schema, ends=roles.ends, shapes=roles.shapes, until=roles.until, measure=measure)


def setting_columns(source: Source, names: Sequence[str]) -> list[str]:
    """Returns the names of a model's `Column`s as the source spells them."""
    try:
        return [find(source, name) for name in names]
    except InputError as error:
        raise InputError(f"the model reads {listing(names)} from the data, and {error}") from None


def columns_of(schema: Schema) -> list[str]:
    """Returns the names of the columns that `with_details` reads."""
    single_columns = [schema.shapes, schema.until, None if schema.measure in MEASURES else schema.measure]
    extra_columns = extra_roles.array_columns(schema.extra_names)
    return [*schema.ends, *filter(None, single_columns), *extra_columns, *schema.settings]


def with_details(
    rows: Measurements, reader: ColumnReader, convert: Callable[[Array], Array] | None = None
) -> Measurements:
    """Returns the rows with their footprints, their settings and the arrays of their extra roles.

    Args:
        rows: The reader's rows, in the table's coordinates.
        reader: The reader of the table.
        convert: Maps the table's coordinates to those in which the footprints are wanted.
    """
    schema = rows.schema
    if not columns_of(schema):
        return rows
    return replace(
        rows,
        footprints=_converted_footprints(rows, reader, convert),
        settings=_settings(schema, reader) if schema.settings else None,
        extra_arrays=extra_roles.read_arrays(reader, schema),
        notes=list(dict.fromkeys(reader.notes)),
        remarks=list(dict.fromkeys(reader.remarks)),
    )


def footprints_for_rasters(
    reader: ColumnReader,
    schema: Schema,
    coordinates: Array,
    is_fitted: bool = False,
    convert: Callable[[Array], Array] | None = None,
) -> Measurements | None:
    """Returns the reader's rows with only their places, times and footprints, for `covariates.evaluate`.

    It returns None if no covariate is a raster, or if every row is a point. The reader gets no notes.

    Args:
        reader: The reader of the table.
        schema: The table's schema, with its frame.
        coordinates: The coordinates of its rows, as the table gives them.
        is_fitted: Whether the times are counted as those of a fit.
        convert: As for `with_details`.
    """
    if not (schema.rasters and (schema.ends or schema.shapes or schema.until)):
        return None
    scratch = ColumnReader(reader.table, reader.roles)
    no_columns = coordinates[:, :0]
    schema = replace(schema, replicate=None)
    rows = scratch.finish(schema, coordinates, no_columns, no_columns, None, 0, is_fitted)
    footprints = _converted_footprints(rows, scratch, convert)
    return None if footprints is None else replace(rows, footprints=footprints)


def _converted_footprints(
    rows: Measurements, reader: ColumnReader, convert: Callable[[Array], Array] | None
) -> Footprints | None:
    """Returns what the rows cover, with `convert` applied to the vertices; None if all rows are points."""
    footprints = _footprints(rows, reader)
    if footprints and convert and len(footprints.edges):
        return footprints.with_vertices(convert(footprints.vertices))
    return footprints


def _settings(schema: Schema, reader: ColumnReader) -> Array:
    """Returns the values of the model's `Column`s, shape (rows, settings). A blank is an error."""
    columns = [reader.numbers(name, schema.units.get(name, "")) for name in schema.settings]
    for name, column in zip(schema.settings, columns, strict=True):
        if np.isnan(column).any():
            raise reader.table.fault(np.isnan(column), f"{name} is missing, and the model needs it")
    return np.column_stack(columns)


def _footprints(rows: Measurements, reader: ColumnReader) -> Footprints | None:
    """Reads and checks what each row covers, in the table's coordinates. None if all rows are points."""
    schema = rows.schema
    table = reader.table
    dimensions, edges, edge_counts = _shapes(rows, reader)
    has_ends = np.zeros(len(dimensions), bool)
    if schema.ends:
        ends = _ends(rows, reader)
        has_ends = ~np.isnan(ends[:, 0])
        if (has_both := has_ends & (dimensions > 0)).any():
            raise table.fault(has_both, f"it has both {listing(schema.ends)} and a shape; leave one blank")
        edge_rows = np.append(np.repeat(np.arange(len(edge_counts)), edge_counts), np.flatnonzero(has_ends))
        segments = np.stack([rows.coordinates, ends], axis=1)[has_ends]
        edges = np.concatenate([edges, segments])[np.argsort(edge_rows, kind="stable")]
        edge_counts = edge_counts + has_ends
        dimensions = dimensions + has_ends
    until = _ends_of_periods(rows, reader)
    is_extended = (dimensions > 0) | ~np.isnan(until)
    measures = _measures(schema, reader, is_extended)
    if (is_bad := (measures == MEASURES.index("difference")) & ~has_ends).any():
        raise table.fault(is_bad, f"a difference needs its second place, in {argument('ends')}")
    lengths = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    total_lengths = np.bincount(
        np.repeat(np.arange(len(edge_counts)), edge_counts), lengths, len(edge_counts)
    )
    if (is_bad := (dimensions > 0) & (total_lengths == 0)).any():
        raise table.fault(is_bad, "both ends are one place; for a value at a point, leave the end blank")
    is_averaged = (dimensions > 0) & (measures != MEASURES.index("difference"))
    if schema.frame.spherical and is_averaged.any():
        raise InputError("lines and areas need data that fit on one map, and these span the globe")
    return Footprints(dimensions, measures, edges, edge_counts, until) if is_extended.any() else None


def _shapes(rows: Measurements, reader: ColumnReader) -> tuple[Array, Array, Array]:
    """Reads the column of shapes, if there is one.

    Returns:
        The dimension of each row's shape, which is 0 without one; the edges of all shapes, row after
        row, shape (edges, 2, d); and the number of edges of each row.
    """
    count, dimension = rows.coordinates.shape
    if not rows.schema.shapes:
        return np.zeros(count, int), np.zeros((0, 2, dimension)), np.zeros(count, int)
    shapes = read_shapes(reader.table, rows.schema.shapes)
    if dimension != 2 and (shapes.dimensions == 2).any():
        raise reader.table.fault(shapes.dimensions == 2, "a polygon needs data with two coordinates")
    edges = shapes.edges[:, :, :dimension]
    if np.isnan(edges).any():
        raise InputError(f"the data have three coordinates, and a line in {rows.schema.shapes} has two")
    return shapes.dimensions, edges, shapes.edge_counts


def _ends(rows: Measurements, reader: ColumnReader) -> Array:
    """Returns each row's second place in the units of the coordinates, or NaN if it has none."""
    schema = rows.schema
    ends = reader.coordinates(schema.ends, schema.frame.geographic, may_be_blank=True)
    for axis, (name, start) in enumerate(zip(schema.ends, schema.coords, strict=True)):
        end_unit = reader.table.headers[name].units
        if end_unit and not (schema.frame.geographic and axis < 2):
            conversion = units.conversion(end_unit, schema.units.get(start, ""))
            if conversion is None:
                raise InputError(f"{name} is in {end_unit}, and {schema.with_unit(start)} is not")
            ends[:, axis] = conversion(ends[:, axis])
    is_blank = np.isnan(ends)
    if (is_partial := is_blank.any(axis=1) & ~is_blank.all(axis=1)).any():
        raise reader.table.fault(is_partial, f"give all of {listing(schema.ends)}, or none")
    return ends


def _ends_of_periods(rows: Measurements, reader: ColumnReader) -> Array:
    """Returns the time at which each row's period ends; NaN if it has no period, or one of no length."""
    schema = rows.schema
    until = np.full(len(rows.rows), np.nan)
    if not schema.until or rows.times is None:
        return until
    has_end = column_labels(reader.table, schema.until) != ""
    if has_end.any():
        period_reader = ColumnReader(reader.table.subset(has_end), reader.roles)
        until[has_end], _ = period_reader.times(replace(schema, time=schema.until), is_fitted=True)
        reader.notes += period_reader.notes
    if (is_early := until < rows.times).any():
        raise reader.table.fault(is_early, f"{schema.until} is before {schema.time}")
    return np.where(until > rows.times, until, np.nan)


def _measures(schema: Schema, reader: ColumnReader, is_extended: Array) -> Array:
    """Returns each row's measure as an index in `MEASURES`.

    A row that is not `is_extended` is one point at one time, and counts as an average.
    """
    if schema.measure is None or schema.measure in MEASURES:
        return MEASURES.index(schema.measure or "average") * is_extended
    words = np.char.lower(column_labels(reader.table, schema.measure).astype(str))
    if (is_bad := is_extended & ~np.isin(words, MEASURES)).any():
        raise reader.table.fault(
            is_bad, f"{schema.measure} is {str(words[is_bad][0])!r}, and must be one of {listing(MEASURES)}"
        )
    if (is_bad := ~is_extended & np.isin(words, MEASURES[1:])).any():
        raise reader.table.fault(is_bad, f"{schema.measure} is {words[is_bad][0]}, but the row is one point")
    return (words[:, None] == np.array(MEASURES)).argmax(axis=1)
