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

import numpy as np

from physmle._covariance.observed import ProductCount
from physmle._covariance.operator import Process, Signal, Values
from physmle._inference.likelihood.gaussian import Evaluation, LogLikelihood, WorkingData
from physmle._inference.likelihood.laplace.footprints import LinearisedOverFootprints
from physmle._inference.likelihood.laplace.linearisation import Linearisation, LinearisedOnce, Signals
from physmle._inference.likelihood.laplace.nonlinear import LinearisedAtEachStep
from physmle._inference.method import Method
from physmle._inference.priors import log_prior
from physmle._messages.errors import InputError, NumericalError, argument
from physmle._numerics.arrays import Array
from physmle._observations.families import Density
from physmle._observations.linear_map import LinearMap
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
# Newton's steps for a linear model have reached their rounding error if so many in a row get no shorter.
_STALLED_STEPS = 4


@dataclass(frozen=True)
class LatentState:
    """A value of the latent variables. All parts are linear in it, so states can be mixed.

    Attributes:
        weights: The kriging weights α. The nugget's terms are α times its variance.
        coefficients: The regression coefficients β.
        loads: K_z⁻¹ (z - μ), for the fields z. The `Linearisation` decides on which unknowns they live.
        shifts: z - μ, on the same unknowns.
    """

    weights: Array
    coefficients: Array
    loads: Array
    shifts: Array


@dataclass(frozen=True)
class ModeIterate:
    """The model at one point of the search for the mode.

    Attributes:
        latent: The latent variables.
        signals: The model, linearised there.
        linear_map: The observation operator and the design, linearised there.
        predictor: The linear predictor η.
        density: The density of the data.
        log_posterior: The log posterior density, less its constants; -inf where it is not finite.
    """

    latent: LatentState
    signals: Signals
    linear_map: LinearMap
    predictor: Array
    density: Density
    log_posterior: float


@dataclass(frozen=True)
class _WarmStart:
    """The last mode, from which the next search starts.

    Attributes:
        latent: The latent variables.
        predictor: The linear predictor η.
        determinant_gradient: The gradient of -log det (I + W K) / 2 in β, or zero if β does not follow it.
    """

    latent: LatentState
    predictor: Array
    determinant_gradient: Array


class LaplaceEvaluation(Evaluation):
    """The factored Gaussian problem of the working data, at one iterate of the search for the mode.

    Its `loglik` is the Laplace approximation only once `finish` has been called at the mode.

    Attributes:
        working_values: The working data, on the scale of η.
        working_weights: Their weights W. The inverse of one is the variance of that value's error.
    """

    likelihood: "LaplaceLikelihood"
    has_normal_residuals = False

    def __init__(
        self,
        likelihood: "LaplaceLikelihood",
        linearisation: Linearisation,
        iterate: ModeIterate,
        values: Values,
        tolerance: float,
        names: Sequence[str],
    ) -> None:
        self.working_weights = iterate.density.weight
        self.working_values = iterate.predictor + iterate.density.gradient / self.working_weights
        self._nuggets = likelihood.responses.nuggets(values)
        self._mode_error = 0.0
        super().__init__(
            likelihood, iterate.signals, values, tolerance, names, self._working_data(), iterate.linear_map
        )
        self.linearisation = linearisation
        self.iterate = iterate
        self.tolerance = tolerance
        self._linear_term = np.zeros(len(self.coefficients))

    @property
    def error(self) -> float:
        return super().error + self._mode_error

    @property
    def shares_signal(self) -> bool:
        return isinstance(self.linearisation, LinearisedOnce)

    def add_linear_term(self, gradient: Array) -> None:
        """Updates β and α in place, to maximise an objective with the further term gradient · β."""
        change = self.coefficient_covariance @ (gradient - self._linear_term)
        self.coefficients = self.coefficients + change
        self.weights = self.weights - self.solved_design @ change
        self._linear_term = gradient

    def determinant_gradient(self) -> Array:
        """Returns the gradient of -log det (I + W K) / 2 in β, as the mode follows β."""
        weights = self.iterate.density.weight
        inverse_diagonal, _ = self.inverse_diagonals()
        d_weights = self.likelihood.responses.weight_derivatives(self.iterate.predictor, self.values)
        # The posterior variance of η is (1 - K⁻¹ / W) / W, and η follows β as K⁻¹ X / W.
        return -self.solved_design.T @ ((1 - inverse_diagonal / weights) * d_weights / weights**2) / 2

    def finish(self, mode_error: float) -> None:
        """Sets `loglik` to the Laplace approximation, and adds the error of the mode to `error`."""
        likelihood = self.likelihood
        logdet = self.logdet + np.log(self.iterate.density.weight).sum()
        if likelihood.reml:
            logdet -= len(self.coefficients) * math.log(2 * math.pi)
        constants = likelihood.responses.constants(self.values).sum() + log_prior(
            likelihood.priors, self.values
        )
        self.loglik = float(self.iterate.log_posterior + constants - logdet / 2)
        self._mode_error = mode_error

    def replace_working_data(self, values: Array, weights: Array | None) -> None:
        """Solves the Gaussian problem of other working data, and factors K again if there are new weights.

        That is for predictions alone. `loglik` and the model's linearisation stay those of the mode.
        """
        self.working_values = values
        self.working_weights = self.working_weights if weights is None else weights
        self.working = self._working_data()
        if weights is not None:
            self.groups.clear()  # one factor at a time
            self.groups.extend(self._factored_groups(self.tolerance))
        self._fit_regression()

    def joint_signal(self, process: Process, replicate: int) -> Signal:
        return self.linearisation.joint_signal(self, self.iterate.latent.loads, process, replicate)

    def _working_data(self) -> WorkingData:
        return WorkingData(self.working_values, 1 / self.working_weights + self._nuggets, {})


