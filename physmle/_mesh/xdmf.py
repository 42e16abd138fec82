"""Finds the arrays of an XDMF mesh, without reading those that lie in HDF5 files."""

import xml.etree.ElementTree as ElementTree
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array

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
    """An array in an HDF5 file. Indexing it with a slice reads those rows.

    Attributes:
        file: The path of the file.
        name: The array's name within the file.
        shape: The array's shape.
        modified: The file's modification time when it was opened, in nanoseconds. Reading fails if that has
            changed. With 0 it is not checked, so the file may be moved and copied.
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
    """The cells or facets of one type that an XDMF grid lists.

    Attributes:
        cell_type: meshio's name for the type.
        nodes: The node numbers, with one row for each cell or facet.
        tags: The tag of each row, or None if the grid has no tags.
    """

    cell_type: str
    nodes: Dataset | Array
    tags: Dataset | Array | None

    def read(self, rows: slice = slice(None)) -> tuple[str, Array, Array]:
        """Reads some rows, and returns the cell type, their node numbers and their tags (0 is no tag)."""
        nodes = self.nodes[rows].astype(int)
        tags = np.zeros(len(nodes), int) if self.tags is None else self.tags[rows].ravel().astype(int)
        return self.cell_type, nodes, tags


def chunks(array: Dataset | Array) -> Iterator[slice]:
    """Yields slices that cover an array's rows, `CHUNK` rows at a time."""
    return (slice(start, start + CHUNK) for start in range(0, len(array), CHUNK))


def parse(path: Path) -> tuple[Dataset | Array, list[Grid]]:
    """Returns the node coordinates and all the grids of an XDMF file.

    meshio is not used because it reads only one grid, and dolfinx writes its tags as further grids.
    """
    root = ElementTree.parse(path).getroot()
    grids = []
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is not None:
            kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
            if kind not in _XDMF_TYPES:
                raise InputError(f"it has {kind} cells; physmle needs one type of {', '.join(_XDMF_TYPES)}")
            nodes = _array(topology, path.parent)
            cell_attributes = (
                _array(attribute, path.parent)
                for attribute in grid.findall("Attribute")
                if attribute.get("Center") == "Cell"
            )
            tags = next((values for values in cell_attributes if _are_tags(values, nodes)), None)
            grids.append(Grid(_XDMF_TYPES[kind], nodes, tags))
    return _array(next(root.iter("Geometry")), path.parent), grids


def _array(parent: Any, folder: Path) -> Dataset | Array:
    """Returns the array in an XML element's `DataItem`, as an unread `Dataset` where that is possible.

    An array is read at once if it is written in the XML, or if its rows in HDF5 are not those that the XML
    states.
    """
    data_item = parent.find("DataItem")
    shape = tuple(int(size) for size in data_item.get("Dimensions").split())
    if data_item.get("Format", "XML") != "HDF":
        return np.array(data_item.text.split(), dtype=float).reshape(shape)
    file_name, _, name = data_item.text.strip().rpartition(":")
    path = (folder / file_name).resolve()
    if not path.is_file():
        raise InputError(f"its data file {file_name} is missing")
    with h5py.File(path, locking=False) as file:
        if file[name].shape[0] != shape[0] or file[name].size != np.prod(shape):
            return file[name][()].reshape(shape)
    return Dataset(str(path), name, shape, path.stat().st_mtime_ns)


def _are_tags(values: Dataset | Array, nodes: Dataset | Array) -> bool:
    """Returns whether an attribute has one whole number for each cell, and so can serve as tags."""
    is_one_per_cell = len(values) == np.prod(values.shape) == len(nodes)
    return bool(is_one_per_cell) and not any((values[rows] % 1).any() for rows in chunks(values))
