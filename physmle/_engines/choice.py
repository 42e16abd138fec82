"""The one place that chooses an engine, and that falls back on another if it fails or is inaccurate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

from physmle._covariance.discretised import DEFAULT_SOLVING, Solving
from physmle._engines.costs import Cost, Workload, product_seconds
from physmle._engines.kinds import DENSE, ENGINE_KINDS, HODLR, KALMAN, SPARSE, EngineKind
from physmle._engines.memory import MemoryBudget, memory_budget
from physmle._engines.solving import ways_to_solve
from physmle._messages.errors import InputError, NumericalError, argument
from physmle._messages.progress import report
from physmle._runtime.team import Team

Result = TypeVar("Result")

AUTO = "auto"
ENGINES = (AUTO, *ENGINE_KINDS)
INFORMATION = ("probes", "exact")
# Under this many seconds an evaluation, the exact information of `dense` is worth more than time.
_QUICK = 1.5
# From this many points on, the sparse engine's variances are far cheaper than the dense engine's.
_MAP_POINTS = 300


@dataclass(frozen=True)
class EngineChoice:
    """An engine, and what to do if it fails.

    Attributes:
        engine: Its name.
        solving: How the model's equations are solved.
        reason: Why it was chosen.
        fallback: The engine that takes over if this one fails or is inaccurate. There is none if the engine
            needs none, or if no other fits in memory.
        seconds: Its estimated time for one evaluation.
    """

    engine: str
    solving: Solving = DEFAULT_SOLVING
    reason: str = ""
    fallback: str | None = None
    seconds: float = 0.0

    @property
    def kind(self) -> EngineKind:
        return ENGINE_KINDS[self.engine]

    def run(
        self, work: Callable[[str], Result], shortfall: Callable[[Result], str | None] = lambda _: None
    ) -> tuple[Result, "EngineChoice"]:
        """Calls `work` with the engine's name, and again with the fallback's if need be. Collective.

        Args:
            work: The computation. It calls for the fallback by raising NumericalError.
            shortfall: Says why a result is not good enough, or gives None if it is.

        Returns:
            The result, and the choice that gave it.
        """
        if self.fallback is None:
            return work(self.engine), self
        try:
            result = work(self.engine)
            reason = shortfall(result)
            if reason is None:
                return result, self
            del result  # its factor would stay in memory beside the next one
        except NumericalError as error:
            reason = f"the {self.engine} engine failed: {error}"
        report(f"engine: {self.fallback} ({reason})")
        return work(self.fallback), replace(self, engine=self.fallback, reason=reason, fallback=None)


def require_valid_request(asked: str, rank: int | None, exact_information: bool) -> None:
    """Refuses keywords that contradict the engine that the user named, before any data are read."""
    if asked != AUTO and (reason := ENGINE_KINDS[asked].unsupported_request(rank, exact_information)):
        raise _refusal(asked, reason)


def choose(
    asked: str,
    work: Workload,
    team: Team,
    ranks_per_solve: int | None = None,
    max_memory: float | None = None,
    solver: str = "auto",
) -> EngineChoice:
    """Chooses the engine for a fit, and how the model's equations are solved. Collective.

    The ways to solve are tried in order of speed, until an engine fits in memory. Of the engines that fit,
    the dense one is taken if it is quick, and otherwise the fastest. A named engine is the only candidate.

    Args:
        asked: An engine's name, or `AUTO`.
        work: The size of the problem.
        team: The ranks.
        ranks_per_solve: The user's number, if any.
        max_memory: In bytes, for all ranks on one machine together. By default, what is free.
        solver: One of `SOLVERS`.

    Raises:
        InputError: If the job cannot run, or cannot fit.
    """
    asked = HODLR.name if asked == AUTO and work.rank else asked
    named = ENGINE_KINDS.get(asked)
    ways = ways_to_solve(named, work, team, ranks_per_solve, solver)
    if named:
        # The sparse engine spreads its own factor over all ranks, and so has no use for groups.
        group_size = 1 if named is SPARSE else ranks_per_solve or 1
        _require_support(named, replace(work, solving=Solving(group_size)))
    budget = memory_budget(team, max_memory)

    @cache
    def costs_with(solving: Solving) -> dict[str, Cost]:
        job = replace(work, solving=solving)
        return {kind.name: kind.cost(job, team.size) for kind in ([named] if named else _candidates(job))}

    def fastest(solving: Solving) -> EngineChoice | None:
        costs = costs_with(solving)
        seconds = {name: cost.seconds for name, cost in costs.items() if budget.allows(cost.memory)}
        if not seconds:
            return None
        is_quick = seconds.get(DENSE.name, _QUICK) < _QUICK
        best = DENSE.name if is_quick else min(seconds, key=seconds.__getitem__)
        why = "exact, and quick at this size" if is_quick else "the fastest that fits"
        reason = f"{'as asked' if named else why}; estimated for one evaluation: {_estimates(costs, budget)}"
        fallback = ENGINE_KINDS[best].fallback
        return EngineChoice(best, solving, reason, fallback if fallback in seconds else None, seconds[best])

    chosen = fastest(DEFAULT_SOLVING) if solver != "iterative" else None
    if chosen and chosen.kind is SPARSE:
        return chosen
    for solving in ways:
        if chosen := fastest(solving):
            return chosen
    tried = [pair for solving in ways for pair in costs_with(solving).items()]
    raise _too_large(asked, work, *min(tried, key=lambda pair: pair[1].memory), budget)


def fits_in_memory(engine: str, work: Workload, team: Team, max_memory: float | None) -> bool:
    """Whether one evaluation by an engine is estimated to fit. Collective."""
    return memory_budget(team, max_memory).allows(ENGINE_KINDS[engine].cost(work, team.size).memory)


def choose_for_other_meshes(
    fitted: str, work: Workload, team: Team, max_memory: float | None
) -> EngineChoice | None:
    """Chooses the engine with which a fit is repeated on another mesh. Collective.

    It is the fit's engine, named `fitted`, or the sparse one if that is faster. Returns None if neither fits
    in memory.
    """
    kind = ENGINE_KINDS[fitted]
    may_switch = not kind.is_baseline and not SPARSE.unsupported(replace(work, exact_information=False))
    seconds = _seconds_of_those_that_fit([kind, SPARSE] if may_switch else [kind], work, team, max_memory)
    if not seconds:
        return None
    best = min(seconds, key=seconds.__getitem__)
    fallback = fitted if best != fitted and fitted in seconds else None
    return EngineChoice(best, work.solving, fallback=fallback, seconds=seconds[best])


def fitted_engine_with_fallback(
    fitted: str, work: Workload, team: Team, max_memory: float | None
) -> EngineChoice:
    """Returns a fit's own engine for further work, with its fallback if that fits in memory. Collective."""
    fallback = ENGINE_KINDS[fitted].fallback
    has_fallback = fallback is not None and fits_in_memory(fallback, work, team, max_memory)
    return EngineChoice(fitted, work.solving, fallback=fallback if has_fallback else None)


