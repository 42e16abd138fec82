"""A mesh as plain arrays."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from physmle._arrays import Array
from physmle._errors import InputError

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


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells of one type, with optional tags.

    Attributes:
        points: Shape (nodes, d).
        cells: Node numbers, one row a cell.
        cell_type: A key of CELL_TYPES.
        cell_tags: One for each cell, or none.
        facets: The corner nodes of the tagged facets. A facet with two tags stands twice.
        facet_tags: One for each of those.
        facet_names: The tag of each named boundary.
        cell_names: The tag of each named region.
        further_cell_tags: Pairs (cell, tag), for the cells that are in more regions than one.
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

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def is_surface(self) -> bool:
        return CELL_TYPES[self.cell_type][1] < self.dimension

    @property
    def corners(self) -> Array:
        """The coordinates of the cells' corners, shape (cells, corners, d)."""
        return self.points[self.cells[:, : CELL_TYPES[self.cell_type][3]]]

    def cell_size(self, near: Array) -> float:
        """The median over some points of the width of the nearest cell: a square's side, for half of one."""
        corners = self.corners
        nearest = KDTree(corners.mean(axis=1)).query(near[:: len(near) // 5000 + 1])[1]
        edges = corners[nearest, 1 : self.dimension + 1] - corners[nearest, :1]
        if self.cell_type.startswith("hexahedron"):
            edges = corners[nearest][:, [1, 3, 4]] - corners[nearest, :1]
        return float(np.median(np.abs(np.linalg.det(edges)) ** (1 / self.dimension)))


def refine(mesh: Mesh) -> Mesh:
    """Halves every edge, and keeps the tags."""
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
    count = cells.shape[1]
    parent, tag = mesh.further_cell_tags.T
    children = (count * parent[:, None] + np.arange(count)).ravel()
    return replace(
        mesh,
        further_cell_tags=np.column_stack([children, np.repeat(tag, count)]),
        points=mesh.points[parents].mean(axis=1),
        cells=cell_nodes.reshape(-1, cells.shape[2]),
        cell_tags=np.repeat(mesh.cell_tags, cells.shape[1]),
        facets=facet_nodes.reshape(-1, facets.shape[2]),
        facet_tags=np.repeat(mesh.facet_tags, facets.shape[1]),
    )


def _children(cell_type: str) -> Array:
    """For each corner of each child, the parent's corners that it averages, repeated to eight."""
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
