"""Figures of fits and predictions. They use no pyplot, so they need no screen and leave no state."""

import io
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from physmle._arrays import Array
from physmle._errors import InputError, unknown
from physmle._io.frame import unwrapped
from physmle._io.measurements import Measurements

if TYPE_CHECKING:
    from physmle._api.prediction import Prediction
    from physmle._api.result import Fit


class _Figure(Figure):
    """Shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _panels(count: int, columns: int = 2) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = _Figure(
        figsize=(5.4 * columns if columns < 3 else 11, (4.4 if columns < 3 else 3.4) * rows),
        layout="constrained",
    )
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _literal(text: str) -> str:
    """Between dollar signs, matplotlib would read a user's text as mathematics."""
    return text.replace("$", r"\$")


def _map(
    axes: Any, places: Measurements, values: Array, title: str, shape: tuple[int, ...] = (), **style: Any
) -> Array:
    """Colours the places by their values, as an image if they fill a grid.

    Returns the plotted coordinates.
    """
    schema, position = places.schema, places.coordinates.copy()
    labels = [
        _literal(f"{name} ({schema.units[name]})" if name in schema.units else name) for name in schema.coords
    ]
    axes.set(title=_literal(title), xlabel=labels[0])
    axes.ticklabel_format(scilimits=(-3, 5))
    if position.shape[1] == 1:
        axes.plot(position[:, 0], values, ".", markersize=4)
        return position
    if schema.frame.geographic:
        position[:, 0] = unwrapped(position[:, 0])
    x, y = position[:, :2].T
    if len(shape) == 2 and min(shape) > 1:
        image = axes.pcolormesh(
            x.reshape(shape), y.reshape(shape), values.reshape(shape), shading="nearest", **style
        )
    else:
        image = axes.scatter(x, y, c=values, s=np.clip(30_000 / len(x), 1, 36), linewidths=0, **style)
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
    axes.set(
        ylabel=labels[1], aspect=1 / max(np.cos(np.radians(y.mean())), 0.1) if schema.frame.geographic else 1
    )
    return position


def _wind(
    axes: Any, places: Measurements, u: Array, v: Array, title: str, shape: tuple[int, ...] = ()
) -> None:
    """Speed in colour, and about 20 x 20 arrows."""
    position = _map(axes, places, np.hypot(u, v), title, shape, cmap="YlGnBu")[:, :2]
    valid = np.flatnonzero(np.isfinite(u + v))
    boxes = np.floor(
        20 * (position[valid] - position.min(axis=0)) / (np.ptp(position, axis=0) * 1.001 + 1e-300)
    )
    shown = valid[np.unique(boxes, axis=0, return_index=True)[1]]
    if np.hypot(u, v)[shown].any():
        axes.quiver(*position[shown].T, u[shown], v[shown], pivot="middle", width=0.004)


def of_prediction(prediction: "Prediction") -> Figure:
    columns, layout = prediction._columns, prediction._layout
    places, shape = layout.places, tuple(len(each) for each in layout.table.grid.values() if len(each) > 1)
    names = [name.removesuffix("_mean") for name in columns if name.endswith("_mean")]
    if not names:  # simulated values
        figure, panels = _panels(len(columns))
        for axes, (name, values) in zip(panels, columns.items(), strict=True):
            _map(axes, places, values, name, shape)
        return figure
    pairs = {u: v for u, v in layout.vectors if u in names and v in names}
    names = [name for name in names if name not in pairs.values()]
    figure, panels = _panels(2 * len(names))
    for name, left, right in zip(names, panels[::2], panels[1::2], strict=True):
        mean, deviation = columns[f"{name}_mean"], columns[f"{name}_sd"]
        if name in pairs:
            _wind(left, places, mean, columns[f"{pairs[name]}_mean"], f"{name}, {pairs[name]}: mean", shape)
            name, deviation = (
                f"{name}, {pairs[name]}",
                np.hypot(deviation, columns[f"{pairs[name]}_sd"]) / np.sqrt(2),
            )
        else:
            _map(left, places, mean, f"{name}: mean", shape)
        _map(right, places, deviation, f"{name}: standard deviation", shape, cmap="magma")
    return figure


