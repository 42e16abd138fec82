"""Measures each reader and writer at a usual size and at ten times that, under a cap on memory.

    python benchmarks/file_sizes.py [CASE ...]

Each case runs in a process of its own, which may take 4 GB more than it starts with. The table has the
processor seconds, and the growth of the peak resident memory. Linux only; it takes about five minutes.
"""

import ctypes
import gc
import math
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import physmle
from physmle._observations.known_inputs import read_input
from physmle._results.prediction import Prediction

CAP_BYTES = 4e9
Work = Callable[[], object]


def survey(rows: int) -> pd.DataFrame:
    x, y, value = np.random.default_rng(0).uniform(0, 1000, (3, rows)).round(3)
    return pd.DataFrame({"x": x, "y": y, "value": value})


def field(cells: int) -> xr.Dataset:
    axis = np.arange(math.isqrt(cells), dtype=np.float32)
    values = np.sin(axis / 50) + np.cos(axis[:, None] / 70)
    return xr.Dataset({"value": (("y", "x"), values)}, {"x": 10.0 * axis, "y": 10.0 * axis})


def table_file(name: str, rows: int) -> Work:
    writers: dict[str, Any] = {".parquet": pd.DataFrame.to_parquet, ".xlsx": pd.DataFrame.to_excel}
    writers.get(Path(name).suffix, pd.DataFrame.to_csv)(survey(rows), name, index=False)
    return partial(physmle.inspect, name)


