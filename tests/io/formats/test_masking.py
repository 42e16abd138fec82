"""Packed and masked NetCDF variables, against what the netCDF4 library reads from the same file."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from support import measured


@st.composite
def variables(draw):
    """Returns a variable's type, its fill value, its other attributes, and its stored numbers."""
    kind = draw(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "f4", "f8"]))
    typed = np.dtype(kind).type
    stored = np.arange(5, 105, 5).astype(kind)
    stored[7] = netCDF4.default_fillvals[kind]
    fill_value = draw(st.sampled_from([None, typed(50)]))
    if fill_value is not None:
        stored[7] = 41
    attributes = {}
    if draw(st.booleans()):
        number = draw(st.sampled_from([np.float32, np.float64]))
        attributes |= {
            "scale_factor": number(draw(st.sampled_from([0.01, -0.5, 3]))),
            "add_offset": number(15),
        }
    attributes |= draw(
        st.sampled_from([{}, {"missing_value": typed(20)}, {"missing_value": typed([20, 65])}])
    )
    limits = [{}, {"valid_range": typed([10, 90])}, {"valid_min": typed(15)}, {"valid_max": typed(80)}]
    attributes |= draw(st.sampled_from(limits))
    if kind in ("i1", "i2") and draw(st.booleans()):
        attributes["_Unsigned"] = "true"
        stored[3] = -100
    return kind, fill_value, attributes, stored.reshape(4, 5)


def write(path, kind, fill_value, attributes, stored, day=0):
    is_classic = kind[0] != "u" and len(attributes) % 2
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC" if is_classic else "NETCDF4") as file:
        for name, size in (("time", 1), ("y", 4), ("x", 5)):
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = 2.0 * np.arange(size)
        file["time"].units = f"days since 2020-01-0{1 + day}"
        variable = file.createVariable("air", kind, ("time", "y", "x"), fill_value=fill_value)
        variable.setncatts(attributes)
        variable.set_auto_maskandscale(False)
        variable[:] = stored
    with netCDF4.Dataset(path) as file:
        return file["air"][:].compressed()


def check(variable, route):
    expected = write("a.nc", *variable)
    sources = {
        "file": lambda: "a.nc",
        "decoded": lambda: xr.load_dataset("a.nc"),
        "raw": lambda: xr.load_dataset("a.nc", mask_and_scale=False),
        "series": lambda: ["a.nc", "b.nc"],
    }
    if route == "series":
        expected = np.append(expected, write("b.nc", "f8", None, {}, np.ones((4, 5)), day=1))
    data = measured(sources[route](), time="time", missing="none")
    assert data.values[:, 0] == pytest.approx(expected, rel=1e-5, abs=1e-5)


routes = st.sampled_from(["file", "decoded", "raw", "series"])
pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")


@settings(max_examples=15)
@given(variables(), routes)
def test_gaps_are_those_that_netcdf4_masks(variable, route):
    check(variable, route)


@pytest.mark.slow
@settings(max_examples=150)
@given(variables(), routes)
def test_gaps_in_many_more_files(variable, route):
    check(variable, route)


def test_a_range_in_unpacked_units():
    """NCEP's reanalyses give it so, and netCDF4 would mask every value."""
    attributes = {"scale_factor": 0.01, "add_offset": 477.66, "valid_range": np.float32([150, 350])}
    stored = np.int16(-20_000 + 500 * np.arange(20)).reshape(4, 5)
    write("a.nc", "i2", None, attributes, stored)
    assert measured("a.nc").values[:, 0] == pytest.approx(277.66 + 5 * np.arange(15))


def test_an_array_in_memory_has_no_default_fill_value():
    image = xr.DataArray(np.uint8([[250, 255], [253, 251]]), {"y": [0.0, 2], "x": [0.0, 2]}, name="value")
    assert measured(image).values[:, 0].tolist() == [250, 255, 253, 251]
