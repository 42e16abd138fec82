"""Laplace approximations by dense algebra, with scipy's densities and differences for their derivatives.

Under mpirun, `laplace_cases.py` compares a few of them on all engines.
"""

import basix
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from scipy import stats

import oracle
import physmle
from support import unit_box, write_mesh

MESH = unit_box(2, 5)
FEM = oracle.P1(MESH.points, MESH.cells)
MESHES = {"mesh": "m.msh"}
FIELD = {"sigma": 0.8, "length": 0.3}


def tweedie(y, mean, dispersion, power):
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    counts = np.arange(1, 120)[:, None]
    scale = dispersion * (power - 1) * mean ** (power - 1)
    amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), counts * (2 - power) / (power - 1), scale=scale)
    return np.where(y > 0, scipy.special.logsumexp(stats.poisson.logpmf(counts, rate) + amounts, 0), -rate)


# Each family's own parameters, and its log-density of y for a predictor, a size and the parameters.
FAMILIES = {
    "poisson": ({}, lambda y, eta, size, v: stats.poisson.logpmf(y, size * np.exp(eta))),
    "binomial": ({}, lambda y, eta, size, v: stats.binom.logpmf(y, size, scipy.special.expit(eta))),
    "negative-binomial": (
        {"size": 3.0},
        lambda y, eta, size, v: stats.nbinom.logpmf(y, v["size"], 1 / (1 + size * np.exp(eta) / v["size"])),
    ),
    "gamma": (
        {"shape": 4.0},
        lambda y, eta, size, v: stats.gamma.logpdf(y, v["shape"], scale=size * np.exp(eta) / v["shape"]),
    ),
    "tweedie": (
        {"dispersion": 2.0, "power": 1.4},
        lambda y, eta, size, v: tweedie(y, size * np.exp(eta), v["dispersion"], v["power"]),
    ),
    "student": (
        {"df": 4.0, "noise": 0.4},
        lambda y, eta, size, v: stats.t.logpdf(y, v["df"], eta, v["noise"]),
    ),
    "censored": (
        {"noise": 0.4},
        lambda y, eta, size, v: np.where(
            y <= 0, stats.norm.logcdf(0, eta, v["noise"]), stats.norm.logpdf(y, eta, v["noise"])
        ),
    ),
}


def slopes(density, eta, step=0.01):
    """The first derivative and minus the second, by differences of the sixth order."""
    around = np.array([density(eta + step * k) for k in range(-3, 4)])
    first = np.array([-1, 9, -45, 0, 45, -9, 1]) @ around / (60 * step)
    return first, -np.array([2, -27, 270, -490, 270, -27, 2]) @ around / (180 * step**2)


def laplace(density, mean, covariance, weight=None):
    """The log-likelihood, the mode and the weights there. A `weight` replaces the curvature."""
    eta = mean + 0.0
    identity = np.eye(len(eta))
    for _ in range(2000):
        gradient, curvature = slopes(density, eta)
        weights = curvature if weight is None else weight + 0 * eta
        alpha = np.linalg.solve(identity + weights[:, None] * covariance, weights * (eta - mean) + gradient)
        step = mean + covariance @ alpha - eta
        eta = eta + step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-10:
            break
    logdet = np.linalg.slogdet(identity + weights[:, None] * covariance)[1]
    return density(eta).sum() - alpha @ covariance @ alpha / 2 - logdet / 2, eta, weights


def sample(name, count=50, days=1):
    """A table drawn from `matern`, and the keywords that evaluate it at the truth."""
    generator = np.random.default_rng(3)
    table = pd.DataFrame(generator.uniform(0, 1, (count, 2)), columns=["x", "y"])
    table = table.merge(pd.DataFrame({"day": range(days)}), how="cross")
    table["size"] = generator.integers(1, 6, len(table))
    keywords = MESHES | {"set": FIELD | FAMILIES[name][0], "values": "value"}
    if name == "censored":
        value = physmle.simulate("matern", table, **keywords)["value"]
        return table.assign(value=np.maximum(value, 0), limit=0.0), keywords | {"limits": "limit"}
    keywords["family"] = name
    if name != "student":
        keywords["trials" if name == "binomial" else "exposure"] = "size"
    return table.assign(value=physmle.simulate("matern", table, **keywords)["value"]), keywords


