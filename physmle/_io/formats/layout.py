"""Finds the titles, the units and the rows of data among the lines of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from physmle._io.parsing import units as unit_names
from physmle._io.parsing.angles import is_place
from physmle._io.parsing.cells import (
    has_censored_numbers,
    is_blank,
    is_measurement,
    is_number,
    unambiguous_marks,
)
from physmle._io.parsing.conventions import names_a_coordinate
from physmle._io.table import Table, named_headers, split_units
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array

# A file's layout is told from this many of its first lines.
SAMPLE_LINES = 300
# What a spreadsheet writes for a formula that failed: #DIV/0!, #NAME?, #WERT!, #¡REF!, #NV.
_SHEET_ERROR = re.compile(r"#¡?¿?[^\Wa-z][^\sa-z]*[!?]|#N[VB]|#N/D")
# The National Data Buoy Center marks a gap by MM, or in its archives by nines that depend on the column.
_NDBC_NINES = dict.fromkeys(["WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE", "PTDY"], 99)
_NDBC_NINES |= dict.fromkeys(["WDIR", "MWD", "ATMP", "WTMP", "DEWP"], 999) | {"PRES": 9999}

# A line's number, and its cells.
Record = tuple[int, list[str]]


def table_from_records(
    records: list[Record], path: Path, decimal: str | None, is_mark_in_doubt: bool
) -> Table:
    """Returns the table in the records of a text file or a sheet. Its cells stay text.

    Comments, captions and repeats of the header are skipped. A column counts as numeric if most of its filled
    cells are numbers, or if they are numbers and non-detects.

    Args:
        records: The lines that are not blank.
        path: The file, for messages.
        decimal: The decimal mark that the user gave, or None to tell it from the cells.
        is_mark_in_doubt: The dot in 1.234 may as well separate thousands as be the decimal mark, as in a file
            with semicolons.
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
        sample = [cell for cell in column[:: len(column) // 500 + 1] if not is_blank(cell)]
        if not sample:
            sample = [cell for cell in column if not is_blank(cell)]
        numeric = 2 * sum(map(is_number, sample)) > len(sample) or has_censored_numbers(sample)
        headers[name] = replace(header, units=header.units or unit, numeric=numeric)
        cells[name] = column
        marks |= unambiguous_marks(sample) if numeric else set()
    if len(marks) != 1:
        # The cells do not settle the decimal mark. "" leaves it in doubt, as "1,234" does in any file.
        has_commas = any("," in "".join(cells[name]) for name, header in headers.items() if header.numeric)
        marks = {"" if is_mark_in_doubt or has_commas else "."}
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
    """Returns a column of a National Data Buoy Center file with its codes for a gap made blank."""
    nines = rf"MM|{_NDBC_NINES[name]}(\.0+)?" if name in _NDBC_NINES else "MM"
    return np.array(["" if re.fullmatch(nines, cell) else cell for cell in column], dtype=object)


def commonest(counts: Iterable[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def is_comment(cells: list[str]) -> bool:
    """Whether a line's cells begin with # or //, other than in a spreadsheet's error value such as #N/A."""
    if _SHEET_ERROR.fullmatch(cells[0]) and any(map(is_number, cells)):
        return False
    return cells[0].startswith(("#", "//")) and not is_blank(cells[0])


def _refuse_numbered_labels(records: list[Record], path: Path) -> None:
    """Raises an InputError for a row of numbers that begins like `#12`, if rows begin with labels.

    `#12` may then be a label too, and its row must not be lost as a comment.
    """
    if any(is_number(cells[0]) for _, cells in records[:SAMPLE_LINES]):
        return
    for line, cells in records:
        if re.fullmatch(r"#\d+", cells[0]) and sum(map(is_number, cells)) > 1:
            raise InputError(
                f"{path}, line {line}: {cells[0]} may be a label or begin a comment; remove the # or the line"
            )


def count_numbers(cells: list[str]) -> int:
    """Returns how many of a line's cells are numbers, censored numbers or places; 0 for a comment."""
    return 0 if is_comment(cells) else sum(map(_is_datum, cells))


def _is_datum(cell: str) -> bool:
    """Whether a cell is a number, a number at a limit, a longitude, a latitude or a shape in WKT."""
    is_shape = re.match(r"(MULTI)?(POINT|LINESTRING|POLYGON)[ Z]*\(", cell) is not None
    return is_shape or is_place(cell) or (is_measurement(cell) and any(map(str.isdigit, cell)))


def _header_and_body(records: list[Record], path: Path) -> tuple[list[str], list[str], list[Record]]:
    """Splits the records into the columns' titles, their units, and the rows of data.

    Units are "" unless the file gives them a row of their own. Rows are padded to the number of titles. Notes
    and a row of totals under the table are dropped.
    """
    counts = [count_numbers(cells) for _, cells in records[:SAMPLE_LINES]]
    if not any(counts):
        raise InputError(f"{path} has no rows of numbers")
    usual_number_count = commonest(filter(None, counts))
    # `start` is the index of the first row of data.
    start = next(index for index, count in enumerate(counts) if count)
    # A title such as "Survey, 2024" may hold a number; the header then follows before any full row.
    for index in range(start, len(counts) - 1):
        if counts[index] >= usual_number_count:
            break
        cells = records[index][1]
        if not counts[index] and not is_comment(cells) and _count_words(cells) >= usual_number_count:
            start = index + 1
    if (
        counts[start] < usual_number_count
        and start + 1 < len(counts)
        and _is_header_above(records[start][1], records[start + 1][1])
        and not (start and _has_titles_above(records[start][1], records[start - 1][1]))
    ):
        start += 1
    body = [record for record in records[start:] if not is_comment(record[1])]
    width = commonest(len(cells) for _, cells in body[:SAMPLE_LINES])
    titles, units = _titles_and_units([cells for _, cells in records[:start]], usual_number_count, width)
    may_have_row_names = all(
        cells[0] == str(row) or not is_number(cells[0]) for row, (_, cells) in enumerate(body, 1)
    )
    if len(titles) == width - 1 and may_have_row_names and all(cells[-1] for _, cells in body[:SAMPLE_LINES]):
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
    while (
        len(rows) > 1
        and len(titles) > 1
        and not count_numbers(rows[-1][1])
        and _count_filled(rows[-1][1]) <= 1
    ):
        rows.pop()
    if len(rows) > 1 and re.fullmatch(
        r"(grand )?(totals?|sum|mean|average):?", rows[-1][1][0], re.IGNORECASE
    ):
        rows.pop()
    return titles, _padded(units, len(titles)), rows


def _is_header_above(upper: list[str], lower: list[str]) -> bool:
    """Whether the row `upper` is the header of `lower` although it has numbers, as `x, y, 2024` is.

    It is if at least two of its words stand above numbers.
    """
    words = [
        not is_measurement(above) and not is_blank(above)
        for above, cell in zip(upper, lower, strict=False)
        if _is_datum(cell)
    ]
    return sum(words) >= 2


def _has_titles_above(row: list[str], upper: list[str]) -> bool:
    """Whether a row of numbers and words has a whole row of titles or units above it, and so is data."""
    if is_comment(upper) or any(names_a_coordinate(split_units(cell)[0]) for cell in row):
        return False
    return all(
        title or not _is_datum(cell) for title, cell in zip(_padded(upper, len(row)), row, strict=True)
    )


def _titles_and_units(above: list[list[str]], number_count: int, width: int) -> tuple[list[str], list[str]]:
    """Returns the columns' titles and their units, from the rows `above` the data.

    A row of data has `width` cells, of which `number_count` are numbers. A header may be written as a
    comment. The list of units is empty unless they have a row of their own. Without a header, the titles are
    column1, column2 and so on.
    """
    # A header has a cell for all but at most one of the numbers in a row, and is not a rule such as -----.
    candidates = [
        cells
        for cells in above
        if len(cells) >= number_count - 1 and not re.fullmatch(r"[-=:]+", "".join(cells))
    ]
    rows = [cells for cells in candidates if not is_comment(cells)]
    rows = rows or [[cell.lstrip("#/ ") for cell in cells if cell != "#"] for cells in candidates[-2:]]
    # A data logger may write the titles, then the units, and then a third row, which is dropped.
    has_coordinates = [any(names_a_coordinate(split_units(cell)[0]) for cell in cells) for cells in rows]
    if has_coordinates[-3:] == [True, False, False] and _are_units(rows[-2], rows[-3]):
        rows.pop()
    if len(rows) > 1 and len(rows[-1]) == len(rows[-2]):
        # A title that is merged over both rows stands in each. The other titles may have units under them.
        unmerged = [(lower, upper) for lower, upper in zip(rows[-1], rows[-2], strict=True) if lower != upper]
        if 0 < len(unmerged) < len(rows[-1]) and all(_is_unit(lower) for lower, _ in unmerged):
            rows[-1] = [
                "" if lower == upper else lower for lower, upper in zip(rows[-1], rows[-2], strict=True)
            ]
    if len(rows) > 1 and _are_units(rows[-1], rows[-2]):
        return rows[-2], [cell.strip("[]()") for cell in rows[-1]]
    if rows and _count_filled(rows[-1]) >= number_count - 1:
        return rows[-1], []
    return [f"column{index + 1}" for index in range(width)], []


def _count_words(cells: list[str]) -> int:
    return sum(not is_blank(cell) and not is_measurement(cell) for cell in cells)


def _count_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _padded(cells: list[str], width: int) -> list[str]:
    """Returns exactly `width` cells, by adding blank ones or by dropping the last."""
    return cells if len(cells) == width else (cells + [""] * width)[:width]


def _are_units(lower: list[str], upper: list[str]) -> bool:
    """Whether the lower of two rows of text gives the units of the upper."""
    is_upper_as_full = _count_filled(upper) >= _count_filled(lower)
    if any(names_a_coordinate(split_units(cell)[0]) for cell in lower):
        return False
    if is_upper_as_full and len(upper) == len(lower) and any(map(names_a_coordinate, upper)):
        return True
    return is_upper_as_full and 2 * sum(map(_is_unit, lower)) > len(lower)


def _is_unit(cell: str) -> bool:
    """Whether a cell is blank, or looks like a unit."""
    units = (
        r"|[-1%]|[\[(].*[\])]|.*[/°^].*|[kcm]?m|ft|k?g|s|h|d|K|C|h?Pa|pp[mb]|kt|knots?|deg.*|met(er|"
        r"re)s?|m s-1|utc|none"
    )
    return unit_names.is_degrees(cell) or bool(re.fullmatch(units, cell, re.IGNORECASE))
