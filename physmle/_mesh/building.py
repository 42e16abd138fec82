"""Builds simplex meshes: a box, a polygon, or a graded one round some points."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import Delaunay, KDTree

from physmle._mesh.mesh import MAX_NODES, Mesh, MeshSource
from physmle._mesh.tensor import TensorMesh
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array

# PETSc numbers the unknowns in 32 bits.
_MOST_TENSOR_NODES = 2_000_000_000
# Cells of each size reach this many of their own widths from the points. It is no whole number,
# so that rounding cannot decide about a node when the points lie on the lattice.
_REACH = 4.3
# The lattice node (i, j) has the key i * _STRIDE + j.
_STRIDE = 2**23
# The keys of a unit square's corners, relative to that of its lower left corner.
_SQUARE = np.array([0, 1, _STRIDE, _STRIDE + 1])


def in_region(region: Array, cell_size: float) -> MeshSource:
    """Returns a uniform mesh of a region, which is the two corners of a box or the vertices of a polygon."""
    return tensor_box(region[0], region[1], cell_size) if len(region) == 2 else polygon(region, cell_size)


def box(lower: Array, upper: Array, cell_size: float) -> Mesh:
    """Returns the mesh of `tensor_box`, built in memory."""
    return tensor_box(lower, upper, cell_size).whole()


def tensor_box(lower: Array, upper: Array, cell_size: float) -> TensorMesh:
    """Returns a uniform mesh of the box between two corners, with its sides tagged."""
    counts = np.maximum(np.ceil((upper - lower) / cell_size - 1e-6), 1)
    _check_tensor_size(counts + 1)
    axes = [np.linspace(a, b, int(count) + 1) for a, b, count in zip(lower, upper, counts, strict=True)]
    return TensorMesh(axes, has_sides=True)


def polygon(outline: Array, cell_size: float) -> Mesh:
    """Returns nearly uniform triangles that fill a closed outline. The boundary has the tag 1, `outline`.

    A boundary edge that the Delaunay triangulation lacks is halved, until it has them all.
    """
    boundary_nodes = _points_along(outline, 0.8 * cell_size)
    interior_nodes = fill(outline, cell_size)
    interior_nodes = interior_nodes[KDTree(boundary_nodes).query(interior_nodes)[0] > 0.7 * cell_size]
    for _ in range(12):
        points = np.vstack([boundary_nodes, interior_nodes])
        cells = Delaunay(points - points.mean(axis=0)).simplices
        cells = cells[np.abs(_areas(points, cells)) > 1e-9 * cell_size**2]
        edges = np.column_stack([np.arange(len(boundary_nodes)), np.roll(np.arange(len(boundary_nodes)), -1)])
        is_mesh_edge = np.isin(np.sort(edges) @ [len(points), 1], np.sort(_faces(cells)) @ [len(points), 1])
        if is_mesh_edge.all():
            cells = cells[_is_inside(outline, points[cells].mean(axis=1))]
            facet_tags = np.ones(len(edges), int)
            return Mesh(
                points, cells, "triangle", facets=edges, facet_tags=facet_tags, facet_names={"outline": 1}
            )
        boundary_nodes = np.insert(
            boundary_nodes,
            np.flatnonzero(~is_mesh_edge) + 1,
            boundary_nodes[edges[~is_mesh_edge]].mean(axis=1),
            axis=0,
        )
    raise InputError("the outline cannot be meshed; it must be one ring that does not cross or touch itself")


def fill(outline: Array, spacing: float) -> Array:
    """Returns the points of a regular lattice of about this spacing that lie within an outline."""
    lattice = box(outline.min(axis=0), outline.max(axis=0), spacing).points
    return lattice[_is_inside(outline, lattice)]


def graded(points: Array, origin: Array, cell_size: float, margin: float) -> Mesh:
    """Returns a mesh whose cells have `cell_size` near the points, and grow with the distance from them.

    The finest nodes lie on a lattice through `origin`. The mesh reaches at least `margin` beyond the points.
    """
    if points.shape[1] != 2:
        return graded_tensor(points, origin, cell_size, margin).whole()
    nodes = _graded_lattice((points - origin) / cell_size, margin / cell_size)
    return Mesh(origin + cell_size * nodes, _triangles(nodes), "triangle")


def graded_tensor(points: Array, origin: Array, cell_size: float, margin: float) -> TensorMesh:
    """Returns a tensor grid with cells of `cell_size` in the box round the points, and larger ones outside.

    The finest nodes lie on a lattice through `origin`. The grid reaches at least `margin` beyond the box.
    """
    axes = _graded_axes((points - origin) / cell_size, margin / cell_size)
    return TensorMesh([start + cell_size * axis for start, axis in zip(origin, axes, strict=True)])


def graded_size(points: Array, origin: Array, cell_size: float, margin: float) -> int:
    """Returns the number of nodes that `graded` would make, without making the cells."""
    if points.shape[1] != 2:
        return graded_tensor(points, origin, cell_size, margin).node_count
    return len(_graded_lattice((points - origin) / cell_size, margin / cell_size))


def is_fine_at(targets: Array, points: Array, cell_size: float) -> Array:
    """Returns a mask of the targets that lie well within the finest cells of a mesh graded from `points`."""
    return KDTree(points).query(targets)[0] <= (_REACH - 1.5) * cell_size


def _graded_lattice(points: Array, margin: float) -> Array:
    """Returns the sorted nodes of a graded plane mesh, shape (nodes, 2). All lengths are in finest cells.

    The nodes come from lattices of spacing 1, 2, 4 and so on. The coarsest fills the box with its margin, and
    each finer one is kept only near the points.
    """
    reach = max(margin / 2, np.ptp(points, axis=0).max() / 8, 1)
    step = 2 ** int(np.log2(reach) + 1e-6)
    tree = KDTree(points)
    margin = max(margin, 2 * _REACH)
    lower = np.floor((points.min(axis=0) - margin) / step + 1e-6) * step
    upper = np.ceil((points.max(axis=0) + margin) / step - 1e-6) * step
    if (upper - lower).max() > 2**21:
        raise InputError(
            f"the cells are too small beside the domain and its margin; raise {argument('cell_size')}"
        )
    level = _keys(_grid([np.arange(a, b + 1, step) for a, b in zip(lower, upper, strict=True)]) - lower)
    levels = [level]
    while step > 1:
        step //= 2
        level = (level[:, None] + step * _SQUARE).ravel()
        nodes = lower + np.column_stack(np.divmod(level, _STRIDE))
        distance = tree.query(nodes, distance_upper_bound=(_REACH + 3) * step)[0]
        # Where the margin is thin, finer nodes also stop at the box.
        inside = (nodes <= upper).all(axis=1)
        levels.append(level[inside & (distance <= _REACH * step)])
        level = level[inside & np.isfinite(distance)]
        _check_size(len(level))
    level = np.sort(np.concatenate(levels))
    return lower + np.column_stack(np.divmod(level[np.diff(level, prepend=-1) > 0], _STRIDE))


def _keys(nodes: Array) -> Array:
    """Returns one integer key for each node of a plane lattice whose coordinates start at zero."""
    return nodes.astype(np.int64) @ [_STRIDE, 1]


def _triangles(nodes: Array) -> Array:
    """Returns the node numbers of the Delaunay triangles of sorted lattice nodes.

    Whole unit squares, which are most of the mesh, are cut in two directly. Only the rest is triangulated.
    """
    low = nodes.min(axis=0)
    keys = _keys(nodes - low)
    corners = np.minimum(np.searchsorted(keys, keys[:, None] + _SQUARE), len(keys) - 1)
    squares = corners[(keys[corners] == keys[:, None] + _SQUARE).all(axis=1)]
    rim = np.flatnonzero(np.bincount(squares.ravel(), minlength=len(keys)) < 4)
    # The shear, exact in binary, gives every larger square the same diagonal as those.
    outer_triangles = rim[Delaunay(nodes[rim] @ np.array([[1, 0], [1 / 64, 1]])).simplices]
    covered = np.isin(_keys(np.floor(nodes[outer_triangles].mean(axis=1) - low)), keys[squares[:, 0]])
    outer_triangles = outer_triangles[~covered & (np.abs(_areas(nodes, outer_triangles)) > 0.25)]
    return np.vstack([squares[:, :3], squares[:, 1:], outer_triangles])


def _graded_axes(points: Array, margin: float) -> list[Array]:
    """Returns the coordinates along each axis of a graded tensor grid. All lengths are in finest cells.

    The spacing is one across the points, and grows geometrically through the margin.
    """
    growth = 1.25 if points.shape[1] == 1 else 1.6
    count = int(np.ceil(np.log1p(max(margin, 2) * (growth - 1)) / np.log(growth) - 1e-6))
    outward = np.cumsum(growth ** np.arange(count))
    lower = np.floor(points.min(axis=0) + 1e-6)
    upper = np.ceil(points.max(axis=0) - 1e-6)
    _check_tensor_size(upper - lower + 1 + 2 * count)
    return [
        np.r_[a - outward[::-1], np.arange(a, b + 1), b + outward] for a, b in zip(lower, upper, strict=True)
    ]


def _grid(axes: Sequence[Array]) -> Array:
    """Returns all points of the tensor grid with these axes, shape (points, d)."""
    return np.column_stack([coordinate.ravel() for coordinate in np.meshgrid(*axes, indexing="ij")])


def _faces(cells: Array) -> Array:
    """Returns the node numbers of every facet of every simplex. A shared facet is listed twice."""
    return np.vstack([np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])])


def _areas(points: Array, cells: Array) -> Array:
    """Returns the signed area of each triangle."""
    return np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) / 2


def _points_along(outline: Array, spacing: float) -> Array:
    """Returns the outline's vertices in order, with points between them at most `spacing` apart."""
    edges = zip(outline, np.roll(outline, -1, axis=0), strict=True)
    return np.vstack(
        [np.linspace(a, b, int(np.ceil(np.hypot(*(b - a)) / spacing)), endpoint=False) for a, b in edges]
    )


def _check_size(nodes: float, limit: int = MAX_NODES) -> None:
    if nodes > limit:
        raise InputError(f"the mesh would have over {limit:,} nodes; raise {argument('cell_size')}")


def _check_tensor_size(counts: Array) -> None:
    """Raises an InputError if a tensor grid with these numbers of nodes along its axes is too large."""
    _check_size(counts.max())
    _check_size(np.prod(counts), _MOST_TENSOR_NODES)


def _is_inside(outline: Array, points: Array) -> Array:
    """Returns a mask of the points that lie within a closed outline."""
    from matplotlib.path import Path  # matplotlib is slow to import

    return Path(np.vstack([outline, outline[:1]])).contains_points(points)
