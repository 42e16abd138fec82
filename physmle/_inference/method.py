"""The statistical and numerical choices of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Method:
    """The keywords of `fit` that have these names, with nothing left open."""

    mean: str
    transform: str
    reml: bool
    engine: str
    tol: float
    seed: int
    petsc: str | Mapping[str, Any] = ""
    ranks_per_solve: int = 1
    solver: str = "auto"
    rank: int | None = None
    fisher: str = "probes"

    @property
    def is_surrogate(self) -> bool:
        """Whether another matrix stands in for K, whatever its error."""
        return self.engine == "spiked" or self.rank is not None
