"""The figures of a fit: its data, its residuals, its profiles and its HODLR ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.special
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from physmle._mesh.points import grid_spacing
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements
from physmle._results.maps import literal, new_panels, scalar_map, vector_map
from physmle._results.prediction import Prediction
from physmle._results.record import FitRecord

_MOST_MAP_STEPS = 500


def snapshot(data: Measurements) -> tuple[Array, dict[str, str]]:
    """Chooses what to plot: the replicate with the most rows.

    It returns that replicate's row indices, and a dictionary for the `at` of `predict`. That names the
    replicate, its median time and the settings of its first row, where the data have such columns.
    """
    labels, numbers = data.replicate_numbers()
    fullest = int(np.bincount(numbers).argmax())
    selection = {data.schema.replicate: labels[fullest]} if data.schema.replicate else {}
    if data.schema.time and data.times is not None:
        selection[data.schema.time] = (
            f"{np.quantile(data.times[numbers == fullest], 0.5, method='lower'):.12g}"
        )
    rows = np.flatnonzero(numbers == fullest)
    if data.settings is not None:
        selection |= dict(zip(data.schema.settings, map(repr, data.settings[rows[0]].tolist()), strict=True))
    return rows, selection


def map_grid(measurements: Measurements, count: int) -> int | list[int]:
    """Returns the `grid` argument of `predict` for a map of about `count` points a side.

    Over gridded data it keeps step with their grid. Standard deviations are low at the sites and high between
    them, so any other spacing would show a moiré.
    """
    sites = np.unique(measurements.continuous_coordinates, axis=0)
    if sites.shape[1] != 2 or grid_spacing(sites) is None or not np.ptp(sites, axis=0).all():
        return count
    return [_points_in_step(np.unique(axis), count) for axis in sites.T]


def _points_in_step(lines: Array, count: int) -> int:
    """Returns a number of points for one axis, near `count`, that keeps step with the data's grid `lines`."""
    width = np.ptp(lines)
    data_steps = round(width / (grid_spacing(lines[:, None]) or width / 2))
    points_per_step = count // data_steps
    if points_per_step >= 4:  # there is room to show the rise between the sites
        return data_steps * points_per_step + 1
    divisors = [steps for steps in range(count // 4, _MOST_MAP_STEPS) if data_steps % steps == 0]
    return max(divisors, default=count) + 1


def data(measurements: Measurements, vectors: Sequence[tuple[str, str]]) -> Figure:
    """Draws the measured values of one replicate, or just the sites if there are no values.

    `vectors` are the pairs of columns that are drawn as arrows.
    """
    schema = measurements.schema
    if not schema.values:
        figure, (axes,) = new_panels(1)
        scalar_map(axes, measurements, measurements.rows, "sites", "row")
        return figure
    rows, selection = snapshot(measurements)
    shown = measurements.subset(rows)
    columns = dict(zip(schema.values, shown.values.T, strict=True))
    suffix = f" ({schema.replicate} {selection[schema.replicate]})" if schema.replicate else ""
    scalars = [name for name in columns if not any(name in pair for pair in [*vectors, schema.forms])]
    figure, panels = new_panels(len(vectors) + len(scalars) + len(schema.forms))
    for axes, name in zip(panels[len(vectors) + len(scalars) :], schema.forms, strict=True):
        axes.plot(shown.rows if shown.times is None else shown.times, columns[name], "o", markersize=4)
        axes.set(title=literal(f"observed {name}{suffix}"), xlabel=literal(schema.time or "row"))
    for axes, (x_name, y_name) in zip(panels, vectors, strict=False):
        vector_map(
            axes,
            shown,
            columns[x_name],
            columns[y_name],
            f"observed {x_name}, {y_name}{suffix}",
            schema.units.get(x_name),
        )
    for axes, name in zip(panels[len(vectors) :], scalars, strict=False):
        scalar_map(axes, shown, columns[name], f"observed {name}{suffix}", schema.with_unit(name))
    return figure


def titled_map(prediction: Prediction, at: Mapping[str, str]) -> Figure:
    """Draws a prediction's maps, under a title that says which time and replicate they show."""
    figure = prediction.plot()
    notes = [f"{name} = {value}" for name, value in at.items()]
    if prediction.sd_error:
        notes.append(f"standard deviations sampled, ±{prediction.sd_error:.1%}")
    figure.suptitle(literal("; ".join(notes)), fontsize=9)
    return figure


def residuals(measurements: Measurements, table: pd.DataFrame) -> Figure:
    """Draws the standardised leave-one-out residuals: a Q-Q plot, against the predictions, and on a map."""
    z = table["standardised"].to_numpy()
    figure, panels = new_panels(3, 3)
    ordered = np.sort(z[np.isfinite(z)])
    panels[0].plot(
        scipy.special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".", markersize=3
    )
    panels[0].axline((0, 0), slope=1, color="grey", linewidth=1)
    panels[0].set(title="leave-one-out residuals", xlabel="normal quantile", ylabel="standardised residual")
    panels[1].plot(table["observed"] - table["residual"], z, ".", markersize=3)
    panels[1].axhline(0, color="grey", linewidth=1)
    panels[1].set(title="against the prediction", xlabel="leave-one-out prediction")
    coordinates = table[measurements.schema.coords].to_numpy()
    has_place = ~np.isnan(coordinates).any(axis=1)
    if not has_place.any():
        panels[2].set_axis_off()
        return figure
    scalar_map(
        panels[2],
        replace(measurements, coordinates=coordinates[has_place]),
        z[has_place],
        "in space",
        "standardised residual",
        cmap="RdBu_r",
        vmin=-3,
        vmax=3,
    )
    return figure


def profiles(fit: FitRecord) -> Figure:
    """Draws the profile log-likelihood of each profiled parameter, with the 95% limit."""
    if not fit.profiles:
        raise InputError(f"this fit has no profiles; fit with {argument('profile')}")
    figure, panels = new_panels(len(fit.profiles), 3)
    for axes, (name, curve) in zip(panels, fit.profiles.items(), strict=True):
        axes.plot(curve["values"], np.array(curve["logliks"]) - fit.loglik, "o-", markersize=4)
        axes.axhline(-1.92, color="grey", linestyle="--", linewidth=1)
        axes.set(xlabel=literal(name), ylabel="profile log-likelihood", title="95% limit dashed")
    return figure


def ranks(fit: FitRecord) -> Figure:
    """Draws the block structure of the HODLR matrix, with each off-diagonal block shaded by its rank."""
    if not fit.ranks:
        raise InputError("this fit used no HODLR matrix with off-diagonal blocks")
    figure, (axes,) = new_panels(1)
    for level, rank in enumerate(fit.ranks):
        side = 0.5 ** (level + 1)
        shade = str(0.95 - 0.4 * rank / max(*fit.ranks, 1))
        for start in 2 * side * np.arange(2 ** min(level, 8)):
            for x, y in ((start + side, start), (start, start + side)):
                axes.add_patch(
                    Rectangle((x, y), side, side, facecolor=shade, edgecolor="black", linewidth=0.4)
                )
                if level < 4:
                    axes.text(
                        x + side / 2, y + side / 2, rank, ha="center", va="center", fontsize=16 - 3.3 * level
                    )
    axes.set(
        ylim=(1, 0),
        xticks=[],
        yticks=[],
        aspect=1,
        facecolor="tab:red",
        title="HODLR ranks; dense blocks in red",
    )
    axes.set_xlabel("by level: " + ", ".join(map(str, fit.ranks)))
    return figure