class LaplaceLikelihood(LogLikelihood):
    """The Laplace approximation as a function of the parameters. Each search starts from the last mode.

    Attributes:
        responses: The data, with their families.
        mode_error: The error that a search for the mode may leave in the log-likelihood.
        last_mode_derivatives: By parameter, the last solution of the equations for the mode's derivative.
            It is the first guess at the next one.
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
        self._linearisation_kind = _choose_linearisation(process, observations, method)
        self.mode_error = min(_MODE_ERROR, _MODE_SHARE * method.tol)
        self.last_mode_derivatives: dict[str, Array] = {}
        self._warm_start: _WarmStart | None = None

    def forget(self) -> None:
        super().forget()
        self.last_mode_derivatives.clear()
        self._warm_start = None

    def at(
        self, values: Values, tolerance: float, names: Sequence[str] = (), rough: bool = False
    ) -> LaplaceEvaluation:
        linearisation = self._linearisation_kind(self, values, names, rough)
        search = _ModeSearch(self, linearisation, values, tolerance, names)
        try:
            evaluation, gradient = search.run(self._warm_start)
        except NumericalError:
            if self._warm_start is None:
                raise
            evaluation, gradient = search.run(None)
        mode = evaluation.iterate
        self._warm_start = _WarmStart(mode.latent, mode.predictor, gradient)
        if not rough:
            evaluation.estimate_error()
        return evaluation


def _choose_linearisation(
    process: Process, observations: ObservationModel, method: Method
) -> type[Linearisation]:
    if method.linearise != "mode" or process.is_linear:
        return LinearisedOverFootprints if observations.has_linked_footprints else LinearisedOnce
    if observations.has_linked_footprints:
        raise InputError(
            f"{argument('linearise', 'mode')} takes no values over lines, areas or periods under a link; "
            f"give each at its centre, with its size as the {argument('exposure')}"
        )
    return LinearisedAtEachStep


class _ModeSearch:
    """Finds the posterior mode by damped Gauss-Newton steps, at one value of the parameters.

    In its methods, `gradient` is that of -log det (I + W K) / 2 in β. The search maximises the log posterior
    plus gradient · β. A `target` is the mode of one step's Gaussian problem.
    """

    def __init__(
        self,
        likelihood: LaplaceLikelihood,
        linearisation: Linearisation,
        values: Values,
        tolerance: float,
        names: Sequence[str],
    ) -> None:
        self._likelihood = likelihood
        self._linearisation = linearisation
        self._values = values
        self._tolerance = tolerance
        self._names = names
        self._coefficient_count = likelihood.observations.design.shape[1]
        self._nuggets = likelihood.responses.nuggets(values)
        self._has_exact_steps = likelihood.responses.has_exact_weights and linearisation.is_constant
        self._follows_determinant = (
            self._has_exact_steps and not likelihood.reml and self._coefficient_count > 0
        )
        self._extrapolates = self._follows_determinant or not self._has_exact_steps

    def run(self, warm_start: _WarmStart | None) -> tuple[LaplaceEvaluation, Array]:
        """Returns the evaluation at the mode, and the determinant's gradient in β there."""
        gradient = (
            np.zeros(self._coefficient_count) if warm_start is None else warm_start.determinant_gradient
        )
        present = self._first_iterate(warm_start, gradient)
        history: list[tuple[LatentState, Array]] = []
        distances = []
        for _ in range(_MOST_STEPS):
            evaluation = self._gaussian_problem(present, gradient)
            target = self._target(evaluation)
            distance = self._squared_distance(present, target)
            if self._follows_determinant and distance < _NEAR:
                gradient = evaluation.determinant_gradient()
                evaluation.add_linear_term(gradient)
                target = self._target(evaluation)
                distance = self._squared_distance(present, target)
            # The determinant is off in the first order of the step.
            distances.append(distance)
            is_found = math.sqrt(distance) < self._likelihood.mode_error
            if is_found or self._has_stalled(distances):
                evaluation.finish(math.sqrt(distance if is_found else max(distances[-_STALLED_STEPS:])))
                return evaluation, gradient
            del evaluation  # one factor at a time
            iterate = None
            if self._extrapolates and distance < _NEAR:
                history = [*history[-_HISTORY:], (target, self._scaled_predictor_change(present, target))]
                if len(history) > 1:
                    iterate = self._iterate_if_higher(_extrapolated(history), present, gradient)
            iterate = iterate or self._damped_step(present, target, gradient)
            if iterate is None:
                raise NumericalError("the posterior mode was not found: no step raises its density")
            present = iterate
        raise NumericalError(f"the posterior mode was not found in {_MOST_STEPS} steps")

    def _has_stalled(self, distances: Sequence[float]) -> bool:
        """Whether only rounding moves the iterates, as it does for huge counts. It takes the steps so far."""
        recent = distances[-_STALLED_STEPS:]
        earlier = distances[:-_STALLED_STEPS]
        return self._has_exact_steps and max(recent) < _NEAR and min(earlier, default=math.inf) <= min(recent)

    def _first_iterate(self, warm_start: _WarmStart | None, gradient: Array) -> ModeIterate:
        """Takes one step from the prior mean, with the working data of the last mode or of a first guess."""
        observations = self._likelihood.observations
        linearisation = self._linearisation
        signals = linearisation.signals_at(None)
        no_shifts = linearisation.zero_shifts(signals)
        linear_map = linearisation.linear_map_at(no_shifts, np.zeros(self._coefficient_count))
        residuals = observations.values - linearisation.outputs(signals, linear_map, no_shifts)
        coefficients = np.linalg.lstsq(linear_map.design, residuals)[0]
        prior_mean = LatentState(np.zeros(len(observations)), coefficients, no_shifts, no_shifts)
        origin = self._iterate_at(prior_mean, signals)
        if not math.isfinite(origin.log_posterior):
            raise NumericalError("the data have no density at the model's mean; is that on the link's scale?")
        linear_map = origin.linear_map
        predictor = observations.values
        if warm_start is not None:
            signals = linearisation.signals_at(warm_start.latent.shifts)
            linear_map = linearisation.linear_map_at(warm_start.latent.shifts, warm_start.latent.coefficients)
            predictor = warm_start.predictor
        density = self._likelihood.responses.density(predictor, self._values)
        guess = ModeIterate(prior_mean, signals, linear_map, predictor, density, np.nan)
        target = self._target(self._gaussian_problem(guess, gradient))
        return self._damped_step(origin, target, gradient, halvings=4) or origin

    def _gaussian_problem(self, iterate: ModeIterate, gradient: Array) -> LaplaceEvaluation:
        """Factors and solves the Gaussian problem of the working data at an iterate."""
        evaluation = LaplaceEvaluation(
            self._likelihood, self._linearisation, iterate, self._values, self._tolerance, self._names
        )
        evaluation.add_linear_term(gradient)
        return evaluation

    def _target(self, evaluation: LaplaceEvaluation) -> LatentState:
        """Returns the mode of the Gaussian problem, where a full Gauss-Newton step would land."""
        loads, shifts = self._linearisation.kriged_fields(evaluation)
        return LatentState(evaluation.weights, evaluation.coefficients, loads, shifts)

    def _scaled_predictor_change(self, present: ModeIterate, target: LatentState) -> Array:
        """Returns the linearised change of η on the way to a target, in units of the working noise."""
        latent = present.latent
        change = self._linearisation.output_change(
            present.signals, present.linear_map, target.shifts - latent.shifts
        )
        change += present.linear_map.design @ (target.coefficients - latent.coefficients)
        change += self._nuggets * (target.weights - latent.weights)
        return change * np.sqrt(present.density.weight)

    def _squared_distance(self, present: ModeIterate, target: LatentState) -> float:
        """Returns the squared length of a step, in posterior standard deviations. All ranks agree on it."""
        latent = present.latent
        change = self._scaled_predictor_change(present, target)
        in_prior = (target.loads - latent.loads) @ (target.shifts - latent.shifts)
        in_prior += self._nuggets @ (target.weights - latent.weights) ** 2
        return self._likelihood.team.gather(float(change @ change + abs(in_prior)))[0]

    def _damped_step(
        self, present: ModeIterate, target: LatentState, gradient: Array, halvings: int = _MOST_HALVINGS
    ) -> ModeIterate | None:
        """Halves the step to a target until the objective does not fall. Returns None if it always does."""
        for share in 0.5 ** np.arange(halvings):
            latent = _mixed([1 - share, share], [present.latent, target])
            if iterate := self._iterate_if_higher(latent, present, gradient):
                return iterate
        return None

    def _iterate_if_higher(
        self, latent: LatentState, present: ModeIterate, gradient: Array
    ) -> ModeIterate | None:
        """Returns the iterate at a state, if its objective is no lower than the present one up to rounding.

        It returns None otherwise, and where the model cannot be solved.
        """
        try:
            iterate = self._iterate_at(latent, self._linearisation.signals_at(latent.shifts))
        except NumericalError:
            return None
        gain = (
            iterate.log_posterior
            - present.log_posterior
            + gradient @ (latent.coefficients - present.latent.coefficients)
        )
        rounding = 1e-11 * (np.abs(present.density.value).sum() + abs(present.log_posterior))
        return iterate if self._likelihood.team.all(gain >= -rounding) else None

    def _iterate_at(self, latent: LatentState, signals: Signals) -> ModeIterate:
        """Evaluates η and the posterior density at a state, given the model that is linearised there."""
        linear_map = self._linearisation.linear_map_at(latent.shifts, latent.coefficients)
        outputs = self._linearisation.outputs(signals, linear_map, latent.shifts)
        predictor = outputs + linear_map.design @ latent.coefficients + self._nuggets * latent.weights
        density = self._likelihood.responses.density(predictor, self._values)
        log_posterior = (
            density.value.sum() - (latent.loads @ latent.shifts + self._nuggets @ latent.weights**2) / 2
        )
        is_finite = np.isfinite(log_posterior) and np.isfinite(density.weight).all()
        return ModeIterate(
            latent, signals, linear_map, predictor, density, float(log_posterior) if is_finite else -math.inf
        )


def _mixed(shares: Sequence[float], states: Sequence[LatentState]) -> LatentState:
    """Returns the linear combination of some states, with these shares."""
    parts = zip(*(vars(state).values() for state in states), strict=True)
    return LatentState(*(np.asarray(shares) @ np.array(part) for part in parts))


def _extrapolated(history: Sequence[tuple[LatentState, Array]]) -> LatentState:
    """Returns the mix of the last targets whose mixed changes of η are least (Anderson's acceleration)."""
    changes = np.array([change for _, change in history])
    shares = np.linalg.lstsq((changes[-1] - changes[:-1]).T, changes[-1], rcond=1e-8)[0]
    return _mixed([*shares, 1 - shares.sum()], [target for target, _ in history])
