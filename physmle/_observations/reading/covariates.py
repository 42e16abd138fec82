"""Turns the terms of a regression into numbers. A term is a column, a formula of columns, or a raster."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from physmle._io.geo.projection import unwrapped
from physmle._io.parsing import cells, conventions
from physmle._io.raster import Raster, file_term, read_raster
from physmle._io.table import Source, find, plain, split_units
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._numerics.formula import evaluate_formula, names_in
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading import factors
from physmle._observations.reading.columns import ColumnReader
from physmle._observations.reading.raster_quadrature import RasterQuadrature

_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "log", "log10", "exp", "abs", "sin", "cos")}


def with_rasters(schema: Schema, source: Source, missing: Sequence[str]) -> Schema:
    """Returns the schema with the rasters that its terms name as files, and those terms by their names.

    The factors that the user named join the terms, and get an empty list of levels for `learn` to fill.
    `missing` are the user's codes for a gap.
    """
    rasters: dict[str, Raster] = {}
    files: dict[str, tuple[Path, str | None]] = {}

    def name_of(term: str) -> str:
        """Returns a term's name, and reads its raster if it names one."""
        parts = None if term in source.headers else file_term(term)
        if parts is None:
            return term
        name, path, variable = parts
        file = (path.resolve(), variable)
        if name in schema.covariates and name in source.headers or files.setdefault(name, file) != file:
            raise InputError(f"two covariates are called {name}; give this one a name, as in other={term}")
        if name not in rasters:
            rasters[name] = read_raster(path, variable, missing)
        return name

    def term_of(factor: str) -> str:
        """Returns the term that a factor names, in the spelling of the covariates if it is among them."""
        if factor not in source.headers and (parts := file_term(factor)):
            same_file = (name for name, file in files.items() if file == (parts[1].resolve(), parts[2]))
            return next(same_file, None) or name_of(factor)
        if factor in rasters:
            return factor
        if not _is_column(source, factor):
            raise InputError(f"{argument('factors')} takes columns and rasters, but {factor} is a formula")
        column = find(source, factor)
        columns = (term for term in terms if term not in rasters and _is_column(source, term))
        return next((term for term in columns if find(source, term) == column), factor)

    terms = [name_of(term) for term in schema.covariates]
    levels: dict[str, list[str]] = {}
    for factor in schema.extra_names.get("factors", []):
        term = term_of(factor)
        levels[term] = []
        terms += [] if term in terms else [term]
    return replace(schema, covariates=terms, rasters=rasters, levels=levels)


def with_cropped_rasters(schema: Schema, coordinates: Array, with_footprints: Measurements | None) -> Schema:
    """Returns the schema with each large raster cut down to the surroundings of the sites and footprints."""
    if with_footprints and with_footprints.footprints:
        coordinates = np.vstack([coordinates, with_footprints.footprints.vertices])
    rasters = {
        name: raster.around(coordinates, schema.reference_system) for name, raster in schema.rasters.items()
    }
    return replace(schema, rasters=rasters)


def input_columns(source: Source, schema: Schema) -> list[str]:
    """Returns the source's columns that the terms of the regression need."""
    return [
        find(source, name)
        for term in schema.covariates
        for name in _names(source, schema, term)
        if name not in schema.rasters
    ]


def learn(reader: ColumnReader, schema: Schema) -> Schema:
    """Returns the schema with the levels of the factors, and the units of the other inputs."""
    table = reader.table
    levels: dict[str, list[str]] = {}
    units = {}
    for term in schema.covariates:
        is_named = term in schema.levels
        if term in schema.rasters:
            codes = factors.raster_levels(reader, term, schema.rasters[term], is_named)
            levels |= {} if codes is None else {term: codes}
        for name in (name for name in _names(table, schema, term) if name not in schema.rasters):
            column = find(table, name)
            header = table.headers[column]
            is_text = table.cells[column].dtype.kind == "O" and not header.numeric
            is_text = is_text or (not is_named and factors.has_open_classes(reader, column))
            if _is_column(table, term) and (
                is_named or is_text or factors.has_declared_classes(reader, column)
            ):
                levels[term] = factors.column_levels(reader, column, is_coded=is_named or not is_text)
            elif header.units:
                units[name] = header.units
    for name, raster in schema.rasters.items():
        if raster.gap_codes:
            reader.notes.append(
                f"{name}: {listing(f'{code:g}' for code in raster.gap_codes)} is taken as a missing-value "
                f"code in the raster; {argument('missing', 'none')} keeps it"
            )
    units |= {name: raster.unit for name, raster in schema.rasters.items() if raster.unit}
    return replace(schema, levels=levels, units=units | schema.units)


