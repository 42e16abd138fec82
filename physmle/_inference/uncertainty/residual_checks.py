"""Tests of the residuals of a Gaussian fit: for spatial structure, and for normality."""

import math

import numpy as np
import scipy.special

from physmle._inference.likelihood.iterates import Iterate
from physmle._inference.priors import log_prior
from physmle._inference.problem import Problem
from physmle._messages.errors import argument, listing
from physmle._messages.notices import Code, Notice

# How often normal residuals may be called otherwise.
_FALSE_ALARMS = 1e-4


def fits_like_white_noise(problem: Problem, iterate: Iterate) -> bool:
    """Returns whether white noise about the regression fits about as well as the model.

    It is a likelihood-ratio test at 5%. It is False unless the data are Gaussian, with one noise parameter
    and no known noise.
    """
    observations = problem.observations
    noise = observations.noise
    if not problem.is_gaussian or noise.known_variance.any() or len(noise.names) > 1:
        return False
    design = observations.design
    residuals = observations.least_squares_residuals()
    count = len(residuals) - design.shape[1] if problem.method.reml else len(residuals)
    white_loglik = -count / 2 * (1 + np.log(2 * np.pi * (residuals @ residuals) / count))
    if problem.method.reml:
        white_loglik -= np.linalg.slogdet(design.T @ design)[1] / 2
    return bool(abs(iterate.loglik - log_prior(problem.method.priors, iterate.values) - white_loglik) < 3)


def non_normality(problem: Problem, iterate: Iterate) -> list[Notice]:
    """Returns a warning if the leave-one-out residuals have outliers, heavy tails or a strong skew.

    Their scale is not judged, since it depends on how good the parameters are.
    """
    if iterate.standardised_residuals is None:
        return []
    is_known = np.isfinite(iterate.standardised_residuals)
    z = iterate.standardised_residuals[is_known]
    count = len(z)
    if count < 12 or not z.any():
        return []
    # Each residual is set against the spread of all the others, with Bonferroni's allowance for their number.
    studentised = np.abs(z) / np.sqrt(np.maximum(z @ z - z**2, 1e-300) / (count - 1))
    is_outlier = studentised > -scipy.special.stdtrit(count - 1, _FALSE_ALARMS / (2 * count))
    z = (z - z.mean()) / z.std()
    skewness = float(np.mean(z**3))
    kurtosis = float(np.mean(z**4)) - 3
    findings = []
    if is_outlier.any():
        order = np.argsort(-studentised[is_outlier])
        rows = problem.observations.sites.rows[is_known][is_outlier][order]
        findings.append(
            f"row {listing(dict.fromkeys(rows))} are outliers, by up to {studentised.max():.0f} standard "
            "deviations"
        )
    if kurtosis > max(2, 8 * math.sqrt(24 / count)):
        findings.append(f"their tails are heavy (excess kurtosis {kurtosis:.2g})")
    if abs(skewness) > max(1, 6 * math.sqrt(6 / count)):
        findings.append(f"they are skewed (skewness {skewness:.2g})")
    text = (
        f"the leave-one-out residuals are far from Gaussian: {'; '.join(findings)}. Estimates and intervals "
        f"may mislead; check those values, or try {argument('transform')} or {argument('family')}"
    )
    return [Notice(Code.RESIDUALS, text)] if findings else []
