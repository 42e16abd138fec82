"""Exchanges ghost rows, the copies of rows that other ranks own, through PETSc's star forest."""

from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from physmle._numerics.arrays import Array
from physmle._runtime.team import Team


class Ghosts:
    """The exchange between one rank's ghost rows and their owners. Every method is collective.

    Rows are numbered globally: the first rank's come first, then the second's, and so on.

    Args:
        team: The ranks.
        owned: How many rows this rank owns.
        wanted: The global numbers of this rank's ghost rows.
    """

    def __init__(self, team: Team, owned: int, wanted: Array) -> None:
        self._count = len(wanted)
        starts = np.cumsum([0, *team.gather(owned)])
        owners = np.searchsorted(starts, wanted, "right") - 1
        places = np.column_stack([owners, wanted - starts[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(team.comm)
        self._forest.setGraph(owned, None, places)

    def fetch(self, owned_rows: Array) -> Array:
        """Returns the values of this rank's ghost rows. Each rank passes the rows that it owns."""
        copies = np.empty((self._count, *owned_rows.shape[1:]))
        arguments = (
            _row_type(owned_rows.shape[1:]),
            np.ascontiguousarray(owned_rows, float),
            copies,
            MPI.REPLACE,
        )
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)
        return copies

    def send_back(self, copies: Array, onto: Array, keeps_largest: bool = False) -> None:
        """Adds the ghost rows `copies` to their owners' rows, in place in each rank's contiguous `onto`.

        With `keeps_largest`, it takes the maximum in place of the sum.
        """
        operation = MPI.MAX if keeps_largest else MPI.SUM
        arguments = (_row_type(onto.shape[1:]), np.ascontiguousarray(copies, float), onto, operation)
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)


@cache
def _row_type(shape: tuple[int, ...]) -> Any:
    """Returns the MPI datatype for one row of doubles with this shape."""
    width = int(np.prod(shape))
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()
