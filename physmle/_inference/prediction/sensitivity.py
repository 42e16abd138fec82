"""Judges by the delta method how much the parameters' uncertainty would add to a prediction's.

A prediction's error is a combination u of the target and the data. Let m_j and K_j be the derivatives of
their joint mean and covariance along a parameter, and α = K⁻¹ r. The prediction and its variance then have
the derivatives

    uᵀ (m_j + K_j α)    and    uᵀ K_j u.

They are found for a few targets, from the factor that the prediction has already made.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from physmle._covariance.observed import Covariance, ProductCount
from physmle._covariance.operator import Signal
from physmle._covariance.state_space import StateSpaceSignal
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.prediction.kriging import KnownData, on_joint_sites, prior_covariances
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.targets import Targets
from physmle._inference.problem import Problem
from physmle._model.base import noise_parameter
from physmle._numerics.arrays import Array
from physmle._observations.sites import Sites
from physmle._runtime.team import current_team

# With the kriging weights and a constant, they fill one block of eight columns.
_SAMPLED_PLACES = 6
_MOST_COEFFICIENTS = 9


@dataclass(frozen=True)
class _Sensitivity:
    """The kriging variances of some targets, and derivatives with a row for each parameter.

    Attributes:
        variance: The variances.
        mean_gradient: The derivatives of the predictions.
        variance_gradient: Those of the variances.
        restricted_score: What the restricted likelihood adds to the score.
    """

    variance: Array
    mean_gradient: Array
    variance_gradient: Array
    restricted_score: Array


def sd_ratios(posterior: Posterior, targets: Targets, covariance: Array) -> Array:
    """Estimates by what factor integrating over the parameters would raise standard deviations. Collective.

    Args:
        posterior: The posterior at the estimates.
        targets: What is predicted. A few of their places stand for all. Nonlinear outputs are linearised.
        covariance: That of the estimates of `posterior.free`.

    Returns:
        For each output, the ratio of the root mean squares of its standard deviations.
    """
    problem = posterior.problem
    replicates = targets.replicates(problem.observations.measurements)
    rows = np.flatnonzero(replicates == replicates[0])
    rows = np.random.default_rng(0).choice(rows, min(len(rows), _SAMPLED_PLACES), replace=False)
    sample = targets.at_rows(np.sort(rows))
    sensitivity = posterior.with_evaluation(
        lambda evaluation: _sensitivity(problem, evaluation, sample, int(replicates[0]), posterior.free)
    )
    variance = sensitivity.variance.copy()
    variance_gradient = sensitivity.variance_gradient.copy()
    for index, output in enumerate(list(targets.outputs) * len(rows)):
        if targets.with_noise and output in problem.observations.outputs:
            noise = noise_parameter(problem.discretised.model, output)
            variance[index] += posterior.values[noise] ** 2
            variance_gradient[:, index] += 2 * posterior.values[noise] * np.equal(posterior.free, noise)

    def scatter(gradient: Array) -> Array:
        return np.einsum("jt,jk,kt->t", gradient, covariance, gradient)

    # The integral is centred on the maximum of the restricted likelihood, which is one scoring step away.
    log_gradient = variance_gradient / np.maximum(variance, 1e-100)
    growth = 0 if problem.method.reml else sensitivity.restricted_score @ covariance @ log_gradient
    # The mean of an inverse chi-square exceeds its estimate by about the variance of its logarithm.
    mean_variance = variance * np.exp(np.clip(growth, 0, 1)) * np.sqrt(1 + 2 * scatter(log_gradient))
    integrated = mean_variance + scatter(sensitivity.mean_gradient)
    held, integrated = (terms.reshape(sample.shape).sum(axis=0) for terms in (variance, integrated))
    return current_team().gather(np.sqrt(integrated / np.maximum(held, 1e-300)))[0]


def _sensitivity(
    problem: Problem, evaluation: Evaluation, targets: Targets, replicate: int, names: list[str]
) -> _Sensitivity:
    """Differentiates the predictions in one replicate. Others enter through the model's mean alone."""
    team = current_team()
    operator = targets.operator(problem)
    site_count = len(problem.observations.model_sites)
    joint = _joint_signal(problem, evaluation, operator.sites, replicate)
    target_count = operator.matrix.shape[0]
    no_data = scipy.sparse.csr_array((target_count, site_count))
    matrix = scipy.sparse.hstack([no_data, operator.matrix], format="csr")
    data = KnownData.of_replicate(evaluation, replicate)
    data_in_joint = on_joint_sites(joint, data.covariance)

    prior, cross = prior_covariances(data_in_joint, matrix)
    weights = data.solve(cross)
    unexplained = operator.design.T - data.solved_design.T @ cross
    to_coefficients = evaluation.coefficient_covariance @ unexplained
    variance = np.maximum(prior - (weights * cross).sum(axis=0), 0)
    variance += (unexplained * to_coefficients).sum(axis=0)

    # The columns are α, the targets' errors u, and the standardised errors of the coefficients.
    root = np.linalg.cholesky(evaluation.coefficient_covariance)[:, :_MOST_COEFFICIENTS]
    errors = slice(1, 1 + target_count)
    at_data = np.column_stack(
        [data.weights, -weights - data.solved_design @ to_coefficients, data.solved_design @ root]
    )
    at_sites = np.array(data_in_joint.to_sites(at_data))
    at_sites[:, errors] += matrix.T.toarray()
    signal_alone = Covariance(joint, np.zeros(len(at_sites)), {}, None, ProductCount())
    forms = at_sites.T @ signal_alone.shared_derivatives(at_sites, names, team)
    mean_gradient = np.empty((len(names), target_count))
    for index, name in enumerate(names):
        if name in data.covariance.noise_derivatives:
            forms[index] += at_data.T @ (data.covariance.noise_derivatives[name][:, None] * at_data)
        with team.together():
            d_mean = joint.mean_derivative(name)
            if evaluation.shares_signal:
                d_observed = evaluation.observe(d_mean[:site_count])
            else:
                d_observed = evaluation.observed_mean_derivative(name)
        through_kriging = matrix @ d_mean - data_in_joint.observe(d_mean) @ weights
        through_regression = d_observed @ evaluation.solved_design @ to_coefficients
        mean_gradient[index] = forms[index, errors, 0] + through_kriging - through_regression
    squares = np.diagonal(forms, axis1=1, axis2=2)
    return _Sensitivity(
        variance, mean_gradient, squares[:, errors], squares[:, errors.stop :].sum(axis=1) / 2
    )


def _joint_signal(problem: Problem, evaluation: Evaluation, new_sites: Sites, replicate: int) -> Signal:
    """Returns a replicate's signal at the data's sites and new ones, with derivatives along any parameter."""
    process = problem.discretised.process(problem.observations.model_sites + new_sites)
    if not isinstance(evaluation.signals[0], StateSpaceSignal):
        return evaluation.joint_signal(process, replicate)
    with current_team().together():
        return process.at(evaluation.values)
