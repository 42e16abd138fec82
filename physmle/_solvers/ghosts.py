"""Copies of rows that other ranks own. PETSc's star forest moves them."""

from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from physmle._arrays import Array
from physmle._parallel import Team


class Ghosts:
    """Rows are numbered through the ranks in turn. All is collective.

    Args:
        team: The ranks.
        owned: How many rows this one owns.
        wanted: The numbers of those of which it wants copies.
    """

    def __init__(self, team: Team, owned: int, wanted: Array) -> None:
        self._count = len(wanted)
        starts = np.cumsum([0, *team.gather(owned)])
        owners = np.searchsorted(starts, wanted, "right") - 1
        places = np.column_stack([owners, wanted - starts[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(team.comm)
        self._forest.setGraph(owned, None, places)

    def fetch(self, owned: Array) -> Array:
        """The copies, from each rank's own rows."""
        copies = np.empty((self._count, *owned.shape[1:]))
        arguments = (_row_type(owned.shape[1:]), np.ascontiguousarray(owned, float), copies, MPI.REPLACE)
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)
        return copies

    def send_back(self, copies: Array, onto: Array, keeps_largest: bool = False) -> None:
        """Adds the copies to the owners' rows in the contiguous `onto`, or keeps the largest of each."""
        operation = MPI.MAX if keeps_largest else MPI.SUM
        arguments = (_row_type(onto.shape[1:]), np.ascontiguousarray(copies, float), onto, operation)
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)


@cache
def _row_type(shape: tuple[int, ...]) -> Any:
    width = int(np.prod(shape))
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()
