"""The coverage of intervals from counts over districts. The truth is an exact Matérn field on a fine grid."""

import argparse
import sys
from collections import defaultdict

import numpy as np
import pandas as pd
import scipy.special
import shapely
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import physmle
from harness import header, row

TRUTH = {"sigma": 1.0, "length": 0.15, "constant": 7.0}
PIXELS = 60
QUANTILES = [0.025, 0.975]


def pixel_centres() -> np.ndarray:
    axis = (np.arange(PIXELS) + 0.5) / PIXELS
    return np.reshape(np.meshgrid(axis, axis), (2, -1)).T


def counted(rates: np.ndarray, generator: np.random.Generator, count: int) -> pd.DataFrame:
    """Returns Voronoi districts of the unit square, each with a Poisson count of its pixels' rates."""
    seats = generator.random((count, 2))
    square = shapely.box(0, 0, 1, 1)
    cells = shapely.voronoi_polygons(shapely.multipoints(seats), extend_to=square, ordered=True)
    districts = shapely.intersection(shapely.get_parts(cells), square)
    owners = KDTree(seats).query(pixel_centres())[1]
    mean_rates = np.bincount(owners, rates, count) / np.bincount(owners, minlength=count)
    counts = generator.poisson(shapely.area(districts) * mean_rates)
    return pd.DataFrame({"wkt": shapely.to_wkt(districts), "count": counts})


def hits(table: pd.DataFrame, rates: np.ndarray, pixels: np.ndarray, cell_size: float) -> dict[str, float]:
    """Fits one data set. Returns the share of the 95% intervals of each kind that hold the truth."""
    fit = physmle.fit(
        "matern",
        table,
        shapes="wkt",
        measure="integral",
        family="poisson",
        cell_size=cell_size,
        mesh_error="off",
        progress=False,
    )
    total = fit.predict(table[["wkt"]], shapes="wkt", measure="integral", total=1, quantiles=QUANTILES)
    at_points = fit.predict(pixel_centres()[pixels], quantiles=QUANTILES)

    def share(prediction: physmle.Prediction, truth: np.ndarray) -> float:
        return float(np.mean((prediction["count_q0.025"] <= truth) & (truth <= prediction["count_q0.975"])))

    shares = {"the total": share(total, rates.mean()), "the rate at points": share(at_points, rates[pixels])}
    for name, estimate in (fit.parameters | fit.coefficients).items():
        if name in TRUTH:
            low, high = estimate.interval or (np.nan, np.nan)
            shares[name] = float(low <= TRUTH[name] <= high)
    return shares | {"fits with a warning": float(bool(fit.warnings))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--districts", type=int, default=50)
    parser.add_argument("--cell-size", type=float, default=0.05)
    given = parser.parse_args()
    lags = cdist(pixel_centres(), pixel_centres()) / TRUTH["length"] + 1e-9
    root = TRUTH["sigma"] * np.linalg.cholesky(lags * scipy.special.k1(lags) + 1e-9 * np.eye(len(lags)))
    sums: dict[str, float] = defaultdict(float)
    for seed in range(given.sets):
        generator = np.random.default_rng(seed)
        rates = np.exp(TRUTH["constant"] + root @ generator.standard_normal(len(root)))
        table = counted(rates, generator, given.districts)
        shares = hits(table, rates, generator.choice(len(rates), 100, replace=False), given.cell_size)
        for name, share in shares.items():
            sums[name] += share
        print(f"data set {seed + 1} of {given.sets}: {shares}", file=sys.stderr, flush=True)
    header("of", "share")
    for name, total in sums.items():
        row(name, f"{total / given.sets:.1%}")


if __name__ == "__main__":
    main()
