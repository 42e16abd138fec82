"""K = L K_z Lᵀ, where L is the model linearised about its mean state (Chen and Anitescu, section 2.1).

A product runs the adjoint from the outputs back to the fields, applies their covariance, and runs
the tangent-linear model forward. K_j X is the derivative of that sweep, and reuses its solves.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from physmle._arrays import Array
from physmle._covariance.latent import LatentField, LatentSlope
from physmle._covariance.observed import column_blocks
from physmle._covariance.operator import Values
from physmle._fem.field_covariance import FieldCovariance
from physmle._fem.matern import Numbers
from physmle._fem.stage import Couplings
from physmle._fem.symbols import States, Variable

if TYPE_CHECKING:
    from physmle._fem.process import FiniteElementProcess

# The most numbers in one block of states. A long trajectory then takes fewer columns at a time.
_BLOCK_ENTRIES = 2**25


@dataclass(frozen=True)
class Slope:
    """The derivatives of all parts along one parameter."""

    mean: Array
    fields: list[Numbers]
    stages: list[Couplings]
    observation: Couplings


class Linearisation:
    """The signal of a finite-element process at one parameter value."""

    def __init__(self, process: "FiniteElementProcess", values: Values) -> None:
        self._process, self._values, self._graph = process, dict(values), process.graph
        self._graph.symbols.set(values)
        self.fields = [FieldCovariance(field) for field in self._graph.fields]
        self._means = {
            variable: mean for field in self._graph.fields for variable, mean in field.mean().items()
        }
        self._states, self.stages = process.solve(self._means)
        self.mean, self.observation = process.observe(self._states), process.observation(self._states)
        self._slopes: dict[str, Slope] = {}
        self._width = max(_BLOCK_ENTRIES // sum(len(state) for state in self._states.values()), 1)

    def apply(self, block: Array) -> Array:
        products = []
        for columns in column_blocks(block.shape[1], self._width):
            loads = self.adjoint(block[:, columns])
            fields = _summed(each.response(each.solves(loads)) for each in self.fields)
            products.append(self.tangent(fields, columns.stop - columns.start))
        return products[0] if len(products) == 1 else np.hstack(products)

    def adjoint(self, block: Array) -> States:
        """Lᵀ X, as loads on the fields; the entry of each PDE's state is its adjoint solution."""
        return self._backward(_pull({}, self.observation, block))

    def tangent(self, fields: States, width: int) -> Array:
        """L Z, for changes of the fields with `width` columns."""
        outputs = _push(self.observation, self._forward(dict(fields)))
        return np.zeros((len(self.mean), width)) if outputs is None else outputs

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        if block.shape[1] <= self._width:
            yield from self._derivatives(block, names)
            return
        parts = column_blocks(block.shape[1], self._width)
        for products in zip(*(list(self._derivatives(block[:, each], names)) for each in parts), strict=True):
            yield None if products[0] is None else np.hstack(products)

    def mean_derivative(self, name: str) -> Array:
        return self.slope(name).mean

    def latent(self, moving: Sequence[str]) -> list[LatentField]:
        """For a model with no PDE."""
        return [
            term
            for each in self.fields
            for term in each.latent(
                self.observation, len(self.mean), self._graph.moves_nu(each.field, moving)
            )
        ]

    def latent_slopes(self, moving: Sequence[str], along: str) -> list[LatentSlope]:
        slope, terms = self.slope(along), []
        for each, rates in zip(self.fields, slope.fields, strict=True):
            nu_moves = self._graph.moves_nu(each.field, moving)
            terms += each.latent_slopes(
                (self.observation, slope.observation), len(self.mean), nu_moves, rates
            )
        return terms

    def draw_fields(self, generators: Sequence[np.random.Generator]) -> States:
        """Departures of the fields from their means, one column from each generator."""
        return _summed(each.draw(generators) for each in self.fields)

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        """Draws with mean zero and covariance K."""
        parts = [generators[each] for each in column_blocks(len(generators), self._width)]
        return np.hstack([self.tangent(self.draw_fields(each), len(each)) for each in parts])

    def respond(self, fields: States, column: int) -> Array:
        """The outputs for one column of such departures, through the real solver."""
        self._graph.symbols.set(self._values)
        inputs = {variable: mean + fields[variable][:, column] for variable, mean in self._means.items()}
        return self._process.observe(self._process.solve(inputs)[0])

    def slope(self, name: str) -> Slope:
        if name not in self._slopes:
            graph, states = self._graph, self._states
            graph.symbols.set(self._values, along=name)
            moves = [field.mean(tangent=True) for field in graph.fields]
            slopes = {variable: move for each in moves for variable, move in each.items() if move.any()}
            pairs = zip(graph.stages, self.stages, strict=True)
            stages = [stage.differentiate(name, linear, states, slopes) for stage, linear in pairs]
            fields = [field.numbers(tangent=True) for field in graph.fields]
            outputs = self._process.observe(states, slopes), self._process.observation(states, slopes)
            self._slopes[name] = Slope(outputs[0], fields, stages, outputs[1])
        return self._slopes[name]

    def _derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        loads = self.adjoint(block)
        solves = [field.solves(loads) for field in self.fields]

        @cache
        def responses() -> States:
            pairs = zip(self.fields, solves, strict=True)
            return self._forward(_summed(field.response(each) for field, each in pairs))

        for slope in map(self.slope, names):
            moved_loads = _pull({}, slope.observation, block)
            for stage, couplings in zip(self.stages, slope.stages, strict=True):
                if couplings and stage.variable in loads:
                    _pull(moved_loads, couplings, -loads[stage.variable])
            self._backward(moved_loads)
            moved = _summed(
                part
                for field, each, rates in zip(self.fields, solves, slope.fields, strict=True)
                for part in (field.response(field.solves(moved_loads)), *field.response_tangents(each, rates))
            )
            forcing = [_push(couplings, responses()) if couplings else None for couplings in slope.stages]
            direct = _push(slope.observation, responses()) if slope.observation else None
            yield _push(self.observation, self._forward(moved, forcing), direct)

    def _backward(self, loads: States) -> States:
        for stage in reversed(self.stages):
            if stage.variable in loads:
                loads[stage.variable] = stage.solve(loads[stage.variable], transposed=True)
                _pull(loads, stage.couplings, -loads[stage.variable])
        return loads

    def _forward(self, changes: States, forcing: Sequence[Array | None] = ()) -> States:
        for index, stage in enumerate(self.stages):
            load = _push(stage.couplings, changes, forcing[index] if forcing else None)
            if load is not None:
                changes[stage.variable] = stage.solve(np.negative(load, out=load))
        return changes


def _add(sums: States, variable: Variable, term: Array) -> None:
    if variable in sums:
        sums[variable] += term
    else:
        sums[variable] = term


def _summed(parts: Iterable[States]) -> States:
    """It may overwrite the parts."""
    sums: States = {}
    for part in parts:
        for variable, term in part.items():
            _add(sums, variable, term)
    return sums


def _pull(loads: States, couplings: Couplings, block: Array) -> States:
    """Adds Bᵀ X to the load of each variable."""
    for variable, matrix in couplings.items():
        _add(loads, variable, matrix.T @ block)
    return loads


def _push(couplings: Couplings, changes: States, total: Array | None = None) -> Array | None:
    """total + Σ B x, where None is zero."""
    for variable in (each for each in couplings if each in changes):
        term = couplings[variable] @ changes[variable]
        total = term if total is None else np.add(total, term, out=term)
    return total
