"""Each kind of input that the manual lists gives the same measurements, and the same points to predict at."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import physmle
from support import Kernel, measured

geopandas = pytest.importorskip("geopandas")
pytest.importorskip("rioxarray")

GRID = xr.DataArray(
    np.random.default_rng(0).normal(size=(3, 4)).round(3),
    {"y": [5e6 + 50, 5e6 + 30, 5e6 + 10], "x": 5e5 + np.array([10.0, 30, 50, 70])},
    name="value",
)
TABLE = GRID.to_dataframe().reset_index()[["x", "y", "value"]]
FEATURES = geopandas.GeoDataFrame(
    TABLE[["value"]], geometry=geopandas.points_from_xy(TABLE["x"], TABLE["y"]), crs=32632
)


def file(name, write, **keywords):
    def written():
        write(name, **keywords)
        return name

    return written


def second_layer():
    FEATURES[:2].to_file("d.gpkg", layer="pilot")
    FEATURES.to_file("d.gpkg", layer="survey")
    return physmle.read("d.gpkg", select={"layer": "survey"})


def tiles():
    for index, tile in enumerate([GRID[:2, 2:], GRID[2:, :2], GRID[:2, :2], GRID[2:, 2:]]):
        tile.to_netcdf(f"{index}.nc")
    return [f"{index}.nc" for index in range(4)]


def two_formats():
    FEATURES[:5].to_file("d.shp")
    FEATURES[5:].to_parquet("d.parquet")
    return ["d.shp", "d.parquet"]


KINDS = {
    **{end: file(f"d.{end}", TABLE.to_csv, index=False) for end in ("csv", "gz", "bz2", "xz", "zip")},
    "xlsx": file("d.xlsx", TABLE.to_excel, index=False),
    "Parquet": file("d.parquet", TABLE.to_parquet),
    "GeoParquet": file("d.parquet", FEATURES.to_parquet),
    **{
        kind: file("d.nc", GRID.to_netcdf, format=kind, engine="netcdf4")
        for kind in ("NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4")
    },
    "tiles": tiles,
    "GeoTIFF": file("value.tif", GRID.rio.write_crs(32632).rio.to_raster),
    **{end: file(f"d.{end}", FEATURES.to_file) for end in ("shp", "shp.zip", "geojson", "gpkg")},
    "two formats": two_formats,
    "layer": second_layer,
    "pandas": lambda: TABLE,
    "geopandas": lambda: FEATURES,
    "dictionary": lambda: TABLE.to_dict("list"),
    "DataArray": lambda: GRID,
    "Dataset": GRID.to_dataset,
    "arrays": lambda: (TABLE[["x", "y"]].to_numpy(), TABLE["value"].to_numpy()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_input(kind):
    source = KINDS[kind]()
    fit = physmle.evaluate(Kernel, source, set={"sigma": 1, "length": 10, "noise": 1e-4}, order=0)
    data = fit._state.measurements
    assert np.hstack([data.coordinates, data.values]) == pytest.approx(TABLE.to_numpy(), abs=1e-9)
    assert fit.predict(source)["value_mean"] == pytest.approx(TABLE["value"], abs=1e-6)


def test_a_raster_with_a_further_dimension_says_how_to_choose():
    days = pd.Index(pd.to_datetime(["2020-01-01T00:00", "2020-01-01T05:30"]), name="time")
    xr.concat([GRID, 2 * GRID], days).rename("rain").to_netcdf("r.nc")
    with pytest.raises(physmle.InputError, match="as in r.nc:rain:time=0"):
        measured(TABLE, covariates="r.nc")
    for term, factor in (("r.nc:rain:time=0", 1), ("rain=r.nc:time=2020-01-01T05:30", 2)):
        data = measured(TABLE, covariates=term)
        assert data.schema.covariates == ["rain"]
        assert data.covariates[:, 0] == pytest.approx(factor * TABLE["value"])
