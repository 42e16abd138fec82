"""Products with the covariance K = L K_z Lᵀ of a model's outputs (:cite:t:`chen`, section 2.1).

L is the model linearised about its mean state, and K_z is the covariance of its random fields. A product K X
with a block of columns X runs the adjoint from the outputs back to the fields, applies K_z, and runs the
tangent-linear model forward. K_j is the derivative of K along parameter j. The product K_j X is the
derivative of those steps, and reuses their solves.
"""

import contextlib
import copy
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from physmle._covariance.latent import LatentDerivative, LatentField, LatentRequest, LatentStates
from physmle._covariance.observed import column_blocks
from physmle._covariance.operator import Values
from physmle._fem.fields.covariance import FieldCovariance
from physmle._fem.fields.in_time import CovarianceInTime
from physmle._fem.fields.matern import FieldParameters, MaternField
from physmle._fem.linearised.forward_model import ForwardModel
from physmle._fem.linearised.mean_state import MeanState, added
from physmle._fem.linearised.sparse_form import SparseForm
from physmle._fem.pde.sweeps import (
    Jacobians,
    add_transposed_product,
    adjoint_sweep,
    product,
    summed,
    tangent_sweep,
)
from physmle._fem.symbolic.symbols import States, Variable
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.products import BlockOperator

# The most numbers in one block of states. A long trajectory then takes fewer columns at a time.
_BLOCK_ENTRIES = 2**25
# States with more unknowns than this get narrower blocks. The allocator would not reuse the memory of 64
# such columns, and its pages would be cleared each time.
_LONG_STATE = 60_000
# The least width of a steady model's blocks. A narrower one spends its time on reading the matrices.
_NARROWEST = 8


@dataclass(frozen=True)
class _Derivative:
    """The derivatives of all parts of a linearisation along one parameter.

    Attributes:
        mean: The derivative of the mean at the sites.
        fields: The derivatives of each field's parameters.
        pdes: The derivatives of each PDE's Jacobians; empty for a PDE that the parameter does not change.
        outputs: The derivatives of the outputs' Jacobians.
    """

    mean: Array
    fields: dict[MaternField, FieldParameters]
    pdes: list[Jacobians]
    outputs: Jacobians


