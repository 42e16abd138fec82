"""
Gaps in a satellite image
=========================

Fills the cloud gaps in a satellite image.

FILE is the land temperature set of Heaton et al. (2019): a grid in `lon` and `lat`, with `train` blank
under the clouds. Each candidate model is fitted without a further set of gaps, the clouds' mirror
image, and judged there. The best then fills the real gaps from all the values.

Run it with::

    mpirun -n 2 python demos/satellite.py FILE --out map.csv
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

import physmle
from showing import IS_FIRST, run


def candidates(extent: float) -> dict[str, dict[str, Any]]:
    """Each adds to the one before."""
    # Left free, the second length shrinks to serve near neighbours, and no longer bridges a cloud.
    two_scales = {"options": {"anisotropy": True, "scales": 2}, "fix": {"length_2": extent / 10}}
    return {"isotropic": {}, "anisotropic": {"options": {"anisotropy": True}}, "two scales": two_scales}


def mirrored_gaps(table: pd.DataFrame) -> np.ndarray:
    """The rows that would be under a cloud if the image were upside down."""
    column, line = (np.unique(table[name], return_inverse=True)[1] for name in ("lon", "lat"))
    clouds = np.zeros((line.max() + 1, column.max() + 1), bool)
    clouds[line, column] = table["train"].isna()
    return clouds[::-1][line, column] & table["train"].notna().to_numpy()


def scores(fit: physmle.Fit, held: pd.DataFrame) -> tuple[float, float, float]:
    """RMSE, CRPS, and the coverage of 95% intervals."""
    found = fit.predict(held[["lon", "lat"]], with_noise=True)
    normal = scipy.stats.norm
    z = (held["train"].to_numpy() - found["train_mean"]) / found["train_sd"]
    crps = found["train_sd"] * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - np.pi**-0.5)
    return np.sqrt(np.mean((z * found["train_sd"]) ** 2)), crps.mean(), np.mean(np.abs(z) < 1.96)


def settings(table: pd.DataFrame, candidate: dict[str, Any]) -> dict[str, Any]:
    # The image is smooth from pixel to pixel, so a free noise would only creep to zero.
    held = {"noise": 0.05} | candidate.get("fix", {})
    pixel = float(np.median(np.diff(np.unique(table["lon"]))))
    return candidate | {"values": "train", "planar": True, "mean": "linear", "cell_size": pixel, "fix": held}


def middle(table: pd.DataFrame) -> pd.DataFrame:
    """The values nearest the centre, which give a start at a tenth of the cost."""
    known = table.dropna()
    distance = (known[["lon", "lat"]] - known[["lon", "lat"]].median()).abs().max(axis=1)
    return known[distance <= distance.quantile(0.1)]


def estimates(fit: physmle.Fit) -> dict[str, float]:
    return {name: fit.parameters[name].value for name in fit.free}


def say(text: object) -> None:
    if IS_FIRST:
        print(text, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--out", help="writes train_mean and train_sd, noise included, for every row")
    given = parser.parse_args()
    try:
        table = pd.read_csv(given.file, usecols=["lon", "lat", "train"], dtype=float)
    except (OSError, ValueError) as error:
        raise physmle.InputError(f"cannot read lon, lat and train from {given.file}: {error}") from None
    hidden = mirrored_gaps(table)
    models = candidates(float(np.ptp(table["lon"])))
    if not hidden.any():
        raise physmle.InputError("the image has no gaps whose mirror image could be held out")
    say(f"{hidden.sum():,} of {table['train'].count():,} values are held out")
    say(f"{'candidate':14}{'log-lik.':>12}{'RMSE':>8}{'CRPS':>8}{'coverage':>10}")
    start: dict[str, float] = {}
    results = {}
    for name, candidate in models.items():
        common = settings(table, candidate)
        if "length_2" not in common["fix"]:
            start = estimates(physmle.fit("matern", middle(table[~hidden]), mesh_error="off", **common))
        fit = physmle.fit("matern", table[~hidden], set=start, progress=True, mesh_error="off", **common)
        start = estimates(fit)
        (rmse, crps, coverage) = scores(fit, table[hidden])
        results[name] = crps, start
        say(f"{name:14}{fit.loglik:12.1f}{rmse:8.3f}{crps:8.3f}{coverage:10.3f}")
    best = min(results, key=lambda name: results[name][0])
    fit = physmle.evaluate("matern", table, set=results[best][1], order=0, **settings(table, models[best]))
    say(f"\nthe lowest CRPS: {best}\n{fit}")
    if given.out:
        fit.predict(given.file, with_noise=True).save(given.out)
        say(f"wrote {given.out}")
    return 0 if fit.converged else 1


if __name__ == "__main__":
    run(main)
