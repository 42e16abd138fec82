"""Reads GRIB files, and datasets that cfgrib has made of them, as datasets that follow the CF conventions.

cfgrib sorts the messages into variables. Where their values lie is found in `grib_grids.py`.
"""

import contextlib
import logging
import re
import tempfile
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from physmle._io.extras import library, reading
from physmle._io.formats import cf
from physmle._io.formats.grib_grids import ALONG_GRID, COMPONENT_FLAGS, GribGrid, Scanning, grid_of
from physmle._io.formats.lazy import lazy_variable, selected
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array

# Messages are decoded in batches of about so many values.
_BATCH_VALUES = 4_000_000
_TRUE_COMPONENT = r"(?<!grid_)(east|north)ward"
_SCANNING_ATTRIBUTES = ("GRIB_iScansNegatively", "GRIB_jScansPositively", "GRIB_jPointsAreConsecutive")


def is_grib(head: bytes) -> bool:
    """Whether a file's first bytes are those of GRIB."""
    # A bulletin's heading may come before the first message, whose eighth byte is its edition.
    start = head.find(b"GRIB")
    return start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02")


def read_grib(path: Path) -> xr.Dataset:
    """Returns the variables of a GRIB file as one dataset, whose values are read only when needed."""
    library("cfgrib", "grib", f"reading {path}")
    with reading(path, "GRIB"):
        grid = grid_of(path)
        parts = _cfgrib_datasets(
            path, encode_cf=("parameter", "time", "vertical"), read_keys=[COMPONENT_FLAGS]
        )
        dataset = _merged([_with_valid_time(part.drop_vars(grid.places, errors="ignore")) for part in parts])
    dataset = _arranged(dataset, ["values"], grid, grid.positions, str(path))
    if grid.crs:
        for variable in dataset.data_vars.values():
            variable.attrs["grid_mapping"] = "crs"
        dataset = dataset.assign_coords(grid.plane).assign(crs=((), 0, grid.crs.to_cf()))
    return _with_vector_names(dataset, grid)


