"""Builds the priors that the user wrote, from what each parameter means to the model."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from physmle._covariance.discretised import DiscretisedModel
from physmle._inference.priors import PRIOR_KINDS, LognormalPrior, NormalPrior, PCPrior, Prior, log_prior
from physmle._messages.errors import InputError, NumericalError, PhysmleError, argument, listing, unknown
from physmle._messages.keywords import number
from physmle._messages.notices import Code, Notice
from physmle._model.parameter_values import ParameterValues

# A prior that is narrower than this, relative to its centre, is beyond the precision of a search.
_NARROWEST = 1e-10
# The factor by which a parameter is changed to see what it governs.
_NUDGE = 1.001
# Where the model cannot show what a parameter is, as in a black box, its name must.
_LENGTH_NAME = re.compile(r"(^|_)(length|range|lengthscale)(_|\d|$)", re.IGNORECASE)
_DEVIATION_NAME = re.compile(r"(sigma|noise|weight|sd)(_|\d|$)", re.IGNORECASE)


def parse_priors(
    specifications: Mapping[str, Any],
    parameters: ParameterValues,
    discretised: DiscretisedModel,
    dimension: int,
) -> tuple[list[Prior], list[Notice]]:
    """Builds priors from text such as `"lognormal(2, 0.5)"`, or tuples such as `("lognormal", 2, 0.5)`.

    Args:
        specifications: The text or tuple, by parameter. Unless it is a parameter itself, `range` stands for
            √(8 nu) times `length`, and `range_2` for the same of `length_2`.
        parameters: The starting values and the free parameters.
        discretised: The model, which shows which parameters are lengths.
        dimension: The number of a site's coordinates.

    Returns:
        The priors, and a warning for each `pc` prior whose tail the user might not expect.
    """
    fields = _FieldRoles(discretised, parameters)
    lower_bounds = {free.name: free.lower for free in parameters.free}
    priors: list[Prior] = []
    notices = []
    for typed_name, specification in specifications.items():
        is_range = typed_name not in parameters.values and re.fullmatch(r"range(_\w+)?", typed_name)
        name = fields.length_of(typed_name) if is_range else typed_name
        if name not in lower_bounds:
            raise unknown("free parameter", name, lower_bounds)
        if is_range and name in specifications:
            raise InputError(f"{typed_name} and {name} are one parameter; give a prior for only one of them")
        kind, location, spread = _checked(typed_name, specification, lower_bounds[name])
        range_per_length, nu_name = fields.range_of(name) if is_range else (1.0, "")
        location /= range_per_length
        try:
            if kind == "normal":
                prior: Prior = NormalPrior(name, mean=location, sd=spread / range_per_length)
            elif kind == "lognormal":
                prior = LognormalPrior(name, median=location, log_sd=spread)
            else:
                power, is_plain = fields.pc_power(name, dimension - discretised.is_spherical)
                prior = PCPrior(name, rate=-math.log(spread) / location**power, power=power)
                meaning = f"P({name} {'>' if power > 0 else '<'} {location:g}) = {spread:g}"
                text = f"the prior of {name} is taken to mean {meaning}"
                notices += [] if is_plain else [Notice(Code.READING, text)]
            priors.append(replace(prior, nu_name=nu_name))
            log_prior(priors[-1:], parameters.values)
        except (ArithmeticError, NumericalError):
            raise InputError(
                f"the prior of {typed_name} overflows at the start, {name} = {parameters.values[name]:g}; "
                f"check its numbers and their unit, or give a start with {argument('set')}"
            ) from None
    return priors, notices


class _FieldRoles:
    """What the parameters are to a model's Matérn fields, as a small change of each one shows."""

    def __init__(self, discretised: DiscretisedModel, parameters: ParameterValues) -> None:
        self._discretised = discretised
        self._parameters = parameters

    def length_of(self, range_name: str) -> str:
        """Returns the parameter that a name such as `range` means: `length`, or the only field's length."""
        name = "length" + range_name.removeprefix("range")
        fields = self._discretised.field_lengths(self._parameters.values)
        lengths = {field.parameter for field in fields if field.parameter}
        if range_name == "range" and name not in self._parameters.values and len(lengths) == 1:
            return lengths.pop()
        return name if name in self._parameters.values else range_name

    def range_of(self, length: str) -> tuple[float, str]:
        """Returns the range over a length, √(8 nu), and ""; or 1 and the name of nu, if that is estimated."""
        values = self._parameters.values
        fields = self._discretised.field_lengths(values)
        index = next((index for index, field in enumerate(fields) if field.parameter == length), None)
        if index is None:
            raise InputError(
                f"{length} is not itself the length of a Matérn field, so it has no range; give the prior "
                f"for {length}"
            )
        nu = fields[index].nu
        changed = {
            name: self._discretised.field_lengths(self._nudged(name))[index].nu
            for name in self._parameters.free_names
        }
        deciding = [name for name, changed_nu in changed.items() if changed_nu != nu]
        if not deciding:
            return math.sqrt(8 * nu), ""
        if len(deciding) > 1 or not math.isclose(
            changed[deciding[0]], self._nudged(deciding[0])[deciding[0]]
        ):
            raise InputError(
                f"the range depends on nu, which is a formula of {listing(deciding)}; give the prior "
                f"for {length}"
            )
        return 1.0, deciding[0]

    def pc_power(self, name: str, dimension: int) -> tuple[float, bool]:
        """Returns the power of a parameter's `PCPrior`, and whether it is plainly a length or a deviation.

        The prior shrinks a standard deviation towards zero, and a length or a timescale towards infinity.
        """
        start = self._parameters.values
        nudged = self._nudged(name)
        step = math.log(nudged[name] / start[name]) if start[name] else math.nan
        try:
            lengths = [
                [field.median for field in self._discretised.field_lengths(values)]
                for values in (start, nudged)
            ]
            timescales = [self._discretised.timescales(values) for values in (start, nudged)]
        except PhysmleError:
            lengths = timescales = [[], []]
        for (before, after), extent in ((lengths, dimension), (timescales, 1)):
            exponents = [math.log(new / old) / step for old, new in zip(before, after, strict=True) if old]
            for sign in (1, -1):  # the parameter may be the inverse, as kappa is
                if any(math.isclose(exponent, sign, rel_tol=1e-6) for exponent in exponents):
                    return -sign * extent / 2, sign == 1 and before is lengths[0]
        if _LENGTH_NAME.search(name):
            return -dimension / 2, name in ("length", "range")
        return 1.0, bool(_DEVIATION_NAME.match(name))

    def _nudged(self, name: str) -> dict[str, float]:
        """Returns the starting values with one of them slightly changed, within its bounds."""
        values = self._parameters.values
        lower, upper = self._parameters.bounds[name]
        value = values[name]
        candidates = (value * _NUDGE, value / _NUDGE) if value else (_NUDGE - 1, 1 - _NUDGE)
        return values | {name: next((new for new in candidates if lower < new < upper), value)}


def _checked(name: str, specification: Any, lower_bound: float) -> tuple[str, float, float]:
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
    location = number(f"the prior of {name}", words[1])
    spread = number(f"the prior of {name}", words[2])
    if kind != "normal" and lower_bound < 0:
        raise InputError(f"{name} may be negative, so its prior must be normal")
    if spread <= 0 or (kind != "normal" and location <= 0) or (kind == "pc" and spread >= 1):
        raise InputError(
            f"the prior of {name} needs a standard deviation, a median or a threshold above zero, "
            "and for pc a probability under 1"
        )
    if kind != "pc" and spread < _NARROWEST * (abs(location) if kind == "normal" else 1):
        raise InputError(f"the prior of {name} is so narrow that it holds the value; use {argument('fix')}")
    return kind, location, spread
