"""The quantities that vary in a model's UFL, and derivatives with respect to them."""

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr

from physmle._arrays import Array
from physmle._covariance.discretised import Solving
from physmle._covariance.operator import Values
from physmle._errors import InputError, unknown
from physmle._fem import compat
from physmle._fem.assembly import local_size
from physmle._fem.domain import Domain
from physmle._formula import evaluate_formula


class ParameterConstant(fem.Constant):
    """A parameter in UFL. As a Python number it would be frozen at its start, so that is refused."""

    def __float__(self) -> float:
        raise InputError(
            "a parameter is a UFL constant in outputs(): use ufl.exp, ufl.sqrt and the like on it"
        )


@dataclass(frozen=True)
class Clock:
    """Step k of a time-dependent state is at `start + k dt`."""

    start: float
    dt: float


@dataclass(frozen=True, eq=False)
class Variable:
    """A random field or a PDE's state. With a clock, its vector holds all steps, one after another."""

    space: fem.FunctionSpace
    clock: Clock | None = None

    @property
    def size(self) -> int:
        """This rank's unknowns in one step."""
        return local_size(self.space)

    @cached_property
    def points(self) -> Array:
        """About where each of those lies."""
        return _dof_points(self.space)[:, : self.space.mesh.geometry.dim]


@dataclass(frozen=True, eq=False)
class View:
    """How a UFL coefficient shows a variable.

    Attributes:
        variable: Which.
        derivative: The coefficient that holds the variable's derivative along a parameter.
        lag: 1 for the previous step.
        offset: It is read this far from each point, for a finite difference.
    """

    variable: Variable
    derivative: fem.Function
    lag: int = 0
    offset: tuple[float, ...] = ()


# A vector for each variable; one that is missing is zero.
States = dict[Variable, Array]


