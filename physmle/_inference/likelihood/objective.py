"""The derivatives of what a fit maximises: the likelihood or its Laplace approximation, and any priors."""

from dataclasses import replace

from physmle._engines.interface import Effort
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._inference.likelihood.laplace.score import laplace_derivatives
from physmle._inference.likelihood.score import Derivatives, gaussian_derivatives
from physmle._inference.priors import prior_derivatives


def derivatives(evaluation: Evaluation, effort: Effort) -> Derivatives:
    """Returns the score and the information, priors included, along `evaluation.names`. Collective."""
    if isinstance(evaluation, LaplaceEvaluation):
        unpenalised = laplace_derivatives(evaluation, effort)
    else:
        unpenalised = gaussian_derivatives(evaluation, effort)
    prior_score, prior_information = prior_derivatives(
        evaluation.likelihood.priors, evaluation.values, evaluation.names
    )
    return replace(
        unpenalised,
        score=unpenalised.score + prior_score,
        fisher=unpenalised.fisher + prior_information,
        average=unpenalised.average + prior_information,
    )
