"""Solves with a sparse matrix for blocks of vectors, through PETSc."""

import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from physmle._arrays import Array, SparseMatrix
from physmle._errors import InputError, NumericalError
from physmle._parallel import ALONE, Team

_AMF_ORDERING = 2
# An older PETSc cannot solve for a block with a factor's transpose, so there the transpose is factored too.
_TRANSPOSES_BLOCKS = hasattr(PETSc.PC, "matApplyTranspose")


@dataclass(frozen=True)
class SolverOptions:
    """PETSc options under a prefix. Those already in PETSc's database win over `defaults`."""

    prefix: str
    defaults: Mapping[str, Any] = field(default_factory=dict)

    @property
    def choose_a_solver(self) -> bool:
        """Whether the user or the plugin has said anything of the linear solver."""
        names = [*self.defaults, *PETSc.Options(self.prefix).getAll()]
        return any(name.lstrip("-").startswith(("ksp_", "pc_", "mat_")) for name in names)

    @contextmanager
    def applied(self) -> Iterator[None]:
        database = PETSc.Options(self.prefix)
        added = [name for name in self.defaults if not database.hasName(name)]
        for name in added:
            database[name] = self.defaults[name]
        try:
            yield
        except PETSc.Error as error:
            reason = str(error).strip().rpartition("\n")[2]
            raise InputError(f"PETSc refused the solver with prefix -{self.prefix}: {reason}") from None
        finally:
            for name in added:
                del database[name]


@contextmanager
def petsc_options(options: str | Mapping[str, Any]) -> Iterator[None]:
    """Adds to PETSc's database for a while, as the variable PETSC_OPTIONS does for a whole run."""
    database = PETSc.Options()
    before = database.getAll()
    if not isinstance(options, str):
        options = " ".join(f"-{key.lstrip('-')} {value}" for key, value in options.items())
    database.insertString(options)
    try:
        yield
    finally:
        for name, value in database.getAll().items():
            if name not in before:
                del database[name]
            elif value != before[name]:
                database[name] = before[name]


def petsc_matrix(matrix: SparseMatrix, team: Team = ALONE) -> PETSc.Mat:
    """Each rank keeps its run of rows of a matrix that all hold."""
    matrix.sort_indices()
    rows = matrix[_own_rows(matrix.shape[0], team)] if team.size > 1 else matrix
    arrays = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ([(rows.shape[0], matrix.shape[0])] * 2, csr=arrays, comm=team.comm)


