"""The public function `evaluate`, which gives the likelihood and its derivatives at fixed values."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

from physmle._api.context import public_call
from physmle._api.finishing import new_fit, with_cost, with_left_out_scores
from physmle._api.fit_result import Fit
from physmle._api.fitting import fit
from physmle._api.reading import opened
from physmle._covariance.operator import Values
from physmle._engines.choice import EngineChoice
from physmle._engines.interface import Effort
from physmle._inference.likelihood.iterates import Iterate, evaluate_at
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.validation.folds import folds_of
from physmle._io.writing.files import PathLike
from physmle._messages.keywords import Names, shares_keywords_with, suggests_keywords, whole_number
from physmle._model.registry import ModelLike
from physmle._runtime.team import Communicator, current_team, team_of
from physmle._workflow.cross_validating import split_of, with_cross_validation
from physmle._workflow.preparing import prepare
from physmle._workflow.settings import checked_settings

_EFFORT_BY_ORDER = (None, Effort.SCORE, Effort.FULL)


@suggests_keywords
@shares_keywords_with(fit)
def evaluate(
    model: ModelLike,
    data: Any,
    *,
    order: int = 2,
    loo: bool | None = False,
    cv: str | None = None,
    set: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    free: Names = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    options: Mapping[str, Any] | None = None,
    mean: str | None = None,
    transform: str | None = "none",
    reml: bool | None = False,
    family: Names | Mapping[str, str] = "gaussian",
    linearise: str | None = "prior",
    prior: Mapping[str, Any] | None = None,
    mesh: PathLike | None = None,
    field_mesh: PathLike | None = None,
    outline: Any = None,
    cell_size: float | None = None,
    engine: str | None = "auto",
    tol: float | None = 0.01,
    rank: int | None = None,
    fisher: str | None = "probes",
    seed: int | None = 0,
    petsc: str | Mapping[str, Any] | None = None,
    ranks_per_solve: int | None = None,
    solver: str | None = "auto",
    max_memory: float | str | None = None,
    coords: Names = None,
    values: Names = None,
    select: Mapping[str, Any] | None = None,
    time: str | None = None,
    replicate: str | None = None,
    covariates: Names = None,
    factors: Names = None,
    known_noise: Names = None,
    ends: Names = None,
    shapes: str | None = None,
    until: str | None = None,
    measure: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    limits: str | None = None,
    missing: Any = None,
    planar: bool | None = False,
    decimal: str | None = None,
    date_format: str | None = None,
    progress: bool | None = None,
    comm: Communicator = None,
) -> Fit:
    """The log-likelihood at given parameter values. Collective.

    Args:
        order: 0 for the value, 1 for the score too, 2 for the expected information too.
        set: The parameters' values by name. By default they come from the data's own scales.

    Returns:
        A `Fit` at those values, which can predict as any other.

    Example:
        >>> result = physmle.evaluate("matern", survey, set={"sigma": 1, "length": 0.2, "noise": 0.3})
        >>> result.loglik_error < 0.01, result.fisher.shape
        (True, (3, 3))
    """
    keywords = dict(locals())
    began = perf_counter()
    settings = checked_settings(keywords)
    effort = _EFFORT_BY_ORDER[whole_number("order", order, 0, 2)]

    with public_call(team_of(comm), progress, settings.petsc):
        current_team().last_used.release()
        source = opened(data, keywords)
        split = split_of(cv, source)
        setup = prepare(model, source, settings, split)
        folds = folds_of(split, setup.problem.observations) if split else None
        iterate, engine_choice = evaluate_once(setup, setup.parameters.values, effort)
        problem = setup.problem.with_engine(engine_choice.engine)
        evaluation = new_fit(
            setup, problem, engine_choice, setup.space(), iterate, has_information=effort is Effort.FULL
        )
        if loo:
            evaluation = with_left_out_scores(evaluation)
        if folds:
            evaluation = with_cross_validation(
                evaluation, setup, problem, iterate.values, folds, refits=False
            )
        return with_cost(evaluation, problem, began)


def evaluate_once(setup: FitSetup, values: Values, effort: Effort | None) -> tuple[Iterate, EngineChoice]:
    """Evaluates the likelihood independently of earlier evaluations. Collective.

    It returns the evaluation and the engine that gave it, which may be the fallback. An `effort` of None asks
    for no derivatives.
    """
    tolerance = setup.problem.method.tol

    def with_engine(engine: str) -> Iterate:
        likelihood = setup.problem.with_engine(engine).likelihood
        likelihood.forget()
        return evaluate_at(likelihood, values, setup.parameters.free_names, tolerance, effort)

    inaccuracy = setup.engine.kind.inaccuracy
    return setup.engine.run(with_engine, lambda iterate: None if iterate.error <= tolerance else inaccuracy)
