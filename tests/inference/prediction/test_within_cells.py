"""Standard deviations between the nodes of a mesh, against kriging with the Matérn covariance itself."""

import numpy as np
import pandas as pd
import pytest
import scipy.special
import ufl
from dolfinx import fem
from scipy.spatial.distance import cdist

import oracle
import physmle
from support import run


def matern(first, second, length, nu, metric=None):
    distance = "euclidean" if metric is None else "mahalanobis"
    keywords = {} if metric is None else {"VI": np.linalg.inv(metric)}
    r = np.maximum(cdist(first, second, distance, **keywords) / length, 1e-12)
    return 2 ** (1 - nu) / scipy.special.gamma(nu) * r**nu * scipy.special.kv(nu, r)


def lattice(count, dimension=2):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * dimension), -1).reshape(-1, dimension)


def points(count, dimension=2):
    return np.random.default_rng(count).uniform(0.1, 0.9, (count, dimension))


def evaluated(sites, **keywords):
    """Standard deviations do not depend on the values."""
    values = np.random.default_rng(0).standard_normal(len(sites))
    return physmle.evaluate("matern", (sites, values), mean="none", order=0, **keywords)


def kriged_deviations(sites, targets, covariance, noise):
    data = covariance(sites, sites) + noise**2 * np.eye(len(sites))
    prior = np.diagonal(covariance(targets, targets))
    return oracle.krige(np.zeros(len(data)), data, covariance(targets, sites), prior)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "count", "nu", "length"),
    [
        (1, 30, 0.5, 0.4),
        (2, 25, 1, 0.4),
        (2, 25, 0.5, 0.4),
        (3, 6, 0.5, 2),
    ],
)
def test_between_gridded_data_they_are_those_of_the_matern_field(dimension, count, nu, length):
    sites = lattice(count, dimension)
    targets = points(300, dimension)
    fit = evaluated(sites, fix={"sigma": 1, "length": length, "nu": nu, "noise": 0.02})
    exact = kriged_deviations(sites, targets, lambda a, b: matern(a, b, length, nu), 0.02)
    assert np.mean(fit.predict(targets)["value_sd"] / exact) == pytest.approx(1, abs=0.15)
    assert np.mean(fit.predict(targets, within_cells=False)["value_sd"] / exact) < 0.6


def test_an_anisotropic_field_with_a_varying_sigma():
    sites = lattice(25)
    targets = points(300)
    fix = {"sigma": 2, "length": 0.6, "nu": 0.5, "ratio": 2, "angle": 0, "noise": 0.02}
    fit = evaluated(sites, fix=fix, options={"anisotropy": True, "log_sigma": "x"})

    def covariance(a, b):
        return 4 * np.exp(a[:, :1] + b[:, 0]) * matern(a, b, 0.6, 0.5, np.diag([2, 0.5]))

    ratios = fit.predict(targets)["value_sd"] / kriged_deviations(sites, targets, covariance, 0.02)
    assert ratios.min() > 0.95 and ratios.max() < 1.25


@pytest.mark.slow
def test_a_wind_between_its_sites():
    sites = lattice(21)
    targets = points(200)
    fix = {"rho": 0.5, "sigma_phi": 1, "sigma_chi": 0.5, "length": 0.45, "noise": 0.1}
    steps = 0.05 * np.eye(2)
    # By the component of the wind, the field, and the axis along which that is differenced.
    factors = np.array([[[0, -1], [1, 0]], [[1, 0], [0, 1]]])
    mixing = np.einsum("cfa,fg,dgb->abcd", factors, [[1, 0.25], [0.25, 0.25]], factors)

    def covariance(first, second):
        return sum(
            np.kron(mixing[a, b], i * j * matern(first + i * steps[a], second + j * steps[b], 0.45, 1) / 0.01)
            for a, b in np.ndindex(2, 2)
            for i in (1, -1)
            for j in (1, -1)
        )

    data = covariance(sites, sites) + 0.01 * np.eye(2 * len(sites))
    values = np.linalg.cholesky(data) @ np.random.default_rng(0).standard_normal(len(data))
    table = dict(zip("xyuv", [*sites.T, *np.split(values, 2)], strict=True))
    fit = physmle.evaluate("wind", table, fix=fix, mean="none", order=0)
    prior = np.diagonal(covariance(targets, targets))
    mean, deviation = (own[:200] for own in oracle.krige(values, data, covariance(targets, sites), prior))

    def error_over_stated(**keywords):
        found = fit.predict(targets, **keywords)
        return np.sqrt(np.mean(deviation**2 + (found["u_mean"] - mean) ** 2) / np.mean(found["u_sd"] ** 2))

    assert error_over_stated() == pytest.approx(1, abs=0.05) and error_over_stated(within_cells=False) > 5


def test_a_map_of_a_field_behind_a_pde_does_not_show_the_mesh():
    wells = pd.DataFrame(points(40), columns=["x", "y"]).assign(head=0.5)
    fix = {"sigma": 0.3, "length": 0.2, "noise": 0.05}
    fit = physmle.evaluate("darcy", wells, fix=fix, cell_size=0.05, order=0)
    line = np.column_stack([np.linspace(0.3, 0.7, 33)] * 2)

    def ripple(within_cells):
        found = fit.predict(line, outputs="log_conductivity", within_cells=within_cells)[
            "log_conductivity_sd"
        ]
        return np.mean(found[::4]) / np.mean(found[2::4]) - 1

    assert ripple(False) > 0.02 and abs(ripple(True)) < ripple(False) / 3


