"""Lets rows that measure a form, such as the discharge through a boundary, go without coordinates.

A form has one value for the whole mesh. Such a row is given the place of another row, or a point of the
domain, as a stand-in. So the meshes and the engines need no special case, and the model ignores that place.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._io.data import Data
from physmle._io.parsing.labels import column_labels
from physmle._io.table import Header, Source, Table
from physmle._messages.errors import InputError, listing
from physmle._numerics.arrays import Array
from physmle._observations.measurements import Measurements


@dataclass(frozen=True)
class _AtOnePlace:
    """A source with coordinate columns added, which hold one place for all rows."""

    source: Source
    place: Mapping[str, float]

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def notes(self) -> Sequence[str]:
        return self.source.notes

    @property
    def headers(self) -> Mapping[str, Header]:
        return dict(self.source.headers) | dict.fromkeys(self.place, Header())

    def table(self, axes: Sequence[str], others: Sequence[str], with_angles: bool = False) -> Table:
        table = self.source.table([name for name in axes if name not in self.place], others)
        columns = {name: np.full(len(table.rows), value) for name, value in self.place.items()}
        headers = dict(table.headers) | dict.fromkeys(self.place, Header())
        return replace(table, headers=headers, cells=dict(table.cells) | columns)


def at_one_place(data: Data, coords: Sequence[str], place: Array) -> Data:
    """Returns data whose rows all have this place, in columns with the names `coords`."""
    source = _AtOnePlace(data._source, dict(zip(coords, place.tolist(), strict=True)))
    return Data(source, replace(data._roles, coords=list(coords)), data._paths)


def lacks_coordinates(table: Table, coords: Sequence[str], shapes: str | None = None) -> Array:
    """Returns a mask of the rows whose coordinates, and any shape, are all blank."""
    labels = [column_labels(table, name).astype(str) for name in filter(None, [*coords, shapes])]
    return np.isin(np.char.lower(labels), ["", "na", "nan"]).all(axis=0)


def with_stand_ins(table: Table, is_placeless: Array) -> Table:
    """Returns a table in which the first row that has a place is copied over each that has none."""
    if not is_placeless.any():
        return table
    return table.subset(np.where(is_placeless, np.argmin(is_placeless), np.arange(len(is_placeless))))


def require_no_shapes_of_forms(rows: Measurements) -> None:
    """Refuses a value of a form in a row that covers a line or an area."""
    if rows.footprints is None:
        return
    for name in rows.schema.forms:
        is_measured = ~np.isnan(rows.values[:, rows.schema.values.index(name)])
        if (is_bad := is_measured & (rows.footprints.dimensions > 0)).any():
            raise InputError(
                f"row {listing(rows.rows[is_bad])}: {name} is a form, so the model says what it covers, and "
                "the row's line or area cannot; give it a row of its own, without coordinates"
            )
