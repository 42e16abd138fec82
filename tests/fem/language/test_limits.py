"""What the finite elements cannot represent is refused, and what they can is not."""

import basix.ufl
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from physmle._fem.tracing.tracing import try_out
from physmle._solvers.petsc.solver import petsc_options
from support import unit_box

# isort: split
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import div, dot, dx, grad

DATA = pd.DataFrame(np.random.default_rng(0).uniform(0.1, 0.9, (8, 3)), columns=["x", "y", "value"])


def model_of(body, **field):
    class Plugin(physmle.Model):
        domain = ((0, 0), (1, 1))

        def outputs(self, mesh):
            return {"value": body(physmle.matern_field(mesh, length=0.3, **field))}

    return Plugin()


def solved(residual, degree=1):
    """The state of a PDE, whose `residual(z, u, v)` is an integrand."""

    def body(z):
        V = fem.functionspace(z.function_space.mesh, ("Lagrange", degree))
        u, v = fem.Function(V), ufl.TestFunction(V)
        return physmle.solve(residual(z, u, v) * dx, u)

    return body


def screened(z, u, v):
    return dot(grad(u), grad(v)) + (u - z) * v


def trial(body, **field):
    return try_out(model_of(body, **field), unit_box(2, 2).sample(), None, is_trial=True)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 3), st.lists(st.integers(0, 1), min_size=1, max_size=3), st.booleans(), st.booleans())
def test_an_output_is_refused_just_if_it_has_more_derivatives_than_its_degree(
    degree, axes, is_mixed, is_form
):
    def body(z):
        if is_mixed:
            parts = [
                basix.ufl.element("P", "triangle", 3, shape=(2,)),
                basix.ufl.element("P", "triangle", degree),
            ]
            W = fem.functionspace(z.function_space.mesh, basix.ufl.mixed_element(parts))
            state, test = fem.Function(W), ufl.TestFunction(W)
            output = ufl.split(physmle.solve((dot(state, test) - z * test[2]) * dx, state))[1]
        else:
            output = solved(screened, degree)(z)
        output = 2 * output + 1
        for axis in axes:
            output = output.dx(axis)
        return output * dx if is_form else output

    if len(axes) > degree:
        with pytest.raises(physmle.InputError, match=f"'value' has a derivative of order {len(axes)}"):
            trial(body)
    else:
        assert list(trial(body).outputs) == ["value"]


@pytest.mark.parametrize(
    "residual",
    [
        lambda z, u, v: (-div(grad(u)) + u.dx(0) + u - z) * v,
        lambda z, u, v: div(grad(u)) * div(grad(v)) + (u - z) * v,
        lambda z, u, v: screened(z, u, v) - div(grad(z)) * v,
    ],
)
def test_a_term_of_a_pde_that_would_vanish_is_refused_by_check_and_by_fit(residual):
    for call in (physmle.check, lambda model: physmle.fit(model, DATA)):
        with pytest.raises(physmle.InputError, match="order 2.*Integrate that term by parts"):
            call(model_of(solved(residual)))


@pytest.mark.parametrize(
    "residual",
    [
        lambda z, u, v: screened(z, u, v) + 0.1 * (-div(grad(u)) + u.dx(0) - z) * v.dx(0),
        lambda z, u, v: screened(z, u, v) + div(ufl.as_vector([-z.dx(1), z.dx(0)]) * u) * v,
    ],
)
def test_a_stabilisation_and_a_solenoidal_flow_may_have_second_derivatives(residual):
    assert len(trial(solved(residual)).statements) == 1


@pytest.mark.parametrize(
    "body",
    [
        lambda z: z.dx(0),
        lambda z: physmle.difference(z, 1, 0.1),
        solved(lambda z, u, v: screened(z, u, v) + z.dx(1) * u.dx(0) * v),
    ],
)
def test_a_field_with_barriers_has_no_derivative(body):
    with pytest.raises(physmle.InputError, match="derivative of a field with barriers"):
        trial(body, barriers=[2])
    assert len(trial(lambda z: solved(screened)(z).dx(0), barriers=[2]).statements) == 1


def degenerate(conductivity, right):
    def body(z):
        h, v = fem.Function(z.function_space), ufl.TestFunction(z.function_space)
        held = [physmle.dirichlet(h.function_space, *side) for side in ((10.0, "left"), (right, "right"))]
        return physmle.solve(ufl.exp(z) * conductivity(h) * dot(grad(h), grad(v)) * dx, h, held)

    return model_of(body, sigma=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("conductivity", "solution"),
    [(lambda h: h, lambda x: np.sqrt(100 - 75 * x)), (lambda h: dot(grad(h), grad(h)), lambda x: 10 - 5 * x)],
)
def test_newton_leaves_a_singular_start_at_zero(conductivity, solution):
    heads = physmle.simulate(degenerate(conductivity, 5.0), DATA[["x", "y"]], set={"noise": 0}, cell_size=0.1)
    assert np.allclose(heads["value"], solution(DATA["x"]), rtol=3e-3)


@pytest.mark.slow
def test_a_start_that_stays_singular_is_named():
    with pytest.raises(physmle.NumericalError, match="Newton's method.*starts from the values") as caught:
        physmle.simulate(
            degenerate(lambda h: ufl.max_value(h - 20, 0), 5.0), DATA[["x", "y"]], cell_size=0.25
        )
    assert "boundary" not in str(caught.value)


def test_a_dictionary_of_petsc_options_is_read_as_petsc4py_reads_it():
    database = PETSc.Options()
    with petsc_options({"a_flag": None, "-a_switch": False, "a_shift": -1e-3, "a_path": "my file"}):
        assert database.getBool("a_flag") and not database.getBool("a_switch")
        assert (database.getReal("a_shift"), database.getString("a_path")) == (-1e-3, "my file")
    assert not database.hasName("a_flag")
