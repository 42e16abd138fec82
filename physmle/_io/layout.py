"""Finds the titles, the units and the rows of data among the lines of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._io import units as unit_names
from physmle._io.angles import is_place
from physmle._io.cells import is_blank, is_number, shown_marks
from physmle._io.conventions import names_a_coordinate
from physmle._io.table import Table, named_headers, split_units

SAMPLE_LINES = 300
# What a spreadsheet writes for a formula that failed: #DIV/0!, #NAME?, #WERT!, #¡REF!, #NV.
_SHEET_ERROR = re.compile(r"#¡?¿?[^\Wa-z][^\sa-z]*[!?]|#N[VB]|#N/D")
# The National Data Buoy Center marks a gap by MM, or in its archives by nines that depend on the column.
_NDBC_NINES = dict.fromkeys(["WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE", "PTDY"], 99)
_NDBC_NINES |= dict.fromkeys(["WDIR", "MWD", "ATMP", "WTMP", "DEWP"], 999) | {"PRES": 9999}

# A line's number, and its cells.
Record = tuple[int, list[str]]


def table_of(records: list[Record], path: Path, decimal: str | None, is_mark_in_doubt: bool) -> Table:
    """Skips comments, titles, blank rows and repeats of the header; cells stay text.

    With `is_mark_in_doubt`, as with semicolons, 1.234 is as likely to be a thousand as not.
    """
    if not records:
        raise InputError(f"{path} is empty")
    _refuse_numbered_labels(records, path)
    titles, units, body = _header_and_body(records, path)
    headers = named_headers(titles)
    columns = np.empty((len(body), len(titles)), dtype=object)
    columns[:] = [cells for _, cells in body]
    cells = {}
    marks = set()
    is_ndbc = {"WDIR", "WSPD"} <= set(headers)
    for (name, header), unit, column in zip(list(headers.items()), units, columns.T, strict=True):
        column = _without_ndbc_gaps(name, column) if is_ndbc else column
        filled = [cell for cell in column[:: len(column) // 500 + 1] if not is_blank(cell)] or [
            cell for cell in column if not is_blank(cell)
        ]
        numeric = 2 * sum(map(is_number, filled)) > len(filled)
        headers[name] = replace(header, units=header.units or unit, numeric=numeric)
        cells[name] = column
        marks |= shown_marks(filled) if numeric else set()
    if len(marks) != 1:
        # "1,234" is in doubt in any file.
        commas = any("," in "".join(cells[name]) for name, header in headers.items() if header.numeric)
        marks = {"" if is_mark_in_doubt or commas else "."}
    lines = np.array([line for line, _ in body])
    return Table(
        str(path),
        headers,
        cells,
        np.arange(1, len(body) + 1),
        lines,
        decimal or marks.pop(),
        decimal_is_given=bool(decimal),
    )


def _without_ndbc_gaps(name: str, column: Array) -> Array:
    nines = rf"MM|{_NDBC_NINES[name]}(\.0+)?" if name in _NDBC_NINES else "MM"
    return np.array(["" if re.fullmatch(nines, cell) else cell for cell in column], dtype=object)


def commonest(counts: Iterable[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def is_comment(cells: list[str]) -> bool:
    if _SHEET_ERROR.fullmatch(cells[0]) and any(map(is_number, cells)):
        return False
    return cells[0].startswith(("#", "//")) and not is_blank(cells[0])


def _refuse_numbered_labels(records: list[Record], path: Path) -> None:
    """Where rows begin with labels, `#12` may be one, and its row must not be lost as a comment."""
    if any(is_number(cells[0]) for _, cells in records[:SAMPLE_LINES]):
        return
    for line, cells in records:
        if re.fullmatch(r"#\d+", cells[0]) and sum(map(is_number, cells)) > 1:
            raise InputError(
                f"{path}, line {line}: {cells[0]} may be a label or begin a comment; remove the # or the line"
            )


def numbers_in(cells: list[str]) -> int:
    return 0 if is_comment(cells) else sum(is_number(cell) or is_place(cell) for cell in cells)


def _header_and_body(records: list[Record], path: Path) -> tuple[list[str], list[str], list[Record]]:
    """The titles, the units from a row of their own, and the rows of data."""
    counts = [numbers_in(cells) for _, cells in records[:SAMPLE_LINES]]
    if not any(counts):
        raise InputError(f"{path} has no rows of numbers")
    usual = commonest(filter(None, counts))
    start = next(index for index, count in enumerate(counts) if count)
    # A title such as "Survey, 2024" may hold a number; the header then follows before any full row.
    for index in range(start, len(counts) - 1):
        if counts[index] >= usual:
            break
        if not counts[index] and not is_comment(records[index][1]) and _filled(records[index][1]) >= usual:
            start = index + 1
    if counts[start] < usual and start + 1 < len(counts) and _heads(records[start][1], records[start + 1][1]):
        start += 1
    body = [record for record in records[start:] if not is_comment(record[1])]
    width = commonest(len(cells) for _, cells in body[:SAMPLE_LINES])
    titles, units = _titles([cells for _, cells in records[:start]], usual, width)
    numbered = all(cells[0] == str(row) or not is_number(cells[0]) for row, (_, cells) in enumerate(body, 1))
    if len(titles) == width - 1 and numbered and all(cells[-1] for _, cells in body[:SAMPLE_LINES]):
        titles = ["", *titles]  # R leaves out the title of its row names
    rows = []
    for line, cells in body:
        if any(cells[len(titles) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(titles)} titles; is a "
                "separator unquoted?"
            )
        if (cells := _padded(cells, len(titles))) != titles:
            rows.append((line, cells))
    # Notes under the table, such as its source, fill one cell.
    while len(rows) > 1 and len(titles) > 1 and not numbers_in(rows[-1][1]) and _filled(rows[-1][1]) <= 1:
        rows.pop()
    if len(rows) > 1 and re.fullmatch(
        r"(grand )?(totals?|sum|mean|average):?", rows[-1][1][0], re.IGNORECASE
    ):
        rows.pop()
    return titles, _padded(units, len(titles)), rows


def _heads(upper: list[str], lower: list[str]) -> bool:
    """Whether a row with some numbers in it is a header all the same, as `x, y, 2024` is."""
    words = [
        not is_number(above) and not is_blank(above)
        for above, cell in zip(upper, lower, strict=False)
        if is_number(cell)
    ]
    return sum(words) >= 2


def _titles(above: list[list[str]], numbers: int, width: int) -> tuple[list[str], list[str]]:
    """From the rows above data that have this many numbers a row; a header may be written as a comment."""
    wide = [
        cells for cells in above if len(cells) >= numbers - 1 and not re.fullmatch(r"[-=:]+", "".join(cells))
    ]
    rows = [cells for cells in wide if not is_comment(cells)]
    rows = rows or [[cell.lstrip("#/ ") for cell in cells if cell != "#"] for cells in wide[-2:]]
    # Loggers write further rows under the titles, the units first.
    has_coordinates = [any(names_a_coordinate(split_units(cell)[0]) for cell in cells) for cells in rows]
    if has_coordinates[-3:] == [True, False, False] and _are_units(rows[-2], rows[-3]):
        rows.pop()
    if len(rows) > 1 and _are_units(rows[-1], rows[-2]):
        return rows[-2], [cell.strip("[]()") for cell in rows[-1]]
    if rows and _filled(rows[-1]) >= numbers - 1:
        return rows[-1], []
    return [f"column{index + 1}" for index in range(width)], []


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _padded(cells: list[str], width: int) -> list[str]:
    return cells if len(cells) == width else (cells + [""] * width)[:width]


def _are_units(lower: list[str], upper: list[str]) -> bool:
    """Whether the lower of two rows of text gives the units of the upper."""
    units = (
        r"|[-1%]|[\[(].*[\])]|.*[/°^].*|[kcm]?m|ft|k?g|s|h|d|K|C|h?Pa|pp[mb]|kt|knots?|deg.*|met(er|"
        r"re)s?|m s-1|utc|none"
    )
    filled = _filled(upper) >= _filled(lower)
    if any(names_a_coordinate(split_units(cell)[0]) for cell in lower):
        return False
    if filled and len(upper) == len(lower) and any(map(names_a_coordinate, upper)):
        return True
    count = sum(
        unit_names.is_degrees(cell) or bool(re.fullmatch(units, cell, re.IGNORECASE)) for cell in lower
    )
    return filled and 2 * count > len(lower)
