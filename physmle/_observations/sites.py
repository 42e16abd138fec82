"""The places, times and outputs at which a model is evaluated."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from physmle._arrays import Array, SparseMatrix


@dataclass(frozen=True)
class Sites:
    """Where n scalar quantities are observed or wanted.

    Attributes:
        points: Coordinates, shape (n, d).
        outputs: The name of the model output at each, shape (n,).
        times: Shape (n,), or None for data without time.
        rows: The row of the user's table that each came from, for messages.
        settings: The values of the model's `Column`s, shape (n, c); or None.
    """

    points: Array
    outputs: Array
    times: Array | None
    rows: Array
    settings: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Array) -> "Sites":
        times = None if self.times is None else self.times[index]
        settings = None if self.settings is None else self.settings[index]
        return Sites(self.points[index], self.outputs[index], times, self.rows[index], settings)

    def __add__(self, other: "Sites") -> "Sites":
        def joined(own: Array | None, theirs: Array | None) -> Array | None:
            return None if own is None or theirs is None else np.concatenate([own, theirs])

        return Sites(
            np.vstack([self.points, other.points]),
            np.concatenate([self.outputs, other.outputs]),
            joined(self.times, other.times),
            np.concatenate([self.rows, other.rows]),
            joined(self.settings, other.settings),
        )

    def positions(self) -> Array:
        """Space and time as one cloud of points, with time stretched to the extent of space."""
        if self.times is None or np.ptp(self.times) == 0:
            return self.points
        extent = np.ptp(self.points, axis=0).max() or 1.0
        return np.column_stack([self.points, self.times * (extent / np.ptp(self.times))])

    def places(self) -> tuple["Sites", Array]:
        """As `distinct`, whatever their times."""
        return replace(self, times=None).distinct()

    def distinct(self) -> tuple["Sites", Array]:
        """The sites without repeats, and the index of each of these sites among them."""
        output_numbers = np.unique(self.outputs, return_inverse=True)[1]
        settings = [] if self.settings is None else [self.settings]
        keys = np.column_stack([self.positions(), output_numbers, *settings])
        _, first, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self[first], index.ravel()


def selection(index: Array, width: int) -> SparseMatrix:
    """The matrix that takes the entries `index` of a vector of length `width`."""
    row_starts = np.arange(len(index) + 1)
    return scipy.sparse.csr_array((np.ones(len(index)), index, row_starts), shape=(len(index), width))
