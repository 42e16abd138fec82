"""Reads and writes GeoTIFF files, with rioxarray and rasterio."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr

from physmle._io.extras import library, reading
from physmle._io.formats.lazy import lazy_variable
from physmle._io.geo.projection import degrees_in_unit
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array

TIFF_MAGIC = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_MOST_BANDS = 65_535


@contextmanager
def open_geotiff(path: Path) -> Iterator[xr.Dataset]:
    """Opens a GeoTIFF as a dataset with a variable for each band, located at the centres of the pixels.

    A band is named by its description. Unless all bands have distinct ones, they are band1, band2 and so on,
    and a single band takes the file's name.
    """
    rioxarray = library("rioxarray", "geotiff", f"reading {path}")
    rasterio = library("rasterio", "geotiff", f"reading {path}")
    with (
        reading(path, "GeoTIFF"),
        rasterio.open(path, driver="GTiff") as file,
        rioxarray.open_rasterio(file, masked=True, parse_coordinates=False, cache=False) as bands,
    ):
        if file.gcps[0] and file.transform.is_identity:
            raise InputError(f"{path} is placed only by control points; put it on a grid with gdalwarp")
        crs = pyproj.CRS.from_wkt(file.crs.to_wkt()) if file.crs else None
        names = list(file.descriptions)
        if not all(names) or len(set(names)) < len(names):
            names = [f"band{number}" for number in file.indexes] if file.count > 1 else [path.stem]
        dataset = xr.Dataset()
        for index, name in enumerate(names):
            variable = bands.variable[index]
            variable.encoding = {}
            variable.attrs = {"units": file.units[index] or file.tags(index + 1).get("units", "")}
            if (file.scales[index], file.offsets[index]) != (1, 0):
                variable.attrs |= {"scale_factor": file.scales[index], "add_offset": file.offsets[index]}
            if file.colorinterp[index].name == "palette" and not variable.attrs["units"]:
                variable.attrs["flag_values"] = np.array(list(file.colormap(index + 1)))
            variable.attrs |= {"grid_mapping": "crs"} if crs else {}
            dataset[f"{name}_band" if name in ("x", "y", "lon", "lat", "crs") else name] = variable
        yield _with_coordinates(dataset, file.transform, crs)


def write_geotiff(
    path: Path,
    coordinates: Array,
    columns: Mapping[str, Array],
    units: Mapping[str, str],
    crs: pyproj.CRS | None,
) -> None:
    """Writes a band for each column, with north up. The points must lie on a regular grid."""
    rasterio = library("rasterio", "geotiff", "writing a GeoTIFF")
    if coordinates.shape[1] != 2:
        raise InputError("a GeoTIFF holds a map in two dimensions; write .nc or .vtu")
    if len(columns) > _MOST_BANDS:
        raise InputError(f"a GeoTIFF holds at most {_MOST_BANDS:,} bands; write .nc or .csv")
    across, width = _pixel_numbers(coordinates[:, 0])
    down, height = _pixel_numbers(-coordinates[:, 1])
    shape = (down.max() + 1, across.max() + 1)
    if len(np.unique(down * shape[1] + across)) < len(down):
        raise InputError(f"a GeoTIFF holds one time or replicate; choose it with {argument('at')}")
    if shape[0] * shape[1] > 100 * len(down):
        raise _not_a_grid()
    west = coordinates[:, 0].min() - width / 2
    north = coordinates[:, 1].max() + height / 2
    with rasterio.io.MemoryFile() as memory:  # GDAL only logs a failure to write to a disk
        with memory.open(
            driver="GTiff",
            height=shape[0],
            width=shape[1],
            count=len(columns),
            dtype="float64",
            crs=crs and crs.to_wkt(),
            transform=rasterio.Affine(width, 0, west, 0, -height, north),
            nodata=np.nan,
            compress="deflate",
            interleave="band",  # or else each band would rewrite all the others
            bigtiff="if_safer",
        ) as file:
            for number, (name, column) in enumerate(columns.items(), 1):
                band = np.full(shape, np.nan)
                band[down, across] = column
                file.write(band, number)
                file.set_band_description(number, name)
                file.set_band_unit(number, units.get(name, ""))
        path.write_bytes(memory.read())


def _with_coordinates(
    dataset: xr.Dataset, transform: tuple[float, ...], crs: pyproj.CRS | None
) -> xr.Dataset:
    """Returns the dataset with the coordinates of its pixels' centres, and its reference system as "crs".

    `transform` is the file's affine map from pixel numbers to coordinates. The coordinates of a rotated grid
    are 2-D arrays. An image that is not georeferenced is returned unchanged.
    """
    a, b, west, d, e, north = transform[:6]
    if crs is None and (a, b, west, d, e, north) == (1, 0, 0, 0, 1, 0):  # it is a mere image
        return dataset
    if crs and crs.is_geographic:  # its unit may be the grad
        a, b, west, d, e, north = np.array(transform[:6]) * degrees_in_unit(crs)
    height = dataset.sizes["y"]
    width = dataset.sizes["x"]

    def at_centres(origin: float, per_column: float, per_row: float) -> xr.Variable:
        def read(rows: Array, columns: Array) -> Array:
            return origin + per_column * (columns + 0.5) + per_row * (rows[:, None] + 0.5)

        return lazy_variable({"y": height, "x": width}, read, {})

    is_turned = bool(b or d)
    x = at_centres(west, a, b) if is_turned else xr.Variable("x", west + a * (np.arange(width) + 0.5))
    y = at_centres(north, d, e) if is_turned else xr.Variable("y", north + e * (np.arange(height) + 0.5))
    names = ("easting", "northing") if is_turned else ("x", "y")
    if crs and crs.is_geographic:
        names = ("lon", "lat")
        x.attrs["units"] = "degrees_east"
        y.attrs["units"] = "degrees_north"
    elif crs:
        x.attrs["units"] = y.attrs["units"] = crs.axis_info[0].unit_name.replace("metre", "m")
    dataset = dataset.assign_coords(dict(zip(names, (x, y), strict=True)))
    if is_turned:
        dataset = dataset.rename_dims(x="pixel", y="line")
    elif names != ("x", "y"):
        dataset = dataset.swap_dims(x=names[0], y=names[1])
    return dataset.assign(crs=((), 0, crs.to_cf())) if crs else dataset


def _pixel_numbers(coordinate: Array) -> tuple[Array, float]:
    """Returns the index of each point's pixel along one axis, counted from 0, and the size of a pixel.

    Raises an InputError if the coordinates do not lie on a regular grid.
    """
    gaps = np.diff(np.unique(coordinate))
    if not len(gaps):
        raise _not_a_grid()
    size = np.ptp(coordinate) / round(np.ptp(coordinate) / gaps[gaps < 1.5 * gaps.min()].mean())
    numbers = (coordinate - coordinate.min()) / size
    if np.abs(numbers - np.round(numbers)).max() > 0.02:
        raise _not_a_grid()
    return np.round(numbers).astype(int), float(size)


def _not_a_grid() -> InputError:
    return InputError(
        f"a GeoTIFF needs points on a regular grid; use {argument('grid')}, or write .csv or .nc"
    )
