"""The distribution of a measurement that is known only to lie below or above a limit."""

from dataclasses import astuple

import numpy as np
import scipy.special

from physmle._numerics.arrays import Array
from physmle._observations.families import Density, Family, Gaussian, Given, Student

# The step of the differences in η, as a share of the width over which a tail probability changes.
_STEP = 0.02
# The relative step of the differences that stand in for a complex step.
_RELATIVE_STEP = 1e-4
# Under this probability, a tail falls off as the density at its limit does.
_FAR_TAIL = 1e-200


class Censored(Family):
    """A value of another family that lies strictly beyond y: below it for the `side` -1, and above for 1.

    Its density is that tail's probability. All else is that of a new, uncensored measurement.
    """

    def __init__(self, uncensored: Family, side: int) -> None:
        self.uncensored = uncensored
        self.side = side
        self.link = uncensored.link
        self.has_noise = uncensored.has_noise

    def density(self, y: Array, eta: Array, given: Given) -> Density:
        if isinstance(self.uncensored, Gaussian):
            return self._normal_density(y, eta, given)
        # scipy's distribution functions take no complex numbers, so differences give the imaginary parts.
        terms = self._by_differences(y, *_moved(eta, given, 0.0))
        relative_steps = [
            np.imag(eta) / self._width(y, _moved(eta, given, 0.0)[1]),
            np.imag(given.variances) / (np.real(given.variances) + 1e-300),
            *(np.imag(value) / np.real(value) for value in given.parameters.values()),
        ]
        if largest := max(np.abs(steps).max() for steps in relative_steps):
            factor = _RELATIVE_STEP / largest
            ahead = self._by_differences(y, *_moved(eta, given, factor))
            behind = self._by_differences(y, *_moved(eta, given, -factor))
            terms = terms + 1j * (ahead - behind) / (2 * factor)
        return Density(*terms)

    def log_density(self, y: Array, eta: Array, given: Given) -> Array:
        tail = self.uncensored.strict_cdf if self.side < 0 else self.uncensored.survival
        return np.log(tail(y, eta, given))

    def mean(self, eta: Array, given: Given) -> Array:
        return self.uncensored.mean(eta, given)

    def variance(self, eta: Array, given: Given) -> Array:
        return self.uncensored.variance(eta, given)

    def predictor(self, mean: Array, sizes: Array) -> Array:
        return self.uncensored.predictor(mean, sizes)

    def draw(self, eta: Array, given: Given, generator: np.random.Generator) -> Array:
        return self.uncensored.draw(eta, given, generator)

    def cdf(self, y: Array, eta: Array, given: Given) -> Array:
        """Returns the probability at the upper end of the range in which the value lies."""
        return self.uncensored.strict_cdf(y, eta, given) if self.side < 0 else np.ones(len(y))

    def strict_cdf(self, y: Array, eta: Array, given: Given) -> Array:
        """Returns the probability at the lower end of the range in which the value lies."""
        return np.zeros(len(y)) if self.side < 0 else self.uncensored.cdf(y, eta, given)

    def _normal_density(self, y: Array, eta: Array, given: Given) -> Density:
        scale = np.sqrt(given.variances)
        z = self.side * (eta - y) / scale
        value = scipy.special.log_ndtr(z.real)
        mills = np.exp(-(z.real**2) / 2 - value) / np.sqrt(2 * np.pi)
        if np.iscomplexobj(z):  # scipy's complex log_ndtr rounds a tiny step away
            value = value + 1j * z.imag * mills
            mills = mills * (1 - 1j * z.imag * (z.real + mills))
        curvature = mills * (z + mills) / given.variances
        return Density(value, self.side * mills / scale, curvature, curvature)

    def _by_differences(self, y: Array, eta: Array, given: Given) -> Array:
        """Returns the four parts of a `Density` as rows, for real arguments."""
        family = self.uncensored
        step = _STEP * self._width(y, given)
        around = np.array([self.log_density(y, eta + count * step, given) for count in range(-2, 3)])
        gradient = np.array([1, -8, 0, 8, -1]) @ around / (12 * step)
        curvature = np.array([1, -16, 30, -16, 1]) @ around / (12 * step**2)
        weight = np.maximum(curvature, 0)
        if isinstance(family, Student):  # as for its other values, the weight is the expected curvature
            probabilities = family.cdf(y, eta, given) * family.survival(y, eta, given)
            weight = np.exp(2 * family.log_density(y, eta, given)) / (probabilities + _FAR_TAIL)
        terms = np.array([around[2], gradient, curvature, weight])
        if (is_far := around[2] < np.log(_FAR_TAIL)).any():
            nearest = y + self.side * family.is_discrete
            at_limit = np.array(astuple(family.density(nearest, eta, given)))
            at_limit[0] += family.constant(nearest, given)
            terms[:, is_far] = at_limit[:, is_far]
        return terms

    def _width(self, y: Array, given: Given) -> Array:
        """Returns the change of η over which the tail's probability changes by much."""
        family = self.uncensored
        weight = family.density(y, family.first_guess(y, given.sizes), given).weight
        return 1 / np.sqrt(weight if family.has_noise else 1 + weight)


def _moved(eta: Array, given: Given, factor: float) -> tuple[Array, Given]:
    """Returns the real parts of a density's arguments, plus `factor` times their imaginary parts."""
    parameters = {name: np.real(value) + factor * np.imag(value) for name, value in given.parameters.items()}
    variances = np.real(given.variances) + factor * np.imag(given.variances)
    return np.real(eta) + factor * np.imag(eta), Given(given.sizes, variances, parameters)
