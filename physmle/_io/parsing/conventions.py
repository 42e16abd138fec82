"""Finds the coordinates and the values of a source where the user did not name them.

A *source* is an opened table or gridded file, whose variables count as columns here.

A column's *role*, such as "x", "latitude" or "speed", is told from its name, its units and its CF standard
name. `_ROLES` lists the roles.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from physmle._io.parsing import angles, cells, units
from physmle._io.table import Source, Table, plain
from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array


@dataclass(frozen=True)
class _Role:
    """The signs by which a column is recognised as having one role.

    All but `standard_names` are regular expressions, for text without letter case and punctuation. The
    default, `(?!)`, matches nothing.

    Attributes:
        standard_names: The role's standard names in the CF conventions.
        names: The usual names.
        rare_names: Names that count only if no column has a usual one.
        word: A word that may stand among others in a name, and counts as a rare name does.
        unit: Units that only this role has.
    """

    standard_names: tuple[str, ...]
    names: str
    rare_names: str = "(?!)"
    word: str = "(?!)"
    unit: str = "(?!)"


# A unit of length at the end of a name, as in `z_km`.
_LENGTH = r"([kcm]?m|ft)"
_ROLES = {
    "x": _Role(
        ("projection_x_coordinate",),
        r"x|xcoord(inate)?|coordx|coordsx1|easting|utm[xe]|s1|x1|xk?m",
        rare_names=rf"(x|xcoord(inate)?|easting|utm[xe]){_LENGTH}",
    ),
    "y": _Role(
        ("projection_y_coordinate",),
        r"y|ycoord(inate)?|coordy|coordsx2|northing|utm[yn]|s2|x2|yk?m",
        rare_names=rf"(y|ycoord(inate)?|northing|utm[yn]){_LENGTH}",
    ),
    "z": _Role((), r"z|s3|x3", rare_names=rf"(z|zcoord(inate)?|coordz){_LENGTH}?|coordsx3"),
    "longitude": _Role(
        ("longitude",),
        r"(decimal|x|nav)?(lon|long|lng|longitude)(deg|dd)?",
        rare_names=r".*longitud.*|(dec|gps|site|stn|station|[tuv])(lon|long|lng)|l(ä|ae)ngengrad",
        word="lon|lons|long|lng",
        unit=r"deg(rees?)?([ew]|east|west)",
    ),
    "latitude": _Role(
        ("latitude",),
        r"(decimal|x|nav)?(lat|latitude)(deg|dd)?",
        rare_names=r".*latitud.*|(dec|gps|site|stn|station|[tuv])lat|breitengrad",
        word="lat|lats",
        unit=r"deg(rees?)?(n|north|south)|degreess",
    ),
    "eastward": _Role(
        ("eastward_wind", "x_wind", "grid_eastward_wind"),
        r"u(10m?|100|grd|wnd|wind|as)?|windu|(eastward|x)wind.*|ucomponentofwind.*",
        word="eastward|zonal",
    ),
    "northward": _Role(
        ("northward_wind", "y_wind", "grid_northward_wind"),
        r"v(10m?|100|grd|wnd|wind|as)?|windv|(northward|y)wind.*|vcomponentofwind.*",
        word="northward|meridional",
    ),
    "speed": _Role(
        ("wind_speed", "sea_water_speed"),
        r"windspeed(?!.*gust).*|speed|wspd|ws|ff|sknt",
        rare_names=r"(?!.*gust).*(speed|spd).*|(ws|ff|si)\d+m?",
    ),
    "direction": _Role(
        ("wind_from_direction", "wind_to_direction", "sea_water_velocity_to_direction"),
        r"wind(from|to)?dir.*|(from)?direction|dir|wdir|wd|drct",
        rare_names=r".*(direction|richtung|bearing|heading|azimuth).*|(wd|dd|wdir|wnddir)(\d+m?)?",
        word="dir",
    ),
}
# The names of columns that number, label or date the rows, and so hold no measurements.
_BOOKKEEPING = r"unnamed\d+|index|row|no|id|fid|objectid|(station|site)(id)?|date|time|datetime|timestamp"
_TIME_WORDS = r"(date|time)s?|datetime|timestamp|valid|year|yyyy|yr|month|day|doy|hour|week|season|datum"
# A word for a time that follows one of these is part of a unit, as in `mm_per_day`, `mm_day` or `degree_day`.
_BEFORE_A_UNIT_OF_TIME = r"per|pro|[kcmµu]?[mgl]|ft|inch(es)?|t|ha|[km]?j|k?wh|deg(ree)?s?|pct|percent"
# The names of columns that may be a third coordinate, but may as well be measurements or point downward.
_HEIGHTS = rf"(depth|height|elev(ation)?|alt(itude)?){_LENGTH}?"
# The strengths of evidence that a column has a role.
_USUAL = 2
_RARE = 1


def words(name: str) -> list[str]:
    """Returns the words of a name in lower case: `stationLon_2` gives "station" and "lon"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def length_unit_in_name(name: str) -> str:
    """Returns the unit of length with which a name such as `depth_m` ends, or ""."""
    *before, last = words(name) or [""]
    return last if before and last in ("mm", "cm", "m", "km", "ft") else ""


