"""Known coefficients of a model that come from files, kept so that they can be read at any place and time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from physmle._io.geo.axes import closed, nearest_turn
from physmle._io.geo.projection import unwrapped
from physmle._io.parsing.conventions import are_mirrored
from physmle._messages.errors import InputError, argument, naming_words_of_input
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading import extraction
from physmle._observations.reading.cropping import cropped_grid
from physmle._observations.reading.input_files import open_input
from physmle._observations.reading.places import in_system_of
from physmle._observations.sites import selection

# An input with more values than this is cut down to the surroundings of the model.
_KEPT_WHOLE = 2_000_000


@dataclass(frozen=True, eq=False)
class KnownInput:
    """A coefficient of a model, read from a file at p places and t times.

    It is interpolated linearly. Beyond its places, the nearest value holds.

    Attributes:
        label: Its name and its file, for messages.
        points: The places in the file's coordinates, shape (p, d).
        grid_shape: The shape of the grid that the places fill, with the last coordinate changing fastest.
            It is empty for scattered places.
        times: The times, counted as those of the data; None if the coefficient is steady.
        values: Shape (t, p, components), with NaN for gaps. Vectors lie along the file's axes.
        own: The units and projection of the file's coordinates.
        data: The units and projection of the data's coordinates, and their map to the model's plane.
        anchor: One place in the data's coordinates, which fixes the range of their longitudes.
        slack: How far before its first time, or after its last, it may be read.
    """

    label: str
    points: Array
    grid_shape: Sequence[int]
    times: Array | None
    values: Array
    own: Schema
    data: Schema
    anchor: Array
    slack: float

    def interpolant(self, points: Array) -> Callable[..., Array]:
        """Returns a function of time that gives the values at some points of the model's plane.

        The values have shape (points, components), with vectors along the plane's axes. A steady input
        ignores the time.
        """
        weights, _ = self._weights(self.file_coordinates(points))
        rotations = self._rotations(points) if self.values.shape[2] > 1 and self.points.shape[1] > 1 else None

        @lru_cache(maxsize=2)
        def values_at_step(step: int) -> Array:
            values = weights @ self._without_gaps(self.values[step])
            if rotations is not None:
                values[:, :2] = (rotations @ values[:, :2, None])[..., 0]
            return values

        def values_at_time(time: float = 0.0) -> Array:
            if self.times is None:
                return values_at_step(0)
            if not self.times[0] - self.slack <= time <= self.times[-1] + self.slack:
                raise InputError(
                    f"{self.label} covers the times {self.times[0]:g} to {self.times[-1]:g}, as the data "
                    f"count them, and the model needs it at {time:g}"
                )
            position = float(np.interp(time, self.times, np.arange(len(self.times))))
            step = min(int(position), len(self.times) - 2)
            return (step + 1 - position) * values_at_step(step) + (position - step) * values_at_step(step + 1)

        return values_at_time

    def covers(self, points: Array) -> Array:
        """Returns a mask of the points of the model's plane that lie among the places, and not in a gap."""
        weights, is_within = self._weights(self.file_coordinates(points))
        has_gap = np.isnan(self.values).any(axis=(0, 2))
        return is_within & (weights @ has_gap.astype(float) <= 0.5)

    def file_coordinates(self, points: Array) -> Array:
        """Converts points of the model's plane to the file's coordinates."""
        data_coordinates = self.data.frame.from_plane(points, self.anchor)
        coordinates = in_system_of(data_coordinates[:, : self.points.shape[1]], self.data, self.own)
        if self.own.frame.geographic:
            coordinates[:, 0] = nearest_turn(coordinates[:, 0], self.points[:, 0])
        return coordinates

    def _weights(self, coordinates: Array) -> tuple[SparseMatrix, Array]:
        """Returns the matrix that interpolates to some file coordinates, and a mask of those not outside.

        Scattered places are interpolated on their Delaunay triangulation.
        """
        if not np.isfinite(coordinates).all():
            raise InputError(f"{self.label}: a part of the mesh has no place in the file's projection")
        if len(self.grid_shape):
            return _on_grid(
                [np.unique(axis) for axis in self.points.T], coordinates, self.own.frame.geographic
            )
        try:
            triangles = Delaunay(self.points - self.points[0])
        except QhullError:
            raise InputError(f"{self.label}: its places are too few, or all lie on one line") from None
        coordinates = coordinates - self.points[0]
        cells = triangles.find_simplex(coordinates, tol=1e-9)
        affine_maps = triangles.transform[cells]
        barycentric = (affine_maps[:, :-1] @ (coordinates - affine_maps[:, -1])[..., None])[..., 0]
        barycentric = np.column_stack([barycentric, 1 - barycentric.sum(axis=1)])
        corners = triangles.simplices[cells]
        is_outside = cells < 0
        corners[is_outside] = KDTree(triangles.points).query(coordinates[is_outside])[1][:, None]
        barycentric[is_outside] = 1 / barycentric.shape[1]
        starts = barycentric.shape[1] * np.arange(len(coordinates) + 1)
        shape = (len(coordinates), len(self.points))
        return scipy.sparse.csr_array((barycentric.ravel(), corners.ravel(), starts), shape), ~is_outside

    def _without_gaps(self, values: Array) -> Array:
        """Returns the values of one time, with each gap filled from the nearest place that has a value."""
        is_gap = np.isnan(values).any(axis=1)
        if not is_gap.any():
            return values
        filled = values.copy()
        filled[is_gap] = values[~is_gap][KDTree(self.points[~is_gap]).query(self.points[is_gap])[1]]
        return filled

    def _rotations(self, points: Array) -> Array:
        """Returns at each point the rotation from the file's axes to the plane's, shape (points, 2, 2).

        The y axis of a file in degrees points north.
        """
        step = 1e-6 * max(np.ptp(points, axis=0).max(), np.abs(points).max() / 100)
        origin = self.file_coordinates(points)[:, 0]
        shifts = step * np.eye(points.shape[1])[:2]
        # The file's y axis is at right angles to the gradient of its x.
        across, up = ((self.file_coordinates(points + shift)[:, 0] - origin) for shift in shifts)
        if self.own.frame.geographic:  # a step may cross the meridian at which the longitudes jump
            across, up = (change - 360 * np.round(change / 360) for change in (across, up))
        cosine, sine = np.array([across, up]) / np.hypot(across, up)
        # If just one of the two has y before x, the axes are mirrored as well.
        sense = -1 if are_mirrored(self.own.coords, self.data.coords) else 1
        return np.array([[cosine, -sense * sine], [sine, sense * cosine]]).transpose(2, 0, 1)


