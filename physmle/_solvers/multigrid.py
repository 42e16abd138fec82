"""Conjugate gradients with algebraic multigrid, for blocks of vectors.

PETSc's GAMG builds the levels by smoothed aggregation :cite:p:`vanek`. PETSc would then
solve for one column at a time, and read every matrix anew for each. Here the cycle runs on blocks that are
stored by rows, with the kernel of the other block products.

On several ranks, a right-hand side is a *load*, whose parts on the ranks sum to its value. A solution is a
*state*, which has its full values on each rank, ghosts included.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from physmle._messages.errors import NumericalError, argument
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import Team
from physmle._solvers import native
from physmle._solvers.petsc.ghosts import Ghosts
from physmle._solvers.petsc.ownership import Ownership
from physmle._solvers.petsc.scaling import scaled
from physmle._solvers.petsc.solver import SolverOptions, petsc_matrix
from physmle._solvers.products import BlockOperator

# The relative residual at which the iteration stops. It is measured in the norm of the preconditioner,
# which is close to the energy norm of the error.
TOLERANCE = 1e-9
# A single column is a mean state, or refines the kriging weights. It costs little, and counts for more.
_SINGLE_TOLERANCE = 1e-13
_MOST_ITERATIONS = 1000
# Up to this size the coarsest level is inverted.
_LARGEST_INVERTED = 1500
# Jacobi's weight, times the largest eigenvalue.
_DAMPING = 1.45
_GAMG = {
    # Stretched cells need a threshold. With one, the coarser levels must shrink fast, or they fill in.
    "pc_gamg_threshold": 0.035,
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_aggressive_coarsening": 10,
    "pc_gamg_coarse_eq_limit": 200,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


class RowOperator:
    """A sparse matrix A whose rows are spread over ranks. Collective.

    Its methods take and return the rows of a block that this rank owns.

    Args:
        rows: This rank's rows of A, with global column numbers.
        owned: How many of the columns this rank owns.
        team: The ranks.
    """

    def __init__(self, rows: SparseMatrix, owned: int, team: Team) -> None:
        columns = rows.indices - sum(team.gather(owned)[: team.rank])
        is_owned = (columns >= 0) & (columns < owned)
        ghost_numbers, ghost_columns = np.unique(rows.indices[~is_owned], return_inverse=True)
        self._inside = _kept_entries(rows, is_owned, columns[is_owned], owned)
        self._outside = _kept_entries(rows, ~is_owned, ghost_columns, len(ghost_numbers))
        self._ghosts = Ghosts(team, owned, ghost_numbers) if team.size > 1 else None

    def times(self, block: Array, sign: int = 1) -> Array:
        """Returns sign A X for the block X."""
        return self._with_ghosts(self._inside.times(block, sign), block, sign)

    def residual(self, start: Array, block: Array) -> Array:
        """Returns start - A X for the block X."""
        return self._with_ghosts(self._inside.residual(start, block), block, -1)

    def transposed_times(self, block: Array) -> Array:
        product = self._inside.T @ block
        if self._ghosts:
            self._ghosts.send_back(self._outside.T @ block, product)
        return product

    def _with_ghosts(self, product: Array, block: Array, sign: int) -> Array:
        """Returns `product` plus sign times the ghost columns' part of A X. It may overwrite `product`."""
        return self._outside.times(self._ghosts.fetch(block), sign, onto=product) if self._ghosts else product


@dataclass(frozen=True)
class _Level:
    """One level of multigrid, whose matrix A is scaled so that a Jacobi step adds the residual itself.

    Attributes:
        shifted: A - I.
        from_coarser: Minus the interpolation from the next level, if there is one.
    """

    shifted: RowOperator
    from_coarser: RowOperator | None


