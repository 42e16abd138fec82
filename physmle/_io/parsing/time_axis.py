"""Defines how times are counted: in which unit, from which date, and in which calendar and time zone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from physmle._io.parsing.conventions import words

# The spellings of each unit of time.
_UNITS = {
    "millisecond": r"ms|msecs?|milliseconds?",
    "second": r"s|secs?|seconds?",
    "minute": r"mins?|minutes?",
    "hour": r"h|hrs?|hours?",
    "day": r"d|days?|doy",
    "week": r"weeks?",
    "month": r"months?",
    "year": r"yrs?|years?|yyyy",
}


@dataclass(frozen=True)
class TimeAxis:
    """How the times of some data are counted. Their model's inputs and their points to predict at follow it.

    Attributes:
        unit: The unit of the times, or "" if it is not known. Dates are counted in days.
        epoch: The date of time zero, in ISO form and in UTC; None if the times are plain numbers.
        calendar: The CF calendar of the dates, or "" for the usual one.
        zones: The time zones that the dates were written in; none if they stated none.
        date_format: The `strptime` format that the dates were read with, if any.
        order: The order of day, month and year that their dates showed, such as "dmy"; or "".
        last: The latest of the dates, in the form of `epoch`; None unless the epoch is the earliest of them.
    """

    unit: str = ""
    epoch: str | None = None
    calendar: str = ""
    zones: Sequence[str] = ()
    date_format: str | None = None
    order: str = ""
    last: str | None = None

    @property
    def middle_year(self) -> int | None:
        """The year in the middle of the dates, near which a year of two digits is sought."""
        if not (self.epoch and self.last):
            return None
        return (int(self.epoch[:4]) + int(self.last[:4]) + 1) // 2


def time_unit(name: str, stated_unit: str) -> str:
    """Returns the unit of a column of numeric times, or "" if it is not known.

    It is the stated one, or else the one in a name such as `hour`, `time_s` or `days_since_sowing`.
    """
    name_words = words(name)
    # A single letter is a unit only at the end of a longer name.
    candidates = [word for word in name_words if len(word) > 1] + name_words[1:][-1:]
    for word in [stated_unit.lower()] if stated_unit else candidates:
        for unit, spellings in _UNITS.items():
            if re.fullmatch(spellings, word):
                return unit
    return "" if stated_unit in ("-", "1") else stated_unit
