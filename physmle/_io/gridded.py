"""Reads NetCDF files and xarray objects, by the CF conventions."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from physmle._arrays import Array
from physmle._errors import InputError, argument, unknown
from physmle._io.table import Header, Table

NETCDF_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


@contextmanager
def _reading(label: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # the libraries raise whatever a damaged file leads them to
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{label} is a truncated or damaged NetCDF file ({reason})") from None


class Gridded:
    """Variables on dimensions, of which some may be selected. A file is open only while it is read."""

    def __init__(self, origin: Path | xr.Dataset, select: Mapping[str, Any]) -> None:
        self._origin = origin
        self._select = select
        self.label = str(origin) if isinstance(origin, Path) else "the dataset"
        with self._open() as dataset:
            self.headers = {
                str(name): _header(dataset, str(name)) for name in dataset.variables if dataset[name].ndim
            }
            self.headers |= {
                str(name): Header(numeric=False) for name in dataset.dims if name not in self.headers
            }

    @contextmanager
    def _open(self) -> Iterator[xr.Dataset]:
        if isinstance(self._origin, xr.Dataset):
            yield self._selected(self._origin)
            return
        with self._origin.open("rb") as file:
            magic = file.read(4)
        # The netCDF library fills a truncated classic file with zeros; scipy's reader notices.
        engine: Any = "scipy" if magic in NETCDF_MAGIC[:2] else "netcdf4"
        with _reading(self.label), xr.open_dataset(self._origin, engine=engine, decode_cf=False) as raw:
            if magic == NETCDF_MAGIC[2] and raw.nbytes > self._origin.stat().st_size:
                raise EOFError("it is shorter than its variables")
            yield self._selected(raw)

    def _selected(self, dataset: xr.Dataset) -> xr.Dataset:
        for name, choice in self._select.items():
            if name not in dataset.dims:
                raise unknown(f"dimension in {self.label} named", name, dataset.dims)
            size = dataset.sizes[name]
            try:
                parts = [int(part) if part.strip() else None for part in str(choice).split(":")]
                index = (
                    choice
                    if isinstance(choice, slice)
                    else slice(*parts)
                    if len(parts) > 1
                    else [range(size)[int(choice)]]
                )
                dataset = dataset.isel({name: index})
            except (ValueError, IndexError, TypeError):
                raise InputError(
                    f"{argument('select', {name: choice})}: give an index from 0 to {size - 1}, "
                    "or start:stop[:step]"
                ) from None
            if not dataset.sizes[name]:
                raise InputError(f"{argument('select', {name: choice})} leaves nothing of {size} entries")
        return dataset

    def table(self, axes: Sequence[str], others: Sequence[str]) -> Table:
        with self._open() as dataset:
            spanned = {dimension for name in axes for dimension in dataset[name].dims}
            # With no variable to follow, x comes last, as CF advises.
            order = [
                dimension
                for name in [*others, *reversed(axes)]
                for dimension in dataset[name].dims
                if dimension in spanned
            ]
            sizes = {str(dimension): dataset.sizes[dimension] for dimension in order}
            cells = {}
            for name in dict.fromkeys([*axes, *others]):
                extra = [dimension for dimension in dataset[name].dims if dimension not in spanned]
                for dimension in (candidate for candidate in extra if dataset.sizes[candidate] != 1):
                    raise InputError(
                        f"{self.label}: "
                        f"{name} also varies along {dimension} ({dataset.sizes[dimension]} entries); "
                        f"add {argument('select', {dimension: 0})} to take one, "
                        f"or {argument('replicate', dimension)} to take all"
                    )
                variable = _decoded(dataset[name].variable.squeeze(extra))
                cells[name] = _cells(variable.set_dims(sizes).transpose(*sizes).to_numpy().ravel())
            grid = {name: _cells(_decoded(dataset[name].variable).to_numpy()) for name in sizes}
        count = int(np.prod(list(sizes.values())))
        return Table(
            self.label,
            {name: self.headers[name] for name in cells},
            cells,
            np.arange(1, count + 1),
            grid=grid,
        )


def _header(dataset: xr.Dataset, name: str) -> Header:
    variable = dataset[name]
    mapping = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
    words = [str(variable.attrs.get(key, "")).strip() for key in ("units", "standard_name")]
    bounds = {other.attrs.get("bounds") for other in dataset.variables.values()}
    measured = (
        variable.dtype.kind in "fiu"
        and name not in dataset.dims
        and name not in bounds
        and " since " not in words[0]
    )
    return Header(
        words[0],
        words[1],
        measured,
        dataset[mapping].attrs if mapping in dataset.variables else None,
    )


def _decoded(variable: xr.Variable) -> xr.Variable:
    """Unpacked, masked and with dates. xarray leaves the valid range to its callers."""
    attributes = variable.attrs
    low, high = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    try:
        decoded = xr.decode_cf(xr.Dataset({"data": variable.to_base_variable()}), decode_timedelta=False)[
            "data"
        ].variable.load()
    except ValueError:  # a time unit that no calendar has: the numbers still serve
        decoded = xr.decode_cf(xr.Dataset({"data": variable.to_base_variable()}), decode_times=False)[
            "data"
        ].variable.load()
    for limit, inside in ((low, np.greater_equal), (high, np.less_equal)):
        if limit is not None and decoded.dtype.kind in "fiu":
            # A limit is in packed units if it has the packed type.
            packed = np.asarray(limit).dtype.kind in "iu" and "_Unsigned" not in attributes
            if packed and "scale_factor" in variable.encoding:
                continue
            decoded = decoded.where(inside(variable if packed else decoded, limit))
    return decoded


def _cells(values: Array) -> Array:
    if values.dtype.kind in "OSU":
        return np.array(
            [(value.decode() if isinstance(value, bytes) else str(value)).strip() for value in values],
            dtype=object,
        )
    return values
