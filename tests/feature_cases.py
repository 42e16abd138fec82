"""Small data sets that combine one level of each feature, with a reference in dense algebra.

A `Case` holds both what a user would pass and what that means. Each level of a feature is a function that
changes both. So a new feature is one more function in `FEATURES`, and `test_feature_pairs.py` then tries it
beside every level of every other.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.special
from scipy import stats

import physmle
from laplace_cases import FEM, heads, slopes

ROWS = 24
TARGETS = 4
DAYS = 3
NODES = len(FEM.points)
DRAWS = 10_000
# A link and its inverse.
IDENTITY = (np.positive, np.positive)
LOG = (np.log, np.exp)
LOGIT = (scipy.special.logit, scipy.special.expit)


def field_itself(z):
    return z, np.eye(len(z))


def normal(case, eta):
    return stats.norm(eta, case.noise)


def at_the_site(row):
    return np.array([[row.x, row.y]]), np.ones(1)


@dataclass
class Case:
    """A data set of `ROWS` rows, which are followed in `table` by `TARGETS` places to predict at.

    Attributes:
        table: The columns that any feature may use.
        model: As the user names it.
        keywords: Those of `evaluate`, but for the parameters' `values`.
        state: Takes a field at the nodes to the output there, and to its Jacobian.
        quadrature: Takes a row of the data to its points and their weights.
        terms: The columns of the regression.
        link: The link, and its inverse.
        distribution: Takes the case and the linear predictors to scipy's distribution of the data.
        weight: Takes the case to the weights that replace the density's curvature, if any do.
        transform: The function of the values that is modelled, and its inverse.
        is_censored: The lowest values are known only by a limit.
    """

    table: pd.DataFrame
    model: object = "matern"
    keywords: dict = field(default_factory=lambda: {"mesh": "m.msh", "mean": "none"})
    values: dict = field(default_factory=lambda: {"sigma": 0.6, "length": 0.3, "noise": 0.3})
    state: Callable = field_itself
    quadrature: Callable = at_the_site
    terms: tuple = ()
    link: tuple = IDENTITY
    distribution: Callable = normal
    weight: Callable | None = None
    transform: tuple = IDENTITY
    is_censored: bool = False

    @property
    def data(self):
        return self.table[:ROWS]

    @property
    def noise(self):
        known = self.data["error"].to_numpy() * self.values["noise"] * ("known_noise" in self.keywords)
        return np.hypot(self.values["noise"], known)


class SameField(physmle.BlackBox):
    """The covariance that `matern` has on the tests' mesh."""

    sigma = physmle.Parameter(1.0, lower=0)
    length = physmle.Parameter(0.2, lower=0)

    def covariance(self, points, block):
        return self.matrix(points) @ block

    def matrix(self, points):
        at = FEM.at(points[:, :2])
        return self.sigma**2 * at @ FEM.matern(self.length) @ at.T


class SameFieldInTime(SameField):
    timescale = physmle.Parameter(1.0, lower=0)

    def matrix(self, points):
        return super().matrix(points) * np.exp(-np.abs(points[:, 2:] - points[:, 2]) / self.timescale)


def plain(case):
    """Leaves the defaults."""


def with_keywords(**keywords):
    return lambda case: case.keywords.update(keywords)


def black_box(case):
    case.model = SameField
    del case.keywords["mesh"]


def darcy(case, linearise):
    case.model = "darcy"
    case.keywords |= {"field_mesh": "m.msh", "linearise": linearise}
    case.values["noise"] = 0.04
    at_mean, jacobian = heads(np.zeros(NODES))
    case.state = heads if linearise == "mode" else lambda z: (at_mean + jacobian @ z, jacobian)


def in_time(case):
    case.keywords["time"] = "day"
    case.values["timescale"] = 2.0
    if case.model is SameField:
        case.model = SameFieldInTime
    else:
        case.keywords["options"] = {"in_time": "ar1"}


def between_two_ends(case, measure):
    """Every other row of the data has a second end."""
    case.keywords |= {"ends": "x2,y2", "measure": measure}
    shares = (np.arange(16) + 0.5) / 16 if measure == "average" else np.array([0, 1])
    weights = np.full(16, 1 / 16) if measure == "average" else np.array([1, -1])

    def quadrature(row):
        if np.isnan(row.x2):
            return at_the_site(row)
        return np.outer(1 - shares, [row.x, row.y]) + np.outer(shares, [row.x2, row.y2]), weights

    case.quadrature = quadrature


def known_noise(case):
    case.keywords |= {"known_noise": "known", "free": "noise"}
    case.table["known"] = case.table["error"] * case.values["noise"]


def regression(case, terms):
    case.keywords |= {"mean": "constant", "covariates": list(terms[1:])}
    case.terms = terms


def logarithms(case):
    case.keywords["transform"] = "log"
    case.transform = LOG


