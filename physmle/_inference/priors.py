"""Priors on parameters, for a penalised fit. Each is a density on the parameter's own scale."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from physmle._covariance.operator import Values
from physmle._messages.errors import InputError, argument, unknown
from physmle._messages.keywords import number
from physmle._numerics.arrays import Array

_KINDS = ("normal", "lognormal", "pc")


@dataclass(frozen=True)
class Prior:
    """The prior of one parameter x.

    Attributes:
        name: Of the parameter.
        kind: One of `_KINDS`.
        first: The mean of a normal prior, or the median of a log-normal one. For `pc`, a rate λ.
        second: The standard deviation of x, or of its logarithm. For `pc`, the power p for which λ xᵖ has
            the standard exponential distribution: 1 for a sigma, and -d/2 for a length.
    """

    name: str
    kind: str
    first: float
    second: float

    def terms(self, x: float) -> tuple[float, float, float]:
        """The log-density, its derivative, and the information that it adds."""
        first = self.first
        second = self.second
        if self.kind == "normal":
            z = (x - first) / second
            return -(z**2) / 2 - math.log(second * math.sqrt(2 * math.pi)), -z / second, second**-2
        x = max(x, 1e-100)
        if self.kind == "lognormal":
            z = math.log(x / first) / second
            value = -(z**2) / 2 - math.log(x * second * math.sqrt(2 * math.pi))
            return value, -(z / second + 1) / x, (x * second) ** -2
        distance = first * x**second
        value = math.log(abs(second) * distance / x) - distance
        return value, (second * (1 - distance) - 1) / x, distance * (second / x) ** 2


def log_prior(priors: Sequence[Prior], values: Values) -> float:
    return sum((prior.terms(values[prior.name])[0] for prior in priors), 0.0)


def prior_derivatives(priors: Sequence[Prior], values: Values, names: Sequence[str]) -> tuple[Array, Array]:
    """What they add to the score and to the information."""
    terms = np.zeros((len(names), 3))
    for prior in (prior for prior in priors if prior.name in names):
        terms[names.index(prior.name)] = prior.terms(values[prior.name])
    return terms[:, 1], np.diag(terms[:, 2])


def parse_priors(
    given: Mapping[str, Any],
    lower_bounds: Mapping[str, float],
    smoothness: Mapping[str, float],
    dimension: int,
) -> list[Prior]:
    """From text such as `"lognormal(2, 0.5)"`, or tuples such as `("lognormal", 2, 0.5)`.

    Args:
        given: By the parameter's name. `range` stands for √(8 nu) times `length`.
        lower_bounds: Of the free parameters.
        smoothness: The nu of each field whose length is a parameter, by that parameter's name.
        dimension: The dimension of the fields.
    """
    priors = []
    for shown, text in given.items():
        is_range = shown == "range" and shown not in lower_bounds and "length" not in given
        name = "length" if is_range else shown
        if name not in lower_bounds:
            raise unknown("free parameter", shown, lower_bounds)
        kind, first, second = _parts(shown, text)
        if kind != "normal" and lower_bounds[name] < 0:
            raise InputError(f"{name} may be negative, so its prior must be normal")
        if second <= 0 or (kind != "normal" and first <= 0) or (kind == "pc" and second >= 1):
            raise InputError(
                f"the prior of {shown} needs a standard deviation, a median or a threshold above zero, and "
                "for pc a probability under 1"
            )
        if is_range:
            if name not in smoothness:
                raise InputError(
                    "length is not itself the length of a Matérn field, so it has no range; give the prior "
                    "for length"
                )
            range_per_length = math.sqrt(8 * smoothness[name])
            first /= range_per_length
            if kind == "normal":
                second /= range_per_length
        if kind == "pc":  # the penalised-complexity prior of :cite:t:`fuglstad`
            power = -dimension / 2 if name in smoothness or name == "length" else 1.0
            first = -math.log(second) / first**power
            second = power
        priors.append(Prior(name, kind, first, second))
    return priors


def _parts(name: str, given: Any) -> tuple[str, float, float]:
    words = re.split(r"\s*[(:,]\s*", given.strip().rstrip(")")) if isinstance(given, str) else given
    kind = str(words[0]).lower().replace("-", "") if isinstance(words, Sequence) and len(words) == 3 else ""
    if kind not in _KINDS:
        raise InputError(
            f"the prior of {name} must be normal(mean, sd), lognormal(median, sd of the log) or "
            f"pc(threshold, probability), as in {argument('prior', {name: 'lognormal(2,0.5)'})}"
        )
    return kind, number(f"the prior of {name}", words[1]), number(f"the prior of {name}", words[2])
