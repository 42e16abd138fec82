"""The table of roles: the public functions agree with it, and a new row of it needs no other code."""

import inspect
import json
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import physmle
from physmle._io import roles
from physmle._io.data import Roles, open_data
from physmle._io.roles import ExtraRole, Form, Labels, Numbers, all_roles
from physmle._messages.keywords import documented_arguments
from physmle._observations.reading.places import read_places
from support import Kernel, kernel_data

FUNCTIONS = [
    ("fit", physmle.fit),
    ("evaluate", physmle.evaluate),
    ("evaluate", physmle.Likelihood),
    ("simulate", physmle.simulate),
    ("inspect", physmle.inspect),
    ("predict", physmle.predict),
    ("predict", physmle.Fit.predict),
]
NEW_ROLES = [
    ExtraRole("tilt", Form.COLUMN, ("fit",), "", cells=Numbers("at most 90", lambda tilts: tilts <= 90)),
    ExtraRole("teams", Form.COLUMNS, ("fit",), "", cells=Labels(), is_compared=False),
    ExtraRole("depth", Form.COLUMN, ("fit",), "", cells=Labels(), is_read_at_points=False),
    ExtraRole("codes", Form.TERMS, ("fit",), ""),
]


@pytest.mark.parametrize(("command", "function"), FUNCTIONS)
def test_a_function_takes_the_keywords_that_the_table_gives_its_command(command, function):
    taken = set(inspect.signature(function).parameters) & {role.keyword for role in all_roles()}
    assert taken == {role.keyword for role in all_roles() if command in role.commands}


def test_read_takes_and_explains_the_whole_table():
    keywords = {role.keyword for role in all_roles()} | {"source", "comm"}
    assert set(inspect.signature(physmle.read).parameters) == keywords
    assert set(documented_arguments(inspect.getdoc(physmle.read))) == keywords


def test_each_core_role_is_an_attribute_unless_opening_uses_it_up():
    attributes = {field.name for field in fields(Roles)} - {"extra_names"}
    assert attributes | {"select", "decimal"} == {role.keyword for role in roles.CORE_ROLES}


@pytest.fixture
def table():
    """Some data, while the table of roles has four more rows."""
    points, values = kernel_data(20)
    columns = {"x": points[:, 0], "y": points[:, 1], "value": values, "slope": np.arange(20.0)}
    roles.EXTRA_ROLES.extend(NEW_ROLES)
    yield pd.DataFrame(columns).assign(crew=["a", "b"] * 10, boat=[1, 2, 3, 4] * 5, layer="top")
    del roles.EXTRA_ROLES[-len(NEW_ROLES) :]


def opened(table, **changes):
    keywords = {"tilt": "Slope", "teams": "crew,boat", "depth": "layer", "codes": "soil.tif"}
    return open_data(table, **keywords | changes)


def test_new_roles_are_read_saved_and_loaded(table):
    physmle.evaluate(Kernel, opened(table), order=0).save("fit.json")
    saved = json.loads(Path("fit.json").read_text())["state"]["measurements"]["schema"]
    assert (saved["tilt"], saved["teams"], saved["codes"]) == ("slope", ["crew", "boat"], ["soil.tif"])
    data = physmle.load("fit.json", model=Kernel)._state.measurements
    assert data.schema.values == ["value"] and data.schema.extra_names["tilt"] == ["slope"]
    joined = data.subset(np.array([5, 2])).followed_by(data.subset(np.array([7])))
    assert joined.extra_arrays["tilt"].tolist() == [5, 2, 7]
    assert joined.extra_arrays["teams"].tolist() == [["b", "2"], ["a", "3"], ["b", "4"]]


def test_new_roles_are_read_at_the_points_that_have_them(table):
    fitted = physmle.evaluate(Kernel, opened(table), order=0)._state.measurements

    def points_without(*columns):
        return read_places(open_data(table[3:5].drop(columns=list(columns))), fitted, {}, False).as_fitted

    assert set(points_without().extra_arrays) == {"tilt", "teams"}
    assert points_without("crew", "boat").extra_arrays["tilt"].tolist() == [3, 4]
    with pytest.raises(physmle.InputError, match="must have all of crew.*boat, or none"):
        points_without("boat")
    with pytest.raises(physmle.InputError, match="has no slope, which the fitted data have"):
        fitted.followed_by(replace(fitted, extra_arrays={}))


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("slope", 91, "row 3: slope is 91, and must be at most 90"),
        ("slope", np.nan, "row 3: slope is nan"),
        ("crew", "", "row 3: crew is missing"),
    ],
)
def test_a_bad_cell_of_a_new_role_is_named(table, column, cell, message):
    table.loc[2, column] = cell
    with pytest.raises(physmle.InputError, match=message):
        physmle.evaluate(Kernel, opened(table), order=0)


def test_new_roles_enter_the_checkpoint_and_the_comparison(table):
    small = physmle.fit(Kernel, opened(table), mean="none", checkpoint="checkpoint.json")
    steeper = opened(table.assign(slope=table["slope"] + 1))
    with pytest.raises(physmle.InputError, match="checkpoint of other data"):
        physmle.fit(Kernel, steeper, mean="none", checkpoint="checkpoint.json")
    with pytest.raises(physmle.InputError, match="differ in their tilt"):
        physmle.compare(small, physmle.fit(Kernel, steeper, mean="constant"))
    large = physmle.fit(Kernel, opened(table, teams=None, values="value"), mean="constant")
    assert physmle.compare(small, large).added == ["constant"]
