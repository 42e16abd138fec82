"""The covariance recursions of the Kalman filter and smoother (:cite:t:`durbin`, chapter 4).

The filter stops only at steps that have measurements, and the steps between two stops are composed into one
transition. Where the same sites are measured again and again, the covariance settles, and is then reused.

The smoother's matrices N are the derivatives of log det K with respect to the predicted covariances. They
give its derivatives with respect to all matrices of the model in one backward pass.

The model is E x_k = F x_(k-1) + G w_k, where w_k has the covariance C. The measurements are H x plus noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import scipy.linalg

from physmle._covariance.state_space import StateSpaceSignal
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import ALONE, Team

# A matrix has settled if no entry changes by more than this share of the scale of its row and column.
_SETTLED = 1e-13
# From this size of the state on, the ranks share each product of dense matrices.
_SHARED_FROM = 500


@dataclass(frozen=True, eq=False)
class Transition:
    """The map x → Φ x + noise of covariance Q, over one or more time steps.

    `matrix` is Φ and `noise` is Q. Time steps with the same matrices are of one kind, and for a single step
    `kind` is the index of that kind. A longer transition has two `parts`, the earlier one first.
    """

    matrix: Array
    noise: Array
    kind: int | None = None
    parts: tuple["Transition", "Transition"] | None = None


@dataclass(frozen=True, eq=False)
class Update:
    """The filter at one stop, where the innovations have the covariance S = H P Hᵀ + noise = L Lᵀ.

    Attributes:
        transition: The transition from the previous stop.
        outputs: H, which maps the state to this stop's measurements.
        whitening: L⁻¹.
        gain: P Hᵀ L⁻ᵀ, which takes the whitened innovations to the state.
        filtered: The state's covariance after this stop's measurements.
        logdet: log det S.
    """

    transition: Transition
    outputs: SparseMatrix
    whitening: Array
    gain: Array
    filtered: Array
    logdet: float

    @cached_property
    def outputs_transposed(self) -> SparseMatrix:
        return self.outputs.T.tocsr()

    @property
    def predicted(self) -> Array:
        """P, the state's covariance before the measurements."""
        return self.filtered + self.gain @ self.gain.T


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The derivatives of log det K at one stop.

    Attributes:
        filtered: M, the derivative with respect to the filtered covariance.
        predicted: N, the derivative with respect to the predicted covariance.
        carried: N Φ, where Φ is the transition that leads to this stop.
        gain: M times the Kalman gain P Hᵀ S⁻¹.
        inverse: The derivative with respect to the noise's covariance, which is this stop's block of K⁻¹.
    """

    filtered: Array
    predicted: Array
    carried: Array
    gain: Array
    inverse: Array


class KalmanFilter:
    """The Kalman filter's covariance recursion. Every rank must call each method.

    Creating the object runs the whole forward pass. It needs no measured values.

    Args:
        signal: The state-space model.
        outputs: H, with a row for each measurement.
        steps: The time step of each measurement.
        noise: The noise variance of each measurement.
        further_stops: Steps without measurements at which the covariance is wanted.
        team: The ranks that share the matrix products of a large state.

    Attributes:
        stops: The sorted time steps at which the filter updates: step 0, those with measurements, and
            `further_stops`.
        members: The indices of the measurements at each stop.
        updates: The `Update` of each stop. Stops at which the covariance has settled share one object.
        transitions: Every `Transition` that was built, each listed after its parts.
    """

    def __init__(
        self,
        signal: StateSpaceSignal,
        outputs: SparseMatrix,
        steps: Array,
        noise: Array,
        further_stops: Array,
        team: Team,
    ) -> None:
        self._signal = signal
        self._team = team if signal.state_size >= _SHARED_FROM else ALONE
        self.transitions: dict[object, Transition] = {}
        self.stops = np.unique(np.concatenate([[0], steps, further_stops])).astype(int)
        # In this order, a stop has the same H as the last one if it has the same sites.
        fingerprints = outputs @ np.random.default_rng(0).standard_normal(outputs.shape[1])
        order = np.lexsort((noise, fingerprints, steps))
        self.members = np.split(order, np.searchsorted(steps[order], self.stops[1:]))
        self.updates: list[Update] = []
        last_pattern = None
        has_settled = False
        for start, stop, members in zip([-1, *self.stops], self.stops, self.members, strict=False):
            transition = self._transition(signal.kinds[start + 1 : stop + 1])
            pattern = (transition, fingerprints[members].tobytes(), noise[members].tobytes())
            if pattern == last_pattern and has_settled:
                self.updates.append(self.updates[-1])
                continue
            self.updates.append(self._update(transition, outputs[members], noise[members]))
            if pattern == last_pattern:
                has_settled = self._are_close(self.updates[-2].filtered, self.updates[-1].filtered)
            else:
                has_settled = False
            last_pattern = pattern

    def product(self, left: Array, right: Array) -> Array:
        """Returns the product of two dense matrices. The ranks share its columns if the state is large."""
        return self._team.map_columns(left.__matmul__, right) if self._team.size > 1 else left @ right

    def smoothings(self) -> Iterator[Smoothing]:
        """Yields each stop's `Smoothing`, from the last stop to the first. Settled stops share one object."""
        filtered = np.zeros((self._signal.state_size,) * 2)
        last_update = None
        has_settled = False
        for update in reversed(self.updates):
            if not (update is last_update and has_settled):
                smoothing = self._smoothing(update, filtered)
                filtered = _symmetric(self.product(update.transition.matrix.T, smoothing.carried))
                has_settled = self._are_close(smoothing.filtered, filtered)
                last_update = update
            yield smoothing

    def _update(self, transition: Transition, outputs: SparseMatrix, noise: Array) -> Update:
        """Predicts the state's covariance at the next stop, and conditions it on that stop's measurements."""
        predicted = (
            self._propagated(transition, self.updates[-1].filtered) if self.updates else transition.noise
        )
        cross = outputs @ predicted
        with self._team.together():
            try:
                lower = np.linalg.cholesky(outputs @ cross.T + np.diag(noise))
            except np.linalg.LinAlgError:
                raise NumericalError(
                    "the covariance is not positive definite; is the noise zero or tiny?"
                ) from None
        whitening = scipy.linalg.lapack.dtrtri(lower, lower=True)[0] if len(lower) else lower
        gain = self.product(cross.T, whitening.T)
        logdet = 2 * float(np.log(np.diagonal(lower)).sum())
        return Update(transition, outputs, whitening, gain, predicted - gain @ gain.T, logdet)

    def _smoothing(self, update: Update, filtered: Array) -> Smoothing:
        """Returns the derivatives of log det K at one stop, given M there as `filtered`."""
        kalman_gain = self.product(update.gain, update.whitening)
        gain = self.product(filtered, kalman_gain)
        inverse = update.whitening.T @ update.whitening + self.product(kalman_gain.T, gain)
        half = update.outputs.T @ ((update.outputs.T @ inverse).T / 2 - gain.T)
        predicted = filtered + half + half.T
        return Smoothing(
            filtered, predicted, self.product(predicted, update.transition.matrix), gain, inverse
        )

    def _propagated(self, transition: Transition, covariance: Array) -> Array:
        """Returns Φ P Φᵀ + Q, which is what a transition makes of the state's covariance P."""
        matrix = transition.matrix
        return _symmetric(self.product(self.product(matrix, covariance), matrix.T)) + transition.noise

    def _transition(self, kinds: Array) -> Transition:
        """Returns the transition through consecutive time steps of the given kinds."""
        runs = tuple((kind, len(list(run))) for kind, run in groupby(kinds.tolist()))
        return self._transition_of_runs(runs)

    def _transition_of_runs(self, runs: tuple[tuple[int, int], ...]) -> Transition:
        """Returns the transition through consecutive runs of equal steps, and caches it.

        Each run is a kind of step and a count. A long run is composed by repeated squaring.
        """
        if runs not in self.transitions:
            kind, count = runs[0]
            if len(runs) > 1:
                half = len(runs) // 2
                transition = self._composed(
                    self._transition_of_runs(runs[:half]), self._transition_of_runs(runs[half:])
                )
            elif count > 1:
                power_of_two = 2 ** ((count - 1).bit_length() - 1)
                transition = self._composed(
                    self._transition_of_runs(((kind, power_of_two),)),
                    self._transition_of_runs(((kind, count - power_of_two),)),
                )
            else:
                transition = self._one_step(kind)
            self.transitions[runs] = transition
        return self.transitions[runs]

    def _one_step(self, kind: int) -> Transition:
        """Returns the transition of one step, which has Φ = E⁻¹ F and Q = E⁻¹ G C Gᵀ E⁻ᵀ."""
        stepper = self._signal.steppers[kind]
        loadings = stepper.equation.loadings
        forcing = loadings @ (loadings @ self._signal.matrices.covariance).T
        noise = stepper.solve(stepper.solve(forcing, False).T, False)
        return Transition(_without_tiny_entries(stepper.transition), _symmetric(noise), kind=kind)

    def _composed(self, earlier: Transition, later: Transition) -> Transition:
        matrix = _without_tiny_entries(self.product(later.matrix, earlier.matrix))
        return Transition(matrix, self._propagated(later, earlier.noise), parts=(earlier, later))

    def _are_close(self, old: Array, new: Array) -> bool:
        """Returns whether a matrix of the recursion has settled, on every rank."""
        scales = np.sqrt(np.abs(np.diagonal(new)))
        return self._team.all(np.abs(new - old) <= _SETTLED * np.outer(scales, scales))


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _without_tiny_entries(matrix: Array) -> Array:
    """Returns a copy with entries under 1e-100 set to zero. Their products would underflow, which is slow."""
    return np.where(np.abs(matrix) < 1e-100, 0, matrix)
