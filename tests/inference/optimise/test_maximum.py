"""A fit ends at the same maximum whatever the bounds, starts and units, and its warnings are true."""

import math
import re
from functools import cache

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

import oracle
import physmle
from physmle._inference.optimise.maximum_check import MaximumCheck
from physmle._inference.optimise.parameter_space import Axis
from support import ROOT, Kernel, kernel, kernel_data, run

DATA = kernel_data(60, seed=3)
POINTS = DATA[0]
NAMES = ("sigma", "length", "noise")


class WithMean(Kernel):
    """A base for models whose further parameters are only in the mean."""

    def covariance_derivative(self, points, block, name):
        return super().covariance_derivative(points, block, name) if name in NAMES else 0 * block


def decades(low, high):
    return st.integers(2 * low, 2 * high).map(lambda halves: 10 ** (halves / 2))


@cache
def plain_fit():
    return physmle.fit(Kernel, DATA)


def assert_same_fit(fit, expected, units=(1, 1, 1)):
    assert fit.converged and fit.warnings == expected.warnings
    for name, unit in zip(NAMES, units, strict=True):
        estimate = expected.parameters[name]
        assert fit.parameters[name].value / unit == pytest.approx(estimate.value, abs=0.03 * estimate.stderr)
        assert np.divide(fit.parameters[name].interval, unit) == pytest.approx(estimate.interval, rel=0.02)


def dense_maximum(values, covariance, starts):
    """The highest log-likelihood that Nelder-Mead finds, with a constant mean and log(noise) last."""

    def loss(point):
        matrix = covariance(*point[:-1]) + np.exp(2 * point[-1]) * np.eye(len(values))
        return -oracle.loglik(values, 0, matrix, np.ones((len(values), 1)))

    return -min(scipy.optimize.minimize(loss, start, method="Nelder-Mead").fun for start in starts)


@given(decades(-12, 12), decades(1, 280) | st.just(math.inf), st.sampled_from([0, -1]), st.floats(-9, 1))
def test_the_range_of_a_search_follows_the_scale_and_not_the_bounds(typical, slack, sign, position):
    lower = sign and -typical * slack
    axis = Axis.within("a", lower, typical * slack, typical)
    value = typical * 10**position * 0.99
    low, high = axis.limits()
    assert low < axis.coordinate(value) < high
    assert axis.value(axis.coordinate(value)) == pytest.approx(value, rel=1e-9, abs=1e-11 * typical * -sign)
    assert lower <= axis.value(max(low, -1e6)) < axis.value(min(high, 1e6)) <= typical * slack


@settings(max_examples=8)
@given(st.dictionaries(st.sampled_from(NAMES), st.tuples(st.just(0) | decades(-30, -4), decades(3, 300))))
def test_generous_bounds_change_nothing(bounds):
    assert_same_fit(physmle.fit(Kernel, DATA, bounds=bounds), plain_fit())


@settings(max_examples=8)
@given(st.fixed_dictionaries({"sigma": decades(-9, 3), "length": decades(-5, 2), "noise": decades(-4, 3)}))
def test_the_start_changes_nothing(start):
    assert_same_fit(physmle.fit(Kernel, DATA, set=start), plain_fit())


@settings(max_examples=6)
@given(decades(-15, 15), decades(-6, 6))
def test_the_units_change_nothing(value_unit, length_unit):
    fit = physmle.fit(Kernel, (POINTS * length_unit, DATA[1] * value_unit))
    assert_same_fit(fit, plain_fit(), (value_unit, length_unit, value_unit))


@pytest.mark.parametrize("start", [{}, {"sigma": 1e-13}])
def test_a_default_that_is_thirteen_decades_off_is_no_limit(start):
    class Unscaled(Kernel):
        sigma = physmle.Parameter(1.0, lower=0)

    fit = physmle.fit(Unscaled, (POINTS, 1e-13 * DATA[1]), set=start)
    assert_same_fit(fit, plain_fit(), (1e-13, 1, 1e-13))


