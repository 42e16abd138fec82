"""Outputs that are forms, against quadratures of the outputs at points, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from physmle._observations.reading import extraction
from support import PLUGINS, run, unit_box

# isort: split
import ufl

RECHARGED = f"{PLUGINS / 'forms.py'}:Recharged"
TANK = f"{PLUGINS / 'forms.py'}:Tank"
CELLS = 4
MODEL = {"cell_size": 1 / CELLS, "set": {"noise": 0.05}}


def wells(count=12):
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.uniform(0.05, 0.95, (count, 2)), columns=["x", "y"])
    return table.assign(head=4 * table["x"] - 2 * table["x"] ** 2 + 0.1 * generator.standard_normal(count))


def with_volume(table, volume=1.2):
    return pd.concat([pd.DataFrame({"volume": [volume]}), table], ignore_index=True)[[*table, "volume"]]


def cell_centres():
    """The midpoint rule on these integrates a piecewise linear function exactly."""
    return pd.DataFrame(unit_box(2, CELLS).corners.mean(axis=1), columns=["x", "y"])


def volume_by_quadrature(fit):
    total = fit.predict(cell_centres(), outputs="head", total=1 / (2 * CELLS**2), parameter_uncertainty=False)
    return total["head_mean"][0], total["head_sd"][0]


def test_a_linear_form_is_the_total_of_its_integrand():
    fit = physmle.evaluate(RECHARGED, wells(), order=0, **MODEL)
    mean, sd = volume_by_quadrature(fit)
    volume = fit.predict(outputs="volume", quantiles=0.9, above=mean + sd, draws=3).to_frame()
    assert len(volume) == 1 and "x" not in volume and "volume_draw3" in volume
    expected = [mean, sd, scipy.stats.norm(mean, sd).ppf(0.9), scipy.stats.norm.sf(1)]
    assert np.allclose(volume.filter(regex="^(?!.*draw)").iloc[0], expected, rtol=1e-8)

    side = pd.DataFrame({"x": 1e-9, "y": (np.arange(CELLS) + 0.5) / CELLS})
    across = fit.predict(side, outputs="flux_x", total=-1 / CELLS)
    outflow = fit.predict(outputs="outflow")
    assert np.allclose(outflow.to_frame(), across.to_frame(), rtol=1e-8)


@pytest.mark.parametrize(
    "engine", ["dense", *(pytest.param(name, marks=pytest.mark.slow) for name in ("hodlr", "sparse"))]
)
def test_a_measured_form_adds_its_predictive_density_to_the_likelihood(engine):
    without = physmle.evaluate(RECHARGED, wells(), order=0, **MODEL)
    mean, sd = volume_by_quadrature(without)
    fit = physmle.evaluate(RECHARGED, with_volume(wells()), engine=engine, order=0, **MODEL)
    spread = np.hypot(sd, 0.01)
    assert fit.loglik == pytest.approx(without.loglik + scipy.stats.norm(mean, spread).logpdf(1.2), abs=1e-5)
    assert fit.predict(outputs="volume")["volume_sd"][0] == pytest.approx(sd * 0.01 / spread, rel=1e-5)
    residual = fit.residuals().iloc[0]
    assert np.isnan(residual["x"]) and residual["residual"] == pytest.approx(1.2 - mean, abs=1e-6)
    assert list(fit.predict(grid=2).to_frame()) == ["x", "y", "head_mean", "head_sd"]


@pytest.mark.slow
def test_a_form_of_a_model_without_a_pde_covers_the_domain_and_not_the_margin():
    class Ore(physmle.Model):
        observed = ("grade",)
        domain = ((0, 0), (2, 1))

        def outputs(self, mesh):
            z = physmle.matern_field(mesh, sigma=1e-6, length=0.3, mean=3)
            return {"grade": z, "metal": z * ufl.dx}

    fit = physmle.evaluate(Ore, wells().rename(columns={"head": "grade"}), order=0, **MODEL)
    assert fit.predict(outputs="metal")["metal_mean"][0] == pytest.approx(6)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["head", "volume", "both"]), min_size=2, max_size=8))
def test_rows_of_forms_need_no_coordinates_and_no_covariates(kinds):
    kinds = np.array([*kinds, "both"])
    has_place = kinds != "volume"
    numbers = np.arange(1.0, len(kinds) + 1)
    table = pd.DataFrame({"x": numbers, "y": -numbers, "depth": numbers**2, "head": numbers})
    table = table.where(pd.Series(has_place), axis=0).assign(
        volume=np.where(kinds == "head", np.nan, numbers)
    )
    observed = extraction.Observed(["head", "volume"], forms=["volume"])
    rows, _ = extraction.measurements(physmle.read(table, covariates="depth"), ["x", "y"], observed)
    assert np.array_equal(rows.is_placeless, ~has_place)
    assert np.array_equal(rows.values, table[["head", "volume"]], equal_nan=True)
    assert np.array_equal(rows.coordinates[has_place], table[["x", "y"]][has_place])
    assert set(rows.coordinates[:, 0]) == set(numbers[has_place])


@pytest.mark.slow
def test_forms_are_simulated_fitted_validated_saved_and_checked():
    sites = with_volume(wells(30)).drop(columns=["head", "volume"])
    data = physmle.simulate(RECHARGED, sites, **MODEL).to_frame()
    assert data["volume"].notna().tolist() == data["head"].isna().tolist() == data["x"].isna().tolist()
    exact = physmle.simulate(
        RECHARGED,
        with_volume(cell_centres())[["x", "y"]],
        cell_size=1 / CELLS,
        set={"noise": 0, "noise_volume": 0},
    )
    assert exact["volume"][0] == pytest.approx(np.nanmean(exact["head"]), rel=1e-10)

    data.to_csv("data.csv", index=False)
    fit = physmle.fit(
        RECHARGED, "data.csv", cv="blocks:2", loo=True, fix={"length": 0.3}, mesh_error="off", **MODEL
    )
    assert fit.n == 31 and np.isfinite([fit.cv["crps"], fit.loo["crps"]]).all()
    fit.save("fit.json")
    fit.report("fit.html")
    held = fit.predict(outputs="outflow", parameter_uncertainty=False)
    integrated = physmle.predict("fit.json", outputs="outflow")
    assert integrated["outflow_sd"][0] > 1.25 * held["outflow_sd"][0]
    assert all(test.passed for test in physmle.check(RECHARGED, cell_size=1 / CELLS))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", "kalman", "sparse"])
def test_a_hydrograph_needs_no_coordinates_and_gives_a_row_for_each_time_and_experiment(engine):
    days = np.array([1, 2, 3, 5])
    rows = pd.DataFrame({"t": np.tile(days, 2), "supply": np.repeat([1.0, 3.0], 4)})
    model = {"time": "t", "cell_size": 0.25, "set": {"noise": 0.1}}
    data = physmle.simulate(TANK, rows, **model).to_frame()[["t", "supply", "content"]]
    fit = physmle.evaluate(TANK, data, engine=engine, order=0, **model)

    # c_k = (c_(k-1) + supply + w_k) / 1.5, where w is the integral of the rain.
    response = np.tril(1.5 ** -(1.0 + np.subtract.outer(np.arange(5), np.arange(5))))[rows["t"] - 1]
    # The bed has the rain's covariance, and the data say nothing of it.
    earth = fit.predict(outputs="earth").to_frame()
    assert list(earth) == ["earth_mean", "earth_sd"] and len(earth) == 1
    mean = rows["supply"] * response.sum(axis=1)
    signal = earth["earth_sd"][0] ** 2 * response @ response.T
    covariance = signal + 0.01 * np.eye(8)
    assert fit.loglik == pytest.approx(
        scipy.stats.multivariate_normal(mean, covariance).logpdf(data["content"])
    )

    content = fit.predict().to_frame()
    assert np.array_equal(content[["t", "supply"]], rows)
    kriged = mean + signal @ np.linalg.solve(covariance, data["content"] - mean)
    assert np.allclose(content["content_mean"], kriged)
    assert np.allclose(fit.predict(at={"supply": 3})["content_mean"], kriged[4:])
    between = fit.predict({"t": [1.5]}, at={"supply": 1})
    assert between["content_mean"][0] == pytest.approx(kriged[:2].mean())
    assert fit.predict(rows, total=1, by="supply")["content_mean"][0] == pytest.approx(kriged[:4].sum())
    assert len(fit.predict(grid=3, outputs="bed").to_frame()) == 3  # it needs neither a time nor a supply
    with pytest.raises(physmle.InputError, match="has no supply"):
        fit.predict(grid=3, outputs="level", at={"t": 1})
    if engine == "dense":
        fit.report("fit.html")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"outputs": "volume,head", "grid": 2}, "cannot share a table with head"),
        ({"outputs": "volume", "grid": 2}, "no value at a place; leave out `grid`"),
        ({"outputs": "volume", "points": {"x": [0.5], "y": [0.5]}}, "leave out the coordinates"),
        ({"outputs": "volume", "total": 1}, "needs `points`"),
        ({"outputs": "head"}, "say where to predict.*a form needs no place"),
    ],
)
def test_forms_and_places_do_not_mix(keywords, message):
    with pytest.raises(physmle.InputError, match=message):
        physmle.evaluate(RECHARGED, wells(), order=0, **MODEL).predict(**keywords)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda z: z * ufl.TestFunction(z.function_space) * ufl.dx, "'total' still has a test function"),
        (lambda z: z * ufl.TrialFunction(z.function_space), "'total' still has a trial function"),
        (lambda z: physmle.difference(z, 0, 0.1) * ufl.dx, "difference cannot be used"),
    ],
)
def test_a_form_that_is_no_number_is_refused(output, message):
    class Faulty(physmle.Model):
        def outputs(self, mesh):
            return {"total": output(physmle.matern_field(mesh, length=0.2))}

    with pytest.raises(physmle.InputError, match=message):
        physmle.check(Faulty)


ON_RANKS = """
import numpy as np, physmle, sys
from mpi4py import MPI
sys.path.insert(0, {folder!r})
from test_forms import *

