"""The observation model: how each measured value arises from the outputs of a physical model.

    transform(y) = P s + X β + e

Here s holds the outputs at some sites, the sparse observation operator P picks or combines them,
X β is a regression, and e is the noise. Replicates are independent draws of s and e that share β.
On a map, y and e keep the user's eastward and northward components, and P rotates the model's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.footprints import Footprints, Resolution
from physmle._observations.linear_map import LinearMap, ReplicateGroup
from physmle._observations.linked_footprints import (
    LinkedPoints,
    LinkedQuadrature,
    as_averages,
    is_extended_under_a_link,
)
from physmle._observations.measurements import Measurements
from physmle._observations.noise import GaussianNoise
from physmle._observations.operator import PlaneComponents, plane_components
from physmle._observations.reading.covariates import raster_terms, with_rasters_at_points
from physmle._observations.regression import Regression
from physmle._observations.responses import (
    OutputFamily,
    Responses,
    require_possible_values,
    responses_at,
)
from physmle._observations.sites import Sites
from physmle._observations.transforms import transformed, transformed_deviation


@dataclass(frozen=True, eq=False)
class ObservationModel:
    """The n measured values of a table, with their sites, noise, regression and observation operator.

    Attributes:
        measurements: The table that they come from.
        outputs: The name of the model's output for each of the table's value columns.
        rows: Each observation's row in `measurements.values`.
        columns: Each observation's column there.
        values: Each observation's transformed value.
        sites: Where and when each was measured, and of which output.
        replicates: The number of each observation's replicate.
        covariates: Each observation's covariates.
        noise: The measurement errors.
        mean: The kind of trend in the regression.
        components: The model's outputs of which each observation is a sum.
        vectors: The pairs of outputs that the operator rotates to east and north.
        footprints: What each observation covers, in the model's plane; None if all are points.
        resolution: The resolution of the quadrature over the footprints. It depends on the meshes, and
            must be set before `model_sites` or `groups` is read.
        responses: The values and their families, if the likelihood is a Laplace approximation. `values` is
            then only a first guess at the linear predictor.
        has_linked_footprints: Some value's mean is the integral of a response under a link. P and X are
            then only those of a field that is constant over each footprint.
    """

    measurements: Measurements
    outputs: list[str]
    rows: Array
    columns: Array
    values: Array
    sites: Sites
    replicates: Array
    covariates: Array
    noise: GaussianNoise
    mean: str
    components: PlaneComponents
    vectors: Sequence[tuple[str, str]] = ()
    footprints: Footprints | None = None
    resolution: Resolution | None = None
    responses: Responses | None = None
    has_linked_footprints: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def with_responses(self, families: Sequence[OutputFamily]) -> "ObservationModel":
        """Returns these observations with a family for each value column, for a Laplace approximation."""
        data = self.measurements
        responses = responses_at(data, self.rows, self.columns, families, self.noise, self.values)
        require_possible_values(responses, data.schema.values, self.sites.rows)
        observations = replace(self, responses=responses)
        if is_extended_under_a_link(self.footprints, responses.links, self.sites.rows).any():
            observations = observations._with_linked_averages()
        assert observations.responses is not None
        return replace(observations, values=observations.responses.first_guess())

    def _with_linked_averages(self) -> "ObservationModel":
        """Writes each integral under a link as an average, whose exposure is that many times as large."""
        responses = self.responses
        components = self.components
        assert responses is not None and self.footprints and components.footprints
        outputs = np.unique(self.sites.outputs[responses.links != "identity"]).tolist()
        if rotated := sorted(set(outputs) & {name for vector in self.vectors for name in vector}):
            raise InputError(
                f"on a map {listing(rotated)} is turned as a vector, so its mean over a line, an area or a "
                f"period takes no {argument('family')} with a link"
            )
        is_raster = raster_terms(self.measurements.schema)
        footprints, sizes = as_averages(self.footprints, self.sites, outputs)
        component_footprints, component_sizes = as_averages(components.footprints, components.sites, outputs)
        return replace(
            self,
            footprints=footprints,
            covariates=self.covariates / np.where(is_raster, sizes[:, None], 1),
            components=replace(
                components,
                footprints=component_footprints,
                covariates=components.covariates / np.where(is_raster, component_sizes[:, None], 1),
            ),
            responses=replace(responses, sizes=responses.sizes * sizes),
            has_linked_footprints=True,
        )

    def with_mean(self, mean: str) -> "ObservationModel":
        return replace(self, mean=mean)

    @cached_property
    def regression(self) -> Regression:
        """The trend and the covariates of each output that is measured at places. A form has none."""
        schema = self.measurements.schema
        columns = zip(self.outputs, schema.values, strict=True)
        return Regression(
            self.mean,
            axes=schema.frame.axis_names(schema.coords),
            covariates=schema.covariate_columns,
            columns={output: column for output, column in columns if column not in schema.forms},
            sites=self.sites,
            covariate_values=self.covariates,
            footprints=self.footprints,
        )

    @cached_property
    def design(self) -> Array:
        """The design matrix X, with centred and scaled columns."""
        return self.design_by(self.regression)

    def design_by(self, regression: Regression) -> Array:
        """Returns the design matrix of these observations in a regression, which may be of other data."""
        return self.components.design(regression)

    @cached_property
    def centres(self) -> Sites:
        """The observations' sites, with each line or area moved to its centroid."""
        if self.footprints is None:
            return self.sites
        totals, *moments = self.footprints.moments(self.sites).T
        points = self.sites.points.copy()
        points[totals != 0] = np.transpose(moments)[totals != 0] / totals[totals != 0, None]
        return replace(self.sites, points=points)

    @property
    def typical_gain(self) -> float:
        """The median observation of a field that is 1 everywhere, such as the length of a line integral."""
        if self.footprints is None:
            return 1.0
        totals = self.footprints.moments(self.sites)[:, 0]
        return float(np.median(np.where(totals != 0, totals, 1)))

    def least_squares_residuals(self) -> Array:
        """Returns the residuals of the ordinary least-squares regression, one for each observation.

        Where both components of a vector are measured, their residuals lie along the axes of the model's
        plane, so that a variogram compares the same component at all sites.
        """
        residuals = self.values - self.design @ np.linalg.lstsq(self.design, self.values)[0]
        if not self.vectors:
            return residuals
        table = np.full(self.measurements.values.shape, np.nan)
        table[self.rows, self.columns] = residuals
        _rotate_to_plane(table, self.measurements, self.outputs, self.vectors)
        rotated = table[self.rows, self.columns]
        return np.where(np.isnan(rotated), residuals, rotated)

    def observe(self, at_sites: Array) -> Array:
        """Returns P s for all observations, given one vector s of outputs at `model_sites`."""
        return self.linear_map.observe(at_sites)

    @cached_property
    def linear_map(self) -> LinearMap:
        return LinearMap(self.groups, self.design)

    @cached_property
    def linked_points(self) -> LinkedPoints:
        """The points of the observations' quadratures, for data that have `has_linked_footprints`."""
        assert self.responses is not None
        order = np.concatenate([group.members[:, 0] for group in self.groups])
        matrix = scipy.sparse.vstack([group.operator for group in self.groups], "csr")[np.argsort(order)]
        quadrature = LinkedQuadrature(np.diff(matrix.indptr), matrix.data, self.responses.links)
        sites = self.model_sites[matrix.indices[quadrature.is_linked]]
        data = self.measurements
        points = replace(data, footprints=None).subset(self.rows[quadrature.owners[quadrature.is_linked]])
        points = replace(points, coordinates=data.schema.frame.from_plane(sites.points, data.coordinates))
        design = np.zeros((matrix.nnz, self.design.shape[1]))
        design[quadrature.is_linked] = self.regression.design(
            sites, with_rasters_at_points(points).covariates
        )
        unlinked_design = self.design * (self.responses.links == "identity")[:, None]
        return LinkedPoints(quadrature, matrix.indices, design, unlinked_design, self.groups)

    @property
    def model_sites(self) -> Sites:
        """The sites of s, at which the model must be evaluated."""
        return self._support[0]

    @property
    def groups(self) -> list[ReplicateGroup]:
        """The replicates, grouped by their covariance. Data without replicates form one group."""
        return self._support[1]

    @cached_property
    def _support(self) -> tuple[Sites, list[ReplicateGroup]]:
        """The sites of s, and the groups of replicates with their rows of P."""
        operator = self.components.operator(self._resolution_of, regression=None)
        has_replicates = self.replicates.any()
        everything = np.arange(len(self))[:, None]
        if operator.is_identity and not has_replicates:
            return operator.sites, [ReplicateGroup(everything, None)]
        if self.footprints is None:  # the sites of a quadrature are distinct already
            operator = operator.with_distinct_sites()
        if not has_replicates:
            return operator.sites, [ReplicateGroup(everything, operator.matrix)]
        return operator.sites, self._replicate_groups(operator.matrix)

    def _resolution_of(self, sites: Sites, footprints: Footprints) -> Resolution:
        assert self.resolution is not None
        return self.resolution

    def _replicate_groups(self, matrix: SparseMatrix) -> list[ReplicateGroup]:
        """Groups the replicates that have the same rows of the operator's matrix, and equal known noise."""
        # Observations with the same row of the matrix get the same label.
        if self.footprints is None:
            labels = self.sites.distinct()[1]
        else:
            fingerprints = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[1])
            labels = np.unique(fingerprints, return_inverse=True)[1]
        known_variance = self.noise.known_variance
        order = np.lexsort((known_variance, labels, self.replicates))
        by_pattern: dict[bytes, list[Array]] = {}
        for members in np.split(order, np.flatnonzero(np.diff(self.replicates[order])) + 1):
            pattern = labels[members].tobytes() + known_variance[members].tobytes()
            if self.responses:  # the working noise at the mode differs between replicates
                pattern = members.tobytes()
            by_pattern.setdefault(pattern, []).append(members)
        return [ReplicateGroup(np.array(alike).T, matrix[alike[0]]) for alike in by_pattern.values()]


