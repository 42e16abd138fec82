"""Applies the CF (Climate and Forecast) conventions to xarray variables: headers, unpacking and masking."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from physmle._io.formats import masking
from physmle._io.formats.grid_mappings import grid_mapping
from physmle._io.parsing.conventions import is_count
from physmle._io.table import Header
from physmle._numerics.arrays import Array

# The attribute of a dataset that lists the warnings about it.
NOTES = "physmle_notes"
# The attribute of a variable that has, by name, the time and the level of which it is one slice.
SLICE = "physmle_slice"
# The attributes that say how values are stored, and that no longer apply once they are decoded.
STORAGE_ATTRIBUTES = (
    *("scale_factor", "add_offset", "_Unsigned"),
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
)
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

    The gaps are those that the netCDF4 library masks, which are more than xarray's.
    """
    variable = variable.to_base_variable().compute()
    is_gap = masking.gaps(variable)
    if is_gap.any() and " since " in str(variable.attrs.get("units", "")):  # a gap's code is no date
        variable = variable.copy(data=np.where(is_gap, variable.to_numpy().flat[is_gap.argmin()], variable))
    dataset = xr.Dataset({"data": variable})
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        try:
            unpacked = xr.decode_cf(dataset, decode_timedelta=False, concat_characters=False)
            values = unpacked["data"].variable.load()
        except ValueError:  # a time unit that no calendar has: the numbers still serve
            unpacked = xr.decode_cf(dataset, decode_times=False, concat_characters=False)
            values = unpacked["data"].variable.load()
    if not is_gap.any():
        return values
    return xr.Variable(values.dims, values.where(~is_gap).data, values.attrs)


def without_conflicting_scalars(parts: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Returns datasets without the scalar coordinates, such as a time or a level, on which they disagree.

    Each variable keeps the values of its own scalar coordinates as text, in its attribute `SLICE`.
    """
    stripped = []
    for part in parts:
        scalars = {name: scalar.variable for name, scalar in part.coords.items() if not scalar.ndim}
        conflicting = [
            name
            for name, scalar in scalars.items()
            if any(name in other.coords and not other.variables[name].equals(scalar) for other in parts)
        ]
        texts = {name: _scalar_text(scalar.to_numpy()) for name, scalar in scalars.items() if name != "step"}
        part = part.drop_vars(conflicting).copy()
        for name in part.data_vars:
            attributes = part.variables[name].attrs
            attributes[SLICE] = texts | attributes.get(SLICE, {})
        stripped.append(part)
    return stripped


def _scalar_text(value: Array) -> str:
    return str(value.astype("M8[m]") if value.dtype.kind == "M" else value)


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
    flags = np.ravel(variable.attrs.get("flag_values", ()))
    has_no_unit = units.lower() in ("", "1", "none", "pixel", "pixels", "index")
    return Header(
        units=units,
        standard_name=standard_name,
        numeric=is_number and not is_axis and not is_bounds and " since " not in units,
        grid_mapping=grid_mapping(dataset, variable),
        long_name=long_name,
        dimensions=tuple(map(str, variable.dims)),
        classes=tuple(flags.tolist()) if is_number and flags.dtype.kind in "fiu" else (),
        calendar="" if calendar in _USUAL_CALENDARS else calendar,
        is_index=is_axis and is_number and has_no_unit and is_count(variable.to_numpy()),
    )
