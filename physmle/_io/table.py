"""What all sources of data are turned into: named columns of raw cells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from physmle._arrays import Array
from physmle._errors import InputError, listing, unknown


@dataclass(frozen=True)
class Header:
    """What a file says of a column or variable.

    Attributes:
        units: As the file spells them.
        standard_name: By the CF conventions.
        numeric: It holds measured numbers.
        grid_mapping: The CF attributes of its coordinate reference system.
        long_name: A description in words.
        dimensions: Those of a gridded variable.
        calendar: That of its dates, unless it is the usual one.
        is_index: It only counts pixels.
    """

    units: str = ""
    standard_name: str = ""
    numeric: bool = True
    grid_mapping: Mapping[str, Any] | None = None
    long_name: str = ""
    dimensions: tuple[str, ...] = ()
    calendar: str = ""
    is_index: bool = False


class Source(Protocol):
    """A file or object with named columns or variables."""

    @property
    def label(self) -> str: ...

    @property
    def headers(self) -> Mapping[str, Header]: ...

    @property
    def notes(self) -> Sequence[str]:
        """Warnings about how it was opened."""

    def table(self, axes: Sequence[str], others: Sequence[str], with_angles: bool = False) -> "Table":
        """At least these columns, with a row for each position along `axes`: place, time and replicate.

        With `with_angles`, the first two axes are longitude and latitude, and `Table.angles` is wanted.
        """


@dataclass(frozen=True)
class Table:
    """Columns of equal length.

    Attributes:
        label: The file's name, for messages.
        headers: Of each column.
        cells: Text (as objects), numbers or dates.
        rows: The number of each row in the source, from 1.
        lines: Its line in a text file, or None.
        decimal: The decimal mark that the file shows, or "" if it shows none.
        grid: For rows that fill a grid, each dimension's name and coordinate values.
        decimal_is_given: The user named the decimal mark.
        notes: Warnings about how it was opened.
        angles: For each row of a grid, the angle from east to the grid's x axis, in radians anticlockwise.
        shapes: The column of WKT that holds the lines or polygons of a file of such features.
    """

    label: str
    headers: Mapping[str, Header]
    cells: Mapping[str, Array]
    rows: Array
    lines: Array | None = None
    decimal: str = "."
    grid: Mapping[str, Array] = field(default_factory=dict)
    decimal_is_given: bool = False
    notes: Sequence[str] = ()
    angles: Array | None = None
    shapes: str | None = None

    def table(self, axes: Sequence[str], others: Sequence[str], with_angles: bool = False) -> "Table":
        return self

    def subset(self, kept: Array) -> "Table":
        cells = {name: column[kept] for name, column in self.cells.items()}
        lines = None if self.lines is None else self.lines[kept]
        return replace(self, cells=cells, rows=self.rows[kept], lines=lines, grid={}, angles=None)

    def fault(self, which: Array, problem: str) -> InputError:
        """The error for the rows where `which` is true."""
        lines = "" if self.lines is None else f" (line {listing(self.lines[which])})"
        return InputError(f"{self.label}, row {listing(self.rows[which])}{lines}: {problem}")


def plain(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def find(source: Source, name: str) -> str:
    """The column that a user means by a name."""
    if name in source.headers:
        return name
    for wanted in (name, split_units(name)[0]):
        matches = [column for column in source.headers if plain(column) == plain(wanted)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{source.label}: {name!r} could be any of {listing(map(repr, matches))}")
    raise unknown(f"column in {source.label} named", name, source.headers)


def split_units(title: str) -> tuple[str, str]:
    """`speed (m/s)`, `speed [m/s]` and `speed[unit="m/s"]` all give ("speed", "m/s")."""
    match = re.fullmatch(r'(.*\S)\s*\[(?:units?\s*=\s*)?"?([^\]"]*)"?\]|(.*\S)\s*\(([^()]*)\)', title, re.I)
    if match is None or (match[3] or "") in ("sqrt", "log", "log10", "exp", "abs"):
        return title, ""
    return match[1] or match[3], (match[2] or match[4] or "").strip()


def named_headers(titles: Sequence[str]) -> dict[str, Header]:
    """Headers from a row of titles. A title that is empty or taken gets its column's number."""
    headers: dict[str, Header] = {}
    names = [split_units(title)[0] for title in titles]
    for position, (title, name) in enumerate(zip(titles, names, strict=True), 1):
        if not name or names.count(name) > 1:
            name = title if title and titles.count(title) == 1 else f"{name or 'unnamed'}_{position}"
        headers[name] = Header(units=split_units(title)[1])
    return headers


def from_frame(frame: pd.DataFrame, label: str = "the data frame") -> Table:
    """A named index counts as columns."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    decimals = [name for name, column in frame.items() if pd.api.types.infer_dtype(column) == "decimal"]
    frame = frame.astype(dict.fromkeys(decimals, float)) if decimals else frame
    headers = named_headers([str(name).strip() for name in frame.columns])
    cells = {}
    for name, (_, column) in zip(list(headers), frame.items(), strict=True):
        if pd.api.types.is_datetime64_any_dtype(column):
            cells[name] = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
        elif pd.api.types.is_numeric_dtype(column) and not _are_long_codes(column):
            cells[name] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            texts = [str(cell).strip() for cell in column.astype(object)]
            cells[name] = np.where(column.isna(), "", np.array(texts, dtype=object))
        headers[name] = replace(
            headers[name], numeric=cells[name].dtype.kind == "f" or _are_long_codes(column)
        )
    return Table(label, headers, cells, np.arange(1, len(frame) + 1))


def _are_long_codes(column: pd.Series) -> bool:
    """Whether they are integers that floats could not tell apart."""
    return pd.api.types.is_integer_dtype(column) and bool((column.dropna().abs() > 2**53).any())
