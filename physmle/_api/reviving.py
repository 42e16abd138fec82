"""Turns the state of a fit into a problem again.

A problem holds meshes, factors and MPI communicators, and MPI has only about 2,000 of those. So a
`Fit` holds none, and a process keeps only the problem of the fit that it used last.
"""

import gc
from dataclasses import dataclass, field

from physmle._api.discretising import discretise
from physmle._api.preparing import observations_of
from physmle._engines.choice import choose_solving
from physmle._inference.likelihood import Evaluation
from physmle._inference.problem import Problem
from physmle._parallel import Team, current_team
from physmle._results.state import FitState

# Some of dolfinx's objects refer to one another, and so wait for the garbage collector.
_PROBLEMS_PER_COLLECTION = 10
# A map is never computed to a looser tolerance than this.
_PREDICTION_TOLERANCE = 0.01


@dataclass
class LiveFit:
    """A fit's problem, as one team built it."""

    state: FitState
    problem: Problem
    team: Team
    _factored: list[tuple[Problem, Evaluation]] = field(default_factory=list)

    def solve_with(self, ranks_per_solve: int | None, solver: str, engine: str | None = None) -> None:
        """Chooses again how the model is solved, and regroups the team to match. Collective."""
        problem = self.problem
        work = problem.workload(self.state.values)
        solving = choose_solving(engine or problem.method.engine, work, self.team, ranks_per_solve, solver)
        if solving != problem.discretised.solving:
            self._factored.clear()
            self.problem = problem.with_solving(solving)
        current_team().ranks_per_solve = solving.ranks_per_solve

    def evaluation(self, problem: Problem) -> Evaluation:
        """The factored covariance of this problem or a variant.

        The last is kept, since maps come in several.
        """
        if not any(
            known.discretised is problem.discretised and known.method == problem.method
            for known, _ in self._factored
        ):
            self._factored.clear()
            # Told of derivatives, the sparse engine makes the factor that variances need at once.
            names = ["noise"] if problem.method.engine == "sparse" else []
            tolerance = min(problem.method.tol, _PREDICTION_TOLERANCE)
            self._factored.append(
                (problem, problem.likelihood.at(self.state.values, tolerance, names, rough=True))
            )
        return self._factored[0][1]


class _LastUsed:
    def __init__(self) -> None:
        self.live: LiveFit | None = None
        self._releases = 0

    def release(self) -> None:
        self.live = None
        self._releases += 1
        if self._releases % _PROBLEMS_PER_COLLECTION == 0:
            gc.collect()


_last_used = _LastUsed()


def release_last_problem() -> None:
    """Frees its memory, before another problem is built."""
    _last_used.release()


def keep_alive(state: FitState, problem: Problem) -> LiveFit:
    """Keeps the problem of a new fit, for the predictions that are likely to follow."""
    _last_used.live = LiveFit(state, problem, current_team())
    return _last_used.live


def revive(state: FitState) -> LiveFit:
    """The fit's problem, built again unless all ranks still have it. It regroups the team. Collective."""
    team = current_team()
    live = _last_used.live
    is_at_hand = (
        live is not None and live.state is state and (live.team is team or live.team.size == team.size == 1)
    )
    if all(team.gather(is_at_hand)):
        assert live is not None
        team.ranks_per_solve = live.problem.discretised.solving.ranks_per_solve
        return live
    del live
    release_last_problem()
    with team.together():
        model = state.load_model()
        observations = observations_of(model, state.measurements, state.outputs, state.method)
    method = state.method
    live = keep_alive(state, Problem(discretise(model, state.meshes), observations, method))
    is_regrouped = method.ranks_per_solve > 1 and team.size % method.ranks_per_solve == 0
    live.solve_with(method.ranks_per_solve if is_regrouped else None, method.solver)
    return live
