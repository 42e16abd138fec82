"""A program written against release eea58a3: it uses every public name, keyword and flag of that commit.

`test_interface.py` reads this file to check that. So a variable is named after its class, as `model_info` is
after `ModelInfo`, and whatever follows `**` or goes to `succeeds` is made of the module's constants.
"""

import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import ufl
import xarray as xr
from dolfinx import fem
from mpi4py import MPI
from releases import interface, saved_cases
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist
from scipy.stats import chi2, multivariate_normal, norm

import physmle

pytestmark = pytest.mark.slow

SELF = MPI.COMM_SELF
SQUARE = [(-0.2, -0.2), (1.2, -0.2), (1.2, 1.2), (-0.2, 1.2)]

# survey.csv: Gaussian values at points, on lines, in areas and over periods.
POINTS = {"coords": "east,north", "select": {"crew": "a"}, "missing": "gap", "decimal": ","}
POINTS |= {"date_format": "%d/%m/%Y", "ends": "east2,north2", "shapes": "shape", "until": "last"}
POINTS |= {"measure": "average"}
PLACES = POINTS | {"time": "date", "replicate": "plot", "planar": True}
READING = PLACES | {"values": "zinc", "covariates": ["height"], "known_noise": "error"}
MODELLING = {"set": {"sigma": 1}, "fix": {"length": 0.3, "timescale": 9}, "options": {"in_time": "ar1"}}
MODELLING |= {"outline": SQUARE, "cell_size": 0.25, "seed": 1, "petsc": "-unused 1"}
SOLVING = {"tol": 0.02, "ranks_per_solve": 1, "solver": "direct", "progress": False, "comm": SELF}
FITTING = {"free": "noise", "bounds": {"sigma": (0.01, None)}, "mean": "linear", "transform": "log"}
FITTING |= {"reml": True, "engine": "hodlr", "rank": 40, "fisher": "exact", "max_memory": "8GB"}
SURVEY = READING | MODELLING | SOLVING | FITTING

POINT_FLAGS = """--coords east,north --select crew=a --missing gap --decimal , --date-format %d/%m/%Y
--ends east2,north2 --shapes shape --until last --measure average"""
PLACE_FLAGS = f"{POINT_FLAGS} --time date --replicate plot --planar"
READING_FLAGS = f"{PLACE_FLAGS} --values zinc --covariates height --known-noise error"
MODEL_FLAGS = """--set sigma=1 --fix length=0.3 --fix timescale=9 --option in_time=ar1 --seed 1
--outline square.csv --cell-size 0.25 --petsc=-unused"""
SOLVING_FLAGS = "--tol 0.02 --ranks-per-solve 1 --solver direct"
SURVEY_FLAGS = f"""{READING_FLAGS} {MODEL_FLAGS} {SOLVING_FLAGS} --free noise --bounds sigma=0.01:
--mean linear --transform log --reml --engine hodlr --rank 40 --fisher exact --max-memory 8GB"""

# samples.csv: a level, a count and a number of positives at each site.
SIZES = {"exposure": "hours", "trials": "tested"}
FAMILIES = SIZES | {"values": "level,count,positives", "family": "gaussian,poisson,binomial"}
SAMPLES = FAMILIES | {
    "prior": {"sigma": "pc(2,0.05)"},
    "fix": {"length": 0.3, "noise": 0.3},
    "cell_size": 0.25,
}

SIZE_FLAGS = "--exposure hours --trials tested --values level,count,positives"
FAMILY_FLAGS = f"{SIZE_FLAGS} --family gaussian,poisson,binomial --cell-size 0.25"
SAMPLE_FLAGS = f"{FAMILY_FLAGS} --prior sigma=pc(2,0.05) --fix length=0.3 --fix noise=0.3"

