"""Predicts a model's outputs at new places, in the user's own axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix
from physmle._inference.kriging import Kriging, Targets
from physmle._inference.likelihood import Evaluation
from physmle._inference.problem import Problem
from physmle._model.vectors import vectors_among
from physmle._observations.measurements import Measurements
from physmle._observations.sites import Sites

# A sampled standard deviation then has a standard error of 1.1%. Up to as many targets, exact
# ones cost no more.
SAMPLES = 4000
# For a nonlinear output, each of which is evaluated on its own.
_NONLINEAR_SAMPLES = 2000


@dataclass(frozen=True)
class Sampling:
    """The keywords of `predict` that have these names."""

    draws: int = 0
    samples: int | None = None
    seed: int = 0


@dataclass(frozen=True)
class Posterior:
    """The distribution of outputs given the data. Each array is by place and then by output.

    Attributes:
        mean: The kriging predictions.
        variance: Their variances.
        draws: Conditional draws, along a last axis.
        samples: The number of simulations that gave the variances; 0 if they are exact.
    """

    mean: Array
    variance: Array
    draws: Array
    samples: int


def posterior(
    problem: Problem,
    at: Evaluation,
    places: Measurements,
    outputs: Sequence[str],
    sampling: Sampling,
    own_nodes: Array | None = None,
) -> Posterior:
    """Kriges some outputs at all places. Each replicate is predicted from its own data. Collective.

    With `own_nodes`, the ranks are one solver group, and each has its own places: those nodes of its part of
    the mesh. Their variances are then always sampled.
    """
    observations = problem.observations
    if own_nodes is not None:
        sampling = replace(sampling, samples=sampling.samples or SAMPLES)
    sites, weights, design = _targets(
        problem, places, places.points if own_nodes is None else own_nodes, outputs
    )
    nonlinear = sampled_outputs(problem)
    is_nonlinear = abs(weights) @ np.isin(sites.outputs, nonlinear) > 0
    # Replicates often share their places, and the model needs each only once.
    new_sites, index = sites.distinct()
    known = len(observations.model_sites)
    weights = scipy.sparse.csr_array(
        (weights.data, known + index[weights.indices], weights.indptr),
        (weights.shape[0], known + len(new_sites)),
    )
    process = problem.discretised.process(
        observations.model_sites + new_sites, nonlinear, 0 if own_nodes is None else len(new_sites)
    )
    with at.likelihood.team.together():
        joint = process.at(at.values)

    mean = np.empty(len(design))
    variance = np.empty(len(design))
    draws = np.empty((len(design), sampling.draws))
    samples = 0
    regression_noise = np.random.default_rng([sampling.seed, 4]).standard_normal(
        (design.shape[1], sampling.draws)
    )
    replicates = observations.measurements.replicates_of(places)
    for replicate in np.unique(replicates).tolist():
        own = np.flatnonzero(np.repeat(replicates == replicate, len(outputs)))
        kriging = Kriging(at, joint, replicate, Targets(weights[own], design[own]))
        seed = [sampling.seed, replicate]
        mean[own] = kriging.mean
        found = kriging.direct_variance()
        if found is None and problem.discretised.plan and (sampling.samples or len(own) > SAMPLES):
            samples = sampling.samples or SAMPLES
            found = kriging.sampled_variance(samples, seed)
        variance[own] = kriging.exact_variance() if found is None else found
        if sampling.draws:
            draws[own] = kriging.draws(sampling.draws, seed, regression_noise)
        if len(own := own[is_nonlinear[own]]):
            samples = sampling.samples or _NONLINEAR_SAMPLES
            kriging = Kriging(at, joint, replicate, Targets(weights[own], design[own]))
            mean[own], variance[own], draws[own] = _sampled_moments(kriging, samples, seed, regression_noise)
    shape = (len(places.rows), len(outputs))
    return Posterior(
        mean.reshape(shape), variance.reshape(shape), draws.reshape(*shape, sampling.draws), samples
    )


def sampled_outputs(problem: Problem) -> list[str]:
    """The hidden outputs that are nonlinear. A measured one stays linearised, as it is in the likelihood."""
    return [
        name for name in problem.discretised.nonlinear_outputs if name not in problem.observations.outputs
    ]


def _sampled_moments(
    kriging: Kriging, samples: int, seed: list[int], regression_noise: Array
) -> tuple[Array, Array, Array]:
    """The mean and the variance of nonlinear targets, and a draw for each column of the noise."""
    terms, wanted = regression_noise.shape
    further = np.random.default_rng([*seed, 6]).standard_normal((terms, max(samples - wanted, 0)))
    count = wanted + further.shape[1]
    kept = np.zeros((len(kriging.mean), 0))
    origin = None
    sums = np.zeros((2, len(kriging.mean)))
    for block in kriging.nonlinear_draws(seed, np.hstack([regression_noise, further])):
        kept = np.hstack([kept, block[:, : wanted - kept.shape[1]]])
        origin = block[:, :1] if origin is None else origin  # sums about a draw lose no digits
        sums += [(block - origin).sum(axis=1), ((block - origin) ** 2).sum(axis=1)]
    assert origin is not None
    return origin[:, 0] + sums[0] / count, (sums[1] - sums[0] ** 2 / count) / (count - 1), kept


def _targets(
    problem: Problem, places: Measurements, points: Array, outputs: Sequence[str]
) -> tuple[Sites, SparseMatrix, Array]:
    """The sites that the targets need, the targets as combinations of those, and their regression.

    Targets are in order by place and then by output. A component of a vector that is turned back to
    east and north needs both of the model's components.
    """
    count = len(points)
    frame = places.schema.frame
    discretised = problem.discretised
    vectors = vectors_among(discretised.model, discretised.output_names) if frame.turns_vectors else []
    rotations = frame.rotations(points) if vectors else np.zeros((0, 2, 2))
    terms: list[tuple[int, str, Array]] = []  # the target's column, the model's output, and its weights
    for column, output in enumerate(outputs):
        vector = next((pair for pair in vectors if output in pair), None)
        if vector is None:
            terms.append((column, output, np.ones(count)))
        else:
            terms += [
                (column, name, rotations[:, axis, vector.index(output)]) for axis, name in enumerate(vector)
            ]
    columns, names, coefficients = zip(*terms, strict=True)
    place = np.tile(np.arange(count), len(terms))
    times = None if places.times is None else places.times[place]
    sites = Sites(points[place], np.repeat(names, count), times, places.rows[place])
    target = place * len(outputs) + np.repeat(columns, count)
    weights = scipy.sparse.csr_array((np.concatenate(coefficients), (target, np.arange(len(place)))))
    return sites, weights, weights @ problem.observations.regression.design(sites, places.covariates[place])