class MultigridSolver:
    """Solves A X = B by conjugate gradients with a multigrid preconditioner. Collective.

    A must pass `suits_multigrid`. `matrix` is this rank's part of it, and `prefix` names the solver in
    messages.
    """

    def __init__(self, matrix: SparseMatrix, ownership: Ownership, prefix: str) -> None:
        self._ownership = ownership
        self._team = ownership.team
        self._prefix = prefix
        is_dirichlet = _dirichlet_mask(matrix, ownership)
        diagonal = ownership.summed(matrix.diagonal())
        self._dirichlet_rows = np.flatnonzero(is_dirichlet)
        self._dirichlet_diagonal = diagonal[self._dirichlet_rows, None]
        self._has_dirichlet_rows = self._team.any(is_dirichlet)
        self._coupling = BlockOperator(_without_zeros(scaled(matrix, ~is_dirichlet, is_dirichlet)))
        signs = np.sign(diagonal) * ~is_dirichlet
        dirichlet_identity = scipy.sparse.diags_array(ownership.as_load(1.0 * is_dirichlet))
        free = scaled(matrix, signs, ~is_dirichlet) + dirichlet_identity
        scale = self._build_levels(petsc_matrix(_without_zeros(free.tocsr()), ownership))
        self._load_scale = (scale * signs[: ownership.owned])[:, None]
        self._state_scale = scale[:, None]

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """Returns the states A⁻¹ B or A⁻ᵀ B for a block of loads B.

        The Dirichlet rows are eliminated, which leaves a symmetric matrix.
        """
        ownership = self._ownership
        if self._has_dirichlet_rows and not transposed:
            boundary = np.zeros(block.shape)
            boundary[self._dirichlet_rows] = (
                ownership.summed(block)[self._dirichlet_rows] / self._dirichlet_diagonal
            )
            return boundary + self._solve_free(block - self._coupling @ boundary)
        solution = self._solve_free(block)
        if self._has_dirichlet_rows:
            remainder = ownership.summed(block - self._coupling.T @ solution)
            solution[self._dirichlet_rows] = remainder[self._dirichlet_rows] / self._dirichlet_diagonal
        return solution

    def _solve_free(self, block: Array) -> Array:
        """Returns the solution for the unknowns without a Dirichlet condition, with zeros for the others."""
        load = native.empty_block(self._ownership.owned, block.shape[1])
        np.multiply(self._load_scale, self._ownership.collect(block), out=load)
        solution = self._conjugate_gradients(load)
        solution *= self._state_scale
        solution[self._dirichlet_rows[self._dirichlet_rows < len(solution)]] = 0
        return self._ownership.spread(solution)

    def _conjugate_gradients(self, residual: Array) -> Array:
        """Returns the owned rows of the solution of the scaled system. Each column has its own step lengths.

        `residual` holds the right-hand sides at first, and is overwritten. Raises a NumericalError if the
        iteration does not converge.
        """
        ones = np.ones(residual.shape[1])
        solution = native.empty_block(*residual.shape)
        solution[:] = 0
        direction = self._cycle(residual)
        squared_norms = self._column_dot_products(residual, direction)
        goals = squared_norms * (_SINGLE_TOLERANCE if len(ones) == 1 else TOLERANCE) ** 2
        for _ in range(_MOST_ITERATIONS):
            if (np.abs(squared_norms) <= goals).all():
                return solution
            image = self._matrix.times(direction)
            curvatures = self._column_dot_products(direction, image)
            if not (curvatures >= 0).all():
                break
            steps = _ratios(squared_norms, curvatures)
            _combine_columns(solution, ones, steps, direction)
            _combine_columns(residual, ones, -steps, image)
            del image
            preconditioned = self._cycle(residual)
            previous_norms = squared_norms
            squared_norms = self._column_dot_products(residual, preconditioned)
            _combine_columns(direction, _ratios(squared_norms, previous_norms), ones, preconditioned)
            del preconditioned
        raise NumericalError(
            f"multigrid does not converge for solver -{self._prefix}. Is the matrix indefinite, or does the "
            f"PDE lack a boundary condition? Use {argument('solver', 'direct')}, or choose a method with "
            f"{argument('petsc')}"
        )

    def _cycle(self, load: Array, depth: int = 0) -> Array:
        """Returns an approximate solution on level `depth`, where 0 is the finest, by one V-cycle.

        There is one step of Jacobi's method before and one after the correction from the coarser level.
        """
        if depth == len(self._levels):
            return self._inverse @ self._team.stack(load)
        level = self._levels[depth]
        smoothed = load
        if level.from_coarser:
            coarse_load = level.from_coarser.transposed_times(level.shifted.times(load))
            smoothed = level.from_coarser.residual(load, self._cycle(coarse_load, depth + 1))
        return level.shifted.residual(load, smoothed)

    def _column_dot_products(self, left: Array, right: Array) -> Array:
        """Returns the dot product of each column of `left` with that of `right`, summed over the ranks."""
        sums = np.zeros(left.shape[1])
        native.call("column_products", left, right, *left.shape, sums)
        return self._team.sum(sums)

    def _build_levels(self, operator: PETSc.Mat) -> Array:
        """Sets up the levels from PETSc's GAMG, and destroys `operator`.

        Returns the owned part of the diagonal S by which the finest matrix is scaled to S A S.
        """
        team = self._team
        operator.setOption(PETSc.Mat.Option.SPD, True)
        gamg = PETSc.PC().create(team.comm)
        gamg.setType("gamg")
        gamg.setOperators(operator)
        options = SolverOptions("multigrid_", _GAMG)
        gamg.setOptionsPrefix(options.prefix)
        with options.applied():
            gamg.setFromOptions()
            gamg.setUp()
        numbers = range(gamg.getMGLevels())[::-1]  # PETSc counts from the coarsest
        matrices = [operator, *(gamg.getMGSmoother(number).getOperators()[0] for number in numbers[1:])]
        interpolations = [gamg.getMGInterpolation(number) for number in numbers[:-1]]
        scales = [_scale_for_jacobi(matrix) for matrix in matrices]
        self._matrix = _row_operator(operator, team)
        self._levels = []
        for depth, matrix in enumerate(matrices):
            from_coarser = None
            if depth < len(interpolations):
                interpolations[depth].diagonalScale(-1 / scales[depth], scales[depth + 1])
                from_coarser = _row_operator(interpolations[depth], team)
            elif matrix.getSize()[0] <= _LARGEST_INVERTED:
                whole = team.stack(_owned_rows(matrix).toarray())
                self._inverse = np.linalg.pinv(whole, hermitian=True)[slice(*matrix.getOwnershipRange())]
                break
            matrix.shift(-1.0)
            self._levels.append(_Level(_row_operator(matrix, team), from_coarser))
        scale = scales[0].array.copy()
        for handle in (*matrices, *interpolations, *scales, gamg):
            handle.destroy()
        return scale


