"""The distribution of some draws, for results that have no closed form."""

from dataclasses import dataclass

import numpy as np

from physmle._inference.prediction.predictive import PointPredictive, Predictive
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class EmpiricalPredictive(Predictive):
    """The distribution of some draws on the data's scale.

    Attributes:
        samples: The draws, by row and draw.
        exact_means: The means, if they are known without sampling error.
        link: Gives the name of the model's scale and the map to it, if results are wanted on that too.
        expected: The draws before their noise was added, if the model's scale is that of a family's link.
    """

    samples: Array
    exact_means: Array | None = None
    link: PointPredictive | None = None
    expected: Array | None = None

    @property
    def count(self) -> int:
        return self.samples.shape[1]

    @property
    def sd_error(self) -> float:
        """The relative standard error of a typical row's standard deviation, from the kurtosis."""
        deviations = self.samples - self.samples.mean(axis=1, keepdims=True)
        variances = np.mean(deviations**2, axis=1)
        varies = variances > 0
        if not varies.any():
            return 0.0
        kurtosis = np.mean((deviations[varies] ** 2 / variances[varies, None]) ** 2, axis=1)
        return float(np.sqrt(max(np.median(kurtosis) - 1, 2) / (4 * self.count)))

    @property
    def scale(self) -> str | None:
        return self.link.scale if self.link else None

    def moments(self) -> tuple[Array, Array]:
        means = self.samples.mean(axis=1) if self.exact_means is None else self.exact_means
        return means, self.samples.var(axis=1, ddof=1)

    def model_moments(self) -> tuple[Array, Array]:
        """Returns the moments of the link or the transform of the values; NaN where that is not finite."""
        if self.link is None or self.scale is None:
            return self.moments()
        values = self.samples if self.expected is None else self.expected
        with np.errstate(divide="ignore", invalid="ignore"):
            predictors = self.link.to_model_scale(values.T).T
        predictors[~np.isfinite(predictors).all(axis=1)] = np.nan
        return predictors.mean(axis=1), predictors.var(axis=1, ddof=1)

    def above(self, thresholds: Array | float) -> Array:
        shares = np.greater(self.samples.T, thresholds).mean(axis=0)
        return np.where(np.isnan(self.samples).any(axis=1), np.nan, shares)

    def quantile(self, probability: float) -> Array:
        return np.quantile(self.samples, probability, axis=1, method="inverted_cdf")
