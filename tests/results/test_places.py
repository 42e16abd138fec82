"""Points to predict at may have other units, projections and labels than the data."""

import json
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import physmle
from support import Kernel, kernel_data

POINTS, VALUES = kernel_data(40)
SURVEY = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "t": VALUES})
HELD = {"set": {"sigma": 1, "length": 0.2, "noise": 0.3}, "order": 0}


def test_coordinates_and_covariates_are_converted_and_shown_as_given():
    table = SURVEY.set_axis(["x (km)", "y (km)", "t"], axis=1).assign(
        **{"air (degC)": 20 * POINTS[:, 0] ** 2}
    )
    fit = physmle.evaluate(Kernel, table, covariates="air", **HELD)
    other = {
        "x (m)": 1000 * POINTS[:, 0],
        "y (m)": 1000 * POINTS[:, 1],
        "air (K)": table["air (degC)"] + 273.15,
    }
    found = fit.predict(other)
    assert found["t_mean"] == pytest.approx(fit.predict(table)["t_mean"]) and not found.warnings
    assert found["x"] == pytest.approx(other["x (m)"]) and found.to_xarray()["x"].units == "m"


@pytest.mark.parametrize("theirs", ["EPSG:32633", "OGC:CRS84"])
def test_points_in_another_projection(theirs):
    def dataset(crs, x, y):
        names = ("lon", "lat") if crs.is_geographic else ("x", "y")
        variables = {"t": ("site", VALUES, {"grid_mapping": "crs"}), "crs": ((), 0, crs.to_cf())}
        return xr.Dataset(variables, dict(zip(names, [("site", x), ("site", y)], strict=True)))

    ours = pyproj.CRS("EPSG:32632")
    x, y = (1000 * POINTS + [700_000, 5_000_000]).T
    fit = physmle.evaluate(Kernel, dataset(ours, x, y), **HELD | {"set": {"length": 200}})
    moved = dataset(pyproj.CRS(theirs), *pyproj.Transformer.from_crs(ours, theirs).transform(x, y))
    assert fit.predict(moved)["t_mean"] == pytest.approx(fit.predict({"x": x, "y": y})["t_mean"], abs=1e-6)


@pytest.mark.parametrize(("factor", "words"), [(1000, "far outside the data"), (0.001, "tiny part")])
def test_points_in_an_unstated_unit_are_pointed_out(factor, words):
    assert words in physmle.evaluate(Kernel, SURVEY, **HELD).predict(factor * POINTS).warnings[0]


def test_days_that_are_predicted_one_at_a_time():
    days = pd.concat([SURVEY.assign(day=1), SURVEY.assign(day=2, t=-VALUES)])
    fit = physmle.evaluate(Kernel, days, replicate="day", **HELD)
    keywords = {"draws": 3, "with_noise": True}
    together = fit.predict(days, **keywords).to_frame()[40:]
    alone = fit.predict(SURVEY.assign(day=1, t=-VALUES), at={"day": 2}, **keywords)
    assert alone.to_frame().to_numpy(float) == pytest.approx(together.to_numpy(float), abs=1e-6)
    assert "replaces the points' own day" in alone.warnings[0]


def test_across_the_date_line():
    table = pd.DataFrame({"lon": 178 + 4 * POINTS[:, 0], "lat": POINTS[:, 1], "t": VALUES})
    signed = table.eval("lon = (lon + 180) % 360 - 180")
    fits = [physmle.evaluate(Kernel, own, covariates="lon", order=0) for own in (table, signed)]
    assert fits[1].predict(table)["t_mean"] == pytest.approx(fits[0].predict(signed)["t_mean"], abs=1e-6)
    fits[0].predict(xr.Dataset(coords={"lon": [179.0, -179], "lat": [0.0, 1]})).save("map.vtu")
    assert np.ptp(meshio.read("map.vtu").points[:, 0]) == 2


def test_known_noise_in_the_values_unit_is_carried_to_the_logarithm():
    zinc = 100 * np.exp(VALUES)
    table = SURVEY[["x", "y"]].assign(**{"zinc (mg/l)": zinc, "sd (g/l)": zinc / 5000})
    held = {"set": {"sigma": 1, "length": 0.2}, "known_noise": "sd", "order": 0}
    fit = physmle.evaluate(Kernel, table, transform="log", **held)
    assert fit.loglik == pytest.approx(physmle.evaluate(Kernel, SURVEY.assign(sd=0.2), **held).loglik)
    bare = physmle.evaluate(Kernel, SURVEY.assign(t=zinc, sd=0.2), transform="log", **held)
    assert bare.loglik == pytest.approx(fit.loglik) and "of the log of the values" in bare.warnings[0]


def test_in_format_1_a_minus_sign_meant_nothing():
    table = SURVEY.assign(depth=POINTS[:, 0] ** 2)
    fit = physmle.evaluate(Kernel, table, covariates="depth", **HELD)
    fit.save("fit.json")
    document = json.loads(Path("fit.json").read_text()) | {"format": 1}
    document["state"]["measurements"]["schema"]["covariates"] = ["-depth"]
    Path("fit.json").write_text(json.dumps(document))
    assert physmle.predict("fit.json", table, model=Kernel)["t_mean"] == pytest.approx(
        fit.predict(table)["t_mean"]
    )


@pytest.mark.parametrize(
    ("small", "large", "words"),
    [
        ({}, {"fix": {"nu": 2}}, "differ in nu"),
        ({"known_noise": "a"}, {"known_noise": "b"}, "known noise"),
        ({}, {"replicate": "half"}, "replicates"),
    ],
)
def test_fits_that_are_not_nested(small, large, words):
    table = SURVEY.assign(a=0.2, b=0.3, half=np.arange(40) % 2)
    common = {"values": "t", "cell_size": 0.2, "mesh_error": "off", "max_steps": 1}
    fits = (
        physmle.fit("matern", table, mean="none", **common | small),
        physmle.fit("matern", table, **common | large),
    )
    with pytest.raises(physmle.InputError, match=words):
        physmle.compare(*fits)


def test_an_outlier_is_named_by_its_row():
    assert not physmle.evaluate(Kernel, SURVEY, **HELD | {"order": 2}).warnings[1:]
    spoilt = SURVEY.assign(t=VALUES + 8 * (np.arange(40) == 16))
    assert "row 17 " in " ".join(physmle.evaluate(Kernel, spoilt, **HELD | {"order": 2}).warnings)
