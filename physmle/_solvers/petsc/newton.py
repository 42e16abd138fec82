"""Newton's method with a line search, by PETSc's SNES."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.petsc.ownership import Ownership
from physmle._solvers.petsc.scaling import equilibration, scaled
from physmle._solvers.petsc.solver import SolverOptions, petsc_matrix, set_direct, set_iterative


def search_root(
    state: Array,
    residual: Callable[[], Array],
    jacobian: Callable[[], SparseMatrix],
    ownership: Ownership,
    options: SolverOptions,
    iterative: bool,
) -> str:
    """Moves `state` towards a root of the residual by Newton's method, in place. Collective.

    Args:
        state: The initial guess on this rank's unknowns, ghosts included. The two functions read it.
        residual: Returns this rank's part of the residual at `state`. The ranks' parts sum to the whole.
        jacobian: Returns this rank's part of the Jacobian at `state`, likewise.
        ownership: How the ranks share the unknowns.
        options: The PETSc options for the SNES.
        iterative: The linear solves use GMRES with multigrid by default, and not a factorisation.

    Returns:
        PETSc's name for the reason why the iteration stopped, such as "CONVERGED_FNORM_RELATIVE". A failure
            to converge raises no error.
    """
    initial_jacobian = jacobian()
    ones = np.ones(len(state))
    # The line search weighs all rows alike, so none may be hidden by the units of another.
    weights, _ = equilibration(initial_jacobian, ownership) or (ones, None)

    def fill_residual(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        state[:] = ownership.spread(x.array_r)
        out.array[:] = ownership.collect(weights * residual())

    def fill_jacobian(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        state[:] = ownership.spread(x.array_r)
        fresh = petsc_matrix(scaled(jacobian(), weights, ones), ownership)
        out.zeroEntries()
        out.setValuesCSR(*fresh.getValuesCSR())
        out.assemble()
        fresh.destroy()

    snes = PETSc.SNES().create(ownership.team.comm)
    matrix = petsc_matrix(initial_jacobian, ownership)
    # An entry that is zero at the start need not stay so.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    x, work = matrix.createVecs()
    x.array[:] = state[: ownership.owned]
    snes.setOptionsPrefix(options.prefix)
    snes.setFunction(fill_residual, work)
    snes.setJacobian(fill_jacobian, matrix)
    snes.setTolerances(rtol=1e-12, atol=0.0, stol=1e-10, max_it=60)
    if (
        iterative
        and not options.has_linear_solver_options
        and ownership.team.all(ownership.summed(initial_jacobian.diagonal()))
    ):
        set_iterative(snes.ksp)
    else:
        set_direct(snes.ksp)
    del initial_jacobian
    with options.applied():
        snes.setFromOptions()
        snes.solve(None, x)
    state[:] = ownership.spread(x.array_r)
    reason = snes.getConvergedReason()
    for handle in (snes, matrix, x, work):
        handle.destroy()
    names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
    return names.get(reason, str(reason))
