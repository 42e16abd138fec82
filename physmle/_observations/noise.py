"""Independent Gaussian measurement errors, and the derivatives of their variances."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class GaussianNoise:
    """Independent normal errors (the nugget). Each variance is a known part plus a parameter squared.

    Attributes:
        known_variance: The known part, for each observation.
        parameters: For each observation, the name of the parameter that is its further standard deviation.
    """

    known_variance: Array
    parameters: Array

    def __getitem__(self, index: Array) -> "GaussianNoise":
        return GaussianNoise(self.known_variance[index], self.parameters[index])

    @cached_property
    def names(self) -> list[str]:
        """The distinct names of the noise parameters, sorted."""
        return np.unique(self.parameters).tolist()

    def variance(self, values: Mapping[str, Any]) -> Array:
        """Returns each observation's error variance, for the parameter values by name."""
        variance = self.known_variance
        for name in self.names:
            variance = variance + (self.parameters == name) * values[name] ** 2
        return variance

    def derivatives(self, values: Mapping[str, float]) -> dict[str, Array]:
        """Returns the derivative of `variance` with respect to each noise parameter, by name."""
        return {name: (self.parameters == name) * 2 * values[name] for name in self.names}
