"""A field that changes in time. Its covariance is R ⊗ K_space, where R is that of a Markov chain:

    z_k = ρ_k z_(k-1) + s_k w_k,    with independent w_k of covariance K_space.

So R = B⁻¹ S² B⁻ᵀ, where B has ones on its diagonal and -ρ under it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from physmle._arrays import Array, SparseMatrix
from physmle._covariance.latent import LatentDerivative, LatentField, Prior, PriorDerivative
from physmle._covariance.observed import column_blocks
from physmle._fem.fields.covariance import FieldCovariance, SolvedLoads
from physmle._fem.fields.matern import FieldParameters, MaternField
from physmle._fem.fields.unit_field import UnitField
from physmle._fem.symbols import States, Variable
from physmle._fem.timeline import Timeline

_DRAWN_AT_ONCE = 256


@dataclass(frozen=True)
class Chain:
    """The ρ and the s of each step, or their derivatives. The first ρ is zero."""

    correlations: Array
    scales: Array

    def forward(self, block: Array) -> Array:
        """B⁻¹ X, in place. The steps lie along the first axis."""
        for step in np.flatnonzero(self.correlations):
            block[step] += self.correlations[step] * block[step - 1]
        return block

    def backward(self, block: Array) -> Array:
        """B⁻ᵀ X, in place."""
        for step in np.flatnonzero(self.correlations)[::-1]:
            block[step - 1] += self.correlations[step] * block[step]
        return block

    def times(self, block: Array) -> Array:
        """R X, in place."""
        block = self.backward(block)
        block *= self.scales[:, None] ** 2
        return self.forward(block)

    def derivative_times(self, derivative: "Chain", block: Array) -> Array:
        """dR X. It overwrites X."""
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
        """S⁻¹ B, the square root of the precision."""
        return _bidiagonal(1 / self.scales, -self.correlations / self.scales)

    def root_derivative(self, derivative: "Chain") -> SparseMatrix:
        d_inverse = -derivative.scales / self.scales**2
        return _bidiagonal(d_inverse, -self.correlations * d_inverse - derivative.correlations / self.scales)


def chain_of(in_time: str, timescale: float, timeline: Timeline) -> Chain:
    """That of a steady, white or AR(1) field."""
    if in_time == "white":
        return Chain(np.zeros(len(timeline.times)), 1 / np.sqrt(timeline.lengths))
    lags = np.append(np.inf, timeline.gaps / timescale if in_time == "ar1" else 0 * timeline.gaps)
    return Chain(np.exp(-lags), np.sqrt(-np.expm1(-2 * lags)))


def chain_derivative(in_time: str, timescale: float, d_timescale: float, timeline: Timeline) -> Chain:
    """The derivative of `chain_of`, given that of the timescale."""
    zeros = np.zeros(len(timeline.times))
    if in_time != "ar1":
        return Chain(zeros, zeros)
    chain = chain_of(in_time, timescale, timeline)
    d_correlations = chain.correlations * np.append(0, timeline.gaps) / timescale**2 * d_timescale
    return Chain(d_correlations, -chain.correlations * d_correlations / chain.scales)


@dataclass(frozen=True)
class ChainPrior:
    """The `Prior` of one term of the field over all steps: R⁻¹ ⊗ Q."""

    chain: Chain
    in_space: Prior

    @property
    def sign(self) -> int:
        return self.in_space.sign

    @cached_property
    def precision(self) -> SparseMatrix:
        return sparse.kron(self._in_time, self.in_space.precision, "csr")

    @property
    def square_root(self) -> SparseMatrix:
        return sparse.kron(self.chain.root, self.in_space.square_root, "csr")

    @property
    def operators(self) -> list[tuple[SparseMatrix, int]]:
        return [(matrix, self._steps * power) for matrix, power in self.in_space.operators]

    @property
    def log_scale(self) -> float:
        return self._steps * self.in_space.log_scale - 2 * self._nodes * np.log(self.chain.scales).sum()

    def derivative(self, in_space: PriorDerivative | None, chain: Chain) -> PriorDerivative | None:
        if in_space is None and not chain.scales.any():
            return None
        d_in_time = 2 * self.chain.root.T @ self.chain.root_derivative(chain)
        precision = sparse.kron(d_in_time, self.in_space.precision, "csr")
        log_scale = -2 * self._nodes * float((chain.scales / self.chain.scales).sum())
        if in_space is None:
            return PriorDerivative(precision, [0 * matrix for matrix, _ in self.operators], log_scale)
        return PriorDerivative(
            precision + sparse.kron(self._in_time, in_space.precision, "csr"),
            in_space.operators,
            log_scale + self._steps * in_space.log_scale,
        )

    @property
    def _in_time(self) -> SparseMatrix:
        return self.chain.root.T @ self.chain.root

    @property
    def _steps(self) -> int:
        return len(self.chain.scales)

    @property
    def _nodes(self) -> int:
        return self.in_space.precision.shape[0]


class CovarianceInTime:
    """It has the methods of `FieldCovariance`, for vectors with all steps."""

    def __init__(self, field: MaternField, timeline: Timeline) -> None:
        self.field = field
        self._timeline = timeline
        self._steps = len(timeline.times)
        self._in_space = FieldCovariance(field, self._steps)
        self._timescale = self._in_space.parameters.timescale
        self._chain = chain_of(field.declared.in_time, self._timescale, timeline)
        self.sparse_terms = self._in_space.sparse_terms

    def solves(self, loads: States) -> SolvedLoads | None:
        own = [variable for variable in self.field.variables if variable in loads]
        return self._in_space.solves({variable: self._side_by_side(loads[variable]) for variable in own})

    def product(self, solves: SolvedLoads | None) -> States:
        return self._over_time(self._in_space.product(solves))

    def product_derivatives(self, solves: SolvedLoads | None, direction: FieldParameters) -> list[States]:
        parts = [self._over_time(part) for part in self._in_space.product_derivatives(solves, direction)]
        if direction.timescale:
            parts.append(self._over_time(self._in_space.product(solves), self._chain_derivative(direction)))
        return parts

    def rescaling(self, direction: FieldParameters) -> float | None:
        return None if direction.timescale else self._in_space.rescaling(direction)

    def latent(
        self, jacobians: Mapping[Variable, SparseMatrix], size: int, unit: UnitField
    ) -> list[LatentField]:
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
        derivatives = self._in_space.latent_derivatives(
            jacobians, jacobian_derivatives, size, unit, direction
        )
        of_chain = self._chain_derivative(direction)
        return [
            replace(derivative, prior=ChainPrior(self._chain, prior).derivative(derivative.prior, of_chain))
            for derivative, prior in zip(derivatives, unit.priors, strict=True)
        ]

    def draw(self, generators: Sequence[np.random.Generator]) -> States:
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
        """With the steps next to each other as columns, so that one solve serves them all."""
        by_step = block.reshape(self._steps, -1, block.shape[1])
        return np.ascontiguousarray(by_step.transpose(1, 0, 2)).reshape(by_step.shape[1], -1)

    def _over_time(self, side_by_side: States, derivative: Chain | None = None) -> States:
        """R, or its derivative, times blocks that have their steps side by side."""
        products = {}
        for variable, block in side_by_side.items():
            by_step = _by_step(block, self._steps)
            by_step = (
                self._chain.derivative_times(derivative, by_step)
                if derivative
                else self._chain.times(by_step)
            )
            products[variable] = by_step.reshape(self._steps * variable.size, -1)
        return products


def _by_step(side_by_side: Array, steps: int) -> Array:
    """A new array with a row for each step."""
    by_node = side_by_side.reshape(len(side_by_side), steps, -1)
    return np.array(by_node.transpose(1, 0, 2), order="C").reshape(steps, -1)


def _bidiagonal(diagonal: Array, left: Array) -> SparseMatrix:
    """`left` has the entry before the diagonal in each row. The first row has none."""
    matrix = sparse.diags_array(diagonal, format="csr")
    rows = np.flatnonzero(left)
    return matrix + sparse.csr_array((left[rows], (rows, rows - 1)), matrix.shape)
