"""A model's graph tied to the sites where its outputs are wanted."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from physmle._arrays import Array
from physmle._covariance.operator import Sites, Values
from physmle._errors import InputError, NumericalError, listing
from physmle._fem.graph import Graph
from physmle._fem.linearisation import Linearisation
from physmle._fem.pointwise import PointExpression, Probes
from physmle._fem.stage import Couplings, LinearStage
from physmle._fem.symbols import States

MAX_STEPS = 20_000


class FiniteElementProcess:
    """Solves for the mean state, and observes states at the sites."""

    def __init__(self, graph: Graph, sites: Sites) -> None:
        self.graph, self.size, self._steps = graph, len(sites), _step_count(graph, sites)
        self._outputs: list[PointExpression] = []
        self._members: list[Array] = []
        shared: dict[bytes, Probes] = {}
        for name in dict.fromkeys(sites.outputs.tolist()):
            self._members.append(np.flatnonzero(sites.outputs == name))
            own = sites[self._members[-1]]
            key = own.points.tobytes() + (b"" if own.times is None else own.times.tobytes())
            probes = shared.setdefault(key, Probes(graph.domain, own.points, own.times, _outside(own)))
            probes.place()
            self._outputs.append(PointExpression(graph.outputs[name], probes, graph.symbols))
        equations = [equation for stage in graph.stages for equation in stage.equations]
        self.is_linear = all(each.is_linear for each in self._outputs) and all(
            each.is_linear for each in equations
        )

    def at(self, values: Values) -> Linearisation:
        return Linearisation(self, values)

    def solve(self, fields: States) -> tuple[States, list[LinearStage]]:
        """All states that follow from these fields, and the PDEs linearised there."""
        states = dict(fields)
        return states, [stage.solve(states, self._steps) for stage in self.graph.stages]

    def observe(self, states: States, slopes: States | None = None) -> Array:
        """The outputs at the sites, or with `slopes` their derivative along the chosen parameter."""
        values = np.empty(self.size)
        for members, output in zip(self._members, self._outputs, strict=True):
            values[members] = output.value(states, slopes, tangent=slopes is not None)
        if not np.isfinite(values).all():
            raise NumericalError("an output of the model, or its derivative, is not finite")
        return values

    def observation(self, states: States, slopes: States | None = None) -> Couplings:
        """The Jacobians of `observe`, or with `slopes` their derivatives."""
        matrices: Couplings = {}
        for members, output in zip(self._members, self._outputs, strict=True):
            entries = (np.ones(len(members)), (members, np.arange(len(members))))
            placement: Any = scipy.sparse.csr_array(entries, shape=(self.size, len(members)))
            for function, rows in output.jacobians(states, slopes, tangent=slopes is not None).items():
                variable = self.graph.symbols.views[function].variable
                matrices[variable] = (
                    matrices[variable] + placement @ rows if variable in matrices else placement @ rows
                )
        for matrix in matrices.values():
            matrix.sum_duplicates()  # or abs() would reorder the entries between the two reads below
            # A site on a node or an edge leaves weights of rounding size, which only cost time.
            matrix.data[
                np.abs(matrix.data) < 1e-14 * np.repeat(abs(matrix).sum(axis=1), np.diff(matrix.indptr))
            ] = 0
            matrix.eliminate_zeros()
        return {variable: matrix for variable, matrix in matrices.items() if matrix.nnz}


def _step_count(graph: Graph, sites: Sites) -> int:
    clock = graph.clock
    if clock is None:
        return 1
    if sites.times is None:
        raise InputError("this model depends on time; name the data's time column with --time")
    if len(early := np.flatnonzero(sites.times < clock.start - 1e-9 * clock.dt)):
        raise InputError(
            f"row {listing(np.unique(sites.rows[early]))}: the time is before the model's start, "
            f"{clock.start:g}"
        )
    steps = max(int(np.ceil((sites.times.max() - clock.start) / clock.dt - 1e-9)), 1)
    if steps > MAX_STEPS:
        raise InputError(
            f"the last time, {sites.times.max():g}, is {steps:,} steps of {clock.dt:g} from the "
            "model's start, "
            f"and the limit is {MAX_STEPS:,}; are the times in the model's units?"
        )
    return steps + 1


def _outside(sites: Sites) -> Callable[[Array, bool], str]:
    def describe(which: Array, shifted: bool) -> str:
        rows = np.unique(sites.rows[which])
        problem = (
            "the difference stencil reaches outside the mesh" if shifted else "the site lies outside the mesh"
        )
        return f"row {listing(rows)}: {problem}"

    return describe
