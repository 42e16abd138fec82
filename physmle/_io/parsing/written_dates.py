"""Reads dates and times of day as people write them, where no format is given.

A date's *order* has a letter for each of its numbers: `d` for the day, `m` for the month, `Y` for the year,
`y` for a year of two digits, and `j` for the day of the year. All dates of one form in a column share one
order. What they leave out is assumed and said, and what could be read in two ways is an error.
"""

import datetime
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from physmle._io.parsing.time_axis import TimeAxis
from physmle._messages.errors import InputError, argument
from physmle._numerics.arrays import Array

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|at|t|h|[年月日]")
_CLOCK = re.compile(r"(?<!\d)(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:])")
_HALF_DAY = re.compile(r"(?<![a-z])([ap])\.?m\b\.?")
# The possible orders for each form of date, the usual one first. In a form, `n` is a number of one or two
# digits, `j` one of three, `Y` one of four, and `M` the name of a month.
_ORDERS = {
    "Ynn": ["Ymd"],
    "nnY": ["dmY", "mdY"],
    "nnn": ["dmy", "mdy", "ymd"],
    "YMn": ["Ymd"],
    "nMY": ["dmY"],
    "MnY": ["mdY"],
    "nMn": ["dmy", "ymd"],
    "Mnn": ["mdy"],
    "Yn": ["Ym"],
    "nY": ["mY"],
    "YM": ["Ym"],
    "MY": ["mY"],
    "Yj": ["Yj"],
    "Mn": ["my", "md"],
    "nM": ["ym", "dm"],
    "nn": ["my", "dm", "md"],
    "": [""],
}
# The date that times of day get if they have none.
_ANY_DAY = "2000-01-01"
_NOT_A_DAY = np.datetime64("NaT", "D")


@dataclass(frozen=True)
class WrittenDate:
    """The numbers of one date, as they follow one another in its `text`. `form` is a key of `_ORDERS`."""

    text: str = field(compare=False)
    form: str
    numbers: tuple[int, ...]


@dataclass(frozen=True)
class Days:
    """The days that some written dates mean.

    Attributes:
        days: As datetime64, with NaT for a date that does not exist.
        order: The order in which they were read, in lower case, if their form allows several; or "".
        assumptions: What the dates left out, and how it was filled in.
        doubts: The assumptions that may well be wrong.
    """

    days: Array
    order: str = ""
    assumptions: Sequence[str] = ()
    doubts: Sequence[str] = ()


def split_stamp(text: str) -> tuple[WrittenDate, float] | None:
    """Splits a time stamp without a zone into its date and its seconds after midnight; None if it is none."""
    rest = text.lower()
    half_day = _HALF_DAY.search(rest)
    rest = _HALF_DAY.sub(" ", rest)
    clock: list[str] = []
    if match := _CLOCK.search(rest):
        clock = list(match.groups("0"))
        rest = f"{rest[: match.start()]} {rest[match.end() :]}"
    if quarter := re.fullmatch(r"(\d{4})[ -]?q([1-4])", rest):
        rest = f"{quarter[1]}-{3 * int(quarter[2]) - 2}"
    rest = re.sub(r"^(\d{4})(\d\d)(\d\d)", r"\1-\2-\3 ", rest)
    tokens = [token for token in re.findall(r"\d+|[^\W\d_]+", rest) if not _FILLER.fullmatch(token)]
    if not all(token.isdecimal() or token in _MONTHS for token in tokens):
        return None
    if not clock and len(tokens) > 3 and all(map(str.isdecimal, tokens[3:])):  # as in 2020-01-05T1230
        digits = "".join(token.zfill(len(token) + len(token) % 2) for token in tokens[3:])
        clock = re.findall(r"\d\d", digits.ljust(6, "0"))
        tokens = tokens[:3]
    form = "".join(
        "M" if token in _MONTHS else {1: "n", 2: "n", 3: "j", 4: "Y"}.get(len(token), "?") for token in tokens
    )
    if form not in _ORDERS or len(clock) > 3 or not (form or clock):
        return None
    hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock or "000")
    if minutes > 59 or seconds >= 61 or (form and hours > 24) or (half_day and hours > 12):
        return None
    if half_day:
        hours = hours % 12 + (12 if half_day[1] == "p" else 0)
    numbers = tuple(_MONTHS.get(token) or int(token) for token in tokens)
    return WrittenDate(text, form, numbers), 3600 * hours + 60 * minutes + seconds


