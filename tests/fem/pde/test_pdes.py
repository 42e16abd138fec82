"""Users' PDE models against dense finite elements in numpy."""

import numpy as np
import pandas as pd
import pytest

import oracle
import physmle
from physmle._fem.process import FiniteElementProcess
from physmle._fem.tracing import tracing
from physmle._model import registry
from physmle._observations.sites import Sites
from support import PLUGINS, unit_box, write_mesh

FILE = PLUGINS / "pdes.py"


def held(matrix, nodes):
    return np.where(nodes[:, None], np.eye(len(nodes)), matrix)


def semilinear(e, frame, v):
    edge, u = (np.abs(e.points - 0.5) == 0.5).any(axis=1), np.zeros(len(e.points))
    load = e.mass * ~edge[:, None]
    for _ in range(30):
        jacobian = held(0.05 * e.stiffness + 3 * v["rate"] * e.squared_mass(u), edge)
        u -= np.linalg.solve(
            jacobian,
            held(0.05 * e.stiffness + v["rate"] * e.squared_mass(u), edge) @ u - 8 * load.sum(axis=1),
        )
    at = e.at(frame[["x", "y"]].to_numpy())
    tangent = at @ np.linalg.solve(jacobian, load)
    return at @ u, v["sigma"] ** 2 * tangent @ e.matern(v["length"]) @ tangent.T + v["noise"] ** 2 * np.eye(
        len(at)
    )


def two_species(e, frame, v):
    left = np.flatnonzero(e.points[:, 0] == 0)
    robin, own = np.zeros_like(e.mass), 0.02 * e.stiffness + e.mass
    robin[np.ix_(left, left)] = (
        0.3 * oracle.P1(e.points[left, 1:], np.arange(len(left) - 1)[:, None] + [0, 1]).mass
    )
    inverse = np.linalg.inv(
        np.block([[own + v["exchange"] * e.mass, 0 * own], [-v["exchange"] * e.mass, own + robin]])
    )
    at = np.kron(np.eye(2), e.at(frame[["x", "y"]].to_numpy())) @ inverse
    fields = np.block([[v["sigma"] ** 2 * e.matern(v["length"]), 0 * own], [0 * own, 0.25 * e.matern(0.5)]])
    tangent, noise = at @ np.kron(np.eye(2), e.mass), np.repeat([v["noise"], v["noise_c_y"]], len(frame))
    return at @ np.r_[2 * e.mass.sum(axis=1), robin.sum(axis=1)], tangent @ fields @ tangent.T + np.diag(
        noise**2
    )


def block(e, frame, v):
    left = e.points[:, 0] == 0
    at = e.at(frame[["x", "y", "z"]].to_numpy()) @ np.linalg.inv(held(0.01 * e.stiffness + e.mass, left))
    tangent = at @ (e.mass * ~left[:, None])
    return at @ (v["level"] * left), v["sigma"] ** 2 * tangent @ e.matern(v["length"]) @ tangent.T + v[
        "noise"
    ] ** 2 * np.eye(len(at))


def heat(e, frame, v):
    """Columns: the mean, then the response to the initial state and to the source."""
    size, left = len(e.points), e.points[:, 0] == 0
    step, load = (
        np.linalg.inv(held(e.mass / 0.1 + v["conductivity"] * e.stiffness, left)),
        e.mass * ~left[:, None],
    )
    path = [np.hstack([np.ones((size, 1)), np.eye(size), np.zeros((size, size))])]
    for k in range(1, 8):
        path.append(
            step @ (load @ path[-1] / 0.1 + np.hstack([(1 + 0.1 * k) * left[:, None], 0 * load, load]))
        )
    weights = np.maximum(1 - np.abs(frame["t"].to_numpy()[:, None] / 0.1 - np.arange(8)), 0)
    rows = np.einsum("pk,pi,kic->pc", weights, e.at(frame[["x"]].to_numpy()), np.array(path), optimize=True)
    start, source = rows[:, 1 : size + 1], rows[:, size + 1 :]
    signal = (
        v["sigma"] ** 2 * start @ e.matern(v["length"]) @ start.T + 0.25 * source @ e.matern(0.2) @ source.T
    )
    return rows[:, 0], signal + v["noise"] ** 2 * np.eye(len(rows))


CASES = {
    "Semilinear": (semilinear, 2, 9, {"rate": 2.0}),
    "TwoSpecies": (two_species, 2, 9, {"exchange": 1.0, "noise_c_y": 0.02}),
    "Block": (block, 3, 4, {"level": 0.5}),
    "Heat": (heat, 1, 30, {"conductivity": 0.05}),
}


