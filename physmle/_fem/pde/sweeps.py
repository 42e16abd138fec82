"""The tangent-linear and the adjoint sweep through a chain of linearised PDEs.

Each PDE is A u + Σ B x = 0, where u is its state, and the x are fields and the states of earlier PDEs. A
slice is one time step of one experiment. `States` holds a block of column vectors for each variable, and a
missing variable is zero.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from physmle._fem.pde.recomputed import RecomputedOperator, joined_blocks
from physmle._fem.symbolic.symbols import States, Variable
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.block_solver import Solver
from physmle._solvers.products import BlockOperator

# The derivative of a residual or an output with respect to each variable.
Jacobians = dict[Variable, BlockOperator | RecomputedOperator]


@dataclass(frozen=True)
class LinearisedPde:
    """One PDE as A u + Σ B x = 0, for small changes about the mean state. A is block lower triangular.

    Attributes:
        variable: The state u.
        experiment_count: The number of experiments, and so of slices in each time step.
        solvers: For each slice, a solver for its diagonal block of A.
        couplings: For each slice, the other blocks of A in its rows, keyed by how many steps they look back.
        jacobians: The matrix B of each input x.
    """

    variable: Variable
    experiment_count: int
    solvers: Sequence[Solver]
    couplings: Sequence[Mapping[int, BlockOperator]]
    jacobians: Jacobians

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """Returns A⁻¹ X by stepping forward in time, or if `transposed` A⁻ᵀ X by stepping backward.

        X is `block`, which may be overwritten. If it covers only the first time steps, so does the solve.
        """
        if len(block) == self.variable.size:
            return self.solvers[0].solve(block, transposed, overwrite=True)
        slices = np.ascontiguousarray(block).reshape(-1, self.variable.size, block.shape[1])
        for index in reversed(range(len(slices))) if transposed else range(len(slices)):
            couplings = self.couplings[index]
            if not transposed:
                for lag, coupling in couplings.items():
                    coupling.times(slices[self._earlier_slice(index, lag)], -1, onto=slices[index])
            solved = self.solvers[index].solve(slices[index], transposed, overwrite=True)
            if not np.may_share_memory(solved, slices):
                slices[index] = solved
            if transposed:
                for lag, coupling in couplings.items():
                    coupling.T.times(slices[index], -1, onto=slices[self._earlier_slice(index, lag)])
        return slices.reshape(block.shape)

    @property
    def matrix(self) -> SparseMatrix:
        """The sparse matrix A, over all slices."""
        size = self.variable.size
        blocks = [(index * size, index * size, solver.matrix) for index, solver in enumerate(self.solvers)]
        for index, couplings in enumerate(self.couplings):
            for lag, coupling in couplings.items():
                blocks.append((index * size, self._earlier_slice(index, lag) * size, coupling.matrix))
        return joined_blocks(blocks, (size * len(self.solvers),) * 2)

    def _earlier_slice(self, index: int, lag: int) -> int:
        """Returns the index of the same experiment's slice `lag` steps earlier, or at step 0 at the least."""
        return max(index - lag * self.experiment_count, index % self.experiment_count)


def tangent_sweep(
    pdes: Sequence[LinearisedPde], changes: States, forcing: Sequence[Array | None] = ()
) -> States:
    """Propagates changes of the fields through the PDEs in order: u = A⁻¹ (forcing - Σ B x).

    Each state's change u is stored in `changes`, which is returned. `forcing` is empty, or has a block or
    None for each PDE; its blocks may be overwritten.
    """
    for index, pde in enumerate(pdes):
        load = product(pde.jacobians, changes, forcing[index] if forcing else None, sign=-1)
        if load is not None:
            changes[pde.variable] = pde.solve(load)
    return changes


def adjoint_sweep(pdes: Sequence[LinearisedPde], loads: States) -> States:
    """Propagates loads on the states back to the fields, by the transpose of `tangent_sweep`.

    `loads` is changed in place and returned. Each state's load is replaced by its adjoint solution.
    """
    for pde in reversed(pdes):
        if pde.variable in loads:
            loads[pde.variable] = pde.solve(loads[pde.variable], transposed=True)
            add_transposed_product(loads, pde.jacobians, loads[pde.variable], sign=-1)
    return loads


def product(jacobians: Jacobians, changes: States, total: Array | None = None, sign: int = 1) -> Array | None:
    """Returns total + sign Σ B x, with B from `jacobians` and x from `changes`. It may overwrite `total`.

    None stands for zero, both as `total` and as the result.
    """
    for variable, matrix in jacobians.items():
        if variable in changes:
            total = matrix.times(changes[variable], sign, onto=total)
    return total


def add_transposed_product(loads: States, jacobians: Jacobians, block: Array, sign: int = 1) -> States:
    """Adds sign Bᵀ `block` to the load of each variable of `jacobians`, in place, and returns `loads`."""
    for variable, matrix in jacobians.items():
        loads[variable] = matrix.T.times(block, sign, onto=loads.get(variable))
    return loads


def summed(parts: Iterable[States]) -> States:
    """Returns the sum of the parts, variable by variable. It may overwrite their arrays."""
    sums: States = {}
    for part in parts:
        for variable, term in part.items():
            if variable in sums:
                sums[variable] += term
            else:
                sums[variable] = term
    return sums
