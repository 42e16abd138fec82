"""Dirichlet, periodic and zero-mean conditions on a PDE's unknown.

A Dirichlet condition is an equation u_i - g_i = 0 that replaces row i of the residual. A periodic condition
adds row i to the row of its partner j on the opposite side, and replaces row i by u_i - u_j = 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._fem.evaluation.pointwise import PointExpression, is_continuous
from physmle._fem.evaluation.probes import Probes
from physmle._fem.geometry.assembly import Assembler, local_size
from physmle._fem.geometry.periodicity import partners
from physmle._fem.symbolic.symbols import Symbols
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class Dirichlet:
    """A value that a space or subspace must take on some facets. `physmle.dirichlet` returns it."""

    space: fem.FunctionSpace
    value: Expr | float
    facets: Array


@dataclass(frozen=True)
class Periodic:
    """Makes a space or subspace periodic along some axes. `physmle.periodic` returns it."""

    space: fem.FunctionSpace
    axes: tuple[int, ...]


@dataclass(frozen=True)
class ZeroMean:
    """Makes the integral of a scalar space or subspace zero. `physmle.zero_mean` returns it."""

    space: fem.FunctionSpace


Condition: TypeAlias = Dirichlet | fem.DirichletBC | Periodic | ZeroMean


@dataclass(frozen=True)
class Constraint:
    """The degrees of freedom that a Dirichlet condition holds, and their values.

    Attributes:
        dofs: Their indices in the unknown.
        expression: Evaluates the values of a `physmle.dirichlet` condition; otherwise None.
        fixed: The constant values of a dolfinx condition; otherwise None.
    """

    dofs: Array
    expression: PointExpression | None = None
    fixed: Array | None = None


def require_conditions_on(unknown: fem.Function, conditions: Sequence[object]) -> None:
    """Raises an InputError unless each item is a condition on the unknown's space or a subspace of it."""
    for condition in conditions:
        if not isinstance(condition, Condition):
            raise InputError(
                "bcs must be a list of physmle.dirichlet(...), physmle.periodic(...), physmle.zero_mean(...) "
                "or dolfinx.fem.dirichletbc(...)"
            )
        space = condition.function_space if isinstance(condition, fem.DirichletBC) else condition.space
        if not unknown.function_space._cpp_object.contains(getattr(space, "_cpp_object", space)):
            raise InputError("a boundary condition is on another function space than the PDE's unknown")


def periodic_partners(conditions: Sequence[Condition], unknown: fem.Function, symbols: Symbols) -> Array:
    """Returns, for each degree of freedom of the unknown, the index of the one that it must equal.

    That is its own index, unless it lies on the upper side along a periodic axis.
    """
    partner_dofs = np.arange(len(unknown.x.array))
    for condition in (condition for condition in conditions if isinstance(condition, Periodic)):
        for scalar_space in _scalar_spaces(condition.space):
            _require_lagrange(scalar_space, "physmle.periodic needs a continuous Lagrange space")
            collapsed_space, dofs = _collapsed(scalar_space)
            points = collapsed_space.tabulate_dof_coordinates()[:, : symbols.domain.coordinates]
            partner_dofs[dofs] = partner_dofs[dofs[partners(symbols.domain, points, condition.axes)]]
    return partner_dofs[partner_dofs]


def open_constants(conditions: Sequence[Condition], unknown: fem.Function) -> tuple[Array, Array] | None:
    """Returns the null vectors that the `ZeroMean` conditions remove, and the vectors that integrate.

    Both arrays have shape (degrees of freedom, conditions). A column of the first is the function that is one
    on the condition's subspace. A column of the second holds the integrals of that subspace's basis
    functions. Returns None if there is no `ZeroMean`.
    """
    spaces = [condition.space for condition in conditions if isinstance(condition, ZeroMean)]
    if not spaces:
        return None
    constants = np.zeros((len(unknown.x.array), len(spaces)))
    integrals = np.zeros(constants.shape)
    for column, space in enumerate(spaces):
        collapsed_space, dofs = _collapsed(space)
        constants[dofs, column] = 1
        integrals[dofs, column] = Assembler(ufl.TestFunction(collapsed_space) * ufl.dx).vector()
    return constants, integrals


def constraints(condition: Condition, unknown: fem.Function, symbols: Symbols) -> Iterator[Constraint]:
    """Yields the degrees of freedom that a Dirichlet condition holds, with their values.

    A `physmle.dirichlet` condition gives one `Constraint` for each scalar component, and a dolfinx condition
    gives one in all. Periodic and zero-mean conditions give none.
    """
    if isinstance(condition, Periodic | ZeroMean):
        return
    if isinstance(condition, fem.DirichletBC):
        if symbols.owns(getattr(condition.g, "_cpp_object", condition.g)):
            raise InputError(
                "a boundary value that is a parameter, a field or the time needs physmle.dirichlet"
            )
        values = np.zeros(len(unknown.x.array))
        dofs = np.array(condition.dof_indices()[0])
        condition.set(values)
        yield Constraint(dofs, fixed=values[dofs])
        return
    value = ufl.as_ufl(condition.value)
    domain = symbols.domain
    scalar_spaces = list(_scalar_spaces(condition.space))
    if value.ufl_shape:
        components = [value[index] for index in np.ndindex(value.ufl_shape)]
    else:
        components = [value] * len(scalar_spaces)
    if len(components) != len(scalar_spaces):
        raise InputError(
            f"a Dirichlet value has {len(components)} components, and its space {len(scalar_spaces)}"
        )
    for scalar_space, component in zip(scalar_spaces, components, strict=True):
        _require_lagrange(
            scalar_space, "physmle.dirichlet needs a continuous Lagrange space; use dolfinx.fem.dirichletbc"
        )
        collapsed_space, _ = _collapsed(scalar_space)
        dofs, collapsed_dofs = fem.locate_dofs_topological(
            (scalar_space, collapsed_space), domain.dimension - 1, condition.facets
        )
        points = collapsed_space.tabulate_dof_coordinates()[collapsed_dofs, : domain.dimension]
        probes = Probes(
            domain,
            points,
            None,
            lambda *_: "a boundary node lies outside its own mesh",
            is_continuous(component),
        )
        yield Constraint(np.array(dofs), PointExpression(component, probes, symbols))


def _require_lagrange(space: fem.FunctionSpace, message: str) -> None:
    if space.ufl_element().family_name != "P" or space.ufl_element().discontinuous:
        raise InputError(message)


def _collapsed(space: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Array]:
    """Returns a subspace as a space of its own, and the indices of its degrees of freedom in the whole."""
    if not len(space.component()):
        return space, np.arange(local_size(space))
    collapsed_space, dofs = space.collapse()
    return collapsed_space, np.ravel(dofs)


def _scalar_spaces(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yields the scalar subspaces of a mixed or vector space, or the space itself if it has no subspaces."""
    if space.num_sub_spaces == 0:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _scalar_spaces(space.sub(index))
