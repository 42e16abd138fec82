"""The algebra of one Fisher scoring step, for the search and for the study of the mesh's error."""

import math

import numpy as np
import scipy.optimize

from physmle._engines.probes.information import unit_directions
from physmle._numerics.arrays import Array

# An error in the log-likelihood that is small enough for choosing a step.
LOOSE_TOLERANCE = 0.15


def best_step(score: Array, curvature: Array, low: Array, high: Array) -> Array:
    """Returns the step d between `low` and `high` that maximises sᵀd - dᵀBd/2.

    Here s is the score and B the curvature. A slight ridge keeps flat directions still.
    """
    is_curved = np.diagonal(curvature) > 1e-60
    if not is_curved.all() or not len(score):
        step = np.zeros(len(score))
        if is_curved.any():
            step[is_curved] = best_step(
                score[is_curved], curvature[np.ix_(is_curved, is_curved)], low[is_curved], high[is_curved]
            )
        return step
    size = np.sqrt(np.diagonal(curvature))
    values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
    root = np.sqrt(np.maximum(values, 0) + 1e-9)
    bounds = (low * size, np.maximum(high, low + 1e-12) * size)
    scaled = scipy.optimize.lsq_linear(
        root[:, None] * vectors.T,
        vectors.T @ (score / size) / root,
        bounds,
        method="bvls",
        tol=1e-14,
        max_iter=200,
    )
    return np.clip(scaled.x / size, low, high)


def logarithmic_mean(expected: Array, average: Array) -> Array:
    """Returns the logarithmic mean of the expected and the average information, direction by direction.

    If K is r times too small, the average information is r times the expected one. The step that
    corrects a parameter on a log scale then needs a curvature of (r - 1) / log r times the expected one.
    """
    directions = unit_directions(expected)
    ratios, axes = np.linalg.eigh(directions.T @ average @ directions)
    excess = np.clip(ratios, 0.05, None) - 1
    weights = np.divide(excess, np.log1p(excess), out=np.ones_like(excess), where=np.abs(excess) > 1e-9)
    basis = expected @ directions @ axes
    return expected + (basis * (weights - 1)) @ basis.T


def corrected_score(rough_score: Array, fisher: Array, correction: Array) -> Array:
    """Adds to a rough score its known error, which is in units of the root of the information's diagonal."""
    return rough_score + correction * np.sqrt(np.diagonal(fisher))


def step_distance(step: Array, information: Array) -> float:
    """Returns the length of a step in standard errors, √(dᵀ B d) for the step d and the information B."""
    return math.sqrt(max(step @ information @ step, 0))
