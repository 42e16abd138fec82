"""The streams of random numbers. A generator is seeded with `[seed, stream, ...]`.

The streams' numbers must not change, since a saved fit and a seed must give the same draws in every release.
"""

from collections.abc import Iterable, Sequence
from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What the random numbers are for. Two uses share a number only if their results are never combined."""

    ROUNDING_PROBE = 1  # the vector that measures the rounding error of products with the covariance
    PERTURBATION = 3  # the direction in which the HODLR engine perturbs the parameters to find its bases
    SPIKES = 4  # the vectors from which the spiked engine builds its low-rank approximation
    REGRESSION_DRAWS = 4  # the regression's coefficients in conditional draws
    MEASUREMENT_NOISE = 5  # the noise that is added to conditional draws
    TREE_SPLIT = 6  # the vectors that test whether the HODLR tree should split in time or in space
    SIMULATION = 6  # unconditional draws from a model
    NONLINEARITY = 7  # the draws that test a model's linearisation
    DRAWN_PROBES = 8  # probe vectors for traces that are drawn from the model
    IMPORTANCE_NOISE = 9  # the nugget and noise in the importance sampling that checks a Laplace fit
    IMPORTANCE_SIGNAL = 10  # the fields in that importance sampling
    QUANTILE_RESIDUALS = 11  # the randomisation of quantile residuals
    CRPS = 12  # the draws that estimate the continuous ranked probability score
    SIMULATED_RESPONSES = 13  # non-Gaussian measurements in a simulation
    PREDICTED_RESPONSES = 14  # non-Gaussian measurements in a prediction
    POINT_NOISE = 15  # what is independent from point to point in the draws of a total
    ROW_NOISE = 16  # the noise of new measurements over lines, areas and periods
    MIXTURE = 17  # which values of the parameters each draw has
    TOTAL_WITHIN_CELLS = 30  # the variance within cells in the draws of a normal total
    SKEW_PROBES = 31  # the roots of unity in the probes for the posterior's skew


class KrigingStream(IntEnum):
    """The streams within one replicate, whose generators are seeded with `[seed, replicate, stream, ...]`."""

    VARIANCES = 0  # the simulations that estimate kriging variances
    DRAWS = 1  # conditional draws
    NONLINEAR_MOMENTS = 6  # the draws that give the mean and variance of a nonlinear output
    REPLACEMENTS = 7  # the draws that stand in for those at which a nonlinear model cannot be solved


def generators(seed_prefix: Sequence[int], draw_numbers: Iterable[float]) -> list[np.random.Generator]:
    """Returns a generator for each numbered draw, so that a draw is the same on any number of ranks.

    `seed_prefix` is `[seed, stream, ...]`, to which each draw's number is appended. Those are whole numbers,
    but may be held as floats.
    """
    return [np.random.default_rng([*seed_prefix, int(number)]) for number in draw_numbers]
