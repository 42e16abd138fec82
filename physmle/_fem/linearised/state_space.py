"""Writes a linearised model in time as a state-space model.

    E_k x_k = F_k x_(k-1) + G_k w_k,    outputs = H x at each site's time step

The noise vectors w_k are independent, and share one dense covariance C. For a model without `evolve`, the
state x can be the outputs at the sites' distinct places, since those change in time as the fields do.
Otherwise x has the degrees of freedom of the PDEs, and the nodes of the fields that a PDE or an output reads.
A field that is white in time and only drives a PDE belongs to w alone.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy.linalg
from scipy import sparse

from physmle._covariance.observed import tabulate
from physmle._covariance.operator import Values
from physmle._covariance.state_space import StateMatrices, StateSpaceSignal, StepEquation, Stepper
from physmle._fem.fields.covariance import FieldCovariance
from physmle._fem.fields.in_time import Chain, chain_derivative, chain_of
from physmle._fem.fields.matern import MaternField
from physmle._fem.linearised.forward_model import ForwardModel
from physmle._fem.linearised.linearisation import Linearisation
from physmle._fem.linearised.mean_state import MeanState
from physmle._fem.linearised.state_forms import fields_by_chain
from physmle._fem.pde.recomputed import PlacedBlock, joined_blocks
from physmle._fem.pde.sweeps import summed
from physmle._fem.pde.time_stepping import StepBlock
from physmle._fem.symbolic.symbols import States, Variable
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.sites import selection
from physmle._runtime.team import current_team
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.multifrontal.factor import Analysis
from physmle._solvers.multifrontal.nested_dissection import FOR_SOLVES, pivot_groups
from physmle._solvers.petsc.solver import SolverOptions

# The name of the parameter along which a derivative is taken, or None for the model itself.
Along = str | None


class _Steps:
    """The time steps of a model, grouped into kinds that share their state-space matrices.

    Steps of one kind have the same PDE equations, the same length and the same gap from the step before.
    `spin_up` further steps come before the model's first.

    Attributes:
        equation_steps: For each step, the index of the model's step whose PDE equations it repeats.
        kinds: The kind of each step.
        first_steps: For each kind, the first step that has it.
        site_steps: The step of each site.
    """

    def __init__(self, mean_state: MeanState, spin_up: int) -> None:
        self._mean_state = mean_state
        timeline = mean_state.forward.timeline
        lengths = np.append(np.full(spin_up, timeline.lengths[0]), timeline.lengths)
        gaps = np.append(lengths[:spin_up], timeline.gaps)
        self._timeline = replace(timeline, times=np.zeros(len(lengths)), gaps=gaps, lengths=lengths)
        equations = max((len(pde.equations) for pde in mean_state.forward.graph.pdes), default=1)
        self.equation_steps = np.minimum(np.arange(len(lengths)), max(equations - 1, 1))
        rounded_gaps = np.round(np.log(np.append(1, gaps)), 11)  # dates give even gaps only to rounding
        keys = np.column_stack([self.equation_steps, rounded_gaps, lengths])
        _, self.first_steps, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.kinds = kinds.ravel()
        self.site_steps = mean_state.forward.occasions.positions.astype(int) + spin_up

    def chain(self, field: MaternField, along: Along) -> Chain:
        """Returns a field's Markov chain in time, or its derivative, with one entry for each kind of step."""
        self._mean_state.restore(along)
        in_time = field.declared.in_time
        timescale = field.parameters().timescale
        if along is None:
            chain = chain_of(in_time, timescale, self._timeline)
        else:
            d_timescale = field.parameters(tangent=True).timescale
            chain = chain_derivative(in_time, timescale, d_timescale, self._timeline)
        return Chain(chain.correlations[self.first_steps], chain.scales[self.first_steps])

    def signal(self, matrices: dict[Along, StateMatrices], steppers: Sequence[Stepper]) -> StateSpaceSignal:
        """Combines the matrices of the model (key None) and their derivatives into a `StateSpaceSignal`."""

        @cache
        def mean_derivative(name: str) -> Array:
            return self._mean_state.derivative(name)[1]

        derivatives = {name: derivative for name, derivative in matrices.items() if name is not None}
        return StateSpaceSignal(
            self._mean_state.outputs,
            mean_derivative,
            matrices[None],
            derivatives,
            steppers,
            self.kinds,
            self.site_steps,
        )


