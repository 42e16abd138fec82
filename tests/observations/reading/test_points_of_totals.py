"""How the points of a total, and their lines and areas, are read."""

import numpy as np
import pandas as pd
import pytest

import physmle

VALUES = {"set": {"sigma": 1, "length": 2}, "cell_size": 1, "order": 0, "values": "value"}


@pytest.fixture
def districts():
    """Squares of side 2, each with a value of about 4 for its integral."""
    shapes = [f"POLYGON (({x} 0, {x + 2} 0, {x + 2} 2, {x} 2, {x} 0))" for x in range(0, 10, 2)]
    pd.DataFrame({"wkt": shapes, "value": [4.0, 4.4, 3.6, 4.2, 3.8]}).to_csv("d.csv", index=False)
    return physmle.evaluate(
        "matern", "d.csv", shapes="wkt", measure="integral", fix={"noise": 0.01}, **VALUES
    )


def test_the_fitted_file_serves_as_the_points(districts):
    assert districts.predict("d.csv")["value_mean"] == pytest.approx([4.0, 4.4, 3.6, 4.2, 3.8], abs=0.01)


def test_averages_after_a_fit_to_integrals_are_pointed_out(districts):
    regions = pd.read_csv("d.csv").rename(columns={"wkt": "region"})
    averages = districts.predict(regions, shapes="region")
    assert averages["value_mean"] == pytest.approx(regions["value"] / 4, abs=0.01)
    assert "averages" in "".join(averages.warnings)
    assert "averages" not in "".join(districts.predict(regions, shapes="region", measure="average").warnings)


def test_an_exposure_is_not_counted_twice():
    table = pd.DataFrame({"x": np.arange(6), "y": [0, 2] * 3, "value": [3, 5, 2, 6, 4, 3], "area": 2.0})
    fit = physmle.evaluate("matern", table, family="poisson", exposure="area", **VALUES)
    with pytest.raises(physmle.InputError, match="area is the points' exposure"):
        fit.predict(table, total="area")
