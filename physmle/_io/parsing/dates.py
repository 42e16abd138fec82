"""Reads cells as dates, of the usual calendar or of a climate model's."""

import re
import warnings

import cftime
import numpy as np
import pandas as pd

from physmle._io.parsing.cells import is_blank, is_number
from physmle._io.parsing.labels import NUMERIC_DATE, column_labels
from physmle._io.table import Table
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array


def are_dates(column: Array) -> bool:
    """Whether a column is text whose first 20 cells all look like dates."""
    is_date = re.compile(rf"\d{{4}}-\d\d-\d\d|{NUMERIC_DATE.pattern}").match
    return column.dtype.kind == "O" and all(map(is_date, column[:20]))


def calendar_days(table: Table, name: str, calendar: str, epoch: str | None) -> tuple[Array, str]:
    """Reads a column of ISO dates in a climate model's calendar, such as "360_day".

    Returns the days since the epoch for each row, and the epoch as ISO text. Without `epoch`, it is the
    earliest date.
    """

    def date(text: str) -> cftime.datetime:
        try:
            parts = [int(float(part)) for part in re.split(r"[-T_ :]", text.rstrip("Z"))]
            year, month, day, hour, minute, second = [*parts, 0, 0, 0][:6]
            return cftime.datetime(year, month, day, hour, minute, second, calendar=calendar)
        except (ValueError, TypeError):
            raise InputError(
                f"{table.label}: {name} is {text!r}, no date of the {calendar} calendar"
            ) from None

    texts = column_labels(table, name)
    dates = {text: date(text) for text in set(texts)}
    origin = date(epoch) if epoch else min(dates.values())
    return np.array([(dates[text] - origin).total_seconds() / 86400 for text in texts]), origin.isoformat()


def column_dates(table: Table, name: str, date_format: str | None) -> Array | None:
    """Returns a column as UTC datetime64 values, with NaT for blanks, or None if it holds plain numbers.

    Numbers that all have the form 20160102 count as dates. Without `date_format`, the order of day and month
    is told from the column, and an InputError is raised if it is ambiguous.
    """
    cells = table.cells[name]
    if cells.dtype.kind == "M":
        return cells
    texts = pd.Series(column_labels(table, name) if cells.dtype.kind != "O" else cells, dtype=object)
    is_filled = ~texts.map(is_blank).to_numpy(dtype=bool)
    distinct = texts[is_filled].unique()
    if date_format is None and all(map(is_number, distinct)):
        if not all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", text) for text in distinct):
            return None
        date_format = "%Y%m%d"
    numeric_dates = [
        match for text in distinct if date_format is None and (match := NUMERIC_DATE.match(text))
    ]
    day_first, month_first = (any(int(match[part]) > 12 for match in numeric_dates) for part in (1, 3))
    if (
        numeric_dates
        and day_first == month_first
        and (day_first or any(match[1] != match[3] and match[2] != "." for match in numeric_dates))
    ):
        raise InputError(
            f"{table.label}: in {name}, {numeric_dates[0].string!r} may be day first or month first; "
            f"add {argument('date_format')}, as in {argument('date_format', '%d/%m/%Y')}"
        )
    # pandas would apply `dayfirst` to 2016-01-02 as well.
    day_first_flags = texts.map(lambda text: bool(not month_first and NUMERIC_DATE.match(text)))
    has_day_first = day_first_flags.to_numpy(dtype=bool)
    parsed = np.full(len(texts), np.datetime64("NaT", "us"))
    with warnings.catch_warnings(action="ignore"):
        for part, is_day_first in ((is_filled & has_day_first, True), (is_filled & ~has_day_first, False)):
            instants = pd.to_datetime(
                texts[part], format=date_format or "mixed", dayfirst=is_day_first, utc=True, errors="coerce"
            )
            parsed[part] = instants.dt.tz_localize(None).to_numpy()
    if (bad := is_filled & np.isnat(parsed)).any():
        raise table.fault(
            bad, f"{name} is {texts[bad].iloc[0]!r}, not a date or a number; try {argument('date_format')}"
        )
    return parsed
