"""Decides whether the tree for data in time should split time first, or space."""

import numpy as np

from physmle._covariance.observed import Covariance
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream
from physmle._runtime.team import Team

_SAMPLES = 32
_TEST_SAMPLES = 4
# A split must leave this many times less unexplained than the other to be preferred on all levels.
_CLEARLY = 10
_STRETCH = 1e3


def stretched(points: Array, covariance: Covariance, team: Team, seed: int) -> Array:
    """Returns the points with their last coordinate, the time, scaled so that the tree splits them cheaply.

    A split in time and a split in space are both tried. One is preferred if a few random samples capture its
    off-diagonal block of K clearly better. Otherwise the points are unchanged. Collective.
    """
    widest = int(np.ptp(points[:, :-1], axis=0).argmax())
    in_space, in_time = (_unexplained(points[:, axis], covariance, team, seed) for axis in (widest, -1))
    scales = np.ones(points.shape[1])
    if in_time > _CLEARLY * in_space:
        scales[-1] = 1 / _STRETCH
    elif in_space > _CLEARLY * in_time:
        scales[-1] = _STRETCH
    return points * scales


def _unexplained(coordinate: Array, covariance: Covariance, team: Team, seed: int) -> float:
    """Measures how far from low rank the block of K is that couples the two halves along a coordinate.

    The block is multiplied by random vectors. The result is the norm of the part of the last few products
    that lies outside the span of the others. Collective.
    """
    lower, upper = np.array_split(np.argsort(coordinate, kind="stable"), 2)
    sample = np.zeros((len(coordinate), _SAMPLES))
    sample[upper] = np.random.default_rng([seed, Stream.TREE_SPLIT]).standard_normal((len(upper), _SAMPLES))
    r = np.linalg.qr(team.map_columns(covariance.apply, sample)[lower], mode="r")
    return team.gather(float(np.linalg.norm(r[-_TEST_SAMPLES:, -_TEST_SAMPLES:])))[0]