def read_days(dates: Sequence[WrittenDate], like: TimeAxis) -> Days:
    """Returns the days that a column's distinct dates mean.

    `like` is the time axis of other data, whose order and century settle what these dates leave open. Raises
    an InputError if two orders are still as likely.
    """
    by_form = defaultdict(list)
    for index, date in enumerate(dates):
        by_form[date.form].append(index)
    days = np.full(len(dates), _NOT_A_DAY)
    order = ""
    assumptions: list[str] = []
    doubts: list[str] = []
    for form, members in sorted(by_form.items(), key=lambda item: -len(item[1])):
        if not form and len(by_form) > 1:  # a time of day among dates is no date
            continue
        reading = _read_form([dates[index] for index in members], order or like.order, like)
        days[members] = reading.days
        order = order or reading.order
        assumptions += reading.assumptions
        doubts += reading.doubts
    if _are_half_converted(dates, by_form):
        doubts.append(
            "some dates are in ISO form, and only those with a day over 12 are not; a spreadsheet may have "
            "swapped the day and the month of the former"
        )
    return Days(days, order, assumptions, doubts)


def days_in_order(numbers: Array, order: str, like: TimeAxis) -> Days:
    """Returns the days that some numbers, shape (dates, len(order)), mean in one order."""
    if not order:
        day = (like.epoch or _ANY_DAY)[:10]
        days = np.full(len(numbers), np.datetime64(day))
        assumption = f"there is no date, so all times are taken to be on {day}"
        return Days(days, assumptions=[assumption], doubts=[assumption] * (day != _ANY_DAY))
    parts = dict(zip(order, numbers.T, strict=True))
    ones = np.ones(len(numbers), int)
    assumptions = []
    doubts = []
    if "Y" in parts:
        years = parts["Y"]
    elif "y" in parts:
        years, is_sure = _whole_years(parts["y"], like.middle_year)
        first_and_last = sorted({years.min(), years.max()})
        span = f"the years of two digits are taken as {' to '.join(map(str, first_and_last))}"
        assumptions.append(span)
        doubts += [] if is_sure else [f"{span}; if some are of another century, write all four digits"]
    else:
        years = _years_of_seasons(parts["m"], parts["d"], like)
        doubts.append(f"the dates have no year, so they are taken to begin in {years.min()}")
    if not {"d", "j"} & set(parts):
        assumptions.append("there is no day, so each time is the first of its month")
    months = parts.get("m", ones)
    month_starts = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    days = month_starts + (parts.get("d", parts.get("j", ones)) - 1).astype("timedelta64[D]")
    period = "datetime64[Y]" if "j" in parts else "datetime64[M]"
    exists = (months >= 1) & (months <= 12) & (days.astype(period) == month_starts.astype(period))
    return Days(np.where(exists, days, _NOT_A_DAY), order.lower(), assumptions, doubts)


def evenness(days: Array) -> float:
    """Returns the share of their span that some days would cover at their usual interval; 1 for a series."""
    intervals = _intervals(days)
    if not len(intervals):
        return 1.0
    usual_interval = np.quantile(intervals, 0.5, method="lower")
    return min(float(usual_interval * len(intervals) / intervals.sum()), 1.0)


def _intervals(days: Array) -> Array:
    return np.diff(np.unique(days)) / np.timedelta64(1, "D")


