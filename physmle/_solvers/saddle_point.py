"""Factors [[P, Cᵀ], [C, 0]], where the last unknowns of P are states that the constraints C determine.

A general solver's pivoting makes such a system slow. Here a state and its multiplier stay in one front, so
pivots within the fronts are enough.
"""

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix
from physmle._solvers.multifrontal import Analysis, Kind, PivotError
from physmle._solvers.native import empty_block
from physmle._solvers.nested_dissection import pivot_groups
from physmle._solvers.scaling import equilibration, largest_in_rows, scaled


def saddle_point_matrix(primal: SparseMatrix, constraints: SparseMatrix) -> SparseMatrix:
    corner = scipy.sparse.csr_array((constraints.shape[0],) * 2)
    rows = [[primal.tocsr(), constraints.T.tocsr()], [constraints, corner]]
    return scipy.sparse.vstack([scipy.sparse.hstack(blocks, "csr") for blocks in rows], "csr")


def paired_groups(operator: SparseMatrix, others: int) -> Array:
    """For `Dissection`: some unknowns alone, and then an operator's states and their multipliers."""
    groups = pivot_groups(operator)
    groups = np.arange(operator.shape[0]) if groups is None else groups
    return np.concatenate([np.arange(others), others + groups, others + groups])


class SaddlePointFactor:
    """Acts as the inverse of P on the null space of C. All is collective.

    Args:
        matrix: From `saddle_point_matrix`.
        constraints: C.
        analysis: With `paired_groups`.
        wanted: As for `Analysis.factor`.

    Attributes:
        logdet: Of the whole matrix's magnitude.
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
        """The block and the result have no rows for the multipliers."""
        return self.schedule.team.sum(self.solve_own_rows(block))

    def solve_own_rows(self, block: Array) -> Array:
        """As for `Multifrontal`."""
        scales = self._scales[: self._primal, None]
        whole = empty_block(len(self._scales), block.shape[1])
        whole[self._primal :] = 0
        np.multiply(scales, block, out=whole[: self._primal])
        solved = self._factor.solve_own_rows(whole, overwrite=True)[: self._primal]
        solved *= scales
        return solved

    def selected_inverse(self, pattern: SparseMatrix) -> SparseMatrix:
        """Of the whole matrix."""
        return scaled(self._factor.selected_inverse(pattern), self._scales, self._scales)


def _scales(matrix: SparseMatrix, constraints: SparseMatrix) -> Array:
    """They give the fields a unit diagonal, and both parts of the constraints entries of about one."""
    count, width = constraints.shape
    fields = 1 / np.sqrt(matrix.diagonal()[: width - count])
    operator = constraints[:, width - count :]
    _, states = equilibration(operator) or (None, np.ones(count))
    multipliers = 1 / largest_in_rows(abs(scaled(operator, np.ones(count), states)))
    forcing = (
        largest_in_rows(abs(scaled(constraints[:, : width - count], multipliers, fields)), 0)
        if len(fields)
        else fields
    )
    balance = np.median(forcing[forcing > 0]) if forcing.any() else 1.0
    return np.concatenate([fields, states * balance, multipliers / balance])
