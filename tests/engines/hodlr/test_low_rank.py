"""Where `hodlr` uses no tree, and where it turns its tree to suit the times."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import oracle
import physmle
from support import run


class Smooth(physmle.BlackBox):
    """A squared exponential, whose eigenvalues fall exponentially."""

    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.4, lower=0)

    def covariance(self, points, block):
        return self.sigma**2 * np.exp(-cdist(points, points, "sqeuclidean") / self.length**2) @ block


def smooth_case():
    generator = np.random.default_rng(0)
    points = generator.random((900, 2))

    def model(values):
        signal = values["sigma"] ** 2 * np.exp(-cdist(points, points, "sqeuclidean") / values["length"] ** 2)
        return np.zeros(900), signal + values["noise"] ** 2 * np.eye(900)

    values = {"sigma": 1.0, "length": 0.4, "noise": 0.05}
    return points, np.linalg.cholesky(model(values)[1]) @ generator.standard_normal(900), model, values


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_low_rank_is_found_with_few_products_and_the_stated_error(seed):
    points, y, model, values = smooth_case()
    found = physmle.evaluate(Smooth, (points, y), set=values, engine="hodlr", mean="none", seed=seed)
    score, fisher = oracle.derivatives(y, model, values, found.free)
    assert found.products < 200 and len(set(found.ranks)) == 1
    assert abs(found.loglik - oracle.loglik(y, *model(values))) <= found.loglik_error < 0.01
    assert oracle.score_error(found.score, score, fisher) < 0.01
    assert oracle.information_error(found.fisher, fisher) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_fit_and_its_map_on_several_ranks(ranks):
    script = """
import sys, numpy as np, physmle, support
sys.path.append(str(support.ROOT / "tests" / "engines" / "hodlr"))
from test_low_rank import Smooth, smooth_case
points, y, _, _ = smooth_case()
ours, exact = (physmle.fit(Smooth, (points, y), engine=engine, loo=True) for engine in ("hodlr", "dense"))
assert ours.converged and abs(ours.loglik - exact.loglik) < 0.01 and len(set(ours.ranks)) == 1
assert np.isclose(ours.loo["crps"], exact.loo["crps"], rtol=1e-3)
assert np.allclose(ours.predict(grid=3)["value_sd"], exact.predict(grid=3)["value_sd"], rtol=0.01)
"""
    done = run(ranks, "-c", script)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("sites", "times"), [(16, 64), (64, 16)])
def test_the_tree_splits_whichever_of_time_and_space_gives_low_ranks(sites, times):
    """It is Markov along both axes, so a cut across the axis with 64 entries has a rank of 16."""

    class Separable(physmle.BlackBox):
        def covariance(self, points, block):
            return np.exp(-5 * cdist(points, points, "cityblock")) @ block

    x, t = np.meshgrid(np.linspace(0, 1, sites), np.linspace(0, 1, times))
    data = pd.DataFrame({"x": x.ravel(), "t": t.ravel(), "value": np.sin(np.arange(x.size))})
    found = physmle.evaluate(
        Separable, data, time="t", coords="x", set={"noise": 0.1}, engine="hodlr", order=0
    )
    assert found.converged and max(found.ranks) == 16
