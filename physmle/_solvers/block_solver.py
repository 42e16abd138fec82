"""Solves with a sparse matrix for blocks of vectors: by a multifrontal factor, multigrid or PETSc.

The multifrontal factor is computed by physmle's own C code, which is called the *kernel* here.

On several ranks, a right-hand side is a *load*, whose parts on the ranks sum to its value. A solution is a
*state*, which has its full values on each rank, ghosts included.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.multifrontal.factor import Analysis, Kind, Multifrontal, PivotError
from physmle._solvers.multigrid import MultigridSolver, suits_multigrid
from physmle._solvers.petsc.ownership import Ownership
from physmle._solvers.petsc.scaling import equilibration, scaled
from physmle._solvers.petsc.solver import PetscSolver, SolverOptions

# An LU factor needs more pivoting if its residual for A x exceeds this fraction of the largest of |A| |x|.
_BACKWARD_ERROR = 1e-12


class Solver(Protocol):
    """Anything that holds a matrix A, and whose `solve` returns A⁻¹ X or A⁻ᵀ X for a block X."""

    matrix: SparseMatrix

    def solve(self, block: Array, transposed: bool = False, overwrite: bool = False) -> Array: ...


class BlockSolver:
    """Chooses and sets up a solver for A⁻¹ X and A⁻ᵀ X. With an `ownership`, every method is collective.

    PETSc serves wherever the user gives options for the solver. Otherwise A is factored by the multifrontal
    kernel, or by PETSc if ranks share A or the kernel proves inaccurate. An iterative solve is by conjugate
    gradients if A is symmetric, and else by PETSc's GMRES. A saddle-point matrix, with zeros on its diagonal,
    is factored even if `iterative` is set.

    Args:
        matrix: A, or this rank's part of it.
        options: The PETSc options for this solver.
        analysis: Returns the symbolic analysis for the kernel. It is called only if that is needed.
        definite: A is symmetric and positive definite.
        package: PETSc's direct solver, where PETSc is used.
        ownership: How the ranks share the unknowns; None on one rank.
        iterative: Use multigrid in place of a factorisation.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        options: SolverOptions,
        analysis: Callable[[], Analysis],
        definite: bool = False,
        package: str = "mumps",
        ownership: Ownership | None = None,
        iterative: bool = False,
    ) -> None:
        ownership = ownership or Ownership(matrix.shape[0])
        team = ownership.team
        if not team.all(np.isfinite(matrix.data)):
            raise NumericalError(f"the matrix of solver -{options.prefix} is not finite")
        self.matrix = matrix
        # The diagonals of R and C, if R A C is factored in place of A to even out the sizes of its entries.
        self._scales = None
        self._solver: MultigridSolver | Multifrontal | PetscSolver
        is_free_to_choose = not options.has_linear_solver_options
        # The last condition is that the assembled diagonal has no zero.
        iterative = iterative and is_free_to_choose and team.all(ownership.summed(matrix.diagonal()))
        if iterative and (definite or suits_multigrid(matrix, ownership)):
            self._solver = MultigridSolver(matrix, ownership, options.prefix)
            return
        self._scales = None if definite else equilibration(matrix, ownership)
        matrix = scaled(matrix, *self._scales) if self._scales else matrix
        uses_kernel = is_free_to_choose and team.size == 1 and not iterative
        factor = _kernel_factor(matrix, analysis(), definite) if uses_kernel else None
        self._solver = factor or PetscSolver(matrix, options, definite, package, ownership, iterative)

    @property
    def uses_petsc(self) -> bool:
        return isinstance(self._solver, PetscSolver)

    def update(self, matrix: SparseMatrix) -> None:
        """Refactors for new values on the same pattern. Only for a definite matrix that PETSc solves."""
        assert isinstance(self._solver, PetscSolver)
        self._solver.update(matrix)
        self.matrix = matrix

    def solve(self, block: Array, transposed: bool = False, overwrite: bool = False) -> Array:
        """Returns A⁻¹ X or A⁻ᵀ X in C order, for X of shape (N, m). With `overwrite`, X may be destroyed."""
        # A⁻¹ = C (R A C)⁻¹ R, and for the transpose R and C change places.
        if self._scales:
            block = self._scales[transposed][:, None] * block
        if not isinstance(self._solver, Multifrontal):
            solution = np.ascontiguousarray(self._solver.solve(block, transposed))
        else:
            solution = self._solver.solve(block, transposed, overwrite or bool(self._scales))
        if self._scales:
            solution *= self._scales[not transposed][:, None]
        return solution


def _kernel_factor(matrix: SparseMatrix, analysis: Analysis, definite: bool) -> Multifrontal | None:
    """Returns the multifrontal Cholesky or LU factor of a matrix, or None if it cannot be trusted.

    That is so if a pivot fails, or if an LU factor or its transpose does not recover a known solution.
    """
    try:
        factor = analysis.factor(matrix, Kind.CHOLESKY if definite else Kind.UNSYMMETRIC)
    except PivotError:
        return None
    if definite:  # Cholesky's method is stable without pivoting
        return factor
    known = np.random.default_rng(0).uniform(1, 2, (matrix.shape[0], 1))
    for transposed, operator in ((False, matrix), (True, matrix.T)):
        error = factor.solve(operator @ known, transposed) - known
        is_stable = (np.abs(operator @ error) <= _BACKWARD_ERROR * (abs(operator) @ known).max()).all()
        if not (is_stable and np.abs(error).max() < 1e-3):
            return None
    return factor
