"""Solves with a sparse matrix for blocks of vectors: by our own kernel, or by PETSc."""

import numpy as np

from physmle._arrays import Array, SparseMatrix
from physmle._errors import NumericalError
from physmle._parallel import ALONE, Team
from physmle._solvers.multifrontal import Analysis, Kind, Multifrontal, PivotError
from physmle._solvers.petsc import PetscSolver, SolverOptions
from physmle._solvers.scaling import equilibration, scaled

# A factor whose residuals are larger than this, beside the terms that they are made of, needs more pivoting.
_BACKWARD_ERROR = 1e-12


class BlockSolver:
    """A⁻¹ X and A⁻ᵀ X from one factor.

    The kernel serves unless the user gives options for the solver, ranks share it, or it proves inaccurate.
    MUMPS is then the default.

    Args:
        matrix: A.
        options: Its PETSc options.
        analysis: Orders it for the kernel.
        definite: It is symmetric and positive definite.
        package: PETSc's direct solver, where PETSc is used.
        team: The ranks that share it. They call with the same arguments.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        options: SolverOptions,
        analysis: Analysis,
        definite: bool = False,
        package: str = "mumps",
        team: Team = ALONE,
    ) -> None:
        if not np.isfinite(matrix.data).all():
            raise NumericalError(f"the matrix of solver -{options.prefix} is not finite")
        self.matrix = matrix
        self._scales = None if definite else equilibration(matrix)
        matrix = scaled(matrix, *self._scales) if self._scales else matrix
        factor = (
            None if team.size > 1 or options.choose_a_solver else _kernel_factor(matrix, analysis, definite)
        )
        self._solver = factor or PetscSolver(matrix, options, definite, package, team)

    @property
    def uses_petsc(self) -> bool:
        return isinstance(self._solver, PetscSolver)

    def update(self, matrix: SparseMatrix) -> None:
        """For a definite matrix that PETSc solves: takes new values, and keeps the symbolic factor."""
        assert isinstance(self._solver, PetscSolver)
        self._solver.update(matrix)
        self.matrix = matrix

    def solve(self, block: Array, transposed: bool = False, overwrite: bool = False) -> Array:
        """For a block of shape (N, m), which `overwrite` may destroy. The result is stored by rows."""
        if self._scales:
            block = self._scales[transposed][:, None] * block
        if isinstance(self._solver, PetscSolver):
            solution = np.ascontiguousarray(self._solver.solve(block, transposed))
        else:
            solution = self._solver.solve(block, transposed, overwrite or bool(self._scales))
        if self._scales:
            solution *= self._scales[not transposed][:, None]
        return solution


def _kernel_factor(matrix: SparseMatrix, analysis: Analysis, definite: bool) -> Multifrontal | None:
    """None if it fails, or if one solve with it and one with its transpose do not give a known solution."""
    try:
        factor = analysis.factor(matrix, Kind.CHOLESKY if definite else Kind.UNSYMMETRIC)
    except PivotError:
        return None
    known = np.random.default_rng(0).uniform(1, 2, (matrix.shape[0], 1))
    for transposed, operator in () if definite else enumerate([matrix, matrix.T]):
        error = factor.solve(operator @ known, bool(transposed)) - known
        is_stable = (np.abs(operator @ error) <= _BACKWARD_ERROR * (abs(operator) @ known).max()).all()
        if not (is_stable and np.abs(error).max() < 1e-3):
            return None
    return factor