def has_role(source: Source, name: str, role: str) -> bool:
    """Whether anything in a column's name or header suggests the role, even a rare name or one word."""
    return _evidence(source, name, role) > 0


def has_usual_role(source: Source, name: str, role: str) -> bool:
    """Whether a column has the role beyond doubt: by a usual name, a standard name or its units."""
    return _evidence(source, name, role) == _USUAL


def names_a_coordinate(title: str) -> bool:
    """Whether a column's title is a usual name for x or for longitude."""
    return any(re.fullmatch(_ROLES[role].names, plain(title)) for role in ("x", "longitude"))


def axis_named(name: str) -> int | None:
    """Returns 0 if a coordinate's name says x or east, 1 for y or north, 2 for a height, and else None."""
    axes = [
        (("x", "longitude"), r"e|east(ings?)?|x|lon"),
        (("y", "latitude"), r"n|north(ings?)?|y|lat"),
        (("z",), rf"z|{_HEIGHTS}"),
    ]
    for axis, (roles, other_words) in enumerate(axes):
        patterns = [pattern for role in roles for pattern in (_ROLES[role].names, _ROLES[role].rare_names)]
        if re.fullmatch("|".join(patterns), plain(name)) or any(
            re.fullmatch(other_words, word) for word in words(name)
        ):
            return axis
    return None


def has_y_first(coords: Sequence[str]) -> bool:
    """Whether the names of some coordinates say that y or north comes before x or east."""
    return [axis_named(name) for name in coords[:2]] == [1, 0]


def are_mirrored(coords: Sequence[str], others: Sequence[str]) -> bool:
    """Whether the names of two sets of coordinates say that one has x first, and the other y."""
    axes, other_axes = ([axis_named(name) for name in names[:2]] for names in (coords, others))
    return axes in ([0, 1], [1, 0]) and axes == other_axes[::-1]


def is_geographic(source: Source, names: Sequence[str]) -> bool:
    """Whether the first two of the named columns are longitude and latitude.

    If their names only hint so, their units must be degrees or absent, and most values must be in range.
    """
    if len(names) < 2:
        return False
    headers = [source.headers[name] for name in names[:2]]
    evidence = min(_evidence(source, names[0], "longitude"), _evidence(source, names[1], "latitude"))
    if evidence == _USUAL:
        return True
    if any(header.standard_name.startswith("grid_") for header in headers):  # a rotated-pole grid
        return False
    is_xy = has_role(source, names[0], "x") and has_role(source, names[1], "y")
    if not evidence and not (is_xy and all(units.is_degrees(header.units) for header in headers)):
        return False
    if not all(units.is_degrees(header.units or "degrees") for header in headers):
        return False
    table = source.table(names[:2], [])
    try:
        longitude = angles.degrees(table, names[0], "EW", ())
        latitude = angles.degrees(table, names[1], "NS", ())
    except InputError:  # reading them will say what is wrong
        return True
    return bool(np.mean((np.abs(longitude) > 360) | (np.abs(latitude) > 90)) < 0.5)


