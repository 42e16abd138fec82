"""The options and parameters that a user can add to the Matérn fields of any model.

A model gets one only if the user names it. Otherwise the model has exactly what it declares.
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from physmle._messages.errors import InputError
from physmle._model.declarations import Option, Parameter, Scales
from physmle._numerics.formula import names_in

LEAST_NU = 0.25
MOST_NU = 3.0
IN_TIME = ("steady", "white", "ar1")
OPTIONS = {
    "anisotropy": Option(False),  # geometric anisotropy, with the parameters `ratio` and `angle`
    "scales": Option(1, choices=(1, 2, 3, 4)),  # how many fields of different lengths are summed
    "barriers": Option(""),  # the tags or names of the cells, such as land, that block correlation
    "log_sigma": Option(""),  # a formula in the coordinates that makes the standard deviation vary
    "log_length": Option(""),  # likewise for the length
    "in_time": Option("steady", choices=IN_TIME),  # constant, independent or autoregressive in time
    "lumped_mass": Option(False),  # a diagonal mass matrix, as in INLA and sdmTMB
}
NU = Parameter(1.0, LEAST_NU, MOST_NU, fixed=True)


def implied_parameters(options: Mapping[str, Any], model_parameters: Collection[str]) -> dict[str, Parameter]:
    """Returns the parameters that some field options add to a model, by name.

    Each name in the formulas `log_sigma` and `log_length` becomes a parameter that starts at zero, unless it
    is among `model_parameters` or comes with another option.
    """
    added: dict[str, Parameter] = {}
    if options.get("anisotropy"):
        # The ratio starts above 1, where the likelihood would not depend on the angle. The angle's bounds let
        # a search pass ±90°.
        added |= {"ratio": Parameter(1.25, lower=0), "angle": Parameter(0.0, -180, 180)}
    if options.get("in_time") == "ar1":
        added["timescale"] = Parameter(_starting_timescale, lower=0)
    for number in range(2, int(options.get("scales", 1)) + 1):
        added[f"weight_{number}"] = Parameter(1.0, lower=0)
        added[f"length_{number}"] = Parameter(partial(_further_length, number - 1), lower=0)
    names = [name for key in ("log_sigma", "log_length") for name in _coefficients(key, options.get(key, ""))]
    return added | {
        name: Parameter(0.0) for name in names if name not in model_parameters and name not in added
    }


def upright(values: Mapping[str, float]) -> dict[str, float]:
    """Returns a copy of the parameter values with the anisotropy in its canonical form.

    The anisotropy is the same, but has a ratio of at least 1 and an angle within ±90°.
    """
    ratio = values["ratio"]
    angle = values["angle"]
    if ratio >= 1 and abs(angle) <= 90:
        return dict(values)
    return {**values, "ratio": max(ratio, 1 / ratio), "angle": (angle + 90 * (ratio >= 1)) % 180 - 90}


def _starting_timescale(data_scales: Scales) -> float:
    """Returns twice the median gap between the data's times."""
    return 2 * data_scales.interval


def _further_length(scale_index: int, data_scales: Scales) -> float:
    """Returns the starting value of `length_2` for a `scale_index` of 1, of `length_3` for 2, and so on.

    It is 8^index times the first guess at the field's length, capped at a quarter of the data's extent, but
    never under 3^index times that guess.
    """
    return max(
        min(8**scale_index * data_scales.length, data_scales.extent / 4), 3**scale_index * data_scales.length
    )


def _coefficients(option: str, text: Any) -> list[str]:
    """Returns the names in an option's formula, apart from the coordinates, the time and pi."""
    if not isinstance(text, str):
        raise InputError(f"option {option} must be a formula as text, such as 'a * x + b * y'")
    return [name for name in names_in(text.strip() or "0") if name not in ("x", "y", "z", "t", "pi")]
