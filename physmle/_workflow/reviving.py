"""Rebuilds the problem and the posterior of a finished fit from its stored state.

A problem holds meshes, factorisations and MPI communicators, and MPI has only about 2,000 communicators. So a
`Fit` holds no problem. Instead the team, which is the group of MPI ranks, caches the problem of the fit that
it used last. That saves time and never changes a result. To regroup the team is to set how many ranks share
each solve.
"""

from dataclasses import dataclass, replace

from physmle._engines.choice import EngineChoice, fitted_engine_with_fallback
from physmle._engines.solving import choose_solving
from physmle._inference.observing import observations_of
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.posterior_choice import new_posterior
from physmle._inference.problem import Problem
from physmle._inference.uncertainty.parameter_posterior import ParameterDesign
from physmle._results.state import FitResult, FitState
from physmle._runtime.team import current_team
from physmle._workflow.discretising import discretise


@dataclass(frozen=True)
class _Revived:
    """The team's cache entry: a fit's state and problem, its last posterior, and its parameters' design."""

    state: FitState
    problem: Problem
    posterior: Posterior | None = None
    design: ParameterDesign | None = None


def keep_for_predictions(state: FitState, problem: Problem) -> None:
    """Caches the problem of a new fit, for the predictions that are likely to follow."""
    current_team().last_used.keep(_Revived(state, problem))


def problem_of(state: FitState) -> Problem:
    """Returns a fit's problem, from the cache or rebuilt, and regroups the team for it. Collective."""
    team = current_team()
    if all(team.gather(_cached(state) is not None)):
        revived = _cached(state)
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
    """Returns the problem with a new choice of how it is solved, and regroups the team. Collective.

    The choice allows for the memory that `engine` needs. A `ranks_per_solve` of None is chosen automatically,
    and a `solver` of None is the fit's.
    """
    team = current_team()
    method = problem.method
    work = problem.workload(state.values)
    solving = choose_solving(engine, work, team, ranks_per_solve, solver or method.solver, method.max_memory)
    team.ranks_per_solve = solving.ranks_per_solve
    return problem.with_solving(solving)


def with_cached_meshes(state: FitState, problem: Problem) -> Problem:
    """Returns the problem on the last posterior's meshes if those are alike, so that they are built once."""
    revived = _cached(state)
    if not (revived and revived.posterior):
        return problem
    cached = revived.posterior.problem.discretised
    is_alike = cached.plan is problem.discretised.plan and cached.solving == problem.discretised.solving
    return problem.with_model(cached) if is_alike else problem


def cached_posterior(fit: FitResult, problem: Problem, engines: EngineChoice) -> Posterior:
    """Returns the posterior at a fit's estimates, for its problem or a variant with other meshes or method.

    The cached posterior is returned if nothing differs, so that several predictions share one factorisation.
    """
    revived = _cached(fit._state)
    problem = problem.with_engine(engines.engine)
    last_posterior = revived.posterior if revived else None
    if (
        last_posterior
        and last_posterior.engines == engines
        and last_posterior.problem.is_discretised_like(problem)
    ):
        return last_posterior
    posterior = new_posterior(problem, fit._state.values, engines, fit.free)
    if revived:
        current_team().last_used.keep(replace(revived, posterior=posterior))
    return posterior


def fitted_posterior(fit: FitResult, problem: Problem) -> Posterior:
    """Returns the posterior that the fit's own engine gives. Collective."""
    method = problem.method
    work = problem.workload(fit._state.values)
    return cached_posterior(
        fit, problem, fitted_engine_with_fallback(method.engine, work, current_team(), method.max_memory)
    )


def cached_parameter_design(state: FitState) -> ParameterDesign | None:
    """Returns the design for integrating over a fit's parameters, if all ranks have cached it. Collective."""
    revived = _cached(state)
    design = revived.design if revived else None
    return design if current_team().all(design is not None) else None


def keep_parameter_design(state: FitState, design: ParameterDesign) -> None:
    """Caches the design for integrating over a fit's parameters, if that fit is the one in the cache."""
    if revived := _cached(state):
        current_team().last_used.keep(replace(revived, design=design))


def _cached(state: FitState) -> _Revived | None:
    """Returns this rank's cache entry if it belongs to this very state, and otherwise None."""
    entry = current_team().last_used.value
    return entry if isinstance(entry, _Revived) and entry.state is state else None
