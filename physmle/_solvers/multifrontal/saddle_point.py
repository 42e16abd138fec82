"""Factors [[P, Cᵀ], [C, 0]], where the last unknowns of P are states that the constraints C determine.

A general solver's pivoting makes such a system slow. Here a state and its multiplier stay in one front, so
pivots within the fronts are enough.
"""

import numpy as np
import scipy.sparse

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.multifrontal.factor import Analysis, Kind, PivotError
from physmle._solvers.multifrontal.nested_dissection import pivot_groups
from physmle._solvers.native import empty_block
from physmle._solvers.petsc.scaling import equilibration, largest_in_rows, scaled


def saddle_point_matrix(primal: SparseMatrix, constraints: SparseMatrix) -> SparseMatrix:
    """Returns [[P, Cᵀ], [C, 0]], where P is `primal` and C is `constraints`."""
    corner = scipy.sparse.csr_array((constraints.shape[0],) * 2)
    rows = [[primal.tocsr(), constraints.T.tocsr()], [constraints, corner]]
    return scipy.sparse.vstack([scipy.sparse.hstack(blocks, "csr") for blocks in rows], "csr")


def paired_groups(operator: SparseMatrix, leading_count: int) -> Array:
    """Returns a group number for each unknown, so that a state and its multiplier stay in one front.

    The unknowns are `leading_count` that each form a group alone, then the states of the square `operator`,
    and then their multipliers. States that need each other as pivots share a group too.
    """
    groups = pivot_groups(operator)
    groups = np.arange(operator.shape[0]) if groups is None else groups
    return np.concatenate([np.arange(leading_count), leading_count + groups, leading_count + groups])


class SaddlePointFactor:
    """The factor of [[P, Cᵀ], [C, 0]], whose solves act as the inverse of P on the null space of C.

    Every method is collective.

    Args:
        matrix: The whole matrix, from `saddle_point_matrix`.
        constraints: C.
        analysis: The symbolic analysis, made with the groups from `paired_groups`.
        wanted: A symmetric pattern that includes the matrix's, on which `selected_inverse` can be asked.

    Attributes:
        logdet: log |det| of the whole matrix.

    Raises:
        PivotError: If a pivot fails, or there is not one negative eigenvalue for each constraint.
    """

    def __init__(
        self, matrix: SparseMatrix, constraints: SparseMatrix, analysis: Analysis, wanted: SparseMatrix
    ) -> None:
        self._scales = _scales(matrix, constraints)
        self._primal = constraints.shape[1]
        self._factor = analysis.factor(scaled(matrix, self._scales, self._scales), Kind.INDEFINITE, wanted)
        self.schedule = self._factor.schedule
        self.logdet = self._factor.logdet - 2 * float(np.log(self._scales).sum())
        if self._factor.negatives != constraints.shape[0]:
            raise PivotError("rounding has cost the sparse system its inertia")

    def solve(self, block: Array) -> Array:
        """Returns X in P X + Cᵀ Λ = B and C X = 0, on every rank. B and X have a row for each row of P."""
        return self.schedule.team.sum(self.solve_own_rows(block))

    def solve_own_rows(self, block: Array) -> Array:
        """Returns this rank's part of `solve`: the rows that other ranks eliminate are zero."""
        scales = self._scales[: self._primal, None]
        padded = empty_block(len(self._scales), block.shape[1])
        padded[self._primal :] = 0
        np.multiply(scales, block, out=padded[: self._primal])
        solved = self._factor.solve_own_rows(padded, overwrite=True)[: self._primal]
        solved *= scales
        return solved

    def selected_inverse(self, pattern: SparseMatrix) -> SparseMatrix:
        """Returns the entries on `pattern` of the inverse of the whole matrix, multipliers included."""
        return scaled(self._factor.selected_inverse(pattern), self._scales, self._scales)


def _scales(matrix: SparseMatrix, constraints: SparseMatrix) -> Array:
    """Returns the diagonal S that balances the saddle-point matrix A as S A S.

    The unknowns are the fields, the states and the multipliers, in that order. S gives the fields a unit
    diagonal, and gives the constraints entries of about one on both the fields and the states.
    """
    count, width = constraints.shape
    field_scales = 1 / np.sqrt(matrix.diagonal()[: width - count])
    operator = constraints[:, width - count :]
    _, state_scales = equilibration(operator) or (None, np.ones(count))
    multiplier_scales = 1 / largest_in_rows(abs(scaled(operator, np.ones(count), state_scales)))
    forcing = (
        largest_in_rows(abs(scaled(constraints[:, : width - count], multiplier_scales, field_scales)), 0)
        if len(field_scales)
        else field_scales
    )
    balance = np.median(forcing[forcing > 0]) if forcing.any() else 1.0
    return np.concatenate([field_scales, state_scales * balance, multiplier_scales / balance])
