"""Writes files whole or not at all, and never over an input."""

import contextlib
import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

import pandas as pd

from physmle._messages.errors import InputError
from physmle._runtime.team import Team, current_team

PathLike = str | os.PathLike[str]

_reserved: ContextVar[tuple[PathLike, ...]] = ContextVar("reserved", default=())
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")


@contextlib.contextmanager
def reserving(targets: Iterable[PathLike]) -> Iterator[None]:
    """Within this context, the files that a command is going to write cannot be opened as its inputs.

    So a clash with a file that only a model names is found before the work, and not after it.
    """
    token = _reserved.set(tuple(targets))
    try:
        yield
    finally:
        _reserved.reset(token)


def check_inputs(inputs: Iterable[PathLike]) -> None:
    """Raises an InputError if a file that is about to be read is reserved for an output."""
    paths = list(inputs)
    for target in _reserved.get():
        if any(_is_part_of(Path(target), Path(path)) for path in paths):
            raise _clash(target)


def check_target(target: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raises an InputError, before any work is done, if `target` cannot be written or is one of `inputs`."""
    path = Path(target)
    try:
        if reason := _obstacle(target):
            raise InputError(f"cannot write {target}: {reason}")
        is_input = any(_is_part_of(path, Path(protected)) for protected in filter(None, inputs))
    except (OSError, RuntimeError) as error:  # a loop of links is a RuntimeError
        raise InputError(f"cannot write {target}: {getattr(error, 'strerror', None) or error}") from None
    if is_input:
        raise _clash(path)


def _clash(target: PathLike) -> InputError:
    return InputError(f"{target} is also an input or another output of this command; choose another name")


def _is_part_of(target: Path, protected: Path) -> bool:
    """Whether a path leads to a protected file, or to one of the files that are read along with that."""
    if os.path.realpath(target) == os.path.realpath(protected):
        return True
    if not (os.path.exists(target) and os.path.exists(protected)):
        return False
    return any(
        os.path.exists(path) and target.samefile(path) for path in [protected, *_companions(protected)]
    )


def _companions(path: Path) -> list[Path]:
    """Returns the files that may hold a part of a shapefile, a GeoTIFF, an XDMF mesh or a saved fit."""
    suffix = path.suffix.lower()
    if suffix == ".shp":
        return [
            path.with_suffix(spelt(part)) for part in _SHAPEFILE_PARTS for spelt in (str.lower, str.upper)
        ]
    if suffix in (".tif", ".tiff"):
        return [path.with_suffix(".tfw"), *(path.with_name(path.name + end) for end in (".aux.xml", ".msk"))]
    if suffix in (".xdmf", ".xmf") and path.is_file():
        names = re.findall(rb'Format="HDF"[^>]*>\s*([^<]+):[^<:]*<', path.read_bytes())
        return [path.parent / os.fsdecode(name) for name in names]
    return list(path.parent.glob(f"{glob.escape(path.stem)}-mesh-*.h5")) if suffix == ".json" else []


def _obstacle(target: PathLike) -> str | None:
    """Returns the reason why a file cannot be written, or None if it can."""
    path = Path(target)
    if path.is_dir() or os.fspath(target).endswith(("/", "/.")):
        return f"it is a folder; name a file, as in {path / 'NAME'}"
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        path.stat()  # it raises for a loop of links, which `resolve` lets pass from Python 3.13 on
    if is_stream(path):
        return None if os.access(path, os.W_OK) else "permission denied"
    folder = path.resolve().parent if path.is_symlink() else path.parent
    if not folder.is_dir():
        return f"the folder {folder} does not exist"
    if not os.access(folder, os.W_OK | os.X_OK):
        return "permission denied"
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        return "it is read-only"
    return None


def write_atomically(
    target: PathLike,
    write: Callable[[Path], object],
    inputs: Iterable[PathLike | None] = (),
    team: Team | None = None,
) -> None:
    """Writes `target` whole or not at all, and never over one of `inputs`. Collective.

    The first rank calls `write` with a scratch path, and renames that file to the target. A pipe or a device
    is written directly.
    """

    def work() -> None:
        check_target(target, inputs)
        path = Path(target).resolve()
        scratch = path.with_name(f".{os.getpid()}.{path.name[-50:]}")
        try:
            if is_stream(Path(target)):
                write(Path(target))
                return
            write(scratch)
            with scratch.open("rb") as file:
                os.fsync(file.fileno())
            if path.exists():
                scratch.chmod(path.stat().st_mode)
            scratch.replace(path)
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror or error}") from None
        finally:
            if scratch.parent.is_dir():
                scratch.unlink(missing_ok=True)

    (team or current_team()).once(work)


def is_stream(path: Path) -> bool:
    """Whether a path is a pipe or a device, and not a regular file that could be replaced."""
    return path.exists() and not path.is_file() or str(path) == "/dev/stdout"


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Writes a frame as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def escaped(cell: object) -> object:
        return (
            f"'{cell}"
            if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) and cell != "-"
            else cell
        )

    safe = frame.apply(lambda column: column if column.dtype.kind in "fiubM" else column.map(escaped))
    safe.rename(columns=escaped).to_csv(path, index=False)
