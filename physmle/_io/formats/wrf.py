"""Handles output of the WRF weather model: winds along the grid's axes, and variables on the cells' faces."""

from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from physmle._io.table import Header

_STAGGERED = ("west_east_stag", "south_north_stag")
# WPS, which prepares WRF's input, has its own spelling of these units.
_DEGREES = {"degrees longitude": "degrees_east", "degrees latitude": "degrees_north"}
_ON_FACES = ("LAT_U", "LAT_V", "LAT_C", "LONG_U", "LONG_V", "LONG_C")
_WINDS = {"U": "x_wind", "V": "y_wind", "U10": "x_wind", "V10": "y_wind", "UU": "x_wind", "VV": "y_wind"}


def is_wrf(dataset: xr.Dataset) -> bool:
    return {"west_east", "south_north"} <= set(dataset.dims)


def on_mass_points(headers: Mapping[str, Header]) -> dict[str, Header]:
    """Returns the headers that the variables have once they are moved to the cells' centres (mass points).

    The coordinates of the faces, the corners and the computational grid are dropped. Winds get the standard
    names of components along the grid.
    """
    centred = {}
    for name, header in headers.items():
        if name not in _STAGGERED and not name.endswith(_ON_FACES) and name not in ("CLAT", "CLONG"):
            centred[name] = replace(
                header,
                units=_DEGREES.get(header.units, header.units),
                standard_name=header.standard_name or _WINDS.get(name, ""),
                dimensions=tuple(map(mass_dimension, header.dimensions)),
            )
    return centred


def staggered_dimensions(variable: xr.Variable) -> list[str]:
    return [dimension for dimension in _STAGGERED if dimension in variable.dims]


def mass_dimension(dimension: str) -> str:
    """Returns the dimension of the cells' centres for a staggered one, and any other dimension unchanged."""
    return dimension.removesuffix("_stag") if dimension in _STAGGERED else dimension


def destaggered(variable: xr.Variable, dimension: str) -> xr.Variable:
    """Returns a variable at the cells' centres, as the mean of each cell's two faces along `dimension`."""
    mean = (variable.isel({dimension: slice(1, None)}) + variable.isel({dimension: slice(-1)})) / 2
    return xr.Variable(
        [mass_dimension(dimension) if name == dimension else name for name in mean.dims], mean.data
    )