def counts_pixels(source: Source, name: str) -> bool:
    """Whether a coordinate only numbers the rows or columns of an image."""
    header = source.headers[name]
    if header.dimensions or header.units:
        return header.is_index
    try:
        return is_count(np.unique(cells.numbers(source.table([name], []), name)))
    except InputError:
        return False


def is_count(values: Array) -> bool:
    """Whether the values are exactly 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(np.array_equal(values, start + np.arange(len(values))) for start in (0, 1))


def coordinates(
    source: Source, dimension: int, values: Sequence[str] | None, taken: Sequence[str] = ()
) -> list[str]:
    """Returns the names of the coordinate columns: projected ones if any, else longitude and latitude.

    Args:
        source: The opened data.
        dimension: The most coordinates to look for.
        values: The columns that hold the measured values. None means that they are not yet known, so that one
            numeric column must be left over for them.
        taken: The columns that have another use.

    Raises:
        InputError: If the coordinates cannot be told.
    """
    value_columns = values or ()
    # The columns of numbers, less one if it must be kept for the values.
    usable_count = sum(_holds_numbers(source, name) for name in source.headers)
    if values is None:
        usable_count -= 1
    candidates = [
        name
        for name in source.headers
        if all(_is_coordinate_of(source, value, name) for value in value_columns)
    ]
    candidates = [name for name in candidates if name not in taken]
    if geometry := geometry_axes(source):  # an attribute may add a height, but no other place
        candidates = [name for name in candidates if name in geometry or not _is_horizontal(source, name)]
    planes = [("x", "y"), ("longitude", "latitude")]
    if _is_located_by_degrees_alone(source, candidates):
        planes.reverse()
    # The sets of roles to look for, in order of preference.
    systems: list[tuple[str, ...]] = (
        [("x", "y", "z"), ("longitude", "latitude", "z")] if dimension == 3 else []
    )
    if dimension > 1:
        systems += planes
    if dimension == 1 or not geometry:
        systems.append(("x",))
    for roles in systems:
        names = _columns_with_roles(source, candidates, roles, "coords")
        if names and not set(names) & set(value_columns):
            numeric_count = sum(source.headers[name].numeric for name in names)
            # A lone x serves only if nothing is left over that could be a second coordinate.
            y_columns = [
                name for name in source.headers if name not in value_columns and has_role(source, name, "y")
            ]
            if numeric_count <= usable_count and (
                len(names) > 1 or dimension == 1 or (usable_count <= 1 + len(value_columns) and not y_columns)
            ):
                if dimension == 3 and len(names) == 2 and numeric_count < usable_count:
                    unused = [name for name in candidates if name not in value_columns]
                    _refuse_unnamed_height(source, names, unused)
                return names
    if values is None and dimension > 1:
        for roles in planes:
            if names := _columns_with_roles(source, candidates, roles, "coords"):
                raise InputError(
                    f"{source.label} has no column of numbers for the values, beside {listing(names)}; "
                    f"if one of those holds the values, name the others with {argument('coords')}"
                )
    raise InputError(
        f"{source.label}: which of {listing(source.headers, 20)} are the coordinates? "
        f"Name them with {argument('coords')}"
    )


def geometry_axes(source: Source) -> list[str]:
    """Returns the coordinate columns that features have from their geometry; none for other sources."""
    return list(source.geometry_axes) if isinstance(source, Table) else []


def _refuse_unnamed_height(source: Source, plane: list[str], candidates: Sequence[str]) -> None:
    """Raises an InputError if a candidate may be the third coordinate, which the `plane` would do without."""
    for name in candidates:
        if re.fullmatch(_HEIGHTS, plain(name)):
            with_height = argument("coords", ",".join([*plane, name]))
            without_height = argument("coords", ",".join(plane))
            raise InputError(
                f"{source.label}: is {name} the third coordinate? Add {with_height} if so, "
                f"and {without_height} if not"
            )


def has_coordinates(source: Source) -> bool:
    """Whether any column looks like an x coordinate or a longitude."""
    return any(has_role(source, name, role) for name in source.headers for role in ("x", "longitude"))


def values(
    source: Source, outputs: Sequence[str], taken: Sequence[str], is_vector: bool, has_limits: bool = False
) -> list[str]:
    """Returns the names of the columns that hold the measured values of a model's `outputs`.

    These are the columns named as the outputs; else, for two outputs, a wind; else the numeric columns that
    are not `taken`, if there are as many as outputs. Failing that, columns named as only some outputs will
    do, unless `is_vector` says that the outputs are the components of one vector. Otherwise it raises an
    InputError. If the data have detection limits, as `has_limits` says, columns with non-detects come first.
    """
    candidates = [name for name in source.headers if name not in taken]
    named = [name for output in outputs for name in candidates if plain(name) == plain(output)]
    if len(outputs) == 2 and (wind_columns := _surface_wind(source, named)):
        return wind_columns
    if len(named) == len(outputs):
        return named
    if len(outputs) == 2 and (wind_columns := wind(source, candidates)):
        return wind_columns
    leftover = measured_columns(source, taken)
    if len(leftover) == len(outputs) and not named:
        return leftover
    if has_limits and not named and len(censored := censored_columns(source, leftover)) == len(outputs):
        return censored
    if named and not is_vector:
        return named
    raise InputError(
        f"{source.label}: the model observes {listing(outputs)}; "
        f"name the matching column(s) with {argument('values')}. "
        f"Numeric columns: {listing(leftover, 20) or '(none)'}"
    )


def wind(source: Source, candidates: Sequence[str]) -> list[str] | None:
    """Returns the two columns of a wind: its components, or else its speed and direction; None if absent."""
    components = _surface_wind(source, [name for name in candidates if re.fullmatch("[uv]", plain(name))])
    components = components or _columns_with_roles(source, candidates, ("eastward", "northward"), "values")
    return components or _columns_with_roles(source, candidates, ("speed", "direction"), "values")


def measured_columns(source: Source, taken: Sequence[str]) -> list[str]:
    """Returns the numeric columns that are not `taken`, and so may hold measurements.

    Row numbers, ids, times, longitudes, latitudes and pixel numbers are left out. So are the attributes x
    and y of features, if they have both.
    """
    geometry = geometry_axes(source)
    attributes = [name for name in source.headers if geometry and name not in geometry]
    by_role = [[name for name in attributes if has_usual_role(source, name, role)] for role in "xy"]
    other_place = by_role[0] + by_role[1] if all(by_role) else []
    return [
        name
        for name in source.headers
        if name not in taken
        and _holds_numbers(source, name)
        and not re.fullmatch(_BOOKKEEPING, plain(name))
        and not (has_usual_role(source, name, "longitude") or has_usual_role(source, name, "latitude"))
        and not (plain(name) in ("x", "y") and counts_pixels(source, name))
        and name not in other_place
    ]


def censored_columns(source: Source, candidates: Sequence[str]) -> list[str]:
    """Returns the candidates that hold measurements of which some are censored, such as `<0.5`."""
    if not isinstance(source, Table):
        return []
    texts = [name for name in candidates if source.cells[name].dtype.kind == "O"]
    return [name for name in texts if cells.has_censored_numbers(map(str, source.cells[name]))]


def has_time_column(source: Source) -> bool:
    """Whether a column's name suggests a date or a time of day, which stamps each row."""
    stamp_words = r"(obs|utc|local|sample|start|end|gps)?(date|time|datetime|timestamp|valid)(utc|local)?"
    return any(re.fullmatch(stamp_words, word) for name in source.headers for word in words(name))


