import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import ufl
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import oracle
import physmle
from physmle._engines import choice
from physmle._engines.costs import Workload
from physmle._engines.sparse import SparseFactor
from physmle._parallel import ALONE
from physmle._solvers.multifrontal import Cholesky
from physmle._solvers.nested_dissection import Dissection
from support import DATA, Kernel, kernel_data


@given(st.integers(1, 900), st.integers(1, 3), st.booleans(), st.booleans(), st.integers(0, 99))
def test_the_multifrontal_factor_matches_dense_algebra(n, dimension, on_grid, is_stiff, seed):
    generator = np.random.default_rng(seed)
    points = (
        generator.integers(0, 20, (n, dimension)).astype(float)
        if on_grid
        else generator.uniform(0, 20, (n, dimension)) ** 2
    )
    near = KDTree(points).query(points, [1, 2, 3, 4][:n])[1]
    links = scipy.sparse.csr_array(
        (generator.standard_normal(near.size), (np.repeat(np.arange(n), near.shape[1]), near.ravel())), (n, n)
    )
    matrix = (links.T @ links + scipy.sparse.eye_array(n)).tocsr()
    factor, inverse = (
        Cholesky(matrix, Dissection(matrix.astype(bool), points), ALONE),
        np.linalg.inv(matrix.toarray()),
    )
    factor.is_stiff = is_stiff
    assert factor.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1])
    assert np.allclose(factor.solve(np.eye(n, 2)), inverse @ np.eye(n, 2))
    assert np.allclose(factor.selected_inverse.toarray(), inverse * (matrix.toarray() != 0))


class Layers(physmle.Model):
    """Two fields, a parameter in the observation map and in the mean, and a noise for each output."""

    sigma, length, tilt = (
        physmle.Parameter(1.0, lower=0),
        physmle.Parameter(1.0, lower=0),
        physmle.Parameter(0.0),
    )
    noise_v = physmle.Model.noise

    def outputs(self, mesh):
        a = physmle.matern_field(mesh, sigma=self.sigma, length=self.length, mean=0.3)
        b = physmle.matern_field(mesh, sigma=0.5, length=2 * self.length)
        return {
            "u": ufl.exp(a) + self.tilt * b.dx(0),
            "v": b + self.tilt * a * ufl.SpatialCoordinate(mesh)[1],
        }


@pytest.mark.parametrize("noise", [0.02, 30])
def test_any_plugin_without_a_pde(noise):
    frame = pd.read_csv(DATA / "wind.csv").assign(day=np.arange(400) % 3)
    keywords = {
        "mesh": DATA / "wind.msh",
        "set": {"noise": noise, "noise_v": 2 * noise},
        "replicate": "day",
        "loo": True,
    }
    ours, exact = (
        physmle.evaluate(Layers, frame, engine=engine, **keywords) for engine in ("sparse", "dense")
    )
    assert ours.loglik == pytest.approx(exact.loglik, rel=1e-10) and ours.loo == pytest.approx(exact.loo)
    assert oracle.score_error(ours.score, exact.score, exact.fisher) < 1e-4
    assert oracle.information_error(ours.fisher, exact.fisher) < 0.05


def test_auto_leaves_a_sparse_system_that_rounding_spoils(monkeypatch):
    monkeypatch.setattr(choice, "_QUICK", 0)
    monkeypatch.setattr(SparseFactor, "measure", lambda self: setattr(self, "logdet_error", 1.0))
    for function in (physmle.evaluate, physmle.fit):
        result = function("wind", DATA / "wind.csv", mesh=DATA / "wind.msh")
        assert result.converged and result.engine == "hodlr" and "rounding" in result.engine_reason


def test_the_stated_error_covers_rounding_at_tiny_noise():
    points = np.array(np.meshgrid(*[np.arange(26.0)] * 2)).reshape(2, -1).T
    values = {"sigma_phi": 150, "sigma_chi": 200, "length": 170, "noise": 1e-4}
    data = physmle.simulate("wind", points, set=values).to_frame()
    ours, exact = (
        physmle.evaluate("wind", data, set=values, engine=engine) for engine in ("sparse", "dense")
    )
    assert abs(ours.loglik - exact.loglik) <= ours.loglik_error + exact.loglik_error < 1e-3
    assert oracle.score_error(ours.score[:4], exact.score[:4], exact.fisher[:4, :4]) < 0.01


@pytest.mark.parametrize(
    ("work", "engine"),
    [
        (Workload((300,), 3, 2, 1, 8000, 4000, 4000), "dense"),
        (Workload((100_000,), 3, 2, 1, 300_000, 150_000, 150_000), "sparse"),
        (Workload((16_384,), 2, 2, 0, 70_000, 50_000), "hodlr"),
    ],
)
def test_auto(work, engine):
    chosen = choice.choose("auto", work, ALONE, max_memory=20e9)
    assert chosen.engine == engine and "GB" in chosen.reason


def test_jobs_that_cannot_run_are_refused():
    with pytest.raises(physmle.InputError, match="would need about .* GB .* 0.1 GB is allowed.*`max_memory`"):
        physmle.fit(Kernel, kernel_data(50), max_memory="100M")
    with pytest.raises(physmle.InputError, match="dense engine would need"):
        choice.choose("dense", Workload((10**6,), 3, 2), ALONE)
    with pytest.raises(physmle.InputError, match="no PDE"):
        physmle.evaluate("adr", DATA / "adr.csv", engine="sparse", cell_size=1)