# heads.csv: censored values of a nonlinear model.
MESHES = {"mesh": "box.msh", "field_mesh": "box.msh"}
HEADS = MESHES | {"values": "head", "limits": "limit", "linearise": "mode"}
HEADS |= {"fix": {"length": 0.3, "noise": 0.02}}

MESH_FLAGS = "--mesh box.msh --field-mesh box.msh"
HEAD_FLAGS = f"{MESH_FLAGS} --values head --limits limit --linearise mode --fix length=0.3 --fix noise=0.02"


def write_box(path, cells=4):
    """Writes a mesh of the unit square whose left and right sides are tagged."""
    ticks = np.linspace(0, 1, cells + 1)
    points = [(x, y, 0) for y in ticks for x in ticks]
    node = np.arange(len(points)).reshape(cells + 1, cells + 1)
    a, b, c, d = (corner.ravel() for corner in (node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]))
    triangles = np.vstack([np.column_stack([a, b, c]), np.column_stack([a, c, d])])
    sides = np.vstack([np.column_stack([node[:-1, side], node[1:, side]]) for side in (0, -1)])
    tags = [np.repeat([1, 2], cells), np.full(len(triangles), 3)]
    mesh = meshio.Mesh(
        points,
        [("line", sides), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"left": np.array([1, 1]), "right": np.array([2, 1])},
    )
    meshio.gmsh.write(path, mesh, fmt_version="2.2", binary=False)


@pytest.fixture(autouse=True)
def files(_in_scratch_folder):
    table = saved_cases.with_footprints(saved_cases.survey(42)).drop(columns="measure")
    table = table.rename(columns={"x": "east", "y": "north", "x2": "east2", "y2": "north2"})
    table = table.assign(height=table["east"] ** 2, error=0.01, crew=["a"] * 41 + ["b"], plot=[1, 2] * 21)
    table = table.assign(
        date=["01/02/2024", "01/02/2024", "03/02/2024"] * 14, last=["03/02/2024", "", ""] * 14
    )
    table["zinc"] = [f"{value:.4f}".replace(".", ",") for value in np.exp(table.pop("value"))]
    table.loc[40, "zinc"] = "gap"
    table.to_csv("survey.csv", sep=";", decimal=",", index=False)
    pd.DataFrame(SQUARE, columns=["x", "y"]).to_csv("square.csv", index=False)

    saved_cases.three_families().data.to_csv("samples.csv", index=False)
    shutil.copy(saved_cases.SAMPLES, "samples.py")
    saved_cases.mode().data.assign(limit=0.2).to_csv("heads.csv", index=False)
    write_box("box.msh")
    saved_cases.survey().to_csv("plain.csv", index=False)
    saved_cases.in_time().data.to_csv("days.csv", index=False)


def succeeds(line):
    status, output = interface.run_command(*line.split())
    assert status == 0
    return output


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_the_errors_and_the_installed_models():
    with pytest.raises(physmle.InputError, match="absent.csv"):
        physmle.read("absent.csv")
    assert issubclass(physmle.InputError, ValueError)
    assert issubclass(physmle.NumericalError, ArithmeticError)
    assert issubclass(physmle.InputError, physmle.PhysmleError)
    assert issubclass(physmle.NumericalError, physmle.PhysmleError)

    (model_info,) = [model_info for model_info in physmle.models() if model_info.name == "wind"]
    assert "rho" in model_info.parameters
    assert model_info.options == ("step",)
    assert model_info.error is None
    assert model_info.summary in succeeds("models")
    assert physmle.__version__ in succeeds("--version")