def _snapshot(data: Measurements) -> tuple[Array, dict[str, str]]:
    """The rows of the fullest replicate, and the `at` of that replicate and its median time."""
    labels, numbers = data.replicate_numbers()
    fullest = int(np.bincount(numbers).argmax())
    at = {data.schema.replicate: labels[fullest]} if data.schema.replicate else {}
    if data.schema.time and data.times is not None:
        at[data.schema.time] = f"{np.quantile(data.times[numbers == fullest], 0.5, method='lower'):.12g}"
    return np.flatnonzero(numbers == fullest), at


def _data(fit: "Fit") -> Figure:
    problem = fit._stored.problem()
    data, (rows, at) = problem.measurements, _snapshot(problem.measurements)
    places = replace(data, coordinates=data.coordinates[rows])
    suffix = f" ({data.schema.replicate} {at[data.schema.replicate]})" if data.schema.replicate else ""
    if sorted(problem.outputs) == ["u", "v"]:
        figure, (axes,) = _panels(1)
        u, v = (data.values[rows, problem.outputs.index(name)] for name in "uv")
        _wind(axes, places, u, v, f"observed wind{suffix}")
        return figure
    figure, panels = _panels(len(problem.outputs))
    for axes, name, values in zip(panels, data.schema.values, data.values[rows].T, strict=True):
        _map(axes, places, values, f"observed {name}{suffix}")
    return figure


def _prediction(fit: "Fit") -> Figure:
    """On a grid; or at the sites, where a grid has no covariates or three dimensions."""
    from physmle._api.predicting import predict, predict_at_data

    data = fit._stored.measurements
    rows, at = _snapshot(data)
    if data.schema.covariates or data.coordinates.shape[1] == 3:
        figure = of_prediction(predict_at_data(fit, rows[:: len(rows) // 2000 + 1]))
    else:
        samples = 400 if fit.mesh and data.coordinates.shape[1] == 2 else None
        figure = of_prediction(
            prediction := predict(
                fit, grid=(400, 80 if samples else 40)[data.coordinates.shape[1] - 1], at=at, samples=samples
            )
        )
        notes = [f"{name} = {value}" for name, value in at.items()]
        notes += [f"standard deviations sampled, ±{prediction.sd_error:.1%}"] * bool(prediction.sd_error)
        figure.suptitle(_literal("; ".join(notes)), fontsize=9)
    return figure


def _residuals(fit: "Fit") -> Figure:
    table, data = fit.residuals(), fit._stored.measurements
    z, (figure, panels) = table["standardised"].to_numpy(), _panels(3, 3)
    ordered = np.sort(z[np.isfinite(z)])
    panels[0].plot(
        scipy.special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".", markersize=3
    )
    panels[0].axline((0, 0), slope=1, color="grey", linewidth=1)
    panels[0].set(title="leave-one-out residuals", xlabel="normal quantile", ylabel="standardised residual")
    panels[1].plot(table["observed"] - table["residual"], z, ".", markersize=3)
    panels[1].axhline(0, color="grey", linewidth=1)
    panels[1].set(title="against the prediction", xlabel="leave-one-out prediction")
    _map(
        panels[2],
        replace(data, coordinates=table[data.schema.coords].to_numpy()),
        z,
        "in space",
        cmap="RdBu_r",
        vmin=-3,
        vmax=3,
    )
    return figure


def _profiles(fit: "Fit") -> Figure:
    if not fit.profiles:
        raise InputError("this fit has no profiles; fit with --profile")
    figure, panels = _panels(len(fit.profiles), 3)
    for axes, (name, curve) in zip(panels, fit.profiles.items(), strict=True):
        axes.plot(curve["values"], np.array(curve["logliks"]) - fit.loglik, "o-", markersize=4)
        axes.axhline(-1.92, color="grey", linestyle="--", linewidth=1)
        axes.set(xlabel=_literal(name), ylabel="profile log-likelihood", title="95% limit dashed")
    return figure


def _ranks(fit: "Fit") -> Figure:
    if not fit.ranks:
        raise InputError("this fit used no HODLR matrix with off-diagonal blocks")
    figure, (axes,) = _panels(1)
    for level, rank in enumerate(fit.ranks):
        side, shade = 0.5 ** (level + 1), str(0.95 - 0.4 * rank / max(*fit.ranks, 1))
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


KINDS: Mapping[str, Callable[["Fit"], Figure]] = {
    "data": _data,
    "map": _prediction,
    "residuals": _residuals,
    "profiles": _profiles,
    "ranks": _ranks,
}


def of_fit(fit: "Fit", kind: str) -> Figure:
    if kind not in KINDS:
        raise unknown("plot", kind, KINDS)
    return KINDS[kind](fit)
