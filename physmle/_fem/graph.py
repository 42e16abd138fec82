"""Runs a plugin's `outputs` once, and records its fields, equations and outputs."""

from collections.abc import Collection, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from physmle._covariance.operator import Values
from physmle._covariance.rational import split
from physmle._errors import InputError
from physmle._fem.domain import Domain
from physmle._fem.equation import Equation
from physmle._fem.matern import MaternField
from physmle._fem.spde import Shape
from physmle._fem.stage import Stage
from physmle._fem.symbols import Clock, Symbols
from physmle._fem.unit_field import UnitField
from physmle._model.base import Model, declared, plugin_code
from physmle._model.declarations import Parameter
from physmle._solvers.petsc import SolverOptions

_recording: ContextVar["Graph"] = ContextVar("graph")


@dataclass(frozen=True)
class Statement:
    """A call of `solve` or `evolve`. It becomes a Stage once all variables are known."""

    form: Any
    unknown: Any
    bcs: Sequence[Any]
    options: SolverOptions
    initial: Any = None


class Graph:
    """A model on one mesh. Nothing is compiled until it is first evaluated.

    `field_settings` has the options and parameters that the user added to its fields.
    """

    def __init__(self, model: Model, domain: Domain) -> None:
        self.domain, self.symbols = domain, Symbols(domain, declared(model, Parameter))
        self.fields: list[MaternField] = []
        self.statements: list[Statement] = []
        placed = model._with(self.symbols.parameters)
        self.field_settings = {name: getattr(placed, name) for name in model._added}
        token = _recording.set(self)
        try:
            with plugin_code(f"{type(model).__name__}.outputs"):
                self.outputs = _scalar_outputs(placed.outputs(domain.mesh))
        finally:
            _recording.reset(token)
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
        constants = (each for output in self.outputs.values() for each in extract_constants(output))
        return self.clock is not None or any(each is self.symbols.time for each in constants)

    def shapes(self, values: Values) -> list[Shape]:
        """Of the fields."""
        self.symbols.set(values)
        return [field.numbers().shape for field in self.fields]

    def rational_error(self, values: Values) -> float:
        """The largest among the fields; zero for whole powers."""
        return max(
            UnitField(field.spde, shape, field.solver).rational_error
            if split(shape.nu + self.domain.dimension / 2)[1]
            else 0.0
            for field, shape in zip(self.fields, self.shapes(values), strict=True)
        )

    def moves_nu(self, field: MaternField, names: Collection[str]) -> bool:
        """Whether any of these parameters sets a field's smoothness."""
        return any(name in names for name in self.symbols.parameters_in(ufl.as_ufl(field.declared.nu)))

    @cached_property
    def stages(self) -> list[Stage]:
        symbols, stages = self.symbols, []
        known = {variable for field in self.fields for variable in field.variables}
        for each in self.statements:
            with plugin_code("setting up a PDE"):
                equations = [Equation(each.form, each.unknown, each.bcs, each.options, symbols)]
                if each.initial is not None:
                    projection = ufl.inner(
                        each.unknown - each.initial, ufl.TestFunction(each.unknown.function_space)
                    )
                    equations.insert(
                        0, Equation(projection * ufl.dx, each.unknown, [], SolverOptions("initial_"), symbols)
                    )
            stage = Stage(symbols, *equations)
            known.add(stage.variable)
            if not stage.needs <= known:
                raise InputError(
                    "a PDE uses the unknown of a later one; solve them in order, or together in a mixed space"
                )
            if not stage.variable.clock and any(variable.clock for variable in stage.needs):
                raise InputError(
                    "a steady PDE cannot use a time-dependent state; make it an evolve() with the same dt"
                )
            if any(symbols.views[function].offset for equation in equations for function in equation.inputs):
                raise InputError("physmle.difference may be used in outputs only, not in a PDE")
            stages.append(stage)
        return stages


def recording(mesh: Any) -> Graph:
    """The graph of the `outputs` call under way."""
    graph = _recording.get(None)
    if graph is None:
        raise InputError("this function may be called only within a Model's outputs()")
    if mesh is not graph.domain.mesh:
        raise InputError("fields and PDEs must be on the mesh that is given to outputs()")
    return graph


def _scalar_outputs(returned: Any) -> dict[str, Any]:
    """A vector `name` becomes `name_x`, `name_y`, `name_z`; a longer one `name_0`, `name_1`, ..."""
    if not isinstance(returned, Mapping) or not returned:
        raise InputError("outputs() must return a dictionary from names to UFL expressions")
    outputs = {}
    for name, expression in returned.items():
        if not isinstance(expression, ufl.core.expr.Expr | fem.Function):
            raise InputError(f"output {name!r} is a {type(expression).__name__}, not a UFL expression")
        if not expression.ufl_shape:
            outputs[name] = expression
            continue
        letters = "xyz" if max(expression.ufl_shape) <= 3 else range(max(expression.ufl_shape))
        for index in np.ndindex(expression.ufl_shape):
            outputs[f"{name}_{''.join(str(letters[each]) for each in index)}"] = expression[index]
    return outputs
