"""Solves with a sparse matrix for blocks of vectors, through PETSc.

On several ranks, a right-hand side is a *load*, whose parts on the ranks sum to its value. A solution is a
*state*, which has its full values on each rank, ghosts included.
"""

import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from physmle._messages.errors import InputError, NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.petsc.ownership import Ownership

_AMF_ORDERING = 2
# MUMPS's spare workspace, in percent: at first, and in each further attempt after it has run out.
_SPARE_WORKSPACE = 100
_MORE_WORKSPACE = (200, 800, 3200)
_WORKSPACE_ERRORS = (-8, -9, -11, -12, -14, -15, -17, -20)
# An older PETSc cannot solve for a block with a factor's transpose, so there the transpose is factored too.
_TRANSPOSES_BLOCKS = hasattr(PETSc.PC, "matApplyTranspose")


class SingularMatrixError(NumericalError):
    """A matrix that was to be factored is singular."""


@dataclass(frozen=True)
class SolverOptions:
    """PETSc options under a prefix. Those already in PETSc's database win over `defaults`."""

    prefix: str
    defaults: Mapping[str, Any] = field(default_factory=dict)

    @property
    def has_linear_solver_options(self) -> bool:
        """Whether the user or the plugin has set any ksp_, pc_ or mat_ option under this prefix."""
        names = [*self.defaults, *PETSc.Options(self.prefix).getAll()]
        return any(name.lstrip("-").startswith(("ksp_", "pc_", "mat_")) for name in names)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Puts the defaults in PETSc's database within the context, and turns its errors into InputError."""
        database = PETSc.Options(self.prefix)
        defaults = {name.lstrip("-"): value for name, value in self.defaults.items()}
        added = [name for name in defaults if not database.hasName(name)]
        for name in added:
            database[name] = defaults[name]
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
    """Adds options to PETSc's database within the context, as PETSC_OPTIONS does for a whole run."""
    database = PETSc.Options()
    before = database.getAll()
    if isinstance(options, str):
        database.insertString(options)
    else:
        for name, value in options.items():
            database[name.lstrip("-")] = value  # as in petsc4py, None sets a flag that has no value
    try:
        yield
    finally:
        for name, value in database.getAll().items():
            if name not in before:
                del database[name]
            elif value != before[name]:
                database[name] = before[name]


def petsc_matrix(matrix: SparseMatrix, ownership: Ownership | None = None) -> PETSc.Mat:
    """Returns a scipy CSR matrix as a PETSc AIJ matrix. The indices of `matrix` are sorted in place.

    With an `ownership`, the result is the sum of the ranks' matrices, and the call is collective.
    """
    ownership = ownership or Ownership(matrix.shape[0])
    team = ownership.team
    owned = ownership.owned
    matrix.sort_indices()
    arrays = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    assembled = PETSc.Mat().create(team.comm)
    assembled.setSizes([(owned, PETSc.DETERMINE)] * 2, ownership.block_size)
    assembled.setType("aij")
    if team.size == 1:
        assembled.setPreallocationCSR(arrays)
        return assembled
    # Destroying a shared object is collective, so PETSc puts it off until it is asked.
    PETSc.garbage_cleanup(team.comm)
    lengths = ownership.collect(np.diff(matrix.indptr)) + 1
    owned_column_counts = np.diff(
        np.concatenate([[0], np.cumsum(matrix.indices < owned)])[matrix.indptr[: owned + 1]]
    )
    preallocation = (
        np.minimum(lengths, owned),
        np.minimum(lengths - owned_column_counts, team.sum(owned) - owned),
    )
    assembled.setPreallocationNNZ([counts.astype(PETSc.IntType) for counts in preallocation])
    numbering = PETSc.LGMap().create(ownership.numbers.astype(PETSc.IntType), comm=team.comm)
    assembled.setLGMap(numbering, numbering)
    numbering.destroy()
    assembled.setValuesLocalCSR(*arrays, addv=True)
    diagonal = np.arange(owned + 1, dtype=PETSc.IntType)  # PETSc's solvers expect it to be stored
    assembled.setValuesLocalCSR(diagonal, diagonal[:-1], np.zeros(owned), addv=True)
    assembled.assemble()
    return assembled


