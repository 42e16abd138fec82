"""Checks the names and the values of the keywords that users give."""

import functools
import inspect
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

from physmle._errors import InputError, argument, unknown

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Documented = TypeVar("Documented")

# One or more names: "a, b" or ["a", "b"].
Names: TypeAlias = str | Sequence[str] | None


class KeywordError(InputError, TypeError):
    """A function has no such keyword. Python itself would raise a TypeError, so this is one too."""


def suggests_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes a misspelt keyword an error that suggests the right one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in keywords:
            if name not in known:
                raise KeywordError(str(unknown("keyword", name, known)))
        return function(*arguments, **keywords)

    return checked


def shares_keywords_with(*sources: object) -> Callable[[Documented], Documented]:
    """Completes the Args of a docstring from other docstrings, so that `help` explains every keyword."""

    def complete(target: Any) -> Any:
        if target.__doc__:  # Python drops docstrings under -OO
            docstring = inspect.cleandoc(target.__doc__) + "\n"
            own = documented_arguments(docstring)
            available: dict[str, str] = {}
            for source in reversed(sources):
                available |= documented_arguments(inspect.cleandoc(source.__doc__ or ""))
            available |= own
            entries = [available[name] for name in inspect.signature(target).parameters if name in available]
            target.__doc__ = docstring.replace("".join(own.values()), "".join(entries))
        return target

    return complete


def documented_arguments(docstring: str) -> dict[str, str]:
    """The lines of each entry under `Args:` in a docstring without its indentation."""
    section = re.search(r"^Args:\n((?: {4}.*\n)+)", docstring + "\n", re.MULTILINE)
    entries = re.finditer(r"^ {4}(\w+): .*\n(?: {8}.*\n)*", section[1] if section else "", re.MULTILINE)
    return {entry[1]: entry[0] for entry in entries}


def listed(names: Names) -> list[str]:
    """The names as a list."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return list(names or ())


def number(what: str, value: Any) -> float:
    """The value as a finite float, or an error that names `what`."""
    try:
        if math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be a finite number, not {value!r}")


def positive_number(keyword: str, value: Any) -> float:
    """The value of a keyword as a float above zero."""
    result = number(argument(keyword), value)
    if result <= 0:
        raise InputError(f"{argument(keyword)} must be positive, not {value}")
    return result


def whole_number(keyword: str, value: Any, least: int, most: float = math.inf) -> int:
    """The value of a keyword as an integer within limits."""
    result = number(argument(keyword), value)
    if result % 1 or not least <= result <= most:
        upper_limit = f" to {most:,}" if most < math.inf else ""
        raise InputError(f"{argument(keyword)} must be a whole number from {least}{upper_limit}, not {value}")
    return int(result) if isinstance(value, str) else int(value)