def student(case):
    case.keywords["family"] = "student"
    case.values["df"] = 8.0
    case.distribution = lambda case, eta: stats.t(8.0, eta, case.noise)
    case.weight = lambda case: 9 / 11 / case.noise**2


def linked(case, family, link, distribution, **values):
    case.keywords["family"] = family
    case.values = {name: value for name, value in case.values.items() if name != "noise"} | values
    case.link = link
    case.distribution = distribution


def poisson(case):
    linked(case, "poisson", LOG, lambda case, eta: stats.poisson(case.data["size"].to_numpy() * np.exp(eta)))
    case.keywords["exposure"] = "size"


def binomial(case):
    sizes = case.data["size"].to_numpy()
    linked(case, "binomial", LOGIT, lambda case, eta: stats.binom(sizes, scipy.special.expit(eta)))
    case.keywords["trials"] = "size"


def gamma(case):
    linked(case, "gamma", LOG, lambda case, eta: stats.gamma(5.0, scale=np.exp(eta) / 5), shape=5.0)


def censored(case):
    case.keywords["limits"] = "limit"
    case.is_censored = True


# The first level of each feature is the default.
FEATURES = {
    "model": {
        "matern": plain,
        "black box": black_box,
        "darcy": partial(darcy, linearise="prior"),
        "darcy at the mode": partial(darcy, linearise="mode"),
    },
    "time": {"steady": plain, "ar1": in_time},
    "rows": {
        "points": plain,
        "lines": partial(between_two_ends, measure="average"),
        "differences": partial(between_two_ends, measure="difference"),
    },
    "replicates": {"one": plain, "two": with_keywords(replicate="plot")},
    "noise": {"estimated": plain, "known": known_noise},
    "regression": {
        "none": plain,
        "constant": partial(regression, terms=("constant",)),
        "covariate": partial(regression, terms=("constant", "depth")),
    },
    "likelihood": {"full": plain, "restricted": with_keywords(reml=True)},
    "transform": {"none": plain, "log": logarithms},
    "family": {
        "gaussian": plain,
        "student": student,
        "poisson": poisson,
        "binomial": binomial,
        "gamma": gamma,
    },
    "limits": {"none": plain, "lower": censored},
    "engine": {engine: with_keywords(engine=engine) for engine in ("dense", "sparse", "hodlr", "kalman")},
}


def case_of(levels):
    """The case with some levels, by feature. Its values are a draw from its own model."""
    generator = np.random.default_rng(0)
    count = ROWS + TARGETS
    table = pd.DataFrame(generator.uniform(0.1, 0.9, (count, 4)), columns=["x", "y", "x2", "y2"])
    table.loc[(table.index % 2 == 0) | (table.index >= ROWS), ["x2", "y2"]] = np.nan
    table["day"] = np.where(table.index < ROWS, table.index % DAYS, DAYS - 1)
    table["plot"] = table.index // 2 % 2
    table["size"] = np.where(table.index < ROWS, generator.integers(4, 9, count), 1)
    table["error"] = generator.uniform(0.5, 1, count)
    table["depth"] = generator.standard_normal(count)
    case = Case(table.assign(constant=1.0))
    for feature, changes in FEATURES.items():
        changes.get(levels.get(feature), plain)(case)

    reference = Reference(case)
    truth = np.append(generator.standard_normal(reference.size), np.full(len(case.terms), 0.3))
    measured = case.distribution(case, reference.predictors(reference.linearised(truth)[0])[:ROWS])
    values = measured.rvs(random_state=generator)
    limit = np.quantile(values, 0.25, method="lower") if case.is_censored else -np.inf
    case.table["modelled"] = pd.Series(np.maximum(values, limit))
    case.table["is_at_limit"] = np.append(values <= limit, np.zeros(TARGETS, bool))
    case.table["value"] = case.transform[1](case.table["modelled"])
    case.table["limit"] = case.transform[1](limit) if case.is_censored else np.nan
    return case


