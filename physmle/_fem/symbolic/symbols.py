"""The UFL Constants and Functions whose values physmle sets, and derivatives with respect to them."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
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

from physmle._covariance.discretised import Solving
from physmle._covariance.operator import Values
from physmle._fem import compat
from physmle._fem.geometry.assembly import local_size
from physmle._fem.geometry.domain import Domain
from physmle._fem.symbolic.timeline import Moment, Timeline
from physmle._messages.errors import InputError, unknown
from physmle._numerics.arrays import Array
from physmle._numerics.formula import OPTION_FUNCTIONS, evaluate_formula


class ParameterConstant(fem.Constant):
    """The UFL constant of a parameter or a `Column`. It refuses `float()`, which would freeze its value."""

    def __float__(self) -> float:
        raise InputError(
            "a parameter is a UFL constant in outputs(): use ufl.exp, ufl.sqrt and the like on it"
        )


@dataclass(eq=False)
class Variable:
    """A random field or a PDE's state, and the layout of the vector that holds its values.

    The vector is a sequence of *slices*, each with the degrees of freedom of one experiment at one time step.
    They are ordered by step, and within a step by experiment. A vector with only one step holds for all
    steps.

    Attributes:
        space: The function space of one slice.
        has_steps: It changes in time.
        has_experiments: It differs between experiments.
        has_constant_mean: Its mean is the same at all times.
    """

    space: fem.FunctionSpace
    has_steps: bool = False
    has_experiments: bool = False
    has_constant_mean: bool = True

    def steps(self, timeline: Timeline) -> int:
        return len(timeline.times) if self.has_steps else 1

    def experiments(self, timeline: Timeline) -> int:
        return len(timeline.settings) if self.has_experiments else 1

    def step_size(self, timeline: Timeline) -> int:
        """Returns the number of this rank's degrees of freedom in one time step, over all experiments."""
        return self.experiments(timeline) * self.size

    def length(self, timeline: Timeline) -> int:
        """Returns the length, on this rank, of a vector with all steps and experiments."""
        return self.steps(timeline) * self.step_size(timeline)

    def offset(self, timeline: Timeline, step: Any, experiment: Any) -> Any:
        """Returns the index at which the slice of a step and an experiment begins in the vector.

        Both may be arrays. A negative step counts as step 0.
        """
        step = np.maximum(step, 0) * self.has_steps
        return step * self.step_size(timeline) + experiment * self.has_experiments * self.size

    @cached_property
    def size(self) -> int:
        """The number of this rank's degrees of freedom in one slice, ghosts included."""
        return local_size(self.space)

    @cached_property
    def points(self) -> Array:
        """The approximate coordinates of each degree of freedom of a slice."""
        return _dof_points(self.space)[:, : self.space.mesh.geometry.dim]


@dataclass(frozen=True, eq=False)
class View:
    """What a UFL coefficient stands for: a variable, perhaps at an earlier step or at a shifted point.

    Attributes:
        variable: The field or state that the coefficient stands for.
        derivative: The coefficient that holds the variable's derivative along a parameter.
        lag: 0 for the present step, 1 for the previous step, and so on.
        offset: For a finite difference, the shift from each point to where the variable is read. Otherwise it
            is empty.
    """

    variable: Variable
    derivative: fem.Function
    lag: int = 0
    offset: tuple[float, ...] = ()


class KnownFunction:
    """A Function whose values follow from the time or from `Column`s, and are not random.

    Args:
        function: The Function that receives the values.
        constants: The constants, of the time or of `Column`s, on which the values depend.
        values: Computes the Function's array from the values of those constants. It may be collective.
    """

    def __init__(
        self, function: fem.Function, constants: list[fem.Constant], values: Callable[..., Array]
    ) -> None:
        self.constants = constants
        self._function = function
        self._values = values
        self._loaded_for: tuple[float, ...] | None = None

    def load(self, arguments: Iterable[float]) -> None:
        """Fills the Function for these values of its constants, unless it was last filled for the same."""
        arguments = tuple(map(float, arguments))
        if arguments != self._loaded_for:
            self._function.x.array[:] = self._values(*arguments)
            self._loaded_for = arguments


