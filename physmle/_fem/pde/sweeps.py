"""The tangent-linear and the adjoint sweep through a chain of linearised PDEs.

Each PDE is A u + Σ B x = 0, where the x are fields and the states of earlier PDEs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from physmle._arrays import Array, SparseMatrix
from physmle._fem.symbols import States, Variable
from physmle._solvers.petsc import BlockSolver

# The derivative of a residual or an output with respect to each variable.
Jacobians = dict[Variable, SparseMatrix]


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
    solvers: list[BlockSolver]
    subdiagonal: list[SparseMatrix]
    jacobians: Jacobians

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """A⁻¹ X, which runs forward in time; or A⁻ᵀ X, which runs backward."""
        if len(self.solvers) == 1:
            return self.solvers[0].solve(block, transposed)
        steps = np.array(block, order="C").reshape(len(self.solvers), self.variable.size, -1)
        for step in reversed(range(len(steps))) if transposed else range(len(steps)):
            if transposed and step + 1 < len(steps):
                steps[step] -= self.subdiagonal[step].T @ steps[step + 1]
            elif not transposed and step > 0:
                steps[step] -= self.subdiagonal[step - 1] @ steps[step - 1]
            if steps[step].any():
                steps[step] = self.solvers[step].solve(steps[step], transposed)
        return steps.reshape(block.shape)


def tangent_sweep(
    pdes: Sequence[LinearisedPde], changes: States, forcing: Sequence[Array | None] = ()
) -> States:
    """Adds to the changes of the fields those of the states: u = -A⁻¹ (Σ B x + forcing)."""
    for index, pde in enumerate(pdes):
        load = product(pde.jacobians, changes, forcing[index] if forcing else None)
        if load is not None:
            changes[pde.variable] = pde.solve(np.negative(load, out=load))
    return changes


def adjoint_sweep(pdes: Sequence[LinearisedPde], loads: States) -> States:
    """Carries loads on the states back to the fields. Each state's load becomes its adjoint solution."""
    for pde in reversed(pdes):
        if pde.variable in loads:
            loads[pde.variable] = pde.solve(loads[pde.variable], transposed=True)
            add_transposed_product(loads, pde.jacobians, -loads[pde.variable])
    return loads


def product(jacobians: Jacobians, changes: States, total: Array | None = None) -> Array | None:
    """total + Σ B x, where None is zero."""
    for variable, matrix in jacobians.items():
        if variable in changes:
            term = matrix @ changes[variable]
            total = term if total is None else np.add(total, term, out=term)
    return total


def add_transposed_product(loads: States, jacobians: Jacobians, block: Array) -> States:
    """Adds Bᵀ X to the load of each variable."""
    for variable, matrix in jacobians.items():
        _add(loads, variable, matrix.T @ block)
    return loads


def summed(parts: Iterable[States]) -> States:
    """The sum by variable. It may overwrite the parts."""
    sums: States = {}
    for part in parts:
        for variable, term in part.items():
            _add(sums, variable, term)
    return sums


def _add(sums: States, variable: Variable, term: Array) -> None:
    if variable in sums:
        sums[variable] += term
    else:
        sums[variable] = term
