"""One evaluation on one rank by `auto`, and by each other engine until it has taken as long."""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from harness import header, job, paper_case, row


def timed(model: str, data: Any, **keywords: Any) -> tuple[str, float] | None:
    """The engine and its processor seconds; None if it is refused."""
    import physmle

    began = time.process_time()
    try:
        return physmle.evaluate(model, data, **keywords).engine, time.process_time() - began
    except physmle.InputError:
        return None


def compare(title: str, model: str, data: Any, **keywords: Any) -> None:
    chosen, seconds = job(1, timed, model, data, **keywords).result
    others = []
    best = seconds
    for engine in (each for each in ("dense", "sparse", "hodlr") if each != chosen):
        run = job(1, timed, model, data, engine=engine, limit=seconds, **keywords)
        best = min(best, run.result[1] if run.result else best)
        outcome = f"{run.result[1]:.3g} s" if run.result else "refused" if run.memory else "slower"
        others.append(f"{engine}: {outcome}")
    row(title, chosen, seconds, ", ".join(others), seconds / best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("PHYSMLE_DATA", ".")))
    folder = parser.parse_args().data
    header("case", "`auto` chose", "seconds", "the others", "against the best")
    for model, n in (("wind", 16384), ("wind", 32768), ("wind", 131072), ("adr", 16384), ("adr", 32768)):
        case = paper_case(model, n)
        compare(f"{model}, {n:,}", model, case.data, set=case.truth, **case.keywords)
    compare("AROME", "wind", str(next(folder.rglob("AROME*.nc"))), select={"time": 0})
    compare("satellite", "matern", str(next(folder.rglob("heaton_satellite.csv.gz"))), planar=True)
    truth = {"sigma": 1, "length": 0.02, "noise": 0.3}
    points = np.random.default_rng(0).random((10**6, 2))
    compare("a million", "matern", job(1, "simulate", "matern", points, set=truth).result, set=truth)


if __name__ == "__main__":
    main()
