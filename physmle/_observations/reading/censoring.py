"""Reads values that are known only to lie below a detection limit, or above an upper one."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from physmle._io.parsing.cells import CENSORED
from physmle._messages.errors import argument
from physmle._numerics.arrays import Array
from physmle._observations.reading.columns import ColumnReader

# Words for a value that was not detected.
_UNDETECTED = re.compile(
    r"n\.?/?d\.?|b\.?d\.?l\.?|(<|≤)\s*(m?dl|lod|loq|rl)?|(not|non)[ -]?detect(ed)?", re.IGNORECASE
)


def censored_numbers(reader: ColumnReader, name: str, unit: str) -> tuple[Array, Array]:
    """Parses a column of values, some of which may be censored.

    A cell such as `<0.5` or `>100` states its limit. If the data have a column of limits, a value up to its
    limit is censored, and so is a word such as `ND`.

    Returns:
        The values in `unit`, with the limit in place of a censored one; and for each row -1 if the truth
        lies below that limit, 1 if it lies above, and 0 if the value is not censored.
    """
    table = reader.table
    column = table.cells[name]
    sides = np.zeros(len(column), int)
    is_undetected = np.zeros(len(column), bool)
    if column.dtype.kind == "O":
        texts = pd.Series(column, dtype=object)
        is_gap = texts.str.casefold().isin([code.casefold() for code in reader.roles.missing]).to_numpy()
        is_not_a_plain_number = ~texts.str[:1].str.isdigit().to_numpy(bool) & ~is_gap
        column = column.copy()
        for row in np.flatnonzero(is_not_a_plain_number):
            if signed_cell := CENSORED.fullmatch(column[row]):
                sides[row] = -1 if signed_cell[1][0] in "<≤＜" else 1
                column[row] = signed_cell[2]
            elif _UNDETECTED.fullmatch(column[row]):
                is_undetected[row] = True
                column[row] = ""
    unsigned_reader = ColumnReader(replace(table, cells={**table.cells, name: column}), reader.roles)
    values = unsigned_reader.numbers(name, unit)
    reader.notes += unsigned_reader.notes
    reader.remarks += unsigned_reader.remarks
    limit_columns = reader.roles.extra_names.get("limits")
    limits = reader.numbers(limit_columns[0], unit) if limit_columns else np.full(len(values), np.nan)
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
