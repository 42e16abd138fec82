"""Reads points, lines, polygons and outlines from shapefiles, GeoJSON, GeoPackage and Parquet."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from physmle._io.extras import library, reading
from physmle._io.formats.unpacking import CELL_BYTES
from physmle._io.geo.projection import degrees_in_unit
from physmle._io.parsing import conventions
from physmle._io.table import Header, Table, from_frame, plain
from physmle._messages.errors import InputError, argument, listing, unknown
from physmle._numerics.arrays import Array
from physmle._runtime.memory import require_memory

# Until it is checked, a column of Parquet takes about so many bytes for each cell.
_PARQUET_CELL_BYTES = 60
# And a geometry takes so many for each vertex.
_VERTEX_BYTES = 400


def read_features(path: Path, layer: str | None, memory: float) -> Table:
    """Reads a layer of a shapefile, GeoJSON or GeoPackage file as a table.

    Each feature gives a row. `layer` may be None if the file has only one. `memory` is the number of bytes
    that this rank may use.
    """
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
        if not path.suffix.lower().endswith("json"):  # GeoJSON would be parsed twice, and its size tells
            facts = pyogrio.read_info(path, layer=layer or layers[0])
            needed = facts["features"] * (len(facts["fields"]) + 3) * CELL_BYTES
            require_memory(needed, str(path), "keep fewer features or attributes", memory)
        metadata, _, shapes, fields = pyogrio.raw.read(
            path, layer=layer or layers[0], datetime_as_string=True
        )
        attributes = pd.DataFrame(
            dict(zip(metadata["fields"], fields, strict=True)), index=range(len(shapes))
        )
        shapes = shapely.from_wkb(shapes)
        _require_room_for(shapes, path, memory)
        return with_geometry(attributes, shapes, metadata["crs"], str(path))


def read_parquet(path: Path, memory: float) -> Table:
    """Reads a Parquet or GeoParquet file as a table, unless it would take more than `memory` bytes."""
    parquet = library("pyarrow.parquet", "parquet", f"reading {path}")
    with reading(path, "Parquet"):
        footer = parquet.read_metadata(path)
        require_memory(_bytes_to_read(footer), str(path), "keep fewer rows or columns", memory)
        # A text that many rows share is stored once, and is kept so.
        texts = [field.name for field in footer.schema.to_arrow_schema() if "string" in str(field.type)]
        content = parquet.read_table(path, use_threads=False, read_dictionary=texts)
        if b"geo" not in (content.schema.metadata or {}):
            return from_frame(content.to_pandas(use_threads=False), str(path))
        metadata = json.loads(content.schema.metadata[b"geo"])
        name = metadata["primary_column"]
        geometry = metadata["columns"][name]
        shapes = _geometries(content[name].combine_chunks(), geometry.get("encoding", "WKB"), path)
        _require_room_for(shapes, path, memory)
        boxes = [column[0] for column in geometry.get("covering", {}).get("bbox", {}).values()]
        attributes = content.drop_columns(list({name, *boxes})).to_pandas(use_threads=False)
        return with_geometry(attributes, shapes, geometry.get("crs", "OGC:CRS84"), str(path))


def _require_room_for(shapes: Array, path: Path, memory: float) -> None:
    """Raises an InputError if turning some geometries into footprints would take more than `memory` bytes."""
    count = int(library("shapely", "vector", f"reading {path}").get_num_coordinates(shapes).sum())
    advice = "keep fewer features, or simplify them"
    require_memory(count * _VERTEX_BYTES, f"{path}, with {count:,} vertices,", advice, memory)


def _bytes_to_read(footer: Any) -> float:
    """Returns an estimate of the memory that a Parquet file takes as a table, from its footer."""
    groups = [footer.row_group(index) for index in range(footer.num_row_groups)]
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    return sum(_PARQUET_CELL_BYTES * chunk.num_values + 3 * chunk.total_uncompressed_size for chunk in chunks)


def _geometries(column: Any, encoding: str, path: Path) -> Array:
    """Returns a GeoParquet column as shapely geometries. It is WKB, or GeoArrow's nested lists of points."""
    shapely = library("shapely", "vector", f"reading {path}")
    column = getattr(column, "storage", column)
    if encoding.upper() == "WKB":
        return shapely.from_wkb(column.to_numpy(zero_copy_only=False))
    if encoding.upper() not in shapely.GeometryType.__members__:
        raise InputError(f"{path} has geometries in the encoding {encoding}; save them as WKB")
    is_missing = column.is_null().to_numpy(zero_copy_only=False)
    offsets: list[Array] = []
    while hasattr(column, "offsets"):
        offsets.insert(0, column.offsets.to_numpy())
        column = column.values
    axes = [column.field(field.name) for field in column.type if field.name in ("x", "y", "z")]
    points = np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in axes])
    shapes = shapely.from_ragged_array(shapely.GeometryType[encoding.upper()], points, offsets or None)
    shapes[is_missing] = None
    return shapes


