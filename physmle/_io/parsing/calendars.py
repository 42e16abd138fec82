"""Counts days in the calendars of climate models, such as `noleap` and `360_day`. cftime knows them."""

import re

import cftime
import numpy as np
import pandas as pd

from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array

USUAL = "proleptic_gregorian"
_ISO = re.compile(r"(\d{4,5})-(\d\d?)-(\d\d?)(?:[T_ ](\d\d?)(?::(\d\d)(?::([\d.]+))?)?)?Z?")


def is_iso(text: str) -> bool:
    """Whether a text has the form of an ISO date, though perhaps of no day of the usual calendar."""
    return _ISO.fullmatch(text) is not None


def days_after(texts: Array, calendar: str, epoch: str | None, own_calendar: str) -> tuple[Array, str]:
    """Returns the days after an epoch in `calendar` for some ISO dates, and that epoch.

    Without `epoch`, it is the earliest date. The dates belong to `own_calendar`, and keep their names in the
    other one. A month whose dates do not all exist there is compressed to fit.
    """
    rows, distinct = pd.factorize(texts)
    dates = [_date(text, own_calendar) for text in distinct]
    origin = _date(epoch, calendar) if epoch else min(dates)
    month_starts = {
        (date.year, date.month): cftime.datetime(date.year, date.month, 1, calendar=calendar)
        for date in dates
    }
    scales = dict.fromkeys(month_starts, 1.0)
    for date in dates:
        length = month_starts[date.year, date.month].daysinmonth
        if date.day > length:
            scales[date.year, date.month] = length / date.daysinmonth
    seconds = []
    for date in dates:
        month = date.year, date.month
        into_month = (date - cftime.datetime(*month, 1, calendar=own_calendar)).total_seconds()
        seconds.append((month_starts[month] - origin).total_seconds() + scales[month] * into_month)
    return np.array(seconds)[rows] / 86400, origin.isoformat()


def as_dates(texts: Array, calendar: str) -> Array:
    """Returns ISO dates as cftime's objects, which xarray writes with their calendar."""
    return np.array([_date(str(text), calendar) for text in texts])


def _date(text: str, calendar: str) -> cftime.datetime:
    match = _ISO.fullmatch(text)
    try:
        year, month, day, hour, minute, second = (
            int(float(part)) for part in (match.groups("0") if match else ())
        )
        return cftime.datetime(year, month, day, hour, minute, second, calendar=calendar)
    except ValueError:
        raise InputError(f"{text!r} is no date of the {calendar} calendar") from None