@pytest.mark.parametrize("bounds", [(-1e9, 1e9), (-1e300, None), (-1e300, 1e300), (-1e12, 50)])
def test_generous_bounds_on_both_sides_of_zero_change_nothing(bounds):
    class Sloping(WithMean):
        slope = physmle.Parameter(0.0)

        def mean(self, points):
            return self.slope * points[:, 0]

    fit = physmle.fit(Sloping, DATA, bounds={"slope": bounds}, mean="constant")
    table = {"x": POINTS[:, 0], "y": POINTS[:, 1], "value": DATA[1], "east": POINTS[:, 0]}
    expected = physmle.fit(Kernel, table, covariates="east").coefficients["east"]
    assert fit.converged and not fit.warnings
    assert fit.parameters["slope"].value == pytest.approx(expected.value, abs=0.03 * expected.stderr)


@pytest.mark.parametrize("name", NAMES)
def test_a_generous_bound_changes_nothing_beside_one_that_binds(name):
    fits = [physmle.fit(Kernel, DATA, bounds={name: (3, upper)}) for upper in (None, 1e12)]
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=0.02)
    assert fits[1].parameters[name].value == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("start", [0.2, 0.5])
def test_a_source_is_found_from_a_place_where_it_fits_only_noise(start):
    class Source(WithMean):
        rate = physmle.Parameter(1.0, lower=0)
        place = physmle.Parameter(start, lower=0, upper=1)

        def mean(self, points):
            return self.rate * np.exp(-(((points[:, 0] - self.place) / 0.05) ** 2))

    values = DATA[1] + 4 * np.exp(-(((POINTS[:, 0] - 0.8) / 0.05) ** 2))
    fit = physmle.fit(Source, (POINTS, values), mean="constant")
    assert fit.parameters["place"].value == pytest.approx(0.8, abs=0.01) and fit.loglik > plain_fit().loglik


def source_fit(reach, start=0.0, side=-1, width=0.05, rate=(1.0, 0), height=4, is_declared=True):
    """Returns a fit of a source at x = 0.8, and its estimate of that x. The range of `place` is 0 < x < 1."""
    lower = side * reach
    bounds = (lower, reach)

    class Source(WithMean):
        amplitude = physmle.Parameter(*rate)
        place = physmle.Parameter(start * reach, *(bounds if is_declared else ()))

        def mean(self, points):
            centre = (self.place - lower) / (reach - lower)
            return self.amplitude * np.exp(-(((points[:, 0] - centre) / width) ** 2))

    values = DATA[1] + height * np.exp(-(((POINTS[:, 0] - 0.8) / width) ** 2))
    fit = physmle.fit(
        Source, (POINTS, values), mean="constant", bounds={} if is_declared else {"place": bounds}
    )
    return fit, (fit.parameters["place"].value - lower) / (reach - lower)


def assert_source_is_found(fit, centre):
    """The true source leaves the plain data, so the maximum is at least theirs."""
    assert fit.converged and fit.loglik > plain_fit().loglik and centre == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("is_declared", [True, False], ids=["declared", "given"])
@pytest.mark.parametrize("side", [-1, 0])
@pytest.mark.parametrize("width", [0.05, 0.15])
def test_a_source_is_found_in_any_unit(width, side, is_declared):
    for reach in (5e-4, 5e5, 5e11):
        assert_source_is_found(*source_fit(reach, side=side, width=width, is_declared=is_declared))


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "height"), [((1.0, 0), 4), ((1.0,), 4), ((1.0,), -4), ((0.0,), 4)])
def test_a_source_is_found_from_any_default(rate, height):
    for start in (-0.99, -0.2, 1e-6, 0.99):
        assert_source_is_found(*source_fit(5, start, rate=rate, height=height))


@pytest.mark.slow
def test_a_declared_range_gives_the_same_interval_in_any_unit():
    intervals = [source_fit(reach, width=0.15)[0].parameters["place"].interval for reach in (5, 5e5)]
    assert np.divide(intervals[1], 1e5) == pytest.approx(intervals[0], rel=1e-3)


