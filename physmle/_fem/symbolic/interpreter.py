"""Evaluates a UFL expression with numpy, at many points at once.

A compiled dolfinx Expression cannot do this: it has the same reference points in every cell, whereas data lie
anywhere.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr

from physmle._messages.errors import InputError

# Gives a terminal's value from (terminal, number of gradients taken, component).
Terminals = Callable[[Expr, int, tuple[int, ...]], Any]

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name.lower())
        for name in ("Sqrt", "Exp", "Cos", "Sin", "Tan", "Cosh", "Sinh", "Tanh")
    },
    **{name: getattr(operator, name.lower()) for name in ("EQ", "NE", "LE", "GE", "LT", "GT")},
    **dict.fromkeys(("Conj", "Real"), np.real),
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Power": np.power,
    "Abs": np.abs,
    "Ln": np.log,
    "Acos": np.arccos,
    "Asin": np.arcsin,
    "Atan": np.arctan,
    "Atan2": np.arctan2,
    "Erf": scipy.special.erf,
    "BesselI": scipy.special.iv,
    "BesselJ": scipy.special.jv,
    "BesselK": scipy.special.kv,
    "BesselY": scipy.special.yv,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "Conditional": np.where,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
}


def lowered(expression: Expr | float) -> Expr:
    """Returns a scalar expression with its derivatives and tensor algebra expanded, as `interpret` needs."""
    return expand_indices(expand_derivatives(ufl.as_ufl(expression)))


def is_zero(expression: Expr) -> bool:
    return isinstance(expression, classes.Zero)


def interpret(expression: Expr, terminals: Terminals) -> Any:
    """Evaluates an expression that has been through `lowered`.

    `terminals` supplies the values of its Functions, Constants, arguments and coordinates. Their arrays
    broadcast against each other. An invalid operation gives NaN or infinity, with no warning.
    """
    with np.errstate(all="ignore"):
        return _evaluate_node(expression, terminals, {})


def _evaluate_node(node: Expr, terminals: Terminals, cache: dict[int, Any]) -> Any:
    """Evaluates a node of the expression tree. `cache` holds the values so far, by the node's id."""
    if id(node) not in cache:
        name = type(node).__name__
        if name in _FUNCTIONS:
            cache[id(node)] = _FUNCTIONS[name](
                *(_evaluate_node(operand, terminals, cache) for operand in node.ufl_operands)
            )
        elif isinstance(node, classes.Variable):
            cache[id(node)] = _evaluate_node(node.ufl_operands[0], terminals, cache)
        else:
            cache[id(node)] = _evaluate_leaf(node, terminals)
    return cache[id(node)]


def _evaluate_leaf(node: Expr, terminals: Terminals) -> Any:
    """Evaluates a literal number, or one component of a terminal or of its repeated gradient."""
    if isinstance(node, classes.ScalarValue | classes.Zero):
        return float(node)
    component: tuple[int, ...] = ()
    if isinstance(node, classes.Indexed):
        node, indices = node.ufl_operands
        component = tuple(map(int, indices))
    order = 0
    while isinstance(node, classes.Grad):
        node = node.ufl_operands[0]
        order += 1
    if isinstance(node, classes.Identity):
        return float(component[0] == component[1])
    if not isinstance(node, classes.FormArgument | classes.Constant | classes.SpatialCoordinate):
        raise InputError(
            f"{type(node).__name__} has no value at a point, so it cannot be used outside a weak form"
        )
    return terminals(node, order, component)
