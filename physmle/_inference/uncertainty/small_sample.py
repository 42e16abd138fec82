"""Corrects Wald intervals for a small sample, or for a domain that holds few independent patches of a field.

Maximum likelihood makes sigmas and lengths too small, since the regression has taken up a part of the field.
And the standard errors are themselves estimated. So the intervals allow for three things:

- One Fisher scoring step towards the maximum of the restricted likelihood (REML) gives the estimates' bias.
- A coefficient's variance is taken after that step, with Student's t and Satterthwaite's degrees of freedom.
- The likelihood of a parameter that is bounded on one side falls slowly away from that bound.

No further covariance is factored. `benchmarks/small_data.py` measures the coverage.
"""

import math

import numpy as np
import scipy.special

from physmle._inference.optimise.fisher_scoring import Maximum
from physmle._inference.optimise.fisher_step import best_step
from physmle._inference.optimise.parameter_space import ParameterSpace
from physmle._inference.prediction.predictive import Z_95
from physmle._inference.problem import Problem
from physmle._inference.uncertainty.intervals import Interval
from physmle._inference.uncertainty.mesh_error import AdditiveScale, MeshLimit
from physmle._numerics.arrays import Array

# These were chosen by simulating Matérn fields at 40 and 150 sites, with lengths of 0.1 to 0.4 of the
# domain. A logarithm with the standard error s gets _FAR_DEGREES / s² degrees of freedom on its far side.
_FAR_DEGREES = 1 / 8
_FEWEST_DEGREES = 4.0
_FEWEST_DEGREES_OF_COEFFICIENT = 3.0
# The shares of the values that are taken to tell the noise from the field, for its interval's two ends.
_NOISE_SHARES = np.array([1 / 6, 1 / 25])
# The longest step in a logarithm, and the most that is added to that of a coefficient's variance.
_LONGEST_STEP = 1.0
_MOST_GROWTH = 1.0


