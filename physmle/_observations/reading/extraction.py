"""Reads from opened data the rows that a model is fitted to, or the places at which it is simulated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._io.data import Data
from physmle._io.parsing import conventions, units
from physmle._io.parsing.labels import column_labels
from physmle._io.table import Source, plain
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.families import FAMILIES, Family
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading import covariates, extra_roles, forms, pooling, row_details, vectors
from physmle._observations.reading.censoring import censored_numbers
from physmle._observations.reading.columns import ColumnReader
from physmle._observations.reading.coordinates import note_unused_height, read_coordinates, with_frame

# Takes the value columns and their outputs. Returns their families' names, or none if all are Gaussian.
FamilyRule = Callable[[Sequence[str], Sequence[str]], list[str]]


@dataclass(frozen=True)
class Observed:
    """What a model needs from a table.

    Attributes:
        names: The model's outputs that the data measure.
        vectors: The pairs of outputs that are a vector's components, of which at least one is measured.
        columns: The names of the data's columns that the model reads as `Column`s.
        forms: Those of the outputs that are forms, whose rows need no coordinates.
    """

    names: Sequence[str]
    vectors: Sequence[tuple[str, str]] = ()
    columns: Sequence[str] = ()
    forms: Sequence[str] = ()

    @property
    def is_one_vector(self) -> bool:
        """Whether the observed outputs are the two components of one vector, and nothing else."""
        return [tuple(self.names)] == list(self.vectors)


@dataclass(frozen=True)
class _Values:
    """The parsed value columns of a table.

    Attributes:
        schema: The table's schema, with the names and units of these columns.
        array: Shape (rows, columns), with NaN for gaps.
        outputs: The model's output for each column.
        points_north: Whether their vectors have eastward and northward components.
        is_unpaired: Which values were made gaps because their vector lacks its other component.
        censoring: Shape (rows, columns), as in `Measurements.censoring`; None if no value is censored.
    """

    schema: Schema
    array: Array
    outputs: list[str]
    points_north: bool
    is_unpaired: Array
    censoring: Array | None = None


def measurements(
    data: Data,
    coords: list[str],
    observed: Observed,
    labels: str | None = None,
    timed_as: Schema | None = None,
    family_rule: FamilyRule | None = None,
) -> tuple[Measurements, list[str]]:
    """Returns the usable rows of the data, and the model's output that each value column measures.

    A value that lacks its known noise or a covariate counts as a gap, and a row of only gaps is dropped.

    Args:
        data: The opened data.
        coords: Their coordinate columns.
        observed: What the model measures and reads.
        labels: The column by whose values the rows are to be cross-validated, if any.
        timed_as: For the file of an `Input`, the schema of the data whose time axis it is to share.
        family_rule: Gives each value column its family. Without it, all are Gaussian.
    """
    source = data._source
    schema = covariates.with_rasters(_schema(data, coords, observed.columns), source, data._roles.missing)
    if timed_as and schema.time:
        schema = replace(schema, time_axis=timed_as.time_axis)
    if time_dimension := pooling.time_of_moving_grid(data, coords):
        schema = replace(schema, replicate=time_dimension)
    other_columns = [
        *schema.known_noise,
        *covariates.input_columns(source, schema),
        *row_details.columns_of(schema),
    ]
    other_columns += [
        name for name in extra_roles.all_columns(schema.extra_names) if name not in other_columns
    ]
    other_columns += [labels] if labels and labels not in _axes(schema) else []
    value_names = _value_names(data, observed, _axes(schema), other_columns)
    is_geographic = not data._roles.planar and conventions.is_geographic(source, coords)
    needs_angles = is_geographic and any(vectors.is_along_grid(source, name) for name in value_names)
    table = source.table(_axes(schema), [*value_names, *other_columns], needs_angles)
    reader = ColumnReader(table, data._roles, is_input=timed_as is not None)
    reader.notes += source.notes
    if time_dimension:
        reader.notes.append(
            f"each entry along {time_dimension} is taken as an independent replicate; "
            f"{argument('select', {time_dimension: 0})} takes one time"
        )

    values = _read_values(data, reader, schema, value_names, observed, is_geographic, family_rule)
    known_noise, schema = _known_noise(reader, values.schema, value_names)
    if known_noise is not None:  # it is no part of a count, whose row need not have one
        families = _families(family_rule, schema.values, values.outputs)
        known_noise = np.where([family.has_noise for family in families], known_noise, 0)
    gaps = np.isnan(values.array if known_noise is None else values.array + known_noise)
    is_missing = np.isnan(values.array) & ~values.is_unpaired
    gaps_by_cause = dict(zip(value_names, is_missing.T, strict=True))
    if known_noise is not None:
        gaps_by_cause[listing(schema.known_noise)] = np.isnan(known_noise).any(axis=1)

    # A row without a value needs no coordinates and no covariates.
    has_value = ~gaps.all(axis=1)
    if not has_value.any():
        reader.drop(gaps, gaps_by_cause)
    whole_table = reader.table
    is_form = np.isin(values.outputs, observed.forms)
    schema = replace(schema, vectors=[list(pair) for pair in observed.vectors])
    schema = replace(schema, forms=np.array(schema.values)[is_form].tolist())
    is_placeless = gaps[has_value][:, ~is_form].all(axis=1)
    reader.table = forms.with_stand_ins(whole_table.subset(has_value), is_placeless)
    coordinates, schema = read_coordinates(data, reader, schema, value_names)
    with_footprints = None
    if schema.rasters:
        framed = with_frame(data, ColumnReader(reader.table, data._roles), schema, coordinates, False)
        with_footprints = row_details.footprints_for_rasters(reader, framed, coordinates)
    schema = covariates.with_cropped_rasters(schema, coordinates, with_footprints)
    schema = covariates.learn(reader, schema)
    by_term = covariates.evaluate(reader, schema, coordinates, with_footprints=with_footprints)
    reader.table = whole_table
    for term, columns in by_term.items():
        columns[is_placeless] = np.nan_to_num(columns[is_placeless])  # a form has no regression
        gaps_by_cause[term] = np.zeros(len(gaps), bool)
        gaps_by_cause[term][has_value] = np.isnan(columns).any(axis=1)
        gaps |= gaps_by_cause[term][:, None]

    # A form's row has no other values, and a row at a place has no form.
    is_blank = np.zeros(gaps.shape, bool)
    is_blank[has_value] = gaps[has_value] & (is_form != is_placeless[:, None])
    gaps_by_cause |= dict(zip(value_names, (is_missing & ~is_blank).T, strict=True))
    kept = reader.drop(gaps, gaps_by_cause, int(values.is_unpaired.sum()), int(is_blank.sum()))
    kept_values = np.where(gaps, np.nan, values.array)[kept]
    known_noise = None if known_noise is None else known_noise[kept]
    coordinates = coordinates[kept[has_value]]
    schema, design = covariates.design(schema, by_term, kept[has_value])
    # Rasters were integrated in the plane of all rows that have a value, so the model must use that plane.
    framing = coordinates if with_footprints is None else with_footprints.coordinates
    schema = with_frame(data, reader, schema, framing, values.points_north)
    used = [*value_names, *_axes(schema), *other_columns, *data._roles.coords]
    note_unused_height(source, coords, used, reader)
    if not (schema.time or schema.replicate or schema.ends or schema.shapes or schema.settings):
        pooling.note_pooled_times(reader, coordinates, used)
    rows = reader.finish(schema, coordinates, kept_values, design, known_noise, int((gaps & ~is_blank).sum()))
    if values.censoring is not None:
        rows = replace(rows, censoring=values.censoring[kept])
    if labels:
        rows = replace(rows, labels=column_labels(reader.table, labels).astype(str))
    rows = row_details.with_details(rows, reader)
    forms.require_no_shapes_of_forms(rows)
    return rows, values.outputs


def locations(
    data: Data, coords: list[str], columns: Sequence[str] = (), is_placeless: Array | None = None
) -> Measurements:
    """Reads all rows as places without values.

    `columns` are those that the model reads as `Column`s. The rows in the mask `is_placeless` get a stand-in.
    """
    schema = replace(_schema(data, coords, columns), covariates=[], known_noise=[])
    reader = ColumnReader(data._source.table(_axes(schema), row_details.columns_of(schema)), data._roles)
    reader.notes += data._source.notes
    table = reader.table
    reader.table = table if is_placeless is None else forms.with_stand_ins(table, is_placeless)
    coordinates, schema = read_coordinates(data, reader, schema, [])
    reader.table = table
    schema = with_frame(data, reader, schema, coordinates, points_north=False)
    note_unused_height(data._source, coords, [*_axes(schema), *data._roles.coords], reader)
    no_columns = np.zeros((len(coordinates), 0))
    return row_details.with_details(
        reader.finish(schema, coordinates, no_columns, no_columns, None, 0), reader
    )


def _schema(data: Data, coords: list[str], columns: Sequence[str]) -> Schema:
    """Returns a first schema from the roles that the user gave, before any cell is parsed."""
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
    """Returns the names of the coordinate columns, and of the time and replicate columns if any."""
    return [*schema.coords, *filter(None, [schema.time, schema.replicate])]


def _value_names(data: Data, observed: Observed, axes: list[str], other_columns: list[str]) -> list[str]:
    """Returns the value columns that the user named, or else finds them among those with no role."""
    roles = data._roles
    taken = [*axes, *other_columns, *roles.coords]
    names = roles.values or conventions.values(
        data._source, observed.names, taken, observed.is_one_vector, "limits" in roles.extra_names
    )
    if repeated := [name for name in names if name in axes or names.count(name) > 1]:
        raise InputError(
            f"{repeated[0]} is given two roles; it cannot be a value and also a coordinate or another value"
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
    family_rule: FamilyRule | None,
) -> _Values:
    """Parses the value columns, and matches each to an output of the model.

    A speed and a direction become eastward and northward components. In geographic data, so do components
    along a grid's axes.
    """
    source = data._source
    value_units = {name: source.headers[name].units for name in names}
    if observed.is_one_vector and (polar := vectors.speed_and_direction(source, names)):
        outputs = list(observed.names)
        stated = value_units | dict.fromkeys(outputs, value_units[polar[0]])
        schema = replace(schema, values=outputs, units=schema.units | _stated_units(stated))
        array = vectors.from_polar(reader, *polar)
        return _Values(schema, array, outputs, points_north=True, is_unpaired=np.zeros(array.shape, bool))

    outputs = _matching_outputs(source, names, observed)
    pairs = [[outputs.index(name) for name in pair] for pair in observed.vectors if set(pair) <= set(outputs)]
    for x_column, y_column in pairs:
        value_units[names[y_column]] = value_units[names[x_column]] or value_units[names[y_column]]
    families = zip(names, _families(family_rule, names, outputs), strict=True)
    schema = replace(schema, counts=[name for name, family in families if family.is_discrete])
    columns = [censored_numbers(reader, name, value_units[name], name in schema.counts) for name in names]
    array = np.column_stack([values for values, _ in columns])
    censoring = np.column_stack([sides for _, sides in columns])
    is_measured = ~np.isnan(array)
    if is_geographic:
        _require_whole_grid_vectors(source, names, outputs, observed, censoring)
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
        if points_north:  # a row with a gap in one component counts as a gap in both
            array[np.ix_(np.isnan(array[:, pair]).any(axis=1), pair)] = np.nan
    schema = replace(schema, values=names, units=schema.units | _stated_units(value_units))
    return _Values(
        schema,
        array,
        outputs,
        points_north,
        is_measured & np.isnan(array),
        censoring if censoring.any() else None,
    )


def _families(rule: FamilyRule | None, columns: Sequence[str], outputs: Sequence[str]) -> list[Family]:
    names = rule(columns, outputs) if rule else []
    return [FAMILIES[name] for name in names or ["gaussian"] * len(columns)]


def _require_whole_grid_vectors(
    source: Source, names: list[str], outputs: list[str], observed: Observed, censoring: Array
) -> None:
    """Refuses a vector along a grid's axes that cannot be rotated to east and north.

    The rotation mixes the two components, so both must be measured, and neither may be censored.
    """
    for vector in observed.vectors:
        columns = [outputs.index(component) for component in vector if component in outputs]
        if not columns or not vectors.is_along_grid(source, names[columns[0]]):
            continue
        reason = f"{names[columns[0]]} lies along a grid's axis, and must be rotated to east and north"
        if len(columns) == 1:
            raise InputError(
                f"{reason}; give both components ({listing(vector)}), or add {argument('planar', True)}"
            )
        if censoring[:, columns].any():
            raise InputError(f"{reason}, so its vector cannot be censored; or add {argument('planar', True)}")


def _stated_units(units_by_column: dict[str, str]) -> dict[str, str]:
    """Returns the units without the entries that are blank."""
    return {name: unit for name, unit in units_by_column.items() if unit}


def _matching_outputs(source: Source, columns: list[str], observed: Observed) -> list[str]:
    """Returns the output that each column measures: by name if all have outputs' names, else by position.

    A vector whose northward column comes before its eastward one is matched in reverse.
    """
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
    return list(reversed(observed.names) if is_swapped else observed.names)


def _known_noise(reader: ColumnReader, schema: Schema, names: list[str]) -> tuple[Array | None, Schema]:
    """Reads the known standard deviations, in each value's unit where they can be converted to it.

    Returns:
        The deviations, shape (rows, values), or None if the data have none; and the schema with
        `noise_is_untransformed` set if every deviation has such a unit.
    """
    if not schema.known_noise:
        return None, schema
    noise_names = list(schema.known_noise) * (len(names) // len(schema.known_noise))
    columns = []
    is_convertible = []
    for name, value_name in zip(noise_names, schema.values, strict=True):
        noise_unit = reader.table.headers[name].units
        value_unit = schema.units.get(value_name, "")
        if units.is_percent(noise_unit) and not units.is_percent(value_unit):
            raise InputError(f"the known noise {name} is in percent; give it in the unit of {value_name}")
        is_convertible.append(bool(noise_unit and value_unit and units.conversion(noise_unit, value_unit)))
        if noise_unit and value_unit and not is_convertible[-1]:
            reader.notes.append(
                f"the known noise {name} is in {noise_unit} and {value_name} in {value_unit}; "
                "it is taken as it is"
            )
        columns.append(reader.numbers(name, value_unit if is_convertible[-1] else "", is_difference=True))
    deviations = np.column_stack(columns)
    if (deviations < 0).any():
        raise reader.table.fault((deviations < 0).any(axis=1), "the known noise is negative")
    noise_units = _stated_units({name: reader.table.headers[name].units for name in noise_names})
    return deviations, replace(
        schema, units=schema.units | noise_units, noise_is_untransformed=all(is_convertible)
    )
