"""The quantities that vary in a model's UFL, and derivatives with respect to them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from physmle._arrays import Array
from physmle._covariance.operator import Values
from physmle._errors import InputError, unknown
from physmle._fem.domain import Domain
from physmle._model.formula import evaluate_formula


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

    space: Any
    clock: Clock | None = None

    @property
    def size(self) -> int:
        """Unknowns in one step."""
        return self.space.dofmap.index_map.size_local * self.space.dofmap.index_map_bs


@dataclass(frozen=True, eq=False)
class View:
    """How a UFL coefficient shows a variable.

    Attributes:
        variable: Which.
        slope: The coefficient that holds the variable's derivative along a parameter.
        lag: 1 for the previous step.
        offset: It is read this far from each point, for a finite difference.
    """

    variable: Variable
    slope: Any
    lag: int = 0
    offset: tuple[float, ...] = ()


# A vector for each variable; one that is missing is zero.
States = dict[Variable, Array]


class Symbols:
    """The parameters, the time and the variables of one model on one mesh."""

    def __init__(self, domain: Domain, names: Iterable[str]) -> None:
        self.domain = domain
        self.parameters = {name: ParameterConstant(domain.mesh, 1.0) for name in names}
        self._direction = {name: fem.Constant(domain.mesh, 0.0) for name in self.parameters}
        self._distance = ufl.variable(fem.Constant(domain.mesh, 0.0))
        self.time = fem.Constant(domain.mesh, 0.0)
        self.views: dict[Any, View] = {}

    def register(
        self, function: Any, variable: Variable, lag: int = 0, offset: tuple[float, ...] = ()
    ) -> None:
        if function in self.views:
            raise InputError("a Function is the unknown of two equations; make a new one for each")
        self.views[function] = View(variable, fem.Function(variable.space), lag, offset)

    def set(self, values: Values, along: str | None = None) -> None:
        """Sets the parameters, and the one along which `tangent` differentiates."""
        for name, constant in self.parameters.items():
            constant.value, self._direction[name].value = values[name], float(name == along)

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

    def inputs(self, expression: Any) -> list[Any]:
        """The coefficients in an expression or form that show variables."""
        return [each for each in extract_coefficients(expression) if each in self.views]

    def parameters_in(self, expression: Any) -> list[str]:
        constants = extract_constants(expression)
        return [name for name, each in self.parameters.items() if any(each is other for other in constants)]

    def tangent(self, expression: Any) -> Any:
        """The total derivative along the chosen parameter, with the variables moving by their slopes."""
        expression = expand_derivatives(expression)
        slopes = {each: self.views[each].slope for each in self.inputs(expression)}
        slopes |= {self.parameters[name]: self._direction[name] for name in self.parameters_in(expression)}
        moved = ufl.replace(
            expression, {each: each + self._distance * slope for each, slope in slopes.items()}
        )
        return expand_derivatives(ufl.diff(moved, self._distance))

    def load(self, functions: Iterable[Any], states: States, step: int, slopes: bool = False) -> None:
        """Copies one step of the states into their coefficients, or into their slopes."""
        for function in functions:
            view = self.views[function]
            target = (view.slope if slopes else function).x.array
            at = max(step - view.lag, 0) if view.variable.clock else 0
            target[:] = states[view.variable].reshape(-1, len(target))[at] if view.variable in states else 0


def constant_value(constant: Any, component: tuple[int, ...]) -> float:
    return float(np.asarray(constant.value)[component])
