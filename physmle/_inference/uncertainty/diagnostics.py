"""Warnings that a result is limited by its numerics: the search, the tolerance, the mesh or the periods."""

import math
from collections.abc import Mapping

import numpy as np

from physmle._covariance.discretised import DiscretisedModel
from physmle._covariance.operator import Values
from physmle._inference.likelihood.iterates import Iterate
from physmle._inference.optimise.direct_search import DirectSearch
from physmle._inference.optimise.fisher_scoring import INTERRUPTED, Maximum
from physmle._inference.optimise.parameter_space import Axis, ParameterSpace
from physmle._inference.problem import Problem
from physmle._mesh.plan import MeshPlan
from physmle._mesh.resolution import FieldLengths
from physmle._messages.errors import InputError, argument, listing
from physmle._messages.notices import Code, Notice
from physmle._observations.footprints import PIECES_IN_TIME
from physmle._observations.measurements import Measurements
from physmle._runtime.team import current_team

# The relative error of the rational approximation of a fractional nu that is worth a warning.
_RATIONAL_ERROR = 0.05


def shortfalls(problem: Problem, iterate: Iterate, maximum: Maximum | None) -> list[Notice]:
    """Returns warnings that the maximum was not reached, or that a tolerance was not met.

    `maximum` is None if there was no search.
    """
    notices = []
    failure = maximum.failure if maximum else None
    if maximum and failure:
        remaining = f"about {maximum.distance:.2g} standard errors remain"
        notices.append(Notice(Code.NOT_CONVERGED, f"the fit did not converge: {failure}; {remaining}"))
    if iterate.derivatives:
        notices += [Notice(Code.INACCURATE, text) for text in iterate.derivatives.shortfalls]
    method = problem.method
    if iterate.error > method.tol and failure != INTERRUPTED:
        text = f"the log-likelihood's error, {iterate.error:.2g}, is over the tolerance of {method.tol:g}"
        if method.is_surrogate:
            text += (
                f": the rank is fixed. Raise {argument('rank')}, "
                f"or use {argument('engine', 'hodlr')} without it"
            )
        else:
            text += (
                ", and higher ranks do not help: rounding or the rank limit decides it. "
                f"Raise {argument('tol')}, or hold the noise at a larger value"
            )
        notices.append(Notice(Code.INACCURATE, text))
    return notices


def doubtful_parameters(
    problem: Problem, space: ParameterSpace, iterate: Iterate, maximum: Maximum | None
) -> dict[str, Notice]:
    """Returns a warning for each parameter, or field's length, whose interval would mislead. Collective.

    Those are the parameters at an edge, those whose derivative misses their effect, and the lengths that are
    under the cell size or beyond the domain. `maximum` is None if there was no search.
    """
    values = iterate.values
    edges = maximum.edges if maximum else {}
    notices = {
        axis.name: _edge_notice(axis, values[axis.name], edges[axis.name])
        for axis in space.axes
        if axis.name in edges
    }
    for name in (
        maximum.stepwise if maximum else DirectSearch(problem, space, iterate).missed_by_derivatives()
    ):
        found = f" It was found by comparing values, and {argument('profile')} gives" if maximum else ""
        text = (
            f"the likelihood changes with {name} in a way that its derivative misses, as when a parameter is "
            f"in a condition; a smooth step, such as tanh, avoids that."
        )
        ending = f"{found} its interval" if maximum else " No interval is given"
        notices[name] = Notice(Code.APPROXIMATION, text + ending)
    plan = problem.discretised.plan
    if plan is None:
        return notices
    for name, field in _named_lengths(problem.discretised, values).items():
        notice = _unresolved_notice(name, field.median, plan)
        if field.median > problem.extent and len(plan.focus) > 1:
            finding = (
                f"is beyond the domain ({problem.extent:.3g} across): the data show only that it is long"
            )
            notice = Notice(Code.UNDETERMINED, f"{name} ({field.median:.3g}) {finding}")
        if notice and name in space.names:
            axis = space.axes[space.names.index(name)]
            is_at_edge = name in edges and axis.is_at_edge(values[name], edges[name])
            edge = " It is at the edge of its range." if is_at_edge else ""
            notice = Notice(notice.code, f"{notice.text}.{edge} No interval is given")
        if notice:
            notices[name] = notice
    return notices


