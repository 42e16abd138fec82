"""Measurements over lines, areas and periods, and the quadrature that writes each as a sum over points."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse

from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.sites import Sites

MEASURES = ("average", "integral", "difference")
# A period is cut into so many pieces, unless the model has steps of its own.
PIECES_IN_TIME = 16
_MOST_POINTS = 20_000_000
# To bound the memory, polygons are swept in bands of about so many crossings and points.
_BAND_POINTS = 200_000


@dataclass(frozen=True)
class Resolution:
    """The spacing of a quadrature's points in space and in time.

    Attributes:
        spacing: The greatest distance between neighbouring points on a line. In an area the points are
            about twice as far apart.
        steps: The sorted times to which the model steps, and between which it is linear; None if it has none.
    """

    spacing: float
    steps: Array | None = None


@dataclass(frozen=True)
class Footprints:
    """The point, line or area, and the period, that each of m rows of a table covers.

    A row's own point and time, which is the start of its period, are not held here. The methods take them as
    `sites` or `points`. A difference has one edge, and is the value at the row's point minus the value at the
    end of that edge.

    Attributes:
        dimensions: For each row, 0 if it is a point, 1 if a line or a difference, and 2 if an area.
        measures: Whether each row is an average, an integral or a difference, as an index in `MEASURES`.
        edges: The segments of all lines and of all areas' borders, shape (e, 2, d), row after row.
        edge_counts: The number of edges of each row.
        until: The end of each row's period, or NaN for an instant.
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
        """Returns these rows followed by those of `other`."""
        return Footprints(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @classmethod
    def of_points(cls, count: int, dimension: int) -> "Footprints":
        """Returns the footprints of `count` rows that each cover one point at one instant."""
        zeros = np.zeros(count, int)
        return cls(zeros, zeros, np.zeros((0, 2, dimension)), zeros, np.full(count, np.nan))

    @property
    def has_periods(self) -> bool:
        return not np.isnan(self.until).all()

    @property
    def vertices(self) -> Array:
        """Both ends of every edge, shape (2 e, d)."""
        return self.edges.reshape(-1, self.edges.shape[2])

    def with_vertices(self, vertices: Array) -> "Footprints":
        """Returns the same footprints with new coordinates for their `vertices`."""
        return replace(self, edges=vertices.reshape(len(self.edges), 2, vertices.shape[1]))

    def expand(self, sites: Sites, resolution: Resolution) -> tuple[Sites, SparseMatrix]:
        """Builds the quadrature over the footprints, given the site of each of the m rows.

        Returns the quadrature's q distinct sites, and their weights as a matrix of shape (m, q).
        """
        point_rows, points, weights = self._in_space(sites.points, resolution.spacing)
        times = None
        if sites.times is not None:
            time_counts, all_times, time_weights = self._in_time(sites.times, resolution.steps)
            counts = time_counts[point_rows]
            _require_within_limit(counts.sum())
            time_index = np.repeat(
                (np.cumsum(time_counts) - time_counts)[point_rows], counts
            ) + _ranks_within(counts)
            times = all_times[time_index]
            weights = np.repeat(weights, counts) * time_weights[time_index]
            points = np.repeat(points, counts, axis=0)
            point_rows = np.repeat(point_rows, counts)
        distinct, site_index = replace(sites[point_rows], points=points, times=times).distinct()
        return distinct, scipy.sparse.csr_array(
            (weights, (point_rows, site_index)), (len(sites), len(distinct))
        )

    def moments(self, sites: Sites) -> Array:
        """Returns what each row would measure of the constant 1 and of each coordinate, shape (m, 1 + d)."""
        point_rows, points, weights = self._in_space(sites.points, np.inf)
        summing = scipy.sparse.csr_array(
            (weights, (point_rows, np.arange(len(point_rows)))), (len(sites), len(point_rows))
        )
        moments = summing @ np.column_stack([np.ones(len(points)), points])
        if sites.times is not None:
            is_time_integral = (self.measures == MEASURES.index("integral")) & ~np.isnan(self.until)
            moments[is_time_integral] *= (self.until - sites.times)[is_time_integral, None]
        return moments

    def covering(self, points: Array) -> Array:
        """Returns a thinned set of points that spreads over every row's point, line or area.

        `points` holds the point of each row. The result has one point for each occupied cell of a grid, which
        is finer for more rows, and also the outermost points along each axis.
        """
        pool = np.vstack([points, self.vertices])
        extent = np.ptp(pool, axis=0).max() or 1.0
        spacing = extent / np.clip(len(points) ** (1 / points.shape[1]), 10, 300)
        pool = np.vstack([pool, self._in_space(points, spacing / 2)[1]])
        cells = np.floor(pool / spacing)
        cells = (cells - cells.min(axis=0)).astype(int)
        one_per_cell = np.unique(np.ravel_multi_index(cells.T, cells.max(axis=0) + 1), return_index=True)[1]
        kept = np.concatenate([one_per_cell, pool.argmin(axis=0), pool.argmax(axis=0)])
        return np.unique(pool[kept], axis=0)

    def _in_space(self, points: Array, spacing: float) -> tuple[Array, Array, Array]:
        """Builds the quadrature in space. Returns the row, the coordinates and the weight of each point."""
        edge_rows = np.repeat(np.arange(len(points)), self.edge_counts)
        is_difference = self.measures == MEASURES.index("difference")
        rows_with_point = np.flatnonzero((self.dimensions == 0) | is_difference)
        parts = [(rows_with_point, points[rows_with_point], np.ones(len(rows_with_point)))]
        is_difference_edge = is_difference[edge_rows]
        parts.append(
            (
                edge_rows[is_difference_edge],
                self.edges[is_difference_edge, 1],
                -np.ones(is_difference_edge.sum()),
            )
        )
        on_lines = (self.dimensions == 1)[edge_rows] & ~is_difference_edge
        segments, on_segments, lengths = _midpoints(self.edges[on_lines], spacing)
        parts.append((edge_rows[on_lines][segments], on_segments, lengths))
        if (is_area := self.dimensions == 2).any():
            borders = self.edges[is_area[edge_rows]]
            edge_counts = self.edge_counts[is_area]
            _require_room_for_polygons(borders, edge_counts, 2 * spacing, len(lengths))
            polygons, within, areas = _in_polygons(borders, edge_counts, 2 * spacing)
            parts.append((np.flatnonzero(is_area)[polygons], within, areas))
        point_rows, places, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
        _require_within_limit(len(point_rows))
        is_average = self.measures[point_rows] == MEASURES.index("average")
        weights[is_average] /= np.bincount(point_rows, weights)[point_rows[is_average]]
        return point_rows, places, weights

    def _in_time(self, times: Array, steps: Array | None) -> tuple[Array, Array, Array]:
        """Builds the quadrature in time, given the start of each row's period.

        Returns the number of times in each row, and then all those times and their weights, row after row.
        """
        periods = np.column_stack([times, np.where(np.isnan(self.until), times, self.until)])
        distinct_periods, period_index = np.unique(periods, axis=0, return_inverse=True)
        if steps is not None:
            _require_within_limit(np.diff(np.searchsorted(steps, periods)).sum())
        rules = [_over_period(start, end, steps) for start, end in distinct_periods]
        sizes = np.array([len(rule_times) for rule_times, _ in rules])
        counts = sizes[period_index.ravel()]
        time_index = np.repeat((np.cumsum(sizes) - sizes)[period_index.ravel()], counts) + _ranks_within(
            counts
        )
        all_times, weights = (np.concatenate(part)[time_index] for part in zip(*rules, strict=True))
        is_time_integral = (self.measures == MEASURES.index("integral")) & ~np.isnan(self.until)
        return (
            counts,
            all_times,
            weights * np.repeat(np.where(is_time_integral, self.until - times, 1), counts),
        )


def _over_period(start: float, end: float, steps: Array | None) -> tuple[Array, Array]:
    """Returns the times and the weights that give an average from `start` to `end`.

    It is the trapezoid rule on the model's steps, or the midpoint rule if there are none.
    """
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
    """Cuts segments of shape (e, 2, d) into equal pieces that are no longer than `spacing`.

    Returns for each piece the index of its segment, its midpoint and its length.
    """
    spans = segments[:, 1] - segments[:, 0]
    lengths = np.linalg.norm(spans, axis=1)
    counts = np.maximum(np.ceil(lengths / spacing - 1e-9), 1)
    _require_within_limit(counts.sum())
    counts = counts.astype(int)
    segment_index = np.repeat(np.arange(len(segments)), counts)
    shares = (_ranks_within(counts) + 0.5) / counts[segment_index]
    return (
        segment_index,
        segments[segment_index, 0] + shares[:, None] * spans[segment_index],
        (lengths / counts)[segment_index],
    )


def _in_polygons(edges: Array, edge_counts: Array, spacing: float) -> tuple[Array, Array, Array]:
    """Builds a quadrature over each of some polygons, which is exact for linear functions.

    The edges come polygon after polygon, and form closed rings, which may bound holes. Each line of
    `_sweep_lines` is integrated by the midpoint rule. The points within each cell of a grid of that spacing
    are then merged into their centre of mass.

    Returns:
        For each point: the index of its polygon, its coordinates, and its weight. The weights of a polygon
        add up to its area.
    """
    corners, sides = _bounding_boxes(edges, edge_counts)
    cell_counts = sides // spacing + 2
    first_cells = np.cumsum(cell_counts.prod(axis=1)) - cell_counts.prod(axis=1)
    line_polygons, levels, widths, crossed_lines = _sweep_lines(edges, edge_counts, spacing)
    entering, leaving = (np.bincount(ends, minlength=len(levels) + 1) for ends in crossed_lines.T)
    line_sizes = np.cumsum(entering - leaving)[:-1] + 2 * sides[line_polygons, 0] / spacing
    band_starts = np.flatnonzero(np.diff(np.cumsum(line_sizes) // _BAND_POINTS)) + 1

    merged = []
    point_count = 0
    for start, stop in pairwise([0, *band_starts, len(levels)]):
        first_lines, end_lines = np.clip(crossed_lines, start, stop).T
        counts = end_lines - first_lines
        crossed = edges[np.repeat(np.arange(len(edges)), counts)]
        lines = np.repeat(first_lines, counts) + _ranks_within(counts)
        shares = (levels[lines] - crossed[:, 0, 1]) / (crossed[:, 1, 1] - crossed[:, 0, 1])
        crossings = crossed[:, 0] + shares[:, None] * (crossed[:, 1] - crossed[:, 0])
        order = np.lexsort((crossings[:, 0], lines))  # along a line, they enter and leave in turn
        chords, points, lengths = _midpoints(crossings[order].reshape(-1, 2, 2), spacing / 2)
        point_lines = lines[order][::2][chords]
        areas = lengths * widths[point_lines]
        polygons = line_polygons[point_lines]
        columns, rows = np.maximum((points - corners[polygons]) // spacing, 0).T
        cells = first_cells[polygons] + columns * cell_counts[polygons, 1] + rows
        moments = areas[:, None] * np.column_stack([np.ones(len(points)), points])
        merged.append(_summed_by_cell(cells[areas > 0], moments[areas > 0]))
        point_count += len(merged[-1][0])
        _require_within_limit(point_count)
    cells, moments = _summed_by_cell(*map(np.concatenate, zip(*merged, strict=True)))
    return np.searchsorted(first_cells, cells, "right") - 1, moments[:, 1:] / moments[:, :1], moments[:, 0]


def _sweep_lines(edges: Array, edge_counts: Array, spacing: float) -> tuple[Array, Array, Array, Array]:
    """Lays horizontal lines across each of some polygons.

    Cuts through the vertices, and more cuts at most `spacing` apart, divide a polygon into strips. Each strip
    has the two lines of the Gauss rule in y.

    Returns:
        The polygon, the y and the weight of each line, polygon after polygon and from the bottom up; and for
        each edge the range of the lines that cross it, shape (e, 2).
    """
    # Complex numbers sort by their real part first, and far quicker than rows do.
    edge_polygons = np.repeat(np.arange(len(edge_counts)), edge_counts)
    cuts, edge_cuts = np.unique(edge_polygons[:, None] + 1j * edges[:, :, 1], return_inverse=True)
    lower_cuts = np.flatnonzero(np.diff(cuts.real) == 0)
    slabs = np.column_stack([cuts.imag[lower_cuts], cuts.imag[lower_cuts + 1]])[:, :, None]
    slab_index, middles, thicknesses = _midpoints(slabs, spacing)
    levels = (middles + thicknesses[:, None] * np.array([-1, 1]) / np.sqrt(12)).ravel()
    line_cuts = np.repeat(lower_cuts[slab_index], 2)
    crossed_lines = np.searchsorted(line_cuts, np.sort(edge_cuts.reshape(-1, 2), axis=1))
    return cuts.real[line_cuts].astype(int), levels, np.repeat(thicknesses / 2, 2), crossed_lines


def _bounding_boxes(edges: Array, edge_counts: Array) -> tuple[Array, Array]:
    """Returns the lower corner and the sides of each polygon's bounding box."""
    starts = np.cumsum(edge_counts) - edge_counts
    corners = np.minimum.reduceat(edges[:, 0], starts)
    return corners, np.maximum.reduceat(edges[:, 0], starts) - corners


def _summed_by_cell(cells: Array, moments: Array) -> tuple[Array, Array]:
    """Returns the distinct cell numbers in ascending order, and the sum of the rows of `moments` in each."""
    distinct, index = np.unique(cells, return_inverse=True)
    return distinct, np.column_stack([np.bincount(index, column, len(distinct)) for column in moments.T])


def _require_room_for_polygons(edges: Array, edge_counts: Array, spacing: float, other_points: int) -> None:
    """Refuses polygons whose areas show, before any is filled, that they need too many points in all."""
    _, sides = _bounding_boxes(edges, edge_counts)
    if other_points + sides.prod(axis=1).sum() / spacing**2 > _MOST_POINTS:
        _, _, areas = _in_polygons(edges, edge_counts, np.inf)
        _require_within_limit(other_points + areas.sum() / spacing**2)


def _ranks_within(counts: Array) -> Array:
    """Concatenates 0, 1, ..., count - 1 for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _require_within_limit(count: float) -> None:
    """Refuses a quadrature of more than `_MOST_POINTS` points."""
    if count > _MOST_POINTS:
        raise InputError(
            f"the lines, areas and periods need {count:,.0f} points of quadrature, and the limit is "
            f"{_MOST_POINTS:,}; are they in the data's units? A larger {argument('cell_size')} needs fewer"
        )
