"""A direction keeps its sense, whatever else its name and description say."""

from itertools import product

import pytest
import xarray as xr

from physmle._io.parsing.direction_sense import points_towards
from physmle._io.table import Header
from support import measured

# Each description comes with whether the direction is the one that the flow goes to.
DESCRIPTIONS = {
    "direction": False,
    "wind direction": False,
    "wind direction over water": False,
    "current wind direction": False,
    "direction from which the wind is blowing": False,
    "direction the current is coming from": False,
    "wind direction (from)": False,
    "current direction, meteorological convention": False,
    "wind from direction": False,
    "current direction from": False,
    "direction the current sets from": False,
    "direction wind is headed to": True,
    "direction that the waves run to": True,
    "current direction": True,
    "direction of ice drift": True,
    "direction of the wind-driven current": True,
    "wind to direction": True,
    "wind direction (to)": True,
    "direction the wind is blowing to": True,
    "direction towards which the wind blows": True,
    "wind direction, oceanographic convention": True,
}
ASIDES = [
    "",
    " relative to true north",
    ", 0 to 360",
    ", from 0 to 360 degrees",
    ", clockwise from north",
    ", from true north towards east",
    ", rounded to 10 degrees",
    ", derived from u and v",
    ", reduced to 10 m",
]


def eastward(name="direction", speed="speed", **attributes):
    """Returns the eastward component of a speed of 5 in the direction 270°."""
    stations = {"x": ("station", [0.0, 1]), "y": ("station", [0.0, 2]), speed: ("station", [5.0, 5])}
    stations[name] = ("station", [270.0, 270], {"units": "degrees"} | attributes)
    return measured(xr.Dataset(stations), ("u", "v"), values=[speed, name]).values[0, 0]


def test_an_aside_never_reverses_a_direction():
    for description, aside, spelt in product(DESCRIPTIONS, ASIDES, [str, str.title]):
        header = Header(long_name=spelt(description + aside))
        assert points_towards("dir", header, "speed", Header()) == DESCRIPTIONS[description], header.long_name


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"standard_name": "direction_of_sea_ice_velocity"}, -5),
        ({"standard_name": "sea_water_velocity_from_direction"}, 5),
        ({"standard_name": "wind_to_direction", "long_name": "wind direction from the mast"}, -5),
        ({"name": "wind_dir_0_to_360"}, 5),
        ({"name": "windToDir"}, -5),
        ({"name": "dir_to"}, -5),
        ({"name": "dir_rel_to_north"}, 5),
        ({"long_name": "wind direction relative to true north"}, 5),
        ({"speed": "current_speed"}, -5),
    ],
)
def test_names_that_give_the_sense(keywords, expected):
    assert eastward(**keywords) == pytest.approx(expected)


def test_a_bare_word_in_a_name_decides():
    stems = ["dir_{}_deg", "wind_{}", "wind_dir_{}_10m", "{}_deg", "current_{}", "current_dir_{}_deg"]
    asides = ["", "_deg_0_to_360", "_rel_to_north", "_from_true", "_derived_from_uv"]
    for stem, word, aside in product(stems, ["to", "from"], asides):
        name = stem.format(word) + aside
        assert points_towards(name, Header(), "speed", Header()) == (word == "to"), name
    for stem, aside in product(["wind_dir", "current_dir"], asides):
        assert points_towards(stem + aside, Header(), "speed", Header()) == (stem == "current_dir")
