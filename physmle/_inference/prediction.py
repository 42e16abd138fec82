"""Predicts a model's outputs at new places, in the user's own axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix
from physmle._covariance.operator import Signal
from physmle._covariance.state_space import StateSpaceSignal
from physmle._inference.kriging import Kriging, Targets, prior_moments
from physmle._inference.likelihood import Evaluation
from physmle._inference.problem import Problem, quadrature_for
from physmle._model.vectors import vectors_among
from physmle._observations.measurements import Measurements
from physmle._observations.sites import Sites
from physmle._progress import with_bar

# A sampled standard deviation then has a standard error of 1.1%. Up to as many targets, exact
# ones cost no more.
SAMPLES = 4000
# For a nonlinear output, each of which is evaluated on its own.
_NONLINEAR_SAMPLES = 2000
_PLACES_AT_ONCE = 200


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
    batches = _batches(problem, at, places) if own_nodes is None and not sampling.draws else []
    if len(batches) < 2:
        return _posterior_at_once(problem, at, places, outputs, sampling, own_nodes)
    parts = [
        _posterior_at_once(problem, at, places.subset(rows), outputs, sampling, None)
        for rows in with_bar(batches, "parts of the map")
    ]
    order = np.argsort(np.concatenate(batches))
    arrays = [
        np.concatenate([getattr(part, name) for part in parts])[order]
        for name in ("mean", "variance", "draws")
    ]
    return Posterior(arrays[0], arrays[1], arrays[2], max(part.samples for part in parts))


def joint_signal(
    problem: Problem, at: Evaluation, sites: Sites, weights: SparseMatrix, are_own: bool = False
) -> tuple[Signal, SparseMatrix]:
    """The signal at the data's sites and at new ones, and some weights on the new ones as weights on all.

    With `are_own`, each rank has its own new sites. Collective.
    """
    known = problem.observations.model_sites
    # Replicates often share their places, and the model needs each only once.
    new_sites, index = sites.distinct()
    shape = (weights.shape[0], len(known) + len(new_sites))
    weights = scipy.sparse.csr_array(
        (weights.data, len(known) + index[weights.indices], weights.indptr), shape
    )
    process = problem.discretised.process(
        known + new_sites, sampled_outputs(problem), len(new_sites) * are_own
    )
    return at.joint_signal(process), weights


def _batches(problem: Problem, at: Evaluation, places: Measurements) -> list[Array]:
    """The rows of a map in batches of places, if each place makes the Kalman engine's state larger."""
    if not (isinstance(at.signal, StateSpaceSignal) and problem.workload(at.values).has_state_at_places):
        return []
    index = np.unique(places.coordinates, axis=0, return_inverse=True)[1].ravel()
    batch = index // max(_PLACES_AT_ONCE, at.signal.state_size)
    return [np.flatnonzero(batch == number) for number in range(batch.max() + 1)]


def _posterior_at_once(
    problem: Problem,
    at: Evaluation,
    places: Measurements,
    outputs: Sequence[str],
    sampling: Sampling,
    own_nodes: Array | None,
) -> Posterior:
    if own_nodes is not None:
        sampling = replace(sampling, samples=sampling.samples or SAMPLES)
    sites, weights, design = target_sites(problem, places, outputs, own_nodes)
    is_nonlinear = abs(weights) @ np.isin(sites.outputs, sampled_outputs(problem)) > 0
    joint, weights = joint_signal(problem, at, sites, weights, are_own=own_nodes is not None)

    mean = np.empty(len(design))
    variance = np.empty(len(design))
    draws = np.empty((len(design), sampling.draws))
    samples = 0
    regression_noise = np.random.default_rng([sampling.seed, 4]).standard_normal(
        (design.shape[1], sampling.draws)
    )
    replicates = problem.observations.measurements.replicates_of(places, may_be_new=True)
    for replicate in np.unique(replicates).tolist():
        own = np.flatnonzero(np.repeat(replicates == replicate, len(outputs)))
        if replicate < 0:
            mean[own], variance[own] = prior_moments(at, joint, Targets(weights[own], design[own]))
            continue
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


def target_sites(
    problem: Problem, places: Measurements, outputs: Sequence[str], own_nodes: Array | None = None
) -> tuple[Sites, SparseMatrix, Array]:
    """The sites that the targets need, the targets as combinations of those, and their regression.

    Targets are in order by place and then by output. A component of a vector that is turned back to
    east and north needs both of the model's components.
    """
    points = places.points if own_nodes is None else own_nodes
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
    sites = replace(places.sites(place, np.repeat(names, count)), points=points[place])
    target = place * len(outputs) + np.repeat(columns, count)
    weights = scipy.sparse.csr_array((np.concatenate(coefficients), (target, np.arange(len(place)))))
    footprints = places.plane_footprints
    footprints = footprints and footprints[place]
    design = weights @ problem.observations.regression.design(sites, places.covariates[place], footprints)
    if footprints is None:
        return sites, weights, design
    sites, quadrature = footprints.expand(sites, quadrature_for(discretised, sites, footprints))
    return sites, weights @ quadrature, design
