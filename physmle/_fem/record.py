"""Lists all that a run of a plugin's `outputs` has recorded, so that two runs can be compared."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from physmle._arrays import Array
from physmle._fem.graph import Graph
from physmle._fem.pde.boundary_conditions import Dirichlet, Periodic, ZeroMean


@dataclass(frozen=True, eq=False)
class OnMesh:
    """Values or entities of this rank's part of the mesh, and the Function that has them, if one does."""

    values: Array
    function: fem.Function | None = None


def own_functions(graph: Graph) -> list[fem.Function]:
    """Those that are no fields or states."""
    items = (item.function if isinstance(item, OnMesh) else item for item in contents(graph))
    return [item for item in items if isinstance(item, fem.Function)]


def contents(graph: Graph) -> Iterator[Any]:
    """In a fixed order: words, numbers, arrays, and the plugin's own Functions."""
    symbols = graph.symbols
    known = {id(symbol): number for number, symbol in enumerate(symbols.everything)}

    def walk(item: Any) -> Iterator[Any]:
        if isinstance(item, list | tuple):
            for element in item:
                yield from walk(element)
        elif isinstance(item, ufl.Form):
            yield from walk([integral.integrand() for integral in item.integrals()])
        elif isinstance(item, Dirichlet):
            yield from walk([item.value, OnMesh(item.facets)])
        elif isinstance(item, Periodic):
            yield item.axes
        elif isinstance(item, ZeroMean):
            yield "zero mean"
        elif isinstance(item, fem.DirichletBC):
            data = getattr(item.g, "_cpp_object", item.g)
            if not symbols.owns(data):
                yield OnMesh(np.array(data.x.array)) if hasattr(data, "x") else np.array(data.value)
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
    yield from walk([[own.forms, own.bcs, own.clock, own.initial] for own in graph.statements])
    yield from walk([view.offset for view in symbols.views.values()])
    for item in walk([list(vars(field.declared).values()) for field in graph.fields]):
        # A copy of a state cannot stand here, so a Function counts by its values.
        yield OnMesh(np.array(item.x.array), item) if isinstance(item, fem.Function) else item
