"""Reads the covariates that are factors: text, and columns or rasters of codes that stand for classes."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from physmle._io.parsing import cells
from physmle._io.parsing.labels import cell_label, column_labels, comparison_key, lookalike_note
from physmle._io.raster import Raster
from physmle._io.table import find
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading.columns import ColumnReader
from physmle._observations.reading.raster_quadrature import RasterQuadrature

_MOST_LEVELS = 200
# A raster with more classes than this may be a percentage with a palette, and is not taken for a factor.
_MOST_DECLARED_CLASSES = 50
# A raster with three to so many whole numbers, and no unit, is suspected of holding classes.
_FEW_NUMBERS = 20
# A column with a cell such as `>3`, and more labels than this, holds censored measurements and not classes.
_MOST_OPEN_CLASSES = 12


def column_levels(reader: ColumnReader, name: str, is_coded: bool) -> list[str]:
    """Returns the sorted distinct labels of a column, without those that mark a gap.

    With `is_coded`, the labels that are numbers come first, in numerical order.
    """
    labels = column_labels(reader.table, name)
    levels = sorted(set(labels) - {"", *reader.roles.missing})
    if len(levels) > _MOST_LEVELS:
        raise _too_many(name, "a factor" if is_coded else "text", len(levels))
    if is_coded:
        return [levels[index] for index in np.argsort(_codes(levels), kind="stable")]
    if words := sorted(set(reader.table.cells[name][labels == ""]) - {""}):
        reader.notes.append(
            f"{name}: {listing(map(repr, words))} is taken as a gap; if it is a level, rename it"
        )
    reader.notes += lookalike_note(name, levels)
    return levels


def has_declared_classes(reader: ColumnReader, name: str) -> bool:
    """Returns whether a gridded variable holds only the codes that its file declares as classes."""
    classes = reader.table.headers[name].classes
    return bool(classes) and _are_declared(_distinct(reader.table.cells[name]), classes)


def has_open_classes(reader: ColumnReader, name: str) -> bool:
    """Returns whether a column holds a few classes such as `<1`, `1`, `2` and `>2`, and not measurements.

    Some class must repeat, and the plain numbers must be whole, or else fill at most half of the rows.
    """
    column = reader.table.cells[name]
    if column.dtype.kind != "O":
        return False
    counts = Counter(cell for cell in column if not cells.is_blank(cell) and cell not in reader.roles.missing)
    if len(counts) > _MOST_OPEN_CLASSES or len(counts) == counts.total():
        return False
    has_limit = any(limit for _, limit in filter(None, map(cells.censored, counts)))
    numbers = list(filter(cells.is_number, counts))
    are_whole = all(cell_label(number).lstrip("+-").isdecimal() for number in numbers)
    return has_limit and (are_whole or 2 * sum(counts[number] for number in numbers) <= counts.total())


def column_indicators(reader: ColumnReader, term: str, levels: Sequence[str], is_fitted: bool) -> Array:
    """Returns a column of 0 and 1 for each level, with NaN in the rows that have none of the levels.

    With `is_fitted`, the levels are those of a fit, and a label that is not among them is an error.
    """
    name = find(reader.table, term)
    label_of_row, labels = pd.factorize(column_labels(reader.table, name))
    index_by_meaning = {comparison_key(level): index for index, level in enumerate(levels)}
    # A spreadsheet may have turned the code 01 into 1.
    index_by_code = {code: index for index, code in enumerate(_codes(levels).tolist()) if abs(code) < 2**53}
    codes = _codes(labels)
    index = np.array(
        [
            index_by_meaning.get(comparison_key(label), index_by_code.get(code, -1))
            for label, code in zip(labels, codes.tolist(), strict=True)
        ],
        int,
    )[label_of_row]
    is_gap = np.isin(labels, ["", *reader.roles.missing])[label_of_row]
    if reader.table.headers[name].numeric and not has_declared_classes(reader, name):
        numbers = np.where(is_gap | (is_fitted & (index >= 0)), np.nan, codes[label_of_row])
        is_gap |= ~np.isnan(numbers) & np.isnan(reader.without_codes(name, numbers.copy()))
    if is_fitted and (is_new := (index < 0) & ~is_gap).any():
        label = labels[label_of_row[is_new][0]]
        raise reader.table.fault(is_new, f"{term} is {label!r}, which the fitted data do not have")
    return _indicators(np.where(is_gap, -1, index), levels)


def raster_levels(reader: ColumnReader, name: str, raster: Raster, is_named: bool) -> list[str] | None:
    """Returns the codes of a raster that is a factor, in increasing order, and None for any other raster.

    It is a factor if the user named it as one (`is_named`), or if its file declares its values to be classes.
    """
    if not is_named and not raster.classes:
        sample = _distinct(raster.values[:: 1 + len(raster.y) // 300, :: 1 + len(raster.x) // 300])
        if raster.unit or len(sample) > _FEW_NUMBERS:
            return None
    codes = _distinct(raster.values)
    if is_named or _are_declared(codes, raster.classes):
        if len(codes) > _MOST_LEVELS:
            raise _too_many(name, "a factor", len(codes))
        return [cell_label(repr(code)) for code in codes.tolist()]
    is_suspect = len(codes) <= _FEW_NUMBERS or np.isin(codes, raster.classes).all()
    if is_suspect and len(codes) > 2 and not (codes % 1).any():
        reader.notes.append(
            f"{name} holds only {len(codes)} whole numbers, and gets a slope; if they stand for classes, add "
            f"{argument('factors', name)}"
        )
    return None


def raster_indicators(
    reader: ColumnReader, schema: Schema, name: str, coordinates: Array, with_footprints: Measurements | None
) -> Array:
    """Returns a column for each level of a raster: 0 or 1 at a point, and its measure over a footprint.

    A row gets NaN if any part of it lies outside the raster, in a gap, or in a class that is no level.
    """
    levels = schema.levels[name]
    index, new_codes = level_numbers(schema, name, coordinates)
    indicators = _indicators(index, levels)
    if with_footprints:
        quadrature = RasterQuadrature(with_footprints, [schema.rasters[name]])
        new_codes = level_numbers(schema, name, coordinates[~quadrature.is_extended])[1]
        indicators[quadrature.is_extended] = 0
        for batch in quadrature.batches():
            index, batch_codes = level_numbers(schema, name, batch.coordinates)
            np.add.at(indicators, (batch.rows, index), np.where(index < 0, np.nan, batch.weights))
            new_codes |= batch_codes
        indicators[np.isnan(indicators).any(axis=1)] = np.nan
        reader.notes += quadrature.sampling_notes(name, ~np.isnan(indicators[:, 0]))
    if new_codes:
        classes = listing(f"{code:g}" for code in sorted(new_codes))
        reader.notes.append(
            f"{name} has the class {classes} at some points, which the fitted data do not have"
        )
    return indicators


def level_numbers(schema: Schema, name: str, coordinates: Array) -> tuple[Array, set[float]]:
    """Returns the level of a raster's cell at each point, or -1; and the codes met that are no levels."""
    codes = schema.rasters[name].at(coordinates, schema.reference_system, interpolates=False)
    index = pd.Index([float(level) for level in schema.levels[name]], dtype=float).get_indexer(codes)
    return index, set(_distinct(codes[index < 0]).tolist())


def _indicators(index: Array, levels: Sequence[str]) -> Array:
    return np.where(index[:, None] < 0, np.nan, index[:, None] == np.arange(max(len(levels), 1)))


def _codes(labels: Iterable[str]) -> Array:
    """Returns the number that each label spells, or NaN."""
    return pd.to_numeric(pd.Series(list(labels), dtype=object), errors="coerce").to_numpy(dtype=float)


def _distinct(values: Array) -> Array:
    return np.unique(values[~np.isnan(values)])


def _are_declared(codes: Array, classes: Sequence[float]) -> bool:
    """Returns whether all codes are declared classes. A measured variable may declare flags for its gaps."""
    return 0 < len(codes) <= _MOST_DECLARED_CLASSES and bool(np.isin(codes, classes).all())


def _too_many(name: str, kind: str, count: int) -> InputError:
    return InputError(
        f"the covariate {name} is {kind} with {count:,} different values; the limit is {_MOST_LEVELS}"
    )