def at_places(
    mean_state: MeanState,
    model_at_places: ForwardModel,
    place_of_site: Array,
    values: Values,
    names: Sequence[str],
) -> StateSpaceSignal:
    """Builds the state-space model whose state is the outputs at the sites' distinct places. Collective.

    The state holds those outputs once for each group of fields that follow the same Markov chain in time.

    Args:
        mean_state: The model's mean state, with the outputs at all sites.
        model_at_places: The model at the distinct places, at one time.
        place_of_site: The index of each site's place.
        values: The values of the parameters.
        names: The parameters whose derivatives are wanted.
    """
    steps = _Steps(mean_state, spin_up=0)
    groups = fields_by_chain(mean_state.forward.graph)
    with current_team().together():
        linearisation = Linearisation(model_at_places, values)
    place_count = len(linearisation.mean)
    tables = [
        _dense_matrices(partial(restricted.with_derivatives, names=names), place_count, 1 + len(names))
        for restricted in map(linearisation.restricted_to, groups)
    ]
    size = place_count * len(groups)
    outputs = sparse.hstack([selection(place_of_site, place_count)] * len(groups), "csr")
    identity = sparse.eye_array(size, format="csr")
    matrices = {}
    for position, along in enumerate([None, *names]):
        chains = [steps.chain(group[0], along) for group in groups]
        correlations = np.repeat([chain.correlations for chain in chains], place_count, axis=0)
        scales = np.repeat([chain.scales for chain in chains], place_count, axis=0)
        left = identity if along is None else sparse.csr_array((size, size))
        if along is None or scales.any():
            pairs = zip(correlations.T, scales.T, strict=True)
            equations = [
                StepEquation(left, _diagonal(right), _diagonal(loadings)) for right, loadings in pairs
            ]
        else:
            equations = [StepEquation(left, left, left)] * len(steps.first_steps)
        covariance = scipy.linalg.block_diag(*(table[position] for table in tables))
        matrices[along] = StateMatrices(
            equations, covariance, outputs if along is None else sparse.csr_array(outputs.shape)
        )
    # E is the identity, so a solve returns its argument.
    steppers = [Stepper(equation, lambda block, _: block) for equation in matrices[None].equations]
    return steps.signal(matrices, steppers)


def on_mesh(mean_state: MeanState, spin_up: int, names: Sequence[str]) -> StateSpaceSignal:
    """Builds the state-space model whose state is degrees of freedom on the mesh. Collective.

    Args:
        mean_state: The state about which the model is linearised.
        spin_up: How many steps early a stationary model begins.
        names: The parameters whose derivatives are wanted.
    """
    steps = _Steps(mean_state, spin_up)
    with current_team().together():
        jacobians = {along: _step_jacobians(mean_state, steps, along) for along in [None, *names]}
        layout = _Layout(mean_state, list(jacobians.values()))
    tables = [_field_covariance_matrices(mean_state, field, layout, names) for field in layout.fields]
    matrices = {}
    with current_team().together():
        chains = {field: steps.chain(field, None) for field in layout.fields}
        for position, along in enumerate([None, *names]):
            chains_along = chains if along is None else {field: steps.chain(field, along) for field in chains}
            equations = []
            for kind, step in enumerate(steps.equation_steps[steps.first_steps].tolist()):
                blocks = jacobians[along].blocks[step]
                left, right = layout.dynamics(
                    blocks, chains_along, kind, step, is_derivative=along is not None
                )
                loadings = layout.loadings(
                    jacobians[None].blocks[step], chains_along, kind, is_derivative=False
                )
                if along is not None:
                    loadings = loadings + layout.loadings(blocks, chains, kind, is_derivative=True)
                equations.append(StepEquation(left, right, loadings))
            covariance = scipy.linalg.block_diag(*(table[position] for table in tables))
            matrices[along] = StateMatrices(equations, covariance, layout.outputs(jacobians[along].outputs))
        solvers: dict[int, Callable[[Array, bool], Array]] = {}
        steppers = []
        for equation, step in zip(
            matrices[None].equations, steps.equation_steps[steps.first_steps], strict=True
        ):
            if step not in solvers:
                solvers[step] = layout.solver(equation.left).solve
            steppers.append(Stepper(equation, solvers[step]))
    return steps.signal(matrices, steppers)


