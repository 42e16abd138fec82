"""Cuts the grid of a model's `Input` down to the surroundings of the model, before its values are read."""

import math

import numpy as np

from physmle._io.data import Data
from physmle._io.formats.gridded import Gridded
from physmle._io.geo.axes import extents, near
from physmle._io.geo.projection import unwrapped
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading.columns import ColumnReader
from physmle._observations.reading.coordinates import read_coordinates
from physmle._observations.reading.places import in_system_of


def cropped_grid(
    data: Data, coords: list[str], fitted: Measurements, points: Array, most_values: int
) -> Data:
    """Returns gridded data within the bounding box of some points, with a margin of its size all round.

    A table, a curvilinear grid, and a grid with up to `most_values` values are returned whole.

    Args:
        data: The opened file, with its values named.
        coords: Its coordinates.
        fitted: The data whose plane the model uses.
        points: The points of that plane at which the model needs the input.
        most_values: The most values that are kept whole.
    """
    source = data._source
    names = data._roles.values
    if not isinstance(source, Gridded):
        return data
    dimensions = [dimension for name in coords for dimension in source.headers[name].dimensions]
    value_count = len(names) * math.prod(source.sizes[name] for name in source.headers[names[0]].dimensions)
    if not len(coords) == len(dimensions) == len(set(dimensions)) or value_count <= most_values:
        return data

    schema = Schema(coords, units={name: source.headers[name].units for name in coords})
    first_node = dict.fromkeys(dimensions, np.zeros(1, int))
    axes = []
    for index, dimension in enumerate(dimensions):
        line = source.part({name: entry for name, entry in first_node.items() if name != dimension})
        reader = ColumnReader(line.table(coords, []), data._roles)
        coordinates, file_schema = read_coordinates(data, reader, schema, names)
        axes.append(coordinates[:, index])
    in_data_coordinates = fitted.schema.frame.from_plane(points, fitted.coordinates[:1])[:, : len(coords)]
    needed = in_system_of(in_data_coordinates, fitted.schema, file_schema)
    if not np.isfinite(needed).all():
        return data

    is_geographic = file_schema.frame.geographic
    if is_geographic:
        axes[0] = unwrapped(axes[0])
    nodes_per_side = math.prod(map(len, axes)) ** (1 / len(axes))
    kept = {}
    for index, (dimension, axis, side) in enumerate(
        zip(dimensions, axes, extents(needed, is_geographic), strict=True)
    ):
        margin = side + 4 * np.ptp(axis) / min(nodes_per_side, len(axis))
        is_near = near(axis, needed[:, index], margin, is_longitude=is_geographic and index == 0)
        # Where no entry is near, two are enough to tell the user that the input lies elsewhere.
        kept[dimension] = np.flatnonzero(is_near) if is_near.sum() > 1 else np.arange(min(len(axis), 2))
    return Data(source.part(kept), data._roles, data._paths)
