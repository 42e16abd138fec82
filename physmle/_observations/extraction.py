"""Takes the numbers out of opened data: the measurements for a model, or places to predict at."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError, argument, listing
from physmle._io import conventions
from physmle._io.data import Data, open_data
from physmle._io.projection import geographic_frame, mapped_frame
from physmle._io.table import Source, Table, find, plain
from physmle._observations.columns import ColumnReader, covariate_inputs
from physmle._observations.measurements import Measurements, Schema


@dataclass(frozen=True)
class Observed:
    """The outputs of a model that data measure, and the pairs among them that form vectors."""

    names: Sequence[str]
    vectors: Sequence[tuple[str, str]] = ()

    @property
    def is_one_vector(self) -> bool:
        return [tuple(self.names)] == list(self.vectors)


def coordinate_names(data: Data, dimension: int, with_values: bool = True) -> list[str]:
    """Longitude comes before latitude, in whichever order they were named."""
    source = data._source
    roles = data._roles
    names = roles.coords or conventions.coordinates(
        source, dimension, roles.values or (None if with_values else [])
    )
    if len(names) > 3 or len(set(names)) < len(names):
        raise InputError(f"{argument('coords')} needs one to three different columns, not {listing(names)}")
    return (
        [names[1], names[0], *names[2:]]
        if not roles.planar and _is_geographic(source, names[1::-1])
        else names
    )


def measurements(data: Data, coords: list[str], observed: Observed) -> tuple[Measurements, list[str]]:
    """The rows that have a value, and the output that each value column measures."""
    source = data._source
    roles = data._roles
    axes = _axes(data, coords)
    extras = [*roles.known_noise, *covariate_inputs(source, roles.covariates)]
    names = _value_names(data, observed, axes, extras)
    reader = ColumnReader(source.table(axes, [*names, *extras]), roles)
    schema = _schema(data, coords, names)
    values = reader.stack(names)
    geographic = not roles.planar and _is_geographic(source, coords)

    northward = False
    if observed.is_one_vector and len(names) == 2 and _has_roles(source, names, ("speed", "direction")):
        values = reader.components(values, names)
        northward = True
        speed_unit = dict.fromkeys(observed.names, schema.units[names[0]]) if names[0] in schema.units else {}
        schema = replace(schema, values=list(observed.names), units=schema.units | speed_unit)
    outputs = _matching_outputs(schema.values, observed.names)
    vectors = [
        [outputs.index(name) for name in pair] for pair in observed.vectors if set(pair) <= set(outputs)
    ]
    for columns in [] if northward else vectors:
        northward |= _points_north(source, [names[column] for column in columns], geographic)

    covariates, schema = reader.covariates(schema, learn=True)
    known = reader.stack(roles.known_noise) if roles.known_noise else None
    gaps = np.isnan(values if known is None else values + known)
    gaps |= np.isnan(covariates).any(axis=1, keepdims=True)
    for columns in vectors if northward or geographic else []:  # turning needs both components
        gaps[:, columns] = gaps[:, columns].any(axis=1, keepdims=True)
    values[gaps] = np.nan
    kept = reader.drop(gaps, names)
    values = values[kept]
    if known is not None:
        known = np.broadcast_to(known[kept], values.shape).copy()
        if (known < 0).any():
            raise reader.table.fault((known < 0).any(axis=1), "the known noise is negative")

    coordinates = reader.coordinates(coords, geographic)
    if geographic:
        schema = _with_projection(schema, coordinates, bool(observed.vectors), reader)
    else:
        schema = _with_grid_mapping(source, schema, names, northward, reader)
    _note_unused_height(source, coords, [*names, *axes, *extras], reader)
    return reader.finish(schema, coordinates, values, covariates[kept], known, int(gaps.sum())), outputs


def locations(data: Data, coords: list[str]) -> Measurements:
    """All rows, as places without values."""
    source = data._source
    axes = _axes(data, coords)
    reader = ColumnReader(source.table(axes, []), data._roles)
    schema = replace(_schema(data, coords, []), covariates=[], known_noise=[])
    geographic = not data._roles.planar and _is_geographic(source, coords)
    coordinates = reader.coordinates(coords, geographic)
    if geographic:
        schema = _with_projection(schema, coordinates, False, reader)
    else:
        schema = _with_grid_mapping(source, schema, [], False, reader)
    _note_unused_height(source, coords, axes, reader)
    nothing = np.zeros((len(coordinates), 0))
    return reader.finish(schema, coordinates, nothing, nothing, None, 0)


def outline(source: Any) -> Array:
    """The vertices of a polygon, from anything that `read` takes."""
    data = open_data(source)
    ring = locations(data, coordinate_names(data, 2, with_values=False)).coordinates
    ring = ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)]
    if ring.shape[1] != 2 or len(ring) < 3 or np.linalg.matrix_rank(ring - ring[0]) < 2:
        raise InputError("an outline needs at least three points in the plane that are not on one line")
    return ring


def _axes(data: Data, coords: list[str]) -> list[str]:
    """The columns that say where, when and in which replicate."""
    return [*coords, *filter(None, [data._roles.time, data._roles.replicate])]


def _schema(data: Data, coords: list[str], values: list[str]) -> Schema:
    headers = data._source.headers
    roles = data._roles
    return Schema(
        coords,
        values,
        units={name: headers[name].units for name in [*coords, *values] if headers[name].units},
        time=roles.time,
        replicate=roles.replicate,
        covariates=roles.covariates,
        known_noise=roles.known_noise,
    )


def _matching_outputs(columns: list[str], observed: Sequence[str]) -> list[str]:
    """The output of each column: by name if all are named so, else by position."""
    by_name = {plain(output): output for output in observed}
    if all(plain(column) in by_name for column in columns):
        return [by_name[plain(column)] for column in columns]
    if len(columns) != len(observed):
        raise InputError(
            f"the model observes {listing(observed)}, but the values are {listing(columns)}; give "
            "one column for each"
        )
    return list(observed)


def _points_north(source: Source, components: list[str], geographic: bool) -> bool:
    """Whether the file says that a vector's components refer to true north."""
    _require_same_units(source, components)
    header = source.headers[components[0]]
    if geographic and header.grid_mapping and header.standard_name in ("x_wind", "grid_eastward_wind"):
        raise InputError(
            f"{source.label}: {listing(components)} are along the grid's axes; use its projected coordinates"
        )
    return header.standard_name == "eastward_wind"


