"""What the CF conventions say of one variable: its header, and its values unpacked and masked."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from physmle._arrays import Array
from physmle._io.conventions import is_count
from physmle._io.table import Header

_USUAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")


def headers(dataset: xr.Dataset) -> dict[str, Header]:
    """Of all variables that are not single numbers, and of the dimensions that have no variable."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    found = {
        str(name): _header(dataset, str(name), is_bounds=name in bounds)
        for name, variable in dataset.variables.items()
        if variable.ndim
    }
    bare = [str(name) for name in dataset.dims if name not in found]
    return found | {name: Header(numeric=False, dimensions=(name,), is_index=True) for name in bare}


def decoded(variable: xr.Variable) -> xr.Variable:
    """Unpacked, masked and with dates. xarray leaves the valid range to its callers."""
    alone = xr.Dataset({"data": variable.to_base_variable()})
    try:
        values = xr.decode_cf(alone, decode_timedelta=False, concat_characters=False)["data"].variable.load()
    except ValueError:  # a time unit that no calendar has: the numbers still serve
        values = xr.decode_cf(alone, decode_times=False, concat_characters=False)["data"].variable.load()
    low, high = _valid_range(variable)
    if values.dtype.kind in "fiu" and (low, high) != (-np.inf, np.inf):
        return values.where((values >= low) & (values <= high))
    return values


def as_cells(values: Array) -> Array:
    """Text as Python strings; numbers and dates as they are."""
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "h")
    if values.dtype.kind in "OSU":
        texts = [
            value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values
        ]
        return np.array([text.strip() for text in texts], dtype=object)
    return values


def with_joined_characters(dataset: xr.Dataset) -> xr.Dataset:
    """Classic NetCDF keeps a text as single characters along a last dimension."""
    for name, variable in dict(dataset.variables).items():
        if variable.dtype == "S1" and variable.ndim > 1:
            texts = np.ascontiguousarray(variable.to_numpy()).view(f"S{variable.shape[-1]}")[..., 0]
            dataset = dataset.assign({name: (variable.dims[:-1], texts)})
    return dataset


def _header(dataset: xr.Dataset, name: str, is_bounds: bool) -> Header:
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
    """The attribute is a name, or has the form `crs: x y other: lat lon`; a projection then goes first."""
    text = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", "")))
    names = re.findall(r"(\S+):", text) or [text.strip()]
    mappings = [dataset[name].attrs for name in names if name in dataset.variables]
    mappings.sort(key=lambda mapping: mapping.get("grid_mapping_name") == "latitude_longitude")
    return mappings[0] if mappings else None


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    """In unpacked units, whether or not xarray has unpacked the variable already."""
    facts = variable.encoding | variable.attrs
    limits = facts.get("valid_range", (facts.get("valid_min"), facts.get("valid_max")))
    if np.shape(limits) != (2,):
        return -np.inf, np.inf
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    scale = float(facts.get("scale_factor", 1))
    low, high = -np.inf, np.inf
    for limit, side in zip(limits, (-1, 1), strict=True):
        if np.asarray(limit).dtype.kind not in "fiu":
            continue
        value = float(limit)
        if np.asarray(limit).dtype.kind != "f" and stored.kind in "iu":  # it is packed, as its type shows
            if str(facts.get("_Unsigned")).lower() == "true":
                value %= 256**stored.itemsize
            value = (value + side / 2) * scale + float(facts.get("add_offset", 0))
            side *= int(np.sign(scale))
        low, high = (value, high) if side < 0 else (low, value)
    return low, high