def choose_for_prediction(
    fitted: str, asked: str | None, work: Workload, exact_points: int, team: Team, max_memory: float | None
) -> EngineChoice:
    """Returns the engine for a prediction that is to give exact variances at `exact_points` points.

    Collective.

    Raises:
        InputError: If the engine that was asked for cannot make it, or if it is over the user's `max_memory`.
    """
    work = replace(work, rank=None, exact_information=False)
    kind = HODLR if ENGINE_KINDS[fitted].is_baseline else ENGINE_KINDS[fitted]
    if asked is not None and asked != AUTO:
        kind = ENGINE_KINDS[asked]
        if kind.is_baseline:
            raise InputError(f"the {asked} engine is a baseline for likelihoods, and makes no maps")
        _require_support(kind, work)
    elif kind is DENSE and exact_points > _MAP_POINTS and not SPARSE.unsupported(work):
        seconds = _seconds_of_those_that_fit([SPARSE], work, team, max_memory).get(SPARSE.name)
        by_products = 2 * exact_points * product_seconds(work) / team.size
        if seconds is not None and (seconds < by_products or not work.states):
            return EngineChoice(SPARSE.name, work.solving, fallback=DENSE.name)
    # The fit has shown that its own engine fits in what is free.
    if max_memory or asked not in (None, AUTO, fitted):
        _require_memory(kind, work, team, max_memory)
    if asked in (None, AUTO):
        return fitted_engine_with_fallback(kind.name, work, team, max_memory)
    return EngineChoice(kind.name, work.solving)


