"""Lines, areas and periods as weighted points, for a response that is not linear in the model's output."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.measurements import Measurements
from physmle._observations.operator import ResolutionRule
from physmle._observations.reading.covariates import with_rasters_at_points


@dataclass(frozen=True)
class QuadraturePoints:
    """The q points of a quadrature over the footprints of m rows.

    Attributes:
        points: A row for each point, in order by the row that it belongs to. It has that row's replicate,
            settings, exposure and covariates, but rasters are read at the point itself.
        owners: The index of the row that each point belongs to, shape (q,).
        weights: What each row measures of values at the points, shape (m, q).
    """

    points: Measurements
    owners: Array
    weights: SparseMatrix


def quadrature_points(rows: Measurements, resolution: ResolutionRule) -> QuadraturePoints:
    """Cuts the footprints of some rows into points. No two rows share a point."""
    footprints = rows.plane_footprints
    assert footprints is not None
    count = len(rows.rows)
    row_sites = rows.sites(np.arange(count), np.full(count, ""))
    sites, shared_weights = footprints.expand(row_sites, resolution(row_sites, footprints))
    owners = np.repeat(np.arange(count), np.diff(shared_weights.indptr))
    sites = sites[shared_weights.indices]
    points = replace(
        replace(rows, footprints=None).subset(owners),
        coordinates=rows.schema.frame.from_plane(sites.points, rows.coordinates),
        times=sites.times,
    )
    entries = (shared_weights.data, np.arange(len(owners)), shared_weights.indptr)
    weights = scipy.sparse.csr_array(entries, shape=(count, len(owners)))
    return QuadraturePoints(with_rasters_at_points(points), owners, weights)
