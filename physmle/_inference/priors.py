"""Priors on parameters, for a penalised fit. Each is a density on the parameter's own scale."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from physmle._covariance.operator import Values
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array

# A prior for a positive parameter is evaluated no closer to zero than this.
_LEAST_VALUE = 1e-100


class PriorTerms(NamedTuple):
    """What a prior adds to the log-likelihood, to its parameter's score, and to its information."""

    log_density: float
    score: float
    information: float


@dataclass(frozen=True)
class Prior(ABC):
    """The prior of one parameter x. A subclass adds the two numbers that define its distribution.

    Attributes:
        kind: The word for the distribution, as the user writes it and as it is saved.
        name: The name of the parameter.
        nu_name: The name of an estimated smoothness nu, if x is not the parameter but the range √(8 nu) times
            it. The density is then that of the parameter, given nu.
    """

    kind: ClassVar[str]
    name: str
    nu_name: str = field(default="", kw_only=True)

    @property
    def hyperparameters(self) -> tuple[float, ...]:
        """The two numbers, in the order of the constructor. Saved fits and checkpoints rely on that order."""
        return astuple(self)[2:]

    def factor(self, values: Values) -> float:
        """Returns x over the parameter's value."""
        return math.sqrt(8 * values[self.nu_name]) if self.nu_name else 1.0

    @abstractmethod
    def terms(self, x: float) -> PriorTerms:
        """Returns the log-density at x, its derivative, and the information that the prior adds."""


@dataclass(frozen=True)
class NormalPrior(Prior):
    """A normal distribution, with its mean and standard deviation."""

    kind = "normal"
    mean: float
    sd: float

    def terms(self, x: float) -> PriorTerms:
        z = (x - self.mean) / self.sd
        log_density = -(z**2) / 2 - math.log(self.sd * math.sqrt(2 * math.pi))
        return PriorTerms(log_density, -z / self.sd, self.sd**-2)


@dataclass(frozen=True)
class LognormalPrior(Prior):
    """A log-normal distribution, with the median of x and the standard deviation of log x."""

    kind = "lognormal"
    median: float
    log_sd: float

    def terms(self, x: float) -> PriorTerms:
        x = max(x, _LEAST_VALUE)
        z = math.log(x / self.median) / self.log_sd
        log_density = -(z**2) / 2 - math.log(x * self.log_sd * math.sqrt(2 * math.pi))
        return PriorTerms(log_density, -(z / self.log_sd + 1) / x, (x * self.log_sd) ** -2)


@dataclass(frozen=True)
class PCPrior(Prior):
    """The penalised-complexity prior of :cite:t:`fuglstad`, under which λ xᵖ is standard exponential.

    Attributes:
        rate: λ.
        power: p, which is 1 for a standard deviation, and -d/2 for the length of a field in d dimensions.
    """

    kind = "pc"
    rate: float
    power: float

    def terms(self, x: float) -> PriorTerms:
        x = max(x, _LEAST_VALUE)
        distance = self.rate * x**self.power
        log_density = math.log(abs(self.power) * distance / x) - distance
        score = (self.power * (1 - distance) - 1) / x
        return PriorTerms(log_density, score, distance * (self.power / x) ** 2)


PRIOR_KINDS: dict[str, type[NormalPrior | LognormalPrior | PCPrior]] = {
    NormalPrior.kind: NormalPrior,
    LognormalPrior.kind: LognormalPrior,
    PCPrior.kind: PCPrior,
}


def log_prior(priors: Sequence[Prior], values: Values) -> float:
    """Returns the sum of the priors' log-densities at some parameter values."""
    return sum((_finite_terms(prior, values).log_density for prior in priors), 0.0)


def prior_derivatives(priors: Sequence[Prior], values: Values, names: Sequence[str]) -> tuple[Array, Array]:
    """Returns what the priors add to the score and to the information matrix of the named parameters."""
    score = np.zeros(len(names))
    information = np.zeros((len(names), len(names)))
    for prior in priors:
        terms = _finite_terms(prior, values)
        factor = prior.factor(values)
        gradient = factor * np.array([name == prior.name for name in names], float)  # of x
        if prior.nu_name in names:
            d_log_factor = 1 / (2 * values[prior.nu_name])
            gradient[names.index(prior.nu_name)] = factor * values[prior.name] * d_log_factor
            score[names.index(prior.nu_name)] += d_log_factor
        score += terms.score * gradient
        information += terms.information * np.outer(gradient, gradient)
    return score, information


def _finite_terms(prior: Prior, values: Values) -> PriorTerms:
    """Returns a prior's terms in x, with the log-density as that of the parameter.

    Raises:
        NumericalError: If they overflow.
    """
    factor = prior.factor(values)
    try:
        terms = prior.terms(factor * values[prior.name])
    except (ArithmeticError, ValueError):
        terms = PriorTerms(math.nan, math.nan, math.nan)
    if not math.isfinite(terms.log_density) or math.isnan(terms.score + terms.information):
        raise NumericalError(f"the prior of {prior.name} overflows at {values[prior.name]:g}")
    return terms._replace(log_density=terms.log_density + math.log(factor))
