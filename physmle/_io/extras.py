"""Imports the libraries that only some kinds of file need, and reports what goes wrong inside them."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from physmle._messages.errors import InputError


def library(name: str, extra: str, purpose: str) -> ModuleType:
    """Imports and returns an optional module, or raises an InputError that says how to install it.

    `extra` is the pip extra of physmle that has the module. `purpose`, such as "reading a.tif", opens the
    message.
    """
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError, OSError) as error:  # eccodes raises RuntimeError without its binary
        raise InputError(
            f"{purpose} needs {name.partition('.')[0]}, which cannot be imported ({error}); "
            f"install it with: pip install 'physmle[{extra}]'"
        ) from None


@contextmanager
def reading(label: object, kind: str) -> Iterator[None]:
    """Turns whatever a library raises for a damaged file into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{label} is a truncated or damaged {kind} file ({reason})") from None
