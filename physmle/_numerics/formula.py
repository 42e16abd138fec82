"""Evaluates arithmetic that a user typed, without running it as code."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

from physmle._messages.errors import InputError, unknown

# The functions that a formula in a model's option may call, by their names in NumPy.
OPTION_FUNCTIONS = ("exp", "sqrt", "sin", "cos", "tan", "tanh", "log", "abs")

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}


def evaluate_formula(
    text: str, lookup: Callable[[str], Any], functions: Mapping[str, Callable[..., Any]]
) -> Any:
    """Evaluates a formula of numbers, names, function calls and the operators + - * / ** ^.

    Several formulas separated by commas give a list. `lookup` returns the value of a name, and `functions`
    are the functions of one argument that may be called. Anything else in the text, or a failure of the
    arithmetic, raises an InputError.
    """

    def evaluate(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return float(constant)
            case ast.Name(id=name):
                return lookup(name)
            case ast.Tuple(elts=elements) | ast.List(elts=elements):
                return [evaluate(element) for element in elements]
            case ast.UnaryOp(op=operation, operand=operand) if type(operation) in _OPERATORS:
                return _OPERATORS[type(operation)](evaluate(operand))
            case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATORS:
                return _OPERATORS[type(operation)](evaluate(left), evaluate(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                if name not in functions:
                    raise unknown("function", name, functions)
                return functions[name](evaluate(argument))
        raise InputError(f"{ast.unparse(node)!r} is not plain arithmetic")

    try:
        return evaluate(_parsed(text))
    except RecursionError:
        raise _too_long(text) from None
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(f"cannot evaluate {text!r}: {error}") from None


def names_in(text: str) -> list[str]:
    """Returns a formula's distinct variables in order of appearance, without the functions that it calls."""
    nodes = list(ast.walk(_parsed(text)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    variables = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
    variables.sort(key=lambda node: (node.lineno, node.col_offset))
    return list(dict.fromkeys(node.id for node in variables))


def _parsed(text: str) -> ast.expr:
    """Returns the syntax tree of a formula, in which ^ means a power."""
    try:
        return ast.parse(text.strip().replace("^", "**"), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_long(text) from None
    except (SyntaxError, ValueError) as error:
        raise InputError(f"cannot evaluate {text!r}, which is no formula: {error}") from None


def _too_long(text: str) -> InputError:
    return InputError(f"the formula {text[:30]!r}... is too long: a few hundred terms are the most")
