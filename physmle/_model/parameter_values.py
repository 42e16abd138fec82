"""Settles each parameter's value and bounds, and whether it is estimated."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from physmle._messages.errors import InputError, argument, unknown
from physmle._messages.keywords import number
from physmle._model.base import Plugin, declared, plugin_code
from physmle._model.declarations import Option, Parameter, Scales

# A range that is so many times the size of a parameter says nothing of where it lies.
_GENEROUS = 1000
# The same for a range that the model itself declares. In a wider one, a logit would cost too many digits.
VAST = 1e10


@dataclass(frozen=True)
class ParameterRequest:
    """The user's keywords `set`, `fix`, `free` and `bounds`.

    Attributes:
        set: Values that replace the parameters' defaults, and from which a fit starts.
        fix: Values at which parameters are held.
        free: The parameters to estimate even if the model holds them.
        bounds: Lower and upper bounds that narrow the model's. None leaves that side as it is.
    """

    set: Mapping[str, float]
    fix: Mapping[str, float]
    free: Sequence[str]
    bounds: Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class FreeParameter:
    """A parameter that is estimated.

    `typical` is a value of the right size, strictly inside the bounds. It is the model's default if that lies
    inside them, whatever start the user set. `has_declared_range` says that the model gives both bounds, and
    `has_size` that its default is not zero.
    """

    name: str
    lower: float
    upper: float
    typical: float
    has_declared_range: bool
    has_size: bool


@dataclass(frozen=True)
class ParameterValues:
    """The starting values and the bounds of a model's parameters, and which of them are estimated.

    Attributes:
        values: The value of every parameter that the model declares.
        bounds: The lower and upper bound of each.
        free: The parameters that are estimated.
        unused: The names of the noise parameters of outputs that have no data.
    """

    values: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    free: list[FreeParameter]
    unused: Collection[str]

    @property
    def free_names(self) -> list[str]:
        return [parameter.name for parameter in self.free]


def settle_parameters(
    model: Plugin,
    request: ParameterRequest,
    scales_for: Callable[[str], Scales],
    unused: Collection[str] = (),
    held_at_zero: Collection[str] = (),
) -> ParameterValues:
    """Returns each parameter's starting value and bounds, from the model's declarations and the request.

    Args:
        model: The model.
        request: The user's values and bounds, which override the model's.
        scales_for: Given a parameter's name, returns the data's scales (their spread, extent and so on), from
            which that parameter's default may be computed.
        unused: The noise parameters of outputs that have no data. They are never estimated.
        held_at_zero: The parameters that default to zero and are held, unless the user frees them. An example
            is the nugget of counts.
    """
    _check_names(model, request)
    parameters = ParameterValues({}, {}, [], unused)
    for name, parameter in declared(model, Parameter).items():
        lower, upper = _bounds(name, parameter, request)
        with plugin_code(f"the start of {name}"):
            start = parameter.value(scales_for(name)) if callable(parameter.value) else parameter.value
            default = float(start)
        has_declared_range = math.isfinite(parameter.upper - parameter.lower)
        has_size = default != 0
        typical = default
        if not lower < default < upper:
            typical = _value_between(lower, upper, default, has_declared_range)
        if name in held_at_zero and name not in request.free:
            default = 0.0
        elif not lower <= default <= upper:
            default = typical
        value = number(name, request.fix.get(name, request.set.get(name, default)))
        if not lower <= value <= upper:
            raise InputError(f"{name} = {value:g} is outside its bounds, {lower:g} to {upper:g}")
        parameters.values[name] = value
        parameters.bounds[name] = (lower, upper)
        is_held = (parameter.fixed or name in held_at_zero) and name not in request.free
        if not (is_held or name in request.fix or name in unused):
            parameters.free.append(FreeParameter(name, lower, upper, typical, has_declared_range, has_size))
    return parameters


def _check_names(model: Plugin, request: ParameterRequest) -> None:
    """Raises an InputError if the request names an unknown parameter, or fixes one that it sets or frees."""
    parameters = declared(model, Parameter)
    for name in [*request.set, *request.fix, *request.free, *request.bounds]:
        if name in declared(model, Option):
            raise InputError(f"{name} is an option, not a parameter: use {argument('options', {name: ...})}")
        if name not in parameters:
            raise unknown("parameter", name, parameters)
        if name in request.fix and (name in request.free or name in request.set):
            raise InputError(
                f"{name} is fixed, and also {'freed' if name in request.free else 'set'}; choose one"
            )


def _bounds(name: str, parameter: Parameter, request: ParameterRequest) -> tuple[float, float]:
    """Returns a parameter's lower and upper bound: the tighter of the model's and the user's on each side."""
    try:
        user_lower, user_upper = request.bounds.get(name, (None, None))
        lower = max(parameter.lower, -math.inf if user_lower is None else float(user_lower))
        upper = min(parameter.upper, math.inf if user_upper is None else float(user_upper))
    except (TypeError, ValueError):
        example = argument("bounds", {name: (0.1, 10)})
        raise InputError(f"the bounds of {name} must be two numbers, as in {example}") from None
    if not lower < upper:
        raise InputError(
            f"the bounds of {name}, {lower:g} to {upper:g}, leave no room; to hold it, use {argument('fix')}"
        )
    return lower, upper


def _value_between(lower: float, upper: float, default: float, is_declared: bool) -> float:
    """Returns a value strictly between two bounds, for a default that is not.

    It is their mean, which is geometric if they are positive. If the bound on the far side is generous or
    infinite, the value lies as far from the near one as that is from zero, or the default's size from a zero.
    If that is zero too, only the range tells the size, and one that the model declares is taken at its word.
    """
    near, inward = (lower, 1) if default <= lower else (upper, -1)
    gap = abs(near) or abs(default) or 1.0
    is_sized_by_range = is_declared and near == default == 0
    if upper - lower > (VAST if is_sized_by_range else _GENEROUS) * gap:
        return near + inward * gap
    return math.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