# The vector of values of each variable. A variable that is missing counts as zero.
States = dict[Variable, Array]


class Symbols:
    """The UFL symbols of one model on one mesh: its parameters, the time, and its fields and states.

    Args:
        domain: The mesh.
        names: The names of the parameters.
        columns: A typical value for each of the model's `Column`s, by name.
        solving: How the model's equations are to be solved.
        disturbed: The kinds of symbol that start with arbitrary values, to reveal whether a plugin reads them
            as numbers: any of "parameters", "time", "previous" and "states".

    Attributes:
        parameters: The constant of each parameter, by name.
        columns: The constant of each `Column`, by name.
        step_lengths: The constants for the lengths of time steps, by how many steps back each lies.
        has_uneven_steps: Those lengths change in time.
        known: The Functions that are not random, but change with the time or the experiment.
        views: For each Function that stands for a field or a state, which one and how.
        disturbed_values: The arbitrary values that those Functions got, if they were disturbed.
    """

    def __init__(
        self,
        domain: Domain,
        names: Iterable[str],
        columns: Mapping[str, float],
        solving: Solving,
        disturbed: Collection[str] = (),
    ) -> None:
        self.domain = domain
        self.solving = solving
        self.parameters = {name: ParameterConstant(domain.mesh, 1.0) for name in names}
        self._direction = {name: fem.Constant(domain.mesh, 0.0) for name in self.parameters}
        self._perturbation = ufl.variable(fem.Constant(domain.mesh, 0.0))
        self.time = fem.Constant(domain.mesh, 0.0)
        self.columns = {name: ParameterConstant(domain.mesh, float(value)) for name, value in columns.items()}
        self.typical_settings = np.array(list(columns.values()), float)
        self.step_lengths: dict[int, fem.Constant] = {}
        self.has_uneven_steps = False
        self.known: dict[fem.Function, KnownFunction] = {}
        self.views: dict[fem.Function, View] = {}
        self.disturbed_values: dict[fem.Function, Array] = {}
        self._disturbed = disturbed
        generator = np.random.default_rng(0)
        if "parameters" in disturbed:
            for constant in self.parameters.values():
                constant.value = generator.uniform(0.3, 0.9)
            for constant in self.columns.values():
                constant.value = constant.value + generator.uniform(0.3, 0.9)
        if "time" in disturbed:
            self.time.value = 0.37

    def register(
        self, function: fem.Function, variable: Variable, lag: int = 0, offset: tuple[float, ...] = ()
    ) -> None:
        """Declares that a Function stands for a variable. `lag` and `offset` are as for `View`."""
        if function in self.views:
            raise InputError("a Function is the unknown of two equations; make a new one for each")
        self.views[function] = View(variable, fem.Function(variable.space), lag, offset)
        if ("previous" if lag else "states") in self._disturbed:
            generator = np.random.default_rng([len(self.views), self.domain.team.rank])
            function.x.array[:] = generator.uniform(0.5, 1.5, variable.size)
            function.x.scatter_forward()
            self.disturbed_values[function] = function.x.array.copy()

    def register_known(
        self, function: fem.Function, constants: list[fem.Constant], values: Callable[..., Array]
    ) -> None:
        """Declares a Function whose array is `values` of the current values of `constants`.

        With no constants, the array is filled once, immediately.
        """
        if not constants:
            function.x.array[:] = values()
            return
        self.known[function] = KnownFunction(function, constants, values)
        if "time" in self._disturbed:
            function.x.array[:] = 0.37

    def step_length(self, back: int) -> fem.Constant:
        """Returns the constant for the length of the time step that lies `back` steps before the present."""
        if back not in self.step_lengths:
            self.step_lengths[back] = fem.Constant(self.domain.mesh, 1.0 + float(self.time.value))
        return self.step_lengths[back]

    @property
    def managed(self) -> list[Any]:
        """All Constants and Functions whose values physmle sets, in a fixed order."""
        constants = [*self.parameters.values(), *self.columns.values(), *self.step_lengths.values()]
        return [*constants, self.time, *self.known, *self.views]

    def owns(self, data: object) -> bool:
        """Returns whether a dolfinx C++ object belongs to one of the `managed` Constants and Functions."""
        return any(data is symbol._cpp_object for symbol in self.managed)

    def set(self, values: Values, along: str | None = None) -> None:
        """Sets the parameters' values, and chooses the parameter `along` which `tangent` differentiates."""
        for name, constant in self.parameters.items():
            constant.value = values[name]
            self._direction[name].value = float(name == along)

    def snapshot(self) -> dict[fem.Constant, float]:
        """Returns the current parameter values and direction of differentiation, for `restored`."""
        return {
            constant: float(constant.value)
            for constant in [*self.parameters.values(), *self._direction.values()]
        }

    @contextmanager
    def restored(self, snapshot: dict[fem.Constant, float]) -> Iterator[None]:
        """Sets the constants to the values of a snapshot for the duration of a `with` block."""
        present = self.snapshot()
        try:
            for constant, value in snapshot.items():
                constant.value = value
            yield
        finally:
            for constant, value in present.items():
                constant.value = value

    def formula(self, text: str, with_parameters: bool = False) -> Any:
        """Converts the text of a formula in x, y, z, t and pi to a UFL expression or a number.

        With `with_parameters`, the formula may also name the model's parameters.
        """
        names = dict(zip("xyz", ufl.SpatialCoordinate(self.domain.mesh), strict=False))
        names = (self.parameters if with_parameters else {}) | names | {"t": self.time, "pi": math.pi}
        named_otherwise = {"log": ufl.ln, "abs": abs}
        functions = {name: named_otherwise.get(name) or getattr(ufl, name) for name in OPTION_FUNCTIONS}

        def lookup(name: str) -> Any:
            if name not in names:
                raise unknown("variable", name, names)
            return names[name]

        return evaluate_formula(text, lookup, functions)

    def inputs(self, expression: Expr | ufl.Form) -> list[fem.Function]:
        """Returns the Functions in an expression or form that stand for fields or states."""
        return [function for function in extract_coefficients(expression) if function in self.views]

    def is_linear(self, expression: Expr | ufl.Form, among: Collection[Variable] | None = None) -> bool:
        """Returns whether a scalar expression or a form is linear, up to a constant term.

        That is in all fields and states, or in those `among` some variables. It is not linear if a condition
        in it depends on one of them.
        """

        def inputs(part: Expr) -> list[fem.Function]:
            functions = self.inputs(part)
            return [f for f in functions if among is None or self.views[f].variable in among]

        for integrand in integrands(expression):
            conditions = extract_type(integrand, ufl.classes.Condition)
            derivatives = [
                expand_derivatives(
                    ufl.derivative(integrand, function, ufl.TrialFunction(function.function_space))
                )
                for function in inputs(integrand)
            ]
            if any(map(inputs, [*conditions, *derivatives])):
                return False
        return True

    def parameters_in(self, expression: Expr | ufl.Form) -> list[str]:
        """Returns the names of the parameters on which an expression or form depends."""
        constants = self._constants_in(expression)
        return [name for name, constant in self.parameters.items() if id(constant) in constants]

    def columns_in(self, expression: Expr | ufl.Form) -> list[str]:
        """Returns the names of the `Column`s on which an expression or form depends."""
        constants = self._constants_in(expression)
        return [name for name, constant in self.columns.items() if id(constant) in constants]

    def changes_in_time(
        self, expression: Expr | ufl.Form, changes: Callable[[Variable], bool] = lambda _: False
    ) -> bool:
        """Returns whether an expression reads the time, or a variable for which `changes` is true.

        The length of a time step counts as the time if the steps are uneven.
        """
        timed = [self.time, *(self.step_lengths.values() if self.has_uneven_steps else [])]
        if self._constants_in(expression) & frozenset(map(id, timed)):
            return True
        return any(changes(self.views[function].variable) for function in self.inputs(expression))

    def _constants_in(self, expression: Expr | ufl.Form) -> frozenset[int]:
        """Returns the ids of the Constants that an expression reads, directly or through a known Function."""
        constants = list(extract_constants(expression))
        for function in extract_coefficients(expression):
            constants += self.known[function].constants if function in self.known else []
        return frozenset(map(id, constants))

    def tangent(self, expression: Expr | ufl.Form) -> Expr | ufl.Form:
        """Returns the total derivative of an expression or form along the parameter chosen with `set`.

        The result is UFL. It reads the derivative of each field and state from that view's `derivative`.
        """
        expression = expand_derivatives(expression)
        derivatives = {function: self.views[function].derivative for function in self.inputs(expression)}
        derivatives |= {
            self.parameters[name]: self._direction[name] for name in self.parameters_in(expression)
        }
        perturbed = ufl.replace(
            expression,
            {
                function: function + self._perturbation * derivative
                for function, derivative in derivatives.items()
            },
        )
        return expand_derivatives(ufl.diff(perturbed, self._perturbation))

    def move_to(self, moment: Moment, known: Iterable[fem.Function]) -> None:
        """Sets the time, the step lengths and the `Column`s to those of one step of one experiment.

        It then fills the `known` Functions for those values.
        """
        timeline = moment.timeline
        time = max(timeline.times[moment.step], timeline.held_until)
        self.set_conditions(time, timeline.lengths, moment.step, timeline.settings[moment.experiment], known)

    def set_conditions(
        self, time: float, lengths: Array, step: int, settings: Array, known: Iterable[fem.Function]
    ) -> None:
        """Sets the time, the `lengths` of the steps up to `step`, and the `Column`s; and fills `known`."""
        self.time.value = time
        for back, constant in self.step_lengths.items():
            constant.value = lengths[max(step - back, 0)]
        for constant, value in zip(self.columns.values(), settings, strict=True):
            constant.value = value
        for function in known:
            self.known[function].load(constant.value for constant in self.known[function].constants)

    def load(
        self, functions: Iterable[fem.Function], states: States, moment: Moment, is_derivative: bool = False
    ) -> None:
        """Copies into each Function its variable's slice of `states` for one step of one experiment.

        With `is_derivative`, the slice goes into the Function's derivative coefficient instead. A variable
        that is missing from `states` gives zeros.
        """
        for function in functions:
            view = self.views[function]
            target = (view.derivative if is_derivative else function).x.array
            if view.variable not in states:
                target[:] = 0
                continue
            vector = states[view.variable]
            start = view.variable.offset(moment.timeline, moment.step - view.lag, moment.experiment)
            start %= len(vector)
            target[:] = vector[start : start + len(target)]


