"""Ordinary dolfinx idioms in a plugin give the right likelihood, or an error that names them."""

import math
from pathlib import Path

import basix.ufl
import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import physmle
from support import kernel_data

POINTS, VALUES = kernel_data(25)
DATA = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "value": VALUES, "t": 0.3})


def evaluate(body, data=DATA, observed=("value",), **keywords):
    """`body(k, f)` gives the outputs, from a parameter and a field."""

    class Plugin(physmle.Model):
        k = physmle.Parameter(0.05, lower=0)
        domain = ((0, 0), (1, 1))

        def outputs(self, mesh):
            made = body(self.k, physmle.matern_field(mesh, length=0.3))
            return made if isinstance(made, dict) else {"value": made}

    Plugin.observed = observed
    settings = {"cell_size": 0.2, "order": 0, "mean": "none", "time": "t", "fix": {"noise": 0.3}}
    return physmle.evaluate(Plugin, data, **settings | keywords)


def smoothed(k, source, V, bcs=()):
    u, v = fem.Function(V), ufl.TestFunction(V)
    return physmle.solve((k * dot(grad(u), grad(v)) + (u - source) * v) * dx, u, bcs)


def pair(k, f):
    W = fem.functionspace(f.function_space.mesh, basix.ufl.mixed_element([f.ufl_element()] * 2))
    w, v = fem.Function(W), ufl.TestFunction(W)
    return physmle.solve((k * inner(grad(w), grad(v)) + dot(w, v) - f * v[0] - w[0] * v[1]) * dx, w)


def interpolated(f, degree=1):
    twin = fem.Function(fem.functionspace(f.function_space.mesh, ("Lagrange", degree)))
    twin.interpolate(f)
    return twin


def twice_smoothed(k, f):
    return smoothed(k, smoothed(k, f, f.function_space), f.function_space)


@pytest.mark.slow
@pytest.mark.parametrize(
    "body",
    [
        lambda k, f: twice_smoothed(k, interpolated(f)).copy(),
        lambda k, f: pair(k, f.copy()).split()[1],
        lambda k, f: pair(k, f).sub(1).collapse(),
        lambda k, f: smoothed(
            k, smoothed(k, sum(f * n / 20100 for n in range(201)), f.function_space), f.function_space
        ),
    ],
    ids=["interpolate and copy", "split", "collapse", "long sum"],
)
def test_idioms_that_are_recorded(body):
    assert evaluate(body).loglik == pytest.approx(evaluate(twice_smoothed).loglik, rel=1e-10)


def two_steps_back(k, f):
    u, before, older = (fem.Function(f.function_space) for _ in range(3))
    physmle.evolve(
        (3 * u - 4 * before + older - f) * ufl.TestFunction(f.function_space) * dx, u, before, dt=0.1
    )
    older.x.array[:] = before.x.array
    return u


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda k, f: float(k.value) * f, "a parameter's"),
        (lambda k, f: f if k.value > 0.95 else 2 * f, "a parameter's"),
        (lambda k, f: math.exp(float(physmle.time(f.function_space.mesh))) * f, "the time"),
        (lambda k, f: f - fem.assemble_scalar(fem.form(f * dx)), "assemble_scalar"),
        (lambda k, f: f / (1 + f.x.array.max()), "a field or a state"),
        (lambda k, f: interpolated(f, degree=2), "interpolate"),
        (
            lambda k, f: smoothed(k, 0, f.function_space, [fem.dirichletbc(f.copy(), np.int32([0]))]),
            "a field",
        ),
        (two_steps_back, "previous step"),
    ],
)
def test_values_that_would_be_frozen(body, words):
    with pytest.raises(physmle.InputError, match=words):
        evaluate(body)


def test_a_tag_and_a_marker_both_hold():
    def held(*where):
        return lambda k, f: smoothed(k, f, f.function_space, [physmle.dirichlet(f.function_space, 0, *where)])

    assert evaluate(held(lambda x: x[1] > 0.999, "left")).loglik == evaluate(held("top", "left")).loglik


def test_nonlinear_hidden_outputs_have_the_posterior_s_moments():
    fit = evaluate(lambda k, f: {"value": f, "rate": ufl.exp(f), "size": ufl.sqrt(f**2)}, mean="constant")
    found = fit.predict(DATA, outputs="all", draws=4, samples=1000)
    assert "no part of rate" in " ".join(found.warnings)
    assert found["size_draw3"] == pytest.approx(np.abs(np.log(found["rate_draw3"])))

    found = evaluate(lambda k, f: {"value": f, "rate": ufl.exp(f)}).predict(DATA, outputs="all", draws=2)
    mean = np.exp(found["value_mean"] + found["value_sd"] ** 2 / 2)
    assert found["rate_draw2"] == pytest.approx(np.exp(found["value_draw2"]))
    assert found["rate_mean"] == pytest.approx(mean, rel=0.03)
    assert found["rate_sd"] == pytest.approx(mean * np.sqrt(np.expm1(found["value_sd"] ** 2)), rel=0.1)


def test_an_observed_vector_is_its_components():
    data = DATA.rename(columns={"value": "q_x"}).assign(q_y=VALUES[::-1])
    logliks = [evaluate(lambda k, f: {"q": grad(f)}, data, names).loglik for names in (["q"], ["q_x", "q_y"])]
    assert logliks[0] == logliks[1]


def stokes(k, f):
    mesh = f.function_space.mesh
    velocity = basix.ufl.element("P", mesh.basix_cell(), 2, shape=(2,))
    W = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, f.ufl_element()]))
    w = fem.Function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = (k * (inner(grad(u), grad(v)) - 20 * f * v[0]) - p * div(v) - q * div(u)) * dx
    return physmle.solve(F, w, [physmle.dirichlet(W.sub(0), (0, 0), "top", "bottom")])[0]


def seepage(k, f):
    u, v = fem.Function(f.function_space), ufl.TestFunction(f.function_space)
    F = k * ((1 + u**2) * dot(grad(u), grad(v)) - f * v) * dx
    return physmle.solve(
        F, u, [physmle.dirichlet(u.function_space, n, side) for n, side in enumerate(["left", "right"])]
    )


@pytest.mark.slow
@pytest.mark.parametrize("k", [1e-18, 1e21])
@pytest.mark.parametrize(
    ("body", "petsc"), [(stokes, ""), (seepage, ""), (seepage, "-pde_ksp_type gmres -pde_pc_type ilu")]
)
def test_units_do_not_matter_to_a_solver(body, petsc, k):
    assert evaluate(body, set={"k": k}, petsc=petsc).loglik == pytest.approx(
        evaluate(body, set={"k": 1}).loglik, rel=1e-8
    )


def test_a_plugin_whose_own_file_has_changed():
    def body(k, f):
        return float(Path("gain").read_text()) * f

    Path("gain").write_text("1")
    fit = evaluate(body)
    fit.save("fit.json")
    model = type(fit._state.model)
    assert not physmle.predict("fit.json", DATA, model=model).warnings
    Path("gain").write_text("2")
    assert "has changed" in physmle.predict("fit.json", DATA, model=model).warnings[0]
