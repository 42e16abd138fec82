"""Finds which way the axes of a curvilinear grid point, so that vectors along them can be turned."""

import re

import numpy as np
import xarray as xr

from physmle._io.formats import cf
from physmle._io.table import plain

_X_NAMES = r"[ne]?[xi]\d?|xc|rlon|xi.*|westeast"
_Y_NAMES = r"[ne]?[yj]\d?|yc|rlat|eta.*|southnorth"


def x_axis_angles(dataset: xr.Dataset, longitude: str, latitude: str) -> xr.Variable | None:
    """Returns the angle from east to the grid's x axis at each node, in radians anticlockwise.

    `longitude` and `latitude` name variables of the dataset. Returns None if they form no grid.
    """
    if "SINALPHA" in dataset and "COSALPHA" in dataset:  # from WRF
        sine, cosine = (cf.decoded(dataset[name].variable) for name in ("SINALPHA", "COSALPHA"))
        return xr.Variable(sine.dims, np.arctan2(sine.to_numpy(), cosine.to_numpy()))
    longitudes = cf.decoded(dataset[longitude].variable).astype(float)
    latitudes = cf.decoded(dataset[latitude].variable).astype(float)
    if longitudes.ndim == latitudes.ndim == 1 and longitudes.dims != latitudes.dims:
        return 0 * longitudes
    if longitudes.ndim < 2 or set(longitudes.dims) != set(latitudes.dims):
        return None
    dimension = _x_dimension(dataset, [str(name) for name in longitudes.dims])
    if longitudes.sizes[dimension] < 2:
        return None
    lon = np.radians(longitudes.to_numpy())
    lat = np.radians(latitudes.transpose(*longitudes.dims).to_numpy())
    # Differences of points on the unit sphere know no date line and no pole.
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    order = 2 if longitudes.sizes[dimension] > 2 else 1
    dx, dy, dz = np.gradient(points, axis=1 + longitudes.dims.index(dimension), edge_order=order)  # type: ignore[call-overload]
    eastward = dy * np.cos(lon) - dx * np.sin(lon)
    northward = dz * np.cos(lat) - np.sin(lat) * (dx * np.cos(lon) + dy * np.sin(lon))
    axis = dataset[dimension].to_numpy()
    sign = 1 if axis[-1] > axis[0] else -1
    return xr.Variable(longitudes.dims, np.arctan2(sign * northward, sign * eastward))


def _x_dimension(dataset: xr.Dataset, dimensions: list[str]) -> str:
    """Returns the dimension that is the grid's x axis, as its `axis` attribute or its name shows.

    Otherwise it is the last dimension, as CF advises, or the one before if the last is named like y.
    """
    for name in dimensions:
        if dataset[name].attrs.get("axis") == "X" or re.fullmatch(_X_NAMES, plain(name)):
            return name
    return dimensions[-2] if re.fullmatch(_Y_NAMES, plain(dimensions[-1])) else dimensions[-1]
