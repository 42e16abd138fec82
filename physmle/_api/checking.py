"""`check`."""

from dataclasses import replace
from typing import Any

import numpy as np

from physmle._api.discretised import observed_outputs
from physmle._api.preparing import loaded
from physmle._api.settings import MODELLING, settings_from
from physmle._api.simulating import without_data
from physmle._api.working import working
from physmle._covariance.laws import Law, laws
from physmle._covariance.operator import Sites
from physmle._mesh.plan import extent_of
from physmle._model.base import declared
from physmle._model.declarations import Parameter
from physmle._model.registry import ModelLike
from physmle._parallel import world

_SITES = 30


def check(model: ModelLike, **keywords: Any) -> list[Law]:
    """Tests a model's symmetry, adjoint and derivatives, for all outputs at random sites. Collective.

    Args:
        model: As for `fit`.
        keywords: Those of `fit` that describe the model and its meshes, and `seed`. With no mesh
            and no domain of the model's own, a unit box is used.
    """
    settings = settings_from(keywords, MODELLING)
    generator = np.random.default_rng(settings.seed)
    with working(settings.petsc):
        with world().together():
            plugin, geometry = loaded(model, settings)
            dimension = geometry.dimension(plugin)
            mesh = geometry.trial_mesh(np.eye(dimension + 1, dimension))
            corners = mesh.corners[generator.integers(len(mesh.cells), size=_SITES)]
            points = np.einsum(
                "pc,pcd->pd", generator.dirichlet(np.full(corners.shape[1], 4), _SITES), corners
            )
            if not (geometry.mesh or geometry.cell_size):
                geometry = replace(geometry, cell_size=extent_of(mesh.points) / (40, 12, 5)[dimension - 1])
            discretised, values = without_data(plugin, geometry, points, settings)
        graph = discretised.graph if discretised.plan else None
        outputs = list(graph.outputs) if graph else observed_outputs(plugin, geometry, dimension)[:1]
        points = np.repeat(points[discretised.covers(points)], len(outputs), axis=0)
        times = generator.uniform(0, 4, len(points)) if graph and graph.uses_time else None
        if times is not None and graph and graph.clock:
            times = graph.clock.start + graph.clock.dt * times
        process = discretised.process(
            Sites(points, np.resize(outputs, len(points)), times, np.arange(len(points)) + 1)
        )
        parameters = {name: each for name, each in declared(plugin, Parameter).items() if name != "noise"}
        with world().together():
            return list(laws(process, values, parameters, settings.seed))
