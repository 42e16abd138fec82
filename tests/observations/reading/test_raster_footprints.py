"""Raster covariates of lines, areas, differences and periods, against closed forms."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import physmle
from physmle._observations.reading import raster_quadrature
from support import Kernel, measured

shapely = pytest.importorskip("shapely")

HELD = {"set": {"sigma": 1.2, "length": 0.35, "noise": 0.1}, "order": 0}
READ = {"coords": "x,y", "values": "value", "ends": "x2,y2", "shapes": "shape", "measure": "kind"}
CENTRES = np.linspace(-0.1, 1.1, 61)


def plane(x, y):
    return 5 + 3 * x - 2 * y


def write_raster(function, x=CENTRES, y=CENTRES, axes=("x", "y")):
    values = function(*np.meshgrid(x, y))
    xr.Dataset({"dem": (axes[::-1], values)}, dict(zip(axes, (x, y), strict=True))).to_netcdf("dem.nc")


def mixed(seed):
    """Rows of every kind in space, and what each measures of `plane`: its value at the centroid, scaled."""
    generator = np.random.default_rng(seed)
    rows = []
    for kind in ("average", "integral") * 2:
        x, y, x2, y2 = generator.uniform(0, 1, 4)
        ends = {"x": x, "y": y, "x2": x2, "y2": y2}
        size = np.hypot(x2 - x, y2 - y) if kind == "integral" else 1
        rows.append(ends | {"kind": kind, "exact": size * plane((x + x2) / 2, (y + y2) / 2)})
        rows.append(ends | {"kind": "difference", "exact": plane(x, y) - plane(x2, y2)})
        rows.append({"x": x, "y": y, "kind": "", "exact": plane(x, y)})
        holed = shapely.box(0.1, 0.2, 0.7 + x / 4, 0.9).difference(shapely.box(0.2, 0.3, 0.4, 0.5 + y / 4))
        for shape in (holed, shapely.LineString(generator.uniform(0, 1, (3, 2)))):
            size = (shape.area or shape.length) if kind == "integral" else 1
            exact = size * plane(shape.centroid.x, shape.centroid.y)
            rows.append({"shape": shape.wkt, "kind": kind, "exact": exact})
    return pd.DataFrame(rows).assign(value=generator.standard_normal(len(rows)))


def boxes(*bounds):
    shapes = [shapely.box(*corners).wkt for corners in bounds]
    return pd.DataFrame({"shape": shapes, "value": np.arange(len(shapes), dtype=float)})


@pytest.mark.slow
def test_each_row_measures_a_linear_raster_in_its_own_way():
    write_raster(plane)
    table = mixed(0)
    fit = physmle.evaluate(Kernel, table, covariates="dem.nc", **READ, **HELD)
    assert fit._state.measurements.covariates[:, 0] == pytest.approx(table["exact"], abs=1e-10)

    twin = physmle.evaluate(Kernel, table, covariates="exact", **READ, **HELD)
    assert fit.loglik == pytest.approx(twin.loglik)
    fit.save("fit.json")
    points = mixed(1)
    predicted = physmle.load("fit.json", model=Kernel).predict(points.drop(columns="exact"))
    for column in ("value_mean", "value_sd"):
        assert predicted[column] == pytest.approx(twin.predict(points)[column])


def test_a_fit_to_points_predicts_an_area_with_the_mean_of_the_raster():
    write_raster(plane)
    x, y, values = np.random.default_rng(0).uniform(0, 1, (3, 15))
    table = pd.DataFrame({"x": x, "y": y, "value": values, "exact": plane(x, y)})
    fit, twin = (
        physmle.evaluate(Kernel, table, values="value", covariates=term, **HELD)
        for term in ("dem.nc", "exact")
    )
    district = boxes((0.1, 0.2, 0.5, 0.9)).assign(x=0.15, y=0.25, exact=plane(0.3, 0.55))
    expected = twin.predict(district, shapes="shape")["value_mean"]
    assert fit.predict(district, shapes="shape")["value_mean"] == pytest.approx(expected)


def test_a_formula_is_applied_before_the_average():
    write_raster(lambda x, y: x)
    table = boxes((0, 0, 1, 1), (0.5, 0.5, 0.51, 0.51)).assign(dose=[2.0, 3.0])
    data = measured(table, values="value", shapes="shape", covariates=["dem.nc", "dose*dem^2"])
    assert data.covariates[:, 1] == pytest.approx([2 / 3, 100 * (0.51**3 - 0.5**3)], rel=2e-4)


def test_every_cell_of_a_rough_raster_counts():
    """The bilinear interpolant of one cell of height 1 has that cell's area for its integral."""
    write_raster(lambda x, y: 1.0 * (np.hypot(x - 0.3, y - 0.62) < 0.001))
    table = boxes((0.013, 0.027, 0.99, 0.95), (0.5, 0, 1, 1))
    table.loc[2] = ["LINESTRING (0.007 0.62, 0.93 0.62)", 2.0]
    data = measured(table, values="value", shapes="shape", measure="integral", covariates="dem.nc")
    assert data.covariates[:, 0] == pytest.approx([0.02**2, 0, 0.02], rel=0.03)


