"""Reads the bytes of a text file, which may be compressed, unless they would not fit in memory."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from physmle._messages.errors import InputError, argument

# While it is parsed, a table takes about this many times its own size.
_GROWTH = 15
# Until it is parsed and checked, a table takes about so many bytes for each cell.
CELL_BYTES = 100
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ": lzma}
ZIP_MAGIC = b"PK\x03\x04"


def unpacked(path: Path, memory: float) -> bytes:
    """Returns a file's bytes, decompressed if it is gzip, bzip2, xz, or a zip archive of one file.

    `memory` is the number of bytes that this rank may use. A file too large to parse in it raises an
    InputError.
    """
    with path.open("rb") as file:
        content = _read_within_memory(file, path, memory)
    try:
        for magic, module in _COMPRESSIONS.items():
            if re.match(magic, content):
                with module.open(io.BytesIO(content)) as file:
                    return _read_within_memory(file, path, memory)
        if content.startswith(ZIP_MAGIC):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if len(names := members(archive)) == 1:
                    with archive.open(names[0]) as member:
                        return _read_within_memory(member, path, memory)
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{path} is a damaged archive: {error}") from None
    if content.startswith((ZIP_MAGIC, b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path} is an xls or ods workbook, or an archive of several files; save the table as CSV or xlsx"
        )
    return content


def members(archive: zipfile.ZipFile) -> list[str]:
    """Returns the names of the files in a zip archive, without folders and macOS's metadata."""
    return [name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"]


def require_room(size: float, path: Path, memory: float) -> None:
    """Raises an InputError if parsing `size` bytes of text would take more than `memory` bytes."""
    if size * _GROWTH > memory:
        raise InputError(
            f"{path} is too large: it holds over {memory / _GROWTH / 1e6:.3g} MB of text, and reading that "
            f"takes more than the {memory / 1e9:.2g} GB of memory that a rank may use; "
            f"see {argument('max_memory')}, or use Parquet or NetCDF"
        )


def _read_within_memory(file: IO[bytes], path: Path, memory: float) -> bytes:
    """Reads a stream to its end, but raises an InputError as soon as it is too large to parse."""
    content = bytearray()
    while chunk := file.read(2**22):
        content += chunk
        require_room(len(content), path, memory)
    return bytes(content)
