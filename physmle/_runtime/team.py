"""All communication between ranks. Every method of `Team` is collective, unless it says otherwise."""

import gc
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array
from physmle._runtime import transfers
from physmle._runtime.failures import exit_comm, leave_together, meet, portable
from physmle._runtime.signals import deferring_sigterm, handling
from physmle._runtime.startup import job_size, mpi, require_one_job

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
Communicator: TypeAlias = "MPI.Intracomm | None"


class LastUsed:
    """Holds one costly object between calls of the public API, such as a fit's meshes and factors.

    Such objects take communicators, of which MPI has few. So a team keeps only the one that it used last.
    """

    # Some of dolfinx's objects refer to one another, and so wait for the garbage collector.
    _RELEASES_PER_COLLECTION = 10

    def __init__(self) -> None:
        self.value: object = None
        self._releases = 0

    def keep(self, value: object) -> None:
        self.value = value

    def release(self) -> None:
        """Frees the object's memory and communicators, before another is built."""
        self.value = None
        self._releases += 1
        if self._releases % self._RELEASES_PER_COLLECTION == 0:
            gc.collect()


class Team:
    """A set of MPI ranks that work together. A team of one never calls MPI.

    Blocks of vectors are shared out by columns, over *solver groups*: runs of `ranks_per_solve` consecutive
    ranks that hold one mesh of the model between them.

    Args:
        comm: The communicator, or None for a team of this rank alone.

    Attributes:
        ranks_per_solve: The size of each solver group. `working_as` sets it for the length of a call.
        is_freed: The communicators have been given back to MPI, so the team cannot be used.
        last_used: The costly object that the team keeps from one call of the public API to the next.
    """

    def __init__(self, comm: Communicator = None) -> None:
        self._comm: Any = comm
        self._subteams: dict[tuple[int, int], Team] = {}
        self._is_interrupted = False
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self.ranks_per_solve = 1
        self.is_freed = False
        self.last_used = LastUsed()

    @property
    def comm(self) -> "MPI.Intracomm":
        """The communicator, for PETSc."""
        return self._comm or mpi().COMM_SELF

    @property
    def group_count(self) -> int:
        """The number of solver groups."""
        return self.size // self.ranks_per_solve

    @property
    def group_number(self) -> int:
        """The number of this rank's solver group."""
        return self.rank // self.ranks_per_solve

    def solver_group(self) -> "Team":
        """Returns the team of the ranks with which this one shares its solves."""
        first_rank = self.group_number * self.ranks_per_solve
        return self.subteam(first_rank, first_rank + self.ranks_per_solve - 1)

    def subteam(self, first_rank: int, last_rank: int) -> "Team":
        """Returns the team of the ranks `first_rank` to `last_rank`, inclusive. Only those ranks call it.

        Each such team is made once, since MPI has few communicators.
        """
        if first_rank == last_rank:
            return ALONE
        if (first_rank, last_rank) not in self._subteams:
            group = self._comm.group.Incl(range(first_rank, last_rank + 1))
            self._subteams[first_rank, last_rank] = Team(self._comm.Create_group(group))
        return self._subteams[first_rank, last_rank]

    def free(self) -> None:
        """Gives the team's communicators back to MPI, with those of the fit that it used last."""
        self.last_used.release()
        for subteam in self._subteams.values():
            subteam.free()
        if "_meeting_comm" in vars(self):
            self._meeting_comm.Free()
        self._comm.Free()
        self.is_freed = True

    @contextmanager
    def posting(self) -> Iterator[Callable[[Array, int, int], None]]:
        """Yields a function `post(array, rank, tag)` that sends an array without waiting for `receive`.

        Only the two ranks take part. The context ends once all has been sent.
        """
        requests = []

        def post(array: Array, rank: int, tag: int) -> None:
            requests.append(self._comm.isend(array.shape, int(rank), tag))
            for piece in transfers.pieces(np.ascontiguousarray(array, float)):
                requests.append(self._comm.Isend(piece, int(rank), tag))

        yield post
        for request in requests:
            request.Wait()

    def receive(self, rank: int, tag: int) -> Array:
        """Returns the array that another rank posted with this tag. Only the two ranks take part."""
        array = np.empty(self._comm.recv(source=int(rank), tag=tag))
        for piece in transfers.pieces(array):
            self._comm.Recv(piece, int(rank), tag)
        return array

    def sum(self, values: ArrayLike) -> Array:
        """Returns the elementwise sum over the ranks, as floats."""
        if self.size == 1:
            return np.asarray(values, dtype=float)
        total = np.array(values, dtype=float, order="C")
        for piece in transfers.pieces(total):
            self._comm.Allreduce(mpi().IN_PLACE, piece)
        return total

    def largest(self, values: ArrayLike) -> Array:
        """Returns the elementwise maximum over the ranks, as floats."""
        maximum = np.array(values, dtype=float, order="C")
        if self.size > 1:
            for piece in transfers.pieces(maximum):
                self._comm.Allreduce(mpi().IN_PLACE, piece, mpi().MAX)
        return maximum

    def least(self, values: ArrayLike) -> Array:
        """Returns the elementwise minimum over the ranks, as floats."""
        return -self.largest(-np.asarray(values, dtype=float))

    def any(self, flags: ArrayLike) -> bool:
        """Whether any entry is true on any rank."""
        return bool(self.sum(np.any(flags)))

    def all(self, flags: ArrayLike) -> bool:
        """Whether every entry is true on every rank."""
        return not self.any(not np.all(flags))

    def quantile(self, values: Array, share: float) -> float:
        """Returns a quantile of all ranks' values together, interpolated as numpy does.

        `share` is the quantile's probability, from 0 to 1. The values must not be negative.
        """
        if self.size == 1:
            return float(np.quantile(values, share))
        position = share * (self.sum(len(values)) - 1)
        neighbours = np.array([np.floor(position), np.ceil(position)])
        # Non-negative floats sort as their bit patterns do, so a bisection on the bits is exact.
        keys = np.sort(values).view(np.int64)
        bits = np.zeros(2, np.int64)
        for bit in reversed(range(63)):
            trial_bits = bits + 2**bit
            bits = np.where(self.sum(np.searchsorted(keys, trial_bits)) <= neighbours, trial_bits, bits)
        lower, upper = bits.view(float)
        return float(lower + (position - neighbours[0]) * (upper - lower))

    def sum_over_groups(self, values: ArrayLike) -> Array:
        """Returns the sum over the solver groups, of values that are the same on all ranks of a group."""
        return self.sum(np.asarray(values) * self._leads_group)

    def gather(self, value: T) -> list[T]:
        """Returns the list of every rank's value, on every rank. It is meant for small objects."""
        return self._comm.allgather(value) if self.size > 1 else [value]

    def stack(self, rows: Array) -> Array:
        """Returns the ranks' rows, one above the other in the order of the ranks, on every rank."""
        if self.size == 1:
            return rows
        heights = np.array(self.gather(len(rows)))
        stacked = np.empty((heights.sum(), *rows.shape[1:]))
        rows = np.ascontiguousarray(rows, float)
        if stacked.size <= transfers.LONGEST:
            self._comm.Allgatherv(rows, [stacked, heights * int(np.prod(rows.shape[1:]))])
        else:
            transfers.trade(self._comm, [rows] * self.size, np.split(stacked, np.cumsum(heights)[:-1]))
        return stacked

    def exchange(self, parts: Sequence[Array]) -> list[Array]:
        """Sends `parts[r]` to each rank r, and returns the array that came from each rank.

        The team must have several ranks.
        """
        received = [np.empty(shape) for shape in self._comm.alltoall([part.shape for part in parts])]
        transfers.trade(self._comm, [np.ascontiguousarray(part, float) for part in parts], received)
        return received

    def once(self, work: Callable[[], T]) -> T:
        """Runs `work` on the first rank. All ranks get its result, or its error."""
        if self.size == 1:
            return work()
        with self.together():
            outcome = work() if self.rank == 0 else None
        return transfers.broadcast_object(self._comm, outcome)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raises on all ranks, at the end of the context, an error that any rank raised within it.

        The code within may communicate only inside solver groups. If a rank fails while the rest of its group
        waits for it in such a call, it prints its error and aborts the job.
        """
        group = self.solver_group()
        meeting = group._meeting_comm if group.size > 1 else None
        failure: BaseException | None = None
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            failure = error
        if meeting is not None:
            meet(meeting, failure)
        if self._is_interrupted:
            failure = KeyboardInterrupt()
        for rank, reported in enumerate(self.gather(failure and portable(failure))):
            if reported is not None:
                self._is_interrupted = False
                raise failure if failure and rank == self.rank else reported

    def to_columns(self, rows: Array, row_bounds: Array) -> Array:
        """Redistributes a block from rows to columns, and returns this solver group's whole columns.

        `rows` are this rank's rows. `row_bounds` says where each rank's rows begin, and where the last end.
        """
        if self.size == 1:
            return rows
        bounds = self._column_bounds(rows.shape[1])
        shares = [np.ascontiguousarray(rows[:, start:stop]) for start, stop in pairwise(bounds)]
        columns = np.empty((row_bounds[-1], shares[self.group_number].shape[1]))
        sent = [shares[rank // self.ranks_per_solve] for rank in range(self.size)]
        transfers.trade(self._comm, sent, np.split(columns, row_bounds[1:-1]))
        return columns

    def to_rows(self, columns: Array, row_bounds: Array, out: Array) -> None:
        """Redistributes a block from columns to rows, the reverse of `to_columns`, and fills `out`.

        `columns` are this solver group's, and `out` gets this rank's rows of all columns. A rank receives
        from the one rank in each group that has the same position in its group.
        """
        if self.size == 1:
            out[:] = columns
            return
        bounds = self._column_bounds(out.shape[1])
        parts = np.split(np.ascontiguousarray(columns), row_bounds[1:-1])
        peers = range(self.rank % self.ranks_per_solve, self.size, self.ranks_per_solve)
        sent = [np.empty(0)] * self.size
        received = [np.empty(0)] * self.size
        for peer, width in zip(peers, np.diff(bounds), strict=True):
            sent[peer] = parts[peer]
            received[peer] = np.empty((len(out), width))
        transfers.trade(self._comm, sent, received)
        for peer, (start, stop) in zip(peers, pairwise(bounds), strict=True):
            out[:, start:stop] = received[peer]

    def map_nonempty_columns(self, work: Callable[[Array], Array], block: Array, height: int) -> Array:
        """Shares columns as `map_columns` does, but skips an empty share. `work` returns `height` rows."""
        return self.map_columns(
            lambda columns: work(columns) if columns.shape[1] else np.zeros((height, 0)), block
        )

    def map_columns(self, work: Callable[[Array], Array], block: Array) -> Array:
        """Returns `work(block)` on every rank, for a block that all ranks hold.

        Each solver group works on some of the columns, so `work` must treat the columns independently.
        """
        bounds = self._column_bounds(block.shape[1])
        with self.together():
            group_columns = work(block[:, bounds[self.group_number] : bounds[self.group_number + 1]])
        if self.group_count == 1:
            return group_columns
        all_columns = np.empty((len(group_columns), block.shape[1]))
        for group, (start, stop) in enumerate(pairwise(bounds)):
            if group == self.group_number:
                columns = np.ascontiguousarray(group_columns, float)
            else:
                columns = np.empty((len(group_columns), stop - start))
            transfers.broadcast(self._comm, columns, group * self.ranks_per_solve)
            all_columns[:, start:stop] = columns
        return all_columns

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Within this context, Ctrl-C or SIGTERM on any rank interrupts all, after the next `together`.

        When the context ends, a rank that got SIGTERM passes it on to the program.
        """

        def interrupt() -> None:
            self._is_interrupted = True

        def on_ctrl_c(*_: object) -> None:
            # A second Ctrl-C does not wait. SIGTERM may come twice, from a batch system and from mpirun.
            if self._is_interrupted and self.size == 1:
                raise KeyboardInterrupt
            interrupt()

        try:
            with deferring_sigterm(interrupt), handling([signal.SIGINT], on_ctrl_c):
                yield
        finally:
            self._is_interrupted = False

    @cached_property
    def _meeting_comm(self) -> "MPI.Intracomm":
        """A duplicate communicator, on which a failed rank can wait whatever call the others are in."""
        return self._comm.Dup()

    @property
    def _leads_group(self) -> bool:
        return self.rank % self.ranks_per_solve == 0

    def _column_bounds(self, count: int) -> Array:
        """Returns the bounds that cut `count` columns into one even run for each solver group."""
        return np.arange(self.group_count + 1) * count // self.group_count