def test_reading_and_inspecting():
    data = physmle.read(source="survey.csv", comm=SELF, **READING)
    assert isinstance(data, physmle.Data)
    inspection = physmle.inspect(data="survey.csv", comm=SELF, **READING)
    assert "40 values" in inspection.reading[0]
    assert inspection.reading == physmle.inspect(data).reading
    assert inspection.warnings == physmle.inspect(data).warnings
    assert inspection.plot().axes
    assert succeeds(f"inspect survey.csv {READING_FLAGS} --plot sites.png").strip() == str(inspection).strip()
    assert is_png("sites.png")

    samples = physmle.inspect(physmle.read("samples.csv", values="level,count,positives", **SIZES))
    assert "72 values" in samples.reading[0]
    assert physmle.inspect("samples.csv", values="level,count,positives", **SIZES).reading == samples.reading
    assert str(samples) in succeeds(f"inspect samples.csv {SIZE_FLAGS}")

    heads = physmle.inspect(physmle.read("heads.csv", values="head", limits="limit"))
    assert heads.reading != physmle.inspect("heads.csv", values="head").reading
    assert physmle.inspect("heads.csv", values="head", limits="limit").reading == heads.reading
    assert str(heads) in succeeds("inspect heads.csv --values head --limits limit")


def test_a_fit_and_what_it_holds():
    steps = []
    fit = physmle.fit(
        model="matern",
        data="survey.csv",
        profile="sigma",
        mesh_error="off",
        check_mesh=True,
        loo=True,
        cv="blocks:2",
        optimizer="bfgs",
        max_steps=50,
        checkpoint="checkpoint.json",
        callback=steps.append,
        **SURVEY,
    )
    assert isinstance(fit, physmle.Fit)
    assert (fit.model, fit.engine, fit.n, fit.dropped) == ("matern", "hodlr", 40, 1)
    assert (fit.transform, fit.reml, fit.linearise) == ("log", True, "prior")
    assert (fit.laplace, fit.log_prior, fit.nonlinearity) == (None, None, None)
    assert fit.converged and fit.loglik_error < 0.02
    assert fit.free == ["sigma", "noise"]
    assert "height" in fit.coefficients
    assert fit.aic == pytest.approx(2 * (len(fit.free) + len(fit.coefficients)) - 2 * fit.loglik)
    assert fit.score @ np.linalg.solve(fit.fisher, fit.score) < 0.01
    assert fit.practical_ranges["length"] == pytest.approx(np.sqrt(8) * 0.3)
    assert fit.mesh["cell_size"] == 0.25
    assert fit.products > 0 and fit.seconds > 0
    assert fit.loo["rmse"] > 0 and fit.cv["folds"] == 2
    assert list(fit.profiles) == ["sigma"]
    assert fit.reading[0] in str(fit)
    assert all(warning[:40] in str(fit) for warning in fit.warnings)
    document = fit.to_dict()
    assert fit.options["in_time"] == "ar1"
    assert (fit.units, fit.ranks) == (document["units"], document["ranks"])
    assert (fit.engine_reason, fit.solving) == (document["engine_reason"], document["solving"])

    estimate = fit.parameters["sigma"]
    assert estimate.interval[0] < estimate.value - estimate.stderr < estimate.interval[1]
    assert estimate.profile_interval[0] < estimate.value < estimate.profile_interval[1]
    assert estimate.mesh_shift and not estimate.fixed
    assert estimate == physmle.Estimate(
        value=estimate.value,
        stderr=estimate.stderr,
        interval=estimate.interval,
        fixed=False,
        profile_interval=estimate.profile_interval,
        mesh_shift=estimate.mesh_shift,
        mesh_error=estimate.mesh_error,
        on_mesh=estimate.on_mesh,
    )

    step = steps[-1]
    assert step.number == fit.steps == json.loads(Path("checkpoint.json").read_text())["steps"]
    assert step.loglik == pytest.approx(fit.loglik, abs=0.02)
    assert step.values["sigma"] == pytest.approx(estimate.value)
    assert step.distance < steps[0].distance and step.seconds >= steps[0].seconds

    fit.save(path="fit.json", comm=SELF)
    assert physmle.load(path="fit.json", model="matern", comm=SELF).loglik == fit.loglik
    residuals = fit.residuals(comm=SELF)["residual"]
    assert np.sqrt(np.mean(residuals**2)) == pytest.approx(fit.loo["rmse"])
    assert fit.plot(kind="profiles", comm=SELF).axes

    printed = json.loads(
        succeeds(
            f"""fit matern survey.csv {SURVEY_FLAGS} --profile sigma --mesh-error off --check-mesh --loo
            --cv blocks:2 --optimizer bfgs --max-steps 50 --checkpoint other.json --out shell.json
            --residuals residuals.csv --json --quiet"""
        )
    )
    assert printed["loglik"] == physmle.load("shell.json").loglik == pytest.approx(fit.loglik)
    assert printed["cv"]["rmse"] == pytest.approx(fit.cv["rmse"])
    assert np.allclose(pd.read_csv("residuals.csv")["residual"], residuals)


