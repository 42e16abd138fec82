"""The streams of random numbers. A generator is seeded with `[seed, stream, ...]`.

The numbers must not change, since a saved fit and a seed are to give the same draws in every release.
"""

from collections.abc import Iterable, Sequence
from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What the random numbers are for. Two uses share a number only if their results are never combined."""

    ROUNDING_PROBE = 1
    PERTURBATION = 3
    SPIKES = 4
    REGRESSION_DRAWS = 4
    MEASUREMENT_NOISE = 5
    TREE_SPLIT = 6
    SIMULATION = 6
    NONLINEARITY = 7
    DRAWN_PROBES = 8
    IMPORTANCE_NOISE = 9
    IMPORTANCE_SIGNAL = 10
    QUANTILE_RESIDUALS = 11
    CRPS = 12
    SIMULATED_RESPONSES = 13
    PREDICTED_RESPONSES = 14


class KrigingStream(IntEnum):
    """The streams within one replicate, whose generators are seeded with `[seed, replicate, stream, ...]`."""

    VARIANCES = 0
    DRAWS = 1
    NONLINEAR_MOMENTS = 6


def generators(stream: Sequence[int], numbers: Iterable[float]) -> list[np.random.Generator]:
    """Returns a generator for each numbered draw, so that a draw is the same on any number of ranks."""
    return [np.random.default_rng([*stream, int(number)]) for number in numbers]