class Reference:
    """A case's posterior. The unknowns are the fields as independent standard normals, then the coefficients.

    Args:
        case: The data and their model.
        sigma: Replaces the case's value of that parameter.
        is_known: A mask of the data that count.
        coefficients: If these are given, they are no unknowns.
    """

    def __init__(self, case, sigma=None, is_known=True, coefficients=None):
        self.case = case
        self.is_known = is_known
        values = case.values
        days = np.arange(DAYS if "time" in case.keywords else 1)
        plots = 2 if "replicate" in case.keywords else 1
        in_days = np.linalg.cholesky(np.exp(-np.abs(days[:, None] - days) / values.get("timescale", 1)))
        in_space = (sigma or values["sigma"]) * np.linalg.cholesky(FEM.matern(values["length"]))
        self.root = np.kron(np.eye(plots), np.kron(in_days, in_space))
        self.size = len(self.root)

        rules = [case.quadrature(row) for row in case.table.itertuples()]
        self.sums = scipy.linalg.block_diag(*(weights for _, weights in rules))
        rows = case.table.iloc[np.abs(self.sums).argmax(axis=0)]
        layers = np.eye(plots * len(days))[rows["plot"] % plots * len(days) + rows["day"] % len(days)]
        at_nodes = FEM.at(np.vstack([points for points, _ in rules]))
        self.at_points = (layers[:, :, None] * at_nodes[:, None]).reshape(len(rows), -1)
        design = rows[list(case.terms)].to_numpy(copy=True)
        # A covariate belongs to the whole row, while a difference takes the constant away.
        design[:, 1:] *= (np.sign(self.sums) / np.abs(self.sums).sum(axis=1)[:, None]).sum(axis=0)[:, None]
        self.offsets = 0 if coefficients is None else design @ coefficients
        self.design = design if coefficients is None else design[:, :0]

    def linearised(self, unknowns):
        """The linear predictors at the points of all rows, and their Jacobian."""
        fields = (self.root @ unknowns[: self.size]).reshape(-1, NODES)
        states, jacobians = zip(*map(self.case.state, fields), strict=True)
        at_points = self.at_points @ np.concatenate(states) + self.design @ unknowns[self.size :]
        of_fields = self.at_points @ scipy.linalg.block_diag(*jacobians) @ self.root
        return at_points + self.offsets, np.hstack([of_fields, self.design])

    def predictors(self, at_points):
        """The link of each row's mean response, for points along the last axis."""
        link, response = self.case.link
        return link(response(at_points) @ self.sums.T)

    def log_density(self, eta):
        data = self.case.data
        distribution = self.case.distribution(self.case, eta)
        density = distribution.logpmf if hasattr(distribution.dist, "pmf") else distribution.logpdf
        values = data["modelled"].to_numpy()
        is_at_limit = data["is_at_limit"].to_numpy()
        below = distribution.logcdf(values) if is_at_limit.any() else 0
        return self.is_known * np.where(is_at_limit, below, density(values))

    def weights(self, eta, curvatures):
        """The curvature that the Laplace approximation takes for each value's log-density."""
        case = self.case
        if case.weight is None:
            return curvatures
        # At a limit it is the information in whether a value lies below.
        distribution = case.distribution(case, eta)
        limits = case.data["modelled"].to_numpy()
        at_limit = distribution.pdf(limits) ** 2 / (distribution.cdf(limits) * distribution.sf(limits))
        return self.is_known * np.where(case.data["is_at_limit"], at_limit, case.weight(case))

    def find_mode(self):
        """Sets the mode and the precision there by Gauss-Newton steps, and returns Laplace's likelihood."""
        self.mode = np.zeros(self.size + self.design.shape[1])
        prior = 1.0 * (np.arange(len(self.mode)) < self.size)
        for _ in range(500):
            at_points, jacobian = self.linearised(self.mode)
            eta = self.predictors(at_points)[:ROWS]
            changes = [self.predictors(at_points + step * jacobian.T) for step in (1e-5, -1e-5)]
            of_rows = (changes[0] - changes[1]).T[:ROWS] / 2e-5
            step = 0.03 * (self.case.noise if "noise" in self.case.values else 1)
            gradients, curvatures = slopes(self.log_density, eta, step)
            self.precision = of_rows.T * self.weights(eta, curvatures) @ of_rows + np.diag(prior)
            change = np.linalg.solve(self.precision, of_rows.T @ gradients - prior * self.mode)
            if np.abs(change).max() < 1e-6:
                break
            self.mode = self.mode + change / max(1, np.abs(change).max())
        else:
            raise AssertionError("the reference found no mode")
        is_restricted = self.case.keywords.get("reml", False)
        integrated = len(prior) if is_restricted else self.size
        logdet = np.linalg.slogdet(self.precision[:integrated, :integrated])[1]
        logdet -= (integrated - self.size) * np.log(2 * np.pi)
        return self.log_density(eta).sum() - (prior @ self.mode**2 + logdet) / 2

    def draws(self):
        """Draws of each row's linear predictor, by importance resampling with the model as at the mode."""
        self.find_mode()
        generator = np.random.default_rng(1)
        white = generator.standard_normal((DRAWS, len(self.mode)))
        changes = scipy.linalg.solve_triangular(np.linalg.cholesky(self.precision).T, white.T).T
        at_points, jacobian = self.linearised(self.mode)
        eta = self.predictors(at_points + changes @ jacobian.T)
        squares = (white**2).sum(axis=1) - ((self.mode + changes)[:, : self.size] ** 2).sum(axis=1)
        weights = scipy.special.softmax(self.log_density(eta[:, :ROWS]).sum(axis=1) + squares / 2)
        assert 1 / (weights @ weights) > 500, "too few of the reference's draws count"
        return generator.choice(eta, DRAWS, p=weights)
