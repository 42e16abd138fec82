"""The distribution of measurements from any family, given a normal distribution of their linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special

from physmle._arrays import Array
from physmle._covariance.operator import Values
from physmle._observations.families import Family, Given
from physmle._observations.responses import Responses

# 95% of a normal distribution lies within so many standard deviations of its mean.
Z_95 = 1.959963984540054
# A large count's distribution function is nearly a step in η, and needs a fine rule.
_FINE_NODES = np.linspace(-6, 6, 241)
_SMOOTH_NODES, _SMOOTH_WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_CRPS_DRAWS = 400


@dataclass(frozen=True)
class Predictive:
    """New measurements like some `responses`. The `variances` of η leave out the nugget."""

    responses: Responses
    values: Values
    means: Array
    variances: Array

    def moments(self, with_noise: bool) -> tuple[Array, Array]:
        """The mean and variance of the expected measurement, or `with_noise` of the measurement itself."""
        rule = (_SMOOTH_NODES, _SMOOTH_WEIGHTS, with_noise)
        mean = self._expected(lambda family, _, eta, given: family.mean(eta, given), *rule)

        def spread(family: Family, members: Array, eta: Array, given: Given) -> Array:
            return (family.mean(eta, given) - mean[members]) ** 2 + (
                family.variance(eta, given) if with_noise else 0
            )

        return mean, self._expected(spread, *rule)

    def above(self, threshold: float, with_noise: bool) -> Array:
        """The probability that the same exceeds a threshold."""
        if with_noise:
            return 1 - self._below(np.full(len(self.means), threshold), is_strict=False)
        bounds = np.empty(len(self.means))
        for members, family, given in self.responses.parts(self.values):
            bounds[members] = family.predictor(np.full(len(members), threshold), given.sizes)
        with np.errstate(divide="ignore"):
            return scipy.special.ndtr((self.means - bounds) / np.sqrt(self.variances))

    def expected_values(self, predictors: Array) -> Array:
        """The expected measurement at one η for each."""
        found = np.empty(len(predictors))
        for members, family, given in self.responses.parts(self.values):
            found[members] = family.mean(predictors[members], given)
        return found

    def quantile_residuals(self, seed: int) -> Array:
        """Randomised, and standard normal if the model holds :cite:p:`dunn_residuals`."""
        low, high = (self._below(self.responses.values, is_strict) for is_strict in (True, False))
        shares = low + np.random.default_rng([seed, 11]).random(len(low)) * (high - low)
        return scipy.special.ndtri(np.clip(shares, 1e-9, 1 - 1e-9))

    def scores(self, seed: int) -> dict[str, float]:
        """The RMSE and CRPS leave out censored values. The coverage is that of the quantile residuals."""
        generator = np.random.default_rng([seed, 12])
        y = self.responses.values
        crps = np.zeros(len(y))
        for _ in range(_CRPS_DRAWS // 2):
            first, second = (self.draw(generator) for _ in range(2))
            crps += (np.abs(first - y) + np.abs(second - y) - np.abs(first - second)) / _CRPS_DRAWS
        is_measured = self.responses.sides == 0
        return {
            "rmse": float(np.sqrt(np.mean((y - self.moments(with_noise=True)[0])[is_measured] ** 2))),
            "crps": float(crps[is_measured].mean()),
            "coverage": float(np.mean(np.abs(self.quantile_residuals(seed)) < Z_95)),
        }

    def draw(self, generator: np.random.Generator) -> Array:
        return self.responses.draw(
            generator.normal(self.means, np.sqrt(self.variances)), self.values, generator
        )

    def _below(self, bounds: Array, is_strict: bool) -> Array:
        def probability(family: Family, members: Array, eta: Array, given: Given) -> Array:
            return (family.strict_cdf if is_strict else family.cdf)(bounds[members], eta, given)

        return self._expected(probability, _FINE_NODES, np.exp(-(_FINE_NODES**2) / 2), with_nugget=True)

    def _expected(
        self,
        function: Callable[[Family, Array, Array, Given], Array],
        nodes: Array,
        weights: Array,
        with_nugget: bool,
    ) -> Array:
        """Over η, by a rule for the standard normal distribution."""
        deviations = np.sqrt(self.variances + with_nugget * self.responses.nuggets(self.values))
        total = np.zeros(len(self.means))
        for members, family, given in self.responses.parts(self.values):
            for node, weight in zip(nodes, weights / weights.sum(), strict=True):
                total[members] += weight * function(
                    family, members, self.means[members] + node * deviations[members], given
                )
        return total
