"""What columns mean: winds, places, units, labels and times, as people write them."""

import bz2
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import physmle
from physmle._io.parsing import units
from support import measured

WIND = ("u", "v")
# From the north at 2, from the east at 4, and from the south-west at √2.
COMPONENTS = np.array([[0, -2], [-4, 0], [1, 1]])


@pytest.mark.parametrize(
    ("titles", "directions", "sign"),
    [
        ("Spd (m/s),Dir (deg)", "0 90 225", 1),
        ("ff10,dd10", "360° 90° 225°", 1),
        ("mean_speed,mean_dir", "N E SW", 1),
        ("WSPD,WDIR", "north East south-west", 1),
        ("strength (kt),whence (°)", "0 90 225", 1),
        ("speed,direction (rad)", "0 1.5707963268 3.926990817", 1),
        ("current_speed,current_direction", "0 90 225", -1),
    ],
)
def test_a_speed_and_a_direction_become_components(titles, directions, sign):
    rows = zip(["0,0,2", "1,0,4", f"0,1,{2**0.5}"], directions.split(), strict=True)
    data = measured(f"x,y,{titles}\n" + "\n".join(map(",".join, rows)), WIND)
    assert data.values == pytest.approx(sign * COMPONENTS, abs=1e-9)


def test_a_variable_wind_is_a_gap_and_a_calm_is_zero():
    data = measured("x,y,speed,dir\n0,0,3,VRB\n1,0,0,CALM\n0,1,2,N\n", WIND)
    assert data.rows.tolist() == [2, 3] and data.values == pytest.approx(np.array([[0, 0], [0, -2]]))


def test_unnamed_columns_that_look_polar_are_pointed_out():
    table = pd.DataFrame({"x": range(12), "y": 0.5, "a": np.linspace(1, 9, 12), "b": np.linspace(5, 355, 12)})
    assert "look like a speed and a direction" in measured(table, WIND).notes[0]


def test_components_in_two_units_and_in_the_wrong_order():
    table = {"x": [0, 1], "y": [0, 2.5], "v10 (km/h)": [36, 72], "u10 (m s-1)": [1, 2]}
    data = physmle.inspect(table, values="v10,u10")._data
    assert data.values == pytest.approx(np.array([[36, 1], [72, 2]]) / [3.6, 1])


@pytest.mark.parametrize("form", ["as stored", "transposed", "rotated pole", "WRF"])
def test_winds_along_a_grid_are_turned_to_north(form):
    """On a polar map, the x axis at longitude λ points λ degrees clockwise of east."""
    x, y = np.meshgrid(1500 + 20.0 * np.arange(5), -1500 + 20.0 * np.arange(4))
    lon, lat = pyproj.Proj("+proj=stere +lat_0=90 +R=6371000 +units=km")(x, y, inverse=True)
    axes = ("south_north", "west_east") if form == "WRF" else ("j", "i")
    names = {"WRF": ("", ""), "rotated pole": ("grid_eastward_wind", "grid_northward_wind")}
    first, second = ({"standard_name": name} for name in names.get(form, ("x_wind", "y_wind")))
    grid = xr.Dataset(
        {"U10": (axes, 0 * x + 1, first), "V10": (axes, 0 * x, second)},
        {"lon": (axes, lon), "lat": (axes, lat)},
    )
    data = measured(grid.transpose() if form == "transposed" else grid, WIND)
    angle = np.radians(data.coordinates[:, 0])
    assert data.values == pytest.approx(np.column_stack([np.cos(angle), -np.sin(angle)]), abs=1e-4)
    assert data.schema.was_along_grid


def test_staggered_winds_are_averaged_to_the_centres():
    centres = ("south_north", "west_east")
    lon, lat = np.meshgrid([10.0, 11, 12], [0.0, 1])
    grid = xr.Dataset(
        {
            "XLONG": (centres, lon),
            "XLAT": (centres, lat),
            "U": (("south_north", "west_east_stag"), [[0.0, 2, 4, 8]] * 2),
            "V": (("south_north_stag", "west_east"), [[0.0] * 3, [2] * 3, [6] * 3]),
        }
    )
    found = measured(grid, WIND, select={"west_east": "1:"}).values
    assert found == pytest.approx(np.array([[3, 1], [6, 1], [3, 4], [6, 4]]), abs=2e-3)


@pytest.mark.parametrize(
    "text",
    [
        "station_lon,station_lat,t\n-3.5,48.25,1\n-2,-1,2",
        "gpsLongitude,gpsLatitude,t\n-3.5,48.25,1\n-2,-1,2",
        "x (degrees),y (degrees),t\n-3.5,48.25,1\n-2,-1,2",
        "lon (degrees_west),lat,t\n3.5,48.25,1\n2,-1,2",
        "lon (°W),lat (°N),t\n3.5,48.25,1\n2,-1,2",
        "lon,lat,t\n3.5W,48.25 N,1\nW2,1S,2",
        "lon,lat,t\n3°30'W,48°15'00''N,1\n-2°,-1:00:00,2",
        "lon,lat,t\ndecimal degrees,decimal degrees,whatever\n-3.5,48.25,1\n-2,-1,2",
        "x,y,lon,lat,t\n0,0,-3.5,48.25,1\n1,0,-2,-1,2",
        "TOA5,site\nlon,lat,t\ndeg,deg,K\nSmp,Smp,Avg\n-3.5,48.25,1\n-2,-1,2",
    ],
)
def test_places_on_the_globe(text):
    data = measured(text)
    assert data.schema.frame.geographic and data.coordinates.tolist() == [[-3.5, 48.25], [-2, -1]]


