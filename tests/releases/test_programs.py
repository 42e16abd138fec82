"""A program written against release 6c0d18a: it uses every public name, keyword and flag of that commit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem

import physmle
from support import Kernel, kernel, kernel_data, unit_box, write_mesh

NAMES = """HODLR BlackBox Data Estimate Fit InputError Model NumericalError Option Parameter PhysmleError
Prediction Scales boundary check compare difference dirichlet evaluate evolve fit formula load matern_field
models predict read region simulate solve time"""
FIT_ATTRIBUTES = """model engine n converged loglik loglik_error parameters coefficients free score fisher
products seconds warnings options aic steps dropped ranks mesh units transform reml nonlinearity engine_reason
loo profiles"""
SQUARE = [(-0.1, -0.1), (1.1, -0.1), (1.1, 1.1), (-0.1, 1.1)]

POINTS = {"coords": "east,north", "select": {"crew": "a"}, "missing": "gap", "decimal": ","}
POINTS |= {"date_format": "%d/%m/%Y"}
PLACES = POINTS | {"time": "date", "replicate": "plot", "planar": True}
READING = PLACES | {"values": "zinc", "covariates": ["height"], "known_noise": "error"}
MODELLING = {"set": {"sigma": 1}, "fix": {"length": 0.3}, "options": {"anisotropy": False}, "seed": 1}
MODELLING |= {"outline": SQUARE, "cell_size": 0.2, "mesh": None, "field_mesh": None, "petsc": "-unused 1"}
FITTING = {"free": "noise", "bounds": {"sigma": (0.01, None)}, "mean": "linear", "transform": "log"}
FITTING |= {"reml": True, "engine": "hodlr", "tol": 0.02, "rank": 40, "fisher": "exact", "progress": False}
FITTING |= {"ranks_per_solve": 1, "max_memory": "8GB", "loo": True}

POINT_FLAGS = "--coords east,north --select crew=a --missing gap --decimal , --date-format %d/%m/%Y"
PLACE_FLAGS = f"{POINT_FLAGS} --time date --replicate plot --planar"
MODEL_FLAGS = """--set sigma=1 --fix length=0.3 --option anisotropy=false --outline square.csv --cell-size 0.2
--seed 1 --petsc=-unused"""
FIT_FLAGS = f"""{PLACE_FLAGS} {MODEL_FLAGS} --values zinc --covariates height --known-noise error --free noise
--bounds sigma=0.01: --mean linear --transform log --reml --engine hodlr --tol 0.02 --rank 40 --fisher exact
--ranks-per-solve 1 --max-memory 8GB --loo --json --quiet"""


@pytest.fixture(autouse=True)
def files(_in_scratch_folder):
    points, values = kernel_data(40)
    table = pd.DataFrame({"east": points[:, 0], "north": points[:, 1], "zinc": np.exp(values)})
    table = table.assign(height=points[:, 0] ** 2, error=0.01, crew="a", date="01/02/2024", plot=[1, 2] * 20)
    table.to_csv("d.csv", sep=";", decimal=",", index=False)
    pd.DataFrame(SQUARE, columns=["x", "y"]).to_csv("square.csv", index=False)
    write_mesh("box.msh", unit_box(2, 5))


def test_every_name():
    assert set(NAMES.split()) <= set(physmle.__all__) <= set(dir(physmle))
    assert issubclass(physmle.InputError, physmle.PhysmleError) and issubclass(physmle.InputError, ValueError)
    assert issubclass(physmle.NumericalError, ArithmeticError) and physmle.__version__
    (wind,) = [model for model in physmle.models() if model.name == "wind"]
    assert "rho" in wind.parameters and wind.options == ("step",) and wind.summary and wind.error is None


@pytest.mark.slow
def test_every_keyword_of_a_fit_and_what_it_returns():
    searching = {"profile": "sigma", "check_mesh": True, "optimizer": "bfgs", "max_steps": 50}
    fit = physmle.fit("matern", "d.csv", checkpoint="c.json", **searching, **READING, **MODELLING, **FITTING)
    assert isinstance(fit, physmle.Fit) and fit.converged and fit.to_dict()["format"] >= 1
    assert all(hasattr(fit, name) and name in fit.to_dict() for name in FIT_ATTRIBUTES.split())
    sigma = fit.parameters["sigma"]
    assert isinstance(sigma, physmle.Estimate) and sigma.stderr and sigma.mesh_shift and not sigma.fixed
    assert sigma.interval[0] < sigma.value < sigma.profile_interval[1]
    assert fit.warnings and all(isinstance(warning, str) for warning in fit.warnings)

    data = physmle.read("d.csv", **READING)
    at_start = physmle.evaluate("matern", data, order=1, **MODELLING, **FITTING)
    assert isinstance(data, physmle.Data) and at_start.loglik < fit.loglik and at_start.fisher is None
    fit.save(path="fit.json")
    fit.report(path="fit.html")
    assert physmle.load(path="fit.json", model="matern").loglik == fit.loglik
    assert len(fit.residuals()) == 40 and fit.plot(kind="data").axes

    wanted = {"outputs": "all", "at": {"plot": 1}, "with_noise": True, "draws": 2, "samples": 20, "seed": 3}
    found = physmle.predict(
        fit="fit.json", points="d.csv", model="matern", engine="dense", tol=0.01, **wanted, **POINTS
    )
    assert isinstance(found, physmle.Prediction) and found.sd_error and found.warnings
    assert np.array_equal(found["zinc_draw2"], found.to_frame()["zinc_draw2"]) and found.plot().axes
    assert "zinc_sd" in found.to_xarray()
    for write, name in ((found.to_csv, "p.csv"), (found.to_netcdf, "p.nc"), (found.to_vtu, "p.vtu")):
        write(path=name)
        found.save(path=name)
        assert Path(name).stat().st_size


def test_none_stands_for_the_default():
    nothing = dict.fromkeys([*READING, *MODELLING, *FITTING])
    data = kernel_data(30)
    assert (
        physmle.evaluate(Kernel, data, **nothing).loglik == physmle.evaluate(model=Kernel, data=data).loglik
    )


def test_simulate_check_and_compare():
    drawn = physmle.simulate(
        model="matern", points="d.csv", values="z", mean="none", engine="auto", tol=0.1, **PLACES, **MODELLING
    )
    table = drawn.to_frame()[["east", "north", "z"]].rename(columns={"east": "x", "north": "y"})
    small, large = (physmle.fit("matern", table, mean=mean, cell_size=0.2) for mean in ("none", "constant"))
    test = physmle.compare(first=small, second=large)
    assert test.added == ["constant"] and 0 < test.p_value <= 1 and isinstance(test.warnings, list)
    assert test.aic_change == pytest.approx(2 - test.statistic, abs=test.statistic_error + 1e-9)
    assert len(small.predict(grid=(3, 2))["z_sd"]) == 6 < len(small.predict(on_mesh=True)["z_sd"])
    laws = physmle.check(model="matern", **MODELLING)
    assert laws and all(law.passed and law.name and law.error < 1 and law.order != 1 for law in laws)


class Everything(physmle.Model):
    sigma = physmle.Parameter(value=lambda data: data.spread + 0 * data.noise, lower=0, upper=99, fixed=False)
    noise_heat = physmle.Model.noise
    step = physmle.Option(default=lambda data: min(data.spacing, data.length, data.extent) / 9)
    source = physmle.Option("x + t", choices=("x + t", "1"))
    observed = ("heat",)
    domain = ((0, 0), (1, 1))
    dimension = 2

    def outputs(self, mesh):
        shape = {"nu": 1, "ratio": 2, "angle": 30, "scales": [(0.5, 1.0)], "barriers": None}
        a, b = physmle.matern_field(mesh, sigma=(self.sigma, 1), length=0.3, mean=1, correlation=0.2, **shape)
        V = fem.functionspace(mesh, ("Lagrange", 1))
        p, u, before, w = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        dx, ds = physmle.region(mesh), physmle.boundary(mesh, "left")
        steady = ufl.dot(ufl.grad(p), ufl.grad(w)) * dx - a * w * ds
        bcs = [physmle.dirichlet(V, 0.0, "right")]
        physmle.solve(residual=steady, unknown=p, bcs=bcs, prefix="a_", petsc_options={"pc_type": "lu"})
        source = physmle.formula(text=self.source, mesh=mesh) * p + physmle.time(mesh=mesh)
        physmle.evolve(
            residual=((u - before) / 0.5 - source) * w * dx,
            unknown=u,
            previous=before,
            bcs=[physmle.dirichlet(space=V, value=0.0)],
            dt=0.5,
            start=0.0,
            initial=b,
            prefix="b_",
            petsc_options={},
        )
        return {"heat": u, "change": physmle.difference(function=b, axis=0, step=self.step)}


def test_every_word_of_a_plugin():
    assert all(law.passed for law in physmle.check(Everything(source="x + t"), cell_size=0.25))
    assert physmle.Scales(spread=1, noise=2, length=3, extent=4, spacing=5).extent == 4


def test_a_hierarchical_matrix():
    points = np.linspace(0, 1, 50)[:, None]
    dense = kernel(points, points, 1, 0.2) + np.eye(50)
    matrix = physmle.HODLR(product=dense, points=points, tol=1e-9, rank=None, leaf_size=16, seed=1)
    assert matrix.logdet() == pytest.approx(np.linalg.slogdet(dense)[1]) and matrix.error < 1e-8
    assert matrix.solve(other=matrix).trace() == pytest.approx(50)
    assert (matrix @ matrix).trace() == pytest.approx(matrix.trace(other=matrix))
    assert np.allclose(matrix.dot(x=points), dense @ points)


@pytest.mark.slow
def test_every_flag(cli):
    def succeeds(line):
        status, output, errors = cli(*line.split())
        assert status == 0, errors
        return output

    searching = "--profile sigma --check-mesh --optimizer bfgs --max-steps 50 --checkpoint c.json"
    files = "--out fit.json --residuals r.csv --report r.html"
    fit = json.loads(succeeds(f"fit matern d.csv {FIT_FLAGS} {searching} {files}"))
    at_start = json.loads(succeeds(f"evaluate matern d.csv {FIT_FLAGS} --order 0 {files}"))
    assert at_start["loglik"] == pytest.approx(
        physmle.evaluate("matern", "d.csv", **READING, **MODELLING, **FITTING).loglik
    )
    assert fit["loglik"] > at_start["loglik"]
    wanted = "--outputs all --at plot=1 --with-noise --draws 2 --samples 20 --seed 3 --model matern"
    succeeds(
        f"predict fit.json d.csv {POINT_FLAGS} {wanted} --engine dense --tol 0.1 --out p.nc --plot p.png"
    )
    drawing = "--values z --mean none --engine auto --tol 0.1 --out s.csv --plot s.svg"
    succeeds(f"simulate matern d.csv {PLACE_FLAGS} {MODEL_FLAGS} {drawing}")
    assert "FAILED" not in succeeds(f"check matern {MODEL_FLAGS}")
    meshes = "--mesh box.msh --field-mesh box.msh"
    succeeds(f"check darcy {meshes}")
    for mean in ("none", "constant"):
        succeeds(f"fit darcy s.csv --coords east,north --values z {meshes} --mean {mean} --out {mean}.json")
    assert json.loads(succeeds("compare none.json constant.json --json"))["added"] == ["constant"]
    succeeds("predict none.json --grid 3x2 --out grid.csv")
    succeeds("predict none.json --on-mesh --out mesh.vtu")
    assert "wind" in succeeds("models") and "physmle" in succeeds("--version")
