"""This checkout's time as a ratio to that of a release, with the two taking turns on the same work."""

import argparse
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from harness import Run, header, paper_case, row

ROOT = Path(__file__).parents[1]


def unpack(commit: str, folder: Path) -> None:
    """Lays a commit out so that it is imported in place of the installed package."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    for name in ("models", "meshes"):
        (folder / f"physmle_{name}").symlink_to(name)


def run_from(folder: Path, work: Callable[[], Run]) -> Run:
    os.environ["PYTHONPATH"] = str(folder)
    try:
        return work()
    finally:
        del os.environ["PYTHONPATH"]


def main(commit: str, repeats: int) -> None:
    small_wind, wind, large_wind = (paper_case("wind", n) for n in (2048, 8192, 32768))
    adr = paper_case("adr", 8192)
    works = {
        "wind, 2,048, `dense`, evaluation": lambda: small_wind.evaluate("dense", 2),
        "wind, 8,192, `hodlr`, evaluation": lambda: wind.evaluate("hodlr", 2),
        "wind, 32,768, `sparse`, evaluation": lambda: large_wind.evaluate("sparse", 2),
        "adr, 8,192, `hodlr`, evaluation": lambda: adr.evaluate("hodlr", 2),
        "wind, 8,192, `sparse`, fit": lambda: wind.fit("sparse", 2),
    }
    header("work, on two ranks", f"{commit}, s", "this checkout, s", "ratio", "difference in `loglik`")
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, Path(folder))
        for name, work in works.items():
            pairs = [(run_from(Path(folder), work).result, work().result) for _ in range(repeats)]
            theirs, ours = (min(result["seconds"] for result in side) for side in zip(*pairs, strict=True))
            row(name, theirs, ours, ours / theirs, pairs[0][1]["loglik"] - pairs[0][0]["loglik"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--repeats", type=int, default=2, help="the shortest time counts")
    arguments = parser.parse_args()
    main(arguments.commit, arguments.repeats)
