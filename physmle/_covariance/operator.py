"""The interface between models and everything statistical.

K is a signal's covariance at its n sites, and K_j is its derivative with respect to parameter j.
"""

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
        """Returns K X as a new array, for a block X of shape (n, m)."""

    def derivatives(self, block: Array, names: Sequence[str]) -> Iterator[Array | None]:
        """Yields K_j X for each named parameter in turn, as a new array, or None where it is zero."""

    def mean_derivative(self, name: str) -> Array:
        """Returns the derivative of the mean with respect to a parameter, shape (n,)."""

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        """Returns draws with mean zero and covariance K, one column from each generator."""


@runtime_checkable
class LinearisedSignal(Protocol):
    """A signal L z, where z are random fields and L is a model linearised about their means.

    A block of fields is a dictionary with an array of shape (nodes, m) for each.
    """

    mean: Array

    def apply(self, block: Array) -> Array:
        """Returns L K_z Lᵀ X, where K_z is the fields' covariance."""

    def draw_fields(self, generators: Sequence[np.random.Generator]) -> dict[Any, Array]:
        """Draws departures Z of the fields from their means, one column from each generator."""

    def tangent(self, fields: dict[Any, Array], width: int) -> Array:
        """Returns L Z, the tangent-linear model applied to a block of fields with `width` columns."""

    def adjoint(self, block: Array) -> dict[Any, Array]:
        """Returns the block of fields Lᵀ X, the adjoint model applied to a block at the sites."""

    def nonlinear_outputs(self, fields: dict[Any, Array], column: int) -> Array:
        """Returns the outputs of the full nonlinear model, for one column of departures of the fields."""

    def conditional_fields(self, generators: Sequence[np.random.Generator], block: Array) -> dict[Any, Array]:
        """Returns the departures Z + K_z Lᵀ X, where Z is a new draw and K_z is the fields' covariance."""

    def outputs_of_draws(self, generators: Sequence[np.random.Generator], block: Array) -> Array:
        """Returns the outputs for the departures of `conditional_fields`, with only the PDEs linearised."""

    def solved_draws(self, generators: Sequence[np.random.Generator], block: Array) -> tuple[Array, Array]:
        """Returns the full model's outputs for `conditional_fields`, and which columns could be solved."""

    def field_update(self, block: Array) -> tuple[dict[Any, Array], dict[Any, Array]]:
        """Returns the loads Lᵀ X and the departures K_z Lᵀ X, each with an entry for every field."""

    def linearised_at(self, fields: dict[Any, Array]) -> "LinearisedSignal":
        """Returns the model linearised at one column of departures. Its `mean` is the full model's there."""

    def all_outputs(self) -> Array:
        """Returns the outputs at the point of linearisation, including those that are not linearised."""


class ShiftedSignal(Signal, Protocol):
    """A nonlinear model f, linearised at fields that are shifted from their means: L is its tangent there.

    Its `mean` is f less L times the shifts. Shifts and loads are vectors with all fields' unknowns.

    Attributes:
        shifts: The fields at the point of linearisation, minus their means.
        outputs: The values of f at the shifted fields.
    """

    shifts: Array
    outputs: Array

    def loads(self, weights: Array) -> Array:
        """Returns the loads Lᵀ w, for a vector w of weights at the sites."""

    def response(self, shifts: Array) -> Array:
        """Returns L times a vector of shifts, which is the linearised change of the outputs."""

    def field_covariance(self, loads: Array, along: str | None = None) -> Array:
        """Multiplies loads by the fields' covariance K_z, or by its derivative for the parameter `along`."""

    def set_mode_derivative(self, parameter: str, derivative: Array | None) -> None:
        """Makes later derivatives along a parameter include this derivative of the shifts; None is zero."""

    def load_derivative(self, weights: Array, along: str) -> Array:
        """Returns the derivative of Lᵀ w with respect to the parameter `along`, with the weights w fixed."""


@runtime_checkable
class ShiftableProcess(Protocol):
    """A process that can be linearised at any values of its fields, and not only at their means."""

    def shifted(self, values: Values, shifts: Array | None) -> ShiftedSignal:
        """Returns the model linearised at the fields' means plus `shifts`.

        Shifts count as zero if they are None, or if their length does not suit the fields at these values.
        """

    def shifted_as(self, other: ShiftedSignal, loads: Array, values: Values) -> ShiftedSignal:
        """Returns the model linearised at the fields' means plus K_z times `loads`.

        The loads belong to `other`, which is the same model at other sites. Its time steps must be among
        those of this process.
        """


@runtime_checkable
class SharesSolves(Protocol):
    """A signal for which K X costs less together with the K_j X than alone."""

    def with_derivatives(self, block: Array, names: Sequence[str]) -> list[Array | None]:
        """Returns K X followed by K_j X for each named parameter, with None for a product that is zero."""


class Process(Protocol):
    """A model tied to some sites.

    Attributes:
        is_linear: The outputs are linear in the random fields, so the covariance is exact.
        is_iterative: Its products may come from iterative solves, whose errors differ from vector to vector.
        ambiguous_rows: The rows of the sites at which an output jumps, so that its value depends on how a
            distributed mesh is partitioned.
        differenced: The parameters for which finite differences have stood in for a derivative.
    """

    is_linear: bool
    is_iterative: bool
    ambiguous_rows: Sequence[int]
    differenced: set[str]

    def at(self, values: Values) -> Signal:
        """Returns the signal at these parameter values, or raises NumericalError if it cannot be solved."""