@dataclass(frozen=True)
class _StepJacobians:
    """The Jacobians of a model within one time step, or their derivatives along one parameter.

    Attributes:
        blocks: The Jacobian blocks of the PDEs, by step and then by the PDE's state. Only the first steps are
            listed, since the later ones repeat the last of them.
        outputs: The outputs' Jacobian with respect to each variable, with the columns of a single step.
    """

    blocks: dict[int, dict[Variable, list[StepBlock]]]
    outputs: dict[Variable, SparseMatrix]


def _step_jacobians(mean_state: MeanState, steps: _Steps, along: Along) -> _StepJacobians:
    """Assembles the Jacobians of the outputs and of the PDEs that depend on a field, or their derivatives."""
    forward = mean_state.forward
    mean_state.restore()
    derivatives = None if along is None else mean_state.derivative(along)[0]
    pdes = [
        pde
        for pde in forward.graph.pdes
        if pde.variable in pde.random and (derivatives is None or pde.depends_on(str(along), derivatives))
    ]
    blocks = {
        step: {
            pde.variable: pde.step_blocks(
                step * pde.variable.has_steps, mean_state.states, derivatives, forward.timeline
            )
            for pde in pdes
        }
        for step in np.unique(steps.equation_steps).tolist()
    }
    outputs = {}
    for variable, jacobian in forward.output_jacobians(mean_state.states, derivatives).items():
        matrix = jacobian.matrix
        width = variable.step_size(forward.timeline)
        outputs[variable] = sparse.csr_array(
            (matrix.data, matrix.indices % width, matrix.indptr), (matrix.shape[0], width)
        )
    return _StepJacobians(blocks, outputs)


