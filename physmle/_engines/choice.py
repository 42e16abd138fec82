"""The one place that chooses an engine, and that falls back on another if it loses accuracy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

from physmle._arrays import Array
from physmle._covariance.discretised import DEFAULT_SOLVING, Solving
from physmle._engines.costs import Cost, Workload, cost, model_memory, product_seconds
from physmle._engines.dense import DenseEngine
from physmle._engines.fixed_rank import FixedRankEngine
from physmle._engines.hodlr import HodlrEngine
from physmle._engines.interface import Engine
from physmle._engines.kalman import KalmanEngine
from physmle._engines.memory import MemoryBudget, memory_budget
from physmle._engines.sparse import SparseEngine
from physmle._engines.spiked import SpikedEngine
from physmle._errors import InputError, NumericalError, argument
from physmle._parallel import Team
from physmle._progress import report

Result = TypeVar("Result")

ENGINES = ("auto", "hodlr", "dense", "sparse", "kalman", "spiked")
SOLVERS = ("auto", "direct", "iterative")
INFORMATION = ("probes", "exact")
# Under this many seconds an evaluation, the exact information of `dense` is worth more than time.
_QUICK = 1.5
# From this many points on, the sparse engine's variances are far cheaper than the dense engine's.
_MAP_POINTS = 300
# Each factor that ranks share takes some of MPI's 2,048 communicators, so few can be kept.
_MOST_SHARED_FACTORS = 100
_FALLBACK_REASON = "rounding in the sparse system was over the tolerance"


@dataclass(frozen=True)
class EngineChoice:
    """An engine, and what to do if it fails.

    Attributes:
        engine: Its name.
        solving: How the model's equations are solved.
        reason: Why it was chosen.
        fallback: The engine that takes over if this one fails or is inaccurate. The sparse engine
            needs one, since its system squares the condition number. It has none if no other fits in memory.
        seconds: Its estimated time for one evaluation.
    """

    engine: str
    solving: Solving = DEFAULT_SOLVING
    reason: str = ""
    fallback: str | None = None
    seconds: float = 0.0

    def run(
        self, work: Callable[[str], Result], is_accurate: Callable[[Result], bool] = lambda _: True
    ) -> tuple[Result, "EngineChoice"]:
        """Calls `work` with the engine's name, and again with the fallback's if need be. Collective.

        Returns:
            The result, and the choice that gave it.
        """
        if self.fallback is None:
            return work(self.engine), self
        try:
            result = work(self.engine)
            if is_accurate(result):
                return result, self
            del result  # its factor would stay in memory beside the next one
        except NumericalError:
            pass
        report(f"engine: {self.fallback} ({_FALLBACK_REASON})")
        return work(self.fallback), replace(
            self, engine=self.fallback, reason=_FALLBACK_REASON, fallback=None
        )


def choose(
    asked: str,
    work: Workload,
    team: Team,
    ranks_per_solve: int | None = None,
    max_memory: float | None = None,
    solver: str = "auto",
) -> EngineChoice:
    """The first way to solve the model with which an engine fits in memory, and the fastest such. Collective.

    Args:
        asked: An engine's name, or `"auto"`.
        work: The size of the problem.
        team: The ranks.
        ranks_per_solve: The user's number, if any.
        max_memory: In bytes, for all ranks on one machine together. By default, what is free.
        solver: One of `SOLVERS`.

    Raises:
        InputError: If the job cannot run, or cannot fit.
    """
    ways = _ways_to_solve(asked, work, team, ranks_per_solve, solver)
    asked = "hodlr" if asked == "auto" and work.rank else asked
    candidates = _candidates(asked, work)
    budget = memory_budget(team, max_memory)

    @cache
    def costs_with(solving: Solving) -> dict[str, Cost]:
        own = replace(work, solving=solving)
        return {name: cost(name, own, team.size) for name in candidates if name == asked or _suits(name, own)}

    def fastest(solving: Solving) -> EngineChoice | None:
        costs = costs_with(solving)
        seconds = {name: own.seconds for name, own in costs.items() if budget.allows(own.memory)}
        if not seconds:
            return None
        best = "dense" if seconds.get("dense", _QUICK) < _QUICK else min(seconds, key=seconds.__getitem__)
        fallback = "hodlr" if (asked, best) == ("auto", "sparse") and "hodlr" in seconds else None
        return EngineChoice(best, solving, _reason(asked, best, costs, budget), fallback, seconds[best])

    # The sparse engine spreads its own factor over all ranks, and so has no use for groups.
    chosen = fastest(DEFAULT_SOLVING) if solver != "iterative" else None
    if chosen and chosen.engine == "sparse":
        return chosen
    for solving in ways:
        if chosen := fastest(solving):
            return chosen
    tried = [pair for solving in ways for pair in costs_with(solving).items()]
    raise _too_large(asked, work, *min(tried, key=lambda pair: pair[1].memory), budget)


def choose_solving(
    engine: str | None, work: Workload, team: Team, ranks_per_solve: int | None, solver: str
) -> Solving:
    """The first way to solve a model that fits in memory beside an engine, or else the leanest. Collective.

    With no engine, the model is only simulated.
    """

    def memory(solving: Solving) -> float:
        own = replace(work, solving=solving)
        return cost(engine, own, team.size).memory if engine else model_memory(own, block_share=1 / 8)

    ways = _ways_to_solve(engine, work, team, ranks_per_solve, solver)
    budget = memory_budget(team)
    leanest = min(ways, key=memory)
    if engine is None and not budget.allows(memory(leanest) / 2):  # the estimate is that rough
        raise InputError(
            f"the model would need about {budget.gigabytes(memory(leanest)):.3g} GB on this machine, and "
            f"{budget.limit / 1e9:.3g} GB is free; use more machines or a larger {argument('cell_size')}"
        )
    return next((solving for solving in ways if budget.allows(memory(solving))), leanest)


def fits_in_memory(engine: str, work: Workload, team: Team, max_memory: float | None) -> bool:
    """Collective."""
    return memory_budget(team, max_memory).allows(cost(engine, work, team.size).memory)


def choose_for_other_meshes(
    fitted: str, work: Workload, team: Team, max_memory: float | None
) -> EngineChoice | None:
    """A fit's engine, or the sparse one if that is faster; None if neither fits in memory. Collective."""
    is_exact_fit = fitted != "spiked" and not work.rank
    candidates = {fitted, "sparse"} if work.latent_unknowns and is_exact_fit else {fitted}
    budget = memory_budget(team, max_memory)
    costs = {name: cost(name, work, team.size) for name in sorted(candidates)}
    seconds = {name: estimate.seconds for name, estimate in costs.items() if budget.allows(estimate.memory)}
    if not seconds:
        return None
    best = min(seconds, key=seconds.__getitem__)
    fallback = fitted if best != fitted and fitted in seconds else None
    return EngineChoice(best, work.solving, fallback=fallback, seconds=seconds[best])