def _with_projection(schema: Schema, coordinates: Array, has_vectors: bool, reader: ColumnReader) -> Schema:
    frame, notes = geographic_frame(coordinates, has_vectors)
    reader.notes += notes
    return replace(schema, frame=replace(frame, turned=has_vectors))


def _note_unused_height(source: Source, coords: list[str], used: list[str], reader: ColumnReader) -> None:
    for name, header in source.headers.items():
        if len(coords) == 2 and plain(name) == "z" and header.numeric and name not in used:
            advice = argument("coords", ",".join([*coords, name]))
            reader.notes.append(f"{name} is not used; for three dimensions add {advice}")


def _value_names(data: Data, observed: Observed, axes: list[str], extras: list[str]) -> list[str]:
    source = data._source
    roles = data._roles
    names = roles.values or conventions.values(
        source, observed.names, [*axes, *extras], observed.is_one_vector
    )
    if twice := [name for name in names if name in axes or names.count(name) > 1]:
        raise InputError(
            f"{twice[0]} is given two roles; it cannot be a value and also a coordinate or another value"
        )
    if len(roles.known_noise) not in (0, 1, len(names)):
        raise InputError(f"{argument('known_noise')} needs one column, or one for each of the values")
    return names[::-1] if len(names) == 2 and _has_roles(source, names, ("direction", "speed")) else names


