"""The errors that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class PhysmleError(Exception):
    """Base of the errors that physmle raises on purpose, with one message on every rank."""


class InputError(PhysmleError, ValueError):
    """The data, a mesh, a model or an argument cannot be used. The command exits with 2."""


class NumericalError(PhysmleError, ArithmeticError):
    """A solve or a factorisation failed at these parameter values. The command exits with 1."""


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that does not exist, with the near ones and the full list."""
    names = [str(each) for each in known]
    near = get_close_matches(str(name), names, n=3, cutoff=0.6)
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    return InputError(f"there is no {kind} {name!r}.{hint} Choose from: {listing(names, 30) or '(none)'}")


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and a count of the rest."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
