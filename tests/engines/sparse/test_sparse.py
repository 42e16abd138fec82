from functools import partial

import numpy as np
import pandas as pd
import pytest
import ufl

import oracle
import physmle
from physmle._covariance.discretised import Solving
from physmle._engines import choice
from physmle._engines.costs import Workload
from physmle._engines.sparse import engine as sparse
from physmle._engines.sparse import posterior_precision
from physmle._engines.sparse.engine import SparseFactor
from physmle._runtime.team import ALONE
from support import DATA, PLUGINS, Kernel, kernel_data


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


@pytest.mark.slow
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


# The work of a model that has a sparse form.
in_ufl = partial(Workload, why_not_sparse=None)


def agree(model, data, **keywords):
    """By `sparse` and by `dense`: the likelihood, its derivatives, the residuals and all predictions."""
    ours, exact = (
        physmle.evaluate(model, data, engine=engine, loo=True, **keywords) for engine in ("sparse", "dense")
    )
    assert abs(ours.loglik - exact.loglik) <= min(ours.loglik_error + exact.loglik_error, 1e-5)
    assert oracle.score_error(ours.score, exact.score, exact.fisher) < 1e-3
    assert oracle.information_error(ours.fisher, exact.fisher) < 0.05
    assert ours.loo == pytest.approx(exact.loo, rel=1e-4)
    maps = [fit.predict(data[:5]).to_frame().to_numpy() for fit in (ours, exact)]
    assert maps[0] == pytest.approx(maps[1], rel=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "Semilinear",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("TwoSpecies", "Block", "Heat", "Burgers", "Stokes", "MixedPoisson")
        ),
    ],
)
def test_any_plugin_with_pdes(name):
    dimension = {"Block": 3, "Burgers": 1}.get(name, 2)
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.uniform(0.1, 0.9, (25, dimension)), columns=list("xyz"[:dimension]))
    keywords = {"set": {"noise": 0.02}, "cell_size": 0.25}
    if name in ("Heat", "Burgers"):
        frame["t"] = generator.uniform(0, 0.35, len(frame))
        keywords["time"] = "t"
    model = f"{PLUGINS / 'pdes.py'}:{name}"
    agree(model, physmle.simulate(model, frame, **keywords).to_frame(), **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("tall", [10**9, 0], ids=["signs", "draws"])
def test_adr_with_a_noise_of_a_fifth_of_a_percent(tall, monkeypatch):
    monkeypatch.setattr(sparse, "_TALL", tall)
    keywords = {"set": {"sigma": 1, "length": 1, "noise": 0.002}, "cell_size": 0.3}
    data = physmle.simulate("adr", np.random.default_rng(0).uniform(-5, 5, (500, 2)), **keywords).to_frame()
    agree("adr", data, free="diffusivity, decay", **keywords)


@pytest.mark.parametrize(
    "nu", [pytest.param(0.3, marks=pytest.mark.slow), 0.5, pytest.param(0.9, marks=pytest.mark.slow)]
)
def test_a_rough_field_whose_poles_are_subtracted(nu, monkeypatch):
    monkeypatch.setattr(posterior_precision, "_LARGE", 0)
    keywords = {"set": {"sigma": 1, "length": 0.3, "noise": 0.1}, "fix": {"nu": nu}, "cell_size": 0.06}
    data = physmle.simulate("matern", np.random.default_rng(0).random((200, 2)), **keywords).to_frame()
    agree("matern", data, options={"anisotropy": True}, **keywords)


@pytest.mark.slow
def test_auto_leaves_a_sparse_system_that_rounding_spoils(monkeypatch):
    monkeypatch.setattr(choice, "_QUICK", 0)
    monkeypatch.setattr(SparseFactor, "estimate_error", lambda self: setattr(self, "logdet_error", 1.0))
    for function in (physmle.evaluate, physmle.fit):
        result = function("wind", DATA / "wind.csv", mesh=DATA / "wind.msh")
        assert result.converged and result.engine == "hodlr" and "rounding" in result.engine_reason


@pytest.mark.slow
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
        (
            in_ufl(
                (300,),
                3,
                2,
                components=1,
                unknowns_per_product=8000,
                factored_unknowns=4000,
                latent_unknowns=4000,
            ),
            "dense",
        ),
        (
            in_ufl(
                (100_000,),
                3,
                2,
                components=1,
                unknowns_per_product=300_000,
                factored_unknowns=150_000,
                latent_unknowns=150_000,
            ),
            "sparse",
        ),
        (
            in_ufl(
                (16_384,),
                2,
                2,
                unknowns_per_product=70_000,
                factored_unknowns=50_000,
                latent_unknowns=20_000,
                states=16_384,
            ),
            "sparse",
        ),
        (
            in_ufl(
                (10_000,),
                4,
                3,
                unknowns_per_product=370_000,
                factored_unknowns=7000,
                latent_unknowns=3000,
                states=180_000,
                steps=100,
            ),
            "hodlr",
        ),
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
    with pytest.raises(physmle.InputError, match="needs a model in UFL"):
        physmle.evaluate(Kernel, kernel_data(50), engine="sparse")


@pytest.mark.parametrize(
    ("nodes", "solid", "gigabytes", "expected"),
    [
        (30_000, True, 20, Solving()),
        (1_000_000, True, 20, Solving(is_iterative=True)),
        (1_000_000, False, 20, Solving()),
    ],
)
def test_multigrid_is_the_default_only_where_a_factor_would_not_fit(nodes, solid, gigabytes, expected):
    unknowns = {
        "unknowns_per_product": 4 * nodes,
        "factored_unknowns": 3 * nodes,
        "latent_unknowns": nodes,
        "states": nodes,
    }
    work = in_ufl((100,), 3, 2 + solid, mesh_dimension=2 + solid, **unknowns)
    assert choice.choose("auto", work, ALONE, max_memory=gigabytes * 1e9).solving == expected


def test_there_is_no_fallback_on_an_engine_that_would_not_fit():
    work = in_ufl(
        (10**6,),
        3,
        2,
        unknowns_per_product=1_660_000,
        factored_unknowns=1_230_000,
        latent_unknowns=430_000,
        states=400_000,
    )
    chosen = [choice.choose("auto", work, ALONE, max_memory=limit) for limit in (20e9, 1e12)]
    assert [(each.engine, each.fallback) for each in chosen] == [("sparse", None), ("sparse", "hodlr")]
