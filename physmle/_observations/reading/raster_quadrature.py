"""A quadrature over lines, areas, differences and periods that is fine enough for the cells of a raster."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._io.raster import Raster
from physmle._messages.errors import listing
from physmle._numerics.arrays import Array
from physmle._observations.footprints import MEASURES, Footprints, Resolution
from physmle._observations.measurements import Measurements
from physmle._observations.sites import Sites

# A line or an area gets about so many quadrature points at least, and at most.
_FEWEST_POINTS = 64
_MOST_POINTS = 250_000
# To bound the memory, rows are taken in batches of about so many points.
_BATCH_POINTS = 500_000


@dataclass(frozen=True)
class Batch:
    """The q quadrature points of some rows.

    Attributes:
        rows: The index of the row that each point belongs to, shape (q,).
        coordinates: In the coordinates of the data, shape (q, d).
        weights: Those of a row sum to 1 for an average, to 0 for a difference, and for an integral to its
            length or area in the model's plane, times the duration of its period if it has one.
    """

    rows: Array
    coordinates: Array
    weights: Array


class RasterQuadrature:
    """The quadrature of each row that is not a value at one point and time, by that row's own measure.

    A line gets two points for each cell of the finest raster, and an area one. Small footprints get more.

    Args:
        data: Rows that have footprints.
        rasters: The rasters that the integrand depends on.

    Attributes:
        is_extended: For each row, whether it has a quadrature.
        skips_cells: For each row, whether it is so large that it gets fewer points than it covers cells.
    """

    def __init__(self, data: Measurements, rasters: Sequence[Raster]) -> None:
        footprints = data.plane_footprints
        assert footprints is not None
        count = len(data.rows)
        self._data = data
        self._footprints = footprints
        self._sites = Sites(data.points, np.full(count, ""), None, data.rows, None)
        self.is_extended = (footprints.dimensions > 0) | ~np.isnan(footprints.until)
        self.skips_cells = np.zeros(count, bool)
        self._spacings = np.full(count, np.inf)
        self._point_counts = np.full(count, 2.0)

        is_swept = (footprints.dimensions > 0) & (footprints.measures != MEASURES.index("difference"))
        if is_swept.any():
            probes = data.covered_points
            cell_size = min(_cell_size(raster, data, probes) for raster in rasters)
            self._choose_spacings(np.flatnonzero(is_swept), cell_size)

    def batches(self) -> Iterator[Batch]:
        """Yields the points of all extended rows. Each row lies wholly in one batch."""
        frame = self._data.schema.frame
        time_factors = _time_factors(self._footprints, self._data.times)
        for spacing in np.unique(self._spacings[self.is_extended]):
            alike = np.flatnonzero(self.is_extended & (self._spacings == spacing))
            batch_numbers = np.cumsum(self._point_counts[alike]) // _BATCH_POINTS
            for rows in np.split(alike, np.flatnonzero(np.diff(batch_numbers)) + 1):
                sites, operator = self._footprints[rows].expand(self._sites[rows], Resolution(spacing))
                point_rows = np.repeat(rows, np.diff(operator.indptr))
                coordinates = frame.from_plane(sites.points[operator.indices], self._data.coordinates)
                yield Batch(point_rows, coordinates, operator.data * time_factors[point_rows])

    def sampling_notes(self, term: str, is_used: Array) -> list[str]:
        """Returns a warning if any row in a mask gets fewer points than it covers cells."""
        is_sampled = self.skips_cells & is_used
        text = (
            f"row {listing(self._data.rows[is_sampled])} covers so many cells that {term} is taken from a "
            "regular sample of them; if it varies from cell to cell, average the raster to larger cells first"
        )
        return [text] if is_sampled.any() else []

    def _choose_spacings(self, rows: Array, cell_size: float) -> None:
        """Sets the spacing of some lines and areas to half a cell, times the power of two that suits each."""
        footprints = self._footprints[rows]
        integrals = replace(footprints, measures=np.full(len(rows), MEASURES.index("integral")))
        sizes = integrals.moments(self._sites[rows])[:, 0]
        dimensions = footprints.dimensions
        # `Resolution` puts an area's points two spacings apart, so a row has (span / spacing)^dimension.
        spans = sizes ** (1 / dimensions) / dimensions
        half_cell = cell_size / 2 if np.isfinite(cell_size) else spans.max()
        most_doublings = np.floor(np.log2(spans / _FEWEST_POINTS ** (1 / dimensions) / half_cell))
        fewest_doublings = np.ceil(np.log2(spans / _MOST_POINTS ** (1 / dimensions) / half_cell))
        doublings = np.clip(0, fewest_doublings, most_doublings)
        self._spacings[rows] = half_cell * 2**doublings
        self._point_counts[rows] = (spans / self._spacings[rows]) ** dimensions
        self.skips_cells[rows] = doublings > 0


def _time_factors(footprints: Footprints, times: Array | None) -> Array:
    """Returns what each row measures in time of the constant 1: the duration for an integral, or else 1."""
    if times is None:
        return np.ones(len(footprints.until))
    is_total = (footprints.measures == MEASURES.index("integral")) & ~np.isnan(footprints.until)
    return np.where(is_total, footprints.until - times, 1.0)


def _cell_size(raster: Raster, data: Measurements, probes: Array) -> float:
    """Returns the shorter side of a raster's cells, in the model's plane and near the `probes` in it.

    The raster may be in another projection or unit. So its column and row numbers are interpolated as its
    values would be, and their gradients are measured. The size is infinite if no probe is in the raster.
    """
    schema = data.schema
    step = 1e-4 * np.ptp(probes, axis=0).max()
    shifts = [np.zeros(probes.shape[1]), *(step * np.eye(probes.shape[1])[:2])]
    shifted = [schema.frame.from_plane(probes + shift, data.coordinates) for shift in shifts]
    size = np.inf
    row_numbers = np.arange(len(raster.y), dtype=float)[:, None]
    column_numbers = np.arange(len(raster.x), dtype=float)
    for numbers in (row_numbers, column_numbers):
        numbered = replace(raster, values=np.broadcast_to(numbers, raster.values.shape))
        here, along_x, along_y = (numbered.at(points, schema.reference_system) for points in shifted)
        cells_per_step = np.hypot(along_x - here, along_y - here)
        # The numbers are NaN outside the raster, and constant in the outer halves of its border cells.
        is_informative = cells_per_step > 1e-10
        if is_informative.any():
            size = min(size, step / float(np.median(cells_per_step[is_informative])))
    return size
