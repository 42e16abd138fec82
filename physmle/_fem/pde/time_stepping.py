"""A PDE over all its time steps, as one block lower-triangular system. A steady one has one step."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.sparse
from dolfinx import fem

from physmle._arrays import SparseMatrix
from physmle._errors import NumericalError
from physmle._fem.pde.equation import Equation
from physmle._fem.pde.recomputed import ByStep, PlacedBlock, RecomputedOperator, joined_blocks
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
        self._team = symbols.domain.team
        self._is_checkpointed = symbols.solving.is_checkpointed and later is not None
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
                solver = equation.solve("mumps" if len(factors) < _MOST_MUMPS_FACTORS else "petsc")
            except NumericalError as error:
                raise NumericalError(f"{error}, at time step {step}" if step else str(error)) from None
            trajectory[step] = equation.unknown.x.array
            if self._is_checkpointed:
                continue
            solvers.append(solver)
            factors.add(solver)
            lagged = self._lagged_jacobian(equation)
            is_same = subdiagonal and are_equal(subdiagonal[-1].matrix, lagged)
            subdiagonal.append(subdiagonal[-1] if is_same else BlockOperator(lagged))
            for function in self._random_inputs(equation, with_own=False) if with_inputs else []:
                blocks.append((function, self._placed(step, function, equation.jacobian(function))))
        if self._is_checkpointed:
            return self._checkpointed(states, count, with_inputs)
        return LinearisedPde(self.variable, solvers, subdiagonal[1:], self._joined(blocks, states))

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
        if self._team.any(forcing):
            derivatives[self.variable] = -linearised.solve(forcing[:, None])[:, 0]
        if self._is_checkpointed:
            return self._recomputed(states, derivatives)
        return self._joined(list(self._blocks(states, derivatives)), states)

    def _checkpointed(self, states: States, count: int, with_inputs: bool) -> LinearisedPde:
        snapshot = self._symbols.snapshot()

        def solver(step: int) -> BlockSolver:
            with self._symbols.restored(snapshot):
                return self._loaded(step, states).solver()

        def lagged(step: int) -> BlockOperator:
            with self._symbols.restored(snapshot):
                return BlockOperator(self._lagged_jacobian(self._loaded(step + 1, states)))

        return LinearisedPde(
            self.variable,
            ByStep(count, solver),
            ByStep(count - 1, lagged),
            self._recomputed(states, None) if with_inputs else {},
        )

    def _recomputed(self, states: States, derivatives: States | None) -> Jacobians:
        """As `_joined` would give them from `_blocks`."""
        snapshot = self._symbols.snapshot()

        def blocks(variable: Variable) -> Iterator[PlacedBlock]:
            with self._symbols.restored(snapshot):
                yield from (block for _, block in self._blocks(states, derivatives, variable))

        return {
            variable: RecomputedOperator(self._shape(variable, states), partial(blocks, variable))
            for variable in self._with_entries(self._blocks(states, derivatives))
        }

    def _blocks(
        self, states: States, derivatives: States | None, variable: Variable | None = None
    ) -> Iterator[tuple[fem.Function, PlacedBlock]]:
        """Each step's B; or with `derivatives` the derivatives of A and the B. For all, or for one."""
        is_tangent = derivatives is not None
        for step, equation in self._steps(states, derivatives):
            for function in self._random_inputs(equation, with_own=is_tangent):
                if variable in (None, self._symbols.views[function].variable):
                    yield function, self._placed(step, function, equation.jacobian(function, is_tangent))

    def _random_inputs(self, equation: Equation, with_own: bool) -> list[fem.Function]:
        """No sweep changes any other, so their Jacobians are not needed."""
        wanted = self.random if with_own else self.random - {self.variable}
        return [function for function in equation.inputs if self._symbols.views[function].variable in wanted]

    def _lagged_jacobian(self, equation: Equation) -> SparseMatrix:
        """With respect to the state of the step before."""
        for function in equation.inputs:
            if function is not equation.unknown and self._symbols.views[function].variable is self.variable:
                return equation.jacobian(function)
        return scipy.sparse.csr_array((self.variable.size,) * 2)

    def _steps(self, states: States, derivatives: States | None = None) -> Iterator[tuple[int, Equation]]:
        for step in range(len(states[self.variable]) // self.variable.size):
            yield step, self._loaded(step, states, derivatives)

    def _loaded(self, step: int, states: States, derivatives: States | None = None) -> Equation:
        """A step's equation, with that step's values in its Functions."""
        equation = self._later if step and self._later else self._first
        if clock := self.variable.clock:
            self._symbols.time.value = clock.start + step * clock.dt
        self._symbols.load(equation.inputs, states, step)
        if derivatives is not None:
            self._symbols.load(equation.inputs, derivatives, step, is_derivative=True)
        return equation

    def _placed(self, step: int, function: fem.Function, block: SparseMatrix) -> PlacedBlock:
        view = self._symbols.views[function]
        column = max(step - view.lag, 0) * view.variable.size if view.variable.clock else 0
        return step * self.variable.size, column, block

    def _shape(self, variable: Variable, states: States) -> tuple[int, int]:
        return len(states[self.variable]), len(states[variable])

    def _with_entries(self, blocks: Iterable[tuple[fem.Function, PlacedBlock]]) -> list[Variable]:
        """The variables for which any block is not zero, on any rank."""
        has_entries: dict[Variable, bool] = {}
        for function, (_, _, block) in blocks:
            variable = self._symbols.views[function].variable
            has_entries[variable] = has_entries.get(variable, False) or bool(block.data.any())
        return [variable for variable, has in has_entries.items() if self._team.any(has)]

    def _joined(self, blocks: Sequence[tuple[fem.Function, PlacedBlock]], states: States) -> Jacobians:
        """Places each step's Jacobians in matrices over all steps, and leaves out those that are zero."""
        joined: Jacobians = {}
        for variable in self._with_entries(blocks):
            own = [block for function, block in blocks if self._symbols.views[function].variable is variable]
            joined[variable] = BlockOperator(joined_blocks(own, self._shape(variable, states)))
        return joined
