"""Reads further points as a fit's data were read: places to predict at, and outlines."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError, argument, listing
from physmle._io import cells, conventions, units
from physmle._io.data import Data, open_data
from physmle._io.labels import cell_label, column_labels, meaning
from physmle._io.projection import mapped_frame
from physmle._io.table import Header, Table, find, plain
from physmle._observations import covariates, extra_roles, row_details
from physmle._observations.columns import ColumnReader
from physmle._observations.coordinates import coordinate_names, read_coordinates, without_constant_axes
from physmle._observations.extra_roles import column_if_present
from physmle._observations.extraction import locations
from physmle._observations.measurements import Measurements, Schema

# Points this many times the data's extent away from them are probably in other units.
_FAR = 3


@dataclass(frozen=True)
class Places:
    """Points to predict at.

    Attributes:
        as_fitted: In the coordinates and units of the fit.
        as_given: In their own.
        table: Their own columns.
    """

    as_fitted: Measurements
    as_given: Measurements
    table: Table


def read_places(
    data: Data, fitted: Measurements, constants: dict[str, str], with_noise: bool, with_values: bool = False
) -> Places:
    """Reads the rows of a table as the fitted ones were read.

    Args:
        data: The table.
        fitted: The fit's data.
        constants: They give one time, replicate or setting to all rows.
        with_noise: Read the known noise too.
        with_values: Read the measured values too, which may have gaps.
    """
    source = data._source
    schema = fitted.schema
    data = _with_fitted_footprints(data, schema)
    coords = _coordinate_names(data, schema)
    time, replicate = (_axis_name(data, name, constants) for name in (schema.time, schema.replicate))
    settings = [str(_axis_name(data, name, constants)) for name in schema.settings]
    renamed = zip([schema.time, *schema.settings], [time, *settings], strict=True)
    own_units = {own: schema.units[name] for name, own in renamed if own and name in schema.units}
    own = replace(schema, time=time, replicate=replicate, settings=settings, units=schema.units | own_units)
    own = row_details.with_footprint_columns(own, source, data._roles)
    own = replace(own, extra_names=extra_roles.names_at_points(source, schema.extra_names))
    noise = [find(source, name) for name in schema.known_noise if with_noise or with_values]
    values = [find(source, name) for name in schema.values if with_values]
    axes = [name for name in [*coords, time, replicate] if name and name not in constants]
    details = [name for name in row_details.columns_of(own) if name not in constants]
    others = [*noise, *values, *details, *covariates.input_columns(source, schema)]
    reader = ColumnReader(source.table(axes, others), data._roles)
    reader.notes += source.notes
    table = _with_constants(reader, constants)

    given, given_schema = _given_coordinates(data, reader, coords, schema)
    convert = partial(_converted, own=given_schema, fitted=schema, reader=reader)
    coordinates = convert(given)
    _note_if_far(coordinates, fitted, reader)
    in_own_coordinates = replace(
        own, coords=coords, units=own.units | given_schema.units, frame=given_schema.frame
    )
    with_footprints = row_details.footprints_for_rasters(reader, in_own_coordinates, given, True, convert)
    if with_footprints:
        with_footprints = replace(with_footprints, schema=schema, coordinates=coordinates)
    by_term = covariates.evaluate(reader, schema, coordinates, fitted.coordinates, with_footprints)
    _, design = covariates.design(schema, by_term, np.ones(len(given), bool), drops_levels=False)
    known = None
    if noise:
        wanted = [schema.units.get(name, "") * schema.noise_is_untransformed for name in schema.values]
        known = np.column_stack(
            [reader.numbers(*pair, is_difference=True) for pair in zip(noise, wanted, strict=False)]
        )
        known = np.broadcast_to(known, (len(known), len(schema.values)))
    measured = [
        reader.numbers(name, schema.units.get(theirs, ""))
        for name, theirs in zip(values, schema.values, strict=False)
    ]
    found = reader.finish(
        own, coordinates, np.column_stack([given[:, :0], *measured]), design, known, 0, is_fitted=True
    )
    detailed = row_details.with_details(
        replace(found, schema=in_own_coordinates, coordinates=given), reader, convert
    )
    as_fitted = replace(detailed, schema=found.schema, coordinates=coordinates)
    return Places(as_fitted, replace(found, schema=given_schema, coordinates=given), table)


def read_places_at_mean_covariates(data: Data, fitted: Measurements, constants: dict[str, str]) -> Places:
    """As `read_places`, for points that lack the fit's covariates. Each gets their means over the data."""
    without = replace(fitted, schema=replace(fitted.schema, covariates=[], levels={}, rasters={}))
    found = read_places(data, without, constants, with_noise=False)
    places = found.as_fitted
    schema = replace(
        places.schema,
        covariates=fitted.schema.covariates,
        levels=fitted.schema.levels,
        rasters=fitted.schema.rasters,
    )
    means = np.tile(fitted.covariates.mean(axis=0), (len(places.rows), 1))
    return replace(found, as_fitted=replace(places, schema=schema, covariates=means))


