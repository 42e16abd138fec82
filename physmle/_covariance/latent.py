"""A signal that is a sparse map of fields with sparse precision: what the sparse engine needs."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from physmle._arrays import Array


@dataclass(frozen=True)
class LatentField:
    """c correlated fields on N nodes, which add H (Σ ⊗ A⁻¹ V A⁻¹) Hᵀ to K; or the derivatives of its parts.

    Attributes:
        loadings: H, sparse of shape (n, c N). As a derivative, None for zero.
        sigma: Σ, shape (c, c).
        operator: A, sparse and positive definite. As a derivative, None for zero.
        variances: The diagonal of V. As a derivative, that of its logarithm, which is one number.
        points: The nodes' coordinates.
    """

    loadings: Any
    sigma: Array
    operator: Any
    variances: Any
    points: Array


@runtime_checkable
class LatentSignal(Protocol):
    def latent(self, along: str | None = None) -> list[LatentField]:
        """The fields, or their derivatives along a parameter."""
