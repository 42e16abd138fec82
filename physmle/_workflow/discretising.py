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
from physmle._io.raster import file_term
from physmle._io.table import plain
from physmle._mesh.geometry import Geometry, given_geometry
from physmle._mesh.plan import MeshPlan
from physmle._mesh.points import extent_of
from physmle._mesh.resolution import site_spacing
from physmle._messages.errors import InputError, argument, listing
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
from physmle._observations.reading.forms import at_one_place, lacks_coordinates
from physmle._observations.reading.places import in_system_of, read_outline
from physmle._workflow.settings import Settings


def load_model(
    model: registry.ModelLike, settings: Settings, data: Data | None = None
) -> tuple[Plugin, Geometry]:
    """Loads a model and sets the user's options on it.

    Returns the model, and the meshes, domain and cell size that the user or the model supplied. `data` serves
    only to name the coordinate columns of an outline.
    """
    plugin = registry.load(model)
    request = settings.parameters
    named = [*request.set, *request.fix, *request.free]
    plugin = plugin._with_attributes(configuration(plugin, settings.options, named))
    if not isinstance(plugin, Model):
        mesh_settings = (settings.mesh, settings.field_mesh, settings.outline, settings.cell_size)
        if any(setting is not None for setting in mesh_settings):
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
    """Returns the geometry in the coordinates in which the model is solved.

    Longitudes and latitudes are projected as the data's `schema` says. An outline is read again and converted
    to the data's projection and units first, since `load_model` did not know those.
    """
    if settings.outline is not None:
        ring = _outline(settings, data)
        geometry = replace(geometry, region=in_system_of(ring.coordinates, ring.schema, schema))
    return geometry.in_plane(schema.frame)


def with_inputs(model: Plugin, geometry: Geometry, rows: Measurements | None) -> tuple[Plugin, list[str]]:
    """Reads the files of a model's `Input`s, which are known coefficients such as a wind.

    They are converted to the coordinates and times of `rows`, which are the data or the places to simulate
    at. With None, the files' own are kept. Returns a model that holds the inputs, and the warnings about
    them.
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
    for name, (path, variables) in files.items():
        inputs[name], input_notes = read_input(name, path, variables, rows, points, dimension)
        notes += input_notes
    return model._with_attributes({"_inputs": inputs}), notes


def _files_of_inputs(model: Plugin) -> dict[str, tuple[Path, list[str]]]:
    """Returns the path and the variables of each `Input` that names a file, by the input's name.

    A file is sought in the working folder, and then beside the plugin's source file.
    """
    files = {}
    for name in declared(model, Input):
        if reference := file_and_variables(getattr(model, name)):
            file_name, variables = reference
            path = Path(file_name)
            source = registry.source_file(model)
            if source is not None and not path.exists() and (source.parent / path).exists():
                path = source.parent / path
            files[name] = path, variables
    return files


def coordinates_for(data: Data, model: Plugin, geometry: Geometry, with_values: bool = True) -> list[str]:
    """Returns the names of the data's coordinate columns, to suit the dimension of the domain or the model.

    `with_values` is False for a table of places that has no measured values.
    """
    names = coordinate_names(data, geometry.dimension or model.dimension, with_values)
    return without_constant_axes(data._source, names, geometry.dimension)


def located(
    data: Data, model: Plugin, geometry: Geometry, with_values: bool = True
) -> tuple[Data, list[str], extraction.Observed]:
    """Returns the data, the names of their coordinate columns, and what the model needs from them.

    Data that measure only forms need no coordinates. They get a point of the domain as a stand-in.
    """
    try:
        coords = coordinates_for(data, model, geometry, with_values)
    except InputError:
        observed = observed_outputs(model, geometry, geometry.dimension or model.dimension)
        if not _has_only_forms(data, observed):
            raise
    else:
        observed = observed_outputs(model, geometry, len(coords))
        shapes = data._roles.shapes
        if not (observed.forms and _has_only_forms(data, observed)) or shapes:
            return data, coords, observed
        if not lacks_coordinates(data._source.table(coords, []), coords).all():
            return data, coords, observed
    if geometry.dimension is None:
        raise InputError(
            f"{data._source.label} has no coordinates, so nothing says what {listing(observed.forms)} is an "
            f"integral over; give the model a `domain`, or give {argument('mesh')}"
        )
    coords = list("xyz"[: geometry.dimension])
    return at_one_place(data, coords, domain_points(geometry)[0]), coords, observed


def domain_points(geometry: Geometry) -> Array:
    """Returns a few points that are spread over the domain, which must be known."""
    assert geometry.dimension is not None
    return geometry.trial_mesh(np.eye(geometry.dimension + 1, geometry.dimension)).corners.mean(axis=1)


def _has_only_forms(data: Data, observed: extraction.Observed) -> bool:
    """Whether all that the model observes is forms, or the data have columns for forms alone."""
    columns = set(map(plain, data._roles.values or data._source.headers))
    named = {name for name in observed.names if plain(name) in columns}
    return (named or set(observed.names)) <= set(observed.forms)


def _outline(settings: Settings, data: Data | None) -> Measurements:
    """Reads the vertices of the user's outline, in the coordinates of its file."""
    return read_outline(settings.outline, data._roles.coords if data else [])


