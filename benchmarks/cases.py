"""The data on which speed is measured, besides the paper's own in `harness.py`."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from harness import Case, job

OBSTACLES = np.array([(1.8, 1.0), (2.6, 0.4), (2.6, 1.6)])


def public_file(name: str) -> Path:
    return next(Path(os.environ.get("PHYSMLE_DATA", ".")).rglob(name))


def plume() -> Case:
    """500 sensors that report 20 times in 100 steps."""
    sensors = np.random.default_rng(1).uniform((0.3, 0), (3.2, 2), (700, 2))
    sensors = sensors[np.abs(sensors[:, None] - OBSTACLES).max(axis=2).min(axis=1) > 0.2][:500]
    readings = pd.DataFrame(
        [(x, y, t) for t in np.linspace(0.075, 1.5, 20) for x, y in sensors], columns=["x", "y", "t"]
    )
    truth = {"sigma": 0.4, "length": 0.2, "diffusivity": 0.03, "noise": 0.05}
    keywords: dict[str, Any] = {"time": "t", "options": {"dt": 0.015}}
    return Case("plume", job(1, "simulate", "plume", readings, set=truth, **keywords).result, truth, keywords)


def darcy() -> Case:
    """100 wells on 100,000 nodes."""
    truth = {"sigma": 0.3, "length": 0.08, "noise": 0.005}
    wells = np.random.default_rng(1).random((100, 2))
    keywords: dict[str, Any] = {"cell_size": 1 / 315}
    return Case("darcy", job(1, "simulate", "darcy", wells, set=truth, **keywords).result, truth, keywords)


def million() -> Case:
    """1,000,000 scattered values of adr on 400,000 nodes."""
    truth = {"sigma": 1.0, "length": 1.0, "noise": 0.2}
    points = np.random.default_rng(1).uniform(-5, 5, (1_000_000, 2))
    keywords: dict[str, Any] = {"cell_size": 10 / 632}
    return Case("adr", job(1, "simulate", "adr", points, set=truth, **keywords).result, truth, keywords)


def heaton_simulated() -> Case:
    """With cells of one pixel, the true smoothness, and a start near the truth."""
    table = pd.read_csv(public_file("heaton_simulated.csv.gz")).dropna()
    pixel = float(np.median(np.diff(np.unique(table["lon"]))))
    start = {"sigma": 4.0, "length": 1.3, "noise": 0.2}
    keywords: dict[str, Any] = {
        "values": "train",
        "planar": True,
        "cell_size": pixel,
        "fix": {"nu": 0.5},
        "set": start,
    }
    return Case("matern", table, start, keywords)


def satellite() -> Case:
    table = pd.read_csv(public_file("heaton_satellite.csv.gz")).dropna()
    return Case("matern", table, {"sigma": 3.1, "length": 0.046, "noise": 0.19}, {"planar": True})
