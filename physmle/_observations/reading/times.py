"""Turns a column of times into numbers: on an axis of their own for data, and on the data's for all else."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from physmle._io.data import Roles
from physmle._io.parsing import calendars, cells, conventions, units, zones
from physmle._io.parsing.dates import (
    NO_DATES,
    Dates,
    are_dates,
    are_times_of_day,
    likely_format,
    origin_in_unit,
    read_dates,
)
from physmle._io.parsing.labels import column_labels
from physmle._io.parsing.time_axis import TimeAxis, time_unit
from physmle._io.table import Table
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array

# Numbers in these units name a place in the calendar as often as they measure a length of time.
_CALENDAR_UNITS = ("week", "month", "year")
# The greatest number in each unit that counts within a greater one, as the hour does within a day.
_CYCLES = {"minute": 60, "hour": 24, "day": 366, "week": 53, "month": 12}
# A plain number may be meant as a year if it lies within so many of the years of the data.
_NEARBY_YEARS = 100


@dataclass(frozen=True)
class Times:
    """A column of times as numbers.

    Attributes:
        values: The time of each row, with NaN for a blank.
        axis: How they are counted.
        remarks: Lines for the summary, on what was assumed or converted.
        notes: Warnings.
    """

    values: Array
    axis: TimeAxis
    remarks: Sequence[str] = ()
    notes: Sequence[str] = ()


def read_times(table: Table, name: str, roles: Roles, axis: TimeAxis | None, is_input: bool = False) -> Times:
    """Reads a column of times, on the time `axis` of a model's data if one is given.

    Otherwise dates become days after the earliest, and numbers stay as they are. Plain numbers among points
    to predict at are times on the given axis. In the file of an `Input`, as `is_input` says, they may not be.
    """
    joined: list[str] = []
    if not roles.date_format or re.search("%[yYdj]", roles.date_format):
        table, joined = _with_date_joined(table, name)
    header = table.headers[name]
    if header.calendar or (axis and axis.calendar):
        labels = column_labels(table, name)
        if all(map(calendars.is_iso, set(labels))):
            return _in_model_calendar(table, name, labels, axis, is_input)
    counts_days = axis is None or (axis.epoch and axis.unit == "day")
    if not counts_days and _are_numbers(table.cells[name]):
        dates = None
    elif is_input and axis and not roles.date_format:
        dates = _dates_of_input(table, name, axis)
    else:
        dates = read_dates(table, name, roles.date_format, axis or TimeAxis())
    if dates is None:
        times = _of_numbers(table, name, roles, axis, is_input)
    else:
        times = _of_dates(table, name, dates, axis, is_input)
    notes = _unused_parts(table, name, roles, times) if axis is None and not joined else []
    return replace(times, remarks=[*joined, *times.remarks], notes=[*times.notes, *notes])


def as_column(times: Array, axis: TimeAxis | None) -> Any:
    """Returns times on an axis as a frame's column: as dates in the data's zone, if the data had dates."""
    if axis is None or not axis.epoch or axis.calendar or axis.unit != "day":
        return times
    instants = np.datetime64(axis.epoch) + np.round(times * 86_400_000).astype("timedelta64[ms]")
    return zones.in_zone(instants, axis.zones) if set(axis.zones) - {zones.UTC} else instants


def _are_numbers(column: Array) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind != "M"
    return all(cells.is_number(cell) or cells.is_blank(cell) for cell in set(column))


def _with_date_joined(table: Table, name: str) -> tuple[Table, list[str]]:
    """Puts the table's one column of dates before a column of times of day. Also returns a remark if so."""
    if not are_times_of_day(table.cells[name]):
        return table, []
    date_columns = [
        title
        for title, column in table.cells.items()
        if title != name
        and (column.dtype.kind == "M" or are_dates(column) or "date" in conventions.words(title))
    ]
    if len(date_columns) > 1:
        raise InputError(
            f"{table.label}: {name} has only times of day, and {listing(date_columns)} could each be their "
            "date; join the two in one column"
        )
    if not date_columns:
        return table, []
    days = column_labels(table, date_columns[0])
    stamps = np.where((days == "") | (column_labels(table, name) == ""), "", days + " " + table.cells[name])
    remark = f"converted: {date_columns[0]} and {name} to one time"
    return replace(table, cells={**table.cells, name: stamps}), [remark]


