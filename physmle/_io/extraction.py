"""Takes the numbers out of opened data: the measurements for a model, or places to predict at."""

import ast
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from physmle._arrays import Array
from physmle._errors import InputError, listing
from physmle._io import cells, conventions
from physmle._io.data import Choices, Data
from physmle._io.frame import Frame, geographic_frame, mapped_frame
from physmle._io.measurements import Measurements, Schema
from physmle._io.table import Source, Table, find, plain
from physmle._model.formula import evaluate_formula

_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "log", "log10", "exp", "abs", "sin", "cos")}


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
    extras = [*choices.known_noise, *_covariate_inputs(source, choices.covariates)]
    names = (choices.values or conventions.values(source, outputs, [*axes, *extras])) if outputs else []
    if len(names) == 2 and conventions.has_role(source, names[0], "direction"):
        names = names[::-1] if conventions.has_role(source, names[1], "speed") else names
    if twice := [name for name in names if name in axes or names.count(name) > 1]:
        raise InputError(
            f"{twice[0]} is given two roles; it cannot be a value and also a coordinate or another value"
        )
    if names and len(choices.known_noise) not in (0, 1, len(names)):
        raise InputError("--known-noise needs one column, or one for each of the values")
    reader = _Reader(source.table(axes, [*names, *extras]), choices)
    units = {name: source.headers[name].units for name in [*coords, *names] if source.headers[name].units}
    values, is_vector = reader.stack(names), list(outputs) == ["u", "v"] and len(names) == 2
    polar = is_vector and all(
        conventions.has_role(source, *pair) for pair in zip(names, ("speed", "direction"), strict=True)
    )
    if polar:
        values = reader.components(values, names)
        units |= dict.fromkeys("uv", units.get(names[0], ""))
    frame_for = [source.headers[name] for name in names] if is_vector else []
    if is_vector and not polar:
        _require_same_units(source, names)
    known = reader.stack(choices.known_noise) if choices.known_noise else None
    schema = Schema(
        coords,
        ["u", "v"] if polar else names,
        units,
        choices.time,
        None,
        choices.replicate,
        choices.covariates,
        known_noise=choices.known_noise,
    )
    covariates, schema = reader.covariates(schema, learn=True)

    dropped = 0
    if names:
        gaps = np.isnan(values) | np.isnan(covariates).any(axis=1, keepdims=True)
        gaps |= np.isnan(known) if known is not None else False
        eastward = polar or (is_vector and frame_for[0].standard_name == "eastward_wind")
        if is_vector and (eastward or (not choices.planar and _is_geographic(source, coords))):
            gaps[:] = gaps.any(axis=1, keepdims=True)  # turning needs both components
        values[gaps], dropped = np.nan, int(gaps.sum())
        if gaps.all():
            raise InputError(f"{source.label}: every row lacks {listing(names)} or a covariate")
        if dropped:
            reader.notes.append(
                f"{dropped:,} of {gaps.size:,} values are missing (NaN, blank or masked) and were dropped"
            )
        kept = ~gaps.all(axis=1)
        kept &= ~reader.repeats(kept)
        reader.table, values, covariates = reader.table.subset(kept), values[kept], covariates[kept]
        known = None if known is None else np.broadcast_to(known[kept], values.shape).copy()
        if known is not None and (known < 0).any():
            raise reader.table.fault((known < 0).any(axis=1), "the known noise is negative")

    geographic = not choices.planar and _is_geographic(source, coords)
    coordinates, frame = reader.coordinates(coords, geographic), Frame()
    if geographic:
        frame, notes = geographic_frame(coordinates)
        frame = replace(frame, turned=list(outputs) == ["u", "v"])
        reader.notes += notes
        if (
            frame_for
            and frame_for[0].standard_name in ("x_wind", "grid_eastward_wind")
            and source.headers[names[0]].grid_mapping
        ):
            raise InputError(
                f"{source.label}: {listing(names)} are along the grid's axes; use its projected coordinates"
            )
    else:
        _require_same_units(source, coords)
        mapping = (source.headers[names[0]].grid_mapping if names else None) or {}
        schema = replace(
            schema,
            grid_mapping={key: np.asarray(each).tolist() for key, each in mapping.items() if key[0] != "_"},
        )
        if names and eastward and frame_for[0].grid_mapping:
            frame = mapped_frame(frame_for[0].grid_mapping, units.get(coords[0], "")) or Frame()
            reader.notes += (
                [] if frame.turned else ["the grid mapping is unknown, so y is taken to point north"]
            )
    if len(coords) == 2 and (
        unused := [
            name for name in source.headers if plain(name) == "z" and name not in [*names, *axes, *extras]
        ]
    ):
        reader.notes += [
            f"{unused[0]} is not used; for three dimensions add --coords {','.join([*coords, unused[0]])}"
        ] * source.headers[unused[0]].numeric
    return reader.finish(replace(schema, frame=frame), coordinates, values, covariates, known, dropped)