def test_an_estimated_noise_already_holds_what_the_mesh_misses_at_the_data():
    sites = points(600)
    targets = points(400)

    def covariance(a, b):
        return matern(a, b, 0.1, 0.5)

    data = covariance(sites, sites) + 0.01 * np.eye(600)
    values = np.linalg.cholesky(data) @ np.random.default_rng(1).standard_normal(600)
    fix = {"sigma": 1, "length": 0.1, "nu": 0.5}
    fit = physmle.fit("matern", (sites, values), fix=fix, mean="none", cell_size=0.025, mesh_error="off")
    assert fit.parameters["noise"].value > 0.2
    found = fit.predict(targets, with_noise=True, within_cells=True)
    mean, deviation = oracle.krige(values, data, covariance(targets, sites), np.ones(400))
    squared_errors = deviation**2 + 0.01 + (found["value_mean"] - mean) ** 2
    assert np.sqrt(np.mean(squared_errors / found["value_sd"] ** 2)) == pytest.approx(1, abs=0.06)


def test_a_given_cell_size_is_kept_with_a_warning(cli):
    fit = evaluated(lattice(11), fix={"sigma": 1, "length": 1, "noise": 0.01}, cell_size=0.1)
    plain = fit.predict(grid=9)
    assert np.array_equal(plain["value_sd"], fit.predict(grid=9, within_cells=False)["value_sd"])
    assert "within_cells=True" in plain.warnings[0]
    assert not fit.predict(grid=11).warnings, "these are the nodes"
    fit.save("fit.json")
    assert "--within-cells" in cli("predict", "fit.json", "--grid", 9, "--out", "map.csv")[2]
    assert cli("predict", "fit.json", "--grid", 9, "--within-cells", "--out", "map.csv")[2] == ""
    assert pd.read_csv("map.csv")["value_sd"].mean() > 2 * plain["value_sd"].mean()


def test_a_white_field_in_a_model_with_steps_has_the_variance_of_its_mean_over_a_step():
    class Forced(physmle.Model):
        observed = ("value",)
        domain = ((0,), (1,))

        def outputs(self, mesh):
            f = physmle.matern_field(mesh, length=0.5, nu=0.5, in_time="white")
            u, previous = fem.Function(f.function_space), fem.Function(f.function_space)
            physmle.evolve(
                (u - previous - f) * ufl.TestFunction(f.function_space) * ufl.dx, u, previous, dt=0.25
            )
            return {"value": u, "forcing": f}

    table = {"x": [0.1, 0.9], "t": [0.25, 0.25], "value": [0, 1]}
    fit = physmle.evaluate(Forced, table, time="t", fix={"noise": 1}, mean="none", cell_size=0.05, order=0)
    later = {"x": [0.5, 0.525], "t": [1, 1]}
    at_node, between = fit.predict(later, outputs="forcing", within_cells=True)["forcing_sd"]
    assert between == pytest.approx(at_node, rel=0.003) and at_node == pytest.approx(2, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_distributed_mesh_gives_the_same(ranks):
    script = """
import numpy as np, physmle
table = dict(zip(("x", "y", "head"), np.random.default_rng(0).uniform(0.1, 0.9, (3, 30))))
targets = np.random.default_rng(1).random((30, 2))
keywords = dict(fix={"sigma": 0.3, "length": 0.2, "noise": 0.05}, cell_size=0.08, order=0, engine="dense")
fit = physmle.evaluate("darcy", table, options={"log_length": "x / 2", "log_sigma": "y"}, **keywords)
whole, shared, plain = (
    fit.predict(targets, outputs="log_conductivity", engine="dense", **own)["log_conductivity_sd"]
    for own in ({"within_cells": True}, {"within_cells": True, "ranks_per_solve": RANKS}, {})
)
assert np.allclose(whole, shared, rtol=1e-6) and (whole / plain).max() > 1.01
"""
    done = run(ranks, "-c", script.replace("RANKS", str(ranks)))
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("count", [7, 30])
def test_the_map_of_a_fit_to_gridded_data_keeps_step_with_them(count):
    fit = evaluated(lattice(count), fix={"sigma": 1, "length": 0.5, "noise": 0.01})
    image = np.asarray(fit.plot("map").axes[1].collections[0].get_array())
    stride, remainder = divmod(len(image) - 1, count - 1)
    assert remainder == 0 and image[::stride, ::stride].max() <= 0.01


def test_a_precise_measurement_is_known_at_its_own_site_and_in_its_own_replicate_alone():
    sites = points(40)
    table = {"x": sites[:, 0], "y": sites[:, 1], "value": sites[:, 0], "day": np.arange(40) % 2}
    fix = {"sigma": 1, "length": 0.2, "noise": 0.001}
    fit = physmle.evaluate("matern", table, replicate="day", fix=fix, order=0)
    assert fit.predict(table)["value_sd"].max() <= 0.001
    other_day = table | {"day": 1 - table["day"]}
    assert (
        fit.predict(other_day)["value_sd"] > fit.predict(other_day, within_cells=False)["value_sd"]
    ).mean() > 0.9


def test_the_total_of_one_point_and_its_draws_have_the_map_s_standard_deviation():
    points = np.random.default_rng(0).random((30, 2))
    values = {"sigma": 1.0, "length": 0.2, "noise": 0.05}
    fit = physmle.evaluate("matern", (points, np.sin(5 * points[:, 0])), set=values, cell_size=0.25, order=0)
    point = points[:1] + 0.02
    on_map = fit.predict(point, within_cells=True)["value_sd"]
    total = fit.predict(point, within_cells=True, total=1, draws=400)
    assert total["value_sd"] == pytest.approx(on_map)
    assert total.to_frame().filter(like="_draw").to_numpy().std() == pytest.approx(on_map[0], rel=0.12)
