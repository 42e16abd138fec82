"""Whether the data determine the direction of a geometric anisotropy.

At a `ratio` of 1 the likelihood does not depend on the `angle` at all, so no interval of it holds near there.
"""

import math
from collections.abc import Collection, Mapping

from physmle._covariance.operator import Values
from physmle._messages.notices import Code, Notice
from physmle._model.base import Plugin

# The radius of the 95% confidence region of two parameters, in standard errors.
_RADIUS_95 = math.sqrt(-2 * math.log(0.05))


def undetermined_direction(
    model: Plugin, values: Values, errors: Mapping[str, float], with_interval: Collection[str]
) -> dict[str, Notice]:
    """Returns a warning under the angle's name if its interval should be left out, and else nothing.

    That is when the 95% confidence region of the ratio and the angle contains a ratio of 1.

    Args:
        model: The fitted model.
        values: The estimates.
        errors: Their standard errors.
        with_interval: The parameters that have an interval.
    """
    if "angle" not in model._field_settings or "angle" not in with_interval or "ratio" not in errors:
        return {}
    distance_from_isotropy = abs(math.log(values["ratio"])) * values["ratio"] / errors["ratio"]
    text = "the data show no clear anisotropy, and so no direction; no interval is given for angle"
    return {"angle": Notice(Code.UNDETERMINED, text)} if distance_from_isotropy < _RADIUS_95 else {}
