"""Reads points, lines, polygons and outlines from shapefiles, GeoJSON, GeoPackage and Parquet."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from physmle._errors import InputError, argument, listing, unknown
from physmle._io import conventions
from physmle._io.extras import library, reading
from physmle._io.table import Header, Table, from_frame


def read_features(path: Path, layer: str | None) -> Table:
    """A row for each feature, or for each vertex if there is one line or ring alone."""
    pyogrio = library("pyogrio", "vector", f"reading {path}")
    shapely = library("shapely", "vector", f"reading {path}")
    with reading(path, "shapefile or GeoJSON"):
        layers = [name for name, geometry in pyogrio.list_layers(path) if geometry]
        if layer is None and len(layers) > 1:
            raise InputError(
                f"{path} has the layers {listing(layers)}; add {argument('select', {'layer': ...})}"
            )
        if layer is not None and layer not in layers:
            raise unknown(f"layer in {path} named", layer, layers)
        facts, _, shapes, fields = pyogrio.raw.read(path, layer=layer or layers[0], datetime_as_string=True)
        attributes = pd.DataFrame(dict(zip(facts["fields"], fields, strict=True)), index=range(len(shapes)))
        return with_geometry(attributes, shapely.from_wkb(shapes), facts["crs"], str(path))


def read_parquet(path: Path) -> Table:
    """GeoParquet too."""
    parquet = library("pyarrow.parquet", "parquet", f"reading {path}")
    with reading(path, "Parquet"):
        content = parquet.read_table(path, use_threads=False)
        frame = content.to_pandas(use_threads=False)
        if b"geo" not in (content.schema.metadata or {}):
            return from_frame(frame, str(path))
        shapely = library("shapely", "vector", f"reading {path}")
        facts = json.loads(content.schema.metadata[b"geo"])
        name = facts["primary_column"]
        shapes = shapely.from_wkb(frame.pop(name).to_numpy())
        return with_geometry(frame, shapes, facts["columns"][name].get("crs", "OGC:CRS84"), str(path))


def with_geometry(attributes: pd.DataFrame, shapes: Any, reference_system: Any, label: str) -> Table:
    """A table of the shapes' coordinates and their attributes. Attributes that are coordinates give way."""
    shapely = library("shapely", "vector", f"reading {label}")
    parts, owners = shapely.get_parts(shapes, return_index=True)
    is_outline = (shapely.get_type_id(parts) != shapely.GeometryType.POINT).any()
    are_footprints = is_outline and (len(parts) > 1 or bool(shapely.get_num_interior_rings(parts[0])))
    if are_footprints:  # each feature is one measurement, and a point on it stands for its place
        attributes = attributes.assign(geometry=shapely.to_wkt(shapes, rounding_precision=-1))
        parts, owners = shapely.get_parts(shapely.point_on_surface(shapes), return_index=True)
        is_outline = False
    has_height = bool(shapely.has_z(parts).any()) and not is_outline
    points, part_numbers = shapely.get_coordinates(parts, include_z=has_height, return_index=True)
    rows = owners[part_numbers]
    if len(lacking := np.setdiff1d(np.arange(len(attributes)), rows)):
        raise InputError(f"{label}, feature {listing(lacking + 1)}: the geometry is missing")

    crs = pyproj.CRS.from_user_input(reference_system) if reference_system else None
    if crs and crs.is_geographic and np.abs(points[:, 1]).max(initial=0) > 90:
        crs = None  # GeoJSON calls any coordinates degrees
    unit = crs.axis_info[0].unit_name.replace("metre", "m") if crs else ""
    axes = (
        {"lon": "degrees_east", "lat": "degrees_north"}
        if crs and crs.is_geographic
        else {"x": unit, "y": unit}
    )
    if has_height and np.nan_to_num(points[:, 2]).any():
        axes["z"] = "m" if "lon" in axes else unit

    table = from_frame(attributes.iloc[rows], label)
    roles = ["x", "y", "longitude", "latitude"]
    kept = [
        name
        for name in table.headers
        if name not in axes and not any(conventions.has_usual_role(table, name, role) for role in roles)
    ]
    headers = {name: Header(units) for name, units in axes.items()} | {
        name: table.headers[name] for name in kept
    }
    mapping = crs.to_cf() if crs and crs.is_projected else None
    return replace(
        table,
        headers={name: replace(header, grid_mapping=mapping) for name, header in headers.items()},
        cells=dict(zip(axes, points.T, strict=False)) | {name: table.cells[name] for name in kept},
        rows=np.arange(1, len(rows) + 1) if is_outline else rows + 1,
        shapes="geometry" if are_footprints else None,
    )
