"""How far a result can be trusted: its accuracy, the edges of its range, its meshes and its linearisation."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.special

from physmle._covariance.discretised import DiscretisedModel
from physmle._covariance.operator import LinearisedSignal, Values
from physmle._engines.interface import Effort
from physmle._inference.likelihood.iterates import Iterate, evaluate_at
from physmle._inference.optimise.fisher_scoring import INTERRUPTED, Maximum
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.priors import log_prior
from physmle._inference.problem import Problem
from physmle._inference.uncertainty.intervals import Wald
from physmle._mesh.plan import MeshPlan
from physmle._mesh.resolution import FieldLengths
from physmle._messages.errors import InputError, NumericalError, argument, listing
from physmle._messages.notices import Code, Notice
from physmle._model.base import Plugin
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream
from physmle._observations.footprints import PIECES_IN_TIME
from physmle._observations.measurements import Measurements
from physmle._runtime.team import current_team

_NONLINEAR_DRAWS = 4
_RATIONAL_ERROR = 0.05
# What a linearisation may leave out, as a share of the variance in the directions that the data see.
_UNMODELLED_VARIANCE = 0.2
# How often normal residuals may be called otherwise.
_FALSE_ALARMS = 1e-4


def shortfalls(problem: Problem, iterate: Iterate, maximum: Maximum | None) -> list[Notice]:
    """Warnings that the maximum was not reached, or that a tolerance was not met."""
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
    problem: Problem, free: list[str], values: Values, edges: Mapping[str, int]
) -> dict[str, Notice]:
    """A warning for each parameter, or field, whose interval would mislead."""
    notices = {}
    for name, side in edges.items():
        edge = f"the {'upper' if side > 0 else 'lower'} edge of its range ({values[name]:.3g})"
        notices[name] = Notice(Code.UNDETERMINED, f"{name} is at {edge}, so no interval is given")
    plan = problem.discretised.plan
    if plan is None:
        return notices
    for name, field in _named_lengths(problem.discretised, values).items():
        notice = _unresolved(name, field.median, plan)
        if field.median > problem.extent and len(plan.focus) > 1:
            finding = (
                f"is beyond the domain ({problem.extent:.3g} across): the data show only that it is long"
            )
            notice = Notice(Code.UNDETERMINED, f"{name} ({field.median:.3g}) {finding}")
        if notice and name in free:
            edge = " It is at the edge of its range." if name in edges else ""
            notice = Notice(notice.code, f"{notice.text}.{edge} No interval is given")
        if notice:
            notices[name] = notice
    return notices


def unresolved_lengths(discretised: DiscretisedModel, values: Values) -> list[Notice]:
    """A warning for each field whose length is under the cell size."""
    if discretised.plan is None:
        return []
    lengths = _named_lengths(discretised, values)
    return list(
        filter(None, [_unresolved(name, field.median, discretised.plan) for name, field in lengths.items()])
    )


def _named_lengths(discretised: DiscretisedModel, values: Values) -> dict[str, FieldLengths]:
    fields = enumerate(discretised.field_lengths(values), 1)
    return {field.parameter or f"the length of field {number}": field for number, field in fields}


def _unresolved(name: str, length: float, plan: MeshPlan) -> Notice | None:
    cell_size = max(plan.cell_size, plan.field_mesh.cell_size(plan.focus) if plan.field_mesh else 0)
    text = (
        f"{name} ({length:.3g}) is under the cell size ({cell_size:.3g}): the mesh does not resolve the "
        f"field; try a smaller {argument('cell_size')}"
    )
    return Notice(Code.MESH, text) if length < cell_size else None


def fits_like_white_noise(problem: Problem, iterate: Iterate) -> bool:
    """Whether noise alone, about the regression, fits about as well (a likelihood-ratio test at 5%)."""
    observations = problem.observations
    noise = observations.noise
    if not problem.is_gaussian or noise.known_variance.any() or len(noise.names) > 1:
        return False
    design = observations.design
    residuals = observations.least_squares_residuals()
    count = len(residuals) - design.shape[1] if problem.method.reml else len(residuals)
    white_loglik = -count / 2 * (1 + np.log(2 * np.pi * (residuals @ residuals) / count))
    if problem.method.reml:
        white_loglik -= np.linalg.slogdet(design.T @ design)[1] / 2
    return bool(abs(iterate.loglik - log_prior(problem.method.priors, iterate.values) - white_loglik) < 3)


def is_nearly_isotropic(model: Plugin, values: Values, wald: Wald) -> bool:
    """Whether a ratio of 1, at which every angle is the same, is within the 95% region of the two."""
    if "angle" not in model._field_settings or "angle" not in wald.intervals or "ratio" not in wald.errors:
        return False
    return abs(math.log(values["ratio"])) * values["ratio"] / wald.errors["ratio"] < math.sqrt(
        -2 * math.log(0.05)
    )


def non_normality(problem: Problem, iterate: Iterate) -> list[Notice]:
    """A warning if the leave-one-out residuals have outliers, heavy tails or a strong skew.

    Their scale is not judged, since it depends on how good the parameters are.
    """
    if iterate.standardised_residuals is None:
        return []
    is_known = np.isfinite(iterate.standardised_residuals)
    z = iterate.standardised_residuals[is_known]
    count = len(z)
    if count < 12 or not z.any():
        return []
    # Each against the spread of all the others, with Bonferroni's allowance for their number.
    studentised = np.abs(z) / np.sqrt(np.maximum(z @ z - z**2, 1e-300) / (count - 1))
    is_outlier = studentised > -scipy.special.stdtrit(count - 1, _FALSE_ALARMS / (2 * count))
    z = (z - z.mean()) / z.std()
    skewness = float(np.mean(z**3))
    kurtosis = float(np.mean(z**4)) - 3
    findings = []
    if is_outlier.any():
        order = np.argsort(-studentised[is_outlier])
        rows = problem.observations.sites.rows[is_known][is_outlier][order]
        findings.append(
            f"row {listing(dict.fromkeys(rows))} are outliers, by up to {studentised.max():.0f} standard "
            "deviations"
        )
    if kurtosis > max(2, 8 * math.sqrt(24 / count)):
        findings.append(f"their tails are heavy (excess kurtosis {kurtosis:.2g})")
    if abs(skewness) > max(1, 6 * math.sqrt(6 / count)):
        findings.append(f"they are skewed (skewness {skewness:.2g})")
    text = (
        f"the leave-one-out residuals are far from Gaussian: {'; '.join(findings)}. Estimates and intervals "
        f"may mislead; check those values, or try {argument('transform')} or {argument('family')}"
    )
    return [Notice(Code.RESIDUALS, text)] if findings else []


def approximations(problem: Problem, mesh_facts: Mapping[str, float]) -> list[Notice]:
    """Warnings of finite differences, ambiguous sites, and a poor rational approximation. Collective."""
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
    """Whether the rows cover periods that are cut into equal pieces, as the model has no time steps."""
    has_periods = rows.footprints is not None and rows.footprints.has_periods
    return has_periods and discretised.steps_between(0, 0) is None


def unresolved_periods(discretised: DiscretisedModel, rows: Measurements, values: Values) -> list[Notice]:
    """Warns if the fields change within the pieces of a period that is averaged over.

    Raises:
        InputError: If one is white in time, and so has no average.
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