def feature_file(name: str, corners: int, count: int) -> Work:
    """Writes points, or polygons with so many corners."""
    import geopandas

    table = survey(count)
    places = geopandas.GeoSeries.from_xy(table["x"], table["y"], crs=32632)
    shapes = places.buffer(3, corners // 4) if corners else places
    frame = geopandas.GeoDataFrame(table[["value"]], geometry=shapes)
    (frame.to_parquet if name.endswith("parquet") else frame.to_file)(name)
    return partial(physmle.inspect, name)


def netcdf_files(file_count: int, cells: int) -> Work:
    names = [f"{day}.nc" for day in range(file_count)]
    for day, name in enumerate(names):
        field(cells // file_count).expand_dims(time=[day]).to_netcdf(name)
    return partial(physmle.inspect, names, time="time")


def write_geotiff(cells: int) -> None:
    import rioxarray  # noqa: F401 - it adds the accessor `rio`

    field(cells)["value"].rio.write_crs(32632).rio.to_raster("field.tif", tiled=True)


def geotiff_file(cells: int) -> Work:
    write_geotiff(cells)
    return partial(physmle.inspect, "field.tif")


def grib_file(cells: int) -> Work:
    import eccodes

    side = math.isqrt(cells)
    keys = {"gridDefinitionTemplateNumber": 30, "shapeOfTheEarth": 6, "numberOfDataPoints": side**2}
    keys |= {"Nx": side, "Ny": side, "DxInMetres": 1000, "DyInMetres": 1000, "jScansPositively": 1}
    keys |= dict.fromkeys(["LaDInDegrees", "Latin1InDegrees", "Latin2InDegrees"], 40)
    keys |= {
        "latitudeOfFirstGridPointInDegrees": 35,
        "longitudeOfFirstGridPointInDegrees": 5,
        "LoVInDegrees": 10,
    }
    message = eccodes.codes_grib_new_from_samples("GRIB2")
    for key, value in keys.items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(message, field(cells)["value"].to_numpy().astype(float).ravel())
    Path("field.grib").write_bytes(eccodes.codes_get_message(message))
    return partial(physmle.inspect, "field.grib")


def raster_covariate(share: float, cells: int) -> Work:
    """Reads a raster for a survey that spans a share of its side."""
    write_geotiff(cells)
    return partial(physmle.inspect, survey(1000) * share * math.isqrt(cells) / 101, covariates="field.tif")


def raster_input(cells: int) -> Work:
    write_geotiff(cells)
    data = physmle.inspect(survey(1000) * math.isqrt(cells) / 2000)._data
    return partial(read_input, "depth", Path("field.tif"), [], data, data.points, 2)


def prediction_file(name: str, points: int, columns: int) -> Work:
    """Writes random numbers on a grid, so that no time goes into computing them."""
    fit = physmle.evaluate("matern", survey(20), cell_size=300, order=0)
    layout = fit.predict(grid=[math.isqrt(points)] * 2, samples=2)._layout
    values = np.random.default_rng(0).normal(size=(columns, len(layout.table.rows)))
    return partial(Prediction({f"draw{index}": row for index, row in enumerate(values)}, layout).save, name)


def saved_fit(rows: int) -> Work:
    fit = physmle.evaluate("matern", survey(rows), cell_size=100, order=0, engine="sparse")

    def save_and_load() -> None:
        fit.save("fit.json")
        physmle.load("fit.json")

    return save_and_load


# For each case: what it counts, the usual count, and the function that prepares the work for a count.
CASES: dict[str, tuple[str, int, Callable[[int], Work]]] = {
    "csv": ("rows", 100_000, partial(table_file, "table.csv")),
    "csv.gz": ("rows", 100_000, partial(table_file, "table.csv.gz")),
    "xlsx": ("rows", 10_000, partial(table_file, "table.xlsx")),
    "parquet": ("rows", 100_000, partial(table_file, "table.parquet")),
    "geoparquet": ("points", 50_000, partial(feature_file, "sites.parquet", 0)),
    "shapefile": ("points", 20_000, partial(feature_file, "sites.shp", 0)),
    "geopackage": ("polygons of 100 corners", 1000, partial(feature_file, "areas.gpkg", 100)),
    "geojson": ("polygons of 100 corners", 1000, partial(feature_file, "areas.geojson", 100)),
    "netcdf": ("cells", 250_000, partial(netcdf_files, 1)),
    "netcdf-series": ("cells in 25 files", 250_000, partial(netcdf_files, 25)),
    "grib": ("cells", 250_000, grib_file),
    "geotiff": ("cells", 250_000, geotiff_file),
    "covariate": ("cells, all used", 2_500_000, partial(raster_covariate, 1)),
    "covariate-part": ("cells, 1% used", 10_000_000, partial(raster_covariate, 0.1)),
    "input": ("cells, 0.25% used", 10_000_000, raster_input),
    **{
        f"map.{suffix}": ("points", 100_000, partial(prediction_file, f"map.{suffix}", columns=2))
        for suffix in ("csv", "nc", "tif", "vtu")
    },
    **{
        f"draws.{suffix}": ("draws at 2,500 points", 200, partial(prediction_file, f"draws.{suffix}", 2500))
        for suffix in ("csv", "nc", "tif", "vtu")
    },
    "fit.json": ("rows", 20_000, saved_fit),
}


def status_bytes(key: str) -> float:
    return 1024 * float(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measured(work: Work) -> str:
    """Does the work, and returns its processor seconds and its megabytes as two cells of the table."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or else the work would reuse memory that is counted as taken
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew
    before = status_bytes("VmRSS")
    began = time.process_time()
    work()
    return f"{time.process_time() - began:.1f} | {(status_bytes('VmHWM') - before) / 1e6:,.0f}"


def run_case(name: str) -> None:
    unit, count, prepare = CASES[name]
    cap = int(status_bytes("VmData") + CAP_BYTES)
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    cells = []
    for size in (count // 100, count, 10 * count):  # the first only loads the libraries
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            cells.append(measured(prepare(size)))
    print(f"| {name} | {count:,} {unit} | {cells[1]} | {cells[2]} |", flush=True)


def main(names: list[str]) -> None:
    if len(names) == 1:
        run_case(names[0])
        return
    print("| case | usual size | s | MB | ten times that: s | MB |\n|---|---|---|---|---|---|", flush=True)
    for name in names or CASES:
        subprocess.run([sys.executable, __file__, name], check=False)


if __name__ == "__main__":
    main(sys.argv[1:])
