"""What a release saved still opens, and predicts what it did then. `release_cases.py` made the files."""

import json
import re
import shutil
from pathlib import Path

import pytest

import physmle
import release_cases
from support import Kernel

FOLDER = Path(__file__).parent / "6c0d18a"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
# The release linearised hidden outputs that are not linear, which was wrong.
CORRECTED = ("flux_",)
MODELS = {"plugin_file": FOLDER / "current.py", "black_box": Kernel}


def with_short_errors(summary):
    """Its words, with the standard errors rounded from five digits to two."""
    row = re.compile(r"^(\S+ +[-+.e\d]+ +)([-+.e\d]+)(?= |$)", re.MULTILINE)
    return row.sub(lambda match: f"{match[1]}{float(f'{float(match[2]):.2g}'):.5g}", summary).split()


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_predicts_what_it_did(name):
    fit = physmle.load(FOLDER / f"{name}.json", model=MODELS.get(name))
    expected = dict(EXPECTED[name])
    summary = with_short_errors(expected.pop("summary"))
    assert str(fit).split()[-len(summary) :] == summary
    # The release left out the fields' variance within cells.
    found = release_cases.results(name, fit, within_cells=False)
    assert list(found) == list(expected)
    for column, values in expected.items():
        if not column.startswith(CORRECTED):
            assert found[column] == pytest.approx(values, rel=1e-6, abs=1e-8), column


def within(new, old):
    """The part of a newer document for which an older one has keys."""
    if isinstance(old, dict):
        return {key: within(new[key], value) for key, value in old.items()}
    return [within(*pair) for pair in zip(new, old, strict=True)] if isinstance(old, list) else new


@pytest.mark.parametrize("name", EXPECTED)
def test_saving_it_again_loses_nothing(name):
    physmle.load(FOLDER / f"{name}.json").save("again.json")
    old = json.loads((FOLDER / f"{name}.json").read_text())
    del old["format"]
    assert within(json.loads(Path("again.json").read_text()), old) == old


def test_a_fit_goes_on_from_its_checkpoint(capsys):
    shutil.copy(FOLDER / "checkpoint.json", "checkpoint.json")
    resumed = release_cases.checkpointed_fit("checkpoint.json", progress=True)
    progress = capsys.readouterr().err
    assert "resuming from step 2" in progress and "step   0" not in progress
    assert resumed.loglik == pytest.approx(release_cases.checkpointed_fit(None).loglik, abs=1e-3)
