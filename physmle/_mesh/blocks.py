"""Makes one mesh of the blocks of cells and facets that a file lists."""

from typing import Any

import numpy as np

from physmle._mesh.mesh import CELL_TYPES, Mesh
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array

# A cell type, the node numbers of some cells of that type, and their tags, where 0 is no tag.
Block = tuple[str, Array, Array]


def mesh_from_blocks(points: Array, blocks: list[Block], names: dict[str, Any]) -> Mesh:
    """Builds a mesh from the blocks of the highest dimension, with the tags of its cells and facets.

    Repeated cells are merged, and unused nodes are dropped. `names` maps the name of each physical group to
    its tag and dimension. Raises an InputError if the blocks do not form a valid mesh.
    """
    if unsupported := {kind for kind, _, _ in blocks} - set(CELL_TYPES):
        raise InputError(f"cells of type {', '.join(sorted(unsupported))} are not supported")
    dimension = max((CELL_TYPES[kind][1] for kind, _, _ in blocks), default=0)
    kinds = sorted({kind for kind, _, _ in blocks if CELL_TYPES[kind][1] == dimension})
    if dimension == 0:
        raise InputError("it has no cells")
    if len(kinds) > 1:
        raise InputError(f"it has mixed cells ({' and '.join(kinds)}); mesh again with one type of cell")
    if not np.isfinite(points).all():
        raise InputError("a node's coordinate is not finite")
    # A cell in two groups is listed twice. Tagged blocks go first, and a cell's first listing is kept.
    cell_blocks = sorted(
        (block for block in blocks if block[0] == kinds[0]), key=lambda block: not block[2].any()
    )
    cells = np.vstack([block[1] for block in cell_blocks])
    tags = np.concatenate([block[2] for block in cell_blocks])
    _, unsorted_listings, distinct_index = np.unique(
        np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True
    )
    kept_listings = np.sort(unsorted_listings)
    first_listing = unsorted_listings[distinct_index.ravel()]
    is_further_tag = (tags != 0) & (tags != tags[first_listing])
    used_nodes, renumbered = np.unique(cells[kept_listings], return_inverse=True)
    if used_nodes[0] < 0 or used_nodes[-1] >= len(points):
        raise InputError("a cell refers to a node that is not in the file")
    if (
        np.ptp(points[used_nodes, dimension:], axis=0).max(initial=0)
        > 1e-9 * np.ptp(points[used_nodes], axis=0).max()
    ):
        raise InputError(
            f"its cells have dimension {dimension} but do not lie in the first {dimension} coordinates; "
            "if Gmsh saved only the boundary, add a physical group for the domain"
        )
    facet_blocks = [block for block in blocks if CELL_TYPES[block[0]][1] == dimension - 1]
    facets = np.vstack(
        [nodes[:, : CELL_TYPES[kind][3]] for kind, nodes, _ in facet_blocks] or [np.zeros((0, 1), int)]
    )
    facet_tags = np.concatenate([block[2] for block in facet_blocks] or [np.zeros(0, int)])
    is_kept_facet = (facet_tags != 0) & np.isin(facets, used_nodes).all(axis=1)
    mesh = Mesh(
        points[used_nodes, :dimension],
        renumbered.reshape(len(kept_listings), -1),
        kinds[0],
        tags[kept_listings] if tags.any() else tags[:0],
        np.searchsorted(used_nodes, facets[is_kept_facet]),
        facet_tags[is_kept_facet],
        {
            name: int(tag)
            for name, (tag, group_dimension) in names.items()
            if group_dimension == dimension - 1
        },
        {name: int(tag) for name, (tag, group_dimension) in names.items() if group_dimension == dimension},
        np.column_stack(
            [np.searchsorted(kept_listings, first_listing[is_further_tag]), tags[is_further_tag]]
        ),
    )
    widths = np.linalg.svd(mesh.corners[:, 1:] - mesh.corners[:, :1], compute_uv=False)
    flat_cells = np.flatnonzero(widths[:, -1] <= 1e-13 * widths[:, 0])
    if len(flat_cells):
        raise InputError(f"cell {flat_cells[0] + 1} has no volume")
    return mesh
