"""Runs the search of a fit: over changes of mesh and engine, with progress and checkpoints."""

import itertools
import sys
import time
from dataclasses import replace

from physmle._api import diagnostics
from physmle._api.checkpoint import Checkpoint, Progress
from physmle._api.preparing import Start
from physmle._api.problem import Problem
from physmle._api.settings import Settings
from physmle._covariance.operator import Values
from physmle._errors import NumericalError
from physmle._model import field_settings
from physmle._parallel import world
from physmle._stats.quasi_newton import QuasiNewton
from physmle._stats.scoring import INTERRUPTED, Maximum, Search
from physmle._stats.space import Space

OPTIMIZERS = {"scoring": Search, "bfgs": QuasiNewton}
# The search stops at a noise this far under the data's spread, and a length this far over their extent.
_LEAST_NOISE, _MOST_LENGTH = 1e-4, 10


def climb(
    start: Start, settings: Settings, max_steps: int, record: Checkpoint | None, optimizer: str
) -> tuple[Start, Problem, Space, Maximum]:
    """Climbs, and rebuilds the meshes whenever the lengths call for it."""
    problem, began = start.problem, time.perf_counter()
    values, steps, rough = _inside_bounds(start), 0, True
    if resumed := record and record.read(list(values)):
        values, steps, rough = resumed.values, resumed.steps, resumed.rough
        problem, max_steps = _better_meshes(start, problem, values, afresh=True) or problem, max_steps + steps
        say(settings.progress, f"resuming from step {steps}")

    def report(state: Maximum) -> None:
        if record:
            record.write(Progress(state.iterate.values, steps + state.steps, state.distance > 10))
        line = (
            f"step {steps + state.steps:3d}  loglik {state.iterate.loglik:.3f}  to go "
            f"{state.distance:7.3g} se"
        )
        say(
            settings.progress,
            f"{line}  {_shown(state.iterate.values, space)}  ({time.perf_counter() - began:.1f} s)",
        )

    last = None
    for attempt in itertools.count():
        space = _space(start, problem)
        try:
            search = OPTIMIZERS[optimizer](problem.likelihood, space, values, problem.method.tol, rough)
            # The first look at the lengths comes before any costly step.
            maximum = search.run(max_steps - steps, report, until_near=attempt == 0)
            better = _better_meshes(start, problem, maximum.values, afresh=attempt < 2)
            if attempt == 0 and not better and maximum.failure != INTERRUPTED:
                maximum = search.run(max_steps - steps, report)
                better = _better_meshes(start, problem, maximum.values, afresh=True)
        except KeyboardInterrupt:
            if last is None:
                raise
            return start, last[0], last[1], replace(last[2], failure=INTERRUPTED, steps=steps)
        except NumericalError as error:
            if not tolerated(problem, settings):
                raise NumericalError(
                    f"the model cannot be evaluated at {_shown(values, space)}: {error}"
                ) from None
            start, problem = without_sparse(start, problem, settings)
            continue
        steps, values, rough = steps + maximum.steps, maximum.values, search.rough
        del search
        last = problem, space, maximum
        is_stuck = maximum.failure not in (None, INTERRUPTED) and steps < max_steps
        if tolerated(problem, settings) and not rough and (is_stuck or maximum.iterate.error > settings.tol):
            start, problem = without_sparse(start, better or problem, settings)
        elif not maximum.failure and (turned := _upright(problem, space, values)) != values:
            problem, values = better or problem, turned
        elif not better or (maximum.failure and not rough):
            break
        else:
            old, new = problem.discretised.plan, better.discretised.plan
            assert old is not None and new is not None
            problem, rough = better, rough and (old.cell_size, old.rising) != (new.cell_size, new.rising)
            say(settings.progress, f"new mesh: cells of {new.cell_size:.4g}, margin {new.margin:.4g}")
    return start, problem, space, replace(maximum, steps=steps)


def tolerated(problem: Problem, settings: Settings) -> tuple[type[Exception], ...]:
    """The errors after which `auto` goes on with HODLR. The sparse system squares the condition number."""
    return (NumericalError,) if settings.engine == "auto" and problem.method.engine == "sparse" else ()


def without_sparse(start: Start, problem: Problem, settings: Settings) -> tuple[Start, Problem]:
    reason = "rounding in the sparse system was over the tolerance"
    say(settings.progress, f"engine: hodlr ({reason})")
    return replace(start, reason=reason), problem.by("hodlr")


def _inside_bounds(start: Start) -> dict[str, float]:
    """The starting values.

    One on a bound is moved off it, since that is infinitely far in the coordinates.
    """
    values = dict(start.parameters.values)
    for axis in start.parameters.axes:
        if not axis.lower < values[axis.name] < axis.upper:
            values[axis.name] = axis.value(
                axis.coordinate(axis.typical) + (3 if values[axis.name] > axis.lower else -3)
            )
    return values


def _upright(problem: Problem, space: Space, values: dict[str, float]) -> dict[str, float]:
    """An anisotropy has several equal maxima. The search goes on from the customary one, if it may."""
    axes = {axis.name: axis for axis in space.axes}
    if not {"ratio", "angle"} <= set(axes) & set(problem.discretised.model._added):
        return values
    turned = field_settings.upright(values)
    is_inside = all(axes[name].lower < turned[name] < axes[name].upper for name in ("ratio", "angle"))
    return turned if is_inside else values


def _better_meshes(start: Start, problem: Problem, values: Values, afresh: bool) -> Problem | None:
    """Afresh, the meshes are those that `evaluate` would build.

    Later they only grow, so that rebuilding ends.
    """
    old = problem.discretised.plan
    if start.planner is None or old is None:
        return None
    new = start.planner.plan(values, None if afresh else old)
    return None if new.sizes == old.sizes else problem.on(new)


def _space(start: Start, problem: Problem) -> Space:
    plan, axes = problem.discretised.plan, []
    lengths = [field.length_name for field in problem.discretised.graph.fields] if plan else []
    for axis in start.parameters.axes:
        if axis.name in start.spreads:
            axis = replace(axis, least=_LEAST_NOISE * start.spreads[axis.name])
        elif plan and axis.name in lengths:
            axis = replace(
                axis, least=plan.cell_size / 4, most=_MOST_LENGTH * diagnostics.domain_extent(problem)
            )
        axes.append(axis)
    return Space(axes, start.parameters.values)


def _shown(values: Values, space: Space) -> str:
    return ", ".join(f"{name} {values[name]:.4g}" for name in space.names) or "the given values"


def say(progress: bool, line: str) -> None:
    if progress and world().rank == 0:
        print(line, file=sys.stderr, flush=True)
