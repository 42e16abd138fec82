"""Solves and linearises a PDE over all time steps and experiments, as one block lower-triangular system.

The linearised PDE is A u + Σ B x = 0. A is the Jacobian of the residual with respect to the PDE's state u,
and each B is the Jacobian with respect to an input x: a field, or the state of an earlier PDE. A slice is one
time step of one experiment (one set of values of the model's `Column`s), and a `Moment` names one.

`states` holds a vector for each variable. `derivatives` holds the derivatives of those vectors with respect
to the parameter that was chosen with `Symbols.set`; a missing variable's derivative is zero.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dolfinx import fem

from physmle._fem.pde.equation import Equation
from physmle._fem.pde.recomputed import ByStep, PlacedBlock, RecomputedOperator, joined_blocks
from physmle._fem.pde.sweeps import Jacobians, LinearisedPde
from physmle._fem.symbolic.symbols import States, Symbols, Variable
from physmle._fem.symbolic.timeline import Moment, Timeline
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.block_solver import Solver
from physmle._solvers.products import BlockOperator, are_equal

# Each MUMPS factor takes MPI communicators, of which there are 2,048. After this many different
# factors in one trajectory, PETSc's own LU stands in for it.
_MOST_MUMPS_FACTORS = 100


@dataclass(frozen=True)
class StepBlock:
    """The Jacobian of one slice's residual with respect to one slice of a variable, or its derivative.

    `step` and `experiment` name the slice of the residual. The variable is read `lag` steps earlier.
    """

    step: int
    experiment: int
    variable: Variable
    lag: int
    matrix: SparseMatrix


class Pde:
    """A steady or time-dependent PDE, given by the equations of its steps.

    Step k solves equation k, and the last equation serves for all further steps. Equation 0 of a
    time-dependent PDE gives its initial state. A steady PDE has one equation, which is solved at every step
    if its inputs change in time.

    A *checkpointed* PDE stores only its states, and assembles its Jacobians again whenever they are used.

    Args:
        symbols: The model's UFL symbols. Their `views` give the variable and lag for which a Function stands.
        equations: The equations of the first steps.
        random: The fields, and the states of earlier PDEs that depend on one.

    Attributes:
        variable: The PDE's state.
        needs: The variables that its equations read, which include its own state.
        random: The variables that depend on a random field, among the fields and the PDEs up to this one.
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
        """Solves the PDE, stores its state in `states`, and returns its linearisation about that state.

        A state that is constant in time is stored for one step only. If `with_inputs` is false, the result
        lacks the Jacobians B.
        """
        changes_in_time = _changes_in_time(states, timeline)
        input_variables = self.needs - {self.variable}
        is_constant = self.variable.has_constant_mean and not any(map(changes_in_time, input_variables))
        steps = self.variable.steps(timeline)
        experiments = self.variable.experiments(timeline)
        trajectory = np.zeros((1 if is_constant else steps, experiments, self.variable.size))
        states[self.variable] = trajectory.reshape(-1)
        # The steps whose Jacobians are stored. They may outnumber the steps that are solved, or be fewer.
        linearised_steps = 0 if self._is_checkpointed else self._distinct_steps(states, timeline)

        solvers: list[Solver] = []
        distinct_solvers: set[Solver] = set()
        couplings: list[dict[int, BlockOperator]] = []
        blocks: list[StepBlock] = []
        for moment in self._moments(timeline, max(len(trajectory), linearised_steps)):
            equation = self._loaded_equation(moment, states)
            package = "mumps" if len(distinct_solvers) < _MOST_MUMPS_FACTORS else "petsc"
            if moment.step < len(trajectory):
                solver = self._solve_slice(equation, moment, trajectory, package)
            else:
                solver = equation.solver(package)
            if moment.step < linearised_steps:
                solvers.append(solver)
                distinct_solvers.add(solver)
                couplings.append(self._couplings(equation, couplings[-1] if couplings else {}))
                inputs = self._random_inputs(equation, with_state=False) if with_inputs else []
                blocks += [self._block(moment, equation, function) for function in inputs]
        if self._is_checkpointed:
            return self._checkpointed_linearisation(states, timeline, with_inputs)
        solvers += solvers[-experiments:] * (steps - linearised_steps)
        couplings += couplings[-experiments:] * (steps - linearised_steps)
        jacobians = self._joined_jacobians(blocks, linearised_steps, timeline)
        return LinearisedPde(self.variable, experiments, solvers, couplings, jacobians)

    def depends_on(self, name: str, derivatives: States) -> bool:
        """Returns whether the parameter `name` changes the state, directly or through an input.

        `derivatives` holds the earlier variables that the parameter changes.
        """
        if self.needs & set(derivatives):
            return True
        return any(name in equation.parameters for equation in self.equations)

    def add_state_derivative(
        self, linearised: LinearisedPde, states: States, derivatives: States, timeline: Timeline
    ) -> None:
        """Solves the tangent-linear equation for the state's derivative, and stores it in `derivatives`.

        Nothing is stored if the derivative is zero.
        """
        steps = len(states[self.variable]) // self.variable.step_size(timeline)
        forcing = np.concatenate(
            [
                self._loaded_equation(moment, states, derivatives).residual(tangent=True)
                for moment in self._moments(timeline, steps)
            ]
        )
        if self._team.any(forcing):
            derivatives[self.variable] = -linearised.solve(forcing[:, None])[:, 0]

    def jacobian_derivatives(self, states: States, derivatives: States, timeline: Timeline) -> Jacobians:
        """Returns the derivatives of A and of each B along the chosen parameter, keyed by variable.

        Those that are zero are left out.
        """
        if self._is_checkpointed:
            return self._recomputed_jacobians(states, derivatives, timeline)
        steps = self._distinct_steps(states, timeline)
        blocks = self._blocks(self._moments(timeline, steps), states, derivatives, with_state=True)
        return self._joined_jacobians(list(blocks), steps, timeline)

    def step_blocks(
        self, step: int, states: States, derivatives: States | None, timeline: Timeline
    ) -> list[StepBlock]:
        """Returns the blocks of A and of each B in the rows of one step, for all experiments.

        If `derivatives` is not None, it returns the derivatives of those blocks instead.
        """
        moments = [
            Moment(timeline, step, experiment) for experiment in range(self.variable.experiments(timeline))
        ]
        return list(self._blocks(moments, states, derivatives, with_state=True))

    def _solve_slice(self, equation: Equation, moment: Moment, trajectory: Array, package: str) -> Solver:
        """Solves one slice, stores it in `trajectory`, and returns a solver for the Jacobian there.

        `trajectory` has shape (steps, experiments, degrees of freedom). The solve starts from the step
        before. `package` names PETSc's factorisation package.
        """
        step = moment.step
        equation.unknown.x.array[:] = trajectory[step - 1, moment.experiment] if step else self._guess
        try:
            solver = equation.solve(package)
        except NumericalError as error:
            raise NumericalError(f"{error}, at time step {step}" if step else str(error)) from None
        trajectory[step, moment.experiment] = equation.unknown.x.array
        return solver

    def _distinct_steps(self, states: States, timeline: Timeline) -> int:
        """Returns how many of the first steps need Jacobians of their own. Later steps repeat the last's."""
        steps = self.variable.steps(timeline)
        if steps > 1 and self.equations[-1].has_fixed_jacobians(_changes_in_time(states, timeline)):
            return min(steps, len(self.equations))
        return steps

    def _checkpointed_linearisation(
        self, states: States, timeline: Timeline, with_inputs: bool
    ) -> LinearisedPde:
        """Returns a linearisation that stores no matrices, but assembles them from `states` on each use."""
        snapshot = self._symbols.snapshot()
        moments = list(self._moments(timeline, self.variable.steps(timeline)))

        def solver(index: int) -> Solver:
            with self._symbols.restored(snapshot):
                return self._loaded_equation(moments[index], states).solver()

        def couplings(index: int) -> dict[int, BlockOperator]:
            with self._symbols.restored(snapshot):
                return self._couplings(self._loaded_equation(moments[index], states), {})

        return LinearisedPde(
            self.variable,
            self.variable.experiments(timeline),
            ByStep(len(moments), solver),
            ByStep(len(moments), couplings),
            self._recomputed_jacobians(states, None, timeline) if with_inputs else {},
        )

    def _recomputed_jacobians(
        self, states: States, derivatives: States | None, timeline: Timeline
    ) -> Jacobians:
        """Returns each B as an operator that assembles its blocks again for every product.

        If `derivatives` is not None, the operators are the derivatives of A and of each B instead.
        """
        snapshot = self._symbols.snapshot()
        moments = list(self._moments(timeline, self.variable.steps(timeline)))
        blocks = partial(self._blocks, moments, states, derivatives, with_state=derivatives is not None)

        def placed(variable: Variable) -> Iterator[PlacedBlock]:
            with self._symbols.restored(snapshot):
                yield from (
                    self._placed_block(block, block.step, timeline) for block in blocks(only=variable)
                )

        return {
            variable: RecomputedOperator(self._jacobian_shape(variable, timeline), partial(placed, variable))
            for variable in self._variables_with_entries(blocks())
        }

    def _blocks(
        self,
        moments: Iterable[Moment],
        states: States,
        derivatives: States | None,
        with_state: bool,
        only: Variable | None = None,
    ) -> Iterator[StepBlock]:
        """Assembles and yields the blocks of each B in the rows of some slices.

        Args:
            moments: The slices.
            states: The vectors about which the PDE is linearised.
            derivatives: If not None, the blocks' derivatives are yielded instead.
            with_state: The blocks of A are included.
            only: If given, the blocks of all other variables are skipped.
        """
        for moment in moments:
            equation = self._loaded_equation(moment, states, derivatives)
            for function in self._random_inputs(equation, with_state):
                if only in (None, self._symbols.views[function].variable):
                    yield self._block(moment, equation, function, tangent=derivatives is not None)

    def _block(
        self, moment: Moment, equation: Equation, function: fem.Function, tangent: bool = False
    ) -> StepBlock:
        """Assembles the Jacobian with respect to one Function, or with `tangent` its derivative.

        The equation must already hold the values of the slice.
        """
        view = self._symbols.views[function]
        matrix = equation.jacobian(function, tangent)
        return StepBlock(moment.step, moment.experiment, view.variable, view.lag, matrix)

    def _random_inputs(self, equation: Equation, with_state: bool) -> list[fem.Function]:
        """Returns the equation's Functions that depend on a random field, as only their Jacobians are used.

        Those that hold the PDE's state are included only if `with_state` is true.
        """
        wanted = self.random if with_state else self.random - {self.variable}
        return [function for function in equation.inputs if self._symbols.views[function].variable in wanted]

    def _couplings(
        self, equation: Equation, previous_couplings: dict[int, BlockOperator]
    ) -> dict[int, BlockOperator]:
        """Returns the Jacobians with respect to the PDE's state at earlier steps, keyed by lag.

        One that equals its counterpart in `previous_couplings` shares that object, to save memory.
        """
        couplings = {}
        for function in equation.inputs:
            view = self._symbols.views[function]
            if view.variable is self.variable and view.lag:
                matrix = equation.jacobian(function)
                is_same = view.lag in previous_couplings and are_equal(
                    previous_couplings[view.lag].matrix, matrix
                )
                couplings[view.lag] = previous_couplings[view.lag] if is_same else BlockOperator(matrix)
        return couplings

    def _moments(self, timeline: Timeline, steps: int) -> Iterator[Moment]:
        """Yields the slices of the first `steps` steps.

        The experiments of a step follow one another, so that they can share a factorisation.
        """
        for step in range(steps):
            for experiment in range(self.variable.experiments(timeline)):
                yield Moment(timeline, step, experiment)

    def _loaded_equation(self, moment: Moment, states: States, derivatives: States | None = None) -> Equation:
        """Loads one slice's time, states and any derivatives into its equation, and returns the equation."""
        equation = self.equations[min(moment.step, len(self.equations) - 1)]
        self._symbols.move_to(moment, equation.known)
        self._symbols.load(equation.inputs, states, moment)
        if derivatives is not None:
            self._symbols.load(equation.inputs, derivatives, moment, is_derivative=True)
        return equation

    def _placed_block(self, block: StepBlock, step: int, timeline: Timeline) -> PlacedBlock:
        """Returns a block's first row, first column and matrix, when it is placed in the rows of `step`."""
        row = self.variable.offset(timeline, step, block.experiment)
        return row, block.variable.offset(timeline, step - block.lag, block.experiment), block.matrix

    def _jacobian_shape(self, variable: Variable, timeline: Timeline) -> tuple[int, int]:
        """Returns the shape of the Jacobian with respect to a variable, over all slices."""
        return self.variable.length(timeline), variable.length(timeline)

    def _variables_with_entries(self, blocks: Iterable[StepBlock]) -> list[Variable]:
        """Returns the variables for which some block is not zero on some rank. Collective."""
        has_entries: dict[Variable, bool] = {}
        for block in blocks:
            has_entries[block.variable] = has_entries.get(block.variable, False) or block.matrix.data.any()
        return [variable for variable, is_nonzero in has_entries.items() if self._team.any(is_nonzero)]

    def _joined_jacobians(
        self, blocks: Sequence[StepBlock], distinct_steps: int, timeline: Timeline
    ) -> Jacobians:
        """Joins the blocks into one sparse matrix over all slices for each variable that has nonzero blocks.

        The blocks cover the first `distinct_steps` steps. Those of the last are repeated at all later steps.
        """
        later_steps = range(distinct_steps, self.variable.steps(timeline))
        joined: Jacobians = {}
        for variable in self._variables_with_entries(blocks):
            placed = []
            for block in (block for block in blocks if block.variable is variable):
                steps = [block.step, *(later_steps if block.step == distinct_steps - 1 else [])]
                placed += [self._placed_block(block, step, timeline) for step in steps]
            joined[variable] = BlockOperator(joined_blocks(placed, self._jacobian_shape(variable, timeline)))
        return joined


def _changes_in_time(states: States, timeline: Timeline) -> Callable[[Variable], bool]:
    """Returns a function that tells whether `states` holds more than one time step of a variable."""
    return lambda variable: len(states[variable]) > variable.step_size(timeline)
