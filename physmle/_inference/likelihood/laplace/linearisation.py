"""How the Laplace approximation linearises a model, and the simplest way: once for all Gauss-Newton steps.

The search for the mode, the score and the importance sampler reach the model only through `Linearisation`.
They describe the random fields z by two vectors: the shifts z - μ from the prior mean, and the loads
K_z⁻¹ (z - μ). Each kind of linearisation decides on which unknowns those vectors live. L is the model's
Jacobian in z, and α are the kriging weights of the working data.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from physmle._covariance.operator import Process, Signal, Values
from physmle._inference.likelihood.gaussian import Evaluation, LogLikelihood
from physmle._inference.likelihood.score import derivative_products
from physmle._numerics.arrays import Array
from physmle._observations.linear_map import LinearMap

# The model at the data's sites, as `Evaluation.signals` holds it.
Signals = Sequence[Signal]


@dataclass(frozen=True)
class ModeDerivative:
    """The derivatives of the mode along one parameter.

    Attributes:
        weights: The derivative of α.
        predictor: The derivative of the linear predictor η.
        coefficients: The derivative of the regression coefficients β.
    """

    weights: Array
    predictor: Array
    coefficients: Array


# Solves for the mode's derivative. It takes what a change of L adds to the derivative of η, and what a change
# of the design X adds to that of Xᵀ α, both at a fixed α.
ModeSolver = Callable[[Array | float, Array | float], ModeDerivative]


@dataclass(frozen=True)
class JacobianFeedback:
    """The part of the equations for the mode's derivative that comes from L following the mode.

    Attributes:
        size: The number of unknowns that it adds to the equations.
        step: One fixed-point step. From a guess at those unknowns and a solver for the rest, it returns the
            mode's derivative and a better guess. It is affine in the guess.
    """

    size: int
    step: Callable[[Array, ModeSolver], tuple[ModeDerivative, Array]]


@dataclass(frozen=True)
class PosteriorDraws:
    """Draws from the Gaussian posterior by Matheron's rule. Arrays have shape (observations, draws).

    Attributes:
        numbers: The number of each draw.
        generators: Returns fresh generators that repeat the prior fields, for some numbers and a group.
        solved: The inverse covariance of the working data, times each draw of those data from the prior.
        predictor_changes: Each draw of η less the mode, under the linearised model.
        nugget_changes: The part of those changes that comes from the nugget.
    """

    numbers: range
    generators: Callable[[Array, int], list[np.random.Generator]]
    solved: Array
    predictor_changes: Array
    nugget_changes: Array


class Linearisation(ABC):
    """The map from the random fields to the observed outputs, at one value of the parameters. Collective.

    The arguments are those of `LogLikelihood.at`. A method's `evaluation` is the factored Gaussian problem
    of the working data, whose signals came from `signals_at`. Outputs are part of η: they leave out the
    regression and the nugget.

    Attributes:
        is_constant: L is the same at all fields. A Gauss-Newton step then neglects no curvature of the
            model, and a posterior draw needs no nonlinear solve.
    """

    is_constant: ClassVar[bool]

    def __init__(self, likelihood: LogLikelihood, values: Values, names: Sequence[str], rough: bool) -> None:
        self._likelihood = likelihood
        self._team = likelihood.team
        self._values = values

    @abstractmethod
    def signals_at(self, shifts: Array | None) -> Signals:
        """Returns the model linearised at fields with these shifts. None stands for the prior mean."""

    def linear_map_at(self, shifts: Array, coefficients: Array) -> LinearMap:
        """Returns the observation operator and the design, linearised at these shifts and coefficients."""
        return self._likelihood.observations.linear_map

    def operator_trace(self, evaluation: Evaluation, name: str, tolerance: float) -> float:
        """Returns what the movement of `linear_map_at` adds to the derivative of log det K.

        The mode's derivative along that parameter must have been found. `tolerance` is the likelihood's.
        """
        return 0.0

    @abstractmethod
    def zero_shifts(self, prior_signals: Signals) -> Array:
        """Returns the shifts of the prior mean, given the model that is linearised there."""

    @abstractmethod
    def outputs(self, signals: Signals, linear_map: LinearMap, shifts: Array) -> Array:
        """Returns the output for each observation at some shifts, given the model linearised there."""

    @abstractmethod
    def output_change(self, signals: Signals, linear_map: LinearMap, shift_change: Array) -> Array:
        """Returns the change in each observation's output, to first order, for a change of the shifts."""

    @abstractmethod
    def kriged_fields(self, evaluation: Evaluation) -> tuple[Array, Array]:
        """Returns the loads Lᵀ α and the shifts K_z Lᵀ α at the mode of the Gaussian problem."""

    @abstractmethod
    def joint_signal(self, evaluation: Evaluation, loads: Array, process: Process, replicate: int) -> Signal:
        """Returns a replicate's signal of a process with further sites, at the mode with these loads."""

    @abstractmethod
    def covariance_derivatives(self, evaluation: Evaluation, loads: Array) -> Array:
        """Returns what each parameter adds to the outputs' derivative through the covariance, at a fixed α.

        `loads` are those of the mode. The shape is (parameters, observations). Afterwards the signals' own
        derivatives hold the mode fixed.
        """

    @abstractmethod
    def feedback(self, evaluation: Evaluation, loads: Array, name: str) -> JacobianFeedback:
        """Returns how the change of L enters the mode's derivative along a parameter, given its loads."""

    @abstractmethod
    def full_model_changes(self, evaluation: Evaluation, draws: PosteriorDraws) -> Array:
        """Returns each draw of η less the mode, under the model that the likelihood approximates.

        A column is NaN where the model cannot be solved for the draw.
        """


