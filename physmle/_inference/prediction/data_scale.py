"""Chooses the predictive distribution of an output, with its noise and its family."""

import numpy as np

from physmle._covariance.operator import Values
from physmle._inference.family_choice import output_families
from physmle._inference.prediction.predictive import FamilyPredictive, NormalPredictive, PointPredictive
from physmle._inference.prediction.targets import Moments, Targets
from physmle._inference.problem import Problem
from physmle._model.base import noise_parameter
from physmle._numerics.arrays import Array
from physmle._observations.noise import GaussianNoise
from physmle._observations.responses import Responses, responses_at
from physmle._observations.transforms import back_transformed, transformed_deviation

# The mean of expit(η) is about expit(mean / √(1 + c variance)), with this c.
_LOGIT_AS_PROBIT = 0.346


def output_predictive(
    problem: Problem, values: Values, targets: Targets, moments: Moments, index: int
) -> PointPredictive:
    """Returns the distribution, at all places, of the output with this index among the targets' outputs."""
    output = targets.outputs[index]
    moments = moments.select(np.s_[:, index])
    means = moments.mean
    measured = problem.observations.outputs
    if output not in measured:
        return NormalPredictive(means, moments.variance, third_cumulants=moments.third_cumulant)

    method = problem.method
    model = problem.discretised.model
    column = measured.index(output)
    count = len(means)
    known = _known_variance(problem, targets, column, means) if targets.with_noise else np.zeros(count)
    noise = GaussianNoise(known, np.full(count, noise_parameter(model, output)))
    if output in outputs_with_family(problem) and method.transform == "none":
        families = output_families(model, measured, method.families)
        responses = responses_at(targets.places, np.arange(count), np.full(count, column), families, noise)
        return family_predictive(moments, responses, values, targets.with_noise)
    noise_variances = noise.variance(values) if targets.with_noise else None
    return NormalPredictive(
        means, moments.variance, noise_variances, method.transform, third_cumulants=moments.third_cumulant
    )


def family_predictive(
    moments: Moments, responses: Responses, values: Values, with_noise: bool = True
) -> FamilyPredictive:
    """Returns the distribution of some values of a family, given the moments of each one's predictor.

    The field on the mesh was fitted to the mean response, which holds the effect of the variation within
    cells already. Adding that variance must leave the mean response as it is, and so shifts the mean of η.
    """
    added = moments.added_within_cells
    means = moments.mean
    if added.any():
        flattening = (1 + _LOGIT_AS_PROBIT * moments.variance) / (
            1 + _LOGIT_AS_PROBIT * (moments.variance - added)
        )
        by_link = [means - added / 2, means * np.sqrt(flattening)]
        means = np.select([responses.links == "log", responses.links == "logit"], by_link, means)
    return FamilyPredictive(
        means, moments.variance, responses, values, with_noise, third_cumulants=moments.third_cumulant
    )


def outputs_with_family(problem: Problem) -> set[str]:
    """Returns the measured outputs that are not Gaussian."""
    families = zip(problem.observations.outputs, problem.method.families, strict=False)
    return {output for output, family in families if family != "gaussian"}


def has_linear_scale(problem: Problem, output: str) -> bool:
    """Whether an output is reported on the model's own scale, with no link and no transform between."""
    measured = problem.observations.outputs
    if output not in measured:
        return True
    families = output_families(problem.discretised.model, measured, problem.method.families)
    return problem.method.transform == "none" and families[measured.index(output)].family.link == "identity"


def _known_variance(problem: Problem, targets: Targets, column: int, means: Array) -> Array:
    """Returns the known part of the noise variance at the places, on the model's scale."""
    known_noise = targets.places.known_noise
    if known_noise is None:
        return np.zeros(len(means))
    deviations = known_noise[:, min(column, known_noise.shape[1] - 1)]
    if problem.observations.measurements.schema.noise_is_untransformed:
        transform = problem.method.transform
        deviations = transformed_deviation(deviations, back_transformed(means, transform), transform)
    return deviations**2
