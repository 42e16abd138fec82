"""One estimated parameter or coefficient."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A parameter or a regression coefficient. What does not apply, or would mislead, is None.

    Attributes:
        value: On its own scale.
        stderr: From the expected information.
        interval: The 95% Wald interval, taken on a scale that keeps it within the bounds. In a fit it is
            widened for a small sample, and by the mesh's error.
        fixed: It was held.
        profile_interval: The 95% profile-likelihood interval.
        mesh_shift: How far it would move if the cells were halved, in standard errors.
        mesh_error: About how far `value` is from the estimate on a mesh with no error, on its own scale.
        on_mesh: The maximum on the fit's own mesh, where `value` was extrapolated from several meshes.
            The log-likelihood, its derivatives and all predictions are at these values.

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
    mesh_error: float | None = None
    on_mesh: float | None = None
