"""`simulate`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from physmle._api.discretised import Discretised, observed_outputs, option_values
from physmle._api.geometry import Geometry
from physmle._api.parameters import settle
from physmle._api.planner import Planner
from physmle._api.prediction import Layout, Prediction
from physmle._api.preparing import input_files, loaded
from physmle._api.problem import noise_name
from physmle._api.settings import MODELLING, Settings, opened, settings_from
from physmle._api.working import working
from physmle._arrays import Array
from physmle._covariance.observed import Covariance, ProductCount
from physmle._covariance.operator import Sites
from physmle._engines import choice
from physmle._engines.interface import RootFactor
from physmle._errors import InputError, listing
from physmle._io import extraction
from physmle._io.data import Names, listed
from physmle._mesh.plan import extent_of
from physmle._model.base import Model, Plugin
from physmle._model.declarations import Scales
from physmle._model.registry import ModelLike
from physmle._parallel import world

_KEYWORDS = (
    *MODELLING,
    "mean",
    "engine",
    "tol",
    "coords",
    "select",
    "time",
    "replicate",
    "missing",
    "planar",
    "decimal",
    "date_format",
)


def simulate(model: ModelLike, points: Any, *, values: Names = None, **keywords: Any) -> Prediction:
    """Draws measurements, noise included. A nonlinear model goes through its real solver. Collective.

    Args:
        model: As for `fit`.
        points: Anything that `read` takes.
        values: Names for the new columns; by default, those of the model's outputs.
        keywords: Those of `fit` that describe the model, its meshes and the points, and `seed`.
            `set` gives the parameters. Defaults that come from data assume a spread of 1, a noise
            of 0.2, and a length of a tenth of the points' extent. A regression's coefficients are
            zero. `engine` and `tol` matter only to a black box.
    """
    settings, team = settings_from(keywords, _KEYWORDS), world()
    data = opened(points, keywords)
    with working(settings.petsc):
        with team.together():
            plugin, geometry = loaded(model, settings)
            coords = extraction.coordinate_names(data, geometry.dimension(plugin), with_values=False)
            outputs = observed_outputs(plugin, geometry, len(coords))
            names = listed(values) or outputs
            if len(names) != len(outputs) or set(names) & set(coords):
                raise InputError(f"--values must name one new column for each of {listing(outputs)}")
            places = extraction.measurements(data, coords, [])
            frame = replace(
                places.schema.frame, turned=places.schema.frame.geographic and outputs == ["u", "v"]
            )
            discretised, parameters = without_data(plugin, geometry.in_plane(frame), places.points, settings)
        drawn, numbers = np.empty((len(places.rows), len(outputs))), places.replicate_numbers()[1]
        rows = np.repeat(np.arange(len(drawn)), len(outputs))
        times = None if places.times is None else places.times[rows]
        sites = Sites(places.points[rows], np.tile(outputs, len(drawn)), times, places.rows[rows])
        noise = np.tile([parameters[noise_name(plugin, output)] for output in outputs], len(drawn))
        drawn[:] = _draw(discretised, parameters, sites, noise, numbers[rows], settings).reshape(drawn.shape)
        if frame.turned:
            drawn = (drawn[:, None] @ frame.turns(places.points))[:, 0]
    table = data._source.table(
        [name for name in [*coords, places.schema.time, places.schema.replicate] if name], []
    )
    layout = Layout(places, table, {}, inputs=input_files(plugin, data, settings))
    return Prediction(dict(zip(names, drawn.T, strict=True)), layout, warnings=places.notes)


def without_data(
    model: Plugin, geometry: Geometry, points: Array, settings: Settings
) -> tuple[Discretised, dict[str, float]]:
    """The model on its meshes and its parameter values, where there are points but no measurements."""
    focus, extent = np.unique(points, axis=0), extent_of(points)
    scales = Scales(1.0, 0.2, extent / 10, extent, geometry.spacing(focus))
    model = model._with(option_values(model, scales))
    values = settle(model, settings, lambda name: scales).values
    return Discretised(
        model, Planner(model, geometry, focus).plan(values) if isinstance(model, Model) else None
    ), values


def _draw(
    discretised: Discretised,
    values: Mapping[str, float],
    sites: Sites,
    noise: Array,
    replicates: Array,
    settings: Settings,
) -> Array:
    team, drawn, seed = world(), np.empty(len(sites)), settings.seed
    process = discretised.process(sites)
    with team.together():
        signal: Any = process.at(values)
    for number in np.unique(replicates).tolist():
        own, generator = np.flatnonzero(replicates == number), np.random.default_rng([seed, 6, number])
        if discretised.plan is not None:
            with team.together():
                drawn[own] = signal.respond(signal.draw_fields([generator]), 0)[own] + noise[
                    own
                ] * generator.standard_normal(len(own))
        else:  # a black box has no square root of its own, so an engine supplies one
            chosen = choice.choose(settings.engine, discretised.workload([len(own)], sites, values), team)
            engine = choice.create(chosen.engine, sites[own].positions(), team, seed)
            factor = engine.factor(Covariance(signal, noise[own] ** 2, {}, own, ProductCount()), settings.tol)
            assert isinstance(factor, RootFactor)
            drawn[own] = signal.mean[own] + factor.correlate(generator.standard_normal((len(own), 1)))[:, 0]
    return drawn
