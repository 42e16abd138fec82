"""Writes obstacles.msh: a 4 x 2 channel with three square blocks, for the `plume` model."""

import sys
from pathlib import Path

import meshio
import numpy as np

CELLS_PER_UNIT = 15
BLOCKS = [(1.6, 0.8), (2.4, 0.2), (2.4, 1.4)]  # lower left corners
SIDE = 0.4
TAGS = {"inlet": (1, 1), "outlet": (2, 1), "walls": (3, 1), "obstacles": (4, 1), "air": (5, 2)}


def channel() -> meshio.Mesh:
    x, y = np.meshgrid(*(np.linspace(0, size, size * CELLS_PER_UNIT + 1) for size in (4, 2)), indexing="ij")
    points = np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])
    stride = x.shape[1]
    first = np.arange(x.size).reshape(x.shape)[:-1, :-1].reshape(-1, 1)
    cells = np.vstack([first + [0, stride, stride + 1], first + [0, stride + 1, 1]])
    for corner in BLOCKS:
        cells = cells[np.abs(points[cells, :2].mean(axis=1) - corner - SIDE / 2).max(axis=1) > SIDE / 2]
    used, cells = np.unique(cells, return_inverse=True)
    points = points[used]
    cells = cells.reshape(-1, 3)

    edges, counts = np.unique(
        np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0, return_counts=True
    )
    edges = edges[counts == 1]
    along, across, _ = points[edges].mean(axis=1).T
    tags = [np.select([along == 0, along == 4, across % 2 == 0], [1, 2, 3], 4), np.full(len(cells), 5)]
    return meshio.Mesh(
        points,
        [("line", edges), ("triangle", cells)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array(tag) for name, tag in TAGS.items()},
    )


if __name__ == "__main__":
    target = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_suffix(".msh")
    meshio.gmsh.write(target, channel(), fmt_version="2.2", binary=False, float_fmt=".12g")
