"""The memory that reading takes follows what is needed, and what would not fit is refused beforehand."""

import gzip
import tracemalloc
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from physmle._io.data import open_data
from physmle._observations import footprints
from physmle._observations.known_inputs import read_input
from physmle._observations.sites import Sites
from support import Kernel, kernel_data, measured

shapely = pytest.importorskip("shapely")


def with_peak(work):
    """Returns the result of some work, or its InputError, and the most megabytes that it allocated."""
    tracemalloc.start()
    try:
        try:
            outcome = work()
        except physmle.InputError as error:
            outcome = error
        return outcome, tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def vast_grid(name, day=0):
    """Writes 400 million cells, of which only those around the unit square have values: x + 2 y."""
    axis = np.arange(-10_000, 10_000) / 10
    with netCDF4.Dataset(name, "w") as file:
        for dimension, values in (("time", [day]), ("y", -axis), ("x", axis)):
            file.createDimension(dimension, len(values))
            file.createVariable(dimension, "f8", (dimension,))[:] = values
        field = file.createVariable("ramp", "f8", ("time", "y", "x"), chunksizes=(1, 100, 100))
        field[0, 9900:10100, 9900:10100] = axis[9900:10100] - 2 * axis[9900:10100, None]
    return name


def test_a_vast_grid_is_cut_before_it_is_read():
    sites = kernel_data(10)
    data, peak = with_peak(lambda: measured(sites, covariates=vast_grid("a.nc")))
    assert data.covariates[:, 0] == pytest.approx(sites[0] @ [1, 2]) and peak < 30

    (known, _), peak = with_peak(lambda: read_input("ramp", Path("a.nc"), [], data, data.points, 2))
    assert known.interpolant(data.points)()[:, 0] == pytest.approx(sites[0] @ [1, 2]) and peak < 30

    window = {"x": "0.0:0.5", "y": "0.0:0.5"}
    series, peak = with_peak(lambda: measured(["a.nc", vast_grid("b.nc", 1)], select=window, time="time"))
    assert len(series.values) == 72 and peak < 30
    assert series.values[:, 0] == pytest.approx(series.coordinates @ [1, 2])


def packed_parquet():
    pytest.importorskip("pyarrow")
    pd.DataFrame(np.zeros((500_000, 3), np.int8), columns=["x", "y", "value"]).to_parquet("d.parquet")
    return "d.parquet"


def packed_text():
    Path("d.csv.gz").write_bytes(gzip.compress(b"x,y,value\n" + b"1,1,1\n" * 2_000_000, 1))
    return "d.csv.gz"


def packed_archive(member):
    with zipfile.ZipFile("d.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(member, "")
        archive.writestr("bulk", bytes(20_000_000))
    return "d.zip"


def stray_cells():
    book = pytest.importorskip("openpyxl").Workbook()
    for row in range(1, 200):
        book.active.cell(row, 16_000, "note")
    book.save("d.xlsx")
    return "d.xlsx"


def many_files():
    Path("d.csv").write_text("x,y,value\n" + "1,1,1\n" * 5000)
    return ["d.csv"] * 20


@pytest.mark.parametrize(
    "write",
    [
        lambda: vast_grid("d.nc"),
        packed_parquet,
        packed_text,
        lambda: packed_archive("d.shp"),
        lambda: packed_archive("xl/workbook.xml"),
        pytest.param(stray_cells, marks=pytest.mark.slow),
        pytest.param(many_files, marks=pytest.mark.slow),
    ],
    ids=["netcdf", "parquet", "gzip", "shapefile", "workbook", "stray cells", "many files"],
)
def test_a_limit_applies_to_the_unpacked_total(write):
    source = write()
    error, peak = with_peak(lambda: open_data(source, memory=2e7)._source.table(["x", "y"], []))
    assert "too large" in str(error) and "max_memory" in str(error) and peak < 20


def test_a_grid_times_its_draws_is_limited():
    fit = physmle.evaluate(Kernel, kernel_data(10), order=0)
    with pytest.raises(physmle.InputError, match="10,002 columns is too large"):
        fit.predict(grid=100, draws=10_000, max_memory="1G")


def star(vertices, generator):
    angles = np.sort(generator.uniform(0, 2 * np.pi, vertices))
    radii = generator.uniform(0.9, 1, vertices)
    return shapely.Polygon(radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))


def quadrature(shapes, spacing):
    data = measured(
        pd.DataFrame({"wkt": shapely.to_wkt(shapes, -1), "value": 1.0}), shapes="wkt", measure="integral"
    )
    sites = Sites(data.points, np.full(len(shapes), ""), None, data.rows, None)
    return data.footprints.expand(sites, footprints.Resolution(spacing))


@settings(max_examples=10)
@given(st.integers(20, 300), st.sampled_from([50, 2000, 10**6]), st.sampled_from([0.02, 0.3]))
def test_a_polygon_swept_in_bands_keeps_its_area_and_centroid(vertices, band_points, spacing):
    shape = star(vertices, np.random.default_rng(vertices)) - shapely.box(0, 0, 0.2, 0.3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(footprints, "_BAND_POINTS", band_points)
        sites, weights = quadrature([shape], spacing)
    assert weights.sum() == pytest.approx(shape.area) and len(sites) <= (1 / spacing + 1) ** 2
    assert (weights @ sites.points)[0] / shape.area == pytest.approx(shape.centroid.coords[0])


@pytest.mark.slow
def test_one_detailed_polygon_costs_the_others_nothing():
    generator = np.random.default_rng(0)
    shapes = [star(4000, generator), *(star(5, generator).convex_hull for _ in range(300))]
    (_, weights), peak = with_peak(lambda: quadrature(shapes, 0.1))
    assert weights.sum(axis=1) == pytest.approx(shapely.area(shapes)) and peak < 80


def test_the_limit_of_quadrature_points_is_for_all_polygons_together():
    error, peak = with_peak(lambda: quadrature([shapely.box(0, 0, 1, 1)] * 30, 0.0005))
    assert "need 30,000,000 points of quadrature" in str(error) and peak < 10
