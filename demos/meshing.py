"""A mesh with nodes where a case study wants them, such as at its stations."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from scipy.spatial import Delaunay, KDTree


@contextmanager
def mesh_file(sites: Any, background: Any, clearance: float) -> Iterator[Path]:
    """Triangulates the sites, and the other points that are clear of them. Each rank writes its own copy."""
    points = np.vstack([sites, background[KDTree(sites).query(background)[0] > clearance]])
    cells = Delaunay(points).simplices
    areas = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / 2
    cells = cells[areas > 1e-6 * np.median(areas)]  # points in a line along the border give flat cells
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mesh.xdmf"
        meshio.xdmf.write(path, meshio.Mesh(points, [("triangle", cells)]), data_format="XML")
        yield path
