"""The covariance R ⊗ K_space of a field that changes in time, where R is that of a Markov chain:

    z_k = ρ_k z_(k-1) + s_k w_k,    with independent w_k of covariance K_space.

So R = B⁻¹ S² B⁻ᵀ, where S = diag(s), and B has ones on its diagonal and -ρ under it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from physmle._covariance.latent import LatentDerivative, LatentField, Prior, PriorDerivative
from physmle._covariance.observed import column_blocks
from physmle._fem.fields.covariance import FieldCovariance, SolvedLoads
from physmle._fem.fields.matern import FieldParameters, MaternField
from physmle._fem.fields.unit_field import UnitField
from physmle._fem.symbolic.symbols import States, Variable
from physmle._fem.symbolic.timeline import Timeline
from physmle._numerics.arrays import Array, SparseMatrix

_DRAWN_AT_ONCE = 256


@dataclass(frozen=True)
class Chain:
    """The coefficients of the Markov chain, or their derivatives with respect to one parameter.

    In the methods, the block X has one row for each time step.

    Attributes:
        correlations: ρ, the correlation of each step with the one before. The first is zero.
        scales: s, the standard deviation of each step's innovation.
    """

    correlations: Array
    scales: Array

    def forward(self, block: Array) -> Array:
        """Runs the recursion forward in time, in place, and returns B⁻¹ X."""
        for step in np.flatnonzero(self.correlations):
            block[step] += self.correlations[step] * block[step - 1]
        return block

    def backward(self, block: Array) -> Array:
        """Runs the adjoint recursion backward in time, in place, and returns B⁻ᵀ X."""
        for step in np.flatnonzero(self.correlations)[::-1]:
            block[step - 1] += self.correlations[step] * block[step]
        return block

    def times(self, block: Array) -> Array:
        """Multiplies X by the covariance in time, in place, and returns R X."""
        block = self.backward(block)
        block *= self.scales[:, None] ** 2
        return self.forward(block)

    def derivative_times(self, derivative: "Chain", block: Array) -> Array:
        """Returns dR X, given the derivatives of the chain's coefficients. It overwrites X."""
        adjoint = self.backward(block)
        product = self.forward(self.scales[:, None] ** 2 * adjoint)
        forcing = np.zeros(block.shape)
        forcing[:-1] = derivative.correlations[1:, None] * adjoint[1:]
        forcing = self.scales[:, None] ** 2 * self.backward(forcing)
        forcing += (2 * self.scales * derivative.scales)[:, None] * adjoint
        forcing[1:] += derivative.correlations[1:, None] * product[:-1]
        return self.forward(forcing)

    @cached_property
    def root(self) -> SparseMatrix:
        """The bidiagonal square root S⁻¹ B of the precision R⁻¹."""
        return _bidiagonal(1 / self.scales, -self.correlations / self.scales)

    def root_derivative(self, derivative: "Chain") -> SparseMatrix:
        """Returns the derivative of S⁻¹ B, given the derivatives of the chain's coefficients."""
        d_inverse = -derivative.scales / self.scales**2
        return _bidiagonal(d_inverse, -self.correlations * d_inverse - derivative.correlations / self.scales)


def chain_of(in_time: str, timescale: float, timeline: Timeline) -> Chain:
    """Returns the Markov chain of a "steady", "white" or "ar1" field over the timeline's steps.

    The variance of a white field is one over the step's length. That of the others is one.
    """
    if in_time == "white":
        return Chain(np.zeros(len(timeline.times)), 1 / np.sqrt(timeline.lengths))
    scaled_gaps = timeline.gaps / timescale if in_time == "ar1" else 0 * timeline.gaps
    lags = np.append(np.inf, scaled_gaps)
    return Chain(np.exp(-lags), np.sqrt(-np.expm1(-2 * lags)))


