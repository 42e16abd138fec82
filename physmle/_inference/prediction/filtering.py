"""Working data for forecasts under a family, each of which depends on no later measurement.

Those at the posterior's mode depend on all the data, and so a forecast from them would see the future. Here
the times are taken in order. Those of one time are found by expectation propagation from that time's
forecast, and then stay as they are. That is assumed-density filtering.
"""

import numpy as np
import scipy.linalg

from physmle._covariance.operator import Values
from physmle._inference.likelihood.gaussian import WorkingData
from physmle._inference.prediction.expectation_propagation import match_moments
from physmle._messages.notices import Notice
from physmle._messages.progress import with_bar
from physmle._numerics.arrays import Array
from physmle._observations.responses import Responses


def filtered_working_data(
    responses: Responses, values: Values, means: Array, covariance: Array, times: Array
) -> tuple[WorkingData, list[Notice]]:
    """Returns the working data of one replicate's measurements, in the order of time, and any warning.

    Collective.

    Args:
        responses: The measurements.
        values: The parameters.
        means: The prior means of their linear predictors.
        covariance: The prior covariance of those, with any nugget. It is overwritten by a Cholesky factor.
        times: From when each is known.
    """
    working_values = np.empty(len(means))
    working_weights = np.empty(len(means))
    innovations = np.empty(len(means))
    notices: list[Notice] = []
    first_guess = responses.first_guess()
    starts = np.unique(times, return_index=True)[1]
    for start, stop in with_bar(list(zip(starts, [*starts[1:], len(means)], strict=True)), "filtering"):
        now = slice(start, stop)
        gains = covariance[now, :start]
        columns = covariance[start:, now] - covariance[start:, :start] @ gains.T
        forecast = means[now] + gains @ innovations[:start]
        present = responses[np.arange(start, stop)]
        problem = _OneTime(values, forecast, columns[: stop - start])
        density = present.density(first_guess[now], values)
        problem.replace_working_data(first_guess[now] + density.gradient / density.weight, density.weight)
        notices = match_moments(problem, present, is_at_mode=False).notices or notices

        working_values[now] = problem.working_values
        working_weights[now] = problem.working_weights
        innovations[now] = problem.lower.T @ problem.weights
        covariance[stop:, now] = scipy.linalg.solve_triangular(
            problem.lower, columns[stop - start :].T, lower=True
        ).T
    return WorkingData(working_values, 1 / working_weights + responses.nuggets(values), {}), notices


class _OneTime:
    """The `WorkingProblem` of one time, whose forecast has these means and this covariance.

    Attributes:
        lower: The Cholesky factor of the working data's covariance.
    """

    def __init__(self, values: Values, means: Array, covariance: Array) -> None:
        self.values = dict(values)
        self._means = means
        self._covariance = covariance

    def replace_working_data(self, values: Array, weights: Array | None) -> None:
        self.working_values = values
        if weights is not None:
            self.working_weights = weights
            self.lower = np.linalg.cholesky(self._covariance + np.diag(1 / weights))
        self.weights = scipy.linalg.cho_solve((self.lower, True), values - self._means)

    def inverse_diagonals(self) -> tuple[Array, Array]:
        diagonal = (scipy.linalg.lapack.dtrtri(self.lower, lower=True)[0] ** 2).sum(axis=0)
        return diagonal, diagonal
