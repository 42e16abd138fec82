"""Defines the table that every source of data is turned into: named columns of raw cells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from decimal import Decimal
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from physmle._messages.errors import InputError, listing, unknown
from physmle._numerics.arrays import Array


class StoredNumber(str):
    """The text of a cell that its source stores as a number. No decimal mark of the table applies to it."""


@dataclass(frozen=True)
class Header:
    """What a file says about one column or variable.

    Attributes:
        units: Its units, as the file spells them.
        standard_name: Its standard name in the CF conventions.
        numeric: It holds measured numbers.
        grid_mapping: The CF attributes of its coordinate reference system.
        long_name: A description in words.
        dimensions: The dimensions of a gridded variable; empty for a table's column.
        classes: The codes that the file declares as classes, by CF's `flag_values` or a palette.
        calendar: The calendar of its dates; "" for the usual one.
        is_index: It only counts pixels.
        zone: The time zone of a column of datetime64, whose cells are in UTC; None if it has none.
    """

    units: str = ""
    standard_name: str = ""
    numeric: bool = True
    grid_mapping: Mapping[str, Any] | None = None
    long_name: str = ""
    dimensions: tuple[str, ...] = ()
    classes: tuple[float, ...] = ()
    calendar: str = ""
    is_index: bool = False
    zone: tzinfo | None = None


class Source(Protocol):
    """A file or object with named columns or variables."""

    @property
    def label(self) -> str: ...

    @property
    def headers(self) -> Mapping[str, Header]: ...

    @property
    def notes(self) -> Sequence[str]:
        """Warnings that arose when the source was opened."""

    def table(self, axes: Sequence[str], others: Sequence[str], with_angles: bool = False) -> "Table":
        """Returns a table with at least the columns `axes` and `others`.

        It has a row for each position along `axes`, which give place, time and replicate. With `with_angles`,
        the first two axes are longitude and latitude, and a grid fills in `Table.angles`.
        """


@dataclass(frozen=True)
class Table:
    """Named columns of equal length, as they were read. A table is a `Source` too.

    Attributes:
        label: The file's name, for messages.
        headers: The header of each column, by name.
        cells: Each column by name, as an array of text (Python strings), numbers or dates.
        rows: The number of each row in the source, from 1.
        lines: The line number of each row in a text file or a sheet; None for other sources.
        decimal: The decimal mark of the text cells, or "" if it is in doubt.
        grid: For rows that fill a grid, each dimension's name and coordinate values.
        decimal_is_given: The user named the decimal mark.
        notes: Warnings that arose when the source was opened.
        angles: For each row of a grid, the angle from east to the grid's x axis, in radians anticlockwise.
        shapes: The name of the WKT column that holds the lines or polygons of a file of such features.
        geometry_axes: In a file of features, the columns that hold the coordinates of their geometry.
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
    geometry_axes: Sequence[str] = ()

    def table(self, axes: Sequence[str], others: Sequence[str], with_angles: bool = False) -> "Table":
        """Returns the table itself, which has all its columns already."""
        return self

    def subset(self, kept: Array) -> "Table":
        """Returns the rows that `kept` indexes. They keep their numbers, but do not count as a grid."""
        cells = {name: column[kept] for name, column in self.cells.items()}
        lines = None if self.lines is None else self.lines[kept]
        return replace(self, cells=cells, rows=self.rows[kept], lines=lines, grid={}, angles=None)

    def fault(self, which: Array, problem: str) -> InputError:
        """Returns an error, for the caller to raise, that names `problem` and the rows in a mask."""
        lines = "" if self.lines is None else f" (line {listing(self.lines[which])})"
        return InputError(f"{self.label}, row {listing(self.rows[which])}{lines}: {problem}")


