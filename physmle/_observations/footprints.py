"""Measurements that are not values at points, and the quadrature that turns each into a sum of those."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix
from physmle._errors import InputError, argument
from physmle._observations.sites import Sites

MEASURES = ("average", "integral", "difference")
# A period is cut into so many pieces, unless the model has steps of its own.
PIECES_IN_TIME = 16
_MOST_POINTS = 20_000_000


@dataclass(frozen=True)
class Resolution:
    """How fine a quadrature is.

    Attributes:
        spacing: Between its points along a line. Those in an area are twice as far apart.
        steps: The times between which the model is linear in time, if it has such.
    """

    spacing: float
    steps: Array | None = None


@dataclass(frozen=True)
class Footprints:
    """What each of m rows covers.

    Attributes:
        dimensions: 0 for a point, 1 for a line or the two places of a difference, and 2 for an area.
        measures: An index in `MEASURES`.
        edges: The segments of all lines and of all areas' borders, shape (e, 2, d), row after row.
        edge_counts: How many of them each row has.
        until: The end of its period, or NaN.
    """

    dimensions: Array
    measures: Array
    edges: Array
    edge_counts: Array
    until: Array

    def __getitem__(self, index: Array) -> "Footprints":
        starts = np.cumsum(self.edge_counts) - self.edge_counts
        counts = self.edge_counts[index]
        edges = self.edges[np.repeat(starts[index], counts) + _ranks_within(counts)]
        return Footprints(self.dimensions[index], self.measures[index], edges, counts, self.until[index])

    def __add__(self, other: "Footprints") -> "Footprints":
        return Footprints(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @classmethod
    def of_points(cls, count: int, dimension: int) -> "Footprints":
        zeros = np.zeros(count, int)
        return cls(zeros, zeros, np.zeros((0, 2, dimension)), zeros, np.full(count, np.nan))

    @property
    def has_periods(self) -> bool:
        return not np.isnan(self.until).all()

    @property
    def vertices(self) -> Array:
        return self.edges.reshape(-1, self.edges.shape[2])

    def with_vertices(self, vertices: Array) -> "Footprints":
        """The same shapes in other coordinates."""
        return replace(self, edges=vertices.reshape(len(self.edges), 2, vertices.shape[1]))

    def expand(self, sites: Sites, resolution: Resolution) -> tuple[Sites, SparseMatrix]:
        """The distinct points of the quadrature, and its weights, with a row for each of the sites."""
        owners, points, weights = self._in_space(sites.points, resolution.spacing)
        times = None
        if sites.times is not None:
            time_counts, all_times, time_weights = self._in_time(sites.times, resolution.steps)
            counts = time_counts[owners]
            _require_few(counts.sum())
            picks = np.repeat((np.cumsum(time_counts) - time_counts)[owners], counts) + _ranks_within(counts)
            times = all_times[picks]
            weights = np.repeat(weights, counts) * time_weights[picks]
            points = np.repeat(points, counts, axis=0)
            owners = np.repeat(owners, counts)
        distinct, index = replace(sites[owners], points=points, times=times).distinct()
        return distinct, scipy.sparse.csr_array((weights, (owners, index)), (len(sites), len(distinct)))

    def moments(self, sites: Sites) -> Array:
        """What each row would measure of the constant 1, and of each coordinate."""
        owners, points, weights = self._in_space(sites.points, np.inf)
        summing = scipy.sparse.csr_array(
            (weights, (owners, np.arange(len(owners)))), (len(sites), len(owners))
        )
        moments = summing @ np.column_stack([np.ones(len(points)), points])
        if sites.times is not None:
            is_total = (self.measures == MEASURES.index("integral")) & ~np.isnan(self.until)
            moments[is_total] *= (self.until - sites.times)[is_total, None]
        return moments

    def covering(self, points: Array) -> Array:
        """About one point for each row, spread over all that the rows cover, and out to its extremes."""
        pool = np.vstack([points, self.vertices])
        extent = np.ptp(pool, axis=0).max() or 1.0
        spacing = extent / np.clip(len(points) ** (1 / points.shape[1]), 10, 300)
        pool = np.vstack([pool, self._in_space(points, spacing / 2)[1]])
        first = np.unique(np.floor(pool / spacing), axis=0, return_index=True)[1]
        return np.unique(pool[np.concatenate([first, pool.argmin(axis=0), pool.argmax(axis=0)])], axis=0)

    def _in_space(self, points: Array, spacing: float) -> tuple[Array, Array, Array]:
        """The row of each quadrature point, its coordinates, and its weight."""
        edge_owners = np.repeat(np.arange(len(points)), self.edge_counts)
        is_difference = self.measures == MEASURES.index("difference")
        single = np.flatnonzero((self.dimensions == 0) | is_difference)
        parts = [(single, points[single], np.ones(len(single)))]
        subtracted = is_difference[edge_owners]
        parts.append((edge_owners[subtracted], self.edges[subtracted, 1], -np.ones(subtracted.sum())))
        on_lines = (self.dimensions == 1)[edge_owners] & ~subtracted
        segments, on_segments, lengths = _midpoints(self.edges[on_lines], spacing)
        parts.append((edge_owners[on_lines][segments], on_segments, lengths))
        ends = np.cumsum(self.edge_counts)
        for row in np.flatnonzero(self.dimensions == 2):
            within, areas = _in_polygon(
                self.edges[ends[row] - self.edge_counts[row] : ends[row]], 2 * spacing
            )
            parts.append((np.full(len(areas), row), within, areas))
        owners, places, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
        is_average = self.measures[owners] == MEASURES.index("average")
        weights[is_average] /= np.bincount(owners, weights)[owners[is_average]]
        return owners, places, weights

    def _in_time(self, times: Array, steps: Array | None) -> tuple[Array, Array, Array]:
        """How many times each row has, and those times and their weights, row after row."""
        periods = np.column_stack([times, np.where(np.isnan(self.until), times, self.until)])
        distinct, index = np.unique(periods, axis=0, return_inverse=True)
        rules = [_over_period(start, end, steps) for start, end in distinct]
        sizes = np.array([len(own) for own, _ in rules])
        counts = sizes[index.ravel()]
        picks = np.repeat((np.cumsum(sizes) - sizes)[index.ravel()], counts) + _ranks_within(counts)
        all_times, weights = (np.concatenate(part)[picks] for part in zip(*rules, strict=True))
        is_total = (self.measures == MEASURES.index("integral")) & ~np.isnan(self.until)
        return counts, all_times, weights * np.repeat(np.where(is_total, self.until - times, 1), counts)


def _over_period(start: float, end: float, steps: Array | None) -> tuple[Array, Array]:
    """The times and the weights of an average: by the trapezoid rule on the steps, or else by midpoints."""
    if start == end:
        return np.array([start]), np.ones(1)
    if steps is None:
        shares = (np.arange(PIECES_IN_TIME) + 0.5) / PIECES_IN_TIME
        return start + (end - start) * shares, np.full(PIECES_IN_TIME, 1 / PIECES_IN_TIME)
    within = steps[np.searchsorted(steps, start, "right") : np.searchsorted(steps, end)]
    times = np.concatenate([[start], within, [end]])
    halves = np.diff(times) / (end - start) / 2
    return times, np.append(halves, 0) + np.append(0, halves)


def _midpoints(segments: Array, spacing: float) -> tuple[Array, Array, Array]:
    """Cuts segments into pieces. It gives each piece's segment, its middle, and its length."""
    spans = segments[:, 1] - segments[:, 0]
    lengths = np.linalg.norm(spans, axis=1)
    counts = np.maximum(np.ceil(lengths / spacing - 1e-9), 1)
    _require_few(counts.sum())
    counts = counts.astype(int)
    owners = np.repeat(np.arange(len(segments)), counts)
    shares = (_ranks_within(counts) + 0.5) / counts[owners]
    return owners, segments[owners, 0] + shares[:, None] * spans[owners], (lengths / counts)[owners]


