"""The public function `simulate`, which draws measurements from a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from physmle._api.context import public_call
from physmle._api.fitting import fit
from physmle._api.reading import opened
from physmle._engines.solving import choose_solving
from physmle._inference.family_choice import (
    family_names,
    nugget_names,
    output_families,
    with_family_parameters,
)
from physmle._inference.problem import quadrature_for, workload
from physmle._inference.simulation import draw_measurements, draw_over_footprints
from physmle._inference.uncertainty.diagnostics import unresolved_lengths, unresolved_periods
from physmle._io.data import Data
from physmle._io.writing.files import PathLike
from physmle._messages.errors import InputError, argument, listing
from physmle._messages.keywords import Names, listed, shares_keywords_with, suggests_keywords
from physmle._messages.notices import Code, Notice, texts
from physmle._model.base import noise_parameter
from physmle._model.registry import ModelLike
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream
from physmle._observations.linked_footprints import is_extended_under_a_link
from physmle._observations.measurements import Measurements
from physmle._observations.noise import GaussianNoise
from physmle._observations.operator import observation_operator
from physmle._observations.reading import extraction, row_details
from physmle._observations.reading.forms import lacks_coordinates
from physmle._observations.responses import require_suitable_columns, responses_at
from physmle._results.prediction import Layout, Prediction
from physmle._runtime.team import Communicator, team_of
from physmle._workflow.discretising import (
    discretise_without_data,
    domain_points,
    in_plane,
    input_files,
    load_model,
    located,
    with_inputs,
)
from physmle._workflow.settings import checked_settings


@suggests_keywords
@shares_keywords_with(fit)
def simulate(
    model: ModelLike,
    points: Any,
    *,
    values: Names = None,
    set: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    options: Mapping[str, Any] | None = None,
    mean: str | None = None,
    family: Names | Mapping[str, str] = "gaussian",
    mesh: PathLike | None = None,
    field_mesh: PathLike | None = None,
    outline: Any = None,
    cell_size: float | None = None,
    engine: str | None = "auto",
    tol: float | None = 0.01,
    seed: int | None = 0,
    petsc: str | Mapping[str, Any] | None = None,
    ranks_per_solve: int | None = None,
    solver: str | None = "auto",
    coords: Names = None,
    select: Mapping[str, Any] | None = None,
    time: str | None = None,
    replicate: str | None = None,
    ends: Names = None,
    shapes: str | None = None,
    until: str | None = None,
    measure: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    missing: Any = None,
    planar: bool | None = False,
    decimal: str | None = None,
    date_format: str | None = None,
    progress: bool | None = None,
    comm: Communicator = None,
) -> Prediction:
    """Draws measurements, noise included. A nonlinear model goes through its real solver. Collective.

    Args:
        points: Anything that `read` takes. An output that is a form is drawn in the rows without coordinates.
        values: Names for the new columns; by default, those of the model's outputs.
        set: The parameters' values by name. Defaults that come from data assume a spread of 1, a
            noise of 0.2, and a length of a tenth of the points' extent.
        mean: It changes nothing, since a regression's coefficients are zero here.
        engine: The engine that gives a black box its square root. Other models need none.
        tol: The tolerance of that engine.

    Returns:
        The points with the simulated values.

    Example:
        >>> drawn = physmle.simulate("wind", survey[["x", "y"]], set={"length": 0.3}, seed=1)
        >>> list(drawn.to_frame())
        ['x', 'y', 'u', 'v']
    """
    keywords = locals() | {"values": None}
    settings = checked_settings(keywords)
    team = team_of(comm)
    with public_call(team, progress, settings.petsc):
        data = opened(points, keywords)
        with team.together():
            plugin, geometry = load_model(model, settings, data)
            given_source = data._source
            data, axes, observed = located(data, plugin, geometry, with_values=False)
            names = listed(values) or list(observed.names)
            if len(names) != len(observed.names) or any(name in axes for name in names):
                raise InputError(
                    f"{argument('values')} must name one new column for each of {listing(observed.names)}"
                )
            is_placeless = _placeless_rows(
                data, axes, observed, has_stand_in=data._source is not given_source
            )
            places = extraction.locations(data, axes, observed.columns, is_placeless)
            geometry = in_plane(geometry, places.schema, settings, data)
            plugin, input_notes = with_inputs(plugin, geometry, places)
            families = family_names(settings.family, names, observed.names)
            plugin = with_family_parameters(plugin, observed.names, families)
            by_output = output_families(plugin, observed.names, families)
            require_suitable_columns(places, by_output)
            nuggets = nugget_names(plugin, observed.names, families)
            covered = places.covered_points if data._source is given_source else domain_points(geometry)
            discretised, parameters = discretise_without_data(
                plugin, geometry, covered, settings, places.times, nuggets
            )

        notices = unresolved_periods(discretised, places, parameters)
        rows = np.repeat(np.arange(len(places.rows)), len(observed.names))
        sites = places.sites(rows, np.tile(observed.names, len(places.rows)))
        work = workload(discretised, sites, [len(sites)], parameters)
        if work.unknowns_per_product:
            solving = choose_solving(None, work, team, settings.ranks_per_solve, settings.solver)
            team.ranks_per_solve = solving.ranks_per_solve
            discretised = discretised.with_solving(solving)
        value_columns = np.resize(np.arange(len(names)), len(rows))
        noises = np.array([noise_parameter(plugin, output) for output in observed.names])
        # Equal Gaussian noise on both components is the same along any axes. Such a vector is drawn along
        # the plane's axes and rotated afterwards, so that a seed gives the same values in every release.
        drawn_in_plane = [
            vector
            for vector in observed.vectors
            if all(name in observed.names for name in vector)
            and not families
            and len({parameters[noise_parameter(plugin, name)] for name in vector}) == 1
        ]
        operator = observation_operator(
            places,
            rows,
            sites.outputs,
            vectors=[vector for vector in observed.vectors if vector not in drawn_in_plane],
            resolution=partial(quadrature_for, discretised),
        )
        draw = partial(
            draw_measurements,
            discretised,
            parameters | dict.fromkeys(noises.tolist() if families else [], 0.0),
            seed=settings.seed,
            engine=settings.engine,
            tolerance=settings.tol,
        )
        replicates = places.replicate_numbers()[1][rows]
        links = np.array([column.family.link for column in by_output])[value_columns]
        if is_extended_under_a_link(places.footprints and places.footprints[rows], links, sites.rows).any():
            drawn = draw_over_footprints(draw, operator, replicates, links)
        else:
            drawn = draw(sites, operator, replicates)
        if families:
            noise = GaussianNoise(np.zeros(len(rows)), noises[value_columns])
            responses = responses_at(places, rows, value_columns, by_output, noise)
            drawn = responses.draw(
                drawn, parameters, np.random.default_rng([settings.seed, Stream.SIMULATED_RESPONSES])
            )
        columns = _in_users_axes(drawn.reshape(len(places.rows), -1), places, observed.names, drawn_in_plane)
        notices += unresolved_lengths(discretised, parameters)
        if is_placeless is not None:
            notices += _blank_out_by_place(columns, places, observed, is_placeless)
            places = replace(places, coordinates=np.where(is_placeless[:, None], np.nan, places.coordinates))
    schema = places.schema
    table = data._source.table(
        [name for name in [*axes, schema.time, schema.replicate] if name], row_details.columns_of(schema)
    )
    layout = Layout(places, table, {}, inputs=input_files(plugin, data, settings))
    return Prediction(
        dict(zip(names, columns.T, strict=True)),
        layout,
        warnings=places.notes + input_notes + texts(notices),
        team=team,
    )


def _placeless_rows(
    data: Data, axes: list[str], observed: extraction.Observed, has_stand_in: bool
) -> Array | None:
    """Returns a mask of the rows without coordinates, or None if the model observes no form."""
    if not observed.forms:
        return None
    shapes = data._roles.shapes
    return (
        lacks_coordinates(data._source.table(axes, [shapes] if shapes else []), axes, shapes) | has_stand_in
    )


def _blank_out_by_place(
    columns: Array, places: Measurements, observed: extraction.Observed, is_placeless: Array
) -> list[Notice]:
    """Leaves the forms in the rows without coordinates, and the other outputs in the rest, in place."""
    is_form = np.isin(observed.names, observed.forms)
    if is_form.all() and places.plane_footprints is None:
        return []
    columns[is_placeless[:, None] != is_form] = np.nan
    if is_placeless.any():
        return []
    text = (
        f"{listing(observed.forms)}: a form is simulated only in rows without coordinates, and there are none"
    )
    return [Notice(Code.READING, text)]


def _in_users_axes(
    columns: Array, places: Measurements, outputs: Sequence[str], vectors: Sequence[tuple[str, str]]
) -> Array:
    """Rotates the vectors among the columns to east and north, in place, if the places are geographic."""
    frame = places.schema.frame
    if frame.turns_vectors:
        for vector in vectors:
            pair = [outputs.index(component) for component in vector]
            columns[:, pair] = (columns[:, None, pair] @ frame.rotations(places.points))[:, 0]
    return columns
