"""Counts and shares over lines and areas, whose mean is the integral of the response."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import ufl
from scipy import stats

import oracle
import physmle
from hamiltonian import posterior_draws
from laplace_cases import differences
from support import unit_box, write_mesh

MESH = unit_box(2, 6)
FEM = oracle.P1(MESH.points, MESH.cells)
FIELD = {"sigma": 1.2, "length": 0.2}
TRANSECTS = {"ends": "x2,y2", "values": "value", "mesh": "m.msh", "tol": 1e-5}


@pytest.fixture(autouse=True)
def _mesh(_in_scratch_folder):
    write_mesh("m.msh", MESH)


def root_at(points, values=FIELD):
    return values["sigma"] * FEM.at(points) @ np.linalg.cholesky(FEM.matern(values["length"]))


def transects(count=15):
    """Lines of several lengths, with a count along each and a share of 20 trials."""
    generator = np.random.default_rng(1)
    table = pd.DataFrame(generator.random((count, 4)), columns=["x", "y", "x2", "y2"])
    points, weights = along(table, 100)
    eta = root_at(points) @ generator.standard_normal(len(MESH.points))
    shares = weights @ scipy.special.expit(eta) / weights.sum(axis=1)
    counts = generator.poisson(weights @ np.exp(4 + eta - eta.mean()))
    return table.assign(count=counts, share=generator.binomial(20, shares), trials=20)


def along(table, pieces):
    """The midpoints of each line's pieces, and the matrix of their lengths."""
    starts = table[["x", "y"]].to_numpy()
    spans = table[["x2", "y2"]].to_numpy() - starts
    lengths = np.linalg.norm(spans, axis=1)
    counts = np.broadcast_to(pieces, len(table))
    owners = np.repeat(np.arange(len(table)), counts)
    shares = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
    weights = (owners == np.arange(len(table))[:, None]) * (lengths / counts)[:, None]
    return starts[owners] + shares[:, None] * spans[owners], weights


def dense_laplace(table, family, values):
    """The Gauss-Newton Laplace approximation at the joint mode of the field and a constant."""
    points, weights = along(table, 200)
    root = root_at(points, values)
    y = table["value"].to_numpy()

    def rows(unknowns):
        """Each row's mean, its variance, and its mean's derivatives in the unknowns."""
        eta = root @ unknowns[1:] + unknowns[0]
        design = np.column_stack([np.ones(len(eta)), root])
        if family == "poisson":
            return weights @ np.exp(eta), weights @ np.exp(eta), (weights * np.exp(eta)) @ design
        averaging = 20 * weights / weights.sum(axis=1, keepdims=True)
        p = scipy.special.expit(eta)
        return averaging @ p, (averaging @ p) * (1 - averaging @ p / 20), (averaging * p * (1 - p)) @ design

    def cost(unknowns):
        mean, variance, slopes = rows(unknowns)
        density = (
            stats.poisson.logpmf(y, mean) if family == "poisson" else stats.binom.logpmf(y, 20, mean / 20)
        )
        white = np.append(0, unknowns[1:])
        return white @ white / 2 - density.sum(), white - (y - mean) / variance @ slopes

    start = np.zeros(1 + root.shape[1])
    best = scipy.optimize.minimize(cost, start, jac=True, method="BFGS", options={"gtol": 1e-7})
    _, variance, slopes = rows(best.x)
    precision = np.eye(root.shape[1]) + slopes[:, 1:].T @ (slopes[:, 1:] / variance[:, None])
    return -best.fun - np.linalg.slogdet(precision)[1] / 2


def evaluated(family, values=FIELD, **keywords):
    table = transects().assign(value=lambda table: table["count" if family == "poisson" else "share"])
    of_family = {"measure": "integral"} if family == "poisson" else {"trials": "trials"}
    return table, physmle.evaluate(
        "matern", table, family=family, set=values, **TRANSECTS | of_family | keywords
    )


@pytest.mark.parametrize("family", ["poisson", pytest.param("binomial", marks=pytest.mark.slow)])
def test_the_likelihood_is_that_of_dense_algebra_with_a_far_finer_quadrature(family):
    table, fit = evaluated(family, order=0)
    assert fit.loglik == pytest.approx(dense_laplace(table, family, FIELD), abs=0.05)


@pytest.mark.parametrize(
    ("family", "keywords"),
    [
        ("poisson", {"engine": "sparse"}),
        pytest.param("binomial", {"engine": "dense", "mean": "linear"}, marks=pytest.mark.slow),
        pytest.param(
            "poisson", {"engine": "hodlr", "reml": True, "covariates": "x2"}, marks=pytest.mark.slow
        ),
        pytest.param("poisson", {"free": "noise"}, marks=pytest.mark.slow),
    ],
)
def test_the_score_is_the_slope_of_the_likelihood(family, keywords):
    values = FIELD | ({"noise": 0.2} if "free" in keywords else {})
    fit = evaluated(family, values, order=1, **keywords)[1]
    slopes = differences(
        lambda at: evaluated(family, at, order=0, **keywords)[1].loglik, values, fit.free, 1e-3
    )
    assert fit.score == pytest.approx(slopes, rel=1e-3, abs=1e-3)


