"""Detects where a plugin's `outputs` has read a number that should have stayed a symbol.

`outputs` only records UFL. A call that computes at once, such as `assemble_scalar` or `float(t)`, sees the
values of that moment and freezes them. So `outputs` is run again with other values in the parameters, the
time, the fields and the states, and the two records must agree. The graph of that second run is called the
twin. A Function that merely copies a field or a state is recognised by having exactly its values in the twin,
and is replaced by the original.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._fem.tracing.graph import Graph
from physmle._fem.tracing.record import OnMesh, contents
from physmle._messages.errors import InputError
from physmle._model.base import Model
from physmle._runtime.team import Team

# For each kind of value that can be disturbed, the end of the error message if a plugin has frozen it.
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
    """Replaces, in the graph, each Function that copies a field or a state by that field or state.

    Raises:
        InputError: If anything else in the graph depends on the values that the symbols had while it was
            recorded.
    """
    copies = _find_copies(model, graph, tuple(_ADVICE))
    if copies is None:
        if _find_copies(model, graph, ()) is None:  # even an undisturbed run differs, so nothing is known
            return
        cause = next((kind for kind in _ADVICE if _find_copies(model, graph, (kind,)) is None), "states")
        raise InputError(f"{type(model).__name__}.outputs reads {_ADVICE[cause]}")
    if copies:
        graph.rewrite(lambda expression: ufl.replace(expression, copies))


def _find_copies(model: Model, graph: Graph, disturbed: tuple[str, ...]) -> dict[fem.Function, Expr] | None:
    """Records the model again with the `disturbed` kinds of value changed, and compares the records.

    Returns:
        A map from each Function of `graph` that copies a field or a state to its original. None if the second
            run fails, or differs in any other way.
    """
    try:
        twin = Graph(model, graph.domain.twin(), graph.symbols.solving, disturbed)
    except InputError:
        return None
    record = list(contents(graph))
    twin_record = list(contents(twin))
    if len(record) != len(twin_record):
        return None
    team = graph.domain.team
    copies = {}
    for entry, twin_entry in zip(record, twin_record, strict=True):
        if not (isinstance(entry, fem.Function) and isinstance(twin_entry, fem.Function)):
            if not _is_same(entry, twin_entry, team):
                return None
        elif not _is_same(entry.x.array, twin_entry.x.array, team):
            original = _find_original(twin_entry, twin, graph)
            if original is None:
                return None
            copies[entry] = original
    return copies


def _is_same(entry: Any, twin_entry: Any, team: Team) -> bool:
    """Returns whether two entries of the records agree. Numbers must agree to rounding, on all ranks."""
    if isinstance(entry, OnMesh) and isinstance(twin_entry, OnMesh):
        return _is_same(entry.values, twin_entry.values, team)
    if isinstance(entry, np.ndarray | float) and isinstance(twin_entry, np.ndarray | float):
        tolerance = 1e-9 * team.largest(np.nanmax(np.abs(entry), initial=0))
        return team.all(
            np.shape(entry) == np.shape(twin_entry)
            and np.allclose(entry, twin_entry, 0, tolerance, equal_nan=True)
        )
    return type(entry) is type(twin_entry) and entry == twin_entry


def _find_original(copy: fem.Function, twin: Graph, graph: Graph) -> Expr | None:
    """Returns the field or state of `graph`, or its component, that a Function of the twin copies.

    Returns None if the Function copies none.
    """
    team = graph.domain.team
    for twin_function, function in zip(twin.symbols.views, graph.symbols.views, strict=True):
        values = twin.symbols.disturbed_values.get(twin_function)
        if values is None or twin.symbols.views[twin_function].lag:
            continue
        space = twin_function.function_space
        if copy.ufl_element() == space.ufl_element() and _is_same(values, copy.x.array, team):
            return function
        for index in range(space.num_sub_spaces):
            subspace = space.sub(index)
            if copy.ufl_element() == subspace.ufl_element():
                is_view = list(copy.function_space.component()) == [index] and _is_same(
                    values, copy.x.array, team
                )
                if is_view or _is_same(values[np.ravel(subspace.collapse()[1])], copy.x.array, team):
                    return ufl.split(function)[index]
    return None
