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
        is_probed: As for `Traces`.
        is_new_curvature: The rough information at earlier points was no estimate of this one.
    """

    score: Array
    fisher: Array
    average: Array
    shortfalls: tuple[str, ...] = ()
    is_probed: bool = False
    is_new_curvature: bool = False


def gaussian_derivatives(at: Evaluation, effort: Effort) -> Derivatives:
    """For the parameters that were named when `at` was made. Collective."""
    count = len(at.names)
    score = np.zeros(count)
    fisher = np.zeros((count, count))
    average = np.zeros((count, count))
    if not count:
        return Derivatives(score, fisher, average)
    is_restricted = at.likelihood.reml and at.solved_design.size > 0
    solved = np.column_stack([at.weights, at.solved_design]) if is_restricted else at.weights[:, None]
    products = np.empty((count, *solved.shape))  # K_j α, and under REML also K_j Z
    shortfalls: list[str] = []
    is_probed = False
    for group in at.groups:
        traces = group.factor.traces(at.names, effort)
        score -= group.replicates * traces.score_traces / 2
        fisher += group.replicates * traces.information_traces / 2
        shortfalls += traces.shortfalls
        is_probed |= traces.is_probed
        products[:, group.members] = derivative_products(at, group, solved)
        average += _average_information(group, products[:, group.members, 0])
    score += products[:, :, 0] @ at.weights / 2

    if is_restricted:
        restricted_score, restricted_fisher = restriction_terms(at, products[:, :, 1:])
        score += restricted_score
        fisher += restricted_fisher
    mean_score, mean_information = _mean_terms(at)
    score += mean_score
    fisher += mean_information
    average += mean_information
    if not (np.isfinite(score).all() and np.isfinite(fisher).all()):
        raise NumericalError("the score is not finite")
    return Derivatives(
        score, (fisher + fisher.T) / 2, (average + average.T) / 2, tuple(dict.fromkeys(shortfalls)), is_probed
    )


def derivative_products(at: Evaluation, group: FactoredGroup, block: Array) -> Array:
    """K_j times a group's rows of a block, with shape (parameters, sites, replicates, columns)."""
    columns = group.side_by_side(block)
    if isinstance(group.factor, Surrogate):
        products = group.factor.derivatives(columns, at.names)
    else:
        products = group.covariance.shared_derivatives(columns, at.names, at.likelihood.team)
    return products.reshape(len(at.names), *group.members.shape, -1)


def _average_information(group: FactoredGroup, products: Array) -> Array:
    """From each K_j α, with shape (parameters, sites, replicates)."""
    by_site = products.transpose(1, 2, 0)
    solved = group.factor.solve(by_site.reshape(len(by_site), -1))
    return by_site.reshape(-1, len(products)).T @ solved.reshape(-1, len(products)) / 2


def restriction_terms(at: Evaluation, products: Array) -> tuple[Array, Array]:
    """What Π in place of K⁻¹ adds to the score and the information, from each K_j Z."""
    inverse = at.coefficient_covariance
    reduced = inverse @ (at.solved_design.T @ products)
    solved = at.solve(np.hstack(list(products)))[0].reshape(len(at.weights), len(products), -1)
    score = np.trace(reduced, axis1=1, axis2=2) / 2
    fisher = np.einsum("jab,kba->jk", reduced, reduced) / 2 - np.einsum(
        "jna,nka->jk", products @ inverse, solved
    )
    return score, fisher


def _mean_terms(at: Evaluation) -> tuple[Array, Array]:
    """αᵀ m_j and m_jᵀ Π m_k."""
    with at.likelihood.team.together():
        mean_derivatives = np.column_stack([at.observe(at.signal.mean_derivative(name)) for name in at.names])
    information = np.zeros((len(at.names),) * 2)
    in_mean = np.flatnonzero(mean_derivatives.any(axis=0))
    if len(in_mean):
        columns = mean_derivatives[:, in_mean]
        overlap = at.solved_design.T @ columns
        explained = overlap.T @ at.coefficient_covariance @ overlap
        information[np.ix_(in_mean, in_mean)] = columns.T @ at.solve(columns)[0] - explained
    return at.weights @ mean_derivatives, information