@pytest.mark.slow
def test_rates_totals_and_the_constant_are_those_of_mcmc():
    table, fit = evaluated("poisson", order=0)
    points, weights = along(table, 12)
    new_points = np.random.default_rng(2).random((20, 2))
    field_root = root_at(np.vstack([points, new_points]))
    root = np.column_stack(
        [np.append(np.ones(len(field_root)), 1) * 10, np.pad(field_root, ((0, 1), (0, 0)))]
    )
    y = table["value"].to_numpy()

    def loglik(eta):
        rates = np.exp(eta[:, : len(points)])
        means = rates @ weights.T
        return np.log(means) @ y - means.sum(axis=1), np.pad(
            (y / means - 1) @ weights * rates, ((0, 0), (0, 21))
        )

    eta = posterior_draws(loglik, root, 3000)
    assert fit.coefficients["constant"].value == pytest.approx(eta[:, -1].mean(), abs=0.08)

    fit.save("fit.json")
    exact = np.exp(eta[:, len(points) : -1])
    rates = physmle.predict("fit.json", new_points)
    assert np.median(np.abs(rates["value_mean"] / exact.mean(axis=0) - 1)) < 0.05
    assert np.median(np.abs(rates["value_sd"] / exact.std(axis=0) - 1)) < 0.15

    # The expected total along the lines has the gamma distribution of their summed count.
    lines = table[["x", "y", "x2", "y2"]]
    total = fit.predict(lines, ends="x2,y2", measure="integral", total=1, parameter_uncertainty=False)
    assert total["value_mean"][0] == pytest.approx(y.sum(), rel=0.015)
    assert total["value_sd"][0] == pytest.approx(np.sqrt(y.sum()), rel=0.15)


class WithRate(physmle.Model):
    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.2, lower=0)
    observed = ("value",)

    def outputs(self, mesh):
        z = physmle.matern_field(mesh, sigma=self.sigma, length=self.length)
        return {"value": z, "relative_rate": ufl.exp(z)}


@pytest.mark.slow
def test_a_nonlinear_output_beside_the_counts_changes_nothing_of_them():
    table = transects().rename(columns={"count": "value"})
    fit = physmle.evaluate(WithRate, table, family="poisson", measure="integral", set=FIELD, **TRANSECTS)
    points = table[["x", "y"]]
    alone = fit.predict(points, total=1, samples=50)
    assert fit.predict(points, total=1, samples=50, outputs="all")["value_mean"] == pytest.approx(
        alone["value_mean"]
    )


def districts():
    """A grid of squares of two sizes."""
    corners = [(0.2 * (k % 5), 0.2 * (k // 5), 0.1 * (1 + k % 2)) for k in range(25)]
    shapes = [
        f"POLYGON (({x} {y}, {x + side} {y}, {x + side} {y + side}, {x} {y + side}, {x} {y}))"
        for x, y, side in corners
    ]
    return pd.DataFrame({"wkt": shapes, "area": [side**2 for _, _, side in corners]})


def test_simulated_counts_are_in_proportion_to_the_area_and_give_back_their_density():
    table = districts().assign(effort=1e6)
    keywords = {"shapes": "wkt", "measure": "integral", "family": "poisson", "exposure": "effort"}
    keywords |= {"mesh": "m.msh", "set": {"sigma": 1e-3, "length": 0.3}, "values": "value"}
    table["value"] = physmle.simulate("matern", table, **keywords)["value"]
    assert table["value"].to_numpy() == pytest.approx(1e6 * table["area"], rel=0.05)

    fit = physmle.evaluate("matern", table, order=0, loo=True, cv="blocks:2", **keywords)
    assert fit.coefficients["constant"].value == pytest.approx(0, abs=0.01)
    # A Poisson count misses its mean by the root of that.
    for scores in (fit.cv, fit.loo):
        assert scores["rmse"] == pytest.approx(np.sqrt(table["value"].mean()), rel=0.4)


@pytest.mark.parametrize(
    ("family", "keywords", "message"),
    [
        ("poisson", {"measure": "difference"}, "a difference may be negative"),
        ("binomial", {"measure": "integral"}, "integral of probabilities"),
    ],
)
def test_a_measure_that_no_mean_can_be_is_refused(family, keywords, message):
    with pytest.raises(physmle.InputError, match=message):
        evaluated(family, **keywords)


@pytest.mark.parametrize("footprint", [{}, {"ends": "x2,y2"}], ids=["points", "lines"])
def test_a_new_measurement_leaves_the_columns_of_the_link_as_they_are(footprint):
    """The counts are so low that many are zero, and have no logarithm."""
    table = transects(8).assign(value=[0, 1, 2, 0] * 2)
    fit = physmle.evaluate("matern", table, family="poisson", set=FIELD, order=0, **TRANSECTS)
    places = table[["x", "y", "x2", "y2"] if footprint else ["x", "y"]]
    rates = fit.predict(places, samples=100, **footprint)
    counts = fit.predict(places, samples=100, with_noise=True, draws=2, **footprint)
    assert counts["log_value_mean"] == pytest.approx(rates["log_value_mean"])
    assert counts["log_value_sd"] == pytest.approx(rates["log_value_sd"])
    assert (counts["value_draw1"] % 1 == 0).all() and (counts["value_sd"] > rates["value_sd"]).all()
