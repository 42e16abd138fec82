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
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import charset_normalizer
import numpy as np

from physmle._errors import InputError
from physmle._io.cells import is_blank, is_number, shown_marks
from physmle._io.table import Table, named_headers

_SAMPLE_LINES = 300
# What a spreadsheet writes for a formula that failed: #DIV/0!, #NAME?, #WERT!, #¡REF!, #NV.
_SHEET_ERROR = re.compile(r"#¡?¿?[^\Wa-z][^\sa-z]*[!?]|#N[VB]|#N/D")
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
    _refuse_numbered_labels(records, path)
    titles, units, body = _header_and_body(records, path)
    headers = named_headers(titles)
    columns = np.empty((len(body), len(titles)), dtype=object)
    columns[:] = [cells for _, cells in body]
    cells = {}
    marks = set()
    for (name, header), unit, column in zip(list(headers.items()), units, columns.T, strict=True):
        filled = [cell for cell in column[:: len(column) // 500 + 1] if not is_blank(cell)] or [
            cell for cell in column if not is_blank(cell)
        ]
        numeric = 2 * sum(map(is_number, filled)) > len(filled)
        headers[name] = replace(header, units=header.units or unit, numeric=numeric)
        cells[name] = column
        marks |= shown_marks(filled) if numeric else set()
    if len(marks) != 1:
        # With semicolons, 1.234 is as likely to be a thousand as not; so is "1,234" in any file.
        commas = any("," in "".join(cells[name]) for name, header in headers.items() if header.numeric)
        marks = {"" if separator == ";" or commas else "."}
    lines = np.array([line for line, _ in body])
    return Table(
        str(path),
        headers,
        cells,
        np.arange(1, len(body) + 1),
        lines,
        decimal or marks.pop(),
        decimal_is_given=bool(decimal),
    )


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

    def merit(separator: str) -> tuple[bool, float, bool]:
        try:
            rows = [cells for _, cells in _records(sample, separator)]
        except csv.Error:
            return False, 0.0, False
        width = _commonest(map(len, rows)) if rows else 0
        even = [cells for cells in rows if len(cells) == width]
        # A decimal comma cuts evenly too, but leaves the true separator inside cells.
        clean = [
            cells for cells in even if not any(re.search(r"\d\s*[;\t|]\s*[-\d]", cell) for cell in cells)
        ]
        share = len(clean) / max(len(rows), 1) - (0.2 if separator == " " else 0)
        return width > 1 and any(map(_numbers_in, even)), share, separator != ","

    return max(",;\t| ", key=merit)


def _commonest(counts: Iterable[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _is_comment(cells: list[str]) -> bool:
    if _SHEET_ERROR.fullmatch(cells[0]) and any(map(is_number, cells)):
        return False
    return cells[0].startswith(("#", "//")) and not is_blank(cells[0])


def _refuse_numbered_labels(records: list[Record], path: Path) -> None:
    """Where rows begin with labels, `#12` may be one, and its row must not be lost as a comment."""
    if any(is_number(cells[0]) for _, cells in records[:_SAMPLE_LINES]):
        return
    for line, cells in records:
        if re.fullmatch(r"#\d+", cells[0]) and sum(map(is_number, cells)) > 1:
            raise InputError(
                f"{path}, line {line}: {cells[0]} may be a label or begin a comment; remove the # or the line"
            )


def _numbers_in(cells: list[str]) -> int:
    return 0 if _is_comment(cells) else sum(map(is_number, cells))


def _header_and_body(records: list[Record], path: Path) -> tuple[list[str], list[str], list[Record]]:
    """The titles, the units from a row of their own, and the rows of data."""
    counts = [_numbers_in(cells) for _, cells in records[:_SAMPLE_LINES]]
    if not any(counts):
        raise InputError(f"{path} has no rows of numbers")
    usual = _commonest(filter(None, counts))
    start = next(index for index, count in enumerate(counts) if count)
    # A title such as "Survey, 2024" may hold a number; the header then follows before any full row.
    for index in range(start, len(counts) - 1):
        if counts[index] >= usual:
            break
        if not counts[index] and not _is_comment(records[index][1]) and _filled(records[index][1]) >= usual:
            start = index + 1
    if counts[start] < usual and start + 1 < len(counts) and _heads(records[start][1], records[start + 1][1]):
        start += 1
    body = [record for record in records[start:] if not _is_comment(record[1])]
    width = _commonest(len(cells) for _, cells in body[:_SAMPLE_LINES])
    titles, units = _titles([cells for _, cells in records[:start]], usual, width)
    numbered = all(cells[0] == str(row) or not is_number(cells[0]) for row, (_, cells) in enumerate(body, 1))
    if len(titles) == width - 1 and numbered and all(cells[-1] for _, cells in body[:_SAMPLE_LINES]):
        titles = ["", *titles]  # R leaves out the title of its row names
    rows = []
    for line, cells in body:
        if any(cells[len(titles) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(titles)} titles; is a "
                "separator unquoted?"
            )
        if (cells := _padded(cells, len(titles))) != titles:
            rows.append((line, cells))
    # Notes under the table, such as its source, fill one cell.
    while len(rows) > 1 and len(titles) > 1 and not _numbers_in(rows[-1][1]) and _filled(rows[-1][1]) <= 1:
        rows.pop()
    if len(rows) > 1 and re.fullmatch(
        r"(grand )?(totals?|sum|mean|average):?", rows[-1][1][0], re.IGNORECASE
    ):
        rows.pop()
    return titles, _padded(units, len(titles)), rows


def _heads(upper: list[str], lower: list[str]) -> bool:
    """Whether a row with some numbers in it is a header all the same, as `x, y, 2024` is."""
    words = [
        not is_number(above) and not is_blank(above)
        for above, cell in zip(upper, lower, strict=False)
        if is_number(cell)
    ]
    return sum(words) >= 2


def _titles(above: list[list[str]], numbers: int, width: int) -> tuple[list[str], list[str]]:
    """From the rows above data that have this many numbers a row; a header may be written as a comment."""
    wide = [
        cells for cells in above if len(cells) >= numbers - 1 and not re.fullmatch(r"[-=:]+", "".join(cells))
    ]
    rows = [cells for cells in wide if not _is_comment(cells)]
    rows = rows or [[cell.lstrip("#/ ") for cell in cells if cell != "#"] for cells in wide[-1:]]
    if len(rows) > 1 and _are_units(rows[-1], rows[-2]):
        return rows[-2], [cell.strip("[]()") for cell in rows[-1]]
    if rows and _filled(rows[-1]) >= numbers - 1:
        return rows[-1], []
    return [f"column{index + 1}" for index in range(width)], []


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _padded(cells: list[str], width: int) -> list[str]:
    return cells if len(cells) == width else (cells + [""] * width)[:width]


def _are_units(lower: list[str], upper: list[str]) -> bool:
    """Whether the lower of two rows of text gives the units of the upper."""
    units = (
        r"|[-1%]|[\[(].*[\])]|.*[/°^].*|[kcm]?m|ft|k?g|s|h|d|K|C|h?Pa|pp[mb]|kt|knots?|deg.*|met(er|"
        r"re)s?|m s-1|utc|none"
    )
    filled = _filled(upper) >= _filled(lower)
    return filled and 2 * sum(bool(re.fullmatch(units, cell, re.IGNORECASE)) for cell in lower) > len(lower)
