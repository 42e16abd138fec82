"""Parses the columns of a table by their roles: coordinates, winds, covariates, times."""

import ast
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from physmle._arrays import Array
from physmle._errors import InputError, argument, listing
from physmle._formula import evaluate_formula
from physmle._io import cells, conventions
from physmle._io.data import Roles
from physmle._io.table import Source, Table, find, plain
from physmle._observations.measurements import Measurements, Schema

_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "log", "log10", "exp", "abs", "sin", "cos")}


class ColumnReader:
    """Parses the columns of one table, and collects notes for the user."""

    def __init__(self, table: Table, roles: Roles) -> None:
        self.table = table
        self._roles = roles
        self.notes: list[str] = []

    def numbers(self, name: str) -> Array:
        values = cells.numbers(self.table, name, self._roles.missing)
        if "none" not in self._roles.missing and (coded := cells.missing_codes(values)).any():
            codes = listing(f"{code:g}" for code in np.unique(values[coded]))
            self.notes.append(
                f"{name}: {codes} is taken as a missing-value code in {coded.sum():,} row(s); "
                f"{argument('missing', 'none')} keeps it"
            )
            values[coded] = np.nan
        return values

    def stack(self, names: Sequence[str]) -> Array:
        return np.column_stack([np.zeros((len(self.table.rows), 0)), *map(self.numbers, names)])

    def coordinates(self, names: Sequence[str], geographic: bool) -> Array:
        coordinates = self.stack(names)
        for name, column in zip(names, coordinates.T, strict=True):
            if np.isnan(column).any():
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

    def components(self, polar: Array, names: Sequence[str]) -> Array:
        """Eastward and northward wind from speed and the direction it blows from.

        A calm needs no direction.
        """
        (speed, direction) = polar.T
        header = self.table.headers[names[1]]
        direction = np.degrees(direction) if header.units.lower().startswith("rad") else direction
        direction = np.where(speed == 0, 0, np.where(direction == 999, np.nan, direction))
        if (bad := (speed < 0) | (direction < -180) | (direction > 360.001)).any():
            raise self.table.fault(
                bad,
                f"{names[0]} is negative or {names[1]} is no compass direction; for a gap's code "
                f"add {argument('missing')}",
            )
        sign = 1 if "todir" in plain(header.standard_name or names[1]) else -1
        return (
            sign
            * speed[:, None]
            * np.column_stack([np.sin(np.radians(direction)), np.cos(np.radians(direction))])
        )

    def drop(self, gaps: Array, names: Sequence[str]) -> Array:
        """Removes the rows that have only gaps or are copies, and returns which were kept."""
        if gaps.all():
            raise InputError(f"{self.table.label}: every row lacks {listing(names)} or a covariate")
        if gaps.any():
            self.notes.append(
                f"{gaps.sum():,} of {gaps.size:,} values are missing (NaN, blank or masked) and were dropped"
            )
        kept = ~gaps.all(axis=1)
        kept &= ~self._repeats(kept)
        self.table = self.table.subset(kept)
        return kept

    def _repeats(self, kept: Array) -> Array:
        """Rows that copy an earlier one. They go only if a time stamp shows them to be the same report."""
        if (
            self.table.grid
            or not (copies := pd.DataFrame(dict(self.table.cells)).duplicated().to_numpy() & kept).any()
        ):
            return np.zeros(len(kept), bool)
        stamped = conventions.has_time_column(self.table)
        fate = (
            "and were dropped"
            if stamped
            else "and count as new measurements; if they are copies, remove them"
        )
        self.notes.append(f"{copies.sum():,} row(s) repeat an earlier row exactly, {fate}")
        return copies & stamped

    def covariates(self, schema: Schema, learn: bool) -> tuple[Array, Schema]:
        table = self.table
        columns = [np.zeros((len(self.table.rows), 0))]
        levels = dict(schema.levels)
        for term in schema.covariates:
            inputs = covariate_inputs(table, [term])
            if not _is_column(table, term):
                with np.errstate(all="ignore"):
                    column = evaluate_formula(
                        term, lambda name: self.numbers(find(table, name)), _FUNCTIONS
                    ) + np.zeros(len(table.rows))
                blank = np.isnan(
                    np.column_stack(
                        [columns[0], *(cells.numbers(table, name, self._roles.missing) for name in inputs)]
                    )
                )
                if (bad := ~np.isfinite(column) & ~blank.any(axis=1)).any():
                    raise table.fault(bad, f"the covariate {term} is not finite")
                columns.append(column)
            elif term in levels or (
                learn and table.cells[inputs[0]].dtype.kind == "O" and not table.headers[inputs[0]].numeric
            ):
                words = cells.labels(table, inputs[0])
                known = levels.setdefault(term, sorted(set(words) - {""}))
                if len(known) > 200:
                    raise InputError(
                        f"the covariate {term} is text with {len(known):,} different values; the limit is 200"
                    )
                if (new := ~np.isin(words, [*known, ""])).any():
                    raise table.fault(new, f"{term} is {words[new][0]!r}, which the fitted data do not have")
                columns += [np.where(words == "", np.nan, words == level) for level in known[1:]]
            else:
                columns.append(self.numbers(inputs[0]))
        return np.column_stack(columns), replace(schema, levels=levels)

    def finish(
        self,
        schema: Schema,
        coordinates: Array,
        values: Array,
        covariates: Array,
        known: Array | None,
        dropped: int,
    ) -> Measurements:
        table = self.table
        times = None
        replicates = None
        if schema.time:
            dates = cells.dates(table, schema.time, self._roles.date_format)
            if dates is None:
                times = self.numbers(schema.time)
            elif schema.values and not values.size and not schema.epoch:
                raise InputError(
                    f"{table.label}: {schema.time} holds dates, but the fit's times were numbers"
                )
            else:
                schema = replace(
                    schema, epoch=schema.epoch or str(np.datetime_as_string(np.nanmin(dates), "s"))
                )
                times = (dates - np.datetime64(schema.epoch)) / np.timedelta64(1, "D")
            if np.isnan(times).any():
                raise table.fault(np.isnan(times), f"the time {schema.time} is missing")
        if schema.replicate:
            replicates = cells.labels(table, schema.replicate).astype(str)
            if (replicates == "").any():
                raise table.fault(replicates == "", f"the replicate {schema.replicate} is missing")
        return Measurements(
            schema,
            coordinates,
            table.rows,
            values,
            covariates,
            times,
            replicates,
            known,
            dropped,
            list(dict.fromkeys(self.notes)),
        )


def _is_column(source: Source, term: str) -> bool:
    return term in source.headers or not set(term) & set("()+*/^")


def covariate_inputs(source: Source, terms: Sequence[str]) -> list[str]:
    """The columns that covariates are, or are formulas of."""
    names = []
    for term in terms:
        try:
            nodes = [ast.Name(term)] if _is_column(source, term) else ast.walk(ast.parse(term))
        except SyntaxError:
            raise InputError(f"the covariate {term!r} is neither a column nor a formula") from None
        names += [node.id for node in nodes if isinstance(node, ast.Name) and node.id not in _FUNCTIONS]
    return [find(source, name) for name in names]
