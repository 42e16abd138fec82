"""Responses, their integrals and their totals, evaluated in conditional draws of the model.

A draw of the model's output at points goes through the link or the transform, then through the quadrature
over any footprints, and then through the weights of any total. Draws come in narrow blocks, so the memory
is that of one map and not that of a map for each draw.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse

from physmle._engines.memory import memory_budget
from physmle._inference.prediction.conditioning import DrawBlock
from physmle._inference.prediction.data_scale import has_linear_scale, output_predictive
from physmle._inference.prediction.empirical import EmpiricalPredictive
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.predictive import PointPredictive
from physmle._inference.prediction.targets import Moments, Query, Targets
from physmle._inference.problem import quadrature_for
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._numerics.streams import Stream, generators
from physmle._observations.linked_footprints import is_extended_under_a_link
from physmle._observations.quadrature_points import quadrature_points
from physmle._runtime.memory import require_memory
from physmle._runtime.team import current_team

# Each draw that is kept is copied up to three times while it is summarised.
_BYTES_PER_KEPT_DRAW = 32
# A component of a mixture takes at least this share of the simulations for the variances at points.
_LEAST_SHARE = 0.1
# Above this variance of its logarithm, the mean of a response is over three times its median.
_VAGUE_VARIANCE = 2.25


@dataclass(frozen=True)
class _PointsOfOutput:
    """One output at the points of one replicate.

    Attributes:
        column: The output's position among those that are evaluated.
        in_block: A mask of its rows in a block of draws.
        weights: The weight of each point in each row of the result.
        stream: The start of the seeds of what is independent from point to point.
        response: The map to the data's scale.
        deviations: The standard deviations within cells, if they are to be added.
        shifts: The changes of the mean that go with those.
    """

    column: int
    in_block: Array
    weights: SparseMatrix
    stream: list[int]
    response: PointPredictive
    deviations: Array | None = None
    shifts: Array | float = 0.0

    def draw(self, on_mesh: Array, generator: np.random.Generator) -> Array:
        """Takes one draw of the model on its mesh to the data's scale."""
        if self.deviations is None:
            return self.response.draw(on_mesh, generator)
        within_cells = self.shifts + self.deviations * generator.standard_normal(len(on_mesh))
        return self.response.draw(on_mesh + within_cells, generator)


