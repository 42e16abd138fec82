"""The covariance recursions of the Kalman filter and smoother (:cite:t:`durbin`, chapter 4).

The filter stops only at steps that have measurements, and the steps between two stops are composed into one
transition. Where the same sites are measured again and again, the covariance settles, and is then reused.

The smoother's matrices N are the derivatives of log det K with respect to the predicted covariances. They
give its derivatives with respect to all matrices of the model in one backward pass.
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
    """x → Φ x + noise of covariance Q. It is one `kind` of step, or else two `parts`, one after the other."""

    matrix: Array
    noise: Array
    kind: int | None = None
    parts: tuple["Transition", "Transition"] | None = None


@dataclass(frozen=True, eq=False)
class Update:
    """The filter at one stop, where the innovations have the covariance S = H P Hᵀ + noise = L Lᵀ.

    Attributes:
        transition: From the stop before.
        outputs: H.
        whitening: L⁻¹.
        gain: P Hᵀ L⁻ᵀ, which takes the whitened innovations to the state.
        filtered: The state's covariance after them.
        logdet: Of S.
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
        filtered: With respect to the filtered covariance; call it M.
        predicted: With respect to the predicted one: N.
        carried: N Φ.
        gain: M times the Kalman gain.
        inverse: With respect to the noise's covariance, which is this stop's block of K⁻¹.
    """

    filtered: Array
    predicted: Array
    carried: Array
    gain: Array
    inverse: Array


class KalmanFilter:
    """All is collective.

    Args:
        signal: The model.
        outputs: H, with a row for each measurement.
        steps: The step of each.
        noise: Its variance.
        further_stops: Steps without measurements at which the covariance is wanted.
        team: The ranks.

    Attributes:
        stops: The steps at which it stops.
        members: The measurements of each stop.
        updates: One for each stop. Settled stops share theirs.
        transitions: All that it made, each after its parts.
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

    def product(self, first: Array, second: Array) -> Array:
        """Of two dense matrices."""
        return self._team.map_columns(first.__matmul__, second) if self._team.size > 1 else first @ second

    def smoothings(self) -> Iterator[Smoothing]:
        """From the last stop back to the first. Settled stops share theirs."""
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
        predicted = self._moved(transition, self.updates[-1].filtered) if self.updates else transition.noise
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
        kalman_gain = self.product(update.gain, update.whitening)
        gain = self.product(filtered, kalman_gain)
        inverse = update.whitening.T @ update.whitening + self.product(kalman_gain.T, gain)
        half = update.outputs.T @ ((update.outputs.T @ inverse).T / 2 - gain.T)
        predicted = filtered + half + half.T
        return Smoothing(
            filtered, predicted, self.product(predicted, update.transition.matrix), gain, inverse
        )

    def _moved(self, transition: Transition, covariance: Array) -> Array:
        """Φ P Φᵀ + Q."""
        matrix = transition.matrix
        return _symmetric(self.product(self.product(matrix, covariance), matrix.T)) + transition.noise

    def _transition(self, kinds: Array) -> Transition:
        """Through some steps."""
        runs = tuple((kind, len(list(run))) for kind, run in groupby(kinds.tolist()))
        return self._through(runs)

    def _through(self, runs: tuple[tuple[int, int], ...]) -> Transition:
        """Each run is a kind of step and a count. A long run is composed by repeated squaring."""
        if runs not in self.transitions:
            kind, count = runs[0]
            if len(runs) > 1:
                half = len(runs) // 2
                found = self._composed(self._through(runs[:half]), self._through(runs[half:]))
            elif count > 1:
                most = 2 ** ((count - 1).bit_length() - 1)
                found = self._composed(self._through(((kind, most),)), self._through(((kind, count - most),)))
            else:
                found = self._one_step(kind)
            self.transitions[runs] = found
        return self.transitions[runs]

    def _one_step(self, kind: int) -> Transition:
        stepper = self._signal.steppers[kind]
        loadings = stepper.equation.loadings
        forcing = loadings @ (loadings @ self._signal.matrices.covariance).T
        noise = stepper.solve(stepper.solve(forcing, False).T, False)
        return Transition(_without_dust(stepper.transition), _symmetric(noise), kind=kind)

    def _composed(self, first: Transition, second: Transition) -> Transition:
        matrix = _without_dust(self.product(second.matrix, first.matrix))
        return Transition(matrix, self._moved(second, first.noise), parts=(first, second))

    def _are_close(self, old: Array, new: Array) -> bool:
        scales = np.sqrt(np.abs(np.diagonal(new)))
        return self._team.all(np.abs(new - old) <= _SETTLED * np.outer(scales, scales))


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _without_dust(matrix: Array) -> Array:
    """Products of entries this small would underflow, which is very slow."""
    return np.where(np.abs(matrix) < 1e-100, 0, matrix)
