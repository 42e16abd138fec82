"""`fit` and `evaluate`."""

import contextlib
import time
from dataclasses import replace
from typing import Any

import numpy as np

from physmle._api import diagnostics
from physmle._api.checkpoint import Checkpoint
from physmle._api.climbing import OPTIMIZERS, climb, say, tolerated, without_sparse
from physmle._api.preparing import Start, prepare
from physmle._api.problem import Problem
from physmle._api.result import Estimate, Fit
from physmle._api.settings import opened, settings_from, whole_number
from physmle._api.storage import Stored
from physmle._api.working import working
from physmle._engines.interface import Effort
from physmle._errors import InputError, listing, unknown
from physmle._io.data import Names, listed
from physmle._io.writing import PathLike
from physmle._model import registry
from physmle._model.base import declared
from physmle._model.declarations import Option
from physmle._parallel import world
from physmle._stats import uncertainty
from physmle._stats.scoring import INTERRUPTED, Iterate, Maximum, visit
from physmle._stats.space import Space


def evaluate(
    model: registry.ModelLike, data: Any, *, order: int = 2, loo: bool = False, **keywords: Any
) -> Fit:
    """The log-likelihood at given parameter values. Collective.

    Args:
        model: As for `fit`.
        data: As for `fit`.
        order: 0 for the value, 1 for the score too, 2 for the expected information too.
        loo: As for `fit`.
        keywords: Those of `fit`; `set` gives the values.

    Returns:
        A `Fit` at those values, which can predict as any other.
    """
    began, settings = time.perf_counter(), settings_from(keywords)
    effort = (None, Effort.SCORE, Effort.FULL)[whole_number("order", order, 0, 2)]
    with working(settings.petsc):
        start = prepare(model, opened(data, keywords), settings)
        problem, space = start.problem, Space(start.parameters.axes, start.parameters.values)
        iterate = None
        with contextlib.suppress(*tolerated(problem, settings)):
            iterate = visit(problem.likelihood, start.parameters.values, space.names, settings.tol, effort)
        if tolerated(problem, settings) and (iterate is None or iterate.error > settings.tol):
            start, problem = without_sparse(start, problem, settings)
            iterate = visit(problem.likelihood, start.parameters.values, space.names, settings.tol, effort)
        assert iterate is not None
        result = _result(start, problem, space, iterate, None, order)
        return _finished(diagnostics.with_validation(result) if loo else result, began)


def fit(
    model: registry.ModelLike,
    data: Any,
    *,
    profile: bool | Names = False,
    check_mesh: bool = False,
    loo: bool = False,
    optimizer: str = "scoring",
    max_steps: int = 100,
    checkpoint: PathLike | None = None,
    **keywords: Any,
) -> Fit:
    """Maximises the likelihood. Collective: every rank calls it, and gets the same result.

    Args:
        model: An installed name, `"file.py[:Class]"`, or a `Model` or `BlackBox`.
        data: From `read`, or anything that `read` takes, with its keywords given here.
        profile: Also find profile-likelihood intervals: for all free parameters, or those named.
        check_mesh: Also find how far each estimate would move if all cells were halved.
        loo: Also score the leave-one-out predictions.
        optimizer: `"scoring"`, on the expected information; or `"bfgs"`, as in the paper.
        max_steps: Of the optimiser.
        checkpoint: A file to write at each step. If it exists, the fit goes on from there.

    Keyword Args:
        set: Starting values by name. By default they come from the data's own scales.
        fix: Values to hold, by name.
        free: Names of parameters to estimate, though the model holds them by default.
        bounds: `(lower, upper)` by name, within the model's own; None leaves a side as it is.
        options: The model's options, by name, and those that any Matérn field takes: `anisotropy`,
            `scales`, `barriers`, `log_sigma` and `log_length`. Name `nu` in `fix` or `free` to use it.
        mean: `"none"`, `"constant"` or `"linear"`: a regression added to each output. By default
            constant, or none for a model with a mean of its own.
        transform: `"log"` or `"sqrt"`: model that function of the values.
        reml: Maximise the restricted likelihood.
        mesh: A Gmsh or XDMF file for the PDE, or with no PDE for the fields.
        field_mesh: One for the fields beside a PDE.
        outline: A table or array of a polygon's vertices: the PDE's domain, or with no PDE a
            region in which the mesh is to be fine.
        cell_size: Of the meshes that are built.
        engine: `"auto"`, `"hodlr"`, `"dense"`, `"sparse"` or `"spiked"`.
        tol: The largest error accepted in the log-likelihood; 0.01 by default.
        rank: One fixed rank for `hodlr`, as in the paper, or the number of spikes. The likelihood is
            then that of the approximate matrix, and `loglik_error` says how far off it is.
        fisher: `"probes"`, or `"exact"` for the information by exact HODLR algebra.
        seed: Of all random probes; 0 by default.
        petsc: PETSc options, as text or a dictionary.
        progress: Print each step to standard error.
        ranks_per_solve: How many ranks share each factor of the model; by default the fewest that fit.
        max_memory: For all ranks on one machine, in GB or as in `"500M"`; by default what is free.

    Returns:
        The fit. After Ctrl-C, the best point so far, marked as not converged.

    Raises:
        InputError: For input that cannot be used.
        NumericalError: If the model cannot be evaluated at the start.
    """
    began, settings = time.perf_counter(), settings_from(keywords)
    whole_number("max_steps", max_steps, 0)
    if optimizer not in OPTIMIZERS:
        raise unknown("optimizer", optimizer, OPTIMIZERS)
    with working(settings.petsc):
        start = prepare(model, opened(data, keywords), settings)
        names = [axis.name for axis in start.parameters.axes]
        profiled = names if profile is True else listed(profile or None)
        for name in (name for name in profiled if name not in names):
            raise unknown("free parameter", name, names)
        _require_enough_data(start)
        if check_mesh and start.planner is None:
            raise InputError("a black-box model has no mesh to check")
        record = None if checkpoint is None else Checkpoint(checkpoint, start)
        with world().interruptible():
            start, problem, space, maximum = climb(start, settings, max_steps, record, optimizer)
        result = _result(start, problem, space, maximum.iterate, maximum, 2)
        if maximum.failure == INTERRUPTED:
            return _finished(result, began)
        for name in profiled:
            say(settings.progress, f"profiling {name}")
            result = diagnostics.with_profile(result, space, maximum.iterate, name)
        if check_mesh:
            say(settings.progress, "evaluating on a refined mesh")
            result = diagnostics.with_mesh_check(result, space, maximum.iterate)
        return _finished(diagnostics.with_validation(result) if loo else result, began)


