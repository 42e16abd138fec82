"""Loads a model and puts it on meshes. FEniCSx is imported only here and only if needed."""

import contextlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from physmle._covariance.black_box import BlackBoxModel
from physmle._covariance.discretised import DiscretisedModel, MeshChooser
from physmle._inference.optimise.starting_values import typical_interval
from physmle._io.data import Data
from physmle._io.geo.raster import file_term
from physmle._mesh.geometry import Geometry, given_geometry
from physmle._mesh.plan import MeshPlan
from physmle._mesh.points import extent_of
from physmle._mesh.resolution import site_spacing
from physmle._messages.errors import InputError
from physmle._model import registry
from physmle._model.base import (
    BlackBox,
    Model,
    Plugin,
    column_names,
    configuration,
    declared,
    with_default_options,
)
from physmle._model.declarations import Column, Input, Option, Scales, file_and_variables
from physmle._model.parameter_values import settle_parameters
from physmle._model.vectors import components, vectors_among
from physmle._numerics.arrays import Array
from physmle._observations.known_inputs import read_input
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading import extraction
from physmle._observations.reading.coordinates import coordinate_names, without_constant_axes
from physmle._observations.reading.places import in_system_of, read_outline
from physmle._workflow.settings import Settings


def load_model(
    model: registry.ModelLike, settings: Settings, data: Data | None = None
) -> tuple[Plugin, Geometry]:
    """The plugin with the user's options, and what is given of its meshes."""
    plugin = registry.load(model)
    request = settings.parameters
    named = [*request.set, *request.fix, *request.free]
    plugin = plugin._with_attributes(configuration(plugin, settings.options, named))
    if not isinstance(plugin, Model):
        if any(
            item is not None
            for item in (settings.mesh, settings.field_mesh, settings.outline, settings.cell_size)
        ):
            raise InputError("a black-box model takes no mesh, outline or cell size")
        if any(isinstance(option, Column | Input) for option in declared(plugin, Option).values()):
            raise InputError("a black-box model has no Column and no Input; those are for a Model in UFL")
        return plugin, Geometry()
    has_users_domain = settings.mesh is not None or settings.outline is not None
    geometry = given_geometry(
        mesh=settings.mesh,
        field_mesh=settings.field_mesh,
        outline=None if settings.outline is None else _outline(settings, data).coordinates,
        cell_size=settings.cell_size,
        domain=None if has_users_domain else registry.declared_domain(plugin),
    )
    return plugin, geometry


def in_plane(geometry: Geometry, schema: Schema, settings: Settings, data: Data) -> Geometry:
    """The geometry in the model's plane, once it is known what the data's coordinates mean."""
    if settings.outline is not None:
        ring = _outline(settings, data)
        geometry = replace(geometry, region=in_system_of(ring.coordinates, ring.schema, schema))
    return geometry.in_plane(schema.frame)


def with_inputs(model: Plugin, geometry: Geometry, rows: Measurements | None) -> tuple[Plugin, list[str]]:
    """The model with the files of its `Input`s read, in the plane and the times of some rows.

    It also gives the warnings about them.
    """
    files = _files_of_inputs(model)
    if not files:
        return model, []
    dimension = rows.coordinates.shape[1] if rows else geometry.dimension or model.dimension
    domain = geometry.mesh.support if geometry.mesh else geometry.region
    points = np.zeros((0, dimension))
    if rows:
        points = np.vstack([rows.covered_points, points if domain is None else domain])
    inputs = {}
    notes = []
    for name, (path, words) in files.items():
        inputs[name], own_notes = read_input(name, path, words, rows, points, dimension)
        notes += own_notes
    return model._with_attributes({"_inputs": inputs}), notes


def _files_of_inputs(model: Plugin) -> dict[str, tuple[Path, list[str]]]:
    """Each is in the working folder, or else beside the plugin."""
    files = {}
    for name in declared(model, Input):
        if named := file_and_variables(getattr(model, name)):
            path = Path(named[0])
            source = registry.source_file(model)
            is_beside = source is not None and not path.exists() and (source.parent / path).exists()
            files[name] = (source.parent / path if source and is_beside else path), named[1]
    return files


def coordinates_for(data: Data, model: Plugin, geometry: Geometry, with_values: bool = True) -> list[str]:
    names = coordinate_names(data, geometry.dimension or model.dimension, with_values)
    return without_constant_axes(data._source, names, geometry.dimension)


def _outline(settings: Settings, data: Data | None) -> Measurements:
    return read_outline(settings.outline, data._roles.coords if data else [])


def observed_outputs(model: Plugin, geometry: Geometry, dimension: int) -> extraction.Observed:
    """The outputs that data measure. The model is run once to list them, or the components of its vectors."""
    names = [model.observed] if isinstance(model.observed, str) else list(model.observed)
    if not isinstance(model, Model):
        names = names or ["value"]
    elif not names:
        names = _output_names(model, geometry, dimension)
    elif not registry.is_built_in(model):
        # It may need the real data's scales, and is then run again with those.
        with contextlib.suppress(InputError):
            known = _output_names(model, geometry, dimension)
            names = [part for name in names for part in components(name, known)]
    return extraction.Observed(names, vectors_among(model, names), column_names(model))


def _output_names(model: Model, geometry: Geometry, dimension: int) -> list[str]:
    from physmle._fem.tracing.tracing import try_out

    trial = with_default_options(model, Scales(spread=1.0, noise=0.1, length=0.2, extent=1.0, spacing=0.1))
    return list(try_out(trial, geometry.trial_mesh(np.eye(dimension + 1, dimension)), geometry.mesh).outputs)


def mesh_chooser(model: Plugin, geometry: Geometry, sites: Array) -> MeshChooser | None:
    """For some distinct sites; None for a black box."""
    if not isinstance(model, Model):
        return None
    from physmle._fem.discretisation import FiniteElementMeshChooser

    return FiniteElementMeshChooser(model, geometry, sites)


def discretise(model: Plugin, plan: MeshPlan | None) -> DiscretisedModel:
    if isinstance(model, BlackBox):
        return BlackBoxModel(model)
    from physmle._fem.discretisation import FiniteElementModel

    assert isinstance(model, Model) and plan is not None
    return FiniteElementModel(model, plan)


def discretise_without_data(
    model: Plugin,
    geometry: Geometry,
    points: Array,
    settings: Settings,
    times: Array | None = None,
    held_at_zero: Collection[str] = (),
) -> tuple[DiscretisedModel, dict[str, float]]:
    """The model on its meshes and its parameter values, where there are points but no measurements."""
    sites = np.unique(points, axis=0)
    extent = extent_of(points)
    spacing = site_spacing(geometry, sites)
    scales = Scales(1.0, 0.2, extent / 10, extent, spacing, typical_interval(times))
    model = with_default_options(model, scales)
    values = settle_parameters(model, settings.parameters, lambda _: scales, (), held_at_zero).values
    meshes = mesh_chooser(model, geometry, sites)
    return discretise(model, meshes.plan(values) if meshes else None), values


def input_files(model: Plugin, data: Data, settings: Settings) -> list[Path]:
    """The files that a call reads, and so must not overwrite."""
    rasters = [parts[1] for term in data._roles.covariates if (parts := file_term(term))]
    sources = (
        *data._paths,
        *rasters,
        *(path for path, _ in _files_of_inputs(model).values()),
        registry.source_file(model),
        settings.mesh,
        settings.field_mesh,
        settings.outline,
    )
    return [Path(source).resolve() for source in sources if isinstance(source, str | Path)]
