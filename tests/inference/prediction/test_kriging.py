import numpy as np
import pandas as pd
import pytest

import oracle
import physmle
from support import DATA, read_mesh

TARGETS = np.random.default_rng(0).uniform(-5, 5, (40, 2))


def elements(name):
    mesh = read_mesh(DATA / name)
    return oracle.P1(mesh.points, mesh.cells)


def matern_case():
    frame, e, values = (
        pd.read_csv(DATA / "adr.csv"),
        elements("wind.msh"),
        {"sigma": 3, "length": 2, "noise": 0.01},
    )
    frame = frame[:300]
    maps = {"concentration": e.at(TARGETS)}
    return (
        frame,
        {"mesh": DATA / "wind.msh", "set": values},
        e.at(frame[["x", "y"]].to_numpy()),
        maps,
        np.zeros(676),
        9 * e.matern(2),
    )


def wind_case():
    frame, e = pd.read_csv(DATA / "wind.csv"), elements("wind.msh")
    values = {"rho": 0.7, "sigma_phi": 1, "sigma_chi": 0.3, "length": 0.5, "noise": 0.5}
    (seen, fields), (u, v) = (
        e.wind(frame[["x", "y"]].to_numpy(), 0.5, **values),
        np.split(e.wind(TARGETS, 0.5, **values)[0], 2),
    )
    maps = {"u": u, "v": v, "chi": np.kron([0, 1], e.at(TARGETS)), "u_rotational": u * np.repeat([1, 0], 676)}
    return (
        frame,
        {"mesh": DATA / "wind.msh", "set": values, "options": {"step": 0.5}},
        seen,
        maps,
        np.zeros(1352),
        fields,
    )


def adr_case():
    frame, e, outer = pd.read_csv(DATA / "adr.csv"), elements("adr_domain.msh"), elements("adr_field.msh")
    advection = e.assemble(
        np.einsum("c,ik,ckd,cdj->cij", e.volumes, e.moments(2), e.points[e.cells] + 5, e.gradients)
    )
    source = outer.at(e.points)
    state = np.linalg.solve(0.05 * e.stiffness + advection + 0.5 * e.mass, e.mass @ source)
    keywords = {
        "mesh": DATA / "adr_domain.msh",
        "field_mesh": DATA / "adr_field.msh",
        "options": {"stabilization": "none"},
    }
    keywords["set"] = {"sigma": 1, "length": 1, "diffusivity": 0.05, "noise": 0.3}
    maps = {"concentration": e.at(TARGETS) @ state, "source": e.at(TARGETS) @ source}
    mean = 20 * np.exp(-(outer.points**2).sum(axis=1) / 8)
    return frame, keywords, e.at(frame[["x", "y"]].to_numpy()) @ state, maps, mean, outer.matern(1)


CASES = {"matern": matern_case, "wind": wind_case, "adr": adr_case}


@pytest.mark.parametrize("engine", ["dense", "hodlr", "sparse"])
@pytest.mark.parametrize(
    "model", ["matern", *(pytest.param(name, marks=pytest.mark.slow) for name in ("wind", "adr"))]
)
def test_predictions_match_dense_kriging(model, engine):
    frame, keywords, seen, maps, mean, fields = CASES[model]()
    y = frame.iloc[:, 2:].to_numpy().T.ravel() - seen @ mean
    covariance = seen @ fields @ seen.T + keywords["set"]["noise"] ** 2 * np.eye(len(y))
    fit = physmle.evaluate(model, frame, mean="none", engine=engine, order=0, **keywords)
    exact, sampled = (
        fit.predict(TARGETS, outputs=list(maps), **how) for how in ({}, {"samples": 4000, "draws": 200})
    )
    assert exact.sd_error == 0 and sampled.sd_error == pytest.approx(
        0 if engine == "sparse" else 0.0112, abs=1e-4
    )
    for name, rows in maps.items():
        update, sd = oracle.krige(y, covariance, rows @ fields @ seen.T, np.diagonal(rows @ fields @ rows.T))
        assert np.abs((exact[f"{name}_mean"] - rows @ mean - update) / sd).max() < 1e-3
        assert np.abs(exact[f"{name}_sd"] / sd - 1).max() < 1e-3
        assert np.abs(sampled[f"{name}_sd"] / sd - 1).max() < 0.05
        draws = sampled.to_frame().filter(regex=f"^{name}_draw").to_numpy()
        assert np.mean(((draws.T - rows @ mean - update) / sd) ** 2) == pytest.approx(1, abs=0.1)


def test_another_engine_can_predict():
    frame, keywords, *_ = matern_case()
    fit = physmle.evaluate("matern", frame, order=0, engine="dense", **keywords)
    assert np.allclose(
        fit.predict(TARGETS, engine="sparse").to_frame(), fit.predict(TARGETS).to_frame(), rtol=1e-5
    )
    assert np.allclose(
        fit.predict(grid=18).to_frame(), fit.predict(grid=18, engine="dense").to_frame(), rtol=1e-5
    )


@pytest.mark.slow
def test_the_cost_of_a_map_does_not_grow_with_its_pixels(monkeypatch):
    from physmle._solvers.block_solver import BlockSolver

    frame, keywords, *_ = adr_case()
    fit, solve, columns = (
        physmle.evaluate("adr", frame[:50], order=0, engine="hodlr", **keywords),
        BlockSolver.solve,
        [],
    )
    monkeypatch.setattr(
        BlockSolver,
        "solve",
        lambda self, block, *a, **k: columns.append(block.shape[1]) or solve(self, block, *a, **k),
    )
    found = fit.predict(grid=200)
    assert sum(columns) < len(found["concentration_sd"]) == 40_000 and (found["concentration_sd"] >= 0).all()
    assert "relative standard error is 1.1%" in found.warnings[0]


def test_a_map_of_a_hidden_output_needs_no_covariates():
    table = pd.DataFrame(np.random.default_rng(0).random((20, 4)), columns=["x", "y", "depth", "head"])
    fit = physmle.evaluate("darcy", table, covariates="depth", cell_size=0.2, order=0)
    on_grid = fit.predict(grid=3, outputs="log_conductivity").to_frame()
    at_points = fit.predict(on_grid[["x", "y"]].assign(depth=7), outputs="log_conductivity").to_frame()
    assert np.allclose(on_grid, at_points[on_grid.columns])
    with pytest.raises(physmle.InputError, match="has covariates"):
        fit.predict(grid=3)


def test_a_site_outside_the_domain_is_shown_beside_the_mesh():
    table = {"x": [0.5, 181390], "y": [0.5, 0.25], "head": [1, 2]}
    with pytest.raises(
        physmle.InputError, match=r"row 2: .* from \(0, 0\) to \(1, 1\).* at \(181390, 0.25\)"
    ):
        physmle.evaluate("darcy", table, cell_size=0.2)
