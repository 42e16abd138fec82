"""A model together with observations: all that is needed to evaluate a likelihood."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from physmle._covariance.discretised import DiscretisedModel, Solving
from physmle._covariance.observed import ProductCount
from physmle._covariance.operator import Process, Values
from physmle._engines.costs import Workload
from physmle._inference.laplace import LaplaceLikelihood
from physmle._inference.likelihood import LogLikelihood
from physmle._inference.method import Method
from physmle._mesh.plan import MeshPlan
from physmle._mesh.points import extent_of
from physmle._observations.footprints import Footprints, Resolution
from physmle._observations.model import ObservationModel
from physmle._observations.sites import Sites
from physmle._parallel import current_team

# A line is cut into so many pieces in each cell; for a black box, across the whole of the data.
_PIECES_IN_CELL = 4
_PIECES_ACROSS = 60


class Problem:
    """Its parts are built when they are first needed, which is collective.

    Attributes:
        discretised: The model on its meshes.
        observations: The data.
        method: How to fit.
        count: Tallies the products with K, together with all problems that are derived from this one.
    """

    def __init__(
        self,
        discretised: DiscretisedModel,
        observations: ObservationModel,
        method: Method,
        count: ProductCount | None = None,
        process: Process | None = None,
    ) -> None:
        self.discretised = discretised
        self.observations = observations
        if observations.footprints and (observations.resolution is None or process is None):
            own = quadrature_for(discretised, observations.sites, observations.footprints)
            self.observations = replace(observations, resolution=own)
        self.method = method
        self.count = count or ProductCount()
        self._process = process

    @property
    def process(self) -> Process:
        if self._process is None:
            self._process = self.discretised.process(self.observations.model_sites)
        return self._process

    @cached_property
    def likelihood(self) -> LogLikelihood:
        kind = LaplaceLikelihood if self.observations.responses else LogLikelihood
        return kind(self.process, self.observations, self.method, current_team(), self.count)

    @property
    def extent(self) -> float:
        """The width of the PDE's domain if there is one, or else of the sites."""
        plan = self.discretised.plan
        mesh = self.discretised.mesh
        if mesh and plan and plan.has_pde:
            return extent_of(mesh.support)
        return extent_of(self.observations.measurements.covered_points)

    @property
    def loglik_offset(self) -> float:
        """Turns a restricted likelihood into that of the user's own columns, as other programs report it."""
        if not self.method.reml:
            return 0.0
        return float(np.linalg.slogdet(self.observations.regression.to_user)[1])

    def workload(self, values: Values, free: Sequence[str] = ()) -> Workload:
        """What the cost of an evaluation depends on."""
        observations = self.observations
        noise = observations.noise
        sizes = [len(group.members) for group in observations.groups]
        work = workload(self.discretised, observations.model_sites, sizes, values, free)
        has_noise = noise.known_variance.all() or all(
            name in free or values[name] > 0 for name in noise.names
        )
        has_noise = has_noise or observations.responses is not None
        has_periods = observations.footprints is not None and observations.footprints.has_periods
        is_shifted = self.method.linearise == "mode"
        solving = self.discretised.solving
        has_sparse_form = has_noise and solving.ranks_per_solve == 1 and not solving.is_checkpointed
        return replace(
            work,
            solving=solving,
            latent_unknowns=work.latent_unknowns if has_sparse_form else 0,
            kalman_state_size=0 if has_periods or is_shifted else work.kalman_state_size,
            can_be_distributed=work.can_be_distributed and not is_shifted,
            has_factor_per_step=work.has_factor_per_step or (is_shifted and work.field_steps > 1),
            rank=self.method.rank,
            exact_information=self.method.fisher == "exact",
        )

    def with_method(self, **changes: Any) -> "Problem":
        """The same model and data, with some attributes of the method changed."""
        method = replace(self.method, **changes)
        if method == self.method:
            return self
        observations = self.observations
        if method.mean != observations.mean:
            observations = observations.with_mean(method.mean)
        return Problem(self.discretised, observations, method, self.count, self._process)

    def with_engine(self, engine: str) -> "Problem":
        return self.with_method(engine=engine)

    def with_meshes(self, plan: MeshPlan) -> "Problem":
        if plan is self.discretised.plan:
            return self
        return Problem(self.discretised.with_meshes(plan), self.observations, self.method, self.count)

    def with_observations(self, observations: ObservationModel) -> "Problem":
        return Problem(self.discretised, observations, self.method, self.count)

    def with_solving(self, solving: Solving) -> "Problem":
        """The current team must have groups of that size whenever the result is used."""
        if solving == self.discretised.solving:
            return self
        solver = "iterative" if solving.is_iterative else "auto"
        method = replace(self.method, ranks_per_solve=solving.ranks_per_solve, solver=solver)
        return Problem(self.discretised.with_solving(solving), self.observations, method, self.count)


def quadrature_for(discretised: DiscretisedModel, sites: Sites, footprints: Footprints) -> Resolution:
    """It follows the meshes, so that its error falls with theirs and counts in `mesh_error`."""
    plan = discretised.plan
    if plan is None:
        spacing = extent_of(np.vstack([sites.points, footprints.vertices])) / _PIECES_ACROSS
    else:
        spacing = plan.cell_size / _PIECES_IN_CELL / (2 if plan.halved else 1)
    if sites.times is None or not footprints.has_periods:
        return Resolution(spacing)
    return Resolution(spacing, discretised.steps_between(sites.times.min(), np.nanmax(footprints.until)))


def workload(
    discretised: DiscretisedModel,
    sites: Sites,
    sizes: Sequence[int],
    values: Values,
    free: Sequence[str] = (),
) -> Workload:
    """The work of factoring covariances of these sizes, among these sites."""
    is_spherical = bool(discretised.plan and discretised.plan.spherical)
    dimension = sites.positions().shape[1] - is_spherical
    return Workload(tuple(sizes), len(free), dimension, **asdict(discretised.size(sites, values, free)))
