"""How far a result can be trusted: edges, meshes, linearisation, profiles and leave-one-out scores."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from physmle._api.problem import Problem
from physmle._api.result import Fit
from physmle._covariance.black_box import BlackBoxProcess
from physmle._covariance.operator import Values
from physmle._engines.interface import Effort
from physmle._errors import InputError, NumericalError, listing
from physmle._mesh.plan import extent_of
from physmle._parallel import world
from physmle._stats import uncertainty
from physmle._stats.scoring import Iterate, visit
from physmle._stats.space import Space

_NONLINEAR_DRAWS = 4
_RATIONAL_ERROR = 0.05


def domain_extent(problem: Problem) -> float:
    """That of the PDE's mesh if there is one, else of the sites."""
    plan = problem.discretised.plan
    return extent_of(
        problem.discretised.graph.domain.arrays.points
        if plan and plan.has_pde
        else problem.observations.sites.points
    )


def mesh_facts(problem: Problem, values: Values) -> dict[str, float]:
    plan = problem.discretised.plan
    if plan is None:
        return {}
    graph = problem.discretised.graph
    fields = graph.fields[0].domain.arrays
    facts = {"nodes": len(graph.domain.arrays.points), "cell_size": plan.cell_size}
    if fields is not graph.domain.arrays:
        facts["field_nodes"] = len(fields.points)
    added = [field for field in graph.fields if field.is_added]
    facts |= {f"nodes_{number}": len(each.domain.arrays.points) for number, each in enumerate(added, 2)}
    if error := graph.rational_error(values):
        facts["rational_error"] = error
    return facts | (
        {"margin": plan.margin} if plan.is_graded or (plan.has_pde and not plan.field_mesh) else {}
    )


def doubtful(problem: Problem, space: Space, values: Values, edges: Mapping[str, int]) -> dict[str, str]:
    """A warning for each parameter, or field, whose interval would mislead."""
    warnings = {
        name: (
            f"{name} is at the {'upper' if side > 0 else 'lower'} edge of its range "
            f"({values[name]:.3g}), so no interval is given"
        )
        for name, side in edges.items()
    }
    plan = problem.discretised.plan
    if plan is None:
        return warnings
    graph, extent = problem.discretised.graph, domain_extent(problem)
    cell_size = max(plan.cell_size, plan.field_mesh.cell_size(plan.focus) if plan.field_mesh else 0)
    for number, (field, shape) in enumerate(zip(graph.fields, graph.shapes(values), strict=True), 1):
        name, length = field.length_name or f"the length of field {number}", float(np.median(shape.length))
        if length > extent and len(plan.focus) > 1:
            problem_found = (
                f"{name} ({length:.3g}) is beyond the domain ({extent:.3g} across): the data show "
                "only that it is long"
            )
        elif length < cell_size:
            problem_found = (
                f"{name} ({length:.3g}) is under the cell size ({cell_size:.3g}): the mesh does not "
                "resolve the field; try a smaller --cell-size"
            )
        else:
            continue
        edge = " It is at the edge of its range." if name in edges else ""
        warnings[name] = (
            f"{problem_found}.{edge} No interval is given" if name in space.names else problem_found
        )
    return warnings


def is_white(problem: Problem, loglik: float) -> bool:
    """Whether noise alone, about the regression, fits about as well (a likelihood-ratio test at 5%)."""
    observations, design = problem.observations, problem.design
    if observations.known_variance.any() or len(np.unique(observations.noise_names)) > 1:
        return False
    residuals = observations.values - design @ np.linalg.lstsq(design, observations.values)[0]
    count = len(residuals) - design.shape[1] * problem.method.reml
    white = -count / 2 * (1 + np.log(2 * np.pi * (residuals @ residuals) / count))
    white -= problem.method.reml * np.linalg.slogdet(design.T @ design)[1] / 2
    return bool(abs(loglik - white) < 3)


def notices(problem: Problem, mesh: Mapping[str, float]) -> list[str]:
    process = problem.process
    if isinstance(process, BlackBoxProcess):
        names = sorted(set().union(*world().gather(process.differenced)))
        return (
            [f"the model gives no derivative for {listing(names, 10)}, so finite differences were used"]
            if names
            else []
        )
    if mesh.get("rational_error", 0) > _RATIONAL_ERROR:
        return [
            f"the length spans so many cells that the approximation of this nu is off by up to "
            f"{mesh['rational_error']:.0%} at some wavelengths; a larger --cell-size reduces that"
        ]
    return []


