"""The tilted distributions of expectation propagation: one measurement's density times a normal cavity.

The cavity is the distribution of that measurement's linear predictor η, given all the other data.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from physmle._covariance.operator import Values
from physmle._numerics.arrays import Array
from physmle._observations.censored import Censored
from physmle._observations.families import Family, Gaussian, Given, Student
from physmle._observations.responses import Responses

# The nodes of the quadrature, in standard deviations of η. A limit cuts a density off, and needs more.
_NODES = np.linspace(-6.5, 6.5, 27)
_NODES_AT_A_LIMIT = np.linspace(-6.5, 6.5, 131)
# Student's t is a mixture of normal distributions. These are the logarithms of their relative precisions.
_LOG_PRECISIONS = np.linspace(-16, 3, 58)


@dataclass(frozen=True)
class Normals:
    """The means and the variances of n normal distributions."""

    means: Array
    variances: Array

    def __getitem__(self, index: Array) -> "Normals":
        return Normals(self.means[index], self.variances[index])


def tilted_cumulants(responses: Responses, values: Values, cavities: Normals, marginals: Normals) -> Array:
    """Returns the means, the variances and the third cumulants of all tilted distributions, as three rows.

    The `marginals` are close to those distributions, and say where a quadrature must look.
    """
    cumulants = np.empty((3, len(responses.values)))
    for members, family, given in responses.parts(values):
        measured = responses.values[members]
        cavity = cavities[members]
        if isinstance(family, Censored) and isinstance(family.uncensored, Gaussian):
            cumulants[:, members] = _of_censored_normal(measured, family.side, given, cavity)
        elif isinstance(family, Gaussian):
            cumulants[:, members] = _of_normal(measured, given.variances, cavity)
        elif isinstance(family, Student):
            cumulants[:, members] = _of_student(measured, given, cavity)
        else:
            cumulants[:, members] = _by_quadrature(family, measured, given, cavity, marginals[members])
    return cumulants


def _of_normal(measured: Array, noise: Array, cavity: Normals) -> tuple[Array, Array, Array]:
    gain = cavity.variances / (cavity.variances + noise)
    return cavity.means + gain * (measured - cavity.means), gain * noise, np.zeros(gain.shape)


def _of_censored_normal(
    limits: Array, side: int, given: Given, cavity: Normals
) -> tuple[Array, Array, Array]:
    """Returns the cumulants in closed form, from those of a truncated normal distribution."""
    spread = np.sqrt(cavity.variances + given.variances)
    z = side * (cavity.means - limits) / spread
    mills = np.sqrt(2 / np.pi) / scipy.special.erfcx(-z / np.sqrt(2))
    gain = side * cavity.variances / spread
    lost_share = np.clip(mills * (z + mills), 0, 1)
    third = lost_share * (z + 2 * mills) - mills
    return cavity.means + gain * mills, cavity.variances - gain**2 * lost_share, gain**3 * third


def _of_student(measured: Array, given: Given, cavity: Normals) -> tuple[Array, Array, Array]:
    """Returns the cumulants by a quadrature over the noise's precision, given which all is normal."""
    half_df = given.parameters["df"] / 2
    # With many degrees of freedom the precision is concentrated, and the nodes draw together.
    log_precisions = _LOG_PRECISIONS[:, None] / max(1, np.sqrt(half_df / 3))
    noise = given.variances * np.exp(-log_precisions)
    total = cavity.variances + noise
    log_masses = half_df * (log_precisions - np.exp(log_precisions))
    log_masses = log_masses - (np.log(total) + (measured - cavity.means) ** 2 / total) / 2
    means, variances, _ = _of_normal(measured, noise, cavity)
    return _of_mixture(log_masses, means, variances)


def _by_quadrature(
    family: Family, measured: Array, given: Given, cavity: Normals, marginal: Normals
) -> tuple[Array, Array, Array]:
    nodes = _NODES_AT_A_LIMIT if isinstance(family, Censored) else _NODES
    predictors = marginal.means + nodes[:, None] * np.sqrt(marginal.variances)
    with np.errstate(all="ignore"):
        log_masses = np.array([family.log_density(measured, eta, given) for eta in predictors])
    log_masses = np.where(np.isnan(log_masses), -np.inf, log_masses)
    log_masses -= (predictors - cavity.means) ** 2 / (2 * cavity.variances)
    means, variances, third = _of_mixture(log_masses, predictors, 0.0)
    # A distribution that is narrower than the nodes' spacing is resolved once the marginal has followed it.
    return means, np.maximum(variances, marginal.variances * (nodes[1] - nodes[0]) ** 2 / 4), third


def _of_mixture(log_masses: Array, means: Array, variances: Array | float) -> tuple[Array, Array, Array]:
    """Returns the cumulants of mixtures of normal distributions, with a row for each component."""
    masses = scipy.special.softmax(log_masses, axis=0)
    mean = (masses * means).sum(axis=0)
    departures = means - mean
    squares = departures**2
    variance = (masses * (squares + variances)).sum(axis=0)
    return mean, variance, (masses * departures * (squares + 3 * variances)).sum(axis=0)
