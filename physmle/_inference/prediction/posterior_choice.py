"""Chooses the kind of posterior that some data have."""

from collections.abc import Sequence

from physmle._covariance.operator import Values
from physmle._engines.choice import EngineChoice
from physmle._inference.prediction.footprint_posterior import FootprintPosterior
from physmle._inference.prediction.laplace_posterior import LaplacePosterior
from physmle._inference.prediction.posterior import Posterior
from physmle._inference.problem import Problem


def new_posterior(problem: Problem, values: Values, engines: EngineChoice, free: Sequence[str]) -> Posterior:
    """Returns the exact posterior for Gaussian data, and else an approximation."""
    if problem.is_gaussian:
        return Posterior(problem, values, engines, free)
    kind = FootprintPosterior if problem.observations.has_linked_footprints else LaplacePosterior
    return kind(problem, values, engines, free)
