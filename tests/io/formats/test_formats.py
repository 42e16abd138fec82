"""Each format gives what the same table gives as a data frame."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import physmle
from support import Kernel, measured

TABLE = pd.DataFrame({"x": [0.5, 1.234, 2, 3], "y": [1.0, 4, 2, 3], "zinc": [1.234, 2, -3.5, 4e-7]})
UTM = pyproj.CRS.from_epsg(32632)
HELD = {"set": {"sigma": 1, "length": 300, "noise": 0.1}, "order": 0}


def as_array(data):
    return np.hstack([data.coordinates, data.values]).tolist()


def test_xlsx():
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("d.xlsx") as book:
        pd.DataFrame({"note": ["made in", 2024]}).to_excel(book, sheet_name="about", index=False)
        TABLE.assign(other=["1,5", "2,5", "3,5", "4,5"]).to_excel(
            book, sheet_name="A", index=False, startrow=2, startcol=1
        )
    assert as_array(measured("d.xlsx", values="zinc")) == TABLE.to_numpy().tolist()

    with pd.ExcelWriter("d.xlsx", mode="a") as book:
        (2 * TABLE).to_excel(book, sheet_name="B", index=False)
    with pytest.raises(physmle.InputError, match="sheets A, B"):
        physmle.read("d.xlsx")
    assert as_array(measured("d.xlsx", select={"sheet": "B"})) == (2 * TABLE).to_numpy().tolist()


def test_parquet_and_a_missing_library(monkeypatch):
    pytest.importorskip("pyarrow")
    TABLE.to_parquet("d.parquet")
    assert as_array(measured("d.parquet")) == TABLE.to_numpy().tolist()
    Path("cut.parquet").write_bytes(Path("d.parquet").read_bytes()[:-20])
    with pytest.raises(physmle.InputError, match="damaged Parquet"):
        physmle.read("cut.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(physmle.InputError, match=r"needs pyarrow.*physmle\[parquet\]"):
        physmle.read("d.parquet")


@pytest.mark.parametrize("name", ["d.shp", "d.gpkg", "d.zip"])
def test_point_features(name):
    raw = pytest.importorskip("pyogrio.raw")
    shapely = pytest.importorskip("shapely")
    shapes = shapely.to_wkb(shapely.points(TABLE[["x", "y"]].to_numpy()))
    raw.write(
        name.replace("zip", "shp"),
        shapes,
        [TABLE["zinc"].to_numpy()],
        ["zinc"],
        geometry_type="Point",
        crs="EPSG:32632",
    )
    with zipfile.ZipFile("d.zip", "w") as archive:
        for part in ("d.shp", "d.shx", "d.dbf", "d.prj") if name == "d.zip" else ():
            archive.write(part)
    data = measured(name)
    assert as_array(data) == TABLE.to_numpy().tolist() and data.schema.reference_system.crs == UTM


def write_tiff(name, values, crs=UTM, corner=(500_000, 5_000_000), size=100):
    rasterio = pytest.importorskip("rasterio")
    transform = rasterio.Affine(size, 0, corner[0], 0, -size, corner[1])
    shape = {"height": values.shape[0], "width": values.shape[1], "count": 1}
    with rasterio.open(
        name, "w", "GTiff", dtype=values.dtype, crs=crs, transform=transform, nodata=-1, **shape
    ) as file:
        file.write(values, 1)
    return name


def test_an_outline_in_degrees_round_projected_data():
    pytest.importorskip("pyogrio")
    corners = np.array(
        [(499_900, 4_999_500), (500_600, 4_999_500), (500_600, 5_000_100), (499_900, 5_000_100)]
    )
    ring = np.column_stack(pyproj.Transformer.from_crs(UTM, "OGC:CRS84").transform(*corners.T)).tolist()
    Path("ring.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [[*ring, ring[0]]]}))
    data = write_tiff("d.tif", np.arange(12.0).reshape(3, 4))
    fit = physmle.evaluate(
        "adr", data, outline="ring.geojson", cell_size=100, options={"velocity": "0, 0"}, **HELD
    )
    assert np.sort(fit._state.meshes.region, axis=0) == pytest.approx(np.sort(corners, axis=0), abs=1e-3)


def test_a_geotiff_is_read_at_its_pixels_centres_and_written_back():
    values = np.int16([[1, 2, 3], [4, -1, 6]])
    data = measured(write_tiff("depth.tif", values))
    assert as_array(data)[::4] == [[500_050, 4_999_950, 1], [500_250, 4_999_850, 6]] and data.dropped == 1

    fit = physmle.evaluate(Kernel, "depth.tif", **HELD)
    prediction = fit.predict("depth.tif")
    prediction.save("map.tif")
    with pytest.importorskip("rasterio").open("map.tif") as file:
        assert file.descriptions == ("depth_mean", "depth_sd") and file.crs.to_epsg() == 32632
        assert tuple(file.bounds) == (500_000, 4_999_800, 500_300, 5_000_000)
        assert file.read(1).ravel().tolist() == prediction["depth_mean"].tolist()
    with pytest.raises(physmle.InputError, match="regular grid"):
        fit.predict({"x": [500_000, 500_013, 500_100], "y": [5e6, 5e6 - 9, 5e6 - 50]}).save("map.tif")


def test_a_raster_in_another_projection_as_a_covariate():
    """The raster is linear in its own coordinates, so interpolation is exact."""
    rows, columns = np.mgrid[:40, :40]
    write_tiff("dem.tif", 500.0 + 3 * columns - 2 * rows)
    x, y = np.random.default_rng(0).uniform(500, 3500, (2, 20))
    lon, lat = pyproj.Transformer.from_crs(UTM, "OGC:CRS84").transform(500_000 + x, 5_000_000 - y)
    table = pd.DataFrame({"lon": lon, "lat": lat, "t": np.sin(x)})
    height = 500 + 3 * (x / 100 - 0.5) - 2 * (y / 100 - 0.5)
    fit = physmle.evaluate(Kernel, table, covariates="height=dem.tif", **HELD)
    twin = physmle.evaluate(Kernel, table.assign(height=height), covariates="height", **HELD)
    assert fit.coefficients["height"].value == pytest.approx(twin.coefficients["height"].value)

    fit.save("fit.json")
    Path("dem.tif").unlink()
    saved = physmle.load("fit.json", model=Kernel)
    assert saved.predict(table)["t_mean"] == pytest.approx(
        twin.predict(table.assign(height=height))["t_mean"]
    )
    assert np.isfinite(saved.predict(grid=4)["t_mean"]).all()


def test_several_files_are_joined():
    TABLE[:2].to_csv("a.csv", index=False)
    TABLE[2:].to_csv("b.csv", index=False, sep=";", decimal=",")
    assert as_array(measured(["a.csv", "b.csv"])) == TABLE.to_numpy().tolist()

    for day in (1, 2):
        time = ("time", [0], {"units": f"days since 2020-01-0{day}"})
        packed = (("time", "x"), np.int16([[2, 4]]), {"scale_factor": float(day)})
        xr.Dataset({"u": packed}, {"time": time, "x": [0.0, 2]}).to_netcdf(f"u{day}.nc")
    series = measured(["u2.nc", "u1.nc"], time="time")
    assert (series.values.ravel().tolist(), series.times.tolist()) == ([2, 4, 4, 8], [0, 0, 1, 1])

    xr.load_dataset("u1.nc", decode_cf=False).rename(u="v").to_netcdf("v.nc")
    assert measured(["u1.nc", "v.nc"], ("u", "v")).values.tolist() == [[2, 2], [4, 4]]
    with pytest.raises(physmle.InputError, match="cannot be joined"):
        physmle.read(["u2.nc", "v.nc"])


def test_grib_gives_the_same_hour_as_netcdf(public):
    pytest.importorskip("cfgrib")
    grib = measured(public / "wind" / "hrrr_idaho_20180722_t04z_f01.grib2", ("u", "v"))
    netcdf = measured(
        public / "wind" / "hrrr_idaho_20180722.nc", ("u", "v"), select={"time": "2018-07-22T05:00"}
    )
    assert grib.coordinates == pytest.approx(netcdf.coordinates, abs=1e-3) and not grib.schema.frame.turned
    assert grib.values == pytest.approx(netcdf.values, abs=1e-6)


def test_wrf_output_and_buoys(public):
    wrf = measured(public / "wind" / "wrfout_katrina_20050828.nc", ("u", "v"), replicate="Times")
    assert wrf.values.shape == (4 * 2304, 2) and len(wrf.replicate_numbers()[0]) == 4
    buoys = measured(public / "wind" / "ndbc_latest_obs_20210518.txt", ("u", "v"))
    first = -6.9 * np.array([np.sin(np.radians(156)), np.cos(np.radians(156))])
    assert buoys.values[0] == pytest.approx(first) and np.hypot(*buoys.values.T).max() < 20