def choose_for_forecasts(
    work: Workload, team: Team, max_memory: float | None, needs_cholesky: bool
) -> EngineChoice:
    """Chooses the Kalman or the dense engine for one-step-ahead forecasts. Collective.

    The Kalman engine is taken if it applies, and is either quick or the faster of the two. `needs_cholesky`
    says that the caller reads the Cholesky factor of the covariance, which only the dense engine has.
    """
    work = replace(work, rank=None, exact_information=False)
    kind: EngineKind = DENSE
    if not (needs_cholesky or KALMAN.unsupported(work)):
        dense_seconds = DENSE.cost(work, team.size).seconds
        if KALMAN.cost(work, team.size).seconds < max(dense_seconds, _QUICK):
            kind = KALMAN
    _require_memory(kind, work, team, max_memory)
    return EngineChoice(kind.name, work.solving)


def _candidates(work: Workload) -> list[EngineKind]:
    """Returns the engines that `auto` may take. Beside multigrid, a sparse factor would undo the saving."""
    kinds = [kind for kind in ENGINE_KINDS.values() if not (kind.is_baseline or kind.unsupported(work))]
    return [kind for kind in kinds if not (kind is SPARSE and work.solving.is_iterative)]


def _seconds_of_those_that_fit(
    kinds: Iterable[EngineKind], work: Workload, team: Team, max_memory: float | None
) -> dict[str, float]:
    budget = memory_budget(team, max_memory)
    costs = {kind.name: kind.cost(work, team.size) for kind in kinds}
    return {name: cost.seconds for name, cost in costs.items() if budget.allows(cost.memory)}


def _require_support(kind: EngineKind, work: Workload) -> None:
    if reason := kind.unsupported(work):
        raise _refusal(kind.name, reason)


def _require_memory(kind: EngineKind, work: Workload, team: Team, max_memory: float | None) -> None:
    budget = memory_budget(team, max_memory)
    cost = kind.cost(work, team.size)
    if not budget.allows(cost.memory):
        raise _too_large(kind.name, work, kind.name, cost, budget)


def _refusal(engine: str, reason: str) -> InputError:
    return InputError(f"the {engine} engine cannot be used, since {reason}; use {argument('engine', AUTO)}")


def _estimates(costs: dict[str, Cost], budget: MemoryBudget) -> str:
    """Returns each engine's estimated time and memory, as text for a message."""
    return ", ".join(
        f"{name} {cost.seconds:.2g} s and {budget.gigabytes(cost.memory):.2g} GB"
        for name, cost in costs.items()
    )


def _too_large(asked: str, work: Workload, leanest: str, its_cost: Cost, budget: MemoryBudget) -> InputError:
    """Returns the error for a job that is over the budget even with `leanest`, the engine of least memory."""
    other_engine = "" if asked == AUTO else f"another {argument('engine')}, "
    return InputError(
        f"the {leanest} engine would need about {budget.gigabytes(its_cost.memory):.3g} GB on this "
        f"machine at n = {max(work.sizes):,}, and {budget.limit / 1e9:.3g} GB is "
        f"{'allowed' if budget.is_given else 'free'}; use {other_engine}more machines, a larger "
        f"{argument('cell_size')} or a part of the data ({argument('select')}), "
        f"or raise {argument('max_memory')}"
    )