def _dates_of_input(table: Table, name: str, axis: TimeAxis) -> Dates | None:
    """Reads an input's dates. They come from elsewhere, so the data's form is only a last resort."""
    try:
        return read_dates(table, name, None, replace(axis, date_format=None, order=""))
    except InputError as error:
        if not (axis.date_format or axis.order) or not (dates := read_dates(table, name, None, axis)):
            raise error from None
    doubt = f"the dates are read as the data's were; if that is wrong, add {argument('date_format')}"
    return replace(dates, doubts=[*dates.doubts, doubt])


def _require_dated_axis(table: Table, name: str, axis: TimeAxis | None) -> None:
    if axis is not None and not axis.epoch:
        raise InputError(f"{table.label}: {name} has dates, and the data's times are numbers")


def _in_model_calendar(table: Table, name: str, texts: Array, axis: TimeAxis | None, is_input: bool) -> Times:
    """Counts ISO dates, of which either they or the axis have a climate model's calendar."""
    _require_dated_axis(table, name, axis)
    stated = table.headers[name].calendar
    calendar = (axis.calendar if axis else stated) or calendars.USUAL
    own_calendar = (stated or calendars.USUAL) if is_input and table.headers[name].dimensions else calendar
    try:
        days, epoch = calendars.days_after(texts, calendar, axis.epoch if axis else None, own_calendar)
    except InputError as error:
        raise InputError(f"{table.label}: in {name}, {error}") from None
    axis = axis or TimeAxis("day", epoch, stated)
    notes = []
    if own_calendar != calendar:
        notes.append(
            f"{name} is in the {own_calendar} calendar, and the data are in the {calendar} one; their times "
            "are matched by date"
        )
    return Times(_in_unit(days, axis), axis, notes=notes)


def _of_dates(table: Table, name: str, dates: Dates, axis: TimeAxis | None, is_input: bool) -> Times:
    """Counts some dates from the epoch of an axis, or from the earliest of them."""
    _require_dated_axis(table, name, axis)
    offsets, zone_notes = _offsets(table, name, dates, axis)
    instants = dates.clock - np.nan_to_num(offsets).astype("timedelta64[s]")
    remarks = [f"assumed: in {name}, {assumption}" for assumption in dates.assumptions]
    notes = [f"in {name}, {doubt}" for doubt in dates.doubts] + zone_notes
    known = instants[~np.isnat(instants)]
    if not len(known):
        return Times(np.full(len(instants), np.nan), axis or TimeAxis())
    if axis is None:
        epoch, last = (str(np.datetime_as_string(end, "s")) for end in (known.min(), known.max()))
        axis = TimeAxis("day", epoch, "", dates.zones, dates.date_format, dates.order, last)
        if not dates.zones and (known != known.astype("datetime64[D]")).any():
            remarks.append(f"assumed: {name} states no time zone, so it is taken as UTC")
    if axis.calendar:
        times = _in_model_calendar(
            table, name, np.datetime_as_string(instants, "s").astype(object), axis, is_input
        )
        return replace(times, remarks=remarks, notes=[*notes, *times.notes])
    days = (instants - np.datetime64(axis.epoch)) / np.timedelta64(1, "D")
    return Times(_in_unit(days, axis), axis, remarks, notes)


def _in_unit(days: Array, axis: TimeAxis) -> Array:
    """Converts days to the unit of a time axis that has an epoch."""
    conversion = units.conversion(axis.unit, "day")
    assert conversion is not None
    return days / conversion.scale