def names_a_time(name: str) -> bool:
    """Whether a name is `t`, or has a word for a time such as "date" or "year", other than in a rate."""
    name_words = words(name.replace("/", " per "))
    for position, word in enumerate(name_words):
        if re.fullmatch(_TIME_WORDS, word):
            earlier_words = name_words[:position]
            follows_a_unit = position > 1 and re.fullmatch(_BEFORE_A_UNIT_OF_TIME, earlier_words[-1])
            is_in_a_unit = follows_a_unit or earlier_words in (["mm"], ["degree"]) or "per" in earlier_words
            return "date" in word or not is_in_a_unit
    return bool(re.fullmatch(r"t(_(s|sec|min|h|hr|d))?", name))


def _evidence(source: Source, name: str, role: str) -> int:
    """Returns the strength of the evidence that a column has a role: `_USUAL`, `_RARE`, or 0 for none."""
    header = source.headers[name]
    signs = _ROLES[role]
    has_unit = re.fullmatch(signs.unit, plain(header.units.replace("°", "deg")))
    if header.standard_name in signs.standard_names or has_unit or re.fullmatch(signs.names, plain(name)):
        return _USUAL
    if header.standard_name.startswith("grid_l"):
        return 0
    has_word = any(re.fullmatch(signs.word, word) for word in words(name))
    return _RARE if has_word or re.fullmatch(signs.rare_names, plain(name)) else 0