class Linearisation:
    """The mean and covariance of a finite-element model's outputs, at one set of parameter values.

    It implements `Signal`, `LinearisedSignal`, `SharesSolves` and `LatentSignal`.

    Args:
        forward: The map from the fields to the outputs at the sites.
        values: The values of the parameters.
        shifts: If given, the model is linearised at the fields' means plus these.

    Attributes:
        mean: The outputs at the sites, at the state about which the model is linearised.
    """

    def __init__(self, forward: ForwardModel, values: Values, shifts: States | None = None) -> None:
        self._forward = forward
        self._graph = forward.graph
        self._timeline = forward.timeline
        self._graph.symbols.set(values)
        self._fields = [self._covariance_of(field) for field in self._graph.fields]
        self._values = dict(values)
        self._linearise(MeanState(forward, values, shifts=shifts))
        # The derivative of the shifts along each parameter, if they depend on it.
        self._movements: dict[str, States] = {}
        self._team = self._graph.domain.team
        self._block_width = self._widest_block()

    def restricted_to(self, fields: Collection[MaternField]) -> "Linearisation":
        """Returns a shallow copy whose covariance comes from these fields alone."""
        restricted = copy.copy(self)
        restricted._fields = [covariance for covariance in self._fields if covariance.field in fields]
        return restricted

    def apply(self, block: Array) -> Array:
        """Returns K X, for a block X of shape (sites, columns)."""
        products = []
        for columns in column_blocks(block.shape[1], self._block_width):
            padded = _padded(block[:, columns])
            loads = self.adjoint(padded)
            fields = summed(field.product(field.solves(loads)) for field in self._fields)
            products.append(self.tangent(fields, padded.shape[1])[:, : columns.stop - columns.start])
        return products[0] if len(products) == 1 else np.hstack(products)

    def adjoint(self, block: Array) -> States:
        """Returns Lᵀ X, as a load on each field. The entry of each PDE's state is its adjoint solution."""
        return adjoint_sweep(self._pdes, add_transposed_product({}, self._outputs, block))

    def tangent(self, fields: States, width: int) -> Array:
        """Returns L Z at the sites, for changes Z of the fields that have `width` columns."""
        outputs = product(self._outputs, tangent_sweep(self._pdes, dict(fields)))
        return (
            np.zeros((len(self.mean), width)) if outputs is None else self._forward.sum_shared_rows(outputs)
        )

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        """Yields K_j X for each named parameter in turn, or None where it is zero."""
        return self._products_in_batches(block, names)

    def with_derivatives(self, block: Array, names: Sequence[str]) -> list[Array | None]:
        """Returns K X, and then K_j X for each named parameter. None stands for zero."""
        return list(self._products_in_batches(block, [None, *names]))

    def mean_derivative(self, name: str) -> Array:
        return self._derivative(name).mean

    def latent(self, request: LatentRequest) -> list[LatentField]:
        """Returns the fields as terms with sparse precision matrices, for the sparse engine."""
        terms = []
        for covariance in self._fields:
            unit = covariance.sparse_terms(
                self._graph.frees_nu(covariance.field, request.free), request.may_subtract
            )
            terms += covariance.latent(self._columns, self._sparse_form.height, unit)
        return terms

    def latent_derivatives(self, request: LatentRequest, along: str) -> list[LatentDerivative]:
        """Returns the derivative along one parameter of each term of `latent`."""
        derivative = self._derivative(along)
        columns = self._sparse_form.columns(derivative.outputs, derivative.pdes)
        terms = []
        for covariance in self._fields:
            unit = covariance.sparse_terms(
                self._graph.frees_nu(covariance.field, request.free), request.may_subtract
            )
            terms += covariance.latent_derivatives(
                self._columns, columns, self._sparse_form.height, unit, derivative.fields[covariance.field]
            )
        return terms

    def states(self) -> LatentStates | None:
        """Returns the PDE states' columns of the sparse form, or None if no state depends on a field."""
        loadings = self._sparse_form.state_columns(self._columns)
        return None if loadings is None else LatentStates(loadings, *self._sparse_form.state_places())

    def states_derivative(self, along: str) -> SparseMatrix | None:
        """Returns the derivative of the loadings of `states` along one parameter, or None if it is zero."""
        derivative = self._derivative(along)
        return self._sparse_form.state_columns(self._sparse_form.columns(derivative.outputs, derivative.pdes))

    def draw_fields(self, generators: Sequence[np.random.Generator]) -> States:
        """Draws departures of the fields from their means, one column from each generator."""
        if self._team.size > 1:  # each rank draws for its own cells, and the generators stay in step
            generators = [
                np.random.default_rng([int(generator.integers(2**62)), self._team.rank])
                for generator in generators
            ]
        return summed(field.draw(generators) for field in self._fields)

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        """Draws outputs with mean zero and covariance K, one column from each generator."""
        batches = [generators[columns] for columns in column_blocks(len(generators), self._block_width)]
        return np.hstack([self.tangent(self.draw_fields(batch), len(batch)) for batch in batches])

    def nonlinear_outputs(self, fields: States, column: int) -> Array:
        """Returns the outputs of the full nonlinear model, for one column of the fields' departures."""
        self._mean_state.restore()
        inputs = added(self._mean_state.fields, self._column(fields, column))
        states, _ = self._forward.solve(inputs, with_inputs=False)
        return self._forward.all_outputs(states)

    def all_outputs(self) -> Array:
        """Returns the outputs at the point of linearisation, including those that are not linearised."""
        self._mean_state.restore()
        return self._forward.all_outputs(self._mean_state.states)

    def linearised_at(self, fields: States) -> "Linearisation":
        """Returns the model solved and linearised at the fields' means plus one column of departures."""
        moved = copy.copy(self)  # it shares the factors of the fields' covariance
        moved._linearise(MeanState(self._forward, self._values, shifts=self._column(fields, 0)))
        return moved

    def field_update(self, block: Array) -> tuple[States, States]:
        """Returns the loads Lᵀ X and the departures K_z Lᵀ X, each with an entry for every field."""
        reached = self.adjoint(block)
        loads = {
            variable: reached.get(variable, np.zeros((variable.length(self._timeline), block.shape[1])))
            for variable in self._mean_state.fields
        }
        copies = {variable: load.copy() for variable, load in loads.items()}  # the solves may overwrite them
        return loads, summed(field.product(field.solves(copies)) for field in self._fields)

    def conditional_fields(self, generators: Sequence[np.random.Generator], block: Array) -> States:
        """Returns Z + K_z Lᵀ X, where Z are new draws of the fields' departures from their means."""
        loads = self.adjoint(block)
        updates = [field.product(field.solves(loads)) for field in self._fields]
        return summed([self.draw_fields(generators), *updates])

    def outputs_of_draws(self, generators: Sequence[np.random.Generator], block: Array) -> Array:
        """Returns the outputs for each column of `conditional_fields`, with shape (sites, draws).

        The PDEs are linearised, but the outputs' expressions are evaluated exactly.
        """
        outputs = []
        for columns in column_blocks(len(generators), self._block_width):
            changes = self._state_changes(self.conditional_fields(generators[columns], block[:, columns]))
            self._mean_state.restore()
            for column in range(columns.stop - columns.start):
                draw_changes = {variable: change[:, column] for variable, change in changes.items()}
                outputs.append(self._forward.all_outputs(added(self._mean_state.states, draw_changes)))
        return np.transpose(outputs)

    def solved_draws(self, generators: Sequence[np.random.Generator], block: Array) -> tuple[Array, Array]:
        """Solves the full model for each column of `conditional_fields`.

        Returns:
            The outputs, with shape (sites, draws); and a mask of the draws for which it could be solved.
        """
        outputs = np.zeros((len(self.mean), len(generators)))
        is_solved = np.zeros(len(generators), bool)
        for columns in column_blocks(len(generators), self._block_width):
            fields = self.conditional_fields(generators[columns], block[:, columns])
            for column, draw in enumerate(range(len(generators))[columns]):
                with contextlib.suppress(NumericalError):
                    outputs[:, draw] = self.nonlinear_outputs(fields, column)
                    is_solved[draw] = True
        return outputs, is_solved

    def _linearise(self, mean_state: MeanState) -> None:
        """Makes a solution of the model the point of linearisation."""
        self._mean_state = mean_state
        self._pdes = mean_state.pdes
        self.mean = mean_state.outputs
        self._outputs = self._forward.output_jacobians(mean_state.states)
        self._known_derivatives: dict[str, _Derivative] = {}

    def _column(self, fields: States, column: int) -> States:
        """Returns one column of a block of fields."""
        return {variable: fields[variable][:, column] for variable in self._mean_state.fields}

    def _covariance_of(self, field: MaternField) -> FieldCovariance | CovarianceInTime:
        is_steady = field.declared.in_time == "steady"
        return FieldCovariance(field) if is_steady else CovarianceInTime(field, self._timeline)

    def _state_changes(self, departures: States) -> States:
        """Returns the changes of the fields and states from the point of linearisation.

        `departures` are those of the fields from their means. The states' changes are added to that
        dictionary.
        """
        return tangent_sweep(self._pdes, departures)

    def _widest_block(self) -> int:
        """Returns the most columns to process at a time. Collective.

        The limit comes from the size of the whole mesh, so that a rank's share of a block falls as ranks are
        added.
        """
        lengths = self._team.sum([variable.length(self._timeline) for variable in self._mean_state.states])
        changing = [field for field in self._graph.fields if field.declared.in_time != "steady"]
        on_field_meshes = len(self._timeline.times) * sum(len(field.domain.nodes) for field in changing)
        entries = lengths.sum() + self._team.sum(on_field_meshes)
        width = max(int(_BLOCK_ENTRIES // entries), 1 if self._graph.has_steps else _NARROWEST)
        if lengths.max() <= _LONG_STATE:
            return width
        return min(width, 16 if self._graph.symbols.solving.is_iterative else 32)

    @cached_property
    def _sparse_form(self) -> SparseForm:
        return SparseForm(self._mean_state.fields, self._pdes, len(self.mean))

    @cached_property
    def _columns(self) -> dict[Variable, SparseMatrix]:
        """The Jacobians of the outputs and of the PDEs, stacked into one matrix for each variable."""
        equations = [pde.jacobians | {pde.variable: BlockOperator(pde.matrix)} for pde in self._pdes]
        return self._sparse_form.columns(self._outputs, equations)

    def _derivative(self, name: str) -> _Derivative:
        """Returns the derivatives of the linearisation along a parameter, which are computed once."""
        if name not in self._known_derivatives:
            states = self._mean_state.states
            state_derivatives, mean_derivative = self._mean_state.derivative(name, self._movements.get(name))
            self._known_derivatives[name] = _Derivative(
                fields={field: field.parameters(tangent=True) for field in self._graph.fields},
                mean=mean_derivative,
                pdes=[
                    pde.jacobian_derivatives(states, state_derivatives, self._timeline)
                    if pde.depends_on(name, state_derivatives)
                    else {}
                    for pde in self._graph.pdes
                ],
                outputs=self._forward.output_jacobians(states, state_derivatives),
            )
        return self._known_derivatives[name]

    def _products_in_batches(self, block: Array, names: Sequence[str | None]) -> Iterator[Array | None]:
        """Yields what `_derivative_products` does, but splits a wide block into batches of columns."""
        if block.shape[1] <= self._block_width:
            yield from self._derivative_products(block, names)
            return
        batches = column_blocks(block.shape[1], self._block_width)
        by_batch = [list(self._derivative_products(block[:, columns], names)) for columns in batches]
        for products in zip(*by_batch, strict=True):
            yield None if products[0] is None else np.hstack(products)

    def _scaling_rate(self, derivative: _Derivative) -> float | None:
        """Returns the number c for which K_j = c K, or None if the parameter does more than scale K.

        There is such a number for the sigma of a model that has only one.
        """
        if derivative.outputs or any(derivative.pdes):
            return None
        rates = {covariance.rescaling(derivative.fields[covariance.field]) for covariance in self._fields}
        return rates.pop() if len(rates) == 1 else None

    def _adjoint_derivative(self, block: Array, loads: States, derivative: _Derivative) -> States:
        """Returns dLᵀ X, where dL is the derivative of L along a parameter. `loads` is `adjoint(X)`."""
        load_derivatives = add_transposed_product({}, derivative.outputs, block)
        for pde, jacobians in zip(self._pdes, derivative.pdes, strict=True):
            if jacobians and pde.variable in loads:
                add_transposed_product(load_derivatives, jacobians, loads[pde.variable], sign=-1)
        return adjoint_sweep(self._pdes, load_derivatives)

    def _derivative_products(self, block: Array, names: Sequence[str | None]) -> Iterator[Array | None]:
        """Yields K_j X for each named parameter, or None where it is zero. The name None stands for K X.

        By the product rule, K_j X = L K_z (dLᵀ X) + L dK_z (Lᵀ X) + dL (K_z Lᵀ X).
        """
        width = block.shape[1]
        block = _padded(block)
        loads = self.adjoint(block)
        solves = [field.solves(loads) for field in self._fields]

        @cache
        def changes() -> States:
            """Returns K_z Lᵀ X, and the changes of the states that follow from it."""
            fields = summed(
                field.product(field_solves) for field, field_solves in zip(self._fields, solves, strict=True)
            )
            return tangent_sweep(self._pdes, fields)

        for name in names:
            rate = 1.0 if name is None else self._scaling_rate(self._derivative(name))
            if rate:
                total = product(self._outputs, changes())
                yield None if total is None else rate * self._forward.sum_shared_rows(total)[:, :width]
                continue
            assert name is not None
            derivative = self._derivative(name)
            load_derivatives = self._adjoint_derivative(block, loads, derivative)
            parts = []
            for covariance, field_solves in zip(self._fields, solves, strict=True):
                parts.append(covariance.product(covariance.solves(load_derivatives)))
                parts += covariance.product_derivatives(field_solves, derivative.fields[covariance.field])
            field_derivatives = summed(parts)
            del parts, load_derivatives  # they are large, and this generator lives on

            forcing = [
                product(jacobians, changes(), sign=-1) if jacobians else None for jacobians in derivative.pdes
            ]
            direct = product(derivative.outputs, changes()) if derivative.outputs else None
            total = product(self._outputs, tangent_sweep(self._pdes, field_derivatives, forcing), direct)
            yield None if total is None else self._forward.sum_shared_rows(total)[:, :width]


def _padded(block: Array) -> Array:
    """Returns the block with columns of zeros appended, so that its rows fill SIMD vectors and cache lines.

    A single column is returned as it is.
    """
    width = block.shape[1]
    spare = 0 if width == 1 else -width % (4 if width < 4 else 8)
    return np.pad(block, ((0, 0), (0, spare))) if spare else block