def read_input(
    name: str, path: Path, words: Sequence[str], fitted: Measurements | None, points: Array, dimension: int
) -> tuple[KnownInput, list[str]]:
    """Reads a model's known coefficient from a file. Returns it, and the warnings about it.

    Args:
        name: The model's name for it.
        path: Its file.
        words: The names of its variables, and selections such as `depth=0`.
        fitted: The data or places whose plane and times it is to follow. With None, the file's are used.
        points: The points of that plane at which the model needs it.
        dimension: The number of the model's coordinates.
    """
    label = f"the input {name} ({path.name})"
    try:
        with naming_words_of_input(path.name):
            file_rows = _measurements(path, words, fitted, points, dimension)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    known_input = _tabulated(label, file_rows, fitted or file_rows)
    if fitted is None:
        return replace(known_input, slack=np.inf), file_rows.notes
    if known_input.times is not None and not fitted.schema.time:
        raise InputError(
            f"{label} has {len(known_input.times):,} times, and the data have none; see {argument('time')}"
        )
    is_covered = known_input.covers(points)
    if not is_covered.any():
        raise InputError(
            f"{label} lies elsewhere than the model; does each file state its projection and units?"
        )
    notes = [f"{label}: {note}" for note in file_rows.notes]
    if not is_covered.all():
        notes.append(
            f"{label} has no value at {np.mean(~is_covered):.1%} of the model's places; the nearest one "
            "holds there"
        )
    return _cropped(known_input, points), notes


def _measurements(
    path: Path, words: Sequence[str], fitted: Measurements | None, points: Array, dimension: int
) -> Measurements:
    """Reads an input's file as if it held data. The arguments are those of `read_input`."""
    timed_as = fitted.schema if fitted else None
    data, coords = open_input(path, words, dimension, timed_as.time if timed_as else None)
    names = data._roles.values
    vectors = [(names[0], names[1])] if len(names) > 1 and len(coords) > 1 else []
    if fitted:
        data = cropped_grid(data, coords, fitted, points, _KEPT_WHOLE)
    return extraction.measurements(data, coords, extraction.Observed(names, vectors), timed_as=timed_as)[0]


