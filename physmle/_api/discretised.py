"""A model on its meshes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from physmle._api.geometry import Geometry
from physmle._api.working import fem
from physmle._arrays import Array
from physmle._covariance import rational
from physmle._covariance.black_box import BlackBoxProcess
from physmle._covariance.operator import Process, Sites, Values
from physmle._engines.costs import Workload
from physmle._mesh.plan import MeshPlan
from physmle._model.base import BlackBox, Model, Plugin, declared, plugin_code
from physmle._model.declarations import Option, Scales
from physmle._parallel import world

if TYPE_CHECKING:
    from physmle._fem.graph import Graph


class Discretised:
    """A model, with its options settled, on the meshes of a plan. A black box has no plan."""

    def __init__(self, model: Plugin, plan: MeshPlan | None) -> None:
        self.model, self.plan = model, plan

    @cached_property
    def graph(self) -> "Graph":
        assert self.plan is not None
        with world().together():
            focus = self.plan.focus if self.plan.is_graded else None
            return fem().trace(self.model, *self.plan.build(), focus, self.plan.design_lengths)

    def on(self, plan: MeshPlan | None) -> "Discretised":
        return self if plan is self.plan else Discretised(self.model, plan)

    def process(self, sites: Sites) -> Process:
        if isinstance(self.model, BlackBox):
            return BlackBoxProcess(self.model, sites)
        graph = self.graph
        with world().together():
            return fem().process(graph, sites)

    def workload(
        self,
        sizes: Sequence[int],
        sites: Sites,
        values: Values,
        free: Sequence[str] = (),
        has_noise: bool = True,
    ) -> Workload:
        work = Workload(tuple(sizes), len(free), sites.positions().shape[1])
        if self.plan is None:
            return work
        graph = self.graph
        nodes = np.array([len(field.domain.arrays.points) for field in graph.fields])
        counts = np.array([len(field.variables) for field in graph.fields])
        powers = np.array([shape.nu + graph.domain.dimension / 2 for shape in graph.shapes(values)])
        is_fractional = [
            bool(rational.split(power)[1]) or graph.moves_nu(field, free)
            for field, power in zip(graph.fields, powers, strict=True)
        ]
        poles, wholes = rational.POLES * np.array(is_fractional), np.floor(powers + rational.WHOLE_WITHIN)
        components = sum(len(field.variables) for field in graph.fields if not field.is_added)
        latent = int(counts * nodes @ (1 + poles))
        states = [len(each.unknown.x.array) for each in graph.statements]
        steps = (
            int((sites.times.max() - graph.clock.start) / graph.clock.dt) + 2
            if graph.clock and sites.times is not None
            else 1
        )
        return replace(
            work,
            dimension=work.dimension - self.plan.spherical,
            components=0 if states else components,
            solved=int(counts * nodes @ (wholes + poles)) + 2 * sum(states) * min(max(steps, 1), 20_000),
            factored=int(nodes @ np.maximum(poles, 1)) + 2 * sum(states),
            latent=latent if has_noise and not states else 0,
            terms=latent / (components * nodes.max()),
            reach=float((wholes + is_fractional).max()),
        )

    def covers(self, points: Array) -> Array:
        """Where the outputs have values."""
        return (
            np.ones(len(points), bool)
            if self.plan is None or self.plan.is_graded
            else fem().covers(self.graph, points)
        )


def option_values(model: Plugin, scales: Scales) -> dict[str, Any]:
    """All options, with the defaults that depend on the data worked out."""
    with plugin_code("an option's default"):
        values = {
            name: vars(model).get(name, option.default) for name, option in declared(model, Option).items()
        }
        return {name: float(value(scales)) if callable(value) else value for name, value in values.items()}


def observed_outputs(model: Plugin, geometry: Geometry, dimension: int) -> list[str]:
    if isinstance(model.observed, str):
        return [model.observed]
    if model.observed or not isinstance(model, Model):
        return list(model.observed or ["value"])
    trial = model._with(option_values(model, Scales(1.0, 0.1, 0.2, 1.0, 0.1)))
    return list(fem().trace(trial, geometry.trial_mesh(np.eye(dimension + 1, dimension))).outputs)
