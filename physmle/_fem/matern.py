"""Matérn fields through their SPDE (Chen and Anitescu, section 5.1).

With A = C / length² + S, a unit field has covariance c A⁻¹ C~ A⁻¹, where c makes the variance one.
Several correlated components share it: their covariance is Σ ⊗ that.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import ufl

from physmle._arrays import Array
from physmle._covariance.latent import LatentField
from physmle._errors import InputError, NumericalError
from physmle._fem.domain import Domain
from physmle._fem.interpreter import interpret, lowered
from physmle._fem.symbols import States, Symbols, Variable, constant_value
from physmle._parallel import world
from physmle._solvers.petsc import BlockSolver, SolverOptions


class MaternField:
    """What a plugin declared. `attach` gives it the mesh on which its SPDE is solved."""

    def __init__(
        self,
        symbols: Symbols,
        variables: Sequence[Variable],
        covariance: Any,
        length: Any,
        means: Sequence[Any],
    ) -> None:
        self.variables, self._symbols = list(variables), symbols
        self.length = lowered(length)
        self._numbers = [self.length, *(lowered(entry) for row in covariance for entry in row)]
        self._means = [lowered(mean) for mean in means]
        self._solver: tuple[float, BlockSolver] | None = None

    def attach(self, domain: Domain) -> None:
        self.domain, self._solver, self.transfer = domain, None, None
        if domain is not self._symbols.domain:
            self.transfer = domain.interpolation(
                self._symbols.domain.nodes,
                lambda which: f"{len(which):,} nodes of the PDE's mesh lie outside the fields' mesh",
            )

    def operator(self, length: float) -> Any:
        """A, on the mass matrix's pattern."""
        mass, stiffness = self.domain.mass_and_stiffness
        return type(mass)((mass.data / length**2 + stiffness.data, mass.indices, mass.indptr), mass.shape)

    def solver(self, length: float) -> BlockSolver:
        """The one factor of A, refactored when the length changes."""
        if self._solver is None:
            solver = BlockSolver(
                self.operator(length), SolverOptions("field_"), definite=True, team=world().solvers()
            )
        else:
            solver = self._solver[1]
            if self._solver[0] != length:
                solver.update(self.operator(length))
        self._solver = length, solver
        return solver

    def numbers(self, tangent: bool = False) -> tuple[float, Array]:
        """The length and Σ at the current parameters, or their derivatives along the chosen one."""
        numbers = [interpret(each, _uniform) for each in (self._tangents[0] if tangent else self._numbers)]
        return float(numbers[0]), np.reshape(numbers[1:], (len(self.variables), -1)).astype(float)

    def mean(self, tangent: bool = False) -> States:
        """The mean of each component, taken at the nodes of the field's mesh; or its derivative."""
        nodes = self.domain.nodes

        def terminals(terminal: Any, order: int, component: tuple[int, ...]) -> Any:
            is_position = isinstance(terminal, ufl.SpatialCoordinate)
            return nodes[:, component[0]] if is_position else _uniform(terminal, order, component)

        means = [
            interpret(each, terminals) + np.zeros(len(nodes))
            for each in (self._tangents[1] if tangent else self._means)
        ]
        return {variable: self.to_model(mean) for variable, mean in zip(self.variables, means, strict=True)}

    def to_model(self, block: Array) -> Array:
        return block if self.transfer is None else self.transfer @ block

    @cached_property
    def _tangents(self) -> list[list[Any]]:
        return [
            [lowered(self._symbols.tangent(each)) for each in group] for group in (self._numbers, self._means)
        ]


def _uniform(terminal: Any, order: int, component: tuple[int, ...]) -> float:
    if not isinstance(terminal, ufl.Constant):
        raise InputError(
            "matern_field: sigma, length and correlation may depend on parameters only, and the mean on "
            "the coordinates too; multiply the field by a Function, or add one to it, instead"
        )
    return constant_value(terminal, component)


@dataclass(frozen=True)
class Solves:
    """A⁻¹ R and A⁻¹ C~ A⁻¹ R, with the components' columns side by side. All derivatives share them."""

    once: Array
    twice: Array


