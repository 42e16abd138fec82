"""The distributions that measurements may have, given the linear predictor η.

A density is written so that it also takes complex numbers, since its further derivatives, in η and in the
family's parameters, are found by a complex step.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.special  # scipy.stats takes half a second to import, so scipy loads it on first use
from scipy.special import loggamma

from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array

_MOST_TWEEDIE_TERMS = 100_000_000


@dataclass(frozen=True)
class Given:
    """The quantities besides the linear predictor η on which the distribution of some measurements depends.

    Attributes:
        sizes: The exposures, or a binomial's trials.
        variances: The squared scale of the noise, for the families that have one.
        parameters: The values of the family's parameters, under the names that `Family.starts` has.
    """

    sizes: Array
    variances: Any
    parameters: Mapping[str, Any]


@dataclass(frozen=True)
class Density:
    """A log-density and its derivatives in η.

    Attributes:
        value: The log-density, perhaps without the part that does not depend on η.
        gradient: The first derivative.
        curvature: Minus the second derivative.
        weight: The curvature that the Laplace approximation uses, which is never negative.
    """

    value: Array
    gradient: Array
    curvature: Array
    weight: Array


class Family(ABC):
    """A distribution of measured values y, with the link from its mean to the linear predictor η.

    The methods work on arrays with one entry for each measurement. The defaults are for the log link.

    Attributes:
        link: The name of the link function.
        starts: For each of its parameters, the starting value, the lower bound and the upper bound.
        has_noise: The parameter `noise` is the distribution's scale. Otherwise it is a nugget added to η.
        is_discrete: Its values are whole numbers.
    """

    link: str = "log"
    starts: ClassVar[Mapping[str, tuple[float, float, float]]] = {}
    has_noise: bool = False
    is_discrete: ClassVar[bool] = False

    @abstractmethod
    def density(self, y: Array, eta: Array, given: Given) -> Density:
        """Returns the log-density of y and its derivatives in η. The value may leave out `constant`."""

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        """Returns the `value` of `density` alone."""
        return self.density(y, eta, given).value

    def constant(self, y: Array, given: Given) -> Any:
        """Returns the terms of the log-density that `density` leaves out, which do not depend on η."""
        return 0.0

    @abstractmethod
    def variance(self, eta: Array, given: Given) -> Array:
        """Returns the variance of a measurement, given η."""

    @abstractmethod
    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        """Returns the probability of a value at most y, given η."""

    @abstractmethod
    def draw(self, eta: Array, given: Given, generator: np.random.Generator) -> Array:
        """Draws one measurement for each η."""

    def mean(self, eta: Array, given: Given) -> Array:
        """Returns the expected measurement, given η."""
        return given.sizes * np.exp(eta)

    def predictor(self, mean: Array, sizes: Array) -> Array:
        """Returns the η at which the expected measurement is `mean`."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(mean, 0) / sizes)

    def first_guess(self, y: Array, sizes: Array) -> Array:
        """Returns a finite η that roughly fits each value, from which to search for the mode."""
        return self.predictor(y + 0.5, sizes)

    def strict_cdf(self, y: Array, eta: Array, given: Given) -> Array:
        """Returns the probability of a value strictly below y, given η."""
        return self.cdf(y - self.is_discrete, eta, given)

    def survival(self, y: Array, eta: Array, given: Given) -> Array:
        """Returns the probability of a value above y, given η. A family keeps the digits of a small one."""
        return 1 - self.cdf(y, eta, given)

    def support_violations(self, y: Array, sizes: Array) -> dict[str, Array]:
        """Returns a mask of the impossible values for each reason, which is worded for an error message."""
        return {"is negative": y < 0, "is no whole number": self.is_discrete & (y % 1 != 0)}

    def separation_sign(self, y: Array, sizes: Array) -> Array:
        """Returns -1 for a value that is likeliest at η = -∞, 1 for one likeliest at ∞, and else 0."""
        return -1 * (y == 0)


class _WithIdentityLink(Family):
    """A family of real values that are centred on η, with the noise as their scale."""

    link = "identity"
    has_noise = True

    def mean(self, eta: Array, given: Given) -> Array:
        return eta

    def predictor(self, mean: Array, sizes: Array) -> Array:
        return mean

    def first_guess(self, y: Array, sizes: Array) -> Array:
        return y

    def survival(self, y: Array, eta: Array, given: Given) -> Array:
        return self.cdf(eta, y, given)  # by symmetry

    def support_violations(self, y: Array, sizes: Array) -> dict[str, Array]:
        return {}

    def separation_sign(self, y: Array, sizes: Array) -> Array:
        return np.zeros(len(y), int)