def covariance_of(table, values):
    at = FEM.at(table[["x", "y"]].to_numpy())
    return values["sigma"] ** 2 * at @ FEM.matern(values["length"]) @ at.T


def dense(name, table, values, mean, covariance=covariance_of):
    def density(eta):
        return FAMILIES[name][1](table["value"].to_numpy(), eta, table["size"].to_numpy(), values)

    weight = (values["df"] + 1) / (values["df"] + 3) / values["noise"] ** 2 if name == "student" else None
    return laplace(density, mean + np.zeros(len(table)), covariance(table, values), weight)


def differences(function, values, names, step=2e-4):
    def moved(name, sign):
        return function(values | {name: values[name] * (1 + sign * step)})

    return np.array([(moved(name, 1) - moved(name, -1)) / (2 * step * values[name]) for name in names])


def compare_family(name, engine):
    table, keywords = sample(name)
    found = physmle.evaluate("matern", table, mean="none", engine=engine, tol=1e-6, **keywords)
    values = keywords["set"]
    assert sorted(found.free) == sorted(values) and found.engine == engine
    assert found.loglik == pytest.approx(dense(name, table, values, 0)[0], abs=1e-6)
    score = differences(lambda at: dense(name, table, at, 0)[0], values, found.free)
    assert found.score == pytest.approx(score, rel=1e-4, abs=2e-4)


def heads(z, with_derivatives=True):
    """Darcy's heads at the nodes, and their derivatives in the log-conductivity by a complex step."""
    x = MESH.points[:, 0]
    is_held = (x == 0) | (x == 1)
    # The rule of degree 3, which UFL chooses for exp(z).
    nodes, weights = basix.make_quadrature(basix.CellType.triangle, 3)
    shapes = np.array([1 - nodes.sum(axis=1), *nodes.T])
    local = FEM.volumes[:, None, None] * (FEM.gradients.mT @ FEM.gradients)

    def solved(z):
        matrix = np.zeros((len(x),) * 2, complex)
        conductivity = np.exp(z[FEM.cells] @ shapes) @ (2 * weights)
        np.add.at(matrix, (FEM.cells[:, :, None], FEM.cells[:, None]), conductivity[:, None, None] * local)
        return np.linalg.solve(np.where(is_held[:, None], np.eye(len(x)), matrix), 1.0 * (x == 0))

    if not with_derivatives:
        return solved(z).real
    return solved(z).real, np.column_stack([solved(z + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(x))])


def darcy_at_mode(table, values):
    """The log-likelihood, and the mean and the covariance of the log-conductivity at the nodes."""
    at = FEM.at(table[["x", "y"]].to_numpy())
    prior = values["sigma"] ** 2 * FEM.matern(values["length"])
    root = np.linalg.cholesky(prior)
    y = table["head"].to_numpy()
    found = scipy.optimize.least_squares(
        lambda w: np.append((at @ heads(root @ w)[0] - y) / values["noise"], w),
        np.zeros(len(root)),
        lambda w: np.vstack([at @ heads(root @ w)[1] @ root / values["noise"], np.eye(len(w))]),
        ftol=None,
        xtol=1e-12,
    )
    precision = found.jac.T @ found.jac
    constant = len(y) * np.log(2 * np.pi * values["noise"] ** 2)
    loglik = -found.cost - (np.linalg.slogdet(precision)[1] + constant) / 2
    return loglik, root @ found.x, root @ np.linalg.solve(precision, root.T)


def compare_mode(engine):
    values = {"sigma": 1.0, "length": 0.3, "noise": 0.01}
    keywords = MESHES | {"field_mesh": "m.msh", "set": values}
    places = pd.DataFrame(np.random.default_rng(4).uniform(0, 1, (25, 2)), columns=["x", "y"])
    table = physmle.simulate("darcy", places, **keywords).to_frame()
    found = physmle.evaluate("darcy", table, linearise="mode", engine=engine, tol=1e-6, **keywords)
    loglik, mean, covariance = darcy_at_mode(table, values)
    assert found.loglik == pytest.approx(loglik, abs=1e-5)
    score = differences(lambda at: darcy_at_mode(table, at)[0], values, found.free, 1e-3)
    assert found.score == pytest.approx(score, rel=1e-3, abs=1e-3)
    found.save("fit.json")
    predicted = physmle.predict("fit.json", MESH.points, outputs="log_conductivity")
    assert predicted["log_conductivity_mean"] == pytest.approx(mean, abs=1e-4)
    assert predicted["log_conductivity_sd"] == pytest.approx(np.sqrt(np.diagonal(covariance)), abs=1e-4)


