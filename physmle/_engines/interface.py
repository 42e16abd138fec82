"""What the statistics ask of an engine. Every method is collective, and all ranks get the result."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Protocol, runtime_checkable

from physmle._covariance.observed import Covariance
from physmle._covariance.operator import Signal
from physmle._numerics.arrays import Array, SparseMatrix


class Effort(Enum):
    """How well the traces are wanted. An engine may always do better."""

    ROUGH = "enough to choose a step far from the optimum"
    SCORE = "an accurate score, and a rough information"
    FULL = "both accurate"


@dataclass(frozen=True)
class Traces:
    """The traces in the score and the expected information.

    Attributes:
        score_traces: tr(K⁻¹ K_j), shape (p,).
        information_traces: tr(K⁻¹ K_j K⁻¹ K_k), shape (p, p).
        shortfalls: Says where the accuracy asked for was not reached.
        is_probed: `score_traces` is off by a fraction of a standard error, which varies smoothly with K.
    """

    score_traces: Array
    information_traces: Array
    shortfalls: tuple[str, ...] = ()
    is_probed: bool = False


class Factor(Protocol):
    """A factored covariance, perhaps approximate. Blocks have shape (n, m), in the data's order.

    Attributes:
        logdet: log det K.
        logdet_error: Bounds its error in at least 99 runs of 100.
        ranks: The off-diagonal ranks, top level first, for an engine that has such.
    """

    logdet: float
    logdet_error: float
    ranks: tuple[int, ...]

    def estimate_error(self) -> None:
        """Completes `logdet_error`, if the engine had put off a part of it."""

    def solve(self, block: Array) -> Array:
        """About K⁻¹ X: good enough for iterative refinement to converge fast."""

    def inverse_diagonal(self) -> Array:
        """The diagonal of K⁻¹."""

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """For these parameters, which must be the same in each call."""


@runtime_checkable
class RootFactor(Protocol):
    """A factor with a square root, from which a black box is simulated."""

    def correlate(self, block: Array) -> Array:
        """W X, where W Wᵀ = K."""


@runtime_checkable
class LatentFactor(Protocol):
    """A factor that knows the fields' posterior."""

    def variances(self, joint: Signal, weights: SparseMatrix) -> Array | None:
        """The posterior variances of combinations of a signal with the same fields, or None."""


@runtime_checkable
class ForecastingFactor(Protocol):
    """A factor that goes through the measurements in the order of time."""

    def forecasts(self, joint: Signal, weights: SparseMatrix, residuals: Array) -> tuple[Array, Array] | None:
        """The means and variances of combinations of a signal, given the earlier residuals alone; or None."""


@runtime_checkable
class Surrogate(Protocol):
    """A factor whose matrix stands in for K. The likelihood and its derivatives are exactly that matrix's.

    Its `logdet_error` is zero until `estimate_error`.
    """

    def derivatives(self, block: Array, names: Sequence[str]) -> Array:
        """The products with the derivatives of that matrix, shape (p, n, m)."""


class Engine(Protocol):
    """Factors the covariances of one set of sites, and may learn from one to the next."""

    def factor(self, covariance: Covariance, tolerance: float) -> Factor:
        """Factors a covariance, aiming at `logdet_error <= tolerance`.

        Raises NumericalError if K cannot be factored.
        """


@runtime_checkable
class LearningEngine(Protocol):
    """An engine whose results depend, within their stated error, on what it factored before."""

    def forget(self) -> None:
        """Returns to the state before the first."""
