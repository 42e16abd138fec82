"""Puts what is known of the mesh's error into a fit's estimates, intervals and warnings."""

import math
from dataclasses import dataclass, replace

from physmle._inference.prediction.predictive import Z_95
from physmle._inference.uncertainty.intervals import Interval
from physmle._inference.uncertainty.mesh_error import MeshLimit, MeshStudy
from physmle._messages.errors import argument, listing
from physmle._messages.notices import Code, Notice
from physmle._results.estimate import Estimate

# Estimates are extrapolated if any would change by this many standard errors.
_WORTH_CORRECTING = 0.25
# An error of this many standard errors that remains is a warning.
_WORTH_A_WARNING = 1.0


@dataclass(frozen=True)
class MeshCorrection:
    """The estimates that allow for the mesh, a line for the summary, and any warning."""

    parameters: dict[str, Estimate]
    note: str
    notices: list[Notice]


def correct_for_mesh(parameters: dict[str, Estimate], study: MeshStudy, keeps_values: bool) -> MeshCorrection:
    """Returns the estimates with intervals that allow for the mesh's error, a note and any warning.

    If the study used a finer mesh and the error matters, the values are extrapolated to cells of no size.
    With `keeps_values`, as for a mesh that the user chose, the error is reported and not removed.
    """
    errors = {name: _standard_error(parameters[name], limit) for name, limit in study.limits.items()}
    limits = {name: limit for name, limit in study.limits.items() if errors[name]}
    shifts = [
        abs(limit.extrapolated - limit.scale.of(parameters[name].value)) / errors[name]
        for name, limit in limits.items()
    ]
    extrapolates = study.used_finer_mesh and not keeps_values and max(shifts, default=0) > _WORTH_CORRECTING
    corrected = dict(parameters)
    large = []
    for name, limit in limits.items():
        corrected[name] = _corrected(parameters[name], limit, errors[name], extrapolates)
        remaining = (
            limit.uncertainty
            if extrapolates
            else abs(limit.extrapolated - limit.scale.of(parameters[name].value))
        )
        if remaining > _WORTH_A_WARNING * errors[name]:
            large.append(f"{name} by {remaining / errors[name]:.2g}")

    if extrapolates:
        note = "values are extrapolated to cells of no size, and what remains widens the intervals"
    else:
        note = (
            f"judged from a {'finer' if study.used_finer_mesh else 'coarser'} mesh; it widens the intervals"
        )
    text = (
        f"the mesh's error may still shift {listing(large)} standard errors, and the intervals allow for "
        f"that; a finer mesh or a smaller {argument('cell_size')} would narrow them"
    )
    return MeshCorrection(corrected, note if limits else "", [Notice(Code.MESH, text)] if large else [])


def widened_profile(interval: Interval, estimate: Estimate, limit: MeshLimit) -> Interval:
    """Moves and widens a profile-likelihood interval, found on the fit's mesh, for that mesh's error.

    If the estimate was not extrapolated, the ends only move outward. An end at a bound stays there.
    """
    scale = limit.scale
    shift = limit.extrapolated - scale.of(estimate.value if estimate.on_mesh is None else estimate.on_mesh)
    ends = []
    for end, sign in zip(interval, (-1, 1), strict=True):
        if scale.axis.lower < end < scale.axis.upper:
            outward = sign * shift + limit.uncertainty
            end = scale.value(
                scale.of(end) + sign * (max(outward, 0) if estimate.on_mesh is None else outward)
            )
        ends.append(end)
    return ends[0], ends[1]


def _standard_error(estimate: Estimate, limit: MeshLimit) -> float:
    """Returns an estimate's standard error on `limit.scale`, or zero if the data do not determine it."""
    if estimate.interval is not None and estimate.stderr:
        return estimate.stderr * limit.scale.derivative(estimate.value)
    # A noise that the fit's own mesh hides is measured on the finer one.
    is_uncovered = (
        limit.scale.is_noise and limit.extrapolated > limit.scale.of(estimate.value) + limit.error / 2
    )
    return limit.error if is_uncovered and math.isfinite(limit.error) else 0.0


def _corrected(estimate: Estimate, limit: MeshLimit, error: float, extrapolates: bool) -> Estimate:
    """Returns one estimate with its `mesh_error` and a wider interval, and extrapolated if that is asked.

    `error` is its standard error on `limit.scale`.
    """
    scale = limit.scale
    centre = max(limit.extrapolated, 0) if scale.is_noise else limit.extrapolated
    reach = Z_95 * math.hypot(error, limit.uncertainty)
    low = scale.value(centre - reach)
    high = scale.value(centre + reach)
    limit_value = scale.value(centre)
    if extrapolates:
        # A noise within its error of zero has no standard error that means anything.
        is_at_edge = scale.is_noise and centre < error / 2
        remaining = (scale.value(centre + limit.uncertainty) - scale.value(centre - limit.uncertainty)) / 2
        stderr = None if is_at_edge else error / scale.derivative(limit_value)
        return replace(
            estimate,
            value=limit_value,
            stderr=stderr,
            interval=(low, high),
            mesh_error=remaining,
            on_mesh=estimate.value,
        )
    if estimate.interval is None:
        return replace(estimate, mesh_error=abs(limit_value - estimate.value))
    wald_low, wald_high = estimate.interval
    if abs(centre - scale.of(estimate.value)) < error:  # keep the shape of the Wald interval
        stretch = math.hypot(1, (centre - scale.of(estimate.value)) / error)
        middle = scale.axis.coordinate(estimate.value)
        low, high = (
            scale.axis.value(middle + stretch * (scale.axis.coordinate(end) - middle))
            for end in estimate.interval
        )
    return replace(
        estimate,
        interval=(min(low, wald_low), max(high, wald_high)),
        mesh_error=abs(limit_value - estimate.value),
    )
