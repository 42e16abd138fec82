"""One suite for every engine, against dense algebra in numpy."""

import functools

import numpy as np
import pandas as pd
import pytest

import oracle
import physmle
from physmle._engines.hodlr import engine as hodlr
from physmle._mesh import building
from support import Kernel, kernel, kernel_data, write_mesh

ENGINES = ["dense", "hodlr", "sparse"]
WIND = {"rho": 0.7, "sigma_phi": 1.0, "sigma_chi": 0.3, "length": 0.5, "noise": 0.4}
MESH = building.box(np.full(2, -3.0), np.full(2, 3.0), 0.3)
ELEMENTS = oracle.P1(MESH.points, MESH.cells)


def uniform(n):
    return np.random.default_rng(n).uniform(-2.5, 2.5, (n, 2))


def agrees(result, y, model, values, names=None):
    names = names or result.free
    score, fisher = oracle.derivatives(y, model, values, names)
    chosen = [result.free.index(name) for name in names]
    assert result.converged and result.loglik_error <= 0.01
    assert abs(result.loglik - oracle.loglik(y, *model(values))) <= result.loglik_error + 1e-8
    if len(y) > 20:
        assert oracle.score_error(result.score[chosen], score, fisher) < 0.01
        assert oracle.information_error(result.fisher[np.ix_(chosen, chosen)], fisher) < 0.05
    else:
        assert np.allclose(result.score, score, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "points",
    [
        *(pytest.param(uniform(n), id=f"n={n}") for n in (1, 2, 255, 256, 257, 521)),
        pytest.param(
            np.vstack([np.full((300, 2), 0.123), uniform(100)]), id="one site more often than a leaf holds"
        ),
        pytest.param(MESH.points, id="vertices and boundary"),
        pytest.param(np.linspace((-2, -1), (2, 1), 400), id="a line"),
    ],
)
def test_awkward_sites(engine, points):
    values, at = {"sigma": 1.3, "length": 0.8, "noise": 0.2}, ELEMENTS.at(points)
    y = np.random.default_rng(0).standard_normal(len(points)) * 0.3

    def model(v):
        return 0, v["sigma"] ** 2 * at @ ELEMENTS.matern(v["length"]) @ at.T + v["noise"] ** 2 * np.eye(
            len(y)
        )

    result = physmle.evaluate(
        "matern", (points, y), mesh=write_mesh("m.msh", MESH), set=values, mean="none", engine=engine
    )
    agrees(result, y, model, values)


@functools.lru_cache(maxsize=32)  # each engine asks for the same ones
def wind_covariance(coordinates, **values):
    return ELEMENTS.wind_covariance(np.reshape(coordinates, (-1, 2)), 0.3, **values)


def wind_case(values, points):
    def model(v):
        return 0, wind_covariance(tuple(points.ravel()), **v) + v["noise"] ** 2 * np.eye(2 * len(points))

    y = np.linalg.cholesky(model(values)[1]) @ np.random.default_rng(1).standard_normal(2 * len(points))
    frame = pd.DataFrame(np.column_stack([points, y.reshape(2, -1).T]), columns=list("xyuv"))
    keywords = {"mesh": write_mesh("m.msh", MESH), "set": values, "options": {"step": 0.3}, "mean": "none"}
    return y, model, frame, keywords


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("change", "names"),
    [
        ({}, None),
        pytest.param({"noise": 0.01, "length": 10.0}, None, marks=pytest.mark.slow),
        pytest.param(
            {"sigma_chi": 0.0}, ["sigma_phi", "sigma_chi", "length", "noise"], marks=pytest.mark.slow
        ),
        pytest.param({"sigma_chi": 0.0, "sigma_phi": 0.0}, ["noise"], marks=pytest.mark.slow),
        # The blocks of K have half the rank of their derivatives.
        pytest.param({"rho": 1.0}, None, marks=pytest.mark.slow),
    ],
)
def test_wind_in_shuffled_rows(engine, change, names):
    y, model, frame, keywords = wind_case(WIND | change, uniform(350))
    if engine == "sparse" and change.get("rho") == 1:
        with pytest.raises(physmle.NumericalError, match="singular correlation"):
            physmle.evaluate("wind", frame, engine=engine, **keywords)
        return
    result = physmle.evaluate("wind", frame.sample(frac=1, random_state=0), engine=engine, **keywords)
    agrees(result, y, model, WIND | change, names)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_gaps_are_dropped_and_counted(engine):
    y, model, frame, keywords = wind_case(WIND, uniform(200))
    frame.loc[[3, 7], "u"] = frame.loc[[7, 9], "v"] = np.nan
    kept = ~np.isnan(frame[["u", "v"]].to_numpy().T.ravel())
    result = physmle.evaluate("wind", frame, engine=engine, **keywords)
    assert (result.n, result.dropped) == (396, 4) and "4 of 400" in result.warnings[0]
    agrees(result, y[kept], lambda v: (0, model(v)[1][np.ix_(kept, kept)]), WIND)


@pytest.mark.parametrize("engine", ["dense", "hodlr"])
def test_a_singular_covariance_is_an_error(engine):
    points = np.repeat(uniform(150), 2, axis=0)
    with pytest.raises(physmle.NumericalError, match="not positive definite"):
        physmle.evaluate(Kernel, (points, np.arange(300.0)), set={"sigma": 0, "noise": 0}, engine=engine)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [0.1, 1e-5])
def test_the_stated_error_holds_for_every_seed(tol):
    points, y = kernel_data(700)
    exact = oracle.loglik(y, 0, kernel(points, points, 1, 0.2) + 0.09 * np.eye(700))
    keywords = {
        "set": {"sigma": 1, "length": 0.2, "noise": 0.3},
        "mean": "none",
        "engine": "hodlr",
        "order": 0,
    }
    for seed in range(8):
        result = physmle.evaluate(Kernel, (points, y), tol=tol, seed=seed, **keywords)
        assert abs(result.loglik - exact) <= result.loglik_error <= tol
        assert result.products < 700


def test_a_rank_limit_that_binds_is_reported(monkeypatch):
    monkeypatch.setattr(hodlr, "MAX_RANK", 12)
    points, y = kernel_data(600)
    result = physmle.evaluate(
        Kernel, (points, y), set={"sigma": 1, "length": 0.2, "noise": 0.5}, mean="none", engine="hodlr"
    )
    exact = oracle.loglik(y, 0, kernel(points, points, 1, 0.2) + 0.25 * np.eye(600))
    assert not result.converged and any("over the tolerance" in each for each in result.warnings)
    assert 0.01 < result.loglik_error >= abs(result.loglik - exact)
