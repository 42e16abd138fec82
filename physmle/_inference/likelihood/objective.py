"""The derivatives of what a fit maximises: the likelihood or its Laplace approximation, and any priors."""

from dataclasses import replace

from physmle._engines.interface import Effort
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._inference.likelihood.laplace.score import laplace_derivatives
from physmle._inference.likelihood.score import Derivatives, gaussian_derivatives
from physmle._inference.priors import prior_derivatives


def derivatives(at: Evaluation, effort: Effort) -> Derivatives:
    """For the parameters that were named when `at` was made. Collective."""
    if isinstance(at, LaplaceEvaluation):
        found = laplace_derivatives(at, effort)
    else:
        found = gaussian_derivatives(at, effort)
    score, information = prior_derivatives(at.likelihood.priors, at.values, at.names)
    return replace(
        found,
        score=found.score + score,
        fisher=found.fisher + information,
        average=found.average + information,
    )