def _with_fitted_footprints(data: Data, fitted: Schema) -> Data:
    """Rows that have the fit's columns for lines, areas or periods are such, unless the user names others."""
    roles = data._roles
    if roles.ends or roles.until or roles.shapes not in (None, fitted.shapes):
        return data

    ends = [own for name in fitted.ends if (own := column_if_present(data._source, name))]
    shapes = column_if_present(data._source, fitted.shapes)
    until = column_if_present(data._source, fitted.until)
    if not (ends or shapes or until):
        return data
    return data._with_roles(ends=ends, shapes=shapes, until=until, measure=roles.measure or fitted.measure)


def read_outline(source: Any, coords: list[str]) -> Measurements:
    """The vertices of a polygon, from anything that `read` takes. It may use the data's names, `coords`."""
    data = open_data(source)
    if data._roles.shapes:
        raise InputError(
            f"{data._source.label} has several lines or polygons, or a hole. An outline is one ring; for any "
            f"other domain give {argument('mesh')}"
        )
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


def in_system_of(coordinates: Array, own: Schema, target: Schema) -> Array:
    """Coordinates in another file's projection and units, as far as both files state them."""
    converted = coordinates.astype(float)
    is_reprojected = own.reference_system.can_reproject(target.reference_system)
    if is_reprojected:
        converted[:, :2] = own.reference_system.reprojected(coordinates[:, :2], target.reference_system)
    for axis in range(2 if is_reprojected or own.frame.geographic else 0, coordinates.shape[1]):
        old, new = (schema.units.get(schema.coords[axis], "") for schema in (own, target))
        if change := units.conversion(old, new):
            converted[:, axis] = change(coordinates[:, axis])
    return converted


def _coordinate_names(data: Data, schema: Schema) -> list[str]:
    source = data._source
    try:
        coords = list(data._roles.coords) or [find(source, name) for name in schema.coords]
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


def _axis_name(data: Data, name: str | None, constants: dict[str, str]) -> str | None:
    try:
        return name if name is None or name in constants else find(data._source, name)
    except InputError:
        raise InputError(
            f"{data._source.label} has no {name}, which the fit depends on; add the column, "
            f"or {argument('at', {name: ...})}"
        ) from None


def _with_constants(reader: ColumnReader, constants: dict[str, str]) -> Table:
    """Adds them to the reader's table. Returns the table to show, in which they replace its own columns."""
    shown = reader.table
    for name, value in constants.items():
        column = np.full(len(shown.rows), value, dtype=object)
        header = Header(numeric=cells.is_number(value))
        for own in [own for own in shown.cells if plain(own) == plain(name)]:
            if set(map(meaning, column_labels(shown, own))) != {meaning(cell_label(value))}:
                reader.notes.append(f"{argument('at', {name: value})} replaces the points' own {own}")
                shown = replace(
                    shown, cells={**shown.cells, own: column}, headers={**shown.headers, own: header}
                )
        table = reader.table
        reader.table = replace(
            table, cells={**table.cells, name: column}, headers={**table.headers, name: header}
        )
    return shown


