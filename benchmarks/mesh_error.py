"""How well default fits remove and state the error of their meshes. Each study prints one table."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import exact_matern
import physmle
from harness import START, header, paper_case, row
from physmle._numerics.arrays import Array

TRUTH = {"sigma": 1.0, "length": 0.04, "noise": 0.1}


def exact_data(layout: str, n: int, nu: float, seeds: range) -> tuple[Array, list[Array]]:
    """Sites on the unit square, and a draw from the exact covariance for each seed."""
    if layout == "grid":
        axis = np.linspace(0, 1, round(n**0.5))
        points = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
    else:
        points = np.random.default_rng(n).random((n, 2))
    root = exact_matern.cholesky(points, TRUTH, nu)
    return points, [root @ np.random.default_rng(seed).standard_normal(len(points)) for seed in seeds]


def both_fits(model: str, data: Any, **keywords: Any) -> tuple[physmle.Fit, physmle.Fit]:
    """Without the study of the mesh's error, and with it."""
    return physmle.fit(model, data, mesh_error="off", **keywords), physmle.fit(model, data, **keywords)


def report(title: str, cases: list[tuple[physmle.Fit, physmle.Fit, dict[str, float]]]) -> None:
    """One row, for pairs of fits and the estimates that they should have given."""
    before = []
    after = []
    stated = []
    held = []
    for plain, default, exact in cases:
        for name, value in exact.items():
            estimate = default.parameters[name]
            if estimate.interval and estimate.stderr and estimate.mesh_error is not None:
                before.append(abs(plain.parameters[name].value - value) / estimate.stderr)
                after.append(abs(estimate.value - value) / estimate.stderr)
                stated.append(estimate.mesh_error / estimate.stderr)
                held.append(estimate.interval[0] <= value <= estimate.interval[1])
    worst = int(np.argmax(after))
    cost = sum(case[1].seconds for case in cases) / sum(case[0].seconds for case in cases)
    row(title, len(cases), max(before), after[worst], stated[worst], f"{sum(held)} of {len(held)}", cost)


def table_header() -> None:
    header(
        "data",
        "seeds",
        "largest error with `off`",
        "by default",
        "its `mesh_error`",
        "intervals that hold the reference",
        "time, as a ratio to `off`",
    )


def matern(sizes: list[int], seeds: int) -> None:
    """Against the dense maximum-likelihood estimate, in standard errors."""
    table_header()
    for n in sizes:
        for layout, nu in (("scattered", 1.0), ("grid", 1.0), ("scattered", 0.5)):
            points, draws = exact_data(layout, n, nu, range(seeds))
            cases = []
            for values in draws:
                plain, default = both_fits("matern", (points, values), fix={} if nu == 1 else {"nu": nu})
                cases.append((plain, default, exact_matern.estimates(points, values, TRUTH, nu)))
            report(f"{len(points):,} {layout}, ν = {nu:g}", cases)


def physics(sizes: list[int], seeds: int) -> None:
    """The data and the reference come from a mesh whose cells are an eighth of the sites' spacing."""
    table_header()
    for n in sizes:
        for model in ("wind", "adr"):
            cases = []
            for seed in range(seeds):
                case = paper_case(model, n, seed=seed)
                spacing = case.keywords["cell_size"]
                options = {"step": spacing} if model == "wind" else {}
                common = {"fix": case.keywords["fix"], "options": options}
                data = physmle.simulate(
                    model, case.data[["x", "y"]], set=case.truth, cell_size=spacing / 8, seed=seed, **common
                ).to_frame()
                common |= {"mean": "none"}
                fine = physmle.fit(
                    model, data, set=case.truth, cell_size=spacing / 8, mesh_error="off", **common
                )
                reference = {name: fine.parameters[name].value for name in fine.free}
                cases.append((*both_fits(model, data, set=START[model], **common), reference))
            report(f"`{model}`, {n:,} values", cases)


def coverage(sizes: list[int], seeds: int) -> None:
    """How often the 95% intervals hold the true values. Under mpirun the ranks share the data sets."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    header("data", "sets", *TRUTH)
    for n in sizes:
        points, draws = exact_data("scattered", n, 1.0, range(seeds))
        held = dict.fromkeys(TRUTH, 0)
        for values in draws[world.rank :: world.size]:
            fit = physmle.fit("matern", (points, values), comm=MPI.COMM_SELF)
            for name, value in TRUTH.items():
                interval = fit.parameters[name].interval
                held[name] += interval is not None and interval[0] <= value <= interval[1]
        held = {name: world.allreduce(count) for name, count in held.items()}
        row(f"{n:,} scattered", seeds, *(f"{count / seeds:.1%}" for count in held.values()))


if __name__ == "__main__":
    studies: dict[str, Callable[[list[int], int], None]] = {
        "matern": matern,
        "physics": physics,
        "coverage": coverage,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2000])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    studies[arguments.study](arguments.sizes, arguments.seeds)
