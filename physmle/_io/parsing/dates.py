"""Reads a column as dates: stored as such, written out, run together as digits, or counted from a date."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from physmle._io.parsing import zones
from physmle._io.parsing.cells import is_blank, is_number
from physmle._io.parsing.conventions import words
from physmle._io.parsing.labels import NUMERIC_DATE, column_labels
from physmle._io.parsing.time_axis import TimeAxis, time_unit
from physmle._io.parsing.written_dates import Days, days_in_order, evenness, read_days, split_stamp
from physmle._io.table import Table, with_zone
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array

# The formats of dates that are run together as digits, by the number of digits.
_DIGIT_FORMATS = {
    6: ["%y%m%d", "%Y%m"],
    7: ["%Y%j"],
    8: ["%Y%m%d"],
    10: ["%Y%m%d%H"],
    12: ["%Y%m%d%H%M"],
    14: ["%Y%m%d%H%M%S"],
}
# These are only suggested, since many numbers suit several of them.
_RARE_DIGIT_FORMATS = {6: ["%d%m%y", "%m%d%y"], 8: ["%d%m%Y", "%m%d%Y", "%y%m%d%H"], 10: ["%y%m%d%H%M"]}
_FORMAT_CODE = re.compile(r"%[-#]?(.)")
# Day zero of spreadsheets, and the day numbers of the years 1941 to 2036.
_SHEET_EPOCH = np.datetime64("1899-12-30", "us")
_SHEET_DAYS = (15_000, 50_000)
# The modified Julian days of 1995 to 2132, and MATLAB's days of 1971 to 2053. Some of them look like yymmdd.
_DAY_NUMBERS = [(50_000, 99_999), (720_000, 750_000)]
_DAY_NUMBER_WORDS = {"jd", "mjd", "julian", "datenum", "matlab"}
_NO_TIME = np.datetime64("NaT", "us")
# The `date_format` by which the user says that numbers are no dates.
NO_DATES = "none"


@dataclass(frozen=True)
class Dates:
    """The dates in a column, and how they were read.

    Attributes:
        clock: Each row's date and time of day as it is written, as datetime64; NaT for a blank.
        offsets: The seconds by which each is ahead of UTC; NaN where no time zone is stated.
        zones: The time zones that are stated.
        date_format: The `strptime` format that they were read with, if any.
        order: The order of day, month and year that they showed, such as "dmy"; or "".
        assumptions: What they left out, and how it was filled in.
        doubts: The assumptions that may well be wrong.
    """

    clock: Array
    offsets: Array
    zones: Sequence[str] = ()
    date_format: str | None = None
    order: str = ""
    assumptions: Sequence[str] = ()
    doubts: Sequence[str] = ()


def are_dates(column: Array) -> bool:
    """Whether a column is text whose first 20 cells all look like dates."""
    is_date = re.compile(
        rf"\d{{4}}[-/]\d\d[-/]\d\d|{NUMERIC_DATE.pattern}|\d\d?[ -][A-Za-z]{{3,9}}[ -]\d\d"
        r"|(?i:(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]\d\d)"
    ).match
    return column.dtype.kind == "O" and all(map(is_date, column[:20]))


def are_times_of_day(column: Array) -> bool:
    """Whether a column is text whose first 20 cells all look like 12:30, with no date."""
    is_clock = re.compile(r"\d\d?:\d\d(:[\d.]+)?\s*([A-Za-z ]*|[+-][\d:]+)").fullmatch
    return column.dtype.kind == "O" and all(map(is_clock, column[:20]))


def read_dates(table: Table, name: str, date_format: str | None, like: TimeAxis) -> Dates | None:
    """Returns a column's dates, or None if it holds plain numbers.

    `date_format` is the user's format, if any. `like` is the time axis of other data, which settles what
    these dates leave open. Raises an InputError for a cell that is no date, or could be two.
    """
    if table.cells[name].dtype.kind == "M":
        return _stored_dates(table, name)
    if date_format == NO_DATES:
        return None
    if date_format in ("ISO8601", "mixed"):  # pandas's words for what needs no format here
        date_format = None
    if table.cells[name].dtype.kind in "fiu" and not date_format and (table.cells[name] < 1000).any():
        return None
    cells = table.cells[name] if table.cells[name].dtype.kind == "O" else column_labels(table, name)
    rows, distinct = pd.factorize(cells)
    is_filled = np.array([not is_blank(cell) for cell in distinct])
    texts = [_tidy(cell) for cell in distinct[is_filled]]
    header = table.headers[name]
    try:
        if all(map(is_number, texts)) and not (date_format and texts):
            dates = _dates_in_numbers(texts, name, header.units, like)
        else:
            dates = _dates_in_text(texts, date_format, _with_order_in_title(like, header.units))
        if dates and not np.isnat(dates.clock).any():
            dates = _with_zone_in_title(dates, zones.zone_in_title(name, header.units))
    except InputError as error:
        raise InputError(f"{table.label}: in {name}, {error}") from None
    if dates is None:
        return None
    clock = np.full(len(distinct), _NO_TIME)
    clock[is_filled] = dates.clock
    if (is_bad := (is_filled & np.isnat(clock))[rows]).any():
        problem = (
            f"which does not suit {argument('date_format', date_format)}"
            if date_format
            else f"not a date or a number; write it as 2020-01-31, or try {argument('date_format')}"
        )
        raise table.fault(is_bad, f"{name} is {cells[is_bad][0]!r}, {problem}")
    offsets = np.full(len(distinct), np.nan)
    offsets[is_filled] = dates.offsets
    return replace(dates, clock=clock[rows], offsets=offsets[rows])


def zoned_column(table: Table, name: str) -> Any:
    """Returns a column as a pandas array of times in their zone, or None if neither type nor title has one.

    Text counts only in ISO form, since another form may need the user's format.
    """
    column = table.cells[name]
    header = table.headers[name]
    if column.dtype.kind == "M" and header.zone:
        return with_zone(table, name)
    zone = zones.zone_in_title(name, header.units) if header.units else ""
    is_iso = column.dtype.kind == "O" and all(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in column[:20])
    if not zone or not (column.dtype.kind == "M" or is_iso):
        return None
    try:
        dates = read_dates(table, name, None, TimeAxis())
    except InputError:  # it is not the column of the fit's times, which has been read already
        return None
    assert dates is not None
    return zones.in_zone(dates.clock - np.nan_to_num(dates.offsets).astype("timedelta64[s]"), [zone])


def likely_format(numbers: Array) -> str | None:
    """Returns a format of dates or of times of day that most of some plain numbers have, or None."""
    distinct = np.unique(numbers[~np.isnan(numbers)])
    if len(distinct) < 3 or (distinct % 1).any() or distinct[0] < 0:
        return None
    if distinct[-1] <= 2400:
        hours, minutes = (np.unique(part) for part in np.divmod(distinct, 100))
        fills_hours = (
            len(distinct) > 0.7 * len(hours) * len(minutes) and min(len(hours) - 1, len(minutes)) > 1
        )
        return "%H%M" if fills_hours and minutes[-1] < 60 and minutes.tolist() != [0, 50] else None
    texts = [f"{number:.0f}" for number in distinct[:: len(distinct) // 200 + 1]]
    if len(texts[-1]) == 5:  # the years 00 to 09 lose their first zero
        return "%y%m%d" if _share_of_dates(texts, "%y%m%d") == 1 else None
    return _format_of_most(texts, 0.7)


def _format_of_most(texts: list[str], share: float) -> str | None:
    """Returns the format of digits that suits the most of some whole numbers, if over a `share` of them."""
    width = max(map(len, texts))
    formats = [*_DIGIT_FORMATS.get(width, []), *_RARE_DIGIT_FORMATS.get(width + width % 2, [])]
    shares = {date_format: _share_of_dates(texts, date_format) for date_format in formats}
    return max(shares, key=shares.__getitem__) if max(shares.values(), default=0) > share else None


def _share_of_dates(texts: list[str], date_format: str) -> float:
    """Returns the share of some whole numbers that a format of digits makes dates of 1700 to 2199."""
    years = _years(_by_format(texts, date_format, TimeAxis()))
    is_long_enough = np.array([len(text) >= _digit_count(date_format) - 1 for text in texts])
    return float(np.mean((years >= 1700) & (years < 2200) & is_long_enough))


def origin_in_unit(unit: str) -> tuple[str, Dates] | None:
    """Returns the unit of time and the one date in a unit such as `hours since 2020-01-01`; else None."""
    if (match := re.fullmatch(r"(\w+) +(?:since|after) +(\d{1,4})-(\d.*)", unit)) is None:
        return None
    origin = _dates_in_text([f"{match[2]:0>4}-{match[3]}"], None, TimeAxis())
    return None if np.isnat(origin.clock).any() else (time_unit("", match[1]), origin)


def _tidy(cell: str) -> str:
    """Returns a cell without odd spaces and wide digits, and a whole number without its `.0`."""
    return re.sub(r"^(\d+)\.0*$", r"\1", unicodedata.normalize("NFKC", cell))


def _stored_dates(table: Table, name: str) -> Dates:
    """Returns a column of datetime64. It is in UTC if it has a time zone, or is a variable of a grid."""
    header = table.headers[name]
    instants = table.cells[name]
    if header.zone is None:
        unzoned = Dates(instants, np.full(len(instants), np.nan))
        return _with_zone_in_title(
            unzoned, zones.UTC if header.dimensions else zones.zone_in_title(name, header.units)
        )
    clock = with_zone(table, name).tz_localize(None).to_numpy()
    offsets = (clock - instants) / np.timedelta64(1, "s")
    distinct_offsets = np.unique(offsets[~np.isnan(offsets)])
    zone = zones.zone_name(header.zone)
    return Dates(clock, offsets, [zone] if zone else list(map(zones.offset_name, distinct_offsets)))


def _with_zone_in_title(dates: Dates, zone: str) -> Dates:
    """Returns the dates with the zone of their column's title, if any, for those that state none."""
    is_unzoned = np.isnan(dates.offsets)
    if not zone or not is_unzoned.any():
        return dates
    offsets, doubts = zones.offsets(np.where(is_unzoned & ~np.isnat(dates.clock), zone, ""), dates.clock)
    offsets = np.where(is_unzoned, offsets, dates.offsets)
    return replace(dates, offsets=offsets, zones=[zone], doubts=[*dates.doubts, *doubts])


