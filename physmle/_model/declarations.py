"""The parameters and options that a plugin declares as class attributes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from physmle._errors import InputError, unknown
from physmle._keywords import number


@dataclass(frozen=True)
class Scales:
    """The data's own scales, for starts and defaults that do not depend on the units.

    Attributes:
        spread: The standard deviation of the values about their regression.
        noise: A first guess at the noise's standard deviation, from the variogram.
        length: A first guess at the Matérn length, from the variogram.
        extent: The longest side of the box round the sites.
        spacing: The sites' grid spacing if they lie on a grid, else the mesh's cell size before
            any refinement for a short length.

    Example:
        >>> class Short(physmle.Model):
        ...     length = physmle.Parameter(lambda scales: scales.extent / 20, lower=0)
        >>> Short.length.value(physmle.Scales(spread=1, noise=0.1, length=3, extent=100, spacing=2))
        5.0
    """

    spread: float
    noise: float
    length: float
    extent: float
    spacing: float


@dataclass(frozen=True)
class Parameter:
    """A number that can be estimated.

    In `Model.outputs` it reads as a UFL constant, and in the methods of a `BlackBox` as a float.

    Attributes:
        value: The start of a fit and the default elsewhere, or a function of `Scales` that gives it.
        lower: The least value allowed.
        upper: The greatest.
        fixed: Hold it at `value` unless the user frees it.

    Example:
        >>> physmle.Parameter(0.5, lower=0, upper=1)
        Parameter(value=0.5, lower=0, upper=1, fixed=False)
    """

    value: float | Callable[[Scales], float] = 1.0
    lower: float = -math.inf
    upper: float = math.inf
    fixed: bool = False

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise InputError(f"a parameter's lower bound {self.lower} is not under its upper, {self.upper}")

    def __get__(self, model: object, owner: type) -> Any:
        return self


@dataclass(frozen=True)
class Option:
    """A setting of a model that is not estimated: `Wind(step=0.5)` or `--option step=0.5`.

    Attributes:
        default: A number, truth value or text; or a function of `Scales` that gives a number.
        choices: The values allowed, if they are few.

    Example:
        >>> class Stepped(physmle.Model):
        ...     scheme = physmle.Option("euler", choices=("euler", "midpoint"))
        >>> Stepped(scheme="midpoint").scheme
        'midpoint'
    """

    default: Any
    choices: Sequence[Any] = ()

    def __get__(self, model: object, owner: type) -> Any:
        return self if model is None else self.default


def convert_option(name: str, option: Option, value: Any) -> Any:
    """The value in the type of the option's default, if it came as text."""
    if isinstance(value, str) and isinstance(option.default, bool):
        truths = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
        if value.lower() not in truths:
            raise InputError(f"option {name} must be true or false, not {value!r}")
        value = truths[value.lower()]
    elif isinstance(value, str) and (callable(option.default) or isinstance(option.default, int | float)):
        whole = isinstance(option.default, int) and value.strip().lstrip("+-").isdigit()
        value = int(value) if whole else number(f"option {name}", value)
    if option.choices and value not in option.choices:
        raise unknown(f"value of option {name}", value, option.choices)
    return value
