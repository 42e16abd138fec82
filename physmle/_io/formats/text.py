"""Reads a table from text, whatever its encoding, separator and layout."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path

import charset_normalizer
import numpy as np

from physmle._io.formats.layout import SAMPLE_LINES, Record, commonest, count_numbers, table_from_records
from physmle._io.formats.unpacking import unpacked
from physmle._io.parsing.cells import is_number
from physmle._io.table import Table
from physmle._messages.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, decimal: str | None = None, memory: float = math.inf) -> Table:
    """Reads a text file, which may be compressed, as a table whose cells stay text.

    `decimal` is the user's decimal mark, if any. `memory` is the number of bytes that this rank may use.
    """
    text = _decode(unpacked(path, memory), path)
    text = re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\x00")
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    separator = declared[1] if declared else _guess_separator(text)
    try:
        records = list(_records(text, separator))[1 if declared else 0 :]
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read as a table ({error}); is a quotation mark left open?"
        ) from None
    _refuse_swallowed_rows(records, separator, path)
    if separator == " ":
        records = _with_gaps_restored(records, text, path)
    return table_from_records(records, path, decimal, is_mark_in_doubt=separator == ";")


def _decode(content: bytes, path: Path) -> str:
    """Returns a file's bytes as text, in the encoding that they show. A binary file raises an InputError."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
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
    # Exports of fixed width pad the end of a cell with NULs.
    text = re.sub(r'(?<=[^\x00-\x1f])\x00+(?=[,;|"\t\r\n])', "", text) if "\x00" in text else text
    if re.search(r"[\x00-\x08]", text[:4000].rstrip("\x00")):
        raise InputError(
            f"{path} is neither a text table nor a NetCDF, GRIB, GeoTIFF, xlsx, Parquet or shapefile"
        )
    return text


def _records(text: str, separator: str) -> Iterator[Record]:
    """Yields the number and the stripped cells of each line that is not blank.

    The separator " " stands for any run of spaces and tabs.
    """
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    # A cell may be as long as a polygon's WKT. The limit is one for the whole process, so it is only raised.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield reader.line_num, cells


def _refuse_swallowed_rows(records: list[Record], separator: str, path: Path) -> None:
    """Raises an InputError if a quoted cell holds further lines that look like rows of the table.

    A remark may have line breaks too, and so may a shape in well-known text.
    """
    for (previous_line, _), (line, cells) in pairwise([(0, [""]), *records]):
        if line == previous_line + 1:
            continue
        texts = [cell for cell in cells if not re.fullmatch(r"[A-Za-z\s]+\([-+.,()\deE\s]*\)", cell)]
        for inner_line in (inner for text in texts for inner in text.split("\n")[1:]):
            row = [cell.strip() for cell in inner_line.split(separator)]
            if len(row) >= len(cells) and count_numbers(row) > 1:
                raise InputError(
                    f"{path}: the row after line {previous_line} goes on to line {line}; is a quotation mark "
                    "left open?"
                )


def _guess_separator(text: str) -> str:
    """Returns the separator that cuts the most lines into equally many cells, with numbers among them."""
    lines = (match[0] for match in re.finditer(r"(?m)^[^\S\n]*[^\s#].*", text))
    # What stands in long brackets, as the vertices of a shape do, says nothing of the separator.
    sample = re.sub(r"\([-+.,()\deE ]{30,}\)", "()", "\n".join(islice(lines, SAMPLE_LINES)))

    def merit(separator: str) -> tuple[bool, float, bool]:
        """Ranks a separator: it gives columns with numbers; its share of clean rows; it is no comma."""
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
        return width > 1 and any(map(count_numbers, even)), share, separator != ","

    return max(",;\t| ", key=merit)


def _with_gaps_restored(records: list[Record], text: str, path: Path) -> list[Record]:
    """Returns the records of a space-separated file with the empty cells of short rows put back.

    Between spaces an empty cell vanishes. Its column is found from where the row's other cells stand in the
    line. If that fails within the table, an InputError is raised.
    """
    numeric_records = [record for record in records if count_numbers(record[1])]
    width = commonest(len(cells) for _, cells in numeric_records) if numeric_records else 0
    full_lines = [line for line, cells in numeric_records if len(cells) == width]
    # A title above the table, or a note under it, may hold a number too.
    short_lines = {line for line, cells in numeric_records if len(cells) < width and count_numbers(cells) > 1}
    header_line = max(
        (line for line, cells in records if full_lines and line < full_lines[0] and not count_numbers(cells)),
        default=0,
    )
    short_lines = {line for line in short_lines if line > header_line}
    if not short_lines:
        return records
    lines = text.split("\n")
    samples = [spans for line in full_lines[:2000] if len(spans := _cell_spans(lines[line - 1])) == width]
    starts = np.min(samples, axis=0)[:, 0] if samples else np.zeros(width)
    ends = np.max(samples, axis=0)[:, 1] if samples else np.zeros(width)
    is_single_spaced = not any("  " in lines[line - 1] for line in full_lines[:2000])

    def restored(line: int, cells: list[str]) -> list[str]:
        if is_single_spaced and len(exact := lines[line - 1].split(" ")) == width:
            return exact
        overlaps = [
            np.flatnonzero((start < ends) & (end > starts)) for start, end in _cell_spans(lines[line - 1])
        ]
        columns = [int(overlap[0]) for overlap in overlaps if len(overlap) == 1]
        if len(set(columns)) == len(cells):
            return [dict(zip(columns, cells, strict=True)).get(column, "") for column in range(width)]
        if line < full_lines[0] or (line > full_lines[-1] and not is_number(cells[0])):
            return cells
        raise InputError(
            f"{path}, line {line}: it has {len(cells)} cells where the others have {width}, and the spaces "
            "do not show which is empty; write NA there"
        )

    return [(line, restored(line, cells) if line in short_lines else cells) for line, cells in records]


def _cell_spans(line: str) -> list[tuple[int, int]]:
    """Returns the start and end position of each space-separated cell of a line, with tabs expanded."""
    return [match.span() for match in re.finditer(r'"[^"]*"|\S+', line.expandtabs())]
