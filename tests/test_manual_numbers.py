"""The numbers that the manual shows for survey.csv, against a dense fit of the exact Matérn covariance.

Nothing here runs physmle. `test_docs.py` checks that physmle prints what the manual shows.
"""

import functools
import re

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from scipy.spatial.distance import cdist

import oracle
from support import ROOT

SURVEY = pd.read_csv(ROOT / "docs" / "survey.csv").dropna()
SITES = SURVEY[["x_m", "y_m"]].to_numpy()
LOG_ZINC = np.log(SURVEY["zinc_ppm"].to_numpy())
REGRESSORS = pd.DataFrame({"constant": 1.0, "soil=sand": 1.0 * (SURVEY["soil"] == "sand")})


def shown(page, label):
    """Returns the numbers on the one line of a page's output that starts with this label."""
    text = (ROOT / "docs" / f"{page}.md").read_text()
    output = "".join(re.findall(r"^```text\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    (line,) = re.findall(rf"^{re.escape(label)} (.*)", output, re.MULTILINE)
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", line)]


def field_covariance(points, values, others=SITES):
    """Returns the Matérn covariance with nu = 1 between these points and others, by default the sites."""
    r = np.maximum(cdist(points, others) / values["length"], 1e-12)
    return values["sigma"] ** 2 * r * scipy.special.k1(r)


def data_covariance(values):
    return field_covariance(SITES, values) + values["noise"] ** 2 * np.eye(len(SITES))


@functools.cache
def exact_estimates(*regressors):
    """Returns the maximum-likelihood parameters and regression coefficients, by name."""
    design = REGRESSORS[list(regressors)].to_numpy()

    def named(logarithms):
        return dict(zip(("sigma", "length", "noise"), np.exp(logarithms), strict=True))

    def negative_loglik(logarithms):
        return -oracle.loglik(LOG_ZINC, 0, data_covariance(named(logarithms)), design)

    values = named(scipy.optimize.minimize(negative_loglik, np.log([0.6, 220, 0.2])).x)
    weighted = np.linalg.solve(data_covariance(values), design)
    coefficients = np.linalg.solve(design.T @ weighted, weighted.T @ LOG_ZINC)
    return values | dict(zip(regressors, coefficients, strict=True))


def test_the_summary_of_the_survey():
    assert shown("your-data", "read survey.csv:") == [len(SURVEY), len(np.unique(SITES, axis=0))]
    assert shown("your-data", "values:") == [SURVEY["zinc_ppm"].min(), SURVEY["zinc_ppm"].max()]
    assert (
        shown("your-data", "coordinates:") == np.ravel([SITES.min(axis=0), SITES.max(axis=0)], "F").tolist()
    )


def test_the_fit_on_fine_cells_is_within_a_quarter_of_a_standard_error():
    for name, exact in exact_estimates("constant", "soil=sand").items():
        estimate, stderr, *_ = shown("fitting", name)
        assert abs(estimate - exact) < 0.25 * stderr, name


def test_the_fit_on_coarse_cells_is_within_its_stated_mesh_error():
    exact = exact_estimates("constant", "soil=sand")
    for name in ("sigma", "length", "noise"):
        estimate, *_, mesh_error = shown("meshes", name)
        assert abs(estimate - exact[name]) < mesh_error, name


def test_the_totals_are_near_the_sums_of_ordinary_kriging():
    """The page also integrates over the parameters, which adds a little to the standard deviations."""
    values = exact_estimates("constant")
    x, y = np.meshgrid(np.arange(75, 3000, 150), np.arange(50, 2000, 100))
    cells = np.column_stack([x.ravel(), y.ravel()])
    inverse = np.linalg.inv(data_covariance(values))
    cross = field_covariance(cells, values)
    unexplained = 1 - (cross @ inverse).sum(axis=1)
    weights = cross @ inverse + np.outer(unexplained, inverse.sum(axis=0)) / inverse.sum()
    covariance = field_covariance(cells, values, cells) - cross @ inverse @ cross.T
    covariance += np.outer(unexplained, unexplained) / inverse.sum()
    zinc = np.exp(weights @ LOG_ZINC + np.diagonal(covariance) / 2)
    halves = np.array([cells[:, 0] < 1500, cells[:, 0] > 1500]) * zinc / 200
    sd = np.sqrt(np.diagonal(halves @ np.expm1(covariance) @ halves.T))
    page = (ROOT / "docs" / "totals.md").read_text()
    means, sds = (
        re.search(rf"^zinc_ppm_{name} (.*)", page, re.MULTILINE)[1].split() for name in ("mean", "sd")
    )
    assert np.array(means, float) == pytest.approx(halves.sum(axis=1), rel=0.02)
    assert np.array(sds, float) == pytest.approx(sd, rel=0.15)


def test_the_predictions_are_those_of_ordinary_kriging():
    values = exact_estimates("constant")
    points = np.column_stack([shown("prediction", "x_m"), shown("prediction", "y_m")])
    mean, sd = oracle.krige(
        LOG_ZINC,
        data_covariance(values),
        field_covariance(points, values),
        values["sigma"] ** 2,
        design=np.ones((len(SITES), 1)),
        new_design=np.ones((len(points), 1)),
    )
    # The page rounds to two decimals, and its fit has the error of the default mesh.
    assert shown("prediction", "log_zinc_ppm_mean") == pytest.approx(mean, abs=0.02)
    assert shown("prediction", "log_zinc_ppm_sd") == pytest.approx(sd, abs=0.02)
    zinc = scipy.stats.lognorm(sd, scale=np.exp(mean))
    assert shown("prediction", "zinc_ppm_mean") == pytest.approx(zinc.mean(), rel=0.02)
    assert shown("prediction", "zinc_ppm_sd") == pytest.approx(zinc.std(), rel=0.05)
    assert shown("prediction", "zinc_ppm_above_300") == pytest.approx(zinc.sf(300), abs=0.02)