def _tabulated(label: str, file_rows: Measurements, data: Measurements) -> KnownInput:
    """Arranges the rows of an input's file by time and place, on a grid if they fill enough of one.

    `data` are the rows whose coordinates and plane the model uses.
    """
    if file_rows.schema.frame.geographic:  # a global grid may have both 0° and 360°
        longitude = file_rows.coordinates[:, 0]
        is_repeat = longitude == longitude.min() + 360
        file_rows = file_rows.subset(~is_repeat) if is_repeat.any() else file_rows
    coordinates = file_rows.coordinates.astype(float)
    values = file_rows.values.copy()
    frame = file_rows.schema.frame
    if frame.geographic:
        coordinates[:, 0] = unwrapped(coordinates[:, 0])
    elif frame.turned:
        values[:, :2] = (frame.rotations(file_rows.points) @ values[:, :2, None])[..., 0]
    axes, positions = zip(*(np.unique(axis, return_inverse=True) for axis in coordinates.T), strict=True)
    shape = [len(axis) for axis in axes]
    cells, places = np.unique(np.ravel_multi_index(positions, shape), return_inverse=True)
    # A grid may lack most of its cells, as an ocean's does, but scattered places have an axis each.
    is_grid = min(shape) > 1 and np.prod(shape, dtype=float) <= min(20 * len(cells), len(cells) ** 1.5)
    if is_grid:
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        places = cells[places]
    else:
        points = np.column_stack(
            [axis[indices] for axis, indices in zip(axes, np.unravel_index(cells, shape), strict=True)]
        )
    times, steps = np.unique(
        0 * file_rows.rows if file_rows.times is None else file_rows.times, return_inverse=True
    )
    if not np.diff(np.sort(steps * len(points) + places)).all():
        raise InputError(
            f"{label} has several values at one place and time; choose with FILE:NAME,COLUMN=VALUE"
        )
    table = np.full((len(times), len(points), values.shape[1]), np.nan)
    table[steps, places] = values
    return KnownInput(
        label,
        points,
        shape if is_grid else [],
        times if len(times) > 1 else None,
        table,
        _coordinate_schema(file_rows.schema),
        _coordinate_schema(data.schema),
        data.coordinates[:1],
        slack=float(np.diff(times).min() / 2) if len(times) > 1 else 0.0,
    )


def _coordinate_schema(schema: Schema) -> Schema:
    """Returns a schema with only the names, units, projection and frame of the coordinates."""
    units = {name: unit for name, unit in schema.units.items() if name in schema.coords}
    return Schema(schema.coords, units=units, grid_mapping=schema.grid_mapping, frame=schema.frame)


def _cropped(known_input: KnownInput, points: Array) -> KnownInput:
    """Cuts a large input down to the points' bounding box, with a margin of that box's size all round."""
    if known_input.values.size <= _KEPT_WHOLE:
        return known_input
    coordinates = known_input.file_coordinates(points)
    spacing = np.ptp(known_input.points, axis=0) / len(known_input.points) ** (1 / coordinates.shape[1])
    margin = np.ptp(coordinates, axis=0) + 4 * spacing
    is_near = (
        (known_input.points >= coordinates.min(axis=0) - margin)
        & (known_input.points <= coordinates.max(axis=0) + margin)
    ).all(axis=1)
    kept = known_input.points[is_near]
    shape = [len(np.unique(axis)) for axis in kept.T] if len(known_input.grid_shape) else []
    return replace(known_input, points=kept, grid_shape=shape, values=known_input.values[:, is_near])


def _on_grid(axes: Sequence[Array], points: Array, is_geographic: bool) -> tuple[SparseMatrix, Array]:
    """Returns the matrix of multilinear interpolation, and a mask of the points that the grid covers.

    The grid covers the points up to half a cell beyond its outermost nodes. With `is_geographic`, its first
    axis is longitude, and may circle the globe.
    """
    shape = [len(axis) for axis in axes]
    if is_geographic:
        axes = [closed(axes[0]), *axes[1:]]
        points = np.column_stack([nearest_turn(points[:, 0], axes[0]), points[:, 1:]])
    lower_nodes = []
    fractions = []
    for axis, along in zip(axes, points.T, strict=True):
        lower_nodes.append(np.clip(np.searchsorted(axis, along) - 1, 0, len(axis) - 2))
        fractions.append((along - axis[lower_nodes[-1]]) / np.diff(axis)[lower_nodes[-1]])
    is_within = (np.abs(np.array(fractions) - 0.5) <= 1 + 1e-9).all(axis=0)
    clipped = np.clip(fractions, 0, 1)
    weights: Any = 0
    for corner in product((0, 1), repeat=len(axes)):
        steps = np.array(corner)[:, None]
        corner_selection = selection(
            np.ravel_multi_index(lower_nodes + steps, shape, mode="wrap"), int(np.prod(shape))
        )
        weights = (
            weights
            + scipy.sparse.diags_array(np.where(steps, clipped, 1 - clipped).prod(axis=0)) @ corner_selection
        )
    return weights, is_within
