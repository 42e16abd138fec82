"""The covariance of a Matérn field's components on the model's mesh: P (Σ ⊗ K_unit) Pᵀ.

Σ is the covariance between the components, and K_unit is that of a Matérn field of unit variance on the
field's mesh. P interpolates from that mesh to the model's, and multiplies by the profiles: the part of each
component's sigma that varies in space.

Loads are the vectors by which the covariance is multiplied. Loads and products are dictionaries with a block
of shape (nodes, columns) for each variable, in which a missing variable is zero. A `direction` holds the
derivatives of the field's parameters with respect to one parameter of the model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from physmle._covariance.latent import LatentDerivative, LatentField
from physmle._fem.fields.matern import FieldParameters, MaternField
from physmle._fem.fields.unit_field import FieldSolves, TermPrior, UnitDerivative, UnitField
from physmle._fem.symbolic.symbols import States, Variable
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._numerics.square_root import symmetric_root
from physmle._solvers.products import BlockOperator


@dataclass(frozen=True)
class SolvedLoads:
    """Loads together with the solves that their covariance product and all its derivatives share.

    Attributes:
        loads: The loads on the model's mesh.
        unit: The unit field's solves for Pᵀ times the loads, with the components' columns side by side.
    """

    loads: States
    unit: FieldSolves


class FieldCovariance:
    """The spatial covariance of a field, at the parameter values that were set when this object was made.

    `steps` is the number of time steps for which the Jacobians passed to `latent` have columns.
    """

    def __init__(self, field: MaternField, steps: int = 1) -> None:
        self.field = field
        self._steps = steps
        self._component_count = len(field.variables)
        self.parameters = field.checked_parameters()
        variances = np.linalg.eigvalsh(self.parameters.sigma)
        if variances[0] < -1e-12 * variances[-1]:
            raise NumericalError("the correlations of a Matérn field are not those of any covariance matrix")
        self._sigma_root = symmetric_root(self.parameters.sigma)
        self.unit = UnitField(field.spde, self.parameters.shape, field.solver)
        self._mixers: dict[tuple[float, ...], BlockOperator] = {}
        self._unit_derivatives: dict[tuple[UnitField, FieldParameters], UnitDerivative] = {}

    def solves(self, loads: States, profiles: Sequence[Array] | None = None) -> SolvedLoads | None:
        """Moves the loads to the field's mesh, ready for `product` and `product_derivatives`.

        Returns None if none of the loads is on a variable of this field. `profiles`, if given, take the place
        of the field's profiles in Pᵀ.
        """
        field_loads = [loads[variable] for variable in self.field.variables if variable in loads]
        if not field_loads:
            return None
        profiles = profiles or self.parameters.profiles
        component_loads = []
        for index, variable in enumerate(self.field.variables):
            load = loads[variable] if variable in loads else np.zeros(field_loads[0].shape)
            load = load * profiles[index][:, None] if profiles else load
            component_loads.append(self.field.from_model(load))
        return SolvedLoads(
            loads,
            FieldSolves(
                self.unit, component_loads[0] if self._component_count == 1 else np.hstack(component_loads)
            ),
        )

    def product(self, solves: SolvedLoads | None) -> States:
        """Returns the covariance times the loads of `solves`. None stands for zero loads."""
        return {} if solves is None else self._mix([(self.parameters.sigma, solves.unit.product)])

    def product_derivatives(self, solves: SolvedLoads | None, direction: FieldParameters) -> list[States]:
        """Returns terms whose sum is the derivative of `product` along a direction, at fixed loads."""
        if solves is None:
            return []
        sigma = self.parameters.sigma
        parts = []
        pairs = [(direction.sigma, solves.unit.product)] if direction.sigma.any() else []
        if direction.has_shape:
            pairs.append((sigma, solves.unit.product_derivative(self._unit_derivative(self.unit, direction))))
        if direction.has_profiles:
            parts.append(self._mix([(sigma, solves.unit.product)], direction.profiles))
            parts.append(self.product(self.solves(solves.loads, direction.profiles)))
        return [*parts, self._mix(pairs)] if pairs else parts

    def rescaling(self, direction: FieldParameters) -> float | None:
        """Returns the number c for which dK = c K along a direction, where K is the covariance.

        Returns None if the direction does more than rescale the covariance, or if Σ is zero.
        """
        sigma = self.parameters.sigma
        if direction.has_shape or direction.has_profiles or not sigma.any():
            return None
        rate = float(np.trace(direction.sigma) / np.trace(sigma))
        return rate if np.allclose(direction.sigma, rate * sigma, rtol=1e-14, atol=0) else None

    def sparse_terms(self, frees_nu: bool, may_subtract: bool) -> UnitField:
        """Returns the form of the unit field to pass to `latent` and `latent_derivatives`.

        Args:
            frees_nu: The smoothness is estimated, so no term may have a weight of zero.
            may_subtract: The caller accepts terms of negative weight, whose precisions are sparser.
        """
        if may_subtract and not frees_nu:
            return self._partial_fractions
        return self._all_terms if frees_nu else self.unit

    def latent(
        self, jacobians: Mapping[Variable, SparseMatrix], size: int, unit: UnitField
    ) -> list[LatentField]:
        """Returns the field as latent fields with sparse precisions, one for each nonzero term of `unit`.

        Args:
            jacobians: For each variable, the derivative of the rows of the linearised model with respect to
                it.
            size: The number of those rows.
            unit: The result of `sparse_terms`.
        """
        loadings = self._loadings(jacobians, size, self.parameters.profiles)
        return [
            LatentField(
                loadings, abs(prior.term.weight) * self.parameters.sigma, prior, self.field.domain.nodes
            )
            for prior in unit.priors
        ]

    def latent_derivatives(
        self,
        jacobians: Mapping[Variable, SparseMatrix],
        jacobian_derivatives: Mapping[Variable, SparseMatrix],
        size: int,
        unit: UnitField,
        direction: FieldParameters,
    ) -> list[LatentDerivative]:
        """Returns the derivative along a direction of each latent field that `latent` returns.

        `jacobian_derivatives` are the derivatives of `jacobians` along the same direction.
        """
        loading_terms = []
        if any(variable in jacobian_derivatives for variable in self.field.variables):
            loading_terms.append(self._loadings(jacobian_derivatives, size, self.parameters.profiles))
        if direction.has_profiles:
            loading_terms.append(self._loadings(jacobians, size, direction.profiles))
        d_loadings = sum(loading_terms[1:], loading_terms[0]) if loading_terms else None
        derivative = self._unit_derivative(unit, direction) if direction.has_shape else None
        term_derivatives = []
        for index, term in enumerate(unit.terms):
            if not term.weight:
                continue
            d_weight = derivative.terms[index].weight if derivative else 0
            d_absolute_weight = np.sign(term.weight) * d_weight
            d_sigma = abs(term.weight) * direction.sigma + d_absolute_weight * self.parameters.sigma
            d_prior = TermPrior(unit, term).derivative(derivative) if derivative else None
            term_derivatives.append(LatentDerivative(d_loadings, d_sigma, d_prior))
        return term_derivatives

    def draw(self, generators: Sequence[np.random.Generator]) -> States:
        """Draws the field with a mean of zero. Each variable's block has one column for each generator."""
        return self._mix([(self._sigma_root, self.unit.draw(generators, self._component_count))])

    @cached_property
    def _all_terms(self) -> UnitField:
        return self.unit.with_all_terms()

    @cached_property
    def _partial_fractions(self) -> UnitField:
        return self.unit.with_partial_fractions()

    def _unit_derivative(self, unit: UnitField, direction: FieldParameters) -> UnitDerivative:
        if (unit, direction) not in self._unit_derivatives:
            self._unit_derivatives[unit, direction] = unit.derivative(direction.shape)
        return self._unit_derivatives[unit, direction]

    def _loadings(
        self, jacobians: Mapping[Variable, SparseMatrix], size: int, profiles: Sequence[Array]
    ) -> SparseMatrix:
        """Returns the Jacobians times P: the sparse map from the field on its mesh to the `size` rows.

        The components' columns follow one another. An empty `profiles` stands for profiles of one.
        """
        blocks = []
        for index, variable in enumerate(self.field.variables):
            block = jacobians.get(variable, scipy.sparse.csr_array((size, self._steps * variable.size)))
            if profiles:
                block = block @ scipy.sparse.diags_array(np.tile(profiles[index], self._steps))
            if transfer := self.field.transfer:
                block = block @ scipy.sparse.kron(scipy.sparse.eye_array(self._steps), transfer.matrix, "csr")
            blocks.append(block)
        return scipy.sparse.hstack(blocks, "csr")

    def _mix(self, pairs: Sequence[tuple[Array, Array]], profiles: Sequence[Array] | None = None) -> States:
        """Returns the sum of P (weights ⊗ I) block over the pairs (weights, block), split by variable.

        `weights` is a square matrix over the components. `block` lies on the field's mesh, with the
        components' columns side by side. `profiles`, if given, take the place of the field's profiles in P.
        """
        mixed: States = {}
        for weights, block in pairs:
            # The components stand side by side, and so are also the alternate rows of a narrower block.
            stacked = np.ascontiguousarray(block).reshape(len(block) * self._component_count, -1)
            for variable, variable_weights in zip(self.field.variables, weights, strict=True):
                mixed[variable] = self._mixer(tuple(variable_weights)).times(
                    stacked, onto=mixed.get(variable)
                )
        if routing := self.field.routing:
            mixed = {variable: routing.to_senders(part) for variable, part in mixed.items()}
        for part, profile in zip(mixed.values(), profiles or self.parameters.profiles, strict=False):
            part *= profile[:, None]
        return mixed

    def _mixer(self, weights: tuple[float, ...]) -> BlockOperator:
        """Returns the operator that sums the components with these weights and interpolates the sum.

        Its input has a row for each component of each node of the field's mesh, node by node.
        """
        if weights not in self._mixers:
            transfer = self.field.transfer
            interpolation = (
                scipy.sparse.eye_array(len(self.unit.lumped)) if transfer is None else transfer.matrix
            )
            self._mixers[weights] = BlockOperator(
                scipy.sparse.kron(interpolation, scipy.sparse.csr_array([weights]), "csr")
            )
        return self._mixers[weights]