def choose_for_residuals(fitted: str) -> EngineChoice:
    """The engine for the leave-one-out residuals of a fit."""
    return EngineChoice(fitted, fallback="hodlr" if fitted == "sparse" else None)


def choose_for_prediction(
    fitted: str, asked: str | None, work: Workload, exact_points: int, team: Team
) -> EngineChoice:
    """The engine for a prediction from a fit, which is to give exact variances at `exact_points` points.

    Collective.
    """
    if asked == "spiked":
        raise InputError("the spiked engine is a baseline for likelihoods, and makes no maps")
    if asked not in (None, "auto"):
        return EngineChoice(str(asked))
    if fitted == "dense" and exact_points > _MAP_POINTS and work.latent_unknowns:
        sparse = cost("sparse", work, team.size)
        by_products = 2 * exact_points * product_seconds(work) / team.size
        is_cheap = memory_budget(team).allows(sparse.memory) and sparse.seconds < by_products
        if is_cheap or not work.states:
            return EngineChoice("sparse", fallback="dense")
    return EngineChoice("hodlr" if fitted == "spiked" else fitted)


def choose_for_forecasts(work: Workload, team: Team) -> str:
    """The Kalman engine, if it applies and is quicker than dense algebra; or else that. Collective."""
    seconds = {name: cost(name, work, team.size).seconds for name in ("dense", "kalman")}
    is_filtered = (
        work.kalman_state_size
        and _suits("kalman", work)
        and seconds["kalman"] < max(seconds["dense"], _QUICK)
    )
    name = "kalman" if is_filtered else "dense"
    return choose(
        name, work, team, team.ranks_per_solve, solver="iterative" if work.solving.is_iterative else "auto"
    ).engine


def create(
    name: str,
    points: Array,
    team: Team,
    seed: int,
    rank: int | None = None,
    fisher: str = "probes",
    has_time: bool = False,
) -> Engine:
    """An engine for measurements at these points. With `has_time`, their last coordinate is the time."""
    if name == "hodlr" and rank:
        return FixedRankEngine(points, team, seed, rank, exact_information=fisher == "exact")
    if name == "hodlr":
        return HodlrEngine(points, team, seed, exact_information=fisher == "exact", has_time=has_time)
    if name == "kalman":
        return KalmanEngine(team, seed)
    if name == "spiked":
        return SpikedEngine(team, seed, rank)
    return SparseEngine(team, seed) if name == "sparse" else DenseEngine(team, seed)


