"""One evaluation on two ranks by `auto`, and by each other engine until it has taken as long."""

import argparse
from collections.abc import Callable
from functools import partial

import cases
from harness import Case, header, paper_case, row

CASES: dict[str, Callable[[], Case]] = {
    "wind": partial(paper_case, "wind", 16384),
    "adr": partial(paper_case, "adr", 16384),
    "adr-large": partial(paper_case, "adr", 163840),
    "plume": cases.plume,
    "darcy": cases.darcy,
    "satellite": cases.satellite,
    "heaton": cases.heaton_simulated,
    "million": cases.million,
}
# The start of a job is no part of its seconds.
_START_SECONDS = 3


def compare(title: str, case: Case) -> None:
    chosen = case.evaluate("auto", 2).result
    best = chosen["seconds"]
    others = []
    for engine in sorted({"dense", "sparse", "hodlr"} - {chosen["engine"]}):
        run = case.evaluate(engine, 2, limit=chosen["seconds"] + _START_SECONDS)
        best = min(best, run.result["seconds"] if run.result else best)
        outcome = f"{run.result['seconds']:.3g} s" if run.result else "slower" if run.memory else "refused"
        others.append(f"{engine}: {outcome}")
    row(title, chosen["engine"], chosen["seconds"], ", ".join(others), chosen["seconds"] / best)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    names = parser.parse_args().only
    header("case", "`auto` chose", "seconds", "the others", "against the best")
    for name in names:
        compare(name, CASES[name]())
