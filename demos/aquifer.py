"""
A layered aquifer
=================

How high does the water stand between the boreholes of a layered aquifer, and how much of it reaches the
river? The head h obeys::

    -div(K exp(z) grad h) = 0,    with recharge at the top, a river on the left and an inflow on the right

K is known for each layer: sand, over clay, over gravel. z is a Matérn field. Lengths are in m, and times in
days. For a mesh that no one rank can hold, add for instance --cell-size 4 --ranks-per-solve 16.

Run it with::

    mpirun -n 2 python demos/aquifer.py
"""

# sphinx_gallery_thumbnail_path = "figures/aquifer.png"

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import physmle
from showing import IS_FIRST, flags, print_beside_truth, run, save

# isort: split
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

TRUTH = {"sigma": 0.4, "length": 120.0, "noise": 0.01}
LENGTH, WIDTH, DEPTH = 1000, 600, 200
CLAY_BOTTOM, CLAY_TOP = DEPTH / 3, 2 * DEPTH / 3
SCREENS = [20, 60, 100, 140, 180]


def is_on_river(x: np.ndarray) -> np.ndarray:
    return np.isclose(x[0], 0) & (x[2] > CLAY_TOP - 1)


class Aquifer(physmle.Model):
    """Steady groundwater flow through three layers, each with a log-normal conductivity."""

    sigma = physmle.Parameter(0.5, lower=0)
    length = physmle.Parameter(100.0, lower=0)
    recharge = physmle.Parameter(0.002, fixed=True)
    observed: tuple[str, ...] = ("head",)
    domain = ((0, 0, 0), (LENGTH, WIDTH, DEPTH))

    def outputs(self, mesh: Any) -> dict[str, Any]:
        z = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        height = ufl.SpatialCoordinate(mesh)[2]
        layers = ufl.conditional(height > CLAY_TOP, 5, ufl.conditional(height > CLAY_BOTTOM, 0.05, 20))
        V = fem.functionspace(mesh, ("Lagrange", 1))
        h, w = fem.Function(V), ufl.TestFunction(V)
        F = layers * ufl.exp(z) * dot(grad(h), grad(w)) * dx
        F -= self.recharge * w * physmle.boundary(mesh, "back")  # the side where z is largest
        river = physmle.dirichlet(V, 210.0, is_on_river)
        inflow = physmle.dirichlet(V, 220.0, lambda x: np.isclose(x[0], LENGTH) & (x[2] < CLAY_BOTTOM + 1))
        physmle.solve(F, h, [river, inflow])
        # The residual at the river's nodes is the flow that the solver conserves.
        on_river = fem.Function(V)
        on_river.interpolate(is_on_river)
        return {"head": h, "log_factor": z, "discharge": -ufl.action(F, on_river)}


class Gauged(Aquifer):
    """The same aquifer with its discharge measured, which tells the true one in a simulation."""

    observed = ("head", "discharge")


def boreholes(count: int, seed: int) -> pd.DataFrame:
    """Each has a screen at five heights. Every fifth stands on the section that is drawn."""
    places = np.random.default_rng(seed).uniform((20, 20), (LENGTH - 20, WIDTH - 20), (count, 2))
    places[::5, 1] = WIDTH / 2
    return pd.DataFrame([(x, y, z) for x, y in places for z in SCREENS], columns=["x", "y", "z"])


def draw_section(section: pd.DataFrame, screens: pd.DataFrame) -> Figure:
    panels = {
        "head_mean": ("head (m)", "viridis"),
        "head_sd": ("its standard deviation (m)", "magma"),
        "log_factor_mean": ("log of conductivity over that of the layer", "RdBu_r"),
    }
    figure = Figure(figsize=(8, 5.6), layout="constrained")
    on_section = screens[screens["y"] == WIDTH / 2]
    for axes, (column, (title, colours)) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        values = section.pivot(index="z", columns="x", values=column)
        limit = values.abs().max(axis=None) if colours == "RdBu_r" else None
        filled = axes.contourf(
            values.columns, values.index, values, 14, cmap=colours, vmin=limit and -limit, vmax=limit
        )
        figure.colorbar(filled, ax=axes, aspect=10)
        axes.hlines([CLAY_BOTTOM, CLAY_TOP], 0, LENGTH, "0.6", "dashed", linewidth=0.8)
        axes.plot(on_section["x"], on_section["z"], "o", color="white", markeredgecolor="black", markersize=4)
        axes.set(title=title, ylabel="height (m)")
    axes.set_xlabel(f"distance from the river (m), at y = {WIDTH / 2:.0f} m; the dots are screens")
    return figure


def main() -> int:
    parser = flags("aquifer", __doc__, 40, "the number of boreholes", "auto")
    parser.add_argument("--cell-size", type=float, default=DEPTH / 6)
    parser.add_argument("--ranks-per-solve", type=int)
    parser.add_argument("--samples", type=int, default=100, help="the draws that give the discharge")
    given = parser.parse_args()
    mesh = {"cell_size": given.cell_size, "ranks_per_solve": given.ranks_per_solve}

    screens = boreholes(given.sites, given.seed)
    heads = physmle.simulate(Aquifer, screens, set=TRUTH, seed=given.seed, **mesh).to_frame()
    fit = physmle.fit(Aquifer, heads, mesh_error="off", engine=given.engine, progress=True, **mesh)

    x, z = np.meshgrid(np.linspace(0, LENGTH, 31), np.linspace(0, DEPTH, 7))
    points = pd.DataFrame({"x": x.ravel(), "y": WIDTH / 2, "z": z.ravel()})
    section = fit.predict(points, outputs="head, log_factor", within_cells=True).to_frame()
    discharge = fit.predict(outputs="discharge", quantiles=[0.025, 0.975], samples=given.samples)
    # The same seed gives the same field, and a form is simulated in a row without coordinates.
    with_gauge = screens.reindex(range(len(screens) + 1))
    gauged = physmle.simulate(Gauged, with_gauge, set=TRUTH | {"noise": 0}, seed=given.seed, **mesh)
    if IS_FIRST:
        print_beside_truth(fit, TRUTH)
        mean, low, high = (discharge[f"discharge_{name}"][0] for name in ("mean", "q0.025", "q0.975"))
        print(
            f"\ndischarge to the river: {mean:.0f} m³ a day, with a 95% interval of {low:.0f} to {high:.0f}"
        )
        print(f"in the simulated aquifer: {gauged['discharge'][-1]:.0f} m³ a day")
    save(draw_section(section, screens), given.figure)
    return 0 if fit.converged else 1


if __name__ == "__main__":
    run(main)
