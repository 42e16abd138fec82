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
from ufl.algorithms.analysis import extract_constants, has_type
from ufl.core.expr import Expr

from physmle._covariance.discretised import Solving
from physmle._covariance.operator import Values
from physmle._covariance.rational import split
from physmle._errors import InputError
from physmle._fem.domain import Domain
from physmle._fem.fields.matern import MaternField
from physmle._fem.fields.spde import Shape
from physmle._fem.fields.unit_field import UnitField
from physmle._fem.interpreter import lowered
from physmle._fem.long_sums import with_short_sums
from physmle._fem.pde.boundary_conditions import Dirichlet
from physmle._fem.pde.equation import Equation
from physmle._fem.pde.time_stepping import Pde
from physmle._fem.symbols import Clock, Symbols, Variable
from physmle._globe import unsupported_on_sphere
from physmle._model.base import Model, declared, plugin_code
from physmle._model.declarations import Parameter
from physmle._model.vectors import require_known_components, vectors_among
from physmle._solvers.petsc import SolverOptions

_recording: ContextVar["Graph"] = ContextVar("graph")


@dataclass(frozen=True)
class Statement:
    """A call of `solve` or `evolve`. It becomes a Pde once all variables are known."""

    form: ufl.Form
    unknown: fem.Function
    bcs: Sequence[Any]
    options: SolverOptions
    initial: Expr | None = None


class Graph:
    """A model on one mesh. Nothing is compiled until it is first evaluated.

    `field_settings` has the options and parameters that the user added to its fields.
    `disturbed` is as for `Symbols`.
    """

    def __init__(
        self, model: Model, domain: Domain, solving: Solving, disturbed: Collection[str] = ()
    ) -> None:
        self.domain = domain
        self.symbols = Symbols(domain, declared(model, Parameter), solving, disturbed)
        self.fields: list[MaternField] = []
        self.statements: list[Statement] = []
        placed = model._with_attributes(self.symbols.parameters)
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
        clocks = {view.variable.clock for view in self.symbols.views.values()} - {None}
        if len(clocks) > 1:
            raise InputError("the time-dependent PDEs of a model must share their start and dt")
        self.clock: Clock | None = clocks.pop() if clocks else None

    @property
    def uses_time(self) -> bool:
        constants = (constant for output in self.outputs.values() for constant in extract_constants(output))
        return self.clock is not None or any(constant is self.symbols.time for constant in constants)

    @property
    def has_chosen_solvers(self) -> bool:
        """Whether the user or the plugin has given PETSc options for any linear solver."""
        options = [SolverOptions("field_"), *(statement.options for statement in self.statements)]
        return any(own.choose_a_solver for own in options)

    @property
    def has_interior_facets(self) -> bool:
        """Whether a PDE integrates over them."""
        return any(statement.form.integrals_by_type("interior_facet") for statement in self.statements)

    @property
    def changes_operator_in_time(self) -> bool:
        """Whether each time step has a matrix, and so a factor, of its own."""
        for statement in self.statements if self.clock else []:
            trial = ufl.TrialFunction(statement.unknown.function_space)
            operator = expand_derivatives(ufl.derivative(statement.form, statement.unknown, trial))
            has_state = any(
                self.symbols.views[given].variable.clock for given in self.symbols.inputs(operator)
            )
            if has_state or any(constant is self.symbols.time for constant in extract_constants(operator)):
                return True
        return False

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
            self.statements[index] = replace(statement, form=change(statement.form), bcs=bcs, initial=initial)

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
            if not pde.variable.clock and any(variable.clock for variable in pde.needs):
                raise InputError(
                    "a steady PDE cannot use a time-dependent state; make it an evolve() with the same dt"
                )
            if any(
                symbols.views[function].offset for equation in pde.equations for function in equation.inputs
            ):
                raise InputError("physmle.difference may be used in outputs only, not in a PDE")
            pdes.append(pde)
        return pdes


def _pde(statement: Statement, symbols: Symbols, random: set[Variable]) -> Pde:
    unknown = statement.unknown
    equation = Equation(statement.form, unknown, statement.bcs, statement.options, symbols)
    if statement.initial is None:
        return Pde(symbols, equation, None, random)
    projection = ufl.inner(unknown - statement.initial, ufl.TestFunction(unknown.function_space)) * ufl.dx
    return Pde(
        symbols, Equation(projection, unknown, [], SolverOptions("initial_"), symbols), equation, random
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