def chain_derivative(in_time: str, timescale: float, d_timescale: float, timeline: Timeline) -> Chain:
    """Returns the derivatives of the coefficients of `chain_of`, given the timescale's derivative."""
    zeros = np.zeros(len(timeline.times))
    if in_time != "ar1":
        return Chain(zeros, zeros)
    chain = chain_of(in_time, timescale, timeline)
    d_correlations = chain.correlations * np.append(0, timeline.gaps) / timescale**2 * d_timescale
    return Chain(d_correlations, -chain.correlations * d_correlations / chain.scales)


@dataclass(frozen=True)
class ChainPrior:
    """The sparse precision R⁻¹ ⊗ Q of one term of the field over all time steps.

    It is a `Prior`, as is `in_space`, which holds the term's precision Q at one time. The log-determinant of
    a `Prior` is `log_scale` + Σ p log det A, over the pairs (A, p) of its `operators`.
    """

    chain: Chain
    in_space: Prior

    @property
    def sign(self) -> int:
        return self.in_space.sign

    @cached_property
    def precision(self) -> SparseMatrix:
        return sparse.kron(self._precision_in_time, self.in_space.precision, "csr")

    @property
    def square_root(self) -> SparseMatrix:
        return sparse.kron(self.chain.root, self.in_space.square_root, "csr")

    @property
    def operators(self) -> list[tuple[SparseMatrix, int]]:
        return [(matrix, self._steps * power) for matrix, power in self.in_space.operators]

    @property
    def log_scale(self) -> float:
        return self._steps * self.in_space.log_scale - 2 * self._node_count * np.log(self.chain.scales).sum()

    def derivative(self, d_in_space: PriorDerivative | None, d_chain: Chain) -> PriorDerivative | None:
        """Returns the derivatives of this prior's parts, from those of the spatial prior and of the chain.

        None stands for a derivative of zero, both as `d_in_space` and as the result.
        """
        if d_in_space is None and not d_chain.scales.any():
            return None
        d_in_time = 2 * self.chain.root.T @ self.chain.root_derivative(d_chain)
        precision = sparse.kron(d_in_time, self.in_space.precision, "csr")
        log_scale = -2 * self._node_count * float((d_chain.scales / self.chain.scales).sum())
        if d_in_space is None:
            return PriorDerivative(precision, [0 * matrix for matrix, _ in self.operators], log_scale)
        return PriorDerivative(
            precision + sparse.kron(self._precision_in_time, d_in_space.precision, "csr"),
            d_in_space.operators,
            log_scale + self._steps * d_in_space.log_scale,
        )

    @property
    def _precision_in_time(self) -> SparseMatrix:
        return self.chain.root.T @ self.chain.root

    @property
    def _steps(self) -> int:
        return len(self.chain.scales)

    @property
    def _node_count(self) -> int:
        return self.in_space.precision.shape[0]


