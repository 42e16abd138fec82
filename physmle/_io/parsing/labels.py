"""Reads cells as labels, with one spelling for each number and each instant."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from physmle._io.parsing import zones
from physmle._io.parsing.cells import is_blank
from physmle._io.parsing.written_dates import split_stamp
from physmle._io.table import Table
from physmle._messages.errors import listing
from physmle._numerics.arrays import Array

# A date such as 3/4/2020, whose day and month may come in either order.
NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{2}|\d{4})\b")


def column_labels(table: Table, name: str) -> Array:
    """Returns a column as text, with one spelling for each number and each instant, and "" for a blank."""
    codes, distinct = pd.factorize(table.cells[name], use_na_sentinel=False)
    if distinct.dtype.kind == "M":
        distinct = [re.sub(r"\.?0*$", "", stamp) for stamp in np.datetime_as_string(distinct, "ns")]
    texts = [cell_label(str(cell)) for cell in distinct]
    meanings = {text: comparison_key(text) for text in texts}
    # The first spelling stands for all, but one with wide letters or loose accents only if there is no other.
    spellings: dict[str, str] = {}
    for text in sorted(texts, key=lambda text: not unicodedata.is_normalized("NFKC", text)):
        spellings.setdefault(meanings[text], text)
    labels = [spellings[meanings[text]] for text in texts]
    return np.array(labels, dtype=object)[codes]


def cell_label(cell: str) -> str:
    """Returns a cell's text as a label: "" for a blank, `3` for `3.0`, and one ISO form for a time.

    The word `None` is kept. It is a gap among numbers, but among labels it may name a treatment.
    """
    if is_blank(cell) and cell.casefold() != "none":
        return ""
    if re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?Z?", cell):
        return (cell.rstrip("Z").replace(" ", "T") + ":00")[:19].removesuffix("T00:00:00")
    return re.sub(r"^([+-]?\d+)\.0*$", r"\1", cell)


def comparison_key(text: str) -> str:
    """Returns a key that is equal for labels that differ only in time zone, zero padding or Unicode form."""
    text = unicodedata.normalize("NFKC", text)
    if match := re.fullmatch(r"(\d{4}-\d\d-\d\d)(?:[T_ ](\d\d:\d\d.*))?", text):
        with contextlib.suppress(ValueError):
            instant = pd.Timestamp(f"{match[1]} {match[2] or ''}")
            return (instant.tz_convert(None) if instant.tzinfo else instant).isoformat()
    return re.sub(r"\b0(?=\d[/.-])", "", text) if NUMERIC_DATE.match(text) else text


def matching_labels(labels: Iterable[str], known: Sequence[str]) -> list[int]:
    """Returns for each label the index of the `known` one that it means, or -1.

    Failing a closer match, a time without a zone means the one that shows the same clock, and letter case
    does not count, as long as only one known label is meant.
    """
    keys: list[Callable[[str], str]] = [
        str,
        _clock_without_zone,
        comparison_key,
        lambda text: comparison_key(text).casefold(),
    ]
    tables = []
    for key in keys:
        counts = Counter(map(key, known))
        tables.append({key(text): index for index, text in enumerate(known) if counts[key(text)] == 1})

    def index_of(label: str) -> int:
        label_keys = [
            label,
            comparison_key(label) if without_zone(label) == label else None,
            comparison_key(label),
            comparison_key(label).casefold(),
        ]
        return next((table[key] for table, key in zip(tables, label_keys, strict=True) if key in table), -1)

    return list(map(index_of, labels))


def without_zone(label: str) -> str:
    """Returns a date or a time of day without its time zone, and any other label, such as `S1Z`, as it is."""
    stamp, zone = zones.split_zone(label)
    if not zone or (parts := split_stamp(stamp)) is None:
        return label
    is_time = ":" in stamp or len(parts[0].form) in (0, 3) or "Y" in parts[0].form
    return stamp if is_time and zones.is_known(zone) else label


def _clock_without_zone(text: str) -> str:
    return comparison_key(without_zone(text))


def lookalike_note(name: str, distinct: Sequence[str]) -> list[str]:
    """Returns a list of one warning if some labels may be one word typed in two ways, or else an empty list.

    `name` is the column's name, and `distinct` are its distinct labels.
    """
    folded = [" ".join(text.casefold().rstrip(".").split()) for text in distinct]
    counts = Counter(folded)
    alike = [repr(text) for text, key in zip(distinct, folded, strict=True) if counts[key] > 1]
    text = f"{name}: {listing(alike)} differ only in case, spaces or a full stop, but count as different"
    return [text] if alike else []
