"""The functions with which a plugin states its PDEs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._fem.pde.boundary_conditions import Condition, require_conditions_on
from physmle._fem.symbolic.long_sums import with_short_sums
from physmle._fem.symbolic.symbols import Variable
from physmle._fem.symbolic.timeline import Clock
from physmle._fem.tracing.graph import Statement, recording
from physmle._messages.errors import InputError
from physmle._messages.keywords import number, shares_keywords_with
from physmle._solvers.petsc.solver import SolverOptions


def solve(
    residual: ufl.Form | ufl.equation.Equation,
    unknown: fem.Function,
    bcs: Sequence[Condition] = (),
    *,
    prefix: str = "pde_",
    petsc_options: Mapping[str, Any] | None = None,
) -> fem.Function:
    """States that `unknown` solves a steady PDE, linear or not.

    If it reads the time, or a field or a state that changes in time, it is solved anew at each time.

    Args:
        residual: A UFL form F with a test function, for F = 0; or `a == L`.
        unknown: A dolfinx Function. Its present values are where Newton's method starts.
        bcs: From `dirichlet`, `periodic` and `zero_mean`, or from `dolfinx.fem.dirichletbc` for fixed values.
        prefix: The prefix of this solver's PETSc options.
        petsc_options: Defaults for those, without the prefix: `{"ksp_type": "cg", "pc_type": "gamg"}`.

    Returns:
        `unknown`, for use in outputs and in later PDEs.

    Example:
        >>> class Screened(physmle.Model):
        ...     def outputs(self, mesh):
        ...         source = physmle.matern_field(mesh, length=0.2)
        ...         u, w = fem.Function(source.function_space), ufl.TestFunction(source.function_space)
        ...         F = (dot(grad(u), grad(w)) + (u - source) * w) * dx
        ...         return {"value": physmle.solve(F, u)}
        >>> is_sound(Screened)
        True
    """
    form = _residual(residual, unknown)
    graph = recording(unknown.function_space.mesh)
    graph.symbols.register(unknown, Variable(unknown.function_space))
    graph.statements.append(
        Statement([form], unknown, _conditions(bcs, unknown), SolverOptions(prefix, petsc_options or {}))
    )
    return unknown


@shares_keywords_with(solve)
def evolve(
    residual: ufl.Form | ufl.equation.Equation,
    unknown: fem.Function,
    previous: fem.Function | Sequence[fem.Function],
    bcs: Sequence[Condition] = (),
    *,
    dt: float | None = None,
    start: float = 0.0,
    times: Sequence[float] | None = None,
    initial: Expr | float | str | None = None,
    first_steps: Sequence[ufl.Form | ufl.equation.Equation] = (),
    prefix: str = "pde_",
    petsc_options: Mapping[str, Any] | None = None,
) -> fem.Function:
    """States one step of a time-dependent PDE. It is repeated up to the last observation.

    Between steps, the state is interpolated linearly.

    Args:
        previous: The Function in `residual` that holds the state one step earlier. A scheme with more
            levels, such as BDF2, gives a list: one step earlier, two steps earlier, and so on.
        dt: The step, in the units of the data's times.
        start: The time of the initial state.
        times: In place of `dt` and `start`, the times of uneven steps, from the initial state's on. The
            last step is repeated beyond them. `time_step` gives their lengths in UFL.
        initial: An expression for the initial state, which may be random. It is projected onto the space.
            By default, the present values of `previous`. With `"stationary"`, the model has run for ever
            before the start, under the conditions of that time.
        first_steps: With several `previous` states, the residuals of the steps that do not have them all
            yet: for BDF2, one step of backward Euler. A stationary start needs none.

    Returns:
        `unknown`, for use in outputs and in later PDEs.

    Example:
        >>> class Cooling(physmle.Model):
        ...     def outputs(self, mesh):
        ...         start = physmle.matern_field(mesh, length=0.2)
        ...         V = start.function_space
        ...         u, before, w = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        ...         F = ((u - before) / 0.01 * w + dot(grad(u), grad(w))) * dx
        ...         return {"temperature": physmle.evolve(F, u, before, dt=0.01, initial=start)}
        >>> is_sound(Cooling)
        True
    """
    forms = [_residual(step_residual, unknown) for step_residual in (*_listed(first_steps), residual)]
    graph = recording(unknown.function_space.mesh)
    previous_states = _listed(previous)
    if not previous_states or not all(_is_in_space_of(unknown, function) for function in previous_states):
        raise InputError("evolve: `previous` must be another Function in the space of the unknown")
    is_stationary = isinstance(initial, str)
    if is_stationary and initial != "stationary":
        raise InputError(f'evolve: `initial` must be an expression or "stationary", not {initial!r}')
    if is_stationary:
        forms = forms[-1:]
    elif len(forms) < len(previous_states):
        raise InputError(
            f"evolve: a scheme with {len(previous_states)} previous states needs {len(previous_states) - 1} "
            "residual(s) in `first_steps`, for the steps that do not have them all yet"
        )
    else:
        initial = previous_states[0].copy() if initial is None else ufl.as_ufl(initial)
    clock = _clock(dt, start, times, is_stationary)

    variable = Variable(unknown.function_space, has_steps=True)
    for lag, function in enumerate([unknown, *previous_states]):
        graph.symbols.register(function, variable, lag)
    options = SolverOptions(prefix, petsc_options or {})
    graph.statements.append(
        Statement(
            forms, unknown, _conditions(bcs, unknown), options, clock, None if is_stationary else initial
        )
    )
    return unknown


def _clock(dt: float | None, start: float, times: Sequence[float] | None, is_stationary: bool) -> Clock:
    """Checks the `dt`, `start` and `times` of `evolve`, and returns the time steps that they describe."""
    if (dt is None) == (times is None) or (times is not None and start):
        raise InputError("evolve: give `dt` and perhaps `start`, or else `times`")
    if times is None:
        step_length = number("evolve: dt", dt)
        if step_length <= 0:
            raise InputError(f"evolve: dt must be positive, not {dt}")
        return Clock((number("evolve: start", start),), step_length, is_stationary)
    step_times = tuple(number("evolve: each of the times", time) for time in times)
    if len(step_times) < 2 or (np.diff(step_times) <= 0).any():
        raise InputError("evolve: `times` must be two or more, each later than the one before")
    return Clock(step_times, step_times[-1] - step_times[-2], is_stationary)


def _is_in_space_of(unknown: fem.Function, function: object) -> bool:
    return isinstance(function, fem.Function) and function.function_space == unknown.function_space


def _conditions(bcs: Any, unknown: fem.Function) -> list[Condition]:
    """Returns `bcs` as a list, after checking that each is a condition on the unknown's space."""
    conditions = _listed(bcs)
    require_conditions_on(unknown, conditions)
    return conditions


