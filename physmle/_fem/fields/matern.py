"""A Matérn field as a plugin declared it, and the field's parameters at the model's current values.

With `tangent=True`, a method returns derivatives in place of values. They are taken with respect to the model
parameter that was chosen with `Symbols.set`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy.spatial import KDTree
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from physmle._fem.evaluation.pointwise import PointExpression
from physmle._fem.evaluation.probes import Probes
from physmle._fem.fields.spde import Shape, Spde
from physmle._fem.geometry.domain import Domain
from physmle._fem.geometry.periodicity import partners
from physmle._fem.geometry.routing import Routing
from physmle._fem.geometry.tags import Tag
from physmle._fem.symbolic.interpreter import interpret, lowered
from physmle._fem.symbolic.symbols import States, Symbols, Variable, constant_value
from physmle._messages.errors import InputError, NumericalError
from physmle._model.field_settings import LEAST_NU, MOST_NU
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.sites import selection
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.multifrontal.factor import Analysis
from physmle._solvers.multifrontal.nested_dissection import FOR_SOLVES
from physmle._solvers.petsc.solver import SolverOptions
from physmle._solvers.products import BlockOperator

# Returns an expression's values at fixed points. Called with True, it returns their derivatives.
Evaluator = Callable[[bool], Array]


@dataclass(frozen=True)
class Declaration:
    """The arguments with which a plugin declared a field, as UFL expressions or numbers.

    Attributes:
        covariance: Σ, the covariance between the components.
        profiles: For each component, a factor on its sigma that may vary in space. Empty if all are one.
        means: The mean of each component. Empty for a further scale, which is added to another field.
        length: The correlation length, as the plugin gave it.
        stretch: A factor on the length, from the option `log_length`.
        nu: The smoothness.
        ratio: The length along `angle` divided by the length across it.
        angle: The direction of the anisotropy, in degrees anticlockwise from the x axis.
        barriers: The tags of the cells that correlation does not cross.
        in_time: "steady", "white" or "ar1".
        timescale: The correlation time of an "ar1" field.
        periodic: The axes along which the field is periodic.
        is_lumped: The SPDE's operator has the lumped mass matrix, as in INLA and sdmTMB.
    """

    covariance: Sequence[Sequence[Expr | float]]
    profiles: Sequence[Expr | float]
    means: Sequence[Expr | float]
    length: Expr | float
    stretch: Expr | float
    nu: Expr | float
    ratio: Expr | float
    angle: Expr | float
    barriers: Sequence[Tag]
    in_time: str
    timescale: Expr | float
    periodic: tuple[int, ...]
    is_lumped: bool


@dataclass(frozen=True, eq=False)
class FieldParameters:
    """The numerical values of a field's parameters, or their derivatives along one model parameter.

    Attributes:
        shape: The length, smoothness and anisotropy.
        sigma: Σ, the covariance matrix of the components.
        timescale: The correlation time of an "ar1" field.
        profiles: Each component's factor on sigma, at the nodes of the model's mesh. Empty if there is none.
        has_shape: Some entry of `shape` is not zero, on some rank.
        has_profiles: Some entry of `profiles` is not zero, on some rank.
    """

    shape: Shape
    sigma: Array
    timescale: float
    profiles: list[Array]
    has_shape: bool
    has_profiles: bool


def varies(expression: Expr) -> bool:
    """Returns whether an expression may vary in space: whether it reads the coordinates or a Function."""
    terminals = traverse_unique_terminals(ufl.as_ufl(expression))
    return any(isinstance(terminal, ufl.SpatialCoordinate | ufl.Coefficient) for terminal in terminals)


class MaternField:
    """A declared Matérn field, which evaluates its parameters and mean and keeps its SPDE's solvers.

    `attach` gives it the mesh on which its SPDE is solved. On a distributed mesh every method is collective.

    Attributes:
        variables: One for each component.
        transfer: Interpolates from the field's mesh to the nodes of the model's, or copies values across
            periodic sides. None if neither is needed.
        routing: Moves values between the ranks that have the model's nodes and the ranks that interpolate
            there. None unless the two meshes differ and are distributed.
    """

    def __init__(self, symbols: Symbols, variables: Sequence[Variable], declared: Declaration) -> None:
        self.variables = list(variables)
        self._symbols = symbols
        self._team = symbols.domain.team
        self.declared = declared
        self._length = lowered(declared.length * declared.stretch)
        entries = [entry for row in declared.covariance for entry in row]
        uniform = (declared.nu, declared.ratio, declared.angle, declared.timescale, *entries)
        self._uniform = [lowered(expression) for expression in uniform]
        if any(map(varies, self._uniform)):
            raise InputError(
                "matern_field: nu, ratio, angle, timescale and correlation may depend on parameters only"
            )
        self._means = [lowered(mean) for mean in declared.means]
        for expression in map(ufl.as_ufl, [self._length, *self._uniform, *self._means, *declared.profiles]):
            if symbols.changes_in_time(expression) or symbols.columns_in(expression):
                raise InputError(
                    "matern_field: its arguments cannot depend on the time or a Column; multiply the field "
                    "by that, or add that to it"
                )
        self._solvers: dict[int, BlockSolver] = {}

    @property
    def is_added(self) -> bool:
        """Whether this is a further scale, which is added to another field and has no mean."""
        return not self._means

    @property
    def may_be_fractional(self) -> bool:
        """Whether nu + d/2 may be other than a whole number, which needs the rational approximation."""
        nu = self.declared.nu
        return not isinstance(nu, int | float) or bool((nu + self._symbols.domain.dimension / 2) % 1)

    @property
    def length_name(self) -> str | None:
        """The name of the parameter that the plugin gave as the length, or None if it gave anything else."""
        constants = self._symbols.parameters.items()
        return next((name for name, constant in constants if constant is self.declared.length), None)

    def attach(self, domain: Domain, box: Array, design_length: float | None) -> None:
        """Sets the mesh on which the field's SPDE is solved, and builds the interpolation from it.

        Args:
            domain: The field's mesh, which may be the model's.
            box: The lower and upper corner of a box. Beyond it, sigma and the length keep the values that
                they have on its sides.
            design_length: The length for which the rational approximation is laid out. With None, the
                approximation follows the field's length.
        """
        self.domain = domain
        self._box = box
        self._design_length = design_length
        self.transfer: BlockOperator | None = None
        self.routing: Routing | None = None
        self._partners = None
        if self.declared.periodic:
            self._partners = partners(domain, domain.nodes, self.declared.periodic)
            self.transfer = BlockOperator(selection(self._partners, len(domain.nodes)))
        elif domain is not self._symbols.domain:
            describe = "{:,} nodes of the PDE's mesh lie outside the fields' mesh".format
            nodes = self._symbols.domain.nodes
            if self._team.size > 1:
                self.routing = Routing(domain, nodes, describe)
                nodes = self.routing.points
            self.transfer = BlockOperator(domain.interpolation(nodes, lambda outside: describe(len(outside))))

    @cached_property
    def spde(self) -> Spde:
        declared = self.declared
        return Spde(self.domain, declared.barriers, self._design_length, self._partners, declared.is_lumped)

    def solver(self, pole: int, matrix: SparseMatrix) -> BlockSolver:
        """Returns a solver for the matrix of one pole of the rational approximation.

        Pole 0 is the SPDE's operator itself. One factorisation is kept for each pole, and is computed again
        when the matrix's entries change.
        """
        solver = self._solvers.get(pole)
        if solver is not None and solver.matrix is matrix:
            return solver
        if solver is None or not self._team.all(np.array_equal(solver.matrix.data, matrix.data)):
            if solver and solver.uses_petsc:
                solver.update(matrix)
            else:
                del solver
                self._solvers.pop(pole, None)  # its memory is free for the next
                solver = BlockSolver(
                    matrix,
                    SolverOptions("field_"),
                    lambda: self._analysis,
                    definite=True,
                    ownership=self.spde.ownership,
                    iterative=self._symbols.solving.is_iterative,
                )
        solver.matrix = matrix
        self._solvers[pole] = solver
        return solver

    @cached_property
    def _analysis(self) -> Analysis:
        return Analysis(self.domain.nodes, FOR_SOLVES)

    def parameters(self, tangent: bool = False) -> FieldParameters:
        """Evaluates the field's parameters at the model's current values, or their derivatives."""
        uniform = [float(self._value(expression, tangent)) for expression in self._uniform]
        nu, ratio, angle, timescale, *sigma = uniform
        length = self._lengths(tangent) if self._lengths else self._value(self._length, tangent)
        shape = Shape(length, nu, ratio, angle)
        model_domain = self._symbols.domain
        ownership = model_domain.ownership(model_domain.linear_space)
        # A covariate may jump at a node, where the owner's value then holds.
        profiles = [ownership.spread(profile(tangent)[: ownership.owned]) for profile in self._profiles]
        return FieldParameters(
            shape,
            np.reshape(sigma, (len(self.variables), -1)),
            timescale,
            profiles,
            has_shape=self._team.any(bool(shape)),
            has_profiles=self._team.any([profile.any() for profile in profiles]),
        )

    def overall_shape(self) -> Shape:
        """Returns the field's length, smoothness and anisotropy, in a form that is the same on all ranks.

        A length that varies over a distributed mesh is reduced to three: the least, the median and the
        largest.
        """
        shape = self.parameters().shape
        if self._team.size == 1 or not self._lengths:
            return shape
        lengths = shape.length[: self.domain.owned_cells]
        median = self._team.quantile(np.abs(lengths), 0.5)
        return replace(
            shape,
            length=np.array([self._team.least(lengths.min()), median, self._team.largest(lengths.max())]),
        )

    def checked_parameters(self) -> FieldParameters:
        """Returns `parameters()`, or raises an error that names a value outside its valid range."""
        parameters = self.parameters()
        shape = parameters.shape
        lengths = np.atleast_1d(shape.length)
        is_valid = (lengths > 0) & (lengths < math.inf)
        invalid_lengths = np.concatenate(self._team.gather(lengths[~is_valid][:1]))
        if len(invalid_lengths):
            is_input = not self._lengths and invalid_lengths[0] == 0
            error_type = InputError if is_input else NumericalError
            raise error_type(
                f"a Matérn field needs a positive length that is finite, not {invalid_lengths[0]}"
            )
        if not self._team.all(
            [np.isfinite(values).all() for values in (parameters.sigma, *parameters.profiles)]
        ):
            raise NumericalError("a Matérn field needs a finite sigma")
        if not LEAST_NU <= shape.nu <= MOST_NU:
            raise InputError(f"a Matérn field needs nu from {LEAST_NU} to {MOST_NU:g}, not {shape.nu:g}")
        if not 0 < shape.ratio < math.inf:
            raise InputError(f"a Matérn field needs a positive ratio, not {shape.ratio:g}")
        if not 0 < parameters.timescale < math.inf:
            raise NumericalError(f"a Matérn field needs a positive timescale, not {parameters.timescale:g}")
        return parameters

    def mean(self, tangent: bool = False) -> States:
        """Returns each component's mean at the nodes of the model's mesh, or its derivative.

        The mean is evaluated at the nodes of the field's mesh and interpolated. A further scale gives an
        empty dictionary.
        """
        return {
            variable: self.to_model(self._value(mean, tangent) + np.zeros(len(self.domain.nodes)))
            for variable, mean in zip(self.variables, self._means, strict=False)
        }

    def to_model(self, values: Array) -> Array:
        """Interpolates nodal values from the field's mesh to the model's."""
        values = values if self.transfer is None else self.transfer.matrix @ values
        return self.routing.to_senders(values) if self.routing else values

    def from_model(self, loads: Array) -> Array:
        """Moves a block of loads from the model's mesh to the field's, by the transpose of `to_model`."""
        loads = self.routing.to_holders(loads) if self.routing else loads
        return loads if self.transfer is None else self.transfer.T @ loads

    def _value(self, expression: Expr, tangent: bool) -> Any:
        """Evaluates an expression of the parameters and coordinates, or its derivative.

        The result is one number, or one for each node of the field's mesh if it reads the coordinates.
        """

        def terminals(terminal: Expr, order: int, component: tuple[int, ...]) -> Any:
            if isinstance(terminal, ufl.SpatialCoordinate):
                return self.domain.nodes[:, component[0]]
            if not isinstance(terminal, ufl.Constant):
                raise InputError(
                    "matern_field: the mean may depend on parameters and coordinates only; "
                    "add the Function to the field instead"
                )
            return constant_value(terminal, component)

        return interpret(self._tangents[id(expression)] if tangent else expression, terminals)

    @cached_property
    def _tangents(self) -> dict[int, Expr]:
        """The derivative of each of the field's expressions, keyed by the `id` of the expression."""
        expressions = self._length, *self._uniform, *self._means
        return {id(expression): lowered(self._symbols.tangent(expression)) for expression in expressions}

    @cached_property
    def _lengths(self) -> Evaluator | None:
        """The evaluator of the length at the centres of the field's cells, or None if it is uniform."""
        return self._evaluator_at(self._length, self.domain.centres) if varies(self._length) else None

    @cached_property
    def _profiles(self) -> list[Evaluator]:
        """The evaluator of each component's profile at the nodes of the model's mesh."""
        return [self._evaluator_at(profile, self._symbols.domain.nodes) for profile in self.declared.profiles]

    def _evaluator_at(self, expression: Expr, points: Array) -> Evaluator:
        """Returns a function that evaluates an expression, or its derivative, at some points.

        The points are first clipped to the box of `attach`. A Function has no value outside the model's mesh,
        so for an expression that reads one, a point outside moves to the nearest centre of a cell.
        """
        symbols = self._symbols
        model_domain = self._symbols.domain
        points = np.clip(points, *self._box)
        terminals = list(traverse_unique_terminals(ufl.as_ufl(expression)))
        if any(terminal in symbols.views for terminal in terminals):
            raise InputError("matern_field: sigma and length cannot depend on a field or a state")
        routing = None
        if any(isinstance(terminal, ufl.Coefficient) for terminal in terminals):
            if self._team.size > 1:
                routing = Routing(model_domain, points)
                points = routing.points.copy()
            outside = model_domain.find(points)[0] < 0
            points[outside] = model_domain.centres[KDTree(model_domain.centres).query(points[outside])[1]]
        probes = Probes(model_domain, points, None, lambda *_: "a cell's centre lies outside its own mesh")
        at_points = PointExpression(expression, probes, symbols)

        def evaluate(tangent: bool) -> Array:
            values = at_points.value(tangent=tangent)
            return routing.to_senders(values) if routing else values

        return evaluate
