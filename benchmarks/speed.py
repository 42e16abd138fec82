"""The HODLR engine's speed and growth, each as a ratio to a baseline from the same run."""

import argparse
import time
from collections.abc import Callable
from typing import Any

from harness import chart, header, job, paper_case, row


def dense(n: int = 16384) -> None:
    """Value, score and information for wind, by each engine on the same two ranks."""
    case = paper_case("wind", n)
    runs = [case.evaluate(*how).result for how in (("dense", 2), ("hodlr", 2), ("hodlr", 1), ("auto", 2))]
    slow, ours, alone, auto = (run["seconds"] for run in runs)
    header("n", "`dense`, s", "`hodlr`, s", "ratio", "`hodlr` on one rank, s", "ratio", "`auto`, s")
    row(n, slow, ours, slow / ours, alone, alone / ours, f"{auto:.3g} ({runs[3]['engine']})")
    seconds = {"dense": slow, "hodlr": ours, "hodlr, one rank": alone, f"auto: {runs[3]['engine']}": auto}
    chart(
        f"dense{n}",
        f"seconds for wind at n = {n:,}",
        {name: (duration, None) for name, duration in seconds.items()},
    )


def timed_build(model: str, data: Any, **keywords: Any) -> tuple[float, float]:
    """The seconds of building, factoring and checking; and those within them spent on products with K."""
    import physmle
    from physmle._covariance.observed import Covariance
    from physmle._engines.hodlr import HodlrEngine

    spent = [0.0, 0.0]

    def timed(slot: int, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = function(*arguments)
            spent[slot] += (time.perf_counter() - began) * (not spent[0])
            return result

        return call

    for slot, (owner, name) in enumerate([(HodlrEngine, "factor"), (Covariance, "apply")]):
        setattr(owner, name, timed(slot, getattr(owner, name)))
    physmle.evaluate(model, data, engine="hodlr", order=0, **keywords)
    return spent[0], spent[1]


def build() -> None:
    """Building and factoring at n = 32,768 against the products with K alone, on one rank."""
    header("model", "build and factor, s", "products, s", "ratio")
    bars = {}
    for model in ("wind", "adr"):
        case = paper_case(model, 32768)
        whole, products = job(1, timed_build, model, case.data, set=case.truth, **case.keywords).result
        row(model, whole, products, whole / products)
        bars[model] = whole / products, 1.6
    chart("build", "building and factoring, in units of the products' time (limit in red)", bars)


def fit() -> None:
    """A whole fit from the paper's start at n = 16,384, against one full evaluation."""
    header("model", "fit, s", "steps", "evaluation, s", "ratio", "products in it", "its `loglik_error`")
    bars = {}
    for model in ("wind", "adr"):
        case = paper_case(model, 16384)
        one = case.evaluate("hodlr", 2).result
        whole = case.fit("hodlr", 2).result
        assert whole["converged"]
        row(
            model,
            whole["seconds"],
            whole["steps"],
            one["seconds"],
            whole["seconds"] / one["seconds"],
            one["products"],
            one["loglik_error"],
        )
        bars[model] = whole["seconds"] / one["seconds"], 4
    chart("fit", "a whole fit, in full evaluations (limit in red)", bars)


def ranks() -> None:
    """A full evaluation for wind at n = 32,768, on one rank and on two."""
    case = paper_case("wind", 32768)
    one, two = (case.evaluate("hodlr", count) for count in (1, 2))
    speed = one.result["seconds"] / two.result["seconds"]
    memory = two.memory / one.memory
    header("1 rank, s", "2 ranks, s", "ratio", "1 rank, GB", "2 ranks, GB each", "ratio")
    row(one.result["seconds"], two.result["seconds"], speed, one.memory, two.memory, memory)
    chart(
        "ranks",
        "two ranks against one (target in red)",
        {"times faster": (speed, 1.75), "memory a rank": (memory, 0.65)},
    )


def growth() -> None:
    """A full evaluation for adr on two ranks, on a mesh refined with n."""
    header("n", "seconds", "GB a rank", "products", "ranks by level", "`auto` chose")
    runs = [paper_case("adr", n).evaluate("auto", 2) for n in (16384, 163840)]
    for run in runs:
        row(
            run.result["n"],
            run.result["seconds"],
            run.memory,
            run.result["products"],
            ", ".join(map(str, run.result["ranks"])),
            run.result["engine"],
        )
    bars = {
        "time": (runs[1].result["seconds"] / runs[0].result["seconds"], 30.0),
        "memory": (runs[1].memory / runs[0].memory, 20.0),
    }
    chart("growth", "adr: growth for ten times the data (limit in red)", dict(bars))


def large() -> None:
    """The log-likelihood for wind at n = 131,072, by `hodlr` and exactly."""
    case = paper_case("wind", 131072)
    exact, ours = (case.evaluate(engine, 2, order=0) for engine in ("sparse", "hodlr"))
    gap = abs(ours.result["loglik"] - exact.result["loglik"])
    header("gap", "`loglik_error`", "`hodlr`, s", "GB on both ranks", "`sparse`, s", "ranks by level")
    row(
        gap,
        ours.result["loglik_error"],
        ours.result["seconds"],
        2 * ours.memory,
        exact.result["seconds"],
        ", ".join(map(str, ours.result["ranks"])),
    )
    chart(
        "large",
        "wind at n = 131,072, as shares of the limits",
        {
            "gap / stated error": (gap / ours.result["loglik_error"], 1),
            "memory / 20 GB": (ours.memory / 10, 1),
        },
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (dense, build, fit, ranks, growth, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=list(studies))
    for name in parser.parse_args().studies:
        studies[name]()
