"""A signal that is a sparse map of fields with sparse precision: what the sparse engine needs.

Behind PDEs, the signal is H z + H_u u, where the s states u solve A u + B z = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from physmle._numerics.arrays import Array, SparseMatrix


class Prior(Protocol):
    """The precision Q of a field whose variance is at most about one."""

    @property
    def sign(self) -> int:
        """1, or -1 for a term that is subtracted. Such a term has no `square_root`."""

    @property
    def precision(self) -> SparseMatrix:
        """Q, with that sign."""

    @property
    def square_root(self) -> SparseMatrix:
        """A sparse B with Bᵀ B = Q."""

    @property
    def operators(self) -> list[tuple[SparseMatrix, int]]:
        """Pairs of a positive definite A and a power p, with log det Q = `log_scale` + Σ p log det A."""

    @property
    def log_scale(self) -> float: ...


@dataclass(frozen=True)
class PriorDerivative:
    """The derivatives of a prior's parts. Only the symmetric part of `precision` counts."""

    precision: SparseMatrix
    operators: list[SparseMatrix]
    log_scale: float


@dataclass(frozen=True)
class LatentField:
    """c correlated fields on N nodes, which add H (Σ ⊗ Q⁻¹) Hᵀ to K.

    Attributes:
        loadings: H, and under it B; sparse of shape (n + s, c N).
        sigma: Σ, shape (c, c).
        prior: Q.
        nodes: The coordinates of the mesh's nodes.
        steps: N is their number times so many time steps.
    """

    loadings: SparseMatrix
    sigma: Array
    prior: Prior
    nodes: Array
    steps: int = 1

    @property
    def size(self) -> int:
        """N."""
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
        loadings: H_u, and under it A; sparse of shape (n + s, s).
        points: About where each lies.
        steps: The time step of each.
    """

    loadings: SparseMatrix
    points: Array
    steps: Array


@dataclass(frozen=True)
class LatentRequest:
    """Which of its sparse forms a signal is to give.

    Attributes:
        free: The parameters that will be differentiated, since one may need further fields.
        may_subtract: Terms may be subtracted, where that makes them sparser.
    """

    free: Sequence[str]
    may_subtract: bool = False


@runtime_checkable
class LatentSignal(Protocol):
    """A signal with a sparse form."""

    def latent(self, request: LatentRequest) -> list[LatentField]: ...

    def latent_derivatives(self, request: LatentRequest, along: str) -> list[LatentDerivative]: ...

    def states(self) -> LatentStates | None:
        """None if there are none."""

    def states_derivative(self, along: str) -> SparseMatrix | None:
        """That of their loadings; None for zero."""
