"""Priors on parameters, for a penalised fit. Each is a density on the parameter's own scale."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from physmle._covariance.operator import Values
from physmle._messages.errors import InputError, argument, unknown
from physmle._messages.keywords import number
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
    """

    kind: ClassVar[str]
    name: str

    @property
    def hyperparameters(self) -> tuple[float, ...]:
        """The two numbers, in the order of the constructor. Saved fits and checkpoints rely on that order."""
        return astuple(self)[1:]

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
    return sum((prior.terms(values[prior.name]).log_density for prior in priors), 0.0)


def prior_derivatives(priors: Sequence[Prior], values: Values, names: Sequence[str]) -> tuple[Array, Array]:
    """Returns what the priors add to the score and to the information matrix of the named parameters."""
    score = np.zeros(len(names))
    information = np.zeros(len(names))
    for prior in priors:
        if prior.name in names:
            terms = prior.terms(values[prior.name])
            score[names.index(prior.name)] = terms.score
            information[names.index(prior.name)] = terms.information
    return score, np.diag(information)


def parse_priors(
    specifications: Mapping[str, Any],
    lower_bounds: Mapping[str, float],
    smoothness: Mapping[str, float],
    dimension: int,
) -> list[Prior]:
    """Builds priors from text such as `"lognormal(2, 0.5)"`, or tuples such as `("lognormal", 2, 0.5)`.

    Args:
        specifications: The text or tuple, by parameter. `range` stands for √(8 nu) times `length`.
        lower_bounds: The lower bound of each free parameter.
        smoothness: The nu of each field whose length is a parameter, by that parameter's name.
        dimension: The dimension of the fields.
    """
    priors: list[Prior] = []
    for typed_name, specification in specifications.items():
        is_range = typed_name == "range" and typed_name not in lower_bounds and "length" not in specifications
        name = "length" if is_range else typed_name
        if name not in lower_bounds:
            raise unknown("free parameter", typed_name, lower_bounds)
        kind, location, spread = _split_specification(typed_name, specification)
        if kind != "normal" and lower_bounds[name] < 0:
            raise InputError(f"{name} may be negative, so its prior must be normal")
        if spread <= 0 or (kind != "normal" and location <= 0) or (kind == "pc" and spread >= 1):
            raise InputError(
                f"the prior of {typed_name} needs a standard deviation, a median or a threshold above zero, "
                "and for pc a probability under 1"
            )
        if is_range and name not in smoothness:
            raise InputError(
                "length is not itself the length of a Matérn field, so it has no range; give the prior "
                "for length"
            )
        range_per_length = math.sqrt(8 * smoothness[name]) if is_range else 1.0
        location /= range_per_length
        if kind == "normal":
            priors.append(NormalPrior(name, mean=location, sd=spread / range_per_length))
        elif kind == "lognormal":
            priors.append(LognormalPrior(name, median=location, log_sd=spread))
        else:
            power = -dimension / 2 if name in smoothness or name == "length" else 1.0
            priors.append(PCPrior(name, rate=-math.log(spread) / location**power, power=power))
    return priors


def _split_specification(name: str, specification: Any) -> tuple[str, float, float]:
    """Returns the kind of a prior as the user wrote it, its location and its spread.

    The location is a mean, a median or a threshold. The spread is a standard deviation, or for `pc` the
    probability of lying beyond the threshold.
    """
    words = specification
    if isinstance(specification, str):
        words = re.split(r"\s*[(:,]\s*", specification.strip().rstrip(")"))
    kind = str(words[0]).lower().replace("-", "") if isinstance(words, Sequence) and len(words) == 3 else ""
    if kind not in PRIOR_KINDS:
        raise InputError(
            f"the prior of {name} must be normal(mean, sd), lognormal(median, sd of the log) or "
            f"pc(threshold, probability), as in {argument('prior', {name: 'lognormal(2,0.5)'})}"
        )
    return kind, number(f"the prior of {name}", words[1]), number(f"the prior of {name}", words[2])
