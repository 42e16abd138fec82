"""The leave-one-out residuals of a fit, and their scores. All is collective."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from physmle._api.reviving import LiveFit
from physmle._engines import choice
from physmle._inference import validation
from physmle._inference.likelihood import Evaluation

Result = TypeVar("Result")


def left_out_scores(live: LiveFit) -> dict[str, float]:
    if live.problem.observations.responses:
        return _of_evaluation(live, validation.left_out_predictive)[0].scores(live.problem.method.seed)
    return validation.scores(*_of_evaluation(live, validation.leave_one_out))


def residual_table(live: LiveFit) -> pd.DataFrame:
    """As `Fit.residuals` gives it."""
    observations = live.problem.observations
    observed = (observations.responses or observations).values
    if observations.responses:
        predictive, known = _of_evaluation(live, validation.left_out_predictive)
        residuals, deviations, standardised = np.full((3, len(observed)), np.nan)
        means, variances = predictive.moments(with_noise=True)
        residuals[known] = observed[known] - means
        deviations[known] = np.sqrt(variances)
        standardised[known] = predictive.quantile_residuals(live.problem.method.seed)
    else:
        residuals, deviations = _of_evaluation(live, validation.leave_one_out)
        standardised = residuals / deviations
    data = observations.measurements
    return pd.DataFrame(
        {
            "row": data.rows[observations.rows],
            **dict(zip(data.schema.coords, data.coordinates[observations.rows].T, strict=True)),
            "output": np.array(data.schema.values)[observations.columns],
            "observed": observed,
            "residual": residuals,
            "sd": deviations,
            "standardised": standardised,
        }
    )


def _of_evaluation(live: LiveFit, work: Callable[[Evaluation], Result]) -> Result:
    engines = choice.choose_for_residuals(live.problem.method.engine)
    return engines.run(lambda engine: work(live.evaluation(live.problem.with_engine(engine))))[0]
