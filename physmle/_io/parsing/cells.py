"""Turns cells, as people type them, into numbers."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from physmle._io.table import Table
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array

_BLANKS = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "nan",
    "nat",
    "null",
    "none",
    "<na>",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
    "missing",
}
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
# A value that is known only to lie beyond a limit: its sign, and the limit.
CENSORED = re.compile(r"(<=?|≤|＜|>=?|≥|＞)\s*([+\-−.,]?\d.*)")
# A number with thousands separators, for each decimal mark.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
# Numbers that customarily stand for a missing value.
_GAP_CODES = [
    sign * code
    for sign in (1, -1)
    for code in (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 32767)
]
_GAP_CODES += [-99, -99.9, -99.99, -8888, -32768, 65535, -2147483647, -2147483648]


def tidy(cell: str) -> str:
    """Returns a cell's text without typographic minus signs, spaces between digits, or spreadsheet quoting.

    Accountants' negatives, `(5)` and `5-`, become `-5`, and Fortran's exponent in `1D+3` becomes `e`.
    """
    cell = re.sub(r'^="(.*)"$|^\'', r"\1", unicodedata.normalize("NFKC", cell).replace("\u2212", "-"))
    cell = re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell)  # accountants' negatives
    return re.sub(r"(?<=\d)[dD](?=[+-]\d+$)", "e", re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", cell))


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def is_number(cell: str) -> bool:
    return bool(possible_marks(tidy(cell)))


def has_censored_numbers(column: Iterable[str]) -> bool:
    """Whether a column holds both plain numbers and censored ones such as `<0.5`.

    Any other cell with a digit, such as the class `10-20`, makes the answer False.
    """
    with_digits = [cell for cell in set(column) if re.search(r"\d", cell)]
    limits = [match[2] for cell in with_digits if (match := CENSORED.fullmatch(cell))]
    uncensored = [cell for cell in with_digits if not CENSORED.fullmatch(cell)]
    return bool(limits and uncensored) and all(map(is_number, limits + uncensored))


def possible_marks(cell: str) -> set[str]:
    """Returns the decimal marks, "." and ",", under which a cell from `tidy` reads as a number.

    The set is empty if the cell is no number, and has both marks for `12` or `1,234`.
    """
    if not _NUMBER.fullmatch(cell):
        return set()
    pairs = ((".", ","), (",", "."))
    return {
        mark
        for mark, thousands_mark in pairs
        if (thousands_mark not in cell and cell.count(mark) < 2) or _GROUPED[mark].fullmatch(cell)
    }


def unambiguous_marks(cells: Iterable[str]) -> set[str]:
    """Returns the decimal marks of those cells that are a number under only one of "." and ","."""
    return {mark for cell in cells if len(marks := possible_marks(tidy(cell))) == 1 for mark in marks}


def numbers(table: Table, name: str, missing: Sequence[str] = ()) -> Array:
    """Returns a column as a new array of floats, with NaN for blanks and for the `missing` codes.

    Raises an InputError if a cell is no number, or is infinite.
    """
    cells = table.cells[name]
    if cells.dtype.kind in "fiub":
        values = cells.astype(float)
    elif cells.dtype.kind == "O":
        blank = (
            pd.Series(cells, dtype=object)
            .str.casefold()
            .isin(_BLANKS | {code.casefold() for code in missing})
            .to_numpy()
        )
        values = _parse_text_column(table, name, np.where(blank, "nan", cells), blank)
    else:
        raise InputError(f"{table.label}: {name} holds dates or text, not numbers")
    for code in filter(is_number, missing):
        values[np.isclose(values, float(tidy(code).replace(",", ".")), rtol=1e-7, atol=0)] = np.nan
    if np.isinf(values).any():
        raise table.fault(np.isinf(values), f"{name} is infinite")
    return values


def _parse_text_column(table: Table, name: str, cells: Array, blank: Array) -> Array:
    """Returns a column of text as floats, after working out its decimal mark.

    `blank` is true for the gaps, whose `cells` must already read "nan". The mark is the one that the column's
    cells prove, or else the table's. A mixed or ambiguous mark raises an InputError.
    """
    if table.decimal == "." and "_" not in "".join(cells):
        try:
            return cells.astype(float)
        except ValueError:
            pass
    tidied = [tidy(cell) for cell in cells[~blank]]
    marks = [possible_marks(cell) for cell in tidied]
    filled_rows = table.subset(~blank)
    if not all(marks):
        bad = np.array([not possible for possible in marks])
        example = cells[~blank][bad][0]
        raise filled_rows.fault(
            bad,
            f"{name} is {example!r}, not a number; if that marks a gap, "
            f"add {argument('missing', str(example))}",
        )
    evident_marks = {mark for possible in marks if len(possible) == 1 for mark in possible}
    if len(evident_marks) > 1:
        rare = min(evident_marks, key=lambda mark: sum(possible == {mark} for possible in marks))
        raise filled_rows.fault(
            np.array([possible == {rare} for possible in marks]),
            f"{name} mixes decimal points and decimal commas",
        )
    # Other columns say little of one in which every cell has the other mark.
    other_mark = "." if table.decimal == "," else ","
    has_only_other_mark = not table.decimal_is_given and all(other_mark in cell for cell in tidied)
    if evident_marks:
        mark = evident_marks.pop()
    elif has_only_other_mark:
        mark = ""
    else:
        mark = table.decimal
    if not mark and (unclear := np.array([bool(set(cell) & {".", ","}) for cell in tidied])).any():
        example = tidied[int(np.argmax(unclear))]
        raise filled_rows.fault(
            unclear,
            f"in {name}, {example} may have a decimal or a thousands mark; "
            f"add {argument('decimal', '.')} or {argument('decimal', ',')}",
        )
    values = np.full(len(cells), np.nan)
    values[~blank] = [
        float(cell.replace("." if mark == "," else ",", "").replace(",", ".")) for cell in tidied
    ]
    return values


def missing_codes(values: Array) -> Array:
    """Returns a mask of the values that are a customary code for a gap, such as -9999.

    A code counts only if it lies far outside the range of the other values.
    """
    is_huge = np.abs(values) >= 1e20
    suspect = np.isin(np.where(is_huge, 0, values).astype(np.float32), np.array(_GAP_CODES, np.float32))
    if len(np.unique(values[is_huge])) <= 2:  # a fill value repeats, and measurements vary
        suspect |= is_huge
    measurements = values[~suspect & ~np.isnan(values)]
    if not len(measurements):
        return suspect & ((values < -900) | is_huge)
    low = measurements.min()
    high = measurements.max()
    distance = np.maximum(low - values, values - high)
    spread = max(high - low, 1e-3 * abs(high))
    return suspect & (distance > np.where((values < 0) & (low >= 0), 1, 3) * spread)
