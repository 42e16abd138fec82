"""Instants that are written in many ways, and must be read back: as data, as points and as an input."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from physmle._io.parsing.labels import matching_labels
from physmle._observations.reading.places import read_places
from support import Kernel, measured

# By the least step that they can show. Each is a format that needs no `date_format`.
FORMS = {
    "MS": ["%Y-%m", "%b-%y", "%B %Y", "%m/%Y", "%Y%m"],
    "D": ["%Y-%m-%d", "%d/%m/%y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%y", "%a, %b %d, %Y", "%Y%m%d", "%Y%j"],
    "h": ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%Y/%m/%d %H", "%m/%d/%y %I:%M %p", "%d%b%Y:%H:%M:%S"],
}
ZONES = ["America/Los_Angeles", "Europe/Berlin", "Australia/Adelaide", "Asia/Kathmandu", "UTC"]


def survey(times, name="date"):
    steps = np.arange(len(times), dtype=float)
    return pd.DataFrame({"x": np.sin(steps), "y": np.cos(steps), name: times, "value": steps + 0.5})


def instants_of(data):
    return pd.Timestamp(data.schema.epoch) + pd.to_timedelta(np.round(86400 * data.times), "s")


@pytest.mark.parametrize(("step", "form"), [(step, form) for step, forms in FORMS.items() for form in forms])
@settings(max_examples=4)
@given(year=st.integers(1940, 2020) | st.sampled_from([1968, 1999]), is_format_given=st.booleans())
def test_a_series_over_new_year_is_read_back(step, form, year, is_format_given):
    instants = pd.date_range(f"{year}-12-31 20:00" if step == "h" else f"{year}-12-01", periods=40, freq=step)
    text = survey(instants.strftime(form)).to_csv(index=False)
    data = measured(text, time="date", date_format=form if is_format_given else None)
    assert instants_of(data).tolist() == instants.tolist() and not data.notes
    assert any("two digits" in remark for remark in data.remarks) == ("%y" in form)


@settings(max_examples=15)
@given(st.integers(1935, 2015), st.integers(2, 55), st.sampled_from([None, "%d/%m/%y"]))
def test_years_of_two_digits_stay_in_order(first, count, date_format):
    instants = pd.to_datetime([f"{year}-12-31" for year in range(first, min(first + count, 2025))])
    data = measured(survey(instants.strftime("%d/%m/%y")), time="date", date_format=date_format)
    assert instants_of(data).tolist() == instants.tolist()


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("form", [None, "%Y-%m-%dT%H:%M%z", "%Y-%m-%d %H:%M:%S %Z", "%a %b %d %H:%M %Z %Y"])
def test_times_stay_evenly_spaced_when_the_clocks_change(zone, form):
    instants = pd.date_range("2020-10-01", "2020-11-05", freq="7h", tz="UTC")
    local = instants.tz_convert(zone)
    for date_format in {None, form}:
        data = measured(survey(local.strftime(form) if form else local), time="date", date_format=date_format)
        assert instants_of(data).tolist() == instants.tz_localize(None).tolist() and not data.notes


@pytest.mark.parametrize(
    ("title", "cells", "expected"),
    [
        ("date (Europe/Berlin)", "2020-03-29T01:00 2020-03-29T03:00", "2020-03-29T00 2020-03-29T01"),
        ("date (UTC-5)", "2020-01-01T00:00 2020-01-01T01:00", "2020-01-01T05 2020-01-01T06"),
        ("date (mm/dd/yyyy)", "01/02/2020 01/03/2020", "2020-01-02 2020-01-03"),
        ("date", "43831 43832.5", "2020-01-01 2020-01-02T12"),
        ("date", "870630 870701", "1987-06-30 1987-07-01"),
        ("date", "50630 50701 991231", "2005-06-30 2005-07-01 1999-12-31"),
        ("date", "2020123123 2020123124", "2020-12-31T23 2021-01-01"),
        ("date", "20201231.5 20210101", "2020-12-31T12 2021-01-01"),
        ("date", "60130 60131 60201 60202 60203", "2006-01-30 2006-01-31 2006-02-01 2006-02-02 2006-02-03"),
        ("date", "2020-01-05+01:00 2020-06-05+0200", "2020-01-04T23 2020-06-04T22"),
        ("date", "2020-01-05-05:00 2020-06-05-04:00", "2020-01-05T05 2020-06-05T04"),
        ("date", "2019Q4 2020Q1", "2019-10-01 2020-01-01"),
        ("date", "2020-01-01T23:00 2020-01-01T24:00", "2020-01-01T23 2020-01-02"),
    ],
)
def test_other_ways_to_write_a_time(title, cells, expected):
    data = measured(survey(cells.split(), title).to_csv(index=False), time="date")
    assert instants_of(data).tolist() == list(map(pd.Timestamp, expected.split()))


@pytest.mark.parametrize("form", ["%y%m%d%H", "%H%M"])
def test_numbers_that_look_like_times_are_pointed_out(form):
    stamps = pd.date_range("2020-12-31", periods=40, freq="20min" if "%M" in form else "h").strftime(form)
    assert f"date_format='{form}'" in measured(survey(stamps.astype(int), "time"), time="time").notes[0]


def test_a_period_in_one_cell_is_no_time_with_an_offset():
    with pytest.raises(physmle.InputError, match="is a period"):
        measured(survey(["2020-01-01 09:00-10:00", "2020-01-01 10:00-11:00"]), time="date")


def test_a_date_and_a_time_of_day_in_two_columns():
    table = survey(["31/12/2020", "31/12/2020", "01/01/2021"]).assign(time=["12:00", "18:00", "06:00"])
    assert measured(table, time="time").times.tolist() == [0, 0.25, 0.75]
    assert "rows of one date differ in time" in measured(table, time="date").notes[0]


@pytest.mark.parametrize("numbers", [[2003, 2004], [1.5e9, 1.6e9], [100000, 200000], [0.5, 20200101]])
def test_plain_numbers_stay_as_they_are(numbers):
    data = measured(survey(numbers, "time"), time="time")
    assert data.times.tolist() == numbers and data.schema.epoch is None


@pytest.mark.parametrize(
    ("cells", "message", "date_format", "days"),
    [
        ("Jan-18 Jan-19 Jan-20", "a month of a year or a day of a month", "%b-%y", [0, 365, 730]),
        ("1/2/20_10:00 3/2/20_10:00", "day first or month first", "%d/%m/%y_%H:%M", [0, 2]),
        ("20/01/30 20/01/31 20/02/01 20/02/02", "year first or last", "%y/%m/%d", [0, 1, 2, 3]),
        ("200101 200102 200103", "a day or a month", "%Y%m", [0, 31, 59]),
        ("31122020 1012021", "not all numbers are dates with the year first", "%d%m%Y", [0, 1]),
    ],
)
def test_two_readings_are_asked_about_with_advice_that_works(cells, message, date_format, days):
    table = survey(cells.split())
    with pytest.raises(physmle.InputError, match=message) as refusal:
        measured(table, time="date")
    assert date_format in str(refusal.value)
    assert measured(table, time="date", date_format=date_format).times.tolist() == days


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        ("30-Dec,31-Dec,01-Jan", "have no year"),
        ("2020-01-01 10:00 IST,2020-01-02 10:00 IST,2020-01-03 10:00 IST", "IST is taken as"),
        ("2020-01-01 10:00,2020-01-02 11:00+01:00,2020-01-03 10:00Z", "no time zone in row 1"),
    ],
)
def test_a_doubtful_reading_gets_a_warning(cells, warning):
    data = measured(survey(cells.split(",")), time="date")
    assert data.times.tolist() == [0, 1, 2] and warning in data.notes[0]


@pytest.mark.parametrize(
    ("title", "cell", "message"),
    [
        ("date", "2020-02-30", "row 2: date is '2020-02-30', not a date"),
        ("date", "soon", "row 2: date is 'soon', not a date"),
        ("date", "2020-01-02 10:00 XYZ", "time zone XYZ is unknown"),
        ("date (Europe/Berlin)", "2020-10-25 02:30", "comes twice or never"),
    ],
)
def test_a_time_that_does_not_exist_is_refused(title, cell, message):
    with pytest.raises(physmle.InputError, match=message):
        measured(survey(["2020-01-01", cell], title), time="date")


def test_a_dataset_may_have_a_time_zone():
    local = pd.date_range("2020-10-25", periods=5, freq="h", tz="Europe/Berlin")
    grid = xr.Dataset({"value": (("time", "x"), np.ones((5, 2)))}, {"time": local, "x": [0, 1.5]})
    assert instants_of(measured(grid, time="time"))[::2].tolist() == local.tz_convert(None).tolist()


def test_a_selected_time_is_on_the_clock_of_its_column():
    local = pd.date_range("2020-06-01", periods=24, freq="h", tz="Europe/Berlin")
    for times in (local, local.astype(str)):
        for choice in ("2020-06-01T05:00", "2020-06-01T03:00Z"):
            assert measured(survey(times), select={"date": choice}).rows.tolist() == [6]


def test_durations_of_a_frame_and_of_a_sheet():
    openpyxl = pytest.importorskip("openpyxl")
    durations = [datetime.timedelta(hours=hours) for hours in (0, 12, 36)]
    assert measured(survey(durations, "time"), time="time").times.tolist() == [0, 12, 36]
    book = openpyxl.Workbook()
    for row in [["x", "y", "time", "value"], *([1.5, 2, duration, 3.5] for duration in durations)]:
        book.active.append(row)
    book.save("d.xlsx")
    assert measured("d.xlsx", time="time").times.tolist() == [0, 0.5, 1.5]


def point_at(data, time):
    points = physmle.read({"x": [0.0], "y": [0.0]})
    return read_places(points, data, {"date": time}, with_noise=False).as_fitted


def test_only_a_time_has_a_zone():
    plots = ["S1", "S1Z", "1-2", "1-2Z", "1:20", "1:20 NPK", "12", "12Z", "P1T12", "P1T12AB"]
    for row in range(0, len(plots), 2):
        assert measured(survey(plots, "plot"), select={"plot": plots[row]}).rows.tolist() == [row + 1]
    assert matching_labels(plots[::2], plots[1::2]) == [-1] * 5
    assert matching_labels(["12:00", "2020-01-05"], ["2020-01-05+01:00", "12:00 UTC"]) == [1, 0]


@pytest.mark.parametrize("first", [2458850, 737791, 731120, 60110, 153000])
def test_day_numbers_in_a_column_called_date_stay_numbers(first):
    days = [first, first + 15, first + 95, first + 210]
    data = measured(survey(days), time="date")
    assert data.times.tolist() == days and data.schema.epoch is None
    assert ["%y%m%d" in note for note in data.notes] == [True] * (first == 60110)


@pytest.mark.parametrize("numbers", [[60110, 60125, 60205], [1012021, 2012021], [43831, 43832]])
def test_the_user_can_say_that_numbers_are_no_dates(numbers):
    data = measured(survey(numbers), time="date", date_format="none")
    assert data.times.tolist() == numbers and not data.notes


@settings(max_examples=6)
@given(st.integers(0, 999), st.integers(2, 11), st.sampled_from([1, 28]), st.booleans())
def test_a_year_that_comes_first_is_never_silently_a_day(seed, year_count, day_count, is_shuffled):
    generator = np.random.default_rng(seed)
    months = pd.date_range("2013-01-01", periods=12 * year_count, freq="MS")
    days = months + pd.to_timedelta(generator.integers(day_count, size=len(months)), "D")
    days = days[generator.permutation(len(days))] if is_shuffled else days
    try:
        message = measured(survey(days.strftime("%y/%m/%d")), time="date").notes[0]
    except physmle.InputError as error:
        message = str(error)
    assert "%y/%m/%d" in message


def test_a_winter_with_the_year_last_is_read_in_any_order_of_rows():
    days = pd.date_range("2005-10-01", "2006-03-31")
    for ordered in (days, days[::-1], days[days.strftime("%d/%m/%y").argsort()]):
        data = measured(survey(ordered.strftime("%d/%m/%y")), time="date")
        assert instants_of(data).tolist() == ordered.tolist() and not data.notes


def test_a_point_without_a_year_lies_nearest_to_the_data():
    winter = pd.date_range("2018-11-28", "2019-01-03")
    data = measured(survey(winter.strftime("%b %d")), time="date", date_format="%b %d")
    for text, day in [("Nov 20", -8), ("Jan 2", 35), ("Mar 1", 93)]:
        assert point_at(data, text).times.tolist() == [day]


def test_a_day_that_could_be_a_year_gets_a_warning():
    data = measured(survey(["2018-01-01", "2019-01-01", "2020-01-01"]), time="date")
    assert "2019-01-01" in point_at(data, "2019").notes[0]
    assert not point_at(data, "800").notes


@pytest.mark.parametrize("year", [1925, 2060])
def test_an_older_fit_gives_its_century_to_points(year):
    table = survey([f"{year}-01-15", f"{year}-01-20", f"{year + 1}-01-15"])
    physmle.evaluate(Kernel, table, time="date", order=0).save("fit.json")
    document = json.loads(Path("fit.json").read_text())
    del document["state"]["measurements"]["schema"]["time_axis"]
    Path("fit.json").write_text(json.dumps(document | {"format": 3}))
    data = physmle.load("fit.json")._state.measurements
    assert point_at(data, f"20 Jan {year % 100}").times.tolist() == [5]
