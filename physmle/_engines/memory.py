"""How much memory a job may use."""

import os
from collections import Counter
from dataclasses import dataclass

from physmle._runtime.memory import free_memory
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
