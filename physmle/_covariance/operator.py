"""The interface between models and everything statistical."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from physmle._numerics.arrays import Array

# The values of a model's parameters, by name.
Values = Mapping[str, float]


class Signal(Protocol):
    """The mean and covariance of a model at some sites and one parameter value, without noise.

    A solver group works on whole columns of its own, and no method communicates beyond that group.
    """

    mean: Array

    def apply(self, block: Array) -> Array:
        """K X as a new array, for X of shape (n, m)."""

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        """K_j X for each parameter in turn, as new arrays; None where it is zero."""

    def mean_derivative(self, name: str) -> Array:
        """The derivative of the mean, shape (n,)."""

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        """Draws with mean zero and covariance K, one column from each generator."""


@runtime_checkable
class LinearisedSignal(Protocol):
    """A signal L z, where z are random fields and L is a model linearised about their means.

    A block of fields is a dictionary with an array of shape (nodes, m) for each.
    """

    mean: Array

    def draw_fields(self, generators: Sequence[np.random.Generator]) -> dict[Any, Array]:
        """Departures Z of the fields from their means, one column from each generator."""

    def tangent(self, fields: dict[Any, Array], width: int) -> Array:
        """L Z, for Z with `width` columns."""

    def adjoint(self, block: Array) -> dict[Any, Array]:
        """Lᵀ X."""

    def nonlinear_outputs(self, fields: dict[Any, Array], column: int) -> Array:
        """The outputs of the full model, for one column of departures."""

    def conditional_fields(self, generators: Sequence[np.random.Generator], block: Array) -> dict[Any, Array]:
        """The departures Z + K_z Lᵀ X."""

    def outputs_of_draws(self, generators: Sequence[np.random.Generator], block: Array) -> Array:
        """The outputs, not linearised, for those departures. Only the PDEs are linearised."""


class ShiftedSignal(Signal, Protocol):
    """A nonlinear model f, linearised at fields that are shifted from their means: L is its tangent there.

    Its `mean` is f less L times the shifts. Shifts and loads are vectors with all fields' unknowns.

    Attributes:
        shifts: Of the fields.
        outputs: f there.
    """

    shifts: Array
    outputs: Array

    def loads(self, weights: Array) -> Array:
        """Lᵀ times a vector at the sites."""

    def response(self, shifts: Array) -> Array:
        """L times some shifts."""

    def field_covariance(self, loads: Array, along: str | None = None) -> Array:
        """K_z, or its derivative along a parameter, times some loads."""

    def set_mode_derivative(self, parameter: str, derivative: Array | None) -> None:
        """Makes later derivatives along a parameter include this derivative of the shifts; None is zero."""

    def load_derivative(self, weights: Array, along: str) -> Array:
        """The derivative of Lᵀ, times a vector at the sites."""


@runtime_checkable
class ShiftableProcess(Protocol):
    """A process that can be linearised anywhere."""

    def shifted(self, values: Values, shifts: Array | None) -> ShiftedSignal:
        """Shifts that are None, or that do not suit its fields at these values, count as zero."""

    def shifted_as(self, other: ShiftedSignal, loads: Array, values: Values) -> ShiftedSignal:
        """By K_z times the loads of the same model at other sites, whose time steps are among its own."""


@runtime_checkable
class SharesSolves(Protocol):
    """A signal for which K X costs less together with the K_j X than alone."""

    def with_derivatives(self, block: Array, names: Sequence[str]) -> list[Array | None]:
        """K X, and then each K_j X; None where it is zero."""


class Process(Protocol):
    """A model tied to some sites.

    Attributes:
        is_linear: The outputs are linear in the random fields, so the covariance is exact.
        is_iterative: Its products may come from iterative solves, whose errors differ from vector to vector.
        ambiguous_rows: Those of the sites at which an output jumps, so that its value depends on how a
            distributed mesh is partitioned.
        differenced: The parameters for which finite differences have stood in for a derivative.
    """

    is_linear: bool
    is_iterative: bool
    ambiguous_rows: Sequence[int]
    differenced: set[str]

    def at(self, values: Values) -> Signal:
        """Raises NumericalError if the model cannot be solved at these parameter values."""
