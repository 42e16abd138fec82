"""Intervals in small data, against closed forms, dense algebra and their coverage."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import physmle
from support import Kernel, kernel, kernel_data


class Scaled(physmle.BlackBox):
    """A known correlation, so that a coefficient's exact interval is Student's."""

    sigma = physmle.Parameter(1.0, lower=0)

    def covariance(self, points, block):
        return self.sigma**2 * (kernel(points, points, 1, 0.2) @ block + 0.1 * block)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(count=st.integers(25, 60), seed=st.integers(0, 100), reml=st.booleans())
def test_with_a_known_correlation_the_intervals_are_near_student_s_and_chi_square_s(count, seed, reml):
    points, y = kernel_data(count, seed, length=0.5, noise=0.05)
    y = y + np.sin(6 * points[:, 0])
    fit = physmle.fit(Scaled, (points, y), mean="linear", fix={"noise": 0}, reml=reml)
    design = np.column_stack([np.ones(count), points])
    inverse = np.linalg.inv(kernel(points, points, 1, 0.2) + 0.1 * np.eye(count))
    unit_covariance = np.linalg.inv(design.T @ inverse @ design)
    coefficients = unit_covariance @ design.T @ inverse @ y
    residuals = y - design @ coefficients
    squares = residuals @ inverse @ residuals
    reaches = scipy.stats.t.ppf(0.975, count - 3) * np.sqrt(
        np.diagonal(unit_covariance) * squares / (count - 3)
    )
    slopes = [fit.coefficients[name].interval for name in ("x", "y")]
    assert np.mean(slopes, axis=1) == pytest.approx(coefficients[1:])
    excess = np.ptp(slopes, axis=1) / 2 / reaches[1:] - 1
    assert (excess > 0).all() and (excess < 1 / count).all()
    low, high = np.sqrt(squares / scipy.stats.chi2.ppf([0.975, 0.025], count - 3))
    assert 0.75 * low < fit.parameters["sigma"].interval[0] < low
    assert 0.99 * high < fit.parameters["sigma"].interval[1] < 1.25 * high


def test_a_noise_at_zero_has_an_interval_from_zero():
    fit = physmle.fit(Kernel, kernel_data(40, seed=1, noise=1e-3, length=0.08), profile="noise")
    noise = fit.parameters["noise"]
    assert "noise is at the lower edge" in fit.warnings[0] and "starts at 0" in fit.warnings[0]
    assert noise.interval[0] == 0 and 0.7 < noise.interval[1] / noise.profile_interval[1] < 2


def test_an_evaluation_keeps_plain_wald_intervals():
    result = physmle.evaluate(Kernel, kernel_data(30), set={"sigma": 1, "length": 0.2, "noise": 0.3})
    constant = result.coefficients["constant"]
    assert np.ptp(constant.interval) == pytest.approx(2 * 1.96 * constant.stderr, rel=1e-4)


def test_replicates_that_share_their_sites_give_the_intervals_of_the_same_data_far_apart():
    days = [kernel_data(20, seed) for seed in range(3)]
    points = np.tile(days[0][0], (3, 1))
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "day": np.repeat([0, 1, 2], 20)})
    table["value"] = np.sin(5 * table["x"] + table["day"]) + 0.2 * np.concatenate([y for _, y in days])
    start = {"sigma": 1, "length": 0.3, "noise": 0.2}
    by_day = physmle.fit(Kernel, table, replicate="day", set=start)
    apart = physmle.fit(Kernel, table.assign(x=table["x"] + 100 * table.pop("day")), set=start)
    for name, estimate in (by_day.parameters | by_day.coefficients).items():
        assert estimate.interval == pytest.approx(
            (apart.parameters | apart.coefficients)[name].interval, rel=0.01
        )


@pytest.mark.slow
def test_intervals_hold_the_truth_at_forty_sites():
    truth = {"sigma": 1.0, "length": 0.15, "noise": 0.3}
    held = []
    for seed in range(80):
        fit = physmle.fit(Kernel, kernel_data(40, seed, **truth))
        estimates = fit.parameters | fit.coefficients
        intervals = {name: estimates[name].interval or (np.nan, np.nan) for name in estimates}
        held.append([low <= truth.get(name, 0) <= high for name, (low, high) in intervals.items()])
    assert (np.mean(held, axis=0) >= 0.9).all(), np.mean(held, axis=0)
