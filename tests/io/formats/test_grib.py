"""GRIB files in every scanning order, against ecCodes' places for the same grid in the plainest order."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from physmle._observations.known_inputs import read_input
from support import measured

eccodes = pytest.importorskip("eccodes")
pytest.importorskip("cfgrib")

TEMPLATES = {"regular_ll": 0, "rotated_ll": 1, "mercator": 10, "polar_stereographic": 20, "lambert": 30}
TEMPLATES |= {"lambert_azimuthal_equal_area": 140}
FLAGS = ("iScansNegatively", "jScansPositively", "jPointsAreConsecutive", "alternativeRowScanning")
PLAINEST = (0, 1, 0, 0)
U10, V10, T2M = 165, 166, 167


def message(keys, values, sample="GRIB2"):
    """Returns a message's bytes, and the longitude and latitude that ecCodes gives each of its values."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in (keys | {"bitsPerValue": 24}).items():
        eccodes.codes_set(handle, key, value if isinstance(value, int | str) else float(value))
    eccodes.codes_set_values(handle, np.ravel(values).astype(float))
    places = [eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes")]
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content, np.array(places)


def corner(which, longitude, latitude):
    return {
        f"longitudeOf{which}GridPointInDegrees": longitude % 360,
        f"latitudeOf{which}GridPointInDegrees": latitude,
    }


class Grid:
    """A small grid whose south-western point lies at `west` and 40° N, or there about a rotated pole."""

    def __init__(self, kind="regular_ll", rows=3, columns=4, west=20.0):
        self.kind = kind
        self.shape = (rows, columns)
        self.keys = {"gridDefinitionTemplateNumber": TEMPLATES[kind], "shapeOfTheEarth": 6}
        self.keys |= {"numberOfDataPoints": rows * columns, "Nx": columns, "Ny": rows}
        meridian = (west - 25) % 360  # so that the grid's axes are well turned
        steps = {"LaDInDegrees": 45.0, "DxInMetres": 9e4, "DyInMetres": 7e4}
        degrees = {"iDirectionIncrementInDegrees": 1.0, "jDirectionIncrementInDegrees": 0.5}
        self.keys |= {
            "regular_ll": degrees,
            "rotated_ll": degrees | {"latitudeOfSouthernPoleInDegrees": -60.0},
            "mercator": {"LaDInDegrees": 45.0, "DiInMetres": 9e4, "DjInMetres": 7e4},
            "polar_stereographic": steps | {"orientationOfTheGridInDegrees": meridian},
            "lambert": steps | {"LoVInDegrees": meridian, "Latin1InDegrees": 35.0, "Latin2InDegrees": 45.0},
            "lambert_azimuthal_equal_area": {
                "standardParallelInDegrees": 45.0,
                "centralLongitudeInDegrees": meridian,
                "xDirectionGridLengthInMillimetres": 90_000_000,
                "yDirectionGridLengthInMillimetres": 70_000_000,
            },
        }[kind]
        self.stated = np.array(np.meshgrid(west + np.arange(columns), 40 + np.arange(rows) / 2))
        self.places = message(self._keys(PLAINEST), np.zeros(self.shape))[1].reshape(2, rows, columns)
        if not kind.endswith("_ll"):
            self.stated = self.places

    def message(self, values, flags=PLAINEST, **keys):
        """Returns the bytes of a field, whose rows are given from the south and its columns from the west."""
        stored = self._from_first_point(values, flags)
        stored = (stored.T if flags[2] else stored).copy()
        if flags[3]:
            stored[1::2] = stored[1::2, ::-1].copy()
        return message(self._keys(flags) | {"paramId": T2M, "dataDate": 20200101} | keys, stored)[0]

    def _from_first_point(self, array, flags):
        return array[..., :: 1 if flags[1] else -1, :: -1 if flags[0] else 1]

    def _keys(self, flags):
        stated = self._from_first_point(self.stated, flags)
        keys = self.keys | dict(zip(FLAGS, flags, strict=True)) | corner("First", *stated[:, 0, 0])
        return keys | (corner("Last", *stated[:, -1, -1]) if TEMPLATES[self.kind] <= 10 else {})

    def numbered(self):
        return np.arange(np.prod(self.shape), dtype=float).reshape(self.shape)


def written(name, *messages):
    Path(name).write_bytes(b"".join(messages))
    return name


def in_degrees(data):
    if data.schema.frame.geographic:
        return data.coordinates.T
    return np.array(pyproj.Proj(data.schema.reference_system.crs)(*data.coordinates.T, inverse=True))


def assert_placed(data, grid):
    """The values are the numbers of the grid's points."""
    numbers = data.values[:, 0].round().astype(int)
    assert sorted(numbers) == grid.numbered().ravel().tolist()
    misses = in_degrees(data) - grid.places.reshape(2, -1)[:, numbers]
    assert np.abs((misses + 180) % 360 - 180).max() < 1e-3


grids = st.builds(
    Grid,
    st.sampled_from(list(TEMPLATES)),
    st.integers(2, 5),
    st.integers(2, 5),
    st.sampled_from([20.0, 178.5, 260.0, 358.5]),
)
orders = st.tuples(*[st.sampled_from([0, 1])] * 4)


@settings(max_examples=8)
@given(grids, orders)
def test_values_lie_at_their_places(grid, flags):
    assert_placed(measured(written("d.grib", grid.message(grid.numbered(), flags))), grid)


@pytest.mark.slow
@pytest.mark.parametrize("kind", TEMPLATES)
def test_all_scanning_orders_as_a_file_and_from_cfgrib(kind):
    for number, flags in enumerate(product([0, 1], repeat=4)):
        grid = Grid(kind, 3 + number % 2, 4, west=[20.0, 178.5, 358.5][number % 3])
        path = written(f"{number}.grib", grid.message(grid.numbered(), flags))
        assert_placed(measured(path), grid)
        with xr.open_dataset(path, engine="cfgrib", indexpath="") as dataset:
            assert_placed(measured(dataset), grid)


def test_a_part_of_a_grid_that_cfgrib_has_mirrored_is_refused():
    grid = Grid()
    path = written("d.grib", grid.message(grid.numbered(), (1, 1, 0, 0)))
    dataset = xr.load_dataset(path, engine="cfgrib", indexpath="")
    with pytest.raises(physmle.InputError, match="scanning order"):
        measured(dataset.isel(longitude=slice(2)))


@pytest.mark.slow
@settings(max_examples=12)
@given(grids.filter(lambda grid: min(grid.shape) > 2), orders, st.booleans(), st.booleans())
def test_vectors_point_as_the_message_says(grid, flags, is_along_grid, is_from_cfgrib):
    """The wind blows along the grid's rows, which geodesics between the points of a row follow."""
    (west, here, east) = (grid.places[:, 1, column] for column in range(3))
    globe = pyproj.Geod(a=6371229, f=0)
    ahead, behind = (np.radians(globe.inv(*here, *place)[0]) for place in (east, west))
    true_wind = np.array([np.sin(ahead) - np.sin(behind), np.cos(ahead) - np.cos(behind)])
    true_wind /= np.hypot(*true_wind)
    u, v = (1, 0) if is_along_grid else true_wind
    bits = 0b111000 if is_along_grid else 0b110000
    path = written(
        "d.grib",
        *(
            grid.message(np.full(grid.shape, value), flags, paramId=code, resolutionAndComponentFlags=bits)
            for code, value in ((U10, u), (V10, v))
        ),
    )
    source = xr.load_dataset(path, engine="cfgrib", indexpath="") if is_from_cfgrib else path
    data = measured(source, ("u", "v"))
    row = np.abs((in_degrees(data) - here[:, None] + 180) % 360 - 180).sum(axis=0).argmin()
    assert data.values[row] == pytest.approx(true_wind if data.schema.frame.turned else (1, 0), abs=2e-3)
    assert data.schema.frame.turned or is_along_grid


@pytest.mark.slow
@pytest.mark.parametrize("sample", ["reduced_gg_pl_32_grib2", "regular_gg_sfc_grib1", "regular_ll_sfc_grib1"])
def test_other_grids_and_the_first_edition(sample):
    handle = eccodes.codes_grib_new_from_samples(sample)
    count = eccodes.codes_get(handle, "numberOfPoints")
    eccodes.codes_release(handle)
    content, places = message({}, np.arange(count) / 8, sample)
    data = measured(written("d.grib", content))
    assert data.coordinates == pytest.approx(places.T[(8 * data.values[:, 0]).round().astype(int)])


@pytest.mark.slow
def test_files_of_single_fields_are_joined_by_when_they_are_valid():
    grid = Grid()
    paths = [
        written(
            f"{code}-{step}.grib", grid.message(np.full(grid.shape, code + step), paramId=code, step=step)
        )
        for code, step in product([U10, V10], [12, 0, 6])
    ]
    data = measured(paths, ("u", "v"), time="time")
    assert sorted(set(data.times)) == [0, 0.25, 0.5]
    assert data.values == pytest.approx(24 * data.times[:, None] + [U10, V10])

    forecast = written("forecast.grib", *(Path(path).read_bytes() for path in paths[1:3]))
    data = measured([paths[0], forecast], time="time")
    assert data.values[:, 0] == pytest.approx(24 * data.times + U10) and len(data.times) == 36

    with_air = written("air.grib", Path(paths[0]).read_bytes(), grid.message(grid.numbered(), step=12))
    assert measured([with_air, paths[3]], ("u", "v")).values[0] == pytest.approx([U10 + 12, V10 + 12])

    both = written("both.grib", Path(paths[0]).read_bytes(), Path(paths[-1]).read_bytes())
    for source in ([paths[0], paths[-1]], both):
        with pytest.raises(physmle.InputError, match="not one vector, since their times"):
            measured(source, ("u", "v"))


@pytest.mark.slow
@pytest.mark.parametrize("are_steps", [True, False])
def test_an_input_is_read_at_the_times_when_it_is_valid(are_steps):
    grid = Grid()
    timings = [
        {"dataTime": 0, "step": 6 + hour} if are_steps else {"dataTime": 100 * hour, "step": 6}
        for hour in (0, 6, 12)
    ]
    fields = [
        grid.message(np.full(grid.shape, 6.0 + 6 * index), **keys) for index, keys in enumerate(timings)
    ]
    stamps = ["2020-01-01T06:00", "2020-01-01T09:00", "2020-01-01T18:00"]
    sites = pd.DataFrame({"lon": [21, 22, 22.5], "lat": [40.2, 40.8, 40.5], "date": stamps, "value": 1.0})
    data = measured(sites, time="date")
    known, _ = read_input("air", Path(written("d.grib", *fields)), ["t2m"], data, data.points, 2)
    assert [known.interpolant(data.points)(time)[0, 0] for time in data.times] == pytest.approx([6, 9, 18])


@pytest.mark.slow
def test_one_step_of_several_forecasts_is_an_input_at_its_valid_times():
    grid = Grid()
    fields = [
        grid.message(np.full(grid.shape, float(hour + step)), dataTime=100 * hour, step=step)
        for hour, step in product([0, 12], [0, 6])
    ]
    sites = pd.DataFrame(
        {"lon": [21, 22], "lat": [40.2, 40.8], "date": ["2020-01-01T06:00", "2020-01-01T09:00"]}
    )
    data = measured(sites.assign(value=1.0), time="date")
    known, _ = read_input("air", Path(written("d.grib", *fields)), ["t2m", "step=1"], data, data.points, 2)
    assert [known.interpolant(data.points)(time)[0, 0] for time in data.times] == pytest.approx([6, 9])
