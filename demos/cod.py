"""
Pacific cod
===========

Where do Pacific cod live, and how many are there? We fit the catches as sdmTMB's reference pages do, on
the same mesh::

    present ~ Bernoulli(expit(β_year + ω)),    density ~ Tweedie(exp(β_year + ω + ε_year))

ω is a Matérn field, and each ε is an independent one of the same length. Lengths are in km.

With the survey's grid, the second model is fitted to all years, and its density is summed over the grid. That
index of biomass allows for the skew of the posterior, and for the uncertainty of the parameters.

Run it with::

    python demos/cod.py pcod.csv pcod_mesh_2011.msh pcod_grid.csv
"""

# sphinx_gallery_thumbnail_path = "figures/cod.png"

from typing import Any

import meshio
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from scipy.spatial import KDTree

import physmle
from meshing import mesh_file
from showing import argument_parser, run, save, say

AS_SDMTMB: dict[str, Any] = {
    "coords": "x_km, y_km",
    "covariates": "survey",
    "options": {"lumped_mass": True},
    "mesh_error": "off",
    "tol": 1e-3,
}
DENSITY: dict[str, Any] = {"values": "density_kg_per_km2", "time": "year", "family": "tweedie"}
# The area of a cell of the survey's grid in km², times the tonnes in a kilogram.
TONNES_PER_DENSITY = 4 / 1000
# The bias-corrected index in sdmTMB's article on index standardisation, with its 95% interval, in tonnes.
PUBLISHED = pd.DataFrame(
    {
        "year": [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017],
        "index": [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750],
        "low": [654, 1359, 1224, 329, 519, 1029, 1038, 1116, 544],
        "high": [1341, 2470, 2522, 622, 1008, 1792, 1950, 1982, 1035],
    }
)


class Yearly(physmle.Model):
    """A lasting field, and a new one in each year."""

    sigma = physmle.Parameter(2.0, lower=0)
    sigma_yearly = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(10.0, lower=0)

    def outputs(self, mesh: Any) -> dict[str, Any]:
        lasting = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        yearly = physmle.matern_field(mesh, sigma=self.sigma_yearly, length=self.length, in_time="white")
        return {"density": lasting + yearly}


def fit_both(table: pd.DataFrame, mesh: str) -> tuple[physmle.Fit, physmle.Fit]:
    presence = physmle.fit(
        "matern", table.drop(columns="year"), values="present", family="binomial", mesh=mesh, **AS_SDMTMB
    )
    density = physmle.fit(Yearly, table, mesh=mesh, **DENSITY, **AS_SDMTMB)
    return presence, density


def thinned(points: np.ndarray, cutoff: float) -> np.ndarray:
    """Returns the points that lie at least `cutoff` from every earlier one that is kept."""
    kept = points[:1]
    for point in points:
        if np.linalg.norm(kept - point, axis=1).min() >= cutoff:
            kept = np.vstack([kept, point])
    return kept


def biomass(table: pd.DataFrame, grid: pd.DataFrame, coarse_mesh: str) -> pd.DataFrame:
    """Returns each year's index with its 95% interval, in tonnes.

    As in sdmTMB's article, the mesh has a node at a haul every 10 km. The coarse mesh gives its border.
    """
    hauls = thinned(table[["x_km", "y_km"]].to_numpy(), cutoff=10)
    with mesh_file(hauls, meshio.gmsh.read(coarse_mesh).points[:, :2], clearance=10) as mesh:
        fit = physmle.fit(Yearly, table, mesh=mesh, **DENSITY, **AS_SDMTMB)
    cells = grid[["x_km", "y_km"]].merge(table[["year", "survey"]].drop_duplicates(), how="cross")
    totals = fit.predict(cells, total=TONNES_PER_DENSITY, by="year", quantiles=[0.025, 0.975]).to_frame()
    names = {"mean": "index", "q0.025": "low", "q0.975": "high"}
    totals = totals.rename(columns={f"density_kg_per_km2_{column}": name for column, name in names.items()})
    return totals[["year", *names.values()]]


