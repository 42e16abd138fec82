"""A PDE over all its time steps, as one block lower-triangular system. A steady one has one step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from physmle._arrays import Array
from physmle._errors import NumericalError
from physmle._fem.equation import Equation
from physmle._fem.symbols import States, Symbols, Variable
from physmle._solvers.petsc import BlockSolver

# Each MUMPS factor takes MPI communicators, of which there are 2,048. With more steps than this,
# PETSc's own LU is used.
_MOST_MUMPS_STEPS = 100

# The sparse derivative of a residual or an output with respect to each variable.
Couplings = dict[Variable, Any]


@dataclass(frozen=True)
class LinearStage:
    """A u + Σ B x = 0 for small changes about the mean state.

    Attributes:
        variable: u.
        solvers: For the diagonal blocks of A, one a step.
        previous: The blocks under those.
        couplings: The B.
    """

    variable: Variable
    solvers: list[BlockSolver]
    previous: list[Any]
    couplings: Couplings

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """A⁻¹ X, the tangent-linear model; or A⁻ᵀ X, the adjoint, which runs backward in time."""
        if len(self.solvers) == 1:
            return self.solvers[0].solve(block, transposed)
        steps = np.array(block, order="C").reshape(len(self.solvers), self.variable.size, -1)
        for step in range(len(steps))[:: -1 if transposed else 1]:
            if transposed and step + 1 < len(steps):
                steps[step] -= self.previous[step].T @ steps[step + 1]
            elif not transposed and step > 0:
                steps[step] -= self.previous[step - 1] @ steps[step - 1]
            if steps[step].any():
                steps[step] = self.solvers[step].solve(steps[step], transposed)
        return steps.reshape(block.shape)


class Stage:
    """`first` gives step 0, and `later` each step after it."""

    def __init__(self, symbols: Symbols, first: Equation, later: Equation | None = None) -> None:
        self._symbols, self._first, self._later = symbols, first, later
        self.variable = symbols.views[first.unknown].variable
        self._guess = first.unknown.x.array.copy()
        self.equations = [first, later] if later else [first]
        self.needs = {symbols.views[each].variable for equation in self.equations for each in equation.inputs}

    def solve(self, states: States, count: int) -> LinearStage:
        """Adds this PDE's state to `states`, with `count` steps if it has a clock, and linearises there."""
        path = np.zeros((count if self._later else 1, self.variable.size))
        states[self.variable], solvers, previous, blocks = path.reshape(-1), [], [], []
        for step, equation in self._steps(states):
            equation.unknown.x.array[:] = path[step - 1] if step else self._guess
            try:
                solvers.append(equation.solve("mumps" if len(path) <= _MOST_MUMPS_STEPS else "petsc"))
            except NumericalError as error:
                raise NumericalError(f"{error}, at time step {step}" if step else str(error)) from None
            path[step] = equation.unknown.x.array
            lagged = scipy.sparse.csr_array((self.variable.size,) * 2)
            for function in (each for each in equation.inputs if each is not equation.unknown):
                if self._symbols.views[function].variable is self.variable:
                    lagged = equation.jacobian(function)
                else:
                    blocks.append((step, function, equation.jacobian(function)))
            previous.append(lagged)
        return LinearStage(self.variable, solvers, previous[1:], self._join(blocks, states))

    def differentiate(self, name: str, linear: LinearStage, states: States, slopes: States) -> Couplings:
        """Adds the state's slope along a parameter to `slopes`; returns the derivatives of A and the B."""
        if not self.needs & set(slopes) and not any(name in each.parameters for each in self.equations):
            return {}
        forcing = np.concatenate([each.residual(tangent=True) for _, each in self._steps(states, slopes)])
        if forcing.any():
            slopes[self.variable] = -linear.solve(forcing[:, None])[:, 0]
        blocks = [
            (step, function, equation.jacobian(function, tangent=True))
            for step, equation in self._steps(states, slopes)
            for function in equation.inputs
        ]
        return self._join(blocks, states)

    def _steps(self, states: States, slopes: States | None = None) -> Iterator[tuple[int, Equation]]:
        """Loads each step's values into the Functions in turn."""
        clock = self.variable.clock
        for step in range(len(states[self.variable]) // self.variable.size):
            equation = self._later if step and self._later else self._first
            if clock:
                self._symbols.time.value = clock.start + step * clock.dt
            self._symbols.load(equation.inputs, states, step)
            if slopes is not None:
                self._symbols.load(equation.inputs, slopes, step, slopes=True)
            yield step, equation

    def _join(self, blocks: Sequence[tuple[int, Any, Any]], states: States) -> Couplings:
        """Places each step's Jacobians in matrices over all steps, and leaves out those that are zero."""
        entries: dict[Variable, list[tuple[Array, Array, Array]]] = {}
        for step, function, block in blocks:
            view, block = self._symbols.views[function], block.tocoo()
            column = max(step - view.lag, 0) * view.variable.size if view.variable.clock else 0
            if block.data.any():
                placed = (block.data, block.row + step * self.variable.size, block.col + column)
                entries.setdefault(view.variable, []).append(placed)
        joined = {}
        for variable, parts in entries.items():
            data, rows, columns = (np.concatenate(each) for each in zip(*parts, strict=True))
            shape = (len(states[self.variable]), len(states[variable]))
            joined[variable] = scipy.sparse.csr_array((data, (rows, columns)), shape=shape)
        return joined