def _in_polygon(edges: Array, spacing: float) -> tuple[Array, Array]:
    """Points and their areas, within some closed rings. It is exact for a linear function.

    The heights of the vertices cut the polygon into trapezoids, and each strip of those gets two Gauss
    lines. The points on them are then merged, cell by cell of a grid, into their centres of mass.
    """
    heights = np.unique(edges[:, :, 1])
    slabs = np.column_stack([heights[:-1], heights[1:]])[:, :, None]
    _, middles, thicknesses = _midpoints(slabs, spacing)
    levels = (middles + thicknesses[:, None] * np.array([-1, 1]) / np.sqrt(12)).ravel()
    low, high = np.sort(edges[:, :, 1], axis=1).T
    first = np.searchsorted(levels, low)
    counts = np.searchsorted(levels, high) - first
    crossed = edges[np.repeat(np.arange(len(edges)), counts)]
    lines = np.repeat(first, counts) + _ranks_within(counts)
    shares = (levels[lines] - crossed[:, 0, 1]) / (crossed[:, 1, 1] - crossed[:, 0, 1])
    crossings = crossed[:, 0] + shares[:, None] * (crossed[:, 1] - crossed[:, 0])
    order = np.lexsort((crossings[:, 0], lines))  # along a line, they enter and leave in turn
    chords, points, lengths = _midpoints(crossings[order].reshape(-1, 2, 2), spacing / 2)
    areas = lengths * np.repeat(thicknesses / 2, 2)[lines[order][::2]][chords]
    points = points[areas > 0]
    areas = areas[areas > 0]
    cells = np.unique((points - edges.min(axis=(0, 1))) // spacing, axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(cells, areas)
    return np.column_stack([np.bincount(cells, areas * axis) / totals for axis in points.T]), totals


def _ranks_within(counts: Array) -> Array:
    """0, 1, ..., count - 1, for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _require_few(count: float) -> None:
    if count > _MOST_POINTS:
        raise InputError(
            f"the lines, areas and periods need {count:,.0f} points of quadrature, and the limit is "
            f"{_MOST_POINTS:,}; are they in the data's units? A larger {argument('cell_size')} needs fewer"
        )