def replicates_at_mode(table, values):
    return {label: darcy_at_mode(rows, values) for label, rows in table.groupby("core")}


def darcy_loglik(table, values, count=1000):
    """The true log-likelihood, by importance sampling about the mode."""
    posterior = stats.multivariate_normal(*darcy_at_mode(table, values)[1:])
    prior = stats.multivariate_normal(cov=values["sigma"] ** 2 * FEM.matern(values["length"]))
    fields = posterior.rvs(count, random_state=0)
    at_wells = [heads(z, with_derivatives=False) for z in fields] @ FEM.at(table[["x", "y"]].to_numpy()).T
    of_data = stats.norm.logpdf(table["head"], at_wells, values["noise"]).sum(axis=1)
    return scipy.special.logsumexp(of_data + prior.logpdf(fields) - posterior.logpdf(fields)) - np.log(count)


def compare_replicates_at_mode(engine):
    """Two cores share their wells, and a third has its own. The rows are shuffled."""
    values = {"sigma": 0.7, "length": 0.3, "noise": 0.04}
    keywords = MESHES | {"field_mesh": "m.msh", "set": values, "replicate": "core"}
    wells = pd.DataFrame(np.random.default_rng(4).uniform(0, 1, (14, 2)), columns=["x", "y"])
    places = pd.concat([wells[:8].assign(core="a"), wells[:8].assign(core="b"), wells[8:].assign(core="c")])
    table = physmle.simulate("darcy", places.sample(frac=1, random_state=0), **keywords).to_frame()
    found = physmle.evaluate("darcy", table, linearise="mode", engine=engine, tol=1e-6, order=1, **keywords)

    def loglik(values):
        return sum(mode[0] for mode in replicates_at_mode(table, values).values())

    assert found.loglik == pytest.approx(loglik(values), abs=1e-5)
    assert found.score == pytest.approx(differences(loglik, values, found.free, 1e-3), rel=1e-3, abs=1e-3)
    true_loglik = sum(darcy_loglik(rows, values) for _, rows in table.groupby("core"))
    sampling_error = found.laplace["effective_draws"] ** -0.5
    assert sampling_error < 0.4
    assert found.loglik + found.laplace["correction"] == pytest.approx(true_loglik, abs=3 * sampling_error)

    draws = found.predict(table, draws=4).to_frame().filter(like="head_draw").to_numpy()
    misfits = (draws - table[["head"]].to_numpy()) / values["noise"]
    assert np.mean(misfits**2) < 1.5

    found.save("fit.json")
    unseen = (None, np.zeros(len(MESH.points)), values["sigma"] ** 2 * FEM.matern(values["length"]))
    expected = replicates_at_mode(table, values) | {"d": unseen}
    nodes = pd.DataFrame(MESH.points, columns=["x", "y"]).merge(
        pd.DataFrame({"core": [*"cadb"]}), how="cross"
    )
    predicted = physmle.predict("fit.json", nodes, outputs="log_conductivity").to_frame()
    for label, (_, mean, covariance) in expected.items():
        rows = predicted[predicted["core"] == label]
        assert rows["log_conductivity_mean"].to_numpy() == pytest.approx(mean, abs=1e-4)
        assert rows["log_conductivity_sd"].to_numpy() ** 2 == pytest.approx(np.diagonal(covariance), abs=1e-4)


if __name__ == "__main__":
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        write_mesh("m.msh", MESH)
    MPI.COMM_WORLD.barrier()
    for engine in ("dense", "hodlr", "sparse"):
        compare_family("student" if engine == "dense" else "poisson", engine)
    compare_mode("dense")
    if MPI.COMM_WORLD.size == 2:
        compare_replicates_at_mode("dense")
