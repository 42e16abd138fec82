"""The predictive distribution: it takes a normal distribution on the model's scale to the data's scale."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.special

from physmle._covariance.operator import Values
from physmle._inference.validation.scores import Scores
from physmle._numerics.arrays import Array
from physmle._numerics.skewed_normal import SkewedNormal
from physmle._numerics.streams import Stream
from physmle._observations.families import Family, Given
from physmle._observations.responses import Responses
from physmle._observations.transforms import back_transformed, back_transformed_moments

# 95% of a normal distribution lies within so many standard deviations of its mean.
Z_95 = 1.959963984540054
# A large count's distribution function is nearly a step in η, and needs a fine rule.
_FINE_NODES = np.linspace(-6, 6, 241)
_SMOOTH_NODES, _SMOOTH_WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_CRPS_DRAWS = 400
_BISECTIONS = 32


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


class Predictive(ABC):
    """The distribution of n values on the data's scale."""

    @property
    @abstractmethod
    def scale(self) -> str | None:
        """The name of the link or the transform that gives the model's scale; None if it is the data's."""

    @abstractmethod
    def model_moments(self) -> tuple[Array, Array]:
        """Returns the means and variances on the model's scale."""

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """Returns the means and variances on the data's scale."""

    @abstractmethod
    def above(self, thresholds: Array | float) -> Array:
        """Returns the probabilities of exceeding a threshold on the data's scale, or one for each value."""

    def quantile(self, probability: float) -> Array:
        """Returns the least values that are not exceeded with this probability, by bisection."""
        mean, variance = self.moments()
        # By Chebyshev's inequality the quantile lies within this reach of the mean.
        reach = np.sqrt(variance / min(probability, 1 - probability))
        # Halving on the scale of asinh(x / unit) also finds a quantile that is far smaller than the mean.
        unit = np.maximum(1e-12 * reach, 1e-300)
        low = np.arcsinh((mean - reach) / unit)
        high = np.arcsinh((mean + reach) / unit)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_too_low = self.above(unit * np.sinh(middle)) > 1 - probability
            low = np.where(is_too_low, middle, low)
            high = np.where(is_too_low, high, middle)
        quantile = unit * np.sinh(high)
        # The distribution of a count jumps at whole numbers, and so that is where the bracket ends.
        whole = np.round(quantile)
        is_at_whole = (unit * np.sinh(low) <= whole) & (whole <= quantile)
        return np.where(reach == 0, mean, np.where(is_at_whole, whole + 0.0, quantile))


@dataclass(frozen=True)
class PointPredictive(Predictive):
    """Values that each depend on one linear predictor η, which is the value on the model's scale.

    Attributes:
        means: The means of η.
        variances: Its variances.
        third_cumulants: Its third cumulants; None if it is normal.
    """

    means: Array
    variances: Array
    third_cumulants: Array | None = field(default=None, kw_only=True)

    @cached_property
    def _predictor(self) -> SkewedNormal:
        return SkewedNormal(self.means, self.variances, self.third_cumulants)

    def _with_skew(self, normal_draws: Array) -> Array:
        """Gives draws of η its skew, if a link or a transform follows. The values are along the last axis.

        Draws on the model's own scale are left as they are, so that they still obey its equations.
        """
        return normal_draws if self.scale is None else self._predictor.skewed(normal_draws)

    def model_moments(self) -> tuple[Array, Array]:
        return self.means, self.variances

    @abstractmethod
    def to_model_scale(self, values: Array) -> Array:
        """Returns the η whose expected values are these. The n values run along the last axis."""

    @abstractmethod
    def draw(self, predictor: Array, generator: np.random.Generator) -> Array:
        """Turns one normal draw of η into a draw on the data's scale."""

    @abstractmethod
    def draws(self, predictors: Array, noise: NoiseSource) -> Array:
        """Turns normal draws of η, shape (n, count), into draws on the data's scale."""

    @abstractmethod
    def standardised(self, measured: Array, seed: int) -> Array:
        """Returns residuals of some measurements that are standard normal if the model holds."""

    @abstractmethod
    def scores(self, measured: Array, seed: int) -> Scores:
        """Scores the distribution against the measurements that it predicts."""


