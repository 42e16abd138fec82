"""What the search must know of a geometric anisotropy, with its `ratio` and `angle`.

A ratio r at one angle is the same anisotropy as 1 / r at a right angle to it, and angles repeat every 180°.
So the likelihood has several equal maxima.

The names have this meaning only where they are among a model's field settings.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from physmle._inference.optimise.parameter_space import Axis
from physmle._model import field_settings
from physmle._model.base import Plugin
from physmle._model.parameter_values import ParameterValues


def mirrored_ratio_axis(axis: Axis, model: Plugin, parameters: ParameterValues) -> Axis | None:
    """Returns the ratio's axis with a lower bound of at least the inverse of its upper bound.

    When the angle is free to turn by 180°, a small ratio would otherwise evade the upper bound. It returns
    None for any other parameter, and where the ratio has no such bound or the angle no such freedom.
    """
    if axis.name != "ratio" or "angle" not in parameters.free_names or "angle" not in model._field_settings:
        return None
    largest_ratio = parameters.bounds["ratio"][1]
    least_angle, largest_angle = parameters.bounds["angle"]
    if not (1 < largest_ratio < math.inf and largest_angle - least_angle >= 180):
        return None
    lower = max(axis.lower, 1 / axis.upper)
    return replace(axis, lower=lower, typical=min(max(axis.typical, lower), axis.upper))


def canonical_anisotropy(values: dict[str, float], model: Plugin, axes: Sequence[Axis]) -> dict[str, float]:
    """Returns the values with the same anisotropy as a ratio of at least 1 and an angle within ±90°.

    They stay as they are unless both parameters are among the free `axes`, and their bounds allow that form.
    """
    pair = [axis for axis in axes if axis.name in ("ratio", "angle") and axis.name in model._field_settings]
    if len(pair) < 2:
        return values
    canonical = field_settings.upright(values)
    is_within_bounds = all(axis.lower < canonical[axis.name] < axis.upper for axis in pair)
    return canonical if is_within_bounds else values
