"""The discharge through `darcy`, predicted from 40 wells and set against exact solves of the true field.

The true heads and discharge, and the mass balance of each draw, come from a finite-element solver in this
file, which shares no code with physmle.
"""

import argparse
import sys
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.spatial
import scipy.special

import physmle
from harness import header, row
from physmle._mesh.building import box

CELLS = 12
WELLS = 40
LENGTH = 0.15
NOISE = 0.02
MESH = box(np.zeros(2), np.ones(2), 1 / CELLS).whole()
NODES = pd.DataFrame(MESH.points, columns=["x", "y"])
IS_LEFT = np.isclose(MESH.points[:, 0], 0)
IS_RIGHT = np.isclose(MESH.points[:, 0], 1)
# For each cell, the matrix from (1, x, y) to the barycentric coordinates.
BARYCENTRIC = np.linalg.inv(np.dstack([np.ones(MESH.cells.shape), MESH.corners]))
GRADIENTS = BARYCENTRIC[:, 1:]
# As in FFCx, exp(z) is integrated by six points in a cell, and by two on an edge.
IN_CELL = np.array([0.659027622374092, 0.231933368553031, 0.109039009072877])[
    [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]]
]
ON_EDGE = 0.5 + np.array([[1, -1], [-1, 1]]) / np.sqrt(12)


@dataclass(frozen=True)
class Outcome:
    """What one data set gave. `imbalance` is the largest net flow into an inner node, over the discharge."""

    truth: float
    mean: float
    low: float
    high: float
    least_draw: float
    imbalance: float
    is_warned: bool
    seconds: float


def stiffness(z: np.ndarray) -> np.ndarray:
    conductivities = np.exp(z[MESH.cells] @ IN_CELL.T).mean(axis=1) / (2 * CELLS**2)
    local = np.einsum("c,cdi,cdj->cij", conductivities, GRADIENTS, GRADIENTS)
    matrix = np.zeros((len(z), len(z)))
    np.add.at(matrix, (MESH.cells[:, :, None], MESH.cells[:, None]), local)
    return matrix


def heads(z: np.ndarray) -> np.ndarray:
    matrix = stiffness(z)
    is_free = ~IS_LEFT & ~IS_RIGHT
    h = 1.0 * IS_LEFT
    h[is_free] = np.linalg.solve(matrix[np.ix_(is_free, is_free)], -(matrix @ h)[is_free])
    return h


def discharge(z: np.ndarray, h: np.ndarray) -> float:
    cells = np.flatnonzero(IS_RIGHT[MESH.cells].sum(axis=1) == 2)
    edges = MESH.cells[cells][IS_RIGHT[MESH.cells[cells]]].reshape(-1, 2)
    slopes = np.einsum("ci,ci->c", GRADIENTS[cells, 0], h[MESH.cells[cells]])
    return float(-np.exp(z[edges] @ ON_EDGE).mean(axis=1) @ slopes / CELLS)


def aquifer(sigma: float, seed: int) -> tuple[pd.DataFrame, float]:
    """Returns the measured heads and the discharge, for a field with the exact Matérn covariance."""
    generator = np.random.default_rng([seed, round(10 * sigma)])
    lags = scipy.spatial.distance.cdist(MESH.points, MESH.points) / LENGTH + 1e-12
    z = sigma * np.linalg.cholesky(lags * scipy.special.k1(lags)) @ generator.standard_normal(len(lags))
    h = heads(z)
    wells = generator.uniform(0.05, 0.95, (WELLS, 2))
    weights = np.einsum("wk,cki->wci", np.column_stack([np.ones(WELLS), wells]), BARYCENTRIC)
    cells = weights.min(axis=2).argmax(axis=1)
    at_wells = np.einsum("wi,wi->w", weights[np.arange(WELLS), cells], h[MESH.cells[cells]])
    table = pd.DataFrame(wells, columns=["x", "y"])
    return table.assign(head=at_wells + NOISE * generator.standard_normal(WELLS)), discharge(z, h)


def outcome(sigma: float, seed: int, way: str, samples: int) -> Outcome:
    data, truth = aquifer(sigma, seed)
    start = time.process_time()
    if way == "known":
        values = {"sigma": sigma, "length": LENGTH, "noise": NOISE}
        fit = physmle.evaluate("darcy", data, set=values, cell_size=1 / CELLS, order=0)
    else:
        fit = physmle.fit("darcy", data, cell_size=1 / CELLS, mesh_error="off", linearise=way)
    result = fit.predict(
        outputs="discharge", samples=samples, draws=samples, quantiles=[0.025, 0.975], seed=seed
    )
    seconds = time.process_time() - start
    maps = fit.predict(NODES, outputs="head, log_conductivity", draws=2).to_frame()
    imbalances = []
    for number in (1, 2):
        z = maps[f"log_conductivity_draw{number}"].to_numpy()
        h = maps[f"head_draw{number}"].to_numpy()
        imbalances.append(np.abs(stiffness(z) @ h)[~IS_LEFT & ~IS_RIGHT].max() / discharge(z, h))
    return Outcome(
        truth,
        result["discharge_mean"][0],
        result["discharge_q0.025"][0],
        result["discharge_q0.975"][0],
        result.to_frame().filter(like="_draw").min(axis=None),
        max(imbalances),
        any("miss the data" in text or "could not be solved" in text for text in result.warnings),
        seconds,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100, help="the data sets for each sigma")
    # The least and the greatest of 39 draws bound an interval of exactly 95%.
    parser.add_argument("--samples", type=int, default=39, help="the draws for each data set")
    parser.add_argument("--sigmas", type=float, nargs="+", default=[1.5, 2.0])
    parser.add_argument(
        "--parameters",
        choices=["prior", "mode", "known"],
        default="known",
        help="fit them with the model linearised at the prior mean or at the mode, or give the true ones",
    )
    given = parser.parse_args()
    header("sigma", "covered", "too low", "too high", "least draw", "largest imbalance", "warned", "seconds")
    for sigma in given.sigmas:
        outcomes = []
        for seed in range(given.sets):
            outcomes.append(outcome(sigma, seed, given.parameters, given.samples))
            print(f"data set {seed + 1}: {outcomes[-1]}", file=sys.stderr, flush=True)
        table = pd.DataFrame(outcomes)
        too_low = int((table["high"] < table["truth"]).sum())
        too_high = int((table["low"] > table["truth"]).sum())
        covered = f"{given.sets - too_low - too_high} of {given.sets}"
        extremes = table["least_draw"].min(), table["imbalance"].max()
        row(
            sigma,
            covered,
            too_low,
            too_high,
            *extremes,
            int(table["is_warned"].sum()),
            table["seconds"].mean(),
        )


if __name__ == "__main__":
    main()