class SmallSample:
    """The corrected intervals at a maximum of the likelihood.

    A noise is treated as a variance, and any other parameter in the coordinate of the search.

    Args:
        problem: What was fitted.
        space: The free parameters.
        maximum: Where the search converged. Its iterate has `coefficient_covariance_derivatives`.

    Attributes:
        noises_near_zero: The noises that may get an interval even where they have no Wald interval, since
            their variance has a standard error down to zero.
    """

    def __init__(self, problem: Problem, space: ParameterSpace, maximum: Maximum) -> None:
        iterate = maximum.iterate
        assert iterate.derivatives and iterate.coefficient_covariance_derivatives is not None
        observations = problem.observations
        count, terms = observations.design.shape
        names = space.names
        scales = [AdditiveScale(axis, axis.name in observations.noise.names) for axis in space.axes]
        values = [iterate.values[name] for name in names]
        jacobian = np.array(
            [1 / scale.derivative(value) for scale, value in zip(scales, values, strict=True)]
        )
        self._observations = observations
        self._values = iterate.values
        self._scales = dict(zip(names, scales, strict=True))
        self._coefficient_covariance = iterate.coefficient_covariance
        self._derivatives = iterate.coefficient_covariance_derivatives * jacobian[:, None, None]
        self._degrees = max(count - terms - len(names), _FEWEST_DEGREES)

        information = iterate.derivatives.fisher * np.outer(jacobian, jacobian)
        self._step = np.zeros(len(names))
        if terms and not problem.method.reml:
            information = information * (1 - terms / count)
            # The restriction adds half the logarithm of the determinant of the coefficients' covariance.
            relative = np.linalg.solve(self._coefficient_covariance, self._derivatives)
            score = iterate.derivatives.score * jacobian + np.trace(relative, axis1=1, axis2=2) / 2
            lowest, highest = np.transpose(list(map(_step_limits, scales, values)))
            self._step = best_step(score, information, lowest, highest)
        self._covariance = _pseudo_inverse(information)
        self._shifts = dict(zip(names, self._step.tolist(), strict=True))
        self._errors = dict(zip(names, np.sqrt(np.diagonal(self._covariance)).tolist(), strict=True))
        is_determined = np.diagonal(self._covariance @ information) > 0.999
        self.noises_near_zero = [
            name
            for name, scale, has_error in zip(names, scales, is_determined, strict=True)
            if scale.is_noise and scale.axis.lower == 0 and maximum.edges.get(name) != 1
            if has_error and problem.is_gaussian
        ]

    def coefficient_reaches(self, to_user: Array) -> Array:
        """Returns the half-widths of the intervals of the coefficients, after the linear map `to_user`."""
        variances = np.diagonal(to_user @ self._coefficient_covariance @ to_user.T)
        log_gradients = np.diagonal(to_user @ self._derivatives @ to_user.T, axis1=1, axis2=2) / variances
        spread = np.einsum("jc,jk,kc->c", log_gradients, self._covariance, log_gradients)
        # The variance is taken at its mean, as if it were log-normal.
        growth = np.clip(self._step @ log_gradients + spread / 2, 0, _MOST_GROWTH)
        degrees = np.maximum(2 / np.maximum(spread, 1e-12), _FEWEST_DEGREES_OF_COEFFICIENT)
        return _student_95(degrees) * np.sqrt(variances * np.exp(growth))

    def widened(self, name: str, interval: Interval, stderr: float) -> Interval:
        """Moves the ends of a parameter's interval outward. `stderr` is the one that it was made from."""
        axis = self._scales[name].axis
        error = self._errors[name]
        wald_error = stderr / axis.derivative(self._values[name])
        has_one_bound = axis.is_bounded and not axis.has_close_bounds  # a generous second one does not count
        ends = []
        for end, side in zip(interval, (-1, 1), strict=True):
            degrees = self._degrees
            if has_one_bound and side != axis.towards_bound(axis.coordinate(axis.typical)):
                degrees = min(degrees, max(_FAR_DEGREES / error**2, _FEWEST_DEGREES))
            reach = max(side * self._shifts[name], 0) + float(_student_95(degrees)) * error
            ends.append(axis.value(axis.coordinate(end) + side * max(reach - Z_95 * wald_error, 0)))
        return min(ends[0], interval[0]), max(ends[1], interval[1])

    def of_noise(self, name: str, value: float, limit: MeshLimit | None, is_extrapolated: bool) -> Interval:
        """Returns the interval of a noise, which may reach down to zero.

        The error of its variance v grows in proportion to v + c, where c stands for the field's variance
        between close sites. So each end is that of a Wald interval of log(v + c).

        Args:
            name: The noise's parameter.
            value: Its reported estimate.
            limit: What other meshes showed of it, if they were tried.
            is_extrapolated: The estimate is that of `limit`, and not that on the fit's own mesh.
        """
        axis = self._scales[name].axis
        error = self._errors[name]
        variances = [value**2]
        mesh_reach = 0.0
        if limit:
            variances.append(max(limit.extrapolated, 0))
            mesh_reach = Z_95 * limit.uncertainty
            error = max(error, limit.error) if is_extrapolated else error
        count = np.count_nonzero(self._observations.noise.parameters == name)
        log_errors = np.minimum(error / value**2, np.sqrt(2 / (_NOISE_SHARES * count)))
        below, above = error / log_errors * np.expm1(np.array([-Z_95, Z_95]) * log_errors)
        low = min(variances) + min(self._shifts[name], 0) - math.hypot(below, mesh_reach)
        high = max(variances) + max(self._shifts[name], 0) + math.hypot(above, mesh_reach)
        return max(math.sqrt(max(low, 0)), axis.lower), min(math.sqrt(high), axis.upper)


def _step_limits(scale: AdditiveScale, value: float) -> tuple[float, float]:
    """Returns the lowest and the highest step that a parameter may take from a value, on its scale."""
    longest = _LONGEST_STEP if scale.axis.is_bounded and not scale.is_noise else 1e12
    low, high = np.subtract(scale.limits, scale.of(value))
    return max(low, -longest), min(high, longest)


def _pseudo_inverse(information: Array) -> Array:
    """Inverts an information matrix, leaving out the directions in which it is nil in any units."""
    size = np.sqrt(np.maximum(np.diagonal(information), 0))
    divisor = np.where(size > 0, size, np.inf)
    divisors = np.outer(divisor, divisor)
    eigenvalues, vectors = np.linalg.eigh(information / divisors)
    is_kept = eigenvalues > 1e-10
    return (vectors[:, is_kept] / eigenvalues[is_kept]) @ vectors[:, is_kept].T / divisors


def _student_95(degrees: Array | float) -> Array:
    """Returns the half-width of the central 95% of Student's t distribution."""
    return scipy.special.stdtrit(degrees, 0.975)
