"""Notices when measurements of several times are about to be fitted as one field."""

import numpy as np
import pandas as pd

from physmle._io.data import Data
from physmle._io.formats.gridded import Gridded
from physmle._io.parsing import conventions
from physmle._io.parsing.dates import are_dates
from physmle._io.parsing.labels import column_labels
from physmle._messages.errors import argument
from physmle._numerics.arrays import Array
from physmle._observations.reading.columns import ColumnReader

# With so many rows for each time, the times are surveys, and not the stamps of single samples.
_SURVEY_ROWS = 5


def time_of_moving_grid(data: Data, coords: list[str]) -> str | None:
    """Returns the dimension of time along which a grid's coordinates vary, as they do in WRF's output.

    It returns None if there is no such dimension, or if the user named a time or a replicate.
    """
    source = data._source
    if not isinstance(source, Gridded) or data._roles.time or data._roles.replicate:
        return None
    spanned = {dimension for name in coords for dimension in source.headers[name].dimensions}
    times = [name for name in sorted(spanned) if conventions.names_a_time(name) and source.sizes[name] > 1]
    return times[0] if times and len(spanned) > len(coords) else None


def note_pooled_times(reader: ColumnReader, coordinates: Array, used: list[str]) -> None:
    """Warns if rows of several times, or many rows for each site, are to be fitted as one field.

    It is for data with neither times nor replicates, and looks for times in the columns that are not
    `used`.
    """
    table = reader.table
    # Hashing is many times quicker than the sort that np.unique makes of rows.
    axes = list(range(coordinates.shape[1]))
    sites = pd.DataFrame(coordinates).groupby(axes, sort=False).ngroup().to_numpy()
    site_count = sites.max() + 1
    for name, column in table.cells.items():
        if name in used or not (
            column.dtype.kind == "M" or conventions.names_a_time(name) or are_dates(column)
        ):
            continue
        labels, times = np.unique(column_labels(table, name).astype(str), return_inverse=True)
        visits = len(np.unique(sites * len(labels) + times))
        if len(labels) > 1 and (visits > 1.1 * site_count or len(sites) >= _SURVEY_ROWS * len(labels)):
            reader.note_unless_input(
                f"the {len(labels):,} times in {name} are pooled into one field; add "
                f"{argument('replicate', name)} "
                f"for a field each, {argument('select', {name: ...})} for one of them, or "
                f"{argument('time', name)}"
            )
            return
        if len(labels) > 1:
            reader.remarks.append(f"not used: the {len(labels):,} times in {name}")
    if len(sites) >= 2 * site_count > 10:
        reader.notes.append(
            f"there are {len(sites) / site_count:.3g} rows for each site, and all measure one field; if they "
            f"are different times, depths or runs, see {argument('replicate')} and {argument('select')}"
        )