def _columns_with_roles(
    source: Source, candidates: Sequence[str], roles: Sequence[str], keyword: str
) -> list[str] | None:
    """Returns, for each role, the candidate column with the strongest evidence for it.

    Returns None if a role has no column, or two roles share one. A tie raises an InputError, which tells the
    user to choose with the argument named `keyword`, such as "coords".
    """
    matches = []
    for role in roles:
        evidence = {name: _evidence(source, name, role) for name in candidates}
        strongest = max([_RARE, *evidence.values()])
        matches.append([name for name in candidates if evidence[name] == strongest])
    if not all(matches):
        return None
    if roles[0] == "x" and len(matches) > 1:
        # In `s1, s2, y` the y is the response, so a pair of names that differ only by 1 and 2 is preferred.
        numbered_pairs = [
            (a, b)
            for a in matches[0]
            for b in matches[1]
            if plain(b) == plain(a).replace("1", "2") != plain(a)
        ]
        matches[:2] = [[name] for name in numbered_pairs[0]] if len(numbered_pairs) == 1 else matches[:2]
    for role, names in zip(roles, matches, strict=True):
        if len(names) > 1:
            raise InputError(
                f"{source.label}: {listing(names)} could each be {role}; choose with {argument(keyword)}"
            )
    chosen = [names[0] for names in matches]
    return chosen if len(set(chosen)) == len(chosen) else None


def _is_horizontal(source: Source, name: str) -> bool:
    return any(has_role(source, name, role) for role in ("x", "y", "longitude", "latitude"))


def _is_coordinate_of(source: Source, value: str, coordinate: str) -> bool:
    """Whether every dimension of a coordinate variable is also a dimension of the value variable.

    On a staggered grid, that holds for only some of the coordinates.
    """
    return set(source.headers[coordinate].dimensions) <= set(source.headers[value].dimensions)


def _is_located_by_degrees_alone(source: Source, candidates: Sequence[str]) -> bool:
    """Whether the candidates include longitude and latitude, while any x and y only number pixels."""
    if not all(
        any(has_role(source, name, role) for name in candidates) for role in ("longitude", "latitude")
    ):
        return False
    plane = [name for name in candidates if any(has_usual_role(source, name, role) for role in "xy")]
    return all(counts_pixels(source, name) for name in plane)


def _holds_numbers(source: Source, name: str) -> bool:
    """Whether a column is numeric, or is text that holds numbers and censored cells such as `<0.5`."""
    return source.headers[name].numeric or bool(censored_columns(source, [name]))


def _surface_wind(source: Source, uv_names: Sequence[str]) -> list[str] | None:
    """Returns the variables u10 and v10, the wind at 10 m, if it is to be preferred to the pair `uv_names`.

    That is so where the pair has a further dimension, such as levels. Otherwise it returns None.
    """
    pair = [name for wanted in ("u10", "v10") for name in source.headers if plain(name) == wanted]
    if len(pair) != 2 or len(uv_names) != 2:
        return None
    surface_dimensions = set(source.headers[pair[0]].dimensions)
    return pair if set(source.headers[uv_names[0]].dimensions) - surface_dimensions else None