class Gaussian(_WithIdentityLink):
    def density(self, y: Array, eta: Array, given: Given) -> Density:
        precision = 1 / given.variances + 0 * eta
        value = (np.log(precision / (2 * np.pi)) - precision * (y - eta) ** 2) / 2
        return Density(value, precision * (y - eta), precision, precision)

    def variance(self, eta: Array, given: Given) -> Array:
        return given.variances + 0 * eta

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return scipy.special.ndtr((y - eta) / np.sqrt(given.variances))

    def draw(self, eta: Array, given: Given, generator: np.random.Generator) -> Array:
        return generator.normal(eta, np.sqrt(given.variances))


class Student(_WithIdentityLink):
    """Student's t distribution about η, with `df` degrees of freedom.

    An outlier's curvature is negative, so the weight is the expected curvature :cite:p:`hartmann`.
    """

    starts = {"df": (5.0, 2.0, 200.0)}

    def density(self, y: Array, eta: Array, given: Given) -> Density:
        df = given.parameters["df"]
        spread = df * given.variances
        total = spread + (y - eta) ** 2
        value = loggamma((df + 1) / 2) - loggamma(df / 2) - np.log(np.pi * spread) / 2
        value = value - (df + 1) / 2 * np.log(total / spread)
        weight = (df + 1) / ((df + 3) * given.variances) + 0 * eta
        return Density(
            value, (df + 1) * (y - eta) / total, (df + 1) * (2 * spread - total) / total**2, weight
        )

    def variance(self, eta: Array, given: Given) -> Array:
        df = given.parameters["df"]
        return given.variances * (df / (df - 2) if df > 2 else np.inf) + 0 * eta

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return scipy.special.stdtr(given.parameters["df"], (y - eta) / np.sqrt(given.variances))

    def draw(self, eta: Array, given: Given, generator: np.random.Generator) -> Array:
        return eta + np.sqrt(given.variances) * generator.standard_t(given.parameters["df"], eta.shape)


class Poisson(Family):
    is_discrete = True

    def density(self, y: Array, eta: Array, given: Given) -> Density:
        mean = self.mean(eta, given)
        return Density(y * eta - mean, y - mean, mean, mean)

    def constant(self, y: Array, given: Given) -> Any:
        return y * np.log(given.sizes) - loggamma(y + 1)

    def variance(self, eta: Array, given: Given) -> Array:
        return self.mean(eta, given)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return scipy.stats.poisson.cdf(y, self.mean(eta, given))

    def survival(self, y: Array, eta: Array, given: Given) -> Array:
        return scipy.stats.poisson.sf(y, self.mean(eta, given))

    def draw(self, eta: Array, given: Given, generator: np.random.Generator) -> Array:
        return generator.poisson(_drawable(self.mean(eta, given))).astype(float)


class NegativeBinomial(Family):
    """Overdispersed counts, whose variance is mean + mean² / size."""

    starts = {"size": (2.0, 0.0, 1e6)}
    is_discrete = True

    def density(self, y: Array, eta: Array, given: Given) -> Density:
        size = given.parameters["size"]
        mean = self.mean(eta, given)
        share = mean / (mean + size)
        curvature = (y + size) * share * (1 - share)
        return Density(
            y * eta - (y + size) * np.log(1 + mean / size), y - (y + size) * share, curvature, curvature
        )

    def constant(self, y: Array, given: Given) -> Any:
        size = given.parameters["size"]
        return loggamma(y + size) - loggamma(size) - loggamma(y + 1) + y * np.log(given.sizes / size)

    def variance(self, eta: Array, given: Given) -> Array:
        mean = self.mean(eta, given)
        return mean + mean**2 / given.parameters["size"]

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        size = given.parameters["size"]
        return scipy.stats.nbinom.cdf(y, size, size / (size + self.mean(eta, given)))

    def survival(self, y: Array, eta: Array, given: Given) -> Array:
        size = given.parameters["size"]
        return scipy.stats.nbinom.sf(y, size, size / (size + self.mean(eta, given)))

    def draw(self, eta: Array, given: Given, generator: np.random.Generator) -> Array:
        size = given.parameters["size"]
        return generator.poisson(_drawable(generator.gamma(size, self.mean(eta, given) / size))).astype(float)


