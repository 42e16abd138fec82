"""Whether intervals hold their level in small data, and what it costs to integrate over the parameters."""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from scipy.spatial.distance import cdist

import physmle
from harness import header, job, row
from physmle._api.context import public_call
from physmle._workflow.parameter_uncertainty import parameter_design
from physmle._workflow.reviving import problem_of

TRUTH = {"sigma": 1.0, "length": 0.2, "noise": 0.3}
COEFFICIENTS = {"constant": 2.0, "depth": 0.5}
NEW_POINTS = 50


def exact_survey(count: int, seed: int) -> pd.DataFrame:
    """Returns sites in the unit square, with an exact Matérn `signal` and its noisy `value`."""
    generator = np.random.default_rng([count, seed])
    table = pd.DataFrame(generator.random((count, 3)), columns=["x", "y", "depth"])
    lags = np.maximum(cdist(table[["x", "y"]], table[["x", "y"]]) / TRUTH["length"], 1e-12)
    root = np.linalg.cholesky(lags * scipy.special.k1(lags) + 1e-10 * np.eye(count))
    regression = COEFFICIENTS["constant"] + COEFFICIENTS["depth"] * table["depth"]
    signal = regression + TRUTH["sigma"] * root @ generator.standard_normal(count)
    return table.assign(signal=signal, value=signal + TRUTH["noise"] * generator.standard_normal(count))


def coverage(prediction: physmle.Prediction, name: str, truth: Any) -> float:
    """Returns the share of the true values within 1.96 standard deviations of their means."""
    return float(np.mean(np.abs(prediction[f"{name}_mean"] - truth) < 1.96 * prediction[f"{name}_sd"]))


def holds(interval: tuple[float, float] | None, truth: float) -> bool:
    return interval is not None and interval[0] <= truth <= interval[1]


def plain_wald(estimate: physmle.Estimate, is_logarithmic: bool) -> tuple[float, float] | None:
    """Returns the interval of ±1.96 standard errors, with no correction."""
    if estimate.stderr is None:
        return None
    reach = 1.96 * estimate.stderr
    if not is_logarithmic:
        return estimate.value - reach, estimate.value + reach
    factor = np.exp(min(reach / estimate.value, 50))
    return estimate.value / factor, estimate.value * factor


def matern(sets: int, sizes: list[int]) -> None:
    """Default fits. A parameter that gets no interval counts as missed."""
    truths = TRUTH | COEFFICIENTS
    header("sites", "intervals", *truths, "points")
    for count in sizes:
        plain = []
        corrected = []
        missing = []
        for seed in range(sets):
            table = exact_survey(count + NEW_POINTS, seed)
            new = table[count:]
            fit = physmle.fit("matern", table[:count], values="value", covariates="depth", progress=False)
            estimates = fit.parameters | fit.coefficients
            held, mixed = (
                coverage(fit.predict(new, parameter_uncertainty=is_on), "value", new["signal"])
                for is_on in (False, True)
            )
            walds = {name: plain_wald(estimates[name], name in TRUTH) for name in truths}
            plain.append([*(holds(walds[name], truth) for name, truth in truths.items()), held])
            corrected.append(
                [*(holds(estimates[name].interval, truth) for name, truth in truths.items()), mixed]
            )
            print(f"{count} sites: data set {seed + 1} of {sets}", file=sys.stderr, flush=True)
            missing.append([estimates[name].interval is None for name in truths])
        row(count, "uncorrected", *(f"{share:.1%}" for share in np.mean(plain, axis=0)))
        row(count, "physmle's", *(f"{share:.1%}" for share in np.mean(corrected, axis=0)))
        row(count, "none given", *(f"{share:.1%}" for share in np.mean(missing, axis=0)), "")


class Recharged(physmle.Model):
    """An aquifer between two rivers, with a random recharge and an unknown transmissivity."""

    transmissivity = physmle.Parameter(10.0, lower=0)
    observed: tuple[str, ...] = ("head",)
    domain = ((0, 0), (1, 1))

    def outputs(self, mesh: Any) -> dict[str, Any]:
        import ufl
        from dolfinx import fem

        recharge = physmle.matern_field(mesh, sigma=0.1, length=0.3, mean=10)
        space = recharge.function_space
        head = fem.Function(space)
        test = ufl.TestFunction(space)
        balance = (self.transmissivity * ufl.dot(ufl.grad(head), ufl.grad(test)) - recharge * test) * ufl.dx
        physmle.solve(
            balance, head, [physmle.dirichlet(space, 0, "left"), physmle.dirichlet(space, 1, "right")]
        )
        return {"head": head, "flux": -self.transmissivity * head.dx(0)}


