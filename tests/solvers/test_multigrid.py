import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import physmle
from physmle._fem.geometry.domain import Domain
from physmle._messages.errors import NumericalError
from physmle._solvers import multigrid
from physmle._solvers.petsc.ownership import Ownership
from physmle._solvers.petsc.solver import PetscSolver, SolverOptions
from support import PLUGINS, unit_box

DOMAIN = Domain(unit_box(3, 9))
MASS, STIFFNESS = DOMAIN.mass_and_stiffness
WHOLE = Ownership(MASS.shape[0])


def with_held_side(matrix):
    is_held = DOMAIN.nodes[:, 0] < 1e-9
    return (
        scipy.sparse.diags_array(1.0 * ~is_held) @ matrix + scipy.sparse.diags_array(1.0 * is_held)
    ).tocsr()


@given(st.sampled_from([1e-13, 1, -1e9]), st.sampled_from([0, 1e6]), st.integers(1, 9), st.booleans())
def test_multigrid_agrees_with_a_factor(scale, decay, width, transposed):
    matrix = with_held_side(scale * (STIFFNESS + decay * MASS))
    assert multigrid.suits_multigrid(matrix, WHOLE)
    block = np.random.default_rng(width).standard_normal((matrix.shape[0], width))
    block[:, 1:2] = 0
    exact = scipy.sparse.linalg.splu((matrix.T if transposed else matrix).tocsc(), diag_pivot_thresh=0).solve(
        block
    )
    found = multigrid.MultigridSolver(matrix, WHOLE, "test_").solve(block, transposed)
    assert np.allclose(found, exact, 0, 1e-7 * np.abs(exact).max())


def test_other_matrices_are_refused():
    assert not multigrid.suits_multigrid((STIFFNESS + 1e-3 * scipy.sparse.triu(MASS)).tocsr(), WHOLE)
    helmholtz = (STIFFNESS - 40 * MASS).tocsr()
    with pytest.raises(NumericalError, match="indefinite"):
        multigrid.MultigridSolver(helmholtz, WHOLE, "test_").solve(np.eye(MASS.shape[0], 2))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", "hodlr"])
@pytest.mark.parametrize("tolerance", [1e-9, 1e-3])
def test_the_solver_s_error_is_within_the_stated_one(engine, tolerance, monkeypatch):
    sites = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["x", "y"])
    keywords = {"set": {"sigma": 0.5, "length": 0.2, "noise": 0.003}, "cell_size": 1 / 30}
    data = physmle.simulate("darcy", sites, **keywords).to_frame()
    exact = physmle.evaluate("darcy", data, engine="dense", order=0, **keywords)
    monkeypatch.setattr(multigrid, "TOLERANCE", tolerance)
    found = physmle.evaluate("darcy", data, engine=engine, solver="iterative", order=1, **keywords)
    assert (
        100 * exact.loglik_error * (tolerance > 1e-9)
        <= abs(found.loglik - exact.loglik)
        <= found.loglik_error
    )
    assert "multigrid" in str(found) and (tolerance > 1e-9 or found.loglik_error < 1e-4)


def test_mumps_gets_more_room_when_it_runs_out(monkeypatch):
    attempts = []
    set_up = PetscSolver._set_up
    monkeypatch.setattr(PetscSolver, "_set_up", lambda solver: attempts.append(set_up(solver)))
    matrix = with_held_side(STIFFNESS)
    solver = PetscSolver(matrix, SolverOptions("test_", {"mat_mumps_icntl_14": -90}))
    assert len(attempts) == 2 and np.allclose(matrix @ solver.solve(np.eye(1000, 2)), np.eye(1000, 2))


@pytest.mark.parametrize("name", ["Heat", pytest.param("Burgers", marks=pytest.mark.slow)])
def test_a_checkpointed_trajectory_changes_no_number(name, monkeypatch):
    from physmle._engines import costs

    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"x": generator.random(20), "t": generator.uniform(0, 0.6, 20)})
    keywords = {"time": "t", "cell_size": 0.05, "set": {"sigma": 0.3, "noise": 0.05}, "engine": "dense"}
    model = f"{PLUGINS / 'pdes.py'}:{name}"
    data = physmle.simulate(model, frame, **keywords).to_frame()
    stored = physmle.evaluate(model, data, **keywords)
    expected = stored.predict(frame).to_frame()
    monkeypatch.setattr(costs, "_BYTES_PER_STORED", 1e12)
    found = physmle.evaluate(model, data, **keywords)
    assert "checkpointed" in str(found) and not stored.solving
    assert found.loglik == pytest.approx(stored.loglik, abs=1e-6)
    assert np.allclose(found.score, stored.score, 1e-6, 1e-6) and np.allclose(
        found.fisher, stored.fisher, 1e-5
    )
    assert np.allclose(found.predict(frame).to_frame(), expected, 1e-6, 1e-7)