def evaluate(
    reader: ColumnReader,
    schema: Schema,
    coordinates: Array,
    fitted: Array | None = None,
    with_footprints: Measurements | None = None,
) -> dict[str, Array]:
    """Returns the columns of the regression by term, with NaN in the rows that lack an input.

    A numeric term has one column, and a factor one for each level. A term that has a raster in it is
    measured over each row's footprint as the field is.

    Args:
        reader: The reader of the table.
        schema: From `learn`, for this table or for a fit's.
        coordinates: The coordinates of its rows, in the schema's reference system.
        fitted: The coordinates of the fit, if these are points to predict at.
        with_footprints: The same rows with their footprints, from `footprints_for_rasters`.
    """
    table = reader.table

    def numbers(name: str) -> Array:
        if name in schema.rasters:
            return _raster_values(schema, name, coordinates)
        column = find(table, name)
        if schema.frame.geographic and conventions.has_usual_role(table, column, "longitude"):
            return _longitudes(
                reader.degrees(column, "EW"), (coordinates if fitted is None else fitted)[:, 0]
            )
        if schema.frame.geographic and conventions.has_usual_role(table, column, "latitude"):
            return reader.degrees(column, "NS")
        return reader.numbers(column, schema.units.get(name, ""))

    columns = {}
    for term in schema.covariates:
        if term in schema.levels and term in schema.rasters:
            columns[term] = factors.raster_indicators(reader, schema, term, coordinates, with_footprints)
            continue
        if term in schema.levels:
            columns[term] = factors.column_indicators(reader, term, schema.levels[term], fitted is not None)
            continue
        inputs = {name: numbers(name) for name in _names(table, schema, term)}
        column, is_blank = _pointwise(term, inputs, len(table.rows))
        if with_footprints and set(inputs) & set(schema.rasters):
            is_extended, measured, has_gap = _over_footprints(reader, schema, term, inputs, with_footprints)
            column = np.where(is_extended, measured, column)
            is_blank = np.where(is_extended, has_gap, is_blank)
        if (is_bad := ~np.isfinite(column) & ~is_blank).any():
            raise table.fault(is_bad, f"the covariate {term} is not finite")
        columns[term] = column[:, None]
    return columns


def with_rasters_at_points(points: Measurements) -> Measurements:
    """Returns some points of a quadrature with each term of rasters evaluated at the point itself."""
    schema = points.schema
    covariates = points.covariates.copy()
    for column, term in enumerate(schema.covariate_columns):
        names = _raster_term_inputs(schema, term)
        if not names:
            continue
        if columns := [name for name in names if name not in schema.rasters]:
            raise InputError(
                f"under a link or a transform, the covariate {term} is needed at each point of a line or an "
                f"area, but it mixes a raster with the column {listing(columns)}; make it a raster"
            )
        if level := _raster_level(schema, term):
            index, _ = factors.level_numbers(schema, level[0], points.coordinates)
            covariates[:, column] = np.where(index < 0, np.nan, index == level[1])
        else:
            inputs = {name: _raster_values(schema, name, points.coordinates) for name in names}
            covariates[:, column], _ = _pointwise(term, inputs, len(points.rows))
        if (is_bad := ~np.isfinite(covariates[:, column])).any():
            rows = listing(np.unique(points.rows[is_bad]))
            raise InputError(f"row {rows}: the covariate {term} is missing in a part of the line or area")
    return replace(points, covariates=covariates)


def raster_terms(schema: Schema) -> Array:
    """Returns a mask of the covariates' columns that come from a raster."""
    return np.array([bool(_raster_term_inputs(schema, term)) for term in schema.covariate_columns], bool)


def _raster_term_inputs(schema: Schema, term: str) -> list[str]:
    """Returns the names that a term is a formula of, if any of them is a raster; or else none."""
    if term in schema.rasters:
        return [term]
    if level := _raster_level(schema, term):
        return [level[0]]
    try:
        names = names_in(term) if schema.rasters else []
    except InputError:  # it is the title of a column
        return []
    return names if set(names) & set(schema.rasters) else []


