"""Moves a Laplace approximation from the posterior's mode to its mean, by expectation propagation.

Each measurement stands in the Gaussian problem as a working value with a weight W. A sweep changes all of
them, so that each η has the mean and the variance that it would have with that one measurement's true density
in their place (:cite:t:`rasmussen`, section 3.6).

For a smooth density the weights at the mode are nearly right. They are then kept, and a sweep costs one
solve. Beside a detection limit or an outlier they are far off, and each sweep factors K again.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from physmle._inference.prediction.tilted import Normals, tilted_cumulants
from physmle._messages.errors import NumericalError
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._observations.responses import Responses
from physmle._runtime.team import current_team

# The sweeps end when one moves the means by under this many standard deviations, as a root mean square.
_TOLERANCE = 0.01
_MOST_SWEEPS = 60
# The weights are kept if they are typically off by less than this share.
_FAIR_WEIGHTS = 0.25
_LEAST_DAMPING = 0.15
# A measurement's leverage is its share of the precision of its η. It keeps this far from 0 and from 1.
_LEAST_LEVERAGE = 1e-7


class WorkingProblem(Protocol):
    """A Gaussian problem whose working data can be replaced. `LaplaceEvaluation` describes its members."""

    values: dict[str, float]
    working_values: Array
    working_weights: Array
    weights: Array

    def inverse_diagonals(self) -> tuple[Array, Array]: ...

    def replace_working_data(self, values: Array, weights: Array | None) -> None: ...


@dataclass(frozen=True)
class Matched:
    """What is known of each measurement's η, once the means and the variances match.

    Attributes:
        variances: The posterior variance of each measurement's η.
        third_cumulants: What each measurement's own density adds to the third cumulant of its η.
        notices: A warning if the sweeps did not settle.
    """

    variances: Array
    third_cumulants: Array
    notices: list[Notice]


def match_moments(evaluation: WorkingProblem, responses: Responses, is_at_mode: bool) -> Matched:
    """Changes some working data in place, until their posterior has the true moments. Collective."""
    team = current_team()
    keeps_weights = is_at_mode and responses.is_smooth
    marginals = _marginals(evaluation)
    damping = 1.0
    change = np.inf
    for _ in range(_MOST_SWEEPS):
        means, variances, third_cumulants = tilted_cumulants(
            responses, evaluation.values, _cavities(evaluation, marginals), marginals
        )
        weights = evaluation.working_weights
        best_weights = weights + 1 / variances - 1 / marginals.variances
        best_weights = np.maximum(best_weights, _LEAST_LEVERAGE / marginals.variances)
        weight_changes = 0.0 if keeps_weights else best_weights - weights
        # This change of the working data's gradient moves each mean to the tilted one.
        pull = (means - marginals.means) * (1 / marginals.variances + weight_changes)
        new_weights = weights + damping * weight_changes
        new_values = marginals.means + (evaluation.weights + damping * pull) / new_weights
        if not team.all(np.isfinite(new_values).all()):
            raise NumericalError("the posterior's mean could not be found from its mode")
        evaluation.replace_working_data(new_values, None if keeps_weights else new_weights)

        previous = marginals
        marginals = _marginals(evaluation, previous.variances if keeps_weights else None)
        previous_change = change
        change = team.gather(_change(previous, marginals) / damping)[0]
        if keeps_weights and (change < _TOLERANCE or change > previous_change):
            error = np.abs(best_weights - weights) @ previous.variances / (weights @ previous.variances)
            keeps_weights = change < _TOLERANCE and team.all(error < _FAIR_WEIGHTS)
            change = change if keeps_weights else np.inf
        elif change > 0.7 * previous_change:
            damping = max(0.8 * damping, _LEAST_DAMPING if change > previous_change else min(damping, 0.7))
        if change < _TOLERANCE:
            break
    text = (
        "the search for the posterior's mean did not settle, so predictions may be off by about "
        f"{change:.1g} of their standard deviations"
    )
    notices = [Notice(Code.APPROXIMATION, text)] if change > 5 * _TOLERANCE else []
    skewnesses = third_cumulants / variances**1.5
    return Matched(marginals.variances, skewnesses * marginals.variances**1.5, notices)


def _marginals(evaluation: WorkingProblem, variances: Array | None = None) -> Normals:
    """Returns the posterior of each measurement's η. The `variances` are found unless they are given."""
    weights = evaluation.working_weights
    if variances is None:
        leverages = 1 - evaluation.inverse_diagonals()[1] / weights
        variances = np.clip(leverages, _LEAST_LEVERAGE**2, 1 - _LEAST_LEVERAGE) / weights
    return Normals(evaluation.working_values - evaluation.weights / weights, variances)


def _cavities(evaluation: WorkingProblem, marginals: Normals) -> Normals:
    """Returns the distribution of each η given all the other working data."""
    variances = 1 / (1 / marginals.variances - evaluation.working_weights)
    return Normals(marginals.means - variances * evaluation.weights, variances)


def _change(before: Normals, after: Normals) -> float:
    """Returns how far the means and the standard deviations moved, as a root mean square share of those."""
    of_means = (after.means - before.means) ** 2 / after.variances
    of_deviations = np.log(after.variances / before.variances) ** 2 / 4
    return float(np.sqrt(np.mean(of_means + of_deviations)))
