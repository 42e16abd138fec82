"""Warns if a prediction at the estimates leaves out much of the uncertainty. The check costs little."""

import numpy as np

from physmle._inference.prediction.posterior import Posterior
from physmle._inference.prediction.sensitivity import sd_ratios
from physmle._inference.prediction.targets import Targets
from physmle._inference.priors import prior_derivatives
from physmle._inference.problem import Problem
from physmle._messages.errors import NumericalError, argument, listing
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._results.state import FitResult
from physmle._workflow.prediction.prediction_notices import NOTABLE_SD_RATIO

_MANY_VALUES = 500
# What the weak prior says of a parameter's logarithm.
_WEAK_INFORMATION = 0.5
# The least information in any direction, where that along each parameter is 1.
_LEAST_INFORMATION = 1e-6


def omitted_uncertainty(
    fit: FitResult, posterior: Posterior, targets: Targets, names: list[str]
) -> list[Notice]:
    """Warns if integrating over the parameters would raise standard deviations by over a quarter. Collective.

    `posterior` is the one at the fit's estimates, and `names` are those of the outputs in the result.
    """
    if fit.fisher is None or not _may_matter(posterior.problem, targets):
        return []
    try:
        ratios = sd_ratios(posterior, targets, _covariance_of_estimates(fit, posterior.problem))
    except NumericalError as error:
        text = f"it could not be checked whether the parameters' uncertainty matters here: {error}"
        return [Notice(Code.PREDICTION, text)]
    is_notable = ratios > NOTABLE_SD_RATIO
    if not is_notable.any():
        return []
    text = (
        f"the standard deviations of {listing(np.array(names)[is_notable])} take the estimated parameters as "
        f"known. Their uncertainty would probably add over a quarter; "
        f"{argument('parameter_uncertainty', True)} includes it"
    )
    return [Notice(Code.PREDICTION, text)]


def _may_matter(problem: Problem, targets: Targets) -> bool:
    """Whether the parameters' uncertainty can be checked, and is worth checking.

    It adds little to a field that is itself measured at many sites, or to the scatter of new counts.
    """
    is_measured = set(targets.outputs) <= set(problem.observations.outputs)
    is_field = is_measured and problem.discretised.plan is not None and problem.discretised.pde_domain is None
    if is_field and len(problem.observations) > _MANY_VALUES:
        return False
    return targets.local_nodes is None and (problem.is_gaussian or not (targets.with_noise and is_measured))


def _covariance_of_estimates(fit: FitResult, problem: Problem) -> Array:
    """Returns the inverse of the information and the priors'. It is large but finite along a ridge."""
    assert fit.fisher is not None
    values = fit._state.values
    information = fit.fisher + prior_derivatives(fit._state.method.priors, values, fit.free)[1]
    for index, name in enumerate(fit.free):
        is_positive = fit._state.bounds.get(name, [None])[0] == 0 and values[name] > 0
        # The prior is not centred on a parameter that has all but vanished.
        has_vanished = information[index, index] * values[name] ** 2 < _LEAST_INFORMATION
        if is_positive and not has_vanished and name not in problem.observations.noise.names:
            information[index, index] += _WEAK_INFORMATION / values[name] ** 2
    sizes = np.sqrt(np.maximum(np.diagonal(information), 0))
    sizes = np.where(sizes > 0, sizes, [1 / (abs(values[name]) or 1) for name in fit.free])
    eigenvalues, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return (vectors / np.maximum(eigenvalues, _LEAST_INFORMATION)) @ vectors.T / np.outer(sizes, sizes)
