import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import physmle
from support import ROOT, run

pytestmark = pytest.mark.slow

# The factor by which an estimate may miss the truth. Each is about three standard errors of the logarithm, at
# the sizes below. They are fixed, so that a fit gains nothing by stating wider intervals.
ALLOWED_FACTORS = {
    "wind": {"rho": 1.3, "sigma_phi": 1.2, "sigma_chi": 1.25, "length": 1.3},
    "adr": {"sigma": 2.2, "length": 3.5},
    "darcy": {"sigma": 1.35, "length": 2.1, "noise": 1.2},
    "plume": {"sigma": 1.6, "length": 2.3, "diffusivity": 1.08, "noise": 1.25},
    "aquifer": {"sigma": 1.5, "length": 3.5, "noise": 1.45},
}


@pytest.mark.parametrize(
    ("name", "sites"), [("wind", 16), ("adr", 32), ("darcy", 300), ("plume", 25), ("aquifer", 15)]
)
def test_a_demo_recovers_the_truth(name, sites):
    done = run(2, ROOT / "demos" / f"{name}.py", "--sites", sites, *["--samples", 2] * (name == "aquifer"))
    assert done.returncode == 0, done.stderr
    if name == "aquifer":
        predicted, simulated = map(float, re.findall(r"(\d+) m³ a day", done.stdout))
        assert predicted == pytest.approx(simulated, rel=0.5)
    rows = re.findall(
        r"^(\w+) +(\S+) +(\S+)   (\S+) to (\S+)$", done.stdout.partition("truth")[2], re.MULTILINE
    )
    assert [row[0] for row in rows] == list(ALLOWED_FACTORS[name])
    assert Path(f"{name}.png").stat().st_size > 10_000
    for parameter, *numbers in rows:
        truth, estimate, low, high = map(float, numbers)
        factor = ALLOWED_FACTORS[name][parameter]
        assert truth / factor < estimate < truth * factor, parameter
        assert estimate / factor < low < high < estimate * factor, f"the interval of {parameter} is too wide"
        assert abs(truth - estimate) < high - low, f"the interval of {parameter} is too narrow"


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


def test_the_cod_demo_gives_the_fits_of_sdmtmb(public):
    done = run(
        1,
        ROOT / "demos" / "cod.py",
        *(public / "physics" / name for name in ("pcod.csv", "pcod_mesh_2011.msh", "pcod_grid.csv")),
    )
    assert done.returncode == 0, done.stderr
    logliks = re.findall(r"^log-likelihood (\S+)", done.stdout, re.MULTILINE)
    assert [round(float(own), 3) for own in logliks] == [-564.495, -3007.552]
    ranges = re.findall(r"^practical range for length: (\S+)", done.stdout, re.MULTILINE)
    assert list(map(float, ranges)) == pytest.approx([48.45, 13.31], abs=0.15)
    indices = re.findall(r"^20\d\d +(\d+) ", done.stdout, re.MULTILINE)
    published = [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750]
    assert list(map(float, indices)) == pytest.approx(published, rel=0.15)


def test_the_magnetic_demo_beats_independent_fields(public):
    readings = pd.read_csv(public / "physics" / "magnetic_field.csv.gz")
    for name, number in (("data.csv", 1), ("points.csv", 2)):
        own = readings[readings["run"] == number]
        own.iloc[np.linspace(0, len(own) - 1, 150).astype(int)].to_csv(name, index=False)
    done = run(
        1, ROOT / "demos" / "magnetic.py", "data.csv", "points.csv", "--out", "out.csv", "--cell-size", 0.3
    )
    assert done.returncode == 0, done.stderr
    physics, plain = re.findall(
        r"^(?:harmonic potential|three matern fields) +(\S+)", done.stdout, re.MULTILINE
    )
    assert float(physics) < 0.8 * float(plain)
    assert pd.read_csv("out.csv")["x_m"].tolist() == pytest.approx(pd.read_csv("points.csv")["x_m"].tolist())
