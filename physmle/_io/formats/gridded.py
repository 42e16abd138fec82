"""Reads variables on dimensions: NetCDF files, and whatever else xarray can hold."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from physmle._io import selection
from physmle._io.extras import reading
from physmle._io.formats import cf, wrf
from physmle._io.formats.grib import from_cfgrib
from physmle._io.formats.grid_axes import x_axis_angles
from physmle._io.formats.grid_mappings import with_degrees
from physmle._io.formats.lazy import selected
from physmle._io.parsing.conventions import has_role
from physmle._io.table import Table
from physmle._messages.errors import InputError, argument, listing, unknown
from physmle._numerics.arrays import Array
from physmle._runtime.memory import require_memory

NETCDF_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")

# Until it is parsed and checked, a table takes about so many bytes for each row, and for each cell.
_ROW_BYTES = 130
_CELL_BYTES = 40

# Opens a dataset for as long as its context lasts.
Opener: TypeAlias = Callable[[], AbstractContextManager[xr.Dataset]]


@contextmanager
def open_netcdf(path: Path) -> Iterator[xr.Dataset]:
    """Opens a NetCDF file as a dataset whose variables are not yet unpacked, masked or decoded as dates."""
    with path.open("rb") as file:
        magic = file.read(4)
    # The netCDF library fills a truncated classic file with zeros; scipy's reader notices.
    engine: Any = "scipy" if magic in NETCDF_MAGIC[:2] else "netcdf4"
    with reading(path, "NetCDF"), xr.open_dataset(path, engine=engine, decode_cf=False) as raw:
        if magic == NETCDF_MAGIC[2] and raw.nbytes > path.stat().st_size:
            raise EOFError("it is shorter than its variables")
        yield completed(cf.with_joined_characters(raw), str(path))


def completed(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """Returns a dataset with the coordinates and names that its grid mapping or its GRIB keys imply."""
    return with_degrees(from_cfgrib(dataset, label))


def opener_of(dataset: xr.Dataset) -> Opener:
    """Returns an `Opener` for a dataset that is open already, and that stays open."""
    return lambda: nullcontext(dataset)


class Gridded:
    """A source of gridded variables, which gives them as tables. A file is open only while it is read.

    Args:
        label: The file's name, for messages.
        opener: Opens the dataset.
        select: For some dimensions, the user's choice of indices or values along them.
        memory: The bytes that this rank may use; with None, those that are free.

    Attributes:
        headers: The header of each variable and dimension, by name.
        notes: Warnings about the file and the selection.
        sizes: The length of each dimension, after the selection.
    """

    def __init__(
        self, label: str, opener: Opener, select: Mapping[str, Any], memory: float | None = None
    ) -> None:
        self.label = label
        self._memory = memory
        self._opener = opener
        self._indices: dict[str, Sequence[int] | Array] = {}
        with opener() as dataset:
            self.notes: list[str] = list(dataset.attrs.get(cf.NOTES, []))
            self._slices = {
                name: variable.attrs.get(cf.SLICE, {}) for name, variable in dataset.variables.items()
            }
            self._is_wrf = wrf.is_wrf(dataset)
            self.headers = cf.headers(dataset)
            if self._is_wrf:
                self.headers = wrf.on_mass_points(self.headers)
            for name, choice in select.items():
                self._select(dataset, name, choice)
            self.sizes = {str(name): size for name, size in dataset.sizes.items()}
        self.sizes |= {name: len(indices) for name, indices in self._indices.items()}

    def table(self, axes: Sequence[str], others: Sequence[str], with_angles: bool = False) -> Table:
        """Returns the variables `axes` and `others` as columns, with a row for each node of the axes' grid.

        A variable that varies along any further dimension raises an InputError. With `with_angles`, the first
        two axes are longitude and latitude, and the table gets the direction of the grid's x axis.
        """
        spanned = {dimension for name in axes for dimension in self.headers[name].dimensions}
        # With no variable to follow, x comes last, as CF advises.
        order = [
            dimension for name in [*others, *reversed(axes)] for dimension in self.headers[name].dimensions
        ]
        sizes = {dimension: self.sizes[dimension] for dimension in order if dimension in spanned}
        names = list(dict.fromkeys([*axes, *others]))
        for name in names:
            self._require_spanned(name, spanned)
        self._require_one_slice(others[:2])
        row_count = math.prod(sizes.values())
        longest = max(sizes, key=sizes.__getitem__, default="x")
        require_memory(
            row_count * (_ROW_BYTES + _CELL_BYTES * len(names)),
            f"{self.label}, with {row_count:,} points,",
            f"cut it or thin it, as with {argument('select', {longest: '::10'})}",
            self._memory,
        )

        def flattened(variable: xr.Variable) -> Any:
            variable = variable.squeeze(
                [dimension for dimension in variable.dims if dimension not in spanned]
            )
            return cf.as_cells(variable.set_dims(sizes).transpose(*sizes).to_numpy().ravel())

        with self._opener() as dataset:
            cells = {name: flattened(self._values(dataset, name)) for name in names}
            grid = {name: cf.as_cells(self._values(dataset, name).to_numpy()) for name in sizes}
            angles = x_axis_angles(dataset, axes[0], axes[1]) if with_angles else None
            row_angles = None if angles is None else flattened(self._selected(angles))
        rows = np.arange(1, row_count + 1)
        headers = {name: self.headers[name] for name in cells}
        return Table(self.label, headers, cells, rows, grid=grid, angles=row_angles)

    def array(self, name: str, dimensions: Sequence[str]) -> Array:
        """Returns a variable's values, with its axes in the order of `dimensions`.

        A variable that varies along any further dimension raises an InputError.
        """
        self._require_spanned(name, set(dimensions))
        with self._opener() as dataset:
            variable = self._values(dataset, name)
        variable = variable.squeeze([dimension for dimension in variable.dims if dimension not in dimensions])
        return variable.transpose(*dimensions).to_numpy()

    def part(self, indices: Mapping[str, Array]) -> "Gridded":
        """Returns the source with only some entries along some dimensions, counted among those selected."""
        part = copy.copy(self)
        part._indices = self._indices | {
            name: np.asarray(self._indices.get(name, range(self.sizes[name])))[index]
            for name, index in indices.items()
        }
        part.sizes = self.sizes | {name: len(index) for name, index in indices.items()}
        return part

    def _select(self, dataset: xr.Dataset, name: str, choice: Any) -> None:
        """Records the indices that `choice` keeps along `name`: a dimension, or a 1-D variable along one."""
        along = self.headers[name].dimensions if name in self.headers else ()
        if len(along) != 1:
            raise unknown(f"dimension in {self.label} named", name, dataset.dims)
        column = cf.as_cells(cf.decoded(dataset[name].variable).to_numpy())
        axis = Table(self.label, {name: self.headers[name]}, {name: column}, np.arange(1, len(column) + 1))
        self._indices[along[0]], notes = selection.entries(axis, name, choice)
        self.notes += notes

    def _require_spanned(self, name: str, spanned: set[str]) -> None:
        """Raises an InputError if a variable has several entries along a dimension outside `spanned`."""
        for dimension in self.headers[name].dimensions:
            if dimension not in spanned and self.sizes[dimension] != 1:
                raise InputError(
                    f"{self.label}: {name} also varies along {dimension} ({self.sizes[dimension]} entries); "
                    f"add {argument('select', {dimension: 0})} to take one, "
                    f"or {argument('replicate', dimension)} to take all"
                )

    def _require_one_slice(self, pair: Sequence[str]) -> None:
        """Raises an InputError if two variables form a vector, but are of different times or levels."""
        is_vector = len(pair) == 2 and any(
            all(any(has_role(self, name, role) for name in pair) for role in roles)
            for roles in (("eastward", "northward"), ("speed", "direction"))
        )
        if not is_vector:
            return
        for coordinate in {**self._slices[pair[0]], **self._slices[pair[1]]}:
            first, second = (self._position(name, coordinate) for name in pair)
            if first and second and first != second:
                raise InputError(
                    f"{self.label}: {listing(pair)} are not one vector, since their times or levels differ: "
                    f"{coordinate} is {first} for {pair[0]}, and {second} for {pair[1]}"
                )

    def _position(self, name: str, coordinate: str) -> str | None:
        """Returns the one value that a coordinate has for a variable, or "varying"; None if it has none."""
        along = self.headers[coordinate].dimensions if coordinate in self.headers else ()
        if along and set(along) <= set(self.headers[name].dimensions):
            return "varying"
        return self._slices[name].get(coordinate)

    def _values(self, dataset: xr.Dataset, name: str) -> xr.Variable:
        """Returns the selected part of a variable, decoded; WRF's staggered ones move to the cell centres."""
        variable = cf.decoded(self._selected(dataset[name].variable))
        if self._is_wrf:
            for dimension in wrf.staggered_dimensions(variable):
                variable = wrf.destaggered(variable, dimension)
                variable = self._selected(variable, only=[wrf.mass_dimension(dimension)])
        return variable

    def _selected(self, variable: xr.Variable, only: Sequence[str] | None = None) -> xr.Variable:
        """Returns the variable cut to the selected indices, along all dimensions or `only` those named."""
        wanted = {name: index for name, index in self._indices.items() if only is None or name in only}
        return selected(variable, wanted)
