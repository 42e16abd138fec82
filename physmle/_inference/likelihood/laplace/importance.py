"""Checks a Laplace approximation by importance sampling from the Gaussian posterior that it assumes.

A draw's weight is its density of the data over that of the working data. The mean weight is the ratio of
the true likelihood to the approximation (:cite:t:`durbin`, chapter 11).
"""

import contextlib
from dataclasses import dataclass

import numpy as np
import scipy.special

from physmle._covariance.observed import column_blocks
from physmle._covariance.operator import LinearisedSignal
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._messages.errors import NumericalError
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


def check_laplace(at: LaplaceEvaluation, seed: int) -> LaplaceCheck:
    """Estimates how far the approximate log-likelihood is from the true one. Collective."""
    is_costly = at.likelihood.relinearises or len(at.weights) > _MANY_VALUES
    count = _COSTLY_DRAWS if is_costly else _DRAWS
    parts = [_log_weights(at, range(count)[part], seed) for part in column_blocks(count, 32)]
    logs, directions = np.hstack(parts)
    total = scipy.special.logsumexp(logs)
    correction = float(total - np.log(count))
    effective = float(np.exp(2 * total - scipy.special.logsumexp(2 * logs))) if np.isfinite(total) else 0.0
    # A draw that the data rule out has a weight of next to nothing, so the median stands for the mean.
    divergence = float(correction - np.median(logs)) if np.isfinite(total) else np.inf
    facts = {"correction": correction, "effective_draws": effective, "draws": count}
    limit = max(_DIVERGENCE, _DIVERGENCE_PER_DIRECTION * directions.mean())
    text = (
        f"the Laplace approximation is poor: by importance sampling the log-likelihood differs by about "
        f"{correction:+.2g}, and only {effective:.2g} of {count} draws count. Estimates may be biased"
    )
    is_poor = not max(divergence, abs(correction)) <= limit
    return LaplaceCheck(facts, [Notice(Code.APPROXIMATION, text)] if is_poor else [])


def _log_weights(at: LaplaceEvaluation, numbers: range, seed: int) -> Array:
    """Of some draws; and under those, estimates of how many directions the data see."""
    likelihood = at.likelihood
    density = at.iterate.density
    predictor = at.iterate.predictor[:, None]
    changes, nonlinear_changes = _posterior_changes(at, numbers, seed)
    working = density.gradient @ changes - density.weight @ changes**2 / 2
    true = [
        likelihood.responses.density(column, at.values).value.sum()
        for column in (predictor + nonlinear_changes).T
    ]
    logs = np.nan_to_num(true - density.value.sum() - working, nan=-np.inf, neginf=-np.inf)
    return np.array([logs, density.weight @ changes**2])


def _posterior_changes(at: LaplaceEvaluation, numbers: range, seed: int) -> tuple[Array, Array]:
    """Draws of η less its mode, by Matheron's rule: from the linearised model, and from the full one."""
    likelihood = at.likelihood
    team = likelihood.team
    weights = at.iterate.density.weight[:, None]
    nuggets = likelihood.responses.nuggets(at.values)[:, None]
    generator = np.random.default_rng([seed, Stream.IMPORTANCE_NOISE, numbers[0]])
    prior = np.sqrt(nuggets) * generator.standard_normal((len(weights), len(numbers)))
    nugget_terms = prior.copy()
    as_block = np.array([numbers], float)

    def sources(draws: Array, group: int = 0) -> list[np.random.Generator]:
        return generators([seed, Stream.IMPORTANCE_SIGNAL, group], draws)

    for index, group in enumerate(at.groups):

        def draw(own: Array, index: int = index) -> Array:
            return at.signal.draw(sources(own[0], index)) if own.size else np.zeros((len(at.signal.mean), 0))

        prior[group.members[:, 0]] += group.covariance.observe(team.map_columns(draw, as_block))
    errors = generator.standard_normal(prior.shape) / np.sqrt(weights)
    solved = at.solve(prior + errors)[0]
    changes = solved / weights - errors
    if not likelihood.relinearises:
        return changes, changes

    signal = at.signal
    assert isinstance(signal, LinearisedSignal)

    def outputs(own: Array) -> Array:
        found = np.full((len(signal.mean), own.shape[1]), np.nan)
        for column, number in enumerate(own[0]):
            alpha = at.to_sites(at.weights - solved[:, numbers.index(int(number))])
            fields = signal.conditional_fields(sources(np.array([number])), alpha[:, None])
            with contextlib.suppress(NumericalError):  # such a draw has no weight
                found[:, column] = signal.nonlinear_outputs(fields, 0)
        return found

    at_sites = team.map_columns(outputs, as_block) - at.shifted_signal.outputs[:, None]
    return changes, np.column_stack([at.observe(own) for own in at_sites.T]) + nugget_terms - nuggets * solved
