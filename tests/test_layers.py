"""What import-linter cannot see of the layers: nothing past the covariance operator needs FEniCSx."""

import ast
import os
import re
import subprocess
import sys

import pytest

import physmle
from support import ROOT, run

WITHOUT_FENICS = """
import sys
sys.modules.update(dict.fromkeys("dolfinx dolfinx_solver ufl basix petsc4py mpi4py".split()))
import numpy as np, physmle

class Exponential(physmle.BlackBox):
    sigma = physmle.Parameter(lower=0)
    def covariance(self, points, block):
        return self.sigma**2 * np.exp(-np.abs(points - points.T)) @ block

data = physmle.simulate(Exponential, np.linspace(0, 60, 600), set={"sigma": 2, "noise": 0.5}).to_frame()
fits = [physmle.fit(Exponential, data, engine=engine) for engine in ("dense", "hodlr")]
assert all(fit.converged and "finite differences" in fit.warnings[0] for fit in fits)
assert abs(fits[0].loglik - fits[1].loglik) < 0.01 and abs(fits[1].parameters["sigma"].value - 2) < 0.5
assert fits[0].predict(grid=9)["value_sd"].max() < 0.6
try:
    physmle.fit("matern", data)
except physmle.InputError as error:
    print(error)
"""


@pytest.mark.slow
def test_a_black_box_fits_without_fenics_and_a_model_lists_the_routes():
    done = subprocess.run([sys.executable, "-c", WITHOUT_FENICS], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert "conda" in done.stdout and "apt install" in done.stdout


def test_built_in_models_are_short_and_use_the_public_api_alone():
    for path in (ROOT / "models").glob("[a-z]*.py"):
        text = path.read_text()
        assert len(text.splitlines()) <= 60 and not re.search(r"petsc4py|mpi4py|derivative\(", text)
        assert set(re.findall(r"physmle\.(\w+)", text)) <= set(physmle.__all__)


def test_the_core_names_no_flag_and_no_output():
    """Messages spell arguments through `argument`, and only one file knows the custom of u and v."""
    for path in (ROOT / "physmle").rglob("*.py"):
        tree = ast.parse(path.read_text())
        docstrings = [node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)]
        constants = [
            node for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in docstrings
        ]
        texts = [node.value for node in constants if isinstance(node.value, str)]
        if path.parent.name != "_cli" and path.name != "errors.py":
            assert not [text for text in texts if re.search(r"--[a-z]", text)], path
        if path.name != "vectors.py":
            assert not {"u", "v", "uv"} & set(texts), path


def test_help_loads_no_heavy_library():
    script = "import sys, physmle._cli as cli\ntry: cli.main(['fit', '--help'])\nfinally: print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60, env=os.environ
    )
    assert "--cell-size" in done.stdout and not {"dolfinx", "pandas", "scipy"} & set(done.stdout.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("dolfinx.__version__ = '0.8.0'", "dolfinx 0.8.0 is not supported; physmle needs 0.9 to 0.11"),
        ("PETSc.ScalarType = numpy.complex128", "computes in complex128"),
    ],
)
def test_an_unsupported_fenics_is_named(change, message):
    script = f"import sys, numpy, physmle._cli as cli, dolfinx; from petsc4py import PETSc; {change}; "
    done = run(1, "-c", script + "sys.exit(cli.main(['check', 'matern']))")
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_fit_does_not_wait_for_libraries_that_it_may_not_need():
    script = "import sys, physmle; physmle.fit; print({'scipy.stats', 'matplotlib'} & set(sys.modules))"
    assert run(1, "-c", script).stdout.strip() == "set()"
