"""Runs a plugin's `outputs` once, and records its fields, equations and outputs."""

from collections.abc import Callable, Collection, Sequence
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

from physmle._covariance.discretised import Solving
from physmle._covariance.operator import Values
from physmle._covariance.rational import split
from physmle._fem.evaluation.functionals import Functional
from physmle._fem.fields.matern import MaternField
from physmle._fem.fields.spde import Shape
from physmle._fem.fields.unit_field import UnitField
from physmle._fem.geometry.domain import Domain
from physmle._fem.pde.boundary_conditions import Condition, Dirichlet, Periodic, ZeroMean
from physmle._fem.pde.equation import Equation
from physmle._fem.pde.measures import with_fixed_measures
from physmle._fem.pde.time_stepping import Pde
from physmle._fem.symbolic.known_functions import input_coefficient
from physmle._fem.symbolic.symbols import Symbols, Variable, integrands
from physmle._fem.symbolic.timeline import Clock
from physmle._fem.tracing.outputs import Output, scalar_outputs
from physmle._messages.errors import InputError
from physmle._model.base import Model, declared, plugin_code
from physmle._model.declarations import Column, Input, Parameter
from physmle._model.vectors import require_known_components, vectors_among
from physmle._numerics.arrays import Array
from physmle._numerics.globe import unsupported_on_sphere
from physmle._solvers.petsc.solver import SolverOptions

_recording: ContextVar["Graph"] = ContextVar("graph")


@dataclass(frozen=True)
class Statement:
    """A recorded call of `solve` or `evolve`. It becomes a `Pde` once all variables are known.

    Attributes:
        forms: The residual of each of the first steps, and last the residual of all later steps. A steady PDE
            has one.
        unknown: The Function that is solved for.
        bcs: The boundary conditions and constraints.
        options: The PETSc options of its solver.
        clock: The time steps, or None for a steady PDE.
        initial: The initial state, or None if the PDE is steady or has a stationary start.
    """

    forms: Sequence[ufl.Form]
    unknown: fem.Function
    bcs: Sequence[Condition]
    options: SolverOptions
    clock: Clock | None = None
    initial: Expr | None = None

    @property
    def boundary_values(self) -> list[Expr]:
        """The values of the Dirichlet conditions, as UFL expressions."""
        return [ufl.as_ufl(bc.value) for bc in self.bcs if isinstance(bc, Dirichlet)]

    @property
    def expressions(self) -> list[Expr | ufl.Form]:
        """All the UFL of the statement: its residuals, boundary values and initial state."""
        return [*self.forms, *self.boundary_values, *([] if self.initial is None else [self.initial])]


