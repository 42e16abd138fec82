"""The numbers of a fit: what its summary shows, and what its JSON holds."""

from dataclasses import dataclass, field
from typing import Any

from physmle._numerics.arrays import Array
from physmle._results.estimate import Estimate


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitRecord:
    """The reported numbers of a fit, without its data or its model. `Fit` documents each attribute."""

    model: str
    engine: str
    n: int
    converged: bool
    loglik: float
    loglik_error: float
    parameters: dict[str, Estimate]
    coefficients: dict[str, Estimate]
    free: list[str]
    score: Array | None
    fisher: Array | None
    products: int = 0
    seconds: float = 0.0
    warnings: list[str]
    options: dict[str, Any]
    aic: float
    steps: int | None
    dropped: int
    ranks: list[int]
    mesh: dict[str, float]
    units: dict[str, str]
    transform: str
    reml: bool
    nonlinearity: float | None
    engine_reason: str = ""
    loo: dict[str, float] | None = None
    profiles: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    reading: list[str] = field(default_factory=list)
    mesh_note: str = ""
    solving: str = ""
    cv: dict[str, Any] | None = None
    families: list[str] = field(default_factory=list)
    linearise: str = "prior"
    laplace: dict[str, float] | None = None
    log_prior: float | None = None
    practical_ranges: dict[str, float] = field(default_factory=dict)
