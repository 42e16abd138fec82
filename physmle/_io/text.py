"""Reads a table from text, whatever its encoding, separator and layout."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import charset_normalizer
import numpy as np

from physmle._errors import InputError
from physmle._io.cells import is_blank, is_number, shown_marks
from physmle._io.table import Table, named_headers

_SAMPLE_LINES = 300
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# A line's number, and its cells.
Record = tuple[int, list[str]]


def read_text(path: Path, decimal: str | None = None) -> Table:
    """Skips comments, titles, blank rows and repeats of the header; cells stay text."""
    text = re.sub(r"\r\n?", "\n", _decode(_unpack(path), path)).replace("\ufeff", "").rstrip("\x1a\x00")
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    separator = declared[1] if declared else _separator(text)
    try:
        records = list(_records(text, separator))[1 if declared else 0 :]
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read as a table ({error}); is a quotation mark left open?"
        ) from None
    if not records:
        raise InputError(f"{path} is empty")
    titles, units, body = _header_and_body(records, path)
    headers = named_headers(titles)
    columns = np.empty((len(body), len(titles)), dtype=object)
    columns[:] = [cells for _, cells in body]
    cells, marks = {}, set()
    for (name, header), unit, column in zip(list(headers.items()), units, columns.T, strict=True):
        filled = [cell for cell in column[:: len(column) // 500 + 1] if not is_blank(cell)] or [
            cell for cell in column if not is_blank(cell)
        ]
        numeric = 2 * sum(map(is_number, filled)) > len(filled)
        headers[name], cells[name] = replace(header, units=header.units or unit, numeric=numeric), column
        marks |= shown_marks(filled) if numeric else set()
    # In a semicolon file, 1.234 is as likely to be a thousand as not.
    shown = (
        marks.pop()
        if len(marks) == 1
        else ""
        if separator == ";" or "," in "".join(columns[:, [each.numeric for each in headers.values()]].ravel())
        else "."
    )
    lines = np.array([line for line, _ in body])
    return Table(str(path), headers, cells, np.arange(1, len(body) + 1), lines, decimal or shown)


def _unpack(path: Path) -> bytes:
    content = path.read_bytes()
    try:
        for magic, module in ((b"\x1f\x8b", gzip), (b"BZh9", bz2), (b"\xfd7zXZ", lzma)):
            if content.startswith(magic):
                return module.decompress(content)
        if content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                names = [
                    name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"
                ]
                if len(names) == 1:
                    return archive.read(names[0])
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is a damaged archive: {error}") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive of several files; save the table as CSV")
    return content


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
        raise InputError(f"{path} is neither a text table nor a NetCDF file")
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
    sample = "\n".join(lines[:_SAMPLE_LINES])

    def merit(separator: str) -> tuple[bool, float]:
        try:
            rows = [cells for _, cells in _records(sample, separator)]
        except csv.Error:
            return False, 0.0
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        even = [cells for cells in rows if len(cells) == width]
        # A decimal comma cuts evenly too, but leaves the true separator inside cells.
        clean = [
            cells for cells in even if not any(re.search(r"\d\s*[;\t|]\s*[-\d]", cell) for cell in cells)
        ]
        return width > 1 and any(is_number(cell) for cells in even for cell in cells), len(clean) / max(
            len(rows), 1
        ) - (0.2 if separator == " " else 0)

    return max(",;\t| ", key=lambda each: (merit(each), each != ","))


def _header_and_body(records: list[Record], path: Path) -> tuple[list[str], list[str], list[Record]]:
    def is_comment(cells: list[str]) -> bool:
        return cells[0].startswith(("#", "//")) and not is_blank(cells[0])

    def count(cells: list[str]) -> int:
        return sum(map(is_number, cells))

    counts = [count(cells) for _, cells in records[:_SAMPLE_LINES] if count(cells) and not is_comment(cells)]
    if not counts:
        raise InputError(f"{path} has no rows of numbers")
    # A title such as "Survey, 2024" may hold a number, but a row of data comes after the header.
    start = next(index for index, (_, cells) in enumerate(records) if count(cells) and not is_comment(cells))
    usual = Counter(counts).most_common(1)[0][0]
    for index in range(start, min(start + 30, len(records) - 1)):
        cells = records[index][1]
        if count(cells) >= usual:
            break
        if not count(cells) and sum(not is_blank(cell) for cell in cells) >= usual:
            start = index + 1
    above = [
        cells
        for _, cells in records[:start]
        if sum(map(bool, cells)) >= usual - 1 and len(cells) >= usual - 1
    ]
    above = [cells for cells in above if not is_comment(cells)] or [
        [cell.lstrip("#/ ") for cell in cells if cell != "#"] for cells in above[-1:]
    ]
    above = [cells for cells in above if not all(re.fullmatch(r"[-=:]*", cell) for cell in cells)]
    body = [record for record in records[start:] if not is_comment(record[1])]
    width = Counter(len(cells) for _, cells in body[:_SAMPLE_LINES]).most_common(1)[0][0]
    titles, units = (above[-1], []) if above else ([f"column{index + 1}" for index in range(width)], [])
    if len(above) > 1 and _are_units(above[-1], above[-2]):
        titles, units = above[-2], [cell.strip("[]()") for cell in above[-1]]
    if len(titles) == width - 1 and all(cells[-1] for _, cells in body[:_SAMPLE_LINES]):
        if len({cells[0] for _, cells in body}) == len(body) and all(
            not is_number(cells[0]) or cells[0] == str(row) for row, (_, cells) in enumerate(body, 1)
        ):
            titles = ["", *titles]  # R leaves out the title of its row names
    rows = []
    for line, cells in body:
        if len(cells) != len(titles):
            if any(cells[len(titles) :]):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cells under {len(titles)} titles; is a separator unquoted?"
                )
            cells = (cells + [""] * len(titles))[: len(titles)]
        if cells != titles:
            rows.append((line, cells))
    # Notes under the table, such as its source, fill one cell.
    while len(rows) > 1 and len(titles) > 1 and not count(rows[-1][1]) and sum(map(bool, rows[-1][1])) == 1:
        rows.pop()
    return titles, (units + [""] * len(titles))[: len(titles)], rows


def _are_units(lower: list[str], upper: list[str]) -> bool:
    """Whether the lower of two rows of text gives the units of the upper."""
    units = r"|[-1%]|[\[(].*[\])]|.*[/°^].*|[kcm]?m|ft|k?g|s|h|d|K|C|h?Pa|pp[mb]|kt|knots?|deg.*|met(er|re)s?|m s-1|utc|none"
    filled = sum(map(bool, upper)) >= sum(map(bool, lower))
    return filled and 2 * sum(bool(re.fullmatch(units, cell, re.IGNORECASE)) for cell in lower) > len(lower)
