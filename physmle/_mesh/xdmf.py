"""Finds the arrays of an XDMF mesh, without reading those that lie in HDF5 files."""

import xml.etree.ElementTree as ElementTree
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError

_XDMF_TYPES = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge_3": "line3",
    "triangle": "triangle",
    "triangle_6": "triangle6",
    "quadrilateral": "quad",
    "quadrilateral_9": "quad9",
    "tetrahedron": "tetra",
    "tetrahedron_10": "tetra10",
    "hexahedron": "hexahedron",
    "hexahedron_27": "hexahedron27",
}

# How many rows are read at a time.
CHUNK = 200_000


@dataclass(frozen=True)
class Dataset:
    """An array in an HDF5 file, of which a slice of rows can be read.

    Attributes:
        file: Its path.
        name: Within the file.
        shape: Of the array.
        modified: When the file was last changed, in nanoseconds; 0 for one that may be moved and copied.
    """

    file: str
    name: str
    shape: Sequence[int]
    modified: int = 0

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Array:
        try:
            if self.modified not in (0, Path(self.file).stat().st_mtime_ns):
                raise InputError(f"the mesh's file {self.file} has changed since it was opened")
            with h5py.File(self.file, locking=False) as file:
                return file[self.name][rows]
        except (OSError, KeyError) as error:
            cause = error if Path(self.file).is_file() else "it does not exist"
            raise InputError(f"cannot read the mesh's file {self.file}: {cause}") from None


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells or facets of one type, with their tags if they have any."""

    cell_type: str
    nodes: Dataset | Array
    tags: Dataset | Array | None

    def read(self, rows: slice = slice(None)) -> tuple[str, Array, Array]:
        """The type, the nodes and the tags, where 0 is no tag."""
        nodes = self.nodes[rows].astype(int)
        tags = np.zeros(len(nodes), int) if self.tags is None else self.tags[rows].ravel().astype(int)
        return self.cell_type, nodes, tags


def chunks(array: Dataset | Array) -> Iterator[slice]:
    return (slice(start, start + CHUNK) for start in range(0, len(array), CHUNK))


def parse(path: Path) -> tuple[Dataset | Array, list[Grid]]:
    """The nodes' coordinates and the grids. meshio reads one only, and dolfinx's tags are further ones."""
    root = ElementTree.parse(path).getroot()
    grids = []
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is not None:
            kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
            if kind not in _XDMF_TYPES:
                raise InputError(f"it has {kind} cells; physmle needs one type of {', '.join(_XDMF_TYPES)}")
            nodes = _array(topology, path.parent)
            marks = (
                _array(item, path.parent)
                for item in grid.findall("Attribute")
                if item.get("Center") == "Cell"
            )
            grids.append(
                Grid(_XDMF_TYPES[kind], nodes, next((mark for mark in marks if _are_tags(mark, nodes)), None))
            )
    return _array(next(root.iter("Geometry")), path.parent), grids


def _array(parent: Any, folder: Path) -> Dataset | Array:
    item = parent.find("DataItem")
    shape = tuple(int(size) for size in item.get("Dimensions").split())
    if item.get("Format", "XML") != "HDF":
        return np.array(item.text.split(), dtype=float).reshape(shape)
    file_name, _, name = item.text.strip().rpartition(":")
    path = (folder / file_name).resolve()
    if not path.is_file():
        raise InputError(f"its data file {file_name} is missing")
    with h5py.File(path, locking=False) as file:
        if file[name].shape[0] != shape[0] or file[name].size != np.prod(shape):
            return file[name][()].reshape(shape)
    return Dataset(str(path), name, shape, path.stat().st_mtime_ns)


def _are_tags(marks: Dataset | Array, nodes: Dataset | Array) -> bool:
    is_one_each = len(marks) == np.prod(marks.shape) == len(nodes)
    return bool(is_one_each) and not any((marks[rows] % 1).any() for rows in chunks(marks))
