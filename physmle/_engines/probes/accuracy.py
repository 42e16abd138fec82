"""Estimates the error of a factor W Wᵀ ≈ K with random probes of E = W⁻¹ K W⁻ᵀ - I."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from physmle._numerics.arrays import Array
from physmle._runtime.team import Team

ERROR_PROBES = 16
# The error of the probed trace, in its estimated standard deviations. The worst E has rank one,
# where 16 probes exceed this in 1 run of 1,000.
_DEVIATIONS = 4.5


@dataclass(frozen=True)
class Discrepancy:
    """The error of a factor's log-determinant: log det K = log det (W Wᵀ) + correction ± bound."""

    correction: float
    bound: float


def discrepancy(probes: Array, images: Array, logdet: float, team: Team) -> Discrepancy:
    """Estimates the error of a log-determinant from Gaussian probes G and their images (I + E) G. Collective.

    Each rank of `team` passes its own rows of both. The size of `logdet` sets the allowance for rounding.

    log det (I + E) is tr E to within ‖E‖²/(2 (1 - ‖E‖)) in the Frobenius norm. Both are estimated, and the
    norm is doubled in the remainder to cover its own error.
    """
    errors = images - probes
    count = probes.shape[1]
    trace, square, size = team.sum(
        [np.vdot(probes, errors) / count, np.vdot(errors, errors) / count, len(probes)]
    )
    return discrepancy_from(trace, square, count, abs(logdet) + size)


def discrepancy_from(trace: float, square: float, count: int, magnitude: float) -> Discrepancy:
    """Returns the error of a log-determinant, given estimates of tr E and ‖E‖² from `count` probes.

    The allowance for rounding is proportional to `magnitude`.
    """
    norm = np.sqrt(square)
    # For a large E there is no bound; the square still shows the order of the error.
    remainder = 2 * square / max(1 - 2 * norm, 0.1)
    rounding = 16 * np.finfo(float).eps * magnitude
    return Discrepancy(float(trace), float(_DEVIATIONS * np.sqrt(2 / count) * norm + remainder + rounding))


def passes_spot_check(variances: Array, exact: Callable[[Array], Array]) -> bool:
    """Returns whether a few of the variances, the smallest included, are within 1% of their exact values.

    `exact` takes an array of indices and returns the exact variances there.
    """
    sample = np.unique(np.r_[np.linspace(0, len(variances) - 1, 5).astype(int), variances.argmin()])
    return bool(np.allclose(variances[sample], exact(sample), rtol=0.01, atol=0))
