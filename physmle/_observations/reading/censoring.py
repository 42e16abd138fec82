"""Reads values that are known only to lie below a detection limit, or above an upper one."""

import numpy as np

from physmle._io.parsing.cells import includes_limit
from physmle._messages.errors import argument
from physmle._numerics.arrays import Array
from physmle._observations.reading.columns import ColumnReader

# What a laboratory writes beside a value that is only a detection limit, and beside others.
_UNDETECTED_FLAGS = {"<", "U", "UJ", "ND"}
_OTHER_FLAGS = {"=", ">", "J", "B", "E", "NA", "-"}


def censored_numbers(reader: ColumnReader, name: str, unit: str, is_count: bool) -> tuple[Array, Array]:
    """Parses a column of values, some of which may be censored.

    A cell such as `<0.5`, `ND (5)` or `>100` states its limit. If the data have a column of limits, a value
    up to its limit is censored, and so is a word such as `ND`. A count that may equal its limit gets the next
    whole number as the limit, so that the truth always lies strictly beyond.

    Returns:
        The values in `unit`, with the limit in place of a censored one; and for each row -1 if the truth
        lies below that limit, 1 if it lies above, and 0 if the value is not censored.
    """
    table = reader.table
    column = reader.measured(name, unit)
    values = column.values
    sides = column.sides
    is_undetected = (sides != 0) & np.isnan(values)
    limit_columns = reader.roles.extra_names.get("limits")
    limits = np.full(len(values), np.nan)
    if limit_columns:  # a limit may be written as <0.5 too, and is in the values' unit unless it states one
        limits = reader.measured(limit_columns[0], unit, unstated_unit=table.headers[name].units).values
    if (is_bad := is_undetected & np.isnan(limits)).any():
        word = table.cells[name][is_bad][0]
        raise table.fault(
            is_bad,
            f"{name} is {word!r}, below a limit that is not given; write it as <0.5, or name a column of "
            f"{argument('limits')}. If it marks a gap, add {argument('missing', str(word))}",
        )
    if not limit_columns and not sides.any():
        _note_qualifiers(reader, name)
    is_below = is_undetected | ((values <= limits) & (sides == 0))
    values[is_below] = limits[is_below]
    sides[is_below] = -1
    if is_count:
        censored = np.flatnonzero(sides)
        says_or_equal = np.array([includes_limit(cell) for cell in table.cells[name][censored]], bool)
        is_inclusive = is_below[censored] | says_or_equal
        values[censored] = _strict_limits(values[censored], sides[censored], is_inclusive)
    return values, sides * ~np.isnan(values)


def _note_qualifiers(reader: ColumnReader, name: str) -> None:
    """Warns of a column of laboratory qualifiers, which may say that some values of `name` are limits."""
    for title, column in reader.table.cells.items():
        if column.dtype.kind == "O" and not reader.table.headers[title].numeric:
            flags = set(column) - {""}
            if flags & _UNDETECTED_FLAGS and flags <= _UNDETECTED_FLAGS | _OTHER_FLAGS:
                reader.notes.append(
                    f"{title} seems to mark non-detects, and is not used; if those values of {name} are "
                    "detection limits, write them as <0.5"
                )


def _strict_limits(limits: Array, sides: Array, is_inclusive: Array) -> Array:
    """Returns the nearest whole numbers that censored counts cannot be."""
    outward = sides * limits
    return sides * np.where(is_inclusive, np.ceil(outward) - 1, np.floor(outward)) + 0.0
