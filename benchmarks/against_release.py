"""This checkout's time as a ratio to that of a release, on the same work and the same two ranks."""

import argparse
import os
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import cases
from harness import Case, Run, header, paper_case, row

ROOT = Path(__file__).parents[1]
# Work that takes fewer seconds is done twice by each, in turns, and the shorter times count.
_REPEATED_UNDER = 60


def unpack(commit: str, folder: Path) -> None:
    """Lays a commit out so that it is imported in place of the installed package."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    for name in ("models", "meshes"):
        (folder / f"physmle_{name}").symlink_to(name)


def run_from(folder: Path, work: Callable[[], Run]) -> Run:
    with mock.patch.dict(os.environ, PYTHONPATH=str(folder)):
        return work()


@dataclass(frozen=True)
class Work:
    """A full evaluation or a whole fit, and how many times faster than release 6c0d18a it should be."""

    case: Callable[[], Case]
    function: str
    engine: str
    target: float


WORKS = {
    "adr-hodlr": Work(partial(paper_case, "adr", 16384), "evaluate", "hodlr", 2.2),
    "wind-hodlr": Work(partial(paper_case, "wind", 16384), "evaluate", "hodlr", 1.8),
    "adr": Work(partial(paper_case, "adr", 16384), "evaluate", "auto", 4),
    "adr-large": Work(partial(paper_case, "adr", 163840), "evaluate", "auto", 6),
    "plume": Work(cases.plume, "evaluate", "auto", 4),
    "darcy": Work(cases.darcy, "fit", "auto", 3),
    "heaton": Work(cases.heaton_simulated, "fit", "auto", 3),
}


def compare(name: str, release: Path, is_patient: bool) -> None:
    work = WORKS[name]
    run = partial(getattr(work.case(), work.function), work.engine, 2)
    ours = run()
    seconds = ours.result["seconds"]
    # The margin covers the start of a job, which is no part of its seconds.
    limit = None if is_patient or work.target * seconds < 100 else work.target * seconds + 10
    theirs = run_from(release, partial(run, limit=limit))
    if theirs.result and theirs.result["seconds"] < _REPEATED_UNDER:
        ours = min(ours, run(), key=lambda candidate: candidate.result["seconds"])
        theirs = min(theirs, run_from(release, run), key=lambda candidate: candidate.result["seconds"])
        seconds = ours.result["seconds"]
    if theirs.result:
        outcome = [theirs.result["seconds"], theirs.result["seconds"] / seconds]
        gap = ours.result["loglik"] - theirs.result["loglik"]
    else:
        assert limit and theirs.memory, "the release failed"
        outcome = [f"over {limit - 10:.0f}", f"over {work.target:g}"]
        gap = ""
    row(name, ours.result["engine"], seconds, *outcome, work.target, ours.memory, theirs.memory, gap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument(
        "--patient", action="store_true", help="let a long run of the release go on past its target"
    )
    given = parser.parse_args()
    header(
        "work",
        "engine",
        "s",
        "release, s",
        "times faster",
        "target",
        "GB a rank",
        "release, GB",
        "gap in `loglik`",
    )
    with tempfile.TemporaryDirectory() as folder:
        unpack(given.commit, Path(folder))
        for name in given.only:
            compare(name, Path(folder), given.patient)


if __name__ == "__main__":
    main()
