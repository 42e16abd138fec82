"""Reads a table from text, whatever its encoding, separator and layout."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer
import numpy as np

from physmle._errors import InputError
from physmle._io.cells import is_number
from physmle._io.layout import SAMPLE_LINES, Record, commonest, numbers_in, table_of
from physmle._io.table import Table
from physmle._io.unpacking import unpacked

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, decimal: str | None = None, memory: float = math.inf) -> Table:
    """Cells stay text. `memory` is what this rank may use, in bytes."""
    text = (
        re.sub(r"\r\n?", "\n", _decode(unpacked(path, memory), path)).replace("\ufeff", "").rstrip("\x1a\x00")
    )
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    separator = declared[1] if declared else _separator(text)
    try:
        records = list(_records(text, separator))[1 if declared else 0 :]
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read as a table ({error}); is a quotation mark left open?"
        ) from None
    if separator == " ":
        records = _with_gaps_restored(records, text, path)
    return table_of(records, path, decimal, is_mark_in_doubt=separator == ";")


def _decode(content: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    head = content[:4000]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # A table of numbers has too few letters for a guess to beat the commonest code page, so
        # another is taken only where the foreign bytes come in runs, as they do in other scripts.
        guess = (
            charset_normalizer.from_bytes(content).best() if re.search(rb"[\x80-\xff]{3}", content) else None
        )
        text = str(guess) if guess else content.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text[:4000].rstrip("\x00")):
        raise InputError(
            f"{path} is neither a text table nor a NetCDF, GRIB, GeoTIFF, xlsx, Parquet or shapefile"
        )
    return text


def _records(text: str, separator: str) -> Iterator[Record]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield reader.line_num, cells


def _separator(text: str) -> str:
    """The one that cuts the most lines into equally many cells, of which the most are numbers."""
    lines = [
        line for line in text[:1_000_000].split("\n") if line.strip() and not line.lstrip().startswith("#")
    ]
    sample = "\n".join(lines[:SAMPLE_LINES])

    def merit(separator: str) -> tuple[bool, float, bool]:
        try:
            rows = [cells for _, cells in _records(sample, separator)]
        except csv.Error:
            return False, 0.0, False
        width = commonest(map(len, rows)) if rows else 0
        even = [cells for cells in rows if len(cells) == width]
        # A decimal comma cuts evenly too, but leaves the true separator inside cells.
        clean = [
            cells for cells in even if not any(re.search(r"\d\s*[;\t|]\s*[-\d]", cell) for cell in cells)
        ]
        share = len(clean) / max(len(rows), 1) - (0.2 if separator == " " else 0)
        return width > 1 and any(map(numbers_in, even)), share, separator != ","

    return max(",;\t| ", key=merit)


def _with_gaps_restored(records: list[Record], text: str, path: Path) -> list[Record]:
    """Between spaces an empty cell vanishes. Its column is found from where the others stand."""
    data = [record for record in records if numbers_in(record[1])]
    width = commonest(len(cells) for _, cells in data) if data else 0
    full = [line for line, cells in data if len(cells) == width]
    # A title above the table, or a note under it, may hold a number too.
    short = {line for line, cells in data if len(cells) < width and numbers_in(cells) > 1}
    first_title = max(
        (line for line, cells in records if full and line < full[0] and not numbers_in(cells)), default=0
    )
    if not (short := {line for line in short if line > first_title}):
        return records
    lines = text.split("\n")
    samples = [spans for line in full[:2000] if len(spans := _spans(lines[line - 1])) == width]
    starts = np.min(samples, axis=0)[:, 0] if samples else np.zeros(width)
    ends = np.max(samples, axis=0)[:, 1] if samples else np.zeros(width)
    is_single_spaced = not any("  " in lines[line - 1] for line in full[:2000])

    def restored(line: int, cells: list[str]) -> list[str]:
        if is_single_spaced and len(exact := lines[line - 1].split(" ")) == width:
            return exact
        overlaps = [np.flatnonzero((start < ends) & (end > starts)) for start, end in _spans(lines[line - 1])]
        columns = [int(found[0]) for found in overlaps if len(found) == 1]
        if len(set(columns)) == len(cells):
            return [dict(zip(columns, cells, strict=True)).get(column, "") for column in range(width)]
        if line < full[0] or (line > full[-1] and not is_number(cells[0])):
            return cells
        raise InputError(
            f"{path}, line {line}: it has {len(cells)} cells where the others have {width}, and the spaces "
            "do not show which is empty; write NA there"
        )

    return [(line, restored(line, cells) if line in short else cells) for line, cells in records]


def _spans(line: str) -> list[tuple[int, int]]:
    """Where each cell of a line begins and ends."""
    return [match.span() for match in re.finditer(r'"[^"]*"|\S+', line.expandtabs())]
