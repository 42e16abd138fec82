import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import physmle
from support import ROOT, run


@pytest.mark.parametrize(
    ("name", "sites"), [("wind", 16), ("adr", 32), ("darcy", 300), ("plume", 25), ("aquifer", 15)]
)
def test_a_demo_recovers_the_truth(name, sites):
    done = run(2, ROOT / "demos" / f"{name}.py", "--sites", sites)
    assert done.returncode == 0, done.stderr
    rows = re.findall(
        r"^\w+ +(\S+) +(\S+)   (\S+) to (\S+)$", done.stdout.partition("truth")[2], re.MULTILINE
    )
    assert len(rows) >= 2 and Path(f"{name}.png").stat().st_size > 10_000
    for truth, estimate, low, high in (map(float, row) for row in rows):
        assert abs(truth - estimate) < high - low


def test_the_paper_s_studies_run_and_resume():
    first = run(1, ROOT / "benchmarks" / "paper.py", "--quick")
    assert first.returncode == 0, first.stderr
    assert first.stdout.count("**") >= 2 * 14, "every printed figure at n = 512 is met"
    assert len(list(Path("paper-results/quick").glob("*.svg"))) == 4
    assert run(1, ROOT / "benchmarks" / "paper.py", "--quick", "--finished").stdout == first.stdout


def test_the_satellite_demo_fills_gaps_from_the_training_values():
    lon, lat = (each.ravel() for each in np.meshgrid(np.arange(40) / 100, np.arange(30)[::-1] / 100))
    truth = {"sigma": 2, "length": 0.03, "noise": 0.05, "ratio": 2.5, "angle": 30}
    places, clouds = np.column_stack([lon, lat]), np.sin(40 * lon) * np.sin(31 * lat + 1) > 0.45
    image = physmle.simulate("matern", places, set=truth, options={"anisotropy": True}, cell_size=0.01)[
        "value"
    ]
    pd.DataFrame({"lon": lon, "lat": lat, "train": np.where(clouds, np.nan, image)}).to_csv(
        "image.csv", index=False
    )
    done = run(2, ROOT / "demos" / "satellite.py", "image.csv", "--out", "map.csv")
    assert done.returncode == 0 and "lowest CRPS: isotropic" not in done.stdout, done.stderr
    found = pd.read_csv("map.csv")
    assert np.allclose(found[["lon", "lat"]], places) and found["train_sd"].min() > 0.05
    assert 0.7 < np.std(((image - found["train_mean"]) / found["train_sd"])[clouds]) < 1.3