def test_the_likelihood_at_given_values():
    fit = physmle.evaluate(model="matern", data="survey.csv", order=1, loo=True, cv="blocks:2", **SURVEY)
    assert fit.fisher is None and fit.loo["rmse"] != fit.cv["rmse"]

    likelihood = physmle.Likelihood(model="matern", data="survey.csv", **SURVEY)
    assert likelihood.free == fit.free
    assert likelihood.values["length"] == 0.3
    assert likelihood.bounds[0] == (0.01, np.inf)
    assert set(likelihood.warnings) <= set(fit.warnings)
    assert likelihood() == pytest.approx(fit.loglik)
    assert likelihood(sigma=-1) == -np.inf
    slope = (likelihood(sigma=1.001) - likelihood(sigma=0.999)) / 0.002
    assert likelihood.score(sigma=1)[0] == pytest.approx(slope, rel=1e-3)

    printed = succeeds(
        f"""evaluate matern survey.csv {SURVEY_FLAGS} --order 1 --loo --cv blocks:2 --out fit.json
        --residuals residuals.csv --json --quiet"""
    )
    assert json.loads(printed)["loglik"] == physmle.load("fit.json").loglik == pytest.approx(fit.loglik)
    assert len(pd.read_csv("residuals.csv")) == 40


def test_families_and_a_prior():
    fit = physmle.fit("samples.py", "samples.csv", mesh_error="off", **SAMPLES)
    assert fit.families == ["gaussian", "poisson", "binomial"]
    assert fit.laplace["effective_draws"] > 1
    rate = -np.log(0.05) / 2
    assert fit.log_prior == pytest.approx(np.log(rate) - rate * fit.parameters["sigma"].value)
    printed = succeeds(f"fit samples.py samples.csv {SAMPLE_FLAGS} --mesh-error off --json")
    assert json.loads(printed)["loglik"] == pytest.approx(fit.loglik)

    at_start = physmle.evaluate("samples.py", "samples.csv", order=0, **SAMPLES)
    likelihood = physmle.Likelihood("samples.py", "samples.csv", **SAMPLES)
    assert likelihood() == pytest.approx(at_start.loglik + at_start.log_prior, abs=0.01)
    printed = succeeds(f"evaluate samples.py samples.csv {SAMPLE_FLAGS} --order 0 --json")
    assert json.loads(printed)["loglik"] == pytest.approx(at_start.loglik)


def test_censored_values_at_the_mode_on_given_meshes():
    fit = physmle.fit("darcy", "heads.csv", mesh_error="off", **HEADS)
    assert fit.converged and fit.linearise == "mode" and fit.mesh["nodes"] == 25
    printed = succeeds(f"fit darcy heads.csv {HEAD_FLAGS} --mesh-error off --json")
    assert json.loads(printed)["loglik"] == pytest.approx(fit.loglik)

    at_start = physmle.evaluate("darcy", "heads.csv", order=0, **HEADS)
    assert at_start.loglik < fit.loglik
    assert physmle.Likelihood("darcy", "heads.csv", **HEADS)() == pytest.approx(at_start.loglik, abs=0.01)
    printed = succeeds(f"evaluate darcy heads.csv {HEAD_FLAGS} --order 0 --json")
    assert json.loads(printed)["loglik"] == pytest.approx(at_start.loglik)


