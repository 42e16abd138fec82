"""Predicted or simulated values at places, and their files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import pandas as pd
import xarray as xr

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._io import cells
from physmle._io.measurements import Measurements
from physmle._io.table import Table
from physmle._io.writing import PathLike, write_atomically, write_csv
from physmle._mesh.mesh import Mesh

_SUFFIXES = {
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".vtu": "vtu",
    ".csv": "csv",
    ".txt": "csv",
    ".gz": "csv",
    "": "csv",
}


def format_of(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"cannot tell how to write {path}; end its name in .csv, .csv.gz, .nc or .vtu")
    return _SUFFIXES[suffix]


@dataclass(frozen=True)
class Layout:
    """Where the rows are.

    Attributes:
        places: Their coordinates.
        table: The user's own columns for them.
        units: By result column.
        mesh: The one whose nodes they are, if any.
        inputs: Files not to overwrite.
        vectors: Pairs of names that are the components of one vector.
    """

    places: Measurements
    table: Table
    units: Mapping[str, str]
    mesh: Mesh | None = None
    inputs: list[Path] = field(default_factory=list)
    vectors: list[tuple[str, str]] = field(default_factory=list)


class Prediction:
    """Values at places, from `predict` or `simulate`. `prediction["u_mean"]` is one column.

    Attributes:
        sd_error: The relative standard error of the standard deviations: 0 unless they were sampled.
        warnings: What to know before using the numbers.
    """

    def __init__(
        self,
        columns: Mapping[str, Array],
        layout: Layout,
        sd_error: float = 0.0,
        warnings: list[str] | None = None,
    ) -> None:
        self._columns, self._layout, self.sd_error, self.warnings = (
            dict(columns),
            layout,
            sd_error,
            warnings or [],
        )

    def __getitem__(self, name: str) -> Array:
        return self._columns[name] if name in self._columns else self.to_frame()[name].to_numpy()

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def to_frame(self) -> pd.DataFrame:
        """The points' own columns, then the results, with rows in the points' order."""
        table, places = self._layout.table, self._layout.places
        own = {name: _typed(table, name) for name in table.cells if name not in self._columns}
        return pd.DataFrame(
            own | dict(zip(places.schema.coords, places.coordinates.T, strict=True)) | self._columns
        )

    def to_xarray(self) -> xr.Dataset:
        """On the points' grid if they have one, else along `point`; with CF attributes."""
        table, schema, frame = self._layout.table, self._layout.places.schema, self.to_frame()
        axes = dict(table.grid) or {"point": np.arange(len(frame))}
        shape = [len(values) for values in axes.values()]
        dataset = xr.Dataset(
            coords={
                name: frame[name].to_numpy().reshape(shape)[_along(axes, name)] if name in frame else values
                for name, values in axes.items()
                if table.grid
            }
        )
        for name in (name for name in frame if name not in dataset.coords):
            column = frame[name].to_numpy()
            dataset[_netcdf_name(name) + "_id" * (name in axes)] = (
                list(axes),
                (column.astype(str) if column.dtype.kind == "O" else column).reshape(shape),
            )
        units = {name: header.units for name, header in table.headers.items()} | dict(self._layout.units)
        for name, unit in units.items():
            if (
                unit
                and _netcdf_name(name) in dataset.variables
                and dataset[_netcdf_name(name)].dtype.kind == "f"
            ):
                dataset[_netcdf_name(name)].attrs["units"] = unit
        degrees = [
            {"standard_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "units": "degrees_north"},
        ]
        planar = [{"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]
        for name, attributes in zip(
            schema.coords, degrees if schema.frame.geographic else planar, strict=False
        ):
            dataset[_netcdf_name(name)].attrs |= attributes
        if schema.grid_mapping:
            dataset["crs"] = xr.DataArray(np.int32(0), attrs=schema.grid_mapping)
        for name in self._columns:
            attributes = dataset[_netcdf_name(name)].attrs
            attributes["long_name"] = name.replace("_sd", " standard deviation").replace("_", " ")
            attributes |= {"grid_mapping": "crs"} if schema.grid_mapping else {}
            if self.sd_error and name.endswith("_sd"):
                dataset[_netcdf_name(name)].attrs["relative_sampling_error"] = self.sd_error
        dataset.attrs = {"Conventions": "CF-1.8", "source": "physmle"} | (
            {"comment": "; ".join(self.warnings)} if self.warnings else {}
        )
        return dataset.set_coords([_netcdf_name(name) for name in schema.coords])

    def to_csv(self, path: PathLike) -> None:
        """Collective, as are the other writers."""
        write_atomically(path, lambda scratch: write_csv(self.to_frame(), scratch), self._layout.inputs)

    def to_netcdf(self, path: PathLike) -> None:
        def write(scratch: Path) -> None:
            dataset = self.to_xarray()
            dataset.to_netcdf(
                scratch, engine="netcdf4", encoding={name: {"_FillValue": None} for name in dataset.coords}
            )

        write_atomically(path, write, self._layout.inputs)

    def to_vtu(self, path: PathLike) -> None:
        """For ParaView: on the mesh or the grid if there is one, else as points."""
        coordinates, mesh = self._layout.places.coordinates, self._layout.mesh
        numbers = (
            np.arange(len(coordinates))
            .reshape([len(each) for each in self._layout.table.grid.values()] or -1)
            .squeeze()
        )
        blocks = [(mesh.cell_type, mesh.cells)] if mesh else [("vertex", numbers.reshape(-1, 1))]
        if numbers.ndim == coordinates.shape[1] > 1:
            ring = [(0, 0), (0, 1), (1, 1), (1, 0)]
            shifts = ring if numbers.ndim == 2 else [(level, *each) for level in (0, 1) for each in ring]
            corners = [
                numbers[tuple(slice(1, None) if step else slice(-1) for step in shift)].ravel()
                for shift in shifts
            ]
            blocks = [("quad" if numbers.ndim == 2 else "hexahedron", np.column_stack(corners))]
        points = np.pad(coordinates, ((0, 0), (0, 3 - coordinates.shape[1])))
        whole = meshio.Mesh(
            points, blocks, point_data={_netcdf_name(name): each for name, each in self._columns.items()}
        )
        write_atomically(path, lambda scratch: meshio.vtu.write(scratch, whole), self._layout.inputs)

    def save(self, path: PathLike) -> None:
        """As CSV, NetCDF or VTU, by the name's ending."""
        getattr(self, f"to_{format_of(path)}")(path)

    def plot(self) -> Any:
        """A matplotlib Figure with maps of each mean and standard deviation."""
        from physmle._report import plots

        return plots.of_prediction(self)


def _typed(table: Table, name: str) -> Array:
    """Numbers as numbers, unless that would change them, as it would a code with leading zeros."""
    column = table.cells[name]
    if (
        column.dtype.kind != "O"
        or not table.headers[name].numeric
        or any(re.match(r"0\d|\d{16}", cell) for cell in column)
    ):
        return column
    try:
        values = cells.numbers(table, name)
    except InputError:
        return column
    return values.astype(int) if all(cell.lstrip("-").isdigit() for cell in column) else values


def _along(axes: Mapping[str, Array], name: str) -> tuple[Any, ...]:
    return tuple(slice(None) if each == name else 0 for each in axes)


def _netcdf_name(name: str) -> str:
    return re.sub(r"[^\w.+@-]|^\W", "_", name)
