"""Says in a few lines what was read, and how it was understood."""

from collections import Counter

import numpy as np

from physmle._io.geo.projection import projection_name
from physmle._io.parsing.time_axis import TimeAxis
from physmle._io.parsing.zones import UTC
from physmle._messages.errors import listing
from physmle._numerics.arrays import Array
from physmle._observations.footprints import MEASURES, Footprints
from physmle._observations.measurements import Measurements, Schema


def describe(data: Measurements) -> list[str]:
    """Returns the lines with which a summary begins: the values, places, times and other roles."""
    schema = data.schema
    sites = len(np.unique(data.coordinates, axis=0))
    count = np.count_nonzero(~np.isnan(data.values))
    amount = f"{count:,} values at {sites:,} sites" if schema.values else f"{sites:,} sites"
    has_places = not data.is_placeless.all()
    lines = [f"read {data.source or 'the data'}: {amount if has_places else f'{count:,} values'}"]
    if schema.values:
        lines.append(f"values: {_ranges(schema, schema.values, data.values)}")
    if has_places:
        lines.append(f"coordinates: {_coordinates(data)}")
    if schema.forms:
        lines.append(f"forms, which lie at no place: {listing(schema.forms)}")
    if schema.frame.turned:
        lines.append("vectors: eastward and northward, and turned to the plane's axes for the model")
    if data.times is not None:
        lines.append(f"times: {_times(schema, data.times)}")
    if data.replicates is not None:
        labels, _ = data.replicate_numbers()
        lines.append(f"replicates: {len(labels):,} by {schema.replicate} ({listing(labels, 3)})")
    if data.censoring is not None:
        below, above = (np.count_nonzero(data.censoring == side) for side in (-1, 1))
        also_above = f", and {above:,} above one" if above else ""
        lines.append(f"censored: {below:,} values below a limit{also_above}")
    if data.footprints:
        lines.append(f"measured: {_footprints(data.footprints)}")
    if data.settings is not None:
        distinct = len(np.unique(data.settings, axis=0))
        lines.append(
            f"settings: {distinct:,} distinct, of {', '.join(map(schema.with_unit, schema.settings))}"
        )
    if schema.covariates:
        lines.append(f"covariates: {', '.join(_covariate(schema, term) for term in schema.covariates)}")
    if schema.known_noise:
        lines.append(f"known noise: {', '.join(map(schema.with_unit, schema.known_noise))}")
    return lines + data.remarks


def _ranges(schema: Schema, names: list[str], columns: Array, digits: int = 4) -> str:
    """Returns a text such as `zinc (ppm) from 113 to 1839` for each column, joined by commas."""
    parts = []
    for name, column in zip(names, columns.T, strict=True):
        present = column[~np.isnan(column)]
        span = (
            f"from {present.min():.{digits}g} to {present.max():.{digits}g}" if len(present) else "is empty"
        )
        parts.append(f"{schema.with_unit(name)} {span}")
    return ", ".join(parts)


def _coordinates(data: Measurements) -> str:
    """Returns a text with the ranges of the coordinates, and how they map to the model's plane."""
    schema = data.schema
    frame = schema.frame
    if frame.spherical:
        meaning = "longitude and latitude, on the sphere; distances are in km"
    elif frame.geographic:
        meaning = f"longitude and latitude, projected to km by {frame.projection}"
    elif name := projection_name(schema.grid_mapping):
        meaning = f"plane coordinates in the projection {name}"
    else:
        meaning = "plane coordinates"
    for name, scale in zip(schema.coords, frame.scales, strict=False):
        meaning += f"; {name} is multiplied by {scale:g}" if scale != 1 else ""
    return f"{_ranges(schema, schema.coords, data.continuous_coordinates, digits=7)}; {meaning}"


def _footprints(footprints: Footprints) -> str:
    """Returns a text that counts the rows of each kind, as in `3 averages along lines`."""
    kinds: Counter[str] = Counter()
    has_period = ~np.isnan(footprints.until)
    for dimension, measure, is_timed in zip(
        footprints.dimensions, footprints.measures, has_period, strict=True
    ):
        where = ("at points", "along lines", "over areas")[dimension]
        where = "between two places" if MEASURES[measure] == "difference" else where
        what = MEASURES[measure] if dimension or is_timed else "value"
        kinds[f"{what}s {where}{', over periods' if is_timed else ''}"] += 1
    return "; ".join(f"{count:,} {kind}" for kind, count in kinds.items())


def _times(schema: Schema, times: Array) -> str:
    """Returns a text with the number of distinct times, their column and their range."""
    axis = schema.time_axis or TimeAxis()
    unit = f" {schema.units[schema.time]}" if schema.time in schema.units and axis.unit else ""
    if axis.epoch:
        unit = f" {axis.unit}s after {axis.epoch}{' UTC' if axis.zones else ''}"
    calendar = f" in the {axis.calendar} calendar" if axis.calendar else ""
    zones = f"; they were given in {listing(axis.zones)}" if set(axis.zones) - {UTC} else ""
    span = f"from {times.min():.6g} to {times.max():.6g}{unit}{calendar}{zones}"
    return f"{len(np.unique(times)):,} in {schema.time}, {span}"


def _covariate(schema: Schema, term: str) -> str:
    """Returns a term's name with its levels if it is text, or else with its unit."""
    if term in schema.levels:
        return f"{term} (levels {listing(schema.levels[term])}; the first is the baseline)"
    return schema.with_unit(term)
