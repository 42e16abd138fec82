"""The likelihood-ratio test of two nested fits."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from physmle._io.roles import roles_with_arrays
from physmle._mesh.plan import MeshPlan
from physmle._messages.errors import InputError, argument
from physmle._results.nesting import estimated, nesting_of
from physmle._results.state import FitResult


@dataclass(frozen=True, repr=False)
class Comparison:
    """A likelihood-ratio test.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        statistic_error: A bound on its numerical error.
        added: The parameters and coefficients that only the larger fit estimates.
        p_value: From the χ² distribution with one degree of freedom for each of those.
        aic_change: The larger fit's AIC less the smaller one's.
        warnings: What to know before using the numbers.
    """

    statistic: float
    statistic_error: float
    added: list[str]
    p_value: float
    aic_change: float
    warnings: list[str]

    def __repr__(self) -> str:
        lines = [
            f"the larger fit adds {', '.join(self.added)}",
            f"likelihood-ratio statistic {self.statistic:.3f} (error under {self.statistic_error:.1g}) on "
            f"{len(self.added)} degree(s) of freedom: p = {self.p_value:.3g}",
            f"AIC changes by {self.aic_change:+.2f}",
        ]
        return "\n".join(lines + [textwrap.fill(f"warning: {text}", 110) for text in self.warnings])


def likelihood_ratio_test(first: FitResult, second: FitResult) -> Comparison:
    """Tests the smaller of two nested fits against the larger. They may come in either order.

    Under the smaller model, twice the gain in log-likelihood is asymptotically χ² (Wilks' theorem).
    """
    small, large = sorted([first, second], key=lambda fit: len(estimated(fit)) + len(fit.coefficients))
    _require_comparable(small, large)
    nesting = nesting_of(small, large)
    added = nesting.added
    statistic = 2 * (large.loglik - small.loglik)
    error = 2 * (large.loglik_error + small.loglik_error)
    p_value = float(scipy.special.chdtrc(len(added), max(statistic, 0)))
    warnings = [*_doubts(small, large), *nesting.doubts]
    if statistic < -error - 1e-3:
        warnings.append("the larger fit has the lower likelihood; start it from the smaller one's estimates")
    return Comparison(statistic, error, added, p_value, large.aic - small.aic, warnings)


def _meshes_differ(small_plan: MeshPlan | None, large_plan: MeshPlan | None) -> bool:
    """Returns whether two fits used different meshes. It is False if either has none."""
    if small_plan is None or large_plan is None:
        return False
    if (small_plan.cell_size, small_plan.rising, small_plan.halved) != (
        large_plan.cell_size,
        large_plan.rising,
        large_plan.halved,
    ):
        return True
    nodes = [
        [np.zeros(0) if mesh is None else mesh.support for mesh in (plan.mesh, plan.field_mesh)]
        + [np.zeros(0) if plan.region is None else plan.region]
        for plan in (small_plan, large_plan)
    ]
    return not all(map(np.array_equal, *nodes))


def _require_comparable(small: FitResult, large: FitResult) -> None:
    """Raises an InputError unless two fits have the same data, family, transform and use of REML."""
    if small._state.integrates_predictor != large._state.integrates_predictor:
        small._state.require_present_likelihood()
        large._state.require_present_likelihood()
    small_data = small._state.measurements
    large_data = large._state.measurements
    for name in ("coordinates", "values"):
        if not np.array_equal(getattr(small_data, name), getattr(large_data, name), equal_nan=True):
            raise InputError(f"the fits are to different data: their {name} differ")
    noises = [
        np.zeros(0) if data.known_noise is None else data.known_noise for data in (small_data, large_data)
    ]
    if not np.array_equal(noises[0], noises[1], equal_nan=True):
        raise InputError(
            "neither fit is nested in the other: they differ in their known noise; compare their AIC"
        )
    if not np.array_equal(small_data.replicate_numbers()[1], large_data.replicate_numbers()[1]):
        raise InputError(
            "neither fit is nested in the other: they differ in their replicates; compare their AIC"
        )
    if not np.array_equal(small_data.points, large_data.points):
        raise InputError("neither fit is nested in the other: their coordinates are projected differently")
    for name in ("times", "settings"):  # a model that has no use for them keeps none
        pair = (getattr(small_data, name), getattr(large_data, name))
        if pair[0] is not None and pair[1] is not None and not np.array_equal(*pair):
            raise InputError(f"neither fit is nested in the other: they differ in their {name}")
    if small.families != large.families:
        raise InputError(
            "the fits differ in their family; if both are of counts, or neither, compare their AIC"
        )
    arrays: dict[str, tuple[Any, Any]] = {
        role.keyword: (small_data.extra_arrays.get(role.keyword), large_data.extra_arrays.get(role.keyword))
        for role in roles_with_arrays()
        if role.is_compared
    }
    arrays["censoring"] = (small_data.censoring, large_data.censoring)
    for name, pair in arrays.items():
        if not np.array_equal(*pair):
            raise InputError(f"the fits are to different data: they differ in their {name}")
    covered = [
        [] if data.footprints is None else list(vars(data.footprints).values())
        for data in (small_data, large_data)
    ]
    if [part.tobytes() for part in covered[0]] != [part.tobytes() for part in covered[1]]:
        raise InputError("the fits are to different data: their lines, areas or periods differ")
    if (small.transform, small.reml) != (large.transform, large.reml):
        raise InputError(f"the fits must share their {argument('transform')} and {argument('reml')}")


def _doubts(small: FitResult, large: FitResult) -> list[str]:
    """Returns a warning for each reason why the χ² distribution may not hold for these fits."""
    doubts = []
    if not (small.converged and large.converged) or large.steps is None:
        doubts.append("a fit is not at its maximum, so the test does not hold")
    if small.log_prior is not None or large.log_prior is not None:
        doubts.append("a fit has priors, and so is not at the maximum of its likelihood; p is only a guide")
    if small.linearise != large.linearise:
        doubts.append("the fits are linearised at different states, and the statistic includes that")
    if _meshes_differ(small._state.meshes, large._state.meshes):
        doubts.append(
            "the meshes differ, and the statistic includes their effect; "
            f"give both one {argument('mesh')}, or one {argument('cell_size')} that is a small part of the "
            "length"
        )
    return doubts
