"""Parses the columns of a table by their roles, and drops the rows that cannot be used."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from physmle._io.data import Roles
from physmle._io.parsing import angles, cells, conventions, units
from physmle._io.parsing.labels import column_labels, lookalike_note
from physmle._io.parsing.shapes import read_shapes
from physmle._io.table import Table, plain
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements, Schema
from physmle._observations.reading.times import read_times


class ColumnReader:
    """Parses the columns of one table, and collects what the user should be told about them.

    Attributes:
        table: The rows that have not been dropped.
        roles: The roles that the user gave to its columns.
        is_input: The table holds an `Input` that is to follow some data.
        notes: The warnings so far.
        remarks: The lines for the summary so far, on what was converted and what was left out.
        ranges: The least and the greatest number of each column that was parsed, by its name in `plain` form.
            A reader of points to predict at starts with those of the fitted data.
    """

    def __init__(self, table: Table, roles: Roles, is_input: bool = False) -> None:
        self.table = table
        self.roles = roles
        self.is_input = is_input
        self.notes: list[str] = []
        self.remarks: list[str] = []
        self.ranges: dict[str, list[float]] = {}

    def note_unless_input(self, *notes: str) -> None:
        """Adds warnings that do not apply to an input, which has no gaps, plane or replicates of its own."""
        if not self.is_input:
            self.notes += notes

    def numbers(
        self, name: str, unit: str = "", is_difference: bool = False, unstated_unit: str = ""
    ) -> Array:
        """Returns a column as `measured` does, but as plain numbers. It refuses a censored cell."""
        column = self.measured(name, unit, is_difference, unstated_unit)
        cells.require_uncensored(self.table, name, column)
        return column.values

    def measured(
        self, name: str, unit: str = "", is_difference: bool = False, unstated_unit: str = ""
    ) -> cells.ParsedColumn:
        """Returns a column whose cells may be censored, in `unit` and with NaN for gaps.

        With `is_difference`, as for a standard deviation, the conversion scales but adds no offset. If the
        column states no unit, it is taken to be in `unstated_unit`.
        """
        column = cells.parse_column(self.table, name, self.roles.missing)
        values = column.values
        is_plain = column.sides == 0
        limits = values[~is_plain & ~np.isnan(values)]
        values[is_plain] = self.without_codes(name, values[is_plain], genuine=limits)
        conversion = self.conversion(name, self.table.headers[name].units or unstated_unit, unit)
        return replace(column, values=conversion.scale * values if is_difference else conversion(values))

    def conversion(self, name: str, column_unit: str, unit: str) -> units.Conversion:
        """Returns the conversion of a column to `unit`, and adds a remark if it changes the numbers."""
        conversion = units.conversion(column_unit, unit)
        if conversion is None:
            raise InputError(
                f"{self.table.label}: {name} is in {column_unit}, which cannot be converted to {unit}"
            )
        if conversion != units.Conversion():
            self.remarks.append(f"converted: {name} from {column_unit} to {unit}")
        return conversion

    def without_codes(self, name: str, values: Array, genuine: Sequence[float] | Array = ()) -> Array:
        """Replaces customary missing-value codes by NaN, in place and with a warning. Returns `values`.

        A number near some `genuine` values is no code. Nor is any, if the user's codes include "none".
        """
        known_range = self.ranges.get(plain(name), [])
        genuine = np.append(genuine, known_range)
        if "none" not in self.roles.missing and (coded := cells.missing_codes(values, genuine)).any():
            codes = listing(f"{code:g}" for code in np.unique(values[coded]))
            self.notes.append(
                f"{name}: {codes} is taken as a missing-value code in {coded.sum():,} row(s); "
                f"{argument('missing', 'none')} keeps it"
            )
            values[coded] = np.nan
        if len(numbers := np.append(values[~np.isnan(values)], known_range)):
            self.ranges[plain(name)] = [float(numbers.min()), float(numbers.max())]
        return values

    def stack(self, names: Sequence[str]) -> Array:
        """Returns some columns as numbers side by side, shape (rows, len(names))."""
        return np.column_stack([np.zeros((len(self.table.rows), 0)), *map(self.numbers, names)])

    def degrees(self, name: str, sides: str) -> Array:
        """Returns a column in degrees: east if `sides` is "EW", and north if it is "NS".

        A column whose title or unit says west or south has its sign changed, unless no value is positive.
        """
        header = self.table.headers[name]
        values = self.without_codes(name, angles.degrees(self.table, name, sides, self.roles.missing))
        if units.is_radians(header.units):
            values = np.degrees(values)
        opposite = {"EW": ("w", "west"), "NS": ("s", "south")}[sides]
        if not set(opposite) & set(conventions.words(f"{name} {header.units}")[1:]):
            return values
        if np.nanmax(values, initial=0) <= 0:
            self.notes.append(f"{name} is called {opposite[1]} and is negative too, so its sign is kept")
            return values
        self.remarks.append(f"converted: {name} counts {opposite[1]}ward, so its sign is changed")
        return -values

    def coordinates(self, names: Sequence[str], geographic: bool, may_be_blank: bool = False) -> Array:
        """Returns the coordinates, shape (rows, len(names)), and refuses blanks and impossible degrees.

        A row that has a shape and blank coordinates gets a point on that shape. With `may_be_blank`, blanks
        stay NaN instead. With `geographic`, the first two names are longitude and latitude.
        """
        if geographic:
            place = [self.degrees(names[0], "EW"), self.degrees(names[1], "NS")]
            coordinates = np.column_stack([*place, self.stack(names[2:])])
        else:
            coordinates = self.stack(names)
        if self.roles.shapes and not may_be_blank and np.isnan(coordinates).any():
            on_shapes = read_shapes(self.table, self.roles.shapes).points[:, : len(names)]
            coordinates = np.where(np.isnan(coordinates), on_shapes, coordinates)
        for name, column in zip(names, coordinates.T, strict=True):
            if np.isnan(column).any() and not may_be_blank:
                raise self.table.fault(
                    np.isnan(column), f"the coordinate {name} is missing (NaN, blank or a missing-value code)"
                )
        for name, column, limit in zip(names, coordinates.T, (720, 90) * geographic, strict=False):
            if (beyond := np.abs(column) > limit).any():
                kind = "latitude is beyond ±90" if limit == 90 else "longitude is out of range"
                raise self.table.fault(
                    beyond,
                    f"{kind} ({name} = {column[beyond][0]:g}); are the columns swapped, "
                    f"or {argument('planar', True)}?",
                )
        return coordinates

    def drop(self, gaps: Array, causes: Mapping[str, Array], unpaired: int = 0, blanks: int = 0) -> Array:
        """Removes from `table` the rows that have only gaps or are copies. Returns a mask of those kept.

        Args:
            gaps: Which values are missing, shape (rows, value columns).
            causes: For the messages: by the name of a column or term, a mask of the rows that lack it.
            unpaired: How many of the gaps are measured components of vectors that lack their other one.
            blanks: How many of the gaps are cells that cannot have a value, such as a form's at a place.
        """
        gaps_by_cause = {name: rows for name, rows in causes.items() if rows.any()}
        if gaps.all():
            names = [name for name, rows in gaps_by_cause.items() if rows.all()] or list(gaps_by_cause)
            raise InputError(f"{self.table.label}: every row lacks {' or '.join(names)}")
        if gaps.sum() > blanks:
            counts = listing(f"{name} in {rows.sum():,} row(s)" for name, rows in gaps_by_cause.items())
            self.note_unless_input(
                f"{gaps.sum() - unpaired - blanks:,} of {gaps.size - blanks:,} values are missing (NaN, "
                f"blank or masked) and were dropped: {counts}"
            )
        if unpaired:
            self.note_unless_input(
                f"{unpaired:,} measured component(s) were dropped with the other half of their vector"
            )
        kept = ~gaps.all(axis=1)
        if not kept.all():
            self.remarks.append(
                f"left out: row {listing(self.table.rows[~kept])}, for want of {' or '.join(gaps_by_cause)}"
            )
        if (repeats := self._repeats(kept)).any():
            self.remarks.append(
                f"left out: row {listing(self.table.rows[repeats])}, as copies of earlier rows"
            )
        kept &= ~repeats
        self.table = self.table.subset(kept)
        return kept

    def _repeats(self, kept: Array) -> Array:
        """Returns a mask of the `kept` rows that are to be dropped as exact copies of earlier rows.

        Copies are always warned of, but dropped only if a time stamp shows them to be the same report.
        """
        if (
            self.table.grid
            or not (copies := pd.DataFrame(dict(self.table.cells)).duplicated().to_numpy() & kept).any()
        ):
            return np.zeros(len(kept), bool)
        has_time_stamps = conventions.has_time_column(self.table)
        fate = (
            "and were dropped"
            if has_time_stamps
            else "and count as new measurements; if they are copies, remove them"
        )
        self.note_unless_input(f"{copies.sum():,} row(s) repeat an earlier row exactly, {fate}")
        return copies & has_time_stamps

    def finish(
        self,
        schema: Schema,
        coordinates: Array,
        values: Array,
        covariates: Array,
        known_noise: Array | None,
        dropped: int,
        is_fitted: bool = False,
    ) -> Measurements:
        """Parses the times and replicates, and returns them with the given arrays as `Measurements`.

        `dropped` is the number of missing values. With `is_fitted`, the schema is that of a fit, and times
        are counted as they were for its data.
        """
        table = self.table
        times = None
        replicates = None
        if schema.time:
            times, schema = self.times(schema, is_fitted)
            if np.isnan(times).any():
                raise table.fault(np.isnan(times), f"the time {schema.time} is missing")
        if schema.replicate:
            replicates = column_labels(table, schema.replicate).astype(str)
            self.notes += lookalike_note(schema.replicate, np.unique(replicates).tolist())
            if (replicates == "").any():
                raise table.fault(replicates == "", f"the replicate {schema.replicate} is missing")
        if not is_fitted:
            axes = {plain(name) for name in (*schema.coords, schema.time or "")}
            schema = replace(
                schema,
                missing=list(self.roles.missing),
                decimal=table.decimal if table.decimal_is_given else "",
                ranges={name: span for name, span in self.ranges.items() if name not in axes},
            )
        return Measurements(
            schema,
            coordinates,
            table.rows,
            values,
            covariates,
            times,
            replicates,
            known_noise,
            dropped,
            list(dict.fromkeys(self.notes)),
            source=", ".join(Path(name).name for name in table.label.split(", ")),
            remarks=list(dict.fromkeys(self.remarks)),
        )

    def times(self, schema: Schema, is_fitted: bool) -> tuple[Array, Schema]:
        """Returns the times, and the schema with the axis on which they are counted.

        A schema that has a time axis already is that of a fit if `is_fitted`, and else that of an `Input`.
        """
        name = schema.time
        assert name is not None
        is_input = schema.time_axis is not None and not is_fitted
        times = read_times(self.table, name, self.roles, schema.time_axis, is_input)
        self.remarks += times.remarks
        self.notes += times.notes
        values = times.values if times.axis.epoch else self.without_codes(name, times.values)
        return values, replace(schema, time_axis=times.axis)