def comparison(index: pd.DataFrame) -> str:
    """Returns a table of both indices, with the widths of their intervals."""
    lines = [
        f"{'year':4}{'tonnes':>8}{'95% interval':>16}{'sdmTMB':>8}{'ratio':>7}{'width':>7}{'its width':>11}"
    ]
    for row in index.merge(PUBLISHED, on="year", suffixes=("", "_published")).to_dict("records"):
        interval = f"{row['low']:.0f} to {row['high']:.0f}"
        published = row["index_published"]
        lines.append(
            f"{row['year']:4.0f}{row['index']:8.0f}{interval:>16}{published:8}{row['index'] / published:7.2f}"
            f"{row['high'] - row['low']:7.0f}{row['high_published'] - row['low_published']:11}"
        )
    return "\n".join(lines)


def draw_index(axes: Axes, index: pd.DataFrame) -> None:
    for label, table, shift in (("physmle", index, -0.15), ("sdmTMB", PUBLISHED, 0.15)):
        reaches = [table["index"] - table["low"], table["high"] - table["index"]]
        axes.errorbar(table["year"] + shift, table["index"], reaches, fmt="o", label=label)
    axes.set(title="biomass, with 95% intervals", xlabel="year", ylabel="tonnes", ylim=(0, None))
    axes.legend()


def draw_maps(figure: SubFigure, presence: physmle.Fit, density: physmle.Fit, table: pd.DataFrame) -> None:
    """Maps the last survey, within 10 km of any haul."""
    last = table[table["year"] == table["year"].max()]
    hauls = table[["x_km", "y_km"]].to_numpy()
    x, y = np.meshgrid(*(np.arange(axis.min(), axis.max(), 2) for axis in hauls.T))
    is_near = KDTree(hauls).query(np.stack([x, y], axis=-1))[0] < 10
    points = {"x_km": x[is_near], "y_km": y[is_near], **last[["survey", "year"]].iloc[0]}
    panels = {
        "probability of a catch": presence.predict(points)["present_mean"],
        "log of the density in kg/km²": density.predict(points)["log_density_kg_per_km2_mean"],
    }
    for axes, (title, predicted) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        values = np.full(x.shape, np.nan)
        values[is_near] = predicted
        figure.colorbar(axes.pcolormesh(x, y, values))
        axes.scatter(last["x_km"], last["y_km"], s=8, c=np.where(last["present"], "red", "white"))
        axes.set(title=title, xlabel="x (km)", ylabel="y (km)", aspect="equal")
    figure.suptitle(f"{points['year']}: red hauls caught cod, and white ones none")


def main() -> int:
    parser = argument_parser("cod", __doc__)
    parser.add_argument("catches")
    parser.add_argument("mesh")
    parser.add_argument("grid", nargs="?", help="the cells over which the index of biomass is summed")
    given = parser.parse_args()
    all_years = pd.read_csv(given.catches)
    all_years["survey"] = "in_" + all_years["year"].astype(str)
    table = all_years.query("year >= 2011")
    presence, density = fit_both(table, given.mesh)
    say(presence)
    say("\nsdmTMB has a log-likelihood of -564.495, a range of 48.45 and a sigma of 1.84\n")
    say(density)
    say("\nsdmTMB has -3007.552, a range of 13.31, sigmas of 3.16 and 1.79, dispersion 14.83 and power 1.57")
    figure = Figure(figsize=(10, 7 if given.grid else 4), layout="constrained")
    panels = figure.subfigures(2, height_ratios=[4, 3]) if given.grid else [figure.subfigures()]
    draw_maps(panels[0], presence, density, table)
    if given.grid:
        index = biomass(all_years, pd.read_csv(given.grid), given.mesh)
        say(f"\n{comparison(index)}")
        draw_index(panels[1].subplots(), index)
    save(figure, given.figure)
    return 0 if presence.converged and density.converged else 1


if __name__ == "__main__":
    run(main)
