"""`darcy` and `plume` against dense covariances that are assembled by hand."""

import numpy as np
import pandas as pd
import pytest

import oracle
import physmle
from physmle._mesh import building
from support import write_mesh


def with_rows_held(matrix, nodes):
    return np.where(nodes[:, None], np.eye(len(nodes)), matrix)


def agrees(model, frame, mesh, values, mean, covariance, **keywords):
    """Compares the likelihood of a draw, which depends on every entry of the mean and the covariance."""
    covariance = covariance + values["noise"] ** 2 * np.eye(len(mean))
    y = mean + np.linalg.cholesky(covariance) @ np.random.default_rng(1).standard_normal(len(mean))
    path = write_mesh("mesh.msh", mesh)
    result = physmle.evaluate(
        model, frame.assign(value=y), mesh=path, field_mesh=path, set=values, order=0, **keywords
    )
    return result.loglik == pytest.approx(oracle.loglik(y, mean, covariance), abs=1e-7)


def test_darcy():
    """At z = 0, S h = recharge, and a change dz of the log-conductivity adds ∫ dz ∇h · ∇w to the residual."""
    mesh = building.box(np.zeros(2), np.ones(2), 1 / 7)
    elements = oracle.P1(mesh.points, mesh.cells)
    values = {"sigma": 0.4, "length": 0.3, "noise": 0.002, "head_left": 2, "head_right": 0.5, "recharge": 3}
    x = mesh.points[:, 0]
    is_held = (x == 0) | (x == 1)
    operator = with_rows_held(elements.stiffness, is_held)
    head = np.linalg.solve(operator, np.where(is_held, 2 - 1.5 * x, 3 * elements.mass.sum(axis=1)))
    shares = [(mesh.cells == node).mean(axis=1) for node in range(len(x))]
    sensitivity = np.column_stack([elements.weighted_stiffness(share) @ head for share in shares])
    wells = pd.DataFrame(np.random.default_rng(0).uniform(0, 1, (25, 2)), columns=["x", "y"])
    observe = elements.at(wells.to_numpy())
    tangent = -observe @ np.linalg.solve(operator, sensitivity * ~is_held[:, None])
    covariance = 0.4**2 * tangent @ elements.matern(0.3) @ tangent.T
    assert agrees("darcy", wells, mesh, values, observe @ head, covariance)
    assert not agrees("darcy", wells, mesh, values, observe @ head, 1.01 * covariance)


def test_plume():
    """In a straight channel the flow is uniform, and a constant release needs no projection."""
    mesh = building.box(np.zeros(2), np.array([2.0, 1.0]), 1 / 5)
    mesh.facet_names.update(inlet=mesh.facet_names.pop("left"), outlet=mesh.facet_names.pop("right"))
    elements = oracle.P1(mesh.points, mesh.cells)
    values = {"sigma": 0.4, "length": 0.5, "noise": 0.01, "diffusivity": 0.07, "speed": 1.5}
    advection = elements.assemble(
        1.5 * elements.volumes[:, None, None] / 3 * elements.gradients[:, [0, 0, 0]]
    )
    transport = advection + 0.07 * elements.stiffness
    is_inlet = mesh.points[:, 0] == 0
    explicit = (elements.mass / 0.1 - transport / 2) * ~is_inlet[:, None]
    step = np.linalg.solve(with_rows_held(elements.mass / 0.1 + transport / 2, is_inlet), explicit)
    generator = np.random.default_rng(0)
    points = generator.uniform(0, 1, (24, 2)) * [2, 1]
    counts = generator.integers(0, 6, 24)
    rows = [
        row @ np.linalg.matrix_power(step, count)
        for row, count in zip(elements.at(points), counts, strict=True)
    ]
    tangent = 3 * np.array(rows)
    sensors = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "t": 0.1 * counts})
    covariance = 0.4**2 * tangent @ elements.matern(0.5) @ tangent.T
    assert agrees(
        "plume", sensors, mesh, values, tangent.sum(axis=1), covariance, time="t", options={"release": "3"}
    )
