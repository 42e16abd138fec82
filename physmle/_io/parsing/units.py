"""Compares and converts units, as people and the CF conventions write them. pint knows the factors."""

import functools
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

from physmle._io.table import plain
from physmle._numerics.arrays import Array

# Spellings that pint lacks, or takes for something else, by their plain form.
_SPELLINGS = {
    "c": "degC",
    "f": "degF",
    "kts": "knot",
    "kn": "knot",
    "kmh": "km/h",
    "mps": "m/s",
    "mb": "mbar",
    "masl": "m",
    "mamsl": "m",
    "magl": "m",
    "gpm": "m",
    "ftus": "survey_foot",
    "ussurveyfoot": "survey_foot",
    "ppb": "ng/g",
}
# pint reads a space as a product, so that `degrees Kelvin` would be an angle times a temperature.
_DEGREE = r"(?:deg(?:rees?|s)?\.?|°|\bo)[ _]*"
_TEMPERATURES = {
    rf"{_DEGREE}(?:k|kelvins?)\b|\bkelvins?\b": "kelvin",
    rf"{_DEGREE}c\b|(?:{_DEGREE}|\b)(?:cel[sc]ius|centigrade)\b": "degC",
    rf"{_DEGREE}f\b|(?:{_DEGREE}|\b)fahrenheit\b": "degF",
}


@dataclass(frozen=True)
class Conversion:
    """A change of unit, which maps values by new = scale * old + offset."""

    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Array) -> Array:
        return self.scale * values + self.offset


def conversion(old: str, new: str) -> Conversion | None:
    """Returns the conversion of values from the unit `old` to the unit `new`.

    Returns None if the units are of different kinds, or cannot be understood. An empty unit matches any, with
    no change.
    """
    if not old or not new or _pint_syntax(old) == _pint_syntax(new):
        return Conversion()
    source = _pint_unit(old)
    target = _pint_unit(new)
    if source is None or target is None:
        return Conversion() if plain(old) == plain(new) else None
    # Unlike dimensions, root units tell an angle from a plain ratio such as percent.
    source_root, target_root = (
        _registry().Quantity(1, unit).to_root_units().units for unit in (source, target)
    )
    if source_root != target_root:
        return None
    image_of_zero, image_of_one = (
        float(_registry().Quantity(number, source).to(target).magnitude) for number in (0, 1)
    )
    return Conversion(float(f"{image_of_one - image_of_zero:.14g}"), image_of_zero)


def are_same(first: str, second: str) -> bool:
    """Whether two texts spell one unit, as `m s-1` and `m/s` do, or `degrees_east` and `degree_E`."""
    if is_degrees(first) and is_degrees(second):
        directions = {_direction_of_degrees(first), _direction_of_degrees(second)}
        return len(directions) == 1 or directions in ({"", "e"}, {"", "n"}, {"", "t"})
    return bool(first) == bool(second) and conversion(first, second) == Conversion()


def _direction_of_degrees(unit: str) -> str:
    """Returns the first letter of what follows the degrees in a unit such as `degrees_west`, or ""."""
    match = re.search(r"(?:deg(?:rees?|s(?!outh))?|[°º])[\W_]*([a-z]?)", unit.lower())
    return match[1] if match else ""


def metres_in(unit: str) -> float | None:
    """Returns the length of a unit in metres, or None if it is no unit of length."""
    to_metres = conversion(unit, "m") if unit else None
    return to_metres.scale if to_metres else None


def is_degrees(unit: str) -> bool:
    """Whether a unit is degrees of arc, such as `degrees_east`, and not of temperature."""
    pattern = r"(decimal|arc)?deg(rees?|s)?([tmnesw]|true|magnetic|north|east|south|west|fromnorth)?|dd"
    return bool(re.fullmatch(pattern, plain(unit.replace("°", "deg").replace("º", "deg"))))


def is_percent(unit: str) -> bool:
    return unit.strip().lower() in ("%", "percent", "pct")


def is_radians(unit: str) -> bool:
    return plain(unit) in ("rad", "radian", "radians")


def _pint_syntax(unit: str) -> str:
    """Returns a unit in pint's syntax: `m s-1` and `m s⁻¹` become `m s**-1`."""
    text = unicodedata.normalize("NFKC", unit.replace("˚", "°")).replace("\u2212", "-").strip()
    for pattern, temperature in _TEMPERATURES.items():
        text = re.sub(pattern, temperature, text, flags=re.IGNORECASE)
    text = re.sub(r"(?i)\b(kilo)?met(er|re)s?\b", lambda match: "km" if match[1] else "m", text)
    text = re.sub(r"(?<=[a-zA-Z])\.(?=[a-zA-Z])|·", " ", _SPELLINGS.get(plain(text), text))
    return re.sub(r"(?<=[a-zA-Z])(?:\^|\*\*)?(-?\d)\b", r"**\1", text)


def _pint_unit(unit: str) -> Any:
    """Returns pint's object for a unit, or None if pint cannot read it."""
    text = _pint_syntax(unit)
    # pint evaluates arithmetic, so it gets only names with small powers.
    if len(text) > 60 or re.search(r"\d", re.sub(r"(?<=[a-zA-Z])\*\*-?\d\b|^1(?=/|$)", "", text)):
        return None
    for spelling in (text.lower(), text) if text.isupper() and text != "K" else (text, text.lower()):
        try:
            return _registry().parse_units(spelling)
        except Exception:  # its parser raises whatever the text leads it to
            continue
    return None


@functools.cache
def _registry() -> Any:
    import pint  # it is slow to start, and is needed only where two units differ

    return pint.UnitRegistry()
