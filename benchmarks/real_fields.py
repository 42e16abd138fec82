"""Richer fields on public data: the figures of docs/public-data.md."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import physmle
from harness import header, row
from physmle._inference.prediction.predictive import NormalPredictive
from physmle._inference.validation.scores import pooled

# isort: split
import ufl  # after physmle, which starts MPI
from dolfinx import fem

SCORES = ("RMSE", "CRPS", "95% coverage")


def scores(fit: physmle.Fit, held: pd.DataFrame, coords: list[str], truths: dict[str, str]) -> list[str]:
    """Of the predictions of new measurements. `truths` gives the column that holds each output's."""
    found = fit.predict(held[coords], with_noise=True)
    errors = np.concatenate([held[column] - found[f"{name}_mean"] for name, column in truths.items()])
    deviations = np.concatenate([found[f"{name}_sd"] for name in truths])
    scores = NormalPredictive(np.zeros(len(errors)), deviations**2).scores(errors, seed=0)
    return [f"{score:.3f}" for score in pooled([scores]).values()]


def shown(fit: physmle.Fit, *names: str) -> str:
    chosen = {name: fit.parameters[name] for name in names}
    return ", ".join(
        f"{name} {estimate.value:.4g}" + (f" ± {estimate.stderr:.2g}" if estimate.stderr else "")
        for name, estimate in chosen.items()
    )


def estimates(fit: physmle.Fit) -> dict[str, float]:
    return {name: fit.parameters[name].value for name in fit.free}


def heaton(folder: Path) -> None:
    """The simulated set at its true nu. A corner of the image gives the start."""
    table = pd.read_csv(next(folder.rglob("heaton_simulated.csv.gz")))
    pixel = float(np.median(np.diff(np.unique(table["lon"]))))
    common: dict[str, Any] = {"values": "train", "planar": True, "cell_size": pixel, "progress": True}
    corner = table[(table["lon"] < table["lon"].quantile(0.3)) & (table["lat"] < table["lat"].quantile(0.3))]
    width = {"length": float(np.ptp(corner["lon"]))}  # a corner cannot show a length beyond itself
    start = (
        estimates(physmle.fit("matern", corner, mesh_error="off", fix={"nu": 0.5} | width, **common)) | width
    )
    fit = physmle.fit("matern", table, mesh_error="off", set=start, fix={"nu": 0.5}, **common)
    print(fit)
    header("estimates", *SCORES)
    held = table[table["train"].isna()]
    row(shown(fit, *fit.free), *scores(fit, held, ["lon", "lat"], {"train": "true"}))


def hrrr(folder: Path) -> None:
    """The smoothness of the first hour's wind."""
    path = next(folder.rglob("hrrr_idaho_20180722.nc"))
    fits = {}
    common: dict[str, Any] = {"select": {"time": 0}, "cell_size": 3000, "progress": True}
    fits["held at 1"] = physmle.fit("wind", path, mesh_error="off", **common)
    fits["free"] = physmle.fit(
        "wind", path, mesh_error="off", free="nu", set=estimates(fits["held at 1"]), **common
    )
    print(fits["free"], physmle.compare(*fits.values()), sep="\n")
    header("nu", "log-likelihood", "estimates")
    for name, fit in fits.items():
        row(
            name,
            f"{fit.loglik:.1f}",
            shown(fit, *(parameter for parameter in ("nu", "length") if parameter in fit.free)),
        )


class TerrainWind(physmle.Model):
    """The wind model, with its sigmas and its length following a covariate."""

    rho = physmle.Parameter(0.0, lower=-1, upper=1)
    sigma_phi, sigma_chi, length = (physmle.Parameter(lower=0) for _ in range(3))
    sigma_slope = physmle.Parameter(0.0)
    length_slope = physmle.Parameter(0.0)
    step = physmle.Option(lambda data: data.spacing)
    observed = ("u", "v")

    def __init__(self, covariate: Callable[[Any], Any]) -> None:
        super().__init__()
        self.covariate = covariate

    def outputs(self, mesh: Any) -> dict[str, Any]:
        roughness = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        roughness.interpolate(self.covariate)
        scale = ufl.exp(self.sigma_slope * roughness)
        phi, chi = physmle.matern_field(
            mesh,
            sigma=(scale * self.sigma_phi, scale * self.sigma_chi),
            length=self.length * ufl.exp(self.length_slope * roughness),
            correlation=self.rho,
        )
        phi_x, phi_y, chi_x, chi_y = (
            physmle.difference(f, axis, self.step) for f in (phi, chi) for axis in (0, 1)
        )
        return {"u": chi_x - phi_y, "v": phi_x + chi_y}


def arome(folder: Path) -> None:
    """The first hour less a tenth of its 5 x 5 blocks. The last hour, less the same, shows the terrain."""
    with xr.open_dataset(next(folder.rglob("AROME*.nc"))) as dataset:
        winds = xr.Dataset({"u": dataset["x_wind_10m"], "v": dataset["y_wind_10m"]}).squeeze().load()
    winds = winds.transpose("time", "x", "y")
    blocks = np.random.default_rng(0).random((winds.sizes["x"], winds.sizes["y"])) < 0.1
    hidden = np.kron(blocks, np.ones((5, 5), bool))[: len(blocks), : blocks.shape[1]]
    table = winds.isel(time=0).to_dataframe().reset_index()[["x", "y", "u", "v"]].astype(float)
    known = table[~hidden.ravel()]
    held = table[hidden.ravel()]
    common: dict[str, Any] = {"cell_size": 2500, "fix": {"noise": 0.02}, "progress": True}
    fits = {"stationary": physmle.fit("wind", known, mesh_error="off", **common)}
    model = TerrainWind(_roughness(winds.isel(time=-1).where(~hidden)))
    fits["nonstationary"] = physmle.fit(
        model, known, mesh_error="off", set=estimates(fits["stationary"]), **common
    )
    print(*fits.values(), physmle.compare(*fits.values()), sep="\n")
    header("fields", "log-likelihood", *SCORES)
    for name, fit in fits.items():
        row(name, f"{fit.loglik:.1f}", *scores(fit, held, ["x", "y"], {"u": "u", "v": "v"}))


def _roughness(wind: xr.Dataset) -> Callable[[Any], Any]:
    """The logarithm of the local RMS change in the wind from cell to cell, less its mean."""
    squares = sum(derivative**2 for name in "uv" for derivative in np.gradient(wind[name].to_numpy()))
    sums = [
        scipy.ndimage.gaussian_filter(grid, 3)
        for grid in (np.nan_to_num(squares), 1.0 * np.isfinite(squares))
    ]
    field = np.log(sums[0] / sums[1]) / 2
    axes = [wind[name].to_numpy().astype(float) for name in "xy"]
    interpolant = RegularGridInterpolator(axes, field - field.mean())
    return lambda x: interpolant(
        np.column_stack([np.clip(x[i], axes[i].min(), axes[i].max()) for i in (0, 1)])
    )


def main() -> None:
    studies = {study.__name__: study for study in (heaton, hrrr, arome)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("PHYSMLE_DATA", ".")))
    given = parser.parse_args()
    studies[given.study](given.data)


if __name__ == "__main__":
    main()
