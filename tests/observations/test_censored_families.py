"""Censored values of every family, and a known noise beside counts, against dense algebra."""

import numpy as np
import pytest
import scipy.special
from scipy import stats

import physmle
from laplace_cases import FAMILIES, FIELD, MESH, covariance_of, differences, laplace, sample
from support import PLUGINS, write_mesh

DISTRIBUTIONS = {
    "poisson": lambda eta, size, v: stats.poisson(size * np.exp(eta)),
    "binomial": lambda eta, size, v: stats.binom(size, scipy.special.expit(eta)),
    "negative-binomial": lambda eta, size, v: stats.nbinom(
        v["size"], 1 / (1 + size * np.exp(eta) / v["size"])
    ),
    "gamma": lambda eta, size, v: stats.gamma(v["shape"], scale=size * np.exp(eta) / v["shape"]),
    "student": lambda eta, size, v: stats.t(v["df"], eta, v["noise"]),
}


@pytest.fixture(autouse=True)
def _mesh(_in_scratch_folder):
    write_mesh("m.msh", MESH)


def tweedie_cdf(limit, eta, size, v):
    mean = size * np.exp(eta)
    rate = mean ** (2 - v["power"]) / (v["dispersion"] * (2 - v["power"]))
    counts = np.arange(1, 80)[:, None]
    scale = v["dispersion"] * (v["power"] - 1) * mean ** (v["power"] - 1)
    within = stats.gamma.cdf(limit, counts * (2 - v["power"]) / (v["power"] - 1), scale=scale)
    return np.exp(-rate) + (stats.poisson.pmf(counts, rate) * within).sum(axis=0)


def censored_sample(name):
    """A table in which values under 1.5 and over 3.5 are censored, and those two masks."""
    table, keywords = sample(name, 25)
    shift = 2.5 * (name == "student")
    low = (table["value"] + shift < 1.5) & (table["size"] > 1)
    high = table["value"] + shift > 3.5
    text = table["value"].map(repr).mask(low, f"<{1.5 - shift}").mask(high, f">{3.5 - shift}")
    return (
        table.assign(text=text),
        keywords | {"values": "text", "mean": "none"},
        low.to_numpy(),
        high.to_numpy(),
    )


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name == "gamma" else pytest.mark.slow)
        for name in ("poisson", "binomial", "negative-binomial", "gamma", "tweedie")
    ],
)
def test_the_likelihood_and_its_score_are_those_of_the_tails(name):
    table, keywords, low, high = censored_sample(name)
    assert low.any() and high.any()
    size = table["size"].to_numpy()

    def loglik(values):
        def cdf(limit, eta):
            if name == "tweedie":
                return tweedie_cdf(limit, eta, size, values)
            return DISTRIBUTIONS[name](eta, size, values).cdf(limit)

        def density(eta):
            terms = FAMILIES[name][1](table["value"].to_numpy(), eta, size, values)
            terms[low] = np.log(cdf(1.5, eta)[low])
            terms[high] = np.log1p(-cdf(3.5, eta)[high])
            return terms

        return laplace(density, np.zeros(len(table)), covariance_of(table, values))[0]

    fit = physmle.evaluate("matern", table, tol=1e-5, order=1, **keywords)
    assert fit.loglik == pytest.approx(loglik(keywords["set"]), abs=1e-5)
    assert fit.score == pytest.approx(differences(loglik, keywords["set"], fit.free), rel=1e-3, abs=1e-3)


@pytest.mark.slow
def test_censored_student_values_have_a_true_score_and_tend_to_the_normal_ones():
    table, keywords, _, _ = censored_sample("student")
    values = keywords.pop("set")

    def at(values, **more):
        return physmle.evaluate("matern", table, set=values, tol=1e-5, **keywords | more)

    fit = at(values, order=1)
    slopes = differences(lambda moved: at(moved, order=0).loglik, values, fit.free, 1e-3)
    assert fit.score == pytest.approx(slopes, rel=1e-3, abs=1e-3)
    light = at(values | {"df": 199.0}, order=0).predict(table[["x", "y"]])
    normal = at(FIELD | {"noise": 0.4}, order=0, family="gaussian").predict(table[["x", "y"]])
    assert light["text_mean"] == pytest.approx(normal["text_mean"], abs=0.03)


@pytest.mark.slow
def test_a_count_equals_its_limit_only_if_the_cell_says_so():
    table, keywords = sample("poisson", 25)

    def loglik(below, above, **more):
        text = table["value"].map(repr).mask(table["value"] <= 1, below).mask(table["value"] >= 5, above)
        return physmle.evaluate(
            "matern", table.assign(value=text, limit=1), order=0, **keywords | more
        ).loglik

    expected = loglik("<2", ">4")
    assert loglik("≤1", ">=5") == pytest.approx(expected)
    assert loglik("0", "≥4.5", limits="limit") == pytest.approx(expected)
    assert loglik("<1", ">4") < expected - 1


def test_residuals_mark_the_censored_values():
    table, keywords, low, high = censored_sample("gamma")
    residuals = physmle.evaluate("matern", table, order=0, **keywords).residuals()
    assert residuals["censored"].tolist() == (1 * high - 1 * low).tolist()


def test_a_suppressed_count_far_from_its_neighbours_is_fitted():
    table, keywords = sample("poisson", 25)
    text = (2000 + 100 * table["value"]).map(repr).mask(table.index == 0, "<5")
    fit = physmle.evaluate("matern", table.assign(value=text, size=1), order=0, free="noise", **keywords)
    assert np.isfinite(fit.loglik)


def test_a_known_noise_belongs_to_the_levels_and_not_to_the_counts_beside_them():
    model = f"{PLUGINS / 'pdes.py'}:CountAndLevel"
    keywords = {"mesh": "m.msh", "family": {"count": "poisson"}}
    table = sample("poisson", 20)[0][["x", "y"]]
    table = physmle.simulate(model, table, set=FIELD | {"noise_level": 0.3}, **keywords).to_frame()
    table["sd"] = np.linspace(0.2, 0.5, 20)
    table.loc[0, ["level", "sd"]] = np.nan
    fit = physmle.evaluate(
        model, table, known_noise="sd", set=FIELD, mean="none", tol=1e-6, order=0, **keywords
    )

    def density(eta):
        counts = stats.poisson.logpmf(table["count"], np.exp(eta[:20]))
        return np.append(counts, stats.norm.logpdf(table["level"][1:], eta[20:], table["sd"][1:]))

    kept = np.delete(np.arange(40), 20)
    covariance = np.kron([[1, 2], [2, 4]], covariance_of(table, FIELD))[np.ix_(kept, kept)]
    assert fit.loglik == pytest.approx(laplace(density, np.zeros(39), covariance)[0], abs=1e-6)
    rates = fit.predict(table[["x", "y"]])
    new = fit.predict(table[["x", "y"]].assign(sd=2.0), with_noise=True)
    assert new["count_sd"] ** 2 == pytest.approx(rates["count_mean"] + rates["count_sd"] ** 2)
    assert new["level_sd"] ** 2 == pytest.approx(4 + rates["level_sd"] ** 2)
