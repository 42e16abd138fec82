"""Parses angles as people write them: 48.5N, 48°30'15" N, and points of the compass."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from physmle._io.parsing import cells
from physmle._io.table import Table, plain
from physmle._numerics.arrays import Array

_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([NSEW+\u2212-]?)\s*{_PART}(?:\s*[°º˚d:\s]\s*(?:{_PART}(?:\s*['′’:\s]\s*(?:{_PART}\s*[\"″”']*)?)?)?)?"
    r"\s*([NSEW]?)",
    re.IGNORECASE,
)
_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_BEARINGS = {point: 22.5 * index for index, point in enumerate(_COMPASS.split())}
_NO_DIRECTION = ("vrb", "var", "variable", "calm", "clm")


def is_place(cell: str) -> bool:
    """Whether a cell is written like a longitude or latitude, such as 48°30' or 48.5N.

    It needs a degree sign, or else a decimal mark and a final hemisphere letter.
    """
    match = _SEXAGESIMAL.fullmatch(cell)
    return match is not None and ("°" in cell or bool(match[5]) and bool(re.search(r"[.,]", cell)))


def degrees(table: Table, name: str, hemispheres: str, missing: Sequence[str]) -> Array:
    """Returns a column of longitudes or latitudes in decimal degrees, with NaN for gaps.

    `hemispheres` is "EW" or "NS", with the positive one first. `missing` lists the user's codes for a gap.
    """

    def parse(cell: str) -> float | None:
        match = _SEXAGESIMAL.fullmatch(cell)
        if match is None:
            return None
        hemisphere = (match[1].lstrip("+") + match[5]).upper().replace("\u2212", "-")
        whole, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(2, 3, 4))
        if hemisphere not in ("", "-", *hemispheres) or minutes >= 60 or seconds >= 60:
            return None
        sign = -1 if hemisphere in ("-", hemispheres[1]) else 1
        return sign * (whole + minutes / 60 + seconds / 3600)

    return _parse_angle_column(table, name, parse, missing)


def directions(table: Table, name: str, missing: Sequence[str]) -> Array:
    """Returns a column of compass directions as numbers; a compass point such as NNE becomes degrees.

    A gap, a variable wind and a calm become NaN. `missing` lists the user's codes for a gap.
    """

    def parse(cell: str) -> float | None:
        if number := re.fullmatch(rf"{_PART}\s*[°º]", cell):
            return float(number[1].replace(",", "."))
        point = re.sub(r"(n)orth|(e)ast|(s)outh|(w)est", lambda match: match[0][0], plain(cell))
        return np.nan if plain(cell) in _NO_DIRECTION else _BEARINGS.get(point)

    return _parse_angle_column(table, name, parse, missing)


def _parse_angle_column(
    table: Table, name: str, parse: Callable[[str], float | None], missing: Sequence[str]
) -> Array:
    """Returns a column of angles as floats, where cells may be plain numbers or other text.

    `parse` returns the angle of a cell that is no plain number, or None if it cannot read it. Such a cell is
    an error unless it marks a gap.
    """
    column = table.cells[name]
    if column.dtype.kind != "O":
        return cells.numbers(table, name, missing)
    parsed = {cell: parse(cell) for cell in set(column) if re.search(r"[^\d.,+-]", cell)}
    angle_of_word = {
        cell: angle for cell, angle in parsed.items() if angle is not None and not cells.is_number(cell)
    }
    is_word = np.array([cell in angle_of_word for cell in column])
    values = cells.numbers(replace(table, cells={name: np.where(is_word, "", column)}), name, missing)
    values[is_word] = [angle_of_word[cell] for cell in column[is_word]]
    return values
