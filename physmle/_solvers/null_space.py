"""Solves with a singular matrix A that fixes the solution only up to constants, as a Neumann problem does.

The result is that of the system [[A, M], [Mᵀ, 0]] with Lagrange multipliers, whose dense rows are never
formed. One diagonal entry is raised for each constant, which makes A regular. Loads are first made
compatible, so that those entries do no work, and solutions are then shifted to Mᵀ u = 0.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.petsc.ownership import Ownership


class NullSpaceSolver:
    """Solves A u = b for the u whose integrals Mᵀ u are zero. Every method is collective.

    On several ranks, a *load* is in parts that sum to its value, and a *state* has its full values on each.

    Args:
        matrix: A, or this rank's part of it.
        constants: States that span the null space of A, as columns.
        integrals: M, with one load for each constant.
        ownership: How the ranks share the unknowns.
        factor: Returns the solver for a nonsingular matrix.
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
        stiffness = self._pin_stiffness(ownership)
        self._solver = factor((matrix + scipy.sparse.diags_array(stiffness * pins.sum(axis=1))).tocsr())
        # The null spaces of A and of Aᵀ, so that `transposed` indexes them.
        self._null_spaces = (constants, self._solver.solve(pins, transposed=True))

    def solve(self, block: Array, transposed: bool = False, overwrite: bool = False) -> Array:
        """Returns the states with zero integrals that solve with A, or Aᵀ, for a block of loads.

        The part of a load that has no solution is removed, along the columns of M.
        """
        left_null_space = self._null_spaces[not transposed]
        multipliers = np.linalg.solve(
            self._inner(left_null_space, self._integrals), self._inner(left_null_space, block)
        )
        solution = self._solver.solve(block - self._integrals @ multipliers, transposed, overwrite=True)
        return self.centred(solution, transposed)

    def centred(self, states: Array, transposed: bool = False) -> Array:
        """Returns the states, shifted within the null space of A, or Aᵀ, until their integrals are zero."""
        null_space = self._null_spaces[transposed]
        shifts = np.linalg.solve(
            self._inner(self._integrals, null_space), self._inner(self._integrals, states)
        )
        return states - null_space @ shifts

    def _inner(self, left: Array, right: Array) -> Array:
        """Returns leftᵀ right over all ranks, where one block holds states and the other loads."""
        return self._team.sum(left.T @ right)

    def _pins(self, constants: Array, ownership: Ownership) -> Array:
        """Returns a column for each constant: a unit load on the unknown whose diagonal is to be raised.

        That is the first of the constant's unknowns that has an equation of its own.
        """
        pins = np.zeros(constants.shape)
        has_equation = (constants * ownership.summed(np.abs(self._integrals)))[: ownership.owned] > 0
        for column, candidates in enumerate(has_equation.T):
            if self._team.gather(bool(candidates.any())).index(True) == self._team.rank:
                pins[np.argmax(candidates), column] = 1
        return pins

    def _pin_stiffness(self, ownership: Ownership) -> Array:
        """Returns, for each row, an amount of the right size to add to its diagonal.

        It is the diagonal entry itself. Where that is zero, as for a pressure, it is an estimate of the Schur
        complement's.
        """
        diagonal = ownership.summed(self.matrix.diagonal())
        inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal != 0)
        return np.where(diagonal != 0, diagonal, -ownership.summed(self.matrix.power(2) @ inverse))
