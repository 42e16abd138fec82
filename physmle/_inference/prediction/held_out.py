"""Predicts the measurements of a fold from the posterior given the other folds."""

from dataclasses import replace

import numpy as np

from physmle._inference.prediction.data_scale import family_predictive
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.predictive import NormalPredictive, PointPredictive
from physmle._inference.prediction.sampled import SampledResponses
from physmle._inference.prediction.targets import Moments, Query, Sampling, Targets
from physmle._numerics.arrays import Array
from physmle._observations.model import ObservationModel
from physmle._observations.responses import Responses


def held_out_predictive(
    posterior: Posterior, observations: ObservationModel, is_held_out: Array, seed: int
) -> PointPredictive:
    """Returns the distribution of the observations in some rows, with their noise and after any transform.

    `observations` are all the data, `is_held_out` marks rows of their table, and `posterior` is given the
    other rows. Collective.
    """
    members = np.flatnonzero(is_held_out[observations.rows])
    rows = (np.cumsum(is_held_out) - 1)[observations.rows[members]]
    columns = observations.columns[members]
    places = observations.measurements.subset(is_held_out)
    targets = Targets(places, observations.outputs)
    sampling = Sampling(seed=seed)
    if observations.responses and observations.has_linked_footprints:
        responses = observations.responses[members]
        moments = _over_footprints(posterior, Query(targets, sampling), responses, rows)
        return family_predictive(moments, responses, posterior.values)

    moments = posterior.moments(replace(targets, with_noise=True), sampling).select((rows, columns))
    if observations.responses:
        return family_predictive(moments, observations.responses[members], posterior.values)
    noise = observations.noise[members].variance(posterior.values)
    return NormalPredictive(moments.mean, moments.variance, noise)


def _over_footprints(posterior: Posterior, query: Query, responses: Responses, rows: Array) -> Moments:
    """Returns the flat moments of some observations' linear predictors, given their rows among the targets.

    Under a link, that predictor is the link of the row's expected value, which only draws can give.
    """
    cumulants = np.empty((3, len(rows)))
    for column in np.unique(responses.columns).tolist():
        in_column = responses.columns == column
        family = responses.families[column].family
        sampled = SampledResponses(posterior, query, [column], over_footprints=family.link != "identity")
        ((expected, _, _),) = sampled.distributions()
        predictors = family.predictor(expected.samples[rows[in_column]].T, responses.sizes[in_column])
        cumulants[:, in_column] = _cumulants(predictors)
    return Moments(cumulants[0], cumulants[1], third_cumulant=cumulants[2])


def _cumulants(draws: Array) -> list[Array]:
    """Returns the mean, the variance and the third cumulant of each column."""
    mean = draws.mean(axis=0)
    return [mean, draws.var(axis=0, ddof=1), ((draws - mean) ** 3).mean(axis=0)]
