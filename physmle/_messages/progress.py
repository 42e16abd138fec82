"""Reports progress: to the logger `physmle`, and if wanted to standard error, with bars on a terminal."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

logger = logging.getLogger("physmle")
# Work that ends within this many seconds shows no bar.
_BAR_DELAY = 1.0


class _Bar(tqdm):
    monitor_interval = 0  # or tqdm would leave a thread running in the user's process


@dataclass(frozen=True)
class _Audience:
    """Where this rank's progress goes: to the logger, to standard error as lines, or there as bars."""

    logs: bool = False
    prints: bool = False
    draws_bars: bool = False


_audience = ContextVar("audience", default=_Audience())  # noqa: B039 - it is frozen


@contextmanager
def reporting(is_first_rank: bool, progress: bool | None) -> Iterator[None]:
    """Sets where progress goes within the context, which surrounds a public call.

    Only the first rank reports, and it always logs. `progress` is the keyword of `fit`: None draws bars if
    standard error is a terminal, True also prints each line there, and False does neither.
    """
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    audience = _Audience(logs=True, prints=bool(progress), draws_bars=is_terminal and progress is not False)
    token = _audience.set(audience if is_first_rank else _Audience())
    try:
        yield
    finally:
        _audience.reset(token)


def report(line: str) -> None:
    """Reports one line of progress."""
    audience = _audience.get()
    if audience.logs:
        logger.info("%s", line)
    if audience.prints:
        print(line, file=sys.stderr, flush=True)


def with_bar(items: Iterable[Item], title: str) -> Iterable[Item]:
    """Returns the items of a long loop, wrapped in a progress bar if this rank draws bars."""
    if not _audience.get().draws_bars:
        return items
    return _Bar(items, desc=title, leave=False, delay=_BAR_DELAY, file=sys.stderr)