class Symbols:
    """The parameters, the time and the variables of one model on one mesh.

    Those of the kinds in `disturbed` start with arbitrary values, to show what depends on them.
    """

    def __init__(
        self, domain: Domain, names: Iterable[str], solving: Solving, disturbed: Collection[str] = ()
    ) -> None:
        self.domain = domain
        self.solving = solving
        self.parameters = {name: ParameterConstant(domain.mesh, 1.0) for name in names}
        self._direction = {name: fem.Constant(domain.mesh, 0.0) for name in self.parameters}
        self._distance = ufl.variable(fem.Constant(domain.mesh, 0.0))
        self.time = fem.Constant(domain.mesh, 0.0)
        self.views: dict[fem.Function, View] = {}
        self.disturbed_values: dict[fem.Function, Array] = {}
        self._disturbed = disturbed
        generator = np.random.default_rng(0)
        for constant in self.parameters.values() if "parameters" in disturbed else []:
            constant.value = generator.uniform(0.3, 0.9)
        if "time" in disturbed:
            self.time.value = 0.37

    def register(
        self, function: fem.Function, variable: Variable, lag: int = 0, offset: tuple[float, ...] = ()
    ) -> None:
        if function in self.views:
            raise InputError("a Function is the unknown of two equations; make a new one for each")
        self.views[function] = View(variable, fem.Function(variable.space), lag, offset)
        if ("previous" if lag else "states") in self._disturbed:
            generator = np.random.default_rng([len(self.views), self.domain.team.rank])
            function.x.array[:] = generator.uniform(0.5, 1.5, variable.size)
            function.x.scatter_forward()
            self.disturbed_values[function] = function.x.array.copy()

    def owns(self, data: object) -> bool:
        """Whether a C++ object of dolfinx is that of a parameter, the time or a variable."""
        return any(
            data is symbol._cpp_object for symbol in [*self.parameters.values(), *self.views, self.time]
        )

    def set(self, values: Values, along: str | None = None) -> None:
        """Sets the parameters, and the one along which `tangent` differentiates."""
        for name, constant in self.parameters.items():
            constant.value = values[name]
            self._direction[name].value = float(name == along)

    def snapshot(self) -> dict[fem.Constant, float]:
        """All that `set` has set."""
        return {own: float(own.value) for own in [*self.parameters.values(), *self._direction.values()]}

    @contextmanager
    def restored(self, snapshot: dict[fem.Constant, float]) -> Iterator[None]:
        """Goes back to a snapshot for a while."""
        present = self.snapshot()
        try:
            for constant, value in snapshot.items():
                constant.value = value
            yield
        finally:
            for constant, value in present.items():
                constant.value = value

    def formula(self, text: str, with_parameters: bool = False) -> Any:
        """The value of arithmetic in the coordinates, the time and pi."""
        names = dict(zip("xyz", ufl.SpatialCoordinate(self.domain.mesh), strict=False))
        names = (self.parameters if with_parameters else {}) | names | {"t": self.time, "pi": math.pi}
        functions = {name: getattr(ufl, name) for name in ("exp", "sqrt", "sin", "cos", "tan", "tanh")}

        def lookup(name: str) -> Any:
            if name not in names:
                raise unknown("variable", name, names)
            return names[name]

        return evaluate_formula(text, lookup, {**functions, "log": ufl.ln, "abs": abs})

    def inputs(self, expression: Expr | ufl.Form) -> list[fem.Function]:
        """The coefficients in an expression or form that show variables."""
        return [function for function in extract_coefficients(expression) if function in self.views]

    def is_linear(self, expression: Expr) -> bool:
        """Whether a scalar expression is linear in the variables. A switch on one of them is not."""
        conditions = extract_type(expression, ufl.classes.Condition)
        derivatives = [
            expand_derivatives(
                ufl.derivative(expression, function, ufl.TrialFunction(function.function_space))
            )
            for function in self.inputs(expression)
        ]
        return not any(map(self.inputs, [*conditions, *derivatives]))

    def parameters_in(self, expression: Expr | ufl.Form) -> list[str]:
        constants = extract_constants(expression)
        return [
            name
            for name, constant in self.parameters.items()
            if any(constant is other for other in constants)
        ]

    def tangent(self, expression: Expr | ufl.Form) -> Expr | ufl.Form:
        """The total derivative along the chosen parameter, given the derivatives of the variables."""
        expression = expand_derivatives(expression)
        derivatives = {function: self.views[function].derivative for function in self.inputs(expression)}
        derivatives |= {
            self.parameters[name]: self._direction[name] for name in self.parameters_in(expression)
        }
        perturbed = ufl.replace(
            expression,
            {
                function: function + self._distance * derivative
                for function, derivative in derivatives.items()
            },
        )
        return expand_derivatives(ufl.diff(perturbed, self._distance))

    def load(
        self, functions: Iterable[fem.Function], states: States, step: int, is_derivative: bool = False
    ) -> None:
        """Copies one step of the states into their coefficients, or into their derivatives."""
        for function in functions:
            view = self.views[function]
            target = (view.derivative if is_derivative else function).x.array
            at = max(step - view.lag, 0) if view.variable.clock else 0
            target[:] = states[view.variable].reshape(-1, len(target))[at] if view.variable in states else 0


def constant_value(constant: fem.Constant, component: tuple[int, ...]) -> float:
    return float(np.asarray(constant.value)[component])


def _dof_points(space: fem.FunctionSpace) -> Array:
    """An unknown that is no value at a point lies at the mean of its cells' centres."""
    dofmap = space.dofmap
    points = np.zeros((dofmap.index_map.size_local, 3))
    if space.ufl_element().is_mixed:
        for part, dofs in (space.sub(index).collapse() for index in range(space.num_sub_spaces)):
            points[np.ravel(dofs)] = _dof_points(part)
    elif space.element.interpolation_ident:
        points = space.tabulate_dof_coordinates()
    else:
        centres = space.mesh.geometry.x[compat.geometry_nodes(space.mesh)].mean(axis=1)
        np.add.at(points, dofmap.list, centres[:, None])
        points /= np.bincount(dofmap.list.ravel())[:, None]
    return np.repeat(points, dofmap.index_map_bs, axis=0)
