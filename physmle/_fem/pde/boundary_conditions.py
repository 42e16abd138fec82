"""Dirichlet conditions, as equations u_i - g_i = 0 that replace rows of the residual."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._fem.pointwise import PointExpression, Probes, is_continuous
from physmle._fem.symbols import Symbols


@dataclass(frozen=True)
class Dirichlet:
    """What `physmle.dirichlet` returns: a value on some facets, for a space or subspace."""

    space: fem.FunctionSpace
    value: Expr | float
    facets: Array


@dataclass(frozen=True)
class Constraint:
    """Some unknowns and their values: an expression, or a dolfinx condition with fixed data."""

    dofs: Array
    expression: PointExpression | None = None
    fixed: Array | None = None


def constraints(condition: object, unknown: fem.Function, symbols: Symbols) -> Iterator[Constraint]:
    """One for each scalar component of a condition."""
    space = unknown.function_space
    if not isinstance(condition, Dirichlet | fem.DirichletBC):
        raise InputError("bcs must be a list of physmle.dirichlet(...) or dolfinx.fem.dirichletbc(...)")
    held = condition.space if isinstance(condition, Dirichlet) else condition.function_space
    if not space._cpp_object.contains(getattr(held, "_cpp_object", held)):
        raise InputError("a Dirichlet condition is on another function space than the PDE's unknown")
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
    leaves = list(_scalar_spaces(condition.space))
    parts = (
        [value[index] for index in np.ndindex(value.ufl_shape)] if value.ufl_shape else [value] * len(leaves)
    )
    if len(parts) != len(leaves):
        raise InputError(f"a Dirichlet value has {len(parts)} components, and its space {len(leaves)}")
    for leaf, part in zip(leaves, parts, strict=True):
        if leaf.ufl_element().family_name != "P" or leaf.ufl_element().discontinuous:
            raise InputError(
                "physmle.dirichlet needs a continuous Lagrange space; use dolfinx.fem.dirichletbc"
            )
        own = leaf.collapse()[0] if len(leaf.component()) else leaf
        dofs, own_dofs = fem.locate_dofs_topological((leaf, own), domain.dimension - 1, condition.facets)
        points = own.tabulate_dof_coordinates()[own_dofs, : domain.dimension]
        probes = Probes(
            domain, points, None, lambda *_: "a boundary node lies outside its own mesh", is_continuous(part)
        )
        yield Constraint(np.array(dofs), PointExpression(part, probes, symbols))


def _scalar_spaces(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if space.num_sub_spaces == 0:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _scalar_spaces(space.sub(index))
