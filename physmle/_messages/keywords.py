"""Checks the names and the values of the keywords that users give."""

import functools
import inspect
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

from physmle._messages.errors import InputError, argument, unknown

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Documented = TypeVar("Documented")

# One or more names: "a, b" or ["a", "b"].
Names: TypeAlias = str | Sequence[str] | None


class KeywordError(InputError, TypeError):
    """The error for a keyword that a function lacks. It is a TypeError too, as Python's would be."""


def suggests_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates a function so that a misspelt keyword raises an error that suggests the right one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in keywords:
            if name not in known:
                raise KeywordError(str(unknown("keyword", name, known)))
        return function(*arguments, **keywords)

    return checked


def shares_keywords_with(*sources: object) -> Callable[[Documented], Documented]:
    """Returns a decorator that completes a docstring's Args from the docstrings of `sources`.

    `help` then explains every keyword. Where several describe one keyword, the decorated object's entry is
    used, or else that of the earliest source.
    """

    def complete(target: Any) -> Any:
        if target.__doc__:  # Python drops docstrings under -OO
            docstring = inspect.cleandoc(target.__doc__) + "\n"
            target_entries = documented_arguments(docstring)
            available: dict[str, str] = {}
            for source in reversed(sources):
                available |= documented_arguments(inspect.cleandoc(source.__doc__ or ""))
            available |= target_entries
            entries = [available[name] for name in inspect.signature(target).parameters if name in available]
            target.__doc__ = docstring.replace("".join(target_entries.values()), "".join(entries))
        return target

    return complete


def documented_arguments(docstring: str) -> dict[str, str]:
    """Returns the text of each entry under `Args:`, by argument name, from a dedented docstring."""
    section = re.search(r"^Args:\n((?: {4}.*\n)+)", docstring + "\n", re.MULTILINE)
    entries = re.finditer(r"^ {4}(\w+): .*\n(?: {8}.*\n)*", section[1] if section else "", re.MULTILINE)
    return {entry[1]: entry[0] for entry in entries}


def listed(names: Names) -> list[str]:
    """Returns names as a list. A string is split at its commas, and None gives an empty list."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return list(names or ())


def number(what: str, value: Any) -> float:
    """Returns the value as a finite float, or raises an InputError whose message starts with `what`."""
    try:
        if math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be a finite number, not {value!r}")


def positive_number(keyword: str, value: Any) -> float:
    """Returns the value of a keyword as a float above zero, or raises an InputError."""
    converted = number(argument(keyword), value)
    if converted <= 0:
        raise InputError(f"{argument(keyword)} must be positive, not {value}")
    return converted


def whole_number(keyword: str, value: Any, least: int, most: float = math.inf) -> int:
    """Returns the value of a keyword as an integer from `least` to `most`, or raises an InputError."""
    converted = number(argument(keyword), value)
    if converted % 1 or not least <= converted <= most:
        upper_limit = f" to {most:,}" if most < math.inf else ""
        raise InputError(f"{argument(keyword)} must be a whole number from {least}{upper_limit}, not {value}")
    return int(converted) if isinstance(value, str) else int(value)
