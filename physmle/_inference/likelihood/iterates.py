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
    """The numbers that are kept of an evaluation, once its factor is gone.

    The first six attributes are those of `Evaluation`.

    Attributes:
        derivatives: The score and the information, or None if they were not kept.
        standardised_residuals: The leave-one-out residuals over their standard deviations. Only
            `full_iterate` gives them.
    """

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
    """Evaluates the likelihood, with its derivatives along `names` unless `effort` is None. Collective."""
    evaluation = likelihood.at(values, tolerance, names if effort else ())
    if effort is Effort.FULL:
        return full_iterate(evaluation)
    return iterate_of(evaluation, derivatives(evaluation, effort) if effort else None)


def full_iterate(evaluation: Evaluation) -> Iterate:
    """Returns an iterate with accurate derivatives, and leave-one-out residuals where they are normal."""
    iterate = iterate_of(evaluation, derivatives(evaluation, Effort.FULL))
    if not evaluation.has_normal_residuals:
        return iterate
    try:
        residuals, deviations = leave_one_out(evaluation)
    except NumericalError:  # they are only a diagnostic
        return iterate
    return replace(iterate, standardised_residuals=residuals / deviations)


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
