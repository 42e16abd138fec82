"""A tensor grid that is cut into simplices. Any part of it can be made without the rest."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError, argument
from physmle._mesh.mesh import MAX_NODES, SIMPLICES, Mesh, MeshPart, run_of

_SIDES = ("left", "right", "bottom", "top", "front", "back")
_SAMPLED_PER_AXIS = 5


@dataclass(frozen=True, eq=False)
class TensorMesh:
    """A `MeshSource`. Each box of the grid is cut along its main diagonal.

    Attributes:
        axes: The coordinates along each.
        has_sides: Its sides are tagged from 1: left, right (x), bottom, top (y), front, back (z).
    """

    axes: Sequence[Array]
    has_sides: bool = False

    @property
    def cell_type(self) -> str:
        return SIMPLICES[self.dimension]

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def node_count(self) -> int:
        return math.prod(self._shape)

    @property
    def cell_count(self) -> int:
        return self._box_count * math.factorial(self.dimension)

    @property
    def support(self) -> Array:
        if self.dimension == 2 and self.node_count <= MAX_NODES:
            return self._points(slice(0, self.node_count))
        return np.array([[axis[end] for axis in self.axes] for end in (0, -1)])

    def whole(self) -> Mesh:
        if self.node_count > MAX_NODES:
            raise InputError(
                f"the mesh would have over {MAX_NODES:,} nodes, which is too many for one rank; raise "
                f"{argument('cell_size')} or {argument('ranks_per_solve')}"
            )
        part = self.part(0, 1)
        facets, tags = part.tagged_facets
        return Mesh(
            part.points,
            part.cells,
            self.cell_type,
            facets=facets,
            facet_tags=tags,
            facet_names=part.facet_names,
        )

    def part(self, rank: int, ranks: int) -> MeshPart:
        axes = list(range(self.dimension))
        sides = [
            self._simplices([other for other in axes if other != axis], rank, ranks)
            + end * self._strides[axis]
            for axis in (axes if self.has_sides else [])
            for end in (0, self._shape[axis] - 1)
        ]
        tags = np.repeat(np.arange(len(sides)) + 1, [len(side) for side in sides])
        return MeshPart(
            self._points(run_of(self.node_count, rank, ranks)),
            self._simplices(axes, rank, ranks),
            self.cell_type,
            tagged_cells=(np.zeros((0, 1), int), np.zeros(0, int)),
            tagged_facets=(np.vstack(sides or [np.zeros((0, 1), int)]), tags),
            facet_names={name: tag for tag, name in enumerate(_SIDES[: len(sides)], 1)},
        )

    def sample(self) -> Mesh:
        axes = [np.linspace(axis[0], axis[-1], _SAMPLED_PER_AXIS) for axis in self.axes]
        return replace(replace(self, axes=axes).whole(), is_sample=True)

    def refined(self) -> "TensorMesh":
        axes = [np.insert(axis, np.arange(1, len(axis)), (axis[:-1] + axis[1:]) / 2) for axis in self.axes]
        return replace(self, axes=axes)

    @property
    def _shape(self) -> list[int]:
        return [len(axis) for axis in self.axes]

    @property
    def _box_count(self) -> int:
        return math.prod(count - 1 for count in self._shape)

    @property
    def _strides(self) -> list[int]:
        return [math.prod(self._shape[axis + 1 :]) for axis in range(self.dimension)]

    def _points(self, run: slice) -> Array:
        places = np.unravel_index(np.arange(run.start, run.stop), self._shape)
        return np.column_stack([axis[place] for axis, place in zip(self.axes, places, strict=True)])

    def _simplices(self, axes: list[int], rank: int, ranks: int) -> Array:
        """A rank's share of those that span some of the axes, at the start of the others."""
        counts = [self._shape[axis] - 1 for axis in axes]
        strides = [self._strides[axis] for axis in axes]
        run = run_of(math.prod(counts), rank, ranks)
        boxes = np.arange(run.start, run.stop)
        first = np.dot(strides, np.unravel_index(boxes, counts)) if axes else boxes
        paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
        return (first[:, None, None] + paths).reshape(-1, len(axes) + 1)
