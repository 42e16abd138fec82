"""A model together with measurements: all that is needed to evaluate a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from physmle._api.discretised import Discretised
from physmle._arrays import Array
from physmle._covariance.observed import ProductCount
from physmle._covariance.operator import Process, Sites, Values
from physmle._engines.costs import Workload
from physmle._errors import InputError, listing
from physmle._io.measurements import Measurements
from physmle._mesh.plan import MeshPlan
from physmle._model.base import Plugin, declared
from physmle._model.declarations import Parameter
from physmle._parallel import world
from physmle._stats.likelihood import Likelihood
from physmle._stats.observations import Observations
from physmle._stats.regression import Regression


@dataclass(frozen=True)
class Method:
    """The statistical choices, all settled."""

    mean: str
    transform: str
    reml: bool
    engine: str
    tol: float
    seed: int
    petsc: str | Mapping[str, Any] = ""
    ranks_per_solve: int = 1
    rank: int | None = None
    fisher: str = "probes"

    @property
    def is_surrogate(self) -> bool:
        """Whether another matrix stands in for K, whatever its error."""
        return self.engine == "spiked" or self.rank is not None


@dataclass(frozen=True, eq=False)
class Problem:
    """A saved fit holds these fields, and all else follows from them.

    Attributes:
        discretised: The model on its meshes.
        measurements: The data.
        outputs: The model's output for each of their value columns.
        method: How to fit.
        count: Tallies products over all meshes tried.
    """

    discretised: Discretised
    measurements: Measurements
    outputs: list[str]
    method: Method
    count: ProductCount = field(default_factory=ProductCount)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """The row and the column of each scalar observation in `measurements.values`."""
        rows, columns = np.nonzero(~np.isnan(self.measurements.values))
        return rows, columns

    @cached_property
    def observations(self) -> Observations:
        data, (rows, columns) = self.measurements, self.cells
        points, values = data.points, _transformed(data, self.method.transform)
        if data.schema.frame.turned:
            if sorted(self.outputs) != ["u", "v"]:
                raise InputError(
                    "both wind components are needed to turn them to the map's axes; or add --planar"
                )
            pair = [self.outputs.index(name) for name in "uv"]
            values[:, pair] = (data.schema.frame.turns(points) @ values[:, pair, None])[..., 0]
        sites = Sites(
            points[rows],
            np.array(self.outputs)[columns],
            None if data.times is None else data.times[rows],
            data.rows[rows],
        )
        known = np.zeros(len(rows)) if data.known_noise is None else data.known_noise[rows, columns] ** 2
        noises = np.array([noise_name(self.discretised.model, output) for output in self.outputs])
        return Observations(
            sites, values[rows, columns], data.replicate_numbers()[1][rows], known, noises[columns]
        )

    @cached_property
    def regression(self) -> Regression:
        schema, sites = self.measurements.schema, self.observations.sites
        coords = schema.frame.axis_names(schema.coords)
        covariates = self.measurements.covariates[self.cells[0]]
        columns = dict(zip(self.outputs, schema.values, strict=True))
        return Regression(
            self.method.mean,
            coords,
            schema.covariate_columns,
            columns,
            sites.points,
            covariates,
            sites.outputs,
        )

    @cached_property
    def design(self) -> Array:
        sites = self.observations.sites
        return self.regression.design(
            sites.points, self.measurements.covariates[self.cells[0]], sites.outputs
        )

    @cached_property
    def process(self) -> Process:
        return self.discretised.process(self.observations.distinct)

    @cached_property
    def likelihood(self) -> Likelihood:
        method = self.method
        return Likelihood(
            self.process,
            self.observations,
            self.design,
            reml=method.reml,
            engine=method.engine,
            team=world(),
            seed=method.seed,
            count=self.count,
            rank=method.rank,
            fisher=method.fisher,
        )

    def workload(self, values: Values, free: Sequence[str] = (), has_noise: bool = True) -> Workload:
        sizes = [len(group.members) for group in self.observations.groups]
        work = self.discretised.workload(sizes, self.observations.sites, values, free, has_noise)
        return replace(work, rank=self.method.rank, exact_information=self.method.fisher == "exact")

    def by(self, engine: str) -> "Problem":
        """The same problem for another engine, with no fixed rank."""
        return replace(self, method=replace(self.method, engine=engine, rank=None))

    def on(self, plan: MeshPlan | None) -> "Problem":
        """The same problem on other meshes."""
        return self if plan is self.discretised.plan else replace(self, discretised=self.discretised.on(plan))


def noise_name(model: Plugin, output: str) -> str:
    return f"noise_{output}" if f"noise_{output}" in declared(model, Parameter) else "noise"


def _transformed(data: Measurements, transform: str) -> Array:
    if transform == "none":
        return data.values.copy()
    if (bad := (data.values <= 0 if transform == "log" else data.values < 0).any(axis=1)).any():
        need = "positive" if transform == "log" else "zero or more"
        raise InputError(
            f"row {listing(data.rows[bad])}: --transform {transform} needs values that are {need}"
        )
    return getattr(np, transform)(data.values)
