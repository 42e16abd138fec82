"""Finds the time zones that cells and titles state, and their offsets from UTC. zoneinfo knows the zones.

A *zone* is text: `UTC`, an offset such as `+05:30`, a name such as `Europe/Berlin`, or an abbreviation such
as `PDT`. Offsets are in seconds east of Greenwich.
"""

import datetime
import functools
import re
import zoneinfo
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array

UTC = "UTC"
_OFFSET = r"(?:UTC|GMT)?\s*([+-])(\d\d?)(?::?(\d\d))?(?![\d-])"
_REGION = r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+"
_NOT_A_ZONE = r"(?![AP]M\b|JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)"
# A date may have an offset too. In 2020-01-05-05:00 it is read as a time of day, which is the same instant.
_DATE_BEFORE_OFFSET = r"(?:\d{4}|[-/.]\d\d?)(?=(?: ?\+| -)\d\d(?::?\d\d)?$)"
# The end of a time of day or a date, then a zone, and perhaps that zone once more in other words.
_AFTER_A_CLOCK = re.compile(
    r"(?P<clock>\d:\d\d(?:[.,]\d+)?(?:\s*[AaPp]\.?[Mm]\b\.?)?"
    rf"|\dT\d{{2,6}}|\d ?[AaPp][Mm]\b|\d(?= ?(?:Z|UTC|GMT))|{_DATE_BEFORE_OFFSET})"
    rf"\s*(?P<zone>{_OFFSET}|{_REGION}|{_NOT_A_ZONE}[A-Z]{{2,5}}\b|[Zz]\b|utc)"
    r"(?:\s*(?:\(.*\)|\[.*\]|[A-Z]{3,5}$))?"
)


def split_zone(text: str) -> tuple[str, str]:
    """Splits a time stamp into the text without its zone, and the zone, which is "" if it states none."""
    if (match := _AFTER_A_CLOCK.search(text)) is None:
        return text, ""
    return text[: match.end("clock")] + text[match.end() :], _normal_form(match["zone"])


def is_known(zone: str) -> bool:
    """Whether a zone from `split_zone` is an offset, or a name or an abbreviation that is in use."""
    if zone == UTC or re.fullmatch(_OFFSET, zone):
        return True
    return zone in _zone_names() or bool(_zones_using([zone], 2020))


def zone_in_title(name: str, unit: str) -> str:
    """Returns the zone that a title such as `time (Europe/Berlin)` or `time_utc` states, or ""."""
    if match := re.search(rf"(?<![a-z])(?:utc|gmt)(?![a-z])(?:{_OFFSET})?", f"{name} {unit}", re.IGNORECASE):
        return _normal_form(match[0].upper())
    if re.fullmatch(_OFFSET, unit) or (re.fullmatch(_REGION, unit) and unit in _zone_names()):
        return _normal_form(unit)
    return unit if re.fullmatch("[A-Z]{2,4}T", unit) and _zones_using([unit], 2020) else ""


def zone_name(zone: datetime.tzinfo) -> str:
    """Returns the text for a zone of zoneinfo, pytz or dateutil, or for a fixed offset; "" if it has none."""
    if (offset := zone.utcoffset(None)) is not None:
        return offset_name(offset.total_seconds())
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or ""


def offset_name(seconds: float) -> str:
    """Returns an offset as a zone: `UTC` or, for example, `-03:30`."""
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else UTC


def in_zone(instants: Array, zones: Sequence[str]) -> Any:
    """Returns datetime64 in UTC as a pandas array: in the one zone among `zones`, or failing that in UTC."""
    is_one_zone = len(zones) == 1 and not zones[0].isalpha()  # pandas knows no abbreviations
    return pd.DatetimeIndex(instants).tz_localize(UTC).tz_convert(zones[0] if is_one_zone else UTC).array


def offsets(zones: Array, clock: Array, related: Collection[str] = ()) -> tuple[Array, list[str]]:
    """Returns the offset of each time on the `clock`, in its entry of `zones`; and warnings about them.

    The offset is NaN where the zone is "". `related` are further zones of the same data, which may show what
    an abbreviation means. Raises an InputError for a zone or a local time that does not exist.
    """
    seconds = np.full(len(zones), np.nan)
    notes = []
    distinct = sorted(set(zones) - {""})
    for zone in distinct:
        rows = zones == zone
        if zone == UTC:
            seconds[rows] = 0
        elif match := re.fullmatch(_OFFSET, zone):
            seconds[rows] = int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3]))
            if not -12 * 3600 <= seconds[rows][0] <= 14 * 3600:
                raise InputError(f"{zone} is no time zone's offset")
        elif "/" in zone:
            seconds[rows] = _offsets_in_region(zone, clock[rows])
        else:
            companions = [name for name in (*distinct, *related) if name.isalpha() and name != UTC]
            seconds[rows], doubts = _offset_of_abbreviation(zone, companions, clock[rows][0].item().year)
            notes += doubts
    return seconds, notes


@functools.cache
def _normal_form(zone: str) -> str:
    """Returns one spelling for each offset, and for UTC."""
    if match := re.fullmatch(_OFFSET, zone):
        return offset_name(int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0)))
    return UTC if zone.upper() in ("Z", "UT", UTC, "GMT") else zone


def _offsets_in_region(zone: str, clock: Array) -> Array:
    """Returns the offsets of some local times in a zone such as `Europe/Berlin`."""
    if zone not in _zone_names():
        raise InputError(f"the time zone {zone} is unknown")
    local = pd.DatetimeIndex(clock).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (is_unclear := local.isna() & ~np.isnat(clock)).any():
        raise InputError(
            f"in the time zone {zone}, {np.datetime_as_string(clock[is_unclear][0], 's')} comes twice or "
            "never, as the clocks change; write such times with their offset, as in 02:30+01:00"
        )
    return (clock - local.tz_convert(None).to_numpy()) / np.timedelta64(1, "s")


def _offset_of_abbreviation(zone: str, companions: Collection[str], year: int) -> tuple[float, list[str]]:
    """Returns an abbreviation's commonest meaning, and a list of one warning if it has others.

    Only the regions count that also use its `companions`, if there are any such.
    """
    regions = _zones_using(companions, year) or _zones_using([zone], year)
    meanings = [seconds for seconds, _ in Counter(region[zone] for region in regions).most_common()]
    if not meanings:
        raise InputError(f"the time zone {zone} is unknown; write its offset, as in 12:00+01:00")
    if len(meanings) == 1:
        return meanings[0], []
    others = " and ".join(map(offset_name, meanings[1:]))
    return meanings[0], [
        f"the time zone {zone} is taken as {offset_name(meanings[0])}, but it also stands for {others}; "
        "if that is meant, write the offset"
    ]


def _zones_using(abbreviations: Collection[str], year: int) -> list[dict[str, float]]:
    """Returns the offsets by abbreviation, of each region that uses all these abbreviations in a year."""
    return [region for region in _abbreviations(year) if set(abbreviations) <= set(region)]


@functools.cache
def _abbreviations(year: int) -> list[dict[str, float]]:
    """Returns for each region its offsets in the winter and the summer of a year, by their abbreviations."""
    regions = []
    for name in sorted(_zone_names()):
        days = [datetime.datetime(year, month, 15, tzinfo=zoneinfo.ZoneInfo(name)) for month in (1, 7)]
        regions.append(
            {str(day.tzname()): (day.utcoffset() or datetime.timedelta()).total_seconds() for day in days}
        )
    return regions


@functools.cache
def _zone_names() -> set[str]:
    return zoneinfo.available_timezones()