def test_a_fit_in_which_all_parameters_matter_is_checked_for_nothing(monkeypatch):
    monkeypatch.setattr(MaximumCheck, "higher_point", lambda *_, **__: None)
    unchecked = physmle.fit(Kernel, DATA), physmle.fit(Kernel, (POINTS, np.sin(4 * POINTS[:, 0])))
    monkeypatch.undo()
    checked = physmle.fit(Kernel, DATA), physmle.fit(Kernel, (POINTS, np.sin(4 * POINTS[:, 0])))
    assert "noise is at the lower edge" in checked[1].warnings[0]
    assert [fit.products for fit in checked] == [fit.products for fit in unchecked]


def test_a_start_where_the_derivative_vanishes_is_left():
    class Signed(Kernel):
        sigma = physmle.Parameter(0.0)

    fit = physmle.fit(Signed, DATA)
    assert fit.loglik == pytest.approx(plain_fit().loglik, abs=1e-3) and not fit.warnings


class TwoScales(physmle.BlackBox):
    sigma_a = physmle.Parameter(0.7, lower=0)
    length_a = physmle.Parameter(0.1, lower=0)
    sigma_b = physmle.Parameter(0.7, lower=0)
    length_b = physmle.Parameter(0.1, lower=0)

    def covariance(self, points, block):
        first = kernel(points, points, self.sigma_a, self.length_a)
        return (first + kernel(points, points, self.sigma_b, self.length_b)) @ block


@pytest.mark.slow
@pytest.mark.parametrize("start", [{}, {"sigma_b": 1e-7}, {"sigma_b": 1e-3, "length_b": 1e-4}])
def test_two_parts_that_start_alike_or_vanish_do_not_end_at_a_saddle(start):
    points, long = kernel_data(120, seed=1, sigma=2, length=0.4, noise=0.05, dimension=1)
    root = np.linalg.cholesky(kernel(points, points, 0.5, 0.015) + 1e-9 * np.eye(120))
    values = long + root @ np.random.default_rng(2).standard_normal(120)

    def covariance(*logs):
        return kernel(points, points, *np.exp(logs[:2])) + kernel(points, points, *np.exp(logs[2:]))

    fit = physmle.fit(TwoScales, (points, values), set=start)
    best = dense_maximum(values, covariance, [np.log([2, 0.4, 0.5, 0.015, 0.05])])
    assert best > physmle.fit(Kernel, (points, values)).loglik + 1
    assert fit.converged and fit.loglik == pytest.approx(best, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_warning_names_only_an_edge_that_was_reached(seed):
    fit = physmle.fit(TwoScales, kernel_data(50, seed=seed), set={"sigma_b": 0.2, "length_b": 0.3})
    assert fit.loglik > physmle.fit(Kernel, kernel_data(50, seed=seed)).loglik - 0.01
    for name, side in re.findall(r"(\w+) is at the (\w+) edge", " ".join(fit.warnings)):
        value = fit.parameters[name].value
        assert value < 0.07 if side == "lower" else value > 1e6


@pytest.mark.slow
@pytest.mark.parametrize("declared", [(0.2, 0, 1), (0.2, 0), (0.3,)], ids=["two bounds", "one", "none"])
def test_a_parameter_in_a_step_is_found_by_comparing_values(declared):
    class Faulted(WithMean):
        place = physmle.Parameter(*declared)

        def mean(self, points):
            return 4.0 * (points[:, 0] > self.place)

    is_east = POINTS[:, 0] > 0.6
    data = (POINTS, DATA[1] + 4 * is_east)
    fit = physmle.fit(Faulted, data, mean="constant")
    assert np.array_equal(POINTS[:, 0] > fit.parameters["place"].value, is_east)
    assert fit.converged and fit.loglik == pytest.approx(plain_fit().loglik, abs=1e-3)
    for result in (fit, physmle.evaluate(Faulted, data)):
        (warning,) = (text for text in result.warnings if "place" in text)
        assert "its derivative misses" in warning and result.parameters["place"].interval is None


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 0.3], ids=["only there", "and elsewhere"])
def test_a_parameter_in_a_ufl_condition_is_found(slope):
    class Faulted(physmle.Model):
        place = physmle.Parameter(0.25, lower=0, upper=1)

        def outputs(self, mesh):
            x = ufl.SpatialCoordinate(mesh)[0]
            step = ufl.conditional(x > self.place, 4.0, 0.0) + slope * self.place * x
            return {"value": physmle.matern_field(mesh, sigma=0.3, length=0.3) + step}

    data = physmle.simulate(Faulted, POINTS, set={"place": 0.6, "noise": 0.1}, cell_size=0.15).to_frame()
    fit = physmle.fit(Faulted, data, cell_size=0.15)
    assert np.array_equal(POINTS[:, 0] > fit.parameters["place"].value, POINTS[:, 0] > 0.6)
    assert "derivative misses" in " ".join(fit.warnings) and "do not determine" not in " ".join(fit.warnings)


