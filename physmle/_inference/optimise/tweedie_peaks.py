"""Finds the other peaks of the likelihood in a Tweedie dispersion, when the power is near one.

Such a distribution is nearly a Poisson count times the dispersion, so its density is a comb. The likelihood
has a narrow peak wherever the teeth meet the data.
"""

from collections.abc import Iterator

import numpy as np

from physmle._covariance.operator import Values
from physmle._inference.likelihood.gaussian import LogLikelihood
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._inference.optimise.parameter_space import ParameterSpace
from physmle._inference.problem import Problem
from physmle._messages.errors import NumericalError

# Above this power the density has one mode beside its mass at zero.
_COMB_BELOW = 1.2
# The dispersions that are compared, over the fitted one. Their gaps are narrower than a tooth of the comb.
_FACTORS = np.exp(np.linspace(-3, 3, 401))
_MOST_VALUES = 500
_PEAKS = 3


def other_dispersions(
    problem: Problem, likelihood: LogLikelihood, space: ParameterSpace, values: Values
) -> Iterator[tuple[str, float]]:
    """Yields the name of each free dispersion with the values at its highest other peaks. Collective.

    The peaks are those of the data's density at the present posterior mode, which needs only one solve.
    """
    responses = problem.observations.responses
    for index, column in enumerate(responses.families if responses else ()):
        name = column.parameters.get("dispersion")
        if name not in space.names or values[column.parameters["power"]] > _COMB_BELOW:
            continue
        evaluation = likelihood.at(values, problem.method.tol, rough=True)
        assert isinstance(evaluation, LaplaceEvaluation) and responses is not None
        members = np.flatnonzero(responses.columns == index)
        members = members[:: 1 + len(members) // _MOST_VALUES]
        sample = responses[members]
        predictor = evaluation.iterate.predictor[members]
        del evaluation  # its factor would stay in memory beside the next one

        axis = space.axes[space.names.index(name)]
        dispersions = values[name] * _FACTORS
        heights = np.full(len(dispersions), np.nan)
        for position in np.flatnonzero((axis.lower < dispersions) & (dispersions < axis.upper)):
            trial = {**values, name: float(dispersions[position])}
            try:
                heights[position] = (sample.density(predictor, trial).value + sample.constants(trial)).sum()
            except NumericalError:  # the series is too long for so small a dispersion
                continue
        peaks = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
        peaks = peaks[np.abs(np.log(_FACTORS[peaks])) > 0.03]
        for peak in peaks[np.argsort(-heights[peaks])][:_PEAKS]:
            yield name, float(dispersions[peak])
