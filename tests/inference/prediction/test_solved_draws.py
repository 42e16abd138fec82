"""Draws of a nonlinear model, against importance sampling with exact solutions."""

import re

import numpy as np
import pandas as pd
import pytest

import physmle

# isort: split
import ufl
from dolfinx import fem

CELLS = 10
NODES = pd.DataFrame({"x": np.linspace(0, 1, CELLS + 1)})
WELLS = pd.DataFrame({"x": [0.3, 0.5, 0.8], "head": [0.45, 0.4, 0.3]})
SIGMA = 1.5
LENGTH = 0.15


class Column(physmle.Model):
    """Flow through a column of soil, whose cells conduct in series."""

    observed = ("head",)
    domain = ((0,), (1,))
    conductivity = staticmethod(ufl.exp)

    def outputs(self, mesh):
        z = physmle.matern_field(mesh, sigma=SIGMA, length=LENGTH)
        h, v = fem.Function(z.function_space), ufl.TestFunction(z.function_space)
        flux = -self.conductivity(z) * h.dx(0)
        midpoint = ufl.dx(degree=1)
        sides = [physmle.dirichlet(z.function_space, *side) for side in ((1.0, "left"), (0.0, "right"))]
        physmle.solve(-flux * v.dx(0) * midpoint, h, sides)
        return {"head": h, "z": z, "flow": flux * midpoint, "stored": h * ufl.dx}


def exact(z):
    """The heads at the nodes and the flow, for fields in the columns of z."""
    resistances = np.cumsum(np.exp(-(z[1:] + z[:-1]) / 2) / CELLS, axis=0)
    return np.vstack([np.ones(z.shape[1]), 1 - resistances / resistances[-1]]), 1 / resistances[-1]


def evaluated(noise, model=Column, **keywords):
    return physmle.evaluate(model, WELLS, fix={"noise": noise}, cell_size=1 / CELLS, order=0, **keywords)


@pytest.mark.parametrize("noise", [1e-3, pytest.param(0.0, marks=pytest.mark.slow)])
def test_each_draw_solves_the_pde_and_meets_the_data(noise):
    fit = evaluated(noise)
    maps = fit.predict(NODES, outputs="head, z", draws=4).to_frame()
    heads, flow = exact(maps.filter(like="z_draw").to_numpy())
    assert np.allclose(maps.filter(like="head_draw"), heads, atol=1e-10)
    assert np.abs(heads[[3, 5, 8]] - WELLS[["head"]].to_numpy()).max() < 4 * noise + 1e-4
    flows = fit.predict(outputs="flow", draws=4, samples=4).to_frame()
    assert np.allclose(flows.filter(like="_draw").iloc[0], flow)


@pytest.mark.slow
@pytest.mark.parametrize("linearise", ["prior", "mode"])
def test_the_posterior_of_a_flow_is_that_of_importance_sampling(linearise):
    lags = np.abs(np.subtract.outer(*[NODES["x"].to_numpy()] * 2)) / LENGTH
    root = SIGMA * np.linalg.cholesky((1 + lags) * np.exp(-lags))
    heads, flow = exact(root @ np.random.default_rng(0).standard_normal((CELLS + 1, 400_000)))
    weights = np.exp(-(((heads[[3, 5, 8]] - WELLS[["head"]].to_numpy()) / 0.03) ** 2).sum(axis=0) / 2)

    result = evaluated(0.03, linearise=linearise).predict(outputs="flow, stored", draws=200, quantiles=0.5)
    draws = result.to_frame().iloc[0]
    assert any("standard error of 7.1%" in text for text in result.warnings)
    for drawn, truth in [
        (np.log(draws.filter(like="flow_draw")), np.log(flow)),
        (draws.filter(like="stored_draw"), np.trapezoid(heads, NODES["x"], axis=0)),
    ]:
        mean = np.average(truth, weights=weights)
        sd = np.sqrt(np.average((truth - mean) ** 2, weights=weights))
        # These are four standard errors of 200 draws.
        assert abs(drawn.mean() - mean) < 0.28 * sd and drawn.std() == pytest.approx(sd, rel=0.2)
    assert result["flow_mean"][0] == pytest.approx(draws.filter(like="flow_draw").mean())


@pytest.mark.slow
def test_draws_that_cannot_be_solved_are_replaced_and_reported():
    class Brittle(Column):
        conductivity = staticmethod(lambda z: ufl.sqrt(z + 2))

    result = evaluated(0.3, Brittle).predict(outputs="flow", samples=30, draws=30)
    assert (result.to_frame() > 0).all(axis=None)
    (counts,) = [
        found for text in result.warnings if (found := re.search(r"solved for (\d+) of (\d+)", text))
    ]
    assert int(counts[1]) > 0 and int(counts[2]) == 30 + int(counts[1])


@pytest.mark.slow
def test_draws_that_cannot_meet_the_data_are_reported():
    uphill = WELLS.assign(head=[0.3, 0.6, 0.2])
    fit = physmle.evaluate(Column, uphill, fix={"noise": 0.005}, cell_size=1 / CELLS, order=0)
    warnings = fit.predict(outputs="flow", samples=4).warnings
    assert any("4 of 4 conditional draws obey the model but miss the data" in text for text in warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "is_heavy"), [(0.3, False), (6.0, True)])
def test_a_mean_that_rests_on_a_few_draws_is_warned_of(factor, is_heavy):
    class Lognormal(physmle.Model):
        observed = ("head",)
        domain = ((0,), (1,))

        def outputs(self, mesh):
            z = physmle.matern_field(mesh, length=LENGTH)
            return {"head": z, "mass": ufl.exp(factor * z) * ufl.dx}

    warnings = evaluated(1.0, Lognormal).predict(outputs="mass", samples=500).warnings
    assert any("mass: a few extreme draws" in text for text in warnings) == is_heavy


@pytest.mark.slow
def test_a_model_that_is_linear_in_its_fields_needs_no_solved_draws():
    class Carried(physmle.Model):
        observed = ("head",)
        domain = ((0,), (1,))

        def outputs(self, mesh):
            z = physmle.matern_field(mesh, length=LENGTH)
            wind, c, v = *(fem.Function(z.function_space) for _ in "ab"), ufl.TestFunction(z.function_space)
            physmle.solve((wind + wind**3 - 2) * v * ufl.dx, wind)
            physmle.solve((c.dx(0) * v.dx(0) + (wind * c.dx(0) + c - z) * v) * ufl.dx, c)
            return {"head": c, "carried": wind * c * ufl.dx}

    assert evaluated(0.1, Carried).predict(outputs="carried").sd_error == 0
