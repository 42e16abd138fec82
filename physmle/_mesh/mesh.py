"""A mesh as plain arrays, the interface that all meshes share, and uniform refinement."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array

# meshio's name: (dolfinx's name, dimension, degree, corners). Nodes are in VTK's order.
CELL_TYPES = {
    "vertex": ("point", 0, 1, 1),
    "line": ("interval", 1, 1, 2),
    "line3": ("interval", 1, 2, 2),
    "triangle": ("triangle", 2, 1, 3),
    "triangle6": ("triangle", 2, 2, 3),
    "quad": ("quadrilateral", 2, 1, 4),
    "quad9": ("quadrilateral", 2, 2, 4),
    "tetra": ("tetrahedron", 3, 1, 4),
    "tetra10": ("tetrahedron", 3, 2, 4),
    "hexahedron": ("hexahedron", 3, 1, 8),
    "hexahedron27": ("hexahedron", 3, 2, 8),
}
SIMPLICES = ("vertex", "line", "triangle", "tetra")
# The most nodes of a mesh that is built in one piece.
MAX_NODES = 8_000_000
# Beyond this many nodes a mesh is large: a model is tried on a sample of it, and its file is read in parts.
SMALL_NODES = 100_000
SAMPLED_CELLS = 2000


@dataclass(frozen=True, eq=False)
class MeshPart:
    """One rank's contiguous share of a mesh's nodes and cells, from which dolfinx makes its partition.

    Attributes:
        points: The coordinates of this share of the nodes.
        cells: This share of the cells, with the node numbers of the whole mesh.
        cell_type: A key of CELL_TYPES.
        tagged_cells: The corner nodes of a share of the tagged cells, and their tags.
        tagged_facets: The corner nodes of a share of the tagged facets, and their tags.
        facet_names: The tag of each named boundary.
        cell_names: The tag of each named region.
    """

    points: Array
    cells: Array
    cell_type: str
    tagged_cells: tuple[Array, Array]
    tagged_facets: tuple[Array, Array]
    facet_names: dict[str, int] = field(default_factory=dict)
    cell_names: dict[str, int] = field(default_factory=dict)


class MeshSource(Protocol):
    """The interface of a mesh that need not be in memory. No method communicates between ranks."""

    @property
    def cell_type(self) -> str: ...

    @property
    def dimension(self) -> int: ...

    @property
    def node_count(self) -> int: ...

    @property
    def cell_count(self) -> int: ...

    @property
    def support(self) -> Array:
        """Points with the same bounding box as the mesh, starting with its first node.

        A graded mesh round this one is built from them. For a plane mesh of up to `MAX_NODES` nodes, they are
        all of its nodes.
        """

    def whole(self) -> "Mesh":
        """Returns the whole mesh in memory."""

    def part(self, rank: int, ranks: int) -> MeshPart:
        """Returns the share of the mesh that one of `ranks` ranks passes to dolfinx."""

    def sample(self) -> "Mesh":
        """Returns a small mesh of the same cell type and about the same extent, to try a model on."""

    def refined(self) -> "MeshSource":
        """Returns the mesh with every edge halved."""


def rank_slice(count: int, rank: int, ranks: int) -> slice:
    """Returns the slice of `count` items that falls to one rank, when `ranks` ranks share them evenly."""
    return slice(rank * count // ranks, (rank + 1) * count // ranks)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh in memory, with cells of one type and optional tags. It implements `MeshSource`.

    Attributes:
        points: The coordinates of the nodes, shape (nodes, d).
        cells: The node numbers, with one row for each cell.
        cell_type: A key of CELL_TYPES.
        cell_tags: The tag of each cell. Empty if no cell is tagged.
        facets: The corner nodes of the tagged facets. A facet with two tags is listed twice.
        facet_tags: The tag of each row of `facets`.
        facet_names: The tag of each named boundary.
        cell_names: The tag of each named region.
        further_cell_tags: Pairs (cell, tag), for the cells that are in more regions than one.
        is_sample: This mesh stands for another, and may lack that one's tags and boundaries.
    """

    points: Array
    cells: Array
    cell_type: str
    cell_tags: Array = field(default_factory=lambda: np.zeros(0, int))
    facets: Array = field(default_factory=lambda: np.zeros((0, 1), int))
    facet_tags: Array = field(default_factory=lambda: np.zeros(0, int))
    facet_names: dict[str, int] = field(default_factory=dict)
    cell_names: dict[str, int] = field(default_factory=dict)
    further_cell_tags: Array = field(default_factory=lambda: np.zeros((0, 2), int))
    is_sample: bool = False

    @property
    def node_count(self) -> int:
        return len(self.points)

    @property
    def cell_count(self) -> int:
        return len(self.cells)

    @property
    def support(self) -> Array:
        return self.points

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def corners(self) -> Array:
        """The coordinates of the cells' corners, shape (cells, corners, d)."""
        return self.points[self.cells[:, : CELL_TYPES[self.cell_type][3]]]

    def whole(self) -> "Mesh":
        return self

    def part(self, rank: int, ranks: int) -> MeshPart:
        further_cells, further_tags = self.further_cell_tags.T
        tagged_cells = np.concatenate([np.arange(len(self.cell_tags)), further_cells])
        tags = np.concatenate([self.cell_tags, further_tags])
        cell_share = rank_slice(len(tagged_cells), rank, ranks)
        facet_share = rank_slice(len(self.facets), rank, ranks)
        return MeshPart(
            self.points[rank_slice(self.node_count, rank, ranks)],
            self.cells[rank_slice(self.cell_count, rank, ranks)],
            self.cell_type,
            (self.cells[tagged_cells[cell_share], : CELL_TYPES[self.cell_type][3]], tags[cell_share]),
            (self.facets[facet_share], self.facet_tags[facet_share]),
            self.facet_names,
            self.cell_names,
        )

    def sample(self) -> "Mesh":
        if self.node_count <= SMALL_NODES:
            return self
        return replace(self.of_cells(self.cells[:: self.cell_count // SAMPLED_CELLS + 1]), is_sample=True)

    def refined(self) -> "Mesh":
        return refine(self)

    def of_cells(self, cells: Array) -> "Mesh":
        """Returns a mesh without tags that has only the given rows of `self.cells`, and their nodes."""
        used, numbers = np.unique(cells, return_inverse=True)
        return Mesh(self.points[used], numbers.reshape(cells.shape), self.cell_type)

    def cell_size(self, near: Array | None = None) -> float:
        """Returns the median width of the cells nearest to the points `near`, or by default to the nodes."""
        return float(np.median(self.nearest_cells(thinned(self.points if near is None else near))[1]))

    def nearest_cells(self, points: Array) -> tuple[Array, Array]:
        """Returns the distance from each point to the nearest centre of a cell, and that cell's width.

        The width is the d-th root of the volume that the cell's edges span, so a triangle that is half of a
        square has the width of the square's side.
        """
        corners = self.corners
        distances, nearest = KDTree(corners.mean(axis=1)).query(points)
        edges = corners[nearest, 1 : self.dimension + 1] - corners[nearest, :1]
        if self.cell_type.startswith("hexahedron"):
            edges = corners[nearest][:, [1, 3, 4]] - corners[nearest, :1]
        return distances, np.abs(np.linalg.det(edges)) ** (1 / self.dimension)


def thinned(points: Array) -> Array:
    """Returns at most 5,000 of the points, at a regular stride, which is enough to take a median."""
    return points[:: len(points) // 5000 + 1]


def refine(mesh: Mesh) -> Mesh:
    """Returns a first-order mesh with every edge halved. New cells and facets keep their parents' tags."""
    if CELL_TYPES[mesh.cell_type][2] > 1:
        raise InputError(
            "a second-order mesh cannot be refined here; compare with a fit on a finer mesh file"
        )
    facet_type = {"quad": "line", "hexahedron": "quad"}.get(mesh.cell_type, SIMPLICES[mesh.dimension - 1])
    # A new node is the mean of some old ones, and is known by the sorted list of those.
    cells = mesh.cells[:, _children(mesh.cell_type)]
    facets = mesh.facets[:, _children(facet_type)] if len(mesh.facets) else np.zeros((0, 1, 1, 8), int)
    parents = np.sort(np.vstack([cells.reshape(-1, 8), facets.reshape(-1, 8)]), axis=1)
    parents, numbers = np.unique(parents, axis=0, return_inverse=True)
    cell_nodes, facet_nodes = np.split(numbers.ravel(), [cells.size // 8])
    children_per_cell = cells.shape[1]
    further_cells, further_tags = mesh.further_cell_tags.T
    children = (children_per_cell * further_cells[:, None] + np.arange(children_per_cell)).ravel()
    return replace(
        mesh,
        further_cell_tags=np.column_stack([children, np.repeat(further_tags, children_per_cell)]),
        points=mesh.points[parents].mean(axis=1),
        cells=cell_nodes.reshape(-1, cells.shape[2]),
        cell_tags=np.repeat(mesh.cell_tags, cells.shape[1]),
        facets=facet_nodes.reshape(-1, facets.shape[2]),
        facet_tags=np.repeat(mesh.facet_tags, facets.shape[1]),
    )


def _children(cell_type: str) -> Array:
    """Returns how a cell is split, as an array of shape (children, corners of a child, 8).

    Each corner of a child is the mean of some corners of the parent. The last axis lists those, repeated to
    fill eight places.
    """
    dimension = CELL_TYPES[cell_type][1]
    if cell_type in SIMPLICES:
        inner = {
            "triangle": ["01 12 02"],
            "tetra": ["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
        }
        children = [[[i, j] for j in range(dimension + 1)] for i in range(dimension + 1)]
        children += [[list(map(int, pair)) for pair in child.split()] for child in inner.get(cell_type, [])]
    else:
        cube = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])[
            : 2**dimension
        ]
        pairs = itertools.product(cube, cube)
        means = [np.flatnonzero((np.abs(2 * cube - a - b) <= 1).all(axis=1)).tolist() for a, b in pairs]
        children = [means[start : start + len(cube)] for start in range(0, len(means), len(cube))]
    return np.array([[np.resize(node, 8) for node in child] for child in children])
