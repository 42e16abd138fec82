"""Reads what rows cover, their settings and their extra roles, for data and for points to predict at."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError, argument, listing
from physmle._io import units
from physmle._io.data import Roles
from physmle._io.labels import column_labels
from physmle._io.shapes import read_shapes
from physmle._io.table import Source, find
from physmle._observations import extra_roles
from physmle._observations.columns import ColumnReader
from physmle._observations.footprints import MEASURES, Footprints
from physmle._observations.measurements import Measurements, Schema


def with_footprint_columns(schema: Schema, source: Source, roles: Roles) -> Schema:
    """Takes the user's names into the schema, and checks them."""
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
    """The source's columns for a model's `Column`s."""
    try:
        return [find(source, name) for name in names]
    except InputError as error:
        raise InputError(f"the model reads {listing(names)} from the data, and {error}") from None


def columns_of(schema: Schema) -> list[str]:
    """Those that `with_details` reads."""
    single = [schema.shapes, schema.until, None if schema.measure in MEASURES else schema.measure]
    extra = extra_roles.array_columns(schema.extra_names)
    return [*schema.ends, *filter(None, single), *extra, *schema.settings]


def with_details(
    found: Measurements, reader: ColumnReader, convert: Callable[[Array], Array] | None = None
) -> Measurements:
    """Adds the footprints, the settings and the arrays of the extra roles of the reader's rows.

    Args:
        found: Those rows, in the table's own coordinates.
        reader: Of the table.
        convert: Takes those coordinates to the ones in which the footprints are wanted.
    """
    schema = found.schema
    if not columns_of(schema):
        return found
    return replace(
        found,
        footprints=_converted_footprints(found, reader, convert),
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
    found: Measurements, reader: ColumnReader, convert: Callable[[Array], Array] | None
) -> Footprints | None:
    """Returns what the rows cover, with `convert` applied to the vertices; None if all rows are points."""
    footprints = _footprints(found, reader)
    if footprints and convert and len(footprints.edges):
        return footprints.with_vertices(convert(footprints.vertices))
    return footprints


def _settings(schema: Schema, reader: ColumnReader) -> Array:
    columns = [reader.numbers(name, schema.units.get(name, "")) for name in schema.settings]
    for name, column in zip(schema.settings, columns, strict=True):
        if np.isnan(column).any():
            raise reader.table.fault(np.isnan(column), f"{name} is missing, and the model needs it")
    return np.column_stack(columns)


def _footprints(found: Measurements, reader: ColumnReader) -> Footprints | None:
    schema = found.schema
    table = reader.table
    dimensions, edges, counts = _shapes(found, reader)
    has_ends = np.zeros(len(dimensions), bool)
    if schema.ends:
        ends = _ends(found, reader)
        has_ends = ~np.isnan(ends[:, 0])
        if (is_twice := has_ends & (dimensions > 0)).any():
            raise table.fault(is_twice, f"it has both {listing(schema.ends)} and a shape; leave one blank")
        owners = np.append(np.repeat(np.arange(len(counts)), counts), np.flatnonzero(has_ends))
        segments = np.stack([found.coordinates, ends], axis=1)[has_ends]
        edges = np.concatenate([edges, segments])[np.argsort(owners, kind="stable")]
        counts = counts + has_ends
        dimensions = dimensions + has_ends
    until = _ends_of_periods(found, reader)
    is_extended = (dimensions > 0) | ~np.isnan(until)
    measures = _measures(schema, reader, is_extended)
    if (is_bad := (measures == MEASURES.index("difference")) & ~has_ends).any():
        raise table.fault(is_bad, f"a difference needs its second place, in {argument('ends')}")
    lengths = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    totals = np.bincount(np.repeat(np.arange(len(counts)), counts), lengths, len(counts))
    if (is_bad := (dimensions > 0) & (totals == 0)).any():
        raise table.fault(is_bad, "both ends are one place; for a value at a point, leave the end blank")
    is_averaged = (dimensions > 0) & (measures != MEASURES.index("difference"))
    if schema.frame.spherical and is_averaged.any():
        raise InputError("lines and areas need data that fit on one map, and these span the globe")
    return Footprints(dimensions, measures, edges, counts, until) if is_extended.any() else None


def _shapes(found: Measurements, reader: ColumnReader) -> tuple[Array, Array, Array]:
    """The dimension of each row's shape, all edges, and how many of those each row has."""
    count, dimension = found.coordinates.shape
    if not found.schema.shapes:
        return np.zeros(count, int), np.zeros((0, 2, dimension)), np.zeros(count, int)
    shapes = read_shapes(reader.table, found.schema.shapes)
    if dimension != 2 and (shapes.dimensions == 2).any():
        raise reader.table.fault(shapes.dimensions == 2, "a polygon needs data with two coordinates")
    edges = shapes.edges[:, :, :dimension]
    if np.isnan(edges).any():
        raise InputError(f"the data have three coordinates, and a line in {found.schema.shapes} has two")
    return shapes.dimensions, edges, shapes.edge_counts


def _ends(found: Measurements, reader: ColumnReader) -> Array:
    """In the units of the coordinates, with NaN in the rows that have none."""
    schema = found.schema
    ends = reader.coordinates(schema.ends, schema.frame.geographic, may_be_blank=True)
    for axis, (name, start) in enumerate(zip(schema.ends, schema.coords, strict=True)):
        own_unit = reader.table.headers[name].units
        if own_unit and not (schema.frame.geographic and axis < 2):
            change = units.conversion(own_unit, schema.units.get(start, ""))
            if change is None:
                raise InputError(f"{name} is in {own_unit}, and {schema.with_unit(start)} is not")
            ends[:, axis] = change(ends[:, axis])
    is_blank = np.isnan(ends)
    if (is_partial := is_blank.any(axis=1) & ~is_blank.all(axis=1)).any():
        raise reader.table.fault(is_partial, f"give all of {listing(schema.ends)}, or none")
    return ends


def _ends_of_periods(found: Measurements, reader: ColumnReader) -> Array:
    """NaN for a row that has no period, or one of no length."""
    schema = found.schema
    until = np.full(len(found.rows), np.nan)
    if not schema.until or found.times is None:
        return until
    is_given = column_labels(reader.table, schema.until) != ""
    if is_given.any():
        own_units = schema.units | {schema.until: schema.units.get(str(schema.time), "")}
        given = ColumnReader(reader.table.subset(is_given), reader.roles)
        until[is_given], _ = given.times(replace(schema, time=schema.until, units=own_units), is_fitted=True)
    if (is_early := until < found.times).any():
        raise reader.table.fault(is_early, f"{schema.until} is before {schema.time}")
    return np.where(until > found.times, until, np.nan)


def _measures(schema: Schema, reader: ColumnReader, is_extended: Array) -> Array:
    """Indices in `MEASURES`. A point counts as an average, whatever is said of it."""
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
