"""All communication between ranks. Every method of `Team` is collective."""

import ctypes
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, lru_cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from physmle._arrays import Array
from physmle._errors import PhysmleError
from physmle._runtime import mpi, require_one_job

T = TypeVar("T")
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h


class Team:
    """Some ranks that work together. A team of one never calls MPI."""

    def __init__(self, comm: Any = None) -> None:
        self._comm = comm
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self._parts: dict[tuple[int, int], Team] = {}
        self.ranks_per_solve, self.interrupted = 1, False

    @property
    def comm(self) -> Any:
        """For PETSc."""
        return self._comm or mpi().COMM_SELF

    @property
    def lanes(self) -> int:
        """How many groups work on different columns. The ranks of a group share one solver."""
        return self.size // self.ranks_per_solve

    @property
    def lane(self) -> int:
        return self.rank // self.ranks_per_solve

    def solvers(self) -> "Team":
        """This rank's group."""
        first = self.lane * self.ranks_per_solve
        return self.part(first, first + self.ranks_per_solve - 1)

    def sum_lanes(self, values: Any) -> Array:
        """The sum over the groups, of values that each group's ranks have in common."""
        return self.sum(np.asarray(values) * (self.rank % self.ranks_per_solve == 0))

    def send(self, value: Any, rank: int) -> None:
        """To one rank, which calls `receive`. Only those two take part."""
        self._comm.send(value, rank)

    def receive(self, rank: int) -> Any:
        return self._comm.recv(source=rank)

    def part(self, first: int, last: int) -> "Team":
        """The team of ranks `first` to `last`, made once since MPI has few communicators."""
        if first == last:
            return ALONE
        if (first, last) not in self._parts:
            group = self._comm.group.Incl(range(first, last + 1))
            self._parts[first, last] = Team(self._comm.Create_group(group))
        return self._parts[first, last]

    def sum(self, values: Any) -> Array:
        """The elementwise sum over the ranks."""
        if self.size == 1:
            return np.asarray(values, dtype=float)
        total = np.array(values, dtype=float, order="C")
        self._comm.Allreduce(mpi().IN_PLACE, total)
        return total

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return self._comm.allgather(value) if self.size > 1 else [value]

    def stack(self, rows: Array) -> Array:
        """The ranks' rows, one above the other, on every rank."""
        if self.size == 1:
            return rows
        counts = np.array(self.gather(len(rows)))
        whole = np.empty((counts.sum(), *rows.shape[1:]))
        self._comm.Allgatherv(np.ascontiguousarray(rows), [whole, counts * int(np.prod(rows.shape[1:]))])
        return whole

    def share(self, count: int) -> Array:
        """Bounds that cut `count` items into one even run for each group."""
        return np.arange(self.lanes + 1) * count // self.lanes

    def once(self, work: Callable[[], T]) -> T:
        """Runs `work` on the first rank; all get its result, or its error."""
        if self.size == 1:
            return work()
        with self.together():
            result = work() if self.rank == 0 else None
        return self._comm.bcast(result)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Guards work that does not communicate: an error on any rank is raised on all."""
        failure: BaseException | None = None
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            failure = error
        if self.interrupted:
            failure = KeyboardInterrupt()
        for rank, report in enumerate(self.gather(failure and _portable(failure))):
            if report is not None:
                self.interrupted = False
                raise failure if failure and rank == self.rank else report

    def to_columns(self, rows: Array, row_bounds: Array) -> Array:
        """From each rank's rows of a block to each group's share of its whole columns."""
        if self.size == 1:
            return rows
        bounds = self.share(rows.shape[1])
        widths, starts = (np.repeat(each, self.ranks_per_solve) for each in (np.diff(bounds), bounds[:-1]))
        sent = np.concatenate([rows[:, a:b].ravel() for a, b in zip(bounds, bounds[1:], strict=False)])
        columns = np.empty((row_bounds[-1], widths[self.rank]))
        self._comm.Alltoallv(
            [sent, (widths * len(rows), starts * len(rows))],
            [columns, np.diff(row_bounds) * widths[self.rank]],
        )
        return columns

    def to_rows(self, columns: Array, row_bounds: Array, out: Array) -> None:
        """Undoes `to_columns`, into `out`. The first rank of a group speaks for it."""
        if self.size == 1:
            out[:] = columns
            return
        bounds, height, speaks = (
            self.share(out.shape[1]),
            len(out),
            np.arange(self.size) % self.ranks_per_solve == 0,
        )
        received = np.empty(out.size)
        self._comm.Alltoallv(
            [np.ascontiguousarray(columns), np.diff(row_bounds) * columns.shape[1] * speaks[self.rank]],
            [received, np.repeat(np.diff(bounds), self.ranks_per_solve) * height * speaks],
        )
        for a, b in zip(bounds, bounds[1:], strict=False):
            out[:, a:b] = received[a * height : b * height].reshape(height, b - a)

    def map_columns(self, work: Callable[[Array], Array], block: Array) -> Array:
        """`work(block)` for a block that all ranks hold, each group working on some of its columns."""
        first, last = self.share(block.shape[1])[self.lane : self.lane + 2]
        with self.together():
            mine = work(block[:, first:last])
        return self.stack(mine.T[: 0 if self.rank % self.ranks_per_solve else None]).T

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Within it, Ctrl-C on any rank is raised on all, at the end of the next `together`."""

        def note(*_: object) -> None:
            if self.interrupted and self.size == 1:  # a second one does not wait
                raise KeyboardInterrupt
            self.interrupted = True

        is_main = threading.current_thread() is threading.main_thread()
        before = signal.signal(signal.SIGINT, note) if is_main else None
        try:
            yield
        finally:
            self.interrupted = False
            if is_main:
                signal.signal(signal.SIGINT, before)

    def leave(self, status: int) -> None:
        """Call after an error: aborts the job unless all ranks arrive here within seconds."""
        if self.size > 1:
            arrived, deadline = _exit_comm().Ibarrier(), time.monotonic() + 10
            while not arrived.Test():
                if time.monotonic() > deadline:
                    self._comm.Abort(status)
                time.sleep(0.01)


