"""A large mesh that stays in its HDF5 file, from which each rank reads its part."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._io.projection import Frame
from physmle._io.writing import write_atomically
from physmle._mesh import mesh as meshes
from physmle._mesh.blocks import assembled
from physmle._mesh.mesh import CELL_TYPES, MAX_NODES, SAMPLED_CELLS, Mesh, MeshPart, run_of, thinned
from physmle._mesh.xdmf import CHUNK, Dataset, Grid, chunks
from physmle._parallel import ALONE

# Refining a mesh takes about 12 kB a node, and is done in one piece.
_MOST_REFINED_NODES = 300_000


@dataclass(frozen=True)
class _Survey:
    """What one pass over the nodes finds. Those that no cell uses do not count."""

    count: int
    first: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A `MeshSource`.

    Attributes:
        nodes: Their coordinates.
        grids: The first has all cells. The others tag some of those, or facets.
        frame: Projects the coordinates, if they are longitudes and latitudes.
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
        return self._survey.count

    @property
    def cell_count(self) -> int:
        return len(self.grids[0].nodes)

    @property
    def support(self) -> Array:
        if self.dimension == 2 and self.node_count <= MAX_NODES:
            return np.vstack([self._placed(points) for points in self._used_nodes()])
        return np.array([self._survey.first, self._survey.lower, self._survey.upper])

    def whole(self) -> Mesh:
        mesh = assembled(self.nodes[:].astype(float), [grid.read() for grid in self.grids], {})
        return replace(mesh, points=self._placed(mesh.points))

    def part(self, rank: int, ranks: int) -> MeshPart:
        def tagged(dimension: int) -> tuple[Array, Array]:
            grids = [grid for grid in self.grids if grid.tags and CELL_TYPES[grid.cell_type][1] == dimension]
            blocks = [grid.read(run_of(len(grid.nodes), rank, ranks)) for grid in grids]
            corners = [nodes[tags != 0, : CELL_TYPES[kind][3]] for kind, nodes, tags in blocks]
            marks = [tags[tags != 0] for _, _, tags in blocks]
            return np.vstack(corners or [np.zeros((0, 1), int)]), np.concatenate(marks or [np.zeros(0, int)])

        return MeshPart(
            self._placed(self.nodes[run_of(len(self.nodes), rank, ranks)]),
            self.grids[0].nodes[run_of(self.cell_count, rank, ranks)],
            self.cell_type,
            tagged(self.dimension),
            tagged(self.dimension - 1),
        )

    def sample(self) -> Mesh:
        return replace(
            self._of_cells(slice(None, None, self.cell_count // SAMPLED_CELLS + 1)), is_sample=True
        )

    def refined(self) -> Mesh:
        if self.node_count > _MOST_REFINED_NODES:
            raise InputError(
                f"a mesh file with over {_MOST_REFINED_NODES:,} nodes cannot be refined here; compare with a "
                "fit on another mesh file"
            )
        return self.whole().refined()

    def cell_size(self, near: Array | None = None) -> float:
        """As for `Mesh`. For a very large mesh it is that of the sample."""
        if self.node_count > MAX_NODES:
            return self.sample().cell_size(near)
        points = self._some_nodes() if near is None else thinned(near)
        found = [self._of_cells(rows).nearest_cells(points) for rows in chunks(self.grids[0].nodes)]
        distances, widths = np.transpose(found, (1, 0, 2))
        return float(np.median(widths[distances.argmin(axis=0), np.arange(len(points))]))

    def copied_beside(self, path: Path) -> "MeshFile":
        """Writes the arrays beside a file, under a name that depends on them. The result has that name."""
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
                    first = dataset[:1]
                    copy = file.create_dataset(str(number), (len(dataset), *first.shape[1:]), first.dtype)
                    for rows in chunks(dataset):
                        copy[rows] = dataset[rows]

        write_atomically(target, write, team=ALONE)
        return self._with_datasets(
            lambda dataset: Dataset(target.name, str(datasets.index(dataset)), dataset.shape)
        )

    def found_in(self, folder: Path) -> "MeshFile":
        """For the result of `copied_beside`."""
        return self._with_datasets(
            lambda dataset: replace(dataset, file=str(folder / Path(dataset.file).name))
        )

    def _with_datasets(self, change: Callable[[Dataset], Dataset]) -> "MeshFile":
        def changed(array: Any) -> Any:
            return change(array) if isinstance(array, Dataset) else array

        grids = [Grid(grid.cell_type, changed(grid.nodes), changed(grid.tags)) for grid in self.grids]
        return replace(self, nodes=change(self.nodes), grids=grids)

    def _placed(self, points: Array) -> Array:
        points = np.array(points[:, : self.dimension], float)
        return self.frame.to_plane(points) if self.frame else points

    def _of_cells(self, rows: slice) -> Mesh:
        cells = self.grids[0].nodes[rows].astype(int)
        used, numbers = np.unique(cells, return_inverse=True)
        parts = [
            self.nodes[start : start + CHUNK][used[(used >= start) & (used < start + CHUNK)] - start]
            for start in np.unique(used // CHUNK * CHUNK).tolist()
        ]
        return Mesh(self._placed(np.vstack(parts)), numbers.reshape(cells.shape), self.cell_type)

    def _some_nodes(self) -> Array:
        """Those that `thinned` would pick from all."""
        stride = self.node_count // 5000 + 1
        picked = []
        passed = 0
        for points in self._used_nodes():
            picked.append(self._placed(points[-passed % stride :: stride]))
            passed += len(points)
        return np.vstack(picked)

    def _used_nodes(self) -> Iterator[Array]:
        """As the file has them, a chunk at a time."""
        for rows in chunks(self.nodes):
            points = self.nodes[rows] if self._is_used is None else self.nodes[rows][self._is_used[rows]]
            if len(points):
                yield points

    @cached_property
    def _is_used(self) -> Array | None:
        """By node. In a very large mesh all are taken to be, so that no rank reads all cells."""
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
    def _survey(self) -> _Survey:
        count = 0
        corners = []
        for points in self._used_nodes():
            if not np.isfinite(points).all():
                raise InputError("a node's coordinate is not finite")
            points = np.hstack([self._placed(points), points[:, self.dimension :]])
            corners += [points[0].copy(), points.min(axis=0), points.max(axis=0)]
            count += len(points)
        sides = np.ptp(corners, axis=0)
        if sides[self.dimension :].max(initial=0) > 1e-9 * sides.max():
            raise InputError(f"its cells do not lie in the first {self.dimension} coordinates")
        inside = np.array(corners)[:, : self.dimension]
        return _Survey(count, inside[0], inside.min(axis=0), inside.max(axis=0))


# A mesh from the user or the plugin.
GivenMesh = Mesh | MeshFile


def in_file(nodes: Dataset | Array, grids: list[Grid]) -> MeshFile | None:
    """None for a small mesh, and for one whose grids must be merged in memory."""
    arrays = [array for grid in grids for array in (grid.nodes, grid.tags) if array is not None]
    if not (isinstance(nodes, Dataset) and grids and all(isinstance(array, Dataset) for array in arrays)):
        return None
    dimension = max(CELL_TYPES[grid.cell_type][1] for grid in grids)
    of_cells = [grid for grid in grids if CELL_TYPES[grid.cell_type][1] == dimension]
    untagged = [grid for grid in of_cells if grid.tags is None]
    if len(nodes) <= meshes.SMALL_NODES or dimension == 0 or (len(of_cells) > 1 and len(untagged) != 1):
        return None
    main = (untagged or of_cells)[0]
    if any(grid.cell_type != main.cell_type or len(grid.nodes) > len(main.nodes) for grid in of_cells):
        return None
    if main.tags is not None and len(nodes) <= MAX_NODES and _repeats_cells(main):
        return None
    found = MeshFile(nodes, [main, *(grid for grid in grids if grid is not main)])
    return found if found.node_count > meshes.SMALL_NODES else None


def _repeats_cells(grid: Grid) -> bool:
    """A file that was converted from Gmsh lists a cell once for each of its groups."""
    weights = np.random.default_rng(0).integers(2**62, size=grid.nodes.shape[1])
    keys = [np.sort(grid.nodes[rows].astype(np.int64), axis=1) @ weights for rows in chunks(grid.nodes)]
    return bool((np.diff(np.sort(np.concatenate(keys))) == 0).any())
