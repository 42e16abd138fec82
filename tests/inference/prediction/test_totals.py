"""Totals, quantiles, and lines, areas and periods of a response, against dense algebra and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from support import Kernel, kernel, kernel_data, run

VALUES = {"sigma": 0.9, "length": 0.25, "noise": 0.3}
SQUARE = pd.DataFrame({"wkt": ["POLYGON ((0 0, 2 0, 2 1, 0 1, 0 0))"]})


def survey():
    points, values = kernel_data(50)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "day": np.resize([1, 2], 50), "value": values})


def cells(count=24):
    generator = np.random.default_rng(3)
    table = pd.DataFrame(generator.random((count, 3)), columns=["x", "y", "area"])
    return table.assign(day=np.resize([10, 2, 1], count), side=np.where(table["x"] < 0.5, "west", "east"))


def dense_posterior(data, new):
    """Universal kriging with a constant, for `Kernel` with independent days."""

    def covariance(rows, columns):
        is_same_day = rows["day"].to_numpy()[:, None] == columns["day"].to_numpy()
        return is_same_day * kernel(rows[["x", "y"]], columns[["x", "y"]], VALUES["sigma"], VALUES["length"])

    inverse = np.linalg.inv(covariance(data, data) + VALUES["noise"] ** 2 * np.eye(len(data)))
    weights = covariance(new, data) @ inverse
    constant = inverse.sum(axis=0) @ data["value"] / inverse.sum()
    unexplained = 1 - weights.sum(axis=1)
    posterior = covariance(new, new) - weights @ covariance(data, new)
    return constant + weights @ (data["value"] - constant), posterior + np.outer(
        *[unexplained] * 2
    ) / inverse.sum()


def lognormal(mean, covariance):
    """The mean and the covariance of the exponential of a normal vector."""
    expected = np.exp(mean + np.diagonal(covariance) / 2)
    return expected, np.outer(expected, expected) * np.expm1(covariance)


def evaluated(data, **keywords):
    return physmle.evaluate(Kernel, data, values="value", replicate="day", fix=VALUES, order=0, **keywords)


def logged():
    return evaluated(survey().assign(value=lambda table: np.exp(table["value"])), transform="log")


def group_weights(new, by, labels):
    return np.array([new["area"] * (new[by] == label) for label in labels])


@pytest.mark.parametrize(("by", "labels"), [("day", [1, 2, 10]), ("side", ["west", "east"])])
@pytest.mark.parametrize("with_noise", [False, True])
def test_a_normal_total_is_exact(by, labels, with_noise):
    new = cells()
    mean, covariance = dense_posterior(survey(), new)
    covariance += with_noise * VALUES["noise"] ** 2 * np.eye(len(new))
    weights = group_weights(new, by, labels)
    exact = scipy.stats.norm(weights @ mean, np.sqrt(np.diagonal(weights @ covariance @ weights.T)))

    asked = {"quantiles": [0.025, 0.5], "above": 0.3, "draws": 600, "with_noise": with_noise}
    totals = evaluated(survey()).predict(new, total="area", by=by, **asked).to_frame()
    assert totals[by].tolist() == labels and list(totals)[:3] == [by, "value_mean", "value_sd"]
    assert totals["value_mean"].to_numpy() == pytest.approx(exact.mean())
    assert totals["value_sd"].to_numpy() == pytest.approx(exact.std())
    assert totals["value_q0.025"].to_numpy() == pytest.approx(exact.ppf(0.025))
    assert totals["value_above_0.3"].to_numpy() == pytest.approx(exact.sf(0.3))
    z = (totals.filter(like="draw").to_numpy().T - exact.mean()) / exact.std()
    assert z.mean(axis=0) == pytest.approx(0, abs=0.15) and z.std(axis=0) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("with_noise", [False, True])
def test_a_total_under_a_transform_is_that_of_the_values(with_noise):
    new = cells().query("day < 10")
    mean, covariance = dense_posterior(survey(), new)
    covariance += with_noise * VALUES["noise"] ** 2 * np.eye(len(new))
    expected, spread = lognormal(mean, covariance)
    weights = group_weights(new, "side", new["side"].unique())
    draws = np.exp(np.random.default_rng(0).multivariate_normal(mean, covariance, 100_000)) @ weights.T

    totals = logged().predict(new, total="area", by="side", quantiles=0.9, with_noise=with_noise)
    assert totals["value_mean"] == pytest.approx(weights @ expected)
    deviations = np.sqrt(np.diagonal(weights @ spread @ weights.T))
    assert totals["value_sd"] == pytest.approx(deviations, rel=3.5 * totals.sd_error)
    assert totals["value_q0.9"] == pytest.approx(np.quantile(draws, 0.9, axis=0), rel=0.03)
    assert 0.01 < totals.sd_error < 0.04 and "2,000 simulations" in totals.warnings[0]


@settings(max_examples=8)
@given(weights=st.lists(st.floats(-3, 3), min_size=24, max_size=24), parts=st.integers(1, 4))
def test_totals_are_the_sums_of_the_map_and_of_their_parts(weights, parts):
    fit = logged()
    new = cells().assign(area=weights, part=np.arange(24) % parts)
    on_map = fit.predict(new)["value_mean"] @ new["area"]
    whole, by_part = (fit.predict(new, total="area", by=by, samples=4, draws=2) for by in (None, "part"))
    assert whole["value_mean"][0] == pytest.approx(on_map, abs=1e-9)
    for column in ("value_mean", "value_draw2"):
        assert by_part[column].sum() == pytest.approx(whole[column][0], abs=1e-9)


def counts(family="poisson", **keywords):
    data = survey()[["x", "y"]].assign(value=np.round(np.exp(1 + survey()["value"])))
    data = data.assign(value=1 * (data["value"] > 2)) if family == "binomial" else data
    fix = {"sigma": 0.8, "length": 0.5}
    return physmle.evaluate("matern", data, family=family, fix=fix, order=0, **keywords)


def midpoints(count=30):
    x, y = np.meshgrid((np.arange(2 * count) + 0.5) / count, (np.arange(count) + 0.5) / count)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel()})


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_an_area_is_one_of_the_response(family):
    fit = counts(family, cell_size=0.2)
    on_grid = fit.predict(midpoints(), total=1 / 900, samples=400)
    integral, average = (
        fit.predict(SQUARE, shapes="wkt", measure=measure, samples=400) for measure in ("integral", "average")
    )
    assert integral["value_mean"] == pytest.approx(
        fit.predict(midpoints())["value_mean"].sum() / 900, rel=0.01
    )
    assert integral["value_sd"] == pytest.approx(on_grid["value_sd"], rel=0.15)
    assert average["value_mean"] == pytest.approx(integral["value_mean"] / 2)


@pytest.mark.slow
def test_a_new_count_over_an_area_has_the_poisson_variance_too():
    fit = counts(cell_size=0.25)
    rate, count = (
        fit.predict(SQUARE, shapes="wkt", measure="integral", with_noise=with_noise, draws=1)
        for with_noise in (False, True)
    )
    assert count["value_sd"] ** 2 == pytest.approx(rate["value_sd"] ** 2 + rate["value_mean"], rel=0.1)
    assert count["value_draw1"] % 1 == 0


@pytest.mark.slow
def test_a_difference_and_a_period_are_of_the_back_transformed_value():
    fit = logged()
    ends = pd.DataFrame({"x": [0.2, 0.8], "y": 0.5, "day": 1})
    expected, spread = lognormal(*dense_posterior(survey(), ends))
    difference = fit.predict(ends[:1].assign(x2=0.8, y2=0.5), ends="x2,y2", measure="difference")
    assert difference["value_mean"] == pytest.approx(expected @ [1, -1])
    assert difference["value_sd"] == pytest.approx(np.sqrt([1, -1] @ spread @ [1, -1]), rel=0.08)

    data = survey().assign(value=lambda table: np.exp(table["value"]))
    in_time = {"time": "day", "options": {"in_time": "ar1"}, "cell_size": 0.3, "order": 0}
    fit = physmle.evaluate("matern", data, transform="log", set=VALUES | {"timescale": 2}, **in_time)
    point = {"x": 0.5, "y": 0.5}
    period = fit.predict(pd.DataFrame([point | {"day": 1, "end": 4}]), until="end", measure="integral")
    instants = fit.predict(pd.DataFrame(point | {"day": 1 + (np.arange(60) + 0.5) / 20}))
    assert period["value_mean"] == pytest.approx(instants["value_mean"].sum() / 20, rel=0.005)


def test_a_raster_enters_an_area_point_by_point():
    axis = np.linspace(-0.5, 2.5, 61)
    slope = xr.DataArray(np.tile(axis, (61, 1)), {"y": axis, "x": axis}, name="slope")
    slope.to_netcdf("slope.nc")
    fit = counts(cell_size=0.25, covariates="slope=slope.nc")
    integral = fit.predict(SQUARE, shapes="wkt", measure="integral", samples=9)
    assert integral["value_mean"] == pytest.approx(
        fit.predict(midpoints())["value_mean"].sum() / 900, rel=0.02
    )


def test_a_total_of_one_point_is_the_map_there_with_its_variance_within_cells():
    fit = physmle.evaluate("matern", kernel_data(50), fix=VALUES | {"nu": 0.5}, order=0)
    point = {"x": [0.512], "y": [0.377]}
    on_map, total = fit.predict(point), fit.predict(point, total=1)
    assert total["value_sd"] == pytest.approx(on_map["value_sd"], rel=0.02)
    assert total["value_sd"] > 1.03 * fit.predict(point, total=1, within_cells=False)["value_sd"]


@pytest.mark.parametrize("transform", ["none", "log", "sqrt"])
def test_quantiles_of_a_transformed_value(transform):
    data = survey().assign(value=lambda table: np.exp(table["value"]))
    result = evaluated(data, transform=transform).predict(cells(6), quantiles=[0.01, 0.9], with_noise=True)
    prefix = "" if transform == "none" else f"{transform}_"
    mean, sd = result[f"{prefix}value_mean"], result[f"{prefix}value_sd"]
    exact = {
        "none": scipy.stats.norm(mean, sd),
        "log": scipy.stats.lognorm(sd, scale=np.exp(mean)),
        "sqrt": scipy.stats.ncx2(1, (mean / sd) ** 2, scale=sd**2),
    }[transform]
    for probability in (0.01, 0.9):
        assert result[f"value_q{probability}"] == pytest.approx(exact.ppf(probability), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("with_noise", [False, True])
def test_quantiles_of_counts_agree_with_their_draws(with_noise):
    table = counts(cell_size=0.25).predict(cells(3), quantiles=[0.1, 0.8], draws=3000, with_noise=with_noise)
    draws = table.to_frame().filter(like="draw").to_numpy().T
    for probability in (0.1, 0.8):
        quantile = table[f"value_q{probability}"]
        assert (np.mean(draws < quantile, axis=0) < probability + 0.03).all()
        assert (np.mean(draws <= quantile, axis=0) > probability - 0.03).all()
        assert (quantile % 1 == 0).all() == with_noise


class Exponential(physmle.Model):
    observed = ("value",)

    def outputs(self, mesh):
        import ufl

        field = physmle.matern_field(mesh, sigma=1, length=0.3)
        return {"value": field, "rate": ufl.exp(field)}


def test_a_nonlinear_output_has_the_quantiles_of_its_draws():
    fit = physmle.evaluate(Exponential, kernel_data(10), mean="none", fix={"noise": 0.5}, cell_size=0.25)
    result = fit.predict(cells(3), outputs="all", quantiles=0.1, above=[0, 1])
    assert np.log(result["rate_q0.1"]) == pytest.approx(result["value_q0.1"], abs=0.08)
    assert result["rate_above_1"] == pytest.approx(result["value_above_0"], abs=0.04)
    assert (result["rate_above_0"] == 1).all()


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"area": np.nan}, {"total": "area"}, "row 1, .*the weight area is missing or infinite"),
        ({"area": np.inf}, {"total": "area"}, "row 1, .*area"),
        ({}, {"total": "inf"}, "finite weight"),
        ({}, {"total": np.nan}, "total"),
        ({}, {"total": np.ones(24)}, "one number, or the name of a column"),
        ({}, {"total": "aera"}, "`total` names a column of the points.*area"),
        ({}, {"total": 1, "by": "year"}, "`by` names a column of the points.*year"),
        ({"side": ""}, {"total": 1, "by": "side"}, "side is missing"),
        ({}, {"by": "side"}, "needs `total`"),
        ({}, {"quantiles": 97.5}, "between 0 and 1, such as 0.975, and not 97.5"),
        ({}, {"quantiles": [0, 0.5]}, "between 0 and 1"),
        ({"x2": 1, "y2": 1}, {"ends": "x2,y2", "with_noise": True}, "nothing says what the noise"),
    ],
)
def test_bad_input_names_its_cause(change, keywords, message):
    with pytest.raises(physmle.InputError, match=message):
        logged().predict(cells().assign(**change), **keywords)


def test_a_total_never_leaves_out_a_point_in_silence():
    fit = evaluated(survey().assign(depth=np.arange(50)), covariates="depth")
    new = cells().assign(depth=[np.nan, *range(23)])
    with pytest.raises(physmle.InputError, match="row 1: a covariate is missing"):
        fit.predict(new, total="area")
    without = fit.predict(new.assign(area=new["area"].where(new["depth"].notna(), 0)), total="area")
    assert without["value_mean"] == pytest.approx(fit.predict(new[1:], total="area")["value_mean"])


def test_no_count_has_a_difference_as_its_mean():
    with pytest.raises(physmle.InputError, match="a difference may be negative.*Without with_noise"):
        line = cells(1).assign(x2=1, y2=1)
        counts(cell_size=0.25).predict(line, ends="x2,y2", measure="difference", with_noise=True)


@pytest.mark.slow
def test_totals_at_the_command_line(cli):
    fit = counts(cell_size=0.25)
    fit.save("fit.json")
    cells().to_csv("cells.csv", index=False)
    flags = [
        "predict",
        "fit.json",
        "cells.csv",
        "--total",
        "area",
        "--by",
        "side",
        "--quantiles",
        "0.025,0.975",
    ]
    assert (
        cli(*flags, "--out", "totals.csv", "--plot", "totals.png")[0] == cli(*flags, "--out", "t.nc")[0] == 0
    )
    table = pd.read_csv("totals.csv")
    assert list(table) == ["side", "value_mean", "value_sd", "value_q0.025", "value_q0.975"]
    assert table["value_mean"].sum() == pytest.approx(
        fit.predict(cells())["value_mean"] @ cells()["area"], 1e-4
    )
    assert xr.load_dataset("t.nc")["value_sd"].values == pytest.approx(table["value_sd"], rel=1e-4)
    status, _, errors = cli(*flags, "--out", "totals.tif")
    assert status == 2 and "lie at no place" in errors and Path("totals.png").exists()
    assert cli("predict", "fit.json", "--grid", 5, "--total", 2, "--out", "grid.csv")[0] == 0
    assert pd.read_csv("grid.csv")["value_mean"][0] == pytest.approx(
        2 * fit.predict(grid=5)["value_mean"].sum(), 1e-4
    )


ON_RANKS = """
import numpy as np, physmle, support
from mpi4py import MPI
points, values = support.kernel_data(40)
cells = {"x": points[:, 1], "y": points[:, 0], "part": np.arange(40) % 3}
for keywords in ({}, {"family": "poisson"}):
    tables = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        data = points, np.round(np.exp(values + 1))
        fit = physmle.fit("matern", data, cell_size=0.2, comm=comm, **keywords)
        asked = {"total": 2, "by": "part", "draws": 2, "with_noise": True, "samples": 200}
        tables.append(fit.predict(cells, **asked).to_frame())
    assert np.allclose(*tables, rtol=1e-3), tables
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_totals_on_any_number_of_ranks(ranks):
    done = run(ranks, "-c", ON_RANKS)
    assert done.returncode == 0, done.stderr
