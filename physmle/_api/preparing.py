"""Checks all input, and makes every choice that the user left open."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from physmle._api.discretised import Discretised, observed_outputs, option_values
from physmle._api.geometry import Geometry, geometry_of
from physmle._api.parameters import Parameters, settle
from physmle._api.planner import Planner
from physmle._api.problem import Method, Problem, noise_name
from physmle._api.settings import Settings
from physmle._engines import choice
from physmle._errors import InputError, NumericalError, listing
from physmle._io import extraction
from physmle._io.data import Data, listed
from physmle._io.table import plain
from physmle._mesh.plan import extent_of
from physmle._model import registry
from physmle._model.base import Model, Plugin, configuration
from physmle._model.declarations import Scales
from physmle._parallel import world
from physmle._stats import variogram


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
    """Collective."""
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