def _given_coordinates(
    data: Data, reader: ColumnReader, coords: list[str], fitted: Schema
) -> tuple[Array, Schema]:
    """The points' own coordinates. What their file does not state is taken to be as in the fit."""
    source = data._source
    stated = {name: source.headers[name].units for name in coords if source.headers[name].units}
    is_planar_fit = fitted.reference_system.crs is None
    roles = replace(data._roles, planar=is_planar_fit)
    given, own = read_coordinates(Data(source, roles, []), reader, Schema(coords, units=stated), [])
    has_same_names = list(map(plain, coords)) == list(map(plain, fitted.coords))
    if own.reference_system.crs is not None and not is_planar_fit:
        is_same = not own.reference_system.can_reproject(fitted.reference_system)
    elif (
        data._roles.coords
        or has_same_names
        or conventions.is_geographic(source, coords) == fitted.frame.geographic
    ):
        is_same = True
        given = reader.coordinates(coords, fitted.frame.geographic)
    else:
        raise InputError(
            f"{source.label} has {listing(coords)}, but the fit used {listing(fitted.coords)}; "
            f"name the matching columns with {argument('coords')}"
        )
    own_units = fitted.units | own.units
    if not is_same:
        is_turned = fitted.frame.turns_vectors and not own.frame.geographic
        frame = mapped_frame(own.grid_mapping, own.reference_system.unit) if is_turned else None
        return given, replace(
            own,
            units={name: unit for name, unit in own_units.items() if name not in coords} | own.units,
            frame=frame or own.frame,
        )
    inherited = {
        name: fitted.units[theirs]
        for name, theirs in zip(coords, fitted.coords, strict=True)
        if theirs in fitted.units
    }
    schema = replace(
        fitted,
        coords=coords,
        units=fitted.units | inherited | own.units,
        grid_mapping=fitted.grid_mapping or own.grid_mapping,
    )
    change = (
        units.conversion(schema.reference_system.unit, fitted.reference_system.unit) or units.Conversion()
    )
    return given, replace(schema, frame=replace(fitted.frame, unit=fitted.frame.unit * change.scale))


def _converted(given: Array, own: Schema, fitted: Schema, reader: ColumnReader) -> Array:
    """The coordinates in the fit's projection and units."""
    coordinates = given.copy()
    is_reprojected = own.reference_system.can_reproject(fitted.reference_system)
    if is_reprojected:
        coordinates[:, :2] = own.reference_system.reprojected(given[:, :2], fitted.reference_system)
        if (is_lost := ~np.isfinite(coordinates).all(axis=1)).any():
            problem = "the point has no place in the fit's projection"
            is_by_row = len(is_lost) == len(reader.table.rows)
            raise (
                reader.table.fault(is_lost, problem)
                if is_by_row
                else InputError(f"of a line or an area, {problem}")
            )
    for axis, (name, theirs) in enumerate(zip(own.coords, fitted.coords, strict=True)):
        unit = own.units.get(name, "")
        wanted = fitted.units.get(theirs, "")
        if (
            axis < 2
            and (is_reprojected or fitted.frame.geographic)
            or units.is_degrees(unit)
            and units.is_degrees(wanted)
        ):
            continue
        if (change := units.conversion(unit, wanted)) is None:
            raise InputError(f"{reader.table.label}: {name} is in {unit}, and the fit in {wanted}")
        coordinates[:, axis] = change(given[:, axis])
    return coordinates


def _note_if_far(coordinates: Array, fitted: Measurements, reader: ColumnReader) -> None:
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
