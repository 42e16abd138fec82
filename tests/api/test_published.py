"""Fits of public data on the default mesh, against published or dense fits of the exact Matérn kernel."""

import numpy as np
import pandas as pd
import pytest

import physmle


def within_a_quarter(fit, expected):
    found = fit.parameters | fit.coefficients
    assert fit.converged
    assert {
        name: abs(found[name].value - value) / found[name].stderr < 0.25 for name, value in expected.items()
    } == dict.fromkeys(expected, True)


@pytest.mark.slow
def test_spdetoy(public):
    fit = physmle.fit("matern", public / "fields" / "spdetoy.csv")
    within_a_quarter(
        fit, {"constant": 9.5349, "sigma": np.sqrt(3.3234), "length": 0.1156, "noise": np.sqrt(0.2709)}
    )


@pytest.mark.slow
def test_meuse_in_metres_and_kilometres(public):
    frame, fits = pd.read_csv(public / "fields" / "meuse.csv"), []
    for unit in (1, 1000):
        fits.append(
            physmle.fit(
                "matern",
                frame.assign(x=frame.x / unit, y=frame.y / unit),
                values="zinc",
                transform="log",
                covariates="sqrt(dist)",
            )
        )
        within_a_quarter(
            fits[-1], {"sigma": np.sqrt(0.1182), "length": 126.3 / unit, "noise": np.sqrt(0.0710)}
        )
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-3) == pytest.approx(-74.456, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "select", "n"),
    [
        ("hrrr_idaho_20180722.nc", {"time": 0, "x": ":10", "y": ":10"}, 200),
        ("AROME_MetCoOp_00_DEF_20160114_subset.nc", {"time": 0, "x": ":10", "y": ":10"}, 200),
        ("gfswave_atlantic_20210826T12.nc", {"latitude": "150:160", "longitude": "200:210"}, 200),
        ("ndfd_20170603T1800.nc", {"x": ":10", "y": ":10"}, 200),
    ],
)
def test_wind_files_are_read_by_convention(public, name, select, n):
    result = physmle.evaluate("wind", public / "wind" / name, select=select, order=0, cell_size=None)
    assert result.n == n and result.converged


def test_elevation_at_nu_three_halves(public):
    fit = physmle.fit("matern", public / "fields" / "elevation.csv", fix={"nu": 1.5})
    within_a_quarter(fit, {"constant": 848.3, "sigma": 3510**0.5, "length": 1.198, "noise": 48.1**0.5})
    assert fit.loglik == pytest.approx(-242.1, abs=0.1)


@pytest.mark.slow
def test_spdetoy_with_nu_free(public):
    within_a_quarter(physmle.fit("matern", public / "fields" / "spdetoy.csv", free="nu"), {"nu": 1.086})
