"""Solves with a matrix that leaves some constants open.

The result is that of the system [[A, M], [Mᵀ, 0]] with Lagrange multipliers, whose dense rows are never
formed. One diagonal entry is raised for each constant, which makes A regular. Loads are first made
compatible, so that those entries do no work, and solutions are then shifted to Mᵀ u = 0.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix
from physmle._errors import InputError
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.ownership import Ownership


class NullSpaceSolver:
    """It solves as a `BlockSolver` does. All is collective.

    Args:
        matrix: A, or this rank's part of it.
        constants: States that span its null space.
        integrals: M, as loads.
        ownership: How ranks share them.
        factor: Gives the solver for a regular matrix.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        constants: Array,
        integrals: Array,
        ownership: Ownership,
        factor: Callable[[SparseMatrix], BlockSolver],
    ) -> None:
        self.matrix = matrix
        self._team = ownership.team
        self._integrals = integrals
        rounding = 1e-10 * self._team.largest((abs(matrix) @ constants).max())
        if self._team.any(np.abs(ownership.summed(matrix @ constants)) > rounding):
            raise InputError(
                "zero_mean: the PDE does not leave that constant open; it has a Dirichlet condition, a "
                "reaction term or a time derivative that fixes it, so leave zero_mean out"
            )
        pins = self._pins(constants, ownership)
        stiffness = self._stiffness(ownership)
        self._solver = factor((matrix + scipy.sparse.diags_array(stiffness * pins.sum(axis=1))).tocsr())
        # By whether the solve is transposed: the null space of that matrix.
        self._null_spaces = (constants, self._solver.solve(pins, transposed=True))

    def solve(self, block: Array, transposed: bool = False, overwrite: bool = False) -> Array:
        left = self._null_spaces[not transposed]
        multipliers = np.linalg.solve(self._inner(left, self._integrals), self._inner(left, block))
        solution = self._solver.solve(block - self._integrals @ multipliers, transposed, overwrite=True)
        return self.centred(solution, transposed)

    def centred(self, states: Array, transposed: bool = False) -> Array:
        """The states, shifted within the null space until their integrals are zero."""
        right = self._null_spaces[transposed]
        shifts = np.linalg.solve(self._inner(self._integrals, right), self._inner(self._integrals, states))
        return states - right @ shifts

    def _inner(self, first: Array, second: Array) -> Array:
        """Of states with loads."""
        return self._team.sum(first.T @ second)

    def _pins(self, constants: Array, ownership: Ownership) -> Array:
        """For each constant, a unit load on the first of its unknowns that has an equation of its own."""
        pins = np.zeros(constants.shape)
        has_equation = (constants * ownership.summed(np.abs(self._integrals)))[: ownership.owned] > 0
        for column, candidates in enumerate(has_equation.T):
            if self._team.gather(bool(candidates.any())).index(True) == self._team.rank:
                pins[np.argmax(candidates), column] = 1
        return pins

    def _stiffness(self, ownership: Ownership) -> Array:
        """A diagonal entry of the right size for each row. A pressure's is that of the Schur complement."""
        diagonal = ownership.summed(self.matrix.diagonal())
        inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal != 0)
        return np.where(diagonal != 0, diagonal, -ownership.summed(self.matrix.power(2) @ inverse))