def _with_order_in_title(like: TimeAxis, unit: str) -> TimeAxis:
    """Returns the time axis with the order in a title such as `date (dd/mm/yyyy)`, if it has one."""
    match = re.match(r"([dmy])+\W([dmy])+\W([dmy])+\b", unit.lower())
    return replace(like, order="".join(match.groups())) if match else like


def _dates_in_text(texts: list[str], date_format: str | None, like: TimeAxis) -> Dates:
    """Reads distinct time stamps: by the user's format, or by that of other data if it suits, or freely."""
    stamps, stated_zones = (
        np.array(part, dtype=object) for part in zip(*map(zones.split_zone, texts), strict=True)
    )
    known_format = date_format or like.date_format
    dates = _by_format(stamps, known_format, like) if known_format else None
    if dates is None or (not date_format and np.isnat(dates.clock).any()):
        dates = _as_written(stamps, like)
    if np.isnat(dates.clock).any():
        return dates
    offsets, doubts = zones.offsets(stated_zones, dates.clock, like.zones)
    # In 10:00-11:00 the second time would pass for an offset.
    after_clock = -offsets - (dates.clock - dates.clock.astype("datetime64[D]")) / np.timedelta64(1, "s")
    if np.ptp(offsets) > 0 and np.ptp(after_clock) == 0 and after_clock[0] > 0:
        raise InputError(
            f"{texts[0]!r} is a period; give its end a column of its own, for {argument('until')}"
        )
    distinct_zones = sorted(set(stated_zones) - {""})
    return replace(dates, offsets=offsets, zones=distinct_zones, doubts=[*dates.doubts, *doubts])


