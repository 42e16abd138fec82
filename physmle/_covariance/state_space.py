"""A signal in time as a linear state-space model: what the Kalman engine needs.

    E_k x_k = F_k x_(k-1) + G_k w_k,    signal = H x at each site's own step

The w_k are independent, with one dense covariance C. E, F, G and H are sparse, and the first F is zero.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
import scipy.sparse

from physmle._covariance.observed import column_blocks
from physmle._covariance.operator import Values
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._numerics.square_root import symmetric_root

# Up to this size of the state, a dense product is quicker than a sparse solve.
_SMALL_STATE = 400
# The most numbers in one block of states over all steps.
_BLOCK_ENTRIES = 2**24


@dataclass(frozen=True)
class StepEquation:
    """E, F and G of one kind of step; or their derivatives."""

    left: SparseMatrix
    right: SparseMatrix
    loadings: SparseMatrix


@dataclass(frozen=True)
class StateMatrices:
    """The equation of each kind of step, C and H; or their derivatives."""

    equations: Sequence[StepEquation]
    covariance: Array
    outputs: SparseMatrix


class Stepper:
    """Takes one kind of step. `solve` gives E⁻¹ X, or with a second argument of True, E⁻ᵀ X."""

    def __init__(self, equation: StepEquation, solve: Callable[[Array, bool], Array]) -> None:
        self.equation = equation
        self.solve = solve
        self._is_small = equation.left.shape[0] <= _SMALL_STATE

    @cached_property
    def transition(self) -> Array:
        """Φ = E⁻¹ F."""
        return self.solve(self.equation.right.toarray(), False)

    def forward(self, block: Array) -> Array:
        """Φ X."""
        return self.transition @ block if self._is_small else self.solve(self.equation.right @ block, False)

    def backward(self, block: Array) -> Array:
        """Φᵀ X."""
        return (
            self.transition.T @ block if self._is_small else self._right_transposed @ self.solve(block, True)
        )

    @cached_property
    def _right_transposed(self) -> SparseMatrix:
        return self.equation.right.T.tocsr()


@dataclass(eq=False)
class StateSpaceSignal:
    """A `Signal` whose products run through the steps of its state.

    Attributes:
        mean: At the sites.
        mean_derivative: Gives its derivative along a parameter.
        matrices: The model.
        matrix_derivatives: By parameter, for those that were named when it was made.
        steppers: For each kind of step.
        kinds: The kind of each step.
        site_steps: The step of each site.
    """

    mean: Array
    mean_derivative: Callable[[str], Array]
    matrices: StateMatrices
    matrix_derivatives: Mapping[str, StateMatrices]
    steppers: Sequence[Stepper]
    kinds: Array
    site_steps: Array

    @property
    def state_size(self) -> int:
        return self.matrices.outputs.shape[1]

    def apply(self, block: Array) -> Array:
        products = np.empty(block.shape)
        for columns in column_blocks(block.shape[1], self._block_width):
            adjoint = self._adjoint(self._to_steps(self._outputs, block[:, columns]))
            products[:, columns] = self._observed(self._outputs, self._tangent(self._forcing(adjoint)))
        return products

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        products = np.empty((len(names), *block.shape))
        for columns in column_blocks(block.shape[1], self._block_width):
            own = block[:, columns]
            adjoint = self._adjoint(self._to_steps(self._outputs, own))
            states = self._tangent(self._forcing(adjoint))
            for product, name in zip(products, names, strict=True):
                product[:, columns] = self._derivative(self.matrix_derivatives[name], own, adjoint, states)
        return iter(products)

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        drawn = np.empty((len(self.mean), len(generators)))
        shape = (len(self.kinds), len(self._root))
        for columns in column_blocks(len(generators), self._block_width):
            white = np.stack([generator.standard_normal(shape) for generator in generators[columns]], axis=2)
            forcing = self._by_kind(
                lambda kind, own: self._equation(kind).loadings @ (self._root @ own), white
            )
            drawn[:, columns] = self._observed(self._outputs, self._tangent(forcing))
        return drawn

    # A block over all steps has the shape (steps, state, columns).

    def _derivative(self, along: StateMatrices, block: Array, adjoint: Array, states: Array) -> Array:
        """K_j X, from the sweeps of K X."""
        changes_dynamics = any(own.left.nnz or own.right.nnz for own in along.equations)
        changes_loadings = any(own.loadings.nnz for own in along.equations)
        changes_covariance = along.covariance.any()
        if not (changes_dynamics or changes_loadings or changes_covariance or along.outputs.nnz):
            return np.zeros(block.shape)
        outputs = self._placed(along.outputs)

        def noise_derivative(kind: int, own: Array) -> Array:
            loadings = self._equation(kind).loadings
            d_loadings = along.equations[kind].loadings
            on_noise = loadings.T @ own
            total = loadings @ (along.covariance @ on_noise) if changes_covariance else np.zeros(own.shape)
            if d_loadings.nnz:
                total += d_loadings @ (self.matrices.covariance @ on_noise)
                total += loadings @ (self.matrices.covariance @ (d_loadings.T @ own))
            return total

        forcing = self._by_kind(noise_derivative, adjoint)
        loads = self._to_steps(outputs, block)
        if changes_dynamics:
            loads -= self._by_kind(lambda kind, own: along.equations[kind].left.T @ own, adjoint)
            loads[:-1] += self._by_kind(lambda kind, own: along.equations[kind].right.T @ own, adjoint)[1:]
            earlier = np.roll(states, 1, axis=0)  # the first step reads none
            forcing -= self._by_kind(lambda kind, own: along.equations[kind].left @ own, states)
            forcing += self._by_kind(lambda kind, own: along.equations[kind].right @ own, earlier)
        if changes_dynamics or along.outputs.nnz:
            forcing += self._forcing(self._adjoint(loads))
        return self._observed(self._outputs, self._tangent(forcing)) + self._observed(outputs, states)

    def _adjoint(self, loads: Array) -> Array:
        """It overwrites the loads."""
        for step in range(len(loads) - 1, 0, -1):
            loads[step - 1] += self.steppers[self.kinds[step]].backward(loads[step])
        return self._by_kind(lambda kind, own: self.steppers[kind].solve(own, True), loads)

    def _forcing(self, adjoint: Array) -> Array:
        """G C Gᵀ at each step."""

        def product(kind: int, own: Array) -> Array:
            loadings = self._equation(kind).loadings
            return loadings @ (self.matrices.covariance @ (loadings.T @ own))

        return self._by_kind(product, adjoint)

    def _tangent(self, forcing: Array) -> Array:
        states = self._by_kind(lambda kind, own: self.steppers[kind].solve(own, False), forcing)
        for step in range(1, len(states)):
            states[step] += self.steppers[self.kinds[step]].forward(states[step - 1])
        return states

    def _by_kind(self, work: Callable[[int, Array], Array], blocks: Array) -> Array:
        """Calls `work` once for each kind of step, with the blocks of those steps side by side."""
        results = np.empty((len(blocks), self.state_size, blocks.shape[2]))
        for kind, steps in enumerate(self._steps_by_kind):
            side_by_side = blocks[steps].transpose(1, 0, 2).reshape(blocks.shape[1], -1)
            results[steps] = (
                work(kind, side_by_side).reshape(self.state_size, len(steps), -1).transpose(1, 0, 2)
            )
        return results

    def _equation(self, kind: int) -> StepEquation:
        return self.matrices.equations[kind]

    def _to_steps(self, placed: SparseMatrix, block: Array) -> Array:
        return (placed.T @ block).reshape(len(self.kinds), self.state_size, -1)

    def _observed(self, placed: SparseMatrix, states: Array) -> Array:
        return placed @ states.reshape(-1, states.shape[2])

    def _placed(self, outputs: SparseMatrix) -> SparseMatrix:
        """H with columns for all steps."""
        columns = outputs.indices + self.state_size * np.repeat(self.site_steps, np.diff(outputs.indptr))
        shape = (len(self.mean), len(self.kinds) * self.state_size)
        return scipy.sparse.csr_array((outputs.data, columns, outputs.indptr), shape)

    @cached_property
    def _outputs(self) -> SparseMatrix:
        return self._placed(self.matrices.outputs)

    @cached_property
    def _steps_by_kind(self) -> list[Array]:
        return np.split(np.argsort(self.kinds, kind="stable"), np.cumsum(np.bincount(self.kinds))[:-1])

    @cached_property
    def _root(self) -> Array:
        return symmetric_root(self.matrices.covariance)

    @property
    def _block_width(self) -> int:
        return max(_BLOCK_ENTRIES // (len(self.kinds) * self.state_size), 1)


@runtime_checkable
class StateSpaceProcess(Protocol):
    """A process that may have a state-space form.

    Attributes:
        state_size: About how large its state is; 0 if it has none.
    """

    state_size: int

    def state_space(self, values: Values, names: Sequence[str]) -> StateSpaceSignal:
        """With the derivatives along the named parameters. Collective."""