def flux(sets: int, sizes: list[int]) -> None:
    """The flux at a point, whose true value comes from the solve that gave the heads at the wells."""
    truth = {"transmissivity": 20.0, "noise": 0.05}
    place = pd.DataFrame({"x": [0.52], "y": [0.47]})

    class WithFlux(Recharged):
        observed = ("head", "flux")

    header("wells", "transmissivity", "flux, parameters held", "flux, integrated over")
    for count in sizes:
        covered = []
        for seed in range(sets):
            generator = np.random.default_rng([count, seed])
            wells = pd.DataFrame(generator.uniform(0.1, 0.9, (count, 2)), columns=["x", "y"])
            sites = pd.concat([wells, place], ignore_index=True)
            exact = physmle.simulate(WithFlux, sites, set=truth | {"noise": 0}, cell_size=0.1, seed=seed)
            heads = exact["head"][:-1] + truth["noise"] * generator.standard_normal(count)
            fit = physmle.fit(
                Recharged, wells.assign(head=heads), cell_size=0.1, mesh_error="off", progress=False
            )
            fluxes = [
                fit.predict(place, outputs="flux", parameter_uncertainty=is_on) for is_on in (False, True)
            ]
            covered.append(
                [
                    holds(fit.parameters["transmissivity"].interval, truth["transmissivity"]),
                    *(coverage(prediction, "flux", exact["flux"][-1]) for prediction in fluxes),
                ]
            )
        row(count, *(f"{share:.0%}" for share in np.mean(covered, axis=0)))


def processor_seconds(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.process_time()
    result = work(*arguments, **keywords)
    return result, time.process_time() - began


def simulated_survey(count: int, family: str = "gaussian") -> pd.DataFrame:
    sites = pd.DataFrame(np.random.default_rng(count).random((count, 2)), columns=["x", "y"])
    truth = {"sigma": 1.0, "length": 0.1} | ({"noise": 0.3} if family == "gaussian" else {})
    return physmle.simulate("matern", sites, set=truth, family=family).to_frame()


def placed_values(fit: physmle.Fit) -> int:
    """Places the values of the parameters that a prediction integrates over, and returns their number."""
    with public_call(fit._team, None, ""):
        return len(parameter_design(fit, problem_of(fit._state)).values)


def cost(sets: int, sizes: list[int]) -> None:
    """Processor seconds of a fit, and of a 50 x 50 map with the parameters held and integrated over."""
    for family in ("gaussian", "poisson"):  # compiles the forms
        physmle.fit("matern", simulated_survey(40, family), family=family, mesh_error="off").predict(grid=5)
    header("family", "sites", "fit", "values", "placing them", "a map for each", "plain map", "its check")
    for family in ("gaussian", "poisson"):
        for count in sizes:
            data = simulated_survey(count, family)
            fit, fitting = processor_seconds(physmle.fit, "matern", data, family=family, mesh_error="off")
            values, placing = processor_seconds(placed_values, fit)
            mixed, held, unchecked, checked = (
                processor_seconds(fit.predict, grid=50, parameter_uncertainty=flag)[1]
                for flag in (True, False, False, None)
            )
            row(family, count, fitting, values, placing, mixed / values, held, max(checked - unchecked, 0.0))


def million_points(family: str, **keywords: Any) -> float:
    """Predicts at 250,000 places in each of four years, and returns the processor seconds that took."""
    years = pd.concat([simulated_survey(200 + year, family).assign(year=year) for year in range(4)])
    fit = physmle.fit("matern", years, values="value", replicate="year", family=family, mesh_error="off")
    x, y, year = np.meshgrid(np.linspace(0, 1, 500), np.linspace(0, 1, 500), range(4))
    cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "year": year.ravel()})
    return processor_seconds(fit.predict, cells, **keywords)[1]


def memory(sets: int, sizes: list[int]) -> None:
    """A map of a million values beside their totals by year, each in a job of its own."""
    header("family", "map, GB", "seconds", "totals, GB", "seconds")
    for family in ("gaussian", "poisson"):
        draws = {} if family == "gaussian" else {"samples": 200}  # more would take no more memory
        on_map = job(1, million_points, family)
        totals = job(1, million_points, family, total=4e-6, by="year", **draws)
        row(family, on_map.memory, on_map.result, totals.memory, totals.result)


if __name__ == "__main__":
    studies = {"matern": matern, "flux": flux, "cost": cost, "memory": memory}
    default_sizes = {"matern": [40, 150], "flux": [40], "cost": [150, 10_000], "memory": []}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--sizes", type=int, nargs="+")
    arguments = parser.parse_args()
    studies[arguments.study](arguments.sets, arguments.sizes or default_sizes[arguments.study])