def plain(name: str) -> str:
    """Returns a name in lower case, without spaces, underscores and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def find(source: Source, name: str) -> str:
    """Returns the source's spelling of the column that a user means by `name`.

    Letter case, punctuation and units in brackets may differ. No match, or several, raises an InputError.
    """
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
    """Splits a column's title into its name and its units, which are "" if it has none.

    `speed (m/s)`, `speed [m/s]` and `speed[unit="m/s"]` all give ("speed", "m/s"). `log(x)` stays whole.
    """
    title = title.translate(str.maketrans("（）［］", "()[]"))
    match = re.fullmatch(r'(.*\S)\s*\[(?:units?\s*=\s*)?"?([^\]"]*)"?\]|(.*\S)\s*\(([^()]*)\)', title, re.I)
    if match is None or (match[3] or "") in ("sqrt", "log", "log10", "exp", "abs"):
        return title, ""
    return match[1] or match[3], (match[2] or match[4] or "").strip()


def named_headers(titles: Sequence[str]) -> dict[str, Header]:
    """Returns a header, under a distinct name, for each title in a row of titles.

    The name is the title without its units. Titles that differ only in units keep them, and a title that is
    empty or repeated gets its column's number.
    """
    headers: dict[str, Header] = {}
    names = [split_units(title)[0] for title in titles]
    for position, (title, name) in enumerate(zip(titles, names, strict=True), 1):
        if not name or names.count(name) > 1:
            name = title if title and titles.count(title) == 1 else f"{name or 'unnamed'}_{position}"
        headers[name] = Header(units=split_units(title)[1])
    return headers


def from_frame(frame: pd.DataFrame, label: str = "the data frame") -> Table:
    """Returns a pandas data frame as a table. The levels of a named index become columns."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    decimals = [name for name, column in frame.items() if pd.api.types.infer_dtype(column) == "decimal"]
    frame = frame.astype(dict.fromkeys(decimals, float)) if decimals else frame
    headers = named_headers([str(name).strip() for name in frame.columns])
    cells = {}
    for name, (_, column) in zip(list(headers), frame.items(), strict=True):
        if pd.api.types.is_datetime64_any_dtype(column):
            cells[name] = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
            headers[name] = replace(headers[name], zone=getattr(column.dtype, "tz", None))
        elif pd.api.types.is_timedelta64_dtype(column):
            cells[name] = (column / pd.Timedelta(hours=1)).to_numpy(dtype=float, na_value=np.nan)
            headers[name] = replace(headers[name], units="h")
        elif pd.api.types.is_numeric_dtype(column) and not _are_long_codes(column):
            cells[name] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            texts = [cell_text(cell) for cell in column.astype(object)]
            cells[name] = np.where(column.isna(), "", np.array(texts, dtype=object))
        is_numeric = cells[name].dtype.kind == "f" or _are_long_codes(column) or _are_mostly_fractions(column)
        headers[name] = replace(headers[name], numeric=is_numeric)
    return Table(label, headers, cells, np.arange(1, len(frame) + 1))


def with_zone(table: Table, name: str) -> Any:
    """Returns a column, which is a pandas array of times in their own zone if it has one."""
    zone = table.headers[name].zone
    column = table.cells[name]
    return (
        pd.DatetimeIndex(column, tz="UTC").tz_convert(zone).array
        if zone and column.dtype.kind == "M"
        else column
    )


def cell_text(cell: object) -> str:
    """Returns the text of a cell that may be of any type. That of a number is a `StoredNumber`."""
    is_number = isinstance(cell, int | float | Decimal | np.number) and not isinstance(cell, bool)
    return StoredNumber(cell) if is_number else str(cell).strip()


def _are_mostly_fractions(column: pd.Series) -> bool:
    """Whether a column of objects is mostly numbers, not all whole, with some text such as `n.a.`."""
    if column.dtype != object:
        return False
    filled = column.dropna()
    numbers = [cell for cell in filled if isinstance(cell, Real)]
    return len(filled) / 2 < len(numbers) < len(filled) and any(number % 1 for number in numbers)


def _are_long_codes(column: pd.Series) -> bool:
    """Whether a column holds integers so large that floats could not tell them apart."""
    return pd.api.types.is_integer_dtype(column) and bool((column.dropna().abs() > 2**53).any())
