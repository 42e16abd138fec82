"""The rows of a table as arrays, and the schema by which further points are read in the same way."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from physmle._io.geo.projection import Frame, ReferenceSystem, unwrapped
from physmle._io.parsing.conventions import length_unit_in_name
from physmle._io.parsing.labels import matching_labels
from physmle._io.parsing.time_axis import TimeAxis
from physmle._io.raster import Raster
from physmle._io.table import plain
from physmle._messages.errors import InputError, listing, unknown
from physmle._numerics.arrays import Array
from physmle._observations.footprints import Footprints
from physmle._observations.sites import Sites

# The attributes of `Measurements` that have an entry for each row, apart from `extra_arrays`.
_BY_ROW = (
    "coordinates",
    "rows",
    "values",
    "covariates",
    "times",
    "replicates",
    "known_noise",
    "footprints",
    "settings",
    "labels",
    "censoring",
)


@dataclass(frozen=True)
class Schema:
    """The roles and units of a table's columns, and how its coordinates and dates are understood.

    Attributes:
        coords: The coordinate columns.
        values: The names under which results are reported.
        units: The unit of each column for which the file gives one.
        time: The time column, if any.
        time_axis: How its times are counted; None until they are read.
        replicate: The column that tells replicates apart, if any.
        covariates: The terms of the regression: names of columns or rasters, or formulas of those.
        levels: For each covariate that is text, its values; the first is the baseline.
        known_noise: The columns of known standard deviations, if any.
        grid_mapping: The CF attributes of projected coordinates, to pass on to maps.
        frame: How the coordinates map to the plane.
        was_along_grid: Whether the file's vectors lay along a grid's axes, and were turned to east and north.
        noise_is_untransformed: Whether the known noise is in the values' unit, even under a transform.
        rasters: The gridded covariates that were read from separate files, by name.
        ends: The coordinate columns of a second place, for lines and differences.
        shapes: The column of lines and polygons as well-known text, if any.
        until: The column with the end of each period, if any.
        measure: "average", "integral", "difference", or the column that has one of those for each row.
        settings: The columns that a model's `Column`s read.
        extra_names: The names that were given for each of `EXTRA_ROLES`, such as exposure, by keyword.
        forms: The values that measure a form of the model, and so lie at no place.
        vectors: The pairs of the model's outputs that are vectors with a measured component.
        counts: The values whose family has whole numbers.
        missing: The user's codes for a gap.
        decimal: The decimal mark that the user gave, or "".
        ranges: The least and the greatest number in the columns of values and covariates, in their own units
            and by their names in `plain` form. They tell a gap's code from a number among further points.
        rotates_data_to_plane: The measured vectors are rotated to the plane's axes, instead of the model's to
            east and north. Their noise and residuals then lie along those axes. It is true only for a fit
            that was first saved in one of the formats 1 to 3.
    """

    coords: list[str]
    values: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    time: str | None = None
    time_axis: TimeAxis | None = None
    replicate: str | None = None
    covariates: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)
    known_noise: list[str] = field(default_factory=list)
    grid_mapping: dict[str, Any] = field(default_factory=dict)
    frame: Frame = Frame()
    was_along_grid: bool = False
    noise_is_untransformed: bool = False
    rasters: dict[str, Raster] = field(default_factory=dict)
    ends: list[str] = field(default_factory=list)
    shapes: str | None = None
    until: str | None = None
    measure: str | None = None
    settings: list[str] = field(default_factory=list)
    extra_names: dict[str, list[str]] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    decimal: str = ""
    ranges: dict[str, list[float]] = field(default_factory=dict)
    rotates_data_to_plane: bool = False
    forms: list[str] = field(default_factory=list)
    vectors: list[list[str]] = field(default_factory=list)
    counts: list[str] = field(default_factory=list)

    @property
    def epoch(self) -> str | None:
        """The date from which the times are counted; None if they are plain numbers, or absent."""
        return self.time_axis.epoch if self.time_axis else None

    @property
    def reference_system(self) -> ReferenceSystem:
        unit = next(filter(None, map(self.axis_unit, self.coords[:2])), "")
        return ReferenceSystem.of(self.frame.geographic, self.grid_mapping, unit)

    @property
    def needs_covariate_columns(self) -> bool:
        """Whether points to predict at must bring covariates with them."""
        return any(term not in self.rasters for term in self.covariates)

    def axis_unit(self, name: str) -> str:
        """Returns a coordinate's unit: the stated one, or else the one in a name such as `x_km`, or ""."""
        return self.units.get(name) or length_unit_in_name(name)

    def unit_of(self, name: str) -> str:
        """Returns a column's unit, or "", whatever the letter case and punctuation of its name."""
        units = {plain(column): unit for column, unit in self.units.items()}
        return self.units.get(name) or units.get(plain(name), "")

    def with_unit(self, name: str) -> str:
        """Returns a column's name, followed by its unit in brackets if that is known."""
        return f"{name} ({self.units[name]})" if name in self.units else name

    @property
    def covariate_columns(self) -> list[str]:
        """The names of the regression's columns. A text covariate has one for each level but the first."""
        expanded = [
            [f"{name}={level}" for level in self.levels[name][1:]] if name in self.levels else [name]
            for name in self.covariates
        ]
        return [name for names in expanded for name in names]


