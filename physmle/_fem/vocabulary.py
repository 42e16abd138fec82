"""The functions with which a plugin states its equations and outputs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._fem.conditions import Dirichlet
from physmle._fem.equation import TagSet
from physmle._fem.graph import Statement, recording
from physmle._fem.symbols import Clock, Variable
from physmle._mesh.sphere import ONLY_SCALARS
from physmle._model.declarations import number
from physmle._solvers.petsc import SolverOptions


def solve(
    residual: Any,
    unknown: Any,
    bcs: Sequence[Any] = (),
    *,
    prefix: str = "pde_",
    petsc_options: Mapping[str, Any] | None = None,
) -> Any:
    """States that `unknown` solves a steady PDE, linear or not.

    Args:
        residual: A UFL form F with a test function, for F = 0; or `a == L`.
        unknown: A dolfinx Function. Its present values are where Newton's method starts.
        bcs: From `dirichlet`, or from `dolfinx.fem.dirichletbc` for fixed values.
        prefix: Of this solver's PETSc options.
        petsc_options: Defaults for those, without the prefix: `{"ksp_type": "cg", "pc_type": "gamg"}`.

    Returns:
        `unknown`, for use in outputs and in later PDEs.
    """
    form, graph = _residual(residual, unknown), recording(unknown.function_space.mesh)
    graph.symbols.register(unknown, Variable(unknown.function_space))
    graph.statements.append(
        Statement(form, unknown, _listed(bcs), SolverOptions(prefix, petsc_options or {}))
    )
    return unknown


def evolve(
    residual: Any,
    unknown: Any,
    previous: Any,
    bcs: Sequence[Any] = (),
    *,
    dt: float,
    start: float = 0.0,
    initial: Any = None,
    prefix: str = "pde_",
    petsc_options: Mapping[str, Any] | None = None,
) -> Any:
    """States one step of a time-dependent PDE. It is repeated up to the last observation.

    Between steps, the state is interpolated linearly. The other arguments are those of `solve`.

    Args:
        previous: The Function in `residual` that holds the state one step earlier.
        dt: The step, in the units of the data's times.
        start: The time of the initial state.
        initial: An expression for it, which may be random. It is projected onto the space.
            By default, the present values of `previous`.
    """
    form, graph = _residual(residual, unknown), recording(unknown.function_space.mesh)
    if not isinstance(previous, fem.Function) or previous.function_space != unknown.function_space:
        raise InputError("evolve: `previous` must be another Function in the space of the unknown")
    if number("evolve: dt", dt) <= 0:
        raise InputError(f"evolve: dt must be positive, not {dt}")
    variable = Variable(unknown.function_space, Clock(number("evolve: start", start), float(dt)))
    graph.symbols.register(unknown, variable)
    graph.symbols.register(previous, variable, lag=1)
    initial = previous.copy() if initial is None else ufl.as_ufl(initial)
    graph.statements.append(
        Statement(form, unknown, _listed(bcs), SolverOptions(prefix, petsc_options or {}), initial)
    )
    return unknown


def time(mesh: Any) -> Any:
    """The time as a UFL constant: that of the new step in a PDE, and of the observation in an output."""
    return recording(mesh).symbols.time


def dirichlet(space: Any, value: Any, *where: int | str | Callable[[Array], Array]) -> Any:
    """A Dirichlet condition whose value may depend on position, time, parameters and fields.

    Args:
        space: The unknown's Lagrange space, or a subspace such as `W.sub(0)`.
        value: A number or UFL expression.
        where: Boundary tags, by name or number; or one function that marks points `x` of shape
            (3, n), as in dolfinx. By default, the whole boundary.
    """
    domain = recording(space.mesh).domain
    facets = domain.exterior_facets()
    if where and callable(where[0]):
        facets = dolfinx.mesh.locate_entities_boundary(domain.mesh, domain.dimension - 1, where[0])
        if not len(facets):
            raise InputError("dirichlet: the marker selects no boundary facet")
    elif where:
        facets = domain.tagged(domain.dimension - 1, [each for each in where if not callable(each)])
    return Dirichlet(
        space, ufl.as_vector(value) if isinstance(value, Sequence | np.ndarray) else value, facets
    )


def boundary(mesh: Any, *tags: int | str) -> Any:
    """The measure `ds` on the boundaries with these names or numbers; by default, on all."""
    return ufl.Measure("ds", domain=mesh, subdomain_data=TagSet(tags) if tags else None)


def region(mesh: Any, *tags: int | str) -> Any:
    """The measure `dx` on the cells with these names or numbers; by default, on all."""
    return ufl.Measure("dx", domain=mesh, subdomain_data=TagSet(tags) if tags else None)


def difference(function: Any, axis: int, step: float) -> Any:
    """The central difference (f(x + h e) - f(x - h e)) / 2h of a field or state, for an output."""
    symbols = recording(function.function_space.mesh).symbols if isinstance(function, fem.Function) else None
    if symbols is None or function not in symbols.views:
        raise InputError("difference: the first argument must be a field or the unknown of a PDE")
    if number("step", step) <= 0:
        raise InputError(f"step must be positive, not {step}")
    if symbols.domain.arrays.is_surface:
        raise InputError(ONLY_SCALARS)
    if not 0 <= axis < symbols.domain.dimension:
        raise InputError(
            f"the model differences along axis {axis}, but the data have "
            f"{symbols.domain.dimension} coordinate(s)"
        )
    view, ends = symbols.views[function], [fem.Function(function.function_space) for _ in range(2)]
    for end, sign in zip(ends, (1, -1), strict=True):
        symbols.register(
            end, view.variable, view.lag, tuple(sign * step * np.eye(symbols.domain.dimension)[axis])
        )
    return (ends[0] - ends[1]) / (2 * step)


def formula(text: Any, mesh: Any) -> Any:
    """UFL from arithmetic in x, y, z, t and pi, so that an option can be a function: `"x + 5, y + 5"`.

    The text is parsed, never run. A number or a sequence of numbers is taken as it is.
    """
    value = recording(mesh).symbols.formula(text) if isinstance(text, str) else text
    return ufl.as_vector(list(value)) if isinstance(value, Sequence | np.ndarray) else ufl.as_ufl(value)


def _residual(residual: Any, unknown: Any) -> Any:
    if not isinstance(unknown, fem.Function):
        raise InputError("a PDE's unknown must be a dolfinx Function")
    if isinstance(residual, ufl.equation.Equation):
        left, right = residual.lhs, residual.rhs
        residual = left - right if isinstance(right, ufl.Form) else left
    if isinstance(residual, ufl.Form) and (
        trials := [each for each in ufl.algorithms.extract_arguments(residual) if each.number() == 1]
    ):
        residual = ufl.replace(residual, {trials[0]: unknown})
    if not isinstance(residual, ufl.Form) or [each.ufl_function_space() for each in residual.arguments()] != [
        unknown.function_space
    ]:
        raise InputError("a PDE's residual must be a UFL form with a test function from the unknown's space")
    return residual


def _listed(bcs: Any) -> list[Any]:
    return list(bcs) if isinstance(bcs, Sequence) else [bcs]
