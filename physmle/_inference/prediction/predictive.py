"""The predictive distribution: it takes a normal distribution on the model's scale to the data's scale."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from physmle._covariance.operator import Values
from physmle._inference.validation.scores import Scores
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream
from physmle._observations.families import Family, Given
from physmle._observations.responses import Responses
from physmle._observations.transforms import back_transformed, back_transformed_moments, transformed

# 95% of a normal distribution lies within so many standard deviations of its mean.
Z_95 = 1.959963984540054
# A large count's distribution function is nearly a step in η, and needs a fine rule.
_FINE_NODES = np.linspace(-6, 6, 241)
_SMOOTH_NODES, _SMOOTH_WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_CRPS_DRAWS = 400


@dataclass(frozen=True)
class NoiseSource:
    """The random numbers for the measurement noise in the draws of one output.

    Attributes:
        seed: The user's seed.
        output: The output's position among those that are predicted.
        replicates: The number of each place's replicate.
        times: The time of each place, or None.
    """

    seed: int
    output: int
    replicates: Array
    times: Array | None

    def normal(self, count: int) -> Array:
        """Returns `count` standard normal numbers for each place.

        Each replicate and each time has numbers of its own, even if they are predicted one at a time.
        """
        times = np.zeros(len(self.replicates)) if self.times is None else self.times.astype(float)
        keys = np.column_stack([self.replicates.astype(np.uint64), times.view(np.uint64)])
        numbers = np.empty((len(keys), count))
        for key in np.unique(keys, axis=0):
            has_key = (keys == key).all(axis=1)
            suffix = [0, *map(int, key)] if key.any() else []
            generator = np.random.default_rng([self.seed, Stream.MEASUREMENT_NOISE, self.output, *suffix])
            numbers[has_key] = generator.standard_normal((has_key.sum(), count))
        return numbers

    def generator(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, Stream.PREDICTED_RESPONSES, self.output])


@dataclass(frozen=True)
class Predictive(ABC):
    """The distribution of n values on the data's scale.

    Attributes:
        means: The means of the linear predictor η, which is the value on the model's scale.
        variances: Its variances.
    """

    means: Array
    variances: Array

    @property
    @abstractmethod
    def scale(self) -> str | None:
        """The name of the link or the transform that gives the model's scale; None if it is the data's."""

    def model_moments(self) -> tuple[Array, Array]:
        """Returns the means and variances on the model's scale."""
        return self.means, self.variances

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """Returns the means and variances on the data's scale."""

    @abstractmethod
    def above(self, threshold: float) -> Array:
        """Returns the probabilities of exceeding a threshold on the data's scale."""

    @abstractmethod
    def draws(self, predictors: Array, noise: NoiseSource) -> Array:
        """Turns draws of η, shape (n, count), into draws on the data's scale."""

    @abstractmethod
    def standardised(self, measured: Array, seed: int) -> Array:
        """Returns residuals of some measurements that are standard normal if the model holds."""

    @abstractmethod
    def scores(self, measured: Array, seed: int) -> Scores:
        """Scores the distribution against the measurements that it predicts."""


@dataclass(frozen=True)
class NormalPredictive(Predictive):
    """Values that are normal, perhaps after a transform. Everything has a closed form.

    Attributes:
        noise: The variances of measurement errors that are added to η; None for the signal alone.
        transform: The function of the values that is normal. Only untransformed values can be scored.
    """

    noise: Array | None = None
    transform: str = "none"

    @property
    def scale(self) -> str | None:
        return None if self.transform == "none" else self.transform

    def model_moments(self) -> tuple[Array, Array]:
        return self.means, self.variances if self.noise is None else self.variances + self.noise

    def moments(self) -> tuple[Array, Array]:
        return back_transformed_moments(*self.model_moments(), self.transform)

    def above(self, threshold: float) -> Array:
        means, variances = self.model_moments()
        if self.scale and threshold <= 0:
            return np.where(np.isnan(means), np.nan, 1.0)
        bound = transformed(np.array([[threshold]]), self.transform, np.ones(1))[0, 0]
        with np.errstate(divide="ignore"):
            return scipy.special.ndtr((means - bound) / np.sqrt(variances))

    def draws(self, predictors: Array, noise: NoiseSource) -> Array:
        if self.noise is not None and predictors.size:
            predictors = predictors + np.sqrt(self.noise)[:, None] * noise.normal(predictors.shape[1])
        return back_transformed(predictors, self.transform)

    def standardised(self, measured: Array, seed: int) -> Array:
        assert self.scale is None
        means, variances = self.model_moments()
        return (measured - means) / np.sqrt(variances)

    def scores(self, measured: Array, seed: int) -> Scores:
        z = self.standardised(measured, seed)
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        standard_crps = z * scipy.special.erf(z / np.sqrt(2)) + 2 * density - 1 / np.sqrt(np.pi)
        deviations = np.sqrt(self.model_moments()[1])
        return Scores(measured - self.means, deviations * standard_crps, np.abs(z) < Z_95)


