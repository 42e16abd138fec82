"""The settings that a user adds to any model's fields, from the command to the saved fit."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import physmle
from physmle_models.matern import Matern
from support import run

POINTS = np.random.default_rng(0).random((320, 2))
ALL = {"anisotropy": True, "scales": 2, "log_sigma": "a * x", "log_length": "b * y"}


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        pytest.param("matern", {"free": "nu"}, marks=pytest.mark.slow),
        ("matern", {"fix": {"nu": 2}}),
        ("matern", {"free": "nu", "set": {"nu": 0.4, "a": 0.3, "b": -0.2, "angle": 25}, "options": ALL}),
        pytest.param(
            "wind",
            {"free": "nu", "set": {"nu": 1.25, "rho": 0.4, "a": 0.3}, "options": {"log_sigma": "a * x"}},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_engines_agree(model, keywords):
    points = POINTS[: 140 if model == "wind" else 280]  # just over one leaf
    data = (
        points,
        np.random.default_rng(1).normal(np.sin(7 * points[:, :1]), size=(len(points), 280 // len(points))),
    )
    dense, *others = (
        physmle.evaluate(model, data, cell_size=0.14, engine=engine, **keywords)
        for engine in ("dense", "sparse", "hodlr")
    )
    errors = np.sqrt(np.diagonal(dense.fisher))
    for other in others:
        assert abs(other.loglik - dense.loglik) <= other.loglik_error + dense.loglik_error + 1e-6
        assert other.score / errors == pytest.approx(
            dense.score / errors, abs=1e-5 if other is others[0] else 0.01
        )
        assert other.fisher / np.outer(errors, errors) == pytest.approx(
            dense.fisher / np.outer(errors, errors), abs=0.05
        )
    ours, theirs = (each.predict(POINTS[:9] + 0.01).to_frame().to_numpy() for each in (dense, others[0]))
    assert ours == pytest.approx(theirs, abs=1e-6)


@pytest.mark.slow
def test_anisotropy_is_recovered_in_its_customary_form_saved_and_tested(cli):
    truth = {"sigma": 1, "length": 0.15, "noise": 0.1, "ratio": 3, "angle": 75}
    physmle.simulate(Matern(anisotropy=True), POINTS, set=truth, cell_size=0.04).save("data.csv")
    common = ["fit", "matern", "data.csv", "--cell-size", 0.04, "--mesh-error", "off", "--out"]
    assert cli(*common, "plain.json")[0] == cli(*common, "turned.json", "--option", "anisotropy=true")[0] == 0
    plain, turned = physmle.load("plain.json"), physmle.load("turned.json")
    assert list(plain.parameters) == ["sigma", "length", "noise"] and plain.options == {}
    for name, value in truth.items():
        assert abs(turned.parameters[name].value - value) < 3 * turned.parameters[name].stderr
    values = {name: each.value for name, each in turned.parameters.items()}
    again = physmle.evaluate(Matern(anisotropy=True), "data.csv", set=values, cell_size=0.04, order=0)
    assert turned.predict(grid=4)["value_sd"] == pytest.approx(again.predict(grid=4)["value_sd"], rel=1e-3)

    status, output, _ = cli("compare", "turned.json", "plain.json", "--json")
    found, gain = json.loads(output), 2 * (turned.loglik - plain.loglik)
    assert status == 0 and found["added"] == ["ratio", "angle"]
    assert [warning[:17] for warning in found["warnings"]] == ["the meshes differ"]  # in their diagonals
    assert found["statistic"] == pytest.approx(gain) and gain > 30
    assert found["p_value"] == pytest.approx(np.exp(-gain / 2), rel=1e-9, abs=0)


@pytest.mark.slow
def test_every_setting_survives_saving_on_any_number_of_ranks():
    pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "value": np.sin(9 * POINTS).sum(axis=1)}).to_csv(
        "data.csv", index=False
    )
    start = {"nu": 0.7, "a": 0.3, "b": 0.2, "angle": 10, "length": 0.1, "length_2": 0.9}
    here = physmle.evaluate(
        "matern", "data.csv", options=ALL, set=start, cell_size=0.12, engine="sparse", order=1
    )
    flags = [f"--option={name}={value}" for name, value in ALL.items()] + [
        f"--set={name}={value}" for name, value in start.items()
    ]
    done = run(
        3,
        "-m",
        "physmle",
        "evaluate",
        "matern",
        "data.csv",
        *flags,
        "--cell-size=0.12",
        "--engine=sparse",
        "--order=1",
        "--out=fit.json",
    )
    assert done.returncode == 0, done.stderr
    saved = physmle.load("fit.json")
    assert saved.score == pytest.approx(here.score, rel=1e-6) and 0 < saved.mesh["rational_error"] < 0.01
    assert saved.predict(grid=3).to_frame().to_numpy() == pytest.approx(
        here.predict(grid=3).to_frame().to_numpy()
    )


def test_a_built_mesh_follows_the_long_axis():
    """So a field and its mirror image have the same likelihood."""
    y, options = np.sin(9 * POINTS).sum(axis=1), {"anisotropy": True}
    ours, mirrored = (
        physmle.evaluate(
            "matern",
            (POINTS * [1, sign], y),
            options=options,
            set={"ratio": 3, "angle": 30 * sign, "length": 0.2, "noise": 0.1},
            cell_size=0.1,
            order=0,
        ).loglik
        for sign in (1, -1)
    )
    assert ours == pytest.approx(mirrored, abs=1e-7)


def test_a_long_scale_gets_a_coarser_mesh():
    data, lengths = (POINTS, POINTS[:, 0]), {"length": 0.05, "length_2": 2}
    mesh = physmle.evaluate("matern", data, options={"scales": 2}, set=lengths, order=0).mesh
    assert mesh["nodes_2"] < mesh["nodes"] / 5 and mesh["margin"] < 1


@pytest.mark.slow
def test_global_data_go_on_the_sphere_wherever_its_poles_are():
    directions = np.random.default_rng(2).standard_normal((400, 3))

    def table(x, y, z):
        return pd.DataFrame(
            {"lon": np.degrees(np.arctan2(y, x)), "lat": np.degrees(np.arctan2(z, np.hypot(x, y)))}
        )

    truth = {"sigma": 2, "length": 1500, "noise": 0.2}
    data = physmle.simulate("matern", table(*directions.T), set=truth, cell_size=450).to_frame()
    fit = physmle.fit("matern", data, cell_size=450, mesh_error="off")
    assert fit.converged and fit.units == {"distance": "km"}
    assert all(
        abs(fit.parameters[name].value - value) < 3 * fit.parameters[name].stderr
        for name, value in truth.items()
    )
    # The icosahedron is the same when its axes are cycled, and when longitudes run from 0 to 360.
    turned = table(*np.roll(directions, 1, axis=1).T).assign(value=data.value)
    values = {name: each.value for name, each in fit.parameters.items()}
    other = physmle.evaluate(
        "matern",
        turned.assign(lon=turned.lon % 360),
        set=values,
        cell_size=450,
        engine="sparse",
        mean="constant",
    )
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    seam = fit.predict(pd.DataFrame({"lon": [-180, 180, 0, 77], "lat": [5, 5, 90, 90]}))["value_mean"]
    assert seam[::2] == pytest.approx(seam[1::2])
    fit.predict(on_mesh=True).save("globe.vtu")
    assert np.isfinite(fit.predict(grid=12)["value_sd"]).all()
    with pytest.raises(physmle.InputError, match="no PDE"):
        physmle.fit("adr", data[["lon", "lat"]].assign(concentration=data.value))


def test_differences_on_the_sphere_go_east_and_north():
    class Tilted(physmle.Model):
        def outputs(self, mesh):
            height = physmle.matern_field(mesh, sigma=0, length=2000, mean=physmle.formula("x", mesh))
            return {name: physmle.difference(height, axis, 500) for axis, name in enumerate("uv")}

    sites = {"lon": [0, 90, -120, 170, 40], "lat": [0, 10, -50, 60, 89]}
    found = physmle.simulate(Tilted, sites, set={"noise": 0}, cell_size=250)
    lon, lat = np.radians(list(sites.values()))
    assert found["u"] == pytest.approx(-np.sin(lon), abs=0.005)
    assert found["v"] == pytest.approx(-np.sin(lat) * np.cos(lon), abs=0.005)


class Viscous(Matern):
    nu = physmle.Parameter(50.0, lower=0, fixed=True)
    angle = 3


class Rough(Matern):
    def outputs(self, mesh):
        return {"value": physmle.matern_field(mesh, sigma=self.sigma, length=self.length, nu=0.5)}


def test_a_model_s_own_nu_is_not_the_smoothness():
    data = POINTS[:40], POINTS[:40, 0]
    own, plain = (
        physmle.evaluate(Viscous, data, fix={"nu": 7}, order=0),
        physmle.evaluate(Matern, data, order=0),
    )
    assert own.loglik == plain.loglik


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (Matern, {"fix": {"nu": 4}}, "outside its bounds, 0.25 to 3"),
        (Matern, {"options": {"nu": 1}}, "nu is a parameter"),
        (Matern, {"options": {"scales": 9}}, "Choose from: 1, 2, 3, 4"),
        (Matern, {"options": {"anisotropic": True}}, "Did you mean 'anisotropy'"),
        (Matern, {"options": {"barriers": "land"}}, "give one with `mesh`"),
        (Matern, {"options": {"log_sigma": "a *"}}, "cannot evaluate"),
        (Matern, {"options": {"log_sigma": "a * t"}}, "cannot depend on the time"),
        (Matern, {"options": {"log_length": "a * z"}}, "no variable 'z'"),
        (Matern, {"set": {"ratio": 2}}, "no parameter 'ratio'"),
        (Viscous, {"options": {"anisotropy": True}}, "named angle, and that name is taken"),
        (Rough, {"free": "nu"}, "sets the nu of its field itself"),
    ],
)
def test_bad_settings_are_named(model, keywords, message):
    with pytest.raises(physmle.InputError, match=message):
        physmle.evaluate(model, (POINTS[:40], POINTS[:40, 0]), order=0, **keywords)


def test_compare_matches_the_closed_form_and_refuses_what_is_not_nested():
    """With a known covariance, the statistic for a trend is its Wald form."""
    data, held = (POINTS[:60], np.sin(4 * POINTS[:60, 0])), {"sigma": 1, "length": 0.3, "noise": 0.2}

    def fit(data=data, **keywords):
        return physmle.fit("matern", data, cell_size=0.1, **{"fix": held} | keywords)

    none, constant = fit(mean="none"), fit()
    found, estimate = physmle.compare(none, constant), constant.coefficients["constant"]
    assert found.p_value == pytest.approx(2 * scipy.stats.norm.sf(abs(estimate.value) / estimate.stderr))
    for other, message in (
        (fit((data[0], -data[1])), "different data"),
        (fit(fix=held | {"length": 0.4}), "differ in length"),
        (fit(reml=True), "share their"),
        (none, "the same things"),
    ):
        with pytest.raises(physmle.InputError, match=message):
            physmle.compare(none, other)