def _require_enough_data(start: Start) -> None:
    problem, free = start.problem, len(start.parameters.axes)
    count, terms = problem.design.shape
    if free and count < free + terms:
        raise InputError(
            f"{count} observation(s) cannot determine {free} parameter(s) and {terms} "
            "coefficient(s); hold some with --fix"
        )
    if free and not all(start.spreads.values()):
        raise InputError(
            f"{listing(problem.measurements.schema.values)}: the values are constant, or an exact "
            "function of the regression, so there is nothing to fit"
        )


def _result(
    start: Start, problem: Problem, space: Space, iterate: Iterate, maximum: Maximum | None, order: int
) -> Fit:
    model, values, derivatives = problem.discretised.model, iterate.values, iterate.derivatives
    warnings = list(start.notes)
    if maximum and maximum.failure:
        warnings.append(
            f"the fit did not converge: {maximum.failure}; about {maximum.distance:.2g} standard "
            "errors remain"
        )
    shortfalls = list(derivatives.shortfalls if derivatives else ())
    if iterate.error > problem.method.tol and not (maximum and maximum.failure == INTERRUPTED):
        advice = (
            ": the rank is fixed. Raise --rank, or use --engine hodlr without it"
            if problem.method.is_surrogate
            else ", and higher ranks do not help: rounding or the rank limit decides it. Raise --tol, "
            "or hold the noise at a larger value"
        )
        shortfalls.append(
            f"the log-likelihood's error, {iterate.error:.2g}, is over the tolerance of "
            f"{problem.method.tol:g}{advice}"
        )
    doubtful = diagnostics.doubtful(problem, space, values, maximum.edges if maximum else {})
    mesh = diagnostics.mesh_facts(problem, values)
    warnings += [*shortfalls, *doubtful.values(), *diagnostics.notices(problem, mesh)]
    if maximum and space.names and diagnostics.is_white(problem, iterate.loglik):
        doubtful |= dict.fromkeys(space.names, "")
        warnings.append(
            "white noise fits these data about as well: they show no spatial structure, so no "
            "interval is given"
        )
    wald = uncertainty.Wald({}, {}, [])
    if derivatives and order == 2 and space.names:
        wald = uncertainty.wald(space, values, derivatives.fisher, doubtful, maximum is not None)
    if wald.flat:
        warnings.append(
            f"the likelihood is flat along {listing(wald.flat, 10)}: the data do not determine "
            f"{'it' if len(wald.flat) == 1 else 'them one by one'}, so no interval is given"
        )
    nonlinearity = diagnostics.nonlinearity(problem, values, warnings)
    parameters = {
        name: Estimate(value, wald.errors.get(name), wald.intervals.get(name), name not in space.names)
        for name, value in values.items()
        if name not in start.parameters.unused
    }
    change = problem.regression.to_user
    errors = np.sqrt(np.diagonal(change @ iterate.coefficient_covariance @ change.T))
    coefficients = {
        name: Estimate(
            value, error, (value - uncertainty.Z_95 * error, value + uncertainty.Z_95 * error), False
        )
        for name, value, error in zip(
            problem.regression.names, (change @ iterate.coefficients).tolist(), errors.tolist(), strict=True
        )
    }
    loglik = iterate.loglik
    if problem.method.reml:  # for the user's own columns, as other programs report it
        loglik += float(np.linalg.slogdet(change)[1])
    return Fit(
        model=registry.registered_name(model) or type(model).__name__,
        engine=problem.method.engine,
        n=len(problem.observations),
        converged=not shortfalls and not (maximum and maximum.failure),
        loglik=loglik,
        loglik_error=iterate.error,
        parameters=parameters,
        coefficients=coefficients,
        free=space.names,
        score=derivatives.score if derivatives else None,
        fisher=derivatives.fisher if derivatives and order == 2 else None,
        warnings=warnings,
        options={name: getattr(model, name) for name in declared(model, Option)},
        aic=2 * (len(space.names) + len(coefficients) - loglik),
        steps=maximum.steps if maximum else None,
        dropped=problem.measurements.dropped,
        ranks=list(iterate.ranks),
        mesh=mesh,
        units=problem.measurements.schema.units
        | ({"distance": "km"} if problem.measurements.schema.frame.geographic else {}),
        transform=problem.method.transform,
        reml=problem.method.reml,
        nonlinearity=nonlinearity,
        engine_reason=start.reason,
        _stored=Stored(problem, values, start.inputs),
    )


def _finished(result: Fit, began: float) -> Fit:
    problem = result._stored.problem()
    return replace(
        result,
        products=int(world().sum_lanes(problem.count.vectors)),
        seconds=world().gather(time.perf_counter() - began)[0],
    )
