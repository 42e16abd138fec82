"""Tells a file's format from its content, and opens one file or several as one source."""

import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from physmle._io.formats.features import read_features, read_parquet
from physmle._io.formats.geotiff import TIFF_MAGIC, open_geotiff
from physmle._io.formats.grib import is_grib, read_grib
from physmle._io.formats.gridded import NETCDF_MAGIC, Opener, open_netcdf, opener_of
from physmle._io.formats.joining import open_joined
from physmle._io.formats.text import read_text
from physmle._io.formats.unpacking import CELL_BYTES, ZIP_MAGIC, members
from physmle._io.formats.workbook import read_workbook
from physmle._io.geo.projection import are_one_system
from physmle._io.parsing import cells
from physmle._io.parsing.labels import column_labels
from physmle._io.parsing.units import are_same
from physmle._io.table import Table, find
from physmle._messages.errors import InputError, listing
from physmle._runtime.memory import free_memory, require_memory

# While it is read, a workbook or a file of features takes at least this many times its unpacked size.
_GROWTH = 5
_SHAPEFILE_MAGIC = b"\x00\x00\x27\x0a"


def open_files(
    paths: Sequence[Path], select: Mapping[str, Any], decimal: str | None, memory: float | None
) -> tuple[Table | Opener, dict[str, Any]]:
    """Opens one file, or several of one kind, as a single source.

    Returns a table, or for gridded files a function that opens their dataset; and a copy of `select` without
    the "sheet" or "layer" that was used. `decimal` is the user's decimal mark, if any, and `memory` is the
    number of bytes that this rank may use; with None, those that are free.
    """
    parts: list[Table | Opener] = []
    cell_count = 0
    for path in paths:
        remaining_select = dict(select)
        try:
            parts.append(_open_file(path, remaining_select, decimal, memory or free_memory()))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror or error}") from None
        if isinstance(table := parts[-1], Table) and len(paths) > 1:
            cell_count += len(table.rows) * len(table.cells)
            require_memory(
                cell_count * CELL_BYTES, f"the table in {listing(paths)}", "give fewer files", memory
            )
    tables = [part for part in parts if isinstance(part, Table)]
    openers = [part for part in parts if not isinstance(part, Table)]
    if len(parts) == 1:
        return parts[0], remaining_select
    if tables and openers:
        raise InputError(f"{listing(paths)} mix tables and grids; give files of one kind")
    if tables:
        return _stack_tables(tables), remaining_select
    return partial(open_joined, openers, listing(paths)), remaining_select


def _open_file(path: Path, select: dict[str, Any], decimal: str | None, memory: float) -> Table | Opener:
    """Returns a file's table, or the opener of its dataset, by the format that its first bytes show.

    Removes "sheet" or "layer" from `select`, in place, if the format uses it.
    """
    head = b""
    if path.is_file():  # a pipe can be read only once
        with path.open("rb") as file:
            head = file.read(256)
    if head[:4] in NETCDF_MAGIC:
        return partial(open_netcdf, path)
    if head[:4] in TIFF_MAGIC:
        return partial(open_geotiff, path)
    if is_grib(head):
        return opener_of(read_grib(path))
    if head[:4] == b"PAR1" and b"\x15" in head[4:6]:
        return read_parquet(path, memory)
    is_json = head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") and path.suffix.lower().endswith("json")
    has_features = is_json or head.startswith((_SHAPEFILE_MAGIC, b"SQLite format 3"))
    size = path.stat().st_size if is_json or head.startswith(_SHAPEFILE_MAGIC) else 0
    if head.startswith(ZIP_MAGIC) and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = members(archive)
            size = sum(member.file_size for member in archive.infolist())
        if "xl/workbook.xml" in names:
            require_memory(size * _GROWTH, str(path), "save the table as CSV or Parquet", memory)
            sheet = select.pop("sheet", None)
            return read_workbook(path, None if sheet is None else str(sheet), decimal, memory)
        has_features = any(name.lower().endswith(".shp") for name in names)
    if has_features:
        require_memory(size * _GROWTH, str(path), "keep fewer features, or simplify them", memory)
        return read_features(path, select.pop("layer", None), memory)
    return read_text(path, decimal, memory)


def _stack_tables(tables: list[Table]) -> Table:
    """Returns one table with the rows of all the tables, which must have the same columns and units."""
    first_table = tables[0]
    columns = {}
    for table in tables[1:]:
        if len(table.headers) != len(first_table.headers):
            raise InputError(
                f"{first_table.label} and {table.label} have different columns, so they cannot be joined"
            )
    for name, header in first_table.headers.items():
        spellings = [find(table, name) for table in tables]
        pairs = list(zip(tables, spellings, strict=True))
        column_headers = [table.headers[spelling] for table, spelling in pairs]
        mappings = [column.grid_mapping for column in column_headers if column.grid_mapping]
        has_one_unit = all(are_same(header.units, column.units) for column in column_headers)
        if not has_one_unit or not are_one_system(mappings):
            raise InputError(
                f"the files give {name} in different units or projections, so they cannot be joined"
            )
        if len({column.zone is None for column in column_headers}) > 1:
            raise InputError(f"only some of the files give {name} with a time zone, so they cannot be joined")
        is_alike = len({(table.cells[spelling].dtype.kind, table.decimal) for table, spelling in pairs}) == 1
        parse = cells.in_standard_form if header.numeric else column_labels
        columns[name] = np.concatenate(
            [table.cells[spelling] if is_alike else parse(table, spelling) for table, spelling in pairs]
        )
    rows = np.arange(1, sum(len(table.rows) for table in tables) + 1)
    return replace(
        first_table, label=listing(table.label for table in tables), cells=columns, rows=rows, lines=None
    )
