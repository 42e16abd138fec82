"""Draws measurements from a model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from physmle._covariance.discretised import DiscretisedModel
from physmle._covariance.observed import Covariance, ProductCount
from physmle._covariance.operator import LinearisedSignal, Values
from physmle._engines import choice
from physmle._engines.interface import RootFactor
from physmle._engines.kinds import EngineSetup
from physmle._inference.problem import workload
from physmle._messages.progress import with_bar
from physmle._model.base import noise_parameter
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream
from physmle._observations.linked_footprints import LinkedQuadrature
from physmle._observations.operator import ObservationOperator
from physmle._observations.sites import Sites, selection
from physmle._runtime.team import current_team


def draw_measurements(
    discretised: DiscretisedModel,
    values: Values,
    sites: Sites,
    operator: ObservationOperator,
    replicates: Array,
    *,
    seed: int,
    engine: str,
    tolerance: float,
) -> Array:
    """Draws one value at each site, noise included, independently for each replicate. Collective.

    A model in UFL draws its fields and solves its full equations. A black box has no square root of
    its covariance, so `engine` supplies one, to within `tolerance`. `replicates` has each site's replicate
    number, and `operator` maps the model's outputs to the sites.
    """
    team = current_team()
    process = discretised.process(operator.sites)
    with team.together():
        signal = process.at(values)
    names, index = np.unique(sites.outputs, return_inverse=True)
    noise = np.array([values[noise_parameter(discretised.model, name)] for name in names])[index]
    drawn = np.empty(len(sites))
    for replicate in with_bar(np.unique(replicates).tolist(), "replicates"):
        rows = np.flatnonzero(replicates == replicate)
        matrix = operator.matrix[rows]
        generator = np.random.default_rng([seed, Stream.SIMULATION, replicate])
        if isinstance(signal, LinearisedSignal):
            with team.together():
                outputs = signal.nonlinear_outputs(signal.draw_fields([generator]), 0)
            drawn[rows] = matrix @ outputs + noise[rows] * generator.standard_normal(len(rows))
        else:
            chosen = choice.choose(engine, workload(discretised, sites, [len(rows)], values), team)
            covariance = Covariance(signal, noise[rows] ** 2, {}, matrix, ProductCount())
            factor = chosen.kind.create(EngineSetup(sites[rows].positions(), team, seed)).factor(
                covariance, tolerance
            )
            assert isinstance(factor, RootFactor)
            drawn[rows] = (
                matrix @ signal.mean + factor.correlate(generator.standard_normal((len(rows), 1)))[:, 0]
            )
    return drawn


def draw_over_footprints(
    draw: Callable[[Sites, ObservationOperator, Array], Array],
    operator: ObservationOperator,
    replicates: Array,
    links: Array,
) -> Array:
    """Draws the linear predictors of rows whose means are integrals of a response. Collective.

    Args:
        draw: Takes the `sites`, `operator` and `replicates` of `draw_measurements`, and draws without noise.
        operator: The rows' quadrature.
        replicates: The number of each row's replicate.
        links: The name of each row's link.
    """
    matrix = operator.matrix
    quadrature = LinkedQuadrature(np.diff(matrix.indptr), matrix.data, links)
    to_points = replace(operator, matrix=selection(matrix.indices, len(operator.sites)))
    at_points = draw(operator.sites[matrix.indices], to_points, replicates[quadrature.owners])
    return quadrature.predictors(at_points[:, None])[:, 0]
