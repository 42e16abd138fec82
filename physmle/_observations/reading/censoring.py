"""Reads values that are known only to lie below a detection limit, or above an upper one."""

import numpy as np

from physmle._messages.errors import argument
from physmle._numerics.arrays import Array
from physmle._observations.reading.columns import ColumnReader


def censored_numbers(reader: ColumnReader, name: str, unit: str) -> tuple[Array, Array]:
    """Parses a column of values, some of which may be censored.

    A cell such as `<0.5`, `ND (5)` or `>100` states its limit. If the data have a column of limits, a value
    up to its limit is censored, and so is a word such as `ND`.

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
    is_below = is_undetected | ((values <= limits) & (sides == 0))
    values[is_below] = limits[is_below]
    sides[is_below] = -1
    return values, sides * ~np.isnan(values)