def nonlinearity(posterior: Posterior) -> tuple[float | None, list[Notice]]:
    """The RMS gap between full nonlinear draws and their linearised twins, in units of the noise.

    It is None for a linear model. There is a warning if the gap matters beside the covariance. Collective.
    """
    problem = posterior.problem
    values = posterior.values
    if problem.process.is_linear or problem.method.linearise == "mode":
        return None, []
    signal = problem.process.at(values)
    assert isinstance(signal, LinearisedSignal)

    def draw_gaps(numbers: Array) -> Array:
        generators = [
            np.random.default_rng([problem.method.seed, Stream.NONLINEARITY, int(number)])
            for number in numbers[0]
        ]
        if not generators:
            return np.zeros((len(signal.mean), 0))
        fields = signal.draw_fields(generators)
        linearised = signal.mean[:, None] + signal.tangent(fields, len(generators))
        return (
            np.column_stack([signal.nonlinear_outputs(fields, own) for own in range(len(generators))])
            - linearised
        )

    try:
        gaps = current_team().map_columns(draw_gaps, np.arange(_NONLINEAR_DRAWS, dtype=float)[None])
    except NumericalError as error:
        reason = f"the full model cannot be solved for a draw of its inputs ({error})"
        return math.inf, [
            Notice(
                Code.NONLINEAR,
                f"the linearisation does not hold: {reason}; try {argument('linearise', 'mode')}",
            )
        ]
    observed = np.column_stack([problem.observations.observe(gap) for gap in gaps.T])
    ratio = float(np.sqrt(np.mean(observed**2 / np.maximum(posterior.noise_variances(), 1e-300)[:, None])))
    if ratio < 0.5:
        return ratio, []
    # A gap of many times the noise does no harm if the linearised covariance has room for it.
    evaluation = problem.likelihood.at(values, max(problem.method.tol, 0.15), rough=True)
    unmodelled = float(np.mean(observed * evaluation.solve(observed)[0]))
    text = (
        "the linearisation is poor: full nonlinear draws differ from their linearised twins by "
        f"{math.sqrt(max(unmodelled, 0)):.2g} of the model's own standard deviations, so estimates may be "
        f"biased; use {argument('linearise', 'mode')}"
    )
    return ratio, [Notice(Code.NONLINEAR, text)] if unmodelled > _UNMODELLED_VARIANCE else []


def mesh_shifts(
    problem: Problem, best: Iterate, free: list[str], errors: Mapping[str, float]
) -> dict[str, float]:
    """How far each estimate would shift if all cells were halved, in its standard `errors`. Collective.

    It is one step of Fisher scoring on the refined meshes.
    """
    plan = problem.discretised.plan
    assert plan is not None and best.derivatives is not None
    names = list(errors)
    refined = problem.with_meshes(plan.refined())
    fine = evaluate_at(refined.likelihood, best.values, names, problem.method.tol, Effort.FULL).derivatives
    assert fine is not None
    units = np.array(list(errors.values()), dtype=float)
    score_change = fine.score - best.derivatives.score[[free.index(name) for name in names]]
    shifts = np.linalg.solve(fine.fisher * np.outer(units, units), score_change * units)
    return dict(zip(names, shifts.tolist(), strict=True))