# The team for a piece of work that needs no other rank, such as a solve on a mesh that is not shared.
ALONE = Team()

_current_team: ContextVar[Team] = ContextVar("team")


def current_team() -> Team:
    """Returns the team of the running call of the public API, or the whole job outside any call."""
    return _current_team.get(None) or whole_job()


@contextmanager
def working_as(team: Team, ranks_per_solve: int = 1) -> Iterator[None]:
    """Makes `team` the current team within the context, with solver groups of `ranks_per_solve` ranks."""
    if team.is_freed:
        raise InputError("the communicator with which this result was made has been freed; give `comm`")
    token = _current_team.set(team)
    previous = team.ranks_per_solve
    team.ranks_per_solve = ranks_per_solve
    try:
        yield
    finally:
        team.ranks_per_solve = previous
        _current_team.reset(token)


def team_of(comm: Communicator, default: Team | None = None) -> Team:
    """Returns the team for the user's keyword `comm`; for None, `default` or else the whole job.

    A team talks on a duplicate of the user's communicator, so that their messages never meet. The
    duplicate is made once, and is freed when the user frees the original.
    """
    if comm is None:
        return default or whole_job()
    if mpi() is None or not isinstance(comm, mpi().Intracomm) or not comm:
        raise InputError(f"`comm` must be an mpi4py communicator that holds this rank, not {comm!r}")
    if comm.size == 1:
        return this_rank()
    if comm == mpi().COMM_WORLD:
        return whole_job()
    if comm.Get_attr(_team_key()) is None:
        comm.Set_attr(_team_key(), Team(comm.Dup()))
    team: Any = comm.Get_attr(_team_key())
    return team


@cache
def _team_key() -> int:
    """Returns the MPI attribute key under which a communicator keeps its team, and frees it with itself."""
    return mpi().Comm.Create_keyval(delete_fn=lambda comm, key, team: team.free())


@cache
def this_rank() -> Team:
    """Returns the team of a call of the public API that this rank makes alone.

    It is not `ALONE`, since the team of a call holds that call's `last_used` and any pending Ctrl-C.
    """
    return Team()


@cache
def whole_job() -> Team:
    """Returns the team of all ranks of the job. Collective the first time.

    On several ranks it also installs an exception hook, by which an uncaught error on one rank ends them all.
    Otherwise the others would wait for that rank.
    """
    require_one_job()
    if job_size() == 1:
        return this_rank()
    team = Team(mpi().COMM_WORLD.Dup())
    exit_comm()  # making it is collective, so that cannot wait until one rank has failed
    show_error = sys.excepthook

    def show_error_and_leave(*error: Any) -> None:
        show_error(*error)
        leave_together(1)

    sys.excepthook = show_error_and_leave
    return team
