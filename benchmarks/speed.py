"""The HODLR engine's speed, each as a ratio to a baseline from the same run."""

import argparse
from concurrent.futures import ThreadPoolExecutor

from harness import header, paper_case, row


def dense() -> None:
    """A full evaluation for wind at n = 16,384, by each engine on the same two ranks."""
    case = paper_case("wind", 16384)
    seconds = [case.evaluate(engine, 2).result["seconds"] for engine in ("dense", "hodlr", "sparse")]
    header("`dense`, s", "`hodlr`, s", "`sparse`, s")
    row(*seconds)


def ranks() -> None:
    """A full evaluation for wind at n = 32,768: one job on two ranks, against two lone jobs side by side."""
    case = paper_case("wind", 32768)
    with ThreadPoolExecutor(2) as pool:
        lone = list(pool.map(lambda _: case.evaluate("hodlr", 1), range(2)))
    shared = case.evaluate("hodlr", 2)
    seconds = sum(run.result["seconds"] for run in lone) / 2
    header("side by side, s", "two ranks, s", "efficiency", "GB alone", "GB a rank")
    row(
        seconds,
        shared.result["seconds"],
        f"{seconds / 2 / shared.result['seconds']:.0%}",
        lone[0].memory,
        shared.memory,
    )


def large() -> None:
    """The log-likelihood for wind at n = 131,072, by `hodlr` and exactly."""
    case = paper_case("wind", 131072)
    exact, ours = (case.evaluate(engine, 2, order=0) for engine in ("sparse", "hodlr"))
    gap = abs(ours.result["loglik"] - exact.result["loglik"])
    header("gap", "`loglik_error`", "`hodlr`, s", "GB a rank", "`sparse`, s", "ranks by level")
    levels = ", ".join(map(str, ours.result["ranks"]))
    row(
        gap, ours.result["loglik_error"], ours.result["seconds"], ours.memory, exact.result["seconds"], levels
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (dense, ranks, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=list(studies))
    for name in parser.parse_args().studies:
        studies[name]()
