"""A fit removes and states the error of its mesh. The reference is the exact Matérn covariance."""

import numpy as np
import pytest

import exact_matern
import physmle

TRUTH = {"sigma": 1.0, "length": 0.06, "noise": 0.1}


@pytest.fixture(scope="module")
def case():
    generator = np.random.default_rng(1)
    points = generator.random((1000, 2))
    values = exact_matern.cholesky(points, TRUTH, 1.0) @ generator.standard_normal(len(points))
    return (points, values), exact_matern.estimates(points, values, TRUTH, 1.0, tolerance=0.05)


@pytest.mark.slow
def test_the_default_fit_is_near_the_exact_one(case):
    data, exact = case
    fit = physmle.fit("matern", data)
    noise = fit.parameters["noise"]
    assert noise.on_mesh - exact["noise"] > noise.stderr and "extrapolated" in str(fit)
    for name, value in exact.items():
        estimate = fit.parameters[name]
        assert abs(estimate.value - value) < 0.5 * estimate.stderr and estimate.mesh_error < estimate.stderr


@pytest.mark.slow
def test_a_given_cell_size_is_kept_and_its_error_stated(case):
    data, exact = case
    plain, fit = (
        physmle.fit("matern", data, cell_size=0.025, mesh_error=choice) for choice in ("off", "auto")
    )
    noise = fit.parameters["noise"]
    assert noise.value == plain.parameters["noise"].value and plain.parameters["noise"].mesh_error is None
    assert noise.mesh_error == pytest.approx(noise.value - exact["noise"], rel=0.5)
    assert noise.interval[0] < exact["noise"] < plain.parameters["noise"].interval[0]
    assert "the mesh's error may still shift" in fit.warnings[0]
