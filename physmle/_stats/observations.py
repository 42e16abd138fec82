"""Scalar observations, sorted into groups of replicates that share one covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from physmle._arrays import Array
from physmle._covariance.operator import Sites


@dataclass(frozen=True)
class Group:
    """Replicates with the same sites and known noise.

    Attributes:
        members: Indices of observations, shape (sites, replicates).
        index: Each one's position among the distinct sites, or None if those are just these.
    """

    members: Array
    index: Array | None


@dataclass(frozen=True)
class Observations:
    """n scalars.

    Attributes:
        sites: Where each was measured.
        values: On the scale and in the axes of the model.
        replicates: The number of each one's replicate.
        known_variance: Of its noise, apart from the estimated part.
        noise_names: The parameter that gives the standard deviation of that part.
    """

    sites: Sites
    values: Array
    replicates: Array
    known_variance: Array
    noise_names: Array

    def __len__(self) -> int:
        return len(self.values)

    @property
    def distinct(self) -> Sites:
        """The sites at which the model is needed."""
        return self._grouping[0]

    @property
    def groups(self) -> list[Group]:
        return self._grouping[1]

    @cached_property
    def _grouping(self) -> tuple[Sites, list[Group]]:
        if not self.replicates.any():
            return self.sites, [Group(np.arange(len(self))[:, None], None)]
        kinds = np.unique(self.sites.outputs, return_inverse=True)[1]
        keys = np.column_stack([self.sites.positions(), kinds])
        _, first, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        order = np.lexsort((self.known_variance, index.ravel(), self.replicates))
        patterns: dict[bytes, list[Array]] = {}
        for members in np.split(order, np.flatnonzero(np.diff(self.replicates[order])) + 1):
            patterns.setdefault(index[members].tobytes() + self.known_variance[members].tobytes(), []).append(
                members
            )
        return self.sites[first], [
            Group(np.array(each).T, index.ravel()[each[0]]) for each in patterns.values()
        ]
