"""Finds the coordinate reference system of a gridded variable, from its CF grid mapping."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from physmle._io.formats.lazy import lazy_variable
from physmle._io.geo.projection import ReferenceSystem, reference_system
from physmle._io.parsing import units
from physmle._numerics.arrays import Array

_DEFINITIONS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
# No projection has a false easting or northing beyond this many metres.
_LARGEST_FALSE_ORIGIN = 6.5e7


def grid_mapping(dataset: xr.Dataset, variable: xr.Variable) -> Mapping[str, Any] | None:
    """Returns the attributes of a variable's grid mapping, or None if it has none.

    The attribute `grid_mapping` is one variable's name, or has the form `crs: x y other: lat lon`. Among
    several, a projection is preferred to longitude and latitude. Arithmetic in xarray drops that attribute,
    so a map without it takes the dataset's grid mapping, if there is just one among the coordinates.
    """
    text = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", "")))
    names: list[Hashable] = [*(re.findall(r"(\S+):", text) or [text.strip()])]
    if not text and variable.ndim > 1:
        names = [name for name in dataset.coords if _DEFINITIONS & set(dataset.variables[name].attrs)]
        names = names if len(names) == 1 else []
    mappings = [dataset.variables[name].attrs for name in names if name in dataset.variables]
    mappings.sort(key=lambda mapping: mapping.get("grid_mapping_name") == "latitude_longitude")
    return _with_false_origin_in_metres(mappings[0], dataset) if mappings else None


def with_degrees(dataset: xr.Dataset) -> xr.Dataset:
    """Returns the dataset with longitudes and latitudes, where only its grid mapping implies them.

    rioxarray calls them x and y, and gives them no unit. A grid with a rotated pole may not have them at all.
    """
    variables = dataset.variables
    described = " ".join(
        f"{name} {variable.attrs.get('standard_name', '')} {variable.attrs.get('units', '')}".lower()
        for name, variable in variables.items()
    )
    if re.search(r"\b(lon|longitude|degrees?_e(ast)?)\b", described.replace("grid_longitude", "")):
        return dataset
    mapping = next(filter(None, (grid_mapping(dataset, variable) for variable in variables.values())), None)
    crs = reference_system(mapping or {})
    if crs is None or not crs.is_geographic:
        return dataset
    x_name = _axis_name(dataset, "grid_longitude", ("rlon", "x"))
    y_name = _axis_name(dataset, "grid_latitude", ("rlat", "y"))
    if x_name is None or y_name is None:
        return dataset
    x = variables[x_name]
    y = variables[y_name]
    if not crs.is_derived:
        if x.attrs.get("units") or np.abs(y.to_numpy()).max() > 90:
            return dataset
        return dataset.assign_coords(
            {
                x_name: (x.dims, x.to_numpy(), x.attrs | {"units": "degrees_east"}),
                y_name: (y.dims, y.to_numpy(), y.attrs | {"units": "degrees_north"}),
            }
        )

    def unrotated(axis: int, unit: str) -> xr.Variable:
        def read(rows: Array, columns: Array) -> Array:
            points = np.stack(np.meshgrid(x.to_numpy()[columns], y.to_numpy()[rows]), axis=-1)
            return ReferenceSystem(crs).reprojected(points.reshape(-1, 2), ReferenceSystem(crs.source_crs))[
                :, axis
            ]

        return lazy_variable({**y.sizes, **x.sizes}, read, {"units": unit})

    return dataset.assign_coords(lon=unrotated(0, "degrees_east"), lat=unrotated(1, "degrees_north"))


def _axis_name(dataset: xr.Dataset, standard_name: str, usual_names: tuple[str, ...]) -> Hashable | None:
    """Returns the name of the coordinate along a dimension that has this standard name or a usual name."""
    for name in dataset.indexes:
        if dataset.variables[name].attrs.get("standard_name") == standard_name or name in usual_names:
            return name
    return None


def _with_false_origin_in_metres(mapping: Mapping[str, Any], dataset: xr.Dataset) -> Mapping[str, Any]:
    """Returns a grid mapping with its definition as WKT, if its false easting and northing are not in metres.

    CF gives those in the unit of the axes, and pyproj takes them as metres. Where they would be impossibly
    large in the unit of the axes, the file's author meant metres too.
    """
    origin = {key: mapping[key] for key in ("false_easting", "false_northing") if np.any(mapping.get(key, 0))}
    if not origin or {"crs_wkt", "spatial_ref"} & set(mapping):
        return mapping
    x_name = _axis_name(dataset, "projection_x_coordinate", ("x", "X", "xc", "easting"))
    metres = units.metres_in(str(dataset.variables[x_name].attrs.get("units", ""))) if x_name else None
    if metres in (None, 1):
        return mapping
    in_metres = {key: metres * float(np.ravel(value)[0]) for key, value in origin.items()}
    crs = reference_system({**mapping, **in_metres})
    if crs is None or max(map(abs, in_metres.values())) > _LARGEST_FALSE_ORIGIN:
        return mapping
    return {**mapping, "crs_wkt": crs.to_wkt()}
