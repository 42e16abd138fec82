"""Handles the signals by which a user or a batch system stops a job."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType


class Terminated(KeyboardInterrupt):
    """SIGTERM has come. It ends a command as Ctrl-C does, so that no half-written file is left."""


def end_command(*_: object) -> None:
    """Handles SIGTERM for the command line."""
    raise Terminated


@contextmanager
def handling(numbers: Sequence[int], handler: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    """Within this context, `handler` takes these signals. Only Python's main thread can arrange that."""
    previous = {number: signal.signal(number, handler) for number in numbers if _is_main_thread()}
    try:
        yield
    finally:
        for number, previous_handler in previous.items():
            signal.signal(number, signal.SIG_DFL if previous_handler is None else previous_handler)


@contextmanager
def deferring_sigterm(on_sigterm: Callable[[], None]) -> Iterator[None]:
    """Within this context SIGTERM only calls `on_sigterm`. It takes its course when the context ends.

    The command line does not get it then, since that has yet to save the result, and ends by itself. A
    program that ignores SIGTERM goes on ignoring it.
    """
    previous = signal.getsignal(signal.SIGTERM)
    has_come = False

    def defer(*_: object) -> None:
        nonlocal has_come
        has_come = True
        on_sigterm()

    try:
        with handling([] if previous is signal.SIG_IGN else [signal.SIGTERM], defer):
            yield
    finally:
        if has_come and previous is not end_command:
            signal.raise_signal(signal.SIGTERM)


def reclaim_from_petsc() -> None:
    """Gives back to Python the signals that are no fault, and that PETSc would report as a crash."""
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE):
        # PETSc sets its handlers in C, so Python still knows its own.
        if _is_main_thread() and (handler := signal.getsignal(number)) is not None:
            signal.signal(number, handler)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