def _as_written(stamps: Array, like: TimeAxis) -> Dates:
    """Reads time stamps without zones, in whatever form they have."""
    parts = [split_stamp(stamp) for stamp in stamps]
    is_stamp = np.array([part is not None for part in parts])
    clock = np.full(len(stamps), _NO_TIME)
    if not is_stamp.all():
        clock[is_stamp] = _SHEET_EPOCH  # any date, so that the error names only the other rows
        return Dates(clock, np.full(len(stamps), np.nan))
    written, seconds = zip(*filter(None, parts), strict=True)
    index_of = {date: index for index, date in enumerate(dict.fromkeys(written))}
    days = read_days(list(index_of), like)
    if not any(date.form for date in index_of) and _span_midnight(np.array(seconds)):
        doubt = "the times of day seem to run past midnight, but count as of one day; add their dates"
        days = replace(days, doubts=[*days.doubts, doubt])
    return _at_times_of_day(
        replace(days, days=days.days[[index_of[date] for date in written]]), np.array(seconds)
    )


def _span_midnight(seconds: Array) -> bool:
    """Whether some times of day have their longest pause by day, and only a far shorter one at midnight."""
    distinct = np.unique(seconds)
    pauses = np.diff(distinct, append=distinct[0] + 86400)
    return bool(0 < 3 * pauses[-1] < pauses.max())


def _at_times_of_day(days: Days, seconds: Array) -> Dates:
    """Returns the dates that lie some seconds after the start of some days."""
    clock = days.days + np.round(1e6 * seconds).astype("timedelta64[us]")
    unzoned = np.full(len(clock), np.nan)
    return Dates(clock, unzoned, order=days.order, assumptions=days.assumptions, doubts=days.doubts)