def _offsets(table: Table, name: str, dates: Dates, axis: TimeAxis | None) -> tuple[Array, list[str]]:
    """Returns the dates' offsets from UTC in seconds, with NaN for UTC, and warnings about their zones.

    Dates that state no zone are in that of the axis. If only one side has a zone, the other is in UTC.
    """
    advice = f"state the zone in the cells or in the title, as in '{name} (UTC)'"
    is_unzoned = np.isnan(dates.offsets) & ~np.isnat(dates.clock)
    if np.nan_to_num(dates.offsets).any():
        if is_unzoned.any():
            return dates.offsets, [
                f"{name} has no time zone in row {listing(table.rows[is_unzoned])}, and is taken as UTC there"
            ]
        if axis is not None and not axis.zones:
            note = f"{name} has a time zone and the data's times have none, so those are taken as UTC"
            return dates.offsets, [f"{note}; if they are local, {advice}"]
    if dates.zones or axis is None or list(axis.zones) in ([], [zones.UTC]):
        return dates.offsets, []
    if len(axis.zones) > 1:
        raise InputError(
            f"{table.label}: {name} has no time zone, and the data have {listing(axis.zones)}; {advice}"
        )
    try:
        offsets, _ = zones.offsets(np.where(is_unzoned, axis.zones[0], ""), dates.clock)
    except InputError as error:
        raise InputError(f"{table.label}: {name} has no time zone, and {error}") from None
    return offsets, [
        f"{name} has no time zone, so it is taken to be in the data's, {axis.zones[0]}; or {advice}"
    ]


def _of_numbers(table: Table, name: str, roles: Roles, axis: TimeAxis | None, is_input: bool) -> Times:
    """Reads plain numbers as times, and converts them to the unit of an axis."""
    values = cells.numbers(table, name, roles.missing)
    stated_unit = table.headers[name].units
    if origin := origin_in_unit(stated_unit):
        return _since_origin(table, name, values, *origin, axis)
    is_zone = bool(zones.zone_in_title("", stated_unit))
    unit = time_unit(name, "" if is_zone else stated_unit)
    if axis is None:
        notes = []
        if not unit and roles.date_format != NO_DATES and (date_format := likely_format(values)):
            notes.append(
                f"{name} is taken as plain numbers, but they look like times; if they are, add "
                f"{argument('date_format', date_format)}"
            )
        return Times(values, TimeAxis(unit), notes=notes)
    if not is_input and not stated_unit:
        return Times(values, axis, notes=_doubts_of_years(name, values, axis))
    notes = _doubts_of_numeric_input(table, name, unit, axis) if is_input else []
    conversion = units.conversion(unit, axis.unit)
    if conversion is None:
        raise InputError(f"{table.label}: {name} is in {unit}, and the data's times are in {axis.unit}")
    remarks = [] if conversion == units.Conversion() else [f"converted: {name} from {unit} to {axis.unit}"]
    return Times(conversion(values), axis, remarks, notes)


def _doubts_of_years(name: str, days: Array, axis: TimeAxis) -> list[str]:
    """Returns a list of one warning if some days after the data's first date could as well be years."""
    days = days[~np.isnan(days)]
    if not (axis.epoch and len(days)) or axis.unit != "day":
        return []
    first_year = int(axis.epoch[:4])
    last_year = int(axis.last[:4]) if axis.last else first_year
    if days.min() < first_year - _NEARBY_YEARS or days.max() > last_year + _NEARBY_YEARS:
        return []
    return [
        f"{name} is {days[0]:g}, which is taken as that many days after {axis.epoch[:10]}; if it is a year, "
        f"write a date, such as {int(days[0]):04}-01-01"
    ]


def _doubts_of_numeric_input(table: Table, name: str, unit: str, axis: TimeAxis) -> list[str]:
    """Returns warnings on how an input's plain numbers are matched with the data's times, or refuses them."""
    name_words = set(conventions.words(name))
    is_of_calendar = (unit in _CALENDAR_UNITS and not table.headers[name].units) or "season" in name_words
    is_day_of_year = "doy" in name_words or {"day", "year"} <= name_words
    if axis.epoch:
        advice = f"give it dates, or a unit such as '{unit or 'day'}s since {axis.epoch[:10]}'"
        if is_of_calendar or is_day_of_year or unit in ("month", "year"):
            raise InputError(f"{table.label}: {name} has plain numbers, and the data have dates; {advice}")
        return [
            f"{name} has plain numbers, which are taken as {unit or axis.unit}s after the data's first time, "
            f"{axis.epoch}; if they are not, {advice}"
        ]
    if unit and not axis.unit:
        return [f"{name} counts {unit}s, and the data's times, which state no unit, are taken to do so too"]
    if is_of_calendar and unit != axis.unit:
        raise InputError(
            f"{table.label}: {name} may name {unit or 'season'}s of the calendar; give it in {axis.unit}s, "
            "as the data's times are"
        )
    return []


