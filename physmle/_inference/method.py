"""The statistical and numerical choices of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from physmle._engines.kinds import ENGINE_KINDS, EngineKind
from physmle._inference.priors import Prior


@dataclass(frozen=True)
class Method:
    """The settled choices of a fit. Each attribute holds the keyword of `fit` with that name.

    `families` has a name for each value column, or is empty if all are Gaussian. `priors` holds the parsed
    `prior` keyword.
    """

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
    families: Sequence[str] = ()
    linearise: str = "prior"
    priors: Sequence[Prior] = ()
    max_memory: float | None = None  # in bytes

    @property
    def engine_kind(self) -> EngineKind:
        return ENGINE_KINDS[self.engine]

    @property
    def is_surrogate(self) -> bool:
        """Whether another matrix stands in for K, whatever its error."""
        kind = ENGINE_KINDS.get(self.engine)  # it is still "auto" while a fit is set up
        return self.rank is not None or (kind is not None and kind.is_baseline)
