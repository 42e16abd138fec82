"""Turns cells, as people type them, into numbers. A cell may state a limit instead, as `<0.5` does."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from physmle._io.table import StoredNumber, Table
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
# Words for a value that was not detected, or not quantified.
_LIMIT_NAME = r"(?:m?dl|l?lo[dqr]|[mp]?[rq]l|l[dq]|nw?g|bg)"
_UNDETECTED = (
    rf"(?:n\.?/?[dq]\.?|b\.?[dqr]\.?l\.?|b{_LIMIT_NAME}|blq|(?:<=?|≤|below)\s*{_LIMIT_NAME}"
    r"|(?:not|non|un)[ -]?detect(?:ed|s)?|below (?:the )?detection(?: limit)?)"
)
_LIMIT = r"([+-]?[.,]?\d[\d.,]*(?:e[+-]?\d+)?)"
# The ways to write that the truth lies below (-1) or above (1) a limit. U is laboratories' "undetected".
_CENSORED_FORMS = [
    (side, re.compile(pattern, re.IGNORECASE))
    for side, pattern in [
        (-1, rf"(?:<=?|=<|≤|less than|lt )\s*{_LIMIT}\s*\(?(?:uj?|{_UNDETECTED}|{_LIMIT_NAME})?\)?"),
        (-1, rf"{_UNDETECTED}\s*[,:=@(\[]?\s*(?:{_LIMIT_NAME}\s*[=:]?|<=?|≤|at)?\s*(?!-){_LIMIT}\s*[)\]]?"),
        (-1, rf"{_LIMIT}\s*\(?(?:(?-i:UJ?)|{_UNDETECTED})\)?"),
        (1, rf"(?:>=?|=>|≥|greater than|more than|gt )\s*{_LIMIT}"),
    ]
]
_NO_LIMIT = re.compile(rf"{_UNDETECTED}|<|≤", re.IGNORECASE)
_OR_EQUAL = re.compile(r"<=|=<|≤|>=|=>|≥")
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


@dataclass(frozen=True)
class ParsedColumn:
    """The numbers in a column whose cells may be censored.

    Attributes:
        values: Each cell's number or limit. It is NaN for a gap, and for a word such as `ND`.
        sides: For each cell, -1 if the truth lies below a limit, 1 if it lies above, and otherwise 0.
    """

    values: Array
    sides: Array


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


def censored(cell: str) -> tuple[int, str] | None:
    """Returns the side (-1 below, 1 above) and the limit's text of a cell such as `<0.5`, `ND (5)` or `5 U`.

    The limit is "" for a word that states none, such as `ND`. Any other cell gives None.
    """
    text = re.sub(r"^[(\[]([<>≤≥].*)[)\]]$", r"\1", tidy(cell))
    if _NO_LIMIT.fullmatch(text):
        return -1, ""
    for side, form in _CENSORED_FORMS:
        if (match := form.fullmatch(text)) and possible_marks(match[1]):
            return side, match[1]
    return None


def is_measurement(cell: str) -> bool:
    """Whether a cell is a number, or a censored number with or without its limit."""
    return is_number(cell) or censored(cell) is not None


def includes_limit(cell: object) -> bool:
    """Returns whether a censored cell allows its limit itself, as `≤5` does and `<5` does not."""
    return bool(_OR_EQUAL.search(tidy(str(cell))))


def has_censored_numbers(column: Iterable[str]) -> bool:
    """Whether a column of text holds measurements, of which some are censored.

    Labels are not mistaken for them: neither classes such as `<10`, `10-20` and `>20`, nor states such as
    `ND` and `MN`, nor the zone `32U`.
    """
    kinds: Counter[str] = Counter()
    for cell in set(column):
        if is_number(cell):
            kinds["number"] += 1
        elif censored(cell):
            kinds["signed" if cell.startswith("<") else "other limit"] += 1
        elif not is_blank(cell):
            kinds["word"] += 1
            if kinds["word"] > 2 or re.search(r"\d", cell):
                return False
    if kinds["number"]:
        return bool(kinds["signed"] or kinds["other limit"])
    return set(kinds) == {"signed"}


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
    """Returns the decimal marks of those typed cells that are a number under only one of "." and ","."""
    typed = (cell for cell in cells if not isinstance(cell, StoredNumber))
    return {mark for cell in typed if len(marks := possible_marks(tidy(cell))) == 1 for mark in marks}


def numbers(table: Table, name: str, missing: Sequence[str] = ()) -> Array:
    """Returns a column as a new array of floats, with NaN for blanks and for the `missing` codes.

    Raises an InputError if a cell is no number, is censored, or is infinite.
    """
    column = parse_column(table, name, missing)
    require_uncensored(table, name, column)
    return column.values


def require_uncensored(table: Table, name: str, column: ParsedColumn) -> None:
    """Raises an InputError if a parsed column has a censored cell."""
    if (is_censored := column.sides != 0).any():
        example = table.cells[name][is_censored][0]
        raise table.fault(
            is_censored,
            f"{name} is {example!r}, which is censored at a limit, as only the fitted values may be; write "
            f"a number, or if that marks a gap, add {argument('missing', str(example))}. If it is a class "
            f"of a covariate, add {argument('factors', name)}",
        )


def in_standard_form(table: Table, name: str) -> Array:
    """Returns a column of numbers, which may be censored, as text that reads alike under any decimal mark."""
    column = parse_column(table, name)
    texts = np.array([StoredNumber(value) for value in column.values.tolist()], dtype=object)
    for row in np.flatnonzero(column.sides):
        cell = table.cells[name][row]
        signs = "≤≥" if includes_limit(cell) else "<>"
        has_mark = re.search(r"[.,]\d|\d[.,]", cell)
        texts[row] = f"{signs[int(column.sides[row] > 0)]}{column.values[row]:.16e}" if has_mark else cell
    return texts


def with_gaps(column: Array, codes: Sequence[str]) -> Array:
    """Returns a copy of a column of numbers or text in which the cells that equal some codes are blank."""
    code_numbers = [float(tidy(code).replace(",", ".")) for code in codes if is_number(code)]
    if column.dtype.kind in "fiu":
        is_code = np.isclose(column[:, None], code_numbers, rtol=1e-7, atol=0).any(axis=1)
        return np.where(is_code, np.nan, column)
    if column.dtype.kind != "O":
        return column
    texts = pd.Series(column, dtype=object).str.casefold()
    as_numbers = pd.to_numeric(texts.map(tidy).str.replace(",", "."), errors="coerce")
    return np.where(
        texts.isin([code.casefold() for code in codes]) | as_numbers.isin(code_numbers), "", column
    )


def parse_column(table: Table, name: str, missing: Sequence[str] = ()) -> ParsedColumn:
    """Parses a column of numbers that may be censored. Blanks and the `missing` codes are gaps.

    A limit is never a code: `>999` is censored, even where 999 marks a gap. Raises an InputError if a cell
    is no number, or is infinite.
    """
    cells = table.cells[name]
    if cells.dtype.kind in "fiub":
        column = ParsedColumn(cells.astype(float), np.zeros(len(cells), int))
    elif cells.dtype.kind == "O":
        gap_texts = _BLANKS | {code.casefold() for code in missing}
        is_gap = pd.Series(cells, dtype=object).str.casefold().isin(gap_texts).to_numpy()
        column = _parse_text_column(table, name, np.where(is_gap, "nan", cells), is_gap)
    else:
        raise InputError(f"{table.label}: {name} holds dates or text, not numbers")
    values = column.values
    for code in filter(is_number, missing):
        is_code = np.isclose(values, float(tidy(code).replace(",", ".")), rtol=1e-7, atol=0)
        values[is_code & (column.sides == 0)] = np.nan
    if np.isinf(values).any():
        raise table.fault(np.isinf(values), f"{name} is infinite")
    return column


def _parse_text_column(table: Table, name: str, cells: Array, is_gap: Array) -> ParsedColumn:
    """Parses a column of text, whose `cells` must already read "nan" in the gaps."""
    sides = np.zeros(len(cells), int)
    if table.decimal == "." and "_" not in "".join(cells):
        try:
            return ParsedColumn(cells.astype(float), sides)
        except ValueError:
            pass
    values = np.full(len(cells), np.nan)
    is_stored = np.array([isinstance(cell, StoredNumber) for cell in cells], bool)
    values[is_stored] = cells[is_stored].astype(float)

    # The digits of each typed number or limit, and "" in the other rows.
    digits = np.full(len(cells), "", dtype=object)
    is_bad = np.zeros(len(cells), bool)
    for row in np.flatnonzero(~is_gap & ~is_stored):
        if possible_marks(text := tidy(cells[row])):
            digits[row] = text
        elif side_and_limit := censored(cells[row]):
            sides[row], digits[row] = side_and_limit
        else:
            is_bad[row] = True
    if is_bad.any():
        raise table.fault(is_bad, _why_no_number(name, cells[is_bad][0]))

    # Limits are often typed by hand among numbers that a program wrote, so they may have a mark of their own.
    is_plain = (digits != "") & (sides == 0)
    is_limit = (digits != "") & (sides != 0)
    plain_mark = _proven_mark(table, name, digits, is_plain)
    limit_mark = _proven_mark(table, name, digits, is_limit)
    for rows, mark, neighbours_mark in (
        (is_plain, plain_mark, limit_mark),
        (is_limit, limit_mark, plain_mark),
    ):
        mark = mark or _likely_mark(table, name, digits, rows, neighbours_mark)
        thousands_mark = "." if mark == "," else ","
        values[rows] = [float(text.replace(thousands_mark, "").replace(",", ".")) for text in digits[rows]]
    return ParsedColumn(values, sides)


def _why_no_number(name: str, cell: str) -> str:
    """Returns the end of the message for a cell that is no number, with advice that suits the cell."""
    gap_advice = f"if that marks a gap, add {argument('missing', str(cell))}"
    if not re.search(r"[\d<>]", cell) or cell.startswith("#"):
        return f"{name} is {cell!r}, not a number; {gap_advice}"
    return (
        f"{name} is {cell!r}, not a number; write the number alone, with any unit in the title, or as <0.5 "
        f"if it is a detection limit. Only {gap_advice}"
    )


def _proven_mark(table: Table, name: str, digits: Array, rows: Array) -> str:
    """Returns the decimal mark that the numbers in a mask of rows prove, or "". They may not prove both."""
    proofs = np.full(len(digits), "", dtype=object)
    proofs[rows] = ["".join(possible_marks(text)) for text in digits[rows]]
    counts = {mark: count for mark in ".," if (count := np.count_nonzero(proofs == mark))}
    if len(counts) > 1:
        rare_mark = min(counts, key=counts.__getitem__)
        raise table.fault(proofs == rare_mark, f"{name} mixes decimal points and decimal commas")
    return next(iter(counts), "")


def _likely_mark(table: Table, name: str, digits: Array, rows: Array, neighbours_mark: str) -> str:
    """Returns the decimal mark for a mask of rows whose numbers, such as 1.234, prove none.

    It is the one that the column's other cells prove, `neighbours_mark`, or else the table's. Raises an
    InputError if the doubt remains.
    """
    marks = [set(text) & {".", ","} for text in digits[rows]]
    used_marks: set[str] = set().union(*marks)
    if not used_marks or used_marks == {neighbours_mark}:
        return neighbours_mark or "."
    if table.decimal_is_given or used_marks == {table.decimal}:
        return table.decimal
    # Other columns say little of one in which every cell has the other mark.
    if table.decimal and (neighbours_mark == table.decimal or not (neighbours_mark or all(marks))):
        return table.decimal
    is_unclear = rows.copy()
    is_unclear[rows] = list(map(bool, marks))
    raise table.fault(
        is_unclear,
        f"in {name}, {digits[is_unclear][0]} may have a decimal or a thousands mark; "
        f"add {argument('decimal', '.')} or {argument('decimal', ',')}",
    )


def missing_codes(values: Array, genuine: Sequence[float] | Array = ()) -> Array:
    """Returns a mask of the values that are a customary code for a gap, such as -9999.

    A code counts only if it lies far outside the range of the other values, and of some further values that
    are known to be `genuine`.
    """
    is_huge = np.abs(values) >= 1e20
    suspect = np.isin(np.where(is_huge, 0, values).astype(np.float32), np.array(_GAP_CODES, np.float32))
    if len(np.unique(values[is_huge])) <= 2:  # a fill value repeats, and measurements vary
        suspect |= is_huge
    measurements = np.append(values[~suspect & ~np.isnan(values)], genuine)
    if not len(measurements):
        return suspect & ((values < -900) | is_huge)
    low = measurements.min()
    high = measurements.max()
    distance = np.maximum(low - values, values - high)
    spread = max(high - low, 1e-3 * abs(high))
    return suspect & (distance > np.where((values < 0) & (low >= 0), 1, 3) * spread)
