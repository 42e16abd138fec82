"""Settles each parameter's value and bounds, and whether it is free."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

from physmle._api.settings import Settings
from physmle._errors import InputError, unknown
from physmle._io.data import listed
from physmle._model.base import Plugin, declared, plugin_code
from physmle._model.declarations import Option, Parameter, Scales, number
from physmle._stats.space import Axis


@dataclass(frozen=True)
class Parameters:
    """`values` has every parameter that the model declares, and `axes` the free ones.

    Those in `unused` are the noises of outputs that have no data.
    """

    values: dict[str, float]
    axes: list[Axis]
    unused: Collection[str]


def settle(
    model: Plugin,
    settings: Settings,
    scales: Callable[[str], Scales],
    unused: Collection[str] = (),
    silent: Collection[str] = (),
) -> Parameters:
    """`scales` is by parameter.

    Those in `unused` are held, and those in `silent` held at zero, unless freed.
    """
    parameters, freed = declared(model, Parameter), listed(settings.free)
    for name in [*settings.set, *settings.fix, *freed, *settings.bounds]:
        if name in declared(model, Option):
            raise InputError(f"{name} is an option, not a parameter: use --option {name}=VALUE")
        if name not in parameters:
            raise unknown("parameter", name, parameters)
        if name in settings.fix and (name in freed or name in settings.set):
            raise InputError(f"{name} is fixed, and also {'freed' if name in freed else 'set'}; choose one")
    result = Parameters({}, [], unused)
    for name, parameter in parameters.items():
        lower, upper = _bounds(name, parameter, settings)
        with plugin_code(f"the start of {name}"):
            default = float(parameter.value(scales(name)) if callable(parameter.value) else parameter.value)
        typical = default if lower < default < upper else _inside(lower, upper, abs(default) or 1.0)
        default = (
            0.0 if name in silent and name not in freed else default if lower <= default <= upper else typical
        )
        value = number(name, settings.fix.get(name, settings.set.get(name, default)))
        if not lower <= value <= upper:
            raise InputError(f"{name} = {value:g} is outside its bounds, {lower:g} to {upper:g}")
        result.values[name] = value
        held = parameter.fixed or name in silent
        if name not in settings.fix and name not in unused and (name in freed or not held):
            result.axes.append(Axis(name, lower, upper, typical))
    return result


def _bounds(name: str, parameter: Parameter, settings: Settings) -> tuple[float, float]:
    try:
        low, high = settings.bounds.get(name, (None, None))
        lower = max(parameter.lower, -math.inf if low is None else float(low))
        upper = min(parameter.upper, math.inf if high is None else float(high))
    except (TypeError, ValueError):
        raise InputError(f"the bounds of {name} must be two numbers, as in --bounds {name}=0.1:10") from None
    if not lower < upper:
        raise InputError(
            f"the bounds of {name}, {lower:g} to {upper:g}, leave no room; to hold it, use --fix"
        )
    return lower, upper


def _inside(lower: float, upper: float, size: float) -> float:
    if math.isfinite(upper - lower):
        return math.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
    return lower + (abs(lower) or size) if math.isfinite(lower) else upper - (abs(upper) or size)
