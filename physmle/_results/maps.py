"""Maps of values at places. They use no pyplot, so they need no screen and leave no state."""

import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements


class _Figure(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def new_panels(count: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """Returns a new figure and its `count` axes, in rows of at most `columns`."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = _Figure(
        figsize=(5.4 * columns if columns < 3 else 11, (4.4 if columns < 3 else 3.4) * rows),
        layout="constrained",
    )
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def literal(text: str) -> str:
    """Escapes the dollar signs in a user's text, between which matplotlib would read mathematics."""
    return text.replace("$", r"\$")


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def scalar_map(
    axes: Axes,
    places: Measurements,
    values: Array,
    title: str,
    label: str,
    shape: tuple[int, ...] = (),
    **style: Any,
) -> Array:
    """Colours the places by their values, and returns the plotted coordinates.

    If `shape` is that of a two-dimensional grid, the values are drawn as an image. In one dimension they are
    plotted against the coordinate. `label` names the colour bar, and `style` goes to matplotlib.
    """
    schema = places.schema
    position = places.continuous_coordinates
    labels = [literal(schema.with_unit(name)) for name in schema.coords]
    axes.set(title=literal(title), xlabel=labels[0])
    # Projected coordinates are written in full, and so need room.
    axes.ticklabel_format(scilimits=(-4, 8), useOffset=False)
    if np.abs(position[:, 0]).max() >= 1e4:
        axes.locator_params(axis="x", nbins=3)
    if position.shape[1] == 1:
        axes.plot(position[:, 0], values, ".", markersize=4)
        axes.set(ylabel=literal(label))
        return position
    x, y = position[:, :2].T
    if len(shape) == 2 and min(shape) > 1:
        image = axes.pcolormesh(
            x.reshape(shape), y.reshape(shape), values.reshape(shape), shading="nearest", **style
        )
    else:
        image = axes.scatter(x, y, c=values, s=np.clip(30_000 / len(x), 1, 36), linewidths=0, **style)
    axes.figure.colorbar(image, ax=axes, shrink=0.85, label=literal(label))
    axes.set(
        ylabel=labels[1], aspect=1 / max(np.cos(np.radians(y.mean())), 0.1) if schema.frame.geographic else 1
    )
    return position


def vector_map(
    axes: Axes,
    places: Measurements,
    u: Array,
    v: Array,
    title: str,
    unit: str | None,
    shape: tuple[int, ...] = (),
) -> None:
    """Draws the vectors (u, v) as their magnitude in colour, under at most 20 x 20 arrows."""
    position = scalar_map(
        axes, places, np.hypot(u, v), title, with_unit("magnitude", unit), shape, cmap="YlGnBu"
    )[:, :2]
    frame = places.schema.frame
    if frame.turned and not frame.geographic:  # north is not up on a projected map
        u, v = (frame.rotations(places.points) @ np.column_stack([u, v])[..., None])[..., 0].T
    valid = np.flatnonzero(np.isfinite(u + v))
    boxes = np.floor(
        20 * (position[valid] - position.min(axis=0)) / (np.ptp(position, axis=0) * 1.001 + 1e-300)
    )
    shown = valid[np.unique(boxes, axis=0, return_index=True)[1]]
    if np.hypot(u, v)[shown].any():
        axes.quiver(*position[shown].T, u[shown], v[shown], pivot="middle", width=0.004)


def of_results(
    columns: Mapping[str, Array],
    places: Measurements,
    shape: tuple[int, ...],
    vectors: Sequence[tuple[str, str]],
    units: Mapping[str, str],
) -> Figure:
    """Draws each predicted mean beside its standard deviation, or each column if there are no means."""
    names = [name.removesuffix("_mean") for name in columns if name.endswith("_mean")]
    if not names:
        figure, panels = new_panels(len(columns))
        for axes, (name, values) in zip(panels, columns.items(), strict=True):
            scalar_map(axes, places, values, name, with_unit(name, units.get(name)), shape)
        return figure
    partners = {x_name: y_name for x_name, y_name in vectors if x_name in names and y_name in names}
    names = [name for name in names if name not in partners.values()]
    figure, panels = new_panels(2 * len(names))
    for name, left, right in zip(names, panels[::2], panels[1::2], strict=True):
        title = name
        unit = units.get(f"{name}_mean")
        mean = columns[f"{name}_mean"]
        deviation = columns[f"{name}_sd"]
        if partner := partners.get(name):
            title = f"{name}, {partner}"
            deviation = np.hypot(deviation, columns[f"{partner}_sd"]) / np.sqrt(2)
            vector_map(left, places, mean, columns[f"{partner}_mean"], f"{title}: mean", unit, shape)
        else:
            scalar_map(left, places, mean, f"{title}: mean", with_unit(name, unit), shape)
        scalar_map(
            right,
            places,
            deviation,
            f"{title}: standard deviation",
            with_unit(f"sd of {title}", unit),
            shape,
            cmap="magma",
        )
    return figure


def of_rows(columns: Mapping[str, Array], labels: pd.DataFrame) -> Figure:
    """Draws each mean with an interval, for rows that lie at no place and are told apart by `labels`.

    The interval runs between the outermost quantiles if there are any, and else over two standard deviations.
    """
    names = [name.removesuffix("_mean") for name in columns if name.endswith("_mean")]
    figure, panels = new_panels(len(names))
    is_series = labels.shape[1] == 1 and labels.dtypes.iloc[0].kind in "iufM"
    if is_series:
        positions = labels.iloc[:, 0].to_numpy()
    else:
        positions = np.array([literal(", ".join(map(str, row))) for row in labels.to_numpy()])
    for axes, name in zip(panels, names, strict=True):
        mean = columns[f"{name}_mean"]
        pattern = re.compile(rf"{re.escape(name)}_q([\d.e-]+)")
        quantiles = {float(match[1]): columns[match[0]] for match in map(pattern.fullmatch, columns) if match}
        if len(quantiles) > 1:
            low, high = quantiles[min(quantiles)], quantiles[max(quantiles)]
            title = f"mean, and quantiles {min(quantiles):g} and {max(quantiles):g}"
        else:
            low, high = mean + 2 * np.outer([-1, 1], columns[f"{name}_sd"])
            title = "mean, and two standard deviations"
        axes.vlines(positions, low, high)
        axes.plot(positions, mean, "o")
        axes.set(title=title, xlabel=literal(", ".join(labels)), ylabel=literal(name))
    return figure