class Binomial(Family):
    link = "logit"
    is_discrete = True

    def density(self, y: Array, eta: Array, given: Given) -> Density:
        is_high = eta.real > 0
        odds = np.exp(np.where(is_high, -eta, eta))  # of the rarer outcome
        share = np.where(is_high, 1, odds) / (1 + odds)
        value = (y - given.sizes * is_high) * eta - given.sizes * np.log(1 + odds)
        curvature = given.sizes * odds / (1 + odds) ** 2
        return Density(value, y - given.sizes * share, curvature, curvature)

    def constant(self, y: Array, given: Given) -> Any:
        return loggamma(given.sizes + 1) - loggamma(y + 1) - loggamma(given.sizes - y + 1)

    def mean(self, eta: Array, given: Given) -> Array:
        return given.sizes * scipy.special.expit(eta)

    def variance(self, eta: Array, given: Given) -> Array:
        return self.mean(eta, given) * scipy.special.expit(-eta)

    def predictor(self, mean: Array, sizes: Array) -> Array:
        return scipy.special.logit(np.clip(mean / sizes, 0, 1))

    def first_guess(self, y: Array, sizes: Array) -> Array:
        return self.predictor(y + 0.5, sizes + 1)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return scipy.stats.binom.cdf(y, given.sizes, scipy.special.expit(eta))

    def survival(self, y: Array, eta: Array, given: Given) -> Array:
        return scipy.stats.binom.sf(y, given.sizes, scipy.special.expit(eta))

    def draw(self, eta: Array, given: Given, generator: np.random.Generator) -> Array:
        return generator.binomial(given.sizes.astype(int), scipy.special.expit(eta)).astype(float)

    def support_violations(self, y: Array, sizes: Array) -> dict[str, Array]:
        return super().support_violations(y, sizes) | {"is more than its trials": y > sizes}

    def separation_sign(self, y: Array, sizes: Array) -> Array:
        return 1 * (y == sizes) - 1 * (y == 0)


class Gamma(Family):
    """Positive amounts, whose variance is mean² / shape."""

    starts = {"shape": (2.0, 0.0, 1e6)}

    def density(self, y: Array, eta: Array, given: Given) -> Density:
        shape = given.parameters["shape"]
        curvature = shape * y / self.mean(eta, given)
        return Density(-shape * eta - curvature, curvature - shape, curvature, curvature)

    def constant(self, y: Array, given: Given) -> Any:
        shape = given.parameters["shape"]
        return shape * np.log(shape * y / given.sizes) - np.log(y) - loggamma(shape)

    def variance(self, eta: Array, given: Given) -> Array:
        return self.mean(eta, given) ** 2 / given.parameters["shape"]

    def first_guess(self, y: Array, sizes: Array) -> Array:
        return self.predictor(y, sizes)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        shape = given.parameters["shape"]
        return scipy.special.gammainc(shape, shape * np.maximum(y, 0) / self.mean(eta, given))

    def survival(self, y: Array, eta: Array, given: Given) -> Array:
        shape = given.parameters["shape"]
        return scipy.special.gammaincc(shape, shape * np.maximum(y, 0) / self.mean(eta, given))

    def draw(self, eta: Array, given: Given, generator: np.random.Generator) -> Array:
        return generator.gamma(given.parameters["shape"], self.mean(eta, given) / given.parameters["shape"])

    def support_violations(self, y: Array, sizes: Array) -> dict[str, Array]:
        return {"is not positive; tweedie allows zeros": y <= 0}