@dataclass(frozen=True)
class FamilyPredictive(Predictive):
    """Values from any family, by quadrature over η. The `variances` of η leave out the nugget.

    Attributes:
        responses: The family, the exposure or trials, and the censoring of each value.
        values: The parameters.
        with_noise: The values are new measurements, and not their expected values.
    """

    responses: Responses
    values: Values
    with_noise: bool = True

    @property
    def scale(self) -> str | None:
        link = self.responses.families[self.responses.columns[0]].family.link
        return None if link == "identity" else link

    def moments(self) -> tuple[Array, Array]:
        rule = (_SMOOTH_NODES, _SMOOTH_WEIGHTS, self.with_noise)
        mean = self._expected(lambda family, _, eta, given: family.mean(eta, given), *rule)

        def squared_error(family: Family, members: Array, eta: Array, given: Given) -> Array:
            noise = family.variance(eta, given) if self.with_noise else 0
            return (family.mean(eta, given) - mean[members]) ** 2 + noise

        return mean, self._expected(squared_error, *rule)

    def above(self, threshold: float) -> Array:
        if self.with_noise:
            return 1 - self._cdf(np.full(len(self.means), threshold), is_strict=False)
        bounds = np.empty(len(self.means))
        for members, family, given in self.responses.parts(self.values):
            bounds[members] = family.predictor(np.full(len(members), threshold), given.sizes)
        with np.errstate(divide="ignore"):
            return scipy.special.ndtr((self.means - bounds) / np.sqrt(self.variances))

    def draws(self, predictors: Array, noise: NoiseSource) -> Array:
        drawn = np.empty(predictors.shape)
        if self.with_noise:
            generator = noise.generator()
            for number, eta in enumerate(predictors.T):
                drawn[:, number] = self.responses.draw(eta, self.values, generator)
            return drawn
        for members, family, given in self.responses.parts(self.values):
            drawn[members] = family.mean(predictors[members].T, given).T
        return drawn

    def standardised(self, measured: Array, seed: int) -> Array:
        """Returns randomised quantile residuals :cite:p:`dunn_residuals`."""
        low = self._cdf(measured, is_strict=True)
        high = self._cdf(measured, is_strict=False)
        generator = np.random.default_rng([seed, Stream.QUANTILE_RESIDUALS])
        shares = low + generator.random(len(low)) * (high - low)
        return scipy.special.ndtri(np.clip(shares, 1e-9, 1 - 1e-9))

    def scores(self, measured: Array, seed: int) -> Scores:
        """Estimates the CRPS from pairs of draws. The coverage is that of the quantile residuals."""
        generator = np.random.default_rng([seed, Stream.CRPS])
        crps = np.zeros(len(measured))
        for _ in range(_CRPS_DRAWS // 2):
            draw = self._independent_draw(generator)
            twin = self._independent_draw(generator)
            crps += (np.abs(draw - measured) + np.abs(twin - measured) - np.abs(draw - twin)) / _CRPS_DRAWS
        errors = measured - replace(self, with_noise=True).moments()[0]
        is_censored = self.responses.sides != 0
        is_covered = np.abs(self.standardised(measured, seed)) < Z_95
        return Scores(np.where(is_censored, np.nan, errors), np.where(is_censored, np.nan, crps), is_covered)

    def _independent_draw(self, generator: np.random.Generator) -> Array:
        eta = generator.normal(self.means, np.sqrt(self.variances))
        return self.responses.draw(eta, self.values, generator)

    def _cdf(self, bounds: Array, is_strict: bool) -> Array:
        """Returns the probability that each new measurement is at most its bound, or strictly below it."""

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
        """Returns the expectation of a function of η, by a quadrature rule for the standard normal."""
        deviations = np.sqrt(self.variances + with_nugget * self.responses.nuggets(self.values))
        total = np.zeros(len(self.means))
        for members, family, given in self.responses.parts(self.values):
            for node, weight in zip(nodes, weights / weights.sum(), strict=True):
                eta = self.means[members] + node * deviations[members]
                total[members] += weight * function(family, members, eta, given)
        return total