def _by_format(stamps: Sequence[str] | Array, date_format: str, like: TimeAxis) -> Dates:
    """Reads time stamps without zones by a `strptime` format. A short or a missing year is filled in."""
    pattern = re.sub(
        r"\s*(UTC|GMT)?(%:?[zZ]|(?<=%[HMSf])Z$|(?<=%[HMSf]) ?(UTC|GMT|[+-]\d\d:?\d\d)$)", "", date_format
    )
    pattern = re.sub(r"(?<=%[MSp]) [A-Z]{3,4}$", "", pattern)
    codes = _FORMAT_CODE.findall(pattern)
    order = "".join({"b": "m", "B": "m"}.get(code, code) for code in codes if code in "dmbByYj")
    texts = pd.Series(stamps, dtype=object)
    if width := _digit_count(pattern):  # a number has lost any zero that it began with
        texts = texts.map(lambda text: text.zfill(width) if len(text) == width - 1 else text)
    texts, is_end_of_day = _without_hour_24(texts, pattern)
    has_year = bool(set(codes) & set("yYGcxs"))
    if not has_year:  # a leap year has every day
        texts, pattern = "2000 " + texts, "%Y " + pattern
    try:
        parsed = pd.DatetimeIndex(pd.to_datetime(texts, format=pattern, errors="coerce"))
    except (ValueError, re.error) as error:
        raise InputError(f"{argument('date_format', date_format)} is no format of dates: {error}") from None
    dates = Dates(parsed.to_numpy().astype(_NO_TIME.dtype), np.full(len(texts), np.nan))
    if not parsed.hasnans and ("y" in order or sorted(order) == ["d", "m"]):
        parts = {"y": parsed.year % 100, "m": parsed.month, "d": parsed.day}
        letters = "ymd" if "y" in order else "md"
        days = days_in_order(
            np.column_stack([parts[letter] for letter in letters]).astype(int), letters, like
        )
        dates = _at_times_of_day(days, (parsed - parsed.normalize()).total_seconds().to_numpy())
    clock = dates.clock + is_end_of_day.astype("timedelta64[D]")
    return replace(dates, clock=clock, date_format=date_format, order=order.lower())


def _without_hour_24(texts: pd.Series, date_format: str) -> tuple[pd.Series, Array]:
    """Returns time stamps with the hour 24, which `strptime` refuses, as hour 0; and a mask of those."""
    before, hour_code, _ = date_format.partition("%H")
    start = _digit_count(before) if _digit_count(date_format) else 0
    hour_24 = rf"(?<=^\d{{{start}}})24(?=0*$)" if start else r"(?<![\d:])24(?=:00(?::00)?$)"
    changed = texts.str.replace(hour_24, "00", regex=True) if hour_code else texts
    return changed, (changed != texts).to_numpy()


def _digit_count(date_format: str) -> int:
    """Returns the number of digits in a date whose format has nothing else, such as %Y%m%d; otherwise 0."""
    if not re.fullmatch(r"(%[YymdjHMS])+", date_format):
        return 0
    return sum({"Y": 4, "j": 3}.get(code, 2) for code in _FORMAT_CODE.findall(date_format))


def _dates_in_numbers(texts: list[str], name: str, unit: str, like: TimeAxis) -> Dates | None:
    """Returns the dates that distinct numbers such as 2020123100 stand for, or None for plain numbers."""
    has_fractions = all(re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[012])[0-3]\d(\.\d+)?", text) for text in texts)
    if unit.startswith("day as %Y%m%d") or (has_fractions and "." in "".join(texts) and not unit):
        # This is the absolute time axis of the Climate Data Operators.
        whole_days, fractions = np.divmod(np.array(texts, float), 1)
        days = _by_format([f"{day:08.0f}" for day in whole_days], "%Y%m%d", like)
        return replace(days, clock=days.clock + np.round(86400 * fractions).astype("timedelta64[s]"))
    states_a_unit = not (re.fullmatch(r"(?i)[-1]?|y+m*d*h*m*s*", unit) or zones.zone_in_title("", unit))
    if not texts or states_a_unit or time_unit(name, "") in ("millisecond", "second", "minute"):
        return None
    if dates := _dates_like_others(texts, like):
        return dates
    title_words = words(f"{name} {unit}")
    is_called_date = any(re.fullmatch(r"dates?|datum|datetime|y+m+d*h*", word) for word in title_words)
    is_called_month = any(re.fullmatch(r"(year)?month|y+m+", word) for word in title_words)
    if _DAY_NUMBER_WORDS & set(title_words) and max(map(len, texts)) < 7:  # 2020031 is a "Julian date" too
        return None
    are_whole = all(map(str.isdecimal, texts))
    if are_whole and not like.epoch and _may_be_day_numbers(texts):
        return None
    if are_whole and (dates := _dates_in_digits(texts, like, is_called_date, is_called_month)):
        return dates
    if not is_called_date:
        return None
    numbers = pd.to_numeric(pd.Series(texts).str.replace(",", "."), errors="coerce").to_numpy()
    if ((_SHEET_DAYS[0] <= numbers) & (numbers <= _SHEET_DAYS[1])).all():
        # A spreadsheet's time of day is a rounded fraction, which is good to about a second.
        clock = _SHEET_EPOCH + np.round(86400 * numbers).astype("timedelta64[s]")
        if not _are_days_of(like, clock, numbers):
            assumption = "the numbers are taken as a spreadsheet's dates, which count days from 1899-12-30"
            return Dates(clock, np.full(len(clock), np.nan), assumptions=[assumption])
    if are_whole and min(map(len, texts)) > 5 and (date_format := _format_of_most(texts, 0.49)):
        raise InputError(
            f"not all numbers are dates with the year first, such as 20200131; add their format, as in "
            f"{argument('date_format', date_format)}, or {argument('date_format', NO_DATES)} if they are "
            "plain numbers"
        )
    return None


