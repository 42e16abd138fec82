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
from physmle._inference.likelihood.gaussian import LogLikelihood
from physmle._inference.likelihood.laplace.mode import LaplaceLikelihood
from physmle._inference.method import Method
from physmle._inference.observing import observations_of
from physmle._mesh.plan import MeshPlan
from physmle._mesh.points import extent_of
from physmle._messages.errors import argument
from physmle._numerics.arrays import Array
from physmle._observations.footprints import Footprints, Resolution
from physmle._observations.measurements import Measurements
from physmle._observations.model import ObservationModel
from physmle._observations.sites import Sites
from physmle._runtime.team import current_team


class Problem:
    """A discretised model, its observations and the fitting method.

    Its process and its likelihood are built when they are first needed, which is collective.

    Attributes:
        discretised: The model on its meshes.
        observations: The data.
        method: How to fit.
        count: The tally of products with the covariance K, shared with all problems derived from this one.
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
            resolution = quadrature_for(discretised, observations.sites, observations.footprints)
            self.observations = replace(observations, resolution=resolution)
        self.method = method
        self.count = count or ProductCount()
        self._process = process

    @property
    def process(self) -> Process:
        """The Gaussian process at the observations' sites: a mean and a covariance for any parameters."""
        if self._process is None:
            self._process = self.discretised.process(self.observations.model_sites)
        return self._process

    @property
    def is_gaussian(self) -> bool:
        """Whether the likelihood is exactly Gaussian, and so needs no Laplace approximation."""
        return self.observations.responses is None

    @property
    def measured_values(self) -> Array:
        """The observations after any transform; for a censored one, its limit."""
        return (self.observations.responses or self.observations).values

    @cached_property
    def likelihood(self) -> LogLikelihood:
        """The Gaussian likelihood if the data are Gaussian, and else the Laplace approximation."""
        kind = LogLikelihood if self.is_gaussian else LaplaceLikelihood
        return kind(self.process, self.observations, self.method, current_team(), self.count)

    @property
    def extent(self) -> float:
        """The longest side of the box round the PDE's domain if there is one, or else round the sites."""
        domain = self.discretised.pde_domain
        return extent_of(self.observations.measurements.covered_points if domain is None else domain)

    @property
    def loglik_offset(self) -> float:
        """The constant to add to a restricted log-likelihood before it is reported; zero without REML.

        It is log det of the map from the scaled design's coefficients to those of the user's columns. With
        it, the value matches that of other programs.
        """
        if not self.method.reml:
            return 0.0
        return float(np.linalg.slogdet(self.observations.regression.to_user)[1])

    def workload(self, values: Values, free: Sequence[str] = ()) -> Workload:
        """Returns the sizes from which an engine is chosen, with the reasons that rule engines out.

        They are for one evaluation of the likelihood at `values`, with derivatives in the `free` parameters.
        """
        observations = self.observations
        sizes = [len(group.members) for group in observations.groups]
        work = replace(
            workload(self.discretised, observations.model_sites, sizes, values, free),
            solving=self.discretised.solving,
            rank=self.method.rank,
            exact_information=self.method.fisher == "exact",
        )
        if not self._has_noise(values, free):
            work = replace(work, why_not_sparse=work.why_not_sparse or "it needs a noise above zero")
        if observations.footprints is not None and observations.footprints.has_periods:
            reason = f"it takes no measurements over periods ({argument('until')})"
            work = replace(work, why_not_state_space=reason)
        if self.method.linearise == "mode":
            mode = argument("linearise", "mode")
            work = replace(
                work,
                why_not_state_space=f"it needs one linearisation for all steps, which {mode} rules out",
                why_not_distributed=f"{mode} holds the fields whole on each rank",
                has_factor_per_step=work.has_factor_per_step or work.field_steps > 1,
            )
        return work

    def _has_noise(self, values: Values, free: Sequence[str]) -> bool:
        """Returns whether every observation has a noise above zero. A free noise counts as above zero.

        It is always true under a Laplace approximation, whose Gaussian pseudo-data have a positive variance.
        """
        noise = self.observations.noise
        if not self.is_gaussian or noise.known_variance.all():
            return True
        return all(name in free or values[name] > 0 for name in noise.names)

    def is_discretised_like(self, other: "Problem") -> bool:
        """Returns whether two variants of one problem have the same meshes, solves and method."""
        ours = self.discretised
        theirs = other.discretised
        return ours.plan is theirs.plan and ours.solving == theirs.solving and self.method == other.method

    def with_method(self, **changes: Any) -> "Problem":
        """Returns the same model and data, with some attributes of the method changed."""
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
        return self.with_model(self.discretised.with_meshes(plan))

    def with_model(self, discretised: DiscretisedModel) -> "Problem":
        if discretised is self.discretised:
            return self
        return Problem(discretised, self.observations, self.method, self.count)

    def with_measurements(self, measurements: Measurements) -> "Problem":
        """Returns the same model and method, for other rows of the same columns."""
        model = self.discretised.model
        observations = observations_of(model, measurements, self.observations.outputs, self.method)
        return Problem(self.discretised, observations, self.method, self.count)

    def with_solving(self, solving: Solving) -> "Problem":
        """Returns the problem with another linear solver, or another number of ranks for each solve.

        The current team must have solver groups of that size whenever the result is used.
        """
        if solving == self.discretised.solving:
            return self
        solver = "iterative" if solving.is_iterative else "auto"
        method = replace(self.method, ranks_per_solve=solving.ranks_per_solve, solver=solver)
        return Problem(self.discretised.with_solving(solving), self.observations, method, self.count)


def quadrature_for(discretised: DiscretisedModel, sites: Sites, footprints: Footprints) -> Resolution:
    """Returns the spacing of the quadrature points over lines and areas, and the time steps for periods."""
    spacing = discretised.quadrature_spacing(np.vstack([sites.points, footprints.vertices]))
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
    """Returns what an engine's cost depends on, for a model at some sites.

    `sizes` has the number of observations in each covariance to factor, and `free` names the parameters whose
    derivatives are needed.
    """
    dimension = sites.positions().shape[1] - discretised.is_spherical
    return Workload(tuple(sizes), len(free), dimension, **asdict(discretised.size(sites, values, free)))
