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

from physmle._messages.errors import InputError
from physmle._runtime.memory import require_memory

# Until it is parsed and checked, a table takes about so many bytes for each row and for each cell, beside
# so many copies of its text.
ROW_BYTES = 250
CELL_BYTES = 100
_TEXT_COPIES = 4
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


def _read_within_memory(file: IO[bytes], path: Path, memory: float) -> bytes:
    """Reads a stream to its end, but raises an InputError as soon as it is too large to parse."""
    content = bytearray()
    needed = 0
    while chunk := file.read(2**20):
        content += chunk
        needed += _bytes_to_parse(chunk)
        what = f"{path}, with at least {len(content) / 1e6:.3g} MB of text,"
        require_memory(needed, what, "use Parquet or NetCDF", memory)
    return bytes(content)


def _bytes_to_parse(text: bytes) -> int:
    """Returns an estimate of the memory that parsing some text as a table takes."""
    lines = max(text.count(b"\n"), text.count(b"\r"))
    separators = max(map(text.count, (b",", b";", b"\t", b"|")))
    if separators < lines or not separators:  # runs of spaces part the cells
        separators = max(separators, len(text.split()) - lines)
    return lines * ROW_BYTES + (lines + separators) * CELL_BYTES + _TEXT_COPIES * len(text)
