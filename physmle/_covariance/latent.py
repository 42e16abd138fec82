"""The sparse form of a signal, which the sparse engine needs: a sparse map of Markov random fields.

The signal is the model's output without the noise. At n sites it is H z, for fields z that have sparse
precision matrices. With PDEs it is H z + H_u u, where the s unknowns of the states u solve A u + B z = 0. The
matrices that multiply z and u are called their loadings.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from physmle._numerics.arrays import Array, SparseMatrix


class Prior(Protocol):
    """The prior precision Q of a Markov random field that is scaled to a variance of at most about one."""

    @property
    def sign(self) -> int:
        """1, or -1 if this field's covariance is subtracted from K. Such a field has no `square_root`."""

    @property
    def precision(self) -> SparseMatrix:
        """The precision matrix Q, multiplied by `sign`."""

    @property
    def square_root(self) -> SparseMatrix:
        """A sparse matrix S with Sᵀ S = Q."""

    @property
    def operators(self) -> list[tuple[SparseMatrix, int]]:
        """Pairs of a positive definite M and a power p, with log det Q = `log_scale` + Σ p log det M."""

    @property
    def log_scale(self) -> float:
        """The part of log det Q that does not come from `operators`."""


@dataclass(frozen=True)
class PriorDerivative:
    """The derivatives of a prior's parts. Only the symmetric part of `precision` counts."""

    precision: SparseMatrix
    operators: list[SparseMatrix]
    log_scale: float


@dataclass(frozen=True)
class LatentField:
    """A group of c correlated fields with N unknowns each, which adds H (Σ ⊗ Q⁻¹) Hᵀ to K.

    Attributes:
        loadings: H stacked above B; sparse of shape (n + s, c N).
        sigma: Σ, the covariance between the fields, shape (c, c).
        prior: The precision Q that each of the fields has.
        nodes: The coordinates of the mesh's nodes.
        steps: The number of time steps. N is this times the number of nodes.
    """

    loadings: SparseMatrix
    sigma: Array
    prior: Prior
    nodes: Array
    steps: int = 1

    @property
    def size(self) -> int:
        """N, the number of unknowns of one of the fields."""
        return self.steps * len(self.nodes)


@dataclass(frozen=True)
class LatentDerivative:
    """The derivatives of a latent field's parts; None for zero."""

    loadings: SparseMatrix | None
    sigma: Array
    prior: PriorDerivative | None


@dataclass(frozen=True)
class LatentStates:
    """The states that depend on the fields, at all time steps.

    Attributes:
        loadings: H_u stacked above A; sparse of shape (n + s, s).
        points: The approximate coordinates of each unknown.
        steps: The time step of each unknown.
    """

    loadings: SparseMatrix
    points: Array
    steps: Array


@dataclass(frozen=True)
class LatentRequest:
    """Which of its sparse forms a signal is to give.

    Attributes:
        free: The parameters that will be differentiated. A free nu needs further fields.
        may_subtract: A field's covariance may be written as a difference of terms, if those are sparser.
    """

    free: Sequence[str]
    may_subtract: bool = False


@runtime_checkable
class LatentSignal(Protocol):
    """A signal with a sparse form."""

    def latent(self, request: LatentRequest) -> list[LatentField]:
        """Returns the independent groups of fields whose contributions sum to the signal."""

    def latent_derivatives(self, request: LatentRequest, along: str) -> list[LatentDerivative]:
        """Returns the derivative of each group in `latent` with respect to the parameter `along`."""

    def states(self) -> LatentStates | None:
        """Returns the PDEs' states, or None if the signal has none."""

    def states_derivative(self, along: str) -> SparseMatrix | None:
        """Returns the derivative of the states' loadings with respect to a parameter, or None for zero."""
