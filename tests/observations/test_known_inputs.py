"""Inputs from files in their own projections, units and times, read back through a model's mean."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401 - it adds the accessor `rio`
import xarray as xr

import physmle

UTM = pyproj.CRS("EPSG:32633")
TO_DEGREES = pyproj.Transformer.from_crs(UTM, "OGC:CRS84", always_xy=True)
EXACT = {"set": {"noise": 0}, "cell_size": 5.0}


class Scalar(physmle.Model):
    depth = physmle.Input("depth.tif")
    observed = ("value",)

    def outputs(self, mesh):
        return {"value": self.depth + physmle.matern_field(mesh, sigma=1e-9, length=20)}


class Current(physmle.Model):
    velocity = physmle.Input("current.nc:u,v")

    def outputs(self, mesh):
        z = physmle.matern_field(mesh, sigma=1e-9, length=20)
        return {"u": self.velocity[0] + z, "v": self.velocity[1] + z}


def sites(count=12):
    """Far west of the zone's meridian, where its axes are well turned."""
    x, y = np.random.default_rng(0).uniform((1.2e5, 6.7e6), (1.6e5, 6.74e6), (count, 2)).T
    return x, y, pd.DataFrame(dict(zip(["lon", "lat"], TO_DEGREES.transform(x, y), strict=True)))


def utm_grid(**variables):
    axes = {"y": np.linspace(6.8e6, 6.64e6, 17), "x": np.linspace(0.6e5, 2.2e5, 17)}
    y, x = np.meshgrid(*axes.values(), indexing="ij")
    grid = xr.Dataset({name: (list(axes), value(x, y)) for name, value in variables.items()}, axes)
    return grid.rio.write_crs(UTM).rio.write_coordinate_system()


def test_a_geotiff_is_read_in_its_own_projection_and_kept_by_the_fit():
    utm_grid(depth=lambda x, y: (x + 2 * y) / 1e5)["depth"].rio.to_raster("depth.tif")
    x, y, table = sites()
    drawn = physmle.simulate(Scalar, table, **EXACT)
    assert drawn["value"] == pytest.approx((x + 2 * y) / 1e5, abs=1e-4) and not drawn.warnings
    physmle.evaluate(Scalar, drawn.to_frame().head(8), set={"noise": 1}, cell_size=5.0).save("fit.json")
    Path("depth.tif").unlink()
    predicted = physmle.predict("fit.json", table, model=Scalar)
    assert predicted["value_mean"] == pytest.approx(drawn["value"], abs=1e-4) and not predicted.warnings


def test_a_vector_along_a_grid_s_axes_is_turned():
    utm_grid(u=lambda x, y: 0 * x, v=lambda x, y: 1 + 0 * x).to_netcdf("current.nc")
    x, y, table = sites()
    bearing = np.radians(
        pyproj.Geod(ellps="WGS84").inv(*TO_DEGREES.transform(x, y), *TO_DEGREES.transform(x, y + 1))[0]
    )
    drawn = physmle.simulate(Current, table, **EXACT)
    assert np.abs(bearing).min() > 0.05
    assert drawn["u"] == pytest.approx(np.sin(bearing), abs=1e-4)
    assert drawn["v"] == pytest.approx(np.cos(bearing), abs=1e-4)


def dated_current():
    """In degrees, with two levels; u counts the hours from the first date."""
    axes = {
        "time": pd.date_range("2021-03-01", periods=4, freq="6h"),
        "level": [0.5, 9.5],
        "lat": np.arange(58.0, 63),
        "lon": np.arange(5.0, 12),
    }
    hours = np.broadcast_to(6.0 * np.arange(4)[:, None, None, None], (4, 2, 5, 7))
    xr.Dataset({"u": (list(axes), hours), "v": (list(axes), 0 * hours - 2)}, axes).to_netcdf("current.nc")
    return {"options": {"velocity": "current.nc:u,v,level=0.5"}, "time": "date"}


def test_an_input_follows_the_data_s_dates():
    keywords = dated_current()
    hours = np.linspace(4, 17, 12)
    table = sites()[2].assign(date=pd.Timestamp("2021-03-01") + pd.to_timedelta(hours, "h"))
    drawn = physmle.simulate(Current, table, **keywords, **EXACT)
    assert drawn["u"] == pytest.approx(hours, abs=1e-3) and drawn["v"] == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize(
    ("dates", "change", "message"),
    [
        ("2021-03-02T12:00", {}, r"velocity \(current.nc\) covers the times -1.5 to -0.75.* needs it at 0"),
        (3.0, {}, "has dates, and the data's times are numbers"),
        (3.0, {"time": None}, "has 4 times, and the data have none"),
        (
            "2021-03-01",
            {"options": {"velocity": "current.nc:u,w"}},
            r"velocity \(current.nc\): there is no column",
        ),
        ("2021-03-01", {"options": {"velocity": "absent.nc:u,v"}}, r"velocity \(absent.nc\)"),
    ],
)
def test_an_input_that_does_not_suit_is_refused(dates, change, message):
    with pytest.raises(physmle.InputError, match=message):
        physmle.simulate(Current, sites()[2].assign(date=dates), **dated_current() | change, **EXACT)


def test_gaps_are_filled_with_a_warning_and_another_region_is_refused():
    utm_grid(depth=lambda x, y: np.where(x < 1.4e5, np.nan, 7.0))["depth"].rio.to_raster("depth.tif")
    table = sites()[2]
    drawn = physmle.simulate(Scalar, table, **EXACT)
    assert drawn["value"] == pytest.approx(7) and "the nearest one holds there" in drawn.warnings[0]
    with pytest.raises(physmle.InputError, match="lies elsewhere than the model"):
        physmle.simulate(Scalar, table.assign(lon=table["lon"] + 9), **EXACT)


def test_a_formula_stands_in_for_a_file():
    points = pd.DataFrame({"x": [0.0, 30.0], "y": [0.0, 9.0]})
    assert physmle.simulate(Scalar(depth="2.5 + x"), points, **EXACT)["value"] == pytest.approx([2.5, 32.5])