def _since_origin(
    table: Table, name: str, values: Array, unit: str, origin: Dates, axis: TimeAxis | None
) -> Times:
    """Reads numbers whose unit is such as `hours since 2020-01-01`. Data keep them as they are."""
    start = origin.clock[0] - np.nan_to_num(origin.offsets[0]).astype("timedelta64[s]")
    epoch = str(np.datetime_as_string(start, "s"))
    stated_unit = table.headers[name].units
    months_in_unit = {"month": 1, "year": 12}.get(unit)
    to_days = units.conversion(unit, "day")
    if months_in_unit or to_days is None:  # they have no one length
        own_axis = TimeAxis(stated_unit)
    else:
        own_axis = TimeAxis(unit, epoch, table.headers[name].calendar, origin.zones)
    if axis is None or (axis.unit, axis.epoch) == (own_axis.unit, own_axis.epoch):
        return Times(values, axis or own_axis)
    if to_days is None or not axis.epoch:
        if not months_in_unit and (conversion := units.conversion(unit, axis.unit)):
            return Times(
                conversion(values),
                axis,
                notes=[f"the data's times are taken to count from {epoch}, as {name} does"],
            )
        raise InputError(f"{table.label}: {name} is in {stated_unit}, and the data's times are not")
    is_blank = np.isnan(values)
    counts = np.nan_to_num(values)
    if months_in_unit:
        whole_months, fractions = np.divmod(counts * months_in_unit, 1)
        months = start.astype("datetime64[M]") + whole_months.astype("timedelta64[M]")
        days_in_month = ((months + np.timedelta64(1, "M")).astype("datetime64[D]") - months).astype(int)
        starts = months + (start - start.astype("datetime64[M]"))
        days = fractions * days_in_month
    else:
        starts = np.full(len(values), start)
        days = to_days(counts)
    clock = np.where(
        is_blank, np.datetime64("NaT", "us"), starts + np.round(86400e6 * days).astype("timedelta64[us]")
    )
    offsets = np.full(len(values), 0.0 if origin.zones or table.headers[name].dimensions else np.nan)
    return _of_dates(table, name, Dates(clock, offsets, [zones.UTC] * int(offsets[0] == 0)), axis, True)


def _unused_parts(table: Table, name: str, roles: Roles, times: Times) -> list[str]:
    """Returns a list of one warning if another column holds a part of the time, such as its hour or year."""
    values = times.values[~np.isnan(times.values)]
    is_whole_days = times.axis.epoch and not (values % 1).any()
    is_cyclic = not times.axis.epoch and values.max(initial=0) <= _CYCLES.get(times.axis.unit, -1)
    for title, column in table.cells.items():
        if title in (name, roles.replicate, roles.until, *roles.values, *roles.covariates):
            continue
        is_finer = is_whole_days and (are_times_of_day(column) or re.fullmatch("(?i)hours?|hr|hh", title))
        is_coarser = is_cyclic and (are_dates(column) or re.fullmatch("(?i)date|year|yyyy|month|day", title))
        if not (is_finer or is_coarser):
            continue
        labels = column_labels(table, title)
        is_function_of_time = len(set(zip(times.values, labels, strict=True))) == len(set(times.values))
        if not is_function_of_time:
            advice = (
                f"add {argument('time', title)}" if are_times_of_day(column) else "join them in one column"
            )
            return [f"rows of one {name} differ in {title}, and count as one time; to use both, {advice}"]
    return []
