"""What the sparse engine keeps from one covariance to the next: orderings, patterns and fixed operators."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import Team
from physmle._solvers.multifrontal.factor import Analysis, Kind, Multifrontal, pattern_of
from physmle._solvers.multifrontal.nested_dissection import FOR_INVERSES
from physmle._solvers.multifrontal.saddle_point import SaddlePointFactor, paired_groups, saddle_point_matrix
from physmle._solvers.products import are_equal, pattern_contains


class FactoredOperator:
    """The log-determinant of a sparse symmetric matrix, and the entries of its inverse on a pattern."""

    def __init__(self, factor: Multifrontal | SaddlePointFactor, pattern: SparseMatrix) -> None:
        self.logdet = factor.logdet
        self._factor = factor
        self._pattern = pattern

    @cached_property
    def inverse(self) -> SparseMatrix:
        """The inverse's entries on the pattern, by selected inversion. It releases the factor. Collective."""
        entries = self._factor.selected_inverse(self._pattern)
        del self._factor
        return entries


class SymbolicFactors:
    """Caches the sparse engine's orderings and sparsity patterns. Every rank must call each method.

    Attributes:
        posterior: The symbolic analysis of the posterior precision; None before `start_posterior`.
        form: A key that the caller sets, and compares to see whether that analysis suits a new matrix.
    """

    def __init__(self, team: Team) -> None:
        self._team = team
        self.posterior: Analysis | None = None
        self.form: object = None
        self._pattern: SparseMatrix = scipy.sparse.csr_array((0, 0))
        self._fields: dict[int, Analysis] = {}
        self._states: Analysis | None = None
        self._last_states: tuple[SparseMatrix, SparseMatrix, FactoredOperator] | None = None

    def start_posterior(self, points: Array, groups: Array | None, matrices: Sequence[SparseMatrix]) -> None:
        """Begins a new analysis for unknowns at `points`, with the union of the matrices' patterns."""
        self.posterior = Analysis(points, FOR_INVERSES, groups, self._team)
        self._pattern = _symmetric_union(matrices, len(points))

    def posterior_pattern(self, matrices: Sequence[SparseMatrix]) -> SparseMatrix:
        """Grows the posterior's sparsity pattern to hold these matrices, and returns it.

        A smaller matrix counts as the top left corner of the pattern.
        """
        if missing := [matrix for matrix in matrices if not pattern_contains(self._pattern, matrix)]:
            self._pattern = _symmetric_union([self._pattern, *missing], self._pattern.shape[0])
        return self._pattern

    def field_operator(self, matrix: SparseMatrix, points: Array) -> FactoredOperator:
        """Factors a positive definite matrix on a mesh's nodes. Matrices of one size share an ordering."""
        if len(points) not in self._fields:
            self._fields[len(points)] = Analysis(points, FOR_INVERSES, team=self._team)
        matrix.sort_indices()
        return FactoredOperator(self._fields[len(points)].factor(matrix, Kind.CHOLESKY), matrix)

    def state_operator(
        self, operator: SparseMatrix, points: Array, wanted: Sequence[SparseMatrix] = ()
    ) -> FactoredOperator:
        """Factors [[0, Aᵀ], [A, 0]] for the PDEs' operator A, or reuses the last factor if it serves.

        The result's inverse holds A⁻ᵀ in its lower left block and A⁻¹ in its upper right one, wherever A or a
        matrix in `wanted` has entries.
        """
        patterns = [operator, *wanted]
        if self._last_states:
            last_operator, pattern, factored = self._last_states
            if are_equal(last_operator, operator) and all(
                pattern_contains(pattern, matrix) for matrix in wanted
            ):
                return factored
            if last_operator.shape == operator.shape:
                patterns.append(pattern)
        size = operator.shape[0]
        if self._states is None or len(self._states.points) != 2 * size:
            groups = paired_groups(operator, 0)
            self._states = Analysis(np.vstack([points, points]), FOR_INVERSES, groups, self._team)
        pattern = _symmetric_union(patterns, size)
        zero = scipy.sparse.csr_array(operator.shape)
        doubled = _symmetric_union([saddle_point_matrix(zero, pattern.astype(float))], 2 * size)
        factor = SaddlePointFactor(saddle_point_matrix(zero, operator), operator, self._states, doubled)
        self._last_states = operator, pattern, FactoredOperator(factor, doubled)
        return self._last_states[2]


def _symmetric_union(matrices: Sequence[SparseMatrix], size: int) -> SparseMatrix:
    """Returns the union of the patterns of the matrices and their transposes, with shape (size, size)."""
    patterns = [pattern_of(matrix.tocsr()) for matrix in matrices]
    for pattern in patterns:
        pattern.resize(size, size)
    union = sum(patterns[1:], patterns[0])
    return (union + union.T).T.tocsr()  # the last conversion sorts it
