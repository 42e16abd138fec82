import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import oracle
import physmle
from physmle._inference.optimise.parameter_space import Axis
from support import Kernel, kernel, kernel_data

POINTS, Y = kernel_data(150, seed=3)


def best(**held):
    names = [name for name in ("sigma", "length", "noise") if name not in held]

    def loss(logs):
        v = dict(zip(names, np.exp(logs), strict=True)) | held
        return -oracle.loglik(
            Y,
            0,
            kernel(POINTS, POINTS, v["sigma"], v["length"]) + v["noise"] ** 2 * np.eye(150),
            np.ones((150, 1)),
        )

    found = scipy.optimize.minimize(
        loss, np.full(len(names), -1.0), method="Nelder-Mead", options={"xatol": 1e-5}
    )
    return -found.fun, dict(zip(names, np.exp(found.x), strict=True))


@given(st.sampled_from([(0, np.inf), (-np.inf, 3), (-1, 1), (-np.inf, np.inf)]), st.floats(-8, 8))
def test_an_axis_inverts_and_differentiates(bounds, coordinate):
    axis = Axis("a", *bounds, 0.5)
    value = axis.value(coordinate)
    assert bounds[0] < value < bounds[1] and axis.coordinate(value) == pytest.approx(coordinate, abs=1e-8)
    assert axis.derivative(value) == pytest.approx(
        (axis.value(coordinate + 1e-4) - axis.value(coordinate - 1e-4)) / 2e-4, rel=1e-5
    )


@pytest.mark.parametrize(
    "start", [{}, {"sigma": 300, "length": 5, "noise": 1e-3}, {"sigma": 0.01, "noise": 40}, {"noise": 0}]
)
def test_the_maximum_is_found_from_any_start(start):
    loglik, values = best()
    fit = physmle.fit(Kernel, (POINTS, Y), set=start)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-3) and fit.warnings == []
    assert all(abs(each.value - values[name]) < 0.03 * each.stderr for name, each in fit.parameters.items())


def test_a_bound_that_binds_is_named_and_gets_no_interval():
    fit = physmle.fit(Kernel, (POINTS, Y), bounds={"noise": (0.5, None)})
    assert fit.converged and fit.loglik == pytest.approx(best(noise=0.5)[0], abs=0.02)
    assert fit.parameters["noise"].interval is None and "noise is at the lower edge" in fit.warnings[0]
    assert fit.parameters["sigma"].interval[0] > 0


def test_profile_intervals_end_where_the_deviance_says():
    fit = physmle.fit(Kernel, (POINTS, Y), profile="length")
    for end in fit.parameters["length"].profile_interval:
        assert 2 * (fit.loglik - best(length=end)[0]) == pytest.approx(3.841, abs=0.03)


def test_a_flat_direction_is_named():
    class Doubled(physmle.BlackBox):
        a, b, idle = physmle.Parameter(1.0, lower=0), physmle.Parameter(2.0, lower=0), physmle.Parameter(1.0)

        def covariance(self, points, block):
            return kernel(points, points, self.a * self.b, 0.2) @ block

    fit = physmle.fit(Doubled, (POINTS, Y))
    assert fit.converged and fit.loglik == pytest.approx(best(length=0.2)[0], abs=1e-3)
    assert "flat along a, b, idle" in fit.warnings[-1] and fit.parameters["a"].interval is None
    assert fit.parameters["noise"].interval is not None


def test_a_fit_with_nothing_free_is_an_evaluation():
    held = {"sigma": 1, "length": 0.2, "noise": 0.3}
    fit = physmle.fit(Kernel, (POINTS, Y), fix=held)
    assert fit.converged and fit.loglik == physmle.evaluate(Kernel, (POINTS, Y), set=held).loglik


def test_running_out_of_steps_is_reported():
    fit = physmle.fit(Kernel, (POINTS, Y), set={"sigma": 50}, max_steps=1)
    assert not fit.converged and "did not converge" in fit.warnings[0]


@pytest.mark.slow
def test_metres_and_kilometres_give_the_same_fit():
    points = np.random.default_rng(0).uniform(0, 10, (120, 2))
    data = physmle.simulate(
        "wind", points, set={"length": 2, "sigma_phi": 3, "sigma_chi": 1, "noise": 0.3}
    ).to_frame()
    km, m = (
        physmle.fit("wind", data.assign(x=data.x * unit + shift, y=data.y * unit))
        for unit, shift in ((1, 0), (1000, 5e6))
    )
    assert km.converged and m.loglik == pytest.approx(km.loglik, abs=1e-3)
    for name, unit in {"rho": 1, "sigma_phi": 1000, "length": 1000, "noise": 1}.items():
        assert (
            abs(m.parameters[name].value / unit - km.parameters[name].value)
            < 0.02 * km.parameters[name].stderr
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "cell_size", "words"),
    [
        (POINTS @ [3, 1], 0.1, ["beyond the domain", "noise is at the lower edge"]),
        (np.random.default_rng(1).standard_normal(150), None, ["white noise"]),
        (kernel_data(150, seed=3, length=0.05)[1], 0.3, ["under the cell size"]),
    ],
    ids=["a plane", "pure noise", "a coarse mesh"],
)
def test_degenerate_fits_say_so(values, cell_size, words):
    fit = physmle.fit("matern", (POINTS, values), cell_size=cell_size)
    assert fit.converged and all(word.lower() in " ".join(fit.warnings).lower() for word in words)
    assert fit.parameters["length"].interval is None


def test_the_mesh_check_predicts_the_move():
    coarse = physmle.fit("matern", (POINTS, Y), cell_size=0.1, check_mesh=True)
    fine = physmle.fit("matern", (POINTS, Y), cell_size=0.05)
    for name, each in coarse.parameters.items():
        assert each.mesh_shift == pytest.approx(
            (fine.parameters[name].value - each.value) / each.stderr, abs=0.2
        )
    assert abs(coarse.parameters["noise"].mesh_shift) > 0.5 and "too coarse" in coarse.warnings[-1]
