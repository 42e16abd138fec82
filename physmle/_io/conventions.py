"""Finds the coordinates and the values of a source where the user did not name them."""

import re
from collections.abc import Sequence

from physmle._errors import InputError, argument, listing
from physmle._io.table import Source, plain

# For each role: CF standard names, then a pattern for plain column names.
_ROLES = {
    "x": (("projection_x_coordinate",), r"x|xcoord(inate)?|coordx|coordsx1|easting|utm[xe]|s1|x1|xk?m"),
    "y": (("projection_y_coordinate",), r"y|ycoord(inate)?|coordy|coordsx2|northing|utm[yn]|s2|x2|yk?m"),
    "z": ((), r"z|s3|x3"),
    "longitude": (("longitude",), r"(decimal|x|nav)?(lon|long|lng|longitude)(deg|dd)?"),
    "latitude": (("latitude",), r"(decimal|x|nav)?(lat|latitude)(deg|dd)?"),
    "eastward": (
        ("eastward_wind", "x_wind", "grid_eastward_wind"),
        r"u(10m?|100|grd|wnd|wind|as)?|windu|(eastward|x)wind.*|ucomponentofwind.*",
    ),
    "northward": (
        ("northward_wind", "y_wind", "grid_northward_wind"),
        r"v(10m?|100|grd|wnd|wind|as)?|windv|(northward|y)wind.*|vcomponentofwind.*",
    ),
    "speed": (("wind_speed",), r"windspeed(?!.*gust).*|speed|wspd|ws|ff|sknt"),
    "direction": (
        ("wind_from_direction", "wind_to_direction"),
        r"wind(from|to)?dir.*|(from)?direction|dir|wdir|wd|dd|drct",
    ),
}
_DEGREES = {"longitude": r"degrees?(e|east)", "latitude": r"degrees?(n|north)"}
_BOOKKEEPING = r"unnamed\d+|index|row|no|id|fid|objectid|(station|site)(id)?|date|time|datetime|timestamp"


def has_role(source: Source, name: str, role: str) -> bool:
    header = source.headers[name]
    (standard_names, pattern) = _ROLES[role]
    if header.standard_name in standard_names or (
        role in _DEGREES and re.fullmatch(_DEGREES[role], plain(header.units))
    ):
        return True
    return bool(re.fullmatch(pattern, plain(name)))


def _with_roles(source: Source, roles: Sequence[str], keyword: str) -> list[str] | None:
    found = [[name for name in source.headers if has_role(source, name, role)] for role in roles]
    if not all(found):
        return None
    if roles[0] == "x" and len(found) > 1:
        # In `s1, s2, y` the y is the response: partners differ in their x or 1 alone.
        twins = [
            (a, b) for a in found[0] for b in found[1] if plain(b) == plain(a).replace("1", "2") != plain(a)
        ]
        found[:2] = [[name] for name in twins[0]] if len(twins) == 1 else found[:2]
    for role, names in zip(roles, found, strict=True):
        if len(names) > 1:
            raise InputError(
                f"{source.label}: {listing(names)} could each be {role}; choose with {argument(keyword)}"
            )
    return [names[0] for names in found]


def coordinates(source: Source, dimension: int, values: Sequence[str] | None) -> list[str]:
    """Projected ones if there are any, else longitude and latitude.

    `values` are the columns known to be values, or None if one must be left over for them.
    """
    spare = sum(header.numeric for header in source.headers.values()) - (values is None)
    choices = (
        [("x", "y", "z")] * (dimension == 3)
        + [("x", "y"), ("longitude", "latitude")] * (dimension > 1)
        + [("x",)]
    )
    for roles in choices:
        names = _with_roles(source, roles, "coords")
        if names and not set(names) & set(values or ()):
            measured = sum(source.headers[name].numeric for name in names)
            # A lone x serves only if nothing is left over that could be a second coordinate.
            others = [
                name for name in source.headers if name not in (values or ()) and has_role(source, name, "y")
            ]
            if measured <= spare and (
                len(names) > 1 or dimension == 1 or (spare <= 1 + len(values or ()) and not others)
            ):
                return names
    raise InputError(
        f"{source.label}: which of {listing(source.headers, 20)} are the coordinates? "
        f"Name them with {argument('coords')}"
    )


def values(source: Source, outputs: Sequence[str], taken: Sequence[str], is_vector: bool) -> list[str]:
    """The columns named as the model's outputs; else a wind; else those left over, if they are as many."""
    free = [name for name in source.headers if name not in taken]
    named = [name for output in outputs for name in free if plain(name) == plain(output)]
    if len(named) == len(outputs):
        return named
    if len(outputs) == 2:
        for roles in (("eastward", "northward"), ("speed", "direction")):
            if pair := _with_roles(source, roles, "values"):
                return pair
    left = [
        name
        for name in free
        if source.headers[name].numeric
        and not re.fullmatch(_BOOKKEEPING, plain(name))
        and not (has_role(source, name, "longitude") or has_role(source, name, "latitude"))
    ]
    if len(left) == len(outputs) and not named:
        return left
    if named and not is_vector:
        return named
    raise InputError(
        f"{source.label}: the model observes {listing(outputs)}; "
        f"name the matching column(s) with {argument('values')}. "
        f"Numeric columns: {listing(left, 20) or '(none)'}"
    )


def has_time_column(source: Source) -> bool:
    return any(re.search(r"date|time|valid", plain(name)) for name in source.headers)