def test_names_that_only_hint_at_degrees_need_numbers_that_fit():
    assert not measured("utm_lon,utm_lat,t\n500000,4e6,1\n500100,4.1e6,2").schema.frame.geographic


@pytest.mark.parametrize(
    ("titles", "scales"),
    [
        ("lon,lat,z (m)", [1, 1, 1e-3]),
        ("lon,lat,z [ft]", [1, 1, 3.048e-4]),
        ("x (km),y (m),z (cm)", [1, 1e-3, 1e-5]),
    ],
)
def test_all_coordinates_get_one_unit(titles, scales):
    data = measured(f"{titles},t\n0,0,0,1\n1,2,300,2", coords=titles)
    assert data.schema.frame.scales == pytest.approx(scales) and data.points[1, 2] == pytest.approx(
        300 * scales[2]
    )
    assert data.schema.frame.from_plane(data.points, data.coordinates) == pytest.approx(
        data.coordinates, abs=1e-7
    )


@pytest.mark.parametrize(
    ("old", "new", "value", "expected"),
    [
        ("kts", "m s-1", 3600, 1852),
        ("Meters", "KM", 500, 0.5),
        ("°C", "K", 20, 293.15),
        ("µg m⁻³", "mg/m3", 2000, 2),
        ("m s**-1", "km/h", 1, 3.6),
        ("widgets", "Widgets", 7, 7),
    ],
)
def test_units(old, new, value, expected):
    assert units.conversion(old, new)(value) == pytest.approx(expected)


@pytest.mark.parametrize(("old", "new"), [("m", "s"), ("widgets", "m"), ("9**9**9 m", "m")])
def test_units_that_do_not_convert(old, new):
    assert units.conversion(old, new) is None


@pytest.mark.parametrize(
    ("choice", "longitudes", "warns"),
    [
        ("-20.0:20", [0, 20, 340], False),
        ("40.0:80.0", [40, 60, 80], False),
        ("100", [100], False),
        ("1:3", [20, 40], False),
        ("0:20", range(0, 360, 20), True),
    ],
)
def test_selecting_by_index_or_by_value(choice, longitudes, warns):
    grid = xr.Dataset(
        {"t": (("lat", "lon"), np.ones((2, 18)))}, {"lat": [0.0, 5], "lon": np.arange(0.0, 360, 20)}
    )
    data = measured(grid, select={"lon": choice}, planar=True)
    assert np.unique(data.coordinates[:, 0]).tolist() == list(longitudes)
    assert any("indices" in note for note in data.notes) == warns


@given(st.integers(-180, 179), st.integers(1, 100))
def test_a_range_of_longitudes_needs_no_care(west, width):
    signed = pd.DataFrame({"lon": np.arange(-180.0, 180), "lat": 0.0, "t": np.arange(360.0)})
    select = {"lon": f"{west}:{west + width}"}
    rows = [measured(table, select=select).rows for table in (signed, signed.eval("lon = lon % 360"))]
    assert len(rows[0]) == width + 1 and np.array_equal(*rows)


@pytest.mark.parametrize(("name", "times"), [("year", [2020, 2021]), ("when", ["2024-01-05", "2024-01-06"])])
def test_pooled_times_are_pointed_out(name, times):
    table = pd.DataFrame({"x": [0, 1.5, 3] * 2, "y": 0.5, name: np.repeat(times, 3), "t": range(6)})
    assert f"the 2 times in {name} are pooled" in measured(table, values="t").notes[0]
    assert not measured(table, values="t", replicate=name).notes


@pytest.mark.parametrize(("calendar", "days"), [("noleap", 1), ("360_day", 3), ("standard", 2)])
def test_calendars(calendar, days):
    time = ("time", [0, days], {"units": "days since 2000-02-28", "calendar": calendar})
    grid = xr.Dataset({"t": (("time", "x"), np.ones((2, 2)))}, {"time": time, "x": [0.0, 2]})
    for source in (grid, xr.decode_cf(grid)):
        assert measured(source, time="time").times.tolist() == [0, 0, days, days]
        assert measured(source, time="time", select={"time": "2000-03-01"}).rows.size == 2


