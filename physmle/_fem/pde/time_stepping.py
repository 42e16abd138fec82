"""A PDE over all its time steps, as one block lower-triangular system. A steady one has one step."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse
from dolfinx import fem

from physmle._arrays import Array, SparseMatrix
from physmle._errors import NumericalError
from physmle._fem.pde.equation import Equation
from physmle._fem.pde.sweeps import Jacobians, LinearisedPde
from physmle._fem.symbols import States, Symbols, Variable
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.products import BlockOperator, are_equal

# Each MUMPS factor takes MPI communicators, of which there are 2,048. After this many different
# factors in one trajectory, PETSc's own LU stands in for it.
_MOST_MUMPS_FACTORS = 100


class Pde:
    """The equation `first` gives step 0, and `later` each step after it.

    Attributes:
        variable: Its state.
        needs: The variables that its equations read.
        random: Those of the model's variables so far that depend on a field, its own included.
    """

    def __init__(
        self, symbols: Symbols, first: Equation, later: Equation | None, random: set[Variable]
    ) -> None:
        self._symbols = symbols
        self._first = first
        self._later = later
        self.variable = symbols.views[first.unknown].variable
        self._guess = first.unknown.x.array.copy()
        self.equations = [first, later] if later else [first]
        self.needs = {
            symbols.views[function].variable for equation in self.equations for function in equation.inputs
        }
        self.random = random | {self.variable} if random & self.needs else random

    def solve(self, states: States, count: int, with_inputs: bool = True) -> LinearisedPde:
        """Adds this PDE's state to `states`, with `count` steps if it has a clock, and linearises there.

        Without `with_inputs`, the result lacks the Jacobians of its inputs.
        """
        trajectory = np.zeros((count if self._later else 1, self.variable.size))
        states[self.variable] = trajectory.reshape(-1)
        solvers = []
        factors: set[BlockSolver] = set()
        subdiagonal: list[BlockOperator] = []
        blocks = []
        for step, equation in self._steps(states):
            equation.unknown.x.array[:] = trajectory[step - 1] if step else self._guess
            try:
                solvers.append(equation.solve("mumps" if len(factors) < _MOST_MUMPS_FACTORS else "petsc"))
                factors.add(solvers[-1])
            except NumericalError as error:
                raise NumericalError(f"{error}, at time step {step}" if step else str(error)) from None
            trajectory[step] = equation.unknown.x.array
            lagged = scipy.sparse.csr_array((self.variable.size,) * 2)
            for function in (given for given in equation.inputs if given is not equation.unknown):
                if self._symbols.views[function].variable is self.variable:
                    lagged = equation.jacobian(function)
                elif with_inputs and self._is_random(function):
                    blocks.append((step, function, equation.jacobian(function)))
            is_same = subdiagonal and are_equal(subdiagonal[-1].matrix, lagged)
            subdiagonal.append(subdiagonal[-1] if is_same else BlockOperator(lagged))
        return LinearisedPde(self.variable, solvers, subdiagonal[1:], self._join(blocks, states))

    def differentiate(
        self, name: str, linearised: LinearisedPde, states: States, derivatives: States
    ) -> Jacobians:
        """Adds the state's derivative along a parameter to `derivatives`. Returns those of A and the B."""
        if not self.needs & set(derivatives) and not any(
            name in equation.parameters for equation in self.equations
        ):
            return {}
        forcing = np.concatenate(
            [equation.residual(tangent=True) for _, equation in self._steps(states, derivatives)]
        )
        if forcing.any():
            derivatives[self.variable] = -linearised.solve(forcing[:, None])[:, 0]
        blocks = [
            (step, function, equation.jacobian(function, tangent=True))
            for step, equation in self._steps(states, derivatives)
            for function in filter(self._is_random, equation.inputs)
        ]
        return self._join(blocks, states)

    def _is_random(self, function: fem.Function) -> bool:
        """No sweep changes any other, so their Jacobians are not needed."""
        return self._symbols.views[function].variable in self.random

    def _steps(self, states: States, derivatives: States | None = None) -> Iterator[tuple[int, Equation]]:
        """Loads each step's values into the Functions in turn."""
        clock = self.variable.clock
        for step in range(len(states[self.variable]) // self.variable.size):
            equation = self._later if step and self._later else self._first
            if clock:
                self._symbols.time.value = clock.start + step * clock.dt
            self._symbols.load(equation.inputs, states, step)
            if derivatives is not None:
                self._symbols.load(equation.inputs, derivatives, step, is_derivative=True)
            yield step, equation

    def _join(self, blocks: Sequence[tuple[int, fem.Function, SparseMatrix]], states: States) -> Jacobians:
        """Places each step's Jacobians in matrices over all steps, and leaves out those that are zero."""
        entries: dict[Variable, list[tuple[Array, Array, Array]]] = {}
        for step, function, block in blocks:
            view = self._symbols.views[function]
            block = block.tocoo()
            column = max(step - view.lag, 0) * view.variable.size if view.variable.clock else 0
            if block.data.any():
                placed = (block.data, block.row + step * self.variable.size, block.col + column)
                entries.setdefault(view.variable, []).append(placed)
        joined = {}
        for variable, parts in entries.items():
            data, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
            shape = (len(states[self.variable]), len(states[variable]))
            joined[variable] = BlockOperator(scipy.sparse.csr_array((data, (rows, columns)), shape=shape))
        return joined