class CovarianceInTime:
    """The covariance R ⊗ K_space of a field, with the same methods as the spatial `FieldCovariance`.

    Each variable's block of loads or products has shape (steps * nodes, columns), with the steps one after
    another. A `direction` holds the derivatives of the field's parameters with respect to one parameter of
    the model.
    """

    def __init__(self, field: MaternField, timeline: Timeline) -> None:
        self.field = field
        self._timeline = timeline
        self._steps = len(timeline.times)
        self._in_space = FieldCovariance(field, self._steps)
        self._timescale = self._in_space.parameters.timescale
        self._chain = chain_of(field.declared.in_time, self._timescale, timeline)
        self.sparse_terms = self._in_space.sparse_terms

    def solves(self, loads: States) -> SolvedLoads | None:
        """Prepares the spatial solves for the loads of all steps. Returns None if the field has no load."""
        loaded = [variable for variable in self.field.variables if variable in loads]
        return self._in_space.solves({variable: self._side_by_side(loads[variable]) for variable in loaded})

    def product(self, solves: SolvedLoads | None) -> States:
        """Returns the covariance times the loads of `solves`. None stands for zero loads."""
        return self._over_time(self._in_space.product(solves))

    def product_derivatives(self, solves: SolvedLoads | None, direction: FieldParameters) -> list[States]:
        """Returns terms whose sum is the derivative of `product` along a direction, at fixed loads."""
        parts = [self._over_time(part) for part in self._in_space.product_derivatives(solves, direction)]
        if direction.timescale:
            parts.append(self._over_time(self._in_space.product(solves), self._chain_derivative(direction)))
        return parts

    def rescaling(self, direction: FieldParameters) -> float | None:
        """Returns the c for which the covariance K has dK = c K along a direction, or None if none does."""
        return None if direction.timescale else self._in_space.rescaling(direction)

    def latent(
        self, jacobians: Mapping[Variable, SparseMatrix], size: int, unit: UnitField
    ) -> list[LatentField]:
        """Returns the field over all steps as latent fields with sparse precisions, one for each term."""
        return [
            replace(term, prior=ChainPrior(self._chain, term.prior), steps=self._steps)
            for term in self._in_space.latent(jacobians, size, unit)
        ]

    def latent_derivatives(
        self,
        jacobians: Mapping[Variable, SparseMatrix],
        jacobian_derivatives: Mapping[Variable, SparseMatrix],
        size: int,
        unit: UnitField,
        direction: FieldParameters,
    ) -> list[LatentDerivative]:
        """Returns the derivative along a direction of each latent field that `latent` returns."""
        derivatives = self._in_space.latent_derivatives(
            jacobians, jacobian_derivatives, size, unit, direction
        )
        d_chain = self._chain_derivative(direction)
        return [
            replace(derivative, prior=ChainPrior(self._chain, prior).derivative(derivative.prior, d_chain))
            for derivative, prior in zip(derivatives, unit.priors, strict=True)
        ]

    def draw(self, generators: Sequence[np.random.Generator]) -> States:
        """Draws the field at all steps with a mean of zero, one column for each generator."""
        width = len(generators)
        drawn = {
            variable: np.empty((self._steps, variable.size * width)) for variable in self.field.variables
        }
        for steps in column_blocks(self._steps, max(_DRAWN_AT_ONCE // width, 1)):
            count = steps.stop - steps.start
            for variable, block in self._in_space.draw(list(generators) * count).items():
                drawn[variable][steps] = self._chain.scales[steps, None] * _by_step(block, count)
        return {variable: self._chain.forward(block).reshape(-1, width) for variable, block in drawn.items()}

    def _chain_derivative(self, direction: FieldParameters) -> Chain:
        in_time = self.field.declared.in_time
        return chain_derivative(in_time, self._timescale, direction.timescale, self._timeline)

    def _side_by_side(self, block: Array) -> Array:
        """Rearranges (steps * nodes, columns) to (nodes, steps * columns), so one solve serves all steps."""
        by_step = block.reshape(self._steps, -1, block.shape[1])
        return np.ascontiguousarray(by_step.transpose(1, 0, 2)).reshape(by_step.shape[1], -1)

    def _over_time(self, side_by_side: States, derivative: Chain | None = None) -> States:
        """Multiplies each variable's block by R, or by dR if the chain's `derivative` is given.

        The blocks have shape (nodes, steps * columns), and the products (steps * nodes, columns).
        """
        products = {}
        for variable, block in side_by_side.items():
            by_step = _by_step(block, self._steps)
            if derivative:
                by_step = self._chain.derivative_times(derivative, by_step)
            else:
                by_step = self._chain.times(by_step)
            products[variable] = by_step.reshape(self._steps * variable.size, -1)
        return products


def _by_step(side_by_side: Array, steps: int) -> Array:
    """Copies a block of shape (nodes, steps * columns) to a new one of shape (steps, nodes * columns)."""
    by_node = side_by_side.reshape(len(side_by_side), steps, -1)
    return np.array(by_node.transpose(1, 0, 2), order="C").reshape(steps, -1)


def _bidiagonal(diagonal: Array, left: Array) -> SparseMatrix:
    """Returns the lower bidiagonal matrix with `left[i]` at (i, i - 1). `left[0]` must be zero."""
    matrix = sparse.diags_array(diagonal, format="csr")
    rows = np.flatnonzero(left)
    return matrix + sparse.csr_array((left[rows], (rows, rows - 1)), matrix.shape)
