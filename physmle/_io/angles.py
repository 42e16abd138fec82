"""Parses angles as people write them: 48.5N, 48°30'15" N, and points of the compass."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from physmle._arrays import Array
from physmle._io import cells
from physmle._io.table import Table, plain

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
    """Whether it is a longitude or latitude with a hemisphere or a degree sign."""
    match = _SEXAGESIMAL.fullmatch(cell)
    return match is not None and ("°" in cell or bool(match[5]) and bool(re.search(r"[.,]", cell)))


def degrees(table: Table, name: str, sides: str, missing: Sequence[str]) -> Array:
    """A column of longitudes or latitudes. `sides` is "EW" or "NS", with the positive one first."""

    def parse(cell: str) -> float | None:
        match = _SEXAGESIMAL.fullmatch(cell)
        if match is None:
            return None
        side = (match[1].lstrip("+") + match[5]).upper().replace("\u2212", "-")
        whole, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(2, 3, 4))
        if side not in ("", "-", *sides) or minutes >= 60 or seconds >= 60:
            return None
        return (-1 if side in ("-", sides[1]) else 1) * (whole + minutes / 60 + seconds / 3600)

    return _numbers_or_words(table, name, parse, missing)


def directions(table: Table, name: str, missing: Sequence[str]) -> Array:
    """A column of compass directions. A variable wind or a calm has none."""

    def parse(cell: str) -> float | None:
        if number := re.fullmatch(rf"{_PART}\s*[°º]", cell):
            return float(number[1].replace(",", "."))
        point = re.sub(r"(n)orth|(e)ast|(s)outh|(w)est", lambda match: match[0][0], plain(cell))
        return np.nan if plain(cell) in _NO_DIRECTION else _BEARINGS.get(point)

    return _numbers_or_words(table, name, parse, missing)


def _numbers_or_words(
    table: Table, name: str, parse: Callable[[str], float | None], missing: Sequence[str]
) -> Array:
    """`parse` reads a cell that is no plain number, or returns None if it cannot."""
    column = table.cells[name]
    if column.dtype.kind != "O":
        return cells.numbers(table, name, missing)
    words = {cell: parse(cell) for cell in set(column) if re.search(r"[^\d.,+-]", cell)}
    known = {cell: angle for cell, angle in words.items() if angle is not None and not cells.is_number(cell)}
    is_word = np.array([cell in known for cell in column])
    values = cells.numbers(replace(table, cells={name: np.where(is_word, "", column)}), name, missing)
    values[is_word] = [known[cell] for cell in column[is_word]]
    return values
