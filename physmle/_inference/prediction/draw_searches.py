"""The two searches that fit one draw of a nonlinear model to its data. `solved_draws` defines the symbols."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from physmle._covariance.observed import column_blocks
from physmle._covariance.operator import LinearisedSignal
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import current_team

_MOST_GAUSS_NEWTON_STEPS = 30
_MOST_HALVINGS = 8

Fields = dict[Any, Array]


class ChordSearch:
    """The weights α of one draw in the chord iteration, with Anderson's acceleration.

    Attributes:
        weights: Those to try next.
        best_weights: The best so far; zero if the model could be solved for none.
        least_distance: The squared length of the step from the best.
    """

    def __init__(self, weights: Array) -> None:
        self.weights = weights
        self.best_weights = np.zeros(len(weights))
        self.least_distance = math.inf
        self._residuals: list[Array] = []
        self._steps: list[Array] = []
        self._landings: list[Array] = []
        self._least_distances: list[float] = []

    def likely_distance(self, steps: int) -> float:
        """Returns the least distance after so many more steps, at the rate of the last two; at first zero."""
        if len(self._least_distances) < 3:
            return 0.0
        earlier = self._least_distances[-3]
        if math.isinf(earlier) or not earlier > 0:
            return 0.0
        return self.least_distance * max(self.least_distance / earlier, 0) ** (steps / 2)

    def advance(self, residual: Array, step: Array, distance: float) -> None:
        """Chooses the next weights, given the residual y - f - N α at the present ones and the plain step."""
        self._least_distances.append(min(distance, self.least_distance))
        if not distance < 100 * self.least_distance:  # it overshot, or the solve failed
            self.weights = (self.weights + self.best_weights) / 2
            return
        if distance < self.least_distance:
            self.best_weights = self.weights
            self.least_distance = distance
        self._residuals.append(residual)
        self._steps.append(step)
        self._landings.append(self.weights + step)
        # The mix of the steps so far that is shortest, in the metric of the data's covariance.
        residual_changes = residual - np.array(self._residuals)[:-1]
        step_changes = step - np.array(self._steps)[:-1]
        shares = np.linalg.lstsq(residual_changes @ step_changes.T, residual_changes @ step, rcond=1e-10)[0]
        self.weights = np.append(shares, 1 - shares.sum()) @ np.array(self._landings)


@dataclass(frozen=True)
class DrawIterate:
    """One point of a Gauss-Newton search.

    Attributes:
        loads: K_z⁻¹ (z - z₀).
        shifts: z - z₀.
        model: The model, solved and linearised at z.
        residual: y - f(z).
        misfit: The objective's term for the data.
        objective: The whole objective.
    """

    loads: Fields
    shifts: Fields
    model: LinearisedSignal
    residual: Array
    misfit: float
    objective: float


class GaussNewtonSearch:
    """Minimises the objective of one draw by damped Gauss-Newton steps, within one solver group.

    Args:
        signal: The fit's linearisation.
        prior_draw: z₀ less the fields' means, as one column.
        observing: The data as combinations of the signal's sites.
        perturbed: y.
        noise: The variances N.
    """

    def __init__(
        self,
        signal: LinearisedSignal,
        prior_draw: Fields,
        observing: SparseMatrix,
        perturbed: Array,
        noise: Array,
    ) -> None:
        self._signal = signal
        self._prior_draw = prior_draw
        self._observing = observing
        self._perturbed = perturbed
        self._noise = noise
        self._group = current_team().solver_group()

    def run(self, start: Array, tolerance: float) -> DrawIterate | None:
        """Returns the best iterate, or None if the model cannot be solved.

        It starts at z₀ + K_z Lᵀ `start`, with the fit's L.
        """
        present = self._iterate(*self._signal.field_update(start))
        if present is None:
            return None
        share = 1.0
        for _ in range(_MOST_GAUSS_NEWTON_STEPS):
            try:
                loads, shifts, expected_gain = self._target(present)
            except (NumericalError, np.linalg.LinAlgError):  # as where a conductivity is about to vanish
                break
            if not expected_gain > tolerance:
                break
            share = min(2 * share, 1.0)
            for _ in range(_MOST_HALVINGS):
                trial = self._iterate(
                    _mixed(present.loads, loads, share), _mixed(present.shifts, shifts, share)
                )
                if trial is not None and trial.objective < present.objective:
                    break
                share /= 2
            else:
                break
            has_stalled = present.objective - trial.objective < tolerance and expected_gain < 10 * tolerance
            present = trial
            if has_stalled:
                break
        return present

    def _target(self, present: DrawIterate) -> tuple[Fields, Fields, float]:
        """Returns the loads and the shifts at the linearised objective's minimum, and the gain there."""
        model = present.model
        observing = self._observing
        covariance = np.diag(self._noise)
        for part in column_blocks(len(covariance)):
            covariance[:, part] += observing @ model.apply(observing[part].T.toarray())
        innovation = present.residual + observing @ model.tangent(present.shifts, 1)[:, 0]
        weights = np.linalg.solve(covariance, innovation)
        loads, shifts = model.field_update(observing.T @ weights[:, None])
        return loads, shifts, self._group.gather(present.objective - innovation @ weights)[0]

    def _iterate(self, loads: Fields, shifts: Fields) -> DrawIterate | None:
        """Solves the model at z₀ plus the shifts. Returns None if that fails."""
        departures = {field: draw + shifts[field] for field, draw in self._prior_draw.items()}
        try:
            model = self._signal.linearised_at(departures)
        except NumericalError:
            return None
        residual = self._perturbed - self._observing @ model.mean
        misfit = float(residual @ (residual / self._noise))
        penalty = self._group.sum(sum(np.vdot(loads[field], shifts[field]) for field in loads))
        return DrawIterate(
            loads, shifts, model, residual, misfit, self._group.gather(misfit + float(penalty))[0]
        )


def _mixed(start: Fields, end: Fields, share: float) -> Fields:
    """Returns the fields at a share of the way from `start` to `end`."""
    return {field: (1 - share) * start[field] + share * end[field] for field in start}