def from_cfgrib(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """Returns a dataset of cfgrib's with its values at their true places, and with CF names for its vectors.

    Any other dataset is returned as it is. cfgrib misplaces the values in some scanning orders. They can be
    put back if the GRIB file is at hand and the grid is as cfgrib gave it; otherwise that is an InputError.
    """
    variables = [variable for variable in dataset.data_vars.values() if "GRIB_gridType" in variable.attrs]
    if not variables or not {"latitude", "longitude"} <= set(dataset.variables):
        return _with_vector_names(dataset, None) if variables else dataset
    dimensions = list(dict.fromkeys([*dataset["latitude"].dims, *dataset["longitude"].dims]))
    path = _source_file(dataset)
    grid = None
    if path:
        # The dataset may be one of several grids in the file. Its attributes must then tell its scanning.
        with contextlib.suppress(InputError), reading(path, "GRIB"):
            grid = grid_of(path)
    keys = {name.removeprefix("GRIB_"): value for name, value in variables[0].attrs.items()}
    scanning = grid.scanning if grid else Scanning.of(keys)
    is_listed = scanning.grid_type == "mercator"  # cfgrib gives its points as a list
    is_misread = scanning.is_westward or scanning.is_by_columns or (scanning.alternates and is_listed)
    if not (is_misread or scanning.is_misplaced_by_eccodes):
        return _with_vector_names(dataset, grid)

    with reading(path, "GRIB"):
        original = _cfgrib_datasets(path)[0] if path and grid else None
    if not (grid and original and all(_is_untouched(dataset[name], original[name]) for name in grid.places)):
        raise InputError(
            f"{label} comes from cfgrib, which misplaces the values of a grid in this scanning order; give "
            "physmle the GRIB file itself"
        )
    positions = grid.positions
    if scanning.alternates and not is_listed:  # cfgrib has reversed every other row of its array
        sizes = [dataset.sizes[dimension] for dimension in dimensions]
        reversal = Scanning(scanning.grid_type, False, True, False, alternates=True).positions(*sizes)
        positions = reversal.ravel()[positions]
    dataset = _arranged(dataset.drop_vars(grid.places), dimensions, grid, positions, label)
    return _with_vector_names(dataset, grid)


def _cfgrib_datasets(path: Path, **options: Any) -> list[xr.Dataset]:
    """Returns cfgrib's datasets of a file, one for each kind of level."""
    cfgrib = library("cfgrib", "grib", f"reading {path}")
    logger = logging.getLogger("cfgrib")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # it logs a traceback for each group of messages that it has to split
    try:
        with tempfile.TemporaryDirectory() as folder:
            options["indexpath"] = f"{folder}/{{short_hash}}.idx"  # by default it writes beside the data
            options["errors"] = "raise"
            return cfgrib.open_datasets(str(path), backend_kwargs=options, decode_timedelta=True)
    finally:
        logger.setLevel(level)


def _source_file(dataset: xr.Dataset) -> Path | None:
    """Returns the GRIB file from which xarray opened a dataset or its variables, if that still exists."""
    for encoding in (dataset.encoding, *(variable.encoding for variable in dataset.variables.values())):
        path = Path(str(encoding.get("source", "")))
        if path.is_file():
            with path.open("rb") as file:
                return path if is_grib(file.read(256)) else None
    return None


def _is_untouched(coordinate: xr.DataArray, original: xr.DataArray) -> bool:
    return coordinate.variable.to_base_variable().equals(original.variable.to_base_variable())


def _with_valid_time(part: xr.Dataset) -> xr.Dataset:
    """Returns a dataset whose `time` is when each field is valid, and not when its forecast began.

    Several forecasts of several steps each keep cfgrib's dimensions `time` and `step`.
    """
    if "valid_time" not in part.coords or part["valid_time"].ndim > 1:
        return part
    valid_time = part["valid_time"].variable
    part = part.drop_vars("time")
    if "step" in part.dims:
        part = part.reset_index("step").rename_dims(step="time")
    return part.assign_coords(time=(("time",) * valid_time.ndim, valid_time.to_numpy(), valid_time.attrs))


def _merged(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Merges datasets that have one grid. A name that is taken gets a number.

    A scalar coordinate, such as a time or a level, is kept unless the parts disagree on it.
    """
    merged = xr.Dataset()
    for part in cf.without_conflicting_scalars(parts):
        taken = [name for name in part.data_vars if name in merged]
        taken += [
            name
            for name in part.coords
            if name in merged and not part[name].variable.equals(merged[name].variable)
        ]
        part = part.rename({name: _unused_name(str(name), merged) for name in taken})
        merged = merged.assign_coords({name: part[name].variable for name in part.coords})
        merged = merged.assign({name: part[name].variable for name in part.data_vars})
    return merged


def _unused_name(name: str, dataset: xr.Dataset) -> str:
    return next(f"{name}_{number}" for number in range(2, 10_000) if f"{name}_{number}" not in dataset)


def _arranged(
    dataset: xr.Dataset, stored_dimensions: Sequence[Any], grid: GribGrid, positions: Array, label: str
) -> xr.Dataset:
    """Returns the dataset with its variables on the grid.

    `positions` has, for each point of the grid, its index in the flattened `stored_dimensions`.
    """
    variables = {
        name: _on_grid(variable.variable, stored_dimensions, grid.dimensions, positions, label)
        for name, variable in dataset.data_vars.items()
        if set(stored_dimensions) <= set(variable.dims)
    }
    others = dataset.drop_dims(stored_dimensions)
    return others.assign(variables).assign_coords(grid.places).assign_attrs({cf.NOTES: list(grid.notes)})


def _on_grid(
    variable: xr.Variable,
    stored_dimensions: Sequence[Any],
    dimensions: Sequence[str],
    positions: Array,
    label: str,
) -> xr.Variable:
    """Returns a variable whose values are taken from `positions`, a few messages at a time, when needed."""
    leading = [dimension for dimension in variable.dims if dimension not in stored_dimensions]
    batch_size = max(_BATCH_VALUES // positions.size, 1)

    def read(*indices: Array) -> Array:
        wanted = positions[np.ix_(*indices[len(leading) :])]
        *outer, inner = indices[: len(leading)] or [np.zeros(1, int)]
        blocks = []
        for entry, start in product(product(*outer), range(0, len(inner), batch_size)):
            batch = [*(np.array([index]) for index in entry), inner[start : start + batch_size]]
            with reading(label, "GRIB"):
                messages = selected(variable, dict(zip(leading, batch, strict=False))).compute()
            fields = messages.transpose(*leading, *stored_dimensions).to_numpy()
            blocks.append(fields.reshape(-1, positions.size)[:, wanted])
        return np.concatenate(blocks)

    sizes = {dimension: variable.sizes[dimension] for dimension in leading}
    sizes |= dict(zip(dimensions, positions.shape, strict=True))
    attributes = {key: value for key, value in variable.attrs.items() if key not in _SCANNING_ATTRIBUTES}
    return lazy_variable(sizes, read, attributes, variable.dtype)


def _with_vector_names(dataset: xr.Dataset, grid: GribGrid | None) -> xr.Dataset:
    """Returns a copy in which each component of a vector has a CF standard name that says how it points.

    That is east or north, or else along an axis of the grid, as the variable's keys say, or else its file's
    `grid`. Where neither does, the dataset gets a warning.
    """
    dataset = dataset.copy()
    for name in dataset.data_vars:
        attributes = dataset.variables[name].attrs
        if "GRIB_gridType" not in attributes:
            continue
        standard_name = str(attributes.get("standard_name", "")).replace("unknown", "")
        standard_name = standard_name or _component_name(str(name), str(attributes.get("long_name", "")))
        attributes["standard_name"] = standard_name
        is_true_north = attributes["GRIB_gridType"].startswith(("regular_", "reduced_", "mercator"))
        if is_true_north or not re.search(_TRUE_COMPONENT, standard_name):
            continue
        is_along_grid = _is_along_grid(attributes, grid)
        if is_along_grid is None:
            note = (
                f"cfgrib does not say whether {name} points along the grid's axis, so it is taken as "
                "relative to true north; give physmle the GRIB file itself"
            )
            dataset.attrs[cf.NOTES] = [*dataset.attrs.get(cf.NOTES, []), note]
        elif is_along_grid:
            axis = "x" if "eastward" in standard_name else "y"
            attributes["standard_name"] = re.sub(_TRUE_COMPONENT, axis, standard_name)
    return dataset


def _is_along_grid(attributes: Mapping[Any, Any], grid: GribGrid | None) -> bool | None:
    """Returns whether a component of a vector lies along an axis of its grid; None if nothing tells."""
    if f"GRIB_{COMPONENT_FLAGS}" in attributes:
        return bool(int(attributes[f"GRIB_{COMPONENT_FLAGS}"]) & ALONG_GRID)
    if "GRIB_uvRelativeToGrid" in attributes:
        return bool(attributes["GRIB_uvRelativeToGrid"] == 1)
    return grid.has_vectors_along_it if grid else None


def _component_name(name: str, description: str) -> str:
    """Returns a standard name for a component of a vector that ecCodes has none for; "" for a scalar."""
    if wind := re.fullmatch(r"(?:(u)|v)[\d_]*", name):
        return "eastward_wind" if wind[1] else "northward_wind"
    if re.search(r"\bu[ -](\w+ )?component|\beastward|\bzonal", description, re.IGNORECASE):
        return "eastward_component"
    if re.search(r"\bv[ -](\w+ )?component|\bnorthward|\bmeridional", description, re.IGNORECASE):
        return "northward_component"
    return ""