class SampledResponses:
    """Evaluates some of a query's outputs in conditional draws. Every rank must call each method.

    Args:
        posterior: Where the draws come from.
        query: What is asked.
        indices: The positions, among the query's outputs, of those to evaluate.
        over_footprints: Cut the places' footprints into points, and take the response at each of those.
            Otherwise the response is that of the model's output over the whole footprint.

    Attributes:
        vague_shares: For each output, the largest share of a result that comes from points at which
            its logarithm is barely known. `distributions` fills it in.
    """

    def __init__(
        self, posterior: Posterior, query: Query, indices: list[int], over_footprints: bool = False
    ) -> None:
        self._posterior = posterior
        self._query = query
        self._indices = indices
        self._rows = query.targets.of_outputs(indices)
        self._points = self._rows
        # The noise of a measurement over a footprint comes after the quadrature, and before any total.
        # Under a link it comes last at points too, since results on the link's scale leave it out.
        problem = posterior.problem
        self._has_link = problem.method.transform == "none" and not all(
            has_linear_scale(problem, output) for output in self._rows.outputs
        )
        reports_link = self._has_link and query.total is None
        self._has_row_noise = self._rows.with_noise and (over_footprints or reports_link)
        if self._has_row_noise:
            self._points = replace(self._rows, with_noise=False)
        weights = scipy.sparse.eye_array(self._rows.shape[0], format="csr")
        if over_footprints:
            rule = partial(quadrature_for, posterior.problem.discretised)
            quadrature = quadrature_points(self._rows.places, rule)
            times = self._rows.places.times
            start_times = None if times is None else times[quadrature.owners]
            self._points = Targets(quadrature.points, self._rows.outputs, start_times=start_times)
            weights = quadrature.weights
        if self._has_row_noise:
            self._require_measurable_rows()
        elif query.total is not None:
            weights = query.total @ weights
        self._weights: SparseMatrix = weights
        self.vague_shares = np.zeros(len(indices))

    def distributions(self) -> Iterator[tuple[EmpiricalPredictive, Array, bool]]:
        """Yields for each output its distribution, the draws that were asked for, and if its mean is exact.

        The mean of a sum is the sum of the means. So it has no sampling error if the model's output is
        normal at each point, and it then equals the sum over the map.
        """
        posterior = self._posterior
        query = self._query
        points = self._points
        normal_columns = [
            column for column, name in enumerate(points.outputs) if name not in posterior.sampled_outputs
        ]
        exact_means = {}
        by_output = {}
        if normal_columns:
            normal = points.of_outputs(normal_columns)
            # A mean under a link depends on the variances, so a small `samples` must not make those rough.
            of_variances = replace(
                query.sampling, samples=None, share=max(query.sampling.share, _LEAST_SHARE)
            )
            moments = posterior.moments(normal, of_variances, query.within_cells)
            for position, column in enumerate(normal_columns):
                by_output[column] = moments.select(np.s_[:, position : position + 1])
            for position, column in enumerate([] if self._has_row_noise else normal_columns):
                at_points = output_predictive(posterior.problem, posterior.values, normal, moments, position)
                means = at_points.moments()[0]
                exact_means[column] = self._weights @ means
                if at_points.scale == "log":
                    self.vague_shares[column] = self._largest_share(
                        means, at_points.variances > _VAGUE_VARIANCE
                    )

        count = query.sampling.count(posterior.default_samples(points.outputs))
        expected = self._summed_draws(max(count, query.draws), by_output)
        samples = self._with_row_noise(expected)
        for column in range(len(self._indices)):
            link = self._response(self._rows, column) if query.total is None else None
            without_noise = expected[:, column] if self._has_link and link else None
            predictive = EmpiricalPredictive(samples[:, column], exact_means.get(column), link, without_noise)
            yield predictive, samples[:, column, : query.draws], column in exact_means

    def draws(self, count: int) -> Array:
        """Returns draws of the mesh's fields on the data's scale, by row of the result, output and draw."""
        return self._with_row_noise(self._summed_draws(count, moments={}))

    def _largest_share(self, means: Array, is_counted: Array) -> float:
        """Returns the largest share that some points have of a row, given the mean at each point."""
        weights = abs(self._weights)
        return float(np.max(weights @ (means * is_counted) / np.maximum(weights @ means, 1e-300), initial=0))

    def _summed_draws(self, count: int, moments: Mapping[int, Moments]) -> Array:
        """Returns the `draws` without any noise that belongs to a whole row.

        `moments` has those of some outputs at the points, by their positions. The draws of those get the
        posterior's skew, and independent terms that stand for the fields' variation between the nodes.
        """
        output_count = len(self._indices)
        shape = (self._weights.shape[0], output_count, count)
        team = current_team()
        budget = memory_budget(team, self._posterior.problem.method.max_memory)
        with team.together():
            require_memory(
                np.prod(shape, dtype=float) * _BYTES_PER_KEPT_DRAW,
                f"keeping {shape[0] * output_count:,} results in each of {count:,} draws",
                f"ask for fewer rows or fewer {argument('samples')}",
                budget.limit / budget.ranks_per_machine,
            )
        totals = np.zeros(shape)
        if count:
            add = partial(self._sum_blocks, shape, moments)
            totals = self._posterior.reduce_draws(self._points, count, self._query.sampling.seed, add)
        return totals

    def _sum_blocks(
        self, shape: tuple[int, int, int], moments: Mapping[int, Moments], blocks: Iterator[DrawBlock]
    ) -> Array:
        """Takes blocks of the model's draws to the data's scale, and adds them up with the weights."""
        totals = np.zeros(shape)
        by_point = self._weights.tocsc()
        members = None
        parts = []
        for block in blocks:
            if block.members is not members:  # the blocks of one replicate follow one another
                members = block.members
                places, columns = np.divmod(members, shape[1])
                parts = [
                    self._points_of_output(column, columns == column, places, by_point, moments.get(column))
                    for column in np.unique(columns).tolist()
                ]
            for part in parts:
                streams = generators(part.stream, block.numbers)
                predictors = block.values[part.in_block].T
                for number, eta, generator in zip(block.numbers, predictors, streams, strict=True):
                    totals[:, part.column, number] += part.weights @ part.draw(eta, generator)
        return totals

    def _points_of_output(
        self, column: int, in_block: Array, places: Array, by_point: SparseMatrix, moments: Moments | None
    ) -> _PointsOfOutput:
        """Prepares the draws of one output at the points that a block has. `places` are the block's."""
        posterior = self._posterior
        rows = places[in_block]
        points = self._points.at_rows(rows)
        stream = [self._query.sampling.seed, Stream.POINT_NOISE, self._indices[column], int(rows[0])]
        if moments is None:
            return _PointsOfOutput(
                column, in_block, by_point[:, rows], stream, self._response(points, column)
            )
        moments = moments.select(rows)
        response = output_predictive(
            posterior.problem, posterior.values, points.of_outputs([column]), moments, 0
        )
        within_cells = moments.added_within_cells[:, 0]
        deviations = np.sqrt(within_cells) if within_cells.any() else None
        shifts = response.means - moments.mean[:, 0]
        return _PointsOfOutput(column, in_block, by_point[:, rows], stream, response, deviations, shifts)

    def _with_row_noise(self, expected: Array) -> Array:
        """Turns draws of each row's expected value into new measurements, and sums those for a total."""
        if not self._has_row_noise:
            return expected
        measured = np.empty(expected.shape)
        for column, index in enumerate(self._indices):
            response = self._response(self._rows, column)
            stream = [self._query.sampling.seed, Stream.ROW_NOISE, index]
            for number, generator in enumerate(generators(stream, range(expected.shape[2]))):
                predictor = response.to_model_scale(expected[:, column, number])
                measured[:, column, number] = response.draw(predictor, generator)
        total = self._query.total
        if total is None:
            return measured
        return (total @ measured.reshape(len(measured), -1)).reshape(total.shape[0], *measured.shape[1:])

    def _response(self, targets: Targets, column: int) -> PointPredictive:
        """Returns the map from an output on the model's scale to the data's scale, with any noise."""
        posterior = self._posterior
        means = np.zeros(targets.shape)
        if targets.with_noise and posterior.problem.observations.measurements.schema.noise_is_untransformed:
            # Under a transform, a known noise is converted at the predicted value.
            means = posterior.moments(targets, replace(self._query.sampling, samples=2), False).mean
        moments = Moments(means, np.zeros(targets.shape))
        return output_predictive(posterior.problem, posterior.values, targets, moments, column)

    def _require_measurable_rows(self) -> None:
        """Refuses new measurements over footprints whose expected value the family cannot have."""
        places = self._rows.places
        for column in range(len(self._rows.outputs)):
            links = np.full(len(places.rows), self._response(self._rows, column).scale)
            try:
                is_extended_under_a_link(places.footprints, links, places.rows)
            except InputError as error:
                raise InputError(
                    f"{error}. Without {argument('with_noise', True)} you get that measure of the expected "
                    "values"
                ) from None