size = MPI.COMM_WORLD.size
model = MODEL | {{"cell_size": 1 / 8}}
alone = physmle.evaluate(RECHARGED, with_volume(wells()), comm=MPI.COMM_SELF, **model)
for group in {{1, size}}:
    fit = physmle.evaluate(RECHARGED, with_volume(wells()), ranks_per_solve=group, **model)
    assert np.allclose([fit.loglik, *fit.score], [alone.loglik, *alone.score], rtol=1e-7)
    forms = {{"outputs": "volume,outflow,kinks"}}
    assert np.allclose(fit.predict(ranks_per_solve=group, **forms).to_frame(),
    alone.predict(**forms).to_frame())

darcy = {{"cell_size": 1 / 8, "set": {{"sigma": 1.5, "length": 0.2, "noise": 0.01}}}}
data = physmle.simulate("darcy", wells()[["x", "y"]], comm=MPI.COMM_SELF, **darcy).to_frame()
asked = {{"outputs": "discharge", "samples": 5, "draws": 5}}
alone = physmle.evaluate("darcy", data, order=0, comm=MPI.COMM_SELF, **darcy).predict(**asked)
fit = physmle.evaluate("darcy", data, order=0, **darcy)
assert np.allclose(fit.predict(**asked).to_frame(), alone.to_frame(), rtol=1e-5)
# A distributed mesh has other random numbers.
heads = fit.predict(data, draws=4, ranks_per_solve=size).to_frame().filter(like="_draw")
assert np.abs(heads.sub(data["head"], axis=0)).max(axis=None) < 0.06
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_forms_and_solved_draws_do_not_depend_on_the_ranks(ranks):
    done = run(
        ranks, "-c", ON_RANKS.format(folder=str(PLUGINS.parent / "inference" / "prediction")), timeout=200
    )
    assert done.returncode == 0, done.stderr
