"""Reads a sheet of an xlsx workbook, with openpyxl."""

import datetime
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from physmle._io.extras import library, reading
from physmle._io.formats.layout import Record, table_from_records
from physmle._io.parsing.cells import is_number
from physmle._io.table import Table
from physmle._messages.errors import InputError, argument, listing, unknown


class _Number(str):
    """The text of a cell that holds a number, whose decimal mark is therefore not in doubt."""


def read_workbook(path: Path, sheet: str | None, decimal: str | None) -> Table:
    """Reads the named sheet as a table; with no name, the only visible sheet that has a table of numbers.

    A formula gives its saved result. `decimal` is the user's decimal mark for numbers stored as text.
    """
    openpyxl = library("openpyxl", "xlsx", f"reading {path}")
    with reading(path, "xlsx"), path.open("rb") as file:  # given a name, openpyxl would judge its ending
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise unknown(f"sheet in {path} named", sheet, book.sheetnames)
        wanted = (
            [book[sheet]] if sheet else [page for page in book.worksheets if page.sheet_state == "visible"]
        )
        sheets = {page.title: _records(page) for page in wanted}
    tables = [name for name, records in sheets.items() if _holds_a_table(records)]
    if len(tables) > 1:
        advice = argument("select", {"sheet": tables[0]})
        raise InputError(f"{path} has tables on the sheets {listing(tables)}; choose one, as with {advice}")
    name = tables[0] if tables else max(sheets, key=lambda name: len(sheets[name]))
    table = table_from_records(sheets[name], path, decimal, is_mark_in_doubt=False)
    numbers = {
        name: np.array([cell or "nan" for cell in column], dtype=float)
        for name, column in table.cells.items()
        if all(isinstance(cell, _Number) or not cell for cell in column)
        and any("." in cell for cell in column)
    }
    return replace(table, cells={**table.cells, **numbers})


def _records(page: Any) -> list[Record]:
    """Returns the number and the text cells of each row of a sheet, without empty rows and columns."""
    page.reset_dimensions()  # some programs state a wrong size
    rows = [[_cell_text(cell) for cell in row] for row in page.iter_rows(values_only=True)]
    used_columns = sorted({column for cells in rows for column, cell in enumerate(cells) if cell})
    return [
        (line, [cells[column] if column < len(cells) else "" for column in used_columns])
        for line, cells in enumerate(rows, 1)
        if any(cells)
    ]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, int | float):
        return _Number(int(cell) if isinstance(cell, bool) else repr(cell))
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return "" if cell is None else str(cell).strip()


def _holds_a_table(records: list[Record]) -> bool:
    """Whether at least three of the first 300 rows have two numbers or more."""
    return sum(sum(map(is_number, cells)) > 1 for _, cells in records[:300]) > 2
