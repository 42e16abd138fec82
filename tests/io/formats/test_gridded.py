from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr

import physmle

VALUES = {"rho": 0.3, "sigma_phi": 300, "sigma_chi": 100, "length": 150, "noise": 0.5}


def grid():
    u, v = np.random.default_rng(0).normal(0, 3, (2, 2, 1, 5, 6)).round(2)
    axes = {
        "time": np.array(["2024-01-01", "2024-01-02"], "M8[ns]"),
        "height": [10.0],
        "row": np.arange(5.0),
        "col": np.arange(6.0),
    }
    dataset = xr.Dataset(
        {
            "a": (list(axes), u, {"standard_name": "x_wind"}),
            "b": (list(axes), v, {"standard_name": "y_wind"}),
        },
        axes,
    )
    dataset["col"].attrs["standard_name"], dataset["row"].attrs["standard_name"] = (
        "projection_x_coordinate",
        "projection_y_coordinate",
    )
    return dataset


def loglik(data, **keywords):
    return physmle.evaluate(
        "wind",
        data,
        set={"length": 2, "sigma_phi": 3, "sigma_chi": 1, "noise": 1},
        order=0,
        mean="none",
        cell_size=1,
        **keywords,
    ).loglik


def test_packing_masks_descending_axes_and_order_of_dimensions():
    dataset = grid()
    dataset["a"][0, 0, 1, 1] = dataset["b"][0, 0, 2, 2] = np.nan
    table = (
        dataset.isel(time=0)
        .to_dataframe()
        .reset_index()[["col", "row", "a", "b"]]
        .set_axis(list("xyuv"), axis=1)
    )
    dataset["b"][0, 0, 2, 2] = 300
    dataset["b"].attrs["valid_range"] = np.int16([-9000, 9000])
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -32767}
    dataset.isel(row=slice(None, None, -1)).transpose("col", ...).to_netcdf(
        "d.nc", encoding={"a": packing, "b": packing}
    )
    assert loglik("d.nc", select={"time": 0}) == pytest.approx(loglik(table))


def test_extra_dimensions():
    assert loglik(grid(), replicate="time") == pytest.approx(
        sum(loglik(grid(), select={"time": each}) for each in (0, -1))
    )
    with pytest.raises(physmle.InputError, match="select={'time': 0}.*replicate='time'"):
        loglik(grid())
    with pytest.raises(physmle.InputError, match="from 0 to 1"):
        loglik(grid(), select={"time": 2})


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_truncated_file_is_refused(kind):
    grid().to_netcdf("d.nc", format=kind)
    Path("d.nc").write_bytes(Path("d.nc").read_bytes()[:-200])
    with pytest.raises(physmle.InputError, match="truncated"):
        loglik("d.nc", select={"time": 0})


def stations(longitude):
    generator = np.random.default_rng(1)
    return {
        "lon": longitude + generator.uniform(-8, 8, 40),
        "lat": generator.uniform(60, 68, 40),
        **dict(zip("uv", generator.normal(0, 2, (2, 40)), strict=True)),
    }


@pytest.mark.slow
def test_the_date_line_and_0_to_360_change_nothing():
    plain, across = stations(0), stations(180)
    variants = [
        plain,
        plain | {"lon": plain["lon"] % 360},
        across,
        across | {"lon": (across["lon"] + 180) % 360 - 180},
    ]
    fits = [physmle.evaluate("wind", each, set=VALUES, order=0, cell_size=60) for each in variants]
    maps = [
        fit.predict({"lon": each["lon"][:5], "lat": each["lat"][:5]})
        for fit, each in zip(fits, variants, strict=True)
    ]
    assert (
        np.ptp([fit.loglik for fit in fits]) < 1e-6
        and np.ptp([each["u_mean"] for each in maps], axis=0).max() < 1e-6
    )
    assert (
        np.array_equal(maps[3]["lon"], variants[3]["lon"][:5]) and np.ptp(fits[3].predict(grid=4)["lon"]) < 16
    )


def test_winds_are_turned_to_the_plane_and_back():
    """The same wind, projected and turned by hand from geodesics, must give the same likelihood."""
    data = stations(20)
    fit = physmle.evaluate("wind", data, set=VALUES | {"noise": 0.01}, order=0, cell_size=30, mean="none")
    project, geod = pyproj.Proj(fit._state.measurements.schema.frame.projection), pyproj.Geod(ellps="WGS84")
    here = np.array(project(data["lon"], data["lat"]))
    ahead = geod.fwd(data["lon"], data["lat"], np.degrees(np.arctan2(data["u"], data["v"])), np.ones(40))[:2]
    heading = np.array(project(*ahead)) - here
    wind = heading / np.hypot(*heading) * np.hypot(data["u"], data["v"])
    by_hand = physmle.evaluate(
        "wind", (here.T, wind.T), set=VALUES | {"noise": 0.01}, order=0, cell_size=30, mean="none"
    )
    assert fit.loglik == pytest.approx(by_hand.loglik, rel=1e-5) and fit.units["distance"] == "km"
    assert np.hypot(*(here[:, 0] - here[:, 1])) == pytest.approx(
        geod.line_length(data["lon"][:2], data["lat"][:2]) / 1000, rel=0.003
    )
    back = fit.predict(data)
    assert np.allclose([back["u_mean"], back["v_mean"]], [data["u"], data["v"]], atol=0.05)


def test_true_north_on_a_projected_grid():
    """On a polar stereographic grid, a north wind blows away from the pole."""
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": 0,
        "latitude_of_projection_origin": 90,
        "standard_parallel": 60,
        "false_easting": 0,
        "false_northing": 0,
    }
    axis, attributes = ("x", [-900.0, -300, 300, 900], {"units": "km"}), {"grid_mapping": "crs"}
    fields = {
        "wind_speed": (("y", "x"), np.ones((4, 4)), attributes),
        "wind_direction": (("y", "x"), np.zeros((4, 4)), attributes),
    }
    dataset = xr.Dataset(fields | {"crs": ((), 0, mapping)}, {"x": axis, "y": ("y", *axis[1:])})
    keywords = {"order": 0, "mean": "none", "cell_size": 600}
    x, y = (np.ravel(coordinate) for coordinate in np.meshgrid(axis[1], axis[1]))
    outward = {"x": x, "y": y, "u": x / np.hypot(x, y), "v": y / np.hypot(x, y)}
    in_plane = physmle.evaluate("wind", outward, **keywords)
    fit = physmle.evaluate("wind", dataset, **keywords)
    assert fit.loglik == pytest.approx(in_plane.loglik, abs=1e-4)
    table = fit.residuals()
    assert np.allclose(table["observed"], np.where(table["output"] == "u", 0, -1), atol=1e-6)