def _raster_level(schema: Schema, column: str) -> tuple[str, int] | None:
    """Returns the raster and the level's number if a column of the regression is a class of a raster."""
    name, _, level = column.rpartition("=")
    levels = schema.levels.get(name, []) if name in schema.rasters else []
    return (name, levels.index(level)) if level in levels else None


def _raster_values(schema: Schema, name: str, coordinates: Array) -> Array:
    """Returns a raster's values at some points. Its codes are not interpolated if it is a factor."""
    return schema.rasters[name].at(
        coordinates, schema.reference_system, interpolates=name not in schema.levels
    )


def _pointwise(term: str, inputs: dict[str, Array], count: int) -> tuple[Array, Array]:
    """Returns a term's values at `count` points, and which of those points lack one of its `inputs`."""
    is_blank = np.isnan(sum(inputs.values(), np.zeros(count)))
    if term in inputs:
        return inputs[term], is_blank
    with np.errstate(all="ignore"):
        return np.zeros(count) + evaluate_formula(term, inputs.__getitem__, _FUNCTIONS), is_blank


def _over_footprints(
    reader: ColumnReader, schema: Schema, term: str, inputs: dict[str, Array], data: Measurements
) -> tuple[Array, Array, Array]:
    """Takes the average, integral or difference of a term with rasters in it over each row's footprint.

    The term's other `inputs` are columns, which are constant over a footprint.

    Returns:
        For each row: whether it has a footprint; the measure of the term over it; and whether an input
        is missing anywhere in it, in which case that measure is NaN.
    """
    rasters = {name: schema.rasters[name] for name in inputs if name in schema.rasters}
    quadrature = RasterQuadrature(data, list(rasters.values()))
    count = len(data.rows)
    measured = np.zeros(count)
    has_gap = np.zeros(count, bool)
    for batch in quadrature.batches():
        at_points = {name: column[batch.rows] for name, column in inputs.items()}
        for name in rasters:
            at_points[name] = _raster_values(schema, name, batch.coordinates)
        values, is_blank = _pointwise(term, at_points, len(batch.rows))
        measured += np.bincount(batch.rows, batch.weights * values, count)
        has_gap[batch.rows[is_blank]] = True
    reader.notes += quadrature.sampling_notes(term, ~has_gap)
    return quadrature.is_extended, np.where(has_gap, np.nan, measured), has_gap


def design(
    schema: Schema, by_term: dict[str, Array], rows: Array, drops_levels: bool = True
) -> tuple[Schema, Array]:
    """Puts the terms' columns side by side for a mask of `rows`. Returns the schema and that matrix.

    A factor loses its first level, the baseline. With `drops_levels`, it first loses the levels
    that these rows lack, of which nothing can be learnt, and the returned schema lacks them too.
    """
    blocks = [np.zeros((np.count_nonzero(rows), 0))]
    levels = dict(schema.levels)
    for term in schema.covariates:
        columns = by_term[term][rows]
        if term in levels and drops_levels:
            is_present = columns.any(axis=0)
            levels[term] = [level for level, occurs in zip(levels[term], is_present, strict=True) if occurs]
            columns = columns[:, is_present]
        blocks.append(columns[:, 1:] if term in levels else columns)
    return replace(schema, levels=levels), np.hstack(blocks)


def _names(source: Source, schema: Schema, term: str) -> list[str]:
    """Returns the names of the columns and rasters that a term is, or is a formula of."""
    return [term] if term in schema.rasters or _is_column(source, term) else names_in(term)


def _is_column(source: Source, term: str) -> bool:
    """Returns whether a term is a plain name, and not a formula.

    `height (m)` and `soil-type` may name columns, but `sqrt(m)`, `-depth` and `top-base` are formulas.
    """
    if term in source.headers or not set(term) & set("()+-*/^"):
        return True
    columns = {plain(name) for name in source.headers}
    name, unit = split_units(term)
    if (
        unit
        and plain(name) in columns
        and name not in _FUNCTIONS
        and not set(name) & set("+*/^")
        and name[0] != "-"
    ):
        return True
    if not re.fullmatch(r"\w[\w .-]*", term) or plain(term) not in columns:
        return False
    return not all(plain(part) in columns or cells.is_number(part) for part in term.split("-"))


def _longitudes(longitude: Array, fitted: Array) -> Array:
    """Shifts longitudes by whole turns into the range in which the `fitted` longitudes have no jump."""
    continuous = unwrapped(fitted)
    middle = (continuous.min() + continuous.max()) / 2
    return longitude - 360 * np.round((longitude - middle) / 360)
