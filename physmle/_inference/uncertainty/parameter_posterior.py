"""The posterior of the parameters, and a few weighted values that integrate over it.

Its density is the restricted likelihood, in which the regression's coefficients are integrated out with a
flat prior, times the parameters' priors. It is taken in the coordinates of the search. There it has a mode
and falls off on all sides, even where the likelihood is highest at an edge or is level along a ridge.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from physmle._covariance.operator import Values
from physmle._engines.interface import Effort
from physmle._inference.likelihood.gaussian import Evaluation, LogLikelihood
from physmle._inference.likelihood.laplace.mode import LaplaceLikelihood
from physmle._inference.likelihood.objective import derivatives
from physmle._inference.optimise.fisher_scoring import best_step, logarithmic_mean
from physmle._inference.optimise.parameter_space import Axis, ParameterSpace
from physmle._inference.priors import Prior, log_prior
from physmle._inference.uncertainty.cubature import Rule, cubature
from physmle._messages.errors import NumericalError, PhysmleError, argument, listing
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array

# The error allowed in a log-likelihood that only places and weights a point, and the most that is accepted.
_TOLERANCE = 0.15
_LARGEST_ERROR = 1.0
# One more step from within this many standard deviations lands close enough to the mode.
_NEAR = 0.7
_MOST_STEPS = 25
# No coordinate is taken to have a standard deviation over 5 before the density has been followed along it.
_LEAST_CURVATURE = 0.04
# A logarithm with a larger standard deviation has a 95% interval that spans a factor of over 350.
_UNDETERMINED_DEVIATION = 1.5


@dataclass(frozen=True)
class ParameterDesign:
    """A few values of the parameters, over which a weighted sum stands for the integral over their posterior.

    Attributes:
        values: Each gives all parameters. The first is the posterior's mode.
        weights: They are positive, and sum to one.
        notices: The first says which priors were taken, and any others are warnings. There is none if no
            parameter is free.
    """

    values: list[dict[str, float]]
    weights: Array
    notices: list[Notice]


@dataclass(frozen=True)
class WeakPrior:
    """The prior of a parameter x for which the user gave none.

    If x cannot change its sign, the density is 1 / (scale + |x|)² within the bounds. So x / (x + scale) is
    uniform, as is the same ratio for 1 / x. It is level near zero, and has no mean. Any other x has a flat
    prior.
    """

    axis: Axis
    scale: float

    @property
    def is_flat(self) -> bool:
        return self.axis.lower < 0 < self.axis.upper

    def log_density(self, value: float) -> float:
        return 0.0 if self.is_flat else -2 * math.log1p(abs(value) / self.scale)


class ParameterPosterior:
    """The posterior density of the free parameters' coordinates. Its methods are collective.

    Args:
        likelihood: The restricted likelihood, without priors.
        space: The free parameters. Past a limit of the search, the likelihood is taken to stay level.
        priors: The user's priors.
        scales: For each free parameter, the scale of its weak prior.
    """

    def __init__(
        self,
        likelihood: LogLikelihood,
        space: ParameterSpace,
        priors: Sequence[Prior],
        scales: Mapping[str, float],
    ) -> None:
        self._likelihood = likelihood
        self._space = space
        self._priors = priors
        given = {prior.name for prior in priors}
        self._weak_priors = [
            WeakPrior(axis, scales[axis.name]) for axis in space.axes if axis.name not in given
        ]
        self._tried = 0
        self._failures: list[str] = []

    def design(self, start: Values) -> ParameterDesign:
        """Finds the mode from some values, such as the estimates, and places the design's values round it.

        Raises:
            NumericalError: If the likelihood cannot be evaluated at `start`.
        """
        mode, height, curvature, is_mode = self._mode(self._space.point(start))
        rule = cubature(self._log_density, mode, height, curvature)
        points = [self._solvable(point, mode) for point in rule.points] if self._failures else rule.points
        notices = [self._priors_notice(), *self._warnings(rule, is_mode)]
        return ParameterDesign([self._values(point) for point in points], rule.weights, notices)

    def _solvable(self, point: Array, mode: Array) -> Array:
        """Moves a point towards the mode until the model can be solved there."""
        for share in (1, 0.85, 0.6, 0.3):
            moved = mode + share * (point - mode)
            if math.isfinite(self._log_density(moved)):
                return moved
        return mode

    def _values(self, point: Array) -> dict[str, float]:
        return self._space.values(np.clip(point, self._space.low, self._space.high))

    def _log_prior(self, point: Array) -> float:
        """Returns the log-density of the priors, with the Jacobian of the coordinates."""
        values = self._space.values(point)
        weak = sum(prior.log_density(values[prior.axis.name]) for prior in self._weak_priors)
        jacobian = sum(map(_log_jacobian, self._space.axes, point.tolist()))
        return log_prior(self._priors, values) + weak + jacobian

    def _evaluate(self, point: Array, names: Sequence[str] = ()) -> Evaluation:
        if not names and isinstance(self._likelihood, LaplaceLikelihood):
            names = self._space.names[:1]  # a dense K is then formed once, and not for each Newton step
        evaluation = self._likelihood.at(self._values(point), _TOLERANCE, names, rough=True)
        if not self._likelihood.team.all(evaluation.error < _LARGEST_ERROR):
            raise NumericalError(f"the log-likelihood's error is {evaluation.error:.2g}")
        return evaluation

    def _height(self, evaluation: Evaluation, point: Array) -> float:
        return self._likelihood.team.gather(evaluation.loglik + self._log_prior(point))[0]

    def _log_density(self, point: Array) -> float:
        """Returns -inf where the model cannot be solved, and counts that."""
        self._tried += 1
        try:
            return self._height(self._evaluate(point), point)
        except PhysmleError as error:
            self._failures.append(str(error))
            return -math.inf

    def _mode(self, point: Array) -> tuple[Array, float, Array, bool]:
        """Returns the mode, the log-density and its curvature there, and whether the search got there."""
        height, gradient, curvature, reach = self._expansion(point)
        damping = 1.0
        for _ in range(_MOST_STEPS):
            if gradient @ np.linalg.solve(curvature, gradient) < _NEAR**2:
                closer = point + best_step(gradient, curvature, -reach, reach)
                closer_height = self._log_density(closer)
                if closer_height > height:
                    return closer, closer_height, curvature, True
                return point, height, curvature, True
            trial = point + damping * best_step(gradient, curvature, -reach, reach)
            self._tried += 1
            try:
                expansion = self._expansion(trial)
            except PhysmleError as error:
                self._failures.append(str(error))
                expansion = None
            if expansion and expansion[0] > height - _TOLERANCE:
                point = trial
                height, gradient, curvature, reach = expansion
                damping = min(2 * damping, 1)
            elif damping < 0.05:
                break
            else:
                damping /= 3
        return point, height, curvature, False

    def _expansion(self, point: Array) -> tuple[float, Array, Array, Array]:
        """Returns the log-density, its gradient and curvature, and how far each coordinate may step."""
        space = self._space
        evaluation = self._evaluate(point, space.names)
        rough = derivatives(evaluation, Effort.ROUGH)
        jacobian = space.derivatives(evaluation.values) * ((space.low <= point) & (point <= space.high))
        score = rough.score * jacobian
        information = logarithmic_mean(rough.fisher, rough.average) * np.outer(jacobian, jacobian)

        step = 1e-3
        ahead = np.array([self._log_prior(point + shift) for shift in step * np.eye(len(point))])
        behind = np.array([self._log_prior(point - shift) for shift in step * np.eye(len(point))])
        prior_gradient = (ahead - behind) / (2 * step)
        prior_curvature = np.maximum(2 * self._log_prior(point) - ahead - behind, 0) / step**2
        # A likelihood that rises towards a bound is curved in the logarithm, though its information is nil.
        towards = np.array([axis.towards_bound(at) for axis, at in zip(space.axes, point, strict=True)])
        edge_curvature = np.clip(towards * score, 0, np.abs(prior_gradient))
        is_bounded = towards != 0
        least = _LEAST_CURVATURE * np.where(is_bounded, 1, self._least_share(np.diagonal(information)))
        curvature = information + np.diag(np.maximum(prior_curvature + edge_curvature, least))

        # Near a bound at most the fourth power of the gap informs, so a long step is safe there.
        sensitivity = np.maximum(np.diagonal(information), score**2)
        reach = np.where(is_bounded, np.clip(-np.log(sensitivity + 1e-300) / 4, 1, 4), 1e12)
        result = (self._height(evaluation, point), score + prior_gradient, curvature, reach)
        return self._likelihood.team.gather(result)[0]

    @staticmethod
    def _least_share(information: Array) -> Array:
        """Scales the least curvature of a parameter without bounds, whose coordinate has no natural unit."""
        return np.where(information > 1e-30, np.minimum(information, 1), 1)

    def _priors_notice(self) -> Notice:
        scaled = [prior for prior in self._weak_priors if not prior.is_flat]
        flat = [prior.axis.name for prior in self._weak_priors if prior.is_flat]
        parts = []
        if self._priors:
            parts.append(f"the given prior for {listing([prior.name for prior in self._priors], 20)}")
        if scaled:
            scales = listing([f"{prior.axis.name} (s = {prior.scale:.2g})" for prior in scaled], 20)
            parts.append(f"the weak prior 1 / (s + |x|)² for {scales}")
        if flat:
            parts.append(f"a flat prior for {listing(flat, 20)}")
        return Notice(Code.PREDICTION, f"the parameters are integrated over, with {', and '.join(parts)}")

    def _warnings(self, rule: Rule, is_mode: bool) -> list[Notice]:
        names = self._space.names
        notices = []
        deviations = np.sqrt(rule.weights @ (rule.points - rule.weights @ rule.points) ** 2)
        unlimited = {names[int(np.argmax(np.abs(ray)))] for ray in rule.open_directions}
        vague = [
            prior.axis.name
            for prior in self._weak_priors
            if prior.axis.name in unlimited
            or (prior.axis.is_bounded and deviations[names.index(prior.axis.name)] > _UNDETERMINED_DEVIATION)
        ]
        if vague:
            text = (
                f"the data say little about {listing(vague, 20)}, so the result may depend on the prior; "
                f"give what is known with {argument('prior')} or {argument('bounds')}"
            )
            notices.append(Notice(Code.UNDETERMINED, text))
        if not is_mode:
            text = "the mode of the parameters' posterior was not found, so the integral over them is rough"
            notices.append(Notice(Code.APPROXIMATION, text))
        if self._failures:
            text = (
                f"the model could not be solved at {len(self._failures)} of the {self._tried} values of the "
                f"parameters that were tried ({self._failures[0]}); the integral stops short of those, and "
                "may understate the uncertainty"
            )
            notices.append(Notice(Code.APPROXIMATION, text))
        return notices


def _log_jacobian(axis: Axis, coordinate: float) -> float:
    """Returns log (d value / d coordinate), less a constant. It stays exact next to a bound."""
    if math.isfinite(axis.upper - axis.lower):
        return -abs(coordinate) - 2 * math.log1p(math.exp(-abs(coordinate)))
    return -axis.towards_bound(coordinate) * coordinate
