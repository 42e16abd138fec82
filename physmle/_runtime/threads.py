"""Limits the threads of BLAS and OpenMP for the length of a call.

Spare threads spin against the other ranks, which can slow a solve a hundred times.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache

import scipy.linalg  # noqa: F401 - threadpoolctl sees only the libraries that are loaded
from threadpoolctl import ThreadpoolController

from physmle._runtime.startup import job_size


@dataclass(frozen=True)
class _Limit:
    """The limit on threads of the call under way.

    Attributes:
        undo: Restores the libraries' numbers of threads when it is closed.
        usual_threads: The most threads that any library had before the outermost limit.
    """

    undo: ExitStack
    usual_threads: int


_limit: ContextVar[_Limit | None] = ContextVar("limit", default=None)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keeps every BLAS and OpenMP library to one thread within the context, and restores them afterwards."""
    outer = _limit.get()
    threads = [library["num_threads"] for library in _libraries().info()]
    with ExitStack() as undo:
        token = _limit.set(_Limit(undo, outer.usual_threads if outer else max(threads, default=1)))
        undo.callback(_limit.reset, token)
        limit_new_libraries()
        yield


def limit_new_libraries() -> None:
    """Extends `one_thread` to libraries that were loaded within it, as PETSc's are."""
    if limit := _limit.get():
        limit.undo.enter_context(_libraries().limit(limits=1))


@contextmanager
def all_threads(is_worthwhile: bool) -> Iterator[None]:
    """Lifts the limit of `one_thread` within the context, for work on a large dense matrix.

    It does so only if `is_worthwhile` is true and the job has a single rank.
    """
    limit = _limit.get()
    if limit and is_worthwhile and job_size() == 1:
        with _libraries().limit(limits=min(limit.usual_threads, os.cpu_count() or 1)):
            yield
    else:
        yield


def _libraries() -> ThreadpoolController:
    return _find_libraries(len(sys.modules))


@lru_cache(maxsize=1)
def _find_libraries(_module_count: int) -> ThreadpoolController:
    """Returns a controller of the loaded BLAS and OpenMP libraries.

    The argument is only the cache's key. It forces a new search after any import, which may have loaded
    another library.
    """
    return ThreadpoolController()
