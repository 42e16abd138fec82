"""Reads GRIB files with cfgrib, as one dataset that follows the CF conventions."""

import logging
import re
import tempfile
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr

from physmle._io.extras import library, reading
from physmle._messages.errors import InputError

_ALONG_GRID = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}
_PLACE = ("latitude", "longitude")


def read_grib(path: Path) -> xr.Dataset:
    """Returns the variables of a GRIB file as one dataset, whose values are read only when needed."""
    cfgrib = library("cfgrib", "grib", f"reading {path}")
    logger = logging.getLogger("cfgrib")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # it logs a traceback for each group of messages that it has to split
    try:
        with reading(path, "GRIB"), tempfile.TemporaryDirectory() as folder:
            options = {
                "indexpath": f"{folder}/{{short_hash}}.idx",  # by default it writes beside the data
                "read_keys": ["projString", "uvRelativeToGrid"],
                "errors": "raise",
            }
            parts = cfgrib.open_datasets(str(path), backend_kwargs=options, decode_timedelta=True)
            return _with_plane_coordinates(_merged(parts, path))
    finally:
        logger.setLevel(level)


def _merged(parts: list[xr.Dataset], path: Path) -> xr.Dataset:
    """Merges cfgrib's datasets, one for each kind of level, into one on their common grid.

    A name that is taken gets a number. Winds get CF standard names, which say whether they point east and
    north or along the grid's axes.
    """
    merged = xr.Dataset(coords={name: parts[0][name].variable for name in _PLACE})
    for part in parts:
        if not all(part[name].variable.equals(merged[name].variable) for name in _PLACE):
            raise InputError(f"{path} holds several grids; copy the messages of one with grib_copy")
        part = part.drop_vars([name for name in part.coords if not part[name].ndim])
        taken = [name for name in part.data_vars if name in merged]
        taken += [
            name
            for name in part.coords
            if name in merged and not part[name].variable.equals(merged[name].variable)
        ]
        part = part.rename({name: _unused_name(str(name), merged) for name in taken})
        merged = merged.assign_coords({name: part[name].variable for name in part.coords})
        merged = merged.assign({name: part[name].variable for name in part.data_vars})
    for variable in merged.data_vars.values():
        name = variable.attrs.get("standard_name", "")
        if name == "unknown":
            wind = re.fullmatch(r"(?:(u)|v)[\d_]*", str(variable.name))
            name = ""
            if wind:
                name = "eastward_wind" if wind[1] else "northward_wind"
        is_along_grid = variable.attrs.get("GRIB_uvRelativeToGrid") == 1
        variable.attrs["standard_name"] = _ALONG_GRID.get(name, name) if is_along_grid else name
    return merged


def _unused_name(name: str, dataset: xr.Dataset) -> str:
    return next(f"{name}_{number}" for number in range(2, 10_000) if f"{name}_{number}" not in dataset)


def _with_plane_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Returns the dataset with projected coordinates x and y, in metres, and their grid mapping.

    A grid that is not regular in a map projection is returned unchanged.
    """
    definition = next(iter(dataset.data_vars.values())).attrs.get("GRIB_projString", "")
    if dataset["latitude"].dims != ("y", "x") or not str(definition).startswith("+proj="):
        return dataset
    projection = pyproj.Proj(definition)
    x, y = projection(dataset["longitude"].to_numpy(), dataset["latitude"].to_numpy())
    step = np.ptp(x) / x.shape[1]
    if not projection.crs.is_projected or max(np.ptp(x, axis=0).max(), np.ptp(y, axis=1).max()) > step / 100:
        return dataset
    for name, axis in (("x", x.mean(axis=0)), ("y", y.mean(axis=1))):
        attributes = {"units": "m", "standard_name": f"projection_{name}_coordinate"}
        dataset = dataset.assign_coords({name: (name, np.linspace(axis[0], axis[-1], len(axis)), attributes)})
    for variable in dataset.data_vars.values():
        variable.attrs["grid_mapping"] = "crs"
    return dataset.assign(crs=((), 0, projection.crs.to_cf()))
