"""What a rank does after an error, so that the others do not wait for it for ever."""

import pickle
import sys
import time
from functools import cache
from typing import TYPE_CHECKING

from physmle._messages.errors import InputError, PhysmleError
from physmle._runtime.startup import mpi

if TYPE_CHECKING:
    from mpi4py import MPI

# After an error, a rank waits this many seconds for the others before it aborts the job.
_EXIT_PATIENCE = 10
# Within a solver group it waits longer, since the others may still be at their share of the work.
_GROUP_PATIENCE = 30


def leave_together(status: int) -> None:
    """Waits, after an error, for all ranks to call this too, and returns if they do.

    If they do not in time, it aborts the job with the exit code `status`.
    """
    if not _all_arrive(exit_comm(), _EXIT_PATIENCE):
        mpi().COMM_WORLD.Abort(status)


def meet(comm: "MPI.Intracomm", failure: BaseException | None) -> None:
    """Waits at a barrier for the ranks of `comm`, a group that shares its solves.

    `failure` is this rank's error, or None. A rank that has failed waits only for a while. If the others do
    not arrive, it prints its error and aborts the job, with exit code 2 for an InputError and else 1.
    """
    if failure is None:
        comm.Ibarrier().Wait()
    elif not _all_arrive(comm, _GROUP_PATIENCE):
        cause = failure if isinstance(failure, PhysmleError) else f"{type(failure).__name__}: {failure}"
        print(f"physmle: error on rank {mpi().COMM_WORLD.rank} alone: {cause}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # on an abort, mpirun drops the output that it has not yet printed
        mpi().COMM_WORLD.Abort(2 if isinstance(failure, InputError) else 1)


def _all_arrive(comm: "MPI.Intracomm", seconds: float) -> bool:
    """Enters a barrier, and returns whether all ranks of `comm` reach it within the time."""
    arrival = comm.Ibarrier()
    deadline = time.monotonic() + seconds
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


@cache
def exit_comm() -> "MPI.Intracomm":
    """Returns the duplicate of COMM_WORLD on which ranks wait after an error. Collective the first time."""
    return mpi().COMM_WORLD.Dup()


def portable(error: BaseException) -> BaseException:
    """Returns a copy of an error that can be sent to other ranks.

    An error that does not survive pickling becomes a PhysmleError with its type and message.
    """
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return PhysmleError(f"{type(error).__name__}: {error}")
