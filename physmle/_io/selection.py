"""Applies the keyword `select`, which keeps some rows of a table or some entries along a grid's dimension."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from physmle._io.parsing import angles, cells, conventions
from physmle._io.parsing.labels import cell_label, column_labels, comparison_key, without_zone
from physmle._io.table import Table, with_zone
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array


def rows(table: Table, name: str, choice: Any) -> Table:
    """Returns the table's rows whose column `name` equals `choice`, or lies in the range `low:high`."""
    kept = _matching_rows(table, name, _choice_text(choice))
    if not kept.any():
        raise InputError(f"{table.label}: no row has {name} = {_choice_text(choice)}")
    return table.subset(kept)


def entries(axis: Table, name: str, choice: Any) -> tuple[Sequence[int], list[str]]:
    """Returns the indices that `choice` keeps along a dimension, and a list of at most one warning.

    The dimension's values are the one column of `axis`. Whole numbers are taken as indices if they can be,
    with a warning if they could be values too. Anything else is a value, or a range of values.
    """
    size = len(axis.rows)
    text = _choice_text(choice)
    by_index = _parse_indices(text, size)
    by_value: list[int] = []
    if not axis.headers[name].is_index:
        by_value = np.flatnonzero(_matching_rows(axis, name, text)).tolist()
    as_typed = argument("select", {name: choice})
    if by_index is None and not by_value:
        first_label, last_label = column_labels(axis, name)[[0, -1]]
        raise InputError(
            f"{as_typed}: give an index from 0 to {size - 1}, or start:stop[:step]; or a value or a range "
            f"of values, which go from {first_label} to {last_label}"
        )
    if not by_index and not by_value:
        raise InputError(f"{as_typed} leaves nothing of {size} entries")
    if not by_index:
        return by_value, []
    if not by_value or by_value == list(by_index) or not _could_be_values(axis, name, text):
        return by_index, []
    first_label, last_label = column_labels(axis, name)[[by_index[0], by_index[-1]]]
    as_values = ":".join(end and f"{end}.0" for end in text.split(":"))
    warning = (
        f"{as_typed} takes entries by their indices, where {name} is {first_label} to {last_label}; "
        f"for those values of {name}, write {as_values}"
    )
    return by_index, [warning]


def _choice_text(choice: Any) -> str:
    """Returns a choice as it would be typed at the shell, where a slice is `start:stop[:step]`."""
    if isinstance(choice, slice):
        parts = (
            [choice.start, choice.stop] if choice.step is None else [choice.start, choice.stop, choice.step]
        )
        return ":".join("" if part is None else str(part) for part in parts)
    return str(choice).strip()


def _parse_indices(text: str, size: int) -> Sequence[int] | None:
    """Returns the indices, among `size`, that an index or a slice in text selects.

    Returns None if the text is neither, or is an index out of range.
    """
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
        return range(size)[slice(*parts)] if len(parts) > 1 else [range(size)[int(text)]]
    except (ValueError, IndexError, TypeError):
        return None


def _matching_rows(table: Table, name: str, choice: str) -> Array:
    """Returns a mask of the rows whose column `name` equals `choice`, or lies in the range `low:high`.

    A range includes its ends, and either may be left out. A range of longitudes may cross the date line.
    """
    ends = choice.split(":")
    is_range = len(ends) == 2 and all(not end or cells.is_number(end) for end in ends)
    is_longitude = conventions.has_role(table, name, "longitude")
    is_place = is_longitude or conventions.has_role(table, name, "latitude")
    is_float = table.cells[name].dtype.kind == "f"
    if is_float and len(ends) == 1 and cells.is_number(choice) and table.cells[name].itemsize < 8:
        return table.cells[name] == np.float32(_number(choice))
    if not (is_range and (table.headers[name].numeric or is_place or table.cells[name].dtype.kind in "fiu")):
        wanted = comparison_key(cell_label(choice))
        labels = _local_labels(table, name) if without_zone(choice) == choice else column_labels(table, name)
        return np.isin(labels, [label for label in set(labels) if comparison_key(label) == wanted])
    column = (
        angles.degrees(table, name, "EW" if is_longitude else "NS", ())
        if is_place
        else cells.numbers(table, name)
    )
    low = _number(ends[0] or "-inf")
    high = _number(ends[1] or "inf")
    slack = 1e-6 * np.abs(column) if is_float and table.cells[name].itemsize < 8 else 0.0
    if is_longitude and all(ends) and high - low < 360 and np.nanmax(np.abs(column)) <= 720:
        return (column + slack - low) % 360 <= (high - low) % 360 + 2 * slack
    return (column + slack >= low) & (column - slack <= high)


def _local_labels(table: Table, name: str) -> Array:
    """Returns a column as labels, with any times as the clock of their own zone shows them."""
    if table.headers[name].zone and table.cells[name].dtype.kind == "M":
        clock = with_zone(table, name).tz_localize(None).to_numpy()
        return column_labels(replace(table, cells={name: clock}), name)
    rows, distinct = pd.factorize(table.cells[name], use_na_sentinel=False)
    if distinct.dtype.kind == "O":
        distinct = np.array([without_zone(cell) for cell in distinct], dtype=object)
    return column_labels(replace(table, cells={name: distinct}), name)[rows]


def _could_be_values(axis: Table, name: str, text: str) -> bool:
    """Whether numbers that were taken as indices also lie among the axis's values, and so may mean those."""
    if axis.cells[name].dtype.kind not in "fiu":
        return False
    column = axis.cells[name].astype(float)
    ends = np.array([_number(end) for end in text.split(":") if end])
    if conventions.has_role(axis, name, "longitude"):
        ends = (ends - column.min()) % 360 + column.min()
    return bool(ends.any() and ((column.min() <= ends) & (ends <= column.max())).all())


def _number(text: str) -> float:
    return float(cells.tidy(text).replace(",", "."))
