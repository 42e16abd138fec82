"""Reads what was measured at points to predict at: their values and their known noise."""

from collections.abc import Sequence

import numpy as np

from physmle._io.parsing import conventions
from physmle._io.table import Source, find
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading import vectors
from physmle._observations.reading.censoring import censored_numbers
from physmle._observations.reading.columns import ColumnReader
from physmle._observations.reading.extra_roles import column_if_present


def noise_columns(source: Source, fitted: Schema) -> list[str]:
    """Returns the points' columns of known noise, which they need if the fitted data have them."""
    if lacking := [name for name in fitted.known_noise if not column_if_present(source, name)]:
        raise InputError(
            f"the fit has the known noise {listing(lacking)}, which new measurements need too; "
            f"give {argument('points')} with that column"
        )
    return [find(source, name) for name in fitted.known_noise]


def value_columns(source: Source, fitted: Schema) -> list[str]:
    """Returns the points' columns of values: those of the fit, or else a speed and a direction."""
    if len(fitted.values) == 2 and not any(column_if_present(source, name) for name in fitted.values):
        wind = conventions.wind(source, list(source.headers))
        if wind and vectors.speed_and_direction(source, wind):
            return wind
    return [find(source, name) for name in fitted.values]


def limit_columns(source: Source, fitted: Schema) -> list[str]:
    """Returns the points' column of detection limits, if both they and the fitted data have one."""
    return [
        column for name in fitted.extra_names.get("limits", []) if (column := column_if_present(source, name))
    ]


def known_noise(reader: ColumnReader, names: Sequence[str], fitted: Schema) -> Array:
    """Returns the points' known standard deviations, shape (rows, values), converted as the fit's were."""
    columns = []
    for name, fitted_name, value_name in zip(names, fitted.known_noise, fitted.values, strict=False):
        fitted_unit = fitted.unit_of(fitted_name)
        unit = fitted.unit_of(value_name) if fitted.noise_is_untransformed else fitted_unit
        columns.append(reader.numbers(name, unit, is_difference=True, unstated_unit=fitted_unit))
    deviations = np.broadcast_to(np.column_stack(columns), (len(reader.table.rows), len(fitted.values)))
    if (deviations < 0).any():
        raise reader.table.fault((deviations < 0).any(axis=1), "the known noise is negative")
    return deviations


def values(reader: ColumnReader, names: Sequence[str], fitted: Measurements) -> tuple[Array, Array | None]:
    """Returns the points' values in the fit's units, and their censoring as in `Measurements`."""
    schema = fitted.schema
    table = reader.table
    if list(names) != [column_if_present(table, name) for name in schema.values]:
        conversion = reader.conversion(
            names[0], table.headers[names[0]].units, schema.unit_of(schema.values[0])
        )
        return conversion.scale * vectors.from_polar(reader, *names), None
    columns = [
        censored_numbers(reader, name, schema.unit_of(fitted_name), fitted_name in schema.counts)
        for name, fitted_name in zip(names, schema.values, strict=True)
    ]
    measured, sides = (np.column_stack(part) for part in zip(*columns, strict=True))
    if table.angles is not None:
        if sides.any():
            reason = "the vector lies along a grid's axes and must be rotated, so it cannot be censored"
            raise table.fault(sides.any(axis=1), reason)
        measured = vectors.turned_to_north(reader, measured, names)
    return measured, sides if sides.any() else None


def lie_along_grid(source: Source, names: Sequence[str], fitted: Schema) -> bool:
    """Whether the points' values are a vector along a grid's axes, which is to point east and north."""
    return fitted.frame.geographic and len(names) == 2 and vectors.is_along_grid(source, names[0])