def _own_rows(size: int, team: Team) -> slice:
    return slice(team.rank * size // team.size, (team.rank + 1) * size // team.size)


def set_direct(ksp: PETSc.KSP, definite: bool = False, package: str = "mumps") -> None:
    """Makes a factorisation the default of a KSP."""
    ksp.setType("preonly")
    ksp.pc.setType("cholesky" if definite else "lu")
    ksp.pc.setFactorSolverType(package if PETSc.Sys.hasExternalPackage(package) else "petsc")


def _destroy(ksp: PETSc.KSP) -> None:
    if not PETSc.Sys.isFinalized():
        ksp.destroy()


def _tune_mumps(preconditioner: PETSc.PC) -> None:
    preconditioner.setFactorSetUpSolverType()
    factor = preconditioner.getFactorMatrix()
    # This ordering takes a tenth of the time of nested dissection, for solves as fast.
    factor.setMumpsIcntl(7, _AMF_ORDERING)
    factor.setMumpsIcntl(14, 100)  # the spare workspace, in percent
    factor.setMumpsIcntl(27, 128)  # the columns that are solved for at once


class PetscSolver:
    """A⁻¹ X and A⁻ᵀ X from one factor, which a team shares. Its ranks call with the same arguments.

    With any other solver than a factorisation, solutions are refined until their true residuals
    are at rounding level. The user's tolerance then changes the time, and not the covariance.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        options: SolverOptions,
        definite: bool = False,
        package: str = "mumps",
        team: Team = ALONE,
    ) -> None:
        self.matrix = matrix
        self._options = options
        self._definite = definite
        self._team = team
        if team.size > 1:
            # Destroying a shared solver is collective, so PETSc puts it off until it is asked.
            PETSc.garbage_cleanup(team.comm)
            package = "mumps"
        self._package = package
        ksp = PETSc.KSP().create(team.comm)
        self._ksp = ksp
        if team.size == 1:
            weakref.finalize(self, _destroy, ksp).atexit = False
        operator = petsc_matrix(matrix, team)
        if definite:
            operator.setOption(PETSc.Mat.Option.SPD, True)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(operator)
        set_direct(ksp, definite, package)
        with options.applied():
            ksp.setFromOptions()
            self._direct = ksp.getType() == "preonly" and ksp.pc.getType() in ("lu", "cholesky")
            if self._direct and ksp.pc.getFactorSolverType() == "mumps":
                _tune_mumps(ksp.pc)
            ksp.setUp()
        operator.destroy()
        if ksp.pc.getFailedReason() or (self._direct and not definite and self._is_singular()):
            raise NumericalError(
                f"the matrix of solver -{options.prefix} is singular. Does the PDE lack a boundary "
                "condition? "
                "If its solution is defined only up to a constant (a null space, as in a pure Neumann "
                "problem), hold "
                "it at one node with a Dirichlet condition"
            )

    def update(self, matrix: SparseMatrix) -> None:
        """Refactors a definite matrix for new values on the same pattern, and keeps the symbolic factor."""
        fresh = petsc_matrix(matrix, self._team)
        operator = self._ksp.getOperators()[0]
        operator.zeroEntries()
        operator.axpy(1.0, fresh, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        operator.assemble()
        fresh.destroy()
        self.matrix = matrix
        with self._options.applied():
            self._ksp.setUp()

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """For a block of shape (N, m). The result is in Fortran order."""
        transposed = transposed and not self._definite
        if transposed and not (self._direct and _TRANSPOSES_BLOCKS):
            return self._transpose.solve(block)
        if self._direct:
            return self._apply(block, transposed)
        solution = np.zeros(block.shape, order="F")
        residual = block
        sizes = np.maximum(np.linalg.norm(block, axis=0), 1e-300)
        worst = np.inf
        for _ in range(200):
            solution += self._apply(residual, transposed=False)
            residual = block - self.matrix @ solution
            before = worst
            worst = (np.linalg.norm(residual, axis=0) / sizes).max()
            if worst <= 1e-13 or not worst < 0.95 * before or 1e-10 > worst > before / 4:
                break
        if not worst <= 1e-9:
            raise NumericalError(
                f"solver -{self._options.prefix} stalls at a relative residual of {worst:.1e}; "
                "choose another Krylov method or preconditioner"
            )
        return solution

    @cached_property
    def _transpose(self) -> "PetscSolver":
        return PetscSolver(self.matrix.T.tocsr(), self._options, package=self._package, team=self._team)

    def _is_singular(self) -> bool:
        """A factorisation passes over a pivot that is zero but for rounding; one solve shows it."""
        known = np.random.default_rng(0).uniform(1, 2, (self.matrix.shape[0], 1))
        return not np.abs(self._apply(self.matrix @ known, transposed=False) - known).max() < 1e-3

    def _apply(self, block: Array, transposed: bool) -> Array:
        own = np.asfortranarray(block[_own_rows(len(block), self._team)])
        solution = np.zeros(own.shape, order="F")
        shape = ((len(own), len(block)), (None, block.shape[1]))
        views = [
            PETSc.Mat().createDense(shape, array=array, comm=self._team.comm) for array in (own, solution)
        ]
        (self._ksp.matSolveTranspose if transposed else self._ksp.matSolve)(*views)
        for view in views:
            view.destroy()
        return np.asfortranarray(self._team.stack(solution))
