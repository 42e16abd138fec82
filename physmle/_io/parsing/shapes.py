"""Reads lines and polygons from a column of well-known text (WKT)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from physmle._io.extras import library
from physmle._io.parsing.labels import column_labels
from physmle._io.table import Header, Table
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class Shapes:
    """The point, lines or polygons of each row of a table, as arrays.

    Attributes:
        dimensions: For each row, 0 for a point or a blank, 1 for lines, and 2 for polygons.
        points: A point on each row's shape, with three coordinates. They are NaN for a blank, and so is a
            height that is not given.
        edges: The segments of the lines and of the polygons' rings, shape (e, 2, 3), row after row.
        edge_counts: How many of the edges each row has.
    """

    dimensions: Array
    points: Array
    edges: Array
    edge_counts: Array


def read_shapes(table: Table, name: str) -> Shapes:
    """Returns the shapes in the table's WKT column `name`."""
    shapely = library("shapely", "vector", f"reading the shapes in {table.label}")
    shapes = _parse_wkt(shapely, table, name)
    dimensions = np.maximum(shapely.get_dimensions(shapes), 0)
    points = np.full((len(shapes), 3), np.nan)
    inner_points, point_rows = shapely.get_coordinates(
        shapely.point_on_surface(shapes), include_z=True, return_index=True
    )
    points[point_rows] = inner_points

    outlines = np.where(dimensions == 1, shapes, shapely.boundary(shapes))  # that of a point is empty
    lines, rows = shapely.get_parts(outlines, return_index=True)
    vertices, line_numbers = shapely.get_coordinates(lines, include_z=True, return_index=True)
    starts = np.flatnonzero(np.diff(line_numbers) == 0)
    edges = np.stack([vertices[starts], vertices[starts + 1]], axis=1)
    counts = np.bincount(rows[line_numbers[starts]], minlength=len(shapes))
    points[dimensions == 1] = edges[(np.cumsum(counts) - counts)[dimensions == 1], 0]
    return Shapes(dimensions, points, edges, counts)


def with_coordinates_of_shapes(table: Table, name: str) -> Table:
    """Returns the table with columns x, y and, if there are heights, z of a point on each row's shape."""
    points = read_shapes(table, name).points
    axes = "xyz" if np.isfinite(points[:, 2]).any() else "xy"
    return replace(
        table,
        headers={axis: Header() for axis in axes} | dict(table.headers),
        cells=dict(zip(axes, points.T, strict=False)) | dict(table.cells),
    )


def vertices_of_ring(table: Table, name: str) -> Table | None:
    """Returns a table of the vertices of a file's only line or polygon; None if it has more, or a hole.

    `name` is the WKT column of that file of features.
    """
    shapely = library("shapely", "vector", f"reading the shapes in {table.label}")
    parts = shapely.get_parts(shapely.from_wkt(table.cells[name]))
    if len(parts) != 1 or shapely.get_num_interior_rings(parts[0]):
        return None
    vertices = shapely.get_coordinates(parts)
    axes = table.geometry_axes[:2]
    headers = {axis: table.headers[axis] for axis in axes}
    cells = dict(zip(axes, vertices.T, strict=True))
    return Table(table.label, headers, cells, np.arange(1, len(vertices) + 1), notes=table.notes)


def _parse_wkt(shapely: Any, table: Table, name: str) -> Array:
    """Returns a WKT column as shapely geometries, with None for a blank.

    Raises an InputError for a shape that is unreadable, empty, invalid, a multipoint or a collection.
    """
    is_blank = column_labels(table, name) == ""
    texts = np.array([str(cell) for cell in table.cells[name]], dtype=object)
    texts[is_blank] = None
    shapes = shapely.from_wkt(texts, on_invalid="ignore")
    if (is_bad := shapely.is_missing(shapes) & ~is_blank).any():
        shown = texts[is_bad][0][:40]
        raise table.fault(is_bad, f"{name} is {shown!r}, and not WKT such as LINESTRING (0 0, 1 1)")
    kinds = shapely.GeometryType
    is_mixed = np.isin(shapely.get_type_id(shapes), [kinds.MULTIPOINT, kinds.GEOMETRYCOLLECTION])
    if (is_bad := is_mixed | shapely.is_empty(shapes)).any():
        raise table.fault(is_bad, f"{name} must be one point, or lines, or polygons")
    if (is_bad := ~is_blank & ~shapely.is_valid(shapes)).any():
        raise table.fault(is_bad, f"{name} is no valid shape: {shapely.is_valid_reason(shapes[is_bad][0])}")
    return shapes
