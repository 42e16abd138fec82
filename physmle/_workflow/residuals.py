"""The leave-one-out residuals of a fit, and their scores. Every rank must call each function."""

import numpy as np
import pandas as pd

from physmle._inference.validation.scores import pooled
from physmle._results.state import FitResult
from physmle._workflow.reviving import fitted_posterior, problem_of


def left_out_scores(fit: FitResult) -> dict[str, float]:
    """Returns the RMSE, the CRPS and the coverage of the leave-one-out predictions."""
    problem = problem_of(fit._state)
    left_out = fitted_posterior(fit, problem).leave_one_out()
    measured = problem.measured_values[left_out.members]
    return pooled([left_out.predictive.scores(measured, problem.method.seed)])


def residual_table(fit: FitResult) -> pd.DataFrame:
    """Returns the table of `Fit.residuals`, with NaN for an observation that the others cannot predict."""
    fit._state.require_present_likelihood()
    problem = problem_of(fit._state)
    left_out = fitted_posterior(fit, problem).leave_one_out()
    predictable = left_out.members  # the indices of the observations that the others can predict
    measured = problem.measured_values
    means, variances = left_out.predictive.moments()
    residuals, deviations, standardised = np.full((3, len(measured)), np.nan)
    residuals[predictable] = measured[predictable] - means
    deviations[predictable] = np.sqrt(variances)
    standardised[predictable] = left_out.predictive.standardised(measured[predictable], problem.method.seed)
    observations = problem.observations
    data = observations.measurements
    outputs = np.array(data.schema.values)[observations.columns]
    is_form = np.isin(outputs, data.schema.forms)
    coordinates = np.where(is_form[:, None], np.nan, data.coordinates[observations.rows])
    censoring = (
        {}
        if data.censoring is None
        else {"censored": data.censoring[observations.rows, observations.columns]}
    )
    return pd.DataFrame(
        {
            "row": data.rows[observations.rows],
            **dict(zip(data.schema.coords, coordinates.T, strict=True)),
            "output": outputs,
            "observed": measured,
            "residual": residuals,
            "sd": deviations,
            "standardised": standardised,
            **censoring,
        }
    )