class LinearisedOnce(Linearisation):
    """A model that is linear, or is linearised at the prior mean of its fields.

    The latent field is the signal at the observations: the shifts are that signal less its mean, and the
    loads are α.
    """

    is_constant = True

    def __init__(self, likelihood: LogLikelihood, values: Values, names: Sequence[str], rough: bool) -> None:
        super().__init__(likelihood, values, names, rough)
        self._signal = likelihood.data_signal(values, names, rough)

    def signals_at(self, shifts: Array | None) -> Signals:
        return [self._signal]

    def zero_shifts(self, prior_signals: Signals) -> Array:
        return np.zeros(len(self._likelihood.observations))

    def outputs(self, signals: Signals, linear_map: LinearMap, shifts: Array) -> Array:
        return linear_map.observe(self._signal.mean) + shifts

    def output_change(self, signals: Signals, linear_map: LinearMap, shift_change: Array) -> Array:
        return shift_change

    def kriged_fields(self, evaluation: Evaluation) -> tuple[Array, Array]:
        shifts = np.empty(len(evaluation.weights))
        with self._team.together():
            for group in evaluation.groups:
                covariance = group.covariance
                at_sites = covariance.signal.apply(covariance.to_sites(evaluation.weights[group.members]))
                shifts[group.members] = covariance.observe(at_sites)
        return evaluation.weights, shifts

    def joint_signal(self, evaluation: Evaluation, loads: Array, process: Process, replicate: int) -> Signal:
        return self._likelihood.signal(process, self._values)

    def covariance_derivatives(self, evaluation: Evaluation, loads: Array) -> Array:
        products = np.empty((len(evaluation.names), len(evaluation.weights), 1))
        for group in evaluation.groups:
            products[:, group.members] = derivative_products(evaluation, group, evaluation.weights[:, None])
        return products[:, :, 0]

    def feedback(self, evaluation: Evaluation, loads: Array, name: str) -> JacobianFeedback:
        return JacobianFeedback(size=0, step=lambda no_unknowns, solve: (solve(0.0, 0.0), no_unknowns))

    def full_model_changes(self, evaluation: Evaluation, draws: PosteriorDraws) -> Array:
        return draws.predictor_changes