def _ways_to_solve(
    engine: str | None, work: Workload, team: Team, ranks_per_solve: int | None, solver: str
) -> list[Solving]:
    """Those that the user allows, the fastest first.

    In three dimensions multigrid saves most of the memory, and comes before a larger group. In the plane it
    saves little, and is far slower than a shared factor.
    """
    if ranks_per_solve and team.size % ranks_per_solve:
        raise InputError(
            f"{argument('ranks_per_solve', ranks_per_solve)} does not divide the {team.size} rank(s)"
        )
    if (ranks_per_solve or 1) > 1 and not work.can_be_distributed:
        raise InputError(
            f"a periodic mesh cannot be distributed, nor one with {argument('linearise', 'mode')}; use "
            f"{argument('ranks_per_solve', 1)}"
        )
    if not work.unknowns_per_product:
        return [DEFAULT_SOLVING]
    if engine == "kalman" and not work.has_state_at_places and (ranks_per_solve or 1) > 1:
        raise InputError(f"the kalman engine needs the whole mesh; use {argument('ranks_per_solve', 1)}")
    if engine == "sparse" or (engine == "kalman" and not work.has_state_at_places):
        return [Solving(is_iterative=solver == "iterative")]
    divisors = [count for count in range(1, team.size + 1) if team.size % count == 0]
    divisors = divisors if work.can_be_distributed else [1]
    methods = {"auto": [False, True], "direct": [False], "iterative": [True]}[solver]
    has_many_factors = work.has_factor_per_step and work.steps > _MOST_SHARED_FACTORS
    ways = [
        Solving(size, is_iterative, is_checkpointed)
        for is_checkpointed in ([False, True] if work.steps > 1 else [False])
        for size in ([ranks_per_solve] if ranks_per_solve else divisors)
        for is_iterative in methods
        if is_checkpointed or not (has_many_factors and (size > 1 or is_iterative))
    ]
    return ways if work.is_3d else sorted(ways, key=lambda way: way.is_iterative)


def _candidates(asked: str, work: Workload) -> list[str]:
    if asked == "sparse" and not work.latent_unknowns:
        raise InputError(
            "the sparse engine needs a model in UFL without zero_mean, and noise above zero; use "
            f"{argument('engine', 'hodlr')}"
        )
    if asked == "kalman" and not work.kalman_state_size:
        raise InputError(
            "the kalman engine needs a model in time whose linearisation is the same at all steps, and "
            f"measurements that each lie at one step; use {argument('engine', 'auto')}"
        )
    if asked != "auto":
        return [asked]
    probing = {"sparse": work.latent_unknowns, "kalman": work.kalman_state_size}
    return ["dense", "hodlr", *(name for name in probing if probing[name] and not work.exact_information)]


def _suits(engine: str, work: Workload) -> bool:
    """Whether an engine can serve with the way in which the model is solved."""
    if engine == "kalman":
        return work.has_state_at_places or work.solving.ranks_per_solve == 1
    return engine != "sparse" or work.solving == DEFAULT_SOLVING


def _reason(asked: str, best: str, costs: dict[str, Cost], budget: MemoryBudget) -> str:
    if asked != "auto":
        why = "as asked"
    else:
        is_quick = best == "dense" and costs[best].seconds < _QUICK
        why = "exact, and quick at this size" if is_quick else "the fastest that fits"
    estimates = ", ".join(
        f"{name} {estimate.seconds:.2g} s and {budget.gigabytes(estimate.memory):.2g} GB"
        for name, estimate in costs.items()
    )
    return f"{why}; estimated for one evaluation: {estimates}"


def _too_large(asked: str, work: Workload, leanest: str, its_cost: Cost, budget: MemoryBudget) -> InputError:
    other_engine = "" if asked == "auto" else f"another {argument('engine')}, "
    return InputError(
        f"the {leanest} engine would need about {budget.gigabytes(its_cost.memory):.3g} GB on this "
        f"machine at n = {max(work.sizes):,}, and {budget.limit / 1e9:.3g} GB is "
        f"{'allowed' if budget.is_given else 'free'}; use {other_engine}more machines, a larger "
        f"{argument('cell_size')} or a part of the data ({argument('select')}), "
        f"or raise {argument('max_memory')}"
    )
