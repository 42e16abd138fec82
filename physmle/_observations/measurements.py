"""Data as arrays, with what is needed to read further points in the same way."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from physmle._arrays import Array
from physmle._io.projection import Frame


@dataclass(frozen=True)
class Schema:
    """The roles of a table's columns.

    Attributes:
        coords: The coordinate columns.
        values: The names under which results are reported.
        units: By column, where the file gives them.
        time: The time column, if any.
        epoch: The date from which dates are counted, in days.
        replicate: The column that tells replicates apart, if any.
        covariates: Column names or formulas.
        levels: For each covariate that is text, its values; the first is the baseline.
        known_noise: The columns of known standard deviations, if any.
        grid_mapping: The CF attributes of projected coordinates, to pass on to maps.
        frame: How the coordinates map to the plane.
    """

    coords: list[str]
    values: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    time: str | None = None
    epoch: str | None = None
    replicate: str | None = None
    covariates: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)
    known_noise: list[str] = field(default_factory=list)
    grid_mapping: dict[str, Any] = field(default_factory=dict)
    frame: Frame = Frame()

    @property
    def covariate_columns(self) -> list[str]:
        """A text covariate has one for each level but the first."""
        expanded = [
            [f"{name}={level}" for level in self.levels[name][1:]] if name in self.levels else [name]
            for name in self.covariates
        ]
        return [name for names in expanded for name in names]


@dataclass(frozen=True)
class Measurements:
    """m rows of a table, or m places to predict at.

    Attributes:
        schema: What the columns were.
        coordinates: As the user gave them, shape (m, d).
        rows: The row numbers in the source.
        values: Shape (m, k), with NaN for gaps; vectors as the user gave them.
        covariates: Shape (m, c).
        times: Or None.
        replicates: A label for each row, or None.
        known_noise: Standard deviations of shape (m, k), or None.
        dropped: How many values were missing.
        notes: What the user should know of the reading.
    """

    schema: Schema
    coordinates: Array
    rows: Array
    values: Array
    covariates: Array
    times: Array | None = None
    replicates: Array | None = None
    known_noise: Array | None = None
    dropped: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def points(self) -> Array:
        """The coordinates in the model's plane."""
        return self.schema.frame.to_plane(self.coordinates)

    def replicate_numbers(self) -> tuple[list[str], Array]:
        """The distinct labels, and each row's index among them."""
        if self.replicates is None:
            return [""], np.zeros(len(self.rows), int)
        names, numbers = np.unique(self.replicates.astype(str), return_inverse=True)
        return names.tolist(), numbers

    def subset(self, index: Array) -> "Measurements":
        """Some of the rows."""
        names = ("coordinates", "rows", "values", "covariates", "times", "replicates", "known_noise")
        arrays = {name: getattr(self, name)[index] for name in names if getattr(self, name) is not None}
        return replace(self, **arrays, notes=[])
