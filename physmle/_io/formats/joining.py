"""Joins gridded files that hold different variables, times, levels or tiles, without reading their values."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import xarray as xr

from physmle._io.formats import cf
from physmle._io.formats.gridded import Opener
from physmle._io.formats.lazy import lazy_variable, selected
from physmle._io.geo.projection import are_one_system
from physmle._io.parsing.conventions import names_a_time
from physmle._io.parsing.units import are_same
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array


@contextmanager
def open_joined(openers: Sequence[Opener], label: str) -> Iterator[xr.Dataset]:
    """Opens several gridded files as one dataset, for as long as the context lasts.

    Files with the same variables form a series, or a mosaic. Those series must then share their grid.
    """
    with ExitStack() as stack:
        parts = [_unpacked(stack.enter_context(opener())) for opener in openers]
        by_variables: dict[frozenset[Hashable], list[xr.Dataset]] = {}
        for part in parts:
            by_variables.setdefault(frozenset(part.data_vars), []).append(part)
        try:
            _require_one_reference_system(parts)
            series = cf.without_conflicting_scalars([_series(group) for group in by_variables.values()])
            joined = xr.merge(series, join="exact", compat="equals", combine_attrs="override")
        except ValueError as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"{label} cannot be joined, since their grids or times differ ({reason})"
            ) from None
        yield joined


def _unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """Returns a dataset with its variables decoded, since each file has its own packing and origin of time.

    Variables of numbers on two or more dimensions are decoded only when they are read.
    """

    def when_read(variable: xr.Variable) -> xr.Variable:
        def read(*indices: Array) -> Array:
            return cf.decoded(selected(variable, dict(zip(variable.dims, indices, strict=True)))).to_numpy()

        attributes = {key: value for key, value in variable.attrs.items() if key not in cf.STORAGE_ATTRIBUTES}
        return lazy_variable(variable.sizes, read, attributes)

    variables = {}
    for name, variable in dataset.variables.items():
        if _is_field(variable):
            variables[name] = when_read(variable)
        else:
            variables[name] = cf.decoded(variable)
    named = " ".join(str(variable.attrs.get("coordinates", "")) for variable in dataset.variables.values())
    coordinates = {*dataset.coords, *named.split()} & set(variables)
    return xr.Dataset(variables, attrs=dataset.attrs).set_coords(coordinates)


def _is_field(variable: xr.Variable) -> bool:
    is_time = " since " in str(variable.attrs.get("units", ""))
    return variable.ndim > 1 and variable.dtype.kind in "fiu" and not is_time


def _require_one_reference_system(parts: Sequence[xr.Dataset]) -> None:
    """Raises a ValueError if files give one variable different units, or lie in different projections."""
    units: dict[str, str] = {}
    mappings = []
    for part in parts:
        for name, header in cf.headers(part).items():
            if header.units and not are_same(units.setdefault(name, header.units), header.units):
                raise ValueError(f"{name} is in {units[name]} and in {header.units}")
            mappings += [header.grid_mapping] if header.grid_mapping else []
    if not are_one_system(mappings):
        raise ValueError("their projections differ")


def _series(parts: list[xr.Dataset]) -> xr.Dataset:
    """Returns one dataset from some that have the same variables, by the coordinates in which they differ."""
    if len(parts) == 1:
        return parts[0]
    parts, new_dimensions = _with_distinguishing_axis(parts)
    varying = {
        dimension
        for dimension, index in parts[0].indexes.items()
        if any(dimension not in part.indexes or not index.equals(part.indexes[dimension]) for part in parts)
    }
    if not varying:
        raise ValueError("they hold the same variables, and no coordinate tells them apart")
    names = [
        name
        for name, variable in parts[0].variables.items()
        if (_is_field(variable) and varying & set(variable.dims))
        or (new_dimensions and variable.ndim and name in parts[0].data_vars)
    ]
    frame = xr.combine_by_coords(
        [part.drop_vars(names) for part in parts],
        join="exact",
        data_vars="minimal",
        coords="minimal",
        compat="equals",
        combine_attrs="override",
    )
    assert isinstance(frame, xr.Dataset)
    if not all(frame.indexes[dimension].is_unique for dimension in varying):
        raise ValueError("they overlap")
    series = frame.assign({name: _mosaic(name, parts, frame, new_dimensions, varying) for name in names})
    return series.set_coords([name for name in names if name in parts[0].coords])


def _with_distinguishing_axis(parts: list[xr.Dataset]) -> tuple[list[xr.Dataset], list[Hashable]]:
    """Returns the parts with a coordinate along a dimension that tells them apart, and any new dimensions.

    A scalar coordinate in which they differ, such as the time of a single field, becomes a new dimension. A
    dimension of time that has no coordinate, as in WRF's output, is numbered in the order of the files.
    """
    if any(
        not index.equals(part.indexes.get(name)) for name, index in _indexes(parts).items() for part in parts
    ):
        return _with_common_dimensions(parts)
    scalars = [
        name
        for name, coordinate in parts[0].coords.items()
        if not coordinate.ndim
        and all(name in part.coords for part in parts)
        and any(not part[name].variable.equals(coordinate.variable) for part in parts)
    ]
    if scalars:
        # A forecast's step and its valid time change along with `time`, and are no further dimensions.
        axis = max(scalars, key=lambda name: (_distinct_values(parts, name), name == "time"))
        if _distinct_values(parts, axis) == len(parts):
            on_axis = [
                {name: (axis, part[name].to_numpy()[None], part[name].attrs) for name in scalars}
                for part in parts
            ]
            return [part.assign_coords(axes) for part, axes in zip(parts, on_axis, strict=True)], [axis]
    for dimension in parts[0].dims:
        if names_a_time(str(dimension)) and dimension not in parts[0].indexes:
            ends = np.cumsum([part.sizes.get(dimension, 0) for part in parts])
            numbers = np.split(np.arange(ends[-1]), ends[:-1])
            return [
                part.assign_coords({dimension: axis}) for part, axis in zip(parts, numbers, strict=True)
            ], []
    return parts, []


def _indexes(parts: list[xr.Dataset]) -> dict[Hashable, Any]:
    return {name: index for part in parts for name, index in part.indexes.items()}


def _with_common_dimensions(parts: list[xr.Dataset]) -> tuple[list[xr.Dataset], list[Hashable]]:
    """Returns parts that their dimensions tell apart, and the dimensions that only some of them had.

    A file of one time, among files of several, gets that time as a dimension. Other scalar coordinates in
    which the parts differ, such as the start of each forecast, are dropped.
    """
    along = {
        name: coordinate.dims
        for part in parts
        for name, coordinate in part.coords.items()
        if coordinate.ndim == 1
    }
    promoted = []
    new_dimensions: dict[Hashable, None] = {}
    for part in parts:
        scalars = {name: part[name] for name in along if name in part.coords and not part[name].ndim}
        axes = {
            name: (along[name], scalar.to_numpy()[None], scalar.attrs) for name, scalar in scalars.items()
        }
        new_dimensions |= {along[name][0]: None for name in scalars}
        promoted.append(part.assign_coords(axes))
    return cf.without_conflicting_scalars(promoted), list(new_dimensions)


def _distinct_values(parts: list[xr.Dataset], name: Hashable) -> int:
    return len({str(part[name].to_numpy()) for part in parts})


def _mosaic(
    name: Hashable,
    parts: list[xr.Dataset],
    frame: xr.Dataset,
    new_dimensions: list[Hashable],
    varying: set[Hashable],
) -> xr.Variable:
    """Returns a variable on the joined coordinates of `frame`, which reads each block from its own file."""
    first = parts[0].variables[name]
    sizes = {
        dimension: frame.sizes[dimension] if dimension in varying else first.sizes[dimension]
        for dimension in [*new_dimensions, *first.dims]
    }

    def read(*indices: Array) -> Array:
        block = np.full([len(index) for index in indices], np.nan)
        for part in parts:
            in_part = [
                part.indexes[dimension].get_indexer(frame.indexes[dimension][index])
                if dimension in varying
                else index
                for dimension, index in zip(sizes, indices, strict=True)
            ]
            if all((index >= 0).any() for index in in_part):
                wanted = {
                    dimension: index[index >= 0] for dimension, index in zip(sizes, in_part, strict=True)
                }
                piece = selected(part.variables[name], wanted).compute()
                block[np.ix_(*(index >= 0 for index in in_part))] = piece.set_dims(list(sizes)).to_numpy()
        return block

    return lazy_variable(sizes, read, first.attrs)
