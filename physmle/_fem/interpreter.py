"""Evaluates a UFL expression with numpy, at many points at once.

A compiled dolfinx Expression has the same reference points in every cell, and data do not.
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

from physmle._errors import InputError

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
    """A scalar expression with its derivatives and tensor algebra written out."""
    return expand_indices(expand_derivatives(ufl.as_ufl(expression)))


def is_zero(expression: Expr) -> bool:
    return isinstance(expression, classes.Zero)


def interpret(expression: Expr, terminals: Terminals) -> Any:
    """The value of a lowered expression; the terminals' arrays broadcast against each other."""
    with np.errstate(all="ignore"):
        return _value(expression, terminals, {})


def _value(node: Expr, terminals: Terminals, known: dict[int, Any]) -> Any:
    if id(node) not in known:
        if (name := type(node).__name__) in _FUNCTIONS:
            known[id(node)] = _FUNCTIONS[name](
                *(_value(operand, terminals, known) for operand in node.ufl_operands)
            )
        elif isinstance(node, classes.Variable):
            known[id(node)] = _value(node.ufl_operands[0], terminals, known)
        else:
            known[id(node)] = _leaf(node, terminals)
    return known[id(node)]


def _leaf(node: Expr, terminals: Terminals) -> Any:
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
