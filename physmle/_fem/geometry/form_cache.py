"""Removes damaged entries from FFCx's cache of compiled forms, so that they are compiled again."""

import contextlib
import functools
import os
import struct
import sys
from pathlib import Path


@functools.cache
def remove_damaged_forms(cache: Path) -> None:
    """Deletes each entry that FFCx has marked as ready, but whose source or library is absent or cut short.

    Loading a library that is cut short kills the process. A cache is looked through once in each process.
    """
    entries: dict[str, list[Path]] = {}
    for path in cache.glob("libffcx_*"):
        entries.setdefault(path.name.partition(".")[0], []).append(path)
    for name, paths in entries.items():
        libraries = [path for path in paths if path.suffix == ".so"]
        is_whole = cache / f"{name}.c" in paths and bool(libraries) and all(map(_is_whole_library, libraries))
        if cache / f"{name}.c.cached" in paths and not is_whole:
            for path in paths:
                with contextlib.suppress(OSError):
                    path.unlink()


def _is_whole_library(path: Path) -> bool:
    """Whether a shared library reaches as far as its ELF header says. Its table of sections comes last."""
    if sys.platform != "linux":
        return True
    try:
        with path.open("rb") as file:
            header = file.read(64)
            size = os.fstat(file.fileno()).st_size
    except OSError:
        return False
    if len(header) < 64 or not header.startswith(b"\x7fELF"):
        return False
    table_start, entry_size, entry_count = struct.unpack_from("=Q10xHH", header, 40)
    return table_start + entry_size * entry_count <= size
