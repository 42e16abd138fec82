"""How much memory a job may use."""

import contextlib
import os
import re
import resource
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from physmle._runtime.team import Team

# What a rank takes before it does any work.
BASE_BYTES = 250e6


@dataclass(frozen=True)
class MemoryBudget:
    """The memory that a job may use on the machine that has the least.

    Attributes:
        limit: The bytes that all ranks on one machine may use together.
        ranks_per_machine: The most ranks that share a machine.
        is_given: The user set the limit.
    """

    limit: float
    ranks_per_machine: int
    is_given: bool

    def allows(self, bytes_per_rank: float) -> bool:
        return bytes_per_rank * self.ranks_per_machine <= self.limit

    def gigabytes(self, bytes_per_rank: float) -> float:
        """Returns the gigabytes that the ranks of one machine need together."""
        return bytes_per_rank * self.ranks_per_machine / 1e9


def memory_budget(team: Team, max_memory: float | None = None) -> MemoryBudget:
    """Returns the job's budget: the user's `max_memory` in bytes, or else the free memory. Collective."""
    ranks_per_machine = max(Counter(team.gather(os.uname().nodename)).values())
    if max_memory:
        return MemoryBudget(max_memory, ranks_per_machine, is_given=True)
    # The ranks have already taken their first share of what was free.
    limit = min(team.gather(free_memory(ranks_per_machine))) + BASE_BYTES * ranks_per_machine
    return MemoryBudget(limit, ranks_per_machine, is_given=False)


def free_memory(processes: int = 1) -> float:
    """Returns the bytes available here, within the limits of a container, a batch job and `ulimit`.

    A `ulimit` applies to each process separately, so it is multiplied by `processes`.
    """
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with contextlib.suppress(OSError, IndexError):
        kilobytes = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]
        limits.append(1024 * float(kilobytes))
    with contextlib.suppress(OSError, IndexError):
        group = Path(re.findall(r"^0::/(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE)[0])
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(float((Path("/sys/fs/cgroup") / folder / "memory.max").read_text()))
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, _ = resource.getrlimit(kind)
        with contextlib.suppress(OSError, IndexError):
            used = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]
            if limit != resource.RLIM_INFINITY:  # it holds for each process alone
                limits.append((limit - 1024 * float(used)) * processes)
    return min(limits)
