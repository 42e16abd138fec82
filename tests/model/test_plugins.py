import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import physmle
from support import DATA, Kernel, run

HEAD = """
import physmle, ufl, math
from dolfinx import fem
class Mine(physmle.Model):
    rate = physmle.Parameter(1.0, lower=0)
    domain = ((0,), (1,))
    def outputs(self, mesh):
        z, V = physmle.matern_field(mesh, sigma=0.01, length=0.2), fem.functionspace(mesh, ("Lagrange", 1))
        u, v = fem.Function(V), ufl.TestFunction(V)
        stiff = u.dx(0) * v.dx(0) * ufl.dx
"""
BRATU = (
    "return "
    "{'u': physmle.solve(stiff - (self.rate * ufl.exp(u) + z) * v * ufl.dx, u, physmle.dirichlet(V, 0))}"
)


def plugin(body):
    Path("mine.py").write_text(f"{HEAD}        {body}\n")
    return "mine.py"


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        ("return {'u': undefined}", 2, "mine.py, line 11"),
        ("return u", 2, "dictionary"),
        ("return {'u': math.exp(self.rate) * z}", 2, "UFL constant"),
        ("return {'u': physmle.solve(stiff - z * v * ufl.dx, u)}", 1, "add physmle.zero_mean(V)"),
        ("return {'u': physmle.solve(stiff, u, physmle.dirichlet(V, 0, 'lfet'))}", 2, "Did you mean 'left'"),
        (
            "return "
            "{'u': physmle.solve(stiff, u, fem.dirichletbc(self.rate, __import__('numpy').int32([0]), V))}",
            2,
            "physmle.dirichlet",
        ),
        ("return {'u': ufl.CellDiameter(mesh) * z}", 2, "no value at a point"),
        ("return (", 2, "SyntaxError"),
    ],
)
def test_mistakes_in_a_plugin_are_named(cli, body, status, message):
    found, _, error = cli("check", plugin(body))
    assert found == status and message in error


def test_a_source_folder_that_is_not_installed_says_so(monkeypatch):
    monkeypatch.setattr("physmle._model.registry.GROUP", "a.group.with.no.entries")
    with pytest.raises(physmle.InputError, match="no installed models at all.*pip install -e"):
        physmle.check("matern")


def test_a_failed_solve_shortens_the_step_but_is_an_error_at_the_start():
    """Bratu's problem has no solution for a rate over 3.51."""
    data = physmle.simulate(
        plugin(BRATU), np.linspace(0.05, 0.95, 30), set={"rate": 3.0, "noise": 0.01}
    ).to_frame()
    fit = physmle.fit("mine.py", data, set={"rate": 1.5})
    assert fit.converged and fit.parameters["rate"].value == pytest.approx(3.0, abs=0.1)
    with pytest.raises(physmle.NumericalError, match="starting values.*Newton"):
        physmle.fit("mine.py", data, set={"rate": 5})


def test_check_fails_on_a_wrong_derivative(cli):
    Path("wrong.py").write_text(
        "import support\nclass Wrong(support.Kernel):\n"
        "    def covariance_derivative(self, points, block, name):\n"
        "        return super().covariance_derivative(points, block, name) * (1.01 if name == "
        "'length' else 1)\n"
    )
    status, table, _ = cli("check", "wrong.py")
    assert status == 1 and [line.split()[0] for line in table.splitlines() if "FAILED" in line] == [
        "dK/dlength"
    ]
    assert all(law.passed for law in physmle.check(Kernel))


def test_a_parameter_that_only_sounds_like_a_noise_is_estimated():
    class Floor(physmle.BlackBox):
        noise_floor = physmle.Parameter(0.5, lower=0)

        def covariance(self, points, block):
            return self.noise_floor**2 * block

    y = np.random.default_rng(0).standard_normal(50)
    fit = physmle.fit(Floor, (np.arange(50.0), y), fix={"noise": 0.1}, mean="none")
    assert fit.parameters["noise_floor"].value == pytest.approx(np.sqrt(np.mean(y**2) - 0.01), rel=2e-3)


def test_a_formula_is_never_run():
    with pytest.raises(physmle.InputError, match="not plain arithmetic"):
        physmle.check("adr", options={"source_mean": "open('ran', 'w').close()"})
    assert not Path("ran").exists()


@pytest.mark.slow
def test_a_package_installed_with_pip_fits_and_a_broken_one_does_not_stop_it(tmp_path):
    Path("lab").mkdir()
    Path("lab/lab_models.py").write_text(
        "from physmle_models.matern import Matern\nclass Soil(Matern):\n    'Soil.'\n"
    )
    Path("lab/pyproject.toml").write_text(
        '[project]\nname = "lab-models"\nversion = "1"\n[project.entry-points."physmle.models"]\n'
        'soil = "lab_models:Soil"\nbroken = "lab_models:Gone"\n'
    )
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-index",
        "--no-build-isolation",
        "--target",
        "site",
        "./lab",
    ]
    subprocess.run(install, check=True, capture_output=True, timeout=120)
    env = {"PYTHONPATH": str(tmp_path / "site")}
    listed = run(1, "-m", "physmle", "models", env=env)
    assert listed.returncode == 0 and all(
        each in listed.stdout for each in ("soil       Soil.", "BROKEN", "wind")
    )
    fitted = run(2, "-m", "physmle", "fit", "soil", DATA / "adr.csv", "--cell-size", 1, env=env)
    assert fitted.returncode == 0 and "soil: converged" in fitted.stdout
