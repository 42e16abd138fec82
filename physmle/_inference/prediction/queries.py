"""Answers what a user asks of a posterior: outputs at places, or their totals, on the scale of the data.

There are three ways to an answer:

- At a point, or for an output on the model's own scale, the normal posterior is taken to the data's scale.
- A total of such normal values is normal, and kriging gives it exactly.
- Anything else is a nonlinear function of the fields: a line, an area, a period or a total of a response
  under a link or a transform, or a nonlinear output. It is evaluated in each of many conditional draws.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._inference.prediction.data_scale import has_linear_scale, output_predictive, outputs_with_family
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.predictive import NoiseSource, NormalPredictive, Predictive
from physmle._inference.prediction.sampled import SampledResponses
from physmle._inference.prediction.solved_draws import DrawCounts
from physmle._inference.prediction.targets import Moments, Query, Targets
from physmle._messages.errors import InputError, argument
from physmle._messages.notices import Notice
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream


@dataclass(frozen=True)
class Answer:
    """What is known of one output, in each row of the result.

    Attributes:
        predictive: Its distribution on the data's scale.
        draws: Conditional draws on that scale, by row and draw.
        samples: The number of simulations behind its standard deviations; 0 if they are exact.
        sd_error: The relative standard error that those leave in a typical standard deviation.
        loglik_error: The error of the log-likelihood, which shows how well the covariance was factored.
        omitted_variance: The mean variance within cells that is left out, on the model's scale.
        is_from_draws: Its means too come from the simulations.
        vague_share: The share of a total that comes from points at which the logarithm is barely known.
        solved: What became of the query's draws that went through a nonlinear model.
        notices: The posterior's warnings about its own approximation.
    """

    predictive: Predictive
    draws: Array
    samples: int
    sd_error: float
    loglik_error: float
    omitted_variance: float = 0.0
    is_from_draws: bool = False
    vague_share: float = 0.0
    solved: DrawCounts = DrawCounts()
    notices: Sequence[Notice] = ()


# Answers a query for the outputs that have some indices among its targets' outputs.
Way = Callable[[Posterior, Query, list[int]], Iterator[Answer]]


def answers(posterior: Posterior, query: Query) -> list[Answer]:
    """Returns the answer for each of the query's outputs. Collective."""
    indices_by_way: dict[Way, list[int]] = {}
    for index, output in enumerate(query.targets.outputs):
        indices_by_way.setdefault(_way_for(posterior, query, output), []).append(index)
    by_index: dict[int, Answer] = {}
    for way, indices in indices_by_way.items():
        by_index.update(zip(indices, way(posterior, query, indices), strict=True))
    solved = posterior.tally.take()
    return [replace(by_index[index], solved=solved, notices=posterior.notices) for index in sorted(by_index)]


def is_place_by_place(posterior: Posterior, query: Query) -> bool:
    """Whether the normal distribution of each output at each place is all that the answers need."""
    outputs = query.targets.outputs
    is_normal = not set(outputs) & set(posterior.sampled_outputs)
    return is_normal and all(_way_for(posterior, query, output) is _place_by_place for output in outputs)


def _way_for(posterior: Posterior, query: Query, output: str) -> Way:
    problem = posterior.problem
    targets = query.targets
    is_nonlinear = output in posterior.sampled_outputs
    is_linear_scale = has_linear_scale(problem, output)
    # Under a transform, a measurement over a footprint is defined on the transformed scale.
    is_transformed_measurement = targets.with_noise and problem.method.transform != "none"
    if targets.places.footprints and not is_linear_scale:
        if not is_transformed_measurement:
            return _over_footprints
        if problem.observations.footprints is None:
            raise InputError(
                f"the fitted data are at points, so under {argument('transform')} nothing says what the "
                "noise of a measurement over a line, an area or a period is; leave out "
                f"{argument('with_noise', True)}"
            )
    # A form has few rows, so its draws can be kept, and they then show how heavy its tails are.
    keeps_draws = query.needs_distribution or output in problem.discretised.forms
    if is_nonlinear and (keeps_draws or not is_linear_scale):
        return _from_draws
    if query.total is None:
        return _place_by_place
    has_normal_noise = not (targets.with_noise and output in outputs_with_family(problem))
    return _normal_totals if is_linear_scale and has_normal_noise and not is_nonlinear else _from_draws


def _place_by_place(posterior: Posterior, query: Query, indices: list[int]) -> Iterator[Answer]:
    targets = query.targets.of_outputs(indices)
    seed = query.sampling.seed
    moments = posterior.moments(targets, query.sampling, query.within_cells)
    predictors = posterior.draws(targets, query.draws, seed)
    replicates = targets.replicates(posterior.problem.observations.measurements)
    for column, index in enumerate(indices):
        predictive = output_predictive(posterior.problem, posterior.values, targets, moments, column)
        noise = NoiseSource(seed, index, replicates, targets.places.times)
        draws = predictive.draws(predictors[:, column], noise)
        is_from_draws = targets.outputs[column] in posterior.sampled_outputs
        omitted = _omitted_variance(moments, column)
        sd_error = float(1 / np.sqrt(2 * moments.samples)) if moments.samples else 0.0
        yield Answer(
            predictive, draws, moments.samples, sd_error, moments.loglik_error, omitted, is_from_draws
        )


def _normal_totals(posterior: Posterior, query: Query, indices: list[int]) -> Iterator[Answer]:
    assert query.total is not None
    targets = query.targets.of_outputs(indices)
    moments = posterior.total_moments(targets, query.total, query.within_cells)
    sampled = SampledResponses(posterior, query, indices)
    draws = sampled.draws(query.draws)
    generator = np.random.default_rng([query.sampling.seed, Stream.TOTAL_WITHIN_CELLS])
    draws += np.sqrt(moments.added_within_cells)[:, :, None] * generator.standard_normal(draws.shape)
    for column in range(len(indices)):
        noise = None
        if targets.with_noise:
            noise = query.total.power(2) @ _noise_variances(posterior, targets, column)
        predictive = NormalPredictive(moments.mean[:, column], moments.variance[:, column], noise)
        yield Answer(
            predictive, draws[:, column], 0, 0.0, moments.loglik_error, _omitted_variance(moments, column)
        )


def _from_draws(
    posterior: Posterior, query: Query, indices: list[int], over_footprints: bool = False
) -> Iterator[Answer]:
    sampled = SampledResponses(posterior, query, indices, over_footprints)
    for column, (predictive, draws, has_exact_mean) in enumerate(sampled.distributions()):
        yield Answer(
            predictive,
            draws,
            predictive.count,
            predictive.sd_error,
            posterior.with_evaluation(lambda evaluation: evaluation.error),
            is_from_draws=not has_exact_mean,
            vague_share=float(sampled.vague_shares[column]),
        )


def _over_footprints(posterior: Posterior, query: Query, indices: list[int]) -> Iterator[Answer]:
    return _from_draws(posterior, query, indices, over_footprints=True)


def _noise_variances(posterior: Posterior, targets: Targets, column: int) -> Array:
    """Returns the variance of a new measurement's error at each place; zero for a hidden output."""
    known = Moments(np.zeros(targets.shape), np.zeros(targets.shape))
    return output_predictive(posterior.problem, posterior.values, targets, known, column).moments()[1]


def _omitted_variance(moments: Moments, column: int) -> float:
    if moments.within_cells is None or moments.counts_within_cells:
        return 0.0
    return float(moments.within_cells[:, column].mean())
