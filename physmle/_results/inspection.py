"""The result of `inspect`: a description of some data, and a map of their sites."""

from typing import TYPE_CHECKING

import numpy as np

from physmle._observations.description import describe
from physmle._observations.measurements import Measurements
from physmle._results.summary import warning_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAP_WIDTH = 64
_MAP_HEIGHT = 20


class Inspection:
    """How some data were read.

    Attributes:
        reading: The lines with which a fit's summary would begin.
        warnings: The warnings that reading the data gave.
    """

    def __init__(self, data: Measurements, vectors: list[tuple[str, str]], remarks: list[str]) -> None:
        self._data = data
        self._vectors = vectors
        self.reading = describe(data) + remarks
        self.warnings = data.notes

    def __repr__(self) -> str:
        parts = [self.reading, _text_map(self._data), warning_lines(self.warnings)]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def plot(self) -> "Figure":
        """Draws the values at their sites."""
        from physmle._results import fit_plots  # matplotlib is slow to import

        return fit_plots.data(self._data, self._vectors)


def _text_map(data: Measurements) -> list[str]:
    """Returns the lines of a map of the sites in characters, with the second coordinate upward.

    A character is taken to be twice as high as it is wide.
    """
    points = np.pad(data.continuous_coordinates, ((0, 0), (0, 1)))[:, :2]
    points -= points.min(axis=0)
    if data.schema.frame.geographic:
        points[:, 0] *= np.cos(np.radians(data.coordinates[:, 1].mean()))
    size = max(points[:, 0].max() / (_MAP_WIDTH - 1), points[:, 1].max() / (2 * _MAP_HEIGHT - 2)) or 1.0
    columns, rows = np.round(points / [size, 2 * size]).astype(int).T
    canvas = np.full((rows.max() + 1, columns.max() + 1), " ")
    canvas[rows, columns] = "*"
    border = f"+{'-' * canvas.shape[1]}+"
    return [border, *(f"|{''.join(line)}|" for line in canvas[::-1]), border]
