"""A signal that is a sparse map of fields with sparse precision: what the sparse engine needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from physmle._arrays import Array, SparseMatrix


class Prior(Protocol):
    """The precision Q of a field whose variance is at most about one."""

    @property
    def precision(self) -> SparseMatrix:
        """Q."""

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
        loadings: H, sparse of shape (n, c N).
        sigma: Σ, shape (c, c).
        prior: Q.
        points: The nodes' coordinates.
    """

    loadings: SparseMatrix
    sigma: Array
    prior: Prior
    points: Array


@dataclass(frozen=True)
class LatentDerivative:
    """The derivatives of a latent field's parts; None for zero."""

    loadings: SparseMatrix | None
    sigma: Array
    prior: PriorDerivative | None


@runtime_checkable
class LatentSignal(Protocol):
    """`free` names the parameters that will be differentiated, since one may need further fields."""

    def latent(self, free: Sequence[str]) -> list[LatentField]: ...

    def latent_derivatives(self, free: Sequence[str], along: str) -> list[LatentDerivative]: ...
