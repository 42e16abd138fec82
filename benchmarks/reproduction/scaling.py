"""The paper's scaling figures: the time of each operation at a fixed rank, against dense algebra."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import physmle
from harness import header, row
from physmle._api.context import public_call
from physmle._engines.hodlr.tree_order import OrderedCovariance
from physmle._hodlr import algebra
from physmle._hodlr.factor import SymmetricFactor
from physmle._hodlr.fixed_rank import FixedRankPeeling
from physmle._hodlr.tree import Tree
from physmle._numerics.arrays import Array
from physmle._runtime.team import ALONE
from physmle._workflow.preparing import prepare
from physmle._workflow.settings import checked_settings
from reproduction.data import exact_case
from reproduction.ledger import Ledger

STEPS = ("products with K", "the rest of the build", "factor", "tr(K⁻¹ K_j)", "tr(K⁻¹ K_j K⁻¹ K_k)")
_MOST_DENSE = 2**13


def study(ledger: Ledger) -> None:
    sizes = 2 ** np.arange(*((9, 11) if ledger.is_quick else (10, 17)))
    ranks = (32,) if ledger.is_quick else (32, 64, 128)
    curves = {f"rank {k}": {n: ledger.cell(hodlr_costs, n, k) for n in sizes.tolist()} for k in ranks}
    curves["dense"] = {n: ledger.cell(dense_costs, n) for n in sizes[sizes <= _MOST_DENSE].tolist()}
    curves = {name: {n: costs for n, costs in curve.items() if costs} for name, curve in curves.items()}
    ledger.save(_figure(curves, sizes, f"rank {ranks[-1]}"), "scaling")
    low = int(sizes[0 if ledger.is_quick else 2])
    high = int(sizes[-1])
    print(f"\nSeconds at n = {high:,}, and in brackets their growth from {low:,}.")
    header("", "products", *STEPS)
    for name, curve in curves.items():
        if low in curve and high in curve:
            pairs = zip(curve[low][1:], curve[high][1:], strict=True)
            row(name, curve[high][0], *(f"{b:.3g} ({b / a:.0f})" if a else "" for a, b in pairs))
    print(f"\nn log² n grows {_law(high) / _law(low):.0f} times, counting levels above leaves of 256.")


def _figure(curves: dict[str, dict[int, list[float]]], sizes: Array, guided: str) -> Figure:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    for index, (axes, title) in enumerate(zip(figure.subplots(2, 3).flat, ("products", *STEPS), strict=True)):
        for name, curve in curves.items():
            own = {n: costs[index] for n, costs in curve.items() if costs[index]}
            axes.loglog(list(own), list(own.values()), "o-", label=name, markersize=3)
        if index:
            guide = _law(sizes) / _law(sizes[-1]) * list(curves[guided].values())[-1][index]
            axes.loglog(sizes, guide, "k:", label="n log² n")
        axes.set(title=title, xlabel="n", ylabel="seconds" if index else "vectors")
    figure.axes[-1].legend()
    return figure


def hodlr_costs(n: int, rank: int) -> list[float]:
    """The number of products that the build takes, and the seconds of each step."""
    widths = []
    spent = []

    def product(block: Array) -> Array:
        image, seconds = _timed(lambda: ordered.apply(block), 1)
        widths.append(block.shape[1])
        spent.append(seconds)
        return image

    with public_call(ALONE):
        ordered = _wind(n)
        peeling, build = _timed(lambda: FixedRankPeeling(product, ordered.tree, rank, 0, 0), 1)
        costs = [sum(widths), sum(spent), build - sum(spent)]
        (slope,) = map(algebra.as_terms, peeling.derivatives(lambda x: ordered.derivatives(x, ["length"]), 1))
        solver, factor = _timed(lambda: algebra.inverse(SymmetricFactor(peeling.matrix)))
        first = _timed(lambda: solver.trace_of_product(slope))[1]
        return [*costs, factor, first, _timed(lambda: algebra.pair_traces(solver, [slope]))[1]]


def dense_costs(n: int) -> list[float]:
    with public_call(ALONE):
        ordered = _wind(n)
        matrix, build = _timed(lambda: ordered.apply(np.eye(n)), 1)
        slope = ordered.derivatives(np.eye(n), ["length"])[0]
        lower, factor = _timed(lambda: scipy.linalg.cholesky(matrix, lower=True), 1)
        first = _timed(lambda: np.vdot(scipy.linalg.lapack.dpotri(lower, lower=True)[0].T, slope), 1)[1]
        second = _timed(lambda: np.linalg.norm(scipy.linalg.lapack.dsygst(slope, lower, lower=True)[0]), 1)[1]
        return [n, build, 0, factor, first, second]


def _wind(n: int) -> OrderedCovariance:
    """With a noise so large that any rank gives a definite matrix. The times do not depend on it."""
    case = exact_case("wind", n, 0)
    settings = checked_settings(
        case.keywords | {"set": case.truth, "fix": {"noise": 1000.0}, "engine": "sparse"}
    )
    start = prepare("wind", physmle.read(case.data), settings)
    problem = start.problem
    values = start.parameters.values
    (group,) = problem.observations.groups
    covariance = problem.likelihood.covariance(problem.process.at(values), values, group)
    return OrderedCovariance(covariance, Tree(problem.observations.sites.points, ALONE), 0)


def _timed(work: Callable[[], Any], repeats: int = 2) -> tuple[Any, float]:
    """The result, and the least processor time. Work that takes seconds is not repeated."""
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < 2:
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return result, min(seconds)


def _law(n: Any) -> Any:
    return n * np.log2(n / 256) ** 2
