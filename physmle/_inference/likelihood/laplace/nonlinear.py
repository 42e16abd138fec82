"""Solves and linearises a nonlinear model anew at each Gauss-Newton step of the Laplace approximation.

Each replicate has its own fields, and so its own Jacobian L. Under a Laplace approximation each replicate is
also a group of its own, so the signals, the groups and the parts of the shifts go together one for one.
"""

import contextlib
from collections.abc import Iterable
from functools import partial
from typing import cast

import numpy as np

from physmle._covariance.operator import LinearisedSignal, Process, ShiftableProcess, ShiftedSignal, Signal
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.likelihood.laplace.linearisation import (
    JacobianFeedback,
    Linearisation,
    ModeDerivative,
    ModeSolver,
    PosteriorDraws,
    Signals,
)
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array
from physmle._observations.linear_map import LinearMap


class LinearisedAtEachStep(Linearisation):
    """A nonlinear model that is linearised at the present fields of each replicate.

    The shifts and the loads have one entry for each degree of freedom of the fields, one replicate after
    another.
    """

    is_constant = False

    def signals_at(self, shifts: Array | None) -> Signals:
        process = self._likelihood.process
        assert isinstance(process, ShiftableProcess)
        count = len(self._likelihood.observations.groups)
        parts = [None] * count if shifts is None else np.split(shifts, count)
        with self._team.together():
            return [process.shifted(self._values, part) for part in parts]

    def zero_shifts(self, prior_signals: Signals) -> Array:
        return _joined_shifts(prior_signals)

    def outputs(self, signals: Signals, linear_map: LinearMap, shifts: Array) -> Array:
        return linear_map.observe_by_group([signal.outputs for signal in _shifted(signals)])

    def output_change(self, signals: Signals, linear_map: LinearMap, shift_change: Array) -> Array:
        responses = [signal.response(part) for signal, part in _with_parts(signals, shift_change)]
        return linear_map.observe_by_group(responses)

    def kriged_fields(self, evaluation: Evaluation) -> tuple[Array, Array]:
        with self._team.together():
            loads = _loads(evaluation, evaluation.weights)
            return loads, _field_covariance(evaluation.signals, loads)

    def joint_signal(self, evaluation: Evaluation, loads: Array, process: Process, replicate: int) -> Signal:
        """A replicate that has no data has its mode at the prior mean."""
        assert isinstance(process, ShiftableProcess)
        replicates = self._likelihood.observations.replicates
        parts = _with_parts(evaluation.signals, loads)
        with self._team.together():
            for group, (signal, part) in zip(evaluation.groups, parts, strict=True):
                if replicates[group.members[0, 0]] == replicate:
                    return process.shifted_as(signal, part, self._values)
            return process.shifted(self._values, None)

    def covariance_derivatives(self, evaluation: Evaluation, loads: Array) -> Array:
        signals = evaluation.signals
        derivatives = []
        with self._team.together():
            for name in evaluation.names:
                for signal in _shifted(signals):
                    signal.set_mode_derivative(name, None)
                d_shifts = _field_covariance(signals, loads, name)
                derivatives.append(self.output_change(signals, evaluation.linear_map, d_shifts))
        return np.array(derivatives)

    def feedback(self, evaluation: Evaluation, loads: Array, name: str) -> JacobianFeedback:
        """Adds the derivative of the shifts K_z Lᵀ α as unknowns. Each step gives the signals its guess."""
        signals = evaluation.signals
        through_prior = _field_covariance(signals, loads, name)
        # In this unit the new unknowns weigh about as much as those at the observations.
        unit = np.sqrt(np.sum(_joined_shifts(signals) ** 2) / len(evaluation.weights)) or 1.0

        def step(guess: Array, solve: ModeSolver) -> tuple[ModeDerivative, Array]:
            d_loads = []
            with self._team.together():
                for group, (signal, part) in zip(evaluation.groups, _with_parts(signals, guess), strict=True):
                    signal.set_mode_derivative(name, unit * part if part.any() else None)
                    d_loads.append(signal.load_derivative(group.to_sites(evaluation.weights), name))
                through_jacobian = _field_covariance(signals, np.concatenate(d_loads))
                d_outputs = self.output_change(signals, evaluation.linear_map, through_jacobian)
            derivative = solve(d_outputs, 0.0)
            through_weights = _field_covariance(signals, _loads(evaluation, derivative.weights))
            return derivative, (through_prior + through_jacobian + through_weights) / unit

        return JacobianFeedback(len(through_prior), step)

    def full_model_changes(self, evaluation: Evaluation, draws: PosteriorDraws) -> Array:
        changes = draws.nugget_changes.copy()
        numbers = np.array([draws.numbers], float)
        for index, group in enumerate(evaluation.groups):
            drawn = self._team.map_columns(partial(_solved_outputs, evaluation, draws, index), numbers)
            at_mode = _shifted(evaluation.signals)[index].outputs
            changes[group.members[:, 0]] += group.covariance.observe(drawn - at_mode[:, None])
        return changes


def _solved_outputs(evaluation: Evaluation, draws: PosteriorDraws, index: int, numbers: Array) -> Array:
    """Solves the full model for a row of draws' numbers, in the group with this index. A failure is NaN."""
    signal = evaluation.signals[index]
    assert isinstance(signal, LinearisedSignal)
    outputs = np.full((len(signal.mean), numbers.shape[1]), np.nan)
    for column, number in enumerate(numbers[0]):
        solved = draws.solved[:, draws.numbers.index(int(number))]
        weights = evaluation.groups[index].to_sites(evaluation.weights - solved)
        fields = signal.conditional_fields(draws.generators(np.array([number]), index), weights[:, None])
        with contextlib.suppress(NumericalError):
            outputs[:, column] = signal.nonlinear_outputs(fields, 0)
    return outputs


def _loads(evaluation: Evaluation, weights: Array) -> Array:
    """Returns Lᵀ w for all replicates, given a weight for each observation."""
    pairs = zip(_shifted(evaluation.signals), evaluation.groups, strict=True)
    return np.concatenate([signal.loads(group.to_sites(weights)) for signal, group in pairs])


def _field_covariance(signals: Signals, loads: Array, along: str | None = None) -> Array:
    """Multiplies all replicates' loads by K_z, or by its derivative for the parameter `along`."""
    return np.concatenate(
        [signal.field_covariance(part, along) for signal, part in _with_parts(signals, loads)]
    )


def _joined_shifts(signals: Signals) -> Array:
    return np.concatenate([signal.shifts for signal in _shifted(signals)])


def _with_parts(signals: Signals, vector: Array) -> Iterable[tuple[ShiftedSignal, Array]]:
    """Pairs each replicate's signal with its part of a vector of shifts or loads."""
    return zip(_shifted(signals), np.split(vector, len(signals)), strict=True)


def _shifted(signals: Signals) -> list[ShiftedSignal]:
    return cast(list[ShiftedSignal], signals)
