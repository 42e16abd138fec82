"""Settles each parameter's value and bounds, and whether it is estimated."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from physmle._errors import InputError, argument, unknown
from physmle._keywords import number
from physmle._model.base import Plugin, declared, plugin_code
from physmle._model.declarations import Option, Parameter, Scales


@dataclass(frozen=True)
class ParameterRequest:
    """What the user said of the parameters, with the keywords of the same names."""

    set: Mapping[str, float]
    fix: Mapping[str, float]
    free: Sequence[str]
    bounds: Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class FreeParameter:
    """A parameter that is estimated. `typical` is a value of the right size, inside the bounds."""

    name: str
    lower: float
    upper: float
    typical: float


@dataclass(frozen=True)
class ParameterValues:
    """The parameters at the start.

    Attributes:
        values: The value of every parameter that the model declares.
        bounds: The lower and upper bound of each.
        free: Those that are estimated.
        unused: The noises of outputs that have no data.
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
    """Joins a model's declarations and the user's request.

    Args:
        model: The model.
        request: The user's values and bounds.
        scales_for: Gives the data's scales for a parameter's default, from its name.
        unused: The parameters that are never estimated.
        held_at_zero: Those that are zero and held, unless the user frees them.
    """
    _check_names(model, request)
    settled = ParameterValues({}, {}, [], unused)
    for name, parameter in declared(model, Parameter).items():
        lower, upper = _bounds(name, parameter, request)
        with plugin_code(f"the start of {name}"):
            default = float(
                parameter.value(scales_for(name)) if callable(parameter.value) else parameter.value
            )
        typical = default if lower < default < upper else _inside(lower, upper, abs(default) or 1.0)
        if name in held_at_zero and name not in request.free:
            default = 0.0
        elif not lower <= default <= upper:
            default = typical
        value = number(name, request.fix.get(name, request.set.get(name, default)))
        if not lower <= value <= upper:
            raise InputError(f"{name} = {value:g} is outside its bounds, {lower:g} to {upper:g}")
        settled.values[name] = value
        settled.bounds[name] = (lower, upper)
        is_held = (parameter.fixed or name in held_at_zero) and name not in request.free
        if not (is_held or name in request.fix or name in unused):
            settled.free.append(FreeParameter(name, lower, upper, typical))
    return settled


def _check_names(model: Plugin, request: ParameterRequest) -> None:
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
    try:
        low, high = request.bounds.get(name, (None, None))
        lower = max(parameter.lower, -math.inf if low is None else float(low))
        upper = min(parameter.upper, math.inf if high is None else float(high))
    except (TypeError, ValueError):
        example = argument("bounds", {name: (0.1, 10)})
        raise InputError(f"the bounds of {name} must be two numbers, as in {example}") from None
    if not lower < upper:
        raise InputError(
            f"the bounds of {name}, {lower:g} to {upper:g}, leave no room; to hold it, use {argument('fix')}"
        )
    return lower, upper


def _inside(lower: float, upper: float, size: float) -> float:
    """A value between two bounds, about `size` from a bound if only one is finite."""
    if math.isfinite(upper - lower):
        return math.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
    if math.isfinite(lower):
        return lower + (abs(lower) or size)
    return upper - (abs(upper) or size)
