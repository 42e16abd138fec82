"""Finds the gaps in a NetCDF variable that xarray leaves as numbers, though netCDF4 masks them."""

from collections.abc import Mapping
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from physmle._numerics.arrays import Array


def gaps(variable: xr.Variable) -> Array:
    """Returns a mask of the values that are missing, were never written, or lie outside the valid range.

    It makes no difference whether xarray has unpacked the variable already.
    """
    attributes = variable.encoding | variable.attrs
    stored_type = np.dtype(variable.encoding.get("dtype", variable.dtype))
    is_gap = np.zeros(variable.shape, bool)
    if variable.dtype.kind not in "fiu" or stored_type.kind not in "fiu":
        return is_gap
    codes = _codes(variable, stored_type)
    limits = _stated_limits(attributes)
    if not codes and not limits:
        return is_gap

    stored = _stored_numbers(variable, stored_type)
    for code in codes:
        code = _as_stored(code, attributes, stored_type)
        is_gap |= np.abs(stored - code) <= (1e-6 * abs(code) if stored_type.kind == "f" else 0)
    are_packed = _are_packed(limits, attributes, stored_type)
    scale, offset = _packing(attributes)
    for side, limit in limits.items():
        if are_packed:
            is_gap |= side * stored > side * _as_stored(limit, attributes, stored_type)
        else:
            is_gap |= side * (stored * scale + offset) > side * float(limit) + abs(scale) / 2 * (scale != 1)
    return is_gap


def _codes(variable: xr.Variable, stored_type: np.dtype) -> list[Any]:
    """Returns the stored numbers that mark a gap."""
    codes = [
        code
        for key in ("_FillValue", "missing_value")
        for code in np.ravel(variable.attrs.get(key, []))
        if code.dtype.kind in "fiu" and np.isfinite(code)
    ]
    attributes = variable.encoding | variable.attrs
    is_from_netcdf = "dtype" in variable.encoding and not {"rasterio_dtype", "filter_by_keys"} & set(
        attributes
    )
    # Bytes have so few values that none is taken as the default fill value.
    default = netCDF4.default_fillvals.get(stored_type.str[1:]) if stored_type.itemsize > 1 else None
    if is_from_netcdf and attributes.get("_FillValue") is None and default:
        codes.append(default)
    return codes


def _stated_limits(attributes: Mapping[Any, Any]) -> dict[int, Any]:
    """Returns the lowest valid value under the key -1 and the highest under 1, as far as they are stated."""
    limits: Any = attributes.get("valid_range")
    if np.shape(limits) != (2,):
        limits = (attributes.get("valid_min"), attributes.get("valid_max"))
    return {
        side: np.ravel(limit)[0]
        for side, limit in zip((-1, 1), limits, strict=True)
        if np.asarray(limit).dtype.kind in "fiu" and np.size(limit) == 1
    }


def _are_packed(limits: Mapping[int, Any], attributes: Mapping[Any, Any], stored_type: np.dtype) -> bool:
    """Whether the limits of the valid range apply to the stored numbers, as CF asks, or to the unpacked ones.

    Some archives give the limits of packed integers as unpacked floats. Floats are taken so, unless they are
    whole numbers that lie far beyond anything that the integers can be unpacked to.
    """
    if stored_type.kind == "f" or all(limit.dtype.kind != "f" for limit in limits.values()):
        return True
    scale, offset = _packing(attributes)
    reach = abs(scale) * 256.0**stored_type.itemsize
    are_whole = all(float(limit).is_integer() for limit in limits.values())
    return are_whole and any(abs(limit - offset) > 3 * reach for limit in limits.values())


def _stored_numbers(variable: xr.Variable, stored_type: np.dtype) -> Array:
    """Returns a variable's values as the file stores them, as floats."""
    values = variable.to_numpy()
    if _is_unsigned(variable.attrs) and values.dtype.kind == "i":
        values = values.astype(f"uint{8 * values.itemsize}")
    scale, offset = _packing(variable.encoding)
    if (scale, offset) == (1, 0):
        return values.astype(float)
    stored = (values.astype(float) - offset) / scale
    return stored if stored_type.kind == "f" else np.round(stored)


def _as_stored(number: Any, attributes: Mapping[Any, Any], stored_type: np.dtype) -> float:
    """Returns an attribute's number as it compares with `_stored_numbers`."""
    if stored_type.kind == "f":
        with np.errstate(over="ignore"):
            return float(stored_type.type(number))
    if _is_unsigned(attributes) and stored_type.kind == "i":
        return float(number) % 256**stored_type.itemsize
    return float(number)


def _packing(attributes: Mapping[Any, Any]) -> tuple[float, float]:
    """Returns the factor and the offset that unpack stored numbers."""
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    return scale or 1.0, float(np.ravel(attributes.get("add_offset", 0))[0])


def _is_unsigned(attributes: Mapping[Any, Any]) -> bool:
    return str(attributes.get("_Unsigned")).lower() == "true"
