"""Takes the numbers out of opened data: the measurements for a model, or places to predict at."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from physmle._errors import InputError, listing
from physmle._io import conventions
from physmle._io.data import Data
from physmle._io.frame import geographic_frame, mapped_frame
from physmle._io.measurements import Measurements, Schema
from physmle._io.reader import Reader, covariate_inputs
from physmle._io.table import Source, Table, find, plain


def coordinate_names(data: Data, dimension: int, with_values: bool = True) -> list[str]:
    """Longitude comes before latitude, in whichever order they were named."""
    source, choices = data._source, data._choices
    names = choices.coords or conventions.coordinates(
        source, dimension, choices.values or (None if with_values else [])
    )
    if len(names) > 3 or len(set(names)) < len(names):
        raise InputError(f"--coords needs one to three different columns, not {listing(names)}")
    return (
        [names[1], names[0], *names[2:]]
        if not choices.planar and _is_geographic(source, names[1::-1])
        else names
    )


def measurements(data: Data, coords: list[str], outputs: Sequence[str]) -> Measurements:
    """The rows that have a value, for a model that observes `outputs`; with none, all rows, as places."""
    source, choices = data._source, data._choices
    axes = [*coords, *filter(None, [choices.time, choices.replicate])]
    extras = [*choices.known_noise, *covariate_inputs(source, choices.covariates)]
    names = _value_names(data, outputs, axes, extras) if outputs else []
    reader = Reader(source.table(axes, [*names, *extras]), choices)
    units = {name: source.headers[name].units for name in [*coords, *names] if source.headers[name].units}
    schema = Schema(
        coords,
        names,
        units,
        choices.time,
        replicate=choices.replicate,
        covariates=choices.covariates,
        known_noise=choices.known_noise,
    )
    values, geographic = reader.stack(names), not choices.planar and _is_geographic(source, coords)
    is_wind, northward = list(outputs) == ["u", "v"] and len(names) == 2, False
    if is_wind and _has_roles(source, names, ("speed", "direction")):
        values, northward = reader.components(values, names), True
        schema = replace(
            schema,
            values=["u", "v"],
            units=units | dict.fromkeys("uv" if names[0] in units else "", units.get(names[0], "")),
        )
    elif is_wind:
        _require_same_units(source, names)
        kind = source.headers[names[0]]
        northward = kind.standard_name == "eastward_wind"
        if geographic and kind.grid_mapping and kind.standard_name in ("x_wind", "grid_eastward_wind"):
            raise InputError(
                f"{source.label}: {listing(names)} are along the grid's axes; use its projected coordinates"
            )
    covariates, schema = reader.covariates(schema, learn=True)
    known, dropped = reader.stack(choices.known_noise) if choices.known_noise else None, 0
    if names:
        gaps = np.isnan(values + (0 if known is None else known)) | np.isnan(covariates).any(
            axis=1, keepdims=True
        )
        if is_wind and (northward or geographic):
            gaps[:] = gaps.any(axis=1, keepdims=True)  # turning needs both components
        values[gaps], dropped = np.nan, int(gaps.sum())
        kept = reader.drop(gaps, names)
        values, covariates = values[kept], covariates[kept]
        known = None if known is None else np.broadcast_to(known[kept], values.shape).copy()
        if known is not None and (known < 0).any():
            raise reader.table.fault((known < 0).any(axis=1), "the known noise is negative")
    coordinates = reader.coordinates(coords, geographic)
    if geographic:
        frame, notes = geographic_frame(coordinates, list(outputs) == ["u", "v"])
        schema = replace(schema, frame=replace(frame, turned=list(outputs) == ["u", "v"]))
    else:
        schema, notes = _projected(source, schema, names, northward)
    reader.notes += notes
    for name, header in source.headers.items():
        if (
            len(coords) == 2
            and plain(name) == "z"
            and header.numeric
            and name not in [*names, *axes, *extras]
        ):
            reader.notes.append(
                f"{name} is not used; for three dimensions add --coords {','.join([*coords, name])}"
            )
    return reader.finish(schema, coordinates, values, covariates, known, dropped)


def _value_names(data: Data, outputs: Sequence[str], axes: list[str], extras: list[str]) -> list[str]:
    source, choices = data._source, data._choices
    names = choices.values or conventions.values(source, outputs, [*axes, *extras])
    if twice := [name for name in names if name in axes or names.count(name) > 1]:
        raise InputError(
            f"{twice[0]} is given two roles; it cannot be a value and also a coordinate or another value"
        )
    if len(choices.known_noise) not in (0, 1, len(names)):
        raise InputError("--known-noise needs one column, or one for each of the values")
    return names[::-1] if len(names) == 2 and _has_roles(source, names, ("direction", "speed")) else names


def _projected(source: Source, schema: Schema, names: list[str], northward: bool) -> tuple[Schema, list[str]]:
    """Adds the grid mapping of plane coordinates; a wind that refers to true north is to be turned by it."""
    _require_same_units(source, schema.coords)
    mapping = (source.headers[names[0]].grid_mapping if names else None) or {}
    schema = replace(
        schema,
        grid_mapping={key: np.asarray(each).tolist() for key, each in mapping.items() if key[0] != "_"},
    )
    if not (northward and mapping):
        return schema, []
    if frame := mapped_frame(mapping, schema.units.get(schema.coords[0], "")):
        return replace(schema, frame=frame), []
    return schema, ["the grid mapping is unknown, so y is taken to point north"]


def places(data: Data, schema: Schema, fixed: dict[str, str], with_noise: bool) -> tuple[Measurements, Table]:
    """Points read as a fit's data were. `fixed` gives one time or replicate to all rows."""
    source, choices = data._source, data._choices
    try:
        coords = choices.coords or [find(source, name) for name in schema.coords]
    except InputError:
        coords = coordinate_names(data, len(schema.coords), with_values=False)
        if _is_geographic(source, coords) != schema.frame.geographic:
            raise InputError(
                f"{source.label} has {listing(coords)}, but the fit used "
                f"{listing(schema.coords)}; name the matching columns with --coords"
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
                f"{source.label} has no {name}, which the fit depends on; add the column, or --at "
                f"{name}=VALUE"
            ) from None

    own = replace(schema, time=axis(schema.time), replicate=axis(schema.replicate))
    noise = [find(source, name) for name in schema.known_noise if with_noise]
    axes = [name for name in [*coords, own.time, own.replicate] if name and name not in fixed]
    table = source.table(axes, [*noise, *covariate_inputs(source, schema.covariates)])
    constants = {name: np.full(len(table.rows), value, dtype=object) for name, value in fixed.items()}
    reader = Reader(replace(table, cells={**table.cells, **constants}), choices)
    coordinates, (covariates, _) = (
        reader.coordinates(coords, schema.frame.geographic),
        reader.covariates(own, learn=False),
    )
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
