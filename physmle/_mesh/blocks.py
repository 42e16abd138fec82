"""Makes one mesh of the blocks of cells and facets that a file lists."""

from typing import Any

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._mesh.mesh import CELL_TYPES, Mesh

# Cells of one type with their tags; 0 is no tag.
Block = tuple[str, Array, Array]


def assembled(points: Array, blocks: list[Block], names: dict[str, Any]) -> Mesh:
    """The cells of the highest dimension, and the tags on them and on their facets."""
    if others := {kind for kind, _, _ in blocks} - set(CELL_TYPES):
        raise InputError(f"cells of type {', '.join(sorted(others))} are not supported")
    dimension = max((CELL_TYPES[kind][1] for kind, _, _ in blocks), default=0)
    kinds = sorted({kind for kind, _, _ in blocks if CELL_TYPES[kind][1] == dimension})
    if dimension == 0:
        raise InputError("it has no cells")
    if len(kinds) > 1:
        raise InputError(f"it has mixed cells ({' and '.join(kinds)}); mesh again with one type of cell")
    if not np.isfinite(points).all():
        raise InputError("a node's coordinate is not finite")
    # A cell in two groups is listed twice.
    ours = sorted((block for block in blocks if block[0] == kinds[0]), key=lambda block: not block[2].any())
    cells = np.vstack([block[1] for block in ours])
    tags = np.concatenate([block[2] for block in ours])
    _, unsorted_first, same = np.unique(
        np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True
    )
    first = np.sort(unsorted_first)
    original = unsorted_first[same.ravel()]
    is_further = (tags != 0) & (tags != tags[original])
    used, numbers = np.unique(cells[first], return_inverse=True)
    if used[0] < 0 or used[-1] >= len(points):
        raise InputError("a cell refers to a node that is not in the file")
    if np.ptp(points[used, dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(points[used], axis=0).max():
        raise InputError(
            f"its cells have dimension {dimension} but do not lie in the first {dimension} coordinates; "
            "if Gmsh saved only the boundary, add a physical group for the domain"
        )
    sides = [block for block in blocks if CELL_TYPES[block[0]][1] == dimension - 1]
    facets = np.vstack(
        [nodes[:, : CELL_TYPES[kind][3]] for kind, nodes, _ in sides] or [np.zeros((0, 1), int)]
    )
    facet_tags = np.concatenate([block[2] for block in sides] or [np.zeros(0, int)])
    kept = (facet_tags != 0) & np.isin(facets, used).all(axis=1)
    mesh = Mesh(
        points[used, :dimension],
        numbers.reshape(len(first), -1),
        kinds[0],
        tags[first] if tags.any() else tags[:0],
        np.searchsorted(used, facets[kept]),
        facet_tags[kept],
        {name: int(tag) for name, (tag, rank) in names.items() if rank == dimension - 1},
        {name: int(tag) for name, (tag, rank) in names.items() if rank == dimension},
        np.column_stack([np.searchsorted(first, original[is_further]), tags[is_further]]),
    )
    widths = np.linalg.svd(mesh.corners[:, 1:] - mesh.corners[:, :1], compute_uv=False)
    if len(flat := np.flatnonzero(widths[:, -1] <= 1e-13 * widths[:, 0])):
        raise InputError(f"cell {flat[0] + 1} has no volume")
    return mesh