def suits_multigrid(matrix: SparseMatrix, ownership: Ownership) -> bool:
    """Whether a matrix is symmetric with a diagonal of one sign, but for its Dirichlet rows. Collective."""
    team = ownership.team
    is_free = ~_dirichlet_mask(matrix, ownership)
    diagonal = ownership.summed(matrix.diagonal())[is_free]
    probe = ownership.random_state()[:, 0] * is_free
    asymmetry = np.abs(ownership.summed(matrix @ probe - matrix.T @ probe))
    is_symmetric = team.all((asymmetry <= 1e-12 * ownership.summed(abs(matrix) @ probe))[is_free])
    return is_symmetric and (team.all(diagonal > 0) or team.all(diagonal < 0))


def _dirichlet_mask(matrix: SparseMatrix, ownership: Ownership) -> Array:
    """Returns a mask of the Dirichlet rows, whose only nonzero entry is on the diagonal. Collective."""
    counts = scaled(matrix, np.ones(matrix.shape[0]), np.ones(matrix.shape[1]))
    counts.data = 1.0 * (counts.data != 0)
    is_alone = ownership.summed(counts.sum(axis=1) - counts.diagonal()) == 0
    return is_alone & (ownership.summed(matrix.diagonal()) != 0)


def _scale_for_jacobi(matrix: PETSc.Mat) -> PETSc.Vec:
    """Scales a matrix A to S A S in place, and returns the diagonal of S.

    The scaled matrix has a constant diagonal, and its largest eigenvalue, as the power method estimates it,
    is `_DAMPING`.
    """
    scale = matrix.getDiagonal()
    scale.array[:] = 1 / np.sqrt(np.where(scale.array > 0, scale.array, 1))
    matrix.diagonalScale(scale, scale)
    vector, image = matrix.createVecs()
    vector.array[:] = np.random.default_rng(matrix.comm.rank).standard_normal(len(vector.array))
    for _ in range(20):
        matrix.mult(vector, image)
        vector, image = image, vector
        largest = vector.normalize()
    matrix.scale(_DAMPING / largest)
    scale.scale(np.sqrt(_DAMPING / largest))
    vector.destroy()
    image.destroy()
    return scale


def _owned_rows(matrix: PETSc.Mat) -> SparseMatrix:
    """Returns this rank's rows of a PETSc matrix as a scipy matrix, with global column numbers."""
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape)


def _row_operator(matrix: PETSc.Mat, team: Team) -> RowOperator:
    return RowOperator(_owned_rows(matrix), matrix.getLocalSize()[1], team)


def _kept_entries(rows: SparseMatrix, is_kept: Array, columns: Array, width: int) -> BlockOperator:
    """Returns an operator of `width` columns, made of the stored entries of `rows` where `is_kept` holds.

    `columns` gives the new column number of each kept entry.
    """
    starts = np.concatenate([[0], np.cumsum(is_kept)])[rows.indptr]
    return BlockOperator(
        scipy.sparse.csr_array((rows.data[is_kept], columns, starts), (rows.shape[0], width))
    )


def _without_zeros(matrix: SparseMatrix) -> SparseMatrix:
    """Removes the stored zeros of a matrix in place, and returns it."""
    matrix.eliminate_zeros()
    return matrix


def _ratios(numerators: Array, denominators: Array) -> Array:
    """Returns the quotients, with zero where a denominator is not positive, as for a solved column."""
    return np.divide(numerators, denominators, out=np.zeros(len(numerators)), where=denominators > 0)


def _combine_columns(block: Array, block_weights: Array, addend_weights: Array, addend: Array) -> None:
    """Sets block = block_weights * block + addend_weights * addend in place, with weights by column."""
    native.call("update_columns", block, block_weights, addend_weights, addend, *block.shape)
