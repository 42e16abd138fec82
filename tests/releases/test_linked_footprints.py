"""Before format 4 a link was applied after the integral over a footprint, which is another model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import physmle
from support import Kernel

GENERATOR = np.random.default_rng(1)
LINES = pd.DataFrame(GENERATOR.random((12, 4)), columns=["x", "y", "x2", "y2"])
LINES["count"] = GENERATOR.poisson(20, 12)
COUNTS = {"coords": "x,y", "values": "count", "family": "poisson", "fix": {"length": 0.3}}
OVER_LINES = COUNTS | {"ends": "x2,y2", "measure": "integral"}


def as_format_3(fit):
    fit.save("new.json")
    document = json.loads(Path("new.json").read_text())
    del document["state"]["integrates_predictor"]
    Path("old.json").write_text(json.dumps(document | {"format": 3}))
    return physmle.load("old.json", model=Kernel)


@pytest.mark.slow
def test_such_a_fit_opens_but_does_not_predict():
    fit = physmle.evaluate(Kernel, LINES, **OVER_LINES)
    old = as_format_3(fit)
    old.save("again.json")
    for loaded in (old, physmle.load("again.json", model=Kernel)):
        assert str(loaded) == str(fit)
        with pytest.raises(physmle.InputError, match=r"linear predictor.*fit it again"):
            loaded.predict(LINES[["x", "y"]])
        for refused in (loaded.residuals, loaded.plot):
            with pytest.raises(physmle.InputError, match="fit it again"):
                refused()
        with pytest.raises(physmle.InputError, match="fit it again"):
            physmle.compare(loaded, fit)
    assert len(physmle.load("new.json", model=Kernel).residuals()) == len(LINES)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [COUNTS, OVER_LINES | {"family": "student"}], ids=["points", "no link"])
def test_other_fits_of_format_3_still_predict(keywords):
    fit = physmle.evaluate(Kernel, LINES, **keywords)
    assert as_format_3(fit).residuals()["sd"].tolist() == pytest.approx(fit.residuals()["sd"], rel=1e-3)


@pytest.mark.slow
def test_its_checkpoint_is_only_a_start():
    def first_step():
        steps = []
        physmle.fit(Kernel, LINES, checkpoint="c.json", callback=steps.append, max_steps=0, **OVER_LINES)
        return steps[0]

    first_step()
    saved = json.loads(Path("c.json").read_text()) | {"steps": 7, "rough": False}
    saved["values"]["sigma"] = 0.7
    for fingerprint, number in ((saved["fit"], 7), (saved["fit"].removesuffix("-linked"), 0)):
        Path("c.json").write_text(json.dumps(saved | {"fit": fingerprint}))
        step = first_step()
        assert (step.number, step.values["sigma"]) == (number, pytest.approx(0.7))