def observation_model(
    measurements: Measurements,
    outputs: list[str],
    *,
    noise_parameters: Sequence[str],
    vectors: Sequence[tuple[str, str]],
    mean: str,
    transform: str,
) -> ObservationModel:
    """Builds the observation model of every value in a table that is not a gap.

    Args:
        measurements: The table.
        outputs: The model's output for each value column.
        noise_parameters: The name of the noise's standard deviation for each value column.
        vectors: The pairs of outputs that are the components of a vector.
        mean: The kind of trend in the regression.
        transform: The function of the values that is modelled.
    """
    values = transformed(measurements.values, transform, measurements.rows)
    if not measurements.schema.frame.turned:
        vectors = []
    elif measurements.schema.rotates_data_to_plane:
        _rotate_to_plane(values, measurements, outputs, vectors)
        vectors = []
    rows, columns = np.nonzero(~np.isnan(values))
    observed_outputs = np.array(outputs)[columns]
    components = plane_components(measurements, rows, observed_outputs, vectors)
    unrotated = components
    if components.rotation is not None:
        unrotated = plane_components(measurements, rows, observed_outputs, vectors=[])
    known_variance = np.zeros(len(rows))
    if measurements.known_noise is not None:
        deviation = measurements.known_noise[rows, columns]
        if measurements.schema.noise_is_untransformed:
            deviation = transformed_deviation(deviation, measurements.values[rows, columns], transform)
        known_variance = deviation**2
    return ObservationModel(
        measurements=measurements,
        outputs=outputs,
        rows=rows,
        columns=columns,
        values=values[rows, columns],
        sites=unrotated.sites,
        replicates=measurements.replicate_numbers()[1][rows],
        covariates=measurements.covariates[rows],
        noise=GaussianNoise(known_variance, np.array(noise_parameters)[columns]),
        mean=mean,
        components=components,
        vectors=vectors,
        footprints=unrotated.footprints,
    )


def _rotate_to_plane(
    values: Array, measurements: Measurements, outputs: list[str], vectors: Sequence[tuple[str, str]]
) -> None:
    """Rotates the vectors that have both their columns from east and north to the plane's axes, in place.

    `values` has the shape of `measurements.values`, and `outputs` names the output of each column. A gap in
    one component makes a gap of the other.
    """
    for vector in vectors:
        if set(vector) <= set(outputs):
            columns = [outputs.index(component) for component in vector]
            rotations = measurements.schema.frame.rotations(measurements.points)
            values[:, columns] = (rotations @ values[:, columns, None])[..., 0]
