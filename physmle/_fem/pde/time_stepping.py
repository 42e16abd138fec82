"""A PDE over all its time steps and experiments, as one block lower-triangular system."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dolfinx import fem

from physmle._arrays import Array, SparseMatrix
from physmle._errors import NumericalError
from physmle._fem.pde.equation import Equation
from physmle._fem.pde.recomputed import ByStep, PlacedBlock, RecomputedOperator, joined_blocks
from physmle._fem.pde.sweeps import Jacobians, LinearisedPde
from physmle._fem.symbols import States, Symbols, Variable
from physmle._fem.timeline import Moment, Timeline
from physmle._solvers.block_solver import Solver
from physmle._solvers.products import BlockOperator, are_equal

# Each MUMPS factor takes MPI communicators, of which there are 2,048. After this many different
# factors in one trajectory, PETSc's own LU stands in for it.
_MOST_MUMPS_FACTORS = 100


@dataclass(frozen=True)
class StepBlock:
    """The Jacobian of one slice's equation with respect to one slice of a variable, or its derivative."""

    step: int
    experiment: int
    variable: Variable
    lag: int
    matrix: SparseMatrix


class Pde:
    """Step k solves equation k, and the last equation serves for all further steps. A steady PDE has one.

    Attributes:
        variable: Its state.
        needs: The variables that its equations read.
        random: Those of the model's variables so far that depend on a field, its own included.
    """

    def __init__(self, symbols: Symbols, equations: Sequence[Equation], random: set[Variable]) -> None:
        self._symbols = symbols
        self._team = symbols.domain.team
        self.equations = equations
        self.variable = symbols.views[equations[0].unknown].variable
        self._is_checkpointed = symbols.solving.is_checkpointed and self.variable.has_steps
        self._guess = equations[0].unknown.x.array.copy()
        self.needs = {
            symbols.views[function].variable for equation in equations for function in equation.inputs
        }
        self.random = random | {self.variable} if random & self.needs else random

    def solve(self, states: States, timeline: Timeline, with_inputs: bool = True) -> LinearisedPde:
        """Adds this PDE's state to `states`, and linearises there.

        Without `with_inputs`, the result lacks the Jacobians of its inputs.
        """
        changes = _changing(states, timeline)
        is_constant = self.variable.has_constant_mean and not any(map(changes, self.needs - {self.variable}))
        steps = self.variable.steps(timeline)
        experiments = self.variable.experiments(timeline)
        trajectory = np.zeros((1 if is_constant else steps, experiments, self.variable.size))
        states[self.variable] = trajectory.reshape(-1)
        linearised_steps = 0 if self._is_checkpointed else self._distinct_steps(states, timeline)

        solvers: list[Solver] = []
        factors: set[Solver] = set()
        couplings: list[dict[int, BlockOperator]] = []
        blocks: list[StepBlock] = []
        for moment in self._moments(timeline, max(len(trajectory), linearised_steps)):
            equation = self._loaded(moment, states)
            package = "mumps" if len(factors) < _MOST_MUMPS_FACTORS else "petsc"
            if moment.step < len(trajectory):
                solver = self._solve_slice(equation, moment, trajectory, package)
            else:
                solver = equation.solver(package)
            if moment.step < linearised_steps:
                solvers.append(solver)
                factors.add(solver)
                couplings.append(self._couplings(equation, couplings[-1] if couplings else {}))
                inputs = self._random_inputs(equation, with_own=False) if with_inputs else []
                blocks += [self._block(moment, equation, function) for function in inputs]
        if self._is_checkpointed:
            return self._checkpointed(states, timeline, with_inputs)
        solvers += solvers[-experiments:] * (steps - linearised_steps)
        couplings += couplings[-experiments:] * (steps - linearised_steps)
        jacobians = self._joined(blocks, linearised_steps, timeline)
        return LinearisedPde(self.variable, experiments, solvers, couplings, jacobians)

    def depends_on(self, name: str, derivatives: States) -> bool:
        """Whether a parameter changes it, given the derivatives of the earlier variables along that one."""
        return bool(self.needs & set(derivatives)) or any(name in own.parameters for own in self.equations)

    def add_state_derivative(
        self, linearised: LinearisedPde, states: States, derivatives: States, timeline: Timeline
    ) -> None:
        """Adds the state's derivative along the chosen parameter to `derivatives`."""
        steps = len(states[self.variable]) // self.variable.step_size(timeline)
        forcing = np.concatenate(
            [
                self._loaded(moment, states, derivatives).residual(tangent=True)
                for moment in self._moments(timeline, steps)
            ]
        )
        if self._team.any(forcing):
            derivatives[self.variable] = -linearised.solve(forcing[:, None])[:, 0]

    def jacobian_derivatives(self, states: States, derivatives: States, timeline: Timeline) -> Jacobians:
        """The derivatives of A and the B along the chosen parameter."""
        if self._is_checkpointed:
            return self._recomputed(states, derivatives, timeline)
        steps = self._distinct_steps(states, timeline)
        blocks = self._blocks(self._moments(timeline, steps), states, derivatives, with_own=True)
        return self._joined(list(blocks), steps, timeline)

    def step_blocks(
        self, step: int, states: States, derivatives: States | None, timeline: Timeline
    ) -> list[StepBlock]:
        """The blocks of A and the B in the rows of one step; or with `derivatives`, their derivatives."""
        moments = [Moment(timeline, step, number) for number in range(self.variable.experiments(timeline))]
        return list(self._blocks(moments, states, derivatives, with_own=True))

    def _solve_slice(self, equation: Equation, moment: Moment, trajectory: Array, package: str) -> Solver:
        step = moment.step
        equation.unknown.x.array[:] = trajectory[step - 1, moment.experiment] if step else self._guess
        try:
            solver = equation.solve(package)
        except NumericalError as error:
            raise NumericalError(f"{error}, at time step {step}" if step else str(error)) from None
        trajectory[step, moment.experiment] = equation.unknown.x.array
        return solver

    def _distinct_steps(self, states: States, timeline: Timeline) -> int:
        """After so many steps, the Jacobians only repeat those of the last."""
        steps = self.variable.steps(timeline)
        if self.equations[-1].has_fixed_jacobians(_changing(states, timeline)):
            return min(steps, len(self.equations))
        return steps

    def _checkpointed(self, states: States, timeline: Timeline, with_inputs: bool) -> LinearisedPde:
        snapshot = self._symbols.snapshot()
        moments = list(self._moments(timeline, self.variable.steps(timeline)))

        def solver(index: int) -> Solver:
            with self._symbols.restored(snapshot):
                return self._loaded(moments[index], states).solver()

        def couplings(index: int) -> dict[int, BlockOperator]:
            with self._symbols.restored(snapshot):
                return self._couplings(self._loaded(moments[index], states), {})

        return LinearisedPde(
            self.variable,
            self.variable.experiments(timeline),
            ByStep(len(moments), solver),
            ByStep(len(moments), couplings),
            self._recomputed(states, None, timeline) if with_inputs else {},
        )

    def _recomputed(self, states: States, derivatives: States | None, timeline: Timeline) -> Jacobians:
        """As `_joined` would give them: the B, or with `derivatives` the derivatives of A and the B."""
        snapshot = self._symbols.snapshot()
        moments = list(self._moments(timeline, self.variable.steps(timeline)))
        blocks = partial(self._blocks, moments, states, derivatives, with_own=derivatives is not None)

        def placed(variable: Variable) -> Iterator[PlacedBlock]:
            with self._symbols.restored(snapshot):
                yield from (self._placed(block, block.step, timeline) for block in blocks(only=variable))

        return {
            variable: RecomputedOperator(self._shape(variable, timeline), partial(placed, variable))
            for variable in self._with_entries(blocks())
        }

    def _blocks(
        self,
        moments: Iterable[Moment],
        states: States,
        derivatives: States | None,
        with_own: bool,
        only: Variable | None = None,
    ) -> Iterator[StepBlock]:
        """Those of the B, and `with_own` of A too. With `derivatives` they are derivatives."""
        for moment in moments:
            equation = self._loaded(moment, states, derivatives)
            for function in self._random_inputs(equation, with_own):
                if only in (None, self._symbols.views[function].variable):
                    yield self._block(moment, equation, function, tangent=derivatives is not None)

    def _block(
        self, moment: Moment, equation: Equation, function: fem.Function, tangent: bool = False
    ) -> StepBlock:
        view = self._symbols.views[function]
        matrix = equation.jacobian(function, tangent)
        return StepBlock(moment.step, moment.experiment, view.variable, view.lag, matrix)

    def _random_inputs(self, equation: Equation, with_own: bool) -> list[fem.Function]:
        """No sweep changes any other, so their Jacobians are not needed."""
        wanted = self.random if with_own else self.random - {self.variable}
        return [function for function in equation.inputs if self._symbols.views[function].variable in wanted]

    def _couplings(self, equation: Equation, last: dict[int, BlockOperator]) -> dict[int, BlockOperator]:
        """The Jacobians with respect to earlier states. Those that equal the `last` are not stored again."""
        couplings = {}
        for function in equation.inputs:
            view = self._symbols.views[function]
            if view.variable is self.variable and view.lag:
                matrix = equation.jacobian(function)
                is_same = view.lag in last and are_equal(last[view.lag].matrix, matrix)
                couplings[view.lag] = last[view.lag] if is_same else BlockOperator(matrix)
        return couplings

    def _moments(self, timeline: Timeline, steps: int) -> Iterator[Moment]:
        """The experiments of a step follow one another, and so share its factor where they can."""
        for step in range(steps):
            for experiment in range(self.variable.experiments(timeline)):
                yield Moment(timeline, step, experiment)

    def _loaded(self, moment: Moment, states: States, derivatives: States | None = None) -> Equation:
        """A slice's equation, with that slice's values in its Functions."""
        equation = self.equations[min(moment.step, len(self.equations) - 1)]
        self._symbols.move_to(moment, equation.known)
        self._symbols.load(equation.inputs, states, moment)
        if derivatives is not None:
            self._symbols.load(equation.inputs, derivatives, moment, is_derivative=True)
        return equation

    def _placed(self, block: StepBlock, step: int, timeline: Timeline) -> PlacedBlock:
        row = self.variable.offset(timeline, step, block.experiment)
        return row, block.variable.offset(timeline, step - block.lag, block.experiment), block.matrix

    def _shape(self, variable: Variable, timeline: Timeline) -> tuple[int, int]:
        return self.variable.length(timeline), variable.length(timeline)

    def _with_entries(self, blocks: Iterable[StepBlock]) -> list[Variable]:
        """The variables for which any block is not zero, on any rank."""
        has_entries: dict[Variable, bool] = {}
        for block in blocks:
            has_entries[block.variable] = has_entries.get(block.variable, False) or block.matrix.data.any()
        return [variable for variable, has in has_entries.items() if self._team.any(has)]

    def _joined(self, blocks: Sequence[StepBlock], distinct_steps: int, timeline: Timeline) -> Jacobians:
        """Places the blocks in matrices over all slices. Those of the last distinct step are repeated."""
        later_steps = range(distinct_steps, self.variable.steps(timeline))
        joined: Jacobians = {}
        for variable in self._with_entries(blocks):
            placed = []
            for block in (block for block in blocks if block.variable is variable):
                steps = [block.step, *(later_steps if block.step == distinct_steps - 1 else [])]
                placed += [self._placed(block, step, timeline) for step in steps]
            joined[variable] = BlockOperator(joined_blocks(placed, self._shape(variable, timeline)))
        return joined


def _changing(states: States, timeline: Timeline) -> Callable[[Variable], bool]:
    """Tells whether a variable has values of its own at each step."""
    return lambda variable: len(states[variable]) > variable.step_size(timeline)
