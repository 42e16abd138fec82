"""Takes the measurements for a model out of opened data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError, argument, listing
from physmle._io import conventions, units
from physmle._io.data import Data
from physmle._io.labels import column_labels
from physmle._io.table import Source, plain
from physmle._observations import covariates, extra_roles, pooling, row_details, vectors
from physmle._observations.censoring import censored_numbers
from physmle._observations.columns import ColumnReader
from physmle._observations.coordinates import note_unused_height, read_coordinates, with_frame
from physmle._observations.measurements import Measurements, Schema


@dataclass(frozen=True)
class Observed:
    """The outputs of a model that data measure, and the pairs among them that form vectors.

    `columns` are those of the data that the model reads.
    """

    names: Sequence[str]
    vectors: Sequence[tuple[str, str]] = ()
    columns: Sequence[str] = ()

    @property
    def is_one_vector(self) -> bool:
        return [tuple(self.names)] == list(self.vectors)


@dataclass(frozen=True)
class _Values:
    """The value columns of a table.

    Attributes:
        schema: With their names and units.
        array: Shape (rows, columns), with NaN for gaps.
        outputs: The model's output for each column.
        points_north: Their vectors are eastward and northward.
        censoring: As for `Measurements`.
    """

    schema: Schema
    array: Array
    outputs: list[str]
    points_north: bool
    censoring: Array | None = None


def measurements(
    data: Data,
    coords: list[str],
    observed: Observed,
    labels: str | None = None,
    timed_as: Schema | None = None,
) -> tuple[Measurements, list[str]]:
    """The rows that have a value, and the output that each value column measures.

    Args:
        data: The source.
        coords: Its coordinate columns.
        observed: What the model measures and reads.
        labels: A further column to read, for cross-validation.
        timed_as: The times get the epoch or the unit of these other data.
    """
    source = data._source
    schema = covariates.with_rasters(_schema(data, coords, observed.columns), source)
    if timed_as and schema.time:
        unit = timed_as.units.get(str(timed_as.time), "")
        schema = replace(schema, epoch=timed_as.epoch, units=schema.units | {schema.time: unit})
    if moving := pooling.time_of_moving_grid(data, coords):
        schema = replace(schema, replicate=moving)
    extras = [*schema.known_noise, *covariates.input_columns(source, schema), *row_details.columns_of(schema)]
    extras += [name for name in extra_roles.all_columns(schema.extra_names) if name not in extras]
    extras += [labels] if labels and labels not in _axes(schema) else []
    names = _value_names(data, observed, _axes(schema), extras)
    is_geographic = not data._roles.planar and conventions.is_geographic(source, coords)
    needs_angles = is_geographic and any(vectors.is_along_grid(source, name) for name in names)
    reader = ColumnReader(source.table(_axes(schema), [*names, *extras], needs_angles), data._roles)
    reader.notes += source.notes
    if moving:
        reader.notes.append(
            f"each entry along {moving} is taken as an independent replicate; "
            f"{argument('select', {moving: 0})} takes one time"
        )

    values = _read_values(data, reader, schema, names, observed, is_geographic)
    known, schema = _known_noise(reader, values.schema, names)
    gaps = np.isnan(values.array if known is None else values.array + known)
    causes = {name: np.isnan(column) for name, column in zip(names, values.array.T, strict=True)}
    causes |= {} if known is None else {listing(schema.known_noise): np.isnan(known).any(axis=1)}

    # A row without a value needs no coordinates and no covariates.
    has_value = ~gaps.all(axis=1)
    if not has_value.any():
        reader.drop(gaps, causes)
    whole_table = reader.table
    reader.table = whole_table.subset(has_value)
    coordinates, schema = read_coordinates(data, reader, schema, names)
    with_footprints = None
    if schema.rasters:
        framed = with_frame(data, ColumnReader(reader.table, data._roles), schema, coordinates, False)
        with_footprints = row_details.footprints_for_rasters(reader, framed, coordinates)
    schema = covariates.with_cropped_rasters(schema, coordinates, with_footprints)
    schema = covariates.learn(reader, schema)
    by_term = covariates.evaluate(reader, schema, coordinates, with_footprints=with_footprints)
    reader.table = whole_table
    for term, columns in by_term.items():
        causes[term] = np.zeros(len(gaps), bool)
        causes[term][has_value] = np.isnan(columns).any(axis=1)
        gaps |= causes[term][:, None]

    kept = reader.drop(gaps, causes)
    array = np.where(gaps, np.nan, values.array)[kept]
    known = None if known is None else known[kept]
    coordinates = coordinates[kept[has_value]]
    schema, design = covariates.design(schema, by_term, kept[has_value])
    # Rasters were integrated in the plane of all rows that have a value, so the model must use that plane.
    framing = coordinates if with_footprints is None else with_footprints.coordinates
    schema = with_frame(data, reader, schema, framing, values.points_north)
    used = [*names, *_axes(schema), *extras, *data._roles.coords]
    note_unused_height(source, coords, used, reader)
    if not (schema.time or schema.replicate or schema.ends or schema.shapes or schema.settings):
        pooling.note_pooled_times(reader, coordinates, used)
    found = reader.finish(schema, coordinates, array, design, known, int(gaps.sum()))
    if values.censoring is not None:
        found = replace(found, censoring=values.censoring[kept])
    if labels:
        found = replace(found, labels=column_labels(reader.table, labels).astype(str))
    return row_details.with_details(found, reader), values.outputs


def locations(data: Data, coords: list[str], columns: Sequence[str] = ()) -> Measurements:
    """All rows, as places without values. The model reads the `columns`."""
    schema = replace(_schema(data, coords, columns), covariates=[], known_noise=[])
    reader = ColumnReader(data._source.table(_axes(schema), row_details.columns_of(schema)), data._roles)
    reader.notes += data._source.notes
    coordinates, schema = read_coordinates(data, reader, schema, [])
    schema = with_frame(data, reader, schema, coordinates, points_north=False)
    note_unused_height(data._source, coords, [*_axes(schema), *data._roles.coords], reader)
    nothing = np.zeros((len(coordinates), 0))
    return row_details.with_details(reader.finish(schema, coordinates, nothing, nothing, None, 0), reader)


def _schema(data: Data, coords: list[str], columns: Sequence[str]) -> Schema:
    headers = data._source.headers
    roles = data._roles
    settings = row_details.setting_columns(data._source, columns)
    with_units = [*coords, *filter(None, [roles.time])]
    with_units += [*extra_roles.columns_with_units(roles.extra_names), *settings]
    schema = Schema(
        coords,
        units={name: unit for name in with_units if (unit := headers[name].units) and " since " not in unit},
        time=roles.time,
        replicate=roles.replicate,
        covariates=roles.covariates,
        known_noise=roles.known_noise,
        settings=settings,
        extra_names=roles.extra_names,
    )
    return row_details.with_footprint_columns(schema, data._source, roles)


def _axes(schema: Schema) -> list[str]:
    """The columns that say where, when and in which replicate."""
    return [*schema.coords, *filter(None, [schema.time, schema.replicate])]


def _value_names(data: Data, observed: Observed, axes: list[str], extras: list[str]) -> list[str]:
    roles = data._roles
    taken = [*axes, *extras, *roles.coords]
    names = roles.values or conventions.values(data._source, observed.names, taken, observed.is_one_vector)
    if twice := [name for name in names if name in axes or names.count(name) > 1]:
        raise InputError(
            f"{twice[0]} is given two roles; it cannot be a value and also a coordinate or another value"
        )
    if len(roles.known_noise) not in (0, 1, len(names)):
        raise InputError(f"{argument('known_noise')} needs one column, or one for each of the values")
    return names


def _read_values(
    data: Data,
    reader: ColumnReader,
    schema: Schema,
    names: list[str],
    observed: Observed,
    is_geographic: bool,
) -> _Values:
    source = data._source
    given_units = {name: source.headers[name].units for name in names}
    if observed.is_one_vector and (polar := vectors.speed_and_direction(source, names)):
        outputs = list(observed.names)
        stated = given_units | dict.fromkeys(outputs, given_units[polar[0]])
        schema = replace(schema, values=outputs, units=schema.units | _known(stated))
        return _Values(schema, vectors.from_polar(reader, *polar), outputs, points_north=True)

    outputs = _matching_outputs(source, names, observed)
    pairs = [[outputs.index(name) for name in pair] for pair in observed.vectors if set(pair) <= set(outputs)]
    for first, second in pairs:
        given_units[names[second]] = given_units[names[first]] or given_units[names[second]]
    columns = [censored_numbers(reader, name, given_units[name]) for name in names]
    array = np.column_stack([values for values, _ in columns])
    censoring = np.column_stack([sides for _, sides in columns])
    if any(censoring[:, pair].any() for pair in pairs):
        raise InputError("the components of a vector cannot be censored")
    points_north = is_geographic and bool(observed.vectors)
    for pair in pairs:
        components = [names[column] for column in pair]
        vectors.note_if_polar(reader, array[:, pair], components)
        if is_geographic and vectors.is_along_grid(source, components[0]):
            along_grid = array[:, pair]
            array[:, pair] = vectors.turned_to_north(reader, along_grid, components)
            schema = replace(
                schema,
                was_along_grid=not np.allclose(
                    array[:, pair], along_grid, atol=1e-3 * np.nanmax(abs(along_grid)), equal_nan=True
                ),
            )
        points_north |= vectors.is_eastward(source, components[0])
        if points_north:  # turning needs both components
            array[np.ix_(np.isnan(array[:, pair]).any(axis=1), pair)] = np.nan
    schema = replace(schema, values=names, units=schema.units | _known(given_units))
    return _Values(schema, array, outputs, points_north, censoring if censoring.any() else None)


def _known(given_units: dict[str, str]) -> dict[str, str]:
    return {name: unit for name, unit in given_units.items() if unit}


def _matching_outputs(source: Source, columns: list[str], observed: Observed) -> list[str]:
    """The output of each column: by name if all are named so, else by position."""
    by_name = {plain(output): output for output in observed.names}
    if all(plain(column) in by_name for column in columns):
        return [by_name[plain(column)] for column in columns]
    if len(columns) != len(observed.names):
        raise InputError(
            f"the model observes {listing(observed.names)}, but the values are {listing(columns)}; give "
            "one column for each"
        )
    is_swapped = observed.is_one_vector and all(
        conventions.has_role(source, column, role)
        for column, role in zip(columns, ("northward", "eastward"), strict=True)
    )
    return list(observed.names)[:: -1 if is_swapped else 1]


def _known_noise(reader: ColumnReader, schema: Schema, names: list[str]) -> tuple[Array | None, Schema]:
    """A standard deviation for each value, in that value's unit if both have one."""
    if not schema.known_noise:
        return None, schema
    sources = list(schema.known_noise) * (len(names) // len(schema.known_noise))
    columns = []
    have_units = []
    for name, value in zip(sources, schema.values, strict=True):
        own_unit = reader.table.headers[name].units
        unit = schema.units.get(value, "")
        if units.is_percent(own_unit) and not units.is_percent(unit):
            raise InputError(f"the known noise {name} is in percent; give it in the unit of {value}")
        have_units.append(bool(own_unit and unit and units.conversion(own_unit, unit)))
        if own_unit and unit and not have_units[-1]:
            reader.notes.append(
                f"the known noise {name} is in {own_unit} and {value} in {unit}; it is taken as it is"
            )
        columns.append(reader.numbers(name, unit if have_units[-1] else "", is_difference=True))
    known = np.column_stack(columns)
    if (known < 0).any():
        raise reader.table.fault((known < 0).any(axis=1), "the known noise is negative")
    return known, replace(schema, noise_is_untransformed=all(have_units))
