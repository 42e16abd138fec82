"""Numbers, detection limits and units in cells, against the numbers that were written into them."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from physmle._io.parsing import conventions, units
from physmle._io.parsing.cells import includes_limit
from physmle._observations.reading.coordinates import coordinate_names
from support import measured

BELOW = ["<{}", "< {}", "≤{}", "ND<{}", "ND ({})", "n.d. (<{})", "{} U", "<{} U", "BDL <{}", "<LOD ({})"]
FORMS = dict.fromkeys(BELOW, -1) | dict.fromkeys([">{}", ">= {}"], 1)
# A number with three decimals reads as well with a thousands mark, and some limits are customary gap codes.
AMOUNTS = st.integers(1001, 99_999).map(lambda thousandths: thousandths / 1000)
LIMITS = st.tuples(st.sampled_from([0.5, 0.05, 5, 999, 9999]), st.sampled_from(list(FORMS)))
COLUMNS = st.lists(AMOUNTS.map(lambda amount: (amount, "{}")) | LIMITS, min_size=6, max_size=6)


def write_workbook(rows, merged=()):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save("d.xlsx")
    return "d.xlsx"


@settings(max_examples=40)
@given(COLUMNS, COLUMNS, st.sampled_from(["csv", "xlsx", "frame"]), st.sampled_from(".,"), st.booleans())
def test_every_cell_keeps_its_number_and_its_side(arsenic, lead, container, mark, has_units):
    def cell(number, form):
        is_stored = form == "{}" and container != "csv"
        return number if is_stored else form.format(f"{number:g}".replace(".", mark))

    titles = ["well", "lon", "lat", "arsenic", "lead"]
    rows = [
        [f"W{row}", cell(10.5 + row, "{}"), cell(50.25 + row, "{}"), cell(*first), cell(*second)]
        for row, (first, second) in enumerate(zip(arsenic, lead, strict=True))
    ]
    header = [titles, *[["", "deg", "deg", "µg/l", "µg/l"]] * has_units]
    if container == "csv":
        with open(source := "d.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=";" if mark == "," else ",").writerows(header + rows)
    else:
        source = write_workbook(header + rows) if container == "xlsx" else pd.DataFrame(rows, columns=titles)
    data = measured(source, values="arsenic")
    sides = np.zeros(6) if data.censoring is None else data.censoring[:, 0]
    assert data.values[:, 0].tolist() == [number for number, _ in arsenic]
    assert sides.tolist() == [FORMS.get(form, 0) for _, form in arsenic]


@pytest.mark.parametrize("first_row", ["ND,BDL", "lost,lost", "<1,n/a"])
def test_a_first_row_of_words_is_data(first_row):
    text = f"east,north,zinc,lead,tin\n1.5,2,7,{first_row}\n2,3,8,1,2\n3,1,9,2,3\n4,4,6,3,1\n"
    assert measured(text, coords="east,north", values="zinc").values[:, 0].tolist() == [7, 8, 9, 6]


@pytest.mark.parametrize("cells", ["<1 <1 <1 2", "ND ND ND 2", "<1 <2 <1 <1"])
def test_a_column_of_mostly_non_detects_may_be_the_values(cells):
    table = pd.DataFrame({"x": [0, 1.5, 2, 3], "y": 0.5, "zinc": cells.split(), "limit": 1.0})
    for source in (table, table.to_csv(index=False)):
        assert physmle.inspect(physmle.read(as_file(source), limits="limit"))._data.schema.values == ["zinc"]
        with pytest.raises(physmle.InputError, match="zinc, limit"):
            measured(source)


def test_with_limits_the_column_of_non_detects_is_the_values():
    text = as_file("x,y,depth,zinc,limit\n0,0,5,<1,1\n1,0,6,ND,1\n0,1,7,2,1\n")
    for data in (measured(text, limits="limit"), physmle.inspect(text, limits="limit")._data):
        assert data.schema.values == ["zinc"]


def test_a_column_of_qualifiers_is_pointed_out():
    assert "flag seems to mark non-detects" in measured("x,y,zinc,flag\n0,0,5,U\n1,0,7,\n0,1,6,J\n").notes[0]


def test_files_with_different_marks_are_joined_with_their_limits():
    Path("a.csv").write_text("x,y,zinc\n0.5,0,1.125\n1,0,<1.125\n2,1,\n")
    Path("b.csv").write_text("x;y;zinc\n0,5;1;2,125\n1;1;>9,5\n")
    data = measured(["b.csv", "a.csv"])
    assert data.values[:, 0].tolist() == [2.125, 9.5, 1.125, 1.125]
    assert data.censoring[:, 0].tolist() == [0, 1, 0, -1]


def as_file(source):
    if isinstance(source, str):
        Path("d.csv").write_text(source)
    return "d.csv" if isinstance(source, str) else source


@pytest.mark.parametrize("labels", ["<10 10-20 >20 <10", "ND MN SD ND", "32U 33U 32U 33U", "<5 >5 <5 >5"])
def test_labels_are_not_taken_for_non_detects(labels):
    table = pd.DataFrame({"x": [0, 1.5, 2, 3], "y": 0.5, "zinc": [1, 2, 3, 4], "kind": labels.split()})
    assert measured(table.to_csv(index=False)).schema.values == ["zinc"]


def test_a_limit_has_the_unit_of_its_values_and_is_no_gap_code():
    text = "x,y,zinc (mg/l),limit (µg/l)\n0,0,ND,<500\n1,0,0.2,500\n0,1,>77,500\n1,1,77,500\n2,2,3,500\n"
    data = measured(text, limits="limit", missing=77)
    assert data.values[:, 0] == pytest.approx([0.5, 0.5, 77, 3])
    assert data.censoring[:, 0].tolist() == [-1, -1, 1, 0]


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("x,y,zinc\n0,0,1\n1,0,5 J\n2,1,3\n", {}, "write the number alone.*detection limit"),
        ("x,y,zinc,pH\n0,0,1,7\n1,0,2,<4\n", {"values": "zinc", "covariates": "pH"}, "pH is '<4'.* censored"),
        ("x,y,zinc\n0,0,1\n1,0,ND-5\n2,1,3\n", {}, "'ND-5', not a number.*detection limit"),
        ("x,y,zinc\n0,0,\n1,0,\n", {}, "no column of numbers for the values"),
        ("x;y;zinc\n0;0;1.125\n1;0;2.250\n2;1;<0,5\n", {}, "1.125 may have a decimal or a thousands mark"),
        ('x,y,zinc,site\n0,0,1,"a\n1,0,2,b\n2,1,3,c\n', {}, "line 1 goes on .* quotation mark"),
    ],
)
def test_a_cell_in_doubt_is_refused_with_its_cause(text, keywords, message):
    with pytest.raises(physmle.InputError, match=message):
        measured(text, **keywords)


@given(st.lists(st.integers(1, 4), min_size=2, max_size=4))
@settings(max_examples=8)
def test_a_merged_cell_belongs_to_each_of_its_rows(sizes):
    plots = np.repeat(np.arange(len(sizes)), sizes)
    rows = [[row, row**2, row + 0.5, f"plot {plot}"] for row, plot in enumerate(plots)]
    last_lines = 2 + np.cumsum(sizes)
    merged = [f"D{last - size + 1}:D{last}" for last, size in zip(last_lines, sizes, strict=True) if size > 1]
    header = [["x", "y", "zinc", "plot"], [None, None, "mg/kg", None]]
    data = measured(write_workbook(header + rows, [*merged, "A1:A2", "B1:B2", "D1:D2"]), replicate="plot")
    assert data.replicate_numbers()[1].tolist() == plots.tolist() and data.schema.units == {"zinc": "mg/kg"}


@pytest.mark.parametrize("separator", [",", ";"])
def test_a_cell_may_hold_a_detailed_polygon(separator):
    shapely = pytest.importorskip("shapely")
    shapes = [
        shapely.Point(x, 0).buffer(0.4, quad_segs=count).wkt for x, count in ((0, 1200), (1, 2), (2, 2))
    ]
    table = pd.DataFrame({"shape": shapes, "value": [1, 2, 3]})
    data = measured(table.to_csv(index=False, sep=separator), shapes="shape")
    assert data.footprints.edge_counts.tolist() == [4800, 8, 8]


TEMPERATURES = {"K": (1, 0), "Kelvin": (1, 0), "C": (1, 273.15), "Celsius": (1, 273.15)}
TEMPERATURES |= dict.fromkeys(["F", "Fahrenheit"], (5 / 9, 459.67 * 5 / 9))


@given(
    st.sampled_from(["degrees ", "degree_", "deg ", "deg. ", "deg", "°", "º", "° "]),
    st.sampled_from(list(TEMPERATURES)),
    st.sampled_from([str, str.lower, str.upper]),
)
def test_a_degree_of_temperature_is_no_angle(degree, scale, case):
    factor, offset = TEMPERATURES[scale]
    unit = case(degree + scale)
    assert units.conversion(unit, "K")(20) == pytest.approx(20 * factor + offset)
    assert units.conversion(degree + scale + "/km", "K/m").scale == pytest.approx(factor / 1000)
    assert units.conversion(unit, "rad") is None and units.conversion("degrees", "%") is None


def test_a_rate_names_no_time():
    rates = ["rain_mm_per_day", "up_mm_yr", "upMmPerYear", "mm/day", "degree_days", "visits per week"]
    times = ["day", "sample_date", "time_s", "day_of_year", "validTime", "t", "year_sampled"]
    assert [name for name in rates + times if conventions.names_a_time(name)] == times


@pytest.mark.parametrize(
    "names", ["x_km,y_km,z_km", "easting_m,northing_m,z_m", "X_ft,Y_ft,Z_ft", "lon,lat,z"]
)
def test_three_coordinates_are_found_with_their_units(names):
    data = physmle.read(as_file(f"{names},zinc\n1,2,3,4\n2,1,5,6\n"))
    assert coordinate_names(data, 3) == names.split(",")


def test_a_model_in_three_dimensions_asks_about_a_depth():
    with pytest.raises(physmle.InputError, match="is depth the third coordinate"):
        measured("x,y,depth,zinc\n1,2,3,4\n2,1,5,6\n", dimension=3, values="zinc")


@pytest.mark.parametrize("corner", [(10, 50), (500_000, 5_000_000)])
@pytest.mark.parametrize("attributes", [["y"], ["Y", "x1"], ["x"]])
def test_an_attribute_of_features_may_be_called_as_an_axis_is(corner, attributes):
    pytest.importorskip("pyogrio")
    places = np.add(corner, [[0, 0], [1, 2], [2, 1]]).tolist()
    features = [
        {
            "type": "Feature",
            "properties": dict.fromkeys(attributes, 5.5 + row),
            "geometry": {"type": "Point", "coordinates": place},
        }
        for row, place in enumerate(places)
    ]
    Path("d.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    data = measured("d.geojson", values=attributes[0])
    assert data.coordinates.tolist() == places and data.values[:, 0].tolist() == [5.5, 6.5, 7.5]


def test_joined_files_keep_whether_a_limit_is_included():
    cells = ["≤5", "<5", ">=9", ">9", "≤2.5", "≥7.5", "7"]
    Path("a.csv").write_text("x,y,n\n" + "".join(f"{row}.5,1,{cell}\n" for row, cell in enumerate(cells)))
    Path("b.csv").write_text("x;y;n\n4,5;2;8\n5,5;3;7\n")
    joined = physmle.read(["a.csv", "b.csv"])._source.cells["n"][: len(cells)]
    assert list(map(includes_limit, joined)) == [True, False, True, False, True, True, False]
    assert measured(["a.csv", "b.csv"], values="n").values[:7, 0].tolist() == [5, 5, 9, 9, 2.5, 7.5, 7]


@pytest.mark.parametrize(
    ("first", "second", "are_same"),
    [
        ("degrees_east", "degree_E", True),
        ("m s-1", "m s**-1", True),
        ("°C", "degC", True),
        ("degrees_east", "degrees_west", False),
        ("K", "degC", False),
        ("m/s", "cm/s", False),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_files_are_joined_if_they_spell_one_unit(first, second, are_same, suffix):
    paths = [f"{part}.{suffix}" for part in "ab"]
    for path, unit, start in zip(paths, (first, second), (0.5, 2.5), strict=True):
        x = [start, start + 1]
        if suffix == "nc":
            xr.Dataset({"value": ("x", x, {"units": unit})}, {"x": x}).to_netcdf(path)
        else:
            pd.DataFrame({"x": x, f"value ({unit})": x}).to_csv(path, index=False)
    if are_same:
        assert measured(paths, dimension=1).values[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5]
    else:
        with pytest.raises(physmle.InputError, match="cannot be joined"):
            measured(paths, dimension=1)
