"""Points to predict at and a model's inputs are read as the fit's data were, however they are written."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from physmle._model.declarations import file_and_variables
from physmle._observations.known_inputs import read_input
from physmle._observations.reading.places import read_places
from support import Kernel, measured

GENERATOR = np.random.default_rng(0)
EAST, NORTH, DEPTH = GENERATOR.uniform(1, 2, (3, 14)) * np.c_[[1, 3, 10]]
HOURS = pd.date_range("2020-10-20", periods=14, freq="25h", tz="Europe/Berlin")
AXES = [("x", "y"), ("easting", "northing"), ("X_km", "Y_km"), ("utmx", "utmy")]
CASES = st.sampled_from([str, str.upper, str.title])


def survey(axes):
    """In km, metres, hours and centimetres, with gaps of two kinds in the depth."""
    return pd.DataFrame(
        {
            axes[0] + " (km)": EAST,
            axes[1] + " (km)": NORTH,
            "when": HOURS,
            "plot": np.resize(["a", "b"], 14),
            "level (m)": np.sin(DEPTH),
            "sd (cm)": 10 + NORTH,
            "depth (m)": np.r_[-77, -99, DEPTH[2:]],
            "effort (h)": 2 * EAST,
        }
    )


@settings(max_examples=20)
@given(
    st.sampled_from(AXES),
    st.sampled_from(AXES),
    st.sampled_from([1, -1]),
    CASES,
    st.booleans(),
    st.sampled_from([None, "UTC", "Asia/Tokyo"]),
    st.sampled_from([slice(None), slice(0, 1), slice(1, 2), slice(5, 6)]),
)
def test_the_data_themselves_are_read_alike_as_points(axes, other_axes, order, case, has_units, zone, rows):
    roles = {"time": "when", "replicate": "plot", "known_noise": "sd", "exposure": "effort"}
    data = measured(survey(axes), coords=axes[::order], covariates="depth,plot", missing=-77, **roles)
    points = survey(other_axes)
    points.columns = [case(title.split()[0]) for title in points.columns]
    points[case("when")] = HOURS.tz_convert(zone) if zone else HOURS.tz_localize(None)
    points[case("plot")] = points[case("plot")].map(case)
    if has_units:
        factors = {other_axes[0]: ("m", 1000), "sd": ("mm", 10), "effort": ("min", 60)}
        for name, (unit, factor) in factors.items():
            points[f"{case(name)} ({unit})"] = factor * points.pop(case(name))
    places = read_places(physmle.read(points[rows]), data, {}, with_noise=True).as_fitted

    assert places.coordinates == pytest.approx(np.column_stack([EAST, NORTH][::order])[rows])
    assert places.times == pytest.approx((np.arange(14)[rows] - 2) * 25 / 24)
    assert data.replicates_of(places).tolist() == np.resize([0, 1], 14)[rows].tolist()
    assert places.covariates[:, 1].tolist() == np.resize([0, 1], 14)[rows].tolist()
    assert places.known_noise[:, 0] == pytest.approx((10 + NORTH[rows]) / 100)
    assert places.exposure == pytest.approx(2 * EAST[rows])
    assert places.covariates[:, 0] == pytest.approx(np.r_[np.nan, np.nan, DEPTH[2:]][rows], nan_ok=True)
    assert any("time zone" in note for note in places.notes) == (zone is None)


@pytest.mark.parametrize(
    ("cells", "keywords", "point", "day"),
    [
        ("13/02/2020 14/02/2020", {}, "01/03/2020", 17),
        ("02/13/20 02/14/20", {}, "03/01/20", 17),
        ("01/02/2020 02/02/2020", {"date_format": "%d/%m/%Y"}, "03/02/2020", 2),
        ("01/02/2020 02/02/2020", {"date_format": "%d/%m/%Y"}, "2020-02-05", 4),
        ("31/12/1924 31/12/1925", {}, "31/12/26", 730),
        ("2020123123 2021010100", {}, "2021010123", 1),
        ("2020123123 2021010100", {}, "2.5", 2.5),
        ("2019 2020", {"date_format": "%Y"}, "2021", 731),
    ],
)
def test_a_point_s_date_is_written_as_the_data_s_were(cells, keywords, point, day):
    data = measured(
        {"x": [0, 1.5], "y": [1, 2.5], "date": cells.split(), "v": [1, 2]}, time="date", **keywords
    )
    places = read_places(physmle.read({"x": [1], "y": [2]}), data, {"date": point}, with_noise=False)
    assert places.as_fitted.times.tolist() == [day]


@pytest.mark.slow
def test_a_saved_fit_keeps_its_codes_and_a_prediction_its_time_zone():
    table = survey(AXES[0]).rename(columns={"level (m)": "value"})
    keywords = {"values": "value", "time": "when", "covariates": "depth", "missing": -77, "order": 0}
    physmle.evaluate("matern", table, options={"in_time": "ar1"}, cell_size=1, **keywords).save("fit.json")
    predicted = physmle.predict("fit.json", table)
    assert np.isnan(predicted["value_mean"]).tolist() == [True, True] + 12 * [False]
    assert predicted.to_frame()["when"].equals(table["when"])
    assert predicted.to_xarray()["when"].to_numpy().tolist() == HOURS.tz_convert(None).to_numpy().tolist()


class InTime(Kernel):
    def covariance(self, points, block):
        return super().covariance(points[:, :2], block)


@pytest.mark.slow
def test_a_prediction_keeps_the_zone_of_a_title_and_the_calendar_of_a_grid():
    table = {"x": EAST, "y": NORTH, "when (Europe/Berlin)": HOURS.tz_localize(None).astype(str), "v": DEPTH}
    predicted = physmle.evaluate(InTime, table, time="when", order=0).predict(table).to_frame()
    assert predicted["when"].astype(str).tolist() == HOURS.astype(str).tolist()

    days = ("time", [58, 59], {"units": "days since 2000-01-01", "calendar": "360_day"})
    axes = {"time": days, "y": [0, 1.5], "x": [0, 1.5]}
    grid = xr.Dataset({"v": (list(axes), DEPTH[:8].reshape(2, 2, 2))}, axes)
    physmle.evaluate(InTime, grid, time="time", order=0).predict(grid).save("map.nc")
    assert xr.load_dataset("map.nc")["time"].equals(xr.decode_cf(grid)["time"])


def test_measured_points_keep_their_limits_and_their_directions():
    censored = {"x": EAST, "y": NORTH, "zinc": ["<2", *DEPTH[1:]]}
    polar = {"x": EAST, "y": NORTH, "speed": DEPTH, "direction": 50 * NORTH}
    for table, outputs in ((censored, ["zinc"]), (polar, ["u", "v"])):
        data = measured(table, outputs)
        points = read_places(physmle.read(table), data, {}, with_noise=False, with_values=True).as_fitted
        assert points.values == pytest.approx(data.values) and np.array_equal(
            points.censoring, data.censoring
        )


def test_axes_that_only_their_order_can_match_are_pointed_out():
    fit = physmle.evaluate(Kernel, {"a": EAST, "b": NORTH, "v": DEPTH}, coords="a,b", order=0)
    assert (
        "x, y are taken, in that order, as the fit's a, b" in fit.predict({"x": [1.5], "y": [4]}).warnings[0]
    )


def test_a_polygon_is_turned_to_a_fit_that_has_y_first():
    pytest.importorskip("shapely")
    table = {"easting": EAST, "northing": NORTH, "v": DEPTH}
    area = {"wkt": ["POLYGON ((1 3, 1.5 3, 1.5 5, 1 5, 1 3))"]}
    usual, mirrored = (
        physmle.evaluate(Kernel, table, coords=coords, order=0).predict(area, shapes="wkt")["v_mean"]
        for coords in ("easting,northing", "northing,easting")
    )
    assert mirrored == pytest.approx(usual, rel=1e-3)


def test_a_grid_cannot_have_the_known_noise_of_new_measurements():
    fit = physmle.evaluate(Kernel, {"x": EAST, "y": NORTH, "v": DEPTH, "sd": 0.1}, known_noise="sd", order=0)
    with pytest.raises(physmle.InputError, match="has the known noise sd.*`points` with that column"):
        fit.predict(grid=3, with_noise=True)


def test_half_a_vector_is_counted_as_what_it_is():
    notes = measured({"lon": EAST, "lat": NORTH, "u": np.r_[np.nan, DEPTH[1:]], "v": DEPTH}, ("u", "v")).notes
    assert notes[0].startswith("1 of 28 values are missing") and "v in" not in notes[0]
    assert notes[1].startswith("1 measured component")


def input_at_data(data, title, cells, words=(), **columns):
    """The values at the data of an input that is 0, 1, 2, ... at the times in `cells`, and its warnings."""
    corners = pd.DataFrame({"x": [0, 9, 0, 9], "y": [0, 0, 9, 9]})
    corners.merge(pd.DataFrame({title: cells, "level": range(len(cells)), **columns}), how="cross").to_csv(
        "in.csv", index=False
    )
    known, notes = read_input("level", Path("in.csv"), words, data, data.points, 2)
    return [known.interpolant(data.points)(time)[0, 0] for time in data.times], notes


def timed(times, title="when"):
    return measured({"x": EAST[: len(times)], "y": NORTH[: len(times)], title: times, "v": 1.5}, time=title)


DAYS = pd.date_range("2020-10-12", periods=15, freq="2D", tz="UTC")


@pytest.mark.parametrize(
    ("title", "cells", "warning"),
    [
        ("date", DAYS, None),
        ("stamp", DAYS.tz_convert("America/New_York"), None),
        ("date (UTC)", DAYS.strftime("%d/%m/%y"), None),
        ("date_utc", DAYS.strftime("%Y%m%d%H"), None),
        ("t (hours since 2020-10-11 19:00 -05:00)", 48 * np.arange(15), None),
        ("time (Asia/Tokyo)", DAYS.tz_convert("Asia/Tokyo").tz_localize(None), None),
        ("date", DAYS.tz_convert("Europe/Berlin").tz_localize(None), "the data's, Europe/Berlin"),
        ("hour", 48 * np.arange(15) - 190, "hours after the data's first time"),
    ],
)
def test_an_input_is_read_at_the_data_s_instants(title, cells, warning):
    values, notes = input_at_data(timed(HOURS), title, cells)
    assert values == pytest.approx((HOURS - DAYS[0]) / pd.Timedelta(days=2))
    assert [warning in note for note in notes] == ([True] if warning else [])


@pytest.mark.parametrize(("title", "step"), [("hour", 12), ("time_s", 43200), ("t (min)", 720), ("day", 0.5)])
def test_an_input_s_numbers_are_converted_to_the_data_s_unit(title, step):
    values, notes = input_at_data(timed([0, 0.25, 1], "day"), title, step * np.arange(3))
    assert values == pytest.approx([0, 0.5, 2]) and not notes


@pytest.mark.parametrize("title", ["month", "year", "doy", "week"])
def test_a_place_in_the_calendar_is_not_taken_for_days(title):
    with pytest.raises(physmle.InputError, match=f"{title} has plain numbers, and the data have dates"):
        input_at_data(timed(HOURS), title, range(1, 20))


@pytest.mark.parametrize(
    ("unit", "calendar", "times", "expected"),
    [
        ("months since 2020-01-01", "standard", [1, 2, 3], [0, 1, 2]),
        ("days since 1990-01-01", "noleap", 30 * 365 + np.array([31, 59, 90]), [0, 1, 2]),
        ("days since 1990-01-01", "360_day", 30 * 360 + np.array([30, 60, 90]), [0, 1, 2]),
    ],
)
def test_an_input_of_another_calendar_is_matched_by_date(unit, calendar, times, expected):
    axes = {"time": ("time", times, {"units": unit, "calendar": calendar}), "y": [0, 9.5], "x": [0, 9.5]}
    xr.Dataset({"level": (list(axes), np.arange(3.0)[:, None, None] * np.ones((2, 2)))}, axes).to_netcdf(
        "in.nc"
    )
    data = timed(["2020-02-01", "2020-03-01", "2020-04-01"])
    known, _ = read_input("level", Path("in.nc"), [], data, data.points, 2)
    assert [known.interpolant(data.points)(time)[0, 0] for time in data.times] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("x,y,level\n0,0,1.5\n9,0,1.5\n0,9,1.5\n9,9,1.5\n4,4,lost\n", "missing=lost"),
        ("x;y;level\n0;0;1,500\n9;0;1,500\n0;9;1,500\n9;9;1,500\n", "decimal=comma"),
        (
            "x,y,date,level\n"
            + "".join(f"{x},{y},0{day}/11/2020,1.5\n" for x in (0, 9) for y in (0, 9) for day in (1, 2)),
            "date_format=%d/%m/%Y",
        ),
    ],
)
def test_advice_for_an_input_can_be_followed(text, advice):
    Path("in.csv").write_text(text)
    data = timed(["2020-11-01", "2020-11-02"])
    with pytest.raises(physmle.InputError, match=f"in.csv:{advice}"):
        read_input("level", Path("in.csv"), [], data, data.points, 2)
    name, words = file_and_variables(f"in.csv:{advice}")
    known, _ = read_input("level", Path(name), words, data, data.points, 2)
    assert known.interpolant(data.points)(1.0) == pytest.approx(1.5)


def test_an_input_with_each_place_once_is_steady():
    Path("in.csv").write_text("x,y,year,level\n0,0,1990,2\n9,0,1995,2\n0,9,1990,2\n9,9,2001,2\n")
    data = timed(HOURS)
    known, notes = read_input("level", Path("in.csv"), [], data, data.points, 2)
    assert known.times is None and len(notes) == 1 and "taken as steady" in notes[0]


def test_an_input_is_matched_to_the_data_s_axes_and_units():
    x, y = np.meshgrid([0, 9000], [0, 9000])
    pd.DataFrame({"x_m": x.ravel(), "y_m": y.ravel(), "u": x.ravel() / 1000, "v": -1}).to_csv(
        "in.csv", index=False
    )
    data = measured({"north_km": NORTH, "east_km": EAST, "v": DEPTH}, coords="north_km,east_km")
    known, _ = read_input("flow", Path("in.csv"), ["u", "v"], data, data.points, 2)
    assert known.interpolant(data.points)() == pytest.approx(np.column_stack([-np.ones(14), EAST]), abs=1e-6)