def test_the_error_of_the_mesh():
    fit = physmle.fit("matern", "plain.csv", cell_size=0.1, mesh_error="auto")
    assert fit.parameters["length"].mesh_error > 0
    assert fit.mesh_note and fit.mesh_note in str(fit)


def test_reports():
    fit = physmle.evaluate("matern", "plain.csv", cell_size=0.25)
    fit.report(path="python.html", comm=SELF)
    succeeds("evaluate matern plain.csv --cell-size 0.25 --report evaluate.html")
    succeeds("fit matern plain.csv --cell-size 0.25 --mesh-error off --report fit.html")
    assert f"{fit.loglik:.6f}" in Path("python.html").read_text()
    assert f"{fit.loglik:.6f}" in Path("evaluate.html").read_text()
    assert "converged" in Path("fit.html").read_text()


def test_comparing_two_fits():
    small = physmle.fit("matern", "plain.csv", mean="none", cell_size=0.25, mesh_error="off")
    large = physmle.fit("matern", "plain.csv", mean="linear", cell_size=0.25, mesh_error="off")
    comparison = physmle.compare(first=small, second=large, comm=SELF)
    assert len(comparison.added) == 3
    assert comparison.statistic == pytest.approx(2 * (large.loglik - small.loglik))
    assert comparison.statistic_error < 1e-6
    assert comparison.p_value == pytest.approx(chi2.sf(comparison.statistic, 3))
    assert comparison.aic_change == pytest.approx(large.aic - small.aic)
    small.save("small.json")
    large.save("large.json")
    printed = json.loads(succeeds("compare small.json large.json --json"))
    assert (printed["p_value"], printed["warnings"]) == (comparison.p_value, comparison.warnings)


WANTED = {"outputs": "all", "at": {"plot": 1}, "with_noise": True, "within_cells": False, "above": [1.5]}
WANTED |= {"draws": 2, "samples": 20, "seed": 3, "model": "matern", "engine": "dense"}
WANTED_FLAGS = """--outputs all --at plot=1 --with-noise --no-within-cells --above 1.5 --draws 2 --samples 20
--seed 3 --model matern --engine dense"""


def test_predicting_at_points():
    fit = physmle.evaluate("matern", "survey.csv", order=0, **SURVEY)
    fit.save("fit.json")
    prediction = fit.predict(points="survey.csv", **WANTED, **POINTS, **SOLVING)
    assert isinstance(prediction, physmle.Prediction)
    assert prediction.sd_error == pytest.approx(1 / np.sqrt(2 * 20), rel=0.1)
    assert all(isinstance(warning, str) for warning in prediction.warnings)
    exceedance = norm.sf(np.log(1.5), prediction["log_zinc_mean"], prediction["log_zinc_sd"])
    assert prediction["zinc_above_1.5"] == pytest.approx(exceedance)

    from_file = physmle.predict(fit="fit.json", points="survey.csv", **WANTED, **POINTS, **SOLVING)
    succeeds(f"predict fit.json survey.csv {WANTED_FLAGS} {POINT_FLAGS} {SOLVING_FLAGS} --out shell.csv")
    for column in ("zinc_mean", "zinc_sd", "zinc_draw2"):
        assert from_file[column] == pytest.approx(prediction[column])
        assert pd.read_csv("shell.csv")[column].to_numpy() == pytest.approx(prediction[column])