class Graph:
    """The fields, PDEs and outputs that a model's `outputs` records on one mesh.

    Nothing is compiled until it is first evaluated.

    Args:
        model: The model, whose `outputs` the constructor runs.
        domain: The mesh to run it on.
        solving: How its equations are to be solved.
        disturbed: The kinds of symbol that get arbitrary values during the run (see `Symbols`).

    Attributes:
        symbols: The UFL Constants and Functions that stand for the parameters, time, fields and states.
        fields: The random fields.
        statements: The calls of `solve` and `evolve`, in order.
        outputs: Each output by name, as a scalar UFL expression or a form with no test function.
        field_settings: The options and parameters that the user added to the model's fields.
        clock: The time steps that all time-dependent PDEs share, or None if there is no such PDE.
    """

    def __init__(
        self, model: Model, domain: Domain, solving: Solving, disturbed: Collection[str] = ()
    ) -> None:
        self.domain = domain
        columns = {name: column.typical for name, column in declared(model, Column).items()}
        self.symbols = Symbols(domain, declared(model, Parameter), columns, solving, disturbed)
        self.fields: list[MaternField] = []
        self.statements: list[Statement] = []
        self._functionals: dict[str, Functional] = {}
        inputs = {
            name: input_coefficient(self.symbols, getattr(model, name), model._inputs.get(name))
            for name in declared(model, Input)
        }
        symbolic_model = model._with_attributes(self.symbols.parameters | self.symbols.columns | inputs)
        self.field_settings = {name: getattr(symbolic_model, name) for name in model._field_settings}
        token = _recording.set(self)
        try:
            with plugin_code(f"{type(model).__name__}.outputs"):
                self.outputs: dict[str, Output] = scalar_outputs(
                    symbolic_model.outputs(domain.mesh), self.symbols
                )
        finally:
            _recording.reset(token)
        require_known_components(model, self.outputs)
        vectors = [self.outputs[name] for pair in vectors_among(model, self.outputs) for name in pair]
        if domain.is_surface and any(has_type(expand_derivatives(v), ufl.classes.Grad) for v in vectors):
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
        """Whether the data must have times, because a PDE or a random field evolves in time."""
        return self.clock is not None or any(field.variables[0].has_steps for field in self.fields)

    @property
    def has_steps(self) -> bool:
        """Whether any field or state changes in time."""
        return any(view.variable.has_steps for view in self.symbols.views.values())

    @property
    def uses_time(self) -> bool:
        """Whether any field, state or output changes in time."""
        return self.has_steps or any(map(self.symbols.changes_in_time, self.outputs.values()))

    @property
    def has_constant_mean(self) -> bool:
        """Whether the mean of every state is the same at all times."""
        return all(view.variable.has_constant_mean for view in self.symbols.views.values())

    @cached_property
    def experiment_columns(self) -> Array:
        """A mask of the model's `Column`s that a PDE reads. Their values tell the experiments apart."""
        expressions = [expression for statement in self.statements for expression in statement.expressions]
        names_read = [name for expression in expressions for name in self.symbols.columns_in(expression)]
        return np.isin(list(self.symbols.columns), names_read)

    @property
    def is_periodic(self) -> bool:
        return self._has_condition(Periodic) or any(field.declared.periodic for field in self.fields)

    @property
    def has_null_space(self) -> bool:
        """Whether a PDE has a `ZeroMean` constraint, which removes the null space of its operator."""
        return self._has_condition(ZeroMean)

    @property
    def has_chosen_solvers(self) -> bool:
        """Whether the user or the plugin has given PETSc options for any linear solver."""
        options = [SolverOptions("field_"), *(statement.options for statement in self.statements)]
        return any(solver_options.has_linear_solver_options for solver_options in options)

    @property
    def has_interior_facets(self) -> bool:
        """Whether any PDE or output has an integral over interior facets."""
        forms = [form for statement in self.statements for form in statement.forms]
        forms += self.forms.values()
        return any(form.integrals_by_type("interior_facet") for form in forms)

    @property
    def changes_operator_in_time(self) -> bool:
        """Whether a PDE's matrix changes in time, so that each step needs its own factorisation."""
        return any(
            self._changes_jacobian(statement.forms[-1], statement.unknown) for statement in self.statements
        )

    @cached_property
    def has_fixed_equations(self) -> bool:
        """Whether the linearised PDEs are the same at all steps but the first few."""
        expressions = [
            expression
            for statement in self.statements
            for expression in (statement.forms[-1], *statement.boundary_values)
        ]
        return all(map(self._has_fixed_jacobians, expressions))

    @cached_property
    def has_fixed_outputs(self) -> bool:
        """Whether the linearised outputs are the same at all times."""
        expressions = [part for output in self.outputs.values() for part in integrands(output)]
        return all(map(self._has_fixed_jacobians, expressions))

    @property
    def stencil(self) -> list[Sequence[float]]:
        """The distinct offsets from a site at which the outputs read the fields and states.

        Only a finite difference gives an offset other than zero.
        """
        return list({view.offset or (0.0,) * self.domain.coordinates for view in self.symbols.views.values()})

    @cached_property
    def nonlinear_outputs(self) -> list[str]:
        """The names of the outputs that are not linear in the fields and states that they read."""
        return [name for name, output in self.outputs.items() if not self.symbols.is_linear(output)]

    @cached_property
    def outputs_nonlinear_in_fields(self) -> list[str]:
        """The names of the outputs that are not linear in the random fields, by themselves or by a PDE."""
        random, _ = self._random_variables
        return [
            name
            for name, output in self.outputs.items()
            if self.reads_nonlinear_state(name) or not self.symbols.is_linear(output, random)
        ]

    def reads_nonlinear_state(self, name: str) -> bool:
        """Returns whether an output reads the state of a PDE that is not linear in the random fields."""
        _, nonlinear = self._random_variables
        return bool(self._variables_in([self.outputs[name]]) & nonlinear)

    @property
    def forms(self) -> dict[str, ufl.Form]:
        """The outputs that are integrals over the mesh, and so have no value at a point."""
        return {name: output for name, output in self.outputs.items() if isinstance(output, ufl.Form)}

    def functional(self, name: str) -> Functional:
        """Returns an output that is a form, ready to be assembled. Collective."""
        if name not in self._functionals:
            form = with_fixed_measures(self.outputs[name], self.domain)
            self._functionals[name] = Functional(form, self.symbols)
        return self._functionals[name]

    def expressions_behind(self, name: str) -> list[Expr | ufl.Form]:
        """Returns an output, and all the UFL of the PDEs on whose states it depends."""
        expressions = [self.outputs[name]]
        for statement in reversed(self.statements):
            if self.symbols.views[statement.unknown].variable in self._variables_in(expressions):
                expressions += statement.expressions
        return expressions

    def rewrite(self, change: Callable[[Any], Any]) -> None:
        """Replaces every expression and form of the equations and outputs by `change` of it, in place."""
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
        """Sets the parameters to these values, and returns each field's length, smoothness and anisotropy."""
        self.symbols.set(values)
        return [field.overall_shape() for field in self.fields]

    def rational_error(self, values: Values) -> float:
        """Returns the largest error of the fields' rational approximations of fractional SPDE powers.

        It is zero if the power nu + d/2 is a whole number for every field.
        """
        return max(
            UnitField(field.spde, field.parameters().shape, field.solver).rational_error
            if split(shape.nu + self.domain.dimension / 2)[1]
            else 0.0
            for field, shape in zip(self.fields, self.shapes(values), strict=True)
        )

    def frees_nu(self, field: MaternField, names: Collection[str]) -> bool:
        """Returns whether the field's smoothness depends on any of the named parameters."""
        return any(name in names for name in self.symbols.parameters_in(ufl.as_ufl(field.declared.nu)))

    @cached_property
    def pdes(self) -> list[Pde]:
        """The PDEs, in the order in which they are solved."""
        symbols = self.symbols
        pdes: list[Pde] = []
        available = {variable for field in self.fields for variable in field.variables}
        for statement in self.statements:
            with plugin_code("setting up a PDE"):
                pde = _build_pde(statement, symbols, pdes[-1].random if pdes else set(available))
            available.add(pde.variable)
            if not pde.needs <= available:
                raise InputError(
                    "a PDE uses the unknown of a later one; solve them in order, or together in a mixed space"
                )
            if any(
                symbols.views[function].offset for equation in pde.equations for function in equation.inputs
            ):
                raise InputError("physmle.difference may be used in outputs only, not in a PDE")
            pdes.append(pde)
        return pdes

    @cached_property
    def _random_variables(self) -> tuple[set[Variable], set[Variable]]:
        """The fields with the states that depend on them, and those of the states that do so nonlinearly."""
        random = {variable for field in self.fields for variable in field.variables}
        nonlinear: set[Variable] = set()
        for statement in self.statements:
            inputs = self._variables_in(statement.expressions)
            if not inputs & random:
                continue
            state = self.symbols.views[statement.unknown].variable
            random.add(state)
            is_linear = all(self.symbols.is_linear(part, random) for part in statement.expressions)
            if inputs & nonlinear or not is_linear:
                nonlinear.add(state)
        return random, nonlinear

    def _variables_in(self, expressions: Sequence[Expr | ufl.Form]) -> set[Variable]:
        """Returns the fields and states that some expressions or forms read."""
        symbols = self.symbols
        return {symbols.views[function].variable for part in expressions for function in symbols.inputs(part)}

    def _has_condition(self, kind: type) -> bool:
        return any(isinstance(bc, kind) for statement in self.statements for bc in statement.bcs)

    def _has_fixed_jacobians(self, expression: Expr | ufl.Form) -> bool:
        """Returns whether an expression's Jacobians with respect to all its inputs are constant in time."""
        return not any(
            self._changes_jacobian(expression, function) for function in self.symbols.inputs(expression)
        )

    def _changes_jacobian(self, expression: Expr | ufl.Form, function: fem.Function) -> bool:
        """Returns whether an expression's Jacobian with respect to a Function changes in time.

        The Jacobian is taken at the mean state.
        """
        trial = ufl.TrialFunction(function.function_space)
        jacobian = expand_derivatives(ufl.derivative(expression, function, trial))
        return self.symbols.changes_in_time(jacobian, lambda variable: not variable.has_constant_mean)

    def _classify_states(self) -> None:
        """Marks each state's `Variable` with whether it changes in time or between experiments.

        That follows from what its equation reads, as does whether its mean is constant.
        """
        symbols = self.symbols
        for statement in self.statements:
            state = symbols.views[statement.unknown].variable
            expressions = statement.expressions
            inputs = self._variables_in(expressions) - {state}
            reads_time = any(map(symbols.changes_in_time, expressions))
            reads_columns = any(map(symbols.columns_in, expressions))
            state.has_steps = (
                bool(statement.clock) or reads_time or any(variable.has_steps for variable in inputs)
            )
            state.has_experiments = reads_columns or any(variable.has_experiments for variable in inputs)
            has_constant_inputs = not reads_time and all(variable.has_constant_mean for variable in inputs)
            state.has_constant_mean = has_constant_inputs and statement.initial is None


def _build_pde(statement: Statement, symbols: Symbols, random: set[Variable]) -> Pde:
    """Builds the `Pde` of a statement. `random` holds the variables so far that depend on a field.

    A time-dependent PDE gets a further equation for step 0: the L² projection of its initial state, or the
    steady problem if its start is stationary.
    """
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
    """Returns the residual of a time step, with each earlier state replaced by the present one."""
    views = {function: view for function, view in symbols.views.items() if not view.offset}
    present = {view.variable: function for function, view in views.items() if not view.lag}
    return ufl.replace(
        form, {function: present[view.variable] for function, view in views.items() if view.lag}
    )


def recording(mesh: dolfinx.mesh.Mesh) -> Graph:
    """Returns the graph that the running call of a model's `outputs` is recording.

    Raises:
        InputError: If no such call is running, or if it was given another mesh.
    """
    graph = _recording.get(None)
    if graph is None:
        raise InputError("this function may be called only within a Model's outputs()")
    if mesh is not graph.domain.mesh:
        raise InputError("fields and PDEs must be on the mesh that is given to outputs()")
    return graph
