"""Sends arrays of any length. MPI counts in 32 bits here and there, so a long one goes in pieces."""

import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np

from physmle._numerics.arrays import Array

# The most numbers in one message: half a GiB.
LONGEST = 2**26
# The highest tag that every MPI allows. No other message has it.
_TRADE_TAG = 32767


def pieces(array: Array) -> list[Array]:
    """Splits a contiguous array into flat views that are each short enough for one message."""
    flat = array.reshape(-1)
    return [flat[start : start + LONGEST] for start in range(0, flat.size, LONGEST)]


def broadcast(comm: Any, array: Array, root: int) -> None:
    """Overwrites a contiguous array on every rank with that of the rank `root`. Collective."""
    for piece in pieces(array):
        comm.Bcast(piece, root)


def broadcast_object(comm: Any, value: Any) -> Any:
    """Returns the first rank's value on every rank, however long its pickle is. Collective."""
    content = np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
    length = comm.bcast(len(content))
    content = content if comm.rank == 0 else np.empty(length, np.uint8)
    broadcast(comm, content, 0)
    return value if comm.rank == 0 else pickle.loads(content.data)


def trade(comm: Any, sent: Sequence[Array], received: Sequence[Array]) -> None:
    """Sends `sent[r]` to each rank r, and fills `received[r]` from it, in place. Collective.

    All the arrays must be contiguous.
    """
    requests = []
    for rank, array in enumerate(received):
        if rank != comm.rank:
            requests += [comm.Irecv(piece, rank, _TRADE_TAG) for piece in pieces(array)]
    for rank, array in enumerate(sent):
        if rank != comm.rank:
            requests += [comm.Isend(piece, rank, _TRADE_TAG) for piece in pieces(array)]
    received[comm.rank][...] = sent[comm.rank]
    for request in requests:
        request.Wait()