@dataclass(frozen=True)
class Measurements:
    """The m rows of a table of data, or m places to predict at, as arrays.

    Attributes:
        schema: The roles and units of the table's columns.
        coordinates: The places in the user's coordinates, shape (m, d).
        rows: The row numbers in the source.
        values: Shape (m, k), with NaN for gaps; vectors as the user gave them.
        covariates: The columns of the regression, shape (m, c), named by `schema.covariate_columns`.
        times: Shape (m,), counted as `schema.time_axis` says; None for data without time.
        replicates: A label for each row, or None.
        known_noise: Standard deviations of shape (m, k), or None.
        dropped: How many values were missing.
        notes: Warnings about the reading.
        source: The name of the file.
        remarks: Lines for the summary, on what was converted and what was left out.
        footprints: What the rows cover, in the user's coordinates; None if all are points.
        settings: The values of the model's `Column`s, shape (m, s); or None.
        labels: Each row's value in the column by which the rows are to be cross-validated; or None.
        extra_arrays: The parsed cells of each of `EXTRA_ROLES` that these rows have, by keyword.
        censoring: Shape (m, k): -1 where the value is a limit that the truth lies below, 1 above; or None.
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
    source: str = ""
    remarks: list[str] = field(default_factory=list)
    footprints: Footprints | None = None
    settings: Array | None = None
    labels: Array | None = None
    extra_arrays: dict[str, Array] = field(default_factory=dict)
    censoring: Array | None = None

    @property
    def exposure(self) -> Array | None:
        return self.extra_arrays.get("exposure")

    @property
    def trials(self) -> Array | None:
        return self.extra_arrays.get("trials")

    @property
    def is_placeless(self) -> Array:
        """A mask of the rows that measure only forms. Their coordinates are a stand-in, and mean nothing."""
        if not self.schema.forms or not self.values.size:
            return np.zeros(len(self.rows), bool)
        return np.isnan(self.values[:, ~np.isin(self.schema.values, self.schema.forms)]).all(axis=1)

    @property
    def points(self) -> Array:
        """The coordinates in the model's plane."""
        return self.schema.frame.to_plane(self.coordinates)

    @property
    def plane_footprints(self) -> Footprints | None:
        """The footprints in the model's plane."""
        if self.footprints is None:
            return None
        return self.footprints.with_vertices(self.schema.frame.to_plane(self.footprints.vertices))

    @property
    def covered_points(self) -> Array:
        """Distinct points in the plane that stand for all that the rows cover."""
        footprints = self.plane_footprints
        if footprints is None or not footprints.dimensions.any():
            return np.unique(self.points, axis=0)
        return footprints.covering(self.points)

    def sites(self, rows: Array, outputs: Array) -> Sites:
        """Returns the sites of the rows with some indices, which may repeat. `outputs` names one for each."""
        times = None if self.times is None else self.times[rows]
        settings = None if self.settings is None else self.settings[rows]
        return Sites(self.points[rows], outputs, times, self.rows[rows], settings)

    @property
    def continuous_coordinates(self) -> Array:
        """A copy of the coordinates, in which longitudes do not jump at the date line."""
        coordinates = self.coordinates.astype(float)
        if self.schema.frame.geographic:
            coordinates[:, 0] = unwrapped(coordinates[:, 0])
        return coordinates

    def replicate_numbers(self) -> tuple[list[str], Array]:
        """Returns the distinct labels of the replicates, and the index of each row's label among them."""
        if self.replicates is None:
            return [""], np.zeros(len(self.rows), int)
        names, numbers = np.unique(self.replicates.astype(str), return_inverse=True)
        return names.tolist(), numbers

    def replicates_of(self, places: "Measurements", may_be_new: bool = False) -> Array:
        """Returns for each row of `places` the number that its replicate has in these data.

        A replicate that these data lack is an error, or gets -1 if it `may_be_new`.
        """
        fitted_labels, _ = self.replicate_numbers()
        labels, label_of_row = places.replicate_numbers()
        numbers = matching_labels(labels, fitted_labels)
        if -1 in numbers and not may_be_new:
            raise unknown(
                f"{self.schema.replicate} in the fitted data equal to",
                labels[numbers.index(-1)],
                fitted_labels,
            )
        return np.array(numbers)[label_of_row]

    def subset(self, index: Array) -> "Measurements":
        """Returns the rows that some indices or a mask select, without the notes."""
        arrays = {name: getattr(self, name)[index] for name in _BY_ROW if getattr(self, name) is not None}
        extra_arrays = {keyword: array[index] for keyword, array in self.extra_arrays.items()}
        return replace(self, **arrays, extra_arrays=extra_arrays, notes=[])

    def followed_by(self, later: "Measurements") -> "Measurements":
        """Returns these rows and then the `later` ones, which were read alike. Labels are dropped."""
        arrays: dict[str, Any] = {"labels": None}
        if self.censoring is None and later.censoring is not None:
            return replace(self, censoring=np.zeros(self.values.shape, int)).followed_by(later)
        if self.censoring is not None and later.censoring is None:
            later = replace(later, censoring=np.zeros(later.values.shape, int))
        for name in set(_BY_ROW) - {"footprints", "labels"}:
            if getattr(self, name) is not None:
                arrays[name] = np.concatenate([getattr(self, name), getattr(later, name)])
        if self.footprints or later.footprints:
            earlier_footprints, later_footprints = (
                part.footprints or Footprints.of_points(*part.coordinates.shape) for part in (self, later)
            )
            arrays["footprints"] = earlier_footprints + later_footprints
        extra_arrays = {}
        for keyword, array in self.extra_arrays.items():
            if keyword not in later.extra_arrays:
                columns = listing(self.schema.extra_names[keyword])
                raise InputError(f"{later.source} has no {columns}, which the fitted data have")
            extra_arrays[keyword] = np.concatenate([array, later.extra_arrays[keyword]])
        return replace(self, **arrays, extra_arrays=extra_arrays)
