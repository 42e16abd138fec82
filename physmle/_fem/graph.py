"""Runs a plugin's `outputs` once, and records its fields, equations and outputs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from physmle._arrays import Array
from physmle._covariance.discretised import Solving
from physmle._covariance.operator import Values
from physmle._covariance.rational import split
from physmle._errors import InputError
from physmle._fem.domain import Domain
from physmle._fem.fields.matern import MaternField
from physmle._fem.fields.spde import Shape
from physmle._fem.fields.unit_field import UnitField
from physmle._fem.interpreter import lowered
from physmle._fem.known_functions import input_coefficient
from physmle._fem.long_sums import with_short_sums
from physmle._fem.pde.boundary_conditions import Condition, Dirichlet, Periodic, ZeroMean
from physmle._fem.pde.equation import Equation
from physmle._fem.pde.time_stepping import Pde
from physmle._fem.symbols import Symbols, Variable
from physmle._fem.timeline import Clock
from physmle._globe import unsupported_on_sphere
from physmle._model.base import Model, declared, plugin_code
from physmle._model.declarations import Column, Input, Parameter
from physmle._model.vectors import require_known_components, vectors_among
from physmle._solvers.petsc import SolverOptions

_recording: ContextVar["Graph"] = ContextVar("graph")


@dataclass(frozen=True)
class Statement:
    """A call of `solve` or `evolve`. It becomes a Pde once all variables are known.

    Attributes:
        forms: The residuals of the first steps, and last that of all others.
        clock: None for a steady PDE.
        initial: The initial state, unless the PDE is steady or stationary.
    """

    forms: Sequence[ufl.Form]
    unknown: fem.Function
    bcs: Sequence[Condition]
    options: SolverOptions
    clock: Clock | None = None
    initial: Expr | None = None

    @property
    def boundary_values(self) -> list[Expr]:
        return [ufl.as_ufl(bc.value) for bc in self.bcs if isinstance(bc, Dirichlet)]

    @property
    def expressions(self) -> list[Expr | ufl.Form]:
        """All that it reads."""
        return [*self.forms, *self.boundary_values, *([] if self.initial is None else [self.initial])]


class Graph:
    """A model on one mesh. Nothing is compiled until it is first evaluated.

    `field_settings` has the options and parameters that the user added to its fields.
    `disturbed` is as for `Symbols`.
    """

    def __init__(
        self, model: Model, domain: Domain, solving: Solving, disturbed: Collection[str] = ()
    ) -> None:
        self.domain = domain
        columns = {name: column.typical for name, column in declared(model, Column).items()}
        self.symbols = Symbols(domain, declared(model, Parameter), columns, solving, disturbed)
        self.fields: list[MaternField] = []
        self.statements: list[Statement] = []
        inputs = {
            name: input_coefficient(self.symbols, getattr(model, name), model._inputs.get(name))
            for name in declared(model, Input)
        }
        placed = model._with_attributes(self.symbols.parameters | self.symbols.columns | inputs)
        self.field_settings = {name: getattr(placed, name) for name in model._field_settings}
        token = _recording.set(self)
        try:
            with plugin_code(f"{type(model).__name__}.outputs"):
                self.outputs = _scalar_outputs(placed.outputs(domain.mesh))
        finally:
            _recording.reset(token)
        require_known_components(model, self.outputs)
        vectors = [self.outputs[name] for pair in vectors_among(model, self.outputs) for name in pair]
        if domain.is_surface and any(has_type(lowered(vector), ufl.classes.Grad) for vector in vectors):
            raise unsupported_on_sphere()  # a gradient's components are not eastward and northward there
        if not self.fields:
            raise InputError(
                f"{type(model).__name__} has no random input: call physmle.matern_field in outputs()"
            )
        clocks = {statement.clock for statement in self.statements} - {None}
        if len(clocks) > 1:
            raise InputError(
                "the time-dependent PDEs of a model must share their start and dt, and be all stationary "
                "or none"
            )
        self.clock: Clock | None = clocks.pop() if clocks else None
        if self.symbols.step_lengths and not self.clock:
            raise InputError("physmle.time_step needs a PDE that is stated with physmle.evolve")
        self.symbols.has_uneven_steps = bool(self.clock and not self.clock.is_even)
        self._classify_states()

    @property
    def needs_times(self) -> bool:
        """Whether it has no meaning for data without times."""
        return self.clock is not None or any(field.variables[0].has_steps for field in self.fields)

    @property
    def has_steps(self) -> bool:
        return any(view.variable.has_steps for view in self.symbols.views.values())

    @property
    def uses_time(self) -> bool:
        return self.has_steps or any(map(self.symbols.changes_in_time, self.outputs.values()))

    @property
    def has_constant_mean(self) -> bool:
        """Whether the mean of every state is the same at all times."""
        return all(view.variable.has_constant_mean for view in self.symbols.views.values())

    @cached_property
    def experiment_columns(self) -> Array:
        """Which of the `Column`s a PDE reads, so that they tell experiments apart."""
        expressions = [expression for statement in self.statements for expression in statement.expressions]
        read = [name for expression in expressions for name in self.symbols.columns_in(expression)]
        return np.isin(list(self.symbols.columns), read)

    @property
    def is_periodic(self) -> bool:
        return self._has_condition(Periodic) or any(field.declared.periodic for field in self.fields)

    @property
    def has_null_space(self) -> bool:
        return self._has_condition(ZeroMean)

    @property
    def has_chosen_solvers(self) -> bool:
        """Whether the user or the plugin has given PETSc options for any linear solver."""
        options = [SolverOptions("field_"), *(statement.options for statement in self.statements)]
        return any(own.choose_a_solver for own in options)

    @property
    def has_interior_facets(self) -> bool:
        """Whether a PDE integrates over them."""
        forms = [form for statement in self.statements for form in statement.forms]
        return any(form.integrals_by_type("interior_facet") for form in forms)

    @property
    def changes_operator_in_time(self) -> bool:
        """Whether each time step has a matrix, and so a factor, of its own."""
        return any(self._changes_jacobian(own.forms[-1], own.unknown) for own in self.statements)

    @cached_property
    def has_fixed_equations(self) -> bool:
        """Whether the linearised PDEs are the same at all steps but the first few."""
        read = [part for own in self.statements for part in (own.forms[-1], *own.boundary_values)]
        return all(map(self._has_fixed_jacobians, read))

    @cached_property
    def has_fixed_outputs(self) -> bool:
        """Whether the linearised outputs are the same at all times."""
        return all(map(self._has_fixed_jacobians, self.outputs.values()))

    @property
    def stencil(self) -> list[Sequence[float]]:
        """The offsets from a site at which the outputs read the states."""
        return list({view.offset or (0.0,) * self.domain.coordinates for view in self.symbols.views.values()})

    @cached_property
    def nonlinear_outputs(self) -> list[str]:
        """Those that are not linear in the fields and states that they read."""
        return [name for name, output in self.outputs.items() if not self.symbols.is_linear(lowered(output))]

    def rewrite(self, change: Callable[[Any], Any]) -> None:
        """Applies a change to every expression and form of the equations and outputs."""
        self.outputs = {name: change(output) for name, output in self.outputs.items()}
        for index, statement in enumerate(self.statements):
            bcs = [
                replace(bc, value=change(ufl.as_ufl(bc.value))) if isinstance(bc, Dirichlet) else bc
                for bc in statement.bcs
            ]
            initial = None if statement.initial is None else change(statement.initial)
            forms = [change(form) for form in statement.forms]
            self.statements[index] = replace(statement, forms=forms, bcs=bcs, initial=initial)
        self._classify_states()

    def shapes(self, values: Values) -> list[Shape]:
        """The overall shapes of the fields at these parameter values."""
        self.symbols.set(values)
        return [field.overall_shape() for field in self.fields]

    def rational_error(self, values: Values) -> float:
        """The largest among the fields; zero for whole powers."""
        return max(
            UnitField(field.spde, field.parameters().shape, field.solver).rational_error
            if split(shape.nu + self.domain.dimension / 2)[1]
            else 0.0
            for field, shape in zip(self.fields, self.shapes(values), strict=True)
        )

    def frees_nu(self, field: MaternField, names: Collection[str]) -> bool:
        """Whether any of these parameters sets a field's smoothness."""
        return any(name in names for name in self.symbols.parameters_in(ufl.as_ufl(field.declared.nu)))

    @cached_property
    def pdes(self) -> list[Pde]:
        """The PDEs, in the order in which they are solved."""
        symbols = self.symbols
        pdes: list[Pde] = []
        known = {variable for field in self.fields for variable in field.variables}
        for statement in self.statements:
            with plugin_code("setting up a PDE"):
                pde = _pde(statement, symbols, pdes[-1].random if pdes else set(known))
            known.add(pde.variable)
            if not pde.needs <= known:
                raise InputError(
                    "a PDE uses the unknown of a later one; solve them in order, or together in a mixed space"
                )
            if any(
                symbols.views[function].offset for equation in pde.equations for function in equation.inputs
            ):
                raise InputError("physmle.difference may be used in outputs only, not in a PDE")
            pdes.append(pde)
        return pdes

    def _has_condition(self, kind: type) -> bool:
        return any(isinstance(bc, kind) for statement in self.statements for bc in statement.bcs)

    def _has_fixed_jacobians(self, expression: Expr | ufl.Form) -> bool:
        return not any(self._changes_jacobian(expression, own) for own in self.symbols.inputs(expression))

    def _changes_jacobian(self, expression: Expr | ufl.Form, function: fem.Function) -> bool:
        """Whether the derivative with respect to a Function changes in time, at the mean state."""
        trial = ufl.TrialFunction(function.function_space)
        jacobian = expand_derivatives(ufl.derivative(expression, function, trial))
        return self.symbols.changes_in_time(jacobian, lambda variable: not variable.has_constant_mean)

    def _classify_states(self) -> None:
        """Finds which states change in time or between experiments, from what their equations read."""
        symbols = self.symbols
        for statement in self.statements:
            state = symbols.views[statement.unknown].variable
            parts = statement.expressions
            read = {symbols.views[function].variable for part in parts for function in symbols.inputs(part)}
            read.discard(state)
            reads_time = any(map(symbols.changes_in_time, parts))
            reads_columns = any(map(symbols.columns_in, parts))
            state.has_steps = bool(statement.clock) or reads_time or any(own.has_steps for own in read)
            state.has_experiments = reads_columns or any(own.has_experiments for own in read)
            has_constant_inputs = not reads_time and all(own.has_constant_mean for own in read)
            state.has_constant_mean = has_constant_inputs and statement.initial is None


