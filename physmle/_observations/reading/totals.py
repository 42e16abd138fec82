"""Reads the weights and the groups of a total from the table of the points that it sums over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse

from physmle._io.parsing import cells
from physmle._io.parsing.labels import column_labels, lookalike_note
from physmle._io.table import Source, Table, find
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._observations.reading.columns import ColumnReader


@dataclass(frozen=True)
class Totals:
    """Weighted sums over the rows of a table, one for each group of rows.

    Attributes:
        weights: The weight of each row in each total, shape (groups, rows).
        table: A row for each group, with the columns that tell the groups apart.
        notes: Warnings about the reading.
    """

    weights: SparseMatrix
    table: Table
    notes: Sequence[str]


def total_columns(
    source: Source, total: str | float, by: Sequence[str], constants: Sequence[str]
) -> list[str]:
    """Returns the columns of a source that a total needs. The `constants` are given for all rows instead."""
    names = [] if _is_constant(source, total) else [_column(source, "total", str(total))]
    return names + [_column(source, "by", name) for name in by if name not in constants]


def read_totals(
    reader: ColumnReader, total: str | float, by: Sequence[str], extra_names: Mapping[str, Sequence[str]]
) -> Totals:
    """Reads `total`, a column or one number, as weights; and groups the rows by the columns `by`.

    `extra_names` has the table's columns in further roles, such as the exposure.
    """
    table = reader.table
    weight_column = None if _is_constant(table, total) else _column(table, "total", str(total))
    for role in ("exposure", "trials"):
        if weight_column in extra_names.get(role, []):
            raise InputError(
                f"{total} is the points' {role}, so each prediction is in proportion to it already; "
                f"{argument('total', 1)} adds those up"
            )
    weights = _weights(reader, total)
    names = list(dict.fromkeys(_column(table, "by", name) for name in by))
    notes = []
    keys = np.zeros((len(weights), len(names)), int)
    for index, name in enumerate(names):
        labels = column_labels(table, name)
        if (is_blank := np.isin(labels, ["", *reader.roles.missing])).any():
            problem = f"{name} is missing, which decides the total that the row belongs to"
            raise table.fault(is_blank, f"{problem}; a label such as NA counts as missing")
        keys[:, index], distinct = _ranks(labels)
        notes += lookalike_note(name, distinct)
    groups = np.zeros(len(weights), int)
    for key in keys.T:
        groups = np.unique(groups * (key.max() + 1) + key, return_inverse=True)[1]
    first_rows = np.unique(groups, return_index=True)[1]
    by_group = table.subset(first_rows)
    by_group = replace(
        by_group,
        headers={name: table.headers[name] for name in names},
        cells={name: by_group.cells[name] for name in names},
    )
    entries = (weights, (groups, np.arange(len(weights))))
    return Totals(scipy.sparse.csr_array(entries, shape=(len(first_rows), len(weights))), by_group, notes)


def _is_constant(source: Source, total: str | float) -> bool:
    """Whether `total` is one weight for all rows. A column whose name is a number comes first."""
    if not isinstance(total, str):
        return True
    try:
        float(total)
    except ValueError:
        return False
    return total not in source.headers


def _column(source: Source, keyword: str, name: str) -> str:
    try:
        return find(source, name)
    except InputError as error:
        raise InputError(f"{argument(keyword)} names a column of the points, and {error}") from None


def _weights(reader: ColumnReader, total: str | float) -> Array:
    table = reader.table
    if _is_constant(table, total):
        if not np.isfinite(float(total)):
            raise InputError(f"{argument('total')} must be a finite weight, or a column, and not {total}")
        return np.full(len(table.rows), float(total))
    name = _column(table, "total", str(total))
    weights = reader.numbers(name)
    if not np.isfinite(weights).all():
        problem = f"the weight {name} is missing or infinite; a weight of 0 leaves a row out of the total"
        raise table.fault(~np.isfinite(weights), problem)
    return weights


def _ranks(labels: Array) -> tuple[Array, list[str]]:
    """Numbers labels by their value if all are numbers, and else in the order in which they first occur.

    Returns each row's number, and the distinct labels.
    """
    ranks, distinct = pd.factorize(labels)
    if all(cells.is_number(label) for label in distinct):
        values = pd.to_numeric(pd.Series(distinct).str.replace(",", "."), errors="coerce")
        ranks = np.argsort(np.argsort(values.to_numpy(), kind="stable"))[ranks]
    return ranks, list(distinct)
