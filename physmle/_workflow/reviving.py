"""Turns the state of a fit into a problem and a posterior again.

A problem holds meshes, factors and MPI communicators, and MPI has only about 2,000 of those. So a `Fit` holds
none. Instead its team keeps those of the fit that it used last, which saves time and never changes a result.
"""

from dataclasses import dataclass, replace

from physmle._engines.choice import EngineChoice, choose_again
from physmle._engines.solving import choose_solving
from physmle._inference.observing import observations_of
from physmle._inference.prediction.posterior import Posterior, posterior_of
from physmle._inference.problem import Problem
from physmle._results.state import FitResult, FitState
from physmle._runtime.team import current_team
from physmle._workflow.discretising import discretise


@dataclass(frozen=True)
class _Revived:
    """A fit's own problem, and the posterior that was last used for that fit."""

    state: FitState
    problem: Problem
    posterior: Posterior | None = None


def keep_for_predictions(state: FitState, problem: Problem) -> None:
    """Lets the team keep the problem of a new fit, for the predictions that are likely to follow."""
    current_team().last_used.keep(_Revived(state, problem))


def problem_of(state: FitState) -> Problem:
    """Returns a fit's problem, and regroups the team for it. Collective."""
    team = current_team()
    if all(team.gather(_kept(state) is not None)):
        revived = _kept(state)
        assert revived is not None
        team.ranks_per_solve = revived.problem.discretised.solving.ranks_per_solve
        return revived.problem
    team.last_used.release()
    method = state.method
    with team.together():
        model = state.load_model()
        observations = observations_of(model, state.measurements, state.outputs, method)
    problem = Problem(discretise(model, state.meshes), observations, method)
    keeps_groups = method.ranks_per_solve > 1 and team.size % method.ranks_per_solve == 0
    problem = regrouped(problem, state, method.engine, method.ranks_per_solve if keeps_groups else None)
    keep_for_predictions(state, problem)
    return problem


def regrouped(
    problem: Problem, state: FitState, engine: str, ranks_per_solve: int | None, solver: str | None = None
) -> Problem:
    """Chooses again how the model is solved beside an engine, and regroups the team to match. Collective."""
    team = current_team()
    method = problem.method
    work = problem.workload(state.values)
    solving = choose_solving(engine, work, team, ranks_per_solve, solver or method.solver, method.max_memory)
    team.ranks_per_solve = solving.ranks_per_solve
    return problem.with_solving(solving)


def posterior_for(fit: FitResult, problem: Problem, engines: EngineChoice) -> Posterior:
    """Returns the posterior of a fit's problem, or of a variant with other meshes or another method.

    It is the one that was used last if nothing differs, since maps come in several and can share a factor.
    """
    revived = _kept(fit._state)
    problem = problem.with_engine(engines.engine)
    last = revived.posterior if revived else None
    if last and last.engines == engines and last.problem.is_discretised_like(problem):
        return last
    posterior = posterior_of(problem, fit._state.values, engines, fit.free)
    if revived:
        current_team().last_used.keep(replace(revived, posterior=posterior))
    return posterior


def fitted_posterior(fit: FitResult, problem: Problem) -> Posterior:
    """Returns the posterior that the fit's own engine gives. Collective."""
    method = problem.method
    work = problem.workload(fit._state.values)
    return posterior_for(fit, problem, choose_again(method.engine, work, current_team(), method.max_memory))


def _kept(state: FitState) -> _Revived | None:
    kept = current_team().last_used.value
    return kept if isinstance(kept, _Revived) and kept.state is state else None
