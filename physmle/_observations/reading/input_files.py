"""Opens the file of a model's `Input`, and finds its variables and its times."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from physmle._io.data import Data, open_data
from physmle._io.formats.gridded import Gridded
from physmle._io.parsing import conventions, units
from physmle._io.parsing.dates import are_dates, are_times_of_day
from physmle._io.parsing.labels import column_labels
from physmle._io.table import Source, Table, plain
from physmle._messages.errors import INPUT_KEYWORDS, InputError, argument, listing
from physmle._observations.reading.coordinates import coordinate_names


def open_input(
    path: Path, words: Sequence[str], dimension: int, data_time: str | None
) -> tuple[Data, list[str]]:
    """Returns an input's file with the roles of its values and times, and the names of its coordinates.

    Args:
        path: The file.
        words: The names of its variables; selections such as `depth=0`; and keywords such as `missing=-77`.
        dimension: The number of the model's coordinates.
        data_time: The name of the data's column of times, which the input's may have too.
    """
    data = open_data(path, values=[word for word in words if "=" not in word], **_keywords(words))
    source = data._source
    coords = coordinate_names(data, dimension)
    if len(coords) > dimension:
        raise InputError(f"it has the coordinates {listing(coords)}, and the model has {dimension}")
    taken = [*coords, *data._roles.values]
    times = [name for name in source.headers if name not in taken and _holds_times(source, name, data_time)]
    names = data._roles.values or conventions.measured_columns(source, [*coords, *times])
    if len(names) != 1 and not data._roles.values:
        numeric = names or conventions.measured_columns(source, coords)
        if not numeric:
            raise InputError(
                f"none of {listing(name for name in source.headers if name not in coords)} holds numbers"
            )
        raise InputError(f"it has the variables {listing(numeric)}; name one, as in {path.name}:NAME")
    time = _time_of(source, times, names[0])
    if time and isinstance(source, Table) and _has_each_place_once(source, coords):
        note = f"it has each place once, so it is taken as steady, and {time} is not used"
        data = Data(replace(source, notes=[*source.notes, note]), data._roles, data._paths)
        time = None
    _require_no_further_dimension(source, names, [*coords, *filter(None, [time])])
    return data._with_roles(values=names, time=time), coords


def _keywords(words: Sequence[str]) -> dict[str, Any]:
    """Returns the keywords of `open_data` that an input's words of the form NAME=VALUE stand for."""
    keywords: dict[str, Any] = {"select": {}, "missing": []}
    for name, value in (word.split("=", 1) for word in words if "=" in word):
        if name not in INPUT_KEYWORDS:
            keywords["select"][name] = value
        elif name == "missing":
            keywords[name].append(value)
        elif name == "planar":
            keywords[name] = value.lower() in ("true", "yes", "1")
        else:  # a comma would have ended the word
            keywords[name] = "," if value == "comma" else value.replace("+", ",")
    return keywords


def _holds_times(source: Source, name: str, data_time: str | None) -> bool:
    """Whether a column's name, unit or cells say that it holds times."""
    unit = source.headers[name].units
    if " since " in unit or plain(name) == plain(data_time or "?"):
        return bool(plain(name))
    if isinstance(source, Table) and (source.cells[name].dtype.kind == "M" or are_dates(source.cells[name])):
        return True
    return conventions.names_a_time(name) and not units.metres_in(unit)


def _time_of(source: Source, candidates: Sequence[str], variable: str) -> str | None:
    """Returns the candidate along which a variable changes in time, or None if it is steady."""
    dimensions = source.headers[variable].dimensions
    if dimensions:
        candidates = [name for name in candidates if name in dimensions]
        # In a file of forecasts, `time` is when each began.
        valid_along = source.headers["valid_time"].dimensions if "valid_time" in source.headers else ()
        if valid_along and set(valid_along) <= set(dimensions):
            candidates = ["valid_time"]
    times = [name for name in candidates if len(set(column_labels(source.table([name], []), name))) > 1]
    if isinstance(source, Table):  # times of day are joined with their dates
        times = [name for name in times if are_times_of_day(source.cells[name])] or times
    if len(times) > 1:
        raise InputError(f"{listing(times)} could each be its time; keep one column of dates")
    return times[0] if times else None


def _has_each_place_once(table: Table, coords: Sequence[str]) -> bool:
    return not pd.DataFrame({name: table.cells[name] for name in coords}).duplicated().any()


def _require_no_further_dimension(source: Source, variables: Sequence[str], axes: Sequence[str]) -> None:
    """Refuses a gridded variable that varies along more than its `axes`, since an input has no replicates."""
    if not isinstance(source, Gridded):
        return
    spanned = {dimension for name in axes for dimension in source.headers[name].dimensions}
    for name in variables:
        for dimension in source.headers[name].dimensions:
            if dimension not in spanned and source.sizes[dimension] > 1:
                raise InputError(
                    f"{name} also varies along {dimension}, which is neither a coordinate nor a time; "
                    f"take one entry, as with {argument('select', {dimension: 0})}"
                )
