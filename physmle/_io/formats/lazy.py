"""Variables whose values are read from a file, or computed, only for the part that is asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from physmle._numerics.arrays import Array


def lazy_variable(
    sizes: Mapping[Any, int], read: Callable[..., Array], attributes: Mapping[Any, Any], dtype: Any = float
) -> xr.Variable:
    """Returns a variable whose values come from `read`.

    `sizes` has the length of each dimension. `read` takes an array of indices for each of them, and returns
    the block at all combinations of those indices.
    """
    array = _Blocks(tuple(sizes.values()), np.dtype(dtype), read)
    return xr.Variable(tuple(sizes), indexing.LazilyIndexedArray(array), dict(attributes))


def selected(variable: xr.Variable, indices: Mapping[Any, Sequence[int] | Array]) -> xr.Variable:
    """Returns a variable at some indices along some of its dimensions, and reads nothing else.

    Evenly spaced indices become a slice, which a file gives far faster than single entries. Indices that jump
    once, as they do where a global grid closes, become two slices.
    """
    uneven = {}
    for dimension in set(indices) & set(variable.dims):
        index = np.asarray(indices[dimension], int)
        steps = np.unique(np.diff(index))
        if len(index) == 1 or (len(steps) == 1 and steps[0] > 0):
            step = int(steps[0]) if len(steps) else 1
            variable = variable.isel({dimension: slice(int(index[0]), int(index[-1]) + 1, step)})
        else:
            uneven[dimension] = index
    for dimension, index in uneven.items():
        runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
        if len(runs) == 2 and variable.ndim > 1:
            pieces = [variable.isel({dimension: slice(int(run[0]), int(run[-1]) + 1)}) for run in runs]
            variable = xr.Variable.concat(pieces, dimension)
        else:
            variable = variable.isel({dimension: index})
    return variable


@dataclass
class _Blocks(xr.backends.BackendArray):
    """The array behind a `lazy_variable`, in the form that xarray asks of the reader of a file format."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[..., Array]

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._block
        )

    def _block(self, key: tuple[Any, ...]) -> Array:
        indices = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = [len(index) for index in indices if np.ndim(index)]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        return np.asarray(self.read(*map(np.atleast_1d, indices)), self.dtype).reshape(shape)
