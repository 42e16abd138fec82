"""Tells a file's format from its content, and opens one file or several as one source."""

import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from physmle._io.formats.features import read_features, read_parquet
from physmle._io.formats.geotiff import TIFF_MAGIC, open_geotiff
from physmle._io.formats.grib import read_grib
from physmle._io.formats.gridded import NETCDF_MAGIC, Opener, open_netcdf, opener_of
from physmle._io.formats.text import read_text
from physmle._io.formats.unpacking import ZIP_MAGIC, members, require_room
from physmle._io.formats.workbook import read_workbook
from physmle._io.parsing import cells
from physmle._io.parsing.labels import column_labels
from physmle._io.table import Table, find
from physmle._messages.errors import InputError, listing

_SHAPEFILE_MAGIC = b"\x00\x00\x27\x0a"


def open_files(
    paths: Sequence[Path], select: Mapping[str, Any], decimal: str | None, memory: float
) -> tuple[Table | Opener, dict[str, Any]]:
    """Opens one file, or several of one kind, as a single source.

    Returns a table, or for gridded files a function that opens their dataset; and a copy of `select` without
    the "sheet" or "layer" that was used. `decimal` is the user's decimal mark, if any, and `memory` is the
    number of bytes that this rank may use.
    """
    parts = []
    for path in paths:
        remaining_select = dict(select)
        try:
            parts.append(_open_file(path, remaining_select, decimal, memory))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    tables = [part for part in parts if isinstance(part, Table)]
    openers = [part for part in parts if not isinstance(part, Table)]
    if len(parts) == 1:
        return parts[0], remaining_select
    if tables and openers:
        raise InputError(f"{listing(paths)} mix tables and grids; give files of one kind")
    if tables:
        return _stack_tables(tables), remaining_select
    return partial(_open_combined, openers, listing(paths)), remaining_select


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
    # A bulletin's heading may come before the first message, whose eighth byte is its edition.
    if (start := head.find(b"GRIB")) >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02"):
        return opener_of(read_grib(path))
    if head[:4] == b"PAR1" and b"\x15" in head[4:6]:
        return read_parquet(path)
    is_json = head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") and path.suffix.lower().endswith("json")
    has_features = is_json or head.startswith((_SHAPEFILE_MAGIC, b"SQLite format 3"))
    if head.startswith(ZIP_MAGIC) and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = members(archive)
            size = sum(member.file_size for member in archive.infolist())
        if "xl/workbook.xml" in names:
            require_room(size / 4, path, memory)  # most of it is markup
            sheet = select.pop("sheet", None)
            return read_workbook(path, None if sheet is None else str(sheet), decimal)
        has_features = any(name.lower().endswith(".shp") for name in names)
    if has_features:
        return read_features(path, select.pop("layer", None))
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
        if len({(column.units, str(column.grid_mapping)) for column in column_headers}) > 1:
            raise InputError(
                f"the files give {name} in different units or projections, so they cannot be joined"
            )
        is_alike = len({(table.cells[spelling].dtype.kind, table.decimal) for table, spelling in pairs}) == 1
        parse = cells.numbers if header.numeric else column_labels
        columns[name] = np.concatenate(
            [table.cells[spelling] if is_alike else parse(table, spelling) for table, spelling in pairs]
        )
    rows = np.arange(1, sum(len(table.rows) for table in tables) + 1)
    return replace(
        first_table, label=listing(table.label for table in tables), cells=columns, rows=rows, lines=None
    )


@contextmanager
def _open_combined(openers: list[Opener], label: str) -> Iterator[xr.Dataset]:
    """Opens several gridded files as one dataset, for as long as the context lasts.

    They hold different variables on one grid, or the same variables at different times.
    """
    with ExitStack() as stack:
        # Each file has its own packing and its own origin of time.
        parts = [xr.decode_cf(stack.enter_context(opener()), decode_timedelta=False) for opener in openers]
        shared = [name for name in parts[0].data_vars if parts[0][name].ndim and name in parts[1].data_vars]
        is_series = set(parts[0].data_vars) == set(parts[1].data_vars) and bool(shared)
        try:
            if is_series:
                combined = xr.combine_by_coords(
                    parts,
                    join="exact",
                    data_vars="minimal",
                    coords="minimal",
                    compat="equals",
                    combine_attrs="override",
                )
            else:
                combined = xr.merge(parts, join="exact", compat="equals", combine_attrs="override")
        except ValueError as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"{label} cannot be joined, since their grids or times differ ({reason})"
            ) from None
        assert isinstance(combined, xr.Dataset)
        yield combined
