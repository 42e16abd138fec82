"""A signal in time as a linear state-space model: what the Kalman engine needs.

    E_k x_k = F_k x_(k-1) + G_k w_k,    signal = H x at each site's own step

x_k is the state at time step k. The random forcings w_k are independent, and all have one dense covariance C.
E, F, G and H are sparse, and the first F is zero.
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
    """The matrices E (`left`), F (`right`) and G (`loadings`) of one kind of step, or their derivatives."""

    left: SparseMatrix
    right: SparseMatrix
    loadings: SparseMatrix


@dataclass(frozen=True)
class StateMatrices:
    """All matrices of a state-space model, or their derivatives with respect to one parameter.

    `equations` has an entry for each kind of step. `covariance` is C, and `outputs` is H.
    """

    equations: Sequence[StepEquation]
    covariance: Array
    outputs: SparseMatrix


class Stepper:
    """Advances the state by one time step. All steps with the same matrices share one such object.

    `solve(X, False)` is E⁻¹ X, and `solve(X, True)` is E⁻ᵀ X.
    """

    def __init__(self, equation: StepEquation, solve: Callable[[Array, bool], Array]) -> None:
        self.equation = equation
        self.solve = solve
        self._is_small = equation.left.shape[0] <= _SMALL_STATE

    @cached_property
    def transition(self) -> Array:
        """The dense transition matrix Φ = E⁻¹ F."""
        return self.solve(self.equation.right.toarray(), False)

    def forward(self, block: Array) -> Array:
        """Returns Φ X, which carries a block of states one step forward."""
        return self.transition @ block if self._is_small else self.solve(self.equation.right @ block, False)

    def backward(self, block: Array) -> Array:
        """Returns Φᵀ X, which carries a block of adjoint states one step back."""
        return (
            self.transition.T @ block if self._is_small else self._right_transposed @ self.solve(block, True)
        )

    @cached_property
    def _right_transposed(self) -> SparseMatrix:
        return self.equation.right.T.tocsr()


@dataclass(eq=False)
class StateSpaceSignal:
    """A `Signal` that multiplies by K with an adjoint sweep back in time and a tangent sweep forward.

    Time steps that have the same matrices are of one kind.

    Attributes:
        mean: The mean at the sites.
        mean_derivative: Gives its derivative along a parameter.
        matrices: The matrices of the state-space model.
        matrix_derivatives: Their derivatives, for each parameter that was named when the signal was made.
        steppers: The `Stepper` of each kind of step.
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
            block_part = block[:, columns]
            adjoint = self._adjoint(self._to_steps(self._outputs, block_part))
            states = self._tangent(self._forcing(adjoint))
            for product, name in zip(products, names, strict=True):
                product[:, columns] = self._derivative(
                    self.matrix_derivatives[name], block_part, adjoint, states
                )
        return iter(products)

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        drawn = np.empty((len(self.mean), len(generators)))
        shape = (len(self.kinds), len(self._root))
        for columns in column_blocks(len(generators), self._block_width):
            white = np.stack([generator.standard_normal(shape) for generator in generators[columns]], axis=2)
            forcing = self._by_kind(
                lambda kind, noise: self._equation(kind).loadings @ (self._root @ noise), white
            )
            drawn[:, columns] = self._observed(self._outputs, self._tangent(forcing))
        return drawn

    # A block over all steps has the shape (steps, state, columns).

    def _derivative(self, d_matrices: StateMatrices, block: Array, adjoint: Array, states: Array) -> Array:
        """Returns K_j X for one parameter, given the `adjoint` and the `states` from the sweeps of K X."""
        changes_dynamics = any(equation.left.nnz or equation.right.nnz for equation in d_matrices.equations)
        changes_loadings = any(equation.loadings.nnz for equation in d_matrices.equations)
        changes_covariance = d_matrices.covariance.any()
        if not (changes_dynamics or changes_loadings or changes_covariance or d_matrices.outputs.nnz):
            return np.zeros(block.shape)
        outputs = self._over_all_steps(d_matrices.outputs)

        def noise_derivative(kind: int, vectors: Array) -> Array:
            loadings = self._equation(kind).loadings
            d_loadings = d_matrices.equations[kind].loadings
            on_noise = loadings.T @ vectors
            total = (
                loadings @ (d_matrices.covariance @ on_noise)
                if changes_covariance
                else np.zeros(vectors.shape)
            )
            if d_loadings.nnz:
                total += d_loadings @ (self.matrices.covariance @ on_noise)
                total += loadings @ (self.matrices.covariance @ (d_loadings.T @ vectors))
            return total

        forcing = self._by_kind(noise_derivative, adjoint)
        loads = self._to_steps(outputs, block)
        if changes_dynamics:
            loads -= self._by_kind(lambda kind, vectors: d_matrices.equations[kind].left.T @ vectors, adjoint)
            loads[:-1] += self._by_kind(
                lambda kind, vectors: d_matrices.equations[kind].right.T @ vectors, adjoint
            )[1:]
            earlier = np.roll(states, 1, axis=0)  # the first step reads none
            forcing -= self._by_kind(lambda kind, vectors: d_matrices.equations[kind].left @ vectors, states)
            forcing += self._by_kind(
                lambda kind, vectors: d_matrices.equations[kind].right @ vectors, earlier
            )
        if changes_dynamics or d_matrices.outputs.nnz:
            forcing += self._forcing(self._adjoint(loads))
        return self._observed(self._outputs, self._tangent(forcing)) + self._observed(outputs, states)

    def _adjoint(self, loads: Array) -> Array:
        """Runs the adjoint recursion backward in time, and returns the adjoint states.

        It overwrites `loads`.
        """
        for step in range(len(loads) - 1, 0, -1):
            loads[step - 1] += self.steppers[self.kinds[step]].backward(loads[step])
        return self._by_kind(lambda kind, vectors: self.steppers[kind].solve(vectors, True), loads)

    def _forcing(self, adjoint: Array) -> Array:
        """Returns G C Gᵀ times the adjoint state at each step, which is the forcing of the tangent sweep."""

        def product(kind: int, vectors: Array) -> Array:
            loadings = self._equation(kind).loadings
            return loadings @ (self.matrices.covariance @ (loadings.T @ vectors))

        return self._by_kind(product, adjoint)

    def _tangent(self, forcing: Array) -> Array:
        """Returns the states that solve E x_k = F x_(k-1) + forcing_k, by a sweep forward in time."""
        states = self._by_kind(lambda kind, vectors: self.steppers[kind].solve(vectors, False), forcing)
        for step in range(1, len(states)):
            states[step] += self.steppers[self.kinds[step]].forward(states[step - 1])
        return states

    def _by_kind(self, work: Callable[[int, Array], Array], blocks: Array) -> Array:
        """Returns `work(kind, block)` for the block of every step, stacked by step.

        `work` is called only once for each kind of step, with the blocks of those steps side by side.
        """
        results = np.empty((len(blocks), self.state_size, blocks.shape[2]))
        for kind, steps in enumerate(self._steps_by_kind):
            side_by_side = blocks[steps].transpose(1, 0, 2).reshape(blocks.shape[1], -1)
            results[steps] = (
                work(kind, side_by_side).reshape(self.state_size, len(steps), -1).transpose(1, 0, 2)
            )
        return results

    def _equation(self, kind: int) -> StepEquation:
        return self.matrices.equations[kind]

    def _to_steps(self, observation_matrix: SparseMatrix, block: Array) -> Array:
        """Returns Hᵀ X, the adjoint's right-hand side at each step, for an H from `_over_all_steps`."""
        return (observation_matrix.T @ block).reshape(len(self.kinds), self.state_size, -1)

    def _observed(self, observation_matrix: SparseMatrix, states: Array) -> Array:
        """Returns H x at the sites, for an H from `_over_all_steps` and the states x of all steps."""
        return observation_matrix @ states.reshape(-1, states.shape[2])

    def _over_all_steps(self, outputs: SparseMatrix) -> SparseMatrix:
        """Widens H to have columns for the states of all steps, so that each site reads its own step."""
        columns = outputs.indices + self.state_size * np.repeat(self.site_steps, np.diff(outputs.indptr))
        shape = (len(self.mean), len(self.kinds) * self.state_size)
        return scipy.sparse.csr_array((outputs.data, columns, outputs.indptr), shape)

    @cached_property
    def _outputs(self) -> SparseMatrix:
        return self._over_all_steps(self.matrices.outputs)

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
        """Returns the signal in state-space form, with its derivatives for the named parameters.

        Collective.
        """