def set_direct(ksp: PETSc.KSP, definite: bool = False, package: str = "mumps") -> None:
    """Makes a factorisation the default of a KSP."""
    ksp.setType("preonly")
    ksp.pc.setType("cholesky" if definite else "lu")
    ksp.pc.setFactorSolverType(package if PETSc.Sys.hasExternalPackage(package) else "petsc")


def set_iterative(ksp: PETSc.KSP) -> None:
    """Makes GMRES with algebraic multigrid the default of a KSP."""
    ksp.setType("gmres")
    ksp.setTolerances(rtol=1e-7, max_it=1000)
    ksp.pc.setType("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")


def _destroy(ksp: PETSc.KSP) -> None:
    if not PETSc.Sys.isFinalized():
        ksp.destroy()


def _tune_mumps(preconditioner: PETSc.PC) -> None:
    """Sets MUMPS's ordering, spare workspace and block size, before the factorisation."""
    preconditioner.setFactorSetUpSolverType()
    factor = preconditioner.getFactorMatrix()
    if preconditioner.comm.size == 1:
        # This ordering takes a tenth of the time of nested dissection, for solves as fast.
        factor.setMumpsIcntl(7, _AMF_ORDERING)
    factor.setMumpsIcntl(14, _SPARE_WORKSPACE)
    factor.setMumpsIcntl(27, 128)  # the columns that are solved for at once


