import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import oracle
from support import DATA, reference, run

SCRIPT = """
import json, sys
from physmle._cli import main
for engine in ["dense", "hodlr"] + ["sparse"] * ("wind" in sys.argv):
    assert main([*sys.argv[1:], "--engine", engine, "--out", engine + ".json"]) == 0
assert main([*sys.argv[1:], "--engine", engine, "--order", "0", "--out", "value.json"]) == 0
"""
FAILING = """
import physmle
from mpi4py import MPI
from support import Kernel, kernel_data

class Failing(Kernel):
    calls = []
    def covariance(self, points, block):
        self.calls.append(1)
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 and len(self.calls) > 2:
            raise OSError("the licence server is down")
        return super().covariance(points, block)

for engine in ("dense", "hodlr"):
    try:
        physmle.fit(Failing, kernel_data(600), engine=engine)
    except physmle.InputError as error:
        messages = MPI.COMM_WORLD.allgather(str(error))
        assert len(set(messages)) == 1 and "licence server" in messages[0], messages
    else:
        raise SystemExit("no error")
"""


@pytest.mark.parametrize(
    ("ranks", "ranks_per_solve"),
    [
        pytest.param(1, 1, marks=pytest.mark.slow),
        (2, 1),
        pytest.param(3, 1, marks=pytest.mark.slow),
        pytest.param(4, 2, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", ["wind", pytest.param("adr", marks=pytest.mark.slow)])
def test_reference(name, ranks, ranks_per_solve, tmp_path):
    expected, arguments = reference(name)
    done = run(ranks, "-c", SCRIPT, *arguments, "--ranks-per-solve", ranks_per_solve)
    assert done.returncode == 0, done.stderr
    dense, hodlr = (json.loads((tmp_path / f"{each}.json").read_text()) for each in ("dense", "hodlr"))
    assert dense["free"] == hodlr["free"] == expected["free"]
    assert dense["loglik"] == pytest.approx(expected["loglik"], abs=1e-8)
    for key in ("score", "fisher"):
        assert np.abs(np.subtract(dense[key], expected[key])).max() < 1e-6 * np.abs(expected[key]).max()
    assert abs(hodlr["loglik"] - expected["loglik"]) <= hodlr["loglik_error"] <= 0.01
    assert oracle.score_error(hodlr["score"], expected["score"], expected["fisher"]) < 0.01
    assert oracle.information_error(hodlr["fisher"], expected["fisher"]) < 0.05
    if name == "wind":
        sparse, value = (json.loads((tmp_path / f"{each}.json").read_text()) for each in ("sparse", "value"))
        assert [sparse["loglik"], value["loglik"]] == pytest.approx([expected["loglik"]] * 2, abs=1e-8)
        assert oracle.score_error(sparse["score"], expected["score"], expected["fisher"]) < 1e-5
        assert oracle.information_error(sparse["fisher"], expected["fisher"]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_an_error_on_one_rank_reaches_all(ranks):
    done = run(ranks, "-c", FAILING, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_an_uncaught_error_on_one_rank_ends_the_job():
    script = (
        "from physmle._runtime.team import whole_job as job\nassert job().rank == 0, 'lost'\njob().sum(1)"
    )
    done = run(2, "-c", script, timeout=60)
    assert done.returncode != 0 and "lost" in done.stderr


@pytest.mark.slow
def test_bad_input_is_said_once_with_no_traceback():
    done = run(3, "-m", "physmle", "fit", "wind", "absent.csv", timeout=60)
    assert done.returncode == 2 and done.stderr.count("absent.csv") == 1 and "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("rows", [40, 400])  # with 40, two of three ranks own no leaf
def test_fits_and_maps_do_not_depend_on_the_number_of_ranks(rows):
    pd.read_csv(DATA / "wind.csv")[:rows].to_csv("d.csv", index=False)
    script = f"""
import sys, physmle
held = dict(rho=0.7, length=0.5)
fit = physmle.fit("wind", "d.csv", mesh={str(DATA / "wind.msh")!r}, engine="hodlr", fix=held, loo=True)
fit.predict(grid=5, outputs="u, phi", draws=1, samples=50).save(sys.argv[1])
"""
    for ranks in (1, 3):
        done = run(ranks, "-c", script, f"{ranks}.csv")
        assert done.returncode == 0, done.stderr
    assert np.allclose(pd.read_csv("1.csv"), pd.read_csv("3.csv"), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_lone_copies_from_another_launcher_are_refused(variable):
    def alone(*arguments, **more):
        environment = os.environ | {variable: "4", "PYTHONPATH": str(DATA.parent)} | more
        return subprocess.run(
            [sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=120
        )

    done = alone("-m", "physmle", "fit", "wind", DATA / "wind.csv", "--out", "fit.json")
    assert done.returncode == 2 and "one of 4 lone copies" in done.stderr and "Traceback" not in done.stderr
    assert not os.path.exists("fit.json")
    script = "import physmle, support; physmle.evaluate(support.Kernel, support.kernel_data(9))"
    assert "one of 4 lone copies" in alone("-c", script).stderr
    assert alone("-c", script, PHYSMLE_LONE_COPIES="1").returncode == 0


@pytest.mark.slow
def test_ranks_fill_a_cold_form_cache_together(tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cold")}
    done = run(
        3, "-m", "physmle", "evaluate", "matern", DATA / "wind.csv", "--values", "u", "--order", 0, env=cache
    )
    assert done.returncode == 0, done.stderr
    assert list((tmp_path / "cold").rglob("*.so"))