def places(data: Data, schema: Schema, fixed: dict[str, str], with_noise: bool) -> tuple[Measurements, Table]:
    """Points read as a fit's data were. `fixed` gives one time or replicate to all rows."""
    source, choices = data._source, data._choices
    try:
        coords = choices.coords or [find(source, name) for name in schema.coords]
    except InputError:
        coords = coordinate_names(data, len(schema.coords), with_values=False)
        if _is_geographic(source, coords) != schema.frame.geographic:
            raise InputError(
                f"{source.label} has {listing(coords)}, but the fit used {listing(schema.coords)}; name the matching columns with --coords"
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
                f"{source.label}: {theirs} is in {source.headers[theirs].units}, and the fit in {schema.units[ours]}"
            )

    def axis(name: str | None) -> str | None:
        try:
            return name if name is None or name in fixed else find(source, name)
        except InputError:
            raise InputError(
                f"{source.label} has no {name}, which the fit depends on; add the column, or --at {name}=VALUE"
            ) from None

    own = replace(schema, time=axis(schema.time), replicate=axis(schema.replicate))
    noise = [find(source, name) for name in schema.known_noise if with_noise]
    axes = [name for name in [*coords, own.time, own.replicate] if name and name not in fixed]
    table = source.table(axes, [*noise, *_covariate_inputs(source, schema.covariates)])
    constants = {name: np.full(len(table.rows), value, dtype=object) for name, value in fixed.items()}
    reader = _Reader(replace(table, cells={**table.cells, **constants}), choices)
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


