"""Fields in time, experiments, inputs and further conditions, each against dense algebra."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem

import physics_cases
import physmle
from physics_cases import CASES, keywords_of, measured_moments, model_of
from physmle._covariance import state_space
from physmle._fem.pde.equation import Equation
from physmle._inference.prediction import posterior
from physmle._workflow.reviving import fitted_posterior, problem_of
from support import run


@pytest.fixture(autouse=True)
def _files(_in_scratch_folder):
    physics_cases.write_files()


def cases_on_all_engines():
    """Pairs each case with each of its engines. Every second case has a quick pair, by each in turn."""
    for number, (name, case) in enumerate(CASES.items()):
        quick_engine = None if number % 2 else case.engines[number // 2 % len(case.engines)]
        for engine in case.engines:
            yield pytest.param(name, engine, marks=() if engine == quick_engine else pytest.mark.slow)


@pytest.mark.parametrize(("name", "engine"), list(cases_on_all_engines()))
def test_an_engine_agrees_with_dense_algebra(name, engine):
    physics_cases.compare(name, engine)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "names"),
    [(2, "ar1 stationary experiments insulated weathered bdf2 experiments_in_time"), (3, "steady_pde ring")],
)
def test_ranks_agree_with_dense_algebra(ranks, names):
    done = run(ranks, physics_cases.__file__, *names.split())
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name not in ("long_record", "between_steps")])
def test_check_passes(name):
    case = CASES[name]
    tests = physmle.check(model_of(case), options=case.options, cell_size=0.25)
    assert [test.name for test in tests if not test.passed] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["ar1", "two_paces", "stationary", "bdf2", "experiments", "ring", "weathered"]
)
def test_simulated_values_have_the_model_s_covariance(name):
    case = CASES[name]
    keywords = keywords_of(case)
    keywords["set"] |= {"noise": 0.02}
    table = case.table.drop(columns="value")
    repeated = pd.concat([table.assign(run=number) for number in range(40)])
    drawn = physmle.simulate(model_of(case), repeated, replicate="run", **keywords)["value"].reshape(40, -1)
    mean, covariance = measured_moments(case, table, keywords["set"])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


def test_experiments_share_one_factor(monkeypatch):
    factors = []
    factor = Equation._factor
    monkeypatch.setattr(
        Equation, "_factor", lambda *given, **more: factors.append(1) or factor(*given, **more)
    )
    case = CASES["experiments"]
    physmle.evaluate(model_of(case), case.table, **keywords_of(case))
    assert len(factors) == 1


def test_a_long_record_settles_and_auto_filters_it():
    table = physics_cases.rows(np.arange(3000), 4)
    fit = physmle.evaluate(
        "matern", table, time="time", options={"in_time": "ar1"}, mesh="square.msh", order=0
    )
    factor = fitted_posterior(fit, problem_of(fit._state)).with_evaluation(
        lambda fitted: fitted.groups[0].factor
    )
    updates = factor._filter.updates
    assert fit.engine == "kalman" and len(updates) == 3000 and len(set(updates)) < 200


@pytest.mark.slow
def test_a_large_state_and_a_map_in_batches(monkeypatch):
    monkeypatch.setattr(state_space, "_SMALL_STATE", 0)
    monkeypatch.setattr(posterior, "_PLACES_AT_ONCE", 1)
    physics_cases.compare("stationary_ar1", "kalman")
    case = CASES["ar1"]
    fit = physmle.evaluate(model_of(case), case.table, **keywords_of(case))
    maps = [fit.predict(grid=5, at={"time": 0.7}, engine=engine).to_frame() for engine in ("kalman", "dense")]
    assert maps[0].to_numpy() == pytest.approx(maps[1].to_numpy(), abs=1e-8)


def test_the_kalman_engine_draws_from_the_posterior():
    case = CASES["stationary"]
    fit = physmle.evaluate(model_of(case), case.table, engine="kalman", **keywords_of(case))
    found = fit.predict(physics_cases.new_rows(case), draws=400).to_frame()
    scores = (found.filter(like="draw").to_numpy() - found[["value_mean"]].to_numpy()) / found[
        ["value_sd"]
    ].to_numpy()
    assert abs(scores.mean()) < 0.1 and scores.std() == pytest.approx(1, abs=0.05)


class Stokes(physmle.Model):
    """With a force that is the gradient of x², the fluid rests and the pressure is x² - 1/3."""

    domain = ((0, 0), (1, 1))
    observed = ("pressure",)

    def outputs(self, mesh):
        cell = mesh.basix_cell()
        parts = [basix.ufl.element("P", cell, 3, shape=(2,)), basix.ufl.element("P", cell, 2)]
        W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        state = fem.Function(W)
        (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
        force = 2 * ufl.SpatialCoordinate(mesh)[0] + physmle.matern_field(mesh, sigma=1e-9, length=0.3)
        F = (
            ufl.inner(ufl.grad(u), ufl.grad(v))
            + ufl.dot(ufl.grad(u) * u, v)
            - p * ufl.div(v)
            - q * ufl.div(u)
        )
        bcs = [physmle.dirichlet(W.sub(0), 0.0), physmle.zero_mean(W.sub(1))]
        physmle.solve((F - force * v[0]) * ufl.dx, state, bcs)
        return {"pressure": p}


def test_a_pressure_gets_a_mean_of_zero():
    table = physics_cases.rows()[["x", "y"]]
    drawn = physmle.simulate(Stokes, table, set={"noise": 0}, cell_size=0.25)
    assert drawn["pressure"] == pytest.approx(table["x"] ** 2 - 1 / 3, abs=1e-7)
    assert all(test.passed for test in physmle.check(Stokes, cell_size=0.25))


class Written(physmle.Model):
    """`statement` is given the mesh, its space, a field, and three Functions with a test function."""

    domain = ((0, 0), (1, 1))
    place = physmle.Parameter(0.5)
    statement = None

    def outputs(self, mesh):
        z = physmle.matern_field(mesh, length=0.3)
        V = z.function_space
        names = {"mesh": mesh, "V": V, "z": z, "w": ufl.TestFunction(V), "place": self.place}
        names |= {name: fem.Function(V) for name in ("u", "before", "older")}
        given = SimpleNamespace(**names)
        given.step = (given.u - given.before - z) * given.w * ufl.dx
        given.screened = (ufl.dot(ufl.grad(given.u), ufl.grad(given.w)) + (given.u - z) * given.w) * ufl.dx
        return {"value": type(self).statement(given)}


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_point_source_gives_the_value_of_the_test_function(degree):
    def statement(given):
        V = fem.functionspace(given.mesh, ("Lagrange", degree))
        x, y = ufl.SpatialCoordinate(given.mesh)
        form = fem.form(physmle.point_source(V, (0.31, 0.77)) * (1 + x - 2 * y) ** degree * ufl.dx)
        return fem.assemble_scalar(form) + 1e-12 * given.z

    model = type("Model", (Written,), {"statement": statement})
    drawn = physmle.simulate(model, np.eye(2), set={"noise": 0}, cell_size=0.2)
    assert drawn["value"] == pytest.approx((1 + 0.31 - 2 * 0.77) ** degree, abs=1e-9)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda g: physmle.evolve(g.step, g.u, [g.before, g.older], dt=1), "needs 1 residual"),
        (lambda g: physmle.evolve(g.step, g.u, g.before), "give `dt`"),
        (lambda g: physmle.evolve(g.step, g.u, g.before, times=[0, 2, 1]), "each later than"),
        (lambda g: physmle.evolve(g.step, g.u, g.before, dt=1, initial="steady"), '"stationary", not'),
        (
            lambda g: physmle.evolve(
                g.step - 0.5 * g.before * g.w * ufl.dx, g.u, g.before, dt=1, initial="stationary"
            ),
            "no stationary state",
        ),
        (lambda g: physmle.time_step(g.mesh) * g.z, "time_step needs"),
        (
            lambda g: physmle.solve(g.screened, g.u, [physmle.zero_mean(g.V)]),
            "does not leave that constant open",
        ),
        (lambda g: physmle.solve(g.screened, g.u, [physmle.periodic(g.V, "z")]), "no axis 'z'"),
        (
            lambda g: physmle.solve(
                g.screened, g.u, [physmle.periodic(g.V), physmle.dirichlet(g.V, 0, "left")]
            ),
            "not on the opposite",
        ),
        (
            lambda g: physmle.solve(g.screened - physmle.point_source(g.V, (2, 0)) * g.w * ufl.dx, g.u),
            r"\(2, 0\) lies outside",
        ),
        (lambda g: physmle.point_source(g.V, (g.place, 0.5)), "a number or a Column"),
        (lambda g: physmle.matern_field(g.mesh, length=1, in_time="ar1"), "needs a timescale"),
        (
            lambda g: physmle.matern_field(g.mesh, length=1, mean=physmle.time(g.mesh)),
            "cannot depend on the time",
        ),
    ],
)
def test_a_wrong_statement_is_refused(statement, message):
    model = type("Model", (Written,), {"statement": statement})
    with pytest.raises(physmle.PhysmleError, match=message):
        physmle.evaluate(model, physics_cases.rows([1, 2]), time="time", cell_size=0.25)


def test_a_missing_column_or_time_is_named():
    case = CASES["experiments"]
    with pytest.raises(
        physmle.InputError, match="the model reads well_x, level from the data, and there is no"
    ):
        physmle.evaluate(model_of(case), case.table.drop(columns="level"))
    fit = physmle.evaluate(
        model_of(case), case.table.rename(columns={"level": "h"}), options={"level": "h"}, cell_size=0.25
    )
    with pytest.raises(physmle.InputError, match="has no well_x, which the fit depends on"):
        fit.predict(grid=3)
    assert fit.predict(grid=3, at={"well_x": 0.2, "h": 5})["value_mean"][0] == pytest.approx(5)
    with pytest.raises(physmle.InputError, match="name the data's time column"):
        physmle.evaluate("matern", case.table, values="value", options={"in_time": "ar1"})