class PetscSolver:
    """Computes A⁻¹ X and A⁻ᵀ X with a PETSc KSP. With an `ownership`, every method is collective.

    With any other solver than a factorisation, solutions are refined until their true residuals are at
    rounding level. The user's tolerance then changes the time, and not the covariance.

    Args:
        matrix: A, or this rank's part of it.
        options: The PETSc options, which override the choices below.
        definite: A is symmetric and positive definite.
        package: The direct solver on one rank. Several ranks use MUMPS.
        ownership: How the ranks share the unknowns; None on one rank.
        iterative: Use GMRES with multigrid in place of a factorisation.

    Attributes:
        is_direct: The solver is a factorisation.

    Raises:
        SingularMatrixError: If A is singular.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        options: SolverOptions,
        definite: bool = False,
        package: str = "mumps",
        ownership: Ownership | None = None,
        iterative: bool = False,
    ) -> None:
        self.matrix = matrix
        self._options = options
        self._definite = definite
        self._ownership = ownership or Ownership(matrix.shape[0])
        self._team = self._ownership.team
        self._package = package if self._team.size == 1 else "mumps"
        self._iterative = iterative
        self._set_up()
        self._retry_with_more_workspace()
        has_failed = self._team.any(self._ksp.pc.getFailedReason())
        if has_failed or (self.is_direct and not definite and self._is_singular()):
            raise SingularMatrixError(
                f"the matrix of solver -{options.prefix} is singular. Does the PDE lack a boundary "
                "condition? If its solution is defined only up to a constant (a null space, as in a pure "
                "Neumann problem), add physmle.zero_mean(V) to its bcs"
            )

    def update(self, matrix: SparseMatrix) -> None:
        """Refactors a definite matrix for new values on the same pattern, and keeps the symbolic factor."""
        fresh = petsc_matrix(matrix, self._ownership)
        operator = self._ksp.getOperators()[0]
        operator.zeroEntries()
        operator.axpy(1.0, fresh, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        operator.assemble()
        fresh.destroy()
        self.matrix = matrix
        with self._options.applied():
            self._ksp.setUp()
        self._retry_with_more_workspace()

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """Returns the states A⁻¹ X or A⁻ᵀ X for a block of loads X, of shape (N, m)."""
        transposed = transposed and not self._definite
        if transposed and not (self.is_direct and _TRANSPOSES_BLOCKS):
            return self._transpose.solve(block)
        ownership = self._ownership
        load = ownership.collect(block)
        if self.is_direct:
            return self._apply(load, transposed)
        solution = np.zeros(block.shape)
        residual = load
        load_norms = np.maximum(self._norms(load), 1e-300)
        worst_residual = np.inf
        for _ in range(200):
            solution += self._apply(residual, transposed=False)
            residual = load - ownership.collect(self.matrix @ solution)
            previous_residual = worst_residual
            worst_residual = (self._norms(residual) / load_norms).max()
            has_stalled = not worst_residual < 0.95 * previous_residual
            is_near_rounding = worst_residual < 1e-10 and worst_residual > previous_residual / 4
            if worst_residual <= 1e-13 or has_stalled or is_near_rounding:
                break
        if not worst_residual <= 1e-9:
            raise NumericalError(
                f"solver -{self._options.prefix} stalls at a relative residual of {worst_residual:.1e}; "
                "choose another Krylov method or preconditioner"
            )
        return solution

    def _set_up(self) -> None:
        """Creates the KSP, applies the options, and computes the factor or the preconditioner."""
        ksp = PETSc.KSP().create(self._team.comm)
        self._ksp = ksp
        if self._team.size == 1:
            weakref.finalize(self, _destroy, ksp).atexit = False
        operator = petsc_matrix(self.matrix, self._ownership)
        if self._definite:
            operator.setOption(PETSc.Mat.Option.SPD, True)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(operator)
        if self._iterative:
            set_iterative(ksp)
        else:
            set_direct(ksp, self._definite, self._package)
        with self._options.applied():
            ksp.setFromOptions()
            self.is_direct = ksp.getType() == "preonly" and ksp.pc.getType() in ("lu", "cholesky")
            if self._uses_mumps:
                _tune_mumps(ksp.pc)
            ksp.setUp()
        operator.destroy()

    def _retry_with_more_workspace(self) -> None:
        """Factors again for as long as MUMPS runs out of its workspace, as pivoting can make it do."""
        for percent in (*_MORE_WORKSPACE, None):
            if (
                not self._uses_mumps
                or self._ksp.pc.getFactorMatrix().getMumpsInfog(1) not in _WORKSPACE_ERRORS
            ):
                return
            if percent is None:
                raise NumericalError(f"MUMPS runs out of workspace for solver -{self._options.prefix}")
            self._ksp.destroy()
            with petsc_options({f"{self._options.prefix}mat_mumps_icntl_14": percent}):
                self._set_up()

    @property
    def _uses_mumps(self) -> bool:
        return self.is_direct and self._ksp.pc.getFactorSolverType() == "mumps"

    @cached_property
    def _transpose(self) -> "PetscSolver":
        matrix = self.matrix.T.tocsr()
        return PetscSolver(matrix, self._options, False, self._package, self._ownership, self._iterative)

    def _is_singular(self) -> bool:
        """Whether a solve fails to recover a known solution.

        A factorisation passes over a pivot that is zero but for rounding, so only a solve shows it.
        """
        known = self._ownership.random_state()
        return not self._team.all(np.abs(self.solve(self.matrix @ known) - known) < 1e-3)

    def _norms(self, rows: Array) -> Array:
        """Returns the 2-norm of each column over all ranks, given the owned rows."""
        return np.sqrt(self._team.sum(np.einsum("nc,nc->c", rows, rows)))

    def _apply(self, rows: Array, transposed: bool) -> Array:
        """Runs the KSP once on the owned rows of a block of right-hand sides, and returns the states."""
        rows = np.asfortranarray(rows)
        solution = np.zeros(rows.shape, order="F")
        shape = ((len(rows), PETSc.DETERMINE), (None, rows.shape[1]))
        views = [
            PETSc.Mat().createDense(shape, array=array, comm=self._team.comm) for array in (rows, solution)
        ]
        (self._ksp.matSolveTranspose if transposed else self._ksp.matSolve)(*views)
        for view in views:
            view.destroy()
        return self._ownership.spread(solution)