def observed_outputs(model: Plugin, geometry: Geometry, dimension: int) -> extraction.Observed:
    """Returns what a model needs from the data: its measured outputs, their vectors, and its `Column`s.

    A model in UFL may be run once on a small mesh of this dimension, to list its outputs or to split those
    that are vectors into their components.
    """
    names = [model.observed] if isinstance(model.observed, str) else list(model.observed)
    scalar_outputs: list[str] = []
    all_forms: list[str] = []
    if not isinstance(model, Model):
        names = names or ["value"]
    elif not names:
        names, all_forms = _output_names(model, geometry, dimension)
    elif not registry.is_built_in(model):
        # The model may fail with made-up scales. It is run again later, with those of the data.
        with contextlib.suppress(InputError):
            scalar_outputs, all_forms = _output_names(model, geometry, dimension)
            names = [part for name in names for part in components(name, scalar_outputs)]
    forms = [name for name in names if name in all_forms]
    # A vector counts even if only one of its components is measured.
    vectors = [pair for pair in vectors_among(model, scalar_outputs or names) if set(pair) & set(names)]
    return extraction.Observed(names, vectors, column_names(model), forms)


def _output_names(model: Model, geometry: Geometry, dimension: int) -> tuple[list[str], list[str]]:
    """Runs a model on a small mesh, with made-up scales. Returns the names of its outputs and forms."""
    from physmle._fem.tracing.tracing import try_out

    trial = with_default_options(model, Scales(spread=1.0, noise=0.1, length=0.2, extent=1.0, spacing=0.1))
    graph = try_out(trial, geometry.trial_mesh(np.eye(dimension + 1, dimension)), geometry.mesh)
    return list(graph.outputs), list(graph.forms)


def mesh_chooser(model: Plugin, geometry: Geometry, sites: Array) -> MeshChooser | None:
    """Returns the object that plans a model's meshes for these distinct sites, or None for a black box."""
    if not isinstance(model, Model):
        return None
    from physmle._fem.discretisation import FiniteElementMeshChooser

    return FiniteElementMeshChooser(model, geometry, sites)


def discretise(model: Plugin, plan: MeshPlan | None) -> DiscretisedModel:
    """Puts a model on the meshes of a plan. A black box has no meshes, and its plan is None."""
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
    """Returns the model on its meshes, and its parameter values, for points that have no measurements.

    Defaults that depend on the data's scales take a spread of 1, a noise of 0.2 and a length of a tenth of
    the points' extent. The parameters in `held_at_zero` default to zero.
    """
    sites = np.unique(points, axis=0)
    extent = extent_of(points)
    spacing = site_spacing(geometry, sites)
    scales = Scales(
        spread=1.0,
        noise=0.2,
        length=extent / 10,
        extent=extent,
        spacing=spacing,
        interval=typical_interval(times),
    )
    model = with_default_options(model, scales)
    values = settle_parameters(model, settings.parameters, lambda _: scales, (), held_at_zero).values
    chooser = mesh_chooser(model, geometry, sites)
    return discretise(model, chooser.plan(values) if chooser else None), values


def input_files(model: Plugin, data: Data, settings: Settings) -> list[Path]:
    """Returns the absolute paths of the files that a call reads, and so must not overwrite."""
    terms = [*data._roles.covariates, *data._roles.extra_names.get("factors", [])]
    rasters = [parts[1] for term in terms if (parts := file_term(term))]
    sources = (
        *data._paths,
        *rasters,
        *(path for path, _ in _files_of_inputs(model).values()),
        registry.source_file(model),
        registry.declared_domain(model) if isinstance(model, Model) else None,
        settings.mesh,
        settings.field_mesh,
        settings.outline,
    )
    return [Path(source).resolve() for source in sources if isinstance(source, str | Path)]
