"""A normal distribution that is bent to a given skewness, and keeps its mean and its variance.

A standard normal z becomes z + a √(z² + 9), centred and scaled. Near the mean that is the Cornish-Fisher
expansion. In the tails it is linear, so it is monotone, and its exponential has all moments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from physmle._numerics.arrays import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_BEND_MEAN = float(_WEIGHTS @ np.sqrt(_NODES**2 + 9))
_BEND_VARIANCE = 10 - _BEND_MEAN**2


def _bent(scores: Array | float, bends: Array) -> Array:
    """Returns the values of the standardised distribution at some standard normal scores."""
    return (scores + bends * (np.sqrt(scores**2 + 9) - _BEND_MEAN)) / np.sqrt(1 + _BEND_VARIANCE * bends**2)


# The skewness for each a. It ends at 0.8, and a larger one is taken as that.
_BENDS = np.linspace(-0.95, 0.95, 191)
_SKEWNESSES = _WEIGHTS @ _bent(_NODES[:, None], _BENDS) ** 3


@dataclass(frozen=True)
class SkewedNormal:
    """The distributions of n values, each with its mean, its variance and its third cumulant.

    They are normal if `third_cumulants` is None. Arrays in the methods have the n values along the last axis.
    """

    means: Array
    variances: Array
    third_cumulants: Array | None = None

    def at(self, scores: Array | float) -> Array:
        """Returns the quantiles that correspond to standard normal scores."""
        standardised = scores if self.third_cumulants is None else _bent(scores, self._bends)
        return self.means + self._deviations * standardised

    def scores(self, values: Array) -> Array:
        """Returns the standard normal scores of some values. It is the inverse of `at`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            standardised = (values - self.means) / self._deviations
            if self.third_cumulants is None:
                return standardised
            bends = self._bends
            unscaled = standardised * np.sqrt(1 + _BEND_VARIANCE * bends**2) + bends * _BEND_MEAN
            scores = (unscaled - bends * np.sqrt(unscaled**2 + 9 * (1 - bends**2))) / (1 - bends**2)
        return np.where(np.isfinite(standardised), scores, standardised)

    def skewed(self, normal_draws: Array) -> Array:
        """Turns draws from the normal distribution with the same moments into draws from this one."""
        if self.third_cumulants is None:
            return normal_draws
        deviations = np.where(self._deviations > 0, self._deviations, np.inf)
        return self.at((normal_draws - self.means) / deviations)

    @cached_property
    def _deviations(self) -> Array:
        return np.sqrt(self.variances)

    @cached_property
    def _bends(self) -> Array:
        assert self.third_cumulants is not None
        skewnesses = self.third_cumulants / np.where(self.variances > 0, self._deviations**3, np.inf)
        return np.interp(skewnesses, _SKEWNESSES, _BENDS)
