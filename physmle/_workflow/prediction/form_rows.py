"""The rows in which forms are predicted: one for each time, experiment and replicate that they depend on."""

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from physmle._inference.problem import Problem
from physmle._io.data import Data, open_data
from physmle._messages.errors import InputError, argument, listing
from physmle._observations.reading.extra_roles import column_if_present
from physmle._observations.reading.forms import at_one_place, lacks_coordinates
from physmle._observations.reading.places import Places
from physmle._observations.reading.times import as_column
from physmle._results.prediction import Layout
from physmle._workflow.prediction.options import PredictOptions


def rows_for_forms(
    problem: Problem,
    points: Data | None,
    options: PredictOptions,
    forms: Collection[str],
    held: Collection[str],
) -> Data:
    """Returns the rows to predict forms in, at a stand-in place.

    They are the user's `points`, which must lack coordinates. By default they are the distinct times,
    settings and replicates of the fitted data, apart from the columns that are `held` at one value.
    """
    fitted = problem.observations.measurements
    coords = fitted.schema.coords
    if options.grid is not None or options.on_mesh:
        raise _no_place_error(forms, argument("on_mesh" if options.on_mesh else "grid"))
    if points is None:
        if options.total is not None:
            raise InputError(
                f"a total of {listing(forms)} needs {argument('points')} with the times or the settings to "
                "sum over"
            )
        if options.with_noise and fitted.schema.known_noise:
            raise InputError(
                f"a new measurement of {listing(forms)} needs {argument('points')} that hold its known "
                f"noise, {listing(fitted.schema.known_noise)}"
            )
        points = open_data(_fitted_occasions(problem, held))
    elif _has_places(points, coords):
        raise _no_place_error(forms, f"the coordinates in {points._source.label}")
    return at_one_place(points, coords, fitted.coordinates[0])


def layout_of_forms(places: Places, layout: Layout) -> Layout:
    """Returns the layout of some rows of forms without their stand-in place."""
    table = places.table
    shown = [name for name in table.cells if name not in places.as_given.schema.coords]
    table = replace(
        table,
        headers={name: table.headers[name] for name in shown},
        cells={name: table.cells[name] for name in shown},
    )
    return replace(Layout.without_coordinates(table, layout.inputs), totals=layout.totals)


def _no_place_error(forms: Collection[str], where: str) -> InputError:
    return InputError(
        f"{listing(forms)}: a form is one number for the whole mesh, and has no value at a place; leave out "
        f"{where}"
    )


def _has_places(points: Data, coords: list[str]) -> bool:
    source = points._source
    names = points._roles.coords or [column for name in coords if (column := column_if_present(source, name))]
    if points._roles.shapes or points._roles.ends:
        return True
    return bool(names) and not lacks_coordinates(source.table(names, []), names).all()


def _fitted_occasions(problem: Problem, held: Collection[str]) -> pd.DataFrame:
    """Returns the distinct replicates, settings and times of the fitted data, in that order."""
    fitted = problem.observations.measurements
    schema = fitted.schema
    columns: dict[str, object] = {}
    if schema.replicate:
        columns[schema.replicate] = fitted.replicates
    if fitted.settings is not None:
        columns |= dict(zip(schema.settings, fitted.settings.T, strict=True))
    if schema.time and fitted.times is not None:
        columns[schema.time] = as_column(fitted.times, schema.time_axis)
    varying = {name: column for name, column in columns.items() if name not in held}
    if not varying:  # any column will do to make one row, and this one is replaced
        return pd.DataFrame({schema.coords[0]: [0.0]})
    return pd.DataFrame(varying).drop_duplicates().sort_values(list(varying))
