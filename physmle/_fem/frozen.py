"""Finds the places where a plugin's `outputs` has read a number that should have stayed a symbol.

`outputs` only records UFL. A call that computes at once, such as `assemble_scalar` or `float(t)`, sees
the values of that moment and freezes them. So `outputs` is run again with other values in the
parameters, the time, the fields and the states, and the two records must agree. A Function that merely
copies a field or a state shows itself by having just those values, and is replaced by the original.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._errors import InputError
from physmle._fem.graph import Graph
from physmle._fem.record import OnMesh, contents
from physmle._model.base import Model
from physmle._parallel import Team

_ADVICE = {
    "parameters": (
        "a parameter's `.value`, or a Column's, which would stay frozen while that changes; use the "
        "parameter itself in UFL, with ufl.exp, ufl.conditional and the like"
    ),
    "time": (
        "the time as a number, as float(t) and t.value do, or the values of an Input that changes in time. "
        "They would stay frozen in all steps; use physmle.time(mesh), or the Input, itself in UFL"
    ),
    "previous": (
        "the previous step's values into another Function, which would stay frozen; for a scheme with more "
        "time levels, give evolve a list of previous states"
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


def _copies(model: Model, graph: Graph, disturbed: tuple[str, ...]) -> dict[fem.Function, Expr] | None:
    """The original of each copy; None if a run with some kinds of value disturbed differs in another way."""
    try:
        twin = Graph(model, graph.domain.twin(), graph.symbols.solving, disturbed)
    except InputError:
        return None
    ours = list(contents(graph))
    theirs = list(contents(twin))
    if len(ours) != len(theirs):
        return None
    team = graph.domain.team
    copies = {}
    for own, other in zip(ours, theirs, strict=True):
        if not (isinstance(own, fem.Function) and isinstance(other, fem.Function)):
            if not _is_same(own, other, team):
                return None
        elif not _is_same(own.x.array, other.x.array, team):
            if (original := _original(other, twin, graph)) is None:
                return None
            copies[own] = original
    return copies


def _is_same(own: Any, other: Any, team: Team) -> bool:
    """On all ranks of the mesh."""
    if isinstance(own, OnMesh) and isinstance(other, OnMesh):
        return _is_same(own.values, other.values, team)
    if isinstance(own, np.ndarray | float) and isinstance(other, np.ndarray | float):
        slack = 1e-9 * team.largest(np.nanmax(np.abs(own), initial=0))
        return team.all(
            np.shape(own) == np.shape(other) and np.allclose(own, other, 0, slack, equal_nan=True)
        )
    return type(own) is type(other) and own == other


def _original(copy: fem.Function, twin: Graph, graph: Graph) -> Expr | None:
    """What a Function of the twin is a copy of, or a part of, in the terms of `graph`."""
    team = graph.domain.team
    for theirs, ours in zip(twin.symbols.views, graph.symbols.views, strict=True):
        values = twin.symbols.disturbed_values.get(theirs)
        if values is None or twin.symbols.views[theirs].lag:
            continue
        space = theirs.function_space
        if copy.ufl_element() == space.ufl_element() and _is_same(values, copy.x.array, team):
            return ours
        for index in range(space.num_sub_spaces):
            part = space.sub(index)
            if copy.ufl_element() == part.ufl_element():
                is_view = list(copy.function_space.component()) == [index] and _is_same(
                    values, copy.x.array, team
                )
                if is_view or _is_same(values[np.ravel(part.collapse()[1])], copy.x.array, team):
                    return ufl.split(ours)[index]
    return None
