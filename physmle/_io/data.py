"""Opens a user's data, and keeps what they said about its columns until a model needs them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from physmle._io import selection
from physmle._io.formats.features import with_geometry
from physmle._io.formats.gridded import Gridded, completed, opener_of
from physmle._io.formats.opening import open_files
from physmle._io.parsing import conventions
from physmle._io.parsing.shapes import with_coordinates_of_shapes
from physmle._io.roles import CORE_ROLES, EXTRA_ROLES, Form, all_roles
from physmle._io.table import Source, Table, find, from_frame
from physmle._io.writing.files import check_inputs
from physmle._messages.errors import InputError, listing
from physmle._messages.keywords import listed


@dataclass(frozen=True)
class Roles:
    """The roles that the user gave to columns, with the columns' names as the source spells them.

    Each attribute but `extra_names` is the keyword of `physmle.read` with the same name. `extra_names`
    holds the names that were given for each of `EXTRA_ROLES`, by keyword; a role with none is absent.
    """

    coords: list[str] = field(default_factory=list)
    values: list[str] = field(default_factory=list)
    time: str | None = None
    replicate: str | None = None
    covariates: list[str] = field(default_factory=list)
    known_noise: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    planar: bool = False
    date_format: str | None = None
    ends: list[str] = field(default_factory=list)
    shapes: str | None = None
    until: str | None = None
    measure: str | None = None
    extra_names: dict[str, list[str]] = field(default_factory=dict)


class Data:
    """An opened file or table, from `read`. Columns that were not named are found when a model is known.

    Example:
        >>> physmle.read(survey, values="value")
        <physmle.Data from the data frame: x, y, value>
    """

    def __init__(self, source: Source, roles: Roles, paths: Sequence[Path]) -> None:
        self._source = source
        self._roles = roles
        self._paths = list(paths)

    def _with_roles(self, **changes: Any) -> "Data":
        """Returns the same source with some attributes of its `Roles` replaced."""
        return Data(self._source, replace(self._roles, **changes), self._paths)

    def __repr__(self) -> str:
        return f"<physmle.Data from {self._source.label}: {', '.join(self._source.headers)}>"


def open_data(
    source: Any,
    *,
    select: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    memory: float | None = None,
    **keywords: Any,
) -> Data:
    """Opens a source on this rank, which may use `memory` bytes, or by default those that are free.

    The other keywords are those of `physmle.read`.
    """
    if unknown_keywords := set(keywords) - {role.keyword for role in all_roles()}:
        raise TypeError(f"open_data has no keyword {listing(sorted(unknown_keywords))}")
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    paths = _paths(source)
    check_inputs(paths)
    opened = _open(source, paths, select or {}, decimal, memory)
    if isinstance(source, np.ndarray | list | tuple) and not paths:
        keywords["coords"] = keywords.get("coords") or [name for name in "xyz" if name in opened.headers]

    shapes = find(opened, keywords["shapes"]) if keywords.get("shapes") else getattr(opened, "shapes", None)
    opened = located_by_shapes(opened, shapes, keywords.get("coords"))
    return Data(opened, _roles(opened, keywords | {"shapes": shapes}), paths)


def located_by_shapes(source: Source, shapes: str | None, coords: Any) -> Source:
    """Returns a table with coordinates from its column of shapes, if it has none and `coords` names none."""
    if shapes and not coords and isinstance(source, Table) and not conventions.has_coordinates(source):
        return with_coordinates_of_shapes(source, shapes)
    return source


def _roles(source: Source, keywords: Mapping[str, Any]) -> Roles:
    """Returns the roles that some keywords give to a source's columns. A keyword that is None gives none."""
    attributes = {
        role.keyword: _parsed(source, role.form, keywords[role.keyword])
        for role in CORE_ROLES
        if keywords.get(role.keyword) is not None
    }
    extra_names = {}
    for role in EXTRA_ROLES:
        if names := _parsed(source, role.form, keywords.get(role.keyword)):
            extra_names[role.keyword] = [names] if role.form is Form.COLUMN else names
    return Roles(**attributes, extra_names=extra_names)


def _parsed(source: Source, form: Form, value: Any) -> Any:
    """Returns a keyword's value with several names as a list, and with columns spelt as in the source."""
    if form is Form.COLUMN:
        return value and find(source, value)
    if form is Form.COLUMNS:
        return [find(source, name) for name in listed(value)]
    if form is Form.TERMS:
        return listed(value)
    if form is Form.CODES:
        codes = value if isinstance(value, list | tuple) else listed(str(value))
        return [str(code) for code in codes]
    return value


def _paths(source: Any) -> list[Path]:
    """Returns the paths that a source consists of; none unless it is a path, or a list or tuple of paths."""
    candidates = source if isinstance(source, list | tuple) else [source]
    return (
        [Path(candidate) for candidate in candidates]
        if all(isinstance(candidate, str | PathLike) for candidate in candidates)
        else []
    )


def _open(
    source: Any, paths: list[Path], select: Mapping[str, Any], decimal: str | None, memory: float | None
) -> Source:
    """Opens a path, a frame, an xarray object or arrays as a table or a grid, and applies `select`."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "value")
    if isinstance(source, xr.Dataset):
        source = _with_zoned_times_as_text(source)
        return Gridded("the dataset", opener_of(completed(source, "the dataset")), select, memory)
    if paths:
        table, select = open_files(paths, select, decimal, memory)
        if not isinstance(table, Table):
            return Gridded(listing(paths), table, select, memory)
    elif isinstance(source, pd.DataFrame) and hasattr(type(source), "crs"):  # from geopandas
        attributes = pd.DataFrame(source.drop(columns=source.geometry.name))
        table = with_geometry(attributes, source.geometry.to_numpy(), source.crs, "the data frame")
    else:
        table = from_frame(source if isinstance(source, pd.DataFrame) else _as_frame(source))
    if not len(table.rows):
        raise InputError(f"{table.label} has no rows")
    for name, choice in select.items():
        table = selection.rows(table, find(table, name), choice)
    return table


def _with_zoned_times_as_text(dataset: xr.Dataset) -> xr.Dataset:
    """Returns a dataset with its times that have a zone as ISO text, since numpy has no type for them."""
    texts = {
        name: (variable.dims, np.array([time.isoformat() for time in variable.data], dtype=object))
        for name, variable in dataset.variables.items()
        if isinstance(variable.dtype, pd.DatetimeTZDtype)
    }
    return dataset.assign(texts) if texts else dataset


def _as_frame(source: Any) -> pd.DataFrame:
    """Returns a frame of a dictionary of columns, of an array of points, or of `(points, values, ...)`.

    The columns of arrays are named x, y and z, and `value` or else `value1`, `value2` and so on.
    """
    try:
        if isinstance(source, Mapping):
            return pd.DataFrame(source)
        points, *values = source if isinstance(source, tuple) else (source,)
        points, *values = (
            np.ma.filled(np.ma.asarray(array, dtype=float), np.nan).reshape(len(array), -1)
            for array in (points, *values)
        )
        measured = np.hstack([points[:, :0], *values])
        names = (
            ["value"]
            if measured.shape[1] == 1
            else [f"value{index + 1}" for index in range(measured.shape[1])]
        )
        if points.shape[1] > 3:
            raise ValueError(f"the points have {points.shape[1]} coordinates")
        return pd.DataFrame(np.hstack([points, measured]), columns=[*"xyz"[: points.shape[1]], *names])
    except (TypeError, ValueError) as error:
        raise InputError(
            "data must be a path, a pandas or xarray object, or (points, values) arrays of equal "
            f"length ({error})"
        ) from None