def _residual(residual: Any, unknown: fem.Function) -> ufl.Form:
    """Returns the form F of the equation F = 0, from a plugin's form or its equation `a == L`.

    A trial function is replaced by the unknown. Raises an InputError unless the result has one test function,
    from the unknown's space.
    """
    if not isinstance(unknown, fem.Function):
        raise InputError("a PDE's unknown must be a dolfinx Function")
    if isinstance(residual, ufl.equation.Equation):
        left = residual.lhs
        right = residual.rhs
        residual = left - right if isinstance(right, ufl.Form) else left
    if isinstance(residual, ufl.Form):
        residual = with_short_sums(residual)
        trials = [
            argument for argument in ufl.algorithms.extract_arguments(residual) if argument.number() == 1
        ]
        residual = ufl.replace(residual, {trials[0]: unknown}) if trials else residual
    test_functions = residual.arguments() if isinstance(residual, ufl.Form) else ()
    spaces = [test.ufl_function_space() for test in test_functions]
    if spaces != [unknown.function_space]:
        raise InputError("a PDE's residual must be a UFL form with a test function from the unknown's space")
    return residual


def _listed(items: Any) -> list[Any]:
    """Returns a sequence as a list, and anything else as a list of one item."""
    return list(items) if isinstance(items, Sequence) else [items]
