"""Builds the coefficients that are not random: point sources, formulas, and inputs from files."""

from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._fem import compat
from physmle._fem.geometry.domain import Domain
from physmle._fem.symbolic.symbols import Symbols
from physmle._messages.errors import InputError
from physmle._messages.keywords import number
from physmle._model.declarations import file_and_variables
from physmle._numerics.arrays import Array
from physmle._observations.known_inputs import KnownInput


def as_expression(symbols: Symbols, definition: Any) -> Expr:
    """Converts the text of a formula, a number, or a sequence of numbers to a UFL expression."""
    value = symbols.formula(definition) if isinstance(definition, str) else definition
    return ufl.as_vector(list(value)) if isinstance(value, Sequence | np.ndarray) else ufl.as_ufl(value)


def input_coefficient(symbols: Symbols, text: Any, known: KnownInput | None) -> Expr:
    """Returns the UFL coefficient that stands for one of a model's `Input`s.

    Args:
        symbols: The model's symbols, with which the coefficient of a file is registered.
        text: The value of the `Input`: a number, a formula, or a file with the names of its variables.
        known: The contents of that file. If it has not been read yet, this is None and the coefficient is 1.
    """
    file_reference = file_and_variables(text)
    if file_reference is None:
        return as_expression(symbols, text)
    domain = symbols.domain
    components = max(sum("=" not in word for word in file_reference[1]), 1)
    function = fem.Function(
        fem.functionspace(domain.mesh, ("Lagrange", 1, (components,) if components > 1 else ()))
    )
    if known is None:
        function.x.array[:] = 1
        return function
    nodal_values = known.interpolant(
        function.function_space.tabulate_dof_coordinates()[:, : domain.coordinates]
    )
    constants = [] if known.times is None else [symbols.time]
    symbols.register_known(function, constants, lambda *time: nodal_values(*time).ravel())
    return function


def delta(symbols: Symbols, degree: int, point: Sequence[Any]) -> fem.Function:
    """Returns a discrete Dirac delta at a point, as a discontinuous polynomial on the cell that holds it.

    Its integral against any polynomial up to `degree` is that polynomial's value at the point. Each
    coordinate is a number or a `Column`, and a `Column` moves the point from one experiment to the next.
    """
    domain = symbols.domain
    coordinates = list(point) if isinstance(point, Sequence | np.ndarray) else [point]
    if len(coordinates) != domain.coordinates or domain.is_surface:
        raise InputError(f"point_source: the point needs {domain.coordinates} coordinate(s)")
    column_axes = [axis for axis, coordinate in enumerate(coordinates) if isinstance(coordinate, Expr)]
    if not all(
        any(coordinates[axis] is column for column in symbols.columns.values()) for axis in column_axes
    ):
        raise InputError(
            "point_source: each coordinate must be a number or a Column; for a place that is estimated or "
            "moves, write a narrow Gaussian in UFL"
        )
    position = np.array(
        [
            0 if axis in column_axes else number("a coordinate", coordinate)
            for axis, coordinate in enumerate(coordinates)
        ],
        float,
    )
    cell_type = domain.mesh.basix_cell()
    element = basix.ufl.element(
        "Lagrange", cell_type, degree, basix.LagrangeVariant.equispaced, discontinuous=True
    )
    function = fem.Function(fem.functionspace(domain.mesh, element))

    def values(*settings: float) -> Array:
        position[column_axes] = settings
        dof_values = np.zeros(len(function.x.array))
        if domain.is_sample and not domain.covers(position[None])[0]:  # the whole mesh may hold it
            return dof_values
        position_text = ", ".join(f"{value:g}" for value in position)
        cells, reference = domain.locate_among_ranks(
            position[None], lambda _: f"point_source: the point ({position_text}) lies outside the mesh"
        )
        if cells[0] >= 0:
            dofs = function.function_space.dofmap.cell_dofs(cells[0])
            dof_values[dofs] = _dual_values(domain, element.basix_element, cells[0], reference)
        # The rank that found it may have the cell as a ghost, and its owner integrates there.
        return domain.ownership(function.function_space).summed(dof_values)

    symbols.register_known(function, [coordinates[axis] for axis in column_axes], values)
    return function


def _dual_values(domain: Domain, element: Any, cell: int, reference: Array) -> Array:
    """Returns the coefficients M⁻¹ φ(x) of the Dirac delta at the reference point x of a cell.

    φ is the element's basis, and M is its mass matrix on that cell.
    """
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree + 4)
    nodes = domain.mesh.geometry.x[compat.geometry_nodes(domain.mesh)[cell], : domain.dimension]
    geometry = domain.mesh.ufl_domain().ufl_coordinate_element().basix_element
    jacobians = geometry.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2) @ nodes
    basis = element.tabulate(0, points)[0, :, :, 0]
    mass = basis.T @ ((weights * np.abs(np.linalg.det(jacobians)))[:, None] * basis)
    return np.linalg.solve(mass, element.tabulate(0, reference)[0, 0, :, 0])