def with_geometry(attributes: pd.DataFrame, shapes: Any, reference_system: Any, label: str) -> Table:
    """Returns a table of the coordinates of shapely geometries, beside their attributes.

    Points give a row each. Lines and polygons give one row each, at a point on the shape, and keep the shape
    as WKT in the column "geometry". The coordinate columns are lon and lat, or x and y, and z if there are
    heights.

    Args:
        attributes: One row for each geometry.
        shapes: The array of geometries.
        reference_system: Their coordinate reference system in a form that pyproj takes, or None.
        label: The source's name, for messages.
    """
    shapely = library("shapely", "vector", f"reading {label}")
    parts, feature_of_part = shapely.get_parts(shapes, return_index=True)
    are_footprints = (shapely.get_type_id(parts) != shapely.GeometryType.POINT).any()
    if are_footprints:  # each feature is one measurement, and a point on it stands for its place
        attributes = attributes.assign(geometry=shapely.to_wkt(shapes, rounding_precision=-1))
        parts, feature_of_part = shapely.get_parts(shapely.point_on_surface(shapes), return_index=True)
    has_height = bool(shapely.has_z(parts).any())
    points, part_numbers = shapely.get_coordinates(parts, include_z=has_height, return_index=True)
    rows = feature_of_part[part_numbers]
    if len(lacking := np.setdiff1d(np.arange(len(attributes)), rows)):
        raise InputError(f"{label}, feature {listing(lacking + 1)}: the geometry is missing")

    crs = pyproj.CRS.from_user_input(reference_system) if reference_system else None
    if crs and crs.is_geographic:  # its unit may be the grad
        points[:, :2] *= degrees_in_unit(crs)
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
    axes, kept = _beside_attributes(axes, table)
    headers = {name: Header(units) for name, units in axes.items()} | {
        name: table.headers[name] for name in kept
    }
    mapping = crs.to_cf() if crs and (crs.is_projected or crs.is_geographic) else None
    return replace(
        table,
        headers={name: replace(header, grid_mapping=mapping) for name, header in headers.items()},
        cells=dict(zip(axes, points.T, strict=False)) | {name: table.cells[name] for name in kept},
        rows=rows + 1,
        shapes="geometry" if are_footprints else None,
        geometry_axes=list(axes),
    )


def _beside_attributes(axes: dict[str, str], attributes: Table) -> tuple[dict[str, str], list[str]]:
    """Returns the unit of each axis by a name that no attribute has, and the attributes that are kept.

    Attributes that give the place once more are dropped: a longitude, a latitude, and an x and a y in a
    projection. A lone x or y is a measurement, so the axes are then called easting and northing.
    """
    degrees = ("longitude", "latitude")
    dropped = [
        name
        for name in attributes.headers
        if any(conventions.has_usual_role(attributes, name, role) for role in degrees)
    ]
    namesakes = [name for name in attributes.headers if plain(name) in ("x", "y") and "x" in axes]
    if len(namesakes) > 1:
        dropped += namesakes
    elif namesakes:
        axes = dict(zip(["easting", "northing", "z"], axes.values(), strict=False))
    return axes, [name for name in attributes.headers if name not in dropped and name not in axes]
