"""The places, times and outputs at which a model is evaluated."""

from dataclasses import dataclass

import numpy as np

from physmle._arrays import Array


@dataclass(frozen=True)
class Sites:
    """Where n scalar quantities are observed or wanted.

    Attributes:
        points: Coordinates, shape (n, d).
        outputs: The name of the model output at each, shape (n,).
        times: Shape (n,), or None for data without time.
        rows: The row of the user's table that each came from, for messages.
    """

    points: Array
    outputs: Array
    times: Array | None
    rows: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Array) -> "Sites":
        times = None if self.times is None else self.times[index]
        return Sites(self.points[index], self.outputs[index], times, self.rows[index])

    def __add__(self, other: "Sites") -> "Sites":
        timed = self.times is not None and other.times is not None
        return Sites(
            np.vstack([self.points, other.points]),
            np.concatenate([self.outputs, other.outputs]),
            np.concatenate([self.times, other.times]) if timed else None,
            np.concatenate([self.rows, other.rows]),
        )

    def positions(self) -> Array:
        """Space and time as one cloud of points, with time stretched to the extent of space."""
        if self.times is None or np.ptp(self.times) == 0:
            return self.points
        extent = np.ptp(self.points, axis=0).max() or 1.0
        return np.column_stack([self.points, self.times * (extent / np.ptp(self.times))])

    def distinct(self) -> tuple["Sites", Array]:
        """The sites without repeats, and the index of each of these sites among them."""
        output_numbers = np.unique(self.outputs, return_inverse=True)[1]
        keys = np.column_stack([self.positions(), output_numbers])
        _, first, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self[first], index.ravel()
