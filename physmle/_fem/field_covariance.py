"""The covariance of a field's components on the model's mesh: P (Σ ⊗ K_unit) Pᵀ.

P interpolates from the field's mesh, and multiplies by any part of sigma that varies in space.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from physmle._arrays import Array
from physmle._covariance.latent import LatentField, LatentSlope
from physmle._errors import NumericalError
from physmle._fem.matern import MaternField, Numbers
from physmle._fem.symbols import States, Variable
from physmle._fem.unit_field import Sweep, TermPrior, UnitField, UnitSlope


@dataclass(frozen=True)
class Solves:
    """Loads on the model's mesh, and the unit field's solves for them with the components side by side."""

    loads: States
    sweep: Sweep


class FieldCovariance:
    """A field at the parameters that were current when it was made."""

    def __init__(self, field: MaternField) -> None:
        self.field, self._count, self._numbers = field, len(field.variables), field.checked_numbers()
        variances, axes = np.linalg.eigh(self._numbers.sigma)
        if variances[0] < -1e-12 * variances[-1]:
            raise NumericalError("the correlations of a Matérn field are not those of any covariance matrix")
        self._root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        self.unit = UnitField(field.spde, self._numbers.shape, field.solver)
        self._slopes: dict[tuple[UnitField, Numbers], UnitSlope] = {}

    def solves(self, loads: States, profiles: Sequence[Array] | None = None) -> Solves | None:
        """For the loads on this field's variables, if it has any."""
        given = [loads[each] for each in self.field.variables if each in loads]
        if not given:
            return None
        width, transfer, profiles = given[0].shape[1], self.field.transfer, profiles or self._numbers.profiles
        stacked = np.zeros((len(self.unit.lumped), self._count * width), order="F")
        for index, variable in enumerate(self.field.variables):
            if variable in loads:
                load = loads[variable] * profiles[index][:, None] if profiles else loads[variable]
                stacked[:, index * width : (index + 1) * width] = (
                    load if transfer is None else transfer.T @ load
                )
        return Solves(loads, Sweep(self.unit, stacked))

    def response(self, solves: Solves | None) -> States:
        """The covariance times the loads."""
        return {} if solves is None else self._mix([(self._numbers.sigma, solves.sweep.product)])

    def response_tangents(self, solves: Solves | None, rates: Numbers) -> list[States]:
        """Parts that sum to the derivative of the covariance times the loads."""
        if solves is None:
            return []
        sigma, parts = self._numbers.sigma, []
        pairs = [(rates.sigma, solves.sweep.product)] * bool(rates.sigma.any())
        if rates.shape:
            pairs.append((sigma, solves.sweep.product_slope(self._slope(self.unit, rates))))
        if any(each.any() for each in rates.profiles):
            parts.append(self._mix([(sigma, solves.sweep.product)], rates.profiles))
            parts.append(self.response(self.solves(solves.loads, rates.profiles)))
        return [*parts, self._mix(pairs)] if pairs else parts

    def latent(self, couplings: Mapping[Variable, Any], size: int, nu_moves: bool) -> list[LatentField]:
        """The field's terms as they are seen through `couplings`."""
        loadings, unit = self._loadings(couplings, size, self._numbers.profiles), self._expanded(nu_moves)
        return [
            LatentField(
                loadings, term.weight * self._numbers.sigma, TermPrior(unit, term), self.field.domain.nodes
            )
            for term in unit.terms
            if term.weight
        ]

    def latent_slopes(
        self, couplings: Sequence[Mapping[Variable, Any]], size: int, nu_moves: bool, rates: Numbers
    ) -> list[LatentSlope]:
        """Their derivatives, from the couplings and the derivatives of those."""
        parts = []
        if any(each in couplings[1] for each in self.field.variables):
            parts.append(self._loadings(couplings[1], size, self._numbers.profiles))
        if any(each.any() for each in rates.profiles):
            parts.append(self._loadings(couplings[0], size, rates.profiles))
        loadings, unit = sum(parts[1:], parts[0]) if parts else None, self._expanded(nu_moves)
        slope = self._slope(unit, rates) if rates.shape else None
        return [
            LatentSlope(
                loadings,
                term.weight * rates.sigma + (slope.terms[index].weight if slope else 0) * self._numbers.sigma,
                TermPrior(unit, term).slope(slope) if slope else None,
            )
            for index, term in enumerate(unit.terms)
            if term.weight
        ]

    def draw(self, generators: Sequence[np.random.Generator]) -> States:
        """Draws of mean zero, one column from each generator."""
        return self._mix([(self._root, self.unit.draw(generators, self._count))])

    def _expanded(self, nu_moves: bool) -> UnitField:
        return self._all_terms if nu_moves else self.unit

    @cached_property
    def _all_terms(self) -> UnitField:
        return self.unit.with_all_terms()

    def _slope(self, unit: UnitField, rates: Numbers) -> UnitSlope:
        if (unit, rates) not in self._slopes:
            self._slopes[unit, rates] = unit.slope(rates.shape)
        return self._slopes[unit, rates]

    def _loadings(self, couplings: Mapping[Variable, Any], size: int, profiles: Sequence[Array]) -> Any:
        blocks = []
        for index, variable in enumerate(self.field.variables):
            block = couplings.get(variable, scipy.sparse.csr_array((size, variable.size)))
            block = block @ scipy.sparse.diags_array(profiles[index]) if profiles else block
            blocks.append(block if self.field.transfer is None else block @ self.field.transfer)
        return scipy.sparse.hstack(blocks, "csr")

    def _mix(self, pairs: Sequence[tuple[Array, Array]], profiles: Sequence[Array] | None = None) -> States:
        """The sum of P (weights ⊗ I) block over the pairs, by variable."""
        mixed = pairs[0][0] @ pairs[0][1].T.reshape(self._count, -1)
        for weights, block in pairs[1:]:
            mixed += weights @ block.T.reshape(self._count, -1)
        parts = [
            self.field.to_model(each.T) for each in mixed.reshape(self._count, -1, len(self.unit.lumped))
        ]
        for part, profile in zip(parts, profiles or self._numbers.profiles, strict=False):
            part *= profile[:, None]
        return dict(zip(self.field.variables, parts, strict=True))