class Tweedie(Family):
    """The sum of a Poisson number of gamma amounts, whose variance is dispersion × mean^power."""

    # The dispersion's start comes from the data.
    starts = {"dispersion": (np.nan, 0.0, np.inf), "power": (1.5, 1.01, 1.99)}

    def density(self, y: Array, eta: Array, given: Given) -> Density:
        dispersion = given.parameters["dispersion"]
        power = given.parameters["power"]
        log_mean = eta + np.log(given.sizes)
        falling = y * np.exp((1 - power) * log_mean) / dispersion
        rising = np.exp((2 - power) * log_mean) / dispersion
        curvature = (power - 1) * falling + (2 - power) * rising
        return Density(falling / (1 - power) - rising / (2 - power), falling - rising, curvature, curvature)

    def constant(self, y: Array, given: Given) -> Any:
        """Sums the series of :cite:t:`dunn_tweedie` around its largest term. A zero has no such terms."""
        dispersion = given.parameters["dispersion"]
        power = given.parameters["power"]
        shape = (2 - power) / (power - 1)
        amounts = y[y > 0, None]
        counts = _counts_around(self._likeliest_count(amounts[:, 0], given))
        slope = shape * np.log(amounts / (power - 1)) - (1 + shape) * np.log(dispersion) - np.log(2 - power)
        terms = counts * slope - loggamma(counts + 1) - loggamma(counts * shape)
        largest = terms.real.max(axis=1, keepdims=True, initial=-np.inf)
        constants = np.zeros(len(y), terms.dtype)
        sums = np.exp(terms - largest).sum(axis=1)
        constants[y > 0] = largest[:, 0] + np.log(sums / amounts[:, 0])
        return constants

    def variance(self, eta: Array, given: Given) -> Array:
        return given.parameters["dispersion"] * self.mean(eta, given) ** given.parameters["power"]

    def first_guess(self, y: Array, sizes: Array) -> Array:
        return self.predictor(y + 0.3 * y.mean(), sizes)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        rate, shape, scale = self._poisson_gamma_parameters(eta, given)
        # In the far lower tail, the likeliest count is that of the amounts which add up to y.
        counts = _counts_around(np.minimum(rate, self._likeliest_count(y, given)))
        within = scipy.special.gammainc(counts * shape, (np.maximum(y, 0) / scale)[:, None])
        positive = (scipy.stats.poisson.pmf(counts, rate[:, None]) * within).sum(axis=1)
        return np.where(y >= 0, np.exp(-rate) + positive, 0.0)

    def survival(self, y: Array, eta: Array, given: Given) -> Array:
        rate, shape, scale = self._poisson_gamma_parameters(eta, given)
        counts = _counts_around(np.maximum(rate, self._likeliest_count(y, given)))
        beyond = scipy.special.gammaincc(counts * shape, (np.maximum(y, 0) / scale)[:, None])
        return np.where(y >= 0, (scipy.stats.poisson.pmf(counts, rate[:, None]) * beyond).sum(axis=1), 1.0)

    def strict_cdf(self, y: Array, eta: Array, given: Given) -> Array:
        return self.cdf(y, eta, given) * (y > 0)

    def draw(self, eta: Array, given: Given, generator: np.random.Generator) -> Array:
        rate, shape, scale = self._poisson_gamma_parameters(eta, given)
        return generator.gamma(shape * generator.poisson(_drawable(rate)), scale)

    def _likeliest_count(self, y: Array, given: Given) -> Array:
        """Returns the likeliest number of amounts in a sum of y, which does not depend on η."""
        power = np.real(given.parameters["power"])
        return np.maximum(y, 0) ** (2 - power) / (np.real(given.parameters["dispersion"]) * (2 - power))

    def _poisson_gamma_parameters(self, eta: Array, given: Given) -> tuple[Array, float, Array]:
        """Returns the Poisson rate of the number of amounts, and the gamma shape and scale of an amount."""
        dispersion = given.parameters["dispersion"]
        power = given.parameters["power"]
        mean = self.mean(eta, given)
        rate = mean ** (2 - power) / (dispersion * (2 - power))
        return rate, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "student": Student(),
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "gamma": Gamma(),
    "tweedie": Tweedie(),
}


def _counts_around(centres: Array) -> Array:
    """Returns a row of consecutive positive counts for each centre.

    A Poisson distribution whose mean is the centre has negligible mass on the other positive counts.
    """
    reach = np.ceil(9 * np.sqrt(centres.max(initial=0)) + 12)
    if not 2 * reach * len(centres) < _MOST_TWEEDIE_TERMS:
        raise NumericalError("the Tweedie dispersion is so small that its series is too long")
    return np.maximum(np.floor(centres) - reach, 1)[:, None] + np.arange(2 * reach)


def _drawable(rates: Array) -> Array:
    """Returns Poisson rates unchanged, and refuses those that are too large for numpy to draw from."""
    if not (rates < 1e18).all():
        raise NumericalError("a mean is too large to draw a count; is sigma on the scale of the link?")
    return rates
