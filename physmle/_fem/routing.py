"""Takes each rank's own points to the ranks whose cells hold them, and brings values back.

Two meshes are partitioned each on its own, so a node of one may lie in any rank's part of the other.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from physmle._arrays import Array
from physmle._errors import InputError
from physmle._fem.domain import Domain, is_within
from physmle._solvers.ghosts import Ghosts


class Routing:
    """All is collective.

    Args:
        domain: A distributed mesh.
        points: This rank's.
        describe: The message for some points outside the mesh, from their number. Without it, such a
            point goes to the rank with the nearest cell.

    Attributes:
        points: Those that have come to this rank, from all.
    """

    def __init__(self, domain: Domain, points: Array, describe: Callable[[int], str] | None = None) -> None:
        team = domain.team
        self._team = team
        self._holders = np.full(len(points), -1)
        boxes = team.gather(domain.box)
        for search in (domain.find_quickly, domain.find):
            self._ask(points, boxes, lambda asked, search=search: np.where(search(asked)[0] < 0, np.inf, 0))
        if outside := int(team.sum(np.count_nonzero(self._holders < 0))):
            if describe:
                raise InputError(describe(outside))
            tree = KDTree(domain.centres)
            everywhere = np.array([[-np.inf], [np.inf]])
            self._ask(points, [everywhere] * team.size, lambda asked: tree.query(asked)[0])

        sent = [np.flatnonzero(self._holders == rank) for rank in range(team.size)]
        received = team.exchange([points[own] for own in sent])
        self.points = np.vstack(received)
        first = sum(team.gather(len(self.points))[: team.rank])
        starts = first + np.cumsum([0, *map(len, received[:-1])])
        numbers = np.empty(len(points), int)
        for own, start in zip(sent, team.exchange(list(starts[:, None])), strict=True):
            numbers[own] = int(start[0]) + np.arange(len(own))
        self._ghosts = Ghosts(team, len(self.points), numbers)

    def to_senders(self, block: Array) -> Array:
        """From a row for each point that came here, to one for each of this rank's own."""
        return self._ghosts.fetch(block)

    def to_holders(self, block: Array) -> Array:
        """The other way."""
        held = np.zeros((len(self.points), *block.shape[1:]))
        self._ghosts.send_back(block, held)
        return held

    def _ask(self, points: Array, boxes: list[Array], distances: Callable[..., Array]) -> None:
        """Sends each point that has no holder yet to the ranks in whose box it lies. The nearest gets it."""
        missing = np.flatnonzero(self._holders < 0)
        asked = [missing[is_within(points[missing], box)] for box in boxes]
        questions = self._team.exchange([points[own] for own in asked])
        found = np.split(distances(np.vstack(questions)), np.cumsum([len(part) for part in questions])[:-1])
        least = np.full(len(points), np.inf)
        for rank, (own, answer) in enumerate(zip(asked, self._team.exchange(found), strict=True)):
            is_nearer = answer < least[own]
            least[own[is_nearer]] = answer[is_nearer]
            self._holders[own[is_nearer]] = rank
