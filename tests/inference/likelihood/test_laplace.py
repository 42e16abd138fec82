"""Families, censoring and the posterior mode, against dense Laplace approximations."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy import stats

import laplace_cases
import physmle
from laplace_cases import FAMILIES, FIELD, MESH, covariance_of, dense, differences, sample
from support import PLUGINS, run, write_mesh


@pytest.fixture(autouse=True)
def _mesh(_in_scratch_folder):
    write_mesh("m.msh", MESH)


@pytest.mark.parametrize(
    ("name", "engine"),
    [*((name, "dense") for name in FAMILIES), ("binomial", "hodlr"), ("tweedie", "sparse")],
)
def test_a_family_agrees_with_dense_algebra(name, engine):
    laplace_cases.compare_family(name, engine)


@pytest.mark.parametrize(
    "engine",
    ["dense", pytest.param("hodlr", marks=pytest.mark.slow), pytest.param("sparse", marks=pytest.mark.slow)],
)
def test_darcy_at_the_mode_agrees_with_dense_algebra(engine):
    laplace_cases.compare_mode(engine)


@pytest.mark.slow
def test_replicates_have_their_own_modes():
    laplace_cases.compare_replicates_at_mode("sparse")


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_dense_algebra(ranks):
    done = run(ranks, laplace_cases.__file__)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_score_of_a_nonlinear_model_in_time_is_the_slope_of_its_likelihood():
    model = f"{PLUGINS / 'pdes.py'}:Seepage"
    table = sample("poisson", 8, days=3)[0][["x", "y", "day"]].assign(day=lambda t: 0.1 * (t["day"] + 1))
    values = FIELD | {"storage": 1.2, "noise": 0.02}
    keywords = {"mesh": "m.msh", "field_mesh": "m.msh", "time": "day"}
    table = physmle.simulate(model, table, set=values, **keywords).to_frame()

    def at(values):
        return physmle.evaluate(model, table, set=values, linearise="mode", tol=1e-6, **keywords)

    found = at(values)
    assert found.score == pytest.approx(differences(lambda v: at(v).loglik, values, found.free), rel=2e-3)


def test_coefficients_maximise_the_whole_approximation_beside_a_nugget_and_replicates():
    table, keywords = sample("poisson", 25, days=2)
    values = keywords.pop("set") | {"noise": 0.3}
    found = physmle.evaluate(
        "matern", table, covariates="size", replicate="day", free="noise", set=values, tol=1e-6, **keywords
    )
    design = np.column_stack([np.ones(len(table)), table["size"]])

    def covariance(table, v):
        same = np.equal.outer(*[table["day"].to_numpy()] * 2)
        return same * covariance_of(table, v) + v["noise"] ** 2 * np.eye(len(table))

    def loglik(values, coefficients):
        return dense("poisson", table, values, design @ coefficients, covariance)[0]

    best = scipy.optimize.minimize(lambda own: -loglik(values, own), [0, 0], jac="3-point")
    assert found.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert [own.value for own in found.coefficients.values()] == pytest.approx(best.x, abs=1e-4)
    score = differences(lambda v: loglik(v, best.x), values, found.free)
    assert found.score == pytest.approx(score, abs=1e-3)


@pytest.mark.parametrize("engine", ["dense", "kalman"])
def test_counts_of_a_field_in_time(engine):
    table, keywords = sample("poisson", 10, days=5)
    values = keywords.pop("set") | {"timescale": 2.0}
    keywords |= {"time": "day", "options": {"in_time": "ar1"}, "mean": "none", "tol": 1e-6}
    found = physmle.evaluate("matern", table, set=values, engine=engine, **keywords)

    def covariance(table, v):
        lags = np.abs(np.subtract.outer(*[table["day"].to_numpy()] * 2))
        return np.exp(-lags / v["timescale"]) * covariance_of(table, v)

    assert found.loglik == pytest.approx(dense("poisson", table, values, 0, covariance)[0], abs=1e-6)
    score = differences(lambda v: dense("poisson", table, v, 0, covariance)[0], values, found.free)
    assert found.score == pytest.approx(score, abs=1e-3)


def test_huge_counts_have_the_likelihood_of_their_logarithms():
    """Counts in the tens of millions are as good as exact logarithms of the rate."""
    table, keywords = sample("poisson", 20)
    table = table.assign(value=10**7 * (1 + table["value"]), size=1)
    fit = physmle.evaluate("matern", table, order=0, engine="dense", **keywords)
    logarithms = np.log(table["value"].to_numpy())
    mean = np.full(len(table), fit.coefficients["constant"].value)
    normal = stats.multivariate_normal(mean, covariance_of(table, FIELD) + np.diag(1 / table["value"]))
    assert fit.loglik == pytest.approx(normal.logpdf(logarithms) - logarithms.sum(), rel=1e-3)


def test_a_new_count_has_the_variance_of_its_rate_and_its_own():
    table, keywords = sample("poisson")
    fit = physmle.evaluate("matern", table, order=0, **keywords)
    rates = fit.predict(table[["x", "y"]])
    counts = fit.predict(table[["x", "y", "size"]], with_noise=True)
    size = table["size"].to_numpy()
    assert counts["value_sd"] ** 2 == pytest.approx(
        size * rates["value_mean"] + (size * rates["value_sd"]) ** 2
    )


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "poisson" else pytest.mark.slow) for name in FAMILIES]
)
def test_a_fit_finds_the_truth_and_its_checks_are_calm(name):
    table, keywords = sample(name, 400)
    truth = keywords.pop("set")
    fit = physmle.fit("matern", table, loo=True, cv="blocks:2", **keywords)
    assert fit.converged and "Laplace" not in "".join(fit.warnings), fit.warnings
    for parameter, value in truth.items():
        assert abs(fit.parameters[parameter].value - value) < 3.5 * fit.parameters[parameter].stderr
    assert abs(fit.laplace["correction"]) < 1 and 0.85 < fit.cv["coverage"] <= 1
    assert stats.kstest(fit.residuals()["standardised"], "norm").pvalue > 0.01
    fit.save("fit.json")
    assert str(physmle.load("fit.json")) == str(fit)


def test_the_importance_check_finds_the_true_likelihood_of_independent_values():
    """With a nugget alone, the likelihood is a product of integrals in one dimension."""
    table = sample("binomial", 30)[0].assign(value=lambda t: 1 * (t["value"] > 1))
    values = {"sigma": 1e-4, "length": 0.3, "noise": 1.5}
    found = physmle.evaluate(
        "matern", table, values="value", family="binomial", mean="none", fix=values, mesh="m.msh"
    )
    exact = 30 * np.log(0.5)  # by symmetry
    assert abs(found.loglik - exact) > 0.5
    assert found.loglik + found.laplace["correction"] == pytest.approx(exact, abs=0.2)


def test_a_poor_approximation_is_warned_of():
    table = sample("binomial", 200)[0].assign(value=lambda t: 1 * (t["value"] > 1))
    values = {"sigma": 0.1, "length": 0.3, "noise": 8.0}
    found = physmle.evaluate("matern", table, values="value", family="binomial", fix=values, mesh="m.msh")
    assert "the Laplace approximation is poor" in "".join(found.warnings)


def test_priors_are_kept_apart_from_the_likelihood():
    table, keywords = sample("censored")
    keywords = {"values": "value", "mesh": "m.msh"}
    prior = {"sigma": "pc(1, 0.05)", "range": "pc(0.2, 0.1)", "noise": "lognormal(0.3, 0.5)"}
    fit = physmle.fit("matern", table, prior=prior, mesh_error="off", **keywords)
    values = {name: fit.parameters[name].value for name in fit.free}

    def log_prior(v):
        sigma = stats.expon(scale=-1 / np.log(0.05))
        length = stats.invweibull(1, scale=-np.log(0.1) * 0.2 / np.sqrt(8))
        assert sigma.sf(1) == pytest.approx(0.05) and length.cdf(0.2 / np.sqrt(8)) == pytest.approx(0.1)
        return (
            sigma.logpdf(v["sigma"])
            + length.logpdf(v["length"])
            + stats.lognorm(0.5, scale=0.3).logpdf(v["noise"])
        )

    plain = physmle.evaluate("matern", table, set=values, **keywords)
    assert fit.loglik == pytest.approx(plain.loglik) and fit.log_prior == pytest.approx(log_prior(values))
    errors = np.array([fit.parameters[name].stderr for name in fit.free])
    assert np.abs((plain.score + differences(log_prior, values, fit.free)) * errors).max() < 0.05


def test_cells_with_a_sign_are_censored_like_a_column_of_limits():
    table, keywords = sample("censored")
    expected = physmle.evaluate("matern", table, **keywords)
    del keywords["limits"]
    signs = np.resize(["<0", "< 0.0", "≤0"], len(table))
    table.assign(value=np.where(table["value"] > 0, table["value"].map(repr), signs)).to_csv(
        "d.csv", index=False
    )
    found = physmle.evaluate("matern", "d.csv", **keywords)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-8) and "censored" in str(found)


def test_a_mostly_censored_column_counts_as_a_value_column():
    table = sample("censored")[0][["x", "y"]].assign(lead=["<0.5", "<0.5", "<1", "0.8", "2.5"] * 10)
    table.assign(age=["<10", "10-20"] * 25).to_csv("d.csv", index=False)
    found = physmle.evaluate("matern", "d.csv", transform="log", mesh="m.msh")
    assert found.n == 50 and "values: lead" in str(found)
    table.assign(depth=np.linspace(1, 9, 50)).to_csv("d.csv", index=False)
    with pytest.raises(physmle.InputError, match="lead, depth"):
        physmle.evaluate("matern", "d.csv", mesh="m.msh")


def test_each_output_has_its_own_family():
    table = sample("poisson")[0][["x", "y"]]
    model = f"{PLUGINS / 'pdes.py'}:CountAndLevel"
    keywords = {"mesh": "m.msh", "set": FIELD | {"noise_level": 0.3}, "family": {"count": "poisson"}}
    table = physmle.simulate(model, table, **keywords).to_frame()
    found = physmle.evaluate(model, table, mean="none", tol=1e-6, **keywords)

    def density(eta):
        counts = stats.poisson.logpmf(table["count"], np.exp(eta[:50]))
        return np.append(counts, stats.norm.logpdf(table["level"], eta[50:], 0.3))

    covariance = np.kron([[1, 2], [2, 4]], covariance_of(table, FIELD))
    assert found.loglik == pytest.approx(
        laplace_cases.laplace(density, np.zeros(100), covariance)[0], abs=1e-6
    )


@pytest.mark.parametrize(
    ("column", "keywords", "message"),
    [
        ([1, -1], {"family": "poisson"}, "row 2.*negative"),
        ([1, 2.5], {"family": "negative-binomial"}, "row 2.*whole number"),
        ([0, 2], {"family": "binomial"}, "row 2.*more than its trials"),
        ([1, 0], {"family": "gamma"}, "row 2.*tweedie"),
        ([0, 0], {"family": "poisson"}, "every value of value is zero"),
        ([0, 1], {"family": "binomial", "covariates": "side"}, "separates.*side"),
        ([1, 2], {"family": "poison"}, "poisson"),
        ([1, 2], {"exposure": "side"}, "exposure"),
        ([1, 2], {"family": "poisson", "exposure": "side"}, "row 1"),
        (["1", "ND"], {}, "limit that is not given"),
        (["1", "<0"], {"family": "poisson"}, "row 2.*no value can lie beyond"),
        ([1, 2], {"prior": {"sigma": "cauchy(0, 1)"}}, "must be normal"),
    ],
)
def test_bad_input_names_its_cause(column, keywords, message):
    table = pd.DataFrame(np.random.default_rng(0).uniform(size=(20, 2)), columns=["x", "y"])
    table = table.assign(value=column * 10, side=[0, 1] * 10)
    with pytest.raises(physmle.InputError, match=message):
        physmle.fit("matern", table, values="value", **keywords)


def test_a_prior_on_the_range_follows_the_smoothness_that_a_plugin_sets():
    class Smooth(physmle.Model):
        length = physmle.Parameter(0.2, lower=0)

        def outputs(self, mesh):
            return {"value": physmle.matern_field(mesh, length=self.length, nu=2)}

    table = {"x": [0, 1, 0.3], "y": [0, 0.4, 1], "value": [1, 2, 0.5]}
    fit = physmle.evaluate(Smooth, table, prior={"range": "normal(1, 0.4)"}, order=0, cell_size=0.2)
    assert fit.log_prior == pytest.approx(stats.norm.logpdf(0.2, 1 / 4, 0.4 / 4))
