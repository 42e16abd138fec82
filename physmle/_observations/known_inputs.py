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

from physmle._arrays import Array, SparseMatrix
from physmle._errors import InputError, argument, listing
from physmle._io import conventions
from physmle._io.data import Data, open_data
from physmle._io.projection import unwrapped
from physmle._io.table import find
from physmle._observations import extraction
from physmle._observations.coordinates import coordinate_names
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.places import in_system_of
from physmle._observations.sites import selection

# An input with more values than this is cut down to the surroundings of the model.
_KEPT_WHOLE = 2_000_000


@dataclass(frozen=True, eq=False)
class KnownInput:
    """Values at p places and t times. They are interpolated linearly. Beyond them, the nearest holds.

    Attributes:
        label: Its name and its file, for messages.
        points: In the file's own coordinates, shape (p, d).
        grid_shape: If they fill a grid, with the last coordinate changing fastest, its shape; or none.
        times: As the data count them; None if it is steady.
        values: Shape (t, p, components), with NaN for gaps. Vectors lie along the file's own axes.
        own: Says what the file's coordinates mean.
        data: Says what the data's mean, and how they map to the model's plane.
        anchor: One place in the data's coordinates, for the range of their longitudes.
        slack: How far beyond its times it may be read.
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
        """Gives its values at some points of the model's plane, from the time if it has times."""
        weights, _ = self._weights(self.own_coordinates(points))
        rotations = self._rotations(points) if self.values.shape[2] > 1 and self.points.shape[1] > 1 else None

        @lru_cache(maxsize=2)
        def at_step(step: int) -> Array:
            values = weights @ self._without_gaps(self.values[step])
            if rotations is not None:
                values[:, :2] = (rotations @ values[:, :2, None])[..., 0]
            return values

        def at_time(time: float = 0.0) -> Array:
            if self.times is None:
                return at_step(0)
            if not self.times[0] - self.slack <= time <= self.times[-1] + self.slack:
                raise InputError(
                    f"{self.label} covers the times {self.times[0]:g} to {self.times[-1]:g}, as the data "
                    f"count them, and the model needs it at {time:g}"
                )
            position = float(np.interp(time, self.times, np.arange(len(self.times))))
            step = min(int(position), len(self.times) - 2)
            return (step + 1 - position) * at_step(step) + (position - step) * at_step(step + 1)

        return at_time

    def covers(self, points: Array) -> Array:
        """Which points of the model's plane lie among its places, and not in a gap."""
        weights, is_within = self._weights(self.own_coordinates(points))
        has_gap = np.isnan(self.values).any(axis=(0, 2))
        return is_within & (weights @ has_gap.astype(float) <= 0.5)

    def own_coordinates(self, points: Array) -> Array:
        """From the model's plane."""
        given = self.data.frame.from_plane(points, self.anchor)
        own = in_system_of(given[:, : self.points.shape[1]], self.data, self.own)
        if self.own.frame.geographic:
            middle = (self.points[:, 0].min() + self.points[:, 0].max()) / 2
            own[:, 0] = (own[:, 0] - middle + 180) % 360 + middle - 180
        return own

    def _weights(self, own: Array) -> tuple[SparseMatrix, Array]:
        """Of the interpolation to some points, and which of them lie within its places."""
        if not np.isfinite(own).all():
            raise InputError(f"{self.label}: a part of the mesh has no place in the file's projection")
        if len(self.grid_shape):
            return _on_grid([np.unique(axis) for axis in self.points.T], own)
        try:
            triangles = Delaunay(self.points - self.points[0])
        except QhullError:
            raise InputError(f"{self.label}: its places are too few, or all lie on one line") from None
        own = own - self.points[0]
        cells = triangles.find_simplex(own, tol=1e-9)
        maps = triangles.transform[cells]
        shares = (maps[:, :-1] @ (own - maps[:, -1])[..., None])[..., 0]
        shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
        corners = triangles.simplices[cells]
        is_outside = cells < 0
        corners[is_outside] = KDTree(triangles.points).query(own[is_outside])[1][:, None]
        shares[is_outside] = 1 / shares.shape[1]
        starts = shares.shape[1] * np.arange(len(own) + 1)
        shape = (len(own), len(self.points))
        return scipy.sparse.csr_array((shares.ravel(), corners.ravel(), starts), shape), ~is_outside

    def _without_gaps(self, values: Array) -> Array:
        """Each gap takes the nearest value."""
        is_gap = np.isnan(values).any(axis=1)
        if not is_gap.any():
            return values
        filled = values.copy()
        filled[is_gap] = values[~is_gap][KDTree(self.points[~is_gap]).query(self.points[is_gap])[1]]
        return filled

    def _rotations(self, points: Array) -> Array:
        """At each point, from the file's axes to the plane's. In degrees, its y axis points north."""
        step = 1e-6 * max(np.ptp(points, axis=0).max(), np.abs(points).max() / 100)
        origin = self.own_coordinates(points)[:, 0]
        shifts = step * np.eye(points.shape[1])[:2]
        # The file's y axis is at right angles to the gradient of its x.
        across, up = ((self.own_coordinates(points + shift)[:, 0] - origin) for shift in shifts)
        cosine, sine = np.array([across, up]) / np.hypot(across, up)
        return np.array([[cosine, -sine], [sine, cosine]]).transpose(2, 0, 1)


