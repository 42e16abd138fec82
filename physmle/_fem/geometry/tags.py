"""Finds the cells and facets of a dolfinx mesh that carry some tags."""

from collections.abc import Mapping, Sequence

import dolfinx
import numpy as np

from physmle._fem import compat
from physmle._mesh.mesh import Mesh, MeshPart
from physmle._messages.errors import unknown
from physmle._numerics.arrays import Array
from physmle._runtime.team import Team

Tag = int | str


class WholeTags:
    """Looks up tagged cells and facets when this rank holds the arrays of the whole mesh.

    Args:
        mesh: The dolfinx mesh.
        arrays: The nodes, cells and tags from which it was built.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, arrays: Mesh) -> None:
        self._mesh = mesh
        self._arrays = arrays

    def cells(self, tags: Sequence[Tag]) -> Array:
        """Returns the local indices of the cells that carry any of the tags."""
        arrays = self._arrays
        cells = np.concatenate([np.arange(len(arrays.cell_tags)), arrays.further_cell_tags[:, 0]])
        marks = np.concatenate([arrays.cell_tags, arrays.further_cell_tags[:, 1]])
        known = None if arrays.is_sample else np.unique(marks)
        chosen = cells[np.isin(marks, _tag_numbers("region tag", tags, arrays.cell_names, known))]
        return np.flatnonzero(np.isin(self._mesh.topology.original_cell_index, chosen)).astype(np.int32)

    def facets(self, tags: Sequence[Tag]) -> Array:
        """Returns the local indices of the facets that carry any of the tags."""
        arrays = self._arrays
        known = None if arrays.is_sample else np.unique(arrays.facet_tags)
        chosen = arrays.facets[
            np.isin(arrays.facet_tags, _tag_numbers("boundary tag", tags, arrays.facet_names, known))
        ]
        wanted = {tuple(corners) for corners in np.sort(chosen, axis=1).tolist()}
        topology = self._mesh.topology
        for pair in ((topology.dim - 1, 0), (topology.dim - 1, topology.dim), (topology.dim, 0)):
            topology.create_connectivity(*pair)
        facets = topology.connectivity(topology.dim - 1, 0)
        vertices = facets.array.reshape(facets.num_nodes, -1)
        original = self._original_vertices()
        candidates = np.flatnonzero(np.isin(original, chosen)[vertices].all(axis=1))
        is_wanted = [
            tuple(corners) in wanted for corners in np.sort(original[vertices[candidates]], axis=1).tolist()
        ]
        return candidates[np.array(is_wanted, bool)].astype(np.int32)

    def _original_vertices(self) -> Array:
        """Returns, for each vertex of the dolfinx mesh, its index among the nodes of the original arrays."""
        topology = self._mesh.topology
        cell_vertices = topology.connectivity(topology.dim, 0).array.reshape(
            len(compat.geometry_nodes(self._mesh)), -1
        )
        original = np.empty(cell_vertices.max() + 1, int)
        corner_nodes = compat.geometry_nodes(self._mesh)[:, : cell_vertices.shape[1]]
        original[cell_vertices] = np.asarray(self._mesh.geometry.input_global_indices)[corner_nodes]
        return original


class DistributedTags:
    """Looks up tagged cells and facets when each rank has read only a part of the mesh.

    All methods are collective.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, part: MeshPart, team: Team) -> None:
        self._mesh = mesh
        self._team = team
        self._cells = part.tagged_cells, part.cell_names
        self._facets = part.tagged_facets, part.facet_names

    def cells(self, tags: Sequence[Tag]) -> Array:
        """Returns the local indices of the cells that this rank owns and that carry any of the tags."""
        dimension = self._mesh.topology.dim
        cells = self._entities("region tag", dimension, tags, *self._cells)
        return cells[cells < self._mesh.topology.index_map(dimension).size_local]

    def facets(self, tags: Sequence[Tag]) -> Array:
        """Returns the local indices of this rank's facets that carry any of the tags."""
        dimension = self._mesh.topology.dim
        self._mesh.topology.create_connectivity(dimension - 1, dimension)
        return self._entities("boundary tag", dimension - 1, tags, *self._facets)

    def _entities(
        self,
        tag_kind: str,
        dimension: int,
        tags: Sequence[Tag],
        tagged: tuple[Array, Array],
        names: Mapping[str, int],
    ) -> Array:
        """Returns the local indices of this rank's entities of a dimension that carry any of the tags.

        Args:
            tag_kind: What an error message calls the tags.
            dimension: The topological dimension of the entities.
            tags: The wanted tags, by name or number.
            tagged: The corners and the tag of each tagged entity that this rank has read.
            names: The number of each named tag.
        """
        corners, marks = tagged
        known = np.unique(np.concatenate(self._team.gather(np.unique(marks))))
        chosen = corners[np.isin(marks, _tag_numbers(tag_kind, tags, names, known))]
        return compat.distributed_entities(self._mesh, dimension, chosen)


def _tag_numbers(
    tag_kind: str, tags: Sequence[Tag], names: Mapping[str, int], known: Array | None
) -> list[int]:
    """Converts tags that are given by name or number to numbers.

    A tag that is not among the `known` numbers raises an InputError, which calls it a `tag_kind`. If `known`
    is None, any number passes and unknown names are dropped.
    """
    numbers = [names.get(tag, tag) if isinstance(tag, str) else tag for tag in tags]
    for tag, number in zip(tags, numbers, strict=True):
        if known is not None and (isinstance(number, str) or number not in known):
            raise unknown(tag_kind, tag, [*names, *known])
    return [number for number in numbers if not isinstance(number, str)]
