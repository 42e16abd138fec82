"""Turns a table of results into a CF dataset or a VTU mesh, and writes those."""

import re
import xml.etree.ElementTree as ElementTree
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import meshio
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from physmle._numerics.arrays import Array

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)
_PLANAR = ({"standard_name": "projection_x_coordinate"}, {"standard_name": "projection_y_coordinate"})


def netcdf_name(name: str) -> str:
    """Returns a column's name with an underscore for each character that NetCDF forbids."""
    return re.sub(r"[^\w.+@-]|^\W", "_", name)


def as_dataset(frame: pd.DataFrame, grid: Mapping[str, Array], units: Mapping[str, str]) -> xr.Dataset:
    """Returns a frame's columns as the variables of a CF dataset.

    `grid` maps each dimension to its coordinate values, and the rows fill it in C order. If it is empty, the
    variables lie along the one dimension `point`. `units` are given by column name.
    """
    dimensions = list(grid) or ["point"]
    shape = [len(axis) for axis in grid.values()] or [len(frame)]
    dataset = xr.Dataset(attrs={"Conventions": "CF-1.8", "source": "physmle"})
    for name, axis in grid.items():
        along = tuple(slice(None) if dimension == name else 0 for dimension in dimensions)
        dataset.coords[name] = frame[name].to_numpy().reshape(shape)[along] if name in frame else axis
    variables = {}
    for name in frame:
        if name not in grid:
            column = frame[name].to_numpy()
            if column.dtype.kind == "O":  # an array of type str would give every cell the longest's room
                column = np.array([str(cell) for cell in column], dtype=object)
            suffix = "_id" if name in dimensions else ""
            variables[netcdf_name(name) + suffix] = xr.Variable(dimensions, column.reshape(shape))
    dataset = dataset.assign(variables)  # at once, since each assignment goes through all the variables
    for name, unit in units.items():
        variable = dataset.variables.get(netcdf_name(name))
        if unit and variable is not None and variable.dtype.kind == "f":
            variable.attrs["units"] = unit
    return dataset


def describe_coordinates(
    dataset: xr.Dataset, coords: Sequence[str], geographic: bool, grid_mapping: Mapping[str, Any]
) -> None:
    """Adds, in place, the CF attributes and grid mapping by which other programs know the coordinates."""
    for name, attributes in zip(coords, _DEGREES if geographic else _PLANAR, strict=False):
        dataset[netcdf_name(name)].attrs |= attributes
    if grid_mapping:
        dataset["crs"] = xr.DataArray(np.int32(0), attrs=grid_mapping)


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Writes a dataset from `as_dataset`, in a time that is proportional to the number of its variables.

    xarray defines and fills one variable after another, and each turn goes through all the earlier ones. So
    it writes only the first variable of floats, and the others are defined together and then filled.
    """
    variables = dataset.variables
    floats = [name for name in dataset.data_vars if variables[name].dtype == float and variables[name].ndim]
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    try:
        dataset.drop_vars(floats[1:]).to_netcdf(path, engine="netcdf4", encoding=encoding)
        with netCDF4.Dataset(path, "a") as file:
            for name in floats[1:]:
                dimensions = [str(dimension) for dimension in variables[name].dims]
                stored = file.createVariable(str(name), "f8", dimensions, fill_value=np.nan)
                stored.setncatts(variables[name].attrs)
                if coordinates := getattr(file[str(floats[0])], "coordinates", ""):
                    stored.coordinates = coordinates
            for name in floats[1:]:
                file.variables[str(name)][:] = variables[name].to_numpy()
    except RuntimeError as error:  # that is how the netCDF library reports a failure to write
        raise OSError(f"{error}; is the disk full?") from None


def grid_cells(points: Array, grid: Mapping[str, Array]) -> tuple[str, Array]:
    """Returns meshio's cell type, and the point numbers of each cell, for points that fill a grid.

    The cells are quadrilaterals or hexahedra. Points that fill no 2-D or 3-D grid are one vertex each.
    """
    numbers = np.arange(len(points)).reshape([len(axis) for axis in grid.values()] or -1).squeeze()
    if not numbers.ndim == points.shape[1] > 1:
        return "vertex", numbers.reshape(-1, 1)
    ring = [(0, 0), (0, 1), (1, 1), (1, 0)]
    shifts = ring if numbers.ndim == 2 else [(level, *corner) for level in (0, 1) for corner in ring]
    corners = [
        numbers[tuple(slice(1, None) if step else slice(-1) for step in shift)].ravel() for shift in shifts
    ]
    return "quad" if numbers.ndim == 2 else "hexahedron", np.column_stack(corners)


def write_vtu(points: Array, cells: tuple[str, Array], columns: Mapping[str, Array], path: Path) -> None:
    """Writes a VTU mesh with the columns as point data. `cells` is a result of `grid_cells`."""
    in_space = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    point_data = {netcdf_name(name): column for name, column in columns.items()}
    meshio.vtu.write(path, meshio.Mesh(in_space, [cells], point_data=point_data))


def write_pvtu(pieces: Sequence[str], columns: Sequence[str], path: Path) -> None:
    """Writes the index by which ParaView opens the VTU files `pieces`, in the same folder, as one mesh."""
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    point_data = ElementTree.SubElement(grid, "PPointData")
    for name in columns:
        ElementTree.SubElement(point_data, "PDataArray", type="Float64", Name=netcdf_name(name))
    points = ElementTree.SubElement(grid, "PPoints")
    ElementTree.SubElement(points, "PDataArray", type="Float64", NumberOfComponents="3")
    for piece in pieces:
        ElementTree.SubElement(grid, "Piece", Source=piece)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
