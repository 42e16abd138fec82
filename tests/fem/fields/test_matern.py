import numpy as np
import pytest
import scipy.special

import physmle
from physmle._fem.process import FiniteElementProcess
from physmle._fem.tracing import tracing
from physmle._mesh import building
from physmle._observations.sites import Sites
from physmle_models.matern import Matern

CLOSED_FORMS = {
    1: lambda r: (1 + r) * np.exp(-r),
    2: lambda r: r * scipy.special.k1(r),
    3: lambda r: np.exp(-r),
}


@pytest.mark.parametrize(
    ("dimension", "cells", "last", "gain"),
    [
        (1, (4, 8, 16), 1e-3, 3.5),
        (2, (4, 8, 16), 5e-3, 2.5),
        pytest.param(3, (2, 4, 8), 0.06, 1.5, marks=pytest.mark.slow),
    ],
)
def test_the_covariance_converges_to_the_closed_form(dimension, cells, last, gain):
    distances, errors = np.array([1e-12, 1, 2]), []
    points = distances[:, None] * np.eye(dimension)[0]
    for count in cells:
        mesh = (
            building.graded(
                building.box(points[0] - 1, points[2] + 1, 1 / count).points, points[1], 1 / count, 6
            )
            if dimension != 2
            else building.box(np.full(2, -5.0), np.array([7.0, 5.0]), 1 / count)
        )
        process = FiniteElementProcess(
            tracing.trace(Matern(), mesh), Sites(points, np.full(3, "value"), None, np.arange(3))
        )
        covariance = process.at({"sigma": 2, "length": 1, "noise": 0}).apply(np.eye(3, 1))[:, 0]
        errors.append(np.abs(covariance / 4 - CLOSED_FORMS[dimension](distances)).max())
    assert errors[-1] < last and errors[0] > gain * errors[1] > gain**2 * errors[2]


def test_sites_beside_nodes_keep_their_weights():
    """Sites within rounding of a node, as those of a grid are, once had their weights mixed up."""
    points = building.box(np.zeros(2), np.ones(2), 1 / 21).points
    y, keywords = (
        np.sin(9 * points).sum(axis=1),
        {"set": {"sigma": 1, "length": 0.3, "noise": 0.1}, "order": 0, "cell_size": 1 / 21},
    )
    jitter = 1e-9 * np.random.default_rng(0).standard_normal(points.shape)
    on, beside = (
        physmle.evaluate("matern", (each, y), **keywords).loglik for each in (points, points + jitter)
    )
    assert on == pytest.approx(beside, abs=1e-3)
