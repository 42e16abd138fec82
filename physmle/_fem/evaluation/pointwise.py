"""Evaluates an expression of the fields and states at points, with its Jacobians and their derivatives."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, has_type
from ufl.core.expr import Expr

from physmle._fem.evaluation.probes import Basis, Probes
from physmle._fem.symbolic.interpreter import interpret, is_zero, lowered
from physmle._fem.symbolic.symbols import States, Symbols, constant_value
from physmle._numerics.arrays import Array, SparseMatrix


def is_continuous(expression: Expr) -> bool:
    """Returns whether an expression is sure to be continuous across the borders between cells."""
    elements = [function.ufl_element() for function in extract_coefficients(expression)]
    has_gradient = has_type(lowered(expression), ufl.classes.Grad)
    return not has_gradient and all(element.sobolev_space == ufl.H1 for element in elements)


class PointExpression:
    """A scalar UFL expression, evaluated at a fixed set of points (the probes).

    If the probes have `occasions`, which give each a time and an experiment, the methods read the fields and
    states from their argument `states`, and the derivatives of those from `derivatives`. Otherwise they read
    the current values of the dolfinx Functions.

    Attributes:
        inputs: The Functions in the expression that stand for fields or states.
        parameters: The names of the parameters in the expression.
        known: Its Functions that are not random, but change with the time or the experiment.
        jacobian_expressions: Its Gateaux derivative with respect to each input.
        is_linear: It is linear in its inputs.
    """

    def __init__(self, expression: Expr, probes: Probes, symbols: Symbols) -> None:
        self.probes = probes
        self._symbols = symbols
        self._expression = lowered(expression)
        self.inputs = symbols.inputs(self._expression)
        self.parameters = symbols.parameters_in(self._expression)
        self.known = [
            function for function in extract_coefficients(self._expression) if function in symbols.known
        ]
        self._known_values: dict[fem.Function, Array] = {}
        self.jacobian_expressions = {
            function: lowered(
                ufl.derivative(self._expression, function, ufl.TrialFunction(function.function_space))
            )
            for function in self.inputs
        }
        self.is_linear = symbols.is_linear(self._expression)

    def value(
        self, states: States | None = None, derivatives: States | None = None, tangent: bool = False
    ) -> Array:
        """Returns the value at each probe, or with `tangent` its total derivative along a parameter.

        The parameter is the one last chosen with `Symbols.set`.
        """
        expression = self._tangents[None] if tangent else self._expression
        return np.broadcast_to(
            self._evaluate(expression, None, states, derivatives), (len(self.probes.points), 1)
        )[:, 0]

    def jacobians(
        self, states: States | None = None, derivatives: States | None = None, tangent: bool = False
    ) -> dict[fem.Function, SparseMatrix]:
        """Returns the sparse Jacobian with respect to each input, with a row for each probe.

        With `tangent`, it returns the derivatives of the Jacobians along the chosen parameter. An input whose
        matrix is identically zero is left out.
        """
        matrices = {}
        for function in self.inputs:
            expression = self._tangents[function] if tangent else self.jacobian_expressions[function]
            if is_zero(expression):
                continue
            view = self._symbols.views[function]
            entries = self._evaluate(expression, function, states, derivatives)
            columns, weights = self._columns_and_weights(function)
            occasions = self.probes.occasions
            width = view.variable.length(occasions.timeline) if occasions else view.variable.size
            entries = (weights * np.broadcast_to(entries, columns.shape[1:])).transpose(1, 0, 2)
            starts = np.arange(len(entries) + 1) * math.prod(entries.shape[1:])
            stored = (entries.ravel(), columns.transpose(1, 0, 2).ravel(), starts)
            matrices[function] = scipy.sparse.csr_array(stored, shape=(len(entries), width))
        return matrices

    def coefficient_of(self, function: fem.Function) -> Array:
        """Returns the factor that multiplies the value of a Lagrange input, at each probe. Collective.

        The expression must be linear. Terms in the input's gradient do not count.
        """
        entries = self._evaluate(self.jacobian_expressions[function], function, {}, None)
        # The basis functions sum to one, and their gradients to zero.
        return self.probes.team.sum(np.broadcast_to(entries, self._basis(function).dofs.shape).sum(axis=1))

    @cached_property
    def _tangents(self) -> dict[fem.Function | None, Expr]:
        """The derivatives along a parameter of the expression (key None) and of each input's Jacobian."""
        parts = {None: self._expression, **self.jacobian_expressions}
        return {key: lowered(self._symbols.tangent(expression)) for key, expression in parts.items()}

    def _basis(self, function: fem.Function) -> Basis:
        """Returns a Function's basis at the probes, shifted by its finite-difference offset if it has one."""
        view = self._symbols.views.get(function)
        return self.probes.basis(function.function_space, view.offset if view else ())

    def _columns_and_weights(self, function: fem.Function) -> tuple[Array, Array]:
        """Returns the indices in a variable's vector that each probe reads, and their weights in time.

        The indices have shape (steps, probes, basis functions), and the weights (steps, probes, 1). There are
        two steps if any probe is interpolated between time steps, and otherwise one.
        """
        view = self._symbols.views[function]
        dofs = self._basis(function).dofs
        if self.probes.occasions is None:
            return dofs[None], np.ones((1, len(dofs), 1))
        slices = self.probes.occasions.offsets(view.variable, view.lag)
        columns = np.array([dofs + offset[:, None] for offset, _ in slices])
        return columns, np.array([weight[:, None] for _, weight in slices])

    def _constant_at_probes(self, constant: ufl.Constant) -> Array | None:
        """Returns a constant's value at each probe, if it is the time, a step's length or a `Column`.

        Returns None for any other constant, and if the probes have no occasions.
        """
        occasions = self.probes.occasions
        if occasions is None:
            return None
        if constant is self._symbols.time:
            return np.zeros(len(occasions.positions)) if occasions.times is None else occasions.times
        for back, length in self._symbols.step_lengths.items():
            if constant is length:
                steps = np.maximum(np.ceil(occasions.positions).astype(int) - back, 0)
                return occasions.timeline.lengths[steps]
        for column, values in zip(self._symbols.columns.values(), occasions.settings.T, strict=True):
            if constant is column:
                return values
        return None

    def _known_at_probes(self, function: fem.Function) -> Array:
        """Returns a known Function's degrees of freedom in each probe's cell, shape (probes, functions).

        They are taken at that probe's time and values of the `Column`s.
        """
        if function not in self._known_values:
            known = self._symbols.known[function]
            dofs = self._basis(function).dofs
            arguments = np.array([self._constant_at_probes(constant) for constant in known.constants]).T
            distinct, index = np.unique(arguments, axis=0, return_inverse=True)
            order = np.argsort(index.ravel(), kind="stable")
            groups = np.split(order, np.cumsum(np.bincount(index.ravel()))[:-1])
            values = np.empty(dofs.shape)
            for group_arguments, members in zip(distinct, groups, strict=True):
                known.load(group_arguments)
                values[members] = function.x.array[dofs[members]]
            self._known_values[function] = values
        return self._known_values[function]

    def _evaluate(
        self, expression: Expr, trial: fem.Function | None, states: States | None, derivatives: States | None
    ) -> Any:
        """Evaluates an expanded expression at the probes.

        `trial` is the input whose trial function the expression holds, or None if it holds none. The result
        broadcasts to shape (probes, basis functions) in the first case, and to (probes, 1) in the second.
        """
        symbols = self._symbols
        probes = self.probes
        sources: dict[fem.Function, tuple[fem.Function, States]] = {}
        for function in self.inputs:
            sources[function] = function, states or {}
            sources[symbols.views[function].derivative] = function, derivatives or {}

        def terminals(terminal: Expr, order: int, component: tuple[int, ...]) -> Any:
            if isinstance(terminal, ufl.SpatialCoordinate):
                return probes.points[:, component[0], None]
            if isinstance(terminal, ufl.Constant):
                at_probes = self._constant_at_probes(terminal)
                return constant_value(terminal, component) if at_probes is None else at_probes[:, None]
            component_index: Any = (slice(None), *component)
            if isinstance(terminal, ufl.Argument):
                return self._basis(trial).table(order)[component_index]
            function, vectors = sources.get(terminal, (terminal, None))
            basis = self._basis(function)
            if probes.occasions and terminal in symbols.known:
                cell_values = self._known_at_probes(terminal)
            elif states is None or vectors is None:
                cell_values = terminal.x.array[basis.dofs]
            elif (variable := symbols.views[function].variable) in vectors:
                columns, weights = self._columns_and_weights(function)
                cell_values = (weights * vectors[variable][columns % len(vectors[variable])]).sum(axis=0)
            else:
                return 0.0
            return probes.team.sum(
                (basis.table(order)[component_index] * cell_values).sum(axis=1, keepdims=True)
            )

        return interpret(expression, terminals)
