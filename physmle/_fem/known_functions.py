"""Coefficients that are not random: point sources, formulas, and inputs from files."""

from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._fem import compat
from physmle._fem.domain import Domain
from physmle._fem.symbols import Symbols
from physmle._keywords import number
from physmle._model.declarations import file_and_variables
from physmle._observations.known_inputs import KnownInput


def as_expression(symbols: Symbols, given: Any) -> Expr:
    """From the text of a formula, a number, or a sequence of numbers."""
    value = symbols.formula(given) if isinstance(given, str) else given
    return ufl.as_vector(list(value)) if isinstance(value, Sequence | np.ndarray) else ufl.as_ufl(value)


def input_coefficient(symbols: Symbols, text: Any, known: KnownInput | None) -> Expr:
    """What an `Input` reads as. A file that has not been read yet counts as ones."""
    named = file_and_variables(text)
    if named is None:
        return as_expression(symbols, text)
    domain = symbols.domain
    count = max(sum("=" not in word for word in named[1]), 1)
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (count,) if count > 1 else ())))
    if known is None:
        function.x.array[:] = 1
        return function
    at_nodes = known.interpolant(function.function_space.tabulate_dof_coordinates()[:, : domain.coordinates])
    constants = [] if known.times is None else [symbols.time]
    symbols.register_known(function, constants, lambda *time: at_nodes(*time).ravel())
    return function


def delta(symbols: Symbols, degree: int, point: Sequence[Any]) -> fem.Function:
    """The polynomial on one cell whose integral with any polynomial of a degree is that one's value."""
    domain = symbols.domain
    coordinates = list(point) if isinstance(point, Sequence | np.ndarray) else [point]
    if len(coordinates) != domain.coordinates or domain.is_surface:
        raise InputError(f"point_source: the point needs {domain.coordinates} coordinate(s)")
    moving = [axis for axis, given in enumerate(coordinates) if isinstance(given, Expr)]
    if not all(any(coordinates[axis] is column for column in symbols.columns.values()) for axis in moving):
        raise InputError(
            "point_source: each coordinate must be a number or a Column; for a place that is estimated or "
            "moves, write a narrow Gaussian in UFL"
        )
    place = np.array(
        [0 if axis in moving else number("a coordinate", given) for axis, given in enumerate(coordinates)],
        float,
    )
    cell_type = domain.mesh.basix_cell()
    element = basix.ufl.element(
        "Lagrange", cell_type, degree, basix.LagrangeVariant.equispaced, discontinuous=True
    )
    function = fem.Function(fem.functionspace(domain.mesh, element))

    def values(*settings: float) -> Array:
        place[moving] = settings
        found = np.zeros(len(function.x.array))
        if domain.is_sample and not domain.covers(place[None])[0]:  # the whole mesh may hold it
            return found
        shown = ", ".join(f"{value:g}" for value in place)
        cells, reference = domain.locate_among_ranks(
            place[None], lambda _: f"point_source: the point ({shown}) lies outside the mesh"
        )
        if cells[0] >= 0:
            dofs = function.function_space.dofmap.cell_dofs(cells[0])
            found[dofs] = _dual_values(domain, element.basix_element, cells[0], reference)
        # The rank that found it may have the cell as a ghost, and its owner integrates there.
        return domain.ownership(function.function_space).summed(found)

    symbols.register_known(function, [coordinates[axis] for axis in moving], values)
    return function


def _dual_values(domain: Domain, element: Any, cell: int, reference: Array) -> Array:
    """M⁻¹ φ(point), where M is the mass matrix of the element's basis φ on a cell."""
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree + 4)
    nodes = domain.mesh.geometry.x[compat.geometry_nodes(domain.mesh)[cell], : domain.dimension]
    geometry = domain.mesh.ufl_domain().ufl_coordinate_element().basix_element
    jacobians = geometry.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2) @ nodes
    basis = element.tabulate(0, points)[0, :, :, 0]
    mass = basis.T @ ((weights * np.abs(np.linalg.det(jacobians)))[:, None] * basis)
    return np.linalg.solve(mass, element.tabulate(0, reference)[0, 0, :, 0])
