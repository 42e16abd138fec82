"""Holds a dolfinx mesh with its tags, and locates points in its cells."""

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

from physmle._fem import compat
from physmle._fem.geometry.assembly import Assembler
from physmle._fem.geometry.tags import DistributedTags, Tag, WholeTags
from physmle._mesh.mesh import CELL_TYPES, Mesh, MeshSource
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import ALONE, Team
from physmle._solvers.petsc.ownership import Ownership

# How far outside its cell, in cell widths, a point still counts as inside.
_SLACK = 1e-8
# By dimension, how many cells with near centres are tried for a point.
_NEAREST_CELLS = {1: 2, 2: 8, 3: 32}
_POINTS_AT_ONCE = 100_000
# The search tree of the cells' centres is kept for further points, unless that would take much memory.
_MOST_KEPT_CENTRES = 1_000_000
# A distributed mesh needs at least this many cells for each rank.
LEAST_CELLS = 2


class Domain:
    """A dolfinx mesh on one rank, or partitioned over several.

    The constructor is collective, and so are the methods that say so.

    Args:
        source: The nodes, cells and tags to build the mesh from.
        team: The ranks that share the mesh.
        has_ghost_cells: Each rank also gets the neighbours of its cells, for integrals over interior facets.

    Attributes:
        mesh: The dolfinx mesh.
        dimension: The topological dimension.
        coordinates: The geometric dimension, which is the number of coordinates of a point.
        is_sample: The mesh is a small stand-in for another, and may lack that one's tags and boundaries.
    """

    def __init__(self, source: MeshSource, team: Team = ALONE, has_ghost_cells: bool = False) -> None:
        self.source = source
        self.team = team
        shape, self.dimension, self._degree, _ = CELL_TYPES[source.cell_type]
        self.coordinates = source.dimension
        self.is_surface = self.dimension < self.coordinates
        self.is_simplex = shape in ("interval", "triangle", "tetrahedron")
        self.is_affine = self.is_simplex and self._degree == 1
        self._element = basix.ufl.element("Lagrange", shape, self._degree, shape=(self.coordinates,))
        self._ownerships: dict[int, tuple[fem.FunctionSpace, Ownership]] = {}
        self._centre_tree: KDTree | None = None
        self._tags: WholeTags | DistributedTags
        if team.size == 1:
            self.source = whole = source.whole()
            self.mesh = self._create_mesh(whole.cells, whole.points, has_ghost_cells)
            self.is_sample = whole.is_sample
            self._tags = WholeTags(self.mesh, whole)
            return
        too_few = InputError(f"the mesh has too few cells for {argument('ranks_per_solve', team.size)}")
        if source.cell_count < LEAST_CELLS * team.size:
            raise too_few
        part = source.part(team.rank, team.size)
        self.mesh = self._create_mesh(part.cells, part.points, has_ghost_cells)
        if team.any(self.owned_cells == 0):
            raise too_few
        self.is_sample = getattr(source, "is_sample", False)
        self._tags = (
            WholeTags(self.mesh, source.whole()) if self.is_sample else DistributedTags(self.mesh, part, team)
        )
        self._built_geometry = self.mesh.geometry.x.copy()

    def twin(self) -> "Domain":
        """Returns a domain with the mesh as it was built, before a plugin could move its nodes.

        A serial mesh is built again. A distributed one has its coordinates reset in place, and is returned
        itself.
        """
        if self.team.size == 1:
            return type(self)(self.source)
        self.mesh.geometry.x[:] = self._built_geometry
        return self

    @property
    def owned_cells(self) -> int:
        """The number of cells that this rank owns. They come before its ghost cells."""
        return self.mesh.topology.index_map(self.dimension).size_local

    def ownership(self, space: fem.FunctionSpace) -> Ownership:
        """Returns the division of a space's degrees of freedom into owned ones and ghosts. Collective."""
        if id(space) not in self._ownerships:
            index_map = space.dofmap.index_map
            block = space.dofmap.index_map_bs
            ghosts = (block * np.asarray(index_map.ghosts)[:, None] + np.arange(block)).ravel()
            self._ownerships[id(space)] = (
                space,
                Ownership(block * index_map.size_local, ghosts, self.team, block),
            )
        return self._ownerships[id(space)][1]

    @cached_property
    def linear_space(self) -> fem.FunctionSpace:
        """The scalar Lagrange space of degree 1."""
        return fem.functionspace(self.mesh, ("Lagrange", 1))

    @cached_property
    def nodes(self) -> Array:
        """The coordinates of the degrees of freedom of `linear_space`, shape (nodes, coordinates)."""
        return self.linear_space.tabulate_dof_coordinates()[:, : self.coordinates]

    @cached_property
    def centres(self) -> Array:
        """The centres of this rank's cells, shape (cells, coordinates)."""
        return self.nodes[self.linear_space.dofmap.list].mean(axis=1)

    @cached_property
    def mass_and_stiffness(self) -> tuple[SparseMatrix, SparseMatrix]:
        """This rank's parts of the mass matrix and the stiffness matrix of `linear_space`."""
        u = ufl.TrialFunction(self.linear_space)
        v = ufl.TestFunction(self.linear_space)
        stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return Assembler(u * v * ufl.dx).matrix(), Assembler(stiffness).matrix()

    def lagrange(self, degree: int) -> basix.finite_element.FiniteElement:
        """Creates the scalar, discontinuous Lagrange element of a degree on this mesh's type of cell."""
        kind = (basix.ElementFamily.P, self._element.cell_type, degree, basix.LagrangeVariant.equispaced)
        return basix.create_element(*kind, discontinuous=True)

    def linear_weights(self, reference: Array) -> Array:
        """Evaluates a cell's linear basis functions at reference coordinates, with shape (points, nodes)."""
        return self.lagrange(1).tabulate(0, reference)[0, :, :, 0]

    def interpolation(self, points: Array, describe: Callable[[Array], str]) -> SparseMatrix:
        """Returns the sparse matrix that evaluates a function of `linear_space` at some points.

        The points must lie in this rank's cells. `describe` is as for `locate`.
        """
        cells, reference = self.locate(points, describe, takes_any_cell=True)
        weights = self.linear_weights(reference)
        starts = np.arange(len(points) + 1) * weights.shape[1]
        columns = self.linear_space.dofmap.list[cells].ravel()
        # At a node the other weights are rounding, and would widen every stencil.
        weights[np.abs(weights) < 1e-11] = 0
        matrix = scipy.sparse.csr_array(
            (weights.ravel(), columns, starts), shape=(len(points), len(self.nodes))
        )
        matrix.eliminate_zeros()
        return matrix

    def moved(self, points: Array, offset: Sequence[float]) -> Array:
        """Returns the points, shifted by an offset."""
        return points + offset

    def locate(
        self, points: Array, describe: Callable[[Array], str], takes_any_cell: bool = False
    ) -> tuple[Array, Array]:
        """Returns the local cell that holds each point, and the point's reference coordinates in it.

        Args:
            points: Shape (n, coordinates).
            describe: Writes the error message, from the indices of the points that are in no cell.
            takes_any_cell: Use a quicker search, which may choose another cell for a point on the border of
                several. That changes nothing for a continuous function.

        Raises:
            InputError: If some points are in none of this rank's cells.
        """
        if takes_any_cell:
            cells, reference = self.find_quickly(points)
            missing = np.flatnonzero(cells < 0)
            cells[missing], reference[missing] = self.find(points[missing])
        else:
            cells, reference = self.find(points)
        if (cells < 0).any():
            raise InputError(describe(np.flatnonzero(cells < 0)))
        return cells, reference

    def locate_among_ranks(
        self, points: Array, describe: Callable[[Array], str], takes_any_cell: bool = False
    ) -> tuple[Array, Array]:
        """Returns cells and reference coordinates as `locate` does, for points that all ranks pass.

        One rank gets the cell of each point, and the others get -1 for it. Collective.
        """
        if self.team.size == 1:
            return self.locate(points, describe, takes_any_cell)
        cells, reference, missing = self._find_among_ranks(points, takes_any_cell)
        if len(missing):
            raise InputError(describe(missing))
        return cells, reference

    def is_on_border(self, reference: Array) -> Array:
        """Returns a mask of the reference coordinates that lie on the border of the reference cell."""
        beyond = reference.sum(axis=1) if self.is_simplex else reference.max(axis=1)
        return np.maximum(-reference.min(axis=1), beyond - 1) > -_SLACK

    def covers(self, points: Array) -> Array:
        """Returns a mask of the points that lie in the mesh. All ranks pass the same points. Collective."""
        return ~np.isin(np.arange(len(points)), self._find_among_ranks(points, takes_any_cell=True)[2])

    def find(self, points: Array) -> tuple[Array, Array]:
        """Returns the local cell of each point, or -1 if it is in none, and its reference coordinates.

        Of the cells whose bounding boxes hold a point, the one that it lies deepest within is chosen.
        """
        cells = np.full(len(points), -1, np.int32)
        reference = np.zeros((len(points), self.dimension))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            batch = np.pad(points[start : start + _POINTS_AT_ONCE], ((0, 0), (0, 3 - self.dimension)))
            hits = dolfinx.geometry.compute_collisions_points(self._boxes, np.ascontiguousarray(batch))
            if len(hits.array):
                point_of_hit = start + np.repeat(np.arange(len(batch)), np.diff(hits.offsets))
                hit_reference, outside = self._pull_back(points[point_of_hit], hits.array)
                order = np.lexsort((outside, point_of_hit))
                best = order[np.unique(point_of_hit[order], return_index=True)[1]]
                best = best[outside[best] <= 0]
                cells[point_of_hit[best]] = hits.array[best]
                reference[point_of_hit[best]] = hit_reference[best]
        return cells, reference

    def find_quickly(self, points: Array) -> tuple[Array, Array]:
        """Returns cells and reference coordinates as `find` does, but may give -1 for a point in the mesh.

        It tries only the cells with the nearest centres, and so misses a few points. On a surface, or on
        cells that are not affine, it finds none.
        """
        cells = np.full(len(points), -1, np.int32)
        reference = np.zeros((len(points), self.dimension))
        if not (len(points) and self.is_affine) or self.is_surface:
            return cells, reference
        coordinates = self.mesh.geometry.x[:, : self.dimension]
        corners = compat.geometry_nodes(self.mesh).T
        tree = self._centre_tree
        if tree is None:
            centres = sum(coordinates[corner] for corner in corners) / len(corners)
            tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
            self._centre_tree = tree if tree.n <= _MOST_KEPT_CENTRES else None
        candidates = np.flatnonzero(is_within(points, self.box))
        tries = min(_NEAREST_CELLS[self.dimension], tree.n)
        reach = np.inf
        if self.team.size > 1:  # many points belong to other ranks, and a search far from all cells is slow
            tries = min(tries, 6)
            reach = 2 * np.median(np.linalg.norm(tree.data - coordinates[corners[0]], axis=1))
        for start in range(0, len(candidates), _POINTS_AT_ONCE):
            missing = candidates[start : start + _POINTS_AT_ONCE]
            for neighbour in range(1, tries + 1):
                near = tree.query(points[missing], [neighbour], distance_upper_bound=reach)[1][:, 0]
                is_in_reach = near < tree.n
                missing = missing[is_in_reach]
                near = near[is_in_reach]
                if not len(missing):
                    break
                reference[missing], outside = self._pull_back(points[missing], near)
                cells[missing] = np.where(outside <= 0, near, -1)
                missing = missing[outside > 0]
        return cells, reference

    @property
    def box(self) -> Array:
        """The lower and the upper corner of a padded bounding box of this rank's cells, as two rows."""
        coordinates = self.mesh.geometry.x[:, : self.coordinates]
        lower = coordinates.min(axis=0)
        upper = coordinates.max(axis=0)
        is_flat = self._degree == 1 and not self.is_surface
        padding = (upper - lower).max() * (_SLACK if is_flat else 0.25) + 1e-14 * np.abs(coordinates).max()
        return np.array([lower - padding, upper + padding])

    def _find_among_ranks(self, points: Array, takes_any_cell: bool) -> tuple[Array, Array, Array]:
        """Assigns each point to the lowest rank that finds it. All ranks pass the same points. Collective.

        Returns:
            The local cell of each point, or -1 unless it is assigned to this rank; the reference coordinates;
                and the indices of the points that no rank finds.
        """
        team = self.team
        cells = np.full(len(points), -1, np.int32)
        reference = np.zeros((len(points), self.dimension))
        missing = np.arange(len(points))
        for search in (self.find_quickly, self.find) if takes_any_cell else (self.find,):
            local_cells, reference[missing] = search(points[missing])
            owners = team.least(np.where(local_cells >= 0, team.rank, team.size))
            cells[missing] = np.where(owners == team.rank, local_cells, -1)
            missing = missing[owners == team.size]
        return cells, reference, missing

    def _create_mesh(self, cells: Array, points: Array, has_ghost_cells: bool) -> dolfinx.mesh.Mesh:
        """Creates the dolfinx mesh from cells whose nodes are in VTK's order. Collective."""
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(self._element.cell_type.name), cells.shape[1])
        if (order != np.arange(len(order))).any():
            cells = cells[:, order]
        return compat.create_mesh(
            np.ascontiguousarray(cells, dtype=np.int64),
            np.array(points, order="C"),
            ufl.Mesh(self._element),
            self.team.comm,
            has_ghost_cells or self.dimension == 1,  # or dolfinx takes the ends of a part for a boundary
        )

    @cached_property
    def _boxes(self) -> dolfinx.geometry.BoundingBoxTree:
        coordinates = self.mesh.geometry.x
        widest = max(np.ptp(axis[compat.geometry_nodes(self.mesh).T], axis=0).max() for axis in coordinates.T)
        # A curved cell can bulge beyond the box of its nodes.
        padding = widest * (_SLACK if self._degree == 1 else 0.25) + 1e-14 * np.abs(coordinates).max()
        return compat.bounding_boxes(self.mesh, padding)

    def _pull_back(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """Maps each point to the reference coordinates of the cell paired with it, by Newton's method.

        Returns:
            The reference coordinates, and how far each point lies outside its cell, in cell widths and less
                the tolerance. The latter is at most zero for a point that counts as inside.
        """
        nodes = self.mesh.geometry.x[compat.geometry_nodes(self.mesh)[cells], : self.dimension]
        by_node = np.ascontiguousarray(nodes.transpose(1, 2, 0))  # numpy is slow along a short last axis
        rounding = 16 * np.finfo(float).eps * np.abs(points).max(axis=1) / np.ptp(by_node, axis=0).min(axis=0)
        target = points - nodes[:, 0]
        nodes = nodes - nodes[:, :1]
        reference = np.full(points.shape, 1 / (self.dimension + 1))
        for _ in range(1 if self.is_affine else 12):
            table = self._element.basix_element.tabulate(1, reference[:1] if self.is_affine else reference)[
                ..., 0
            ]
            mapped = table.transpose(1, 0, 2) @ nodes
            jacobian = mapped[:, 1:].transpose(0, 2, 1)
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(self.dimension)
            step = np.linalg.solve(jacobian, (target - mapped[:, 0])[..., None])[..., 0]
            reference = np.clip(reference + step, -0.5, 1.5)
        beyond = reference.sum(axis=1) if self.is_simplex else reference.max(axis=1)
        outside = np.maximum(-reference.min(axis=1), beyond - 1)
        if not self.is_affine:
            outside[np.abs(step).max(axis=1) > 1e-6] = np.inf
        return reference, outside - _SLACK - rounding

    def tagged(self, dimension: int, tags: Sequence[Tag]) -> Array:
        """Returns this rank's cells or facets, by `dimension`, that carry any of the tags. Collective."""
        return self._tags.facets(tags) if dimension < self.dimension else self._tags.cells(tags)

    def own_mesh(self) -> Mesh:
        """Returns the cells that this rank owns, as a serial mesh."""
        cells = compat.geometry_nodes(self.mesh)[: self.owned_cells]
        order = dolfinx.cpp.io.perm_vtk(self.mesh.topology.cell_type, cells.shape[1])
        cells = cells[:, np.argsort(order)]
        return Mesh(self.mesh.geometry.x[:, : self.coordinates], cells, self.source.cell_type).of_cells(cells)

    def exterior_facets(self) -> Array:
        """Returns the indices of this rank's facets on the boundary of the mesh."""
        self.mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        return dolfinx.mesh.exterior_facet_indices(self.mesh.topology)


def is_within(points: Array, box: Array) -> Array:
    """Returns a mask of the points that lie in a box, given as its lower and its upper corner."""
    return ((points >= box[0]) & (points <= box[1])).all(axis=1)