def _may_be_day_numbers(texts: list[str]) -> bool:
    """Whether some distinct whole numbers may be modified Julian days, or MATLAB's day numbers.

    A few of those may all suit yymmdd by chance. Many in several months do not, nor does a series that jumps
    at the end of a month.
    """
    numbers = np.array(texts, float)
    if not any(low <= numbers.min() and numbers.max() <= high for low, high in _DAY_NUMBERS):
        return False
    if _share_of_dates(texts, "%y%m%d") < 1:
        return True
    month_count = len(np.unique(numbers // 100))
    is_series = len(texts) > 4 and evenness(_by_format(texts, "%y%m%d", TimeAxis()).clock) > 0.9
    return not ((len(texts) >= 8 and month_count > 2) or (is_series and month_count > 1))


def _are_days_of(axis: TimeAxis, clock: Array, numbers: Array) -> bool:
    """Whether some numbers lie nearer to other data as days after their epoch than as the dates `clock`."""
    if axis.epoch is None or axis.middle_year is None:
        return axis.epoch is not None
    as_days = int(axis.epoch[:4]) + numbers.mean() / 365.25
    return bool(abs(as_days - axis.middle_year) <= abs(clock[0].item().year - axis.middle_year))


def _dates_like_others(texts: list[str], like: TimeAxis) -> Dates | None:
    """Returns some numbers as dates in the format of other data, if they then lie near those data."""
    if not like.date_format or like.middle_year is None:
        return None
    width = _digit_count(like.date_format)
    if width and not all(len(text) == width or 4 < len(text) == width - 1 for text in texts):
        return None
    dates = _by_format(texts, like.date_format, like)
    is_near = np.abs(_years(dates) - like.middle_year).max() <= (80 if width == 4 else 500)
    return dates if is_near and not np.isnat(dates.clock).any() else None


def _years(dates: Dates) -> Array:
    return dates.clock.astype("datetime64[Y]").astype(float) + 1970


def _dates_in_digits(
    texts: list[str], like: TimeAxis, is_called_date: bool, is_called_month: bool
) -> Dates | None:
    """Returns the dates that are run together in some whole numbers, if all of them are such dates."""
    width = max(map(len, texts))
    are_sheet_days = all(_SHEET_DAYS[0] <= int(text) <= _SHEET_DAYS[1] for text in texts)
    if width == 5 and is_called_date and not are_sheet_days:  # the years 00 to 09 lose their first zero
        width = 6
    formats = ["%Y%m"] if width == 6 and is_called_month else _DIGIT_FORMATS.get(width, [])
    readings = []
    for date_format in formats if min(map(len, texts)) >= width - 1 else []:
        dates = _by_format(texts, date_format, like)
        if not np.isnat(dates.clock).any() and _years(dates).min() >= 1700 and _years(dates).max() < 2200:
            assumption = f"the numbers are taken as dates of the form {date_format}"
            readings.append(replace(dates, assumptions=[assumption, *dates.assumptions]))
    readings.sort(key=lambda dates: -evenness(dates.clock))
    if len(readings) > 1 and evenness(readings[0].clock) < evenness(readings[1].clock) + 0.2:
        choices = " or ".join(argument("date_format", dates.date_format) for dates in readings)
        raise InputError(f"{texts[0]} may be a day or a month; add {choices}")
    return readings[0] if readings else None
