"""Sends each rank's points to the ranks whose cells hold them, and brings values back.

Two meshes are partitioned independently, so a node of one may lie in any rank's part of the other.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from physmle._fem.geometry.domain import Domain, is_within
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array
from physmle._solvers.petsc.ghosts import Ghosts


class Routing:
    """An exchange of values between the ranks that send points and the ranks whose cells hold them.

    These are called the senders and the holders. The constructor and all methods are collective.

    Args:
        domain: A distributed mesh.
        points: The points that this rank sends.
        describe: Writes the error message for points outside the mesh, from how many there are. If it is
            None, such a point goes to the rank with the nearest cell.

    Attributes:
        points: The points that this rank has received from all senders, in the order of their ranks.
    """

    def __init__(self, domain: Domain, points: Array, describe: Callable[[int], str] | None = None) -> None:
        team = domain.team
        self._team = team
        self._holders = np.full(len(points), -1)
        boxes = team.gather(domain.box)
        for search in (domain.find_quickly, domain.find):
            self._assign_holders(
                points, boxes, lambda asked, search=search: np.where(search(asked)[0] < 0, np.inf, 0)
            )
        outside = int(team.sum(np.count_nonzero(self._holders < 0)))
        if outside:
            if describe:
                raise InputError(describe(outside))
            tree = KDTree(domain.centres)
            everywhere = np.array([[-np.inf], [np.inf]])
            self._assign_holders(points, [everywhere] * team.size, lambda asked: tree.query(asked)[0])

        sent = [np.flatnonzero(self._holders == rank) for rank in range(team.size)]
        received = team.exchange([points[indices] for indices in sent])
        self.points = np.vstack(received)
        rank_start = sum(team.gather(len(self.points))[: team.rank])
        starts = rank_start + np.cumsum([0, *map(len, received[:-1])])
        global_indices = np.empty(len(points), int)
        for indices, start in zip(sent, team.exchange(list(starts[:, None])), strict=True):
            global_indices[indices] = int(start[0]) + np.arange(len(indices))
        self._ghosts = Ghosts(team, len(self.points), global_indices)

    def to_senders(self, block: Array) -> Array:
        """Takes a row for each point that this rank received, and returns a row for each that it sent."""
        return self._ghosts.fetch(block)

    def to_holders(self, block: Array) -> Array:
        """Takes a row for each point that this rank sent, and returns a row for each that it received."""
        held = np.zeros((len(self.points), *block.shape[1:]))
        self._ghosts.send_back(block, held)
        return held

    def _assign_holders(self, points: Array, boxes: list[Array], distances: Callable[..., Array]) -> None:
        """Offers each point without a holder to the ranks whose boxes contain it, and picks the nearest.

        `boxes` has the bounding box of each rank. `distances` gives how far some points are from this rank's
        cells, and infinity for those that it cannot hold.
        """
        missing = np.flatnonzero(self._holders < 0)
        asked = [missing[is_within(points[missing], box)] for box in boxes]
        questions = self._team.exchange([points[indices] for indices in asked])
        answers = np.split(distances(np.vstack(questions)), np.cumsum([len(part) for part in questions])[:-1])
        least_distances = np.full(len(points), np.inf)
        for rank, (indices, answer) in enumerate(zip(asked, self._team.exchange(answers), strict=True)):
            is_nearer = answer < least_distances[indices]
            least_distances[indices[is_nearer]] = answer[is_nearer]
            self._holders[indices[is_nearer]] = rank
