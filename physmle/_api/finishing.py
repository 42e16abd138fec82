"""The last steps of `fit` and `evaluate`: from an evaluation to a `Fit`."""

import math
from dataclasses import replace
from time import perf_counter

from physmle._api.fit_result import Fit
from physmle._engines.choice import EngineChoice
from physmle._inference.likelihood.iterates import Iterate
from physmle._inference.optimise.fisher_scoring import Maximum
from physmle._inference.optimise.parameter_space import ParameterSpace
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.problem import Problem
from physmle._inference.uncertainty.mesh_error import MeshStudy
from physmle._model.base import options_of
from physmle._results.state import FitState
from physmle._runtime.team import current_team
from physmle._workflow.assembling import record_attributes
from physmle._workflow.residuals import left_out_scores
from physmle._workflow.reviving import keep_for_predictions


def new_fit(
    setup: FitSetup,
    problem: Problem,
    engine: EngineChoice,
    space: ParameterSpace,
    iterate: Iterate,
    *,
    maximum: Maximum | None = None,
    has_information: bool = True,
    study: MeshStudy | None = None,
) -> Fit:
    """Builds the `Fit` of one evaluation of the likelihood, with its intervals and warnings. Collective.

    It also caches `problem`, for the predictions that are likely to follow.

    Args:
        setup: What the fit started from.
        problem: The model and the data, on the meshes of the evaluation.
        engine: The engine that gave the evaluation.
        space: The free parameters.
        iterate: The evaluation: the parameters' values, and the log-likelihood and its derivatives there.
        maximum: Where the search ended; None if there was no search.
        has_information: Whether `iterate` has the Fisher information, from which the intervals come.
        study: The estimates on other meshes, if the mesh's error was estimated.
    """
    parameters = setup.parameters
    attributes = record_attributes(
        problem,
        space,
        iterate,
        maximum=maximum,
        has_information=has_information,
        reported=[name for name in iterate.values if name not in parameters.unused],
        notices=setup.notices,
        study=study,
    )
    model = problem.discretised.model
    state = FitState(
        model=model,
        reference=None,
        options=options_of(model),
        values=iterate.values,
        measurements=problem.observations.measurements,
        outputs=problem.observations.outputs,
        method=problem.method,
        meshes=problem.discretised.plan,
        inputs=setup.inputs,
        known_inputs=dict(model._inputs),
        bounds={
            name: [bound if math.isfinite(bound) else None for bound in parameters.bounds[name]]
            for name in space.names
        },
    )
    keep_for_predictions(state, problem)
    return Fit(
        **attributes,
        engine_reason=engine.reason,
        _state=state,
        _team=current_team(),
    )


def with_left_out_scores(fit: Fit) -> Fit:
    """Returns the fit with the scores of its leave-one-out predictions. Collective."""
    return replace(fit, loo=left_out_scores(fit))


def with_cost(fit: Fit, problem: Problem, began: float) -> Fit:
    """Returns the fit with its cost filled in. Collective.

    The cost is the number of vectors that the covariance was applied to, and the seconds since the
    `perf_counter` reading `began`.
    """
    team = current_team()
    products = int(team.sum_over_groups(problem.count.vectors))
    return replace(fit, products=products, seconds=team.gather(perf_counter() - began)[0])