def _read_form(dates: list[WrittenDate], known_order: str, like: TimeAxis) -> Days:
    """Reads dates of one form, in the one order that suits them all. `known_order` is that of other dates."""
    form = dates[0].form
    numbers = np.array([date.numbers for date in dates])
    readings = {order.lower(): days_in_order(numbers, order, like) for order in _ORDERS[form]}
    possible = {order: reading for order, reading in readings.items() if not np.isnat(reading.days).any()}
    if not possible:  # the caller names the dates that do not exist
        return min(readings.values(), key=lambda reading: np.isnat(reading.days).sum())
    if len(form) == 3 and "M" in form or len(readings) == 1:  # their order says nothing of other dates'
        reading = _with_year_last(possible, dates[0]) if len(possible) > 1 else next(iter(possible.values()))
        return Days(reading.days, "", reading.assumptions, reading.doubts)
    if known_order in possible or len(possible) == 1:
        return possible.get(known_order) or next(iter(possible.values()))
    if len(form) == 2:
        return _with_year_or_day(possible, dates[0])
    if "dmy" not in possible or "mdy" not in possible:
        return _with_year_last(possible, dates[0])
    has_dots = all(re.match(r"\d+\. ?\d+\.", date.text) for date in dates)
    if not has_dots and not np.array_equal(possible["dmy"].days, possible["mdy"].days):
        raise InputError(f"{dates[0].text!r} may be day first or month first; {_advice(dates[0], *possible)}")
    del possible["mdy"]
    reading = _with_year_last(possible, dates[0])
    return Days(reading.days, "dmy" if has_dots else "", reading.assumptions, reading.doubts)


def _with_year_last(possible: dict[str, Days], example: WrittenDate) -> Days:
    """Returns the usual reading of dates such as 20/01/15, unless they look better with the year first."""
    (order, usual), *others = possible.items()
    if not others:
        return usual
    year_first = possible["ymd"]
    if len(usual.days) < 3:
        return usual
    # The signs of the right reading are a short span, even steps, and rows in the order of time.
    span_ratio = np.ptp(year_first.days) / max(np.ptp(usual.days), np.timedelta64(1, "D"))
    advantage = evenness(year_first.days) - evenness(usual.days)
    is_sorted_if_first = _is_sorted(year_first.days) and not _is_sorted(usual.days)
    is_sorted_if_last = _is_sorted(usual.days) and not _is_sorted(year_first.days)
    question = f"{example.text!r} may have its year first or last; {_advice(example, 'ymd', order)}"
    if advantage > 0.2 and (span_ratio <= 0.2 or is_sorted_if_first):
        raise InputError(question)
    if is_sorted_if_last or (_is_long_series(usual.days) and advantage <= 0.2):
        is_doubtful = span_ratio <= 0.2 and advantage > -0.2
    else:
        is_doubtful = span_ratio <= 1 or is_sorted_if_first or _is_long_series(year_first.days)
    doubts = [f"the year is taken to come last, but {question}"] if is_doubtful else []
    return Days(usual.days, usual.order, usual.assumptions, [*usual.doubts, *doubts])


def _is_long_series(days: Array) -> bool:
    """Whether most steps between some days are about equal, and are too many to be so by chance."""
    intervals = _intervals(days)
    return len(intervals) > 10 and bool(np.mean(np.abs(intervals / np.median(intervals) - 1) < 0.15) > 0.7)


def _is_sorted(days: Array) -> bool:
    """Whether some days ascend or descend, and are too many to do so by chance."""
    steps = np.diff(days).astype(int)
    return len(days) >= 5 and bool((steps >= 0).all() or (steps <= 0).all())


def _with_year_or_day(possible: dict[str, Days], example: WrittenDate) -> Days:
    """Reads dates such as Jan-18, whose number is a year or a day, in the way that gives a series."""
    (year_order, by_year), (day_order, by_day), *_ = possible.items()
    if "M" in example.form:
        day_intervals = _intervals(by_day.days)
        is_daily = len(day_intervals) > 0 and np.median(day_intervals) <= 7 and evenness(by_day.days) > 0.7
        is_monthly = evenness(by_year.days) > 0.7
        is_as_spreadsheets_write = bool(re.fullmatch(r"[A-Za-z]+(-| ?['’])\d\d", example.text))
        if is_daily and not is_monthly:
            return by_day
        if not is_daily and (is_as_spreadsheets_write or (is_monthly and len(by_year.days) > 2)):
            return by_year
    raise InputError(
        f"{example.text!r} may be a month of a year or a day of a month; "
        f"{_advice(example, year_order, day_order)}"
    )


