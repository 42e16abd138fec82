import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from physmle._covariance import rational


def spectrum(terms, values):
    return sum(
        term.weight * values**-term.power / (1 + term.share * (values - 1) if term.pole else 1)
        for term in terms
    )


@given(st.floats(0.75, 4.5), st.floats(1.1, 7))
def test_the_terms_are_positive_and_within_the_stated_error(power, decades):
    (whole, fraction), values = rational.split(power), np.geomspace(1, 10**decades, 97)
    terms = rational.terms(whole, fraction, 10**decades)
    assert all(term.weight >= 0 and 0 <= term.share <= 1 for term in terms)
    error = np.abs(spectrum(terms, values) * values**power - 1).max()
    assert error <= 1.01 * rational.relative_error(fraction, 10**decades) + 1e-8


@pytest.mark.parametrize(("top", "bound"), [(30, 0.006), (500, 0.009), (1e4, 0.017), (2e5, 0.043)])
def test_the_errors_in_the_manual(top, bound):
    assert (
        bound * 0.85 < max(rational.relative_error(each, top) for each in np.linspace(0, 0.99, 100)) < bound
    )


def test_whole_powers_are_exact_and_the_slope_is_continuous_through_them():
    values = np.geomspace(1, 800, 9)
    assert [term.weight for term in rational.terms(2, 0.0, 800.0)] == [1, 0, 0, 0, 0]
    below, at, above = (
        spectrum(rational.terms(*rational.split(2 + step), 800.0), values) * values**2
        for step in (-1e-6, 0, 1e-6)
    )
    assert (above - at) / 1e-6 == pytest.approx((at - below) / 1e-6, abs=1e-3)
    assert (above - at) / 1e-6 == pytest.approx(-np.log(values), abs=0.1)


def test_a_fixed_width_keeps_the_ripple_in_place_as_the_length_grows():
    near_top = np.geomspace(1e-3, 1, 20)
    ripples = [
        spectrum(rational.terms(0, 0.5, top, 1e5), top * near_top) * (top * near_top) ** 0.5
        for top in (5e4, 2e5)
    ]
    assert ripples[0] == pytest.approx(ripples[1], rel=1e-10) and np.ptp(ripples[0]) > 0.01
