"""Smoothness, anisotropy, nonstationarity, sums, barriers and the sphere, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem

import physmle
from physmle._covariance.verification import verify
from physmle._fem.process import FiniteElementProcess
from physmle._fem.tracing import tracing
from physmle._mesh import building, sphere
from physmle._model.base import configuration, declared
from physmle._observations.sites import Sites
from physmle_models.matern import Matern
from support import unit_box, write_mesh


def correlation(distance, nu):
    distance = np.maximum(distance, 1e-12)
    return 2 ** (1 - nu) / scipy.special.gamma(nu) * distance**nu * scipy.special.kv(nu, distance)


def model_of(**arguments):
    """A field with these arguments; a function among them is called with the mesh."""

    class Field(physmle.Model):
        def outputs(self, mesh):
            given = {name: each(mesh) if callable(each) else each for name, each in arguments.items()}
            return {"value": physmle.matern_field(mesh, **{"length": 1.0} | given)}

    return Field()


def process_of(model, mesh, points, *more):
    sites = Sites(points, np.full(len(points), "value"), None, np.arange(len(points)))
    return FiniteElementProcess(tracing.trace(model, mesh, *more), sites)


def covariance(model, mesh, points, *more):
    return process_of(model, mesh, points, *more).at({"noise": 0}).apply(np.eye(len(points)))


def round_about(points, cells, margin=12):
    low, high = points.min(axis=0) - 2, points.max(axis=0) + 2
    return building.graded(building.box(low, high, 1 / cells).points, points[0], 1 / cells, margin)


def assert_converges(model, meshes, points, exact, nu, refinement=4):
    """Between two meshes the error falls nearly as h^min(2 nu, 2), down to the rational error."""
    coarse, fine = (np.abs(covariance(model, each, points)[: len(exact)] - exact).max() for each in meshes)
    floor = tracing.trace(model, meshes[1]).rational_error({"noise": 0})
    assert floor < 0.01 and fine < 0.8 * coarse
    assert fine < coarse / refinement ** (0.7 * min(2 * nu, 2)) + floor, (coarse, fine, floor)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "nu"), [(2, 0.5), (2, 1.25), (2, 1.5), (2, 2), (1, 0.25), (1, 0.5), (1, 3), (3, 1.25)]
)
def test_each_smoothness_converges_to_its_closed_form(dimension, nu):
    distances, (cells, margin) = np.array([0.0, 1, 2]), ((1, 3), 5) if dimension == 3 else ((2, 8), 12)
    points = distances[:, None] * np.eye(dimension)[0]
    meshes = [round_about(points, count, margin) for count in cells]
    assert_converges(
        model_of(nu=nu), meshes, points, correlation(distances, nu)[None], nu, cells[1] / cells[0]
    )


@pytest.mark.parametrize("nu", [1.0, 1.5])
def test_anisotropy_converges_to_the_stretched_closed_form(nu):
    points, turn = np.array([[0.0, 0], [1, -1], [1, 1], [2, 0], [0, 1]]), np.radians(-30)
    along, across = points @ [np.cos(turn), np.sin(turn)], points @ [-np.sin(turn), np.cos(turn)]
    exact = correlation(np.hypot(along / 3**0.5, across * 3**0.5), nu)[None]
    meshes = [round_about(points, count) for count in (3, 12)]
    assert_converges(model_of(nu=nu, ratio=3, angle=-30), meshes, points, exact, nu)


@pytest.mark.parametrize("nu", [1.0, 1.5])
def test_the_sphere_converges_to_its_harmonic_series(nu):
    directions, length = np.random.default_rng(0).standard_normal((12, 3)), 0.4
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    degrees = np.arange(3000)
    weights = nu * length**2 * (2 * degrees + 1) / (1 + length**2 * degrees * (degrees + 1)) ** (nu + 1)
    exact = np.polynomial.legendre.legval(directions @ directions.T, weights)
    model, points = model_of(nu=nu, length=length * sphere.EARTH_RADIUS), directions * sphere.EARTH_RADIUS
    assert_converges(model, [sphere.globe(900), sphere.globe(225)], points, exact, nu)


def test_a_varying_length_is_a_stationary_field_in_a_stretched_coordinate():
    """On a line, l = exp(x / 3) makes the field stationary in s = ∫ dx / l."""
    points = np.array([[0.0], [0.5], [1.5], [-1.0]])
    model = model_of(
        length=lambda mesh: ufl.exp(ufl.SpatialCoordinate(mesh)[0] / 3),
        sigma=lambda mesh: 2 + ufl.SpatialCoordinate(mesh)[0],
    )
    stretched, sigma = -3 * np.exp(-points / 3), 2 + points
    exact = sigma * sigma.T * correlation(np.abs(stretched - stretched.T), 1.5)
    # Beyond x = 20 there is no stretched room left, so the image of that boundary is added.
    exact += sigma * sigma.T * correlation(np.abs(stretched + stretched.T + 6 * np.exp(-20 / 3)), 1.5)
    found = covariance(model, building.box(np.array([-6.0]), np.array([20.0]), 0.01), points)
    assert found == pytest.approx(exact, rel=1e-3)


def test_a_covariate_function_acts_as_the_formula_it_holds():
    def held(mesh):
        function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        function.interpolate(lambda x: x[0] - x[1])
        return ufl.exp(function) / 4

    def written(mesh):
        return ufl.exp(ufl.SpatialCoordinate(mesh)[0] - ufl.SpatialCoordinate(mesh)[1]) / 4

    points = np.random.default_rng(0).random((6, 2))
    first, second = (
        covariance(model_of(length=each, sigma=each), unit_box(2, 9), points) for each in (held, written)
    )
    assert first == pytest.approx(second, rel=1e-10) and np.ptp(np.diagonal(first)) > 0.01


def test_scales_add_their_covariances_each_on_its_own_mesh():
    distances = np.array([0.0, 1, 2, 6])
    points, model = distances[:, None] * [1, 0], model_of(scales=[(2, 8)])
    coarse = building.graded(building.box(np.full(2, -16.0), np.full(2, 16.0), 1).points, points[0], 1, 60)
    exact = correlation(distances, 1) + 4 * correlation(distances / 8, 1)
    assert covariance(model, round_about(points, 8), points, None, [coarse])[0] == pytest.approx(
        exact, rel=0.015
    )


def walled(low=0.0, high=1.0):
    """A box with land across its middle, two cells thick."""
    mesh = building.box(np.full(2, low), np.full(2, high), (high - low) / 12)
    across = np.abs(mesh.corners.mean(axis=1)[:, 0] - (low + high) / 2) < (high - low) / 12
    return replace(mesh, cell_tags=1 + across, cell_names={"sea": 1, "land": 2})


@pytest.mark.parametrize("nu", [1.0, 0.7])
def test_a_barrier_leaves_each_side_as_if_it_were_alone(nu):
    points = np.array([[0.1, 0.5], [0.4, 0.2], [0.6, 0.2]])
    found = covariance(model_of(nu=nu, barriers=["land"]), walled(), points)
    shore = building.box(np.zeros(2), np.array([5 / 12, 1]), 1 / 12)
    assert found[:2, :2] == pytest.approx(
        covariance(model_of(nu=nu), shore, points[:2]), rel=1e-9 if nu == 1 else 2e-3
    )
    assert not found[2, :2].any() and found[2, 2] > 1


@pytest.mark.parametrize(
    "arguments", [{"nu": 0.5}, {"nu": 2, "ratio": 2}, {"nu": 1.3, "barriers": [2], "scales": [(1, 0.6)]}]
)
def test_draws_have_the_covariance(arguments):
    signal = process_of(
        model_of(length=0.2, **arguments), walled(), np.random.default_rng(1).random((5, 2))
    ).at({"noise": 0})
    draws = signal.draw([np.random.default_rng(each) for each in range(3000)])
    white = np.linalg.solve(np.linalg.cholesky(signal.apply(np.eye(5))), draws)
    assert np.abs(white @ white.T / 3000 - np.eye(5)).max() < 4 * (2 / 3000) ** 0.5


SETTINGS = {
    "whole nu": {"set": {"nu": 2}},
    "largest nu": {"set": {"nu": 3}},
    "nu": {"set": {"nu": 0.6}},
    "anisotropy": {"options": {"anisotropy": True}, "set": {"angle": 20}},
    "scales": {"options": {"scales": 2}},
    "formulas": {"options": {"log_sigma": "a * x", "log_length": "b * y"}, "set": {"a": 0.1, "b": -0.1}},
    "barriers": {"options": {"barriers": "land"}, "mesh": "walled.msh"},
}


@pytest.mark.slow
@pytest.mark.parametrize("model", ["matern", "adr"])
@pytest.mark.parametrize("name", SETTINGS)
def test_check_passes_for_every_option(model, name):
    write_mesh("walled.msh", walled(-5, 5))
    found = physmle.check(model, **SETTINGS[name])
    assert [law for law in found if not law.passed] == []
    assert {f"dK/d{each}" for each in SETTINGS[name].get("set", ())} <= {
        law.name for law in found if law.order
    }


def test_the_laws_hold_with_a_design_length():
    model = Matern()._with_attributes(configuration(Matern(), {}, ["nu"]))
    process = process_of(
        model, unit_box(2, 12), np.random.default_rng(0).random((20, 2)), None, (), None, [0.4]
    )
    values = {"sigma": 1, "length": 0.3, "nu": 0.6, "noise": 1}
    assert all(law.passed for law in verify(process, values, declared(model, physmle.Parameter), 0))
    assert 0 < process._graph.rational_error(values) < 0.01


def test_the_laws_hold_on_the_sphere():
    class Global(physmle.Model):
        length, nu, tilt = physmle.Parameter(lower=0), physmle.Parameter(lower=0), physmle.Parameter()

        def outputs(self, mesh):
            length = self.length * ufl.exp(self.tilt * ufl.SpatialCoordinate(mesh)[2] / 6371)
            return {"value": physmle.matern_field(mesh, length=length, nu=self.nu)}

    points, values = (
        np.random.default_rng(0).standard_normal((20, 3)),
        {"length": 2000, "nu": 0.8, "tilt": 0.3},
    )
    process, parameters = (
        process_of(Global(), sphere.globe(1500), points),
        declared(Global(), physmle.Parameter),
    )
    assert all(law.passed for law in verify(process, values | {"noise": 1}, parameters, 0))