def read_input(
    name: str, path: Path, words: Sequence[str], fitted: Measurements | None, points: Array, dimension: int
) -> tuple[KnownInput, list[str]]:
    """An input, and warnings about it.

    Args:
        name: The model's name for it.
        path: Its file.
        words: Its variables, and selections such as `depth=0`.
        fitted: The data or places whose plane and times it is to follow. With none, it keeps its own.
        points: In that plane, where the model needs it.
        dimension: Of the model's space.
    """
    label = f"the input {name} ({path.name})"
    try:
        found = _measurements(path, words, fitted.schema if fitted else None, dimension)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    known = _tabulated(label, found, fitted or found)
    if fitted is None:
        return replace(known, slack=np.inf), found.notes
    if known.times is not None and not fitted.schema.time:
        raise InputError(
            f"{label} has {len(known.times):,} times, and the data have none; see {argument('time')}"
        )
    if known.times is not None and found.schema.epoch != fitted.schema.epoch:
        raise InputError(f"{label} has dates, and the data's times are numbers")
    is_covered = known.covers(points)
    if not is_covered.any():
        raise InputError(
            f"{label} lies elsewhere than the model; does each file state its projection and units?"
        )
    notes = [f"{label}: {note}" for note in found.notes if "dropped" not in note]
    if not is_covered.all():
        notes.append(
            f"{label} has no value at {np.mean(~is_covered):.1%} of the model's places; the nearest one "
            "holds there"
        )
    return _cropped(known, points), notes


def _measurements(path: Path, words: Sequence[str], timed_as: Schema | None, dimension: int) -> Measurements:
    select = dict(word.split("=", 1) for word in words if "=" in word)
    data = open_data(path, values=[word for word in words if "=" not in word], select=select)
    source = data._source
    coords = coordinate_names(data, dimension)
    if len(coords) > dimension:
        raise InputError(f"it has the coordinates {listing(coords)}, and the model has {dimension}")
    times = [name for name in source.headers if conventions.names_a_time(name) and name not in select]
    names = data._roles.values or conventions.measured_columns(source, [*coords, *times])
    if len(names) != 1 and not data._roles.values:
        raise InputError(f"it has the variables {listing(names)}; name one, as in {path.name}:NAME")
    vectors = [(names[0], names[1])] if len(names) > 1 and len(coords) > 1 else []
    data = data._with_roles(values=names, time=_time_of(data, times, names[0]))
    return extraction.measurements(data, coords, extraction.Observed(names, vectors), timed_as=timed_as)[0]


def _time_of(data: Data, candidates: Sequence[str], variable: str) -> str | None:
    """The column of times; or on a grid, a dimension of time along which the variable varies."""
    headers = data._source.headers
    along = headers[find(data._source, variable)].dimensions
    own = [name for name in candidates if name in along] if along else candidates
    if len(own) > 1:
        raise InputError(f"{listing(own)} could each be its time; keep one column of dates")
    return own[0] if own else None


def _tabulated(label: str, found: Measurements, data: Measurements) -> KnownInput:
    coordinates = found.coordinates.astype(float)
    values = found.values.copy()
    frame = found.schema.frame
    if frame.geographic:
        coordinates[:, 0] = unwrapped(coordinates[:, 0])
    elif frame.turned:
        values[:, :2] = (frame.rotations(found.points) @ values[:, :2, None])[..., 0]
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
            [axis[own] for axis, own in zip(axes, np.unravel_index(cells, shape), strict=True)]
        )
    times, steps = np.unique(0 * found.rows if found.times is None else found.times, return_inverse=True)
    if len(np.unique(steps * len(points) + places)) < len(places):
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
        _meaning(found.schema),
        _meaning(data.schema),
        data.coordinates[:1],
        slack=float(np.diff(times).min() / 2) if len(times) > 1 else 0.0,
    )


def _meaning(schema: Schema) -> Schema:
    """Only what it says of the coordinates."""
    units = {name: unit for name, unit in schema.units.items() if name in schema.coords}
    return Schema(schema.coords, units=units, grid_mapping=schema.grid_mapping, frame=schema.frame)


def _cropped(known: KnownInput, points: Array) -> KnownInput:
    """If it is large, only the part within the points' own extent from them."""
    if known.values.size <= _KEPT_WHOLE:
        return known
    own = known.own_coordinates(points)
    spacing = np.ptp(known.points, axis=0) / len(known.points) ** (1 / own.shape[1])
    margin = np.ptp(own, axis=0) + 4 * spacing
    is_near = ((known.points >= own.min(axis=0) - margin) & (known.points <= own.max(axis=0) + margin)).all(
        axis=1
    )
    kept = known.points[is_near]
    shape = [len(np.unique(axis)) for axis in kept.T] if len(known.grid_shape) else []
    return replace(known, points=kept, grid_shape=shape, values=known.values[:, is_near])


def _on_grid(axes: Sequence[Array], points: Array) -> tuple[SparseMatrix, Array]:
    """The weights of multilinear interpolation, and which points lie within half a cell of the grid."""
    befores = []
    shares = []
    for axis, along in zip(axes, points.T, strict=True):
        befores.append(np.clip(np.searchsorted(axis, along) - 1, 0, len(axis) - 2))
        shares.append((along - axis[befores[-1]]) / np.diff(axis)[befores[-1]])
    is_within = (np.abs(np.array(shares) - 0.5) <= 1 + 1e-9).all(axis=0)
    clipped = np.clip(shares, 0, 1)
    shape = [len(axis) for axis in axes]
    total: Any = 0
    for corner in product((0, 1), repeat=len(axes)):
        steps = np.array(corner)[:, None]
        picks = selection(np.ravel_multi_index(befores + steps, shape), int(np.prod(shape)))
        total = total + scipy.sparse.diags_array(np.where(steps, clipped, 1 - clipped).prod(axis=0)) @ picks
    return total, is_within
