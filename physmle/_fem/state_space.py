"""Writes a linearised model in time as a state-space model.

Without `evolve`, the outputs at the distinct places can be the state, since they change as the fields do.
Otherwise the state has the unknowns of the PDEs, and the nodes of the fields that anything reads. A white
field that only drives a PDE is noise, and no part of the state.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy.linalg
from scipy import sparse

from physmle._arrays import Array, SparseMatrix
from physmle._covariance.observed import column_blocks
from physmle._covariance.operator import Values
from physmle._covariance.state_space import StateMatrices, StateSpaceSignal, StepEquation, Stepper
from physmle._fem.fields.covariance import FieldCovariance
from physmle._fem.fields.in_time import Chain, chain_derivative, chain_of
from physmle._fem.fields.matern import MaternField
from physmle._fem.forward_model import ForwardModel
from physmle._fem.linearisation import Linearisation
from physmle._fem.mean_state import MeanState
from physmle._fem.pde.recomputed import PlacedBlock, joined_blocks
from physmle._fem.pde.sweeps import summed
from physmle._fem.pde.time_stepping import StepBlock
from physmle._fem.state_forms import fields_by_chain
from physmle._fem.symbols import States, Variable
from physmle._observations.sites import selection
from physmle._parallel import current_team
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.multifrontal import Analysis
from physmle._solvers.nested_dissection import FOR_SOLVES, pivot_groups
from physmle._solvers.petsc import SolverOptions

# The model itself is under the name None, and its derivatives under those of the parameters.
Along = str | None


class _Steps:
    """The steps of a model, sorted into kinds that have the same equation and the same chains of the fields.

    Attributes:
        kinds: Of each step, after `spin_up` further ones at the start.
        first_steps: For each kind, the first step that has it.
    """

    def __init__(self, at: MeanState, spin_up: int) -> None:
        self._at = at
        timeline = at.forward.timeline
        lengths = np.append(np.full(spin_up, timeline.lengths[0]), timeline.lengths)
        gaps = np.append(lengths[:spin_up], timeline.gaps)
        self._timeline = replace(timeline, times=np.zeros(len(lengths)), gaps=gaps, lengths=lengths)
        equations = max((len(pde.equations) for pde in at.forward.graph.pdes), default=1)
        self.equation_steps = np.minimum(np.arange(len(lengths)), max(equations - 1, 1))
        rounded_gaps = np.round(np.log(np.append(1, gaps)), 11)  # dates give even gaps only to rounding
        keys = np.column_stack([self.equation_steps, rounded_gaps, lengths])
        _, self.first_steps, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.kinds = kinds.ravel()
        self.site_steps = at.forward.occasions.positions.astype(int) + spin_up

    def chain(self, field: MaternField, along: Along) -> Chain:
        """With one entry for each kind."""
        self._at.restore(along)
        in_time = field.declared.in_time
        timescale = field.parameters().timescale
        if along is None:
            chain = chain_of(in_time, timescale, self._timeline)
        else:
            d_timescale = field.parameters(tangent=True).timescale
            chain = chain_derivative(in_time, timescale, d_timescale, self._timeline)
        return Chain(chain.correlations[self.first_steps], chain.scales[self.first_steps])

    def signal(self, matrices: dict[Along, StateMatrices], steppers: Sequence[Stepper]) -> StateSpaceSignal:
        @cache
        def mean_derivative(name: str) -> Array:
            return self._at.derivative(name)[1]

        derivatives = {name: own for name, own in matrices.items() if name is not None}
        return StateSpaceSignal(
            self._at.outputs,
            mean_derivative,
            matrices[None],
            derivatives,
            steppers,
            self.kinds,
            self.site_steps,
        )


def at_places(
    at: MeanState, of_places: ForwardModel, index: Array, values: Values, names: Sequence[str]
) -> StateSpaceSignal:
    """The state has the outputs at the places, once for each group of fields that change alike. Collective.

    Args:
        at: The mean at all sites.
        of_places: The model at the distinct places, at one time.
        index: Each site's place.
        values: Of the parameters.
        names: Those whose derivatives are wanted.
    """
    steps = _Steps(at, spin_up=0)
    groups = fields_by_chain(at.forward.graph)
    with current_team().together():
        whole = Linearisation(of_places, values)
    count = len(whole.mean)
    tables = [
        _tabulated(partial(part.with_derivatives, names=names), count, 1 + len(names))
        for part in map(whole.of_fields, groups)
    ]
    size = count * len(groups)
    outputs = sparse.hstack([selection(index, count)] * len(groups), "csr")
    identity = sparse.eye_array(size, format="csr")
    matrices = {}
    for position, along in enumerate([None, *names]):
        chains = [steps.chain(group[0], along) for group in groups]
        correlations = np.repeat([chain.correlations for chain in chains], count, axis=0)
        scales = np.repeat([chain.scales for chain in chains], count, axis=0)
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
    return steps.signal(matrices, [Stepper(own, lambda block, _: block) for own in matrices[None].equations])


def on_mesh(at: MeanState, spin_up: int, names: Sequence[str]) -> StateSpaceSignal:
    """The state has unknowns of the mesh. Collective."""
    steps = _Steps(at, spin_up)
    with current_team().together():
        pieces = {along: _pieces(at, steps, along) for along in [None, *names]}
        layout = _Layout(at, list(pieces.values()))
    tables = [_field_tables(at, field, layout, names) for field in layout.fields]
    matrices = {}
    with current_team().together():
        chains = {field: steps.chain(field, None) for field in layout.fields}
        for position, along in enumerate([None, *names]):
            own_chains = chains if along is None else {field: steps.chain(field, along) for field in chains}
            equations = []
            for kind, step in enumerate(steps.equation_steps[steps.first_steps].tolist()):
                blocks = pieces[along].blocks[step]
                left, right = layout.dynamics(blocks, own_chains, kind, step, is_derivative=along is not None)
                loadings = layout.loadings(pieces[None].blocks[step], own_chains, kind, is_derivative=False)
                if along is not None:
                    loadings = loadings + layout.loadings(blocks, chains, kind, is_derivative=True)
                equations.append(StepEquation(left, right, loadings))
            covariance = scipy.linalg.block_diag(*(table[position] for table in tables))
            matrices[along] = StateMatrices(equations, covariance, layout.outputs(pieces[along].outputs))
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
class _Pieces:
    """The Jacobians of a model, or their derivatives along one parameter.

    Attributes:
        blocks: For each of the first steps, those of each PDE by its state.
        outputs: Those of the outputs, with the columns of one step.
    """

    blocks: dict[int, dict[Variable, list[StepBlock]]]
    outputs: dict[Variable, SparseMatrix]


def _pieces(at: MeanState, steps: _Steps, along: Along) -> _Pieces:
    forward = at.forward
    at.restore()
    derivatives = None if along is None else at.derivative(along)[0]
    pdes = [
        pde
        for pde in forward.graph.pdes
        if pde.variable in pde.random and (derivatives is None or pde.depends_on(str(along), derivatives))
    ]
    blocks = {
        step: {
            pde.variable: pde.step_blocks(
                step * pde.variable.has_steps, at.states, derivatives, forward.timeline
            )
            for pde in pdes
        }
        for step in np.unique(steps.equation_steps).tolist()
    }
    outputs = {}
    for variable, jacobian in forward.output_jacobians(at.states, derivatives).items():
        matrix = jacobian.matrix
        width = variable.step_size(forward.timeline)
        outputs[variable] = sparse.csr_array(
            (matrix.data, matrix.indices % width, matrix.indptr), (matrix.shape[0], width)
        )
    return _Pieces(blocks, outputs)


class _Layout:
    """Where each variable lies in the state x, and each field in the noise w.

    Attributes:
        fields: Those that anything reads.
        nodes: For each variable of those, the nodes that are read.
    """

    def __init__(self, at: MeanState, pieces: Sequence[_Pieces]) -> None:
        graph = at.forward.graph
        self._timeline = at.forward.timeline
        self._site_count = len(at.outputs)
        blocks = [
            block for own in pieces for step in own.blocks.values() for pde in step.values() for block in pde
        ]
        outputs = [pair for own in pieces for pair in own.outputs.items()]
        read = [*outputs, *((block.variable, block.matrix) for block in blocks)]
        self.nodes = {
            variable: _columns_read(matrix for own, matrix in read if own is variable)
            for variable in at.fields
        }
        self.fields = [
            field for field in graph.fields if any(len(self.nodes[own]) for own in field.variables)
        ]
        self._states = [pde.variable for pde in graph.pdes if pde.variable in pde.random]
        seen = {variable for variable, _ in outputs}
        self._carried = {
            variable: field
            for field in self.fields
            for variable in field.variables
            if field.declared.in_time != "white" or variable in seen
        }

        # A variable has a level for its present step, and one for each further step that a later one reads.
        self._starts: dict[tuple[Variable, int], int] = {}
        points: list[Array] = []
        for variable in [*self._states, *self._carried]:
            own = variable.points[self.nodes[variable]] if variable in self._carried else variable.points
            for level in range(max([1, *(block.lag for block in blocks if block.variable is variable)])):
                self._starts[variable, level] = sum(map(len, points))
                points += [own] * variable.experiments(self._timeline)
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
        """E and F. A steady state is solved for at each step, as one that changes is."""
        left: list[PlacedBlock] = []
        right: list[PlacedBlock] = []
        for state, own_blocks in blocks.items():
            for block in own_blocks:
                if (block.variable, 0) not in self._starts:
                    continue
                lag = block.lag if step else 0
                row = self._start(state, 0, block.experiment)
                column = self._start(block.variable, max(lag - 1, 0), block.experiment)
                matrix = self._on_nodes(block.variable, block.matrix)
                (right if lag else left).append((row, column, -matrix if lag else matrix))
        for variable, field in self._carried.items():
            start = self._starts[variable, 0]
            identity = sparse.eye_array(len(self.nodes[variable]), format="csr")
            right.append((start, start, chains[field].correlations[kind] * identity))
            left += [] if is_derivative else [(start, start, identity)]
        for (variable, level), start in self._starts.items() if not is_derivative else ():
            if level:  # it copies the level before, from the last step or at the start from this one
                identity = sparse.eye_array(variable.step_size(self._timeline), format="csr")
                source = self._starts[variable, level - 1]
                left.append((start, start, identity))
                (right if step else left).append((start, source, identity if step else -identity))
        return _joined(left, (self._size, self._size)), _joined(right, (self._size, self._size))

    def loadings(
        self,
        blocks: dict[Variable, list[StepBlock]],
        chains: dict[MaternField, Chain],
        kind: int,
        is_derivative: bool,
    ) -> SparseMatrix:
        """G. With `is_derivative` the blocks are derivatives, and the rest is held."""
        placed: list[PlacedBlock] = []
        column = 0
        for field in self.fields:
            scale = chains[field].scales[kind]
            for variable in field.variables:
                count = len(self.nodes[variable])
                if variable not in self._carried:
                    for state, own_blocks in blocks.items():
                        for block in (block for block in own_blocks if block.variable is variable):
                            row = self._start(state, 0, block.experiment)
                            placed.append((row, column, -scale * self._on_nodes(variable, block.matrix)))
                elif not is_derivative:
                    placed.append(
                        (self._starts[variable, 0], column, scale * sparse.eye_array(count, format="csr"))
                    )
                column += count
        return _joined(placed, (self._size, column))

    def outputs(self, jacobians: dict[Variable, SparseMatrix]) -> SparseMatrix:
        """H."""
        placed = [
            (0, self._starts[variable, 0], self._on_nodes(variable, matrix))
            for variable, matrix in jacobians.items()
            if (variable, 0) in self._starts
        ]
        return _joined(placed, (self._site_count, self._size))

    def solver(self, matrix: SparseMatrix) -> BlockSolver:
        return BlockSolver(
            matrix, SolverOptions("state_"), lambda: Analysis(self._points, FOR_SOLVES, pivot_groups(matrix))
        )

    def _start(self, variable: Variable, level: int, experiment: int) -> int:
        return self._starts[variable, level] + variable.offset(self._timeline, 0, experiment)

    def _on_nodes(self, variable: Variable, matrix: SparseMatrix) -> SparseMatrix:
        return matrix[:, self.nodes[variable]] if variable in self.nodes else matrix


def _field_tables(at: MeanState, field: MaternField, layout: _Layout, names: Sequence[str]) -> Array:
    """The covariance of a field at the nodes that are read, and then its derivatives. Collective."""
    with current_team().together():
        at.restore()
        covariance = FieldCovariance(field)
        directions = []
        for name in names:
            at.restore(name)
            directions.append(field.parameters(tangent=True))
    picks = {variable: selection(layout.nodes[variable], variable.size) for variable in field.variables}
    bounds = np.cumsum([pick.shape[0] for pick in picks.values()])

    def at_nodes(states: States) -> Array | None:
        return np.vstack([picks[variable] @ states[variable] for variable in picks]) if states else None

    def products(block: Array) -> list[Array | None]:
        parts = zip(picks.items(), np.split(block, bounds[:-1]), strict=True)
        solves = covariance.solves({variable: pick.T @ part for (variable, pick), part in parts})
        derivatives = [summed(covariance.product_derivatives(solves, direction)) for direction in directions]
        return list(map(at_nodes, [covariance.product(solves), *derivatives]))

    return _tabulated(products, bounds[-1], 1 + len(names))


def _tabulated(products: Callable[[Array], list[Array | None]], size: int, count: int) -> Array:
    """Some symmetric matrices, from their products with blocks, where None is zero. Collective."""

    def stacked(units: Array) -> Array:
        found = np.zeros((count, size, units.shape[1]))
        for columns in column_blocks(units.shape[1]):
            for table, product in zip(found, products(units[:, columns]), strict=True):
                table[:, columns] = 0 if product is None else product
        return found.reshape(count * size, -1)

    tables = current_team().map_columns(stacked, np.eye(size)).reshape(count, size, size)
    return (tables + tables.transpose(0, 2, 1)) / 2


def _columns_read(matrices: Iterable[SparseMatrix]) -> Array:
    return np.unique(np.concatenate([np.zeros(0, int), *(own.indices[own.data != 0] for own in matrices)]))


def _joined(placed: Sequence[PlacedBlock], shape: tuple[int, int]) -> SparseMatrix:
    """It stores no zeros."""
    matrix = joined_blocks(placed, shape).tocsr(copy=True)
    matrix.eliminate_zeros()
    return matrix


def _diagonal(entries: Array) -> SparseMatrix:
    stored = np.flatnonzero(entries)
    return sparse.csr_array(
        (entries[stored], stored, np.append(0, np.cumsum(entries != 0))), (len(entries),) * 2
    )