def test_maps_and_their_files():
    fit = physmle.evaluate("matern", "plain.csv", cell_size=0.25, order=0)
    fit.save("fit.json")
    prediction = fit.predict(grid=(4, 3), within_cells=True)
    sd = prediction["value_sd"]
    assert np.all(sd >= physmle.predict(fit, grid=(4, 3), within_cells=False)["value_sd"])
    assert np.array_equal(prediction.to_frame()["value_sd"], sd)
    assert prediction.to_xarray()["value_sd"].shape == (3, 4)
    assert prediction.plot().axes

    prediction.to_csv(path="map.csv", comm=SELF)
    prediction.save(path="saved.csv", comm=SELF)
    succeeds("predict fit.json --grid 4x3 --within-cells --out shell.csv --plot map.png")
    for path in ("map.csv", "saved.csv", "shell.csv"):
        assert pd.read_csv(path)["value_sd"].to_numpy() == pytest.approx(sd)
    assert is_png("map.png")
    prediction.to_netcdf(path="map.nc", comm=SELF)
    assert xr.load_dataset("map.nc")["value_sd"].to_numpy().ravel() == pytest.approx(sd)
    prediction.to_geotiff(path="map.tif", comm=SELF)
    assert "12 values" in physmle.inspect("map.tif", values="value_sd").reading[0]

    prediction = fit.predict(on_mesh=True)
    prediction.to_vtu(path="mesh.vtu", comm=SELF)
    succeeds("predict fit.json --on-mesh --out shell.vtu")
    means = physmle.predict(fit, on_mesh=True)["value_mean"]
    assert fit.predict(prediction.to_frame()[["x", "y"]])["value_mean"] == pytest.approx(means)
    for path in ("mesh.vtu", "shell.vtu"):
        assert meshio.read(path).point_data["value_mean"] == pytest.approx(means)


def test_forecasting_one_step_ahead():
    table = pd.read_csv("days.csv")
    table[table["day"] > 6].to_csv("later.csv", index=False)
    fit = physmle.evaluate(
        "matern",
        table[table["day"] <= 6],
        time="day",
        options={"in_time": "ar1"},
        cell_size=0.3,
        engine="kalman",
        order=0,
    )
    fit.save("fit.json")
    ahead = fit.predict("later.csv", one_step_ahead=True)["value_sd"]
    unaided = fit.predict("later.csv")["value_sd"]
    assert np.all(ahead[7:] < unaided[7:])
    assert physmle.predict("fit.json", "later.csv", one_step_ahead=True)["value_sd"] == pytest.approx(ahead)
    succeeds("predict fit.json later.csv --one-step-ahead --out ahead.csv")
    assert pd.read_csv("ahead.csv")["value_sd"].to_numpy() == pytest.approx(ahead)


def test_simulating():
    drawn = physmle.simulate(
        model="matern",
        points="survey.csv",
        values="z",
        mean="none",
        engine="auto",
        **PLACES,
        **MODELLING,
        **SOLVING,
    )
    succeeds(
        f"""simulate matern survey.csv --values z --mean none --engine auto {PLACE_FLAGS} {MODEL_FLAGS}
        {SOLVING_FLAGS} --out z.csv --plot z.png"""
    )
    assert len(drawn["z"]) == 41 and 0.2 < drawn["z"].std() < 3
    assert pd.read_csv("z.csv")["z"].to_numpy() == pytest.approx(drawn["z"])
    assert is_png("z.png")

    samples = physmle.simulate("samples.py", "samples.csv", cell_size=0.25, **FAMILIES).to_frame()
    succeeds(f"simulate samples.py samples.csv {FAMILY_FLAGS} --out counts.csv")
    assert samples["positives"].between(0, samples["tested"]).all()
    assert np.array_equal(pd.read_csv("counts.csv")["count"], samples["count"])

    heads = physmle.simulate("darcy", "plain.csv", set={"sigma": 1e-6, "noise": 1e-6}, **MESHES)
    succeeds(f"simulate darcy plain.csv --set sigma=1e-6 --set noise=1e-6 {MESH_FLAGS} --out head.csv")
    assert heads["head"] == pytest.approx(1 - heads["x"], abs=1e-4)
    assert pd.read_csv("head.csv")["head"].to_numpy() == pytest.approx(heads["head"])


