"""The functions with which a plugin states its PDEs and their boundary conditions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._fem.graph import Statement, recording
from physmle._fem.long_sums import with_short_sums
from physmle._fem.pde.boundary_conditions import Dirichlet
from physmle._fem.symbols import Clock, Variable
from physmle._keywords import number, shares_keywords_with
from physmle._solvers.petsc import SolverOptions


def solve(
    residual: ufl.Form | ufl.equation.Equation,
    unknown: fem.Function,
    bcs: Sequence[Dirichlet | fem.DirichletBC] = (),
    *,
    prefix: str = "pde_",
    petsc_options: Mapping[str, Any] | None = None,
) -> fem.Function:
    """States that `unknown` solves a steady PDE, linear or not.

    Args:
        residual: A UFL form F with a test function, for F = 0; or `a == L`.
        unknown: A dolfinx Function. Its present values are where Newton's method starts.
        bcs: From `dirichlet`, or from `dolfinx.fem.dirichletbc` for fixed values.
        prefix: Of this solver's PETSc options.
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
        Statement(form, unknown, _listed(bcs), SolverOptions(prefix, petsc_options or {}))
    )
    return unknown


@shares_keywords_with(solve)
def evolve(
    residual: ufl.Form | ufl.equation.Equation,
    unknown: fem.Function,
    previous: fem.Function,
    bcs: Sequence[Dirichlet | fem.DirichletBC] = (),
    *,
    dt: float,
    start: float = 0.0,
    initial: Expr | float | None = None,
    prefix: str = "pde_",
    petsc_options: Mapping[str, Any] | None = None,
) -> fem.Function:
    """States one step of a time-dependent PDE. It is repeated up to the last observation.

    Between steps, the state is interpolated linearly.

    Args:
        previous: The Function in `residual` that holds the state one step earlier.
        dt: The step, in the units of the data's times.
        start: The time of the initial state.
        initial: An expression for it, which may be random. It is projected onto the space.
            By default, the present values of `previous`.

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
    form = _residual(residual, unknown)
    graph = recording(unknown.function_space.mesh)
    if not isinstance(previous, fem.Function) or previous.function_space != unknown.function_space:
        raise InputError("evolve: `previous` must be another Function in the space of the unknown")
    if number("evolve: dt", dt) <= 0:
        raise InputError(f"evolve: dt must be positive, not {dt}")
    variable = Variable(unknown.function_space, Clock(number("evolve: start", start), float(dt)))
    initial = previous.copy() if initial is None else ufl.as_ufl(initial)
    graph.symbols.register(unknown, variable)
    graph.symbols.register(previous, variable, lag=1)
    graph.statements.append(
        Statement(form, unknown, _listed(bcs), SolverOptions(prefix, petsc_options or {}), initial)
    )
    return unknown


def dirichlet(
    space: fem.FunctionSpace,
    value: Expr | float | Sequence[Expr | float],
    *where: int | str | Callable[[Array], Array],
) -> Dirichlet:
    """A Dirichlet condition whose value may depend on position, time, parameters and fields.

    Args:
        space: The unknown's Lagrange space, or a subspace such as `W.sub(0)`.
        value: A number or UFL expression.
        where: Boundary tags, by name or number, and functions that mark points `x` of shape
            (3, n), as in dolfinx. All of them hold. By default, the whole boundary.

    Returns:
        A condition for the `bcs` of `solve` or `evolve`.

    Example:
        >>> class Clamped(physmle.Model):
        ...     def outputs(self, mesh):
        ...         load = physmle.matern_field(mesh, length=0.2)
        ...         V = load.function_space
        ...         u, w = fem.Function(V), ufl.TestFunction(V)
        ...         F = (dot(grad(u), grad(w)) - load * w) * dx
        ...         return {"deflection": physmle.solve(F, u, [physmle.dirichlet(V, 0.0, "left", "right")])}
        >>> is_sound(Clamped)
        True
    """
    domain = recording(space.mesh).domain
    tags = [tag for tag in where if not callable(tag)]
    parts = [domain.tagged(domain.dimension - 1, tags)] if tags else []
    for marker in filter(callable, where):
        parts.append(dolfinx.mesh.locate_entities_boundary(domain.mesh, domain.dimension - 1, marker))
        if not (domain.is_sample or domain.team.any(len(parts[-1]))):
            raise InputError("dirichlet: the marker selects no boundary facet")
    facets = np.unique(np.concatenate(parts)) if parts else domain.exterior_facets()
    return Dirichlet(
        space, ufl.as_vector(value) if isinstance(value, Sequence | np.ndarray) else value, facets
    )


def _residual(residual: Any, unknown: fem.Function) -> ufl.Form:
    if not isinstance(unknown, fem.Function):
        raise InputError("a PDE's unknown must be a dolfinx Function")
    if isinstance(residual, ufl.equation.Equation):
        left = residual.lhs
        right = residual.rhs
        residual = left - right if isinstance(right, ufl.Form) else left
    if isinstance(residual, ufl.Form):
        residual = with_short_sums(residual)
        trials = [given for given in ufl.algorithms.extract_arguments(residual) if given.number() == 1]
        residual = ufl.replace(residual, {trials[0]: unknown}) if trials else residual
    spaces = (
        [test.ufl_function_space() for test in residual.arguments()] if isinstance(residual, ufl.Form) else []
    )
    if spaces != [unknown.function_space]:
        raise InputError("a PDE's residual must be a UFL form with a test function from the unknown's space")
    return residual


def _listed(bcs: Any) -> list[Any]:
    return list(bcs) if isinstance(bcs, Sequence) else [bcs]
