"""Loads a model and puts it on meshes. FEniCSx is imported only here and only if needed."""

from pathlib import Path

import numpy as np

from physmle._api.settings import Settings
from physmle._arrays import Array
from physmle._covariance.discretised import BlackBoxModel, DiscretisedModel, MeshChooser
from physmle._errors import InputError
from physmle._io.data import Data
from physmle._mesh.geometry import Geometry, given_geometry
from physmle._mesh.plan import MeshPlan
from physmle._mesh.points import extent_of
from physmle._mesh.resolution import site_spacing
from physmle._model import registry
from physmle._model.base import BlackBox, Model, Plugin, configuration, with_default_options
from physmle._model.declarations import Scales
from physmle._model.parameter_values import settle_parameters
from physmle._model.vectors import vectors_among
from physmle._observations import extraction


def load_model(model: registry.ModelLike, settings: Settings) -> tuple[Plugin, Geometry]:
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
        return plugin, Geometry()
    has_users_domain = settings.mesh is not None or settings.outline is not None
    geometry = given_geometry(
        mesh=settings.mesh,
        field_mesh=settings.field_mesh,
        outline=None if settings.outline is None else extraction.outline(settings.outline),
        cell_size=settings.cell_size,
        domain=None if has_users_domain else registry.declared_domain(plugin),
    )
    return plugin, geometry


def observed_outputs(model: Plugin, geometry: Geometry, dimension: int) -> extraction.Observed:
    """The outputs that data measure. A model that does not say is run once to list them all."""
    if isinstance(model.observed, str):
        names = [model.observed]
    elif model.observed or not isinstance(model, Model):
        names = list(model.observed or ["value"])
    else:
        from physmle._fem.discretisation import trace

        trial = with_default_options(
            model, Scales(spread=1.0, noise=0.1, length=0.2, extent=1.0, spacing=0.1)
        )
        names = list(trace(trial, geometry.trial_mesh(np.eye(dimension + 1, dimension))).outputs)
    return extraction.Observed(names, vectors_among(model, names))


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
    model: Plugin, geometry: Geometry, points: Array, settings: Settings
) -> tuple[DiscretisedModel, dict[str, float]]:
    """The model on its meshes and its parameter values, where there are points but no measurements."""
    sites = np.unique(points, axis=0)
    extent = extent_of(points)
    scales = Scales(
        spread=1.0, noise=0.2, length=extent / 10, extent=extent, spacing=site_spacing(geometry, sites)
    )
    model = with_default_options(model, scales)
    values = settle_parameters(model, settings.parameters, lambda _: scales).values
    meshes = mesh_chooser(model, geometry, sites)
    return discretise(model, meshes.plan(values) if meshes else None), values


def input_files(model: Plugin, data: Data, settings: Settings) -> list[Path]:
    """The files that a call reads, and so must not overwrite."""
    sources = (data._path, registry.source_file(model), settings.mesh, settings.field_mesh, settings.outline)
    return [Path(source).resolve() for source in sources if isinstance(source, str | Path)]
