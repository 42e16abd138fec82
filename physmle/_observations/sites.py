"""The places, times and outputs at which a model is evaluated."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from physmle._numerics.arrays import Array, SparseMatrix


@dataclass(frozen=True)
class Sites:
    """The place, time and model output of each of n scalars that are observed or predicted.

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
        """Returns these sites followed by the others. Times and settings are kept only if both have them."""

        def joined(head: Array | None, tail: Array | None) -> Array | None:
            return None if head is None or tail is None else np.concatenate([head, tail])

        return Sites(
            np.vstack([self.points, other.points]),
            np.concatenate([self.outputs, other.outputs]),
            joined(self.times, other.times),
            np.concatenate([self.rows, other.rows]),
            joined(self.settings, other.settings),
        )

    def positions(self) -> Array:
        """Returns the coordinates, and any varying times as a last column, scaled to the same extent."""
        if self.times is None or np.ptp(self.times) == 0:
            return self.points
        extent = np.ptp(self.points, axis=0).max() or 1.0
        return np.column_stack([self.points, self.times * (extent / np.ptp(self.times))])

    def places(self) -> tuple["Sites", Array]:
        """Returns the distinct sites when time is ignored, and each site's index among those."""
        return replace(self, times=None).distinct()

    def distinct(self) -> tuple["Sites", Array]:
        """Returns the sites without repeats, and each site's index among those.

        Two sites are the same if they agree in place, time, output and settings.
        """
        output_numbers = np.unique(self.outputs, return_inverse=True)[1]
        settings = [] if self.settings is None else [self.settings]
        keys = np.column_stack([self.positions(), output_numbers, *settings])
        _, representatives, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self[representatives], index.ravel()


def selection(index: Array, width: int) -> SparseMatrix:
    """Returns the sparse matrix that picks the entries `index` of a vector of length `width`."""
    row_starts = np.arange(len(index) + 1)
    return scipy.sparse.csr_array((np.ones(len(index)), index, row_starts), shape=(len(index), width))
