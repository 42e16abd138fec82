"""Where and what `predict` predicts: grids, mesh nodes, and the names of outputs."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from physmle._inference.problem import Problem
from physmle._io.data import Data, open_data
from physmle._io.geo.projection import unwrapped
from physmle._io.table import plain
from physmle._mesh.mesh import Mesh
from physmle._messages.errors import InputError, argument, listing, unknown
from physmle._messages.keywords import Names, listed, whole_number
from physmle._model.registry import source_file
from physmle._model.vectors import vectors_among
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading.extra_roles import column_if_present
from physmle._observations.reading.places import read_places, read_places_at_mean_covariates
from physmle._results.prediction import Layout
from physmle._results.state import FitState
from physmle._runtime.team import current_team
from physmle._workflow.prediction import form_rows
from physmle._workflow.prediction.options import PredictOptions, say_where

# The most points in a grid.
MAX_TARGETS = 20_000_000


def wanted_outputs(problem: Problem, names: Names, at_places: bool = True) -> dict[str, str]:
    """Parses the keyword `outputs`. Returns the model's output for each name that the result is to have.

    A measured output is named by its data column, and a hidden one, which no data measure, by the model. The
    default is the measured ones, and "all" adds the hidden ones. Both mean the outputs that have a value at a
    place, or the forms if the prediction is not `at_places`.
    """
    observations = problem.observations
    measured = dict(zip(observations.measurements.schema.values, observations.outputs, strict=True))
    hidden = {name: name for name in problem.discretised.output_names if name not in observations.outputs}
    forms = problem.discretised.forms
    suitable = [name for name, output in (measured | hidden).items() if (output in forms) != at_places]
    default = [name for name in suitable if name in measured]
    wanted = (suitable if listed(names) == ["all"] else listed(names) or default) or list(measured)
    known = {name: name for name in observations.outputs} | measured | hidden
    for name in wanted:
        if name not in known:
            raise unknown("output", name, known)
    wanted_forms = [name for name in wanted if known[name] in forms]
    others = [name for name in wanted if known[name] not in forms]
    if wanted_forms and others:
        raise InputError(
            f"a form ({listing(wanted_forms)}) lies at no place, and so cannot share a table with "
            f"{listing(others)}; predict them in two calls"
        )
    if not (at_places or wanted_forms):
        advice = f"; a form needs no place, as in {argument('outputs', suitable[0])}" if suitable else ""
        raise InputError(say_where() + advice)
    return {name: known[name] for name in wanted}


def constant_columns(schema: Schema, at: Mapping[str, Any]) -> dict[str, str]:
    """Returns the values of the keyword `at` as text, by the column names of the fitted data.

    `at` gives one time, replicate or value of a model's `Column` for all points.
    """
    columns = {plain(name): name for name in (schema.time, schema.replicate, *schema.settings) if name}
    for name in at:
        if plain(name) not in columns:
            raise unknown("time, replicate or setting column", name, columns.values())
    return {columns[plain(name)]: str(value) for name, value in at.items()}


def vector_pairs(problem: Problem, outputs: Mapping[str, str]) -> list[tuple[str, str]]:
    """Returns the pairs of names in a result that are the x and y components of a vector.

    `outputs` has the model's output for each name in the result.
    """
    names = {output: name for name, output in outputs.items()}
    return [(names[x], names[y]) for x, y in vectors_among(problem.discretised.model, names)]


def places_of(
    problem: Problem, state: FitState, points: Data | None, options: PredictOptions, outputs: Collection[str]
) -> tuple[Measurements, Layout]:
    """Returns the places to predict at, in the fit's coordinates, and their layout in the result. Collective.

    They are the user's `points`, or else the grid or the mesh that the options name. `outputs` are the
    model's names of what is to be predicted.
    """
    fitted = state.measurements
    schema = fitted.schema
    # The regression is no part of a hidden output, so a map of one needs no covariates.
    are_forms = set(outputs) <= set(problem.discretised.forms)
    lacks_covariates = points is None and schema.needs_covariate_columns
    if lacks_covariates and not are_forms and set(outputs) & set(state.outputs):
        raise InputError(
            f"the fit has covariates ({listing(schema.covariates)}), so give {argument('points')} that "
            "hold their values"
        )
    has_values = options.one_step_ahead and points is not None and fitted.times is not None
    mesh = None
    local_nodes = None
    constants = _idle_columns(problem, points, options, outputs) | constant_columns(schema, options.at)
    if are_forms:
        points = form_rows.rows_for_forms(problem, points, options, outputs, held=constants)
    elif options.on_mesh:
        points, mesh, local_nodes = mesh_nodes(problem)
        if local_nodes is not None and options.total is not None:
            raise InputError(
                f"a total over the nodes of a distributed mesh is not taken; give {argument('grid')} or "
                f"{argument('points')}"
            )
    elif points is None:
        assert options.grid is not None
        points = grid_over(problem, options.grid)
    with current_team().together():
        if are_forms:
            places = read_places_at_mean_covariates(
                points, fitted, constants, options.total, options.by, options.with_noise, has_values
            )
        elif lacks_covariates:
            places = read_places_at_mean_covariates(points, fitted, constants, options.total, options.by)
        else:
            places = read_places(
                points, fitted, constants, options.with_noise, has_values, options.total, options.by
            )
    inputs = [*state.inputs, *points._paths, *filter(None, [source_file(problem.discretised.model)])]
    layout = Layout(
        places.as_given,
        places.table,
        units={},
        mesh=mesh,
        inputs=inputs,
        local_nodes=local_nodes,
        totals=places.totals,
    )
    return places.as_fitted, form_rows.layout_of_forms(places, layout) if are_forms else layout


def _idle_columns(
    problem: Problem, points: Data | None, options: PredictOptions, outputs: Collection[str]
) -> dict[str, str]:
    """Returns a fitted value, as text, for the time and each setting that the points need not give.

    Those are the ones that the points lack, and on which the outputs do not depend.
    """
    fitted = problem.observations.measurements
    schema = fitted.schema
    discretised = problem.discretised
    values = {}
    if fitted.settings is not None:
        needed = discretised.columns_behind(outputs)
        settings = enumerate(zip(schema.settings, fitted.settings[0].tolist(), strict=True))
        values = {name: value for position, (name, value) in settings if position not in needed}
    needs_time = options.one_step_ahead or discretised.depends_on_time(outputs)
    if fitted.times is not None and not needs_time:
        values[str(schema.time)] = float(fitted.times.min())
    return {
        name: repr(value)
        for name, value in values.items()
        if points is None or not column_if_present(points._source, name)
    }


def mesh_nodes(problem: Problem) -> tuple[Data, Mesh, Array | None]:
    """Returns the nodes of the model's mesh as places to predict at. Collective.

    The results are a table of the nodes in the user's coordinates, the mesh that joins them, and None. If the
    mesh is distributed, the first two hold only this rank's part, and the third is that part's nodes in the
    coordinates in which the model is solved.
    """
    data = problem.observations.measurements
    plan = problem.discretised.plan
    mesh = problem.discretised.local_mesh()
    is_distributed = problem.discretised.solving.ranks_per_solve > 1
    if plan is None or mesh is None:
        raise InputError(f"a black-box model has no mesh; give {argument('points')} or {argument('grid')}")
    if plan.is_graded and not is_distributed:  # the margin is no part of the map
        low = plan.focus.min(axis=0) - 2 * plan.cell_size
        high = plan.focus.max(axis=0) + 2 * plan.cell_size
        is_inside = ((mesh.corners >= low) & (mesh.corners <= high)).all(axis=(1, 2))
        mesh = mesh.of_cells(mesh.cells[is_inside])
    local_nodes = mesh.points if is_distributed else None
    nodes = data.schema.frame.from_plane(mesh.points, data.coordinates)
    if plan.spherical:  # the map is cut along a meridian
        mesh = Mesh(nodes, mesh.cells[np.ptp(nodes[mesh.cells, 0], axis=1) < 180], mesh.cell_type)
    return open_data(pd.DataFrame(nodes, columns=data.schema.coords)), mesh, local_nodes


def grid_over(problem: Problem, grid: int | Sequence[int]) -> Data:
    """Returns a regular grid in the user's coordinates, over a PDE's domain, an outline or else the data.

    `grid` is the number of points along each axis, or one number for the longest side.
    """
    data = problem.observations.measurements
    frame = data.schema.frame
    domain = problem.discretised.pde_domain
    focus = problem.discretised.focus
    covered = np.vstack([data.coordinates, *([data.footprints.vertices] if data.footprints else [])])
    if domain is not None:
        covered = frame.from_plane(domain, covered).copy()
    elif focus is not None and len(focus) > len(covered):
        # The mesh is fine at more points than the data's, so those points include an outline.
        covered = frame.from_plane(focus, covered).copy()
    if frame.geographic:
        covered[:, 0] = unwrapped(covered[:, 0])
    counts = [whole_number("grid", count, 2) for count in np.atleast_1d(grid).tolist()]
    if len(counts) == 1:
        sides = np.ptp(covered, axis=0).astype(float)
        if frame.geographic:
            sides[0] *= np.cos(np.radians(covered[:, 1].mean()))
        counts = (1 + np.round((counts[0] - 1) * sides / (sides.max() or 1))).astype(int).tolist()
    if len(counts) != covered.shape[1] or np.prod(counts, dtype=float) > MAX_TARGETS:
        raise InputError(
            f"{argument('grid')} needs one count or {covered.shape[1]}, "
            f"for at most {MAX_TARGETS:,} points in all"
        )
    axes = {
        name: np.linspace(column.min(), column.max(), count)
        for name, column, count in zip(data.schema.coords, covered.T, counts, strict=True)
    }
    return open_data(xr.Dataset(coords=axes), coords=data.schema.coords)