def integrands(expression: Expr | ufl.Form) -> list[Expr]:
    """Returns the integrands of a form, or an expression alone."""
    if isinstance(expression, ufl.Form):
        return [integral.integrand() for integral in expression.integrals()]
    return [expression]


def constant_value(constant: fem.Constant, component: tuple[int, ...]) -> float:
    """Returns one component of a Constant's value. The component of a scalar is `()`."""
    return float(np.asarray(constant.value)[component])


def _dof_points(space: fem.FunctionSpace) -> Array:
    """Returns coordinates for each degree of freedom of a space, shape (degrees of freedom, 3).

    One that is not a point value is placed at the mean of the centres of its cells.
    """
    dofmap = space.dofmap
    points = np.zeros((dofmap.index_map.size_local, 3))
    if space.ufl_element().is_mixed:
        for subspace, dofs in (space.sub(index).collapse() for index in range(space.num_sub_spaces)):
            points[np.ravel(dofs)] = _dof_points(subspace)
    elif space.element.interpolation_ident:
        points = space.tabulate_dof_coordinates()
    else:
        centres = space.mesh.geometry.x[compat.geometry_nodes(space.mesh)].mean(axis=1)
        np.add.at(points, dofmap.list, centres[:, None])
        points /= np.bincount(dofmap.list.ravel())[:, None]
    return np.repeat(points, dofmap.index_map_bs, axis=0)
