"""Checks a Laplace approximation by importance sampling from the Gaussian posterior that it assumes.

A draw's weight is its density of the data over that of the working data. The mean weight is the ratio of
the true likelihood to the approximation (:cite:t:`durbin`, chapter 11).
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from physmle._covariance.observed import column_blocks
from physmle._covariance.operator import Signal
from physmle._inference.likelihood.laplace.linearisation import PosteriorDraws
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._numerics.streams import Stream, generators

_DRAWS = 256
_COSTLY_DRAWS = 64
_MANY_VALUES = 20_000
# The Kullback-Leibler divergence that is worth a warning, in all and for each direction that the data see.
_DIVERGENCE = 2.0
_DIVERGENCE_PER_DIRECTION = 0.1


@dataclass(frozen=True)
class LaplaceCheck:
    """What a result reports as its `laplace`, and a warning if the approximation is poor."""

    facts: dict[str, float]
    notices: list[Notice]


def check_laplace(evaluation: LaplaceEvaluation, seed: int) -> LaplaceCheck:
    """Estimates how far the approximate log-likelihood is from the true one. Collective."""
    is_costly = not evaluation.linearisation.is_constant or len(evaluation.weights) > _MANY_VALUES
    count = _COSTLY_DRAWS if is_costly else _DRAWS
    parts = [_log_weights(evaluation, range(count)[part], seed) for part in column_blocks(count, 32)]
    log_weights, directions = np.hstack(parts)
    total = scipy.special.logsumexp(log_weights)
    correction = float(total - np.log(count))
    effective = (
        float(np.exp(2 * total - scipy.special.logsumexp(2 * log_weights))) if np.isfinite(total) else 0.0
    )
    # A draw that the data rule out has a weight of next to nothing, so the median stands for the mean.
    divergence = float(correction - np.median(log_weights)) if np.isfinite(total) else np.inf
    facts = {"correction": correction, "effective_draws": effective, "draws": count}
    limit = max(_DIVERGENCE, _DIVERGENCE_PER_DIRECTION * directions.mean())
    text = (
        f"the Laplace approximation is poor: by importance sampling the log-likelihood differs by about "
        f"{correction:+.2g}, and only {effective:.2g} of {count} draws count. Estimates may be biased"
    )
    is_poor = not max(divergence, abs(correction)) <= limit
    return LaplaceCheck(facts, [Notice(Code.APPROXIMATION, text)] if is_poor else [])


def _log_weights(evaluation: LaplaceEvaluation, numbers: range, seed: int) -> Array:
    """Returns two rows, with a column for each numbered draw.

    Row 0 holds the log importance weights. Row 1 holds estimates of the effective degrees of freedom, which
    is the number of directions that the data see.
    """
    likelihood = evaluation.likelihood
    density = evaluation.iterate.density
    predictor = evaluation.iterate.predictor[:, None]
    draws = posterior_draws(evaluation, numbers, seed)
    changes = draws.predictor_changes
    nonlinear_changes = evaluation.linearisation.full_model_changes(evaluation, draws)
    working_densities = density.gradient @ changes - density.weight @ changes**2 / 2
    true_densities = [
        likelihood.responses.density(column, evaluation.values).value.sum()
        for column in (predictor + nonlinear_changes).T
    ]
    # A draw for which the model cannot be solved has no weight.
    log_weights = np.nan_to_num(
        true_densities - density.value.sum() - working_densities, nan=-np.inf, neginf=-np.inf
    )
    return np.array([log_weights, density.weight @ changes**2])


def posterior_draws(evaluation: LaplaceEvaluation, numbers: range, seed: int) -> PosteriorDraws:
    """Draws from the Gaussian posterior by Matheron's rule: a prior draw less its kriging prediction."""
    likelihood = evaluation.likelihood
    team = likelihood.team
    weights = evaluation.iterate.density.weight[:, None]
    nuggets = likelihood.responses.nuggets(evaluation.values)[:, None]
    generator = np.random.default_rng([seed, Stream.IMPORTANCE_NOISE, numbers[0]])
    prior = np.sqrt(nuggets) * generator.standard_normal((len(weights), len(numbers)))
    nugget_terms = prior.copy()
    number_row = np.array([numbers], float)

    def signal_generators(draws: Array, group: int) -> list[np.random.Generator]:
        return generators([seed, Stream.IMPORTANCE_SIGNAL, group], draws)

    for index, group in enumerate(evaluation.groups):

        def draw(local_numbers: Array, index: int = index, signal: Signal = group.covariance.signal) -> Array:
            if not local_numbers.size:
                return np.zeros((len(signal.mean), 0))
            return signal.draw(signal_generators(local_numbers[0], index))

        prior[group.members[:, 0]] += group.covariance.observe(team.map_columns(draw, number_row))
    errors = generator.standard_normal(prior.shape) / np.sqrt(weights)
    solved = evaluation.solve(prior + errors)[0]
    changes = solved / weights - errors
    return PosteriorDraws(numbers, signal_generators, solved, changes, nugget_terms - nuggets * solved)
