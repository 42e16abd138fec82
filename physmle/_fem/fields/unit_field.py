"""The covariance of a Matérn field of unit variance, as a sum of terms with sparse precisions.

A is the SPDE's operator, M~ the lumped mass matrix and L = M~⁻¹ A. The covariance is L^-α M~⁻¹. A whole α
needs one term, and any other is replaced by a rational approximation. A `Term` of weight w and power m is

    w L^-m M~⁻¹    if it has no pole (its `pole` is 0),
    w L^-m B⁻¹     if it has one, where B = s A + (1 - s) M~ and s is the term's `share`.

Loads are the vectors by which the covariance is multiplied. A name that begins with `d_` is a derivative
along one parameter.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from physmle._covariance import rational
from physmle._covariance.latent import PriorDerivative
from physmle._covariance.rational import Term
from physmle._fem.fields.spde import Operator, Shape, Spde
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.products import BlockOperator


@dataclass(frozen=True)
class UnitDerivative:
    """The derivatives along one parameter of the SPDE's operator, and of each term's weight and share."""

    operator: Operator
    terms: list[Term]
    # The derivative of each pole's matrix B, stored when it is first needed.
    matrices: dict[int, BlockOperator] = dataclass_field(default_factory=dict)

    @cached_property
    def mass(self) -> BlockOperator:
        """The derivative of the lumped mass matrix M~."""
        return BlockOperator(sparse.diags_array(self.operator.lumped))


class UnitField:
    """A Matérn field of unit variance, at one length, smoothness and anisotropy.

    `solver(pole, matrix)` returns a solver for a pole's matrix B, where pole 0 stands for A itself.

    Attributes:
        operator: A, M~ and α. On a distributed mesh, the matrices are this rank's parts.
        lumped: The diagonal of M~ summed over the ranks, as a column.
    """

    def __init__(self, spde: Spde, shape: Shape, solver: Callable[[int, SparseMatrix], BlockSolver]) -> None:
        self._spde = spde
        self._shape = shape
        self._solver = solver
        self.operator = spde.operator(shape)
        self.ownership = spde.ownership
        self.lumped = self.ownership.summed(self.operator.lumped)[:, None]
        self._whole, self._fraction = rational.split(self.operator.power)
        self._has_simple_poles = False
        self._matrices = {0: self.operator.matrix}
        self._precisions: dict[int, SparseMatrix] = {}

    @cached_property
    def terms(self) -> list[Term]:
        """The terms of the covariance, including any of weight zero.

        The first two have no pole, so the term with pole p has the index p + 1.
        """
        terms = rational.terms(self._whole, self._fraction, self._largest_eigenvalue, self._spde.width)
        return rational.with_simple_poles(terms) if self._has_simple_poles else terms

    @property
    def priors(self) -> list["TermPrior"]:
        """The sparse precision of each term whose weight is not zero."""
        return [TermPrior(self, term) for term in self.terms if term.weight]

    @property
    def rational_error(self) -> float:
        """The largest relative error of the rational approximation over the spectrum of L."""
        return rational.relative_error(self._fraction, self._largest_eigenvalue, self._spde.width)

    def with_all_terms(self) -> "UnitField":
        """Returns a field in which no weight is zero, so that each weight's square root has a derivative.

        If α is whole, the smoothness is raised just enough to make it fractional.
        """
        if self._fraction:
            return self
        shape = replace(self._shape, nu=self._shape.nu + 2 * rational.WHOLE_WITHIN)
        return UnitField(self._spde, shape, self._solver)

    def with_partial_fractions(self) -> "UnitField":
        """Returns the same field with sparser terms, of which some have negative weights.

        They come from `rational.with_simple_poles`, and exist only for 1 < α < 2. For any other α the result
        is this field itself.
        """
        if self._whole != 1 or not self._fraction:
            return self
        field = UnitField(self._spde, self._shape, self._solver)
        field._has_simple_poles = True
        return field

    def derivative(self, direction: Shape) -> UnitDerivative:
        """Returns the derivatives of the operator and the terms, given those of the field's parameters."""
        d_operator = self._spde.derivative(self._shape, direction)
        summed = self.ownership.summed
        d_log_ratios = (
            summed(d_operator.matrix.diagonal()) / self._diagonal
            - summed(d_operator.lumped) / self.lumped[:, 0]
        )
        d_largest_eigenvalue = (self._largest_eigenvalue - 10) * self._spde.mean_at_fine_nodes(d_log_ratios)
        d_terms = rational.term_derivatives(
            self._whole,
            self._fraction,
            self._largest_eigenvalue,
            self._spde.width,
            (d_operator.power, d_largest_eigenvalue),
        )
        if self._has_simple_poles:
            plain_terms = rational.terms(
                self._whole, self._fraction, self._largest_eigenvalue, self._spde.width
            )
            d_terms = rational.simple_pole_derivatives(plain_terms, d_terms)
        return UnitDerivative(d_operator, d_terms)

    def matrix(self, pole: int) -> SparseMatrix:
        """Returns a pole's matrix B = s A + (1 - s) M~, or A for pole 0."""
        if pole not in self._matrices:
            share = self.terms[pole + 1].share
            self._matrices[pole] = self.operator.combined(share, (1 - share) * self.operator.lumped)
        return self._matrices[pole]

    def matrix_derivative(self, pole: int, derivative: UnitDerivative) -> SparseMatrix:
        """Returns the derivative of `matrix(pole)`, including the change in the pole's share s."""
        if not pole:
            return derivative.operator.matrix
        share = self.terms[pole + 1].share
        d_share = derivative.terms[pole + 1].share
        at_fixed_share = derivative.operator.combined(share, (1 - share) * derivative.operator.lumped)
        return at_fixed_share + self.operator.combined(d_share, -d_share * self.operator.lumped)

    def solve(self, pole: int, block: Array, overwrite: bool = True) -> Array:
        """Returns B⁻¹ times a block, or A⁻¹ times it for pole 0. By default it may overwrite the block."""
        return self._solver(pole, self.matrix(pole)).solve(block, overwrite=overwrite)

    @cached_property
    def mass(self) -> BlockOperator:
        """The lumped mass matrix M~."""
        return BlockOperator(sparse.diags_array(self.operator.lumped))

    def draw(self, generators: Sequence[np.random.Generator], count: int) -> Array:
        """Returns `count` draws of the field from each generator, in shape (nodes, count * generators).

        The first draws of all generators come first, then their second draws, and so on.
        """
        total: Any = 0.0
        for term in (candidate for candidate in self.terms if candidate.weight):
            reduced_term = replace(term, power=term.power % 2)
            term_draws = FieldSolves(self, self._white_loads(reduced_term, generators, count)).solution(
                reduced_term
            )
            for _ in range(term.power // 2):
                term_draws = self.solve(0, self.mass @ term_draws)
            total = total + np.sqrt(term.weight) * term_draws
        return total

    def precision(self, power: int) -> SparseMatrix:
        """Returns M~ L^power, the sparse precision of a term without a pole."""
        if power < 2:
            return self.operator.matrix if power else sparse.diags_array(self.operator.lumped, format="csr")
        if power not in self._precisions:
            inner = self.precision(power - 2) @ self._scaled_operator if power > 2 else self.operator.matrix
            self._precisions[power] = (self._scaled_operator.T @ inner).tocsr()
        return self._precisions[power]

    def precision_derivative(self, power: int, d_operator: Operator) -> SparseMatrix:
        """Returns a matrix whose symmetric part is the derivative of `precision(power)`."""
        if power < 2:
            return d_operator.matrix if power else sparse.diags_array(d_operator.lumped, format="csr")
        d_log_mass = sparse.diags_array(d_operator.lumped / self.operator.lumped)
        if power == 2:
            return self._scaled_operator.T @ (2 * d_operator.matrix - d_log_mass @ self.operator.matrix)
        d_scaled_operator = (
            sparse.diags_array(1 / self.operator.lumped) @ d_operator.matrix
            - d_log_mass @ self._scaled_operator
        )
        inner = (
            2 * self.precision(power - 2) @ d_scaled_operator
            + self.precision_derivative(power - 2, d_operator) @ self._scaled_operator
        )
        return self._scaled_operator.T @ inner

    def square_root(self, power: int) -> SparseMatrix:
        """Returns a sparse R with Rᵀ R = M~ L^power. It need not be square."""
        if power < 2:
            return (
                self._operator_root
                if power
                else sparse.diags_array(np.sqrt(self.operator.lumped), format="csr")
            )
        return self.square_root(power - 2) @ self._scaled_operator

    def _white_loads(self, term: Term, generators: Sequence[np.random.Generator], count: int) -> Array:
        """Draws loads whose covariance is the precision of a term with a power of 0 or 1.

        The columns are ordered as in `draw`.
        """
        shares = _precision_shares(term)
        heights = [self._operator_root.shape[0] if power == 1 else len(self.lumped) for _, power in shares]
        white = np.array([generator.standard_normal((count, sum(heights))) for generator in generators])
        white = white.transpose(1, 0, 2).reshape(-1, sum(heights)).T
        loads = []
        for (share, power), part in zip(shares, np.split(white, np.cumsum(heights)[:-1]), strict=True):
            if power == 2:  # its root has a row for each node, and ranks must agree on those that they share
                state = self.ownership.spread(part[: self.ownership.owned]) / np.sqrt(self.lumped)
                loads.append(np.sqrt(share) * (self.operator.matrix @ state))
            else:
                loads.append(np.sqrt(share) * (self.square_root(power).T @ part))
        return sum(loads[1:], loads[0])

    @cached_property
    def _operator_root(self) -> SparseMatrix:
        """A sparse R with Rᵀ R = A."""
        return self._spde.root(self._shape)

    @cached_property
    def _scaled_operator(self) -> SparseMatrix:
        """The matrix L = M~⁻¹ A."""
        return sparse.diags_array(1 / self.operator.lumped) @ self.operator.matrix

    @cached_property
    def _diagonal(self) -> Array:
        """The diagonal of A, summed over the ranks."""
        return self.ownership.summed(self.operator.matrix.diagonal())

    @cached_property
    def _largest_eigenvalue(self) -> float:
        """An estimate of the largest eigenvalue of L that is a smooth function of the parameters."""
        return 10 + 2 * float(
            np.exp(self._spde.mean_at_fine_nodes(np.log(self._diagonal / self.lumped[:, 0])))
        )


class FieldSolves:
    """Multiplies one block of loads by a unit field's covariance, and by its derivatives.

    The solves are kept, so that all terms and all derivatives share them.
    """

    def __init__(self, field: UnitField, loads: Array) -> None:
        self._field = field
        self._loads = loads
        self._solved: dict[tuple[int, int], Array] = {}

    @cached_property
    def product(self) -> Array:
        """The covariance times the loads."""
        return _weighted_sum(
            [(term.weight, self.solution(term)) for term in self._field.terms if term.weight]
        )

    def product_derivative(self, derivative: UnitDerivative) -> Array:
        """Returns the derivative of the covariance times the loads, at fixed loads."""
        d_solved: dict[tuple[int, int], Array] = {}
        parts = [
            (term.weight, self._solution_derivative(term, derivative, d_solved))
            for term in self._field.terms
            if term.weight
        ]
        return _weighted_sum(
            parts + [(d_term.weight, self.solution(d_term)) for d_term in derivative.terms if d_term.weight]
        )

    def solution(self, term: Term) -> Array:
        """Returns one term of the covariance, without its weight, times the loads."""
        key = (term.power, term.pole)
        if key not in self._solved:
            if key == (0, 0):
                return self._field.ownership.summed(self._loads) / self._field.lumped
            preceding = _preceding_term(term)
            load = self._field.mass @ self.solution(preceding) if preceding.power else self._loads
            self._solved[key] = self._field.solve(term.pole, load, overwrite=load is not self._loads)
        return self._solved[key]

    def _solution_derivative(
        self, term: Term, derivative: UnitDerivative, d_solved: dict[tuple[int, int], Array]
    ) -> Array:
        """Returns the derivative of `solution(term)`. `d_solved` caches the results by (power, pole)."""
        field = self._field
        key = (term.power, term.pole)
        if key not in d_solved:
            if key == (0, 0):
                d_lumped = field.ownership.summed(derivative.operator.lumped)[:, None]
                return -d_lumped / field.lumped * self.solution(term)
            if term.pole not in derivative.matrices:
                derivative.matrices[term.pole] = BlockOperator(field.matrix_derivative(term.pole, derivative))
            load = derivative.matrices[term.pole].times(self.solution(term), -1)
            preceding = _preceding_term(term)
            if preceding.power:
                derivative.mass.times(self.solution(preceding), onto=load)
                field.mass.times(self._solution_derivative(preceding, derivative, d_solved), onto=load)
            d_solved[key] = field.solve(term.pole, load)
        return d_solved[key]


@dataclass(frozen=True)
class TermPrior:
    """The sparse precision Q of one term of a unit field, without the term's weight."""

    field: UnitField
    term: Term

    @property
    def sign(self) -> int:
        return -1 if self.term.weight < 0 else 1

    @cached_property
    def precision(self) -> SparseMatrix:
        """Q, times the sign of the term's weight."""
        parts = [
            (self.sign * share, self.field.precision(power)) for share, power in _precision_shares(self.term)
        ]
        return _weighted_sum(parts).tocsr()

    @property
    def square_root(self) -> SparseMatrix:
        """A sparse R with Rᵀ R = Q."""
        parts = [
            np.sqrt(share) * self.field.square_root(power) for share, power in _precision_shares(self.term)
        ]
        return sparse.vstack(parts, "csr") if self.term.pole else parts[0]

    @property
    def operators(self) -> list[tuple[SparseMatrix, int]]:
        """Pairs of a matrix C and a power p, such that log det Q = `log_scale` + Σ p log det C."""
        return [(self.field.matrix(pole), power) for pole, power in self._factors]

    @property
    def log_scale(self) -> float:
        """The part of log det Q that comes from the lumped mass matrix."""
        return self._lumped_power * float(np.log(self.field.lumped).sum())

    def derivative(self, derivative: UnitDerivative) -> PriorDerivative:
        """Returns the derivatives of `precision`, of the matrices in `operators`, and of `log_scale`.

        For the precision, only the symmetric part of the returned matrix is the derivative.
        """
        field = self.field
        term = self.term
        d_operator = derivative.operator
        parts = [
            (share, field.precision_derivative(power, d_operator))
            for share, power in _precision_shares(self.term)
        ]
        if term.pole:
            d_share = derivative.terms[term.pole + 1].share
            parts += [(d_share, field.precision(term.power + 1)), (-d_share, field.precision(term.power))]
        return PriorDerivative(
            _weighted_sum([(self.sign * weight, part) for weight, part in parts]),
            [field.matrix_derivative(pole, derivative) for pole, _ in self._factors],
            self._lumped_power * float((d_operator.lumped / field.operator.lumped).sum()),
        )

    @property
    def _factors(self) -> list[tuple[int, int]]:
        """Pairs (pole, power) that say how often A and B occur as factors of Q."""
        factors = [(0, self.term.power)] if self.term.power else []
        if self.term.pole:
            factors.append((self.term.pole, 1))
        return factors

    @property
    def _lumped_power(self) -> int:
        """The power of det M~ in det Q."""
        return 1 - sum(power for _, power in self._factors)


def _precision_shares(term: Term) -> list[tuple[float, int]]:
    """Returns pairs (share, power) such that a term's precision is Σ share M~ L^power."""
    return [(term.share, term.power + 1), (1 - term.share, term.power)] if term.pole else [(1.0, term.power)]


def _preceding_term(term: Term) -> Term:
    """Returns the term from whose product one further solve gives the product of `term`.

    That is the same power without the pole, or the next lower power if there is no pole.
    """
    return replace(term, power=term.power - (not term.pole), pole=0)


def _weighted_sum(parts: Sequence[tuple[float, Any]]) -> Any:
    """Returns Σ weight * part over the pairs (weight, part), of dense blocks or of sparse matrices.

    A single part of weight one is returned without a copy.
    """
    (first_weight, first_part), *later_parts = parts
    total = first_part if first_weight == 1 and not later_parts else first_weight * first_part
    for weight, part in later_parts:
        if isinstance(total, np.ndarray):  # in place, since a temporary would double the traffic
            total = blas.daxpy(part.ravel(), total.ravel(), a=weight).reshape(total.shape)
        else:
            total = total + weight * part
    return total
