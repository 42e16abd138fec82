"""Applies the CF (Climate and Forecast) conventions to xarray variables: headers, unpacking and masking."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from physmle._io.parsing.conventions import is_count
from physmle._io.table import Header
from physmle._numerics.arrays import Array

_USUAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")


def headers(dataset: xr.Dataset) -> dict[str, Header]:
    """Returns a header, by name, for each non-scalar variable and each dimension that has no variable."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    by_name = {
        str(name): _header(dataset, str(name), is_bounds=name in bounds)
        for name, variable in dataset.variables.items()
        if variable.ndim
    }
    bare_dimensions = [str(name) for name in dataset.dims if name not in by_name]
    return by_name | {
        name: Header(numeric=False, dimensions=(name,), is_index=True) for name in bare_dimensions
    }


def decoded(variable: xr.Variable) -> xr.Variable:
    """Returns a variable loaded into memory, with its values unpacked, its gaps masked and its dates decoded.

    Values outside the valid range become NaN too, which xarray leaves to its callers.
    """
    dataset = xr.Dataset({"data": variable.to_base_variable()})
    try:
        unpacked = xr.decode_cf(dataset, decode_timedelta=False, concat_characters=False)
        values = unpacked["data"].variable.load()
    except ValueError:  # a time unit that no calendar has: the numbers still serve
        unpacked = xr.decode_cf(dataset, decode_times=False, concat_characters=False)
        values = unpacked["data"].variable.load()
    low, high = _valid_range(variable)
    if values.dtype.kind in "fiu" and (low, high) != (-np.inf, np.inf):
        return values.where((values >= low) & (values <= high))
    return values


def as_cells(values: Array) -> Array:
    """Returns a 1-D array in the types that a `Table` holds.

    Text becomes stripped Python strings, and durations become hours. Numbers and dates stay as they are.
    """
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "h")
    if values.dtype.kind in "OSU":
        texts = [
            value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values
        ]
        return np.array([text.strip() for text in texts], dtype=object)
    return values


def with_joined_characters(dataset: xr.Dataset) -> xr.Dataset:
    """Returns the dataset with each array of characters joined into strings along its last dimension.

    Classic NetCDF stores text as such arrays of single characters.
    """
    for name, variable in dict(dataset.variables).items():
        if variable.dtype == "S1" and variable.ndim > 1:
            texts = np.ascontiguousarray(variable.to_numpy()).view(f"S{variable.shape[-1]}")[..., 0]
            dataset = dataset.assign({name: (variable.dims[:-1], texts)})
    return dataset


def _header(dataset: xr.Dataset, name: str, is_bounds: bool) -> Header:
    """Returns the header of one variable. `is_bounds` says that it holds the cell bounds of another."""
    variable = dataset.variables[name]
    units, standard_name, long_name = (
        str(variable.attrs.get(key, "")).strip() for key in ("units", "standard_name", "long_name")
    )
    is_number = variable.dtype.kind in "fiu"
    is_axis = name in dataset.dims
    calendar = str((variable.encoding | variable.attrs).get("calendar", "")).lower()
    if variable.dtype.kind == "O" and is_axis and variable.size:
        calendar = getattr(variable.to_numpy()[0], "calendar", "")
    has_no_unit = units.lower() in ("", "1", "none", "pixel", "pixels", "index")
    return Header(
        units=units,
        standard_name=standard_name,
        numeric=is_number and not is_axis and not is_bounds and " since " not in units,
        grid_mapping=_grid_mapping(dataset, variable),
        long_name=long_name,
        dimensions=tuple(map(str, variable.dims)),
        calendar="" if calendar in _USUAL_CALENDARS else calendar,
        is_index=is_axis and is_number and has_no_unit and is_count(variable.to_numpy()),
    )


def _grid_mapping(dataset: xr.Dataset, variable: xr.Variable) -> Mapping[str, Any] | None:
    """Returns the attributes of a variable's grid mapping (its reference system), or None if it has none.

    The attribute `grid_mapping` is one variable's name, or has the form `crs: x y other: lat lon`. Among
    several, a projection is preferred to longitude and latitude.
    """
    text = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", "")))
    names = re.findall(r"(\S+):", text) or [text.strip()]
    mappings = [dataset[name].attrs for name in names if name in dataset.variables]
    mappings.sort(key=lambda mapping: mapping.get("grid_mapping_name") == "latitude_longitude")
    return mappings[0] if mappings else None


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    """Returns the lowest and highest valid value of a variable, in unpacked units; infinite if not stated.

    It makes no difference whether xarray has unpacked the variable already.
    """
    attributes = variable.encoding | variable.attrs
    limits = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    if np.shape(limits) != (2,):
        return -np.inf, np.inf
    stored_type = np.dtype(variable.encoding.get("dtype", variable.dtype))
    scale = float(attributes.get("scale_factor", 1))
    low, high = -np.inf, np.inf
    for limit, side in zip(limits, (-1, 1), strict=True):
        if np.asarray(limit).dtype.kind not in "fiu":
            continue
        value = float(limit)
        is_packed = np.asarray(limit).dtype.kind != "f" and stored_type.kind in "iu"
        if is_packed:
            if str(attributes.get("_Unsigned")).lower() == "true":
                value %= 256**stored_type.itemsize
            value = (value + side / 2) * scale + float(attributes.get("add_offset", 0))
            side *= int(np.sign(scale))
        low, high = (value, high) if side < 0 else (low, value)
    return low, high