def test_checking():
    checks = physmle.check(model="matern", comm=SELF, **MODELLING)
    printed = succeeds(f"check matern {MODEL_FLAGS}")
    assert all(check.passed and check.error < 1e-3 and check.name in printed for check in checks)
    assert any(check.order == pytest.approx(2, abs=0.1) for check in checks)
    assert all(check.passed for check in physmle.check("darcy", **MESHES))
    assert "adjoint" in succeeds(f"check darcy {MESH_FLAGS}")


class Steady(physmle.Model):
    """The sum of two potentials: one with a well, and a periodic one whose constant is open."""

    sigma = physmle.Parameter(value=lambda scales: scales.spread, lower=0, upper=99, fixed=False)
    noise_head = physmle.Model.noise
    step = physmle.Option(default=lambda scales: scales.extent / 9)
    load = physmle.Option("x", choices=("x", "1"))
    rate = physmle.Column(default="rate", choices=("rate", "Q"), typical=2.0)
    depth = physmle.Input(default="1 + x", choices=("1 + x", "depth.csv"))
    observed = ("head",)
    vectors = ()
    domain = ((0, 0), (1, 1))
    dimension = 2
    noise = physmle.Parameter(0.1, lower=0)

    def outputs(self, mesh):
        a, b = physmle.matern_field(
            mesh=mesh,
            sigma=(self.sigma, 1),
            length=0.3,
            mean=1,
            correlation=0.2,
            nu=1,
            ratio=2,
            angle=30,
            scales=[(0.5, 1.0)],
            barriers=None,
        )
        V = fem.functionspace(mesh, ("Lagrange", 1))
        head, ring, w = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        dx = physmle.region(mesh=mesh)
        ds = physmle.boundary(mesh=mesh)
        well = self.rate * physmle.point_source(space=V, point=(0.4, 0.45))
        physmle.solve(
            residual=(self.depth * ufl.dot(ufl.grad(head), ufl.grad(w)) - well * w) * dx - a * w * ds,
            unknown=head,
            bcs=[physmle.dirichlet(V, 0.0, "right")],
            prefix="head_",
            petsc_options={"pc_type": "lu"},
        )
        load = physmle.formula(text=self.load, mesh=mesh) * physmle.matern_field(
            mesh, length=0.3, periodic="x"
        )
        residual = (ufl.dot(ufl.grad(ring), ufl.grad(w)) - load * w) * dx
        physmle.solve(residual, ring, [physmle.periodic(V, "x"), physmle.zero_mean(space=V)])
        return {"head": head + ring, "slope": physmle.difference(function=b, axis=0, step=self.step)}


class Accumulating(physmle.Model):
    """The equation du/dt = 2 + f, for a faint field f, by the leapfrog scheme on uneven steps."""

    sigma = physmle.Parameter(1e-6, lower=0)

    def outputs(self, mesh):
        f = physmle.matern_field(mesh, sigma=self.sigma, length=0.3, mean=2, in_time="ar1", timescale=1.5)
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, before, older, w = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        step = physmle.time_step(mesh)
        two_steps = step + physmle.time_step(mesh=mesh, back=1)
        physmle.evolve(
            residual=((u - older) / two_steps - f) * w * ufl.dx,
            unknown=u,
            previous=[before, older],
            times=[0, 0.1, 0.3, 0.6],
            initial=1.0,
            first_steps=[((u - before) / step - f) * w * ufl.dx],
            prefix="u_",
            petsc_options={},
        )
        return {"value": u - physmle.time(mesh=mesh)}


class Rising(physmle.Model):
    """The equation du/dt = 2 + f, for a faint field f, on even steps from the time 1."""

    is_held = physmle.Option(False)

    def outputs(self, mesh):
        f = physmle.matern_field(mesh, sigma=1e-6, length=0.3, mean=2)
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, before, w = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        held = physmle.dirichlet(space=V, value=2 * (physmle.time(mesh) - 1))
        bcs = [held if self.is_held else physmle.periodic(space=V)]
        residual = ((u - before) / 0.25 - f) * w * ufl.dx
        return {"value": physmle.evolve(residual, u, before, bcs=bcs, dt=0.25, start=1.0)}


