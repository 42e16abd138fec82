"""A tensor grid that is cut into simplices. Any part of it can be made without the rest."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._mesh.mesh import MAX_NODES, SIMPLICES, Mesh, MeshPart, rank_slice
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array

_SIDES = ("left", "right", "bottom", "top", "front", "back")
_SAMPLED_PER_AXIS = 5


@dataclass(frozen=True, eq=False)
class TensorMesh:
    """A tensor grid whose boxes are cut into simplices along their main diagonals.

    It implements `MeshSource`, and makes nodes and cells only when they are asked for.

    Attributes:
        axes: The coordinates of the grid along each axis.
        has_sides: Whether the boundary facets are tagged. The tags count from 1: left and right (x), bottom
            and top (y), front and back (z).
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
        """Points with the mesh's bounding box, round which a graded mesh can be built.

        They are all the nodes of a plane mesh of up to `MAX_NODES`, or else the lower and the upper corner.
        """
        if self.dimension == 2 and self.node_count <= MAX_NODES:
            return self._points(slice(0, self.node_count))
        return np.array([[axis[end] for axis in self.axes] for end in (0, -1)])

    def whole(self) -> Mesh:
        """Builds the whole mesh in memory. Raises an InputError if it has over `MAX_NODES` nodes."""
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
        """Builds the even share of the nodes, cells and tagged facets for MPI rank `rank` of `ranks`."""
        axes = list(range(self.dimension))
        sides = [
            self._simplices([side_axis for side_axis in axes if side_axis != axis], rank, ranks)
            + end * self._strides[axis]
            for axis in (axes if self.has_sides else [])
            for end in (0, self._shape[axis] - 1)
        ]
        tags = np.repeat(np.arange(len(sides)) + 1, [len(side) for side in sides])
        return MeshPart(
            self._points(rank_slice(self.node_count, rank, ranks)),
            self._simplices(axes, rank, ranks),
            self.cell_type,
            tagged_cells=(np.zeros((0, 1), int), np.zeros(0, int)),
            tagged_facets=(np.vstack(sides or [np.zeros((0, 1), int)]), tags),
            facet_names={name: tag for tag, name in enumerate(_SIDES[: len(sides)], 1)},
        )

    def sample(self) -> Mesh:
        """Returns a mesh of the same box with only a few nodes along each axis, to try a model on."""
        axes = [np.linspace(axis[0], axis[-1], _SAMPLED_PER_AXIS) for axis in self.axes]
        return replace(replace(self, axes=axes).whole(), is_sample=True)

    def refined(self) -> "TensorMesh":
        """Returns the mesh with every edge halved."""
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
        """The difference between the numbers of neighbouring nodes along each axis."""
        return [math.prod(self._shape[axis + 1 :]) for axis in range(self.dimension)]

    def _points(self, node_range: slice) -> Array:
        """Returns the coordinates of a range of nodes, shape (nodes, d)."""
        grid_indices = np.unravel_index(np.arange(node_range.start, node_range.stop), self._shape)
        return np.column_stack([axis[indices] for axis, indices in zip(self.axes, grid_indices, strict=True)])

    def _simplices(self, axes: list[int], rank: int, ranks: int) -> Array:
        """Returns the node numbers of one rank's share of the simplices that span `axes`, one row for each.

        With all axes these are the cells. With one axis left out, they are the facets on its lower side.
        """
        counts = [self._shape[axis] - 1 for axis in axes]
        strides = [self._strides[axis] for axis in axes]
        box_range = rank_slice(math.prod(counts), rank, ranks)
        boxes = np.arange(box_range.start, box_range.stop)
        lower_corners = np.dot(strides, np.unravel_index(boxes, counts)) if axes else boxes
        # Each order of the axes gives one simplex, whose nodes are a walk to the box's opposite corner.
        paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
        return (lower_corners[:, None, None] + paths).reshape(-1, len(axes) + 1)
