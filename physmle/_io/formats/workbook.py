"""Reads a sheet of an xlsx workbook, with openpyxl."""

import datetime
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from physmle._io.extras import library, reading
from physmle._io.formats.layout import Record, count_numbers, table_from_records
from physmle._io.table import StoredNumber, Table, cell_text
from physmle._messages.errors import InputError, argument, listing, unknown
from physmle._runtime.memory import require_memory

# Even an empty cell takes about so many bytes.
_EMPTY_CELL_BYTES = 20
# In a sheet's XML, the range of some merged cells, such as D2:D4.
_MERGED_RANGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?\bref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")


def read_workbook(path: Path, sheet: str | None, decimal: str | None, memory: float) -> Table:
    """Reads the named sheet as a table; with no name, the only visible sheet that has a table of numbers.

    A formula gives its saved result, and a cell that is merged over several rows counts in each of them.
    `decimal` is the user's decimal mark for numbers stored as text. `memory` is the number of bytes that this
    rank may use.
    """
    openpyxl = library("openpyxl", "xlsx", f"reading {path}")
    with reading(path, "xlsx"), path.open("rb") as file:  # given a name, openpyxl would judge its ending
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise unknown(f"sheet in {path} named", sheet, book.sheetnames)
        wanted = (
            [book[sheet]] if sheet else [page for page in book.worksheets if page.sheet_state == "visible"]
        )
        sheets = {
            page.title: _records(_rows(page, path, memory), _merged_ranges(openpyxl, page)) for page in wanted
        }
    tables = [name for name, records in sheets.items() if _holds_a_table(records)]
    if len(tables) > 1:
        advice = argument("select", {"sheet": tables[0]})
        raise InputError(f"{path} has tables on the sheets {listing(tables)}; choose one, as with {advice}")
    name = tables[0] if tables else max(sheets, key=lambda name: len(sheets[name]))
    table = table_from_records(sheets[name], path, decimal, is_mark_in_doubt=False)
    numbers = {
        name: np.array([cell or "nan" for cell in column], dtype=float)
        for name, column in table.cells.items()
        if all(isinstance(cell, StoredNumber) or not cell for cell in column)
        and any("." in cell for cell in column)
    }
    return replace(table, cells={**table.cells, **numbers})


def _merged_ranges(openpyxl: Any, page: Any) -> list[Any]:
    """Returns the ranges of a sheet's merged cells, which openpyxl leaves out when it streams the sheet."""
    with page._get_source() as source:
        references = _MERGED_RANGE.findall(source.read())
    return [openpyxl.worksheet.cell_range.CellRange(reference.decode()) for reference in references]


def _rows(page: Any, path: Path, memory: float) -> list[list[str]]:
    """Returns the text cells of each row of a sheet, up to its last cell that is not empty.

    The file leaves empty cells out, so its size does not show the memory that a sheet with stray cells takes.
    """
    page.reset_dimensions()  # some programs state a wrong size
    what = f"the sheet {page.title} of {path}"
    advice = "delete any cells far from the table"
    rows = []
    cell_count = 0
    for row in page.iter_rows(values_only=True):
        width = len(row)
        while width and row[width - 1] is None:
            width -= 1
        cell_count += width
        require_memory(cell_count * _EMPTY_CELL_BYTES, what, advice, memory)
        rows.append([_cell_text(cell) for cell in row[:width]])
    return rows


def _records(rows: list[list[str]], merged_ranges: list[Any]) -> list[Record]:
    """Returns the number and the text cells of each row of a sheet, without empty rows and columns."""
    for merged in merged_ranges:
        _fill_down(rows[merged.min_row - 1 : merged.max_row], merged.min_col - 1)
    used_columns = sorted({column for cells in rows for column, cell in enumerate(cells) if cell})
    return [
        (line, [cells[column] if column < len(cells) else "" for column in used_columns])
        for line, cells in enumerate(rows, 1)
        if any(cells)
    ]


def _fill_down(rows: list[list[str]], column: int) -> None:
    """Copies the first row's cell in a column to the other rows that are not empty, in place."""
    if not rows or column >= len(rows[0]):
        return
    for cells in filter(any, rows[1:]):
        cells.extend([""] * (column + 1 - len(cells)))
        cells[column] = rows[0][column]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, bool):
        return StoredNumber(int(cell))
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):  # as the sheet shows it, with hours that may exceed 24
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else cell_text(cell)


def _holds_a_table(records: list[Record]) -> bool:
    """Whether at least three of the first 300 rows have two numbers or more."""
    return sum(count_numbers(cells) > 1 for _, cells in records[:300]) > 2
