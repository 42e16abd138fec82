"""The score and the Fisher information of the Gaussian likelihood (:cite:t:`chen`, section 2).

With α = K⁻¹ r, and K_j and m_j the derivatives of the covariance and the mean,

    score_j = (αᵀ K_j α - tr(K⁻¹ K_j)) / 2 + αᵀ m_j
    fisher_jk = tr(K⁻¹ K_j K⁻¹ K_k) / 2 + m_jᵀ Π m_k

where Π = K⁻¹ - Z (Xᵀ Z)⁻¹ Zᵀ and Z = K⁻¹ X. Under REML, Π also replaces K⁻¹ in the traces.
"""

from dataclasses import dataclass

import numpy as np

from physmle._engines.interface import Effort, Surrogate
from physmle._inference.likelihood.gaussian import Evaluation, FactoredGroup
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class Derivatives:
    """Derivatives of the log-likelihood, on the parameters' own scale.

    Attributes:
        score: The gradient.
        fisher: The expected information.
        average: The average information ½ (K_j α)ᵀ K⁻¹ (K_k α), in which the data replace the expectation.
        shortfalls: Warnings that they are less accurate than asked.
        is_probed: The score comes from random probes, and is off by a fraction of a standard error.
        is_new_curvature: The information is of another kind than the rough one at earlier points, so a
            search should forget the curvature that it has learnt from those.
    """

    score: Array
    fisher: Array
    average: Array
    shortfalls: tuple[str, ...] = ()
    is_probed: bool = False
    is_new_curvature: bool = False


def gaussian_derivatives(evaluation: Evaluation, effort: Effort) -> Derivatives:
    """Returns the score and the information along `evaluation.names`, without any priors. Collective."""
    count = len(evaluation.names)
    score = np.zeros(count)
    fisher = np.zeros((count, count))
    average = np.zeros((count, count))
    if not count:
        return Derivatives(score, fisher, average)
    is_restricted = evaluation.likelihood.reml and evaluation.solved_design.size > 0
    solved = (
        np.column_stack([evaluation.weights, evaluation.solved_design])
        if is_restricted
        else evaluation.weights[:, None]
    )
    products = np.empty((count, *solved.shape))  # K_j α, and under REML also K_j Z
    shortfalls: list[str] = []
    is_probed = False
    for group in evaluation.groups:
        traces = group.factor.traces(evaluation.names, effort)
        score -= group.replicates * traces.score_traces / 2
        fisher += group.replicates * traces.information_traces / 2
        shortfalls += traces.shortfalls
        is_probed |= traces.is_probed
        products[:, group.members] = derivative_products(evaluation, group, solved)
        average += _average_information(group, products[:, group.members, 0])
    score += products[:, :, 0] @ evaluation.weights / 2

    if is_restricted:
        restricted_score, restricted_fisher = restriction_terms(evaluation, products[:, :, 1:])
        score += restricted_score
        fisher += restricted_fisher
    mean_score, mean_information = _mean_terms(evaluation)
    score += mean_score
    fisher += mean_information
    average += mean_information
    if not (np.isfinite(score).all() and np.isfinite(fisher).all()):
        raise NumericalError("the score is not finite")
    return Derivatives(
        score, (fisher + fisher.T) / 2, (average + average.T) / 2, tuple(dict.fromkeys(shortfalls)), is_probed
    )


def derivative_products(evaluation: Evaluation, group: FactoredGroup, block: Array) -> Array:
    """Returns each K_j times a group's rows of a block, as (parameters, sites, replicates, columns)."""
    columns = group.side_by_side(block)
    if isinstance(group.factor, Surrogate):
        products = group.factor.derivatives(columns, evaluation.names)
    else:
        products = group.covariance.shared_derivatives(columns, evaluation.names, evaluation.likelihood.team)
    return products.reshape(len(evaluation.names), *group.members.shape, -1)


def _average_information(group: FactoredGroup, products: Array) -> Array:
    """Returns a group's average information, from each K_j α with shape (parameters, sites, replicates)."""
    by_site = products.transpose(1, 2, 0)
    solved = group.factor.solve(by_site.reshape(len(by_site), -1))
    return by_site.reshape(-1, len(products)).T @ solved.reshape(-1, len(products)) / 2


def restriction_terms(evaluation: Evaluation, products: Array) -> tuple[Array, Array]:
    """Returns what REML adds to the score and to the information, by putting Π in place of K⁻¹.

    `products` holds each K_j Z, with shape (parameters, observations, coefficients).
    """
    inverse = evaluation.coefficient_covariance
    reduced = inverse @ (evaluation.solved_design.T @ products)
    solved = evaluation.solve(np.hstack(list(products)))[0].reshape(
        len(evaluation.weights), len(products), -1
    )
    score = np.trace(reduced, axis1=1, axis2=2) / 2
    fisher = np.einsum("jab,kba->jk", reduced, reduced) / 2 - np.einsum(
        "jna,nka->jk", products @ inverse, solved
    )
    return score, fisher


def _mean_terms(evaluation: Evaluation) -> tuple[Array, Array]:
    """Returns what the model's mean adds to the score, αᵀ m_j, and to the information, m_jᵀ Π m_k."""
    with evaluation.likelihood.team.together():
        mean_derivatives = np.column_stack(
            [evaluation.observed_mean_derivative(name) for name in evaluation.names]
        )
    information = np.zeros((len(evaluation.names),) * 2)
    in_mean = np.flatnonzero(mean_derivatives.any(axis=0))
    if len(in_mean):
        columns = mean_derivatives[:, in_mean]
        overlap = evaluation.solved_design.T @ columns
        explained = overlap.T @ evaluation.coefficient_covariance @ overlap
        information[np.ix_(in_mean, in_mean)] = columns.T @ evaluation.solve(columns)[0] - explained
    return evaluation.weights @ mean_derivatives, information
