import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import physmle
from support import measured

CLEAN = "x,y,zinc\n0.5,1200.25,-3.5\n1.5,1300.75,4.25\n2.5,900.5,7\n3.25,1000,1e-3\n"
EXPECTED = [[0.5, 1200.25, -3.5], [1.5, 1300.75, 4.25], [2.5, 900.5, 7], [3.25, 1000, 1e-3]]
HEADER, BODY = CLEAN.split("\n", 1)


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.replace("zinc", "zinc (µg/m³)").replace("\n", "\r\n").encode("cp1252"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200").replace("1300", "1 300"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "    ").replace("\n", "\n  "),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title and blanks": "Survey of the river,2024,\n,,\n\n"
    + CLEAN.replace("\n2.5", "\n,,\n\n2.5")
    + "\nSource: the lab\n",
    "comments": "# made on 2024-01-02, 10:00\n" + CLEAN,
    "row commented out": CLEAN.replace("\n2.5", "\n#2,950,6\n2.5"),
    "header as a comment": "# x y zinc\n" + BODY.replace(",", " "),
    "capitals and units": ' X [m] ,"Y (m)",Zinc[UNIT="ppm"]\n' + BODY,
    "row of units": HEADER + "\nm,m,mg/kg\n" + BODY,
    "repeated header": CLEAN.replace("\n2.5", f"\n{HEADER}\n2.5"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "typographic minus": CLEAN.replace("-3.5", "−3.5"),
    "R row names": HEADER + "\n" + "".join(f'"{n}",{row}\n' for n, row in enumerate(BODY.split(), 1)),
    "accountants' negatives": CLEAN.replace("-3.5", "(3.5)"),
    "a row of totals": CLEAN + "Total,4401.5,7.751\n",
    "a number as a title": CLEAN.replace("zinc", "2024"),
    "cells padded with NULs": CLEAN.replace("zinc", "zinc\0\0").replace("1.5,", "1.5\0,"),
    "wide brackets": CLEAN.replace("x,y", "x（m）,y（m）"),
    "gaps": CLEAN + "9,9,NA\n8,8,\n7,7,-99999\n,,NaN\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_table_as_people_save_it(name):
    found = measured(VARIANTS[name])
    assert np.array_equal(np.hstack([found.coordinates, found.values]), EXPECTED)


@given(
    st.lists(st.floats(-50, 50), min_size=6, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
)
def test_numbers_survive_any_dialect(tmp_path_factory, numbers, dialect):
    frame = pd.DataFrame(np.reshape([0.5, 0.25, 0.75, *numbers], (3, 3)), columns=["x", "y", "value"])
    path = tmp_path_factory.mktemp("dialect") / "d.csv"
    frame.to_csv(path, sep=dialect[0], decimal=dialect[1], index=False)
    found = measured(path)
    assert np.array_equal(np.hstack([found.coordinates, found.values]), frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y,zinc\n", "no rows"),
        (b"\x00\x01\x02\x03" * 9 + b"x", "neither a text table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged archive"),
        (CLEAN.replace("1300.75", "NaN"), r"row 2 \(line 3\): the coordinate y is missing"),
        (CLEAN.replace("4.25", "~0.5"), "row 2 .* '~0.5', not a number"),
        (CLEAN.replace("0.5,1200", "#DIV/0!,1200"), "row 1 .* '#DIV/0!', not a number"),
        (CLEAN.replace("1.5,", "#¡REF!,"), "row 2 .* '#¡REF!', not a number"),
        (CLEAN.replace("3.25,", "#NV,"), "row 4 .* '#NV', not a number"),
        ("site,x,y,zinc\nA,1,2,3\n#12,2,3,4\nB,3,1,2\n", "line 3: #12 may be a label"),
        (CLEAN.replace("4.25", "inf"), "row 2 .* infinite"),
        (CLEAN.replace("4.25", "4,25"), "line 3: 4 cells under 3 titles"),
        ("x;y;zinc\n1;2;1.234\n2;3;2.500\n", "decimal or a thousands mark"),
        ("x;y;zinc\n1;2;1.5\n2;3;2,5\n", "mixes decimal"),
        ('x,y,zinc\n0.5,2,"1,234"\n1.5,3,"2,500"\n', "decimal or a thousands mark"),
        ("s1,s2\n1,2\n3,4\n", "`coords`"),
        ("a,b,c\n1,2,3\n", "`coords`"),
        ("x,y,zinc,lead\n1,2,3,4\n", "`values`.*zinc, lead"),
        ("lon,lat,zinc\n10,50,1\n11,95,2\n", "row 2 .* latitude is beyond"),
        ("x (m),y (s),zinc\n1,2,3\n", "share one unit"),
    ],
)
def test_what_is_unclear_is_refused_with_the_cause(content, message):
    with pytest.raises(physmle.InputError, match=message):
        measured(content)


def test_missing_codes():
    coded = CLEAN + "7,7,-99999\n8,8,77\n"
    assert "-99999 is taken as a missing-value code" in measured(coded).notes[0]
    assert measured(coded, missing="77").dropped == 2 and measured(coded, missing="none").dropped == 0
    assert measured("x,y,height\n0,0,700\n1,0,950\n2,1,999\n").dropped == 0


def test_only_stamped_copies_are_dropped():
    assert len(measured("time,x,y,v\n12:00,0,0,1\n12:00,0,0,1\n12:00,1,1,2\n").rows) == 2
    assert len(measured("x,y,v\n0,0,1\n0,0,1\n1,1,2\n").rows) == 3


@pytest.mark.parametrize(
    ("first", "second", "date_format"),
    [
        ("2024-02-01", "2024-02-13T12:00:00Z", None),
        ("01/02/2024", "13/02/2024 12:00", None),
        ("2/1/24", "2/13/24 12:00 PM", None),
        ("01.02.2024", "13.02.2024 12:00", None),
        ("1 Feb 2024", "2024-02-13 14:00+02:00", None),
        ("24020100", "24021312", "%y%m%d%H"),
    ],
)
def test_dates(first, second, date_format):
    found = measured(f"when,x,y,v\n{first},0,0,1\n{second},1,1,2\n", time="When", date_format=date_format)
    assert found.times.tolist() == [0, 12.5] and found.schema.epoch.startswith("2024-02-01")


def test_ambiguous_dates_are_refused():
    with pytest.raises(physmle.InputError, match="day first or month first"):
        measured("when,x,y,v\n01/02/2024,0,0,1\n03/02/2024,1,1,2\n", time="when")


def test_speed_and_direction():
    found = measured("x,y,wind_speed,wind_dir\n0,0,2,270\n1,0,3,0\n2,0,0,\n3,1,4,-99999\n", ("u", "v"))
    assert np.allclose(found.values, [[2, 0], [0, -3], [0, 0]]) and found.dropped == 2


def test_python_objects():
    frame = pd.DataFrame(EXPECTED, columns=["x", "y", "zinc"])
    arrays = frame[["x", "y"]].to_numpy(), frame["zinc"].to_numpy()
    for source in (
        frame,
        frame.to_dict("list"),
        frame.set_index(["x", "y"]),
        frame.set_index(["x", "y"]).to_xarray(),
        arrays,
    ):
        found = measured(source)
        assert sorted(np.hstack([found.coordinates, found.values]).tolist()) == EXPECTED
