"""Scores of predictions against measurements that they did not see."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class Scores:
    """The scores of each measurement.

    Attributes:
        errors: The measurement less its predicted mean; NaN if it is censored.
        crps: The continuous ranked probability score :cite:p:`gneiting_raftery`; NaN likewise.
        is_covered: It lies within its 95% prediction interval.
    """

    errors: Array
    crps: Array
    is_covered: Array

    def __getitem__(self, index: Array) -> "Scores":
        return Scores(self.errors[index], self.crps[index], self.is_covered[index])


def pooled(parts: Sequence[Scores]) -> dict[str, float]:
    """Returns the RMSE, the mean CRPS and the coverage of all measurements in some sets of scores."""
    errors = np.concatenate([part.errors for part in parts])
    crps = np.concatenate([part.crps for part in parts])
    is_covered = np.concatenate([part.is_covered for part in parts])
    return {
        "rmse": float(np.sqrt(np.nanmean(errors**2))),
        "crps": float(np.nanmean(crps)),
        "coverage": float(is_covered.mean()),
    }