def test_one_instant_is_one_replicate():
    stamps = [
        "2024-06-01T12:00Z",
        "2024-06-01 14:00:00+02:00",
        "2024-06-01T12:00:00.25",
        "2024-06-01T12:00:00.250",
    ]
    table = pd.DataFrame({"x": range(4), "y": 0.5, "t": range(4), "at": stamps})
    for column in (stamps, pd.to_datetime(stamps, format="mixed", utc=True), 2**60 + np.array([0, 0, 1, 1])):
        assert measured(table.assign(at=column), replicate="at").replicate_numbers()[1].tolist() == [
            0,
            0,
            1,
            1,
        ]


@pytest.mark.parametrize(
    "text",
    [
        "   x    y    t   pb\n 0.5  1.5  2.5   10\n 1.5  2.5        11\n 2.5  0.5  3.5   12\n",
        "x y t pb\n0.5 1.5 2.5 10\n1.55 2.5  11\n2.5 0.5 3.5 12\n",
    ],
)
def test_an_empty_cell_between_spaces(text):
    assert measured(text, values="t").values.ravel().tolist() == [2.5, 3.5]


def test_a_short_line_whose_gap_cannot_be_placed():
    with pytest.raises(physmle.InputError, match="line 3: it has 3 cells"):
        measured("x y t pb\n0.5 1.5 2.5 10\n1.555555 2.5 11\n2.5 0.5 3.5 12\n", values="t")


@pytest.mark.parametrize("opened", [False, True])
def test_a_packed_valid_range(opened):
    packing = {"scale_factor": -0.5, "add_offset": 2.0, "_Unsigned": "true", "valid_range": np.int8([2, -56])}
    raw = xr.Dataset({"t": ("x", np.int8([1, 2, -56, -55]), packing)}, {"x": [0.0, 2, 4, 6]})
    assert measured(xr.decode_cf(raw) if opened else raw).values.ravel().tolist() == [1, -98]


TERMS = "x,y,t,exp,height (m),top,base,soil\n0,0,1,1,10,5,2,None\n1,0,2,2,20,7,3,clay\n0,1,,3,30,9,4,peat\n"


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("exp", [1, 2]),
        ("exp(exp)", np.exp([1, 2])),
        ("height (m)", [10, 20]),
        ("-top", [-5, -7]),
        ("top-base", [3, 4]),
        ("soil", [0, 1]),
    ],
)
def test_covariates(term, column):
    assert measured(TERMS, values="t", covariates=[term]).covariates == pytest.approx(np.c_[column])


def test_covariates_that_cannot_be_used_are_named():
    with pytest.raises(physmle.InputError, match="every row lacks depth"):
        measured("x,y,t,depth\n0,0,1,\n1,1,2,\n", covariates="depth")
    with pytest.raises(physmle.InputError, match="too long"):
        measured(TERMS, values="t", covariates="+".join(["top"] * 5000))
    assert (
        "soil: 'NA' is taken as a gap"
        in measured(TERMS.replace("None", "NA"), values="t", covariates="soil").notes[0]
    )


def test_labels_that_look_alike():
    table = pd.DataFrame(
        {"x": range(4), "y": 0.5, "t": range(4), "soil": ["l\u00f6ss", "lo\u0308ss", "Clay", "clay."]}
    )
    for role in ("covariates", "replicate"):
        data = measured(table, **{role: "soil"})
        assert len(data.schema.levels.get("soil", set(data.replicates if role == "replicate" else ()))) == 3
        assert "'Clay', 'clay.' differ only" in data.notes[0]


def test_wide_letters_do_not_change_the_baseline():
    table = pd.DataFrame({"x": range(3), "y": 0.5, "t": range(3), "soil": ["ｃｌａｙ", "sand", "clay"]})
    assert measured(table, covariates="soil").schema.levels == {"soil": ["clay", "sand"]}


def test_huge_numbers_that_vary_are_no_code():
    assert measured("x,y,t\n0,0,1e22\n1,0,2e22\n0,1,3e22\n").values.size == 3
    assert measured("x,y,t\n0,0,1\n1,0,2\n0,1,9.96921e36\n").values.size == 2


def test_compressed_files_of_any_level_and_of_too_great_a_size():
    assert measured(bz2.compress(TERMS.encode(), 1), values="t").values.size == 2
    Path("big.gz").write_bytes(gzip.compress(TERMS.encode() * 200_000, 1))
    with pytest.raises(physmle.InputError, match="too large"):
        physmle.evaluate("matern", "big.gz", max_memory="50M")


def test_inspect_says_what_was_read_and_draws_the_sites(cli):
    Path("d.csv").write_text("lon,lat,zinc (ppm)\n5,50,1\n6,51,\n7,52,3\n")
    status, output, _ = cli("inspect", "d.csv", "--plot", "sites.png")
    assert status == 0 and Path("sites.png").stat().st_size and output.count("*") == 2
    for words in (
        "read d.csv: 2 values at 2 sites",
        "zinc (ppm) from 1 to 3",
        "+proj=stere",
        "row 2, for want of zinc",
    ):
        assert words in output
    assert physmle.inspect("d.csv").plot().axes[1].get_ylabel() == "zinc (ppm)"