def _edge_notice(axis: Axis, value: float, side: int) -> Notice:
    """Returns the warning for a parameter that is at its edge on the `side` -1 or 1, or is running off."""
    if side < 0 and axis.lower == 0 and math.isinf(axis.least) and value > 0.01 * axis.typical:
        finding = f"({value:.3g}) cannot be told from zero, the lower edge of its range"
    elif axis.is_at_edge(value, side):
        finding = f"is at the {'upper' if side > 0 else 'lower'} edge of its range ({value:.3g})"
    else:
        finding = (
            f"({value:.3g}) keeps {'rising' if side > 0 else 'falling'}, with ever less effect on the fit"
        )
    return Notice(Code.UNDETERMINED, f"{axis.name} {finding}, so no interval is given")


def unresolved_lengths(discretised: DiscretisedModel, values: Values) -> list[Notice]:
    """Returns a warning for each field whose length is under the cell size."""
    if discretised.plan is None:
        return []
    lengths = _named_lengths(discretised, values)
    notices = [_unresolved_notice(name, field.median, discretised.plan) for name, field in lengths.items()]
    return [notice for notice in notices if notice]


def _named_lengths(discretised: DiscretisedModel, values: Values) -> dict[str, FieldLengths]:
    """Returns each field's lengths, under the name of its length parameter or else a description."""
    fields = enumerate(discretised.field_lengths(values), 1)
    return {field.parameter or f"the length of field {number}": field for number, field in fields}


def _unresolved_notice(name: str, length: float, plan: MeshPlan) -> Notice | None:
    """Returns a warning if a length is under the cell size, and else None."""
    cell_size = max(plan.cell_size, plan.field_mesh.cell_size(plan.focus) if plan.field_mesh else 0)
    text = (
        f"{name} ({length:.3g}) is under the cell size ({cell_size:.3g}): the mesh does not resolve the "
        f"field; try a smaller {argument('cell_size')}"
    )
    return Notice(Code.MESH, text) if length < cell_size else None


def approximations(problem: Problem, mesh_facts: Mapping[str, float]) -> list[Notice]:
    """Returns warnings of finite differences, ambiguous sites or a poor rational approximation.

    `mesh_facts` is what the result reports as its `mesh`. Collective.
    """
    texts = []
    if differenced := sorted(set().union(*current_team().gather(problem.process.differenced))):
        texts.append(
            f"the model gives no derivative for {listing(differenced, 10)}, so finite differences were used"
        )
    if rows := sorted(set(problem.process.ambiguous_rows)):
        texts.append(
            f"row {listing(rows)}: the site lies on a border between cells, where its output jumps; which "
            f"side counts depends on {argument('ranks_per_solve')}, so move such sites slightly"
        )
    if (error := mesh_facts.get("rational_error", 0)) > _RATIONAL_ERROR:
        texts.append(
            f"the length spans so many cells that the approximation of this nu is off by up to "
            f"{error:.0%} at some wavelengths; a larger {argument('cell_size')} reduces that"
        )
    return [Notice(Code.APPROXIMATION, text) for text in texts]


def require_averages_in_time(discretised: DiscretisedModel, rows: Measurements, values: Values) -> None:
    """Refuses rows that cover periods if a field is white in time, and so has no average over them."""
    if _has_cut_periods(discretised, rows) and 0 in discretised.timescales(values):
        raise InputError(
            f"a white field has no average over a period; use {argument('options', {'in_time': 'ar1'})}"
        )


def _has_cut_periods(discretised: DiscretisedModel, rows: Measurements) -> bool:
    """Returns whether the rows cover periods that are cut into equal pieces, for want of time steps."""
    has_periods = rows.footprints is not None and rows.footprints.has_periods
    return has_periods and discretised.steps_between(0, 0) is None


def unresolved_periods(discretised: DiscretisedModel, rows: Measurements, values: Values) -> list[Notice]:
    """Returns a warning if the fields change within the pieces of a period that is averaged over.

    Raises:
        InputError: If a field is white in time, and so has no average.
    """
    require_averages_in_time(discretised, rows, values)
    if rows.footprints is None or not _has_cut_periods(discretised, rows):
        return []
    piece = np.nanmax(rows.footprints.until - rows.times) / PIECES_IN_TIME
    shortest = min(discretised.timescales(values), default=math.inf)
    text = (
        f"a timescale ({shortest:.3g}) is under twice the pieces ({piece:.3g}) into which a period is cut, "
        "so the variance of its average is too large by 2% or more"
    )
    return [Notice(Code.APPROXIMATION, text)] if shortest < 2 * piece else []