class _Reader:
    """Parses the columns of one table, and collects notes for the user."""

    def __init__(self, table: Table, choices: Choices) -> None:
        self.table, self._choices = table, choices
        self.notes: list[str] = []

    def numbers(self, name: str) -> Array:
        values = cells.numbers(self.table, name, self._choices.missing)
        if "none" not in self._choices.missing and (coded := cells.missing_codes(values)).any():
            codes = listing(f"{code:g}" for code in np.unique(values[coded]))
            self.notes.append(
                f"{name}: {codes} is taken as a missing-value code in {coded.sum():,} row(s); --missing none keeps it"
            )
            values[coded] = np.nan
        return values

    def stack(self, names: Sequence[str]) -> Array:
        return np.column_stack([np.zeros((len(self.table.rows), 0)), *map(self.numbers, names)])

    def coordinates(self, names: Sequence[str], geographic: bool) -> Array:
        coordinates = self.stack(names)
        for name, column in zip(names, coordinates.T, strict=True):
            if np.isnan(column).any():
                raise self.table.fault(
                    np.isnan(column), f"the coordinate {name} is missing (NaN, blank or a missing-value code)"
                )
        for name, column, limit in zip(names, coordinates.T, (720, 90) * geographic, strict=False):
            if (beyond := np.abs(column) > limit).any():
                kind = "latitude is beyond ±90" if limit == 90 else "longitude is out of range"
                raise self.table.fault(
                    beyond, f"{kind} ({name} = {column[beyond][0]:g}); are the columns swapped, or --planar?"
                )
        return coordinates

    def components(self, polar: Array, names: Sequence[str]) -> Array:
        """Eastward and northward wind from speed and the direction it blows from. A calm needs no direction."""
        (speed, direction), header = polar.T, self.table.headers[names[1]]
        direction = np.degrees(direction) if header.units.lower().startswith("rad") else direction
        direction = np.where(speed == 0, 0, np.where(direction == 999, np.nan, direction))
        if (bad := (speed < 0) | (direction < -180) | (direction > 360.001)).any():
            raise self.table.fault(
                bad,
                f"{names[0]} is negative or {names[1]} is no compass direction; for a gap's code add --missing",
            )
        sign = 1 if "todir" in plain(header.standard_name or names[1]) else -1
        return (
            sign
            * speed[:, None]
            * np.column_stack([np.sin(np.radians(direction)), np.cos(np.radians(direction))])
        )

    def repeats(self, kept: Array) -> Array:
        """Rows that copy an earlier one. They go only if a time stamp shows them to be the same report."""
        if (
            self.table.grid
            or not (copies := pd.DataFrame(dict(self.table.cells)).duplicated().to_numpy() & kept).any()
        ):
            return np.zeros(len(kept), bool)
        stamped = conventions.has_time_column(self.table)
        fate = (
            "and were dropped"
            if stamped
            else "and count as new measurements; if they are copies, remove them"
        )
        self.notes.append(f"{copies.sum():,} row(s) repeat an earlier row exactly, {fate}")
        return copies & stamped

    def covariates(self, schema: Schema, learn: bool) -> tuple[Array, Schema]:
        table, columns, levels = self.table, [np.zeros((len(self.table.rows), 0))], dict(schema.levels)
        for term in schema.covariates:
            inputs = _covariate_inputs(table, [term])
            if not _is_column(table, term):
                with np.errstate(all="ignore"):
                    column = evaluate_formula(
                        term, lambda name: self.numbers(find(table, name)), _FUNCTIONS
                    ) + np.zeros(len(table.rows))
                blank = np.isnan(
                    np.column_stack(
                        [columns[0], *(cells.numbers(table, name, self._choices.missing) for name in inputs)]
                    )
                )
                if (bad := ~np.isfinite(column) & ~blank.any(axis=1)).any():
                    raise table.fault(bad, f"the covariate {term} is not finite")
                columns.append(column)
            elif term in levels or (
                learn and table.cells[inputs[0]].dtype.kind == "O" and not table.headers[inputs[0]].numeric
            ):
                words = cells.labels(table, inputs[0])
                known = levels.setdefault(term, sorted(set(words) - {""}))
                if len(known) > 200:
                    raise InputError(
                        f"the covariate {term} is text with {len(known):,} different values; the limit is 200"
                    )
                if (new := ~np.isin(words, [*known, ""])).any():
                    raise table.fault(new, f"{term} is {words[new][0]!r}, which the fitted data do not have")
                columns += [np.where(words == "", np.nan, words == level) for level in known[1:]]
            else:
                columns.append(self.numbers(inputs[0]))
        return np.column_stack(columns), replace(schema, levels=levels)

    def finish(
        self,
        schema: Schema,
        coordinates: Array,
        values: Array,
        covariates: Array,
        known: Array | None,
        dropped: int,
    ) -> Measurements:
        table, times, replicates = self.table, None, None
        if schema.time:
            dates = cells.dates(table, schema.time, self._choices.date_format)
            if dates is None:
                times = self.numbers(schema.time)
            else:
                schema = replace(
                    schema, epoch=schema.epoch or str(np.datetime_as_string(np.nanmin(dates), "s"))
                )
                times = (dates - np.datetime64(schema.epoch)) / np.timedelta64(1, "D")
            if np.isnan(times).any():
                raise table.fault(np.isnan(times), f"the time {schema.time} is missing")
        if schema.replicate:
            replicates = cells.labels(table, schema.replicate).astype(str)
            if (replicates == "").any():
                raise table.fault(replicates == "", f"the replicate {schema.replicate} is missing")
        return Measurements(
            schema,
            coordinates,
            table.rows,
            values,
            covariates,
            times,
            replicates,
            known,
            dropped,
            list(dict.fromkeys(self.notes)),
        )


def _is_geographic(source: Source, names: Sequence[str]) -> bool:
    roles = zip(names, ("longitude", "latitude"), strict=False)
    return len(names) > 1 and all(conventions.has_role(source, name, role) for name, role in roles)


def _is_column(source: Source, term: str) -> bool:
    return term in source.headers or not set(term) & set("()+*/^")


def _covariate_inputs(source: Source, terms: Sequence[str]) -> list[str]:
    """The columns that covariates are, or are formulas of."""
    names = []
    for term in terms:
        try:
            nodes = [ast.Name(term)] if _is_column(source, term) else ast.walk(ast.parse(term))
        except SyntaxError:
            raise InputError(f"the covariate {term!r} is neither a column nor a formula") from None
        names += [node.id for node in nodes if isinstance(node, ast.Name) and node.id not in _FUNCTIONS]
    return [find(source, name) for name in names]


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
