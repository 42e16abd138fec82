"""Regroups long sums. Python's `sum` nests its terms one in another, and UFL's algorithms recurse."""

from typing import Any

import ufl
from ufl.classes import Sum
from ufl.core.expr import Expr

from physmle._errors import InputError

# Expressions up to the first depth are left as they are, and those beyond the second are refused.
_SHALLOW = 50
_DEEPEST = 150


def with_short_sums(item: Any) -> Any:
    """The same expression or form, with each long sum taken pair by pair."""
    if isinstance(item, ufl.Form):
        if all(_depth(integral.integrand()) <= _SHALLOW for integral in item.integrals()):
            return item
        return ufl.Form(
            [integral.reconstruct(with_short_sums(integral.integrand())) for integral in item.integrals()]
        )
    if _depth(item) <= _SHALLOW:
        return item
    terms: dict[int, list[Expr]] = {}  # by node: the terms of a sum, or else the node alone
    for node in _operands_first(item):
        parts = [terms[id(operand)] for operand in node.ufl_operands]
        if isinstance(node, Sum):
            terms[id(node)] = parts[0] + parts[1]
        else:
            terms[id(node)] = [node._ufl_expr_reconstruct_(*map(_pairwise, parts)) if parts else node]
    regrouped = _pairwise(terms[id(item)])
    if _depth(regrouped) > _DEEPEST:
        raise InputError(
            f"an expression is nested more than {_DEEPEST} deep; interpolate its fixed part into a Function"
        )
    return regrouped


def _pairwise(terms: list[Expr]) -> Expr:
    half = len(terms) // 2
    return Sum(_pairwise(terms[:half]), _pairwise(terms[half:])) if half else terms[0]


def _depth(expression: Expr) -> int:
    depths: dict[int, int] = {}
    for node in _operands_first(expression):
        depths[id(node)] = 1 + max((depths[id(operand)] for operand in node.ufl_operands), default=0)
    return depths[id(expression)]


def _operands_first(expression: Expr) -> list[Expr]:
    """Each node once, after its operands. UFL's own traversal compares nodes, which recurses."""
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
