"""Refuses the derivatives that a model's finite elements cannot represent.

UFL differentiates within each cell. So the second derivative of a piecewise linear function is zero, although
all of its curvature lies in the kinks between the cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.classes import FixedIndex, FormArgument, Grad, Indexed
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from physmle._fem.symbolic.symbols import integrands
from physmle._fem.tracing.graph import Graph, Statement
from physmle._messages.errors import InputError


@dataclass(frozen=True)
class _Derivative:
    """A gradient that is taken `order` times of a Function or test function of some polynomial `degree`."""

    function: FormArgument
    order: int
    degree: int

    @property
    def vanishes(self) -> bool:
        return self.order > self.degree

    def __str__(self) -> str:
        kind = "piecewise linear" if self.degree == 1 else f"of degree {self.degree}"
        return f"a derivative of order {self.order} of a function that is {kind}, which is zero in every cell"


def require_representable_derivatives(graph: Graph) -> None:
    """Raises an InputError if an output or a PDE has a derivative that the mesh would get wrong."""
    for name, output in graph.outputs.items():
        derivatives = _derivatives_in(integrands(output))
        _require_no_slope_at_barriers(graph, f"output {name!r}", [output], derivatives)
        for derivative in derivatives:
            if derivative.vanishes:
                raise InputError(
                    f"output {name!r} has {derivative}. Solve for it in weak form with physmle.solve, or "
                    "take it of a state in a space of higher degree"
                )
    for statement in graph.statements:
        where = f"PDE -{statement.options.prefix}"
        parts = [part for expression in statement.expressions for part in integrands(expression)]
        derivatives = _derivatives_in(parts)
        _require_no_slope_at_barriers(graph, where, [], derivatives)
        if lost := _lost_derivative(statement, parts, derivatives):
            raise InputError(
                f"{where} has {lost}. Integrate that term by parts, or use a space of higher degree"
            )


def _lost_derivative(
    statement: Statement, parts: Sequence[Expr], derivatives: Sequence[_Derivative]
) -> _Derivative | None:
    """Returns a vanishing derivative that takes a term of the PDE with it, if there is one.

    A stabilisation such as SUPG multiplies the strong residual by the test function's gradient. The second
    derivatives in it are meant to vanish.
    """
    vanishing = [derivative for derivative in derivatives if derivative.vanishes]
    if not vanishing:
        return None
    test_orders = {
        derivative.order for derivative in derivatives if isinstance(derivative.function, ufl.Argument)
    }
    if 1 not in test_orders:  # nothing has been integrated by parts
        for derivative in vanishing:
            if derivative.function is statement.unknown or isinstance(derivative.function, ufl.Argument):
                return derivative
    in_plain_terms = _derivatives_in([_without_test_gradients(part) for part in parts])
    # In div(v c) with v the gradient or the curl of a function, the term of the first order is the one meant.
    with_slope = {derivative.function for derivative in in_plain_terms if derivative.order == 1}
    lost = [derivative for derivative in in_plain_terms if derivative.function not in with_slope]
    return next((derivative for derivative in lost if derivative.vanishes), None)


def _require_no_slope_at_barriers(
    graph: Graph, where: str, outputs: Sequence[Any], derivatives: Sequence[_Derivative]
) -> None:
    """Refuses a gradient or a finite difference of a field that jumps at the shore of a barrier."""
    views = graph.symbols.views
    jumping = {variable for field in graph.fields if field.declared.barriers for variable in field.variables}
    functions = [derivative.function for derivative in derivatives if derivative.function in views]
    functions += [f for output in outputs for f in graph.symbols.inputs(output) if views[f].offset]
    if any(views[function].variable in jumping for function in functions):
        raise InputError(
            f"{where} has a derivative of a field with barriers. Such a field jumps at the shore, so its "
            "derivative would be largest there, and not zero. Leave out the barriers; to stop a flow at a "
            "shore, solve a PDE on a mesh of the water alone"
        )


def _without_test_gradients(integrand: Expr) -> Expr:
    """Returns an integrand with a constant for the test function, so that terms in its gradient drop out."""
    constants = {
        test: ufl.Constant(test.ufl_function_space().ufl_domain(), test.ufl_shape)
        for test in extract_arguments(integrand)
    }
    return ufl.replace(expand_derivatives(integrand), constants)


def _derivatives_in(expressions: Sequence[Expr]) -> list[_Derivative]:
    return [derivative for expression in expressions for derivative in _walk(expand_derivatives(expression))]


def _walk(expression: Expr) -> Iterator[_Derivative]:
    """Yields the derivatives of Functions and test functions in an expression after `expand_derivatives`."""
    for parent in [None, *unique_pre_traversal(expression)]:
        if isinstance(parent, Grad):  # its operand is a part of the same derivative
            continue
        for node in [expression] if parent is None else parent.ufl_operands:
            order = 0
            while isinstance(node, Grad):
                node = node.ufl_operands[0]
                order += 1
            if order and isinstance(node, FormArgument):
                index = parent.ufl_operands[1][0] if isinstance(parent, Indexed) else None
                component = int(index) if isinstance(index, FixedIndex) else None
                yield _Derivative(node, order, _degree(node.ufl_element(), component))


def _degree(element: Any, component: int | None) -> int:
    """Returns the polynomial degree of one component of a mixed element, or else the element's highest."""
    if element.is_mixed and component is not None:
        for part in element.sub_elements:
            if component < part.reference_value_size:
                return _degree(part, component)
            component -= part.reference_value_size
    return int(element.embedded_superdegree)
