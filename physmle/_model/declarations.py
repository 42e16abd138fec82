"""The parameters and options that a plugin declares as class attributes."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from physmle._messages.errors import InputError, unknown
from physmle._messages.keywords import listed, number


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
        interval: The median gap between the data's distinct times, or 1 if there are none.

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
    interval: float = 1.0


@dataclass(frozen=True)
class Parameter:
    """A number that can be estimated.

    In `Model.outputs` it reads as a UFL constant, and in the methods of a `BlackBox` as a float.

    Attributes:
        value: The start of a fit and the default elsewhere, or a function of `Scales` that gives it.
        lower: The least value allowed.
        upper: The greatest value allowed.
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


@dataclass(frozen=True)
class Column(Option):
    """A number that each row of the data gives, such as a pumping rate or the place of a source.

    In `Model.outputs` it reads as a UFL constant. Rows that differ in a column which a PDE reads are
    separate experiments: the PDE is solved for each, with the same random fields. As an option, its
    value is the name of the column, so `--option rate=Q` reads it from another.

    Attributes:
        default: The name of the column.
        typical: Its value in `physmle.check`, and while the model is recorded.

    Example:
        >>> class Scaled(physmle.Model):
        ...     gain = physmle.Column("gain")
        ...
        ...     def outputs(self, mesh):
        ...         return {"value": self.gain * physmle.matern_field(mesh, length=0.2)}
        >>> physmle.evaluate(Scaled, survey.assign(gain=2.0)).n
        60
    """

    typical: float = field(default=1.0, kw_only=True)


@dataclass(frozen=True)
class Input(Option):
    """A known coefficient from a file, such as a depth, a conductivity or a velocity.

    In `Model.outputs` it reads as a piecewise linear Function, which follows the time if the file has
    times. The file may have its own projection, and the saved fit keeps its values. As an option, its value
    is the text below, so `--option depth=other.tif` replaces it.

    Attributes:
        default: `"FILE"`, `"FILE:variable"`, or `"FILE:u,v"` for a vector; any file that `physmle.read`
            takes. It is sought in the working folder, and then beside the plugin. A number or a formula
            in x, y, z and t may stand in its place.

    Example:
        >>> survey.assign(depth=1 + survey["x"])[["x", "y", "depth"]].to_csv("depth.csv", index=False)
        >>> class Shallow(physmle.Model):
        ...     depth = physmle.Input("depth.csv")
        ...
        ...     def outputs(self, mesh):
        ...         return {"value": physmle.matern_field(mesh, length=0.2) / self.depth}
        >>> physmle.evaluate(Shallow, survey).options
        {'depth': 'depth.csv'}
    """


def file_and_variables(text: Any) -> tuple[str, list[str]] | None:
    """Splits the value of an `Input`, such as `"wind.nc:u,v"`, into the file and a list of variables.

    The list is empty if the value names no variable. Returns None for a number or a formula.
    """
    match = re.fullmatch(r"(.+\.[a-z]\w*)(?::([^/\\]+|[^/\\]*=.*))?", str(text).strip(), re.IGNORECASE)
    return None if match is None else (match[1], listed(match[2]))


def convert_option(name: str, option: Option, value: Any) -> Any:
    """Returns an option's value, converted from text if the default is a truth value or a number.

    Raises an InputError if the text cannot be converted, or if the value is not among the option's choices.
    """
    if isinstance(value, str) and isinstance(option.default, bool):
        truths = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
        if value.lower() not in truths:
            raise InputError(f"option {name} must be true or false, not {value!r}")
        value = truths[value.lower()]
    elif isinstance(value, str) and (callable(option.default) or isinstance(option.default, int | float)):
        is_integer = isinstance(option.default, int) and value.strip().lstrip("+-").isdigit()
        value = int(value) if is_integer else number(f"option {name}", value)
    if option.choices and value not in option.choices:
        raise unknown(f"value of option {name}", value, option.choices)
    return value
