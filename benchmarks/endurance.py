"""Thousands of evaluations on a tiny mesh: memory must stay flat, and nothing may be compiled again."""

import argparse
import os
from pathlib import Path

import numpy as np

from harness import header, job, row


def repeat(count: int) -> list[tuple[int, float, int]]:
    """At five points on the way: the evaluations done, the resident memory in MB, and the compiled
    modules.
    """
    import physmle

    points = np.random.default_rng(0).uniform(-5, 5, (20, 2))
    samples = []
    data = physmle.read(physmle.simulate("adr", points, cell_size=2.5).to_frame())
    cache = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")).expanduser() / "fenics"
    for done in range(1, count + 1):
        values = {"length": 1 + done / count, "decay": 0.5 + done / count}
        physmle.evaluate(
            "adr",
            data,
            set=values,
            options={"stabilization": "none"},
            cell_size=2.5,
            engine=("dense", "hodlr")[done % 2],
        )
        if done in (1, count // 10, count // 3, 2 * count // 3, count):
            resident = (
                int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
            )
            samples.append((done, resident, len(list(cache.glob("*.so")))))
    return samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000)
    header("evaluations", "resident MB", "compiled modules")
    for sample in job(2, repeat, parser.parse_args().count).result:
        row(*sample)


if __name__ == "__main__":
    main()
