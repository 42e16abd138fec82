"""The observation operator and the design of some data, as the likelihood uses them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from physmle._numerics.arrays import Array, SparseMatrix


@dataclass(frozen=True)
class ReplicateGroup:
    """Replicates that have the same sites and noise, and so share one covariance.

    Attributes:
        members: The indices of their observations, with one column for each replicate.
        operator: P, from the model's sites to one replicate's observations. None is the identity.
    """

    members: Array
    operator: SparseMatrix | None


@dataclass(frozen=True)
class LinearMap:
    """Gives the n observations without their noise as P s + X β + offsets, for the outputs s at the sites.

    Attributes:
        groups: The replicates, with their rows of P.
        design: X.
        offsets: They are zero unless the map is the linearisation of a nonlinear one.
    """

    groups: list[ReplicateGroup]
    design: Array
    offsets: Array | float = 0.0

    def observe(self, at_sites: Array) -> Array:
        """Returns P s for all observations, given one vector s."""
        return self.observe_by_group([at_sites])

    def observe_by_group(self, vectors: Sequence[Array]) -> Array:
        """Returns P s for all observations, given a vector s for each group, or one that all share."""
        values = np.empty(len(self.design))
        by_group = list(vectors) * len(self.groups) if len(vectors) == 1 else vectors
        for group, at_sites in zip(self.groups, by_group, strict=True):
            observed = at_sites if group.operator is None else group.operator @ at_sites
            values[group.members] = observed[:, None]
        return values