def test_a_steady_plugin():
    checks = physmle.check(Steady(load="x"), cell_size=0.25)
    assert all(check.passed for check in checks)
    assert "dK/dsigma" in [check.name for check in checks]


def test_plugins_in_time():
    points = saved_cases.TARGETS.assign(t=[0.1, 0.3, 0.45, 0.6])
    drawn = physmle.simulate(Accumulating, points, time="t", set={"noise": 1e-6}, cell_size=0.3)
    assert drawn["value"] == pytest.approx(1 + points["t"].to_numpy(), abs=1e-4)
    points["t"] += 1
    for model in (Rising(is_held=False), Rising(is_held=True)):
        drawn = physmle.simulate(model, points, time="t", set={"noise": 1e-6}, cell_size=0.3)
        assert drawn["value"] == pytest.approx(2 * (points["t"].to_numpy() - 1), abs=1e-4)


def test_the_declarations_of_a_plugin():
    scales = physmle.Scales(spread=1, noise=2, length=3, extent=18, spacing=5, interval=6)
    assert (scales.noise, scales.length, scales.spacing, scales.interval) == (2, 3, 5, 6)
    parameter = Steady.sigma
    assert (parameter.value(scales), parameter.lower, parameter.upper, parameter.fixed) == (1, 0, 99, False)
    option = Steady.step
    assert (option.default(scales), option.choices) == (2, ())
    column = Steady.rate
    assert (column.default, column.choices, column.typical) == ("rate", ("rate", "Q"), 2)
    input_ = Steady.depth
    assert (input_.default, input_.choices) == ("1 + x", ("1 + x", "depth.csv"))


class Exponential(physmle.BlackBox):
    sigma = physmle.Parameter(1.5, lower=0)
    noise = physmle.Parameter(0.3, lower=0)
    observed = ("value",)
    vectors = ()
    dimension = 2

    def covariance(self, points, block):
        return self.sigma**2 * np.exp(-cdist(points, points)) @ block

    def covariance_derivative(self, points, block, name):
        return 2 * self.sigma * np.exp(-cdist(points, points)) @ block

    def mean(self, points):
        return points[:, 0]


def test_a_black_box():
    table = pd.read_csv("plain.csv")
    points = table[["x", "y"]]
    covariance = 1.5**2 * np.exp(-cdist(points, points)) + 0.3**2 * np.eye(len(table))
    exact = multivariate_normal(table["x"], covariance).logpdf(table["value"])
    assert physmle.evaluate(Exponential, table).loglik == pytest.approx(exact)
    assert all(check.passed for check in physmle.check(Exponential))


def test_a_hierarchical_matrix():
    points = np.linspace(0, 1, 50)[:, None]
    dense = np.exp(-cdist(points, points)) + np.eye(50)
    hodlr = physmle.HODLR(product=dense, points=points, tol=1e-9, leaf_size=16, seed=1)
    assert isinstance(hodlr, LinearOperator)
    assert (hodlr.shape, hodlr.ndim, hodlr.dtype) == ((50, 50), 2, float)
    assert hodlr.error < 1e-8
    assert hodlr.logdet() == pytest.approx(np.linalg.slogdet(dense)[1])
    assert hodlr.solve(other=points) == pytest.approx(np.linalg.solve(dense, points))
    assert hodlr.trace(other=hodlr) == pytest.approx(np.trace(dense @ dense))
    assert hodlr.dot(x=points) == pytest.approx(dense @ points)
    assert physmle.HODLR(dense, points, rank=2, leaf_size=16).trace() == pytest.approx(np.trace(dense))
