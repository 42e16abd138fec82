"""Picks an engine by estimated time and memory, and refuses a job that cannot fit."""

import contextlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from physmle._arrays import Array
from physmle._engines.costs import Workload, cost
from physmle._engines.dense import DenseEngine
from physmle._engines.fixed_rank import FixedRankEngine
from physmle._engines.hodlr import HodlrEngine
from physmle._engines.interface import Engine
from physmle._engines.sparse import SparseEngine
from physmle._engines.spiked import SpikedEngine
from physmle._errors import InputError
from physmle._parallel import Team

ENGINES = ("auto", "hodlr", "dense", "sparse", "spiked")
INFORMATION = ("probes", "exact")
# Under this many seconds an evaluation, the exact information of `dense` is worth more than time.
_QUICK = 1.5


@dataclass(frozen=True)
class Choice:
    """An engine, the ranks that share each solve, and why."""

    engine: str
    ranks_per_solve: int
    reason: str


def choose(
    name: str, work: Workload, team: Team, ranks_per_solve: int | None = None, max_memory: float | None = None
) -> Choice:
    """`max_memory` is in bytes, for all ranks on one machine together. Collective."""
    if name == "sparse" and not work.latent:
        raise InputError(
            "the sparse engine needs outputs that are sparse maps of the fields, with no PDE, "
            "and noise above zero; use --engine hodlr"
        )
    if ranks_per_solve and team.size % ranks_per_solve:
        raise InputError(f"--ranks-per-solve {ranks_per_solve} does not divide the {team.size} rank(s)")
    hosts = team.gather((os.uname().nodename, max_memory or _free_memory()))
    neighbours = max([host for host, _ in hosts].count(each) for each, _ in hosts)
    # The ranks have already taken their first share of what was free.
    allowed = min(limit for _, limit in hosts) + (0 if max_memory else 250e6 * neighbours)
    name = "hodlr" if name == "auto" and work.rank else name
    has_sparse = bool(work.latent) and not work.exact_information
    names = [name] if name != "auto" else ["dense", "hodlr", *["sparse"] * has_sparse]
    widths = (
        [ranks_per_solve]
        if ranks_per_solve
        else [each for each in range(1, team.size + 1) if team.size % each == 0]
    )
    for width in widths:
        costs = {each: cost(each, work, team.size, width) for each in names}
        fitting = {
            each: found.seconds for each, found in costs.items() if found.memory * neighbours <= allowed
        }
        if fitting:
            best = "dense" if fitting.get("dense", _QUICK) < _QUICK else min(fitting, key=fitting.__getitem__)
            shown = ", ".join(
                f"{each} {found.seconds:.2g} s and {found.memory * neighbours / 1e9:.2g} GB"
                for each, found in costs.items()
            )
            why = (
                "as asked"
                if name != "auto"
                else "exact, and quick at this size"
                if best == "dense"
                else "the fastest that fits"
            )
            return Choice(best, width, f"{why}; estimated for one evaluation: {shown}")
    leanest = min(costs, key=lambda each: costs[each].memory)
    changes = (
        "another --engine, " * (name != "auto")
        + "more machines, a larger --cell-size or a part of the data (--select)"
    )
    raise InputError(
        f"the {leanest} engine would need about {costs[leanest].memory * neighbours / 1e9:.3g} GB "
        f"on this machine at n = {max(work.sizes):,}, "
        f"and {allowed / 1e9:.3g} GB is {'allowed' if max_memory else 'free'}; use {changes}, or "
        "raise --max-memory"
    )


def _free_memory() -> float:
    """What the system has available, within the limit of a container or a batch job."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with contextlib.suppress(OSError, IndexError):
        limits.append(
            1024 * float(re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0])
        )
    with contextlib.suppress(OSError, IndexError):
        group = Path(re.findall(r"^0::/(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE)[0])
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(float((Path("/sys/fs/cgroup") / folder / "memory.max").read_text()))
    return min(limits)


def create(
    name: str, points: Array, team: Team, seed: int, rank: int | None = None, fisher: str = "probes"
) -> Engine:
    """An engine for measurements at these points."""
    if name == "hodlr" and rank:
        return FixedRankEngine(points, team, seed, rank, fisher == "exact")
    if name == "hodlr":
        return HodlrEngine(points, team, seed, fisher == "exact")
    if name == "spiked":
        return SpikedEngine(team, seed, rank)
    return SparseEngine(team, seed) if name == "sparse" else DenseEngine(team, seed)