@dataclass(frozen=True)
class NormalPredictive(PointPredictive):
    """Values that are η plus a normal error, perhaps after a transform.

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
        if self.third_cumulants is None or self.scale is None:
            return back_transformed_moments(*self.model_moments(), self.transform)
        median = back_transformed(self._with_noise.at(0.0), self.transform)
        excess = np.zeros(len(median))
        squares = np.zeros(len(median))
        for node, weight in zip(_SMOOTH_NODES, _SMOOTH_WEIGHTS / _SMOOTH_WEIGHTS.sum(), strict=True):
            departure = back_transformed(self._with_noise.at(node), self.transform) - median
            excess += weight * departure
            squares += weight * departure**2
        return median + excess, squares - excess**2

    @cached_property
    def _with_noise(self) -> SkewedNormal:
        """The distribution on the model's scale, with any noise."""
        return SkewedNormal(*self.model_moments(), self.third_cumulants)

    def above(self, thresholds: Array | float) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            bounds = self.to_model_scale(np.maximum(thresholds, 0) if self.scale else np.asarray(thresholds))
            probabilities = scipy.special.ndtr(-self._with_noise.scores(bounds))
            if self.transform == "sqrt":  # a negative root has a positive square too
                probabilities += scipy.special.ndtr(self._with_noise.scores(-bounds))
        return probabilities

    def quantile(self, probability: float) -> Array:
        if self.transform == "sqrt":  # the square is not monotone
            return super().quantile(probability)
        return back_transformed(self._with_noise.at(scipy.special.ndtri(probability)), self.transform)

    def to_model_scale(self, values: Array) -> Array:
        if self.scale is None:
            return values
        return np.log(values) if self.transform == "log" else np.sqrt(values)

    def draw(self, predictor: Array, generator: np.random.Generator) -> Array:
        predictor = self._with_skew(predictor)
        if self.noise is not None:
            predictor = generator.normal(predictor, np.sqrt(self.noise))
        return back_transformed(predictor, self.transform)

    def draws(self, predictors: Array, noise: NoiseSource) -> Array:
        predictors = self._with_skew(predictors.T).T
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
class FamilyPredictive(PointPredictive):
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

    def above(self, thresholds: Array | float) -> Array:
        thresholds = np.broadcast_to(thresholds, self.means.shape)
        if self.with_noise:
            return 1 - self._cdf(thresholds, is_strict=False)
        return scipy.special.ndtr(-self._predictor.scores(self.to_model_scale(thresholds)))

    def quantile(self, probability: float) -> Array:
        if self.with_noise:
            return super().quantile(probability)
        return self._expected_values(self._predictor.at(scipy.special.ndtri(probability)))

    def to_model_scale(self, values: Array) -> Array:
        predictors = np.empty(values.shape)
        for members, family, given in self.responses.parts(self.values):
            predictors[..., members] = family.predictor(values[..., members], given.sizes)
        return predictors

    def draw(self, predictor: Array, generator: np.random.Generator) -> Array:
        predictor = self._with_skew(predictor)
        if self.with_noise:
            return self.responses.draw(predictor, self.values, generator)
        return self._expected_values(predictor)

    def draws(self, predictors: Array, noise: NoiseSource) -> Array:
        drawn = np.empty(predictors.shape)
        generator = noise.generator()
        for number, predictor in enumerate(predictors.T):
            drawn[:, number] = self.draw(predictor, generator)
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

    def _expected_values(self, predictor: Array) -> Array:
        """Returns the expected measurement at one η for each value."""
        expected = np.empty(len(predictor))
        for members, family, given in self.responses.parts(self.values):
            expected[members] = family.mean(predictor[members], given)
        return expected

    def _independent_draw(self, generator: np.random.Generator) -> Array:
        eta = self._predictor.at(generator.standard_normal(len(self.means)))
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
        variances = self.variances + with_nugget * self.responses.nuggets(self.values)
        total = np.zeros(len(self.means))
        for members, family, given in self.responses.parts(self.values):
            third_cumulants = None if self.third_cumulants is None else self.third_cumulants[members]
            predictor = SkewedNormal(self.means[members], variances[members], third_cumulants)
            expected = np.zeros(len(members))
            for node, weight in zip(nodes, weights / weights.sum(), strict=True):
                expected += weight * function(family, members, predictor.at(node), given)
            total[members] = expected
        return total
