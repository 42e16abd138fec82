"""A dolfinx mesh with its tags, and where points lie in it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

from physmle._arrays import Array, SparseMatrix
from physmle._errors import InputError, unknown
from physmle._fem import compat
from physmle._fem.assembly import Assembler
from physmle._mesh.mesh import CELL_TYPES, Mesh

# How far outside its cell, in cell widths, a point still counts as inside.
_SLACK = 1e-8
# By dimension, how many cells with near centres are tried for a point.
_NEAREST_CELLS = {1: 2, 2: 8, 3: 32}

Tag = int | str


class Domain:
    """Each rank holds the whole mesh, so that it can solve for its own columns."""

    def __init__(self, arrays: Mesh) -> None:
        self.arrays = arrays
        shape, self.dimension, self._degree, _ = CELL_TYPES[arrays.cell_type]
        self.coordinates = arrays.dimension  # more than the cells' own dimension on the sphere
        self._element = basix.ufl.element("Lagrange", shape, self._degree, shape=(self.coordinates,))
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(shape), arrays.cells.shape[1])
        cells = np.ascontiguousarray(arrays.cells[:, order], dtype=np.int64)
        self.mesh = compat.create_mesh(cells, np.array(arrays.points, order="C"), ufl.Mesh(self._element))
        self.is_simplex = shape in ("interval", "triangle", "tetrahedron")
        self.is_affine = self.is_simplex and self._degree == 1

    @cached_property
    def linear_space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", 1))

    @cached_property
    def nodes(self) -> Array:
        """The coordinates of the linear space's unknowns."""
        return self.linear_space.tabulate_dof_coordinates()[:, : self.coordinates]

    @cached_property
    def centres(self) -> Array:
        """Of the cells."""
        return self.nodes[self.linear_space.dofmap.list].mean(axis=1)

    @cached_property
    def mass_and_stiffness(self) -> tuple[SparseMatrix, SparseMatrix]:
        u = ufl.TrialFunction(self.linear_space)
        v = ufl.TestFunction(self.linear_space)
        stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return Assembler(u * v * ufl.dx).matrix(), Assembler(stiffness).matrix()

    def lagrange(self, degree: int) -> basix.finite_element.FiniteElement:
        """The scalar basix element of a degree on this mesh's cells."""
        kind = (basix.ElementFamily.P, self._element.cell_type, degree, basix.LagrangeVariant.equispaced)
        return basix.create_element(*kind, discontinuous=True)

    def interpolation(self, points: Array, describe: Callable[[Array], str]) -> SparseMatrix:
        """The sparse matrix from the linear space to its values at points."""
        cells, reference = self.locate(points, describe, any_cell=True)
        weights = self.lagrange(1).tabulate(0, reference)[0, :, :, 0]
        starts = np.arange(len(points) + 1) * weights.shape[1]
        columns = self.linear_space.dofmap.list[cells].ravel()
        weights[np.abs(weights) < 1e-11] = (
            0  # at a node the others are rounding, and would widen every stencil
        )
        matrix = scipy.sparse.csr_array(
            (weights.ravel(), columns, starts), shape=(len(points), len(self.nodes))
        )
        matrix.eliminate_zeros()
        return matrix

    def moved(self, points: Array, offset: Sequence[float]) -> Array:
        """The points at an offset from some others."""
        return points + offset

    def locate(
        self, points: Array, describe: Callable[[Array], str], any_cell: bool = False
    ) -> tuple[Array, Array]:
        """One cell for each point, and the point's reference coordinates there.

        With `any_cell` the search is quicker, and a point on the border of several cells may get another
        one. That changes nothing for a continuous function.

        Raises:
            InputError: With the words of `describe(indices)`, if some points are in no cell.
        """
        is_plain = self.is_affine and self.dimension == self.coordinates
        cells, reference = self._find_near_centres(points) if any_cell and is_plain else self.find(points)
        if (cells < 0).any():
            raise InputError(describe(np.flatnonzero(cells < 0)))
        return cells, reference

    def find(self, points: Array) -> tuple[Array, Array]:
        """As `locate`, with cell -1 for a point outside."""
        cells = np.full(len(points), -1, np.int32)
        reference = np.zeros(points.shape)
        for start in range(0, len(points), 100_000):
            part = np.pad(points[start : start + 100_000], ((0, 0), (0, 3 - self.dimension)))
            hits = dolfinx.geometry.compute_collisions_points(self._boxes, np.ascontiguousarray(part))
            if len(hits.array):
                owner = start + np.repeat(np.arange(len(part)), np.diff(hits.offsets))
                place, outside = self._pull_back(points[owner], hits.array)
                order = np.lexsort((outside, owner))
                best = order[np.unique(owner[order], return_index=True)[1]]
                best = best[outside[best] <= 0]
                cells[owner[best]] = hits.array[best]
                reference[owner[best]] = place[best]
        return cells, reference

    def _find_near_centres(self, points: Array) -> tuple[Array, Array]:
        """As `find`. It tries the cells with the nearest centres first, which seldom fails."""
        corners = self.mesh.geometry.x[compat.geometry_nodes(self.mesh).T, : self.dimension]
        tree = KDTree(corners.mean(axis=0), balanced_tree=False, compact_nodes=False)
        cells = np.full(len(points), -1, np.int32)
        reference = np.zeros(points.shape)
        missing = np.arange(len(points))
        for neighbour in range(1, min(_NEAREST_CELLS[self.dimension], tree.n) + 1):
            near = tree.query(points[missing], [neighbour])[1][:, 0]
            reference[missing], outside = self._pull_back(points[missing], near)
            cells[missing] = near
            if not len(missing := missing[outside > 0]):
                return cells, reference
        cells[missing], reference[missing] = self.find(points[missing])
        return cells, reference

    @cached_property
    def _boxes(self) -> dolfinx.geometry.BoundingBoxTree:
        widest = np.ptp(self.mesh.geometry.x[compat.geometry_nodes(self.mesh).T], axis=0).max()
        # A curved cell can bulge beyond the box of its nodes.
        padding = widest * (_SLACK if self._degree == 1 else 0.25) + 1e-14 * np.abs(self.arrays.points).max()
        return compat.bounding_boxes(self.mesh, padding)

    def _pull_back(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """Newton's method for all pairs at once; also how far each point is outside, less the slack."""
        nodes = self.mesh.geometry.x[compat.geometry_nodes(self.mesh)[cells], : self.dimension]
        by_node = np.ascontiguousarray(nodes.transpose(1, 2, 0))  # numpy is slow along a short last axis
        rounding = 16 * np.finfo(float).eps * np.abs(points).max(axis=1) / np.ptp(by_node, axis=0).min(axis=0)
        target = points - nodes[:, 0]
        nodes = nodes - nodes[:, :1]
        place = np.full(points.shape, 1 / (self.dimension + 1))
        for _ in range(1 if self.is_affine else 12):
            table = self._element.basix_element.tabulate(1, place[:1] if self.is_affine else place)[..., 0]
            mapped = table.transpose(1, 0, 2) @ nodes
            jacobian = mapped[:, 1:].transpose(0, 2, 1)
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(self.dimension)
            step = np.linalg.solve(jacobian, (target - mapped[:, 0])[..., None])[..., 0]
            place = np.clip(place + step, -0.5, 1.5)
        beyond = place.sum(axis=1) if self.is_simplex else place.max(axis=1)
        outside = np.maximum(-place.min(axis=1), beyond - 1)
        if not self.is_affine:
            outside[np.abs(step).max(axis=1) > 1e-6] = np.inf
        return place, outside - _SLACK - rounding

    def tagged(self, dimension: int, tags: Sequence[Tag]) -> Array:
        """The cells, or facets, that carry any of these numbers or names."""
        facets = dimension < self.dimension
        arrays = self.arrays
        names, marks = (
            (arrays.facet_names, arrays.facet_tags) if facets else (arrays.cell_names, arrays.cell_tags)
        )
        if not facets:
            marks = np.concatenate([marks, arrays.further_cell_tags[:, 1]])
        numbers = [names.get(tag, tag) if isinstance(tag, str) else tag for tag in tags]
        for tag, tag_number in zip(tags, numbers, strict=True):
            if isinstance(tag_number, str) or tag_number not in marks:
                raise unknown("boundary tag" if facets else "region tag", tag, [*names, *np.unique(marks)])
        chosen = np.isin(marks, numbers)
        if not facets:
            cells = np.concatenate([np.arange(len(arrays.cell_tags)), arrays.further_cell_tags[:, 0]])[chosen]
            return np.flatnonzero(np.isin(self.mesh.topology.original_cell_index, cells)).astype(np.int32)
        wanted = {tuple(corners) for corners in np.sort(arrays.facets[chosen], axis=1).tolist()}
        near = np.flatnonzero(np.isin(self._facet_nodes, arrays.facets[chosen]).all(axis=1))
        return near[[tuple(corners) in wanted for corners in self._facet_nodes[near].tolist()]].astype(
            np.int32
        )

    def exterior_facets(self) -> Array:
        self.mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        return dolfinx.mesh.exterior_facet_indices(self.mesh.topology)

    @cached_property
    def _facet_nodes(self) -> Array:
        """Each facet's corners, in the numbering of the arrays."""
        topology = self.mesh.topology
        top = self.dimension
        for pair in ((top - 1, 0), (top - 1, top), (top, 0)):
            topology.create_connectivity(*pair)
        cell_vertices = topology.connectivity(top, 0).array.reshape(len(self.arrays.cells), -1)
        original = np.empty(cell_vertices.max() + 1, int)
        corner_nodes = compat.geometry_nodes(self.mesh)[:, : cell_vertices.shape[1]]
        original[cell_vertices] = np.asarray(self.mesh.geometry.input_global_indices)[corner_nodes]
        facets = topology.connectivity(top - 1, 0)
        return np.sort(original[facets.array.reshape(facets.num_nodes, -1)], axis=1)
