"""What a search, or `evaluate`, keeps of one evaluation of the likelihood."""

from dataclasses import dataclass, replace

from physmle._covariance.operator import Values
from physmle._engines.interface import Effort
from physmle._inference.likelihood.gaussian import Evaluation, LogLikelihood
from physmle._inference.likelihood.leave_one_out import leave_one_out
from physmle._inference.likelihood.objective import derivatives
from physmle._inference.likelihood.score import Derivatives
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class Iterate:
    """What is kept of an evaluation, once its factor is gone. Only a full one has leave-one-out residuals."""

    values: dict[str, float]
    loglik: float
    error: float
    coefficients: Array
    coefficient_covariance: Array
    ranks: tuple[int, ...]
    derivatives: Derivatives | None
    standardised_residuals: Array | None = None


def evaluate_at(
    likelihood: LogLikelihood, values: Values, names: list[str], tolerance: float, effort: Effort | None
) -> Iterate:
    """One evaluation, with derivatives if an effort is given."""
    at = likelihood.at(values, tolerance, names if effort else ())
    if effort is Effort.FULL:
        return full_iterate(at)
    return iterate_of(at, derivatives(at, effort) if effort else None)


def full_iterate(at: Evaluation) -> Iterate:
    iterate = iterate_of(at, derivatives(at, Effort.FULL))
    if not at.has_normal_residuals:
        return iterate
    try:
        residuals, deviations = leave_one_out(at)
    except NumericalError:  # they are only a diagnostic
        return iterate
    return replace(iterate, standardised_residuals=residuals / deviations)


def iterate_of(at: Evaluation, found: Derivatives | None) -> Iterate:
    return Iterate(
        at.values, at.loglik, at.error, at.coefficients, at.coefficient_covariance, at.ranks, found
    )
