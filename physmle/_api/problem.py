"""A model together with measurements: all that is needed to evaluate a likelihood."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from physmle._api.meshing import Discretised, Geometry, Planner, geometry_of, observed_outputs, option_values
from physmle._api.parameters import Parameters, settle
from physmle._api.settings import Settings
from physmle._arrays import Array
from physmle._covariance.observed import ProductCount
from physmle._covariance.operator import Process, Sites, Values
from physmle._engines import choice
from physmle._engines.costs import Workload
from physmle._errors import InputError, NumericalError, listing
from physmle._io import extraction
from physmle._io.data import Data, listed
from physmle._io.measurements import Measurements
from physmle._io.table import plain
from physmle._mesh.plan import MeshPlan, extent_of
from physmle._model import registry
from physmle._model.base import Model, Plugin, configuration, declared
from physmle._model.declarations import Parameter, Scales
from physmle._parallel import world
from physmle._stats import variogram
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


@dataclass(frozen=True)
class Start:
    """A new problem, with what is needed only to fit it.

    Attributes:
        problem: On the meshes for the starting values.
        parameters: Those values, and the free axes.
        planner: Gives meshes for other values; None for a black box.
        spreads: The data's spread, for each noise parameter in use. It is zero if they do not vary.
        notes: Warnings so far.
        inputs: The files that were read.
        reason: For the choice of engine.
    """

    problem: Problem
    parameters: Parameters
    planner: Planner | None
    spreads: dict[str, float]
    notes: list[str]
    inputs: list[Path]
    reason: str


def noise_name(model: Plugin, output: str) -> str:
    return f"noise_{output}" if f"noise_{output}" in declared(model, Parameter) else "noise"


def loaded(model: registry.ModelLike, settings: Settings) -> tuple[Plugin, Geometry]:
    plugin = registry.load(model)
    plugin = plugin._with(
        configuration(plugin, settings.options, [*settings.set, *settings.fix, *listed(settings.free)])
    )
    return plugin, geometry_of(plugin, settings)


def input_files(model: Plugin, data: Data | None, settings: Settings) -> list[Path]:
    given: list[Any] = [
        data and data._path,
        registry.source_file(model),
        settings.mesh,
        settings.field_mesh,
        settings.outline,
    ]
    return [Path(each).resolve() for each in given if isinstance(each, str | Path)]


def prepare(model: registry.ModelLike, data: Data, settings: Settings) -> Start:
    """Checks all input, and makes every choice that the user left open. Collective."""
    team = world()
    with team.together():
        plugin, geometry = loaded(model, settings)
        coords = extraction.coordinate_names(data, geometry.dimension(plugin))
        observed = observed_outputs(plugin, geometry, len(coords))
        measurements = extraction.measurements(data, coords, observed)
        method = Method(
            settings.mean or "constant",
            settings.transform,
            settings.reml,
            "",
            settings.tol,
            settings.seed,
            settings.petsc,
            rank=settings.rank,
            fisher=settings.fisher,
        )
        problem = Problem(
            Discretised(plugin, None), measurements, _match(measurements.schema.values, observed), method
        )
        geometry, focus = geometry.in_plane(measurements.schema.frame), np.unique(measurements.points, axis=0)
        scales, spreads = _scales(problem, geometry.spacing(focus))
        plugin = plugin._with(option_values(plugin, scales[""]))
        unused = {"noise", *(noise_name(plugin, output) for output in observed)} - set(spreads)
        silent = list(spreads) if measurements.known_noise is not None else []
        parameters = settle(plugin, settings, lambda name: scales.get(name, scales[""]), unused, silent)
        planner = Planner(plugin, geometry, focus) if isinstance(plugin, Model) else None
        discretised = Discretised(plugin, planner.plan(parameters.values) if planner else None)
    notes = [*measurements.notes, *(planner.notes if planner else [])]
    if planner and measurements.times is not None and not discretised.graph.uses_time:
        notes.append(
            "the model does not depend on time, so --time is ignored; --replicate makes times independent"
        )
        measurements = replace(
            measurements, times=None, schema=replace(measurements.schema, time=None, epoch=None)
        )
    problem = replace(problem, discretised=discretised, measurements=measurements)
    free, observations = [axis.name for axis in parameters.axes], problem.observations
    has_noise = all(name in free or parameters.values[name] > 0 for name in spreads) or bool(
        observations.known_variance.all()
    )
    work = problem.workload(parameters.values, free, has_noise)
    chosen = choice.choose(settings.engine, work, team, settings.ranks_per_solve, settings.memory_limit)
    team.ranks_per_solve = chosen.ranks_per_solve
    if settings.progress and team.rank == 0:
        print(f"engine: {chosen.engine} ({chosen.reason})", file=sys.stderr, flush=True)
    problem = replace(
        problem, method=replace(method, engine=chosen.engine, ranks_per_solve=chosen.ranks_per_solve)
    )
    vars(problem)["observations"] = observations
    if settings.mean is None and _has_own_mean(problem, parameters):
        process = problem.process
        problem = replace(problem, method=replace(problem.method, mean="none"))
        vars(problem).update(process=process, observations=observations)
    return Start(
        problem,
        parameters,
        planner,
        spreads,
        notes + problem.regression.notes,
        input_files(plugin, data, settings),
        chosen.reason,
    )


def _has_own_mean(problem: Problem, parameters: Parameters) -> bool:
    process = problem.process
    with world().together():
        try:
            signal = process.at(parameters.values)
        except NumericalError as error:
            raise NumericalError(f"the model cannot be solved at the starting values: {error}") from None
        return bool(
            signal.mean.any() or any(signal.mean_derivative(axis.name).any() for axis in parameters.axes)
        )


def _match(columns: list[str], observed: list[str]) -> list[str]:
    """The output of each column: by name if all are named so, else by position."""
    by_name = {plain(output): output for output in observed}
    if all(plain(column) in by_name for column in columns):
        return [by_name[plain(column)] for column in columns]
    if len(columns) != len(observed):
        raise InputError(
            f"the model observes {listing(observed)}, but the values are {listing(columns)}; give "
            "one column for each"
        )
    return observed


def _transformed(data: Measurements, transform: str) -> Array:
    if transform == "none":
        return data.values.copy()
    if (bad := (data.values <= 0 if transform == "log" else data.values < 0).any(axis=1)).any():
        need = "positive" if transform == "log" else "zero or more"
        raise InputError(
            f"row {listing(data.rows[bad])}: --transform {transform} needs values that are {need}"
        )
    return getattr(np, transform)(data.values)


def _scales(problem: Problem, spacing: float) -> tuple[dict[str, Scales], dict[str, float]]:
    """Scales for each noise parameter, and under "" for all others; and the spreads by noise parameter."""
    observations, design = problem.observations, problem.design
    residuals = observations.values - design @ np.linalg.lstsq(design, observations.values)[0]
    spreads, standard = {}, np.zeros(len(residuals))
    for name in np.unique(observations.noise_names).tolist():
        own = observations.noise_names == name
        spread = float(np.sqrt(np.mean(residuals[own] ** 2)))
        spreads[name] = spread if spread > 1e-12 * np.abs(observations.values[own]).max() else 0.0
        standard[own] = residuals[own] / (spreads[name] or 1)
    sites, extent = observations.sites, extent_of(observations.sites.points)
    kinds = [
        observations.replicates,
        np.unique(sites.outputs, return_inverse=True)[1],
        *([] if sites.times is None else [sites.times]),
    ]
    series = np.unique(np.column_stack(kinds), axis=0, return_inverse=True)[1].ravel()
    length, noise = variogram.guess((sites.points - sites.points.min(axis=0)) / extent, series, standard)
    sizes = {"": spreads[str(observations.noise_names[0])], **spreads}
    return {
        name: Scales(size or 1.0, noise * (size or 1.0), length * extent, extent, spacing)
        for name, size in sizes.items()
    }, spreads