@pytest.mark.parametrize(("family", "name"), [("gamma", "shape"), ("negative-binomial", "size")])
def test_strong_overdispersion_is_estimated(family, name):
    """Under a field of almost no variance, the estimate is that of independent values."""
    generator = np.random.default_rng(0)
    amounts = generator.gamma(0.2, 50, len(POINTS))
    values = amounts if family == "gamma" else generator.poisson(amounts)
    mean = values.mean()

    def loss(shape):
        if family == "gamma":
            return -scipy.stats.gamma.logpdf(values, shape, scale=mean / shape).sum()
        return -scipy.stats.nbinom.logpmf(values, shape, shape / (shape + mean)).sum()

    expected = scipy.optimize.minimize_scalar(loss, bounds=(0.01, 5)).x
    fit = physmle.fit(Kernel, (POINTS, values), family=family, fix={"sigma": 1e-3, "length": 0.2})
    assert fit.parameters[name].value == pytest.approx(expected, rel=0.01) and expected < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "power"), [(1, 1.01), (0.25, 1.02), (30, 1.05)])
def test_the_highest_peak_in_a_tweedie_dispersion_is_found(unit, power):
    values = unit * np.random.default_rng(1).poisson(np.exp(1 + 0.5 * DATA[1]))
    model = {"family": "tweedie", "fix": {"power": power}}
    near = physmle.fit(Kernel, (POINTS, values), set={"dispersion": unit ** (2 - power)}, **model)
    fit = physmle.fit(Kernel, (POINTS, values), **model)
    assert fit.converged and fit.loglik > near.loglik - 0.01


ON_RANKS = """
import physmle
from mpi4py import MPI
from support import kernel, kernel_data

class Faulted(physmle.BlackBox):
    sigma = physmle.Parameter(0.0)
    place = physmle.Parameter(0.2, lower=0, upper=1)
    def covariance(self, points, block):
        if self.sigma > 50 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise ValueError("out of range")
        return kernel(points, points, self.sigma, 0.2) @ block
    def mean(self, points):
        return 4.0 * (points[:, 0] > self.place)

points, values = kernel_data(60, seed=3)
fit = physmle.fit(Faulted, (points, values + 4 * (points[:, 0] > 0.6)), mean="constant")
assert fit.converged and abs(fit.parameters["place"].value - 0.6) < 0.03, fit
assert 0.5 < abs(fit.parameters["sigma"].value) < 2 and len(set(MPI.COMM_WORLD.allgather(fit.loglik))) == 1
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_all_ranks_check_the_maximum_together(ranks):
    done = run(ranks, "-c", ON_RANKS, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_length_at_its_lower_edge_is_started_again():
    """These data were drawn with a length of 600. On this mesh a very short field is a second maximum."""
    table = ROOT / "tests" / "data" / "two_maxima.csv"
    keywords = {"cell_size": 250, "mesh_error": "off"}
    fit = physmle.fit("matern", table, **keywords)
    from_the_truth = physmle.fit("matern", table, set={"length": 600}, **keywords)
    assert fit.loglik == pytest.approx(from_the_truth.loglik, abs=0.01)
