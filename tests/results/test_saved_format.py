"""The schema of the saved files, apart from the files of past releases."""

import json
from dataclasses import fields
from pathlib import Path

import pandas as pd
import pytest

import physmle
from physmle._results import saved_format
from support import Kernel, kernel_data

# Settings that would not suit the machine on which a fit is loaded.
OF_THE_MACHINE = {"max_memory"}
# What a raster needs only while the data are read.
OF_THE_READING = {"unread", "classes", "gap_codes"}


@pytest.mark.parametrize("keys", [saved_format._FIT, saved_format._ESTIMATE, *saved_format._RECORDS.values()])
def test_no_attribute_is_left_out_of_the_schema(keys):
    assert sorted(attribute for _, attribute in keys._pairs()) == sorted(
        item.name for item in fields(keys.kind) if item.name not in OF_THE_MACHINE | OF_THE_READING
    )


def test_an_older_format_is_migrated_and_a_newer_one_refused(monkeypatch):
    fit = physmle.evaluate(Kernel, kernel_data(9))
    fit.save("fit.json")
    document = json.loads(Path("fit.json").read_text())
    present = document["format"]
    Path("newer.json").write_text(json.dumps(document | {"format": present + 1}))
    with pytest.raises(physmle.InputError, match="so upgrade it"):
        physmle.load("newer.json")
    monkeypatch.setattr(saved_format, "FIT_FORMAT", present + 1)
    monkeypatch.setitem(saved_format.FIT_MIGRATIONS, present, lambda old: old | {"n": 2 * old["n"]})
    assert (physmle.load("fit.json").n, physmle.load("newer.json").n) == (18, 9)


def test_a_saved_fit_keeps_predictions_from_replacing_its_data(cli):
    points, values = kernel_data(12)
    Path("study").mkdir()
    pd.DataFrame(points, columns=["x", "y"]).assign(value=values).to_csv("study/data.csv", index=False)
    physmle.evaluate("matern", "study/data.csv", cell_size=0.2, order=0).save("study/fit.json")
    Path("study").rename("moved")
    before = Path("moved/data.csv").read_text()
    status, _, errors = cli("predict", "moved/fit.json", "--grid", 3, "--out", "moved/data.csv")
    assert status == 2 and "input" in errors and Path("moved/data.csv").read_text() == before
