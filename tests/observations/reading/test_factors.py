"""Numeric codes, in a column or a raster, give the fit of the same classes written as text."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from support import Kernel, kernel_data, measured

POINTS, FIELD = kernel_data(40)
CENTRES = (np.arange(5) + 0.5) / 5
# Stripes from south to north, whose borders lie at y = 0.4 and 0.8.
STRIPES = np.array([0, 0, 1, 1, 2])[:, None] * np.ones(5, int)
CLASS = STRIPES[(5 * POINTS[:, 1]).astype(int), 0]
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "value": FIELD + np.array([0, 3, 1])[CLASS]})
TARGETS = pd.DataFrame({"x": [0.5, 0.5, 0.5], "y": [0.39, 0.41, 0.95]})
WORDS = np.array(["bog", "grass", "wood"])
TRUTH = {"sigma": 1.0, "length": 0.2, "noise": 0.3}


def evaluated(table, **keywords):
    return physmle.evaluate(Kernel, table, **{"set": TRUTH, "order": 0} | keywords)


def as_text():
    return evaluated(TABLE.assign(cover=WORDS[CLASS]), covariates="cover")


def write_raster(codes=(1, 2, 3), path="cover.nc", **attributes):
    cover = (("y", "x"), np.array(codes)[STRIPES], attributes)
    xr.Dataset({"cover": cover}, {"x": CENTRES, "y": CENTRES}).to_netcdf(path)


@settings(max_examples=6)
@given(
    st.lists(st.integers(-20, 90), min_size=3, max_size=3, unique=True),
    st.sampled_from(["frame", "file", "raster"]),
    st.booleans(),
)
def test_any_codes_give_the_fit_and_the_map_of_text(codes, source, is_covariate_too):
    table = TABLE if source == "raster" else TABLE.assign(cover=np.array(codes)[CLASS])
    table.to_csv("data.csv", index=False)
    write_raster(codes)
    term = "cover.nc" if source == "raster" else "cover"
    fit = evaluated(
        "data.csv" if source == "file" else table, factors=term, covariates=term if is_covariate_too else None
    )
    expected = as_text()
    assert list(fit.coefficients) == ["constant", *(f"cover={code}" for code in sorted(codes)[1:])]
    assert fit.loglik == pytest.approx(expected.loglik) and not fit.warnings
    fit.save("fit.json")
    points = TARGETS if source == "raster" else TARGETS.assign(cover=codes)
    assert physmle.predict("fit.json", points, model=Kernel)["value_mean"] == pytest.approx(
        expected.predict(TARGETS.assign(cover=WORDS))["value_mean"]
    )


def test_every_entry_point_takes_factors(cli):
    write_raster()
    keywords = {"covariates": "land=cover.nc", "factors": "land"}
    expected = as_text().loglik
    assert physmle.Likelihood(Kernel, TABLE, **keywords)(**TRUTH) == pytest.approx(expected)
    assert physmle.fit(Kernel, TABLE, fix=TRUTH, **keywords).loglik == pytest.approx(expected)
    TABLE.assign(soil=CLASS).to_csv("data.csv", index=False)
    assert "soil (levels 0, 1, 2;" in cli("inspect", "data.csv", "--factors", "soil")[1]
    with pytest.raises(physmle.InputError, match=r"cover\.nc"):
        evaluated(TABLE, factors="cover.nc").save("cover.nc")


def test_a_raster_is_a_factor_if_it_says_so_and_else_is_pointed_out():
    write_raster(flag_values=[1, 2, 3, 4], flag_meanings="bog grass wood ice")
    assert evaluated(TABLE, covariates="cover.nc").loglik == pytest.approx(as_text().loglik)
    write_raster()
    assert "factors='cover'" in evaluated(TABLE, covariates="cover.nc").warnings[0]
    write_raster((0.5, 2, 3), flag_values=[251, 252], flag_meanings="land lake")
    measured = evaluated(TABLE, covariates="cover.nc")
    assert list(measured.coefficients) == ["constant", "cover"] and not measured.warnings


def test_a_palette_declares_classes():
    rasterio = pytest.importorskip("rasterio")
    place = rasterio.Affine(0.2, 0, 0, 0, -0.2, 1)
    with rasterio.open("land-cover.tif", "w", "GTiff", 5, 5, 1, dtype="uint8", transform=place) as file:
        file.write_colormap(1, {0: (0, 99, 0, 255), 1: (200, 200, 0, 255), 2: (0, 0, 200, 255)})
        file.write(STRIPES[::-1].astype("uint8"), 1)
    assert evaluated(TABLE, covariates="land-cover.tif").loglik == pytest.approx(as_text().loglik)


@pytest.mark.parametrize(("measure", "size"), [("average", 1), ("integral", 0.8)])
def test_a_line_gets_the_share_of_each_class(measure, size):
    write_raster()
    fit = evaluated(TABLE, factors="cover.nc", fix={"sigma": 1e-6}, set=None)
    line = {"x": [0.5], "y": [0.2], "x2": [0.5], "y2": [1.0]}
    constant, grass, wood = (estimate.value for estimate in fit.coefficients.values())
    predicted = fit.predict(line, ends="x2,y2", measure=measure)["value_mean"][0]
    assert predicted == pytest.approx(size * (constant + grass / 2 + wood / 4), abs=0.03)


@pytest.mark.slow
def test_a_total_of_counts_takes_each_point_in_its_own_class():
    write_raster()
    counts = np.array([2, 20, 8])[CLASS]
    fit = evaluated(TABLE.assign(value=counts), factors="cover.nc", family="poisson", set={"sigma": 1e-4})
    line = {"x": [0.5], "y": [0.2], "x2": [0.5], "y2": [1.0]}
    predicted = fit.predict(line, ends="x2,y2")["value_mean"][0]
    assert predicted == pytest.approx(2 / 4 + 20 / 2 + 8 / 4, rel=0.05)


def test_a_level_that_the_fit_lacks_gets_no_prediction():
    write_raster()
    mapped = evaluated(TABLE[CLASS < 2], factors="cover.nc").predict(TARGETS)
    assert np.isnan(mapped["value_mean"]).tolist() == [False, False, True]
    assert "cover has the class 3" in " ".join(mapped.warnings)
    fit = evaluated(TABLE.assign(cover=CLASS)[CLASS < 2], factors="cover")
    with pytest.raises(physmle.InputError, match="row 3: cover is '2', which the fitted data do not have"):
        fit.predict(TARGETS.assign(cover=[0, 1, 2]))


@pytest.mark.parametrize(("code", "missing"), [(np.nan, None), (-9999, None), (77, 77)])
def test_a_gap_is_no_level(code, missing):
    table = TABLE.assign(cover=np.where(TABLE.index < 3, code, CLASS))
    fit = evaluated(table, factors="cover", missing=missing)
    assert fit.n == 37 and list(fit.coefficients) == ["constant", "cover=1", "cover=2"]
    mapped = fit.predict(TARGETS.assign(cover=[0, code, 2]), missing=missing)
    assert np.isnan(mapped["value_mean"]).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"factors": "sol"}, "no column .* 'sol'.*'soil'"),
        ({"factors": "sqrt(soil)"}, "is a formula"),
        ({"covariates": "cover.nc,old/cover.nc"}, "two covariates are called cover"),
        ({"covariates": "soil,soil=cover.nc"}, "two covariates are called soil"),
    ],
)
def test_an_unclear_term_is_refused(keywords, message, tmp_path):
    (tmp_path / "old").mkdir()
    write_raster()
    write_raster(path="old/cover.nc")
    with pytest.raises(physmle.InputError, match=message):
        evaluated(TABLE.assign(soil=CLASS), values="value", **keywords)


@pytest.mark.parametrize("classes", [["<1", "1", ">1"], ["1", "2", "≥3"]])
def test_classes_with_open_ends_are_a_factor(classes):
    TABLE.assign(age=np.array(classes)[CLASS]).to_csv("data.csv", index=False)
    TARGETS.assign(age=classes).to_csv("points.csv", index=False)
    fit = evaluated("data.csv", covariates="age")
    assert fit.predict("points.csv")["value_mean"] == pytest.approx(
        as_text().predict(TARGETS.assign(cover=WORDS))["value_mean"]
    )


def test_a_censored_measurement_is_no_factor():
    table = TABLE.assign(lead=["<0.5", *map(str, np.arange(39) + 0.5)])
    with pytest.raises(physmle.InputError, match="censored at a limit"):
        measured(table.to_csv(index=False), covariates="lead")


@pytest.mark.parametrize(
    ("code", "keywords", "attributes", "is_gap", "is_warned_of"),
    [
        (-77, {"missing": -77}, {}, True, False),
        (-9999, {}, {}, True, True),
        (-9999, {}, {"flag_values": [-9999]}, True, True),
        (-9999, {"missing": "none"}, {}, False, False),
        (999, {}, {"flag_values": [1, 2, 999]}, False, False),
    ],
)
def test_the_gap_codes_of_a_raster(code, keywords, attributes, is_gap, is_warned_of):
    write_raster((1, 2, code), **attributes)
    data = measured(TABLE, covariates="cover.nc", **keywords)
    assert data.rows.tolist() == (np.flatnonzero((CLASS < 2) | (not is_gap)) + 1).tolist()
    assert any("missing-value code" in note for note in data.notes) == is_warned_of
    assert not is_gap or data.covariates.min() >= 1 - 1e-12


@pytest.mark.parametrize("titles", [("x_km", "y_km"), ("x (km)", "y (km)")])
@pytest.mark.parametrize(("axes", "attributes"), [(("x", "y"), {"units": "m"}), (("x_m", "y_m"), {})])
def test_a_raster_is_read_in_the_unit_of_a_name(titles, axes, attributes):
    metres = np.linspace(0, 1000, 5)
    height = (axes[::-1], metres + 2 * metres[:, None] + 0.5)
    xr.Dataset({"height": height}, {axis: (axis, metres, attributes) for axis in axes}).to_netcdf("dem.nc")
    data = measured(TABLE.rename(columns=dict(zip("xy", titles, strict=True))), covariates="dem.nc")
    assert data.covariates[:, 0] == pytest.approx(POINTS @ [1000, 2000] + 0.5)
