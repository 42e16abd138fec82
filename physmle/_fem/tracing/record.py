"""Lists all that a run of a plugin's `outputs` has recorded, so that two runs can be compared."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from physmle._fem.pde.boundary_conditions import Dirichlet, Periodic, ZeroMean
from physmle._fem.tracing.graph import Graph
from physmle._numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class OnMesh:
    """An entry of a record that covers only this rank's part of the mesh.

    Attributes:
        values: The values of degrees of freedom, or the indices of facets.
        function: The Function that has those values, if it is an argument of a random field.
    """

    values: Array
    function: fem.Function | None = None


def plugin_functions(graph: Graph) -> list[fem.Function]:
    """Returns the Functions in a graph whose values the plugin set, unlike those of fields and states."""
    entries = (entry.function if isinstance(entry, OnMesh) else entry for entry in contents(graph))
    return [entry for entry in entries if isinstance(entry, fem.Function)]


def contents(graph: Graph) -> Iterator[Any]:
    """Yields a graph's record: its outputs, equations and fields, flattened in a fixed order.

    The entries are plain values such as names, numbers and arrays, `OnMesh` objects, and the Functions whose
    values the plugin set. A symbol whose value physmle sets appears as its index among those symbols.
    """
    symbols = graph.symbols
    symbol_indices = {id(symbol): number for number, symbol in enumerate(symbols.managed)}

    def walk(part: Any) -> Iterator[Any]:
        if isinstance(part, list | tuple):
            for element in part:
                yield from walk(element)
        elif isinstance(part, ufl.Form):
            yield from walk([integral.integrand() for integral in part.integrals()])
        elif isinstance(part, Dirichlet):
            yield from walk([part.value, OnMesh(part.facets)])
        elif isinstance(part, Periodic):
            yield part.axes
        elif isinstance(part, ZeroMean):
            yield "zero mean"
        elif isinstance(part, fem.DirichletBC):
            data = getattr(part.g, "_cpp_object", part.g)
            if not symbols.owns(data):
                yield OnMesh(np.array(data.x.array)) if hasattr(data, "x") else np.array(data.value)
        elif isinstance(part, Expr):
            yield from map(describe, unique_pre_traversal(part))
        else:
            yield part

    def describe(node: Expr) -> Any:
        if id(node) in symbol_indices:
            return symbol_indices[id(node)]
        if isinstance(node, fem.Constant):
            return np.array(node.value)
        if isinstance(node, ufl.classes.ScalarValue):
            return float(node)
        return node if isinstance(node, fem.Function) else type(node).__name__

    yield from walk(list(graph.outputs.items()))
    yield from walk(
        [
            [statement.forms, statement.bcs, statement.clock, statement.initial]
            for statement in graph.statements
        ]
    )
    yield from walk([view.offset for view in symbols.views.values()])
    for entry in walk([list(vars(field.declared).values()) for field in graph.fields]):
        # A field's arguments cannot depend on a state, so their Functions are compared by value.
        yield OnMesh(np.array(entry.x.array), entry) if isinstance(entry, fem.Function) else entry