ALONE = Team()


def _portable(error: BaseException) -> BaseException:
    """The error, or a stand-in with its message if it would not survive being sent."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return PhysmleError(f"{type(error).__name__}: {error}")


@cache
def _exit_comm() -> Any:
    return mpi().COMM_WORLD.Dup()


@cache
def world() -> Team:
    """All ranks of the job."""
    require_one_job()
    if mpi() is None or mpi().COMM_WORLD.size == 1:
        return Team()
    team, report = Team(mpi().COMM_WORLD.Dup()), sys.excepthook
    _exit_comm()

    def report_and_leave(*error: Any) -> None:
        report(*error)
        team.leave(1)

    sys.excepthook = report_and_leave
    return team


def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - the controller sees only libraries that are loaded

    return _controller(len(sys.modules))


@lru_cache(maxsize=1)
def _controller(_modules: int) -> ThreadpoolController:
    """Made anew after any import, which may have loaded another library."""
    return ThreadpoolController()


@cache
def _usual_threads() -> int:
    return max((library["num_threads"] for library in _blas().info()), default=1)


@cache
def _keep_freed_memory() -> None:
    """Stops glibc from returning each work array to the system, only to fault its pages in again."""
    with suppress(OSError, AttributeError):
        tune = ctypes.CDLL(None).mallopt
        tune(_MMAP_THRESHOLD, 32 << 20)
        tune(_TRIM_THRESHOLD, 512 << 20)


def blas_threads(large: bool = False) -> AbstractContextManager[Any]:
    """Limits BLAS and OpenMP to one thread a rank. A lone process keeps its threads for `large` matrices."""
    _keep_freed_memory()
    usual = min(_usual_threads(), os.cpu_count() or 1)
    return _blas().limit(limits=usual if large and world().size == 1 else 1)
