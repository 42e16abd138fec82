"""The observation operator: the linear map from a model's outputs to measured or predicted values.

Data, predictions and simulations all build it here, in two steps. A rotation writes the eastward or
northward component of a vector as a sum of the model's two components, which lie along the axes of its
plane. A quadrature then writes each line, area or period as a sum of values at points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.footprints import Footprints, Resolution
from physmle._observations.measurements import Measurements
from physmle._observations.regression import Regression
from physmle._observations.sites import Sites, selection

# Chooses the resolution of the quadrature over the footprints of some sites.
ResolutionRule = Callable[[Sites, Footprints], Resolution]


@dataclass(frozen=True)
class ObservationOperator:
    """Gives n scalars as `matrix @ s + design @ β`, where s holds the model's outputs at `sites`.

    Attributes:
        sites: Where the model must be evaluated. A site may occur more than once.
        matrix: The weights of the sites in each scalar, shape (n, len(sites)).
        design: The scalars' rows of the regression's design matrix.
        is_identity: Scalar i is just the output at site i, so a product with `matrix` can be skipped.
    """

    sites: Sites
    matrix: SparseMatrix
    design: Array
    is_identity: bool

    def with_distinct_sites(self) -> "ObservationOperator":
        """Returns the same map with repeated sites merged, so that the model is evaluated once at each."""
        sites, index = self.sites.distinct()
        return ObservationOperator(sites, self.matrix @ selection(index, len(sites)), self.design, False)


@dataclass(frozen=True)
class PlaneComponents:
    """Writes n scalars as sums of m outputs of the model, each over the footprint of its row.

    A scalar that is no component of a vector on a map needs one output, and any other needs two.

    Attributes:
        sites: The place, time and name of each of the m outputs.
        covariates: The covariates at each, shape (m, c).
        footprints: What each covers, in the model's plane; None if all are points.
        rotation: Their weights in the scalars, shape (n, m); None if it is the identity.
    """

    sites: Sites
    covariates: Array
    footprints: Footprints | None
    rotation: SparseMatrix | None

    def design(self, regression: Regression) -> Array:
        """Returns the scalars' rows of the design matrix. The regression's terms rotate with the outputs."""
        design = regression.design(self.sites, self.covariates, self.footprints)
        return design if self.rotation is None else self.rotation @ design

    def operator(self, resolution: ResolutionRule, regression: Regression | None) -> ObservationOperator:
        """Adds the quadrature over the footprints. Without a regression, the design has no columns."""
        sites = self.sites
        if self.footprints is not None:
            sites, quadrature = self.footprints.expand(sites, resolution(sites, self.footprints))
            matrix = quadrature if self.rotation is None else self.rotation @ quadrature
        elif self.rotation is not None:
            matrix = self.rotation
        else:
            matrix = selection(np.arange(len(sites)), len(sites))
        design = np.zeros((matrix.shape[0], 0)) if regression is None else self.design(regression)
        is_identity = self.footprints is None and self.rotation is None
        return ObservationOperator(sites, matrix, design, is_identity)


def observation_operator(
    table: Measurements,
    rows: Array,
    outputs: Array,
    *,
    vectors: Sequence[tuple[str, str]],
    resolution: ResolutionRule,
    regression: Regression | None = None,
    points: Array | None = None,
) -> ObservationOperator:
    """Builds the operator of n scalars, each of which is one output at one row of a table.

    Args:
        table: The measurements, or the places to predict at.
        rows: The index in `table` of each scalar's row, shape (n,).
        outputs: The name of each scalar's output, shape (n,).
        vectors: The pairs of the model's outputs that are the x and y components of a vector. If the table
            is on a map, a scalar with one of these names is the eastward or the northward component.
        resolution: It is called only if the table has lines, areas or periods.
        regression: That of the fitted data. Without it, the design has no columns.
        points: Coordinates in the model's plane, one for each row of `table`, to use instead of its own.
    """
    return plane_components(table, rows, outputs, vectors, points).operator(resolution, regression)


def every_output_at_every_row(table: Measurements, outputs: Sequence[str]) -> tuple[Array, Array]:
    """Returns the `rows` and the `outputs` for `observation_operator`, in order by row and then by output."""
    count = len(table.rows)
    return np.repeat(np.arange(count), len(outputs)), np.tile(np.array(outputs), count)


def plane_components(
    table: Measurements,
    rows: Array,
    outputs: Array,
    vectors: Sequence[tuple[str, str]],
    points: Array | None = None,
) -> PlaneComponents:
    """Finds the model's outputs that some scalars need. The arguments are those of `observation_operator`."""
    frame = table.schema.frame
    rotation = None
    if frame.turns_vectors and np.isin(outputs, vectors).any():
        to_plane = frame.rotations(table.points if points is None else points)
        rows, outputs, rotation = _rotated(rows, outputs, vectors, to_plane)
    sites = table.sites(rows, outputs)
    if points is not None:
        sites = replace(sites, points=points[rows])
    footprints = table.plane_footprints
    if footprints is not None:
        footprints = footprints[rows]
    return PlaneComponents(sites, table.covariates[rows], footprints, rotation)


def _rotated(
    rows: Array, outputs: Array, vectors: Sequence[tuple[str, str]], to_plane: Array
) -> tuple[Array, Array, SparseMatrix]:
    """Replaces each component of a vector by the model's x and y components in the same row.

    `to_plane` holds the rotation from east and north to the plane's axes for each row of the table. Returns
    the rows and the outputs after the replacement, and the matrix from those to the original scalars.
    """
    counts = np.where(np.isin(outputs, vectors), 2, 1)
    starts = np.append(0, np.cumsum(counts))
    plane_outputs = np.repeat(outputs, counts).astype(np.result_type(outputs, np.array(vectors)))
    weights = np.ones(len(plane_outputs))
    for vector in reversed(vectors):  # an output that is in two vectors counts for the first
        for direction, measured in enumerate(vector):
            scalars = np.flatnonzero(outputs == measured)
            for axis, name in enumerate(vector):
                plane_outputs[starts[scalars] + axis] = name
                weights[starts[scalars] + axis] = to_plane[rows[scalars], axis, direction]
    shape = (len(outputs), len(weights))
    rotation = scipy.sparse.csr_array((weights, np.arange(len(weights)), starts), shape)
    return np.repeat(rows, counts), plane_outputs, rotation