def _pde(statement: Statement, symbols: Symbols, random: set[Variable]) -> Pde:
    unknown = statement.unknown
    equations = [
        Equation(form, unknown, statement.bcs, statement.options, symbols) for form in statement.forms
    ]
    if statement.initial is not None:
        projection = ufl.inner(unknown - statement.initial, ufl.TestFunction(unknown.function_space)) * ufl.dx
        equations.insert(0, Equation(projection, unknown, [], SolverOptions("initial_"), symbols))
    elif statement.clock:
        steady = _with_steady_states(statement.forms[-1], symbols)
        equations.insert(0, Equation(steady, unknown, statement.bcs, statement.options, symbols))
    return Pde(symbols, equations, random)


def _with_steady_states(form: ufl.Form, symbols: Symbols) -> ufl.Form:
    """The residual of a step, with each earlier state replaced by the present one."""
    views = {function: view for function, view in symbols.views.items() if not view.offset}
    present = {view.variable: function for function, view in views.items() if not view.lag}
    return ufl.replace(
        form, {function: present[view.variable] for function, view in views.items() if view.lag}
    )


def recording(mesh: dolfinx.mesh.Mesh) -> Graph:
    """The graph of the `outputs` call under way."""
    graph = _recording.get(None)
    if graph is None:
        raise InputError("this function may be called only within a Model's outputs()")
    if mesh is not graph.domain.mesh:
        raise InputError("fields and PDEs must be on the mesh that is given to outputs()")
    return graph


def _scalar_outputs(returned: object) -> dict[str, Expr]:
    """A vector `name` becomes `name_x`, `name_y`, `name_z`; a longer one `name_0`, `name_1`, ..."""
    if not isinstance(returned, Mapping) or not returned:
        raise InputError("outputs() must return a dictionary from names to UFL expressions")
    outputs = {}
    for name, expression in returned.items():
        if not isinstance(expression, Expr | fem.Function):
            raise InputError(f"output {name!r} is a {type(expression).__name__}, not a UFL expression")
        expression = with_short_sums(expression)
        if not expression.ufl_shape:
            outputs[name] = expression
            continue
        letters = "xyz" if max(expression.ufl_shape) <= 3 else range(max(expression.ufl_shape))
        for index in np.ndindex(expression.ufl_shape):
            outputs[f"{name}_{''.join(str(letters[axis]) for axis in index)}"] = expression[index]
    return outputs
