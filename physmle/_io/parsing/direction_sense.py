"""Tells whether a compass direction is the one that a flow goes to, or the one that it comes from."""

import re

from physmle._io.parsing.conventions import words
from physmle._io.table import Header

# These patterns are for text in lower case, with one space between its words.
_MOTION = r"\b(?:(?:go|com|blow|flow|mov|travell?|propagat|arriv)(?:ing|es|s|e)?|sets|setting)"
_DIRECTION = r"(?:dir|direction|wdir|wd|degrees?|deg)"
_FROM = rf"{_MOTION} from\b|\bfrom (?:which|where)|from ?dir|{_DIRECTION} ?from$|\bmeteorological conv"
_TO = (
    rf"{_MOTION} (?:to|towards?)\b|\b(?:head|point|drift|direct)(?:ing|ed|s) to\b"
    rf"|\bto (?:which|where)|(?:\b|wind)to ?dir|{_DIRECTION} ?to$|\boceanographic conv"
)
# A range such as "from 0 to 360", and a reference such as "clockwise from north", say nothing of the sense.
_RANGE = r"(?i)(?:from[\s_]*)?\d+[\s_]*(?:°|deg[a-z]*)?[\s_]*to[\s_]*[+-]?\d+"
_COMPASS_POINT = r"(?:the )?(?:true |magnetic |grid |geographic )?(?:north|east|n)"
_REFERENCE = (
    rf" ?\b(?:(?:rel|relative|ref|reference|respect) to(?: {_COMPASS_POINT})?"
    rf"|(?:from|to|towards?) (?:{_COMPASS_POINT}|true|magnetic))\b"
)
# Nor does an account of how the numbers were made, such as "derived from" or "reduced to".
_METHOD = r"\b[a-z]+[^e\s]ed (?:to|from)\b"
_WATER = {"current", "currents", "curr", "water", "drift", "drifter", "ice", "tidal"}


def points_towards(name: str, header: Header, speed_name: str, speed_header: Header) -> bool:
    """Returns whether the column `name` gives the direction that a flow goes to.

    Its CF standard name decides, or else "to" or "from" in its name, or a phrase such as "blowing to" in its
    description. Failing that, custom does: a wind is named by where it comes from, and a current by where it
    goes.
    """
    standard_name = header.standard_name.lower()
    if "from_direction" in standard_name:
        return False
    if "to_direction" in standard_name or re.match(r"direction_of_.*(velocity|displacement)", standard_name):
        return True
    for text, is_name in ((name, True), (header.long_name, False), (header.units, False)):
        if (stated := _stated_sense(text, is_name)) is not None:
            return stated
    for text in (
        f"{name} {standard_name}",
        header.long_name,
        f"{speed_name} {speed_header.standard_name} {speed_header.long_name}",
    ):
        said = set(words(re.sub(r"(?i)wind[\s_-]*(driven|induced)", "", text)))
        if said & {"heading", "course"}:
            return True
        if said & {"wind", "winds", "wave", "waves", "swell"}:
            return False
        if said & _WATER:
            return True
    return False


def _stated_sense(text: str, is_name: bool) -> bool | None:
    """Returns True if a text says "to", False if it says "from", and None if it says neither.

    Of several phrases the first counts, since a description may go on to say what the direction is not. A
    bare "to" or "from" counts anywhere in a name, but in a description only at the end of a clause.
    """
    for clause in re.split(r"[(),;:\"']", re.sub(_RANGE, " ", text)):
        phrase = " ".join(words(clause))
        without_reference = re.sub(_REFERENCE, "", phrase).strip()
        for candidate, towards in ((phrase, _TO), (without_reference, rf"{_TO}|\btowards?\b")):
            if match := re.search(rf"({towards})|{_FROM}", candidate):
                return match[1] is not None
        for word in re.sub(_METHOD, "", without_reference).split()[0 if is_name else -1 :]:
            if word in ("to", "from") and (is_name or not re.search(rf"(?i)\b{word}\s+\d", clause)):
                return word == "to"
    return None