def nonlinearity(problem: Problem, values: Values, warnings: list[str]) -> float | None:
    """The RMS gap between full nonlinear draws and their linearised twins, in units of the noise.

    Adds to `warnings` if that matters. None for a linear model.
    """
    process: Any = problem.process
    if getattr(process, "is_linear", True):
        return None
    signal, observations = process.at(values), problem.observations
    fields = signal.draw_fields(
        [np.random.default_rng([problem.method.seed, 7, each]) for each in range(_NONLINEAR_DRAWS)]
    )
    linear = signal.mean[:, None] + signal.tangent(fields, _NONLINEAR_DRAWS)
    try:
        gaps = np.column_stack([signal.respond(fields, each) for each in range(_NONLINEAR_DRAWS)]) - linear
    except NumericalError as error:
        warnings.append(
            "the linearisation does not hold: the full model cannot be solved for a draw of its "
            f"inputs ({error})"
        )
        return math.inf
    ratios = []
    for group in observations.groups:
        covariance = problem.likelihood.covariance(signal, values, group)
        ratios.append(covariance.select(gaps) ** 2 / np.maximum(covariance.noise, 1e-300)[:, None])
    ratio = float(np.sqrt(np.vstack(ratios).mean()))
    if ratio > 0.5:
        warnings.append(
            "the linearisation is poor: full nonlinear draws differ from their linearised twins "
            f"by {ratio:.2g} times "
            "the noise, so estimates may be biased"
        )
    return ratio


def with_profile(result: Fit, space: Space, best: Iterate, name: str) -> Fit:
    problem = result._stored.problem()
    found = uncertainty.profile(
        problem.likelihood, space, best, name, result.parameters[name].stderr, problem.method.tol
    )
    warnings = []
    if any(map(math.isnan, found.interval)):
        warnings.append(f"an end of the profile interval of {name} could not be found")
    if max(found.logliks) > best.loglik + 0.05 + 2 * best.error:
        warnings.append(
            f"the profile of {name} rises above the fit, which is only a local maximum; start "
            f"from {name} = {found.values[np.argmax(found.logliks)]:.4g}"
        )
    estimate = replace(result.parameters[name], profile_interval=found.interval)
    curve = {
        "values": list(found.values),
        "logliks": [each + result.loglik - best.loglik for each in found.logliks],
    }
    return replace(
        result,
        parameters=result.parameters | {name: estimate},
        profiles=result.profiles | {name: curve},
        warnings=result.warnings + warnings,
    )


def with_mesh_check(result: Fit, space: Space, best: Iterate) -> Fit:
    """One Fisher step on the refined meshes, along the parameters that have standard errors."""
    problem = result._stored.problem()
    names = [name for name in space.names if result.parameters[name].stderr]
    assert problem.discretised.plan is not None and best.derivatives is not None
    try:
        fine = visit(
            problem.on(problem.discretised.plan.refined()).likelihood,
            best.values,
            names,
            problem.method.tol,
            Effort.FULL,
        )
    except (InputError, NumericalError) as error:
        return replace(result, warnings=[*result.warnings, f"the mesh could not be checked: {error}"])
    assert fine.derivatives is not None
    errors = np.array([result.parameters[name].stderr for name in names], dtype=float)
    change = fine.derivatives.score - best.derivatives.score[[space.names.index(name) for name in names]]
    shifts = dict(
        zip(
            names,
            np.linalg.solve(fine.derivatives.fisher * np.outer(errors, errors), change * errors).tolist(),
            strict=True,
        )
    )
    moved = [f"{name} by {shift:+.1f}" for name, shift in shifts.items() if abs(shift) > 0.5]
    warnings = [
        f"the mesh is too coarse for these intervals: halving its cells moves {listing(moved)} "
        "standard errors; use a finer mesh or a smaller --cell-size"
    ]
    parameters = {
        name: replace(each, mesh_shift=shifts.get(name)) for name, each in result.parameters.items()
    }
    return replace(result, parameters=parameters, warnings=result.warnings + warnings * bool(moved))


def with_validation(result: Fit) -> Fit:
    """Adds the scores of the leave-one-out predictions."""
    table = result.residuals().dropna(subset="residual")
    z, deviation = table["standardised"].to_numpy(), table["sd"].to_numpy()
    crps = deviation * (
        z * scipy.special.erf(z / math.sqrt(2))
        + math.sqrt(2 / math.pi) * np.exp(-(z**2) / 2)
        - 1 / math.sqrt(math.pi)
    )
    scores = {
        "rmse": np.sqrt(np.mean((z * deviation) ** 2)),
        "crps": crps.mean(),
        "coverage": np.mean(np.abs(z) < uncertainty.Z_95),
    }
    return replace(result, loo={name: float(score) for name, score in scores.items()})
