"""The tangent-linear and the adjoint sweep through a chain of linearised PDEs.

Each PDE is A u + Σ B x = 0, where the x are fields and the states of earlier PDEs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix
from physmle._fem.pde.recomputed import RecomputedOperator
from physmle._fem.symbols import States, Variable
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.products import BlockOperator

# The derivative of a residual or an output with respect to each variable.
Jacobians = dict[Variable, BlockOperator | RecomputedOperator]


@dataclass(frozen=True)
class LinearisedPde:
    """A u + Σ B x = 0, for small changes about the mean state. In time, A is block lower bidiagonal.

    Attributes:
        variable: The state u.
        solvers: For the diagonal blocks of A, one for each step.
        subdiagonal: The blocks under those.
        jacobians: The B.
    """

    variable: Variable
    solvers: Sequence[BlockSolver]
    subdiagonal: Sequence[BlockOperator]
    jacobians: Jacobians

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """A⁻¹ X, which runs forward in time; or A⁻ᵀ X, which runs backward. It overwrites X."""
        if len(self.solvers) == 1:
            return self.solvers[0].solve(block, transposed, overwrite=True)
        steps = np.ascontiguousarray(block).reshape(len(self.solvers), self.variable.size, -1)
        for step in reversed(range(len(steps))) if transposed else range(len(steps)):
            if transposed and step + 1 < len(steps):
                self.subdiagonal[step].T.times(steps[step + 1], -1, onto=steps[step])
            elif not transposed and step > 0:
                self.subdiagonal[step - 1].times(steps[step - 1], -1, onto=steps[step])
            solved = self.solvers[step].solve(steps[step], transposed, overwrite=True)
            if not np.may_share_memory(solved, steps):
                steps[step] = solved
        return steps.reshape(block.shape)

    @property
    def matrix(self) -> SparseMatrix:
        """A, over all steps."""
        diagonal = scipy.sparse.block_diag([solver.matrix for solver in self.solvers], "csr")
        if not self.subdiagonal:
            return diagonal
        below = scipy.sparse.block_diag([block.matrix for block in self.subdiagonal], "coo")
        return diagonal + scipy.sparse.csr_array(
            (below.data, (below.row + self.variable.size, below.col)), diagonal.shape
        )


def tangent_sweep(
    pdes: Sequence[LinearisedPde], changes: States, forcing: Sequence[Array | None] = ()
) -> States:
    """Adds to the changes of the fields those of the states: u = A⁻¹ (forcing - Σ B x)."""
    for index, pde in enumerate(pdes):
        load = product(pde.jacobians, changes, forcing[index] if forcing else None, sign=-1)
        if load is not None:
            changes[pde.variable] = pde.solve(load)
    return changes


def adjoint_sweep(pdes: Sequence[LinearisedPde], loads: States) -> States:
    """Carries loads on the states back to the fields. Each state's load becomes its adjoint solution."""
    for pde in reversed(pdes):
        if pde.variable in loads:
            loads[pde.variable] = pde.solve(loads[pde.variable], transposed=True)
            add_transposed_product(loads, pde.jacobians, loads[pde.variable], sign=-1)
    return loads


def product(jacobians: Jacobians, changes: States, total: Array | None = None, sign: int = 1) -> Array | None:
    """total + sign Σ B x, where None is zero. It overwrites `total`."""
    for variable, matrix in jacobians.items():
        if variable in changes:
            total = matrix.times(changes[variable], sign, onto=total)
    return total


def add_transposed_product(loads: States, jacobians: Jacobians, block: Array, sign: int = 1) -> States:
    """Adds sign Bᵀ X to the load of each variable."""
    for variable, matrix in jacobians.items():
        loads[variable] = matrix.T.times(block, sign, onto=loads.get(variable))
    return loads


def summed(parts: Iterable[States]) -> States:
    """The sum by variable. It may overwrite the parts."""
    sums: States = {}
    for part in parts:
        for variable, term in part.items():
            if variable in sums:
                sums[variable] += term
            else:
                sums[variable] = term
    return sums