class _Layout:
    """The positions of the variables in the state x and of the fields in the noise w.

    Its methods place a model's Jacobians into the matrices E, F, G and H.

    Attributes:
        fields: The fields that a PDE or an output reads.
        nodes: For each component of each field, the indices of the nodes that are read.
    """

    def __init__(self, mean_state: MeanState, jacobians: Sequence[_StepJacobians]) -> None:
        graph = mean_state.forward.graph
        self._timeline = mean_state.forward.timeline
        self._site_count = len(mean_state.outputs)
        blocks = [
            block
            for step_jacobians in jacobians
            for blocks_by_state in step_jacobians.blocks.values()
            for pde_blocks in blocks_by_state.values()
            for block in pde_blocks
        ]
        outputs = [pair for step_jacobians in jacobians for pair in step_jacobians.outputs.items()]
        matrices = [*outputs, *((block.variable, block.matrix) for block in blocks)]
        self.nodes = {
            variable: _columns_read(
                matrix for with_respect_to, matrix in matrices if with_respect_to is variable
            )
            for variable in mean_state.fields
        }
        self.fields = [
            field for field in graph.fields if any(len(self.nodes[variable]) for variable in field.variables)
        ]
        self._states = [pde.variable for pde in graph.pdes if pde.variable in pde.random]
        observed_variables = {variable for variable, _ in outputs}
        self._fields_in_state = {
            variable: field
            for field in self.fields
            for variable in field.variables
            if field.declared.in_time != "white" or variable in observed_variables
        }

        # A variable has a level for its present step, and one for each further step that a later one reads.
        self._starts: dict[tuple[Variable, int], int] = {}
        points: list[Array] = []
        for variable in [*self._states, *self._fields_in_state]:
            slice_points = (
                variable.points[self.nodes[variable]]
                if variable in self._fields_in_state
                else variable.points
            )
            for level in range(max([1, *(block.lag for block in blocks if block.variable is variable)])):
                self._starts[variable, level] = sum(map(len, points))
                points += [slice_points] * variable.experiments(self._timeline)
        self._points = np.vstack(points)
        self._size = len(self._points)

    def dynamics(
        self,
        blocks: dict[Variable, list[StepBlock]],
        chains: dict[MaternField, Chain],
        kind: int,
        step: int,
        is_derivative: bool,
    ) -> tuple[SparseMatrix, SparseMatrix]:
        """Returns the matrices E and F of one kind of step, or with `is_derivative` their derivatives.

        The state of a steady PDE is solved for at every step, like that of a time-dependent one.

        Args:
            blocks: The Jacobian blocks of each PDE in this step, or their derivatives.
            chains: Each field's Markov chain in time, or its derivative.
            kind: The kind of step, which indexes the chains.
            step: The step whose equations these are. Step 0 has no earlier state, so its F is zero.
            is_derivative: Leave out the identity blocks, whose derivatives are zero.
        """
        left: list[PlacedBlock] = []
        right: list[PlacedBlock] = []
        for state, pde_blocks in blocks.items():
            for block in pde_blocks:
                if (block.variable, 0) not in self._starts:
                    continue
                lag = block.lag if step else 0
                row = self._start(state, 0, block.experiment)
                column = self._start(block.variable, max(lag - 1, 0), block.experiment)
                matrix = self._on_nodes(block.variable, block.matrix)
                if lag:
                    right.append((row, column, -matrix))
                else:
                    left.append((row, column, matrix))
        for variable, field in self._fields_in_state.items():
            start = self._starts[variable, 0]
            identity = sparse.eye_array(len(self.nodes[variable]), format="csr")
            right.append((start, start, chains[field].correlations[kind] * identity))
            if not is_derivative:
                left.append((start, start, identity))
        for (variable, level), start in self._starts.items():
            if level and not is_derivative:
                # A further level copies the level before it from the previous step, or within step 0.
                identity = sparse.eye_array(variable.step_size(self._timeline), format="csr")
                source = self._starts[variable, level - 1]
                left.append((start, start, identity))
                if step:
                    right.append((start, source, identity))
                else:
                    left.append((start, source, -identity))
        return _join_blocks(left, (self._size, self._size)), _join_blocks(right, (self._size, self._size))

    def loadings(
        self,
        blocks: dict[Variable, list[StepBlock]],
        chains: dict[MaternField, Chain],
        kind: int,
        is_derivative: bool,
    ) -> SparseMatrix:
        """Returns the matrix G, which carries the noise into the state, for one kind of step.

        With `is_derivative`, `blocks` are derivatives of the Jacobians, and the result is the part of G's
        derivative that comes from them, with the chains held fixed.
        """
        placed: list[PlacedBlock] = []
        column = 0
        for field in self.fields:
            scale = chains[field].scales[kind]
            for variable in field.variables:
                count = len(self.nodes[variable])
                if variable not in self._fields_in_state:
                    for state, pde_blocks in blocks.items():
                        for block in (block for block in pde_blocks if block.variable is variable):
                            row = self._start(state, 0, block.experiment)
                            placed.append((row, column, -scale * self._on_nodes(variable, block.matrix)))
                elif not is_derivative:
                    placed.append(
                        (self._starts[variable, 0], column, scale * sparse.eye_array(count, format="csr"))
                    )
                column += count
        return _join_blocks(placed, (self._size, column))

    def outputs(self, jacobians: dict[Variable, SparseMatrix]) -> SparseMatrix:
        """Returns the matrix H from the outputs' Jacobians, or its derivative from theirs."""
        placed = [
            (0, self._starts[variable, 0], self._on_nodes(variable, matrix))
            for variable, matrix in jacobians.items()
            if (variable, 0) in self._starts
        ]
        return _join_blocks(placed, (self._site_count, self._size))

    def solver(self, matrix: SparseMatrix) -> BlockSolver:
        """Returns a solver for a matrix E."""
        return BlockSolver(
            matrix, SolverOptions("state_"), lambda: Analysis(self._points, FOR_SOLVES, pivot_groups(matrix))
        )

    def _start(self, variable: Variable, level: int, experiment: int) -> int:
        """Returns the index in x at which one level of one experiment of a variable begins."""
        return self._starts[variable, level] + variable.offset(self._timeline, 0, experiment)

    def _on_nodes(self, variable: Variable, matrix: SparseMatrix) -> SparseMatrix:
        """Keeps a field's columns of a Jacobian for the nodes that are read. A PDE's state keeps all."""
        return matrix[:, self.nodes[variable]] if variable in self.nodes else matrix


