"""Finds and parses the columns of the extra roles, such as exposure, as the table of roles describes them.

Throughout, `extra_names` holds the names that the user gave, by the keyword of their role.
"""

from collections.abc import Mapping

import numpy as np

from physmle._io.parsing.labels import column_labels
from physmle._io.roles import EXTRA_ROLES, Form, Labels, Numbers, roles_with_arrays
from physmle._io.table import Source, find
from physmle._messages.errors import InputError, listing
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Schema
from physmle._observations.reading.columns import ColumnReader

ExtraNames = Mapping[str, list[str]]


def all_columns(extra_names: ExtraNames) -> list[str]:
    """Returns every column that has an extra role."""
    roles = [role for role in EXTRA_ROLES if role.form is not Form.TERMS]
    return [name for role in roles for name in extra_names.get(role.keyword, [])]


def array_columns(extra_names: ExtraNames) -> list[str]:
    """Returns the columns that `read_arrays` parses."""
    return [name for role in roles_with_arrays() for name in extra_names.get(role.keyword, [])]


def columns_with_units(extra_names: ExtraNames) -> list[str]:
    """Returns the columns whose units a schema must record."""
    roles = [role for role in EXTRA_ROLES if isinstance(role.cells, Numbers) and role.cells.has_unit]
    return [name for role in roles for name in extra_names.get(role.keyword, [])]


def names_at_points(source: Source, fitted_names: ExtraNames) -> dict[str, list[str]]:
    """Returns the `extra_names` of points to predict at, given those of the fitted data.

    A role that fills an array is kept only if it is read at points and `source` has its columns. They
    are then spelt as in `source`. To have only some of a role's columns is an error.
    """
    extra_names = dict(fitted_names)
    for role in roles_with_arrays():
        fitted_columns = extra_names.pop(role.keyword, [])
        present = [column for name in fitted_columns if (column := column_if_present(source, name))]
        if not (role.is_read_at_points and present):
            continue
        if len(present) < len(fitted_columns):
            raise InputError(f"{source.label} must have all of {listing(fitted_columns)}, or none")
        extra_names[role.keyword] = present
    return extra_names


def column_if_present(source: Source, name: str | None) -> str | None:
    """Returns a column's name as the source spells it, or None if the source has no such column."""
    try:
        return name and find(source, name)
    except InputError:
        return None


def read_arrays(reader: ColumnReader, schema: Schema) -> dict[str, Array]:
    """Parses and checks the cells of the schema's extra roles. Returns an array for each, by keyword."""
    arrays = {}
    for role in roles_with_arrays():
        names = schema.extra_names.get(role.keyword)
        if not names:
            continue
        if isinstance(role.cells, Numbers):
            columns = [_numbers(reader, name, schema.unit_of(name), role.cells) for name in names]
        else:
            assert isinstance(role.cells, Labels)
            columns = [_labels(reader, name) for name in names]
        arrays[role.keyword] = columns[0] if role.form is Form.COLUMN else np.column_stack(columns)
    return arrays


def _numbers(reader: ColumnReader, name: str, unit: str, cells: Numbers) -> Array:
    numbers = reader.numbers(name, unit)
    is_bad = np.isnan(numbers) | ~cells.is_valid(numbers)
    if is_bad.any():
        raise reader.table.fault(is_bad, f"{name} is {numbers[is_bad][0]:g}, and must be {cells.requirement}")
    return numbers


def _labels(reader: ColumnReader, name: str) -> Array:
    labels = column_labels(reader.table, name).astype(str)
    is_blank = np.isin(labels, ["", *reader.roles.missing])
    if is_blank.any():
        raise reader.table.fault(is_blank, f"{name} is missing")
    return labels
