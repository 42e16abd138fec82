"""The Laplace approximation of the likelihood, at the posterior mode of the fields.

With weights W at the mode, and K the covariance of the linear predictor η as it is linearised there,

    loglik = log p(y | η) - (z - μ)ᵀ K_z⁻¹ (z - μ) / 2 - log det (I + W K) / 2.

Each Gauss-Newton step is a Gaussian problem with the working data η + W⁻¹ d log p / dη and the noise W⁻¹,
which any engine factors (:cite:t:`rasmussen`, chapter 3). The regression maximises the whole
expression, as in TMB, so the determinant's gradient moves it from the joint mode. Under REML or a nonlinear
model it stays there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from physmle._covariance.observed import ProductCount
from physmle._covariance.operator import Process, ShiftableProcess, ShiftedSignal, Signal, Values
from physmle._inference.likelihood.gaussian import Evaluation, LogLikelihood, WorkingData
from physmle._inference.method import Method
from physmle._inference.priors import log_prior
from physmle._messages.errors import InputError, NumericalError, argument
from physmle._numerics.arrays import Array
from physmle._observations.families import Density
from physmle._observations.model import ObservationModel
from physmle._runtime.team import Team

_MOST_STEPS = 200
_MOST_HALVINGS = 30
# The error that the search may leave in the log-likelihood: at most this, and this share of the tolerance.
_MODE_ERROR = 1e-4
_MODE_SHARE = 1e-2
# Under this squared length of the step, in posterior standard deviations, the steps are extrapolated.
_NEAR = 4.0
_HISTORY = 8


@dataclass(frozen=True)
class Point:
    """A value of the latent variables. All parts are linear in it, so points can be mixed.

    Attributes:
        weights: α, for which the nugget's terms are α times its variance.
        coefficients: β.
        loads: v. For a linear model they lie at the observations, and are α.
        shifts: K_z v, which is z - μ; for a linear model, the signal at the observations less its mean.
    """

    weights: Array
    coefficients: Array
    loads: Array
    shifts: Array


@dataclass(frozen=True)
class ModeIterate:
    """The model at one point of the search for the mode.

    Attributes:
        point: The latent variables.
        signal: The model, linearised there.
        predictor: The linear predictor η.
        density: The density of the data.
        log_posterior: The log posterior density, less its constants; -inf where it is not finite.
    """

    point: Point
    signal: Signal
    predictor: Array
    density: Density
    log_posterior: float


class LaplaceEvaluation(Evaluation):
    """The Gaussian problem of the working data. At the mode, `finish` gives it its `loglik`."""

    likelihood: "LaplaceLikelihood"
    has_normal_residuals = False

    def __init__(
        self,
        likelihood: "LaplaceLikelihood",
        iterate: ModeIterate,
        values: Values,
        tolerance: float,
        names: Sequence[str],
    ) -> None:
        weights = iterate.density.weight
        variances = 1 / weights + likelihood.responses.nuggets(values)
        working = WorkingData(iterate.predictor + iterate.density.gradient / weights, variances, {})
        self._mode_error = 0.0
        super().__init__(likelihood, iterate.signal, values, tolerance, names, working)
        self.iterate = iterate
        self.tolerance = tolerance
        self._linear_term = np.zeros(len(self.coefficients))

    @property
    def error(self) -> float:
        return super().error + self._mode_error

    def add_linear_term(self, gradient: Array) -> None:
        """Gives the solution for an objective that has the further term gradient · β."""
        change = self.coefficient_covariance @ (gradient - self._linear_term)
        self.coefficients = self.coefficients + change
        self.weights = self.weights - self.solved_design @ change
        self._linear_term = gradient

    def determinant_gradient(self) -> Array:
        """The gradient of -log det (I + W K) / 2 in β, as the mode follows β."""
        weights = self.iterate.density.weight
        inverse_diagonal = np.empty(len(weights))
        for group in self.groups:
            inverse_diagonal[group.members[:, 0]] = group.factor.inverse_diagonal()
        d_weights = self.likelihood.responses.weight_derivatives(self.iterate.predictor, self.values)
        # The posterior variance of η is (1 - K⁻¹ / W) / W, and η follows β as K⁻¹ X / W.
        return -self.solved_design.T @ ((1 - inverse_diagonal / weights) * d_weights / weights**2) / 2

    def finish(self, mode_error: float) -> None:
        likelihood = self.likelihood
        logdet = self.logdet + np.log(self.iterate.density.weight).sum()
        if likelihood.reml:
            logdet -= len(self.coefficients) * math.log(2 * math.pi)
        constants = likelihood.responses.constants(self.values).sum() + log_prior(
            likelihood.priors, self.values
        )
        self.loglik = float(self.iterate.log_posterior + constants - logdet / 2)
        self._mode_error = mode_error

    def joint_signal(self, process: Process) -> Signal:
        if not self.likelihood.relinearises:
            return super().joint_signal(process)
        assert isinstance(process, ShiftableProcess)
        with self.likelihood.team.together():
            return process.shifted_as(self.shifted_signal, self.iterate.point.loads, self.values)

    @property
    def shifted_signal(self) -> ShiftedSignal:
        return cast(ShiftedSignal, self.signal)


class LaplaceLikelihood(LogLikelihood):
    """Each search for the mode starts from the last mode.

    Attributes:
        responses: The data.
        relinearises: The model is nonlinear, and is linearised anew at each step.
        movements: The derivatives of the last mode, by parameter, as first guesses at the next ones.
    """

    near_enough = 0.15  # the observed information costs as much as several steps
    _in_one_pass_up_to = 1500  # each step of the search needs K again

    def __init__(
        self,
        process: Process,
        observations: ObservationModel,
        method: Method,
        team: Team,
        count: ProductCount,
    ) -> None:
        super().__init__(process, observations, method, team, count)
        assert observations.responses is not None
        self.responses = observations.responses
        self.relinearises = method.linearise == "mode" and not process.is_linear
        if self.relinearises and len(observations.groups) > 1:
            raise InputError(
                f"{argument('linearise', 'mode')} finds one set of fields, so it takes no "
                f"{argument('replicate')}"
            )
        self.mode_error = min(_MODE_ERROR, _MODE_SHARE * method.tol)
        self.movements: dict[str, Array] = {}
        self._last: tuple[Point, Array, Array] | None = None  # with its η and the determinant's gradient

    def forget(self) -> None:
        super().forget()
        self.movements.clear()
        self._last = None

    def at(
        self, values: Values, tolerance: float, names: Sequence[str] = (), rough: bool = False
    ) -> LaplaceEvaluation:
        signal = None if self.relinearises else self._own_signal(values, names, rough)
        search = _ModeSearch(self, signal, values, tolerance, names)
        try:
            found, gradient = search.run(self._last)
        except NumericalError:
            if self._last is None:
                raise
            found, gradient = search.run(None)
        self._last = found.iterate.point, found.iterate.predictor, gradient
        if not rough:
            found.estimate_error()
        return found


class _ModeSearch:
    """Damped Gauss-Newton steps at one value of the parameters. `signal` is None if each linearises anew."""

    def __init__(
        self,
        likelihood: LaplaceLikelihood,
        signal: Signal | None,
        values: Values,
        tolerance: float,
        names: Sequence[str],
    ) -> None:
        self._likelihood = likelihood
        self._signal = signal
        self._values = values
        self._tolerance = tolerance
        self._names = names
        self._design = likelihood.observations.design
        self._nuggets = likelihood.responses.nuggets(values)
        has_exact_steps = likelihood.responses.has_exact_weights and not likelihood.relinearises
        self._follows_determinant = has_exact_steps and not likelihood.reml and self._design.size > 0
        self._extrapolates = self._follows_determinant or not has_exact_steps

    def run(self, last: tuple[Point, Array, Array] | None) -> tuple[LaplaceEvaluation, Array]:
        """The evaluation at the mode, and the determinant's gradient in β there."""
        gradient = np.zeros(self._design.shape[1]) if last is None else last[2]
        present = self._first_iterate(last, gradient)
        history: list[tuple[Point, Array]] = []
        for _ in range(_MOST_STEPS):
            at = self._factored(present, gradient)
            target = self._target(at)
            distance = self._distance(present, target)
            if self._follows_determinant and distance < _NEAR:
                gradient = at.determinant_gradient()
                at.add_linear_term(gradient)
                target = self._target(at)
                distance = self._distance(present, target)
            # The determinant is off in the first order of the step.
            error = math.sqrt(distance)
            if error < self._likelihood.mode_error:
                at.finish(error)
                return at, gradient
            del at
            iterate = None
            if self._extrapolates and distance < _NEAR:
                history = [*history[-_HISTORY:], (target, self._change(present, target))]
                iterate = (
                    self._if_higher(_extrapolated(history), present, gradient) if len(history) > 1 else None
                )
            iterate = iterate or self._damped(present, target, gradient)
            if iterate is None:
                raise NumericalError("the posterior mode was not found: no step raises its density")
            present = iterate
        raise NumericalError(f"the posterior mode was not found in {_MOST_STEPS} steps")

    def _first_iterate(self, last: tuple[Point, Array, Array] | None, gradient: Array) -> ModeIterate:
        """A step from the prior mean, with the model linearised at the last mode or at a first guess."""
        observations = self._likelihood.observations
        zeros = np.zeros(len(observations))
        signal = self._signal or self._shifted(None)
        outputs = self._observed(cast(ShiftedSignal, signal).outputs if self._signal is None else signal.mean)
        coefficients = np.linalg.lstsq(self._design, observations.values - outputs)[0]
        no_shifts = zeros if self._signal else cast(ShiftedSignal, signal).shifts
        origin = self._iterate_at(Point(zeros, coefficients, no_shifts, no_shifts), signal)
        if not math.isfinite(origin.log_posterior):
            raise NumericalError("the data have no density at the model's mean; is that on the link's scale?")
        if last is not None and self._signal is None:
            signal = self._shifted(last[0].shifts)
        predictor = observations.values if last is None else last[1]
        guess = ModeIterate(
            origin.point,
            signal,
            predictor,
            self._likelihood.responses.density(predictor, self._values),
            np.nan,
        )
        return (
            self._damped(origin, self._target(self._factored(guess, gradient)), gradient, halvings=4)
            or origin
        )

    def _factored(self, iterate: ModeIterate, gradient: Array) -> LaplaceEvaluation:
        at = LaplaceEvaluation(self._likelihood, iterate, self._values, self._tolerance, self._names)
        at.add_linear_term(gradient)
        return at

    def _target(self, at: LaplaceEvaluation) -> Point:
        """The mode of the Gaussian problem."""
        team = self._likelihood.team
        if self._signal is None:
            with team.together():
                loads = at.shifted_signal.loads(at.to_sites(at.weights))
                return Point(at.weights, at.coefficients, loads, at.shifted_signal.field_covariance(loads))
        shifts = np.empty(len(at.weights))
        with team.together():
            for group in at.groups:
                covariance = group.covariance
                at_sites = covariance.signal.apply(covariance.to_sites(at.weights[group.members]))
                shifts[group.members] = covariance.observe(at_sites)
        return Point(at.weights, at.coefficients, at.weights, shifts)

    def _change(self, present: ModeIterate, target: Point) -> Array:
        """Of η on the way to a target, as the linearised model has it, in units of the working noise."""
        point = present.point
        change = target.shifts - point.shifts
        if self._signal is None:
            change = self._observed(cast(ShiftedSignal, present.signal).response(change))
        change += self._design @ (target.coefficients - point.coefficients)
        change += self._nuggets * (target.weights - point.weights)
        return change * np.sqrt(present.density.weight)

    def _distance(self, present: ModeIterate, target: Point) -> float:
        """The squared length of the step to a target, in posterior standard deviations. All ranks agree."""
        point = present.point
        change = self._change(present, target)
        in_prior = (target.loads - point.loads) @ (target.shifts - point.shifts)
        in_prior += self._nuggets @ (target.weights - point.weights) ** 2
        return self._likelihood.team.gather(float(change @ change + abs(in_prior)))[0]

    def _damped(
        self, present: ModeIterate, target: Point, gradient: Array, halvings: int = _MOST_HALVINGS
    ) -> ModeIterate | None:
        for share in 0.5 ** np.arange(halvings):
            if iterate := self._if_higher(
                _mixed([1 - share, share], [present.point, target]), present, gradient
            ):
                return iterate
        return None

    def _if_higher(self, point: Point, present: ModeIterate, gradient: Array) -> ModeIterate | None:
        """Higher as far as rounding can tell. A point at which the model cannot be solved is not."""
        try:
            iterate = self._iterate_at(point, self._signal or self._shifted(point.shifts))
        except NumericalError:
            return None
        gain = (
            iterate.log_posterior
            - present.log_posterior
            + gradient @ (point.coefficients - present.point.coefficients)
        )
        rounding = 1e-11 * (np.abs(present.density.value).sum() + abs(present.log_posterior))
        return iterate if self._likelihood.team.all(gain >= -rounding) else None

    def _iterate_at(self, point: Point, signal: Signal) -> ModeIterate:
        if self._signal is None:
            outputs = self._observed(cast(ShiftedSignal, signal).outputs)
        else:
            outputs = self._observed(signal.mean) + point.shifts
        predictor = outputs + self._design @ point.coefficients + self._nuggets * point.weights
        density = self._likelihood.responses.density(predictor, self._values)
        log_posterior = (
            density.value.sum() - (point.loads @ point.shifts + self._nuggets @ point.weights**2) / 2
        )
        is_finite = np.isfinite(log_posterior) and np.isfinite(density.weight).all()
        return ModeIterate(
            point, signal, predictor, density, float(log_posterior) if is_finite else -math.inf
        )

    def _shifted(self, shifts: Array | None) -> ShiftedSignal:
        process = self._likelihood.process
        assert isinstance(process, ShiftableProcess)
        with self._likelihood.team.together():
            return process.shifted(self._values, shifts)

    def _observed(self, at_sites: Array) -> Array:
        return self._likelihood.observations.observe(at_sites)


def _mixed(shares: Sequence[float], points: Sequence[Point]) -> Point:
    parts = zip(*(vars(point).values() for point in points), strict=True)
    return Point(*(np.asarray(shares) @ np.array(part) for part in parts))


def _extrapolated(history: Sequence[tuple[Point, Array]]) -> Point:
    """Anderson's acceleration: the mix of the last targets whose mixed changes are least."""
    changes = np.array([change for _, change in history])
    shares = np.linalg.lstsq((changes[-1] - changes[:-1]).T, changes[-1], rcond=1e-8)[0]
    return _mixed([*shares, 1 - shares.sum()], [target for target, _ in history])
