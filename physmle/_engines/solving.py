"""Chooses how a model's own equations are solved: by how many ranks, and by factors or by multigrid."""

from dataclasses import replace

from physmle._covariance.discretised import DEFAULT_SOLVING, Solving
from physmle._engines.costs import Workload, model_memory
from physmle._engines.kinds import ENGINE_KINDS, EngineKind
from physmle._engines.memory import memory_budget
from physmle._messages.errors import InputError, argument
from physmle._runtime.team import Team

SOLVERS = ("auto", "direct", "iterative")
# Each factor that ranks share takes some of MPI's 2,048 communicators, so few can be kept.
_MOST_SHARED_FACTORS = 100


def choose_solving(
    engine: str | None,
    work: Workload,
    team: Team,
    ranks_per_solve: int | None,
    solver: str,
    max_memory: float | None = None,
) -> Solving:
    """Returns the fastest way to solve that fits in memory beside an engine, or else the leanest. Collective.

    With no engine, the model is only simulated.
    """
    kind = ENGINE_KINDS[engine] if engine else None

    def memory(solving: Solving) -> float:
        job = replace(work, solving=solving)
        return kind.cost(job, team.size).memory if kind else model_memory(job, block_share=1 / 8)

    ways = ways_to_solve(kind, work, team, ranks_per_solve, solver)
    budget = memory_budget(team, max_memory)
    leanest = min(ways, key=memory)
    if kind is None and not budget.allows(memory(leanest) / 2):  # the estimate is that rough
        raise InputError(
            f"the model would need about {budget.gigabytes(memory(leanest)):.3g} GB on this machine, and "
            f"{budget.limit / 1e9:.3g} GB is free; use more machines or a larger {argument('cell_size')}"
        )
    return next((solving for solving in ways if budget.allows(memory(solving))), leanest)


def ways_to_solve(
    kind: EngineKind | None, work: Workload, team: Team, ranks_per_solve: int | None, solver: str
) -> list[Solving]:
    """Returns the ways that the user and the engine allow, the fastest first.

    In three dimensions multigrid saves most of the memory, and comes before a larger group. In the plane it
    saves little, and is far slower than a shared factor.
    """
    if ranks_per_solve and team.size % ranks_per_solve:
        raise InputError(
            f"{argument('ranks_per_solve', ranks_per_solve)} does not divide the {team.size} rank(s)"
        )
    if (ranks_per_solve or 1) > 1 and work.why_not_distributed:
        raise InputError(
            f"the mesh cannot be distributed, since {work.why_not_distributed}; use "
            f"{argument('ranks_per_solve', 1)}"
        )
    if not work.unknowns_per_product:
        return [DEFAULT_SOLVING]
    if kind and kind.needs_whole_model(work):
        return [Solving(is_iterative=solver == "iterative")]
    divisors = [count for count in range(1, team.size + 1) if team.size % count == 0]
    group_sizes = [1] if work.why_not_distributed else divisors
    methods = {"auto": [False, True], "direct": [False], "iterative": [True]}[solver]
    has_many_factors = work.has_factor_per_step and work.steps > _MOST_SHARED_FACTORS
    ways = [
        Solving(size, is_iterative, is_checkpointed)
        for is_checkpointed in ([False, True] if work.steps > 1 else [False])
        for size in ([ranks_per_solve] if ranks_per_solve else group_sizes)
        for is_iterative in methods
        if is_checkpointed or not (has_many_factors and (size > 1 or is_iterative))
    ]
    return ways if work.is_3d else sorted(ways, key=lambda way: way.is_iterative)
