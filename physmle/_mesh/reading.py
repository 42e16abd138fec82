"""Reads Gmsh (2.2 and 4.1, text and binary) and XDMF meshes."""

import codecs
import contextlib
import io
import tempfile
import xml.etree.ElementTree as ElementTree
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import h5py
import meshio
import numpy as np
from meshio.gmsh import _gmsh41

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._mesh.mesh import CELL_TYPES, Mesh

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

# Cells of one type with their tags; 0 is no tag.
Block = tuple[str, Array, Array]


def read_mesh(path: Path) -> Mesh:
    """The cells of the highest dimension in a file, and the tags on them and on their facets."""
    if not path.is_file():
        raise InputError(f"the mesh file {path} does not exist")
    try:
        points, blocks, names = (
            _read_xdmf(path) if path.suffix.lower() in (".xdmf", ".xmf") else _read_gmsh(path)
        )
        return _assemble(np.asarray(points, dtype=float), blocks, names)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the parsers raise whatever a damaged file leads them to
        raise InputError(
            f"{path} is not a whole Gmsh or XDMF mesh ({type(error).__name__}: {error})"
        ) from None


def _read_gmsh(path: Path) -> tuple[Array, list[Block], dict[str, Any]]:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if b"$EndElements" not in content:
        raise InputError("this is not a Gmsh mesh, or it is cut short: there is no $EndElements")
    # meshio reads with numpy, which needs a real file.
    with tempfile.TemporaryFile() as file, contextlib.redirect_stderr(io.StringIO()):
        file.write(content if b"\n" in content[:100] else content.replace(b"\r", b"\n"))
        file.seek(0)
        raw = meshio.gmsh.main.read_buffer(file)
        groups = _physical_groups(file)
    tags = raw.cell_data.get("gmsh:physical") or [np.zeros(len(block.data), int) for block in raw.cells]
    blocks = [(block.type, block.data, block_tags) for block, block_tags in zip(raw.cells, tags, strict=True)]
    # meshio gives only the first group of each entity.
    for block, entities in zip(raw.cells, raw.cell_data.get("gmsh:geometrical", []), strict=False):
        for tag in groups[block.dim].get(entities[0], [])[1:] if groups else []:
            blocks.append((block.type, block.data, np.full(len(block.data), tag)))
    return raw.points, blocks, raw.field_data


def _physical_groups(file: IO[bytes]) -> Sequence[dict[int, list[int]]]:
    """By dimension, the groups of each entity in format 4.1. Format 2.2 repeats the cells instead."""
    file.seek(0)
    header = []
    while line := file.readline():
        if line.strip() == b"$MeshFormat":
            header = file.readline().split()
        if line.strip() == b"$Entities" and header[0] == b"4.1":
            return _gmsh41._read_entities(file, header[1] == b"0", int(header[2]))[0]
    return ()


def _read_xdmf(path: Path) -> tuple[Array, list[Block], dict[str, Any]]:
    """meshio reads one grid only, and dolfinx writes its tags as further grids."""

    def array(parent: Any) -> Array:
        item = parent.find("DataItem")
        shape = [int(size) for size in item.get("Dimensions").split()]
        if item.get("Format", "XML") == "HDF":
            name, _, dataset = item.text.strip().rpartition(":")
            if not (path.parent / name).is_file():
                raise InputError(f"its data file {name} is missing")
            with h5py.File(path.parent / name) as file:
                return file[dataset][()].reshape(shape)
        return np.array(item.text.split(), dtype=float).reshape(shape)

    root = ElementTree.parse(path).getroot()
    blocks = []
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is not None:
            kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
            if kind not in _XDMF_TYPES:
                raise InputError(f"it has {kind} cells; physmle needs one type of {', '.join(_XDMF_TYPES)}")
            cells = array(topology).astype(int)
            marks = [
                array(attribute).ravel()
                for attribute in grid.findall("Attribute")
                if attribute.get("Center") == "Cell"
            ]
            whole = [mark.astype(int) for mark in marks if len(mark) == len(cells) and not (mark % 1).any()]
            blocks.append((_XDMF_TYPES[kind], cells, whole[0] if whole else np.zeros(len(cells), int)))
    return array(next(root.iter("Geometry"))), blocks, {}


def _assemble(points: Array, blocks: list[Block], names: dict[str, Any]) -> Mesh:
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
