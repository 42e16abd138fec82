"""Regroups long UFL sums into balanced trees.

Python's `sum` nests each term inside the next, and UFL's algorithms recurse, so that a long sum would exceed
the recursion limit.
"""

from typing import Any

import ufl
from ufl.classes import Sum
from ufl.core.expr import Expr

from physmle._messages.errors import InputError

# Expressions up to the first depth are left as they are, and those beyond the second are refused.
_SHALLOW = 50
_DEEPEST = 150


def with_short_sums(expression: Any) -> Any:
    """Returns an equal expression or form, with its sums added pairwise if it is deeply nested.

    Raises:
        InputError: If it is still too deep after that.
    """
    if isinstance(expression, ufl.Form):
        if all(_depth(integral.integrand()) <= _SHALLOW for integral in expression.integrals()):
            return expression
        return ufl.Form(
            [
                integral.reconstruct(with_short_sums(integral.integrand()))
                for integral in expression.integrals()
            ]
        )
    if _depth(expression) <= _SHALLOW:
        return expression
    terms: dict[int, list[Expr]] = {}  # by node: the terms of a sum, or else the node alone
    for node in _operands_first(expression):
        operand_terms = [terms[id(operand)] for operand in node.ufl_operands]
        if isinstance(node, Sum):
            terms[id(node)] = operand_terms[0] + operand_terms[1]
        else:
            terms[id(node)] = [
                node._ufl_expr_reconstruct_(*map(_pairwise, operand_terms)) if operand_terms else node
            ]
    regrouped = _pairwise(terms[id(expression)])
    if _depth(regrouped) > _DEEPEST:
        raise InputError(
            f"an expression is nested more than {_DEEPEST} deep; interpolate its fixed part into a Function"
        )
    return regrouped


def _pairwise(terms: list[Expr]) -> Expr:
    """Returns the sum of the terms as a balanced binary tree."""
    half = len(terms) // 2
    return Sum(_pairwise(terms[:half]), _pairwise(terms[half:])) if half else terms[0]


def _depth(expression: Expr) -> int:
    """Returns the number of levels in an expression's tree."""
    depths: dict[int, int] = {}
    for node in _operands_first(expression):
        depths[id(node)] = 1 + max((depths[id(operand)] for operand in node.ufl_operands), default=0)
    return depths[id(expression)]


def _operands_first(expression: Expr) -> list[Expr]:
    """Lists each node of an expression once, after its operands, without recursion.

    UFL's own traversal compares nodes, and that comparison recurses.
    """
    ordered: dict[int, Expr] = {}
    stack = [expression]
    while stack:
        waiting = [operand for operand in stack[-1].ufl_operands if id(operand) not in ordered]
        if waiting:
            stack += waiting
        else:
            node = stack.pop()
            ordered.setdefault(id(node), node)
    return list(ordered.values())
