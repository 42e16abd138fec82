"""The public function `check`, which tests a model's covariance operator and its derivatives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from physmle._api.context import public_call
from physmle._api.evaluating import evaluate
from physmle._covariance.discretised import DiscretisedModel
from physmle._covariance.verification import Check, verify
from physmle._io.writing.files import PathLike
from physmle._mesh.mesh import Mesh
from physmle._mesh.points import extent_of
from physmle._messages.keywords import shares_keywords_with, suggests_keywords
from physmle._model.base import declared
from physmle._model.declarations import Parameter
from physmle._model.registry import ModelLike
from physmle._numerics.arrays import Array
from physmle._observations.sites import Sites
from physmle._runtime.team import Communicator, team_of
from physmle._workflow.discretising import discretise_without_data, load_model, observed_outputs, with_inputs
from physmle._workflow.settings import checked_settings

_SITES = 30
# The cells across the domain, by its dimension, unless the user gives a size.
_CELLS = {1: 40, 2: 12, 3: 5}


@suggests_keywords
@shares_keywords_with(evaluate)
def check(
    model: ModelLike,
    *,
    set: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    options: Mapping[str, Any] | None = None,
    mesh: PathLike | None = None,
    field_mesh: PathLike | None = None,
    outline: Any = None,
    cell_size: float | None = None,
    seed: int | None = 0,
    petsc: str | Mapping[str, Any] | None = None,
    comm: Communicator = None,
) -> list[Check]:
    """Tests a model's symmetry, adjoint and derivatives, for all outputs at random sites. Collective.

    Args:
        mesh: A Gmsh or XDMF file. With none, and no domain of the model's own, a unit box is used.

    Returns:
        For each test, an object with its `name`, `error`, `order` of convergence, and whether it `passed`.

    Example:
        >>> [test.name for test in physmle.check("matern") if not test.passed]
        []
    """
    settings = checked_settings(locals())
    generator = np.random.default_rng(settings.seed)
    team = team_of(comm)
    with public_call(team, petsc=settings.petsc):
        with team.together():
            plugin, geometry = load_model(model, settings)
            plugin, _ = with_inputs(plugin, geometry, None)
            dimension = geometry.dimension or plugin.dimension
            domain = geometry.trial_mesh(np.eye(dimension + 1, dimension))
            points = _random_points(domain, generator)
            if not (geometry.mesh or geometry.cell_size):
                geometry = replace(geometry, cell_size=extent_of(domain.points) / _CELLS[dimension])
            discretised, values = discretise_without_data(plugin, geometry, points, settings)
        outputs = discretised.output_names or list(observed_outputs(plugin, geometry, dimension).names[:1])
        process = discretised.process(_sites(discretised, points, outputs, generator))
        parameters = {
            name: parameter for name, parameter in declared(plugin, Parameter).items() if name != "noise"
        }
        with team.together():
            return list(verify(process, values, parameters, settings.seed))


def _random_points(mesh: Mesh, generator: np.random.Generator) -> Array:
    """Returns random points, each well within a random cell of the mesh."""
    corners = mesh.corners[generator.integers(len(mesh.cells), size=_SITES)]
    return np.einsum("pc,pcd->pd", generator.dirichlet(np.full(corners.shape[1], 4), _SITES), corners)


def _sites(
    discretised: DiscretisedModel, points: Array, outputs: list[str], generator: np.random.Generator
) -> Sites:
    """Returns a site for every output at each point that the mesh covers.

    For a model in time, each site has a random time within four time steps of the start.
    """
    points = np.repeat(points[discretised.covers(points)], len(outputs), axis=0)
    times = discretised.times_after(generator.uniform(0, 4, len(points)))
    return Sites(points, np.resize(outputs, len(points)), times, np.arange(len(points)) + 1)
