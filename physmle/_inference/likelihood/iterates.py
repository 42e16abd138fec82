"""What a search, or `evaluate`, keeps of one evaluation of the likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from physmle._covariance.observed import column_blocks
from physmle._covariance.operator import Values
from physmle._engines.interface import Effort
from physmle._inference.likelihood.gaussian import Evaluation, LogLikelihood
from physmle._inference.likelihood.leave_one_out import leave_one_out
from physmle._inference.likelihood.objective import derivatives
from physmle._inference.likelihood.score import Derivatives, derivative_products
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array

# Wald intervals need no correction for more values than these, if all relative errors are under this one.
_FEW_VALUES = 1000
_VAGUE_ERROR = 0.15
_COEFFICIENTS_AT_ONCE = 8


@dataclass(frozen=True)
class Iterate:
    """The numbers that are kept of an evaluation, once its factor is gone.

    The first six attributes are those of `Evaluation`.

    Attributes:
        derivatives: The score and the information, or None if they were not kept.
        standardised_residuals: The leave-one-out residuals over their standard deviations. Only
            `full_iterate` gives them.
        coefficient_covariance_derivatives: Along each free parameter. Only `full_iterate` gives them, and
            only if the intervals need a small-sample correction.
    """

    values: dict[str, float]
    loglik: float
    error: float
    coefficients: Array
    coefficient_covariance: Array
    ranks: tuple[int, ...]
    derivatives: Derivatives | None
    standardised_residuals: Array | None = None
    coefficient_covariance_derivatives: Array | None = None


def evaluate_at(
    likelihood: LogLikelihood, values: Values, names: list[str], tolerance: float, effort: Effort | None
) -> Iterate:
    """Evaluates the likelihood, with its derivatives along `names` unless `effort` is None. Collective."""
    evaluation = likelihood.at(values, tolerance, names if effort else ())
    if effort is Effort.FULL:
        return full_iterate(evaluation)
    return iterate_of(evaluation, derivatives(evaluation, effort) if effort else None)


def full_iterate(evaluation: Evaluation) -> Iterate:
    """Returns an iterate with accurate derivatives, and leave-one-out residuals where they are normal."""
    accurate = derivatives(evaluation, Effort.FULL)
    iterate = iterate_of(evaluation, accurate)
    if _is_small_sample(evaluation, accurate.fisher):
        iterate = replace(iterate, coefficient_covariance_derivatives=_coefficient_derivatives(evaluation))
    if not evaluation.has_normal_residuals:
        return iterate
    try:
        residuals, deviations = leave_one_out(evaluation)
    except NumericalError:  # they are only a diagnostic
        return iterate
    return replace(iterate, standardised_residuals=residuals / deviations)


def _is_small_sample(evaluation: Evaluation, fisher: Array) -> bool:
    """Returns whether the data are few, or determine some parameter poorly. Collective."""
    if not evaluation.names:
        return False
    values = np.array([evaluation.values[name] for name in evaluation.names])
    relative_information = fisher * np.outer(values, values)
    is_vague = np.linalg.eigvalsh(relative_information)[0] < _VAGUE_ERROR**-2
    return evaluation.likelihood.team.any(bool(is_vague) or len(evaluation.weights) <= _FEW_VALUES)


def _coefficient_derivatives(evaluation: Evaluation) -> Array:
    """Returns the derivatives C Zᵀ K_j Z C of the coefficients' covariance C, with Z = K⁻¹ X. Collective."""
    weights = evaluation.solved_design @ evaluation.coefficient_covariance
    count = weights.shape[1]
    result = np.zeros((len(evaluation.names), count, count))
    for group in evaluation.groups if count else []:
        for columns in column_blocks(count, _COEFFICIENTS_AT_ONCE):
            products = derivative_products(evaluation, group, weights[:, columns])
            result[:, :, columns] += np.einsum(
                "nra,jnrb->jab", weights[group.members], products, optimize=True
            )
    return result


def iterate_of(evaluation: Evaluation, known_derivatives: Derivatives | None) -> Iterate:
    """Returns the numbers of an evaluation, together with derivatives that were already found."""
    return Iterate(
        evaluation.values,
        evaluation.loglik,
        evaluation.error,
        evaluation.coefficients,
        evaluation.coefficient_covariance,
        evaluation.ranks,
        known_derivatives,
    )
