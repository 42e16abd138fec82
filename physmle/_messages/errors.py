"""The errors that users are meant to see, and the phrases that messages share."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

_at_shell = ContextVar("at_shell", default=False)
_input_file = ContextVar("input_file", default="")
# The keywords that may follow the file's name in the value of an `Input`, as in `depth.csv:missing=-77`.
INPUT_KEYWORDS = ("coords", "date_format", "decimal", "missing", "planar")
# Every other flag is its keyword, with hyphens for underscores.
_IRREGULAR_FLAGS = {"options": "--option", "points": "POINTS"}


class PhysmleError(Exception):
    """The base of the errors that physmle raises on purpose. Every rank gets the same message.

    Example:
        >>> issubclass(physmle.InputError, physmle.PhysmleError)
        True
    """


class InputError(PhysmleError, ValueError):
    """The data, a mesh, a model or an argument cannot be used. The command exits with status 2.

    Example:
        >>> try:
        ...     physmle.fit("mattern", survey)
        ... except physmle.InputError as error:
        ...     print(str(error)[:52])
        there is no model 'mattern'. Did you mean 'matern'?...
    """


class NumericalError(PhysmleError, ArithmeticError):
    """A solve or a factorisation failed at these parameter values. The command exits with status 1.

    Example:
        >>> try:
        ...     physmle.evaluate("matern", survey, set={"sigma": 0, "noise": 0}, engine="dense")
        ... except physmle.NumericalError as error:
        ...     print(error)
        the covariance is not positive definite; is the noise zero or tiny?
    """


@contextmanager
def naming_flags() -> Iterator[None]:
    """Within this context, messages name the command's flags in place of Python's keywords."""
    token = _at_shell.set(True)
    try:
        yield
    finally:
        _at_shell.reset(token)


@contextmanager
def naming_words_of_input(file_name: str) -> Iterator[None]:
    """Within this context, messages name what to write after the name of an `Input`'s file."""
    token = _input_file.set(file_name)
    try:
        yield
    finally:
        _input_file.reset(token)


def argument(keyword: str, value: object = None) -> str:
    """Spells an argument for a message, as the caller would type it.

    | call | at the shell | in Python |
    |---|---|---|
    | `argument("cell_size")` | --cell-size | `cell_size` |
    | `argument("planar", True)` | --planar | planar=True |
    | `argument("engine", "dense")` | --engine dense | engine='dense' |
    | `argument("select", {"time": 0})` | --select time=0 | select={'time': 0} |
    """
    if _input_file.get() and keyword in (*INPUT_KEYWORDS, "select"):
        return f"{_input_file.get()}:{_input_words(keyword, value)}"
    if not _at_shell.get():
        return f"`{keyword}`" if value is None else f"{keyword}={value!r}".replace("Ellipsis", "...")
    flag = _IRREGULAR_FLAGS.get(keyword, "--" + keyword.replace("_", "-"))
    if value is None or value is True:
        return flag
    if isinstance(value, Mapping):
        return " ".join(f"{flag} {name}={_shell_word(setting)}" for name, setting in value.items())
    return f"{flag} {_shell_word(value)}"


def _input_words(keyword: str, value: object) -> str:
    """Returns an argument as it follows an `Input`'s file, where a comma would begin the next one."""
    settings = value if isinstance(value, Mapping) else {keyword: "VALUE" if value is None else value}
    texts = {name: "VALUE" if setting is ... else str(setting) for name, setting in settings.items()}
    return ",".join(
        f"{name}={'comma' if text == ',' else text.replace(',', '+')}" for name, text in texts.items()
    )


def _shell_word(value: object) -> str:
    """Returns a value as it would be typed after a flag: `a:b` for a tuple, and VALUE for an ellipsis."""
    if value is ...:
        return "VALUE"
    if isinstance(value, tuple):
        return ":".join(map(str, value))
    text = str(value)
    return repr(text) if set(text) & set(" <>|&;#*?()$") else text


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Returns the error, for the caller to raise, for a name that is not among the `known` ones.

    The message reads "there is no <kind> <name>", suggests the nearest names, and lists the choices.
    """
    names = [str(known_name) for known_name in known]
    nearest = get_close_matches(str(name), names, n=3, cutoff=0.6)
    hint = f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
    return InputError(f"there is no {kind} {name!r}.{hint} Choose from: {listing(names, 40) or '(none)'}")


def listing(items: Iterable[object], most: int = 5) -> str:
    """Returns the first `most` items joined by commas, with a count of the rest: "a, b and 3 more"."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