def _with_grid_mapping(
    source: Source, schema: Schema, names: list[str], northward: bool, reader: ColumnReader
) -> Schema:
    """Adds the grid mapping of plane coordinates, by which a vector that refers to north is turned."""
    _require_same_units(source, schema.coords)
    mapping = (source.headers[names[0]].grid_mapping if names else None) or {}
    schema = replace(
        schema,
        grid_mapping={key: np.asarray(value).tolist() for key, value in mapping.items() if key[0] != "_"},
    )
    if not (northward and mapping):
        return schema
    if frame := mapped_frame(mapping, schema.units.get(schema.coords[0], "")):
        return replace(schema, frame=frame)
    reader.notes.append("the grid mapping is unknown, so y is taken to point north")
    return schema


def places(data: Data, schema: Schema, fixed: dict[str, str], with_noise: bool) -> tuple[Measurements, Table]:
    """Points read as a fit's data were. `fixed` gives one time or replicate to all rows."""
    source = data._source
    roles = data._roles
    try:
        coords = roles.coords or [find(source, name) for name in schema.coords]
    except InputError:
        coords = coordinate_names(data, len(schema.coords), with_values=False)
        if _is_geographic(source, coords) != schema.frame.geographic:
            raise InputError(
                f"{source.label} has {listing(coords)}, but the fit used "
                f"{listing(schema.coords)}; name the matching columns with {argument('coords')}"
            ) from None
    if len(coords) != len(schema.coords):
        raise InputError(
            f"the fit has {len(schema.coords)} coordinate(s), and {source.label} has {listing(coords)}"
        )
    if schema.frame.geographic and _is_geographic(source, coords[1::-1]):
        coords[:2] = coords[1::-1]
    for ours, theirs in zip(schema.coords, coords, strict=True):
        if (
            not schema.frame.geographic
            and len({_unit(schema.units.get(ours, "")), _unit(source.headers[theirs].units)} - {""}) > 1
        ):
            raise InputError(
                f"{source.label}: {theirs} is in {source.headers[theirs].units}, and the fit in "
                f"{schema.units[ours]}"
            )

    def axis(name: str | None) -> str | None:
        try:
            return name if name is None or name in fixed else find(source, name)
        except InputError:
            raise InputError(
                f"{source.label} has no {name}, which the fit depends on; add the column, "
                f"or {argument('at', {name: ...})}"
            ) from None

    own = replace(schema, time=axis(schema.time), replicate=axis(schema.replicate))
    noise = [find(source, name) for name in schema.known_noise if with_noise]
    axes = [name for name in [*coords, own.time, own.replicate] if name and name not in fixed]
    table = source.table(axes, [*noise, *covariate_inputs(source, schema.covariates)])
    constants = {name: np.full(len(table.rows), value, dtype=object) for name, value in fixed.items()}
    reader = ColumnReader(replace(table, cells={**table.cells, **constants}), roles)
    coordinates = reader.coordinates(coords, schema.frame.geographic)
    (covariates, _) = reader.covariates(own, learn=False)
    found = reader.finish(
        own,
        coordinates,
        np.zeros((len(coordinates), 0)),
        covariates,
        reader.stack(noise) if noise else None,
        0,
    )
    return replace(found, schema=replace(found.schema, coords=coords)), table


def _has_roles(source: Source, names: Sequence[str], roles: Sequence[str]) -> bool:
    return all(conventions.has_role(source, name, role) for name, role in zip(names, roles, strict=False))


def _is_geographic(source: Source, names: Sequence[str]) -> bool:
    return len(names) > 1 and _has_roles(source, names, ("longitude", "latitude"))


def _unit(text: str) -> str:
    unit = (
        plain(text)
        .replace("metre", "meter")
        .replace("meters", "meter")
        .replace("kilo", "k")
        .replace("meter", "m")
    )
    return "" if unit.startswith("deg") else unit.removesuffix("1")


def _require_same_units(source: Source, names: Sequence[str]) -> None:
    if len({_unit(source.headers[name].units) for name in names} - {""}) > 1:
        given = ", ".join(f"{name} in {source.headers[name].units}" for name in names)
        raise InputError(f"{source.label} has {given}; they must share one unit")
