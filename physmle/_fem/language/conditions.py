"""The conditions that a plugin may list in the `bcs` of a PDE."""

from collections.abc import Callable, Sequence

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._fem.geometry.periodicity import axis_numbers
from physmle._fem.pde.boundary_conditions import Dirichlet, Periodic, ZeroMean
from physmle._fem.tracing.graph import recording
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array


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
    facet_lists = [domain.tagged(domain.dimension - 1, tags)] if tags else []
    for marker in filter(callable, where):
        facet_lists.append(dolfinx.mesh.locate_entities_boundary(domain.mesh, domain.dimension - 1, marker))
        if not (domain.is_sample or domain.team.any(len(facet_lists[-1]))):
            raise InputError("dirichlet: the marker selects no boundary facet")
    facets = np.unique(np.concatenate(facet_lists)) if facet_lists else domain.exterior_facets()
    return Dirichlet(
        space, ufl.as_vector(value) if isinstance(value, Sequence | np.ndarray) else value, facets
    )


def periodic(space: fem.FunctionSpace, *axes: int | str) -> Periodic:
    """Joins opposite sides of the mesh. Their nodes must match, as they do on a box.

    Args:
        space: The unknown's Lagrange space, or a subspace.
        axes: `"x"`, `"y"` and `"z"`, or 0, 1 and 2. By default, all.

    Returns:
        A condition for the `bcs` of `solve` or `evolve`.

    Example:
        >>> class Ring(physmle.Model):
        ...     def outputs(self, mesh):
        ...         source = physmle.matern_field(mesh, length=0.2, periodic="x")
        ...         V = source.function_space
        ...         u, w = fem.Function(V), ufl.TestFunction(V)
        ...         F = (dot(grad(u), grad(w)) + (u.dx(0) + u - source) * w) * dx
        ...         return {"value": physmle.solve(F, u, [physmle.periodic(V, "x")])}
        >>> is_sound(Ring)
        True
    """
    dimension = recording(space.mesh).domain.coordinates
    return Periodic(space, axis_numbers(axes or range(dimension), dimension))


def zero_mean(space: fem.FunctionSpace) -> ZeroMean:
    """Fixes the constant that a PDE leaves open, as a pure Neumann problem or a pressure does.

    The solution's integral is zero. As with a Lagrange multiplier, a uniform sink takes up whatever net
    source the PDE could not balance.

    Args:
        space: The unknown's scalar Lagrange space, or a subspace such as `W.sub(1)`.

    Returns:
        A condition for the `bcs` of `solve` or `evolve`.

    Example:
        >>> class Insulated(physmle.Model):
        ...     def outputs(self, mesh):
        ...         source = physmle.matern_field(mesh, length=0.2)
        ...         V = source.function_space
        ...         u, w = fem.Function(V), ufl.TestFunction(V)
        ...         F = (dot(grad(u), grad(w)) - source * w) * dx
        ...         return {"potential": physmle.solve(F, u, [physmle.zero_mean(V)])}
        >>> is_sound(Insulated)
        True
    """
    recording(space.mesh)
    if space.num_sub_spaces or space.ufl_element().family_name != "P":
        raise InputError("zero_mean needs a scalar Lagrange space, or such a subspace as W.sub(1)")
    return ZeroMean(space)
