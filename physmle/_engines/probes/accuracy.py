"""Measures a factor W against the true K, through E = W⁻¹ K W⁻ᵀ - I."""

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
    """log det K = log det (W Wᵀ) + correction ± bound."""

    correction: float
    bound: float


def discrepancy(probes: Array, images: Array, logdet: float, team: Team) -> Discrepancy:
    """From Gaussian probes G and their images (I + E) G, each rank giving some rows.

    log det (I + E) is tr E to within ‖E‖²/(2 (1 - ‖E‖)) in the Frobenius norm. Both are estimated,
    and the norm is doubled in the remainder to cover its own error.
    """
    errors = images - probes
    count = probes.shape[1]
    trace, square, size = team.sum(
        [np.vdot(probes, errors) / count, np.vdot(errors, errors) / count, len(probes)]
    )
    return discrepancy_from(trace, square, count, abs(logdet) + size)


def discrepancy_from(trace: float, square: float, count: int, magnitude: float) -> Discrepancy:
    """From tr E and ‖E‖² as `count` probes estimate them. Rounding is in proportion to `magnitude`."""
    norm = np.sqrt(square)
    # For a large E there is no bound; the square still shows the order of the error.
    remainder = 2 * square / max(1 - 2 * norm, 0.1)
    rounding = 16 * np.finfo(float).eps * magnitude
    return Discrepancy(float(trace), float(_DEVIATIONS * np.sqrt(2 / count) * norm + remainder + rounding))


def passes_spot_check(variances: Array, exact: Callable[[Array], Array]) -> bool:
    """Whether a few of them, the least included, are within 1% of what `exact` gives for their indices."""
    sample = np.unique(np.r_[np.linspace(0, len(variances) - 1, 5).astype(int), variances.argmin()])
    return bool(np.allclose(variances[sample], exact(sample), rtol=0.01, atol=0))
