"""Reads Gmsh (2.2 and 4.1, text and binary) and XDMF meshes."""

import codecs
import contextlib
import io
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import meshio
import numpy as np
from meshio.gmsh import _gmsh41

from physmle._io.writing.files import check_inputs
from physmle._mesh import xdmf
from physmle._mesh.blocks import Block, mesh_from_blocks
from physmle._mesh.mesh import Mesh
from physmle._mesh.mesh_file import MeshFile, as_mesh_file
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array


def open_mesh(path: Path) -> Mesh | MeshFile:
    """Opens a mesh file, and returns its cells of the highest dimension with the cell and facet tags.

    A large XDMF mesh stays on disk, as a `MeshFile`. Any other is read into memory.
    """
    if not path.is_file():
        raise InputError(f"the mesh file {path} does not exist")
    check_inputs([path])
    try:
        if path.suffix.lower() not in (".xdmf", ".xmf"):
            points, blocks, names = _read_gmsh(path)
            return mesh_from_blocks(np.asarray(points, dtype=float), blocks, names)
        nodes, grids = xdmf.parse(path)
        return as_mesh_file(nodes, grids) or mesh_from_blocks(
            nodes[:].astype(float), [grid.read() for grid in grids], {}
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the parsers raise whatever a damaged file leads them to
        raise InputError(
            f"{path} is not a whole Gmsh or XDMF mesh ({type(error).__name__}: {error})"
        ) from None


def _read_gmsh(path: Path) -> tuple[Array, list[Block], dict[str, Any]]:
    """Returns the node coordinates, the blocks of cells and the names of the groups in a Gmsh file.

    A block is (cell type, nodes, tags), and is listed once for each physical group that it is in. Each name
    maps to the group's tag and dimension.
    """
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
        gmsh_mesh = meshio.gmsh.main.read_buffer(file)
        groups = _physical_groups(file)
    tags = gmsh_mesh.cell_data.get("gmsh:physical") or [
        np.zeros(len(block.data), int) for block in gmsh_mesh.cells
    ]
    blocks = [
        (block.type, block.data, block_tags) for block, block_tags in zip(gmsh_mesh.cells, tags, strict=True)
    ]
    if groups:
        # meshio gives only the first group of each entity.
        for block, entities in zip(
            gmsh_mesh.cells, gmsh_mesh.cell_data.get("gmsh:geometrical", []), strict=False
        ):
            for tag in groups[block.dim].get(entities[0], [])[1:]:
                blocks.append((block.type, block.data, np.full(len(block.data), tag)))
    return gmsh_mesh.points, blocks, gmsh_mesh.field_data


def _physical_groups(file: IO[bytes]) -> Sequence[dict[int, list[int]]]:
    """Returns, for each dimension, the tags of the physical groups of each entity in a Gmsh 4.1 file.

    The result is empty for format 2.2, which repeats a cell for each of its groups instead.
    """
    file.seek(0)
    header = []
    while line := file.readline():
        if line.strip() == b"$MeshFormat":
            header = file.readline().split()
        if line.strip() == b"$Entities" and header[0] == b"4.1":
            return _gmsh41._read_entities(file, header[1] == b"0", int(header[2]))[0]
    return ()