def _field_covariance_matrices(
    mean_state: MeanState, field: MaternField, layout: _Layout, names: Sequence[str]
) -> Array:
    """Returns a field's dense spatial covariance at the nodes that are read, and its derivatives.

    The result has shape (1 + len(names), nodes, nodes), with the covariance first. Collective.
    """
    with current_team().together():
        mean_state.restore()
        covariance = FieldCovariance(field)
        directions = []
        for name in names:
            mean_state.restore(name)
            directions.append(field.parameters(tangent=True))
    selections = {variable: selection(layout.nodes[variable], variable.size) for variable in field.variables}
    bounds = np.cumsum([node_selection.shape[0] for node_selection in selections.values()])

    def at_nodes(states: States) -> Array | None:
        return (
            np.vstack([selections[variable] @ states[variable] for variable in selections])
            if states
            else None
        )

    def products(block: Array) -> list[Array | None]:
        parts = zip(selections.items(), np.split(block, bounds[:-1]), strict=True)
        solves = covariance.solves(
            {variable: node_selection.T @ part for (variable, node_selection), part in parts}
        )
        derivatives = [summed(covariance.product_derivatives(solves, direction)) for direction in directions]
        return list(map(at_nodes, [covariance.product(solves), *derivatives]))

    return _dense_matrices(products, bounds[-1], 1 + len(names))


def _dense_matrices(products: Callable[[Array], list[Array | None]], size: int, count: int) -> Array:
    """Returns the matrices that `tabulate` forms from `products`, made exactly symmetric. Collective."""
    tables = tabulate(products, size, count, current_team())
    return (tables + tables.transpose(0, 2, 1)) / 2


def _columns_read(matrices: Iterable[SparseMatrix]) -> Array:
    """Returns the sorted indices of the columns in which any of the matrices has a nonzero entry."""
    return np.unique(
        np.concatenate([np.zeros(0, int), *(matrix.indices[matrix.data != 0] for matrix in matrices)])
    )


def _join_blocks(placed: Sequence[PlacedBlock], shape: tuple[int, int]) -> SparseMatrix:
    """Assembles (row, column, matrix) blocks into one sparse matrix that stores no zeros."""
    matrix = joined_blocks(placed, shape).tocsr(copy=True)
    matrix.eliminate_zeros()
    return matrix


def _diagonal(entries: Array) -> SparseMatrix:
    """Returns the sparse diagonal matrix with these entries, and stores none of its zeros."""
    stored = np.flatnonzero(entries)
    return sparse.csr_array(
        (entries[stored], stored, np.append(0, np.cumsum(entries != 0))), (len(entries),) * 2
    )
