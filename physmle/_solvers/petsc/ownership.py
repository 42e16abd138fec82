"""Vectors and matrices on a mesh that several ranks share.

Each rank has the unknowns of its own cells: first those that it owns, and then ghosts, which another rank
owns. It assembles its cells alone, so the true matrix is the sum of the ranks' matrices. Vectors are then
of two kinds :cite:p:`douglas`:

- A *state*, such as a solution, has its full value on every rank that has the unknown.
- A *load*, such as a right-hand side, has a part on each of those ranks, and the parts sum to its value.

A matrix times a state is a load, with no message. Only a solve, from a load to a state, needs any.
"""

from functools import cached_property

import numpy as np

from physmle._numerics.arrays import Array
from physmle._runtime.team import ALONE, Team


class Ownership:
    """Says which of a rank's unknowns it owns, and converts between loads and states. Collective.

    On one rank, every conversion returns its argument itself.

    Args:
        owned: The number of unknowns that this rank owns.
        ghosts: The global numbers of its ghosts.
        team: The ranks.
        block_size: The number of unknowns at each node, as in a dolfinx dofmap: 1 for a scalar space.
    """

    def __init__(
        self, owned: int, ghosts: Array | None = None, team: Team = ALONE, block_size: int = 1
    ) -> None:
        self.owned = owned
        self.team = team
        self.block_size = block_size
        self._ghost_numbers = np.zeros(0, int) if ghosts is None else ghosts
        self._ghosts = None
        if team.size > 1:
            # It is imported here so that a model that does not use FEniCSx can run without PETSc.
            from physmle._solvers.petsc.ghosts import Ghosts

            self._ghosts = Ghosts(team, owned, self._ghost_numbers)

    def collect(self, load: Array, keeps_largest: bool = False) -> Array:
        """Returns the owned rows of a load, summed over the ranks; with `keeps_largest`, their maximum."""
        if self._ghosts is None:
            return load
        rows = np.array(load[: self.owned], float, order="C")
        self._ghosts.send_back(load[self.owned :], rows, keeps_largest)
        return rows

    def spread(self, rows: Array) -> Array:
        """Returns the state that has these owned rows, by appending the ghosts' values from their owners."""
        return rows if self._ghosts is None else np.concatenate([rows, self._ghosts.fetch(rows)])

    def summed(self, load: Array) -> Array:
        """Returns the full values of a load, as a state."""
        return self.spread(self.collect(load))

    def largest(self, values: Array) -> Array:
        """Returns, for each of this rank's unknowns, the largest of the values that the ranks have for it."""
        return self.spread(self.collect(values, keeps_largest=True))

    def as_load(self, state: Array) -> Array:
        """Returns the load with the values of a state, by zeroing the ghosts. It does not communicate."""
        if self._ghosts is None:
            return state
        return np.concatenate([state[: self.owned], np.zeros_like(state[self.owned :])])

    def random_state(self) -> Array:
        """Returns a state of one column, with reproducible random values between 1 and 2."""
        return self.spread(np.random.default_rng(self.team.rank).uniform(1, 2, (self.owned, 1)))

    @cached_property
    def numbers(self) -> Array:
        """The global numbers of this rank's unknowns: the owned ones, and then the ghosts."""
        start = sum(self.team.gather(self.owned)[: self.team.rank])
        return np.concatenate([start + np.arange(self.owned), self._ghost_numbers])