def setting(name):
    dense, dimension, cells, own = CASES[name]
    mesh, generator = unit_box(dimension, cells), np.random.default_rng(2)
    frame = pd.DataFrame(generator.uniform(0, 1, (300, dimension)), columns=list("xyz")[:dimension])
    keywords = {"mesh": write_mesh("m.msh", mesh), "field_mesh": "m.msh"}
    if name == "Heat":
        frame["t"], keywords["time"] = np.r_[0, 0.3, generator.uniform(0, 0.7, 298)], "t"
    elements = oracle.P1(mesh.points, mesh.cells)
    return (
        mesh,
        frame,
        keywords,
        {"sigma": 1.0, "length": 0.3, "noise": 0.01} | own,
        lambda v: dense(elements, frame, v),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_fit_matches_dense_algebra(name):
    _, frame, keywords, truth, model = setting(name)
    data = physmle.simulate(f"{FILE}:{name}", frame, set=truth, **keywords).to_frame()
    y = data.drop(columns=frame.columns).to_numpy().T.ravel()
    exact = physmle.evaluate(f"{FILE}:{name}", data, set=truth, engine="dense", **keywords)
    score, fisher = oracle.derivatives(y, model, truth, exact.free)
    assert exact.loglik == pytest.approx(oracle.loglik(y, *model(truth)), abs=1e-6)
    assert (
        oracle.score_error(exact.score, score, fisher) < 1e-4
        and oracle.information_error(exact.fisher, fisher) < 1e-5
    )

    fit = physmle.fit(f"{FILE}:{name}", data, engine="hodlr", **keywords)
    found = {key: each.value for key, each in fit.parameters.items()}
    score, fisher = oracle.derivatives(y, model, found, fit.free)
    assert fit.converged and oracle.score_error(score, 0, fisher) < 0.02
    assert abs(fit.loglik - oracle.loglik(y, *model(found))) <= fit.loglik_error + 1e-6
    assert (fit.nonlinearity is None) == (name != "Semilinear")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_draws_through_the_real_solver_have_covariance_k(name):
    mesh, frame, _, truth, _ = setting(name)
    graph = tracing.trace(registry.load(f"{FILE}:{name}"), mesh)
    points, times = (
        frame.drop(columns="t", errors="ignore").to_numpy()[:4],
        frame["t"].to_numpy()[:4] if "t" in frame else None,
    )
    sites = Sites(points, np.resize(list(graph.outputs), 4), times, np.arange(4))
    signal, count = FiniteElementProcess(graph, sites).at(truth | {"sigma": 0.05}), 300
    fields = signal.draw_fields([np.random.default_rng(each) for each in range(count)])
    draws = np.column_stack([signal.nonlinear_outputs(fields, each) - signal.mean for each in range(count)])
    white = np.linalg.solve(np.linalg.cholesky(signal.apply(np.eye(4))), draws)
    assert np.abs(white @ white.T / count - np.eye(4)).max() < 3.5 * np.sqrt(2 / count)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        *(each.name for each in physmle.models()),
        *(f"{FILE}:{name}" for name in [*CASES, "Stokes", "MixedPoisson"]),
        f"{FILE}:Burgers",
    ],
    ids=lambda name: name.rpartition(":")[2],
)
def test_laws(model):
    laws = physmle.check(model)
    assert len(laws) >= 8 and [law for law in laws if not law.passed] == []


def test_raviart_thomas_outputs_are_exact_for_a_polynomial():
    points = np.random.default_rng(0).uniform(0, 1, (9, 2))
    drawn = physmle.simulate(
        f"{FILE}:MixedPoisson", points, mesh=write_mesh("m.msh", unit_box(2, 3)), set={"sigma": 0, "noise": 0}
    )
    x = points[:, 0]
    assert np.allclose([drawn["u"], drawn["flux_x"], drawn["flux_y"]], [x * (1 - x) / 2, 0.5 - x, 0 * x])


def test_a_loose_krylov_solver_leaves_the_likelihood_alone():
    _, frame, keywords, truth, model = setting("Block")
    data = physmle.simulate(f"{FILE}:Block", frame, set=truth, **keywords).to_frame()
    options = (
        "-pde_ksp_type gmres -pde_pc_type gamg -pde_ksp_rtol 1e-3 -field_ksp_type cg -field_pc_type "
        "jacobi -field_ksp_rtol 1e-2"
    )
    result = physmle.evaluate(
        f"{FILE}:Block", data, set=truth, engine="hodlr", order=0, petsc=options, **keywords
    )
    assert (
        abs(result.loglik - oracle.loglik(data["u"].to_numpy(), *model(truth)))
        <= result.loglik_error + 1e-7
        < 0.01
    )
    with pytest.raises(physmle.NumericalError, match="stalls"):
        physmle.evaluate(
            f"{FILE}:Block",
            data,
            petsc="-pde_ksp_type richardson -pde_pc_type none -pde_ksp_max_it 1",
            **keywords,
        )
    assert physmle.evaluate(f"{FILE}:Block", data, order=0, **keywords).converged  # options end with the call


def test_a_poor_linearisation_is_reported():
    wells = np.random.default_rng(0).uniform(0, 1, (40, 2))
    data = physmle.simulate("darcy", wells, cell_size=0.1).to_frame()
    mild, wild = (
        physmle.evaluate("darcy", data, set={"sigma": sigma, "noise": 0.01}, cell_size=0.1)
        for sigma in (0.05, 2)
    )
    assert mild.nonlinearity < 0.1 and not any("linearis" in each for each in mild.warnings)
    assert wild.nonlinearity > 1 and any("linearisation is poor" in each for each in wild.warnings)