def test_an_integral_over_a_period_counts_its_duration():
    write_raster(plane)
    table = pd.DataFrame({"x": 0.2, "y": 0.4, "x2": [np.nan, np.nan, 0.7], "y2": [np.nan, np.nan, 0.4]})
    table = table.assign(t=1.0, end=4.0, kind=["average", "integral", "integral"], value=[1.0, 2, 3])
    keywords = READ | {"shapes": None, "time": "t", "until": "end"}
    expected = [plane(0.2, 0.4), 3 * plane(0.2, 0.4), 3 * 0.5 * plane(0.45, 0.4)]
    assert measured(table, covariates="dem.nc", **keywords).covariates[:, 0] == pytest.approx(expected)


def test_an_integral_along_a_meridian_is_in_km_and_points_may_be_projected():
    geopandas = pytest.importorskip("geopandas")
    write_raster(lambda lon, lat: lat, np.linspace(8, 12, 41), np.linspace(49, 53, 41), ("lon", "lat"))
    south = np.array([50, 50.5, 51, 51.2])
    lines = [shapely.LineString([(10, lat), (10, lat + 0.5)]) for lat in south]
    frame = geopandas.GeoDataFrame({"value": [1.0, 3, 2, 5]}, geometry=lines, crs=4326)
    fit = physmle.evaluate(
        Kernel, frame, measure="integral", covariates="dem.nc", set={"length": 50}, order=0
    )
    lengths = np.array([pyproj.Geod(ellps="WGS84").geometry_length(line) for line in lines]) / 1000
    assert fit._state.measurements.covariates[:, 0] == pytest.approx(lengths * (south + 0.25), rel=1e-3)
    assert fit.predict(frame.to_crs(32632))["value_mean"] == pytest.approx(fit.predict(frame)["value_mean"])


def test_a_footprint_that_reaches_a_gap_has_no_covariate():
    write_raster(lambda x, y: np.where(x > 0.9, np.nan, plane(x, y)))
    table = boxes((0, 0, 0.2, 0.2), (0.5, 0, 1, 0.5), (0.2, 0.4, 0.6, 0.6), (0.1, 0.8, 0.3, 1.3))
    fit = physmle.evaluate(Kernel, table, shapes="shape", covariates="dem.nc", **HELD)
    assert fit.n == 2 and any("dem in 2 row(s)" in warning for warning in fit.warnings)
    assert np.isnan(fit.predict(table, shapes="shape")["value_mean"]).tolist() == [False, True, False, True]


def test_a_row_that_skips_cells_is_warned_of(monkeypatch):
    monkeypatch.setattr(raster_quadrature, "_MOST_POINTS", 1000)
    monkeypatch.setattr(raster_quadrature, "_BATCH_POINTS", 100)
    write_raster(plane)
    table = boxes((0, 0, 0.2, 0.2), (0, 0, 1, 1), (0.4, 0.4, 0.6, 0.6))
    data = measured(table, shapes="shape", covariates="dem.nc")
    assert data.covariates[:, 0] == pytest.approx([plane(0.1, 0.1), plane(0.5, 0.5), plane(0.5, 0.5)])
    assert any(note.startswith("row 2 covers so many cells") for note in data.notes)
