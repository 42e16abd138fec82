"""Finds the places where a plugin's `outputs` has read a number that should have stayed a symbol.

`outputs` only records UFL. A call that computes at once, such as `assemble_scalar` or `float(t)`, sees
the values of that moment and freezes them. So `outputs` is run again with other values in the
parameters, the time, the fields and the states, and the two records must agree. A Function that merely
copies a field or a state shows itself by having just those values, and is replaced by the original.
"""

from collections.abc import Iterator
from dataclasses import astuple
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from physmle._errors import InputError
from physmle._fem.graph import Graph
from physmle._fem.pde.boundary_conditions import Dirichlet
from physmle._model.base import Model

_ADVICE = {
    "parameters": (
        "a parameter's `.value`, which would stay frozen while the parameter changes; use the parameter "
        "itself in UFL, with ufl.exp, ufl.conditional and the like"
    ),
    "time": (
        "the time as a number, as float(t) and t.value do, which would stay frozen in all steps; use "
        "physmle.time(mesh) itself in UFL"
    ),
    "previous": (
        "the previous step's values into another Function, which would stay frozen; for a scheme with more "
        "time levels, carry the older one as a further component of a mixed space"
    ),
    "states": (
        "the values of a field or a state, as interpolate, assemble_scalar, LinearProblem and `.x.array` do. "
        "They have none while the model is recorded, so the result would stay frozen; keep them in UFL, and "
        "state a PDE or a projection with physmle.solve"
    ),
}


def resolve_frozen_values(model: Model, graph: Graph) -> None:
    """Replaces the copies in a graph by their originals.

    Raises:
        InputError: If anything else depends on the values that the symbols had while it was recorded.
    """
    copies = _copies(model, graph, tuple(_ADVICE))
    if copies is None:
        if _copies(model, graph, ()) is None:  # it differs from run to run, so nothing can be told
            return
        cause = next((kind for kind in _ADVICE if _copies(model, graph, (kind,)) is None), "states")
        raise InputError(f"{type(model).__name__}.outputs reads {_ADVICE[cause]}")
    if copies:
        graph.rewrite(lambda expression: ufl.replace(expression, copies))


def has_own_functions(graph: Graph) -> bool:
    """Whether it uses Functions that are no fields or states, and so may be copies of them."""
    return any(isinstance(item, fem.Function) for item in _contents(graph))


def _copies(model: Model, graph: Graph, disturbed: tuple[str, ...]) -> dict[fem.Function, Expr] | None:
    """The original of each copy; None if a run with some kinds of value disturbed differs in another way."""
    try:
        twin = Graph(model, type(graph.domain)(graph.domain.arrays), disturbed)
    except InputError:
        return None
    ours = list(_contents(graph))
    theirs = list(_contents(twin))
    if len(ours) != len(theirs):
        return None
    copies = {}
    for own, other in zip(ours, theirs, strict=True):
        if not (isinstance(own, fem.Function) and isinstance(other, fem.Function)):
            if not _is_same(own, other):
                return None
        elif not _is_same(own.x.array, other.x.array):
            if (original := _original(other, twin, graph)) is None:
                return None
            copies[own] = original
    return copies


def _is_same(own: Any, other: Any) -> bool:
    if isinstance(own, np.ndarray | float) and isinstance(other, np.ndarray | float):
        slack = 1e-9 * np.nanmax(np.abs(own), initial=0)
        return np.shape(own) == np.shape(other) and np.allclose(own, other, 0, slack, equal_nan=True)
    return type(own) is type(other) and own == other


def _original(copy: fem.Function, twin: Graph, graph: Graph) -> Expr | None:
    """What a Function of the twin is a copy of, or a part of, in the terms of `graph`."""
    for theirs, ours in zip(twin.symbols.views, graph.symbols.views, strict=True):
        values = twin.symbols.disturbed_values.get(theirs)
        if values is None or twin.symbols.views[theirs].lag:
            continue
        space = theirs.function_space
        if copy.ufl_element() == space.ufl_element() and _is_same(values, copy.x.array):
            return ours
        for index in range(space.num_sub_spaces):
            part = space.sub(index)
            if copy.ufl_element() == part.ufl_element():
                is_view = list(copy.function_space.component()) == [index] and _is_same(values, copy.x.array)
                if is_view or _is_same(values[np.ravel(part.collapse()[1])], copy.x.array):
                    return ufl.split(ours)[index]
    return None


def _contents(graph: Graph) -> Iterator[Any]:
    """All that the record holds, in a fixed order: words, numbers, arrays, and the plugin's own Functions."""
    symbols = graph.symbols
    known = {
        id(symbol): number
        for number, symbol in enumerate([*symbols.parameters.values(), symbols.time, *symbols.views])
    }

    def walk(item: Any) -> Iterator[Any]:
        if isinstance(item, list | tuple):
            for element in item:
                yield from walk(element)
        elif isinstance(item, ufl.Form):
            yield from walk([integral.integrand() for integral in item.integrals()])
        elif isinstance(item, Dirichlet):
            yield from walk([item.value, item.facets])
        elif isinstance(item, fem.DirichletBC):
            data = getattr(item.g, "_cpp_object", item.g)
            if not symbols.owns(data):
                yield np.array(data.x.array if hasattr(data, "x") else data.value)
        elif isinstance(item, Expr):
            yield from map(describe, unique_pre_traversal(item))
        else:
            yield item

    def describe(node: Expr) -> Any:
        if id(node) in known:
            return known[id(node)]
        if isinstance(node, fem.Constant):
            return np.array(node.value)
        if isinstance(node, ufl.classes.ScalarValue):
            return float(node)
        return node if isinstance(node, fem.Function) else type(node).__name__

    yield from walk(list(graph.outputs.items()))
    yield from walk([[statement.form, statement.bcs, statement.initial] for statement in graph.statements])
    yield from walk(
        [
            [view.offset, view.variable.clock and astuple(view.variable.clock)]
            for view in symbols.views.values()
        ]
    )
    for item in walk([list(vars(field.declared).values()) for field in graph.fields]):
        yield np.array(item.x.array) if isinstance(item, fem.Function) else item  # a copy cannot stand here
