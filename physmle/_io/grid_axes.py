"""Finds which way the axes of a curvilinear grid point, so that vectors along them can be turned."""

import re

import numpy as np
import xarray as xr

from physmle._io import cf
from physmle._io.table import plain

_X_NAMES = r"[ne]?[xi]\d?|xc|rlon|xi.*|westeast"
_Y_NAMES = r"[ne]?[yj]\d?|yc|rlat|eta.*|southnorth"


def x_axis_angles(dataset: xr.Dataset, longitude: str, latitude: str) -> xr.Variable | None:
    """The angle from east to the x axis, in radians anticlockwise; None if the sites are no such grid."""
    if "SINALPHA" in dataset and "COSALPHA" in dataset:  # from WRF
        sine, cosine = (cf.decoded(dataset[name].variable) for name in ("SINALPHA", "COSALPHA"))
        return xr.Variable(sine.dims, np.arctan2(sine.to_numpy(), cosine.to_numpy()))
    east = cf.decoded(dataset[longitude].variable).astype(float)
    north = cf.decoded(dataset[latitude].variable).astype(float)
    if east.ndim == north.ndim == 1 and east.dims != north.dims:
        return 0 * east
    if east.ndim < 2 or set(east.dims) != set(north.dims):
        return None
    dimension = _x_dimension(dataset, [str(name) for name in east.dims])
    if east.sizes[dimension] < 2:
        return None
    lon = np.radians(east.to_numpy())
    lat = np.radians(north.transpose(*east.dims).to_numpy())
    # Differences of points on the unit sphere know no date line and no pole.
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    order = 2 if east.sizes[dimension] > 2 else 1
    dx, dy, dz = np.gradient(points, axis=1 + east.dims.index(dimension), edge_order=order)  # type: ignore[call-overload]
    eastward = dy * np.cos(lon) - dx * np.sin(lon)
    northward = dz * np.cos(lat) - np.sin(lat) * (dx * np.cos(lon) + dy * np.sin(lon))
    axis = dataset[dimension].to_numpy()
    sign = 1 if axis[-1] > axis[0] else -1
    return xr.Variable(east.dims, np.arctan2(sign * northward, sign * eastward))


def _x_dimension(dataset: xr.Dataset, dimensions: list[str]) -> str:
    """By its attributes or its name; or else the last, as CF advises."""
    for name in dimensions:
        if dataset[name].attrs.get("axis") == "X" or re.fullmatch(_X_NAMES, plain(name)):
            return name
    return dimensions[-2] if re.fullmatch(_Y_NAMES, plain(dimensions[-1])) else dimensions[-1]
