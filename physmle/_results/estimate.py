"""One estimated parameter or coefficient."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A parameter or a regression coefficient. What does not apply, or would mislead, is None.

    Attributes:
        value: On its own scale.
        stderr: From the expected information.
        interval: The 95% Wald interval, taken on a scale that keeps it within the bounds.
        fixed: It was held.
        profile_interval: The 95% profile-likelihood interval.
        mesh_shift: How far it would move if the cells were halved, in standard errors.

    Example:
        >>> length = physmle.fit("matern", survey).parameters["length"]
        >>> length.interval[0] < length.value < length.interval[1]
        True
    """

    value: float
    stderr: float | None
    interval: tuple[float, float] | None
    fixed: bool
    profile_interval: tuple[float, float] | None = None
    mesh_shift: float | None = None