class FieldCovariance:
    """A field at the parameters that were current when it was made."""

    def __init__(self, field: MaternField) -> None:
        self.field, self._count = field, len(field.variables)
        self._length, self._sigma = field.numbers()
        if not (0 < self._length < math.inf and np.isfinite(self._sigma).all()):
            raise (InputError if self._length == 0 else NumericalError)(
                f"a Matérn field needs a positive length and finite sigma; length is {self._length}"
            )
        variances, axes = np.linalg.eigh(self._sigma)
        if variances[0] < -1e-12 * variances[-1]:
            raise NumericalError("the correlations of a Matérn field are not those of any covariance matrix")
        self._root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        self._mass = field.domain.mass_and_stiffness[0]
        self._lumped = np.asarray(self._mass.sum(axis=1)).reshape(-1, 1)
        half = field.domain.dimension / 2
        self._nu = 2 - half
        self._scale = (4 * math.pi) ** half / (math.gamma(self._nu) * self._length ** (2 * self._nu))

    @property
    def _solver(self) -> BlockSolver:
        return self.field.solver(self._length)

    def solves(self, loads: States) -> Solves | None:
        """For the loads on this field's variables, if it has any."""
        given = [loads[each] for each in self.field.variables if each in loads]
        if not given:
            return None
        width, transfer = given[0].shape[1], self.field.transfer
        stacked = np.zeros((len(self._lumped), self._count * width), order="F")
        for index, variable in enumerate(self.field.variables):
            if variable in loads:
                load = loads[variable]
                stacked[:, index * width : (index + 1) * width] = (
                    load if transfer is None else transfer.T @ load
                )
        once = self._solver.solve(stacked)
        return Solves(once, self._solver.solve(self._lumped * once))

    def response(self, solves: Solves | None) -> States:
        """The covariance times the loads."""
        return {} if solves is None else self._mix(self._scale * self._sigma, solves.twice)

    def response_tangent(self, solves: Solves | None, length: float, sigma: Array) -> States:
        """The derivative of the covariance times the loads, where the length and Σ move at these rates."""
        if solves is None or not (length or sigma.any()):
            return {}
        weights = self._scale * (sigma - 2 * self._nu * length / self._length * self._sigma)
        if not length:
            return self._mix(weights, solves.twice)
        load = self._lumped * self._solver.solve(self._mass @ solves.once)
        load += self._mass @ solves.twice
        rate = 2 * length / self._length**3 * self._scale
        return self._mix(weights, solves.twice, rate * self._sigma, self._solver.solve(load))

    def latent(
        self, couplings: Mapping[Variable, Any], size: int, rates: tuple[float, Array] | None = None
    ) -> LatentField:
        """The field as it is seen through `couplings`; with the rates of the length and Σ, its derivative."""
        field, loadings = self.field, None
        if rates is None or any(each in couplings for each in field.variables):
            blocks = [
                couplings.get(each, scipy.sparse.csr_array((size, each.size))) for each in field.variables
            ]
            loadings = scipy.sparse.hstack(
                [each if field.transfer is None else each @ field.transfer for each in blocks], "csr"
            )
        if rates is None:
            return LatentField(
                loadings,
                self._sigma,
                field.operator(self._length),
                self._scale * self._lumped[:, 0],
                field.domain.nodes,
            )
        relative = rates[0] / self._length
        operator = -2 * relative / self._length**2 * self._mass if relative else None
        return LatentField(loadings, rates[1], operator, -2 * self._nu * relative, field.domain.nodes)

    def draw(self, generators: Sequence[np.random.Generator]) -> States:
        """Draws of mean zero, one column from each generator."""
        white = np.array([each.standard_normal((self._count, len(self._lumped))) for each in generators])
        load = np.sqrt(self._lumped) * white.transpose(1, 0, 2).reshape(-1, len(self._lumped)).T
        return self._mix(math.sqrt(self._scale) * self._root, self._solver.solve(load))

    def _mix(self, *pairs: Array) -> States:
        """The sum of (weights ⊗ I) block over pairs of arguments, by variable."""
        mixed = pairs[0] @ pairs[1].T.reshape(self._count, -1)
        for weights, block in zip(pairs[2::2], pairs[3::2], strict=True):
            mixed += weights @ block.T.reshape(self._count, -1)
        parts = mixed.reshape(self._count, -1, len(self._lumped))
        return {
            each: self.field.to_model(part.T) for each, part in zip(self.field.variables, parts, strict=True)
        }