def _advice(example: WrittenDate, *orders: str) -> str:
    """Returns the advice to give the format of a date, spelt out for each of its possible orders."""
    choices = []
    for order in orders:
        codes = [
            "%b" if kind == "M" else "%Y" if kind == "Y" else f"%{letter}"
            for kind, letter in zip(example.form, order, strict=True)
        ]
        clock = _CLOCK.search(example.text)
        has_half_day = bool(_HALF_DAY.search(example.text.lower()))
        text = re.sub(r"(?i)(?<![a-z])[ap]m\b", "\1", _CLOCK.sub("\0", example.text))
        for code in codes:
            text = re.sub(r"(?<!%)(\d+|[A-Za-z]{3,})", code, text, count=1)
        clock_format = ("%I:%M" if has_half_day else "%H:%M") + (":%S" if clock and clock[3] else "")
        choices.append(argument("date_format", text.replace("\0", clock_format).replace("\1", "%p")))
    return f"add {' or '.join(choices)}"


def _whole_years(short_years: Array, middle_year: int | None) -> tuple[Array, bool]:
    """Returns years of two digits with their century, and whether no other choice is about as likely.

    They lie within 50 years of `middle_year`. Without one, they lie in the past, unless that would cut a
    series in two.
    """
    if middle_year is not None:
        return (short_years - middle_year + 50) % 100 + middle_year - 50, True
    last_year = datetime.date.today().year + 1
    years = last_year - (last_year - short_years) % 100
    distinct = np.unique(years)
    gaps = np.diff(distinct, append=distinct[0] + 100)
    cut = int(gaps.argmax()) if gaps.max() > 3 * gaps[-1] else len(gaps) - 1
    if cut < len(gaps) - 1:
        years = np.where(years <= distinct[cut], years + 100, years)
        years -= 100 * (years.min() + years.max() > 2 * (last_year + 5))
    return years, bool(gaps[cut] >= 2 * np.delete(gaps, cut).max(initial=0))


def _years_of_seasons(months: Array, days: Array, like: TimeAxis) -> Array:
    """Returns years for dates that have none: for each, the one that puts it nearest to any other data.

    Without such data, a winter's dates run on into a second year.
    """
    if like.epoch and like.last:
        first = np.datetime64(like.epoch)
        middle = first + (np.datetime64(like.last) - first) / 2
        years = middle.astype("datetime64[Y]") + np.array([[0], [1], [-1]], "timedelta64[Y]")
        dates = years + (months - 1).astype("timedelta64[M]") + (days - 1).astype("timedelta64[D]")
        return years[np.abs(dates - middle).argmin(axis=0), 0].astype(int) + 1970
    distinct = np.unique(months)
    gaps = np.diff(distinct, append=distinct[0] + 12)
    is_in_second_year = months <= distinct[gaps.argmax()] if gaps.max() > 2 * gaps[-1] else months < 0
    if like.epoch:
        return int(like.epoch[:4]) + is_in_second_year
    has_leap_day = (months == 2) & (days == 29)
    years = 2001 + is_in_second_year
    return years if not has_leap_day.any() else years + 2004 - years[has_leap_day][0]


def _are_half_converted(dates: Sequence[WrittenDate], by_form: dict[str, list[int]]) -> bool:
    """Whether the dates look as if a spreadsheet had converted just those that it could read as its own."""
    converted = [dates[index].numbers[2] for index in by_form.get("Ynn", [])]
    left = [max(dates[index].numbers[:2]) for form in ("nnY", "nnn") for index in by_form.get(form, [])]
    return len(converted) > 1 and bool(left) and max(converted) <= 12 < min(left)
