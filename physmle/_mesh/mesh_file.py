"""A large mesh that stays in its HDF5 file, from which each rank reads its part."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from physmle._io.geo.projection import Frame
from physmle._io.writing.files import write_atomically
from physmle._mesh import mesh as meshes
from physmle._mesh.blocks import mesh_from_blocks
from physmle._mesh.mesh import CELL_TYPES, MAX_NODES, SAMPLED_CELLS, Mesh, MeshPart, rank_slice, thinned
from physmle._mesh.xdmf import CHUNK, Dataset, Grid, chunks
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array
from physmle._runtime.team import ALONE

# Refining a mesh takes about 12 kB a node, and is done in one piece.
_MOST_REFINED_NODES = 300_000


@dataclass(frozen=True)
class _NodeSummary:
    """The number of nodes that cells use, the first of those, and the corners of their bounding box."""

    count: int
    first_node: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A mesh whose arrays are read from HDF5 only as they are needed. It implements `MeshSource`.

    Attributes:
        nodes: The coordinates of the nodes.
        grids: The first lists all cells. The others tag some of those cells, or facets.
        frame: Projects the coordinates if they are longitudes and latitudes; otherwise None.
    """

    nodes: Dataset
    grids: Sequence[Grid]
    frame: Frame | None = None

    @property
    def cell_type(self) -> str:
        return self.grids[0].cell_type

    @property
    def dimension(self) -> int:
        return CELL_TYPES[self.cell_type][1]

    @property
    def node_count(self) -> int:
        return self._node_summary.count

    @property
    def cell_count(self) -> int:
        return len(self.grids[0].nodes)

    @property
    def support(self) -> Array:
        """Points with the mesh's bounding box, the first node first.

        They are all the nodes of a plane mesh of up to `MAX_NODES`, and otherwise that node and two corners.
        """
        if self.dimension == 2 and self.node_count <= MAX_NODES:
            return np.vstack([self._projected(points) for points in self._used_nodes()])
        return np.array([self._node_summary.first_node, self._node_summary.lower, self._node_summary.upper])

    def whole(self) -> Mesh:
        """Reads the whole mesh into memory."""
        mesh = mesh_from_blocks(self.nodes[:].astype(float), [grid.read() for grid in self.grids], {})
        return replace(mesh, points=self._projected(mesh.points))

    def part(self, rank: int, ranks: int) -> MeshPart:
        """Reads one rank's even share of the nodes, the cells, and the tagged cells and facets."""

        def tagged(dimension: int) -> tuple[Array, Array]:
            """Returns the corner nodes and the tags of this rank's tagged entities of one dimension."""
            grids = [grid for grid in self.grids if grid.tags and CELL_TYPES[grid.cell_type][1] == dimension]
            blocks = [grid.read(rank_slice(len(grid.nodes), rank, ranks)) for grid in grids]
            corners = [nodes[tags != 0, : CELL_TYPES[kind][3]] for kind, nodes, tags in blocks]
            tag_arrays = [tags[tags != 0] for _, _, tags in blocks]
            return np.vstack(corners or [np.zeros((0, 1), int)]), np.concatenate(
                tag_arrays or [np.zeros(0, int)]
            )

        return MeshPart(
            self._projected(self.nodes[rank_slice(len(self.nodes), rank, ranks)]),
            self.grids[0].nodes[rank_slice(self.cell_count, rank, ranks)],
            self.cell_type,
            tagged(self.dimension),
            tagged(self.dimension - 1),
        )

    def sample(self) -> Mesh:
        """Reads about `SAMPLED_CELLS` cells from throughout the file, without tags, to try a model on."""
        return replace(self._submesh(slice(None, None, self.cell_count // SAMPLED_CELLS + 1)), is_sample=True)

    def refined(self) -> Mesh:
        """Reads the whole mesh and halves every edge. Raises an InputError if it is too large for that."""
        if self.node_count > _MOST_REFINED_NODES:
            raise InputError(
                f"a mesh file with over {_MOST_REFINED_NODES:,} nodes cannot be refined here; compare with a "
                "fit on another mesh file"
            )
        return self.whole().refined()

    def cell_size(self, near: Array | None = None) -> float:
        """Returns the median width of the cells nearest to the points `near`, or by default to the nodes.

        For a mesh of over `MAX_NODES` nodes, only the cells of `sample` are measured.
        """
        if self.node_count > MAX_NODES:
            return self.sample().cell_size(near)
        points = self._thinned_nodes() if near is None else thinned(near)
        nearest_by_chunk = [self._submesh(rows).nearest_cells(points) for rows in chunks(self.grids[0].nodes)]
        distances, widths = np.transpose(nearest_by_chunk, (1, 0, 2))
        return float(np.median(widths[distances.argmin(axis=0), np.arange(len(points))]))

    def copied_beside(self, path: Path) -> "MeshFile":
        """Copies the arrays to a new HDF5 file beside `path`, and returns a mesh that refers to the copy.

        The copy's name has a hash of the arrays. The result holds that name without a folder, so it can be
        read only after `found_in` has supplied one.
        """
        arrays = [self.nodes, *(array for grid in self.grids for array in (grid.nodes, grid.tags))]
        datasets = [array for array in arrays if isinstance(array, Dataset)]
        digest = hashlib.sha256()
        for dataset in datasets:
            for rows in chunks(dataset):
                digest.update(dataset[rows].tobytes())
        target = path.with_name(f"{path.stem}-mesh-{digest.hexdigest()[:12]}.h5")

        def write(scratch: Path) -> None:
            with h5py.File(scratch, "w", locking=False) as file:
                for number, dataset in enumerate(datasets):
                    first_row = dataset[:1]
                    copy = file.create_dataset(
                        str(number), (len(dataset), *first_row.shape[1:]), first_row.dtype
                    )
                    for rows in chunks(dataset):
                        copy[rows] = dataset[rows]

        write_atomically(target, write, team=ALONE)
        return self._with_datasets(
            lambda dataset: Dataset(target.name, str(datasets.index(dataset)), dataset.shape)
        )

    def found_in(self, folder: Path) -> "MeshFile":
        """Returns this mesh with its HDF5 files looked up in `folder`, under the same file names."""
        return self._with_datasets(
            lambda dataset: replace(dataset, file=str(folder / Path(dataset.file).name))
        )

    def _with_datasets(self, change: Callable[[Dataset], Dataset]) -> "MeshFile":
        """Returns a copy of this mesh in which `change` has been applied to each HDF5 dataset."""

        def changed(array: Any) -> Any:
            return change(array) if isinstance(array, Dataset) else array

        grids = [Grid(grid.cell_type, changed(grid.nodes), changed(grid.tags)) for grid in self.grids]
        return replace(self, nodes=change(self.nodes), grids=grids)

    def _projected(self, points: Array) -> Array:
        """Returns a file's coordinates cut to the mesh's dimension, and projected if there is a frame."""
        points = np.array(points[:, : self.dimension], float)
        return self.frame.to_plane(points) if self.frame else points

    def _submesh(self, rows: slice) -> Mesh:
        """Reads a slice of the cells and the nodes that they use, as a mesh without tags."""
        cells = self.grids[0].nodes[rows].astype(int)
        used, numbers = np.unique(cells, return_inverse=True)
        parts = [
            self.nodes[start : start + CHUNK][used[(used >= start) & (used < start + CHUNK)] - start]
            for start in np.unique(used // CHUNK * CHUNK).tolist()
        ]
        return Mesh(self._projected(np.vstack(parts)), numbers.reshape(cells.shape), self.cell_type)

    def _thinned_nodes(self) -> Array:
        """Returns the projected nodes that `thinned` would pick, without holding all nodes in memory."""
        stride = self.node_count // 5000 + 1
        picked = []
        passed = 0
        for points in self._used_nodes():
            picked.append(self._projected(points[-passed % stride :: stride]))
            passed += len(points)
        return np.vstack(picked)

    def _used_nodes(self) -> Iterator[Array]:
        """Yields the coordinates of the nodes that cells use, as the file has them, a chunk at a time."""
        for rows in chunks(self.nodes):
            points = self.nodes[rows] if self._is_used is None else self.nodes[rows][self._is_used[rows]]
            if len(points):
                yield points

    @cached_property
    def _is_used(self) -> Array | None:
        """A mask of the nodes that some cell uses.

        It is None for a mesh of over `MAX_NODES` nodes. All then count as used, so that no rank reads all
        cells.
        """
        if len(self.nodes) > MAX_NODES:
            return None
        is_used = np.zeros(len(self.nodes), bool)
        for rows in chunks(self.grids[0].nodes):
            cells = self.grids[0].nodes[rows].astype(int)
            if cells.min() < 0 or cells.max() >= len(is_used):
                raise InputError("a cell refers to a node that is not in the file")
            is_used[cells] = True
        return is_used

    @cached_property
    def _node_summary(self) -> _NodeSummary:
        """The count and bounding box of the used nodes, from one pass that also checks their coordinates."""
        count = 0
        corners = []
        for points in self._used_nodes():
            if not np.isfinite(points).all():
                raise InputError("a node's coordinate is not finite")
            points = np.hstack([self._projected(points), points[:, self.dimension :]])
            corners += [points[0].copy(), points.min(axis=0), points.max(axis=0)]
            count += len(points)
        sides = np.ptp(corners, axis=0)
        if sides[self.dimension :].max(initial=0) > 1e-9 * sides.max():
            raise InputError(f"its cells do not lie in the first {self.dimension} coordinates")
        mesh_corners = np.array(corners)[:, : self.dimension]
        return _NodeSummary(count, mesh_corners[0], mesh_corners.min(axis=0), mesh_corners.max(axis=0))


# A mesh that the user or the plugin supplied: in memory, or still in its file.
GivenMesh = Mesh | MeshFile


def as_mesh_file(nodes: Dataset | Array, grids: list[Grid]) -> MeshFile | None:
    """Returns the nodes and grids of an XDMF file as a mesh that stays on disk.

    Returns None if the mesh must be read into memory instead: if it is small, if some array is not in HDF5,
    or if no one grid lists every cell exactly once.
    """
    arrays = [array for grid in grids for array in (grid.nodes, grid.tags) if array is not None]
    if not (isinstance(nodes, Dataset) and grids and all(isinstance(array, Dataset) for array in arrays)):
        return None
    dimension = max(CELL_TYPES[grid.cell_type][1] for grid in grids)
    cell_grids = [grid for grid in grids if CELL_TYPES[grid.cell_type][1] == dimension]
    untagged = [grid for grid in cell_grids if grid.tags is None]
    if len(nodes) <= meshes.SMALL_NODES or dimension == 0 or (len(cell_grids) > 1 and len(untagged) != 1):
        return None
    main = (untagged or cell_grids)[0]
    if any(grid.cell_type != main.cell_type or len(grid.nodes) > len(main.nodes) for grid in cell_grids):
        return None
    if main.tags is not None and len(nodes) <= MAX_NODES and _repeats_cells(main):
        return None
    mesh_file = MeshFile(nodes, [main, *(grid for grid in grids if grid is not main)])
    return mesh_file if mesh_file.node_count > meshes.SMALL_NODES else None


def _repeats_cells(grid: Grid) -> bool:
    """Returns whether a grid lists some cell twice, by comparing hashes of the cells' nodes.

    A file that was converted from Gmsh lists a cell once for each of its groups.
    """
    weights = np.random.default_rng(0).integers(2**62, size=grid.nodes.shape[1])
    keys = [np.sort(grid.nodes[rows].astype(np.int64), axis=1) @ weights for rows in chunks(grid.nodes)]
    return bool((np.diff(np.sort(np.concatenate(keys))) == 0).any())
